"""An interpolation scheme on a set of runs, whatever their units."""

from typing import NamedTuple

import numpy as np

from sklrom._core.coordinates import Array
from sklrom.interpolation._schemes import _weights
from sklrom.interpolation._schemes._axes import Axes
from sklrom.interpolation._schemes._gp import GaussianProcess

# The rounding of a weight that should be zero, whose run then need not be evaluated.
_NEGLIGIBLE_WEIGHT = 1e-13
# Outside the runs these would soon swing far, so they go on along their tangent.
_CURVED = ("cubic", "rbf")
# A share of the distance outside: short for a tangent, and long beside the weights' rounding.
_SLOPE_STEP = 1e-3


class Scheme(NamedTuple):
    """A method of interpolation and its settings. Length scales are in the parameters' units."""

    method: str
    kernel: str | None = None
    width: float | None = None
    log_axes: tuple[int, ...] = ()
    length_scales: tuple[float, ...] = ()


class Interpolant:
    """The weights that `scheme` gives runs at `parameters`."""

    def __init__(self, parameters: Array, scheme: Scheme) -> None:
        self.axes = Axes(parameters, scheme.log_axes)
        self.process: GaussianProcess | None = None
        points = self.axes(parameters)
        self._box = (points.min(axis=0), points.max(axis=0)) if scheme.method in _CURVED else None
        self._weights: _weights.Weights
        if len(points) == 1:
            self._weights = lambda queries: np.ones((len(queries), 1))
        elif scheme.method == "gp":
            lengths = np.array(scheme.length_scales)[self.axes.varies] / self.axes.extent
            if len(lengths) != points.shape[1]:
                lengths = np.full(points.shape[1], lengths.mean())
            self._weights = self.process = GaussianProcess(points, lengths)
        elif scheme.method == "rbf":
            self._weights = _radial_or_simpler(points, scheme)
        elif scheme.method == "linear" or points.shape[1] == 1:
            self._weights = getattr(_weights, scheme.method)(points)
        else:
            raise ValueError(
                f"method={scheme.method!r} interpolates one parameter, but the runs vary in "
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


def _radial_or_simpler(points: Array, scheme: Scheme) -> _weights.Weights:
    """The quintic kernel needs points that fix a quadratic; short of those, take the cubic."""
    if scheme.kernel == "quintic" and not fixes_tail(points, "quintic"):
        return _weights.radial(points, "cubic", None)
    return _weights.radial(points, str(scheme.kernel), scheme.width)
