"""The least-squares problem: readings, what the model predicts for them, and its derivatives."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from sklrom._core.coordinates import Array, make_queries
from sklrom.calibration._box import Box
from sklrom.calibration._model import Gauge, Indices

# In ranges of a parameter. A central difference of this step spans half the range.
_LONGEST_STEP = 0.25
# In roundings of the values: a difference that is good to 1%, and one that may be only rounding.
_CLEAR, _ROUNDING = 100.0, 10.0


def spread_out(count: int, size: int) -> Indices:
    """Give `count` rising indices below `size`, at intervals that no period divides."""
    return np.sort(np.random.default_rng(0).permutation(size)[:count])


@dataclass(frozen=True)
class Problem:
    """Readings of shape (n_times, n_sensors), with NaN for none. Points are in the unit cube."""

    gauge: Gauge
    box: Box
    times: Array
    observed: Array
    #: The sensors' places among the cells of the gauge.
    sensors: Indices
    #: The step of finite differences along each axis.
    steps: Array

    def part(self, rows: Indices, columns: Indices) -> "Problem":
        """Keep some times and some sensors."""
        observed = self.observed[np.ix_(rows, columns)]
        return replace(
            self, times=self.times[rows], observed=observed, sensors=self.sensors[columns]
        )

    def predict(self, points: Array) -> Array:
        """Give the readings at each point, with shape (n_points, n_times, n_sensors)."""
        X = make_queries(self.times, self.box(points))
        return self.gauge.read(X, self.sensors).reshape(len(points), *self.observed.shape)

    def misses(self, predicted: Array) -> Array:
        """Give predictions less readings, with zero where a reading is missing."""
        return np.where(np.isnan(self.observed), 0, predicted - self.observed)

    def jacobian(self, point: Array, stretch: float = 1.0) -> Array:
        """Give central differences, with shape (n_axes, n_times, n_sensors).

        A step grows until its difference stands clear of rounding, or of a flat step of a tree.
        """
        slopes = np.zeros((len(point), *self.observed.shape))
        steps, pending = stretch * self.steps, np.arange(len(point))
        while len(pending):
            moves = np.diag(steps)[pending]
            ends = np.clip([point + moves, point - moves], 0, 1)
            ahead, behind = np.split(self.predict(np.concatenate(ends)), 2)
            change = np.where(np.isnan(self.observed), 0, ahead - behind)
            rounding = self.gauge.model.epsilon * np.abs(ahead).max(axis=1, keepdims=True)
            sizes = (np.abs(change) / (rounding + 1e-300)).max(axis=(1, 2))
            change[sizes < _ROUNDING] = 0
            slopes[pending] = change / (ends[0] - ends[1]).sum(axis=1)[:, None, None]
            pending = pending[(sizes < _CLEAR) & (steps[pending] < _LONGEST_STEP)]
            steps = np.minimum(5 * steps, _LONGEST_STEP)
        return slopes

    def descend(self, start: Array, weights: Array) -> tuple[Array, float]:
        """Give the local minimum below `start`, and its weighted sum of squares."""

        def misses(shifted: Array) -> Array:
            return (weights * self.misses(self.predict(shifted[None] - 1)[0])).ravel()

        def slopes(shifted: Array) -> Array:
            return (weights * self.jacobian(shifted - 1)).reshape(len(start), -1).T

        # The solver's tolerance is relative to the point, so the cube is moved off the origin.
        options = {"xtol": 1e-8, "ftol": 1e-6, "gtol": None, "max_nfev": 30 + 10 * len(start)}
        found = optimize.least_squares(misses, start + 1, slopes, (1, 2), "dogbox", **options)
        return found.x - 1, 2 * found.cost
