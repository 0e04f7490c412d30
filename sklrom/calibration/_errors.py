"""Why readings differ from the model at the true parameters, and how far that moves the fit.

Noise is independent from reading to reading, and averages out. The model's error does not, so it
is found in two ways. The part that looks like a change of the parameters leaves no residual: it is
taken from nearby runs that are held out, and from how much of their errors the residual holds. The
rest is measured by how blocks of the readings pull the fit apart. That is the covariance of
W. Newey and K. West, in which pulls that alternate in time cancel.
"""

import numpy as np
from scipy import linalg, stats

from sklrom._core.coordinates import Array, make_queries
from sklrom.calibration._model import Indices, OwnError, a_few
from sklrom.calibration._problem import Problem

# Fewer blocks would give a rough estimate, and shorter ones would not be independent.
_N_PERIODS, _N_BLOCKS = 8, 32
# The residual shows only roughly how much of a held-out error there is. And errors of unknown shape
# count in full once its sum of squares is this many times that of the held-out ones. Both were set
# on trials of the cases in docs/calibration.md, and of fronts and pulses with few runs.
_MARGIN, _CLEAR_RESIDUAL = 1.8, 2.5
#: In standard deviations: what may be put down to chance.
CHANCE = 3.0
# From fewer readings, a sensor's own level of noise would be wrong by more than a quarter.
_FEWEST_FOR_OWN_NOISE = 8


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


def _covariance_of_sum(pulls: Array) -> Array:
    """Estimate it from `pulls` of shape (n_axes, n_times, n_sensors), which a fit has balanced."""
    n_periods = min(pulls.shape[1], _N_PERIODS)
    for axis, count in ((1, n_periods), (2, min(pulls.shape[2], _N_BLOCKS // n_periods))):
        pulls = np.add.reduceat(pulls, np.arange(count) * pulls.shape[axis] // count, axis)
    window, count = linalg.toeplitz(np.linspace(1, 0, n_periods, False)), pulls.any(axis=0).sum()
    n_free = max(count - len(pulls) * window.sum() / n_periods, 1)
    return np.einsum("ats,tu,bus->ab", pulls, window, pulls) * count / n_free


def _larger(first: Array, second: Array) -> Array:
    """A covariance that is, in every direction, at least each of the two."""
    sizes, axes = np.linalg.eigh(second - first)
    return first + (axes * np.maximum(sizes, 0)) @ axes.T


def _of_histories(shifts: Array, shapes: Array, residual: Array, noise: float) -> Array:
    """The covariance from errors that would move the fit by `shifts`, and leave `shapes`.

    A `residual` that is small beside their shapes takes away up to half of it. One that is a large
    mix of them implies a shift of its own. `noise` is the sum of squares to expect of noise.
    """
    gram, each = shapes @ shapes.T, np.eye(len(shapes))
    squares = max(float(residual @ residual), noise)
    given_residual = shifts.T @ np.linalg.solve(each + gram / squares, shifts)
    mix = np.linalg.solve(gram + squares / len(residual) * each, shapes @ residual)
    implied = _MARGIN * mix @ shifts
    return _larger((shifts.T @ shifts + given_residual) / 2, np.outer(implied, implied))


class Budget:
    """All the errors of the readings near one point, and the weights that they give."""

    def __init__(self, problem: Problem, point: Array, noise: Array | None) -> None:
        """`noise` holds standard deviations. If it is None, the residual gives them."""
        predicted, is_read = problem.predict(point[None])[0], ~np.isnan(problem.observed)
        misses, count = problem.misses(predicted), int(is_read.sum())
        variance = self._ask_the_model(problem, point)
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
        self.weights = is_read / np.sqrt(self._white + variance)
        #: The weighted sum of squares of the residual.
        self.cost = float(np.square(self.weights * misses).sum())
        #: Weighted mean squares: of the residual, and of the error that the model admits to.
        self.residual = self.cost / count
        self.admitted = float((np.square(self.weights) * variance).sum() / count)
        chance = stats.chi2.isf(stats.norm.sf(CHANCE), max(count - len(point), 1)) / count
        #: What is left of the residual, after as much noise as chance allows and the admitted.
        self.excess = max(0.0, self.residual - (1 - self.admitted) * chance - self.admitted)
        #: The variance of the weighted errors along a direction that holds all but the noise.
        self.worst_variance = self._widening + (self.admitted + self.excess) * count

    def _ask_the_model(self, problem: Problem, point: Array) -> Array:
        """Keep what the model knows of its errors at `point`, and give each reading's variance."""
        gauge, model = problem.gauge, problem.gauge.model
        X = make_queries(problem.times, problem.box(point[None]))
        reducer = model.parts.reducer_variance(model.latent(a_few(X)))
        self._reducer = np.zeros(len(gauge.cells)) if reducer is None else reducer[gauge.cells]
        own = model.own_error(gauge, X)
        #: Whether the model gives an account of its errors.
        self.is_accounted_for = own is not None
        variance, self._lasting, self._histories, self._stray = own or OwnError()
        return variance + self._reducer

    def _frame(self, slopes: Array) -> Array:
        """The orthonormal rows that are nearest to those of a weighted Jacobian."""
        rows = (self.weights * slopes).reshape(len(slopes), -1)
        left, _, right = np.linalg.svd(rows, full_matrices=False)
        return left @ right

    def along(self, slopes: Array, misses: Array) -> Array:
        """The covariance of the weighted errors, in the frame of the Jacobian `slopes`."""
        frame, weights = self._frame(slopes), self.weights

        def if_independent(variance: Array | float) -> Array:
            return (frame * (np.square(weights) * variance).ravel()) @ frame.T

        residual, count = (weights * misses).ravel(), np.count_nonzero(weights)
        residual -= frame @ residual @ frame  # At a bound, the fit has not taken that part away.
        histories = np.reshape([weights * own for own in self._histories], (-1, weights.size))
        shifts = histories @ frame.T
        shapes = histories - shifts @ frame
        # Sums of squares: of noise, what it may hide, and the most that the model's error can have.
        noise = (np.square(weights) * self._white).sum()
        hidden = CHANCE * noise * np.sqrt(2 / count)
        most = max(float(residual @ residual) - noise, 0) + hidden

        # The reducer's error shows in the residual, unless the noise hides it.
        reducer = if_independent(self._reducer)
        reducer *= hidden / max((np.square(weights) * self._reducer).sum(), hidden)
        white = if_independent(self._white)
        shown = _covariance_of_sum((frame * residual).reshape(slopes.shape)) - white
        total = self._widening * white + _larger(reducer, shown)

        total += _of_histories(shifts, shapes, residual, noise)
        # An error of another shape would leave a residual too, so it counts as far as one shows.
        stray = self._stray * most / max(_CLEAR_RESIDUAL * np.square(shapes).sum(), most)
        return total + count * if_independent(self._lasting + stray)
