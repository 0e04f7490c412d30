"""Blending runs at corresponding moments, each of which a run reaches at its own time."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np

from sklrom._core.coordinates import Array, make_queries
from sklrom._core.memory import row_batches
from sklrom.interpolation._alignment._base import Alignment
from sklrom.interpolation._alignment._phase import from_common_start, phase_clocks
from sklrom.interpolation._alignment._pooling import Pooling, Process, likeliest_process
from sklrom.interpolation._alignment._registration import registered_clocks, within_cycles
from sklrom.interpolation._alignment._warp import Warp, rising
from sklrom.interpolation._runs._runs import Indices, Runs, distinct_rows, spread_out
from sklrom.interpolation._schemes._scheme import Scheme
from sklrom.interpolation._validation._cross_validation import CrossValidation

# Enough to tell schemes apart.
_N_MOMENTS = 32
# Runs that blend at equal times to this share of their motion are in step. Laying them over one
# another would be most of the cost of a fit, and the clocks' own errors are about as large.
_IN_STEP = 1e-3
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
    def variants(cls, cv: CrossValidation) -> list[Callable[[], Self]]:
        runs, clocks = cv.runs, list[tuple[Any, ...]]()
        is_common = _start_alike(cv)
        if (found := phase_clocks(runs, cv.times)) is not None:
            phases, timed = found
            starts = [from_common_start(phases, timed), phases] if is_common else [phases]
            clocks += [(warp, timed, True) for warp in starts]
            if (finer := within_cycles(runs, starts[0], timed, is_common)) is not None:
                clocks.append((starts[0], timed, True, finer))
        is_drifting = cv.to_beat > _IN_STEP * cv.motion
        if is_drifting and (registered := registered_clocks(runs, is_common)) is not None:
            warps, timed = registered
            clocks += [(warp, timed, False) for warp in warps]
        return [partial(cls._with_clocks, cv, *arguments) for arguments in clocks]

    @classmethod
    def _with_clocks(
        cls,
        cv: CrossValidation,
        warp: Warp,
        timed: Indices,
        is_phase: bool,
        finer: Warp | None = None,
    ) -> Self:
        """Choose how to interpolate the clocks and the values."""
        runs, more = cv.runs, [] if finer is None else [finer]
        state = {**_choose_for_values(cv, [warp, *more], timed), "timed": timed}
        ends = (
            runs.window
            if warp.is_grid_shared
            else (warp.table[timed].min(), warp.table[timed].max())
        )
        blends = []
        for form in (warp, warp.flipped(ends)):
            form = form if is_phase else _completed(cv, form, timed)
            is_known = form.is_within(runs.time_ranges)[timed].all(axis=0)
            table = form.table[timed, 1:][:, is_known if is_known.any() else slice(None)]
            own = cv.scheme(timed, table - table[:, :1] if is_phase else table)
            # With one scheme for both, an error in a run's clock cancels to first order.
            pairs = [
                (state["scheme"], own),
                (state["scheme"], state["scheme"].for_shapes),
                (own, own),
            ]
            saved = {"warps": [tuple(part) for part in (form, *more)], "is_phase": is_phase}
            blends += [
                cls(runs, {**state, **saved, "scheme": tuple(first), "clock_scheme": tuple(second)})
                for first, second in dict.fromkeys(pairs)
            ]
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
        return _times_of(moments, self._warps, among)

    def _errors(self, X: Array, times: Array, among: Indices) -> tuple[Array, Array]:
        """Give how far each row is from all data, and the error that each run would bring to it."""
        leads, span = self.runs.leads(times, among), np.ptp(self.runs.window)
        apart = self.runs.leads(np.broadcast_to(X[:, :1], times.shape), among)
        ahead, errors = (
            apart[np.arange(len(X)), np.abs(apart).argmin(axis=1)],
            np.zeros(times.shape),
        )
        for column in np.flatnonzero(leads.any(axis=0)):
            # Far out, a forecast's error is mostly in its phase, which no other run can mend.
            both = np.clip([leads[:, column], ahead], -span, span)
            sizes = self.runs.models[among[column]].forecast_error(both)
            if sizes is None:  # Without evidence, a forecast is no better than standing still.
                sizes = self.state["speed"] * np.abs(both)
                errors[:, column] = np.maximum(sizes[0] - sizes[1], 0)
            else:  # In a forecast, what is below the blend's own error is not worth mending.
                allowed = np.minimum(sizes[1], self.state.get("error", np.inf))
                errors[:, column] = np.maximum(sizes[0] - allowed, 0)
        return np.abs(ahead), errors

    def _weights(self, X: Array, times: Array, among: Indices, scheme: Scheme | None) -> Array:
        runs, (points, point_index) = self.runs, distinct_rows(X[:, 1:])
        weights = runs.weights_of(among, scheme or self.scheme, points)[point_index]
        ahead, errors = self._errors(X, times, among)
        if ahead.any() and scheme is None and self._forecast_scheme != self.scheme:
            share = np.minimum(ahead / (_HANDOVER * np.ptp(runs.window)), 1)[:, None]
            steady = runs.weights_of(among, self._forecast_scheme, points)[point_index]
            weights += share * (steady - weights)
        return self._pooling.shift(weights, errors, among)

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
            result[batch] = runs.combine(
                np.where(np.abs(weights) > 1e-13, weights, 0), times, among
            )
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


def _start_alike(cv: CrossValidation) -> bool:
    """Whether neighbouring runs begin at one time, in states far closer than they move."""
    runs, start = cv.runs, cv.runs.time_ranges[:1, 0]
    if np.ptp(runs.time_ranges[:, 0]) > 1e-6 * np.ptp(runs.window):
        return False
    states = np.array([model.evaluate(start)[0] for model in runs.models])
    return all(
        np.sort(np.linalg.norm(states[others] - states[run], axis=1))[:2].max()
        < 0.2 * np.sqrt(truth.var(axis=0).sum())
        for run, others, _, truth in cv.folds
    )


def _times_of(moments: Array, warps: list[Warp], among: Indices) -> Array:
    times = np.empty((len(moments), len(among)))
    for column, run in enumerate(among):
        own = moments
        for warp in warps[::-1]:
            own = warp.own(own, warp.table[run])
        times[:, column] = own
    return times


def _choose_for_values(cv: CrossValidation, warps: list[Warp], timed: Indices) -> dict[str, Any]:
    """Choose the schemes for the runs' values, at moments that most of the timed runs reach."""
    runs, ranges = cv.runs, cv.runs.time_ranges[timed]
    for warp in warps:
        ranges = np.array(
            [warp.shared(*pair) for pair in zip(ranges, warp.table[timed], strict=True)]
        )
    first, last = np.median(ranges, axis=0)
    is_long = (ranges[:, 0] < (2 * first + last) / 3) & (ranges[:, 1] > (first + 2 * last) / 3)
    is_long = is_long if is_long.sum() > 1 else np.ones(len(timed), bool)
    first, last = ranges[is_long, 0].max(), ranges[is_long, 1].min()
    shares = (0.5 + spread_out(_N_MOMENTS, 1000)) / 1000
    later = ranges[:, 1].max() + (last - first) * shares[::2] / 4
    times = _times_of(np.r_[first + (last - first) * shares, later], warps, runs.everyone)
    # A run without a clock is steady, or unlike the rest, at any time that it has.
    is_untimed = ~np.isin(runs.everyone, timed)
    spans = np.ptp(runs.time_ranges, axis=1)
    times[:, is_untimed] = np.median(times[:, timed], axis=1, keepdims=True)
    some = np.union1d(timed[is_long], np.flatnonzero(is_untimed & (spans > spans.max() / 2)))
    table = np.array([runs.models[run].evaluate(times[:, run]) for run in some])
    inside, beyond = table[:, : len(shares)], table[:, len(shares) :]
    scheme = forecast_scheme = cv.scheme(some, inside - runs.origin, has_sizes=True)
    if cv.has_choice:
        forecast_scheme = cv.scheme(some, beyond - runs.origin, scheme, has_sizes=True)
    variation = np.sqrt(inside.var(axis=1).sum(axis=1).mean())
    return {
        "scheme": scheme,
        "forecast_scheme": tuple(forecast_scheme),
        "process": tuple(likeliest_process(runs, some, inside)),
        "speed": float(10 * variation / spans.max()),
    }


def _completed(cv: CrossValidation, warp: Warp, timed: Indices) -> Warp:
    """Go on with a clock that has run out of data at the pace of those that have not."""
    runs, table = cv.runs, warp.table[timed]
    is_known, steps = warp.is_within(runs.time_ranges)[timed], np.diff(table)
    patterns, index = distinct_rows(is_known.T)
    if len(patterns) > 32:  # Each pattern costs a scheme.
        return warp
    for number, pattern in enumerate(patterns):
        if 1 < pattern.sum() < len(timed):
            interpolant = runs.interpolant(timed[pattern], Scheme("rbf", "cubic"))
            known = steps[np.ix_(pattern, index == number)]
            guesses = interpolant(runs.parameters[timed[~pattern]]) @ known
            bounds = known.min(axis=0) / 3, known.max(axis=0) * 3
            steps[np.ix_(~pattern, index == number)] = np.clip(guesses, *bounds)
    sums = np.hstack([np.zeros((len(timed), 1)), np.cumsum(steps, axis=1)])
    anchors = np.arange(len(timed)), is_known.argmax(axis=1)
    completed = warp.table.copy()
    completed[timed] = rising(sums + (table - sums)[anchors][:, None], 0.0)
    return warp._replace(table=completed)
