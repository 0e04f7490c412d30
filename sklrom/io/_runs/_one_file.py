"""One array that holds many runs: their parameters, and each run by itself."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from posixpath import basename
from typing import Any

import numpy as np

from sklrom.io._errors import listing
from sklrom.io._formats.arrays._axes import (
    check_axis,
    choose_fields,
    counterpart,
    find_axes,
    find_times,
    widest,
)
from sklrom.io._formats.arrays._records import make_record
from sklrom.io._formats.arrays._run_axes import RUN_NAME, along_axis, evidence, is_parameter
from sklrom.io._formats.arrays._variables import Variable, Variables, find_clock, is_spatial, lookup
from sklrom.io._record import Record, Request
from sklrom.io._times import USUAL_NAMES, is_vector


def _part(variable: Variable, at: dict[int, int]) -> Variable:
    """One run of a variable. Its run axes stay, with length 1, so the others keep their numbers."""
    axes = range(len(variable.shape))
    index = tuple(slice(at[axis], at[axis] + 1) if axis in at else slice(None) for axis in axes)
    shape = tuple(1 if axis in at else variable.shape[axis] for axis in axes)
    return replace(variable, shape=shape, read=lambda _: variable.read(index))


@dataclass
class RunsInFile:
    """The runs in a file of arrays, with the last of their axes varying fastest."""

    variables: Variables
    path: Path
    fields: list[str]
    channel_axis: int | None
    axes: list[int]
    # The variables that hold parameters, and the axis of the field that each runs along.
    parameters: dict[str, int]

    def __post_init__(self) -> None:
        self.variables = {name: variable.cached() for name, variable in self.variables.items()}
        self.key = widest(self.variables, self.fields)
        self.lead = self.variables[self.key]
        self.lengths = [self.lead.shape[axis] for axis in self.axes]

    def _own_axis(self, name: str, axis: int) -> int | None:
        """The axis of a variable that corresponds to a run axis of the field."""
        variable, length = self.variables[name], self.lead.shape[axis]
        if dimensions := variable.dimensions:
            dimension = self.lead.dimensions[axis]
            return dimensions.index(dimension) if dimension in dimensions else None
        axis = counterpart(axis, variable, self.lead, self.channel_axis)
        if name in self.fields and variable.shape[axis : axis + 1] == (length,):
            return axis
        return variable.shape.index(length) if length in variable.shape else None

    def parameter_values(self) -> Any:
        """The parameters in the file: a dictionary of columns, or one table without names."""
        if not self.parameters:
            raise ValueError(
                f"Cannot tell which of {listing(self.variables)} in '{self.path}' are the "
                f"parameters of its {prod(self.lengths)} runs. Pass their names, or their values, "
                "as parameters=."
            )
        indices = np.indices(self.lengths).reshape(len(self.axes), -1)
        columns = {}
        for name, axis in self.parameters.items():
            values = np.moveaxis(self.variables[name].read(()), self._own_axis(name, axis) or 0, 0)
            table = values.reshape(len(values), -1)[indices[self.axes.index(axis)]]
            if table.shape[1] == 1:
                columns[basename(name)] = table[:, 0]
            elif len(self.parameters) == 1:
                return table
            else:
                columns |= {f"{basename(name)}{i}": column for i, column in enumerate(table.T)}
        return columns

    def read(self, index: int, files: list[Path], request: Request) -> Iterator[Record]:
        """The record of one run. A vector a run, without any time, is steady."""
        run, fields, source = dict(self.variables), self.fields, f"'{self.path}'"
        for name, variable in self.variables.items():
            is_clock = name == request.time_name or basename(name) in USUAL_NAMES
            if name not in fields and (not is_clock or is_vector(variable.shape)):
                continue
            own = [self._own_axis(name, axis) for axis in self.axes]
            if name in fields and None in own:
                raise ValueError(
                    f"{name!r} in {source}, with shape {variable.shape}, does not hold "
                    f"{prod(self.lengths)} runs. Choose the fields that do with field=."
                )
            at = zip(own, np.unravel_index(index, self.lengths), strict=True)
            run[name] = _part(variable, {axis: int(i) for axis, i in at if axis is not None})
        n_long = sum(n > 1 for n in run[self.key].shape) - (self.channel_axis is not None)
        is_bare = n_long <= 1 and request.time is None and not find_clock(run, fields, source)
        is_steady = request.time_axis is None and (request.is_steady or is_bare)
        times, dimension = (None, None) if is_steady else find_times(run, fields, source, request)
        plans = find_axes(run, fields, source, request, times, dimension)
        if times is not None and plans[self.key].time in self.axes and n_long > 1:
            raise ValueError(
                f"There is one time, {times[0]}, for {self.key!r} in {source}, with shape "
                f"{self.lead.shape}. Pass its time vector as time=, or time=0 if it is steady."
            )
        yield make_record(run, plans, times, self.path, is_compared=True)


def _fields(variables: Variables, source: str, request: Request, names: list[str]) -> list[str]:
    with suppress(ValueError):
        return choose_fields(variables, source, request, is_step=False)
    keys = {lookup("parameters", name, variables, source) for name in names}
    rest = {
        name: variable
        for name, variable in variables.items()
        if not (name in keys or is_parameter(variables, name) or is_spatial(name))
        and basename(name) not in USUAL_NAMES
    }
    return choose_fields(rest, source, request, is_step=False)


def find_runs(
    variables: Variables, path: Path, request: Request, names: list[str], run_axis: int | None
) -> RunsInFile | None:
    """The runs along `run_axis`, along the variables `names`, or along what the file suggests."""
    source = f"'{path}'"
    try:
        fields = _fields(variables, source, request, names)
    except ValueError:
        if names or run_axis is not None:
            raise
        return None
    field, time_axis = widest(variables, fields), request.time_axis
    shape, label = variables[field].shape, f"{field!r} in {source}"
    with suppress(ValueError):
        clock = (
            (None, None) if request.is_steady else find_times(variables, fields, source, request)
        )
        time_axis = find_axes(variables, fields, source, request, *clock)[field].time
    taken = [
        axis % (len(shape) or 1) for axis in (time_axis, request.channel_axis) if axis is not None
    ]
    free = [axis for axis in range(len(shape)) if axis not in taken]
    if run_axis is not None:
        if (axis := check_axis("run_axis", run_axis, shape, label)) not in free:
            raise ValueError(
                f"run_axis={run_axis} of {label}, with shape {shape}, is its axis of time or of "
                "components. Correct run_axis=, time_axis= or channel_axis=."
            )
        free = [axis]

    parameters = {}
    for name in (lookup("parameters", name, variables, source) for name in names):
        axes = [axis for axis in free if name in along_axis(variables, field, axis)]
        if len(axes) > 1 and not is_vector(variables[name].shape):
            axes = [axis for axis in axes if shape[axis] == variables[name].shape[0]]
        if len(axes) != 1:
            raise ValueError(
                f"The parameter {name!r}, with shape {variables[name].shape}, fits {len(axes)} of "
                f"the axes {free} of {label}, with shape {shape}, and must fit one. Pass run_axis=."
            )
        parameters[name] = axes[0]
    axes = sorted({*parameters.values()}) or free
    if not names and run_axis is None:
        axes = [item.axis for item in evidence(variables, field, free, time_axis) if item.is_strong]
        if not variables[field].dimensions and len({shape[axis] for axis in axes}) < len(axes):
            raise ValueError(
                f"Any of the axes {axes} of {label}, with shape {shape}, could count the runs. "
                "Pass run_axis=."
            )
    for axis in () if names else axes:
        along = [
            name
            for name in along_axis(variables, field, axis)
            if name not in fields
            and not (is_spatial(name) or RUN_NAME.fullmatch(basename(name)))
            and (is_vector(variables[name].shape) or is_parameter(variables, name))
        ]
        # Any other vector may be a parameter or a result, and only the user knows which.
        if not along or not all(is_parameter(variables, n) or variables[n].role for n in along):
            parameters = {}
            break
        parameters |= dict.fromkeys(along, axis)
    return (
        RunsInFile(variables, path, fields, request.channel_axis, axes, parameters)
        if axes
        else None
    )
