"""The spline that takes a model through its training snapshots."""

import numpy as np
from scipy.interpolate import make_interp_spline

from sklrom._coordinates import Array
from sklrom.dynamics._dmd import Expansion, least_squares_modes
from sklrom.dynamics._forecast import n_real_terms
from sklrom.dynamics._sampling import EvenSeries

# A mode that changes by more than this in a step is not resolved by the samples.
_RESOLVED_RATE = 1.5


def modes_between_samples(series: EvenSeries, expansion: Expansion) -> Expansion | None:
    """Give the modes that help a spline between the samples, if any do.

    A few modes that hold what is rough in the data interpolate far better than a spline. Many
    modes can cancel at the samples and swing between them, and then the spline takes the whole
    of the data; except across a gap, which only smooth, strongly regularised modes can bridge.
    """
    if 3 * n_real_terms(expansion) <= series.observed.sum():
        steps = np.flatnonzero(series.observed)
        missed = series.values[steps] - expansion(steps.astype(float))
        rough = [
            np.linalg.norm(np.diff(part, 4, axis=0)) for part in (missed, series.values[steps])
        ]
        if rough[0] <= 0.05 * rough[1]:
            return expansion
    resolved = expansion.rates[np.abs(expansion.rates) < _RESOLVED_RATE]
    if series.observed.all() or not len(resolved):
        return None
    return least_squares_modes(series, resolved, ridge=0.1)


def fit_spline(steps: Array, values: Array, series: EvenSeries) -> tuple[Array, Array, int]:
    """Give the knots, coefficients and degree of a spline through `values`, cubic if it can be.

    It follows a straight line across the gaps of `series`, where it would otherwise overshoot.
    """
    if not series.observed.all():
        filled = np.union1d(steps, np.flatnonzero(~series.observed))
        steps, values = filled, make_interp_spline(steps, values, k=1)(filled)
    if len(steps) == 1:
        steps, values = np.array([0.0, 1.0]), np.repeat(values, 2, axis=0)
    degree = min(3, len(steps) - 1)
    spline = make_interp_spline(steps, values, k=degree, check_finite=False)
    return spline.t, np.ascontiguousarray(spline.c), degree
