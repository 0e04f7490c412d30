"""Values on any mesh, sampled at the points or cell centres of one."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import lil_array
from scipy.spatial import Delaunay, QhullError

from sklrom._core.optional import require
from sklrom.io._channels import as_floats
from sklrom.io._errors import warn
from sklrom.io._geometry import Geometry
from sklrom.io._join._matching import match_positions
from sklrom.io._join._walls import Walls, closest_points
from sklrom.io._record import Record
from sklrom.io._vtk import cloud, vtk_errors

# From values of shape (n_components, n_source) to (n_components, n_target), NaN outside.
_Transfer = Callable[[NDArray[Any]], NDArray[Any]]

# An extent this small, relative to the largest, is rounding.
_FLAT = 1e-6
# In lengths of the mesh: thinner than any cell, and above the rounding of float64.
_EXACT = 1e-12


def _probe(grid: Any, location: str, points: Any, values: NDArray[Any]) -> NDArray[Any]:
    mesh = grid.copy(deep=False)
    getattr(mesh, f"{location}_data")["values"] = np.ascontiguousarray(values.T)
    with vtk_errors():
        # VTK's own tolerance spans the thin cells at a wall.
        probed = points.sample(mesh, tolerance=_EXACT * mesh.length, mark_blank=False)
    sampled = np.array(probed.point_data["values"]).reshape(points.n_points, -1).T
    return np.where(np.asarray(probed.point_data["vtkValidPointMask"]) > 0, sampled, np.nan)


def _shape_functions(grid: Any, cell: int, point: NDArray[np.float64]) -> tuple[Any, Any]:
    """The points of a cell, and their weights at `point`."""
    corners, element = grid.get_cell(cell).point_ids, grid.GetCell(cell)
    weights, out = [0.0] * len(corners), require("vtkmodules.vtkCommonCore", "io").reference
    element.EvaluatePosition(point, [0.0] * 3, out(0), [0.0] * 3, out(0.0), weights)
    # On a sliver VTK finds none, and on a warped face they miss: a linear fit gives the rest.
    is_found = abs(sum(weights) - 1) < _FLAT and max(map(abs, weights)) < 2
    shares = np.array(weights) if is_found else np.full(len(corners), 1 / len(corners))
    places = np.asarray(grid.points)[corners]
    slopes = np.linalg.pinv(places - places.mean(axis=0), rcond=1e-3)
    return corners, shares + (point - shares @ places) @ slopes


def _interpolation(source: Geometry, target: Walls) -> tuple[_Transfer, NDArray[np.bool_]]:
    """Interpolation in the cells of `source`, also just beyond its curved walls and surfaces.

    Such positions take the values of the closest point: a tolerance would let a thin cell answer
    for its neighbour. Also gives where there are no values.
    """
    # VTK's search of a structured grid misses points on its upper boundary.
    grid = source.unstructured().copy()
    box = np.reshape(grid.bounds, (3, 2)).T
    rounding = _FLAT * grid.length + 2 * np.finfo(grid.points.dtype).eps * np.abs(box).max()
    grid.points = grid.points.astype(np.float64)
    walls = Walls(source)
    positions = target.carry(target.geometry.positions, walls)
    points = cloud(positions)
    outside = np.isnan(_probe(grid, "cell", points, np.ones((1, grid.n_cells)))[0])
    missed = np.flatnonzero(outside)
    at = positions[missed]
    allowed = rounding + walls.gap(at) + target.gap(at)
    in_box = (np.abs(at - np.clip(at, *box)) <= allowed[:, None]).all(axis=1)
    missed, at, allowed = missed[in_box], at[in_box], allowed[in_box]
    weights = lil_array((len(missed), len(source.positions)))
    if missed.size:
        cells, closest = closest_points(grid, at)
        is_near = np.linalg.norm(closest - at, axis=1) <= allowed
        missed, weights = missed[is_near], weights[is_near]
        for row, (cell, point) in enumerate(zip(cells[is_near], closest[is_near], strict=True)):
            on_points = source.location == "point"
            columns, shares = _shape_functions(grid, cell, point) if on_points else ([cell], [1])
            weights.rows[row], weights.data[row] = list(columns), list(shares)
    matrix, outside[missed] = weights.tocsr(), False

    def transfer(values: NDArray[Any]) -> NDArray[Any]:
        sampled = _probe(grid, source.location, points, values)
        sampled[:, missed] = (matrix @ values.T).T
        return sampled

    return transfer, outside


def _triangulated(source: Geometry) -> Geometry:
    """A cloud, with simplices in the line, plane or space that it spans."""
    pyvista, centred = require("pyvista", "io"), source.positions - source.positions.mean(axis=0)
    _, extents, axes = np.linalg.svd(centred, full_matrices=False)
    flat = centred @ axes[extents > _FLAT * extents[0]].T
    try:
        if flat.shape[1] == 1:
            cells = np.lib.stride_tricks.sliding_window_view(np.argsort(flat[:, 0]), 2)
        else:
            cells = Delaunay(flat).simplices
    except (QhullError, ValueError) as error:
        raise ValueError(
            f"mesh= cannot sample the {len(flat)} points of '{source.file}', which span no cells. "
            "Leave mesh out."
        ) from error
    kind = getattr(pyvista.CellType, ("LINE", "TRIANGLE", "TETRA")[flat.shape[1] - 1])
    grid = pyvista.UnstructuredGrid({kind: np.array(cells)}, source.positions)
    return Geometry([grid], "point", source.file)


class Sampler:
    """Samples the records of a run at the nodes of the mesh with these `walls`."""

    def __init__(self, walls: Walls) -> None:
        self.target, self.walls = walls.geometry, walls
        self.source: Geometry | None = None
        self.transfer: _Transfer = np.asarray
        # Where some step so far has had no value.
        self.outside = np.zeros(len(self.target.positions), bool)

    def _prepare(self, source: Geometry) -> _Transfer:
        match = match_positions(self.target, source)
        if match is not None and not match.twins.size:
            return match.apply
        if not source.has_cells and self.source is None:
            warn(
                f"'{source.file}' has points but no cells, so sampling bridges any hole or notch "
                "in its domain. Set the values there to NaN, or export the cells too."
            )
        meshed = source if source.has_cells else _triangulated(source)
        transfer, outside = _interpolation(meshed, self.walls)
        self.outside |= outside
        return transfer

    def __call__(self, record: Record) -> dict[str, NDArray[Any]]:
        """The fields of the run's next record, on the target."""
        source, last = record.mesh, self.source
        assert source is not None
        if last is None or not source.is_same(last):
            self.transfer, self.source = self._prepare(source), source
        fields = {}
        for name, values in record.fields.items():
            values = as_floats(values, f"Field {name!r} of '{record.file}'")
            flat = values.reshape(-1, len(source.positions))
            sampled = self.transfer(flat.real)
            if values.dtype.kind == "c":
                sampled = sampled + 1j * self.transfer(flat.imag)
            shape = (*values.shape[:2], *self.target.shape)
            fields[name] = sampled.astype(values.dtype, copy=False).reshape(shape)
        return fields
