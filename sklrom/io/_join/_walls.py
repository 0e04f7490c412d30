"""How far two meshes of one curved shape may lie apart, since each cuts it into flat facets."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from sklrom._core.optional import require
from sklrom.io._geometry import Geometry, incidence_of, means, sites_of

Array = NDArray[np.float64]

# Facets that meet at 60 degrees or more make a corner, and not a curve.
_COSINE_OF_CORNER = 0.501
# An offset this small, relative to a facet, is the rounding of a flat wall.
_FLAT = 1e-4


def closest_points(grid: Any, points: Array) -> tuple[NDArray[np.intp], Array]:
    """For each of `points`, the closest cell of `grid`, and the closest point in it."""
    grid = grid.copy(deep=False)
    grid.cell_data["cell"] = np.arange(grid.n_cells)
    # On a warped quadrilateral, VTK's answer can be a cell's width off.
    grid = grid.triangulate() if grid.max_cell_dimensionality == 2 else grid
    cells, closest = grid.find_closest_cell(points, return_closest_point=True)
    return np.asarray(grid.cell_data["cell"])[np.ravel(cells)], np.reshape(closest, (-1, 3))


class _Facets:
    """The segments or the polygons of a surface, and the curved places among them."""

    def __init__(self, surface: Any) -> None:
        grid = surface.cast_to_unstructured_grid()
        points, incidence = np.array(grid.points, float), incidence_of(grid)
        centres = means(incidence, points)
        # Partitions repeat their points, and the facets between two of them are no wall.
        twins = sites_of(centres)
        kept = np.flatnonzero(np.bincount(twins)[twins] == 1)
        incidence, centres = incidence[kept], centres[kept]
        corners, starts = incidence.indices, incidence.indptr[:-1]
        counts = np.diff(incidence.indptr)
        first, second, middle, last = (
            points[corners[starts + place]] for place in (0, 1, counts // 2, counts - 1)
        )
        is_segment = (counts == 2)[:, None]
        # The tangent of a segment, or the normal of a polygon from its diagonals.
        axes = np.where(is_segment, second - first, np.cross(middle - first, last - second))
        axes /= np.maximum(np.linalg.norm(axes, axis=1, keepdims=True), np.finfo(float).tiny)
        merged = csr_array(
            (incidence.data, sites_of(points)[corners], incidence.indptr), incidence.shape
        )
        one, other = (merged @ merged.T).nonzero()
        step = centres[other] - centres[one]

        def offset(side: NDArray[np.intp]) -> Array:
            across = np.linalg.norm(np.cross(step, axes[side]), axis=1)
            return np.where(is_segment[side, 0], across, np.abs((step * axes[side]).sum(axis=1)))

        # On a circle, a neighbour's centre is four times as far off a facet as the arc is.
        is_smooth = np.abs((axes[one] * axes[other]).sum(axis=1)) > _COSINE_OF_CORNER
        # A warped polygon is itself off its plane.
        gaps = 4 * np.abs(((first - centres) * axes).sum(axis=1)) * ~is_segment[:, 0]
        np.maximum.at(gaps, one, is_smooth * np.minimum(offset(one), offset(other)))
        sizes = 2 * np.linalg.norm([first, second, last] - centres, axis=2).max(axis=0)
        owners = np.r_[np.arange(len(centres)), np.repeat(np.arange(len(centres)), counts)]
        # On a saddle the offsets vanish in some directions, so curved facets share the largest.
        np.maximum.at(gaps, one, (is_smooth & (gaps > _FLAT * sizes)[one]) * gaps[other])
        self.curved = grid.extract_cells(kept[gaps > _FLAT * sizes])
        is_curved = (gaps > _FLAT * sizes)[owners]
        # The centres and the corners of the curved facets.
        self.places = np.r_[centres, points[corners]][is_curved]
        self.gaps, self.sizes = gaps[owners[is_curved]], sizes[owners[is_curved]]

    def nearest(self, points: Array) -> tuple[NDArray[np.intp], NDArray[np.intp], Array]:
        """The `points` within a facet of a curved place, that place, and the share of the way."""
        reach = self.sizes.max(initial=0)
        distances, places = KDTree(self.places).query(points, distance_upper_bound=reach)
        rows = np.flatnonzero(np.isfinite(distances))
        shares = distances[rows] / self.sizes[places[rows]]
        return rows[shares < 1], places[rows][shares < 1], shares[shares < 1]


class Walls:
    """The boundary of a mesh, and the mesh itself if it is a surface or a curve."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry

    @cached_property
    def _parts(self) -> dict[str, _Facets]:
        pyvista = require("pyvista", "io")
        is_box = isinstance(self.geometry.mesh, pyvista.ImageData | pyvista.RectilinearGrid)
        if is_box or not self.geometry.has_cells:
            return {}
        grid = self.geometry.unstructured()
        dimension = grid.max_cell_dimensionality
        if grid.min_cell_dimensionality < dimension:
            kinds = [kind for kind in grid.distinct_cell_types if kind.dimension == dimension]
            grid = grid.extract_cells_by_type(kinds)
        surface = grid.extract_surface(algorithm=None)
        parts = {"wall" if dimension == 3 else "self": surface}
        if dimension == 1:
            parts["self"] = surface.triangulate(pass_lines=True)
        elif dimension == 2:
            parts["wall"] = surface.extract_feature_edges(
                feature_edges=False, manifold_edges=False, non_manifold_edges=False
            )
            if np.ptp(surface.points, axis=0).min() == 0:
                del parts["self"]
        return {name: _Facets(part) for name, part in parts.items() if part.n_cells}

    def gap(self, points: Array) -> Array:
        """How far from this mesh another of the same shape may be, near each of `points`."""
        gaps = np.zeros(len(points))
        for facets in self._parts.values() if len(points) else ():
            rows, places, _ = facets.nearest(points)
            gaps[rows] = np.maximum(gaps[rows], facets.gaps[places])
        return gaps

    def carry(self, points: Array, other: "Walls") -> Array:
        """Move `points` near a curved wall, so that they are as far from the `other` mesh's.

        The cells of a boundary layer can be thinner than the gap between the two walls.
        """
        ours = self._parts.get("wall")
        if ours is None or not len(ours.places) or "wall" not in other._parts:
            return points
        rows, places, shares = ours.nearest(points)
        used, places = np.unique(places, return_inverse=True)
        theirs, feet = other._parts["wall"].curved, ours.places[used]
        if not (len(feet) and theirs.n_cells):
            return points
        shifts = closest_points(theirs, feet)[1] - feet
        shifts[np.linalg.norm(shifts, axis=1) > np.maximum(ours.gaps[used], other.gap(feet))] = 0
        moved = points.copy()
        moved[rows] += (1 - shares[:, None]) * shifts[places]
        return moved
