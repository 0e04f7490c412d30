"""The fields of a series of meshes: which arrays they are, and on which blocks they lie."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from sklrom.io._errors import listing, only_field, unknown
from sklrom.io._geometry import Geometry
from sklrom.io._join._compare import Frame
from sklrom.io._vtk import LOCATIONS, Step, blocks_of, shape_on, split_location


def _arrays_of(block: Any, location: str) -> Any:
    return getattr(block, f"{location}_data")


def _names(blocks: list[Any]) -> dict[str, tuple[str, str]]:
    """Map what the user may ask for to its location and its array."""
    found = [
        (location, name)
        for location in LOCATIONS
        for block in blocks
        for name in _arrays_of(block, location)
        if not name.startswith("vtk")
    ]
    shared = {name for location, name in found if location == "point" and ("cell", name) in found}
    return {
        f"{location}/{name}" if name in shared else name: (location, name)
        for location, name in found
    }


def _choose(fields: list[str] | None, blocks: list[Any], source: str) -> dict[str, tuple[str, str]]:
    names = _names(blocks)
    chosen = {}
    for field in fields or only_field(names, names, source):
        locations, name = split_location(field)
        matches = [(where, name) for where in locations if (where, name) in names.values()]
        if not matches:
            raise unknown("field", field, names, source)
        if len(matches) > 1:
            raise ValueError(
                f"{source} has {name!r} on both its points and its cells. Pass "
                f"field='point/{name}' or field='cell/{name}'."
            )
        chosen[field] = matches[0]
    locations_by_field = {field: location for field, (location, _) in chosen.items()}
    if len(set(locations_by_field.values())) > 1:
        raise ValueError(
            f"Point data and cell data cannot be channels of one array, but in {source} the "
            f"fields lie on {locations_by_field}. Load them in separate calls."
        )
    return chosen


def mesh_frames(steps: Iterable[Step], source: str, fields: list[str] | None) -> Iterator[Frame]:
    """Take the fields from each step, with the mesh that they lie on."""
    chosen: dict[str, tuple[str, str]] = {}
    for time, file, mesh in steps:
        blocks = blocks_of(mesh)
        chosen = chosen or _choose(fields, blocks, source)
        where = f"in '{file}'" if time is None else f"at time {time} in '{file}'"
        arrays, geometry = {}, None
        first: list[Any] = []
        for field, (location, name) in chosen.items():
            holders = [block for block in blocks if name in _arrays_of(block, location)]
            if not holders:
                raise ValueError(
                    f"Field {field!r} is missing {where}, which has {listing(_names(blocks))}. "
                    "Every step must hold every field that is read."
                )
            parts = [np.asarray(_arrays_of(block, location)[name]) for block in holders]
            parts = [part for part in parts if len(part)]
            shape = shape_on(holders, location)
            if not parts or sum(len(part) for part in parts) != np.prod(shape):
                raise ValueError(
                    f"Field {field!r} {where} does not have one value for each of the "
                    f"{np.prod(shape)} {location}s. The file may be truncated or damaged."
                )
            arrays[field] = np.concatenate(parts).reshape(np.prod(shape), -1).T.reshape(-1, *shape)
            if geometry is None:
                geometry, first = Geometry(holders, location), holders
            elif list(map(id, holders)) != list(map(id, first)) and (
                Geometry(holders, location).topology != geometry.topology
            ):
                raise ValueError(
                    f"Fields become channels only on the same grid, but {listing(arrays)} lie on "
                    f"different blocks {where}. Load them in separate calls."
                )
        yield Frame(time, file, arrays, geometry)
