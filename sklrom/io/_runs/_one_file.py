"""One array that holds many runs: their parameters, and each run by itself."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from math import prod
from posixpath import basename
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sklrom.io._errors import listing
from sklrom.io._formats.arrays._axes import (
    Options,
    check_axis,
    choose_fields,
    find_time,
    is_spatial,
    lacks_channels,
    lookup,
    plan_arrays,
    widest,
    without_channels,
)
from sklrom.io._formats.arrays._run_axes import (
    RUN_NAME,
    Variables,
    along_axis,
    evidence,
    is_parameter,
)
from sklrom.io._formats.arrays._variables import Variable
from sklrom.io._times import USUAL_NAMES, is_vector


def _part(variable: Variable, whole: Callable[[], Any], at: dict[int, int]) -> Variable:
    """One run of a variable. Its run axes stay, with length 1, so the others keep their numbers."""
    n_axes = len(variable.shape)
    index = tuple(slice(at[i], at[i] + 1) if i in at else slice(None) for i in range(n_axes))
    read_part, as_time = variable.read_part, variable.read_as_time
    return replace(
        variable,
        shape=tuple(1 if i in at else length for i, length in enumerate(variable.shape)),
        read=partial(read_part, index) if read_part else lambda: whole()[index],
        read_as_time=(lambda: as_time()[index]) if as_time else None,
    )


@dataclass
class Tensor:
    """The runs in a file of arrays."""

    variables: Variables
    source: str
    fields: list[str]
    options: Options
    axes: list[int]
    # The variables that hold parameters, and the axis of the field that each runs along.
    parameters: dict[str, int]

    @property
    def lead(self) -> Variable:
        return self.variables[widest(self.variables, self.fields)]

    @property
    def lengths(self) -> list[int]:
        return [self.lead.shape[axis] for axis in self.axes]

    def _own_axis(self, name: str, axis: int) -> int | None:
        """The axis of a variable that corresponds to a run axis of the field."""
        variable, lead, channel_axis = self.variables[name], self.lead, self.options.channel_axis
        if lead.dimensions and variable.dimensions:
            dimension = lead.dimensions[axis]
            return (
                variable.dimensions.index(dimension) if dimension in variable.dimensions else None
            )
        length = lead.shape[axis]
        if (
            name in self.fields
            and channel_axis is not None
            and lacks_channels(variable, lead, channel_axis)
        ):
            axis = without_channels(axis, channel_axis, len(lead.shape))
        if name in self.fields and variable.shape[axis : axis + 1] == (length,):
            return axis
        return variable.shape.index(length) if length in variable.shape else None

    def parameter_values(self) -> Any:
        """The parameters in the file: a dictionary of columns, or one table without names."""
        if not self.parameters:
            raise ValueError(
                f"Cannot tell which of {listing(self.variables)} in {self.source} are the "
                f"parameters of its {prod(self.lengths)} runs. Pass their names, or their values, "
                "as parameters=."
            )
        indices = np.indices(self.lengths).reshape(len(self.axes), -1)
        columns = {}
        for name, axis in self.parameters.items():
            values = np.moveaxis(self.variables[name].read(), self._own_axis(name, axis) or 0, 0)
            table = values.reshape(len(values), -1)[indices[self.axes.index(axis)]]
            if table.shape[1] == 1:
                columns[basename(name)] = table[:, 0]
            elif len(self.parameters) == 1:
                return table
            else:
                columns |= {f"{basename(name)}{i}": column for i, column in enumerate(table.T)}
        return columns

    def runs(self) -> Iterator[dict[str, Variable]]:
        """The variables of each run, with the last run axis varying fastest."""
        time = self.options.time
        clocks = [
            name
            for name, variable in self.variables.items()
            if (name == time or basename(name) in USUAL_NAMES) and not is_vector(variable.shape)
        ]
        own = {name: [self._own_axis(name, i) for i in self.axes] for name in self.fields + clocks}
        for name in self.fields:
            if None in own[name]:
                raise ValueError(
                    f"{name!r} in {self.source}, with shape {self.variables[name].shape}, does "
                    f"not hold {prod(self.lengths)} runs. Choose the fields that do with field=."
                )
        wholes = {name: cache(self.variables[name].read) for name in own}
        for index in np.ndindex(*self.lengths):
            run = dict(self.variables)
            for name, axes in own.items():
                at = {axis: i for axis, i in zip(axes, index, strict=True) if axis is not None}
                run[name] = _part(run[name], wholes[name], at)
            yield run

    def plan(
        self, run: Variables, options: Options
    ) -> tuple[NDArray[np.float64], dict[str, list[int]]]:
        """The times and axes of one run. A vector a run, without any time, is steady."""
        lead = widest(run, self.fields)
        n_long = sum(length > 1 for length in run[lead].shape) - (options.channel_axis is not None)
        has_time = options.time is not None or options.time_axis is not None
        if n_long <= 1 and not has_time and not find_time(run, self.fields, self.source):
            options = replace(options, time=np.zeros(1))
        times, plans = plan_arrays(run, self.source, self.fields, options)
        if plans[lead][0] in self.axes and n_long > 1 and not options.is_steady:
            raise ValueError(
                f"There is one time, {times[0]}, for {lead!r} in {self.source}, with shape "
                f"{self.lead.shape}. Pass its time vector as time=, or time=0 if it is steady."
            )
        return times, plans


def _free_axes(
    variables: Variables, source: str, fields: list[str], options: Options
) -> tuple[list[int], int | None]:
    """The axes of the widest field that hold neither time nor components, and the time axis."""
    lead = widest(variables, fields)
    shape, time_axis = variables[lead].shape, options.time_axis
    with suppress(ValueError):
        time_axis = plan_arrays(variables, source, fields, options)[1][lead][0]
    taken = [axis % len(shape) for axis in (time_axis, options.channel_axis) if axis is not None]
    return [axis for axis in range(len(shape)) if axis not in taken], time_axis


def find_tensor(
    variables: Variables, source: str, options: Options, names: list[str], run_axis: int | None
) -> Tensor | None:
    """The runs along `run_axis`, along the variables `names`, or along what the file suggests."""
    try:
        fields = choose_fields(variables, source, options)
    except ValueError:
        keys = {lookup("parameters", name, variables, source) for name in names}
        rest = {
            name: variable
            for name, variable in variables.items()
            if not (name in keys or is_parameter(variables, name) or is_spatial(name))
            and basename(name) not in USUAL_NAMES
        }
        try:
            fields = choose_fields(rest, source, options)
        except ValueError:
            if names or run_axis is not None:
                raise
            return None
    field = widest(variables, fields)
    shape, label = variables[field].shape, f"{field!r} in {source}"
    free, time_axis = _free_axes(variables, source, fields, options)
    if run_axis is not None:
        axis = check_axis("run_axis", run_axis, shape, label)
        if axis not in free:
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
    if names:
        return Tensor(
            variables, source, fields, options, sorted({*parameters.values()}), parameters
        )

    axes = free
    if run_axis is None:
        axes = [item.axis for item in evidence(variables, field, free, time_axis) if item.is_strong]
        lengths = [shape[axis] for axis in axes]
        if not variables[field].dimensions and len(set(lengths)) < len(lengths):
            raise ValueError(
                f"Any of the axes {axes} of {label}, with shape {shape}, could count the runs. "
                "Pass run_axis=."
            )
    for axis in axes:
        along = [
            name
            for name in along_axis(variables, field, axis)
            if name not in fields
            and not (is_spatial(name) or RUN_NAME.fullmatch(basename(name)))
            and (is_vector(variables[name].shape) or is_parameter(variables, name))
        ]
        # Any other vector may be a parameter or a result, and only the user knows which.
        if not along or not all(
            is_parameter(variables, name) or variables[name].is_coordinate for name in along
        ):
            parameters = {}
            break
        parameters |= dict.fromkeys(along, axis)
    return Tensor(variables, source, fields, options, axes, parameters) if axes else None
