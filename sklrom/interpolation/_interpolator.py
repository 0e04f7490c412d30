"""The estimator that joins one model a run into a model of any parameter."""

import math
import warnings
from typing import Any, Self

import numpy as np
from scipy import linalg
from sklearn.base import MetaEstimatorMixin
from sklearn.utils import Tags

from sklrom._core.checks import check_number, check_option
from sklrom._core.coordinates import Array, check_coordinates, describe, read_latent
from sklrom._core.scoring import PooledScoreMixin
from sklrom._core.state import Versioned, all_or_nothing
from sklrom.dynamics import HODMDRegressor
from sklrom.dynamics._interface import time_model
from sklrom.interpolation._alignment._choice import BLENDS, choose_blend
from sklrom.interpolation._fitted import FittedRuns
from sklrom.interpolation._runs._coverage import Coverage
from sklrom.interpolation._runs._fitting import fit_runs, measure_sizes
from sklrom.interpolation._runs._layout import has_time
from sklrom.interpolation._runs._runs import Runs
from sklrom.interpolation._schemes._weights import KERNELS
from sklrom.interpolation._validation._cross_validation import CrossValidation

_METHODS = ("auto", "linear", "cubic", "lagrange", "rbf", "gp")
# Schemes are compared at this many times, which bounds the cost whatever the length of a run.
_N_PROBE_TIMES = 24


def _with_current_keys(blend: dict[str, Any]) -> dict[str, Any]:
    """Format 2 had another word for a scheme."""
    return {
        key.replace("recipe", "scheme"): _with_current_keys(part) if key == "rest" else part
        for key, part in blend.items()
    }


def _check_origin(origin: Any, n_outputs: int) -> Array:
    values = np.zeros(n_outputs) if origin is None else np.array(origin, float).ravel()
    if len(values) != n_outputs or not np.isfinite(values).all():
        raise ValueError(
            f"origin has {np.isfinite(values).sum()} finite values of {len(values)}, but a row of "
            f"y has {n_outputs}. Pass one such row, or None for zero."
        )
    return values


class ExtrapolationWarning(UserWarning):
    """A query's parameters lie outside those of the training runs."""


class ParametricInterpolator(MetaEstimatorMixin, PooledScoreMixin, Versioned):
    """Fit a model of time to each run, and interpolate their predictions across parameters.

    Rows of `X` that share their parameters, to within rounding or a slight drift, are one run.
    Parameters are scaled to their ranges,
    so their units do not matter. At each time, runs that have data then are preferred to runs
    that would have to forecast, so a short run does not spoil what longer ones cover.

    Parameters
    ----------
    estimator : regressor, optional
        Any regressor of time; by default ``HODMDRegressor()``.
    method : {"auto", "linear", "cubic", "lagrange", "rbf", "gp"}, default="auto"
        "linear" is the paper's. "cubic" (a spline) and "lagrange" (one polynomial) take one
        parameter. "gp" is kriging, with a length scale and a power for each parameter, and a
        nugget for runs that scatter. "auto" takes the lowest leave-one-run-out error among
        splines, "rbf" kernels and kriging, and also tries each run's size apart from its shape.
        Forecasts, and the clocks or rates of `align`, each get their own winner.
    align : {"auto", "none", "time", "spectrum"}, default="auto"
        What is blended. "none" blends the runs at equal times, as the paper does. "time" blends
        them at corresponding moments, for a frequency, speed or delay that depends on the
        parameters. "spectrum" blends their matched modes and rates, for several frequencies that
        each move in their own way. "auto" takes the lowest leave-one-run-out error.
    kernel : str, default="auto"
        A kernel of :class:`scipy.interpolate.RBFInterpolator`, for "rbf" and "auto". By default
        it is chosen, as any width is, by leave-one-run-out error.
    extrapolation : {"warn", "raise", "allow"}, default="warn"
        What to do with a query outside the range of the runs' parameters, or outside the box that
        a Latin hypercube was drawn from. "linear", "cubic" and "rbf" go on there in a straight
        line. A query within the range, but well outside the convex hull of runs that do not fill
        it, gets a warning unless this is "allow".
    n_jobs : int, optional
        How many jobs fit the runs, through joblib. An `HODMDRegressor` fits runs with the same
        times in batches, so more jobs help it only with large data.

    Attributes
    ----------
    estimators_ : list of regressors
        One for each row of `parameters_`.
    parameters_ : ndarray of shape (n_runs, n_parameters)
        The runs' parameters, sorted.
    align_ : {"none", "time", "spectrum"}
    align_errors_ : dict
        For each alignment that was fitted to all runs, the relative error of `y` over held-out
        ones. In a large sweep, an alignment must first win on a sample.
    method_ : str
    kernel_ : str or None
        For "gp" it is "matern" or "gaussian".
    size_exponent_ : float
        The power of each run's size that is interpolated apart from its shape: 0, 0.5 or 1.
    relevance_ : ndarray of shape (n_parameters,)
        The share of the variance of `y` across the runs that involves each parameter, by this
        model. It is near 0 for one that does not matter. Interactions count for each of their
        parameters, so the sum can exceed 1.
    log_scale_ : ndarray of bool, of shape (n_parameters,)
        Which parameters are interpolated on a log scale, or by "gp" on one nearer that than linear.

    Examples
    --------
    >>> from sklrom import make_queries
    >>> X = make_queries(np.linspace(0, 6, 31), [1.0, 2.0, 3.0])
    >>> model = ParametricInterpolator().fit(X, X[:, 1] * np.cos(X[:, 0]))
    >>> model.predict([[np.pi, 2.5]]).round(6).tolist()
    [-2.5]
    """

    _derived = ("_fitted",)

    def __init__(
        self,
        estimator: Any = None,
        method: str = "auto",
        *,
        align: str = "auto",
        kernel: str = "auto",
        extrapolation: str = "warn",
        n_jobs: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.method = method
        self.align = align
        self.kernel = kernel
        self.extrapolation = extrapolation
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any, origin: Any = None, tolerance: float = 0.0) -> Self:
        """Fit every run.

        Parameters
        ----------
        X : array-like of shape (n_samples, 1 + n_parameters)
            Time, then the parameters. Rows may come in any order. A steady sweep has one time.
        y : array-like of shape (n_samples, ...)
        origin : array-like shaped as a row of `y`, optional
            The point from which a run's size is measured, by default zero. A
            :class:`ROMPipeline` passes the latent vector of a field of zeros.
        tolerance : float, default=0.0
            The norm of an error in a row of `y` that is too small to matter. Each search for a
            forecast or an alignment stops there. A :class:`ROMPipeline` passes a tenth of the error
            of a POD whose rank is given.
        """
        method = check_option("method", self.method, _METHODS)
        align = check_option("align", self.align, ["auto", *BLENDS])
        kernel = check_option("kernel", self.kernel, ["auto", *KERNELS])
        check_option("extrapolation", self.extrapolation, ["warn", "raise", "allow"])
        tolerance = check_number("tolerance", tolerance, "[0, inf)")
        with all_or_nothing(self):
            X = check_coordinates(X, self, reset=True)
            latent, self._target_shape = read_latent(X, y)
            self._dtype = latent.dtype
            estimator = HODMDRegressor() if self.estimator is None else self.estimator
            targets = latent if self._target_shape else latent[:, 0]
            names = getattr(self, "feature_names_in_", None)
            self._has_time = has_time(X)
            if not self._has_time:
                X, names = np.insert(X, 0, 0, axis=1), names if names is None else ["time", *names]
            found = fit_runs(estimator, X, targets, self.n_jobs, names, tolerance)
            self.estimators_, self.parameters_, times = found
            self._bounds = np.array([X[:, 1:].min(axis=0), X[:, 1:].max(axis=0)])
            self._coverage: tuple[Any, ...] = tuple(Coverage.of(times))
            self._time_ranges = np.array([run[[0, -1]] for run in times])
            self._probe_times = np.unique(
                np.quantile(
                    np.concatenate(times), np.linspace(0, 1, _N_PROBE_TIMES), method="lower"
                )
            )
            self._origin, self._sizes = _check_origin(origin, latent.shape[1]), None
            runs = self._runs()
            if method == kernel == "auto":
                self._sizes = runs.sizes = measure_sizes(runs, times)
            rounding = 1e-6 if self._dtype == np.float32 else 1e-9
            tolerance = max(
                tolerance, rounding * float(linalg.norm(latent.ravel())) / len(X) ** 0.5
            )
            cv = CrossValidation(runs, times, self._probe_times, method, kernel, tolerance)
            self.align_, blend, self.align_errors_ = choose_blend(cv, align)
            self._blend = blend.state
            self.method_, self.kernel_ = blend.scheme.method, blend.scheme.kernel
            self.size_exponent_ = blend.scheme.size_exponent
            self.log_scale_ = np.isin(np.arange(X.shape[1] - 1), blend.scheme.log_axes)
            self._derive(runs)
        return self

    @property
    def relevance_(self) -> Array:
        """The share of the variance across runs that involves each parameter."""
        self._check_fitted()
        return self._fitted.relevance.copy()

    def _runs(self) -> Runs:
        models = [time_model(estimator) for estimator in self.estimators_]
        coverage, n_outputs = Coverage(*self._coverage), math.prod(self._target_shape)
        ranges, origin, sizes = self._time_ranges, self._origin, self._sizes
        return Runs(models, self.parameters_, coverage, ranges, n_outputs, origin, sizes)

    def _derive(self, runs: Runs | None = None) -> None:
        if hasattr(self, "_blend"):
            blend = BLENDS[self.align_](runs or self._runs(), self._blend)
            self._fitted = FittedRuns(blend, self._probe_times, self._bounds)
            self._fitted.has_time = self._has_time
            if hasattr(self, "feature_names_in_"):
                self._fitted.names = list(self.feature_names_in_[int(self._has_time) :])

    def _migrate(self, state: dict[str, Any], version: int) -> None:
        if version == 1:
            state["align"] = "none"
        if version == 1 and (scheme := state.pop("_recipe", None)):
            schemes = {"scheme": scheme, "forecast_scheme": state.pop("_forecast_recipe") or scheme}
            state.update(_bounds=None, _has_time=True)
            state.update(align_="none", align_errors_={}, _blend={**schemes, "pooling": None})
        if version < 3 and "_blend" in state:
            state.update(_blend=_with_current_keys(state["_blend"]), _origin=0.0, _sizes=None)
            state["size_exponent_"], state["_blend"]["has_former_bars"] = 0.0, True

    def _report_extrapolation(self, X: Array) -> None:
        policy = check_option("extrapolation", self.extrapolation, ["warn", "raise", "allow"])
        if policy == "allow":
            return
        names = self._fitted.names
        if not (outside := self._fitted.is_outside(X)).any():
            if (outside := self._fitted.is_outside_hull(X)).any():
                warnings.warn(
                    f"{outside.sum()} of {len(X)} queries combine their parameters as no runs do: "
                    f"{describe(X[outside.argmax(), 1:], names)} is well outside the runs' "
                    "convex hull. Add a run near there, or set extrapolation='allow'.",
                    ExtrapolationWarning,
                    stacklevel=3,
                )
            return
        row = int(outside.argmax())
        ends = self.parameters_.min(axis=0), self.parameters_.max(axis=0)
        message = (
            f"{outside.sum()} of {len(X)} queries lie outside the parameters of the runs that "
            f"cover their time: row {row} is at time {X[row, 0]:.6g} and parameters "
            f"{describe(X[row, 1:], names)}, and all runs span {describe(ends[0])} "
            f"to {describe(ends[1])}. Add a run that far out, or set extrapolation='allow'."
        )
        if policy == "raise":
            raise ValueError(message)
        warnings.warn(message, ExtrapolationWarning, stacklevel=3)

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict at any times and parameters.

        Parameters
        ----------
        X : array-like of shape (n_samples, 1 + n_parameters)
        return_std : bool, default=False
            Also give the standard deviation of the error, from held-out runs and steps.

        Returns
        -------
        y : ndarray of shape (n_samples, ...)
        std : ndarray shaped as `y`
            Only with `return_std`.
        """
        self._check_fitted()
        X = self._fitted.with_time(check_coordinates(X, self))
        self._report_extrapolation(X)
        flat = self._fitted.predict(X)
        y = flat.astype(self._dtype, copy=False).reshape(-1, *self._target_shape)
        if not return_std:
            return y
        std = np.empty_like(flat, self._dtype)
        for row, deviations in self._fitted.deviations(X):
            std[row] = self._fitted.spread(np.square(deviations).sum(axis=0))
        return y, std.reshape(y.shape)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "estimators_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


def fitted_runs(regressor: Any) -> FittedRuns | None:
    """Give other folders their view of a fitted `ParametricInterpolator`, or None for any other."""
    return regressor._fitted if isinstance(regressor, ParametricInterpolator) else None
