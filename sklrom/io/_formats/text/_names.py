"""What the names in a header stand for: units, vectors, coordinates and row numbers."""

import re
from collections.abc import Collection, Mapping

from sklrom.io._errors import listing, unknown
from sklrom.io._formats.text._encoding import folded

_WITH_UNIT = re.compile(r"(.+?)(?:\s+\((.*)\)|\s*\[(?![0-9ijk]\])([^\[\]]*)\])")
_COMPONENT = re.compile(r"(?P<name>.+?)(?:[:_ .](?P<a>\d+|[xyz])|\[(?P<b>[0-9ijk])\])", re.I)
_FLUENT_COMPONENT = re.compile(r"(?P<a>[xyz])[-_ ](?P<name>.+)", re.I)
_AXIS = re.compile(r"(?:(?:coord|pos|points?)[ :.]?)?([xyz])(?:[- ]?(?:coord|coordinate|pos))?")
_POINTS = ("points", "coordinates", "coordinate", "coords", "position", "cellcenters", "centroid")
_ID = re.compile(
    r"|#|id|index|row|unnamed: \d+|vtkoriginal\w+|block name|cell type"
    r"|vtk(?:validpointmask|ghosttype)"
    r"|(?:node|cell|point|element|vertex|row)[- ]?(?:id|number|no\.?|index|label)?"
)
_COUNTER = re.compile(r"(?:time[- ]?)?step|iter(?:ation)?|frame|snapshot")


def split_unit(name: str) -> tuple[str, str]:
    """Take the unit off ``u (m/s)`` or ``u [m/s]``."""
    match = _WITH_UNIT.fullmatch(name) or re.fullmatch(r"(time|t)\((\w+)\)()", name, re.I)
    return (match[1], (match[2] or match[3] or "").strip()) if match else (name, "")


def is_id(name: str) -> bool:
    """Whether a column of this name numbers the rows or the nodes."""
    return bool(_ID.fullmatch(folded(name)))


def is_counter(name: str) -> bool:
    """Whether a column of this name numbers the steps."""
    return bool(_COUNTER.fullmatch(folded(name)))


def vectors(names: Mapping[int, str]) -> dict[str, list[int]]:
    """The columns of each vector, such as ``U:0`` and ``U:1``, in the order of its components."""
    groups: dict[str, list[tuple[int, int]]] = {}
    for column, name in names.items():
        if match := _COMPONENT.fullmatch(name) or _FLUENT_COMPONENT.fullmatch(name):
            label = (match["a"] or match["b"]).lower()
            index = int(label) if label.isdigit() else "xyzijk".index(label) % 3
            groups.setdefault(match["name"], []).append((index, column))
    return {
        name: [column for _, column in sorted(members)]
        for name, members in groups.items()
        if name not in names.values()
        and len(members) > 1
        and sorted(index for index, _ in members) == list(range(len(members)))
    }


def point_columns(names: Mapping[int, str]) -> list[int]:
    """The columns that hold coordinates, in the order x, y, z."""
    for name, columns in vectors(names).items():
        if folded(name) in _POINTS and len(columns) <= 3:
            return columns
    axes: dict[str, int] = {}
    # Lower case comes first: beside x and y, a Y or a Z is a field such as a mass fraction.
    lower = any(name in ("x", "y", "z") for name in names.values()) and "X" not in names.values()
    for column, name in sorted(names.items(), key=lambda item: not item[1].islower()):
        if (match := _AXIS.fullmatch(folded(name))) and not (lower and name in ("Y", "Z")):
            axes.setdefault(match[1], column)
    return [axes[axis] for axis in sorted(axes)]


def find_name(name: str, names: Collection[str], argument: str, source: str) -> str:
    """The one of `names` that `name` means: itself, or else the only one spelled alike."""
    if name in names:
        return name
    for spelling in (folded(name), folded(split_unit(name)[0])):
        alike = [other for other in names if folded(other) == spelling]
        if len(alike) == 1:
            return alike[0]
        if alike:
            raise ValueError(
                f"{argument}={name!r} may be any of {listing(alike)} in {source}. Write it in the "
                "same letter case as the one you mean."
            )
    raise unknown(argument, name, names, source)
