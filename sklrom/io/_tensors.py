"""One array that holds many runs: the evidence for its run axes, and each run by itself."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from math import prod
from posixpath import basename
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sklrom.io._array_files import Variable
from sklrom.io._arrays import (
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
from sklrom.io._errors import listing, warn
from sklrom.io._times import USUAL_NAMES, is_vector

_RUN = re.compile(
    r"(n_?)?(run|case|sample|member|ens|ensemble|reali[sz]ation|sim|simulation|traj|trajectory"
    r"|experiment|scenario)s?(_?id)?",
    re.IGNORECASE,
)
_PARAMETER = re.compile(
    r"param\w*|(re|ra|pr|pe|ma|mu|nu|reynolds|rayleigh|prandtl|peclet|mach|viscosity)s?\d?"
    r"(_?(values|vals|list|train|test))?",
    re.IGNORECASE,
)

Variables = Mapping[str, Variable]


class _Evidence(NamedTuple):
    """Why an axis seems to count runs."""

    axis: int
    name: str
    is_strong: bool


def _along(variables: Variables, field: str, axis: int) -> list[str]:
    """The vectors and tables that have an entry for each index of an axis of `field`."""
    shape, dimensions = variables[field].shape, variables[field].dimensions
    return [
        name
        for name, variable in variables.items()
        if name != field
        and sum(length > 1 for length in variable.shape) <= 2
        and basename(name) not in USUAL_NAMES
        and (
            dimensions[axis] in (variable.dimensions or ())
            if dimensions
            else shape[axis] in variable.shape
        )
    ]


def _is_parameter(variables: Variables, name: str) -> bool:
    is_table = basename(name).lower().startswith(("param", "mu"))
    return bool(_PARAMETER.fullmatch(basename(name))) and (
        is_table or is_vector(variables[name].shape)
    )


def _evidence(
    variables: Variables, field: str, free: list[int], time_axis: int | None
) -> list[_Evidence]:
    shape, dimensions = variables[field].shape, variables[field].dimensions
    free = [axis for axis in free if shape[axis] > 1]
    found = []
    for axis in free:
        if dimensions and (
            _RUN.fullmatch(dimensions[axis]) or _PARAMETER.fullmatch(dimensions[axis])
        ):
            found.append(_Evidence(axis, dimensions[axis], True))
            continue
        along = _along(variables, field, axis)
        # One axis is left for space, and a coordinate accounts for one axis of its length.
        n_alike = 1 if dimensions else [shape[other] for other in free].count(shape[axis])
        in_space = [name for name in along if is_spatial(name)]
        if (
            len(free) < 2
            or len(in_space) >= n_alike
            or (dimensions and is_spatial(dimensions[axis]))
        ):
            continue
        named = [name for name in along if _is_parameter(variables, name)]
        others = [
            name
            for name in along
            if name not in in_space
            and (is_vector(variables[name].shape) or variables[name].shape == shape[:2])
        ]
        if named:
            found.append(_Evidence(axis, named[0], True))
        elif others and time_axis is not None and axis < time_axis < free[-1]:
            found.append(_Evidence(axis, others[0], False))
    return found


def check_one_run(
    variables: Variables, plans: dict[str, list[int]], channel_axis: int | None, source: str
) -> None:
    """Refuse a field that holds many runs, or warn where the evidence is only its layout."""
    field = widest(variables, list(plans))
    axes = plans[field]
    found = _evidence(variables, field, axes[1 if channel_axis is None else 2 :], axes[0])
    for axis, name, is_strong in sorted(found, key=lambda item: not item.is_strong)[:1]:
        shape = variables[field].shape
        message = (
            f"Axis {axis} of {field!r} in {source}, with shape {shape}, goes with {name!r}, so it "
            f"seems to count {shape[axis]} runs. Read them with load_runs(path, parameters, "
            f"run_axis={axis}), or pass channel_axis={axis} if they are components."
        )
        if is_strong:
            raise ValueError(
                f"{message} If it is an axis of the grid, read the array with its own library "
                "and pass it to stack_trajectories."
            )
        warn(f"{message} It is read as an axis of the grid.")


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
            if not (name in keys or _is_parameter(variables, name) or is_spatial(name))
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
        axes = [axis for axis in free if name in _along(variables, field, axis)]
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
        axes = [
            item.axis for item in _evidence(variables, field, free, time_axis) if item.is_strong
        ]
        lengths = [shape[axis] for axis in axes]
        if not variables[field].dimensions and len(set(lengths)) < len(lengths):
            raise ValueError(
                f"Any of the axes {axes} of {label}, with shape {shape}, could count the runs. "
                "Pass run_axis=."
            )
    for axis in axes:
        along = [
            name
            for name in _along(variables, field, axis)
            if name not in fields
            and not (is_spatial(name) or _RUN.fullmatch(basename(name)))
            and (is_vector(variables[name].shape) or _is_parameter(variables, name))
        ]
        # Any other vector may be a parameter or a result, and only the user knows which.
        if not along or not all(
            _is_parameter(variables, name) or variables[name].is_coordinate for name in along
        ):
            parameters = {}
            break
        parameters |= dict.fromkeys(along, axis)
    return Tensor(variables, source, fields, options, axes, parameters) if axes else None
