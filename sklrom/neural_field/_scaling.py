"""The net's inputs and outputs, in units that suit its training. All is saved as plain values."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sklrom._core.coordinates import Array
from sklrom._core.grouping import distinct_rows
from sklrom.interpolation._export._formula import kriging_weights
from sklrom.interpolation._schemes._design import is_logarithmic
from sklrom.interpolation._schemes._kriging import Hyperparameters, Kriging, first_guess, tune

Single = NDArray[np.float32]

# The half-widths of the inputs. A field varies most in space, and least with the parameters.
_SPACE, _TIME, _PARAMETERS = 2.0, 1.0, 0.5
# The direction of a wall matters within about this many layers of cells.
_LAYERS = 4
# A held-out error of the sizes that is below any net's own, and the fewest runs that can show it.
_EXACT, _FEWEST_RUNS = 3e-3, 6


class Columns(NamedTuple):
    """Maps the columns that vary onto intervals about zero, some by their logarithms."""

    low: Array
    high: Array
    is_log: NDArray[np.bool_]
    half_widths: Array

    @classmethod
    def of_rows(cls, X: Array) -> "Columns":
        """For time and parameters. One that was sampled on a log scale gets that scale."""
        is_log = np.array([is_logarithmic(np.unique(column), 2.0) for column in X.T])
        widths = np.r_[_TIME, np.full(X.shape[1] - 1, _PARAMETERS)]
        return cls(X.min(axis=0), X.max(axis=0), is_log, widths * (np.ptp(X, axis=0) > 0))

    @classmethod
    def of_space(cls, low: Array, high: Array) -> "Columns":
        """For positions in a box. An axis whose extent is only rounding is flat."""
        extents = high - low
        widths = _SPACE * np.sqrt(extents / (extents.max() or 1.0))
        return cls(low, high, np.zeros(len(low), bool), widths * (extents > 1e-6 * extents.max()))

    def __call__(self, values: Array) -> Array:
        """Give the inputs for rows of `values`."""
        used = self.half_widths > 0
        low, high, is_log = self.low[used], self.high[used], self.is_log[used]
        shares = (values[:, used] - low) / (high - low)
        if is_log.any():
            # Below the range, where a logarithm would soon end, the axis goes on straight.
            ratios, whole = values[:, used][:, is_log] / low[is_log], high[is_log] / low[is_log]
            logs = np.log(np.maximum(ratios, 1)) + np.minimum(ratios - 1, 0)
            shares[:, is_log] = logs / np.log(whole)
        return (2 * shares - 1) * self.half_widths[used]


class WallDistance(NamedTuple):
    """Turns distances from the boundary into inputs, which resolve the layers beside it."""

    first_layer: float
    centre: float
    spread: float

    @classmethod
    def of(cls, distances: Array) -> "WallDistance | None":
        """Measure some `distances`. If all points lie on the boundary, those tell nothing."""
        if not len(inner := distances[distances > 1e-9 * distances.max()]):
            return None
        logs = np.log(distances + (first_layer := float(np.quantile(inner, 0.03))))
        return cls(first_layer, float(logs.mean()), float(logs.std()) or 1.0)

    def __call__(self, measures: Array) -> Array:
        """Give the inputs for what `Boundary.measure` gives. The wall's direction fades inward."""
        distances, directions = measures[:, :1], measures[:, 1:]
        logs = (np.log(distances + self.first_layer) - self.centre) / self.spread
        return np.hstack([logs, directions * np.exp(-distances / (_LAYERS * self.first_layer))])


class Outputs(NamedTuple):
    """A channel is ``origin + size * (centre + spread * output)``, where the size is the run's."""

    origin: Array
    centre: Array
    spread: Array


class Sizes:
    """The size of each channel at any parameters, by kriging of its logarithm.

    With that divided out, runs of very different sizes count alike, and the net need not learn a
    parameter that only scales the field.
    """

    def __init__(self, state: list[tuple[Any, ...] | None]) -> None:
        """`state` is saved: for each channel, kriging's settings, the runs, and their logs."""
        self.state = state
        self._models = [
            own and (Kriging("matern", Hyperparameters(*own[0]), own[1]), own[2]) for own in state
        ]

    @classmethod
    def fit(cls, parameters: Array, sizes: Array) -> "Sizes":
        """Fit to the `sizes` of runs, with a column a channel."""
        return cls([_fit_channel(parameters, own) for own in sizes.T])

    def __call__(self, parameters: Array) -> Array:
        """Give sizes of shape (n_rows, n_channels), which are about 1 for a usual run."""
        points, index = distinct_rows(parameters)
        logs = [
            model[0](points) @ model[1] if model else 0 * points.sum(1) for model in self._models
        ]
        return np.exp(np.transpose(logs))[index]

    def formula(self, parameters: Array) -> Array:
        """As a call, in a way that `sklrom.export` can record."""
        logs = [
            kriging_weights(model[0], parameters) @ model[1][:, None] if model else np.zeros((1, 1))
            for model in self._models
        ]
        return np.exp(np.hstack(logs))


def _fit_channel(parameters: Array, sizes: Array) -> tuple[Any, ...] | None:
    if len(sizes) < _FEWEST_RUNS or not sizes.min() > 1e-6 * sizes.max():
        return None
    logs, start = (
        np.log(sizes / np.median(sizes)),
        first_guess(parameters, np.ptp(parameters, axis=0) > 0),
    )
    is_even, misses = np.arange(len(logs)) % 2 == 0, []
    for half in (is_even, ~is_even):
        tuned = tune("matern", start, parameters[~half], logs[~half, None])
        weights = Kriging("matern", tuned, parameters).left_out(np.flatnonzero(half))
        misses += [*np.abs(weights @ logs - logs[half])]
    if np.mean(misses) < _EXACT:
        return tuple(tune("matern", start, parameters, logs[:, None])), parameters, logs
    # The net cannot mend an error between the runs, but it can learn what a mere trend leaves.
    trend = start._replace(lengths=(10.0,) * len(start.lengths), nugget=0.01)
    return tuple(trend), parameters, logs
