"""Where values lie: the points or cells of a mesh, their positions and their sizes."""

from dataclasses import dataclass
from functools import cached_property
from hashlib import blake2b
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from sklrom._core.optional import require
from sklrom.io._channels import grid_shape
from sklrom.io._vtk import GHOSTS, LOCATION_MARK, shape_on

# Positions this close, relative to the largest coordinate, are copies of one.
_COINCIDENT = 1e-13


@dataclass(frozen=True)
class Nodes:
    """The points or cell centres that carry values, as plain arrays that can go to a worker."""

    location: str
    shape: tuple[int, ...]
    topology: tuple[Any, ...]
    positions: NDArray[np.float64]
    # The mean centre of the cells around a point, which tells copies of it apart.
    anchors: NDArray[np.float64]


def sites_of(positions: NDArray[np.float64]) -> NDArray[np.intp]:
    """Number the distinct positions, and give each row its number."""
    radius = _COINCIDENT * np.abs(positions).max()
    pairs = KDTree(positions).query_pairs(radius, output_type="ndarray")
    links = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(len(positions),) * 2)
    return connected_components(links, directed=False)[1]


def _topology(block: Any) -> tuple[Any, ...]:
    if hasattr(block, "dimensions"):
        return tuple(block.dimensions)
    digest, n_corners = blake2b(), 0
    for attribute in ("cell_connectivity", "verts", "lines", "faces", "strips"):
        indices = np.ascontiguousarray(getattr(block, attribute, ()), dtype=np.int64)
        digest.update(indices.data)
        n_corners += indices.size
    # The arrays of a PolyData hold each cell's length too.
    n_corners -= 0 if hasattr(block, "cell_connectivity") else block.n_cells
    return block.n_points, block.n_cells, digest.digest(), n_corners <= block.n_points


def _bare(block: Any) -> Any:
    copy = block.copy(deep=False)
    copy.clear_field_data()
    for arrays in (copy.point_data, copy.cell_data):
        for name in set(arrays.keys()) - {GHOSTS}:
            arrays.remove(name)
    return copy


class Geometry:
    """The blocks of a mesh without their arrays, and whether values lie on points or cells."""

    def __init__(self, blocks: list[Any], location: str) -> None:
        self.blocks = [_bare(block) for block in blocks if block.n_points]
        self.location = location
        self.shape = shape_on(blocks, location)
        self.topology = tuple(_topology(block) for block in self.blocks)

    @classmethod
    def of_points(cls, points: NDArray[Any]) -> "Geometry":
        """A cloud of points with one to three coordinates."""
        padded = np.zeros((len(points), 3))
        padded[:, : points.shape[1]] = points
        return cls([require("pyvista", "io").PolyData(padded)], "point")

    @property
    def is_loose(self) -> bool:
        """Whether no cells share a point, so that equal cells say nothing of the numbering."""
        return all(part[-1] is True for part in self.topology)

    @cached_property
    def mesh(self) -> Any:
        """One mesh of its own, with the blocks in order and shared points kept."""
        # Deep copies, since VTK appends only once the points that blocks share in memory.
        copies = [block.copy() for block in self.blocks]
        if len(copies) > 1:
            copies = [require("pyvista", "io").MultiBlock(copies).combine(merge_points=False)]
        mesh = copies[0]
        if mesh.n_points == mesh.n_cells:
            mesh.field_data[LOCATION_MARK] = [self.location]
        return mesh

    @property
    def has_cells(self) -> bool:
        """Whether there are lines, faces or solids, and not only points."""
        return any(block.n_cells and block.max_cell_dimensionality for block in self.blocks)

    def unstructured(self) -> Any:
        """The mesh with its cells written out."""
        # An image may be turned, and the voxels that it would become cannot.
        is_image = isinstance(self.mesh, require("pyvista", "io").ImageData)
        mesh = self.mesh.cast_to_structured_grid() if is_image else self.mesh
        return mesh.cast_to_unstructured_grid()

    def _incidence(self) -> Any:
        """A sparse matrix with a row for each cell, and ones at its points."""
        grid = self.unstructured()
        corners = np.array(grid.cell_connectivity)
        offsets = np.array(grid.cell_offsets) if grid.n_cells else np.zeros(1, int)
        shape = (grid.n_cells, grid.n_points)
        return csr_array((np.ones(len(corners)), corners, offsets), shape=shape)

    @cached_property
    def nodes(self) -> Nodes:
        """The positions of the values. A cell's is the mean of its points."""
        positions = anchors = np.array(self.mesh.points, dtype=np.float64)
        if self.location == "cell" or self.has_cells:
            incidence = self._incidence()
            centres = _means(incidence, positions)
            if self.location == "cell":
                positions = anchors = centres
            else:
                anchors = _means(incidence.T, centres)
        return Nodes(self.location, self.shape, self.topology, positions, anchors)

    def weights(self) -> NDArray[np.float64] | None:
        """The volume, area or length that each value stands for, or None without cells."""
        if not self.has_cells:
            return None
        kind = ("Length", "Area", "Volume")[self.mesh.max_cell_dimensionality - 1]
        measured = self.unstructured().compute_cell_sizes()
        sizes = np.abs(np.array(measured.cell_data[kind], dtype=np.float64))
        incidence = self._incidence()
        if GHOSTS in self.mesh.cell_data:
            sites = sites_of(_means(incidence, np.array(self.mesh.points, dtype=np.float64)))
            sizes /= np.bincount(sites)[sites]
        if self.location == "point":
            sizes = incidence.T @ (sizes / np.maximum(incidence.sum(axis=1), 1))
        positive = sizes > 0
        if not positive.any():
            return None
        # Boundary faces among solids, and points of no cell, have no size of their own.
        return np.where(positive, sizes, sizes[positive].min()).reshape(grid_shape(self.shape))


def _means(incidence: Any, rows: NDArray[np.float64]) -> NDArray[np.float64]:
    return incidence @ rows / np.maximum(incidence.sum(axis=1), 1)[:, None]
