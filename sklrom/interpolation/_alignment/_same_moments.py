"""Blending runs at corresponding moments, each of which a run reaches at its own time."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Self

import numpy as np

from sklrom._core.coordinates import Array, make_queries
from sklrom._core.grouping import distinct_rows
from sklrom._core.memory import row_batches
from sklrom.interpolation._alignment._base import Alignment
from sklrom.interpolation._alignment._clocks import Clocks, candidate_clocks
from sklrom.interpolation._alignment._pooling import Pooling, Process
from sklrom.interpolation._alignment._warp import Warp, times_of
from sklrom.interpolation._runs._runs import Indices, Runs
from sklrom.interpolation._schemes._scheme import NEGLIGIBLE_WEIGHT, Scheme
from sklrom.interpolation._validation._cross_validation import CrossValidation

# Over this share of the window, after it, the forecast's weights take over.
_HANDOVER = 0.05


class SameMoments(Alignment):
    """Interpolates the runs' clocks, and blends the runs at the moment that the new clock shows.

    The first of the `warps` leads from time to a shared clock, and any second one corrects that
    within each cycle. Only the `timed` runs have a clock of their own.
    """

    def __init__(self, runs: Runs, state: dict[str, Any]) -> None:
        super().__init__(runs, state)
        self._timed: Indices = state["timed"].astype(np.intp)
        self._forecast_scheme = Scheme(*state["forecast_scheme"])
        self._schemes = [Scheme(*state["clock_scheme"]), self.scheme.for_shapes]
        self._warps = [Warp(*warp) for warp in state["warps"]]
        if len(untimed := np.setdiff1d(runs.everyone, self._timed)):
            for index, (warp, scheme) in enumerate(zip(self._warps, self._schemes, strict=False)):
                table = warp.table.copy()
                table[untimed] = warp.blend(
                    runs.weights(self._timed, scheme, runs.parameters[untimed])
                )
                self._warps[index] = warp._replace(table=table)
        self._pooling = Pooling(runs, Process(*state["process"]))

    @classmethod
    def variants(cls, cv: CrossValidation) -> Iterator[Callable[[], Self]]:
        return (partial(cls._with_clocks, cv, clocks, {}) for clocks in candidate_clocks(cv))

    @classmethod
    def _with_clocks(cls, cv: CrossValidation, clocks: Clocks, made: dict[Any, Self]) -> Self:
        """Give the best blend of these `clocks`. Those `made` before keep their errors."""
        blends = []
        for key, state in clocks.states():
            made[key] = made.get(key) or cls(cv.runs, state)
            blends.append(made[key])
        best = cv.best(blends, margin=1.0)
        best.state["error"] = cv.error(best) * cv.size
        return best

    def _own_times(self, X: Array, among: Indices, scheme: Scheme | None = None) -> Array:
        """Give each run's time, as a column, at the moment of each row."""
        runs, (points, point_index) = self.runs, distinct_rows(X[:, 1:])
        timed = among if len(self._timed) == len(runs) else np.intersect1d(among, self._timed)
        moments = X[:, 0].copy()
        rows = np.split(np.argsort(point_index, kind="stable"), np.cumsum(np.bincount(point_index)))
        for warp, own in zip(self._warps, self._schemes, strict=False):
            weights = runs.weights(timed if len(timed) else among, scheme or own, points)
            for some, clock in zip(rows, warp.blend(weights), strict=False):
                moments[some] = warp.shared(moments[some], clock)
        return times_of(moments, self._warps, among)

    def _errors(self, leads: Array, ahead: Array, among: Indices) -> Array:
        """Give the error that each run would bring to rows that are `ahead` of all data."""
        errors, span = np.zeros(leads.shape), np.ptp(self.runs.window)
        columns = np.flatnonzero(leads.any(axis=0))
        # Far out, a forecast's error is mostly in its phase, which no other run can mend.
        pairs = np.clip(np.broadcast_arrays(leads.T[columns], ahead), -span, span).swapaxes(0, 1)
        for column, both in zip(columns, pairs, strict=True):
            sizes = self.runs.models[among[column]].forecast_error(both)
            if sizes is None:  # Without evidence, a forecast is no better than standing still.
                sizes = self.state["speed"] * np.abs(both)
                errors[:, column] = np.maximum(sizes[0] - sizes[1], 0)
            else:  # In a forecast, what is below the blend's own error is not worth mending.
                allowed = np.minimum(sizes[1], self.state.get("error", np.inf))
                errors[:, column] = np.maximum(sizes[0] - allowed, 0)
        return errors

    def _weights(self, X: Array, times: Array, among: Indices, scheme: Scheme | None) -> Array:
        runs, (points, point_index) = self.runs, distinct_rows(X[:, 1:])
        weights = runs.weights_of(among, scheme or self.scheme, points)[point_index]
        apart = runs.leads(np.broadcast_to(X[:, :1], times.shape), among)
        ahead = apart[np.arange(len(X)), np.abs(apart).argmin(axis=1)]
        if ahead.any() and scheme is None and self._forecast_scheme != self.scheme:
            share = np.minimum(np.abs(ahead) / (_HANDOVER * np.ptp(runs.window)), 1)[:, None]
            steady = runs.weights_of(among, self._forecast_scheme, points)[point_index]
            weights += share * (steady - weights)
        weights[np.abs(weights) < NEGLIGIBLE_WEIGHT] = 0
        if ((leads := runs.leads(times, among)) * weights).any():
            weights = self._pooling.shift(weights, self._errors(leads, ahead, among), among)
        return np.where(np.abs(weights) < NEGLIGIBLE_WEIGHT, 0, weights)

    def predict(
        self, X: Array, among: Indices | None = None, scheme: Scheme | None = None
    ) -> Array:
        runs = self.runs
        among = runs.everyone if among is None else among
        result = np.zeros((len(X), runs.n_outputs))
        longest = max(len(warp.grid) for warp in self._warps)
        for batch in row_batches(len(X), 8 * max(24 * len(runs), runs.n_outputs, longest)):
            times = self._own_times(X[batch], among, scheme)
            weights = self._weights(X[batch], times, among, scheme)
            result[batch] = runs.combine(weights, times, among)
            result[batch] += runs.share_of_origin(weights, self.scheme, self._forecast_scheme)
        return result

    def predict_in_phase(self, run: int, times: Array, among: Indices) -> Array | None:
        if not self.state["is_phase"] or run not in self._timed:
            return None
        point, warp = self.runs.parameters[[run]], self._warps[0]
        weights = self.runs.weights(np.intersect1d(among, self._timed), self._schemes[0], point)
        clock = warp.blend(weights)[0]
        # With one other run, nothing tells the frequency either.
        lags = warp.own(warp.shared(times, warp.table[run]), clock) - times
        return self.predict(
            make_queries(times + (lags.mean() if len(among) > 1 else lags), point), among
        )

    def sources(self, X: Array) -> tuple[Array, Array]:
        times = self._own_times(X, self.runs.everyone)
        return times, self._weights(X, times, self.runs.everyone, None)
