"""Flattening a PyVista mesh, and values on its points or cells, for matplotlib."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sklrom._core.coordinates import Array
from sklrom._core.optional import require
from sklrom.io._vtk import as_mesh, meshes_of, moved, positions_of

# A mesh has no extent along an axis if that is below this share of its longest: only rounding.
_NO_EXTENT = 1e-9
# A cut is moved by this share of the mesh: too little to see, but off the faces of its cells.
_NUDGE = 1e-6


class Flat(NamedTuple):
    """Values of shape (n_frames, n), on points or `triangles`, along one or two named axes."""

    values: Array
    coordinates: Array
    names: str
    triangles: NDArray[np.integer[Any]] | None = None
    is_on_cells: bool = False


def as_dataset(mesh: Any) -> Any:
    """Give `mesh` as one data set, with its points and cells in their order."""
    pyvista, mesh = require("pyvista", "io"), as_mesh(mesh)
    if isinstance(mesh, pyvista.MultiBlock):
        mesh = mesh.combine(merge_points=False)
    if not isinstance(mesh, pyvista.DataSet):
        raise TypeError(
            f"mesh is a {type(mesh).__name__}. Pass a PyVista mesh, such as the one that "
            "load_runs gives, or pass a matplotlib Triangulation as triangulation=."
        )
    return mesh


def frame_meshes(mesh: Any, points: Any, n_frames: int) -> Any:
    """The one mesh of all frames, or a list with that of each, with its points at `points`."""
    if mesh is None:
        if points is not None:
            raise ValueError("points moves the points of a mesh. Pass that as mesh= too.")
        return None
    meshes = meshes_of(mesh, n_frames, "snapshots")
    if points is None:
        return meshes[0] if all(one is meshes[0] for one in meshes) else meshes
    meshes = [as_dataset(one) for one in meshes]
    for size in {one.n_points for one in meshes}:
        positions = positions_of(points, size, n_frames, "snapshots")
    if (positions == positions[0]).all() and all(one is meshes[0] for one in meshes):
        return moved(meshes[0], positions[0])
    return [moved(one, own) for one, own in zip(meshes, positions, strict=True)]


def n_values(mesh: Any, row_shape: tuple[int, ...]) -> int:
    """How many values one channel of a snapshot has on `mesh`: one a point, or one a cell."""
    trailing = np.cumprod(row_shape[::-1])
    sizes = [size for size in (mesh.n_points, mesh.n_cells) if size]
    fits = [size for size in sizes if size in trailing]
    fits = fits or [size for size in sizes if len(row_shape) == 1 and not trailing[0] % size]
    if not fits:
        raise ValueError(
            f"mesh has {mesh.n_points} points and {mesh.n_cells} cells, but a snapshot has shape "
            f"{row_shape}. Pass the mesh that the snapshots are on."
        )
    return int(fits[0])


def _cut(plane: Any, points: Array) -> tuple[int, float]:
    """Give the axis across which to cut, and where. By default, the middle of the thinnest."""
    low, high = points.min(axis=0), points.max(axis=0)
    axis = 2 - int((high - low)[::-1].argmin())
    if plane is None:
        return axis, float(low[axis] + high[axis]) / 2
    name, place = plane if isinstance(plane, tuple | list) and len(plane) == 2 else (None, None)
    if name not in ("x", "y", "z") or not isinstance(place, Real):
        raise ValueError(f"plane={plane!r} does not cut a mesh. Pass a pair such as ('z', 0.5).")
    axis = "xyz".index(name)
    if not low[axis] <= float(place) <= high[axis]:
        raise ValueError(
            f"plane={plane!r} misses the mesh, whose {name} runs from {low[axis]:g} to "
            f"{high[axis]:g}. Choose a place between those."
        )
    return axis, float(place)


def flatten(mesh: Any, values: Array, plane: Any) -> Flat:
    """Give the rows of `values` on a line or a plane. Only real cells are drawn, so holes stay."""
    mesh = as_dataset(mesh).cast_to_unstructured_grid().copy()
    mesh.clear_data()
    points, is_on_cells = np.asarray(mesh.points, float), values.shape[1] != mesh.n_points
    extents = np.ptp(points, axis=0)
    if (extents > _NO_EXTENT * extents.max()).sum() <= 1:
        axis = int(extents.argmax())
        places = np.asarray(mesh.cell_centers().points if is_on_cells else points)[:, [axis]]
        order = np.argsort(places[:, 0])
        return Flat(values[:, order], places[order], "xyz"[axis])
    axis, place = _cut(plane, points)
    others = [other for other in range(3) if other != axis]
    names = "".join("xyz"[other] for other in others)
    dimension = mesh.max_cell_dimensionality if mesh.n_cells else 0
    if dimension < 2:
        # Without cells there is nothing to cut, so the points nearest the plane stand for it.
        # A layer of a cubic lattice of n points has the share n**(-1/3), so two layers are kept.
        # The last factor takes in the points that only rounding sets apart from them.
        points = np.asarray(mesh.cell_centers().points) if is_on_cells else points
        distances = np.abs(points[:, axis] - place)
        near = distances <= np.quantile(distances, min(1, 2 * len(points) ** (-1 / 3))) * 1.001
        return Flat(values[:, near], points[near][:, others], names)
    (mesh.cell_data if is_on_cells else mesh.point_data)["values"] = np.ascontiguousarray(values.T)
    if dimension == 3:
        # Just off any faces, and towards the middle, so that each place lies in one cell.
        origin = np.array(mesh.center)
        origin[axis] = place + np.copysign(_NUDGE * extents[axis], origin[axis] - place)
        mesh = mesh.slice(np.eye(3)[axis], origin=origin)
        if not mesh.n_cells:
            raise ValueError(f"The plane {'xyz'[axis]} = {place:g} meets no cell. Move plane=.")
    mesh = mesh.triangulate().cast_to_unstructured_grid()
    mesh = mesh.extract_cells_by_type(require("pyvista", "io").CellType.TRIANGLE)
    found = np.asarray((mesh.cell_data if is_on_cells else mesh.point_data)["values"])
    found, points = found.reshape(len(found), -1).T, np.asarray(mesh.points)
    triangles = np.asarray(mesh.cell_connectivity).reshape(-1, 3)
    # A curved surface is seen along the axis, with its nearest triangles drawn last.
    order = np.argsort(points[triangles, axis].mean(axis=1), kind="stable")
    found = found[:, order] if is_on_cells else found
    return Flat(found, points[:, others], names, triangles[order], is_on_cells)
