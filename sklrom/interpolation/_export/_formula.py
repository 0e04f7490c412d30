"""All that other folders need in order to export fitted runs."""

import numpy as np
from numpy.typing import NDArray

from sklrom._core.coordinates import Array
from sklrom.interpolation._alignment._same_modes import SameModes
from sklrom.interpolation._alignment._same_moments import SameMoments
from sklrom.interpolation._export._equal_times import equal_times, same_modes
from sklrom.interpolation._export._same_moments import same_moments
from sklrom.interpolation._export._tables import Formula, breaks, rows_of, tabulate
from sklrom.interpolation._export._weights import kriging_weights
from sklrom.interpolation._fitted import FittedRuns

__all__ = [
    "Formula",
    "breaks",
    "formula_of",
    "is_off_plane",
    "kriging_weights",
    "parameter_box",
    "rows_of",
    "tabulate",
]


def parameter_box(runs: FittedRuns) -> Array:
    """The least and greatest parameters that are no extrapolation, as two rows."""
    return runs._bounds


def is_off_plane(runs: FittedRuns, points: Array) -> NDArray[np.bool_]:
    """Which `points` break a relation between the parameters that all the runs obey."""
    known = runs.parameters
    return runs._axes.is_outside(np.clip(points, known.min(axis=0), known.max(axis=0)))


def formula_of(runs: FittedRuns, box: Array) -> Formula:
    """Give a formula for `runs.predict`, which holds for rows between the two of `box`."""
    if isinstance(blend := runs._blend, SameMoments):
        return same_moments(blend, box)
    return same_modes(blend, box) if isinstance(blend, SameModes) else equal_times(blend, box)
