"""Finding the parameters at which a model reproduces some readings."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import Bunch

from sklrom._core.coordinates import Array, make_queries
from sklrom.calibration import _arguments
from sklrom.calibration._box import fill_cube
from sklrom.calibration._errors import CHANCE, Budget
from sklrom.calibration._model import Gauge, Indices, Model, quietly
from sklrom.calibration._problem import Problem
from sklrom.calibration._scan import STEP, Scan
from sklrom.calibration._verdict import Verdict
from sklrom.calibration._views import view
from sklrom.pipeline import AccuracyWarning

# A residual of this share of the readings' variance can hide the minimum from a few of them.
_HEAVY = 0.25
# Weights depend on the answer only through the size of the errors, so they settle at once.
_N_ROUNDS = 3


def _pose(
    model: Model, times: Any, observed: Any, cells: Any, bounds: Any
) -> tuple[Problem, tuple[Indices, Indices], NDArray[np.bool_]]:
    """Give the problem, the rows and columns of the readings that it keeps, and which are read."""
    grid = _arguments.check_times(model, times)
    box = _arguments.check_bounds(model, bounds)
    model.probe(np.r_[grid[0], box(np.full((1, len(box)), 0.5))[0]])
    chosen, given = np.arange(model.n_cells), _arguments.as_numbers("observed", observed)
    if cells is not None:
        is_one_sensor = given.ndim == 1 and len(grid) > 1
        width = 1 if is_one_sensor or not given.ndim else given.shape[-1]
        chosen = _arguments.check_cells("cells", cells, model, width)
    n_times = None if times is None else len(grid)
    values = _arguments.check_observed(observed, n_times, len(chosen), model)
    is_read, is_masked = ~np.isnan(values), model.is_missing[chosen]
    if cells is not None and (is_lost := is_masked & is_read.any(axis=0)).any():
        raise ValueError(
            f"cells holds {chosen[is_lost][0]}, where the model has no value: that cell is masked. "
            "Drop that sensor, or give it a cell that the training snapshots have."
        )
    is_read &= ~is_masked
    if not is_read.any():
        raise ValueError("observed holds no reading, only NaN. Pass at least one number.")
    grid, rows = np.broadcast_to(grid, len(values)), np.flatnonzero(is_read.any(axis=1))
    rows, columns = rows[np.argsort(grid[rows], kind="stable")], np.flatnonzero(is_read.any(axis=0))
    typical = make_queries(grid[rows[[0, len(rows) // 2, -1]]], box(fill_cube(4, len(box))))
    gauge, kept = Gauge(model, chosen[columns], typical), values[np.ix_(rows, columns)]
    problem = Problem(
        gauge, box, grid[rows], kept, np.arange(len(columns)), np.full(len(box), STEP)
    )
    return problem, (rows, columns), is_read


def _fit(scan: Scan, noise: Array | None) -> tuple[Budget, list[tuple[Array, float]]]:
    """Search, weigh the readings by their errors at the best point, and search again."""
    problem = scan.problem
    weights = np.isfinite(problem.observed) / (np.nanmax(np.abs(problem.observed)) or 1.0)
    if noise is not None and noise.all():
        weights = np.isfinite(problem.observed) / noise
    minima = scan.minima(weights, 0.0)
    for _ in range(_N_ROUNDS):
        point = minima[0][0]
        budget = Budget(problem, point, noise)
        minima = scan.minima(budget.weights, CHANCE**2 * budget.worst_variance)
        # The errors hold for the new point if it is near, and fits about as well.
        if np.abs(minima[0][0] - point).max() < 0.01 and minima[0][1] > 0.7 * budget.cost - 1:
            break
    return budget, minima


def _relay_warnings(model: Model, X: Array) -> None:
    """Predict the answer as the user would, and raise one warning of each kind that it gives."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "X does not have valid feature names")
        model.raise_warnings(X)
    for category, message in {w.category: str(w.message) for w in caught}.items():
        warnings.warn(message, category, stacklevel=3)


def calibrate(
    model: Any,
    times: Any,
    observed: Any,
    cells: Any = None,
    *,
    noise: Any = None,
    bounds: Any = None,
    inputs: Any = None,
    input_times: Any = None,
    initial: Any = None,
) -> Bunch:
    """Find the parameters at which a model best reproduces the readings of some sensors.

    The range is scanned, and weighted least squares goes down from the best valleys. Nothing is
    random, and the model is not changed.

    Parameters
    ----------
    model : fitted regressor
        Its `X` is time and parameters, or only parameters for a steady sweep. An
        :class:`~sklrom.OperatorRegressor` may also have inputs.
    times : array-like of shape (n_times,), or None
        On the model's clock, in any order. None for a steady sweep.
    observed : array-like of shape (n_times, n_cells)
        NaN or masked where a reading is missing. For a steady sweep, a vector, or a row for each
        repeat. Without `cells`, rows may be shaped as snapshots.
    cells : array-like of shape (n_cells,), optional
        Flat indices into a snapshot, or a mask. By default, every cell.
    noise : float or array-like, optional
        The standard deviation of the readings, in their units: one, one a cell, or one a
        reading, shaped as `observed`. It may be zero. By default the residual gives it.
    bounds : array-like of shape (n_parameters, 2), optional
        Narrows the range of the runs; equal ends fix a parameter. It is needed unless the model
        predicts by a regressor that sees `X` unchanged and knows its runs, as sklrom's do.
    inputs : array-like of shape (n_input_times,) or (n_input_times, n_inputs), optional
        The known inputs of an :class:`~sklrom.OperatorRegressor`, from the start of the run.
    input_times : array-like of shape (n_input_times,), optional
        When the inputs have those values; by default `times`. They must span `times`.
    initial : array-like, optional
        The snapshot at the first of `input_times`. By default the run starts as in training.

    Returns
    -------
    result : Bunch
        parameters : ndarray of shape (n_parameters,)
            The best fit.
        covariance : ndarray of shape (n_parameters, n_parameters)
            From the noise, the model's own error, and any misfit or rival that remains.
            A 95% interval reaches 1.96 roots of its diagonal to each side.
        residuals : ndarray of shape (n_times, n_cells)
            The readings less the model's values, and NaN where there are none.

    Warns
    -----
    AccuracyWarning
        If the readings do not determine a parameter, no parameters fit, or the scan is too
        coarse. The model's own warnings are raised if they hold at the answer.

    Examples
    --------
    >>> from sklrom import ParametricInterpolator, make_queries
    >>> X = make_queries(np.linspace(0, 6, 31), [1.0, 2.0, 3.0])
    >>> model = ParametricInterpolator().fit(X, X[:, 1] * np.cos(X[:, 0]))
    >>> times = np.array([0.0, 1.0, 3.0])
    >>> calibrate(model, times, 2.4 * np.cos(times), noise=0.01).parameters.round(3).tolist()
    [2.4]
    """
    seen = view(model, times if input_times is None else input_times, inputs, initial)
    with quietly():
        problem, (rows, columns), is_read = _pose(seen, times, observed, cells, bounds)
        box, count = problem.box, np.isfinite(problem.observed).sum()
        if noise is not None:
            shapes = [np.shape(observed), is_read.shape]
            noise = _arguments.check_noise(noise, shapes, is_read)[np.ix_(rows, columns)]
        elif count <= len(box):
            raise ValueError(
                f"noise is None, but {count} reading(s) for {len(box)} parameter(s) leave nothing "
                "to estimate it from. Pass noise, or more readings."
            )
        scan = Scan(problem)
        budget, minima = _fit(scan, noise)
        if scan.is_partial and budget.residual > _HEAVY * scan.signal(budget.weights):
            scan = Scan(problem, is_whole=True)
            budget, minima = _fit(scan, noise)
        verdict = Verdict(scan, budget, minima)
    parameters = box(verdict.point[None])[0]
    _relay_warnings(seen, make_queries(np.unique(problem.times), parameters[None]))
    for message in verdict.doubts(is_noise_known=noise is not None):
        warnings.warn(message, AccuracyWarning, stacklevel=2)

    slopes = np.where(verdict.is_flat, (box.high - box.low)[box.free], box.slopes(parameters))
    covariance = np.zeros((len(parameters),) * 2)
    covariance[np.ix_(box.free, box.free)] = verdict.covariance * np.outer(slopes, slopes)
    residuals = np.full(is_read.shape, np.nan)
    residuals[np.ix_(rows, columns)] = problem.observed - verdict.predicted
    return Bunch(parameters=parameters, covariance=covariance, residuals=residuals)
