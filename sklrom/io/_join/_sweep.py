"""The runs of a sweep, one after another, each joined to the first."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from numpy.typing import NDArray

from sklrom._core.optional import require
from sklrom.io._errors import listing, warn
from sklrom.io._formats import read_files
from sklrom.io._geometry import Geometry
from sklrom.io._join._run import Run, in_order, join_run
from sklrom.io._join._store import Store
from sklrom.io._join._walls import Walls
from sklrom.io._record import Record, Request
from sklrom.io._runs._paths import describe_files

# Dates in seconds lie beyond this, and no steady solver iterates so long.
_MAX_ITERATIONS = 1e7


class Source(NamedTuple):
    """Where a run is, and how to read it."""

    files: list[Path]
    request: Request
    read: Callable[[list[Path], Request], Iterable[Record]] = read_files


def load_run(source: Source, mesh: Any = None, reference: Record | None = None) -> Run:
    """Read a run, and join it as `join_run` does."""
    files = in_order(source.files, source.request)
    return join_run(source.read(files, source.request), files, source.request, mesh, reference)


def _load_named(index: int, source: Source, mesh: Any, reference: Record | None) -> Run:
    try:
        run = load_run(source, mesh, reference)
    except (ValueError, OSError, MemoryError) as error:
        kinds = (FileNotFoundError, PermissionError, OSError, MemoryError, ValueError)
        kind = next(kind for kind in kinds if isinstance(error, kind))
        raise kind(f"Run {index}, {describe_files(source.files)}: {error}") from error
    return run._replace(reference=None, mesh=None) if index else run


def _load_in_worker(*arguments: Any) -> tuple[Run, list[tuple[str, type[Warning]]]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        run = _load_named(*arguments)
    return run, [(str(item.message), item.category) for item in caught]


def _runs(sources: list[Source], mesh: Any, n_jobs: int | None) -> Iterator[Run]:
    """The runs, of which memory holds one for each worker."""
    first = [_load_named(0, sources[0], mesh, None)]
    reference, rest = first[0].reference, range(1, len(sources))
    if first[0].missing is not None and first[0].mesh is not None:
        mesh = Walls(first[0].mesh)
    yield first.pop()
    n_workers = min(effective_n_jobs(n_jobs), len(rest))
    if n_workers <= 1:
        yield from (_load_named(index, sources[index], mesh, reference) for index in rest)
        return
    if reference is not None and reference.mesh is not None:
        reference = replace(reference, mesh=reference.mesh.detached())
    # Processes, since VTK has one error log for all threads. They may have started elsewhere,
    # so paths are absolute, and they work in waves, so that results cannot pile up.
    sources = [one._replace(files=[file.absolute() for file in one.files]) for one in sources]
    with Parallel(n_workers, backend="loky", max_nbytes=None) as parallel:
        for start in range(0, len(rest), n_workers):
            indices = rest[start : start + n_workers]
            wave = parallel(
                delayed(_load_in_worker)(i, sources[i], mesh, reference) for i in indices
            )
            while wave:
                for message, category in wave[0][1]:
                    warn(message, category)
                yield wave.pop(0)[0]


def _check_ends(times: list[NDArray[np.float64]], ends: list[float], sources: list[Source]) -> None:
    """Warn of steady runs that never started, and of iterations that are taken for times."""
    if sources[0].request.is_steady and 0 in ends and max(ends) > 0:
        idle = [str(one.files[0]) for one, end in zip(sources, ends, strict=True) if end == 0]
        warn(
            f"time=0 takes each run's last step, but {listing(idle)} end at time 0 while others go "
            "on, so they may hold only an initial guess. Leave out the runs that failed."
        )
    every = np.concatenate(times)
    if sources[0].request.time is not None or (every % 1).any() or max(ends) > _MAX_ITERATIONS:
        return
    # A solver that converges writes one more step, off its schedule and at no other run's time.
    uses = Counter(every.tolist())
    n_odd = sum(
        uses[run[-1]] == 1 and (len(run) < 3 or run[-1] - run[-2] != run[-2] - run[-3])
        for run in times
    )
    if len(times) > 1 and 2 * n_odd > len(times):
        warn(
            f"The runs end at the times {listing([int(end) for end in ends])}, which look like the "
            "iterations at which a steady solver stopped. If so, pass time=0 to take each run's "
            "last step as its steady state."
        )


def _report_loss(
    missing: Any, losses: list[int], sources: Sequence[Source], mesh: Geometry
) -> None:
    size = len(mesh.positions)
    if lost := int(missing.reshape(-1, size).any(axis=0).sum()):
        worst = int(np.argmax(losses))
        warn(
            f"After sampling, {lost} of {size} {mesh.location}s ({100 * lost / size:.3g}%) have no "
            "value in at least one run, so y is NaN there in all. The run that lacks most is "
            f"{describe_files(sources[worst].files)}. If the shapes differ, pass mesh='own'."
        )


def join_sweep(
    sources: list[Source], mesh: Any, out: Path | None, n_jobs: int | None, verbose: bool
) -> tuple[list[NDArray[np.float64]], Any, Geometry | None, list[Any]]:
    """Give the times of each run, `y`, its mesh, and on their own meshes that of each row."""
    times, ends, points, shapes, losses = [], [], [], [], []
    missing = geometry = None
    with Store(len(sources), out) as store, ExitStack() as stack:
        if verbose:
            tqdm = require("tqdm", "io").tqdm
            bar = stack.enter_context(tqdm(total=len(sources), desc="load_runs", unit="run"))
        for run in _runs(sources, mesh, n_jobs):
            times.append(run.times)
            ends.append(run.end)
            geometry = geometry or run.mesh
            if run.points is None:
                store.add(run.values, describe_files(sources[len(times) - 1].files))
            else:
                points += run.points
                shapes += [snapshot.shape for snapshot in run.values]
                store.add(np.concatenate([snapshot.ravel() for snapshot in run.values]), "")
            if run.missing is not None:
                missing = run.missing if missing is None else missing | run.missing
                losses.append(int(run.missing.sum()))
                if missing.all():
                    raise ValueError(
                        f"No part of mesh= has a value in all of runs 0 to {len(times) - 1}. Pass "
                        "a mesh that lies inside every run's, in the same units and plane."
                    )
            del run
            if verbose:
                bar.update()
        y: Any = store.finish(missing)
    _check_ends(times, ends, sources)
    if geometry is not None and missing is not None:
        _report_loss(missing, losses, sources, geometry)
    if shapes:
        pieces = np.split(y, np.cumsum([np.prod(shape) for shape in shapes])[:-1])
        y = [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]
    return times, y, geometry, points
