"""The argument `points`, and the snapshots that lie on them."""

import hashlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sklrom._core.coordinates import Array, check_targets
from sklrom._core.snapshots import MOST_CHANNELS, Snapshots, is_ragged
from sklrom.io._vtk import LOCATION_MARK, blocks_of
from sklrom.reduction._base import resolve_field_shape

_FORMS = (
    "an array of shape (n_points, n_dims) or a PyVista mesh, or a list with one of those for each "
    "row of X"
)


def is_mesh(value: Any) -> bool:
    """Whether `value` is a PyVista mesh, found without importing PyVista."""
    return hasattr(value, "GetClassName") and hasattr(value, "bounds")


def positions(source: Any, location: str) -> Array:
    """Give the points of an array, or the points or cell centres of a mesh."""
    if is_mesh(source):
        blocks = [b if location == "point" else b.cell_centers() for b in blocks_of(source)]
        return np.concatenate([np.asarray(block.points, float) for block in blocks])
    try:
        array = np.array(source, float)
    except (TypeError, ValueError):
        raise ValueError(f"points holds a {type(source).__name__}. Pass {_FORMS}.") from None
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not array.size:
        raise ValueError(f"points holds an array of shape {array.shape}. Pass {_FORMS}.")
    if not np.isfinite(array).all():
        raise ValueError("points holds NaN or infinity. Give every point a position.")
    return array


def is_for_each_row(points: Any) -> bool:
    """Whether `points` is a sequence of arrays or meshes, and not one of them."""
    if (
        is_mesh(points)
        or not isinstance(points, list | tuple | np.ndarray)
        or not np.iterable(points)
    ):
        return False
    first = next(iter(points), 0)
    return is_mesh(first) or np.ndim(first) > 1 or is_ragged(points)


def sources_of(points: Any, n_rows: int) -> tuple[list[Any], NDArray[np.intp]]:
    """Give the distinct arrays or meshes in `points`, and which of them each row has."""
    if not is_for_each_row(points):
        return [points], np.zeros(n_rows, np.intp)
    if len(points := list(points)) != n_rows:
        raise ValueError(
            f"points has {len(points)} entries, but X has {n_rows} rows. Pass {_FORMS}."
        )
    distinct = {id(source): source for source in points}
    places = {key: place for place, key in enumerate(distinct)}
    return list(distinct.values()), np.array([places[id(source)] for source in points])


def grid_points(shape: tuple[int, ...]) -> Array:
    """The points of a grid that spans [0, 1] on each axis, in the order of a flat snapshot."""
    axes = np.meshgrid(*(np.linspace(0, 1, size) for size in shape or (1,)), indexing="ij")
    return np.stack(axes, axis=-1).reshape(-1, len(axes))


class Fields:
    """The snapshots `y`: rows of one array of any storage, or a sequence of differing sizes."""

    def __init__(self, y: Any, n_rows: int) -> None:
        if is_ragged(y):
            if len(y) != n_rows:
                raise ValueError(f"X has {n_rows} rows and y {len(y)}. Give one snapshot a row.")
            self._parts = [Snapshots(np.asanyarray(row)[None], "y") for row in y]
        else:
            self._parts = [check_targets(y, n_rows)]
        self.first, self.is_ragged = self._parts[0], len(self._parts) > 1

    def row_shape(self, row: int) -> tuple[int, ...]:
        """The shape of one snapshot."""
        return self._parts[row if self.is_ragged else 0].row_shape

    def __iter__(self) -> Iterator[NDArray[Any]]:
        """Give each snapshot flat, with NaN where it is masked."""
        return (row for part in self._parts for _, block in part.batches() for row in block)

    def fingerprint(self) -> str:
        """A digest of the values."""
        return hashlib.sha256("".join(p.fingerprint() for p in self._parts).encode()).hexdigest()

    def grid(self, field_shape: Any) -> tuple[int, ...]:
        """Give the grid that the snapshots' shape implies."""
        if self.is_ragged:
            raise ValueError(f"The snapshots in y differ in size, so pass their points: {_FORMS}.")
        shape = self.first.row_shape
        if field_shape is None and (len(shape) < 2 or shape[0] > MOST_CHANNELS):
            return shape
        return resolve_field_shape(field_shape, self.first)[1:]

    def channel_shape(self, n_points: int) -> tuple[int, ...]:
        """Give the axes of a snapshot that come before those of its points."""
        shape = self.first.row_shape
        if len(shape) == 1 and shape[0] > n_points and not shape[0] % n_points:
            return (shape[0] // n_points,)
        if len(shape) > 1 and math.prod(shape[1:]) == n_points:
            return shape[:1]
        if math.prod(shape) == n_points:
            return ()
        remedy = "Pass snapshots of shape (n_points,) or (n_channels, n_points)."
        if shape[:1] == (n_points,):
            remedy = "The channels seem to come last, but must come first: transpose each snapshot."
        raise ValueError(f"Row 0 of y has shape {shape}, but there are {n_points} points. {remedy}")


def find_location(fields: Fields, sources: list[Any], owners: NDArray[np.intp]) -> str:
    """Tell whether the snapshots lie on the points or the cells of their meshes."""
    fitting, rows = ["point", "cell"], np.unique(owners, return_index=True)[1]
    for source, row in zip(sources, rows, strict=True):
        if not is_mesh(source):
            continue
        blocks = blocks_of(source)
        if LOCATION_MARK in blocks[0].field_data:
            return str(blocks[0].field_data[LOCATION_MARK][0])
        counts = {name: sum(getattr(b, f"n_{name}s") for b in blocks) for name in fitting}
        shape = fields.row_shape(row)
        exact = [name for name, n in counts.items() if n in np.cumprod(shape[::-1])]
        fitting = exact or [name for name, n in counts.items() if n and not math.prod(shape) % n]
        if not fitting:
            raise ValueError(
                f"Row {row} of y has shape {shape}, but its mesh has {counts}. Pass snapshots of "
                "shape (n_points,) or (n_channels, n_points), or the same for cells."
            )
    meshes = [block for source in sources if is_mesh(source) for block in blocks_of(source)]
    if len(fitting) > 1 and any(mesh.max_cell_dimensionality for mesh in meshes):
        raise ValueError(
            "The mesh has as many cells as points, so y could lie on either. Pass mesh.points or "
            "mesh.cell_centers().points as points."
        )
    return fitting[0]
