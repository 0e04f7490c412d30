"""Putting a trajectory on the even time grid that DMD needs."""

from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from sklrom._core.coordinates import Array
from sklrom._core.grouping import find_gaps

# Bounds the size of the even grid, where a few steps are far longer than the usual one.
_MOST_POINTS_A_SAMPLE = 8


class EvenSeries(NamedTuple):
    """Values at even steps, a row a step. A batch has a first axis of runs.

    `observed` is False inside gaps, where the values are only a guess.
    """

    values: Array
    observed: np.ndarray
    #: Whether the values were interpolated from uneven steps.
    is_resampled: bool = False

    @property
    def steps(self) -> Array:
        """The steps that are observed."""
        return np.flatnonzero(self.observed).astype(float)

    def part(self, rows: slice) -> "EvenSeries":
        """Some points of the series."""
        return self._replace(values=self.values[..., rows, :], observed=self.observed[rows])

    def take(self, runs: Any) -> "EvenSeries":
        """One run of a batch, or some."""
        return self._replace(values=self.values[runs])


def _quantum(times: Array) -> float:
    """The spacing to which `times` may have been rounded, in float32 or in print."""
    largest = np.abs(times).max()
    if np.array_equal(times, times.astype(np.float32)):
        single = float(np.spacing(np.float32(largest)))
    else:
        single = 0.0
    for digits in range(1, 9):
        spacing = 10.0 ** (np.floor(np.log10(largest)) - digits)
        if np.allclose(times / spacing, np.round(times / spacing), rtol=0, atol=1e-5):
            return max(spacing, single)
    return single


def is_even(times: Array) -> bool:
    """Whether increasing `times` have equal steps, up to rounding."""
    grid, step = np.linspace(times[0], times[-1], len(times), retstep=True)
    deviation = np.abs(times - grid).max()
    return bool(deviation <= 1e-4 * step or deviation <= min(0.1 * step, 1.001 * _quantum(times)))


def resample(times: Array, values: Array) -> tuple[float, EvenSeries]:
    """Give a step, and a batch of `values` at that step from the first of the rising `times`."""
    span = times[-1] - times[0]
    if len(times) == 1:
        return 1.0, EvenSeries(np.repeat(values, 2, axis=1), np.ones(2, bool))
    if is_even(times):
        return span / (len(times) - 1), EvenSeries(values, np.ones(len(times), bool))
    steps, is_gap = np.diff(times), find_gaps(times)
    usual = np.quantile(steps[~is_gap], 0.5, method="lower")
    n_steps = min(round(span / usual), _MOST_POINTS_A_SAMPLE * len(times))
    grid, step = np.linspace(times[0], times[-1], n_steps + 1, retstep=True)
    interval = np.clip(np.searchsorted(times, grid) - 1, 0, len(steps) - 1)
    nearest = np.minimum(grid - times[interval], times[interval + 1] - grid)
    observed = ~is_gap[interval] | (nearest < step / 2)
    even = CubicSpline(times, values, axis=1)(grid)
    # Across a gap a spline overshoots, and a straight line does not.
    share = ((grid - times[interval]) / steps[interval])[:, None]
    line = (1 - share) * values[:, interval] + share * values[:, interval + 1]
    return float(step), EvenSeries(np.where(observed[:, None], even, line), observed, True)


def rms(batch: Array) -> Array:
    """For each run, the root mean square of the norms of its rows. NaN counts as huge."""
    return np.sqrt(np.fmin(np.einsum("rij,rij->r", batch, batch) / batch.shape[1], 1e300))
