"""The evidence in a file that an axis of a field counts runs, and is not one of the grid."""

import re
from posixpath import basename
from typing import NamedTuple

from sklrom.io._errors import warn
from sklrom.io._formats.arrays._axes import Axes, widest
from sklrom.io._formats.arrays._variables import Variables, is_spatial
from sklrom.io._times import USUAL_NAMES, is_vector

RUN_NAME = re.compile(
    r"(n_?)?(run|case|sample|member|ens|ensemble|reali[sz]ation|sim|simulation|traj|trajectory"
    r"|experiment|scenario)s?(_?id)?",
    re.IGNORECASE,
)
_PARAMETER = re.compile(
    r"param\w*|(re|ra|pr|pe|ma|mu|nu|reynolds|rayleigh|prandtl|peclet|mach|viscosity)s?\d?"
    r"(_?(values|vals|list|train|test))?",
    re.IGNORECASE,
)


class Evidence(NamedTuple):
    """Why an axis seems to count runs."""

    axis: int
    name: str
    is_strong: bool


def along_axis(variables: Variables, field: str, axis: int) -> list[str]:
    """The vectors and tables that have an entry for each index of an axis of `field`."""
    shape, dimensions = variables[field].shape, variables[field].dimensions
    return [
        name
        for name, variable in variables.items()
        if name != field
        and sum(length > 1 for length in variable.shape) <= 2
        and basename(name) not in USUAL_NAMES
        and (
            dimensions[axis] in variable.dimensions if dimensions else shape[axis] in variable.shape
        )
    ]


def is_parameter(variables: Variables, name: str) -> bool:
    """Whether a variable is named like a parameter, and is a vector or a table of them."""
    label, shape = basename(name).lower(), variables[name].shape
    # A mu with the shape of a grid is a viscosity.
    is_field = any(
        len(other.shape) > len(shape) and shape in (other.shape[1:], other.shape[:-1])
        for other in variables.values()
    )
    is_table = label.startswith("param") or (label.startswith("mu") and not is_field)
    return bool(_PARAMETER.fullmatch(basename(name))) and (
        is_table or is_vector(variables[name].shape)
    )


def evidence(
    variables: Variables, field: str, free: list[int], time_axis: int | None
) -> list[Evidence]:
    """Which of the `free` axes of `field` seem to count runs."""
    shape, dimensions = variables[field].shape, variables[field].dimensions
    free = [axis for axis in free if shape[axis] > 1]
    found = []
    for axis in free:
        if dimensions and (
            RUN_NAME.fullmatch(dimensions[axis]) or _PARAMETER.fullmatch(dimensions[axis])
        ):
            found.append(Evidence(axis, dimensions[axis], True))
            continue
        along = along_axis(variables, field, axis)
        # One axis is left for space, and a coordinate accounts for one axis of its length.
        n_alike = 1 if dimensions else [shape[other] for other in free].count(shape[axis])
        in_space = [name for name in along if is_spatial(name)]
        if (
            len(free) < 2
            or len(in_space) >= n_alike
            or (dimensions and is_spatial(dimensions[axis]))
        ):
            continue
        named = [name for name in along if is_parameter(variables, name)]
        others = [
            name
            for name in along
            if name not in in_space
            and (is_vector(variables[name].shape) or variables[name].shape == shape[:2])
        ]
        if named:
            found.append(Evidence(axis, named[0], True))
        elif others and time_axis is not None and axis < time_axis < free[-1]:
            found.append(Evidence(axis, others[0], False))
    return found


def check_one_run(variables: Variables, plans: dict[str, Axes], source: str) -> None:
    """Refuse a field that holds many runs, or warn where the evidence is only its layout."""
    field = widest(variables, list(plans))
    found = evidence(variables, field, plans[field].grid, plans[field].time)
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
