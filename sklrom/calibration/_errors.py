"""Why readings differ from the model at the true parameters, and how far that moves the fit.

Noise is independent from reading to reading, and averages out. The model's error does not, so it
is found in two ways. The part that looks like a change of the parameters leaves no residual: it is
taken from nearby runs that are held out. The rest shows in the residual: it is measured by how
blocks of the readings pull the fit apart, which is the cluster-robust covariance of least squares.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from sklrom._core.coordinates import Array, make_queries
from sklrom.calibration._box import Box
from sklrom.calibration._model import Indices
from sklrom.calibration._problem import Problem

# The errors of forecasts and of the reducer change slowly, and are asked for at this many times.
_N_TIMES = 16
# Fewer blocks would give a rough estimate, and shorter ones would not be independent.
_N_PERIODS, _N_BLOCKS = 8, 32
# These three were set on validation trials of the first seven cases in docs/calibration.md.
# A few held-out runs tell the size of an error only roughly, so it gets the margin of the model's
# own error bars. They may also miss its direction, so some of it counts whatever its shape. And a
# fit absorbs part of the pull of each block, so the pulls show about half of the variance.
_MARGIN, _STRAY_SHARE, _SHOWN_SHARE = 1.8, 0.15, 0.5
#: In standard deviations: what may be put down to chance.
CHANCE = 3.0
# From fewer readings, a sensor's own level of noise would be wrong by more than a quarter.
_FEWEST_FOR_OWN_NOISE = 8


class ModelError(NamedTuple):
    """What a model knows of its own error at the readings. Arrays are shaped as those."""

    #: For each nearby run, its held-out error scaled to the real gap, and its Jacobian.
    histories: list[tuple[Array, Array]]
    #: Variances.
    interpolation: Array
    forecast: Array
    reducer: Array

    @property
    def variance(self) -> Array:
        """The sum of the three variances."""
        return self.interpolation + self.forecast + self.reducer


def _jacobian_at_run(problem: Problem, rows: Array, reach: Array) -> Array:
    """The Jacobian of the same sensors at a run's `rows`, by steps of `reach` in the parameters."""
    runs, free = problem.gauge.model.runs, problem.box.free
    assert runs is not None
    low, high = rows[0, 1:].copy(), rows[0, 1:].copy()
    low[free], high[free] = low[free] - reach, high[free] + reach
    box = Box(np.maximum(low, runs.parameters.min(0)), np.minimum(high, runs.parameters.max(0)))
    half = np.full(len(free), 0.5)
    slopes = replace(problem, box=box, times=rows[:, 0], steps=half).jacobian(half)
    return slopes * (reach / (box.high - box.low)[free])[:, None, None]


def model_error(problem: Problem, point: Array) -> ModelError:
    """Ask the model for its errors at `point`. They are zero where it cannot tell."""
    gauge, zero = problem.gauge, np.zeros(problem.observed.shape)
    model, X = gauge.model, make_queries(problem.times, problem.box(point[None]))
    few = X[np.unique(np.linspace(0, len(X) - 1, _N_TIMES).round().astype(int))]
    latent = model.latent(few)
    variance = model.parts.reducer_variance(latent)
    reducer = zero if variance is None else zero + variance[gauge.cells]
    if (runs := model.runs) is None:
        return ModelError([], zero, zero, reducer)

    def response(at: Array, change: Array) -> Array:
        return (gauge.decode(at + change) - gauge.decode(at - change)) / 2

    forecast, vectors = zero, runs.forecast_deviations(few)
    if vectors.any():
        sizes = [np.square(response(*pair)).sum(0) for pair in zip(latent, vectors, strict=True)]
        forecast = np.column_stack([np.interp(X[:, 0], few[:, 0], s) for s in np.transpose(sizes)])

    # An error is in phase with the Jacobian of its own run, not with that at `point`.
    reach = problem.steps * problem.box.slopes(X[0, 1:])
    histories = [
        (response(model.latent(rows), error), _jacobian_at_run(problem, rows, reach))
        for rows, error in runs.error_histories(X)
    ]
    squares = sum((np.square(error).mean(axis=0) for error, _ in histories), zero)
    return ModelError(histories, squares, forecast, reducer)


def estimate_noise(misses: Array, is_read: Array, n_fitted: int) -> tuple[Array, float]:
    """Give each sensor's variance of noise, and the degrees of freedom of that estimate.

    Whatever successive `misses` clearly have in common is not noise. Sensors share one level
    unless Bartlett's test says that they differ.
    """
    series = [column[mask] for column, mask in zip(misses.T, is_read.T, strict=True)]
    counts, squares = is_read.sum(axis=0), np.square(misses).sum(axis=0)
    jumps = np.array([np.square(np.diff(values)).sum() / 2 for values in series])
    n_free = counts.sum() - n_fitted

    def level(some: Indices) -> float:
        count, n_pairs = counts[some].sum(), (counts[some] - 1).sum()
        total = squares[some].sum() / count * counts.sum() / n_free
        is_smooth = jumps[some].sum() < total * (n_pairs - CHANCE * np.sqrt(n_pairs))
        return float(jumps[some].sum() / n_pairs if is_smooth else total)

    everyone = np.arange(len(series))
    long = everyone[(counts >= _FEWEST_FOR_OWN_NOISE) & (squares > 0)]
    if len(long) > 1:
        own, each = squares[long] / counts[long], counts[long]
        statistic = each @ np.log(np.average(own, weights=each) / own)
        if stats.chi2.sf(statistic, len(long) - 1) < stats.norm.sf(CHANCE):
            levels = np.full(len(series), own.max())
            levels[long] = [level(sensor[None]) for sensor in long]
            return levels, float(np.median(each)) - 1
    return np.full(len(series), level(everyone)), float(n_free)


def _block_sums(values: Array) -> Array:
    """Sum (n_axes, n_times, n_sensors) over blocks of successive times and sensors."""
    n_periods = min(values.shape[1], _N_PERIODS)
    for axis, count in ((1, n_periods), (2, min(values.shape[2], _N_BLOCKS // n_periods))):
        values = np.add.reduceat(values, np.arange(count) * values.shape[axis] // count, axis)
    return values.reshape(len(values), -1)


def _positive_part(matrix: Array) -> Array:
    sizes, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(sizes, 0)) @ axes.T


class Budget:
    """All the errors of the readings near one point, and the weights that they give."""

    def __init__(self, problem: Problem, point: Array, noise: Array | None) -> None:
        """`noise` holds standard deviations. If it is None, the residual gives them."""
        predicted, is_read = problem.predict(point[None])[0], ~np.isnan(problem.observed)
        misses, count = problem.misses(predicted), int(is_read.sum())
        self._error = error = model_error(problem, point)
        self._widening = 1.0
        if noise is None:
            levels, n_free = estimate_noise(misses, is_read, len(point))
            noise = np.broadcast_to(np.sqrt(levels), misses.shape)
            self._widening = float(stats.t.ppf(0.975, n_free) / stats.norm.ppf(0.975)) ** 2
        sizes = np.maximum(np.abs(predicted), np.nan_to_num(np.abs(problem.observed))).max(axis=0)
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        # No descent is more exact than 1e-8, even in double precision.
        rounding = max(4 * problem.gauge.model.epsilon, 1e-8 * (not noise.all())) * sizes
        self._white = np.square(noise) + np.square(rounding)
        #: One over the standard deviation of each reading's error, and zero for a missing one.
        self.weights = is_read / np.sqrt(self._white + error.variance)
        #: The weighted sum of squares of the residual.
        self.cost = float(np.square(self.weights * misses).sum())
        #: Weighted mean squares: of the residual, and of the error that the model admits to.
        self.residual = self.cost / count
        self.admitted = float((np.square(self.weights) * error.variance).sum() / count)
        chance = stats.chi2.isf(stats.norm.sf(CHANCE), max(count - len(point), 1)) / count
        #: What is left of the residual, after as much noise as chance allows and the admitted.
        self.excess = max(0.0, self.residual - (1 - self.admitted) * chance - self.admitted)
        #: The variance of the weighted errors along a direction that holds all but the noise.
        self.worst_variance = self._widening + (self.admitted + self.excess) * count

    def _frame(self, slopes: Array) -> Array:
        """The orthonormal rows that are nearest to those of a weighted Jacobian."""
        rows = (self.weights * slopes).reshape(len(slopes), -1)
        left, _, right = np.linalg.svd(rows, full_matrices=False)
        return left @ right

    def along(self, slopes: Array, misses: Array) -> Array:
        """The covariance of the weighted errors, in the frame of the Jacobian `slopes`."""
        frame, error, weights = self._frame(slopes), self._error, self.weights

        def if_independent(variance: Array) -> Array:
            return (frame * (np.square(weights) * variance).ravel()) @ frame.T

        white = if_independent(self._white)
        pulls = _block_sums(frame.reshape(slopes.shape) * weights * misses)
        n_pulls = max(pulls.any(axis=0).sum(), 1)
        shown = pulls @ pulls.T * n_pulls / max(n_pulls - len(slopes), 1) - white
        # The reducer's error is part of what the residual shows, so the larger of the two counts.
        reducer = if_independent(error.reducer)
        total = self._widening * white + reducer + _positive_part(shown / _SHOWN_SHARE - reducer)

        for history, own in error.histories:
            shift = _MARGIN * self._frame(own) @ (weights * history).ravel()
            total += np.outer(shift, shift)
        # These do not average out. A forecast drifts in phase or in size, and at most one of the
        # two looks like a change of a parameter.
        lasting = _STRAY_SHARE * error.interpolation + error.forecast / 2
        return total + np.count_nonzero(weights) * if_independent(lasting)
