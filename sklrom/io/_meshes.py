"""From a series of meshes to a trajectory: the same arrays on the same cells at every step."""

from collections.abc import Iterable
from hashlib import blake2b
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sklrom.io._errors import listing, only_field, unknown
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


def _topology(block: Any) -> tuple[Any, ...]:
    """What must stay the same for an index to mean the same point or cell. Points may move."""
    if hasattr(block, "dimensions"):
        return tuple(block.dimensions)
    digest = blake2b()
    for attribute in ("cell_connectivity", "verts", "lines", "faces", "strips"):
        digest.update(np.ascontiguousarray(getattr(block, attribute, ()), dtype=np.int64).data)
    return block.n_points, block.n_cells, digest.digest()


def read_meshes(
    steps: Iterable[Step], source: str, fields: list[str] | None
) -> tuple[NDArray[np.float64], dict[str, NDArray[Any]]]:
    """Give the times, and each field with shape (n_times, n_components, *grid)."""
    times: list[float] = []
    chosen: dict[str, tuple[str, str]] = {}
    snapshots: dict[str, list[NDArray[Any]]] = {}
    layouts: dict[str, Any] = {}
    for time, file, mesh in steps:
        blocks = blocks_of(mesh)
        chosen = chosen or _choose(fields, blocks, source)
        for field, (location, name) in chosen.items():
            holders = [block for block in blocks if name in _arrays_of(block, location)]
            if not holders:
                raise ValueError(
                    f"Field {field!r} is missing at time {time} in '{file}', which has "
                    f"{listing(_names(blocks))}. Every step must hold every field that is read."
                )
            parts = [np.asarray(_arrays_of(block, location)[name]) for block in holders]
            shape = shape_on(holders, location)
            if sum(len(part) for part in parts) != np.prod(shape):
                raise ValueError(
                    f"Field {field!r} at time {time} in '{file}' does not have one value for each "
                    f"of the {np.prod(shape)} {location}s. The file may be truncated or damaged."
                )
            values = np.concatenate(parts).reshape(np.prod(shape), -1).T.reshape(-1, *shape)
            layout = (values.shape, [_topology(block) for block in holders])
            if layouts.setdefault(field, layout) != layout:
                before = layouts[field][0]
                change = (
                    "its cells join other points"
                    if before == values.shape
                    else f"its shape goes from {before} to {values.shape}"
                )
                raise ValueError(
                    f"The mesh of {field!r} changes between times {times[0]} and {time} in "
                    f"'{file}': {change}. A model needs one mesh; resample the steps onto one, "
                    "for instance with PyVista's sample filter."
                )
            snapshots.setdefault(field, []).append(values)
        times.append(time)
    if not times:
        raise ValueError(f"{source} holds no time steps.")
    return np.array(times, dtype=np.float64), {
        field: np.stack(snapshots.pop(field)) for field in chosen
    }
