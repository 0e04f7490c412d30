"""From a series of meshes to records: which arrays are the fields, and on which blocks they lie."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sklrom.io._errors import listing, only_field, unknown
from sklrom.io._geometry import Geometry
from sklrom.io._record import LENGTH, POINTS, Format, Record, Request
from sklrom.io._vtk import LOCATIONS, blocks_of, shape_on, split_location

_NUMBERS = re.compile(r"(?:vtk)?Global_?(?:Node|Point|Element|Cell)?_?Ids?", re.IGNORECASE)


class Step(NamedTuple):
    """A PyVista mesh or MultiBlock, the file to blame for it, and the units of its arrays."""

    time: float | None
    file: Path
    mesh: Any
    units: Mapping[str, str] = {}


def _names(block: Any, location: str) -> list[str]:
    return [name for name in getattr(block, f"{location}_data").keys() if isinstance(name, str)]  # noqa: SIM118


def _offered(blocks: list[Any]) -> dict[str, tuple[str, str]]:
    """Map what the user may ask for to its location and its array."""
    found = dict.fromkeys(
        (location, name)
        for location in LOCATIONS
        for block in blocks
        for name in _names(block, location)
        if not name.startswith("vtk")
    )
    shared = {name for location, name in found if location == "point" and ("cell", name) in found}
    return {f"{at}/{name}" if name in shared else name: (at, name) for at, name in found}


def _choose(fields: list[str] | None, blocks: list[Any], source: str) -> tuple[str, dict[str, Any]]:
    """Where the fields lie, and the array of each, which is None for the positions."""
    offered, chosen = _offered(blocks), {}
    candidates = [name for name in offered if not _NUMBERS.fullmatch(name)]
    for field in fields or only_field(candidates or offered, offered, source):
        locations, name = split_location(field)
        matches: list[Any] = [(at, name) for at in locations if (at, name) in offered.values()]
        if not matches and field != POINTS:
            raise unknown("field", field, offered, source)
        if len(matches) > 1:
            raise ValueError(
                f"{source} has {name!r} on both its points and its cells. Pass "
                f"field='point/{name}' or field='cell/{name}'."
            )
        chosen[field] = matches[0] if matches else ("point", None)
    places = {field: location for field, (location, _) in chosen.items()}
    if len(set(places.values())) > 1:
        raise ValueError(
            f"Point data and cell data cannot be channels of one array, but in {source} the "
            f"fields lie on {places}. Load them in separate calls."
        )
    return next(iter(places.values())), {field: name for field, (_, name) in chosen.items()}


def _joined(blocks: list[Any], location: str, name: str | None) -> NDArray[Any]:
    """An array of the blocks, with a row for each point or cell."""
    parts = [b.points if name is None else getattr(b, f"{location}_data")[name] for b in blocks]
    parts = [np.asarray(part).reshape(len(part), -1) for part in parts if len(part)]
    return np.concatenate(parts) if len({part.shape[1] for part in parts}) == 1 else np.empty(0)


def mesh_records(steps: Iterable[Step], path: Path, request: Request) -> Iterator[Record]:
    """Take the fields from each step, with the mesh that they lie on."""
    location, chosen = "", None
    for time, file, mesh, units in steps:
        blocks = blocks_of(mesh)
        if chosen is None:
            location, chosen = _choose(request.fields, blocks, f"'{path}'")
        where = f"in '{file}'" if time is None else f"at time {time} in '{file}'"
        fields, geometry = {}, None
        first = blocks
        # The positions come last, since they lie wherever the other fields do.
        for field, name in sorted(chosen.items(), key=lambda item: item[1] is None):
            holders = [b for b in blocks if name in _names(b, location)] if name else first
            if not holders:
                raise ValueError(
                    f"Field {field!r} is missing {where}, which has {listing(_offered(blocks))}. "
                    "Every step must hold every field that is read."
                )
            values, shape = _joined(holders, location, name), shape_on(holders, location)
            if not len(values) or len(values) != prod(shape):
                raise ValueError(
                    f"Field {field!r} {where} does not have one value for each of the "
                    f"{prod(shape)} {location}s. The file may be truncated or damaged."
                )
            fields[field] = values.T.reshape(1, -1, *shape)
            if geometry is None:
                geometry, first = Geometry(holders, location, file), holders
            elif list(map(id, holders)) != list(map(id, first)) and (
                Geometry(holders, location, file).topology != geometry.topology
            ):
                raise ValueError(
                    f"Fields become channels only on the same grid, but {listing(fields)} lie on "
                    f"different blocks {where}. Load them in separate calls."
                )
        key = next(filter(_NUMBERS.fullmatch, _names(first[0], location)), None)
        is_numbered = key and all(key in _names(block, location) for block in first)
        numbers = _joined(first, location, key) if is_numbered else None
        fields = {field: fields[field] for field in chosen}
        stated = {field: units.get(name, "") for field, name in chosen.items()}
        stated[LENGTH] = units.get(LENGTH, "")
        yield Record(file, None if time is None else [time], fields, geometry, numbers, stated)


def mesh_format(
    suffixes: tuple[str, ...], steps: Callable[[Path, Request], Iterable[Step]], **traits: Any
) -> Format:
    """The format whose files hold these `steps`."""

    def read(path: Path, request: Request) -> Iterator[Record]:
        return mesh_records(steps(path, request), path, request)

    return Format(suffixes, read, **{"has_own_times": True, **traits})
