"""Named columns of numbers, from any text format, and the record that they make."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sklrom.io._errors import only_field
from sklrom.io._formats.text._encoding import folded
from sklrom.io._formats.text._names import (
    MAX_NAME,
    find_name,
    is_counter,
    is_id,
    split_unit,
    vectors,
)
from sklrom.io._geometry import Geometry
from sklrom.io._record import POINTS, Record


def parse_numbers(text: bytes) -> NDArray[np.float64]:
    """Numbers between blanks, commas or semicolons, with E or Fortran's D before the exponent."""
    return np.array(text.translate(bytes.maketrans(b",;dD", b"  ee")).split(), dtype=np.float64)


class Columns:
    """Columns are known by their positions, since their `names` may repeat."""

    def __init__(self, path: Path, names: list[str], values: Sequence[NDArray[Any]]) -> None:
        self.path, self.names, self.values = path, [name[:MAX_NAME] for name in names], values

    def numbers(self, column: int) -> NDArray[Any]:
        return self.values[column]

    def has_numbers(self, column: int) -> bool:
        return True

    def unit(self, column: int) -> str:
        return split_unit(self.names[column].partition("@")[0].strip())[1]

    def only(self, names: Mapping[int, str], name: str) -> int:
        """The column called `name`. Copies of it do no harm, but namesakes do."""
        first, *others = (column for column, other in names.items() if other == name)
        for column in others:
            if not np.array_equal(self.numbers(first), self.numbers(column), equal_nan=True):
                raise ValueError(
                    f"Columns {first + 1} and {column + 1} of '{self.path}' are both called "
                    f"{self.names[column]!r}, but differ. Rename one of them, or delete it."
                )
        return first

    def _only_field(self, names: Mapping[int, str], axes: Sequence[int]) -> list[str]:
        groups = vectors(names)
        taken = {*axes, *(column for columns in groups.values() for column in columns)}
        derived = {folded(f"{name}{joint}magnitude") for name in groups for joint in " :-"}
        derived |= {folded(names[column]) for column in axes if column in names} - {"t"}
        found = [name for name, columns in groups.items() if columns[0] not in axes]
        found += [
            name
            for column, name in names.items()
            if column not in taken
            and not (is_id(name) or is_counter(name) or folded(name) in derived)
            and self.has_numbers(column)
        ]
        found = list(dict.fromkeys(found))
        return only_field(found, found or list(names.values()), f"'{self.path}'")

    def record(
        self,
        names: Mapping[int, str],
        fields: list[str] | None,
        mesh: Geometry | None,
        axes: Sequence[int] = (),
    ) -> Record:
        """One step without a time, of `fields` or the only one in `names` that is not in `axes`."""
        groups, record = vectors(names), Record(self.path, None, {}, mesh)
        known = dict.fromkeys([*groups, *filter(None, names.values())])
        for field in fields or self._only_field(names, axes):
            if field == POINTS and mesh is not None and field not in map(folded, known):
                record.fields[field] = mesh.points.T[np.newaxis]
                continue
            name = find_name(field, known, "field", f"'{self.path}'")
            columns = groups.get(name) or [self.only(names, name)]
            record.fields[field] = np.array([[self.numbers(column) for column in columns]])
            record.units[field] = self.unit(columns[0])
        return record
