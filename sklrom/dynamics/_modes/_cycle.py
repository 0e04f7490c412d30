"""Limit cycles: finding a period, and the one shape that repeats. Time is counted in steps."""

from typing import Any, NamedTuple

import numpy as np
from scipy import fft, sparse
from scipy.interpolate import BSpline, make_interp_spline
from scipy.sparse.linalg import splu

from sklrom._core.coordinates import Array
from sklrom.dynamics._modes._expansion import Expansion
from sklrom.dynamics._modes._sampling import EvenSeries

# A cubic spline with this many knots in its shortest wave holds that wave to 0.1%.
_KNOTS_A_WAVE = 6


class Cycle(NamedTuple):
    """A periodic cubic spline, with its knots spread evenly from the step `origin`."""

    origin: float
    period: float
    coefficients: Array

    def __call__(self, steps: Array) -> Array:
        """Evaluate at `steps`."""
        size = len(self.coefficients)
        wrapped = self.coefficients[np.arange(size + 3) % size]
        spline = BSpline.construct_fast(np.arange(-3.0, size + 4), wrapped, 3)
        return spline((steps - self.origin) / self.period % 1 * size)

    def harmonics(self) -> Expansion:
        """Give the mean, and the multiples of the frequency that the steps resolve."""
        size = max(len(self.coefficients), 4)
        transform = fft.rfft(self(self.origin + self.period * np.arange(size) / size), axis=0)
        rates = 2j * np.pi * np.arange(min((size + 1) // 2, np.ceil(self.period / 2))) / self.period
        factors = np.where(rates == 0, 1, 2) / size * np.exp(-rates * self.origin)
        return Expansion(rates, np.zeros(len(rates)), transform[: len(rates)] * factors[:, None])


class Cycles(NamedTuple):
    """A cycle for each run of a batch. It is used as a batch of `Expansion`s is."""

    cycles: list[Cycle]

    def __call__(self, steps: Array) -> Array:
        """Evaluate at `steps`."""
        return np.array([cycle(steps) for cycle in self.cycles])

    def take(self, runs: Any) -> "Cycles":
        """Some of the runs."""
        return Cycles([self.cycles[run] for run in runs])

    def run(self, index: int) -> Cycle:
        """One of the runs."""
        return self.cycles[index]


def find_periods(batch: Array) -> list[list[float]]:
    """Give the first lag at which each run's last third comes back, and any far closer return."""
    n_points, length = batch.shape[1], batch.shape[1] // 3
    if length < 3:
        return [[] for _ in batch]
    backwards = (batch - batch[:, -length:].mean(axis=1, keepdims=True))[:, ::-1]
    size = fft.next_fast_len(n_points, real=True)
    whole, end = (fft.rfft(part, size, 1) for part in (backwards, backwards[:, :length]))
    overlaps = fft.irfft(np.einsum("rij,rij->ri", whole, np.conj(end, out=end)), size)
    squares = np.einsum("rij,rij->ri", backwards, backwards)
    totals = np.cumsum(np.pad(squares, ((0, 0), (1, 0))), axis=1)
    distances = totals[:, length, None] + totals[:, length:] - totals[:, :-length]
    distances -= 2 * overlaps[:, : n_points - length + 1]
    return [_dips(row, 1e-12 * total) for row, total in zip(distances, totals[:, -1], strict=True)]


def _dips(distances: Array, rounding: float) -> list[float]:
    before, here, after = distances[:-2], distances[1:-1], distances[2:]
    farthest = np.maximum.accumulate(here)
    periods, closest = [], np.inf
    is_dip = (here < before) & (here <= after) & (here < farthest / 2)
    for index in np.flatnonzero(is_dip & (farthest > rounding)):
        slope, bend = after[index] - before[index], after[index] + before[index] - 2 * here[index]
        depth = max(here[index] - slope**2 / (8 * bend), 0.01 * bend)
        if depth < closest / 2:
            periods.append(float(index + 1 - slope / (2 * bend)))
            closest = depth
    return periods[:1] + periods[1:][-1:]


def refine_period(series: EvenSeries, period: float) -> float:
    """Give the nearby period by whose multiples `series` best maps onto itself."""
    last = len(series.values) - 1
    if last < period + 3:
        return period
    spline = make_interp_spline(np.arange(last + 1.0), series.values, check_finite=False)
    count, most = 1, max(1, int(2 * last / 3 / period))
    while True:
        lag = count * period
        steps = series.steps[series.steps >= lag + 1].astype(int)
        steps = steps[series.observed[np.round(steps - lag).astype(int)]]
        for _ in range(8):
            missed, slope = spline(steps - lag) - series.values[steps], spline(steps - lag, 1)
            change = np.clip(np.vdot(missed, slope) / (np.vdot(slope, slope) or 1.0), -1, 1)
            lag += change
            if abs(change) < 1e-6:
                break
        period = max(2.0, float(lag / count))
        if count == most:
            return period
        count = min(4 * count, most)


def fit_cycle(series: EvenSeries, period: float, shortest_wave: float) -> Cycle:
    """Fold `series` onto one period, and fit a spline that smooths away shorter waves.

    Successive periods fall between one another's samples, so together they resolve a shape that
    is too sharp for the steps.
    """
    steps, origin = series.steps, len(series.values) - 1.0
    size = max(8, round(_KNOTS_A_WAVE * period / shortest_wave))
    places = (steps - origin) / period % 1 * size
    rows = BSpline.design_matrix(places, np.arange(-3.0, size + 4), 3)
    design = sparse.csr_matrix((rows.data, rows.indices % size, rows.indptr), (len(steps), size))
    # The square of the fourth difference, wrapped around.
    stencil, knots = np.array([1, -8, 28, -56, 70, -56, 28, -8, 1]), np.arange(size)[:, None]
    cells = (np.repeat(knots, 9), ((knots + np.arange(-4, 5)) % size).ravel())
    roughness = sparse.csr_matrix((np.tile(stencil, size), cells), (size, size))
    weight = len(steps) / size * (_KNOTS_A_WAVE / (2 * np.pi)) ** 8
    solver = splu((design.T @ design + weight * roughness).tocsc())
    return Cycle(origin, period, solver.solve(design.T @ series.values[series.observed]))
