"""An interpolation scheme on a set of runs, whatever their units."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sklrom._core.coordinates import Array
from sklrom.interpolation._schemes import _weights
from sklrom.interpolation._schemes._gp import GaussianProcess

# In ranges of a parameter: above the rounding of float32.
_EDGE_TOLERANCE = 1e-6
# The rounding of a weight that should be zero, whose run then need not be evaluated.
_NEGLIGIBLE_WEIGHT = 1e-13
# Outside the runs these would soon swing far, so they go on along their tangent.
_CURVED = ("cubic", "rbf")
# A share of the distance outside: short for a tangent, and long beside the weights' rounding.
_SLOPE_STEP = 1e-3


class Recipe(NamedTuple):
    """What defines a scheme, besides the runs. Length scales are in the parameters' units."""

    method: str
    kernel: str | None = None
    width: float | None = None
    log_axes: tuple[int, ...] = ()
    length_scales: tuple[float, ...] = ()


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


class Scheme:
    """The weights that `recipe` gives runs at `parameters`."""

    def __init__(self, parameters: Array, recipe: Recipe) -> None:
        self.axes = Axes(parameters, recipe.log_axes)
        self.process: GaussianProcess | None = None
        points = self.axes(parameters)
        self._box = (points.min(axis=0), points.max(axis=0)) if recipe.method in _CURVED else None
        self._weights: _weights.Weights
        if len(points) == 1:
            self._weights = lambda queries: np.ones((len(queries), 1))
        elif recipe.method == "gp":
            lengths = np.array(recipe.length_scales)[self.axes.varies] / self.axes.extent
            if len(lengths) != points.shape[1]:
                lengths = np.full(points.shape[1], lengths.mean())
            self._weights = self.process = GaussianProcess(points, lengths)
        elif recipe.method == "rbf":
            self._weights = _radial_or_simpler(points, recipe)
        elif recipe.method == "linear" or points.shape[1] == 1:
            self._weights = getattr(_weights, recipe.method)(points)
        else:
            raise ValueError(
                f"method={recipe.method!r} interpolates one parameter, but the runs vary in "
                f"{points.shape[1]}. Use method='auto', 'rbf', 'linear' or 'gp'."
            )

    def __call__(self, parameters: Array) -> Array:
        """Give weights of shape (n_queries, n_runs), exactly zero where they do not matter."""
        points = self.axes(parameters)
        inside = points if self._box is None else np.clip(points, *self._box)
        weights = self._weights(inside)
        if (beyond := points - inside).any():
            weights += (weights - self._weights(inside - _SLOPE_STEP * beyond)) / _SLOPE_STEP
        return np.where(np.abs(weights) < _NEGLIGIBLE_WEIGHT, 0.0, weights)


def fixes_tail(points: Array, kernel: str) -> bool:
    """Whether `points` determine the polynomial that goes with `kernel`."""
    tail = _weights.monomials(points, kernel)
    return bool(np.linalg.matrix_rank(tail, 1e-6) == tail.shape[1])


def _radial_or_simpler(points: Array, recipe: Recipe) -> _weights.Weights:
    """The quintic kernel needs points that fix a quadratic; short of those, take the cubic."""
    if recipe.kernel == "quintic" and not fixes_tail(points, "quintic"):
        return _weights.radial(points, "cubic", None)
    return _weights.radial(points, str(recipe.kernel), recipe.width)
