"""Ordinary kriging: a Gaussian process of unknown mean, whose kernel all outputs share.

Each parameter has a length scale, and a Box-Cox power that bends its axis. They maximise the
restricted likelihood: C. Rasmussen and C. Williams, Gaussian Processes for Machine Learning (2006),
chapter 5. Left-out runs cost one inverse: O. Dubrule, Math. Geol. 15 (1983) 687.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from sklrom._core.coordinates import Array
from sklrom._core.linalg import with_fewer_columns

# Each step of the tuning costs the cube of the runs.
_MOST_RUNS_TO_TUNE_ON = 200
# The least nugget keeps Cholesky's method safe in float64 with thousands of runs.
_LOG_NUGGETS, _LOG_LENGTHS, _POWERS = (-25.0, 1.0), (-3.0, 5.0), (-1.0, 1.0)
# Weak priors, as additions to the deviance: lengths are alike, powers lie between a logarithmic and
# a linear scale, and the process passes through the runs unless they show that they scatter.
_LENGTH_PRIOR, _POWER_PRIOR, _NUGGET_PRIOR = 0.3, 0.5, 0.25


def _gaussian(squares: Array) -> tuple[Array, Array]:
    values = np.exp(-0.5 * squares)
    return values, -0.5 * values


def _matern(squares: Array) -> tuple[Array, Array]:
    distances = np.sqrt(5 * squares)
    decay = np.exp(-distances)
    linear = (1 + distances) * decay
    return linear + 5 / 3 * squares * decay, -5 / 6 * linear


#: Each turns squared distances into correlations and their derivatives. Matérn's has order 5/2.
KERNELS: dict[str, Callable[[Array], tuple[Array, Array]]] = {
    "matern": _matern,
    "gaussian": _gaussian,
}


class Hyperparameters(NamedTuple):
    """All but the `nugget` have an entry a parameter. It holds only built-in values."""

    #: The ends of each axis. One whose ends are equal is ignored.
    low: tuple[float, ...]
    high: tuple[float, ...]
    #: In ranges of the bent axis.
    lengths: tuple[float, ...]
    #: 1 is a linear scale, 0 a logarithmic one, and -1 that of the reciprocal.
    powers: tuple[float, ...]
    #: The variance by which runs scatter, over that of the process.
    nugget: float

    @property
    def scatters(self) -> bool:
        """Whether the nugget is more than a guard against rounding: 1e-4 in standard deviation."""
        return self.nugget > 1e-8


class _BoxCox:
    """Maps each parameter's range onto [0, 1], by a power if it is positive and else linearly."""

    def __init__(self, low: Array, high: Array) -> None:
        self._low, self._is_bent = low, (low > 0) & (high > low)
        self._extent = np.where(high > low, high - low, np.inf)
        self._decades = np.log(high[self._is_bent] / low[self._is_bent])

    def __call__(self, parameters: Array, powers: Array) -> tuple[Array, Array]:
        """Give the coordinates, and within the range their derivatives by the powers."""
        points, bent = (parameters - self._low) / self._extent, self._is_bent
        slopes, ratios = np.zeros_like(points), parameters[:, bent] / self._low[bent]
        power = np.where(np.abs(powers[bent]) < 1e-6, 1e-6, powers[bent])
        logs, whole = np.log(np.maximum(ratios, 1)), np.expm1(power * self._decades)
        rise = np.expm1(power * logs)
        # Below the range, where a logarithm would soon end, the axis goes on straight.
        points[:, bent] = own = (rise + power * np.minimum(ratios - 1, 0)) / whole
        slopes[:, bent] = (logs * (rise + 1) - own * self._decades * (whole + 1)) / whole
        return points, slopes


def _deviance(
    theta: Array, kernel: str, axes: _BoxCox, parameters: Array, table: Array
) -> tuple[float, Array]:
    """Minus twice the log posterior for each run, and its gradient.

    `theta` is the logarithms of the lengths, the powers, and the logarithm of the nugget. The mean
    and the variance are profiled out.
    """
    (log_lengths, powers), nugget, count = theta[:-1].reshape(2, -1), np.exp(theta[-1]), len(table)
    points, by_power = (part * np.exp(-log_lengths) for part in axes(parameters, powers))
    covariance, by_square = KERNELS[kernel](cdist(points, points, "sqeuclidean"))
    covariance.flat[:: count + 1] += nugget
    factor = linalg.cholesky(covariance, lower=True, check_finite=False)
    whitening = linalg.lapack.dtrtri(factor, lower=True)[0]
    ones = whitening.sum(axis=1)
    whitening -= np.outer(ones, ones @ whitening / (ones @ ones))
    residuals = whitening @ table
    misfit, coefficients = np.vdot(residuals, residuals), whitening.T @ residuals
    value = (count - 1) * np.log(misfit) + 2 * np.log(factor.diagonal()).sum() + np.log(ones @ ones)
    by_covariance = whitening.T @ whitening - (count - 1) / misfit * (coefficients @ coefficients.T)
    pulls = by_covariance * by_square
    by_point = 4 * (pulls.sum(axis=1)[:, None] * points - pulls @ points)
    unlike, bend = log_lengths - log_lengths.mean(), powers - 0.5
    value += _LENGTH_PRIOR * unlike @ unlike + _POWER_PRIOR * bend @ bend
    gradient = np.r_[
        2 * _LENGTH_PRIOR * unlike - (by_point * points).sum(axis=0),
        2 * _POWER_PRIOR * bend + (by_point * by_power).sum(axis=0),
        _NUGGET_PRIOR + nugget * np.trace(by_covariance),
    ]
    return float(value + _NUGGET_PRIOR * theta[-1]) / count, gradient / count


def first_guess(parameters: Array, varies: np.ndarray) -> Hyperparameters:
    """Give hyperparameters from which to tune, which ignore all but the parameters in `varies`."""
    low, count = parameters.min(axis=0), len(varies)
    high, length = np.where(varies, parameters.max(axis=0), low), float(varies.sum()) ** 0.5 / 2
    return Hyperparameters(
        tuple(low.tolist()), tuple(high.tolist()), (length,) * count, (0.5,) * count, 1e-3
    )


def tune(kernel: str, start: Hyperparameters, parameters: Array, table: Array) -> Hyperparameters:
    """Give the likeliest hyperparameters near `start`, for a `table` of outputs, a row a run."""
    some = np.unique(np.linspace(0, len(table) - 1, _MOST_RUNS_TO_TUNE_ON).round().astype(int))
    low, high, lengths, powers = (np.array(part) for part in start[:4])
    table, varies = table[some] - table[some].mean(axis=0), high > low
    if not (table.any() and varies.any()):
        return start
    table = table / np.abs(table).max()
    table = with_fewer_columns(table) if table.shape[1] > len(table) else table
    count, axes = int(varies.sum()), _BoxCox(low[varies], high[varies])
    # Below the widest gap between a parameter's values, the runs say nothing of its length.
    scales = [axes(parameters[:, varies], np.full(count, power))[0] for power in (0.0, 1.0)]
    gaps = np.diff(np.sort(scales, axis=1), axis=1).max(axis=1).min(axis=0)
    shortest = np.log(np.maximum(gaps, np.exp(_LOG_LENGTHS[0])))
    found = optimize.minimize(
        _deviance,
        np.r_[np.log(lengths[varies]), powers[varies], np.log(start.nugget)],
        (kernel, axes, parameters[some][:, varies], table / np.linalg.norm(table)),
        "L-BFGS-B",
        jac=True,
        bounds=[(least, _LOG_LENGTHS[1]) for least in shortest]
        + [_POWERS] * count
        + [_LOG_NUGGETS],
        options={"ftol": 5e-5, "maxiter": 60},
    ).x
    lengths[varies], powers[varies] = np.exp(found[:count]), found[count:-1]
    return start._replace(
        lengths=tuple(lengths.tolist()),
        powers=tuple(powers.tolist()),
        nugget=float(np.exp(found[-1])),
    )


class Kriging:
    """The weights of runs at `parameters`. Variances are over that of the process."""

    def __init__(self, kernel: str, tuned: Hyperparameters, parameters: Array) -> None:
        low, high, self._lengths, self._powers = (np.array(part) for part in tuned[:4])
        self._kernel, self._axes, self._nugget = KERNELS[kernel], _BoxCox(low, high), tuned.nugget
        self.points, self.scatters = self.coordinates(parameters), tuned.scatters
        covariance = self._correlations(parameters) + tuned.nugget * np.eye(len(parameters))
        self._factor = linalg.cho_factor(covariance, lower=True, check_finite=False)
        self._of_ones = self._solve(np.ones(len(parameters)))

    def coordinates(self, parameters: Array) -> Array:
        """Give `parameters` on their bent axes, in length scales."""
        return self._axes(parameters, self._powers)[0] / self._lengths

    def _correlations(self, parameters: Array) -> Array:
        return self._kernel(cdist(self.coordinates(parameters), self.points, "sqeuclidean"))[0]

    def _solve(self, right: Array) -> Array:
        return linalg.cho_solve(self._factor, right, check_finite=False)

    def _weights_and_variances(self, parameters: Array) -> tuple[Array, Array]:
        correlations = self._correlations(parameters)
        weights = self._solve(correlations.T).T
        lacking, total = 1 - weights.sum(axis=1), self._of_ones.sum()
        unknown = np.maximum(1 - (weights * correlations).sum(axis=1), 0) + lacking**2 / total
        return weights + np.outer(lacking, self._of_ones / total), unknown + self._nugget

    def __call__(self, parameters: Array) -> Array:
        """Give weights of shape (n_queries, n_runs)."""
        return self._weights_and_variances(parameters)[0]

    def spread(self, parameters: Array) -> Array:
        """Give the standard deviation of the error at each of `parameters`."""
        return np.sqrt(self._weights_and_variances(parameters)[1])

    def precision(self, runs: np.ndarray) -> Array:
        """Give some rows of the inverse covariance, with the unknown mean projected out."""
        units = np.zeros((len(self.points), len(runs)))
        units[runs, np.arange(len(runs))] = 1
        mean = np.outer(self._of_ones[runs], self._of_ones / self._of_ones.sum())
        return self._solve(units).T - mean

    def left_out(self, runs: np.ndarray) -> Array:
        """Give the weights with which the others predict each of `runs`."""
        rows, own = self.precision(runs), (np.arange(len(runs)), runs)
        weights = -rows / rows[own][:, None]
        weights[own] = 0
        return weights

    @cached_property
    def left_out_spread(self) -> Array:
        """The standard deviation of each run's error when the others predict it."""
        return self.precision(np.arange(len(self.points))).diagonal() ** -0.5
