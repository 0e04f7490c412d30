"""Where values lie: the points or cells of a mesh, their positions and their sizes."""

from functools import cached_property
from hashlib import blake2b
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from sklrom._core.optional import require
from sklrom.io._channels import grid_shape
from sklrom.io._errors import unreadable
from sklrom.io._vtk import GHOSTS, LOCATION_MARK, bare, cloud, in_space, shape_on

# Positions this close, relative to the largest coordinate, are copies of one.
_COINCIDENT = 1e-13


def sites_of(positions: NDArray[np.float64]) -> NDArray[np.intp]:
    """Number the distinct positions, and give each row its number."""
    radius = _COINCIDENT * np.abs(positions).max()
    pairs = KDTree(positions).query_pairs(radius, output_type="ndarray")
    links = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(len(positions),) * 2)
    return connected_components(links, directed=False)[1]


def incidence_of(grid: Any) -> Any:
    """A sparse matrix with a row for each cell of an unstructured grid, and ones at its points."""
    corners = np.array(grid.cell_connectivity)
    offsets = np.array(grid.cell_offsets) if grid.n_cells else np.zeros(1, int)
    return csr_array((np.ones(len(corners)), corners, offsets), (grid.n_cells, grid.n_points))


def means(incidence: Any, rows: NDArray[np.float64]) -> NDArray[np.float64]:
    """For each row of `incidence`, the mean of the `rows` that it marks."""
    return incidence @ rows / np.maximum(incidence.sum(axis=1), 1)[:, None]


def _topology(block: Any) -> tuple[Any, bool]:
    """What identifies a block's cells, and whether it leaves the order of the points open."""
    if hasattr(block, "dimensions"):
        pyvista = require("pyvista", "io")
        return tuple(block.dimensions), not isinstance(block, pyvista.StructuredGrid)
    if getattr(block, "n_verts", None) == block.n_cells:
        return block.n_points, True
    digest, n_corners = blake2b(), 0
    for attribute in ("cell_connectivity", "verts", "lines", "faces", "strips"):
        indices = np.ascontiguousarray(getattr(block, attribute, ()), dtype=np.int64)
        digest.update(indices.data)
        n_corners += indices.size
    # The arrays of a PolyData hold each cell's length too.
    n_corners -= 0 if hasattr(block, "cell_connectivity") else block.n_cells
    return (block.n_points, block.n_cells, digest.digest()), n_corners <= block.n_points


class Nodes:
    """The places of some values, in their order. By themselves, they are a cloud of points."""

    location = "point"
    has_cells = False
    # Whether equal topology says nothing of the order, as when no cells share a point.
    is_loose = True

    def __init__(self, positions: NDArray[np.float64]) -> None:
        self.positions = self.anchors = positions
        self.shape: tuple[int, ...] = (len(positions),)
        self.topology: Any = len(positions)


class Geometry(Nodes):
    """The blocks of a mesh without their arrays, and whether values lie on points or cells."""

    n_dims = 3

    def __init__(self, blocks: list[Any], location: str, file: Path) -> None:
        self.blocks = [bare(block) for block in blocks if block.n_points]
        self.location, self.file, self.shape = location, file, shape_on(blocks, location)
        parts = [_topology(block) for block in self.blocks]
        self.topology = tuple(cells for cells, _ in parts)
        self.is_loose = all(is_loose for _, is_loose in parts)

    def is_same(self, other: "Geometry") -> bool:
        """Whether `other` has the same cells and points, in the same order."""
        return other is self or (
            (self.topology, self.location) == (other.topology, other.location)
            and np.array_equal(self.points, other.points)
        )

    def detached(self) -> Any:
        """The nodes without the mesh, which are cheap to send to another process."""
        nodes = Nodes(self.positions)
        for name in ("anchors", "shape", "topology", "location", "has_cells", "is_loose"):
            setattr(nodes, name, getattr(self, name))
        return nodes

    @cached_property
    def mesh(self) -> Any:
        """One mesh of its own, with the blocks in order and shared points kept."""
        # Deep copies, since VTK appends only once the points that blocks share in memory.
        copies = [self._checked(block).copy() for block in self.blocks]
        if len(copies) > 1:
            copies = [require("pyvista", "io").MultiBlock(copies).combine(merge_points=False)]
        mesh = copies[0]
        if mesh.n_points == mesh.n_cells:
            mesh.field_data[LOCATION_MARK] = [self.location]
        return mesh

    def _checked(self, block: Any) -> Any:
        """Refuse the cells on which VTK would read outside its memory, and crash."""
        if hasattr(block, "dimensions") or not block.n_cells:
            return block
        grid = block if hasattr(block, "cell_connectivity") else block.cast_to_unstructured_grid()
        corners, sizes, kinds = grid.cell_connectivity, np.diff(grid.cell_offsets), grid.celltypes
        is_valid = len(kinds) == len(sizes) and sizes.min() >= 0 and sizes.sum() == len(corners)
        is_valid = is_valid and sizes.max() <= len(corners)  # Huge ones wrap round in the sum.
        is_valid = is_valid and ((corners >= 0) & (corners < grid.n_points)).all()
        known = {int(kind): kind for kind in require("pyvista", "io").CellType}
        for kind in np.flatnonzero(np.bincount(kinds)).tolist() if is_valid else ():
            least = _n_corners(known[kind]) if kind in known else np.inf
            is_valid = is_valid and sizes[kinds == kind].min() >= least
        if not is_valid:
            raise unreadable(self.file, "a mesh", "its cells do not fit its points")
        return block

    @cached_property
    def has_cells(self) -> bool:  # type: ignore[override]
        """Whether there are lines, faces or solids, and not only points."""
        return bool(self.mesh.n_cells and self.mesh.max_cell_dimensionality)

    def unstructured(self) -> Any:
        """The mesh with its cells written out."""
        # An image may be turned, and the voxels that it would become cannot.
        is_image = isinstance(self.mesh, require("pyvista", "io").ImageData)
        mesh = self.mesh.cast_to_structured_grid() if is_image else self.mesh
        return mesh.cast_to_unstructured_grid()

    @cached_property
    def points(self) -> NDArray[np.float64]:
        return np.concatenate([block.points for block in self.blocks], dtype=np.float64)

    @cached_property
    def positions(self) -> NDArray[np.float64]:  # type: ignore[override]
        """The positions of the values. A cell's is the mean of its points."""
        if self.location == "point":
            return self.points
        return means(incidence_of(self.unstructured()), self.points)

    @cached_property
    def anchors(self) -> NDArray[np.float64]:  # type: ignore[override]
        """The mean centre of the cells around a point, which tells copies of it apart."""
        if self.location == "cell" or not self.has_cells:
            return self.positions
        incidence = incidence_of(self.unstructured())
        return means(incidence.T, means(incidence, self.points))

    def weights(self) -> NDArray[np.float64] | None:
        """The volume, area or length that each value stands for, or None without cells."""
        if not self.has_cells:
            return None
        grid = self.unstructured()
        kind = ("Length", "Area", "Volume")[grid.max_cell_dimensionality - 1]
        sizes = np.abs(np.array(grid.compute_cell_sizes().cell_data[kind], dtype=np.float64))
        incidence = incidence_of(grid)
        if GHOSTS in grid.cell_data:
            sites = sites_of(means(incidence, self.points))
            sizes /= np.bincount(sites)[sites]
        if self.location == "point":
            sizes = incidence.T @ (sizes / np.maximum(incidence.sum(axis=1), 1))
        positive = sizes > 0
        if not positive.any():
            return None
        # Boundary faces among solids, and points of no cell, have no size of their own.
        return np.where(positive, sizes, sizes[positive].min()).reshape(grid_shape(self.shape))


class Cloud(Geometry):
    """Points with one to three coordinates, which become a PyVista mesh only if that is needed."""

    has_cells = False

    def __init__(self, points: NDArray[Any], file: Path) -> None:
        self.points, self.file, self.n_dims = in_space(points), file, points.shape[1]
        self.shape = self.topology = (len(points),)

    @cached_property
    def blocks(self) -> list[Any]:  # type: ignore[override]
        return [cloud(self.points)]


def _n_corners(kind: Any) -> int:
    """The fewest points that a cell of a kind has."""
    try:
        return int(kind.n_points)
    except ValueError:  # Polygons and their kin have any number.
        return int(kind.dimension)
