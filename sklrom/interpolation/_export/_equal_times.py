"""The formulas of `EqualTimes`, and of `SameModes`, which adds modes to it."""

from functools import partial
from typing import Any

import numpy as np

from sklrom._core.coordinates import Array
from sklrom.interpolation._alignment._pooling import Process
from sklrom.interpolation._alignment._same_modes import SameModes, Spectra
from sklrom.interpolation._export._histories import histories, pooled, weighted_sum
from sklrom.interpolation._export._tables import FINE, Formula, Tables, breaks, rows_of
from sklrom.interpolation._export._weights import weights_of
from sklrom.interpolation._runs._blend import Blend
from sklrom.interpolation._runs._coverage import REACHES, usable
from sklrom.interpolation._runs._runs import Indices, Runs
from sklrom.interpolation._schemes._scheme import Scheme


class _Groups:
    """The sets of runs that serve some time between `low` and `high`, as in `Runs.groups`."""

    def __init__(self, runs: Runs, scheme: Scheme, low: float, high: float) -> None:
        self._runs, self._scheme = runs, scheme
        ends = np.clip(np.r_[runs.coverage.starts, runs.coverage.ends], low, high)
        times = np.union1d(np.linspace(low, high, 257), ends)
        for _ in range(64):  # Each change is bisected down to neighbouring floats.
            changes = np.flatnonzero(np.diff(self._usable(times), axis=0).any(axis=(1, 2)))
            times = np.union1d(times, (times[changes] + times[changes + 1]) / 2)
        patterns = self._usable(times)
        changes = np.flatnonzero(np.diff(patterns, axis=0).any(axis=(1, 2)))
        patterns = patterns[np.r_[0, changes + 1]].reshape(-1, len(runs))
        masks, index = np.unique(patterns, axis=0, return_inverse=True)
        self._last_times, self._choices = times[changes], index.reshape(-1, len(REACHES))
        self.members: list[Indices] = [np.flatnonzero(mask) for mask in masks]

    def _usable(self, times: Array) -> Array:
        overreach = self._runs.coverage.overreach(times)
        return np.stack([usable(overreach, reach) for reach in REACHES], axis=1)

    def __call__(self, X: Array) -> Any:
        """Give the number of each row's set."""
        if len(self.members) == 1:
            return np.zeros(1, int)
        choices = rows_of(self._choices, np.searchsorted(self._last_times, X[:, 0]))
        axes = (self._runs.interpolant(some, self._scheme).axes for some in self.members)
        is_outside = np.column_stack([own.is_outside(X[:, 1:]) for own in axes])
        chosen = choices[:, -1]
        for reach in reversed(range(len(REACHES) - 1)):
            is_own = choices[:, [reach]] == np.arange(len(self.members))
            chosen = np.where((is_outside & is_own).any(axis=1), chosen, choices[:, reach])
        return chosen

    def weights(self, chosen: Any, scheme: Scheme, points: Array) -> Array:
        """Give the weights of all runs, in each row's `chosen` set."""
        weights = weights_of(self._runs, self.members[0], scheme, points)
        for number, some in enumerate(self.members[1:], 1):
            own = weights_of(self._runs, some, scheme, points)
            weights = np.where((chosen == number)[:, None], own, weights)
        return weights


def _late_errors(runs: Runs, run: int, times: Array) -> Array:
    """The growth of a run's forecast error since the end of the window."""
    start, end = runs.window
    leads = np.clip(np.r_[end, times], end, 2 * end - start) - runs.time_ranges[run, 1]
    sizes = runs.models[run].forecast_error(leads)
    return 0 * times if sizes is None else sizes[1:] - sizes[0]


def _pooling(runs: Runs, process: Process, groups: _Groups, ends: Array) -> Any:
    edges = breaks(ends, [runs.window[1]], np.ptp(ends) / 16)
    errors = Tables(
        [partial(_late_errors, runs, n) for n in range(len(runs))],
        [edges] * len(runs),
        tolerance=FINE,
    )
    precisions = np.zeros((len(groups.members), len(runs), len(runs)))
    for precision, some in zip(precisions, groups.members, strict=True):
        precision[np.ix_(some, some)] = process.precision(runs.parameters[some])[0]
    return lambda weights, times, chosen: pooled(
        weights, errors(times)[:, :, 0] / process.size, rows_of(precisions, chosen)
    )


def equal_times(blend: Blend, box: Array, whole: Runs | None = None) -> Formula:
    """Give the formula of a blend at equal times, for rows between those of `box`."""
    runs, state, (low, high) = blend.runs, blend.state, box[:, 0]
    scheme, steady = blend.scheme, Scheme(*state["forecast_scheme"])
    groups, values, pool = _Groups(runs, scheme, low, high), histories(runs, box[:, 0], whole), None
    if state["pooling"] and high > runs.window[1]:
        pool = _pooling(runs, Process(*state["pooling"]), groups, box[:, 0])
    starts, ends = runs.time_ranges.T
    shared = np.array([[starts[some].max(), ends[some].min()] for some in groups.members])
    is_within_data = (shared[:, 0] <= low).all() and (shared[:, 1] >= high).all()

    def blended(weights: Array, own: Scheme, found: Array) -> Array:
        return weighted_sum(weights, found) + runs.share_of_origin(weights, own)

    def predict(X: Array) -> Array:
        times, points, chosen = X[:, :1], X[:, 1:], groups(X)
        weights = later = groups.weights(chosen, scheme, points)
        result = blended(weights, scheme, now := values(times))
        if steady != scheme and not is_within_data:
            later, limits = groups.weights(chosen, steady, points), rows_of(shared, chosen)
            held = values(np.clip(times, limits[:, :1], limits[:, 1:]))
            offset = blended(weights, scheme, held) - blended(later, steady, held)
            offset = np.where(limits[:, :1] <= limits[:, 1:], offset, 0.0)
            result = blended(later, steady, now) + offset
        return result + weighted_sum(pool(later, times, chosen) - later, now) if pool else result

    return predict


def same_modes(blend: SameModes, box: Array) -> Formula:
    """Give the formula of a blend of spectra, for rows between those of `box`."""
    runs, rest = blend.runs, equal_times(blend._rest, box, blend.runs)
    spectra, rate_scheme = Spectra(*blend.state["spectra"]), Scheme(*blend.state["rate_scheme"])

    def of_modes(scheme: Scheme, points: Array, *tables: Array) -> list[Any]:
        """Interpolate each column of the `tables` among the runs that have that mode."""
        found: list[Any] = [0.0] * len(tables)
        for having in np.unique(spectra.is_present, axis=1).T:
            is_own = (spectra.is_present == having[:, None]).all(axis=0)
            weights = weights_of(runs, np.flatnonzero(having), scheme, points)
            found = [a + weights @ (b * is_own) for a, b in zip(found, tables, strict=True)]
        return found

    def predict(X: Array) -> Array:
        at, points = X[:, :1] - spectra.origin, X[:, 1:]
        growths, speeds = of_modes(rate_scheme, points, spectra.rates.real, spectra.rates.imag)
        growths = np.minimum(growths, np.maximum(spectra.rates.real.max(axis=0), 0))
        angles = at * speeds + of_modes(blend.scheme.for_shapes, points, spectra.angles)[0]
        early, late = np.maximum(at, spectra.horizon[0]), np.minimum(at, spectra.horizon[1])
        sizes = np.exp(np.minimum(np.where(growths > 0, late, early) * growths, 200))
        waves = np.hstack([sizes * np.cos(angles), -sizes * np.sin(angles)])
        shapes = np.hstack([spectra.shapes.real, spectra.shapes.imag])
        own = weights_of(runs, runs.everyone, blend.scheme, points) @ shapes.reshape(len(runs), -1)
        return rest(X) + weighted_sum(waves, own.reshape(-1, *shapes.shape[1:]))

    return predict
