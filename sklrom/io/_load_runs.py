"""A whole sweep, from its files to `X` and `y`."""

import os
import sys
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from math import prod
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from sklrom._core.optional import require
from sklrom.io._errors import as_names, check_integer, listing
from sklrom.io._formats import WHOLE_RUNS, format_of, read_files
from sklrom.io._geometry import Geometry
from sklrom.io._join._sweep import Source, join_sweep
from sklrom.io._record import Request
from sklrom.io._runs._design import read_design
from sklrom.io._runs._one_file import find_runs
from sklrom.io._runs._paths import files_of_runs, is_path
from sklrom.io._times import time_vector
from sklrom.io._vtk import blocks_of


def _is_time_of_each_run(time: Any) -> bool:
    if isinstance(time, np.ndarray):
        return time.ndim == 2 and min(time.shape) > 1
    return isinstance(time, list | tuple) and any(np.ndim(item) for item in time)


def _requests(request: Request, times: Any, n_runs: int) -> list[Request]:
    if times is None:
        return [request] * n_runs
    if len(times) != n_runs:
        raise ValueError(
            f"time holds {len(times)} vectors for {n_runs} runs. Pass one vector that all runs "
            "share, or one for each run."
        )
    return [replace(request, time=time_vector(own, f"time[{i}]")) for i, own in enumerate(times)]


def _check_mesh(mesh: Any) -> Any:
    if mesh is None or (isinstance(mesh, str) and mesh in ("first", "morphed", "own")):
        return mesh
    blocks = blocks_of(mesh)
    if not all(isinstance(block, require("pyvista", "io").DataSet) for block in blocks):
        raise (ValueError if isinstance(mesh, str) else TypeError)(
            f"mesh must be None, 'first', 'morphed', 'own' or a PyVista mesh, got {mesh!r}. Read "
            "a file with pyvista.read first."
        )
    if not any(block.n_points for block in blocks):
        raise ValueError("mesh has no points. Pass the mesh to sample the runs onto.")
    return Geometry(blocks, "point", Path("mesh"))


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
        return [] if path.is_file() or path.suffix.lower() in (".csv", ".xlsx") else [parameters]
    is_names = isinstance(parameters, list | tuple) and all(isinstance(p, str) for p in parameters)
    return as_names(parameters, "parameters") if is_names else []


def _runs_in_file(
    path: Path, request: Request, parameters: Any, run_axis: int | None, stack: ExitStack
) -> tuple[list[Any], Any]:
    """A reader for each run if one file holds several, and their parameters."""
    found, names = format_of(path, request), _variable_names(parameters)
    if found.open is not None:
        runs = find_runs(stack.enter_context(found.open(path)), path, request, names, run_axis)
        if runs is not None:
            readers = [partial(runs.read, index) for index in range(prod(runs.lengths))]
            return readers, runs.parameter_values() if parameters is None or names else parameters
    elif found.runs is not None and len(swept := found.runs(path, request)) > 1:
        own = {name: [values[name] for values, _ in swept] for name in swept[0][0]}
        readers = [partial(lambda records, *_: records, records) for _, records in swept]
        return readers, own if parameters is None else parameters
    return [], parameters


def load_runs(
    paths: str | os.PathLike[str] | Iterable[Any],
    parameters: Any = None,
    field: str | Sequence[str] | None = None,
    time: str | ArrayLike | Sequence[ArrayLike] | None = None,
    *,
    parameter_columns: str | Sequence[str] | None = None,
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
        the runs, in natural order; or one file that holds all runs. With wildcards in
        both the folder and the name, as in ``"Re_*/step_*.vtu"``, each folder is a run.
    parameters : array-like, dict, DataFrame, str or path-like, optional
        A row for each run, as values or as the path of a table in text or .xlsx. A column of the
        runs' names or numbers finds their rows. By default the parameters are read from the names
        of the folders or files, such as ``Re_100``. For one file of all runs, they may be the
        name of an array in it, or a list of names.
    field : str or list of str, optional
        As in `load_trajectory`. With ``mesh="morphed"``, ``"points"`` is the shape of each run.
    time : str, array-like or list of array-like, optional
        As in `load_trajectory`, for all runs; or a vector of times for each run. For steady
        cases, ``time=0`` takes each run's last step, at time 0.
    parameter_columns : str or list of str, optional
        The names of the parameters, in the order of `X`, where a table holds results too. By
        default, every column of numbers that does not just number the runs.
    mesh : {"first", "morphed", "own"} or pyvista.DataSet, optional
        What to do with runs on different meshes, which are refused by default. With a mesh, or
        ``"first"`` for that of the first run, every step is sampled onto it, and `y` is NaN in
        every run where any run has no value. ``"morphed"`` pairs the points or cells by their
        numbers, for one mesh that is moved or reshaped from run to run. With ``"own"``, each
        snapshot stays on its own mesh.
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
        Say how the parameters were found, and show a progress bar.

    Returns
    -------
    data : sklearn.utils.Bunch
        X : DataFrame or ndarray of shape (n_samples, 1 + n_parameters)
            Time, then the parameters, run after run. A DataFrame if the parameters have names.
        y : ndarray of shape (n_samples, ...)
            Laid out as by `load_trajectory`. A read-only memory map if it is in a file. With
            ``mesh="own"``, a list of snapshots of shape (n_values,) or (n_channels, n_values).
        mesh : pyvista.DataSet or None
            The mesh whose order `y` follows, at the first step of the first run, without arrays.
            A cloud of points for text files with coordinates, and None for plain arrays.
        weights : ndarray or None
            The volume, area or length of each cell, shared among its points for point data, with
            the shape of one channel of a snapshot. None without cells.
        points : list or None
            Only with ``mesh="own"``, which leaves `mesh` and `weights` None: for each row of `X`,
            its PyVista mesh, or without cells an array of shape (n_values, n_dims). Steps on the
            same mesh share one object.
        run_column : str or None
            The column of `parameters` that found each run's row, if any did.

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
    request = Request.checked(field, shared, time_axis, channel_axis, complex_as_channels)
    request = replace(request, is_in_sweep=True)
    wanted = None if parameter_columns is None else as_names(parameter_columns, "parameter_columns")
    if wanted == []:
        raise ValueError("parameter_columns is empty. Name at least one, or leave it out.")
    check_integer("run_axis", run_axis)
    check_integer("n_jobs", n_jobs)
    if n_jobs == 0:
        raise ValueError("n_jobs=0 leaves no worker. Pass a number of processes, -1 or None.")
    if not isinstance(verbose, Integral | np.bool_):
        raise TypeError(f"verbose={verbose!r} is not a boolean. Pass True or False.")
    mesh, files = _check_mesh(mesh), files_of_runs(paths, WHOLE_RUNS)
    target = _check_out(out, files)

    with ExitStack() as stack:
        readers: list[Any] = []
        if files == [files[0][:1]]:
            readers, parameters = _runs_in_file(files[0][0], request, parameters, run_axis, stack)
        if readers:
            files, n_jobs = files * len(readers), 1
        elif run_axis is not None:
            raise ValueError(
                f"run_axis={run_axis} applies to one file of arrays that holds all runs, which "
                "paths is not. Leave run_axis out."
            )
        design = read_design(parameters, [f[0] if len(f) == 1 else f for f in files], wanted)
        if "time" in (design.names or ()):
            raise ValueError("parameters has one named 'time', as is X's first column. Rename it.")
        frame = design.names and partial(
            require("pandas", "io").DataFrame, columns=["time", *design.names]
        )
        if verbose and design.names:
            rows = f"Rows found by the column {design.key!r}. " if design.key else ""
            print(f"{rows}Parameters: {listing(design.names)}.", file=sys.stderr)
        requests = _requests(request, each, len(files))
        sources = list(map(Source, files, requests, readers or [read_files] * len(files)))
        times, y, geometry, points = join_sweep(sources, mesh, target, n_jobs, verbose)

    repeated = np.repeat(design.values, [len(run) for run in times], axis=0)
    X = np.column_stack([np.concatenate(times), repeated])
    return Bunch(
        X=frame(X) if frame else X,
        y=y,
        mesh=geometry.mesh if geometry else None,
        weights=geometry.weights() if geometry else None,
        points=points or None,
        run_column=design.key,
    )
