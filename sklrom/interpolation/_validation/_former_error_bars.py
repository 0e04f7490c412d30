"""The error bars of models that were saved in earlier formats. No new model uses them."""

from functools import cached_property

import numpy as np

from sklrom._core.coordinates import Array, make_queries
from sklrom._core.grouping import distinct_rows
from sklrom.interpolation._runs._blend import Blend
from sklrom.interpolation._runs._runs import Indices
from sklrom.interpolation._schemes._axes import Axes
from sklrom.interpolation._validation._error_bars import ErrorBars, limited
from sklrom.interpolation._validation._neighbours import ByGaps, Near, is_gridded
from sklrom.interpolation._validation._time_errors import of_forecasts

# Format 2's values: the runs and times that measure the order, and the distances that it counts.
_N_HELD_OUT, _N_TIMES, _N_NEAREST = 8, 48, 4
_LEAST_ORDER, _LINEAR, _MOST_ORDER = 0.25, 0.5, 1.5


def error_bars_of(blend: Blend) -> ErrorBars:
    """A model from format 2 keeps its error bars, but on a grid, where they were far too narrow."""
    if not blend.state.get("has_former_bars"):
        return ErrorBars(blend)
    points = Axes(blend.runs.parameters)(blend.runs.parameters)
    is_grid = points.shape[1] > 1 and any(is_gridded(points, at) for at in range(points.shape[1]))
    return ErrorBars(blend) if is_grid else FormerErrorBars(blend)


class FormerErrorBars(ErrorBars):
    """Takes each held-out error at its run's own parameters, and leaves out that of the splines."""

    @cached_property
    def _axes(self) -> Axes:
        return Axes(self._runs.parameters, self._blend.scheme.log_axes)

    @cached_property
    def _gaps(self) -> ByGaps:
        n_axes = self._axes(self._runs.parameters).shape[1]
        return ByGaps(self._blend, self._axes, list(range(n_axes)))

    def _error(self, run: int, times: Array, others: Indices) -> Array:
        X = make_queries(times, self._runs.parameters[[run]])
        return self._blend.predict(X, others) - self._runs.models[run].evaluate(times)

    @cached_property
    def _order(self) -> float:
        """The power of its remoteness as which the error of a held-out run grows."""
        points, rises = self._axes(self._runs.parameters), np.zeros(2)
        if len(points) < 2 * points.shape[1] + 3:
            return _LINEAR
        inner = np.flatnonzero(((points > points.min(0)) & (points < points.max(0))).all(axis=1))
        inner = inner if len(inner) > 1 else self._runs.everyone
        for run in np.unique(
            inner[np.linspace(0, len(inner) - 1, _N_HELD_OUT).round().astype(int)]
        ):
            others = self._gaps.others(run)
            splits = others, np.intersect1d(others, self._gaps.fewer(run))
            times, count = self._runs.times_of(run, _N_TIMES), min(_N_NEAREST, len(splits[1]))
            try:
                errors = [np.linalg.norm(self._error(run, times, some)) for some in splits]
            except (np.linalg.LinAlgError, OverflowError):
                continue
            if min(errors) > 0:
                near, far = (self._gaps.distances(run, some)[:count].prod() for some in splits)
                rises += np.log([errors[1] / errors[0], far / near])
        order = rises[0] / rises[1] if rises[1] > 0 else _LINEAR
        return float(np.clip(order, _LEAST_ORDER, _MOST_ORDER))

    def of_interpolation(self, X: Array, is_rough: bool = False) -> Array:
        if len(self._runs) == 1:
            return super().of_interpolation(X)
        points, index = distinct_rows(X[:, 1:])
        near = self._gaps.near(points, self._order)
        runs, shares, limits = Near._make(part[index] for part in near)
        times, errors = self._blend.sources(X)[0], np.empty((*runs.shape, self._runs.n_outputs))
        for run in np.unique(runs):
            rows, places = np.nonzero(runs == run)
            # A run tells most about the moments that it has data for, or that are forecasts.
            (start, end), asked = self._runs.time_ranges[run], X[rows, 0]
            own = np.clip(times[rows, run], np.minimum(asked, start), np.maximum(asked, end))
            errors[rows, places] = self._error(run, own, self._gaps.others(run))
        return limited(shares[:, :, None] * errors, limits)

    def of_time(self, X: Array, is_rough: bool = False) -> Array:
        return of_forecasts(self._runs, *self._blend.sources(X), distinct_rows(X[:, 1:])[1], True)


def process_deviations(blend: Blend, X: Array) -> list[Array]:
    """As `ErrorBars`, for a model from format 1: the variance of its Gaussian process."""
    runs, found = blend.runs, [np.empty(0)] * len(X)
    for rows, some in runs.groups(X, blend.scheme):
        interpolant = runs.interpolant(some, blend.scheme)
        if interpolant.process is None:
            raise ValueError(
                "This model was saved by an earlier release, in which return_std=True needs "
                "method='gp' and two runs at each time. Fit it again."
            )
        values = np.stack([runs.models[run].evaluate(X[rows, 0]) for run in some], axis=1)
        spread = interpolant.process.spread(interpolant.axes(X[rows, 1:]))
        for row, size, at_time in zip(rows, spread, values, strict=True):
            found[row] = size * interpolant.process.directions(at_time)
    return found
