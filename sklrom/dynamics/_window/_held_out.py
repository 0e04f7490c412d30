"""Judging a model between the samples, by leaving some of them out. Time is counted in steps."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.interpolate import BSpline, make_interp_spline

from sklrom._core.coordinates import Array
from sklrom._core.grouping import find_gaps
from sklrom.dynamics._modes._expansion import Expansion

# Each held-out sample then has three kept ones on either side, so gaps do not interact.
_N_FOLDS = 4
_FLEETING = 0.5  # decay rate a step


def held_out_squares(n_points: int, predict: Callable[[np.ndarray], Array], values: Array) -> Array:
    """The squared error of each inner sample, when `predict` is given a mask that leaves it out.

    Here and below, `values` are those of one run or of a batch.
    """
    squares = np.zeros(values.shape[:-1])
    for fold in range(_N_FOLDS):
        kept = np.ones(n_points, bool)
        kept[2 + fold : -2 : _N_FOLDS] = False
        squares[..., ~kept] = np.square(predict(kept) - values[..., ~kept, :]).sum(axis=-1)
    return squares[..., 2:-2]


def _spline(steps: Array, values: Array, degree: int = 3) -> BSpline:
    return make_interp_spline(steps, values, degree, axis=values.ndim - 2, check_finite=False)


def spline_squares(steps: Array, values: Array, degree: int) -> Array:
    """As `held_out_squares`, for an interpolating spline."""

    def predict(kept: np.ndarray) -> Array:
        return _spline(steps[kept], values[..., kept, :], degree)(steps[~kept])

    return held_out_squares(len(steps), predict, values)


def swings(steps: Array, at_samples: Array, expansion: Expansion, squares: Array) -> Any:
    """Whether modes stray from the spline through their own samples, by more than it could err.

    Its held-out `squares` bound its error, and tenfold even in its end intervals. Modes that die
    within a few steps can stray unseen, so they get no such room.
    """
    middles = (steps[1:] + steps[:-1]) / 2
    apart = np.square(expansion(middles) - _spline(steps, at_samples)(middles)).sum(axis=-1)
    padded = squares.take(np.arange(len(middles)) - 2, axis=-1, mode="clip")
    allowed = np.where(expansion.rates.real.min(axis=-1, keepdims=True) > -_FLEETING, 10.0, 0.1)
    bounds = allowed * ndimage.maximum_filter1d(padded, 5) + 1e-12
    return ((apart > bounds) & ~find_gaps(steps)).any(axis=-1)


def is_clearly_lower(squares: Array, rival: Array) -> bool:
    """Whether squared errors are below their rivals by two standard errors.

    Each difference is relative to the errors around it, so that one rough stretch cannot decide.
    """
    around = ndimage.convolve1d(rival + squares, np.ones(15) / 15, mode="reflect")
    gains = (rival - squares) / np.maximum(around, 1e-300)
    return bool(gains.mean() * np.sqrt(len(gains)) > 2 * gains.std())
