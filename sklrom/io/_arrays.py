"""From named arrays to a trajectory: which array is the time, and along which axis it runs."""

from collections.abc import Mapping
from posixpath import basename, dirname
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sklrom.io._array_files import Variable
from sklrom.io._errors import listing, only_field, unknown
from sklrom.io._times import USUAL_NAMES, is_vector, time_vector


def _lookup(argument: str, name: str, variables: Mapping[str, Variable], source: str) -> str:
    """The key for `name`, which may start with a slash or use MATLAB's dots."""
    for key in (name, name.lstrip("/"), name.replace(".", "/")):
        if key in variables:
            return key
    raise unknown(argument, name, variables, source)


def _find_time(variables: Mapping[str, Variable], fields: list[str], source: str) -> str | None:
    """The time vector in the first field's group, or else in the nearest group above it."""
    dimensions = variables[fields[0]].dimensions
    candidates = [
        name
        for name, variable in variables.items()
        if name not in fields
        and (variable.is_time or basename(name) in USUAL_NAMES)
        and is_vector(variable.shape)
        and set(variable.dimensions or ()) <= set(dimensions or ())
    ]
    group = dirname(fields[0])
    while group and not any(dirname(name) == group for name in candidates):
        group = dirname(group)
    found = [name for name in candidates if dirname(name) == group]
    # A single number called t is the solver's clock, unless there is nothing else.
    found = [name for name in found if np.prod(variables[name].shape) > 1] or found
    if len(found) > 1:
        raise ValueError(
            f"Several arrays in {source} could be the times: {listing(found)}. Name one as time=."
        )
    return found[0] if found else None


def _check_axis(argument: str, axis: int, shape: tuple[int, ...], label: str) -> int:
    if not -len(shape) <= axis < len(shape):
        raise ValueError(
            f"{argument}={axis} is out of range for {label}, which has shape {shape}. "
            "Axes count from 0."
        )
    return axis % len(shape)


def _find_time_axis(shape: tuple[int, ...], n_times: int, skip: int | None, label: str) -> int:
    axes = [axis for axis, length in enumerate(shape) if length == n_times and axis != skip]
    if not axes:
        raise ValueError(
            f"There are {n_times} times, but no axis of {label}, with shape {shape}, has that "
            "length. Pass the name of its time vector, or one time for each snapshot, as time=."
        )
    if len(axes) > 1 and n_times > 1:
        raise ValueError(
            f"There are {n_times} times, and axes {listing(axes)} of {label}, with shape {shape}, "
            f"all have that length. Pass {' or '.join(f'time_axis={axis}' for axis in axes)}."
        )
    return axes[0]


def _axes(
    variable: Variable,
    label: str,
    n_times: int,
    time_dimension: str | None,
    time_axis: int | None,
    channel_axis: int | None,
) -> list[int]:
    """The order of axes that puts time first, and the channels, if any, second."""
    shape, dimensions = variable.shape, variable.dimensions or ()
    if channel_axis is not None:
        channel_axis = _check_axis("channel_axis", channel_axis, shape, label)
    if time_axis is not None:
        axis = _check_axis("time_axis", time_axis, shape, label)
        if shape[axis] != n_times:
            raise ValueError(
                f"There are {n_times} times, but time_axis={time_axis} of {label}, with shape "
                f"{shape}, has length {shape[axis]}. Correct time_axis= or time=."
            )
    elif time_dimension is None:
        axis = _find_time_axis(shape, n_times, channel_axis, label)
    elif time_dimension in dimensions:
        axis = dimensions.index(time_dimension)
    else:
        raise ValueError(
            f"The times run along {time_dimension!r}, but {label} has the dimensions "
            f"{listing(dimensions)}. Choose another field= or time=, or pass time_axis=."
        )
    if axis == channel_axis:
        raise ValueError(f"channel_axis names axis {axis} of {label}, which is its time axis.")
    first = [axis] if channel_axis is None else [axis, channel_axis]
    return first + [other for other in range(len(shape)) if other not in first]


def read_arrays(
    variables: Mapping[str, Variable],
    source: str,
    fields: list[str] | None,
    time: str | NDArray[np.float64] | None,
    time_axis: int | None,
    channel_axis: int | None,
) -> tuple[NDArray[np.float64], dict[str, NDArray[Any]]]:
    """Give the times, and each field with shape (n_times, n_components, *grid)."""
    if fields is None:
        candidates = [
            name
            for name, variable in variables.items()
            if len(variables) == 1 or not (is_vector(variable.shape) or variable.is_coordinate)
        ]
        fields = only_field(candidates, variables, source)
    fields = [_lookup("field", name, variables, source) for name in fields]
    first = variables[fields[0]]

    time_dimension = None
    if time is None:
        time = _find_time(variables, fields, source)
    if isinstance(time, str):
        clock = variables[_lookup("time", time, variables, source)]
        times = time_vector((clock.read_as_time or clock.read)(), f"time={time!r} of {source}")
        if clock.dimensions and len(clock.dimensions) == 1:
            time_dimension = clock.dimensions[0]
    elif time is not None:
        times = time
    elif time_axis is not None:
        axis = _check_axis("time_axis", time_axis, first.shape, f"{fields[0]!r} in {source}")
        times = np.arange(first.shape[axis], dtype=np.float64)
    else:
        raise ValueError(
            f"Found no time vector in {source}, which has {listing(variables)}, so any axis of "
            f"{fields[0]!r}, with shape {first.shape}, could be time. Pass a name or an array as "
            "time=, or pass time_axis= to number the snapshots 0, 1, 2, ..."
        )

    arrays = {}
    first_dimensions: list[str] = []
    for name in fields:
        variable = variables[name]
        label = f"{name!r} in {source}"
        if first_dimensions and sorted(variable.dimensions or ()) == sorted(first_dimensions):
            # Named dimensions line up by name, whatever order each field stores them in.
            axes = [(variable.dimensions or ()).index(other) for other in first_dimensions]
        else:
            axes = _axes(variable, label, len(times), time_dimension, time_axis, channel_axis)
        if variable is first and variable.dimensions and len(set(variable.dimensions)) == len(axes):
            first_dimensions = [variable.dimensions[axis] for axis in axes]
        array = variable.read().transpose(axes)
        arrays[name] = array[:, np.newaxis] if channel_axis is None else array
    return times, arrays
