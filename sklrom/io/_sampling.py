"""Values on any mesh, sampled at the points or cell centres of one."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay, QhullError

from sklrom._optional import require
from sklrom.io._errors import warn
from sklrom.io._geometry import Geometry, Nodes
from sklrom.io._matching import match_nodes
from sklrom.io._vtk import vtk_errors

# From values of shape (n_components, n_source) to (n_components, n_target), NaN outside.
_Transfer = Callable[[NDArray[Any]], NDArray[Any]]

# An extent this small, relative to the largest, is rounding.
_FLAT = 1e-6


def _probe(source: Geometry, positions: NDArray[np.float64], values: NDArray[Any]) -> NDArray[Any]:
    mesh = source.mesh.copy(deep=False)
    getattr(mesh, f"{source.location}_data")["values"] = np.ascontiguousarray(values.T)
    with vtk_errors():
        probed = require("pyvista", "io").PolyData(positions).sample(mesh, mark_blank=False)
    sampled = np.array(probed.point_data["values"]).reshape(len(positions), -1).T
    return np.where(np.asarray(probed.point_data["vtkValidPointMask"]) > 0, sampled, np.nan)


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
            return partial(_probe, source, target.positions)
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
