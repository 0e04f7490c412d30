"""The estimator that joins one model a run into a model of any parameter."""

import math
import warnings
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import MetaEstimatorMixin
from sklearn.utils import Tags

from sklrom._checks import check_option
from sklrom._coordinates import Array, check_coordinates, describe, read_latent
from sklrom._memory import row_batches
from sklrom._scoring import PooledScoreMixin
from sklrom._state import Versioned, all_or_nothing
from sklrom.dynamics import HODMDRegressor
from sklrom.interpolation import _scheme
from sklrom.interpolation._coverage import REACHES, Coverage, usable
from sklrom.interpolation._runs import fit_runs
from sklrom.interpolation._scheme import Recipe, Scheme
from sklrom.interpolation._weights import KERNELS

Indices = NDArray[np.intp]

_METHODS = ("auto", "linear", "cubic", "lagrange", "rbf", "gp")
_N_PROBE_TIMES = 24


class ExtrapolationWarning(UserWarning):
    """A query's parameters lie outside those of the training runs."""


def _distinct_rows(rows: NDArray[Any]) -> tuple[NDArray[Any], Indices]:
    if len(rows) == 1 or (rows == rows[0]).all():
        return rows[:1], np.zeros(len(rows), np.intp)
    distinct, inverse = np.unique(rows, axis=0, return_inverse=True)
    return distinct, inverse.ravel()


class ParametricInterpolator(MetaEstimatorMixin, PooledScoreMixin, Versioned):
    """Fit a model of time to each run, and interpolate their predictions across parameters.

    Rows of `X` that share their parameters are one run. Parameters are scaled to their ranges,
    so their units do not matter. At each time, runs that have data then are preferred to runs
    that would have to forecast, so a short run does not spoil what longer ones cover.

    Parameters
    ----------
    estimator : regressor, optional
        Any regressor of time; by default ``HODMDRegressor()``.
    method : {"auto", "linear", "cubic", "lagrange", "rbf", "gp"}, default="auto"
        "linear" is the paper's. "cubic" (a spline) and "lagrange" (one polynomial) take one
        parameter. "gp" is a Gaussian process, and gives error bars. "auto" takes the lowest
        leave-one-run-out error among "rbf" kernels and, for one parameter, "cubic" and
        "linear", each with positive parameters on a linear and on a log scale. If the winner
        would amplify the errors of forecasts, a stiffer kernel takes over beyond the runs' times.
    kernel : str, default="auto"
        A kernel of :class:`scipy.interpolate.RBFInterpolator`, for "rbf" and "auto". By default
        it is chosen, as any width is, by leave-one-run-out error.
    extrapolation : {"warn", "raise", "allow"}, default="warn"
        What to do with a query outside the range of the runs' parameters. "linear", "cubic"
        and "rbf" go on there in a straight line.
    n_jobs : int, optional
        How many runs to fit at once, through joblib.

    Attributes
    ----------
    estimators_ : list of regressors
        One for each row of `parameters_`.
    parameters_ : ndarray of shape (n_runs, n_parameters)
        The runs' parameters, sorted.
    method_ : str
    kernel_ : str or None
    log_scale_ : ndarray of bool, of shape (n_parameters,)
        Which parameters are interpolated on a log scale.

    Examples
    --------
    >>> from sklrom import make_queries
    >>> X = make_queries(np.linspace(0, 6, 31), [1.0, 2.0, 3.0])
    >>> model = ParametricInterpolator().fit(X, X[:, 1] * np.cos(X[:, 0]))
    >>> model.predict([[np.pi, 2.5]]).round(6).tolist()
    [-2.5]
    """

    _derived = ("_scheme", "_stack")

    def __init__(
        self,
        estimator: Any = None,
        method: str = "auto",
        *,
        kernel: str = "auto",
        extrapolation: str = "warn",
        n_jobs: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.method = method
        self.kernel = kernel
        self.extrapolation = extrapolation
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any) -> Self:
        """Fit every run.

        Parameters
        ----------
        X : array-like of shape (n_samples, 1 + n_parameters)
            Time, then the parameters. Rows may come in any order.
        y : array-like of shape (n_samples, ...)
        """
        method = check_option("method", self.method, _METHODS)
        kernel = check_option("kernel", self.kernel, ["auto", *KERNELS])
        check_option("extrapolation", self.extrapolation, ["warn", "raise", "allow"])
        with all_or_nothing(self):
            X = check_coordinates(X, self, reset=True)
            latent, self._target_shape = read_latent(X, y)
            self._dtype = latent.dtype
            estimator = HODMDRegressor() if self.estimator is None else self.estimator
            targets = latent if self._target_shape else latent[:, 0]
            self.estimators_, self.parameters_, times = fit_runs(estimator, X, targets, self.n_jobs)
            self._coverage: tuple[Any, ...] = tuple(Coverage.of(times))
            self._time_ranges = np.array([run[[0, -1]] for run in times])
            self._probe_times = np.unique(
                np.quantile(
                    np.concatenate(times), np.linspace(0, 1, _N_PROBE_TIMES), method="lower"
                )
            )
            recipe = self._choose_recipe(method, kernel)
            self._recipe: tuple[Any, ...] = tuple(recipe)
            is_chosen = method in ("auto", "rbf") and kernel == "auto" and len(times) > 2
            steadier = _scheme.steadier(self.parameters_, recipe) if is_chosen else None
            self._forecast_recipe: tuple[Any, ...] | None = steadier and tuple(steadier)
            self.method_, self.kernel_ = recipe.method, recipe.kernel
            self.log_scale_ = np.isin(np.arange(X.shape[1] - 1), recipe.log_axes)
            self._derive()
        return self

    def _choose_recipe(self, method: str, kernel: str) -> Recipe:
        recipes = _scheme.candidates(self.parameters_, method, kernel)
        if len(self.parameters_) == 1 or (len(recipes) == 1 and method != "gp"):
            return recipes[0]
        # Compare on the largest block of times and runs that needs no forecast.
        covers = Coverage(*self._coverage).overreach(self._probe_times) == 0
        blocks = [(covers[:, runs].all(axis=1), np.flatnonzero(runs)) for runs in covers]
        times, runs = max(blocks, key=lambda block: block[0].sum() * len(block[1]) ** 2)
        table = np.array([self._evaluate(run, self._probe_times[times]).ravel() for run in runs])
        if method == "gp":
            recipes = _scheme.tuned_processes(self.parameters_, runs, table)
        return _scheme.choose(self.parameters_[runs], table, recipes)

    def _derive(self) -> None:
        if hasattr(self, "_recipe"):
            self._scheme = Scheme(self.parameters_, Recipe(*self._recipe))
            self._stack = None
            if (
                type(self.estimators_[0]) is HODMDRegressor
                and not Coverage(*self._coverage).has_gaps
            ):
                self._stack = HODMDRegressor._stack(self.estimators_)

    def _evaluate(self, run: int | np.integer, times: Array) -> Array:
        estimator = self.estimators_[run]
        if type(estimator) is HODMDRegressor:
            return estimator._evaluate(times)
        return np.asarray(estimator.predict(times[:, None]), float).reshape(len(times), -1)

    def _groups(
        self, X: Array, without: int | None = None, recipe: Recipe | None = None
    ) -> Iterator[tuple[Indices, Indices, Scheme]]:
        """Cut the queries into groups that use the same runs: give rows, runs and scheme."""
        pending = np.arange(len(X))
        times, time_index = np.unique(X[:, 0], return_inverse=True)
        overreach = Coverage(*self._coverage).overreach(times)
        if without is not None:
            overreach[:, without] = np.inf
        for reach in REACHES:
            patterns, pattern_index = _distinct_rows(usable(overreach, reach)[time_index[pending]])
            retry = [pending[:0]]
            for index, pattern in enumerate(patterns):
                rows, runs = pending[pattern_index == index], np.flatnonzero(pattern)
                scheme = self._scheme
                if recipe or not pattern.all():
                    scheme = Scheme(self.parameters_[runs], recipe or Recipe(*self._recipe))
                if reach != REACHES[-1] and not pattern.all():
                    outside = scheme.axes.is_outside(X[rows, 1:])
                    retry.append(rows[outside])
                    rows = rows[~outside]
                if len(rows):
                    yield rows, runs, scheme
            if not len(pending := np.concatenate(retry)):
                break

    def _blend(self, X: Array, runs: Indices, scheme: Scheme) -> Array:
        """Evaluate the runs of non-zero weight, at each distinct time once, and combine them."""
        times, time_index = np.unique(X[:, 0], return_inverse=True)
        points, point_index = _distinct_rows(X[:, 1:])
        weights = scheme(points)
        result = np.zeros((len(X), math.prod(self._target_shape)))
        for column in np.flatnonzero(weights.any(axis=0)):
            values = self._evaluate(runs[column], times)
            if len(points) == 1:
                result[: len(times)] += weights[0, column] * values
            else:
                result += weights[point_index, column, None] * values[time_index]
        return result[time_index] if len(points) == 1 else result

    def _blend_steadily(self, X: Array, runs: Indices, scheme: Scheme) -> Array:
        """As `_blend`, but what changes beyond the runs' data takes the forecast's weights."""
        first, last = self._time_ranges[runs, 0].max(), self._time_ranges[runs, 1].min()
        beyond = (X[:, 0] < first) | (X[:, 0] > last)
        if self._forecast_recipe is None or not beyond.any():
            return self._blend(X, runs, scheme)
        steady = Scheme(self.parameters_[runs], Recipe(*self._forecast_recipe))
        if first > last:
            return self._blend(X, runs, steady)
        held = np.column_stack([np.clip(X[:, 0], first, last), X[:, 1:]])
        result = self._blend(held, runs, scheme)
        result[beyond] += self._blend(X[beyond], runs, steady)
        result[beyond] -= self._blend(held[beyond], runs, steady)
        return result

    def _interpolate(
        self, X: Array, without: int | None = None, recipe: Recipe | None = None
    ) -> tuple[Array, NDArray[np.bool_]]:
        """Give flat predictions, and which of them extrapolate."""
        if self._stack and without is None and recipe is None and self._stack.covers(X[:, 0]):
            points, point_index = _distinct_rows(X[:, 1:])
            if len(points) <= 2 * len(self.estimators_):
                result = np.empty((len(X), self._stack.coefficients.shape[2]))
                for index, weights in enumerate(self._scheme(points)):
                    rows = point_index == index
                    result[rows] = self._stack.blend(weights, X[rows, 0])
                return result, self._scheme.axes.is_outside(points)[point_index]
        result = np.empty((len(X), math.prod(self._target_shape)))
        outside = np.empty(len(X), bool)
        for batch in row_batches(len(X), 8 * max(len(self.estimators_), result.shape[1])):
            for rows, runs, scheme in self._groups(X[batch], without, recipe):
                queries = X[batch][rows]
                result[batch][rows] = self._blend_steadily(queries, runs, scheme)
                outside[batch][rows] = scheme.axes.is_outside(queries[:, 1:])
        return result, outside

    def _report_extrapolation(self, X: Array, outside: NDArray[np.bool_]) -> None:
        policy = check_option("extrapolation", self.extrapolation, ["warn", "raise", "allow"])
        if policy == "allow" or not outside.any():
            return
        row = int(outside.argmax())
        ends = self.parameters_.min(axis=0), self.parameters_.max(axis=0)
        message = (
            f"{outside.sum()} of {len(X)} queries lie outside the parameters of the runs that "
            f"cover their time: row {row} is at time {X[row, 0]:.6g} and parameters "
            f"{describe(X[row, 1:])}, and all runs span {describe(ends[0])} to "
            f"{describe(ends[1])}. Add a run that far out, or set extrapolation='allow'."
        )
        if policy == "raise":
            raise ValueError(message)
        warnings.warn(message, ExtrapolationWarning, stacklevel=3)

    def _deviations(self, X: Array) -> Iterator[tuple[int, Array]]:
        """Give each row's number, and vectors whose outer products sum to its covariance."""
        if self.method_ != "gp":
            raise ValueError(
                f"return_std=True needs method='gp', but this model uses {self.method_!r}. "
                "Set method='gp' on the ParametricInterpolator, and fit again."
            )
        for rows, runs, scheme in self._groups(X):
            if scheme.process is None:
                raise ValueError(
                    f"return_std=True needs two runs or more, but only one covers time "
                    f"{X[rows[0], 0]:g}. Add a run that reaches that time."
                )
            spread = scheme.process.spread(scheme.axes(X[rows, 1:]))
            for batch in row_batches(len(rows), 8 * len(runs) * math.prod(self._target_shape)):
                values = np.stack([self._evaluate(run, X[rows[batch], 0]) for run in runs], axis=1)
                for row, size, at_time in zip(rows[batch], spread[batch], values, strict=True):
                    yield row, size * scheme.process.directions(at_time)

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict at any times and parameters.

        Parameters
        ----------
        X : array-like of shape (n_samples, 1 + n_parameters)
        return_std : bool, default=False
            With ``method="gp"``, also give the standard deviation of the interpolation across
            parameters. It leaves out the error of the models of time.

        Returns
        -------
        y : ndarray of shape (n_samples, ...)
        std : ndarray shaped as `y`
            Only with `return_std`.
        """
        self._check_fitted()
        X = check_coordinates(X, self)
        flat, outside = self._interpolate(X)
        self._report_extrapolation(X, outside)
        y = flat.astype(self._dtype, copy=False).reshape(-1, *self._target_shape)
        if not return_std:
            return y
        std = np.empty_like(flat, self._dtype)
        for row, deviations in self._deviations(X):
            std[row] = np.linalg.norm(deviations, axis=0)
        return y, std.reshape(y.shape)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "estimators_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
