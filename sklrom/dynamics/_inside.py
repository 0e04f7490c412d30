"""A trajectory between its snapshots: modes, plus a spline of what they miss."""

import numpy as np
from scipy.interpolate import make_interp_spline

from sklrom._coordinates import Array, find_gaps
from sklrom.dynamics._dmd import Expansion, least_squares_modes, n_real_terms
from sklrom.dynamics._held_out import spline_squares, swings
from sklrom.dynamics._sampling import EvenSeries

# A mode that changes by more than this in a step is not resolved by the samples.
_RESOLVED_RATE = 1.5
_FEWEST_POINTS_TO_HOLD_OUT = 8
# Modes have seen the held-out samples, and can match them by aliasing, so must win by this much.
_CLEAR_GAIN = 20.0


def modes_between_samples(
    steps: Array, values: Array, series: EvenSeries, expansion: Expansion, is_exact: bool
) -> Expansion | None:
    """Give the modes that help a spline between the samples, if any do.

    A few modes that hold what is rough in the data interpolate far better than a spline. Many
    modes can cancel at the samples and swing between them, and then the spline takes the whole
    of the data; except across a gap, which only smooth, strongly regularised modes can bridge.
    """
    if len(steps) < _FEWEST_POINTS_TO_HOLD_OUT:
        if is_exact:
            return expansion
    elif 3 * n_real_terms(expansion) <= len(steps):
        at_samples = expansion(steps)
        helped, alone = (spline_squares(steps, y, 3) for y in (values - at_samples, values))
        is_better = is_exact or _CLEAR_GAIN**2 * helped.sum() <= alone.sum()
        if is_better and not swings(steps, at_samples, expansion, alone):
            return expansion
    resolved = expansion.rates[np.abs(expansion.rates) < _RESOLVED_RATE]
    if series.observed.all() or not len(resolved):
        return None
    return least_squares_modes(series, resolved, ridge=0.1)


def fit_spline(steps: Array, values: Array) -> tuple[Array, Array, int]:
    """Give the knots, coefficients and degree of a spline through `values`, cubic if it can be.

    It follows a straight line across gaps, where it would otherwise overshoot.
    """
    if len(steps) == 1:
        steps, values = np.array([0.0, 1.0]), np.repeat(values, 2, axis=0)
    if (is_gap := find_gaps(steps)).any():
        starts, ends = steps[:-1][is_gap], steps[1:][is_gap]
        # Points that start a usual step from each edge, and spread out towards the middle.
        reach = np.geomspace(np.median(np.diff(steps)[~is_gap]), (ends - starts) / 2.5, 8)
        filled = np.union1d(steps, np.r_[starts + reach, ends - reach])
        steps, values = filled, make_interp_spline(steps, values, k=1)(filled)
    degree = min(3, len(steps) - 1)
    spline = make_interp_spline(steps, values, k=degree, check_finite=False)
    return spline.t, np.ascontiguousarray(spline.c), degree
