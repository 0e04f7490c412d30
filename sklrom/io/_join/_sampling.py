"""Values on any mesh, sampled at the points or cell centres of one."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay, QhullError

from sklrom._core.optional import require
from sklrom.io._errors import warn
from sklrom.io._geometry import Geometry, Nodes
from sklrom.io._join._matching import match_nodes
from sklrom.io._vtk import vtk_errors

# From values of shape (n_components, n_source) to (n_components, n_target), NaN outside.
_Transfer = Callable[[NDArray[Any]], NDArray[Any]]

# An extent this small, relative to the largest, is rounding.
_FLAT = 1e-6
# In lengths of the mesh: thinner than any cell, and above the rounding of float64.
_EXACT = 1e-12


def _probe(
    grid: Any, location: str, positions: NDArray[np.float64], values: NDArray[Any]
) -> NDArray[Any]:
    mesh = grid.copy(deep=False)
    getattr(mesh, f"{location}_data")["values"] = np.ascontiguousarray(values.T)
    cloud = require("pyvista", "io").PolyData(positions)
    with vtk_errors():
        # VTK's own tolerance spans the thin cells at a wall.
        probed = cloud.sample(mesh, tolerance=_EXACT * mesh.length, mark_blank=False)
    sampled = np.array(probed.point_data["values"]).reshape(len(positions), -1).T
    return np.where(np.asarray(probed.point_data["vtkValidPointMask"]) > 0, sampled, np.nan)


def _within_cells(source: Geometry, positions: NDArray[np.float64]) -> _Transfer:
    """Interpolation in the cells of `source`, also where rounding puts a position just outside.

    Such positions are moved inside: a tolerance would let a thin cell answer for its neighbour.
    """
    # VTK's search of a structured grid misses points on its upper boundary.
    grid = source.unstructured().copy()
    box = np.reshape(grid.bounds, (3, 2)).T
    margin = _FLAT * grid.length + 2 * np.finfo(grid.points.dtype).eps * np.abs(box).max()
    grid.points = grid.points.astype(np.float64)
    is_missed = np.isnan(_probe(grid, "cell", positions, np.ones((1, grid.n_cells)))[0])
    in_box = ((positions >= box[0] - margin) & (positions <= box[1] + margin)).all(axis=1)
    missed, moved = np.flatnonzero(is_missed & in_box), positions.copy()
    if missed.size:
        cells, closest = grid.find_closest_cell(positions[missed], return_closest_point=True)
        closest = np.reshape(closest, (-1, 3))
        is_near = np.linalg.norm(closest - positions[missed], axis=1) <= margin
        centres = Geometry([grid], "cell").nodes.positions[np.ravel(cells)]
        moved[missed[is_near]] = (closest + _FLAT * (centres - closest))[is_near]
    return partial(_probe, grid, source.location, moved)


def _between_points(points: NDArray[np.float64], positions: NDArray[np.float64]) -> _Transfer:
    """Linear interpolation in the line, plane or space that `points` span."""
    centre = points.mean(axis=0)
    _, extents, axes = np.linalg.svd(points - centre, full_matrices=False)
    axes = axes[extents > _FLAT * extents[0]]
    ours, theirs = (points - centre) @ axes.T, (positions - centre) @ axes.T
    margin = _FLAT * np.ptp(points, axis=0).max()
    is_off = np.linalg.norm(positions - centre - theirs @ axes, axis=1) > margin
    if len(axes) == 1:
        order = np.argsort(ours[:, 0])
        line, wanted = ours[order, 0], theirs[:, 0]
        is_off |= (wanted < line[0] - margin) | (wanted > line[-1] + margin)
        return lambda values: np.where(
            is_off, np.nan, [np.interp(wanted, line, row[order]) for row in values]
        )
    try:
        simplices = Delaunay(ours)
    except (QhullError, ValueError) as error:
        raise ValueError(
            f"mesh= cannot sample {len(points)} points that span no cells. Leave mesh out."
        ) from error
    # Drawn in a little, so that rounding does not put the boundary outside.
    theirs *= 1 - 1e-10
    return lambda values: np.where(
        is_off, np.nan, LinearNDInterpolator(simplices, values.T)(theirs).T
    )


class Sampler:
    """Samples steps at `nodes`, or else on `mesh`, or else on the mesh of the first step."""

    def __init__(self, mesh: Geometry | None = None, nodes: Nodes | None = None) -> None:
        self.geometry, self.nodes = mesh, nodes
        self.has_warned = False
        self.source: Nodes | None = None
        self.transfer: _Transfer = np.asarray
        # Where some step so far has had no value.
        self.outside: Any = False

    def _target(self, source: Geometry) -> Nodes:
        if self.nodes is None:
            if self.geometry is None:
                self.geometry = source
            elif self.geometry.has_cells:
                self.geometry = Geometry(self.geometry.blocks, source.location)
            self.nodes = self.geometry.nodes
        return self.nodes

    def _prepare(self, source: Geometry, target: Nodes) -> _Transfer:
        match = match_nodes(target, source.nodes)
        if match is not None and not match.twins.size:
            return partial(match.apply, label="A step")
        if source.has_cells:
            return _within_cells(source, target.positions)
        if not self.has_warned:
            self.has_warned = True
            warn(
                "The file has points but no cells, so sampling bridges any hole or notch in its "
                "domain. Set the values there to NaN, or export the cells too."
            )
        return _between_points(source.nodes.positions, target.positions)

    def sample(self, source: Geometry, values: NDArray[Any]) -> NDArray[Any]:
        """Take floats of shape (n_components, *grid) from `source` to the target."""
        target, last, nodes = self._target(source), self.source, source.nodes
        if not (
            last is not None
            and last.topology == nodes.topology
            and np.array_equal(last.positions, nodes.positions)
        ):
            self.source, self.transfer = nodes, self._prepare(source, target)
            self.outside |= np.isnan(self.transfer(np.ones((1, len(nodes.positions))))[0])
        sampled = self.transfer(values.reshape(len(values), -1))
        return sampled.astype(values.dtype, copy=False).reshape(len(values), *target.shape)
