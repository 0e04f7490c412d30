"""One run from its files: the reader for each format, and the times of the steps."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import prod
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sklrom.io._channels import join_channels
from sklrom.io._errors import field_names, warn
from sklrom.io._formats.arrays._axes import (
    Options,
    choose_fields,
    find_time,
    is_spatial,
    lookup,
    plan_arrays,
    read_arrays,
    read_clock,
)
from sklrom.io._formats.arrays._groups import (
    find_steps,
    group_frames,
    read_snapshot,
    snapshot_fields,
    stamp,
)
from sklrom.io._formats.arrays._run_axes import check_one_run
from sklrom.io._formats.arrays._variables import (
    Variable,
    open_hdf5,
    open_matlab,
    open_netcdf,
    open_npy,
    open_npz,
)
from sklrom.io._formats.meshes._fields import mesh_frames
from sklrom.io._formats.meshes._openfoam import openfoam_steps
from sklrom.io._formats.meshes._readers import READERS, is_vtkhdf, reader_steps
from sklrom.io._formats.meshes._vtk_files import VTK_SUFFIXES, pvd_steps, series_entries, vtk_step
from sklrom.io._formats.meshes._xdmf import xdmf_steps
from sklrom.io._formats.text._delimited import TEXT_SUFFIXES, read_text
from sklrom.io._geometry import Geometry
from sklrom.io._join._compare import Frame, Stack, no_mesh_to_sample, stack_frames
from sklrom.io._join._sampling import Sampler
from sklrom.io._runs._paths import describe_files, natural_order, numbers_in
from sklrom.io._times import repeated_time, time_vector

_HDF5_FILES = (".h5", ".hdf5", ".hdf", ".he5")
ARRAY_FILES = {
    ".npy": open_npy,
    ".npz": open_npz,
    ".mat": open_matlab,
    **dict.fromkeys(_HDF5_FILES, open_hdf5),
    **dict.fromkeys((".nc", ".nc3", ".nc4", ".cdf", ".netcdf"), open_netcdf),
}
_COLLECTIONS = {".pvd": pvd_steps, ".xdmf": xdmf_steps, ".xmf": xdmf_steps}
_OPENFOAM_FILES = (".foam", ".openfoam")
# The formats in which one file is a whole run.
WHOLE_RUNS = (*_COLLECTIONS, *_OPENFOAM_FILES, ".series", ".case", ".nek5000")


@dataclass
class Run:
    """A trajectory, laid out as `y`, and what is known of where its values lie."""

    times: NDArray[np.float64]
    values: NDArray[Any]
    fields: list[str]
    geometry: Geometry | None = None
    # The spatial coordinates beside plain arrays.
    coordinates: dict[str, NDArray[Any]] = field(default_factory=dict)


def check_integer(argument: str, value: Any) -> None:
    """Raise unless `value` is an integer or None."""
    if value is not None and (isinstance(value, bool) or not isinstance(value, Integral)):
        raise TypeError(f"{argument} must be an integer or None, got {value!r}.")


def check_options(
    field: Any, time: Any, time_axis: Any, channel_axis: Any, complex_as_channels: bool
) -> Options:
    """Check the arguments that `load_trajectory` and `load_runs` share."""
    check_integer("time_axis", time_axis)
    check_integer("channel_axis", channel_axis)
    given = time if time is None or isinstance(time, str) else time_vector(time, "time")
    return Options(field_names(field), given, time_axis, channel_axis, complex_as_channels)


def suffix_of(path: Path, options: Options) -> str:
    """The suffix that decides how `path` is read."""
    if path.is_dir():
        if not (path / "system" / "controlDict").is_file():
            raise ValueError(
                f"path='{path}' is a folder without system/controlDict, so it is not an OpenFOAM "
                f"case. Pass the file to read, or a pattern such as '{path / 'step_*.vtu'}'."
            )
        return ".foam"
    suffix = path.suffix.lower()
    if suffix in _HDF5_FILES:
        is_raw = any(name.lstrip("/").startswith("VTKHDF/") for name in options.fields or ())
        return ".vtkhdf" if not is_raw and is_vtkhdf(path) else suffix
    known = [*ARRAY_FILES, *VTK_SUFFIXES, *WHOLE_RUNS, *READERS, *TEXT_SUFFIXES]
    if suffix not in known:
        raise ValueError(
            f"path='{path}' has none of the suffixes that can be read: "
            f"{', '.join(dict.fromkeys(known))}. Rename or convert the file; pickles are never "
            "loaded."
        )
    return suffix


def _text_frames(path: Path, fields: list[str] | None, time: str | None) -> Iterator[Frame]:
    points, geometry = None, None
    for step in read_text(path, fields, time):
        if step.points is not None and (points is None or not np.array_equal(points, step.points)):
            points, geometry = step.points, Geometry.of_points(step.points)
        yield Frame(step.time, path, step.arrays, geometry)


def _array_frames(path: Path, suffix: str, options: Options) -> Iterator[Frame]:
    """The steps of one of several files of arrays: one, unless it has a time axis."""
    source = f"'{path}'"
    # Times that are given belong to all of the files together.
    time = options.time if isinstance(options.time, str) else None
    options = replace(options, time=time)
    with ARRAY_FILES[suffix](path) as variables:
        if steps := find_steps(variables, source, options):
            yield from group_frames(variables, steps, path, options)
            return
        fields = snapshot_fields(variables, source, options)
        # The array of a .npy file has the file's name.
        names = ["array"] if suffix == ".npy" else fields
        moment = stamp(variables, fields[0], time, source)
        clock = find_time(variables, fields, source) if time is None else None
        clock = clock or (time if moment is None else None)
        if clock and moment is None:
            clock = lookup("time", clock, variables, source)
            moment = float(read_clock(variables, clock, source)[0])
        if options.time_axis is None and not (clock and prod(variables[clock].shape) > 1):
            arrays = read_snapshot(variables, fields, source, options.channel_axis)
            yield Frame(moment, path, dict(zip(names, arrays.values(), strict=True)))
            return
        times, plans = plan_arrays(variables, source, fields, options)
        check_one_run(variables, plans, options.channel_axis, source)
        arrays = read_arrays(variables, plans, options.channel_axis)
    for index, own in enumerate(times.tolist()):
        snapshot = {name: arrays[key][index] for name, key in zip(names, fields, strict=True)}
        yield Frame(own if clock else None, path, snapshot)


def _frames(path: Path, options: Options) -> Iterator[Frame]:
    suffix, source, fields = suffix_of(path, options), f"'{path}'", options.fields
    if suffix in ARRAY_FILES:
        yield from _array_frames(path, suffix, options)
        return
    name = options.time if isinstance(options.time, str) else None
    unused = {
        "time_axis": options.time_axis,
        "channel_axis": options.channel_axis,
        "time": name if suffix in WHOLE_RUNS or suffix in READERS else None,
    }
    for argument, value in unused.items():
        if value is not None:
            raise ValueError(
                f"{argument}={value!r} does not apply to {source}, whose format has its own times "
                f"and components. Leave {argument} out."
            )
    if suffix == ".series":
        for time, file in series_entries(path):
            if file.suffix.lower() in WHOLE_RUNS:
                raise ValueError(f"{source} lists '{file}', which is not one step. Pass that file.")
            yield from (frame._replace(time=time) for frame in _frames(file, options))
    elif suffix in VTK_SUFFIXES:
        yield from mesh_frames([vtk_step(path, name)], source, fields)
    elif suffix in _COLLECTIONS:
        yield from mesh_frames(_COLLECTIONS[suffix](path), source, fields)
    elif suffix in READERS:
        yield from mesh_frames(reader_steps(path, suffix), source, fields)
    elif suffix in _OPENFOAM_FILES:
        yield from mesh_frames(openfoam_steps(path, fields), source, fields)
    else:
        yield from _text_frames(path, fields, name)


def _in_order(files: list[Path], time: Any) -> list[Path]:
    """Put numbered files in natural order, unless the given times have an order of their own."""
    is_given = isinstance(time, np.ndarray)
    if numbers_in(files) is None or (is_given and (np.diff(time) < 0).any()):
        return files
    ordered = natural_order(files)
    if is_given and ordered != files:
        warn(
            f"The list that starts with '{files[0]}' is not in the order of its numbers. The "
            "times are given to the files in that order, from "
            f"'{ordered[0].name}' to '{ordered[-1].name}'. Pass a pattern, or sort the list so."
        )
    return ordered


def _times(stack: Stack, n_files: int, options: Options, source: str) -> NDArray[np.float64]:
    """The times that are given, or else the steps' own, or else those in the files' names."""
    own, n_steps = stack.times, len(stack.times)
    if isinstance(options.time, np.ndarray):
        if len(options.time) != n_steps:
            raise ValueError(
                f"time has {len(options.time)} values, but {source} has {n_steps} steps. Pass one "
                "time for each step, or leave time out to use the file's."
            )
        return options.time
    # Some writers put time 0 in every file.
    if None not in own and not (1 < n_files == n_steps and set(own) == {0}):
        return time_vector(own, f"The time of {source}")
    if set(own) - {None, 0}:
        raise ValueError(
            f"'{stack.files[own.index(None)]}' has no time, though other steps of {source} do. "
            "Pass one time for each step as time=."
        )
    if n_steps == 1 or (n_steps > n_files and options.time_axis is not None):
        return np.arange(n_steps, dtype=np.float64)
    if (numbers := numbers_in(stack.files)) is None:
        raise ValueError(
            f"The files of {source} hold no times, and their names do not differ in just one "
            "number. Pass one time for each step as time=, or use load_runs if they are runs."
        )
    return numbers


def finish(
    times: NDArray[np.float64], arrays: dict[str, NDArray[Any]], source: str, options: Options
) -> Run:
    """Join fields of shape (n_times, n_components, *grid), in order of time."""
    if (repeated := repeated_time(times)) is not None:
        raise ValueError(
            f"Several snapshots of {source} have the time {repeated}, as after a restart. Pass "
            f"distinct times, such as time=np.arange({len(times)}), and drop the snapshots that "
            "you do not want."
        )
    values = join_channels(
        arrays,
        source,
        complex_as_channels=options.complex_as_channels,
        remedy="Name the axis of its components with channel_axis=.",
    )
    if np.any(np.diff(times) < 0):
        order = np.argsort(times)
        times, values = times[order], values[order]
    return Run(times, np.ascontiguousarray(values), list(arrays))


def _coordinates(variables: Mapping[str, Variable], fields: Sequence[str]) -> dict[str, Any]:
    size = prod(variables[fields[0]].shape)
    return {
        name: variable.read()
        for name, variable in variables.items()
        if is_spatial(name) and name not in fields and 1 < prod(variable.shape) < size
    }


def _read_array_file(path: Path, suffix: str, options: Options, compare: bool) -> Run:
    source = f"'{path}'"
    with ARRAY_FILES[suffix](path) as variables:
        if steps := find_steps(variables, source, options):
            stack = stack_frames(group_frames(variables, steps, path, options), source, None)
            return finish(np.array(stack.times), stack.arrays, source, options)
        if options.is_steady and options.time_axis is None:
            fields = snapshot_fields(variables, source, options)
            snapshot = read_snapshot(variables, fields, source, options.channel_axis)
            times, arrays = np.zeros(1), {name: array[None] for name, array in snapshot.items()}
        else:
            fields = choose_fields(variables, source, options)
            times, plans = plan_arrays(variables, source, fields, options)
            check_one_run(variables, plans, options.channel_axis, source)
            arrays = read_arrays(variables, plans, options.channel_axis)
        run = finish(times, arrays, source, options)
        run.coordinates = _coordinates(variables, fields) if compare else {}
    run.fields = ["array"] if suffix == ".npy" else run.fields
    return run


def read_run(
    files: list[Path], options: Options, sampler: Sampler | None = None, *, compare: bool = False
) -> Run:
    """Read a run. To `compare` it with others, read the coordinates of plain arrays too."""
    files = _in_order(files, options.time)
    source = describe_files(files)
    if len(files) == 1 and (suffix := suffix_of(files[0], options)) in ARRAY_FILES:
        if sampler is not None:
            raise no_mesh_to_sample(source)
        return _read_array_file(files[0], suffix, options, compare)
    frames = (frame for file in files for frame in _frames(file, options))
    stack = stack_frames(frames, source, sampler)
    run = finish(_times(stack, len(files), options, source), stack.arrays, source, options)
    run.geometry = stack.geometry
    return run
