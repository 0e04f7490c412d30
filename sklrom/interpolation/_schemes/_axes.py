"""Coordinates of the runs that do not depend on the units of their parameters."""

import numpy as np
from numpy.typing import NDArray

from sklrom._core.coordinates import Array

# In ranges of a parameter: above the rounding of float32.
_EDGE_TOLERANCE = 1e-6


class Axes:
    """Coordinates in which the runs fill about the unit cube, and span every axis."""

    def __init__(self, parameters: Array, log_axes: tuple[int, ...] = ()) -> None:
        self._log_axes = list(log_axes)
        self._least, most = parameters.min(axis=0), parameters.max(axis=0)
        slack = _EDGE_TOLERANCE * (most - self._least) + 1e-7 * np.abs(most)
        self._edges = self._least - slack, most + slack
        warped = self._warp(parameters)
        self._low, extent = warped.min(axis=0), np.ptp(warped, axis=0)
        self.varies = extent > 0
        self.extent = extent[self.varies]
        self._rotation: Array | None = None
        points = self(parameters)
        self._centre = points.mean(axis=0)
        if points.shape[1] > 1:
            _, values, axes = np.linalg.svd(points - self._centre, full_matrices=False)
            rank = int((values > _EDGE_TOLERANCE * values[0]).sum())
            if rank < points.shape[1]:
                self._rotation = axes[:rank].T

    def _warp(self, parameters: Array) -> Array:
        """Take logarithms where asked, continued as a line below the least value."""
        if not self._log_axes:
            return parameters
        warped = parameters.copy()
        ratio = parameters[:, self._log_axes] / self._least[self._log_axes]
        warped[:, self._log_axes] = np.log(np.maximum(ratio, 1)) + np.minimum(ratio - 1, 0)
        return warped

    def _scaled(self, parameters: Array) -> Array:
        return (self._warp(parameters) - self._low)[:, self.varies] / self.extent

    def __call__(self, parameters: Array) -> Array:
        """Give the coordinates of `parameters`."""
        scaled = self._scaled(parameters)
        return scaled if self._rotation is None else (scaled - self._centre) @ self._rotation

    def is_outside(self, parameters: Array) -> NDArray[np.bool_]:
        """Which points leave the range of a parameter, or the line or plane of the runs."""
        outside = ((parameters < self._edges[0]) | (parameters > self._edges[1])).any(axis=1)
        if self._rotation is not None:
            off = self._scaled(parameters) - self._centre - self(parameters) @ self._rotation.T
            outside |= np.abs(off).max(axis=1) > 10 * _EDGE_TOLERANCE
        return outside
