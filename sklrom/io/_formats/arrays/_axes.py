"""Which arrays are the fields, and which of their axes are time, components and the grid."""

from posixpath import basename
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sklrom.io._errors import listing, only_field
from sklrom.io._formats.arrays._variables import (
    Variable,
    Variables,
    find_clock,
    is_spatial,
    lookup,
    read_clock,
)
from sklrom.io._record import Request
from sklrom.io._times import USUAL_NAMES, is_vector


class Axes(NamedTuple):
    """The parts that the axes of a stored field play."""

    time: int | None
    channel: int | None
    grid: list[int]


def choose_fields(variables: Variables, source: str, request: Request, is_step: bool) -> list[str]:
    """The keys of the fields that are asked for, or of the only one. In a step, vectors count."""
    candidates = [
        name
        for name, variable in variables.items()
        if not variable.role
        and (
            variable.size > 1 and not is_spatial(name) and basename(name) not in USUAL_NAMES
            if is_step
            else not is_vector(variable.shape)
        )
    ]
    fields = request.fields or only_field(candidates or variables, variables, source)
    return [lookup("field", name, variables, source) for name in fields]


def widest(variables: Variables, fields: list[str]) -> str:
    """The first field with the most axes, to which the user's axes refer."""
    return max(fields, key=lambda name: len(variables[name].shape))


def check_axis(argument: str, axis: int, shape: tuple[int, ...], label: str) -> int:
    if not -len(shape) <= axis < len(shape):
        raise ValueError(
            f"{argument}={axis} is out of range for {label}, which has shape {shape}. "
            "Axes count from 0."
        )
    return axis % len(shape)


def counterpart(axis: int, variable: Variable, lead: Variable, channel_axis: int | None) -> int:
    """Where an axis of the `lead` field is in another, which may be a scalar beside a vector."""
    n_axes = len(lead.shape)
    if channel_axis is None or len(variable.shape) != n_axes - 1:
        return axis
    return axis % n_axes - (axis % n_axes > channel_axis % n_axes)


def find_times(
    variables: Variables, fields: list[str], source: str, request: Request
) -> tuple[NDArray[np.float64] | None, str | None]:
    """The times along an axis, unless they only count it, and their dimension if it has a name."""
    if isinstance(request.time, np.ndarray) and not request.is_steady:
        return request.time, None
    if clock := request.time_name or find_clock(variables, fields, source):
        key = lookup("time", clock, variables, source)
        dimensions = variables[key].dimensions
        return read_clock(variables, key, source), dimensions[0] if len(dimensions) == 1 else None
    if request.time_axis is None:
        raise ValueError(
            f"Found no time vector in {source}, which has {listing(variables)}, so any axis of "
            f"{fields[0]!r}, with shape {variables[fields[0]].shape}, could be time. Pass a name "
            "or an array as time=, or pass time_axis= to number the snapshots 0, 1, 2, ... For a "
            "steady field, pass time=0."
        )
    return None, None


def _axes(
    variable: Variable,
    label: str,
    n_times: int | None,
    dimension: str | None,
    time: int | None,
    channel: int | None,
) -> Axes:
    shape = variable.shape
    if channel is not None:
        channel = check_axis("channel_axis", channel, shape, label)
    if time is not None:
        time = check_axis("time_axis", time, shape, label)
        if n_times not in (None, shape[time]):
            raise ValueError(
                f"There are {n_times} times, but time_axis={time} of {label}, with shape {shape}, "
                f"has length {shape[time]}. Correct time_axis= or time=."
            )
    elif dimension in variable.dimensions:
        time = variable.dimensions.index(dimension)
    elif dimension is not None:
        raise ValueError(
            f"The times run along {dimension!r}, but {label} has the dimensions "
            f"{listing(variable.dimensions)}. Choose another field= or time=, or pass time_axis=."
        )
    elif n_times is not None:
        fits = [axis for axis, length in enumerate(shape) if length == n_times and axis != channel]
        if not fits:
            raise ValueError(
                f"There are {n_times} times, but no axis of {label}, with shape {shape}, has that "
                "length. Pass the name of its time vector, or one time for each snapshot, as time=."
            )
        if len(fits) > 1 and n_times > 1:
            raise ValueError(
                f"There are {n_times} times, and axes {listing(fits)} of {label}, with shape "
                f"{shape}, all have that length. Pass time_axis={fits[0]} or time_axis={fits[1]}."
            )
        time = fits[0]
    if time == channel is not None:
        raise ValueError(f"channel_axis names axis {time} of {label}, which is its time axis.")
    return Axes(time, channel, [axis for axis in range(len(shape)) if axis not in (time, channel)])


def find_axes(
    variables: Variables,
    fields: list[str],
    source: str,
    request: Request,
    times: NDArray[np.float64] | None = None,
    dimension: str | None = None,
) -> dict[str, Axes]:
    """The axes of each field. Without `times` or a time axis in the request, they hold one step."""
    key = widest(variables, fields)
    lead, n_times = variables[key], None if times is None else len(times)
    given = request.time_axis, request.channel_axis
    first = _axes(lead, f"{key!r} in {source}", n_times, dimension, *given)
    n_times = None if first.time is None else lead.shape[first.time]
    found = {}
    for name in fields:
        variable, (time, channel) = variables[name], given
        is_scalar = channel is not None and len(variable.shape) == len(lead.shape) - 1
        wanted = [first.time, None if is_scalar else first.channel, *first.grid]
        names = [lead.dimensions[axis] for axis in wanted if lead.dimensions and axis is not None]
        if names and sorted(set(variable.dimensions)) == sorted(names):
            # Named dimensions line up by name, whatever order each field stores them in.
            place = {lead.dimensions.index(d): i for i, d in enumerate(variable.dimensions)}
            time, channel = (None if axis is None else place[axis] for axis in wanted[:2])
            found[name] = Axes(time, channel, [place[axis] for axis in first.grid])
            continue
        if is_scalar:
            if first.time is not None and (time is not None or variable.shape.count(n_times) > 1):
                time = counterpart(first.time, variable, lead, channel)
            channel = None
        found[name] = _axes(variable, f"{name!r} in {source}", n_times, dimension, time, channel)
    return found
