"""A trajectory between its snapshots: modes, plus a spline of what they miss."""

from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import BSpline, make_interp_spline

from sklrom._core.coordinates import Array
from sklrom._core.grouping import find_gaps
from sklrom.dynamics._modes._expansion import Expansion, least_squares_modes
from sklrom.dynamics._modes._sampling import EvenSeries, rms
from sklrom.dynamics._window._held_out import spline_squares, swings

Mask = NDArray[np.bool_]

# A mode that changes by more than this in a step is not resolved by the samples.
_RESOLVED_RATE = 1.5
# Two samples stay at each end, and each of the four folds needs one.
_FEWEST_POINTS_TO_HOLD_OUT = 8
# Modes have seen the held-out samples, and can match them by aliasing, so must win by this much.
_CLEAR_GAIN = 20.0


def _helps(
    steps: Array, values: Array, modes: Expansion, is_exact: Mask, tolerances: Array
) -> Mask:
    """For each run of a batch, whether its modes help a spline between the samples.

    A few modes that hold what is rough in the data interpolate far better than a spline. Many
    modes can cancel at the samples and swing between them.
    """
    if len(steps) < _FEWEST_POINTS_TO_HOLD_OUT:
        return is_exact.copy()
    # A cubic's error is about a hundredth of the fourth differences, which are cheap to compare.
    roughness = rms(np.diff(values, 4, axis=1))
    helps = (3 * modes.n_real_terms() <= len(steps)) & (roughness > 100 * tolerances)
    if helps.any():
        missed = values[helps] - modes.take(helps)(steps)
        is_smoother = is_exact[helps] | (rms(np.diff(missed, 4, axis=1)) <= roughness[helps] / 2)
        helps[helps], missed = is_smoother, missed[is_smoother]
    if helps.any():
        helped, alone = (spline_squares(steps, y, 3) for y in (missed, values[helps]))
        is_better = is_exact[helps] | (_CLEAR_GAIN**2 * helped.sum(axis=1) <= alone.sum(axis=1))
        helps[helps] = is_better & ~swings(steps, values[helps] - missed, modes.take(helps), alone)
    return helps


def _trial_gaps(steps: Array) -> list[np.ndarray]:
    """Give masks that each cut a gap in the data, as long as the real ones if there is room."""
    is_gap = find_gaps(steps)
    stretches = np.split(steps, 1 + np.flatnonzero(is_gap))
    masks = []
    for stretch in sorted(stretches, key=np.ptp)[-2:]:
        length = min(np.diff(steps)[is_gap].max(), 0.7 * np.ptp(stretch))
        masks.append(np.abs(steps - (stretch[0] + stretch[-1]) / 2) >= length / 2)
    return [kept for kept in masks if not kept.all()]


def _across_gaps(
    steps: Array, values: Array, series: EvenSeries, expansion: Expansion
) -> tuple[Expansion | None, bool]:
    """Give the modes to put under a run's spline, if any, and whether it crosses gaps straight."""
    resolved = expansion.rates[np.abs(expansion.rates) < _RESOLVED_RATE]

    def modes(ridge: float | None, kept: np.ndarray) -> Expansion | None:
        if ridge is None or not len(resolved):
            return None
        is_kept = np.interp(np.arange(len(series.values)), steps, kept) == 1
        guess = make_interp_spline(steps[kept], values[kept], k=1)(np.arange(len(is_kept)))
        known = np.where(is_kept[:, None], series.values, guess)
        batch = EvenSeries(known[None], series.observed & is_kept)
        return least_squares_modes(batch, resolved[None], ridge).run(0)

    errors = dict.fromkeys(product((None, 0.1, 1e-4), (False, True)), 0.0)
    for kept in _trial_gaps(steps):
        for ridge, straight in errors:
            under = modes(ridge, kept)
            missed = values if under is None else values - under(steps)
            spline = BSpline(*fit_spline(steps[kept], missed[kept], straight))
            error = np.linalg.norm(spline(steps[~kept]) - missed[~kept])
            # The rates have seen the trial gap, so modes must win clearly.
            errors[ridge, straight] += float(error) * (1 if under is None else 2)
    ridge, straight = min(errors, key=errors.__getitem__)
    return modes(ridge, np.ones(len(steps), bool)), straight


def fit_inside(
    steps: Array,
    values: Array,
    series: EvenSeries,
    modes: Expansion,
    is_exact: Mask,
    tolerances: Array,
) -> list[tuple[Expansion | None, tuple[Array, Array, int]]]:
    """Give for each run of a batch the modes that help, if any, and the spline of the rest."""
    helps = _helps(steps, values, modes, is_exact, tolerances)
    under = [modes.run(run) if helps[run] else None for run in range(len(values))]
    if not find_gaps(steps).any():
        missed = values.copy()
        missed[helps] -= modes.take(helps)(steps)
        knots, coefficients, degree = fit_spline(steps, missed.swapaxes(0, 1))
        splines = [(knots, own.copy(), degree) for own in coefficients.swapaxes(0, 1)]
        return list(zip(under, splines, strict=True))
    found = []
    for run, (own, straight) in enumerate((own, True) for own in under):
        if not (helps[run] and is_exact[run]):
            own, straight = _across_gaps(steps, values[run], series.take(run), modes.run(run))
        missed = values[run] if own is None else values[run] - own(steps)
        found.append((own, fit_spline(steps, missed, straight)))
    return found


def fit_spline(steps: Array, values: Array, straight: bool = True) -> tuple[Array, Array, int]:
    """Give the knots, coefficients and degree of a spline through `values`, cubic if it can be.

    If `straight`, it follows a straight line across gaps, where it might otherwise overshoot.
    """
    if len(steps) == 1:
        steps, values = np.array([0.0, 1.0]), np.repeat(values, 2, axis=0)
    if straight and (is_gap := find_gaps(steps)).any():
        starts, ends = steps[:-1][is_gap], steps[1:][is_gap]
        # Points that start a usual step from each edge, and spread out towards the middle.
        reach = np.geomspace(np.median(np.diff(steps)[~is_gap]), (ends - starts) / 2.5, 8)
        filled = np.union1d(steps, np.r_[starts + reach, ends - reach])
        steps, values = filled, make_interp_spline(steps, values, k=1)(filled)
    degree = min(3, len(steps) - 1)
    spline = make_interp_spline(steps, values, k=degree, check_finite=False)
    return spline.t, np.ascontiguousarray(spline.c), degree
