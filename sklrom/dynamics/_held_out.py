"""Judging a model between the samples, by leaving some of them out. Time is counted in steps."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage
from scipy.interpolate import make_interp_spline

from sklrom._core.coordinates import Array
from sklrom._core.grouping import find_gaps
from sklrom.dynamics._dmd import Expansion

# Each held-out sample then has three kept ones on either side, so gaps do not interact.
_N_FOLDS = 4
_FLEETING = 0.5  # decay rate a step


def held_out_squares(n_points: int, predict: Callable[[np.ndarray], Array], values: Array) -> Array:
    """The squared error of each inner sample, when `predict` is given a mask that leaves it out."""
    squares = np.zeros(n_points)
    for fold in range(_N_FOLDS):
        kept = np.ones(n_points, bool)
        kept[2 + fold : -2 : _N_FOLDS] = False
        squares[~kept] = np.square(predict(kept) - values[~kept]).sum(axis=1)
    return squares[2:-2]


def spline_squares(steps: Array, values: Array, degree: int) -> Array:
    """As `held_out_squares`, for an interpolating spline."""

    def predict(kept: np.ndarray) -> Array:
        spline = make_interp_spline(steps[kept], values[kept], degree, check_finite=False)
        return spline(steps[~kept])

    return held_out_squares(len(steps), predict, values)


def swings(steps: Array, at_samples: Array, expansion: Expansion, squares: Array) -> bool:
    """Whether modes stray from the spline through their own samples, by more than it could err.

    Its held-out `squares` bound its error, and tenfold even in its end intervals. Modes that die
    within a few steps can stray unseen, so they get no such room.
    """
    middles = (steps[1:] + steps[:-1]) / 2
    spline = make_interp_spline(steps, at_samples, check_finite=False)
    apart = np.square(expansion(middles) - spline(middles)).sum(axis=1)
    nearby = ndimage.maximum_filter1d(np.pad(squares, (2, 1), "edge"), 5)
    allowed = 10.0 if expansion.rates.real.min() > -_FLEETING else 0.1
    return bool(((apart > allowed * nearby + 1e-12) & ~find_gaps(steps)).any())


def is_clearly_lower(squares: Array, rival: Array) -> bool:
    """Whether squared errors are below their rivals by two standard errors.

    Each difference is relative to the errors around it, so that one rough stretch cannot decide.
    """
    around = ndimage.convolve1d(rival + squares, np.ones(15) / 15, mode="reflect")
    gains = (rival - squares) / np.maximum(around, 1e-300)
    return bool(gains.mean() * np.sqrt(len(gains)) > 2 * gains.std())
