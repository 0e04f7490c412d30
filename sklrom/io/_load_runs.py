"""A whole sweep, from its files to `X` and `y`."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from math import prod
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from sklrom._core.optional import require
from sklrom.io._errors import as_names
from sklrom.io._formats.arrays._axes import Options, read_arrays
from sklrom.io._geometry import Geometry
from sklrom.io._join._compare import no_mesh_to_sample
from sklrom.io._join._run import (
    ARRAY_FILES,
    WHOLE_RUNS,
    check_integer,
    check_options,
    finish,
    suffix_of,
)
from sklrom.io._join._sampling import Sampler
from sklrom.io._join._store import Store
from sklrom.io._join._sweep import Loaded, Sweep, naming_run
from sklrom.io._runs._design import read_parameters
from sklrom.io._runs._one_file import Tensor, find_tensor
from sklrom.io._runs._paths import expand, files_of, has_wildcard, is_list, is_path, natural_order
from sklrom.io._times import time_vector
from sklrom.io._vtk import blocks_of


def _files_of_runs(paths: Any) -> list[list[Path]]:
    if is_path(paths):
        found = expand(paths, "paths")
        pattern = Path(paths).expanduser()
        if (
            pattern.parent.is_dir()
            or not has_wildcard(pattern.name)
            or any(file.is_dir() or file.suffix.lower() in WHOLE_RUNS for file in found)
        ):
            return [[file] for file in found]
        folders: dict[Path, list[Path]] = {}
        for file in found:
            folders.setdefault(file.parent, []).append(file)
        return [natural_order(folders[folder]) for folder in natural_order(list(folders))]
    # A set has no order for the parameters to follow.
    if not is_list(paths) or isinstance(paths, set | frozenset):
        raise TypeError(f"paths must be a pattern, or a list with an entry a run, got {paths!r}.")
    runs = [files_of(entry, f"paths[{index}]") for index, entry in enumerate(paths)]
    if not runs:
        raise ValueError("paths is an empty list. Give at least one run.")
    return runs


def _is_time_of_each_run(time: Any) -> bool:
    if isinstance(time, np.ndarray):
        return time.ndim == 2 and min(time.shape) > 1
    return isinstance(time, list | tuple) and any(np.ndim(item) for item in time)


def _options_of_runs(options: Options, times: Any, n_runs: int) -> list[Options]:
    if times is None:
        return [options] * n_runs
    if len(times) != n_runs:
        raise ValueError(
            f"time holds {len(times)} vectors for {n_runs} runs. Pass one vector that all runs "
            "share, or one for each run."
        )
    return [replace(options, time=time_vector(own, f"time[{i}]")) for i, own in enumerate(times)]


def _sampler(mesh: Any) -> Sampler | None:
    if mesh is None or (isinstance(mesh, str) and mesh in ("first", "morphed")):
        return Sampler() if mesh == "first" else None
    pyvista = require("pyvista", "io")
    blocks = blocks_of(mesh)
    if not all(isinstance(block, pyvista.DataSet) for block in blocks):
        raise (ValueError if isinstance(mesh, str) else TypeError)(
            f"mesh must be None, 'first', 'morphed' or a PyVista mesh, got {mesh!r}. Read a file "
            "with pyvista.read first."
        )
    if not any(block.n_points for block in blocks):
        raise ValueError("mesh has no points. Pass the mesh to sample the runs onto.")
    return Sampler(Geometry(blocks, "point"))


def _check_out(out: Any, runs: list[list[Path]]) -> Path | None:
    if out is None:
        return None
    if not is_path(out):
        raise TypeError(f"out must be the path of a .npy file or None, got {out!r}.")
    path = Path(out).expanduser().absolute()
    if path.suffix != ".npy" or path.is_dir():
        raise ValueError(f"out must be the path of a file that ends in .npy, got '{out}'.")
    if path.exists() and any(path.samefile(file) for files in runs for file in files):
        raise ValueError(f"out='{out}' is one of the files to read. Choose another path.")
    return path


def _variable_names(parameters: Any) -> list[str]:
    """`parameters` as names of arrays in the file, unless it is values or the path of a table."""
    if isinstance(parameters, str):
        path = Path(parameters).expanduser()
        return [] if path.is_file() or path.suffix.lower() == ".csv" else [parameters]
    is_names = isinstance(parameters, list | tuple) and all(isinstance(p, str) for p in parameters)
    return as_names(parameters, "parameters") if is_names else []


def _tensor_runs(tensor: Tensor, options: list[Options]) -> Iterator[Loaded]:
    for index, (variables, own) in enumerate(zip(tensor.runs(), options, strict=True)):
        with naming_run(index, tensor.source):
            times, plans = tensor.plan(variables, own)
            run = finish(times, read_arrays(variables, plans, own.channel_axis), tensor.source, own)
        yield run.times, run.values, None


def _gather(runs: Iterable[Loaded], store: Store, verbose: bool) -> tuple[list[Any], Any]:
    times, missing = [], None
    with ExitStack() as stack:
        if verbose:
            tqdm = require("tqdm", "io").tqdm
            bar = stack.enter_context(tqdm(total=store.n_runs, desc="load_runs", unit="run"))
        for own_times, values, absent in runs:
            times.append(own_times)
            store.add(values)
            del values
            if absent is not None:
                missing = absent if missing is None else missing | absent
                if missing.all():
                    raise ValueError(
                        f"No part of mesh= has a value in all of runs 0 to {len(times) - 1}. Pass "
                        "a mesh that lies inside every run's, in the same units and plane."
                    )
            if verbose:
                bar.update()
    return times, store.finish(missing)


def load_runs(
    paths: str | os.PathLike[str] | Iterable[Any],
    parameters: Any = None,
    field: str | Sequence[str] | None = None,
    time: str | ArrayLike | Sequence[ArrayLike] | None = None,
    *,
    mesh: Any = None,
    out: str | os.PathLike[str] | None = None,
    run_axis: int | None = None,
    time_axis: int | None = None,
    channel_axis: int | None = None,
    complex_as_channels: bool = False,
    n_jobs: int | None = None,
    verbose: bool = True,
) -> Bunch:
    """Read the runs of a sweep as `X` and `y`, with their mesh.

    Runs whose points or cells are the same but numbered differently are put in the order of the
    first. Needs the ``io`` extra.

    Parameters
    ----------
    paths : list, str or path-like
        A list with an entry a run, each as `load_trajectory` takes it; or a pattern that matches
        the runs, in natural order; or one file of arrays that holds all runs. With wildcards in
        both the folder and the name, as in ``"Re_*/step_*.vtu"``, each folder is a run.
    parameters : array-like, dict, DataFrame, str or path-like, optional
        A row for each run, as values or as the path of a CSV table. By default they are read
        from the names of the folders or files, such as ``Re_100``. For one file of all runs, they
        may be the name of an array in it, or a list of names.
    field : str or list of str, optional
        As in `load_trajectory`.
    time : str, array-like or list of array-like, optional
        As in `load_trajectory`, for all runs; or a vector of times for each run.
    mesh : {"first", "morphed"} or pyvista.DataSet, optional
        What to do with runs on different meshes, which are refused by default. With a mesh, or
        ``"first"`` for that of the first run, every step is sampled onto it, and `y` is NaN in
        every run where any run has no value. ``"morphed"`` pairs the points or cells by their
        numbers, for one mesh that is moved or reshaped from run to run.
    out : str or path-like, optional
        A .npy file to write `y` to, a run at a time. An existing one is replaced once all runs
        are read. By default, a sweep that would take over a third of the memory goes to a
        temporary file, with a warning.
    run_axis : int, optional
        In one file of all runs, the axis of the stored field that counts them. By default, the
        one that goes with the parameters.
    time_axis, channel_axis : int, optional
        As in `load_trajectory`.
    complex_as_channels : bool, default=False
        As in `load_trajectory`.
    n_jobs : int, optional
        The number of processes that read runs, each holding one in memory; -1 is one a core.
        One file of all runs is read by this process.
    verbose : bool, default=True
        Show a progress bar.

    Returns
    -------
    data : sklearn.utils.Bunch
        X : DataFrame or ndarray of shape (n_samples, 1 + n_parameters)
            Time, then the parameters, run after run. A DataFrame if the parameters have names.
        y : ndarray of shape (n_samples, ...)
            Laid out as by `load_trajectory`. A read-only memory map if it is in a file.
        mesh : pyvista.DataSet or None
            The mesh whose order `y` follows, at the first step of the first run, without arrays.
            A cloud of points for text files with coordinates, and None for plain arrays.
        weights : ndarray or None
            The volume, area or length of each cell, shared among its points for point data, with
            the shape of one channel of a snapshot. None without cells.

    See Also
    --------
    write_pvd : Writes predictions on `mesh`.

    Examples
    --------
    >>> import numpy as np
    >>> from tempfile import TemporaryDirectory
    >>> from sklrom.io import load_runs
    >>> with TemporaryDirectory() as folder:
    ...     for Re in (50, 100, 200):
    ...         np.savez(f"{folder}/Re_{Re}.npz", t=[0.0, 0.5], u=np.ones((2, 64)))
    ...     data = load_runs(f"{folder}/Re_*.npz", verbose=False)
    >>> list(data.X.columns), data.y.shape
    (['time', 'Re'], (6, 64))
    """
    each = time if _is_time_of_each_run(time) else None
    shared = time if each is None else None
    options = check_options(field, shared, time_axis, channel_axis, complex_as_channels)
    check_integer("run_axis", run_axis)
    check_integer("n_jobs", n_jobs)
    if n_jobs == 0:
        raise ValueError("n_jobs=0 leaves no worker. Pass a number of processes, -1 or None.")
    if not isinstance(verbose, Integral | np.bool_):
        raise TypeError(f"verbose={verbose!r} is not a boolean. Pass True or False.")
    sampler, files = _sampler(mesh), _files_of_runs(paths)
    target = _check_out(out, files)

    with ExitStack() as stack:
        tensor, sweep, first = None, None, files[0][0]
        if files == [[first]] and (suffix := suffix_of(first, options)) in ARRAY_FILES:
            variables = stack.enter_context(ARRAY_FILES[suffix](first))
            names = _variable_names(parameters)
            tensor = find_tensor(variables, f"'{first}'", options, names, run_axis)
        if tensor is not None:
            if sampler is not None:
                raise no_mesh_to_sample(tensor.source)
            if parameters is None or names:
                parameters = tensor.parameter_values()
            files *= prod(tensor.lengths)
        elif run_axis is not None:
            raise ValueError(
                f"run_axis={run_axis} applies to one file of arrays that holds all runs, which "
                "paths is not. Leave run_axis out."
            )
        points, columns = read_parameters(parameters, [f[0] if len(f) == 1 else f for f in files])
        if columns is not None and "time" in columns:
            raise ValueError("parameters has one named 'time', as is X's first column. Rename it.")
        pandas = None if columns is None else require("pandas", "io")
        own = _options_of_runs(options, each, len(files))
        runs: Iterable[Loaded]
        if tensor is None:
            runs = sweep = Sweep(files, own, sampler, sampler is None and mesh is not None, n_jobs)
        else:
            runs = _tensor_runs(tensor, own)
        times, y = _gather(runs, stack.enter_context(Store(len(files), target)), verbose)

    rows = np.repeat(points, [len(run) for run in times], axis=0)
    X = np.column_stack([np.concatenate(times), rows])
    geometry = sweep.geometry if sweep else None
    return Bunch(
        X=X if pandas is None else pandas.DataFrame(X, columns=["time", *columns]),
        y=y,
        mesh=geometry.mesh if geometry else None,
        weights=geometry.weights() if geometry else None,
    )
