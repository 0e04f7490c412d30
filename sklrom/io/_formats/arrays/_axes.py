"""From named arrays to a trajectory: which array is the time, and along which axis it runs."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from posixpath import basename, dirname
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sklrom.io._errors import listing, only_field, unknown
from sklrom.io._formats.arrays._variables import Variable
from sklrom.io._times import USUAL_NAMES, is_vector, time_vector

_SPATIAL = re.compile(
    r"[nd]?[xyzr]{1,3}\d?|[xyz]_\w+|\w+_[xyz]|n?(lat|lon|lev)\w*|depth|height|theta|phi|[ijk]"
    r"|points?|pts|nodes?|cells?|vertices|coord\w*|grid|mesh|space",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Options:
    """What the user has said about how to read a run."""

    fields: list[str] | None
    time: str | NDArray[np.float64] | None
    time_axis: int | None
    channel_axis: int | None
    complex_as_channels: bool

    @property
    def is_steady(self) -> bool:
        """Whether `time=0` has said that there is no time axis."""
        return isinstance(self.time, np.ndarray) and self.time.tolist() == [0]


def is_spatial(name: str) -> bool:
    """Whether a variable or a dimension is named like a coordinate in space."""
    return _SPATIAL.fullmatch(basename(name)) is not None


def lookup(argument: str, name: str, variables: Mapping[str, Variable], source: str) -> str:
    """The key for `name`, which may start with a slash or use MATLAB's dots."""
    for key in (name, name.lstrip("/"), name.replace(".", "/")):
        if key in variables:
            return key
    raise unknown(argument, name, variables, source)


def find_time(variables: Mapping[str, Variable], fields: list[str], source: str) -> str | None:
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


def check_axis(argument: str, axis: int, shape: tuple[int, ...], label: str) -> int:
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
        channel_axis = check_axis("channel_axis", channel_axis, shape, label)
    if time_axis is not None:
        axis = check_axis("time_axis", time_axis, shape, label)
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


def choose_fields(variables: Mapping[str, Variable], source: str, options: Options) -> list[str]:
    """The keys of the fields that are asked for, or of the only one."""
    fields = options.fields
    if fields is None:
        candidates = [
            name
            for name, variable in variables.items()
            if len(variables) == 1 or not (is_vector(variable.shape) or variable.is_coordinate)
        ]
        fields = only_field(candidates, variables, source)
    return [lookup("field", name, variables, source) for name in fields]


def widest(variables: Mapping[str, Variable], fields: list[str]) -> str:
    """The first field with the most axes, to which the user's axes refer."""
    return max(fields, key=lambda name: len(variables[name].shape))


def lacks_channels(variable: Variable, vector: Variable, channel_axis: int | None) -> bool:
    """Whether `variable` is a scalar beside a `vector`, which has one axis more."""
    return channel_axis is not None and len(variable.shape) == len(vector.shape) - 1


def without_channels(axis: int, channel_axis: int, n_axes: int) -> int:
    """Where an axis of a vector with `n_axes` axes is in a scalar beside it."""
    return axis % n_axes - (axis % n_axes > channel_axis % n_axes)


def read_clock(variables: Mapping[str, Variable], name: str, source: str) -> NDArray[np.float64]:
    """The times that a variable holds."""
    clock = variables[lookup("time", name, variables, source)]
    return time_vector((clock.read_as_time or clock.read)(), f"time={name!r} of {source}")


def plan_arrays(
    variables: Mapping[str, Variable], source: str, fields: list[str], options: Options
) -> tuple[NDArray[np.float64], dict[str, list[int]]]:
    """Give the times, and for each field the order of axes: time, channels if any, the grid."""
    time, time_axis, channel_axis = options.time, options.time_axis, options.channel_axis
    lead = fields[0] if channel_axis is None else widest(variables, fields)
    first = variables[lead]

    time_dimension = None
    if time is None:
        time = find_time(variables, fields, source)
    if isinstance(time, str):
        times = read_clock(variables, time, source)
        dimensions = variables[lookup("time", time, variables, source)].dimensions
        if dimensions and len(dimensions) == 1:
            time_dimension = dimensions[0]
    elif time is not None:
        times = time
    elif time_axis is not None:
        axis = check_axis("time_axis", time_axis, first.shape, f"{lead!r} in {source}")
        times = np.arange(first.shape[axis], dtype=np.float64)
    else:
        raise ValueError(
            f"Found no time vector in {source}, which has {listing(variables)}, so any axis of "
            f"{lead!r}, with shape {first.shape}, could be time. Pass a name or an array as "
            "time=, or pass time_axis= to number the snapshots 0, 1, 2, ... For a steady field, "
            "pass time=0."
        )

    label = f"{lead!r} in {source}"
    lead_axes = _axes(first, label, len(times), time_dimension, time_axis, channel_axis)
    order = [first.dimensions[axis] for axis in lead_axes] if first.dimensions else []
    plans = {}
    for name in fields:
        variable, wanted, axes = variables[name], order, (time_axis, channel_axis)
        if channel_axis is not None and lacks_channels(variable, first, channel_axis):
            wanted, axes = order[:1] + order[2:], (None, None)
            if time_axis is not None or variable.shape.count(len(times)) > 1:
                axes = without_channels(lead_axes[0], channel_axis, len(first.shape)), None
        dimensions = variable.dimensions or ()
        if wanted and len(set(order)) == len(order) and sorted(dimensions) == sorted(wanted):
            # Named dimensions line up by name, whatever order each field stores them in.
            plans[name] = [dimensions.index(other) for other in wanted]
        else:
            label = f"{name!r} in {source}"
            plans[name] = _axes(variable, label, len(times), time_dimension, *axes)
    return times, plans


def read_arrays(
    variables: Mapping[str, Variable], plans: dict[str, list[int]], channel_axis: int | None
) -> dict[str, NDArray[Any]]:
    """Give each field with shape (n_times, n_components, *grid)."""
    vector = variables[widest(variables, list(plans))]
    arrays = {}
    for name, axes in plans.items():
        array = variables[name].read().transpose(axes)
        is_scalar = channel_axis is None or lacks_channels(variables[name], vector, channel_axis)
        arrays[name] = array[:, np.newaxis] if is_scalar else array
    return arrays
