"""The boundary of a mesh, and how points lie to it."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from sklrom._core.coordinates import Array
from sklrom._core.memory import row_batches
from sklrom.io._vtk import blocks_of

# The nearest facet is sought among this many, by their centres.
_N_CANDIDATES = 12


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("...i,...i->...", first, second)


def _to_segments(points: Array, starts: Array, ends: Array) -> Array:
    along, offsets = ends - starts, points - starts
    shares = np.clip(_dot(offsets, along) / (_dot(along, along) + 1e-300), 0, 1)
    return np.linalg.norm(offsets - shares[..., None] * along, axis=-1)


def _to_triangles(points: Array, *corners: Array) -> Array:
    sides = list(zip(corners, (*corners[1:], corners[0]), strict=True))
    normals = np.cross(corners[1] - corners[0], corners[2] - corners[0])
    is_over = np.all([_dot(np.cross(b - a, points - a), normals) > 0 for a, b in sides], axis=0)
    heights = np.abs(_dot(points - corners[0], normals)) / (
        np.linalg.norm(normals, axis=-1) + 1e-300
    )
    return np.where(
        is_over, heights, np.min([_to_segments(points, *side) for side in sides], axis=0)
    )


def _facets(block: Any) -> Array | None:
    """Give the corners of the segments around a surface, or of the triangles around a volume."""
    if not block.n_cells or block.max_cell_dimensionality < 2:
        return None
    surface = block.extract_surface(algorithm=None)
    if block.max_cell_dimensionality == 2:
        others = dict.fromkeys(("feature_edges", "manifold_edges", "non_manifold_edges"), False)
        edges = surface.clean().extract_feature_edges(boundary_edges=True, **others)
        return np.asarray(edges.points, float)[edges.lines.reshape(-1, 3)[:, 1:]].reshape(-1, 2, 3)
    surface = surface.triangulate()
    corners = np.asarray(surface.points, float)[surface.regular_faces]
    # A mesh that is one cell thick stands for a plane, whose front and back are no walls.
    for axis in range(3):
        low, high = corners[..., axis].min(), corners[..., axis].max()
        heights, slack = corners[..., axis], 1e-6 * (high - low)
        if np.minimum(heights - low, high - heights).max() <= slack:
            corners = corners[np.ptp(heights, axis=1) > slack]
            break
    return corners


class Boundary(NamedTuple):
    """Segments or triangles, as corners of shape (n_facets, 2 or 3, 3)."""

    corners: Array

    @classmethod
    def of(cls, mesh: Any) -> "Boundary | None":
        """Give the boundary of a PyVista mesh, or None for a cloud, a line or a closed surface."""
        parts = [part for part in map(_facets, blocks_of(mesh)) if part is not None and len(part)]
        most = max((part.shape[1] for part in parts), default=0)
        return cls(np.concatenate([p for p in parts if p.shape[1] == most])) if parts else None

    def _directions(self) -> tuple[Array, Array]:
        """Give each facet's size, and products of its direction that a flip leaves the same."""
        sides = self.corners[:, 1:] - self.corners[:, :1]
        vectors = sides[:, 0] if sides.shape[1] == 1 else np.cross(sides[:, 0], sides[:, 1])
        sizes = np.linalg.norm(vectors, axis=1) + 1e-300
        x, y, z = vectors.T / sizes
        return sizes, np.column_stack([x * x - y * y, 2 * x * y, 2 * x * z, 2 * y * z, z * z])

    def measure(self, points: Array) -> Array:
        """Give each point's distance, and then five numbers for the direction of the wall."""
        # A balanced tree of points in a plane crashes if torch has been told to flush denormals.
        tree = KDTree(self.corners.mean(axis=1), balanced_tree=False)
        count, n_dims = min(_N_CANDIDATES, len(self.corners)), self.corners.shape[1] - 1
        to_facets = _to_segments if n_dims == 1 else _to_triangles
        (sizes, directions), found = self._directions(), np.empty((len(points), 6))
        for rows in row_batches(len(points), 400 * count):
            near = tree.query(points[rows], k=[*range(1, count + 1)])[1]
            distances = to_facets(points[rows, None], *np.moveaxis(self.corners[near], 2, 0))
            found[rows, 0] = distances.min(axis=1)
            # The nearest facets are blended, so that the direction turns smoothly along a curve.
            blurred = distances + 0.4 * sizes[near].mean(axis=1, keepdims=True) ** (1 / n_dims)
            weights = sizes[near] * (blurred.min(axis=1, keepdims=True) / blurred) ** 4
            found[rows, 1:] = (
                np.einsum("ij,ijk->ik", weights, directions[near]) / weights.sum(1)[:, None]
            )
        return found
