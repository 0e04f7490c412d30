"""What the names in a header stand for: units, vectors, coordinates and node numbers."""

import re
from collections.abc import Collection, Mapping, Sequence

from sklrom.io._errors import listing, unknown
from sklrom.io._formats.text._encoding import folded

# A longer name is cut, since the time to interpret it would grow with the square of its length.
MAX_NAME = 1_000

_SYMBOL = (
    r"(?:[kMGcmun\u00b5μ]?(?:m|s|g|Pa|N|J|W|V|A|Hz|mol|bar|L)|K|°[CF]?|deg[CF]?|rad|sec|min|h|"
    r"(?i:(?:milli)?(?:met(?:er|re)|second)|pascal|kelvin|degree)s?|"
    r"rpm|psi|ft|in|%|-|1)(?:\^?-?[\d²³])?"
)
UNIT = rf"{_SYMBOL}(?:[/*· ]{_SYMBOL})*"
_WITH_UNIT = re.compile(
    rf"(.*?\S)(?:\s++\((.*)\)|\s*+\[(?![0-9ijk]\])([^\[\]]*+)\]|\((?!\d)({UNIT})\))"
)
_COMPONENT = re.compile(r"(?P<name>.+?)(?:[:_ .](?P<a>\d++|[xyz])|\[(?P<b>[0-9ijkxyz])\])", re.I)
_FLUENT_COMPONENT = re.compile(r"(?P<a>[xyz])[-_ ](?P<name>.+)", re.I)
_AXIS = re.compile(
    r"(?:(?:coord|coordinate|pos|points?)[ :.]?)?([xyz])(?:[- ]?(?:coord|coordinate|pos|location))?"
)
_POINTS = ("points", "coordinates", "coordinate", "coords", "position", "cellcenters", "centroid")
NODE_NUMBER = re.compile(
    r"id|global index|vtkoriginal\w+"
    r"|(?:node|cell|point|element|vertex)[- ]?(?:id|number|no\.?|index|label)?"
)
_ID = re.compile(
    rf"{NODE_NUMBER.pattern}||#|index|unnamed: \d+|block name|cell type"
    r"|vtk(?:validpointmask|ghosttype)|row[- ]?(?:id|number|no\.?|index|label)?"
)
_COUNTER = re.compile(r"(?:time[- ]?)?step|iter(?:ation)?|frame|snapshot")


def split_unit(name: str) -> tuple[str, str]:
    """Take the unit off ``u (m/s)`` or ``u [m/s]``."""
    match = name.endswith((")", "]")) and (
        _WITH_UNIT.fullmatch(name) or re.fullmatch(r"(time|t)\((\w+)\)", name, re.I)
    )
    return (match[1], match[match.lastindex or 2].strip()) if match else (name, "")


def bare_names(headers: Sequence[str]) -> dict[int, str]:
    """The name of each column. Units stay on the names that nothing else tells apart."""
    bare = [split_unit(header)[0] for header in headers]
    spellings: dict[str, set[str]] = {}
    for name, header in zip(bare, headers, strict=True):
        spellings.setdefault(name, set()).add(header)
    return {i: name if len(spellings[name]) == 1 else headers[i] for i, name in enumerate(bare)}


def is_id(name: str) -> bool:
    """Whether a column of this name numbers the rows or the nodes."""
    return bool(_ID.fullmatch(folded(name)))


def is_counter(name: str) -> bool:
    """Whether a column of this name numbers the steps."""
    return bool(_COUNTER.fullmatch(folded(name)))


def vectors(names: Mapping[int, str]) -> dict[str, list[int]]:
    """The columns of each vector, such as ``U:0`` and ``U:1``, in the order of its components."""
    groups: dict[str, dict[int, int]] = {}
    for column, name in names.items():
        if match := _COMPONENT.fullmatch(name) or _FLUENT_COMPONENT.fullmatch(name):
            label = (match["a"] or match["b"]).lower()
            index = int(label) if label.isdigit() else "xyzijk".index(label) % 3
            members = groups.setdefault(match["name"], {})
            members[-1 if index in members else index] = column
    scalars = set(names.values())
    return {
        name: [members[index] for index in sorted(members)]
        for name, members in groups.items()
        if name not in scalars and len(members) > 1 and sorted(members) == [*range(len(members))]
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
