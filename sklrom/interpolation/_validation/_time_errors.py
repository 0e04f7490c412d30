"""The errors that the runs' own models of time bring to a blend.

Each function takes the runs' `times` and `weights` in a prediction, with a column a run, and gives
vectors of shape (n_rows, n_vectors, n_outputs), whose outer products sum to the covariance.
"""

import numpy as np
from scipy import special
from scipy.interpolate import BSpline

from sklrom._core.coordinates import Array
from sklrom.dynamics._interface import SplineForm, TimeModel
from sklrom.interpolation._runs._runs import Indices, Runs

# These bound the cost: the runs whose forecasts give directions, and the runs that count in a row.
_N_FORECASTS, _N_RUNS = 3, 8
# Speeds are taken over this share of a backtest, and are alike if their logarithms are this near.
_SHORT_STEP, _LIKE_SPEED = 1e-4, 0.5


def _spline_errors(form: SplineForm, times: Array) -> Array:
    """Give two estimates of a cubic spline's error, one from the knot on either side.

    It errs by a 24th of the fourth derivative, times the squared distances to the samples on both
    sides. The jump of its third derivative at a knot stands for the fourth.
    """
    steps, knots = (times - form.window[0]) / form.step, form.knots[3:-3]
    errors = np.zeros((len(times), 2, form.coefficients.shape[1]))
    if form.degree < 3 or len(knots) < 3:
        return errors
    # The second sample and the last but one are not knots.
    samples = np.r_[knots[0], knots[:2].mean(), knots[1:-1], knots[-2:].mean(), knots[-1]]
    right = np.clip(np.searchsorted(samples, steps), 1, len(samples) - 1)
    room = (steps - samples[right - 1]) * (samples[right] - steps)
    if len(rows := np.flatnonzero(room > 1e-6)):
        sides: Indices = np.clip(right[rows, None] + np.array([-2, -1]), 1, len(knots) - 2)
        middles = (knots[sides[..., None] + np.array([-1, 1])] + knots[sides][..., None]) / 2
        third = BSpline.construct_fast(form.knots, form.coefficients, 3)(middles, 3)
        fourth = np.diff(third, axis=2)[:, :, 0] / np.diff(middles)
        errors[rows] = form.scale * fourth * room[rows, None, None] ** 2 / 24
    return errors


def between_snapshots(runs: Runs, times: Array, weights: Array) -> Array:
    """The errors of the runs that are asked for times at which they have no snapshot."""
    errors, sizes = np.zeros((len(times), 2, runs.n_outputs)), np.abs(weights)
    counts = (sizes >= np.sort(sizes)[:, -_N_RUNS:][:, :1]) & (sizes > 1e-3)
    for run in np.flatnonzero(counts.any(axis=0)):
        if (form := runs.models[run].spline_form()) is not None:
            rows = counts[:, run]
            errors[rows] += weights[rows, run, None, None] * _spline_errors(form, times[rows, run])
    return errors


def _likeness(model: TimeModel, tested: Array, times: Array) -> Array:
    """Give for each of `times` a factor for the error of a backtest at each time `tested`.

    A forecast errs more in a sudden event than in a lull, so the errors that count at a time are
    those that were made where the run moved about as fast.
    """
    every, step = np.r_[tested, times], _SHORT_STEP * np.ptp(tested)
    ahead, behind = np.split(model.evaluate(np.r_[every + step, every - step]), 2)
    speeds = np.log(np.linalg.norm(ahead - behind, axis=1) + 1e-300)
    apart = (speeds[len(tested) :, None] - speeds[: len(tested)]) / _LIKE_SPEED
    weights = special.softmax(-np.square(apart) / 2, axis=1)
    # The errors also grow with the lead, which is counted elsewhere.
    sizes = model.forecast_error(tested - tested[0] + np.ptp(tested) / len(tested) / 2)
    usual = np.ones(len(tested)) if sizes is None or not sizes.all() else (sizes / sizes.max()) ** 2
    return np.sqrt(weights * usual.sum() / (weights @ usual)[:, None])


def of_forecasts(
    runs: Runs, times: Array, weights: Array, points: Indices, is_rough: bool
) -> Array:
    """The errors of the runs that must forecast, in the directions of those that count most.

    `points` numbers the rows by their parameters. If `is_rough`, the errors do not follow the runs'
    speeds, and are taken as independent.
    """
    leads, sizes = runs.leads(times, runs.everyone), np.zeros(weights.shape)
    for run in np.flatnonzero((leads * weights).any(axis=0)):
        if (errors := runs.models[run].forecast_error(leads[:, run])) is not None:
            sizes[:, run] = weights[:, run] * errors
    total, by_point = np.square(sizes).sum(axis=1), np.zeros((points.max() + 1, len(runs)))
    if not is_rough:  # Neighbours' forecasts often err alike.
        total = np.maximum(total, np.square(sizes.sum(axis=1)))
    np.add.at(by_point, points, np.square(sizes))
    most = np.argsort(-by_point)[:, :_N_FORECASTS]
    shares = np.take_along_axis(by_point, most, axis=1)
    squares = (shares / (shares.sum(axis=1, keepdims=True) + 1e-300))[points] * total[:, None]
    tests = {run: runs.models[run].backtest() for run in np.unique(most[points][squares > 0])}
    count = max((len(test[0]) for test in tests.values() if test), default=0)
    vectors = np.zeros((*squares.shape, count, runs.n_outputs))
    for run, test in tests.items():
        if test is not None:
            rows, places = np.nonzero((most[points] == run) & (squares > 0))
            errors = test[1] / (np.linalg.norm(test[1]) or 1.0)
            if not is_rough:
                errors = errors * _likeness(runs.models[run], test[0], times[rows, run])[:, :, None]
            vectors[rows, places, : len(test[0])] = (
                squares[rows, places, None, None] ** 0.5 * errors
            )
    return vectors.reshape(len(times), -1, runs.n_outputs)
