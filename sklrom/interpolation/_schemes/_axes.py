"""Coordinates of the runs that do not depend on the units of their parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sklrom._core.coordinates import Array

# In ranges of a parameter: above the rounding of float32.
_EDGE_TOLERANCE = 1e-6
# In standard deviations of a column: what rounding it to three digits can leave unexplained.
_ROUNDING = 0.02


def _fit_plane(parameters: Array, known: Any, derived: Any) -> Callable[[Array], Array]:
    """Give a function for what the runs' plane through the `known` columns misses of `derived`."""
    centre, spread = parameters.mean(axis=0), parameters.std(axis=0)
    scaled = (parameters - centre) / (spread := np.where(spread > 0, spread, 1))
    slopes = np.linalg.lstsq(scaled[:, known], scaled[:, derived], rcond=_EDGE_TOLERANCE)[0]

    def misses(points: Array) -> Array:
        points = (points - centre) / spread
        return points[:, derived] - points[:, known] @ slopes

    return misses


def derived_columns(parameters: Array, order: list[int]) -> tuple[int, ...]:
    """The columns that are, but for rounding, linear in those that come before them in `order`."""
    known: list[int] = []
    derived = []
    for column in (column for column in order if np.ptp(parameters[:, column])):
        # With few runs to spare, a plane passes near them by chance.
        if known and len(parameters) > len(known) + 3:
            missed = _fit_plane(parameters, known, [column])(parameters)
            if np.sqrt(np.mean(missed**2)) < _ROUNDING:
                derived.append(column)
                continue
        known.append(column)
    return tuple(sorted(derived))


class Axes:
    """Coordinates in which the runs fill about the unit cube, and span every axis."""

    def __init__(
        self, parameters: Array, log_axes: tuple[int, ...] = (), ignored: tuple[int, ...] = ()
    ) -> None:
        self._log_axes = list(log_axes)
        self._least, most = parameters.min(axis=0), parameters.max(axis=0)
        slack = _EDGE_TOLERANCE * (most - self._least) + 1e-7 * np.abs(most)
        slack[list(ignored)] = np.inf
        self._edges = self._least - slack, most + slack
        warped = self._warp(parameters)
        self._low, extent = warped.min(axis=0), np.ptp(warped, axis=0)
        self.varies = extent > 0
        self.varies[list(ignored)] = False
        self._off_plane = _fit_plane(parameters, self.varies, list(ignored)) if ignored else None
        self._thickness = np.abs(self._off_plane(parameters)).max(axis=0) if self._off_plane else 0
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
        if self._off_plane is not None:
            allowed = 3 * self._thickness + _ROUNDING
            outside |= (np.abs(self._off_plane(parameters)) > allowed).any(axis=1)
        return outside
