"""Solving a data set's runs in parallel, unless they are in the cache."""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed
from numpy.typing import NDArray
from sklearn.utils import Bunch

from sklrom._core.optional import require
from sklrom.datasets import _cache
from sklrom.datasets._checks import check_n_jobs, check_verbose
from sklrom.datasets._splits import Case, Run, assemble, cell_centres


class Solver(NamedTuple):
    """A flow solver on a rectangle whose `size` is (height, width).

    `version` is part of the cache key: raise it with any change to the numbers that `simulate`
    returns.
    """

    name: str
    version: int
    simulate: Callable[[float, NDArray, tuple[int, int]], NDArray]
    channel_names: tuple[str, ...]
    size: tuple[float, float]


def solve_runs(
    case: Case,
    solver: Solver,
    runs: list[Run],
    shape: tuple[int, int],
    *,
    n_jobs: Any,
    cache_dir: Any,
    verbose: Any,
) -> Bunch:
    """Build the data set that holds `runs`."""
    n_jobs, verbose = check_n_jobs(n_jobs), check_verbose(verbose)
    fields = _load_or_solve(solver, runs, shape, n_jobs, _cache.cache_folder(cache_dir), verbose)
    snapshot_shape = (len(solver.channel_names), *shape)
    data = assemble(case, runs, fields, snapshot_shape=snapshot_shape, dtype=np.float32)
    data.update(
        grid=tuple(map(cell_centres, shape, solver.size)), channel_names=solver.channel_names
    )
    return data


def _load_or_solve(
    solver: Solver,
    runs: list[Run],
    shape: tuple[int, int],
    n_jobs: int | None,
    folder: Path | None,
    verbose: bool,
) -> Iterator[tuple[int, NDArray]]:
    """Yield (index of a run, its snapshots): first the cached runs, then the rest as they end."""
    names = [_cache.file_name(solver.name, solver.version, shape, run) for run in runs]
    missing = []
    for index, run in enumerate(runs):
        expected = (len(run.times), len(solver.channel_names), *shape)
        snapshots = None if folder is None else _cache.load(folder / names[index], expected)
        if snapshots is None:
            missing.append(index)
        else:
            yield index, snapshots
    if not missing:
        return

    progress = require("tqdm", "datasets").tqdm
    # The solvers' loops release the GIL, and threads share one compilation and start at once.
    parallel = Parallel(n_jobs=n_jobs, prefer="threads", return_as="generator_unordered")
    with progress(total=len(missing), desc=solver.name, unit="run", disable=not verbose) as bar:
        for index, snapshots in parallel(
            delayed(_solve)(solver, index, runs[index], shape) for index in missing
        ):
            if folder is not None and not _try_to_save(folder / names[index], snapshots):
                folder = None
            bar.update()
            yield index, snapshots


def _solve(solver: Solver, index: int, run: Run, shape: tuple[int, int]) -> tuple[int, NDArray]:
    try:
        return index, solver.simulate(run.parameter, run.times, shape)
    except FloatingPointError as error:
        raise FloatingPointError(
            f"The {solver.name} run for {run.parameter:g} in {run.split}_parameters blew up with "
            f"shape={shape}: {error}. Choose a value closer to the default range, or a finer grid."
        ) from error


def _try_to_save(path: Path, snapshots: NDArray) -> bool:
    try:
        _cache.save(path, snapshots)
    except OSError as error:
        warnings.warn(
            f"Cannot write to the cache folder {path.parent} ({error}), so these runs will be "
            "solved again next time. Set cache_dir or SKLROM_CACHE to a writable folder, or pass "
            "cache_dir=False.",
            UserWarning,
            stacklevel=6,  # the caller of the make_* function
        )
        return False
    return True
