"""An interpolation scheme on a set of runs, whatever their units."""

from typing import Any, NamedTuple

import numpy as np

from sklrom._core.coordinates import Array
from sklrom.interpolation._schemes import _weights
from sklrom.interpolation._schemes._axes import Axes
from sklrom.interpolation._schemes._former_process import GaussianProcess
from sklrom.interpolation._schemes._kriging import Hyperparameters, Kriging

#: Kriging is tuned again without each of this many folds. Run `i` is in fold ``i % N_FOLDS``.
N_FOLDS = 5
#: In a large sweep most runs have less weight than this, and need not be evaluated.
NEGLIGIBLE_WEIGHT = 1e-11
# Outside the runs these would soon swing far, so they go on along their tangent.
_CURVED = ("cubic", "rbf")
# A share of the distance outside: short for a tangent, and long beside the weights' rounding.
_SLOPE_STEP = 1e-3


class Scheme(NamedTuple):
    """A method of interpolation and its settings. It is saved, so holds only built-in values."""

    method: str
    kernel: str | None = None
    width: float | None = None
    log_axes: tuple[int, ...] = ()
    #: Those of a Gaussian process from formats 1 and 2, in the parameters' units.
    length_scales: tuple[float, ...] = ()
    #: The columns that follow from others.
    ignored: tuple[int, ...] = ()
    #: The `Hyperparameters` of kriging, from all runs, and then from all but each fold.
    tuned: tuple[tuple[Any, ...], ...] = ()
    #: This power of each run's size is divided out, and interpolated by `size_scheme`.
    size_exponent: float = 0.0
    size_scheme: tuple[Any, ...] = ()

    @property
    def for_shapes(self) -> "Scheme":
        """The part that is linear in the runs, which also serves what has no size."""
        return self._replace(size_exponent=0.0, size_scheme=()) if self.size_exponent else self

    @property
    def for_sizes(self) -> "Scheme":
        """The scheme for the logarithms of the sizes."""
        return Scheme(*self.size_scheme)

    def blind_to(self, run: int) -> "Scheme":
        """The scheme as it is tuned without `run`."""
        if len(self.tuned) < 2:
            return self
        return self._replace(tuned=(self.tuned[1 + run % N_FOLDS],))


def with_sizes(of_shapes: Array, of_sizes: Array, sizes: Array) -> Array:
    """Give the weights that blend the runs over their `sizes`, and the sizes by logarithms."""
    logs = np.log(sizes)
    # Far outside the runs an exponential would overflow.
    size = np.clip(of_sizes @ logs, logs.min() - np.ptp(logs), logs.max() + np.ptp(logs))
    return of_shapes * np.exp(size[:, None] - logs)


def kriging_left_out(parameters: Array, scheme: Scheme, places: Any, numbers: Any) -> Array:
    """Give the weights with which the others predict the runs at `places`, with these `numbers`."""
    weights, blind = np.empty((len(places), len(parameters))), list(map(scheme.blind_to, numbers))
    for own in dict.fromkeys(blind):
        rows = np.array([other == own for other in blind])
        kriging = Kriging(str(own.kernel), Hyperparameters(*own.tuned[0]), parameters)
        weights[rows] = kriging.left_out(places[rows])
    return weights


class Interpolant:
    """The weights that `scheme` gives the shapes of runs at `parameters`."""

    def __init__(self, parameters: Array, scheme: Scheme) -> None:
        self.axes = Axes(parameters, scheme.log_axes, scheme.ignored)
        self.process: GaussianProcess | None = None
        self.kriging: Kriging | None = None
        points = self.axes(parameters)
        self._box = (points.min(axis=0), points.max(axis=0)) if scheme.method in _CURVED else None
        self._weights: _weights.Weights
        if len(points) == 1:
            self._weights = lambda queries: np.ones((len(queries), 1))
        elif scheme.tuned:
            tuned = Hyperparameters(*scheme.tuned[0])
            self.kriging = Kriging(str(scheme.kernel), tuned, parameters)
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
        if self.kriging is not None:
            return self.kriging(parameters)
        points = self.axes(parameters)
        inside = points if self._box is None else np.clip(points, *self._box)
        weights = self._weights(inside)
        if (beyond := points - inside).any():
            weights += (weights - self._weights(inside - _SLOPE_STEP * beyond)) / _SLOPE_STEP
        return np.where(np.abs(weights) < NEGLIGIBLE_WEIGHT, 0.0, weights)


def fixes_tail(points: Array, kernel: str) -> bool:
    """Whether `points` determine the polynomial that goes with `kernel`."""
    tail = _weights.monomials(points, kernel)
    return bool(np.linalg.matrix_rank(tail, 1e-6) == tail.shape[1])


def _radial_or_simpler(points: Array, scheme: Scheme) -> _weights.Weights:
    """The quintic kernel needs points that fix a quadratic; short of those, take the cubic."""
    if scheme.kernel == "quintic" and not fixes_tail(points, "quintic"):
        return _weights.radial(points, "cubic", None)
    return _weights.radial(points, str(scheme.kernel), scheme.width)
