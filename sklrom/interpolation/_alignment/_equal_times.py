"""Blending runs at equal times, as the paper does."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np

from sklrom._core.coordinates import Array
from sklrom._core.grouping import distinct_rows
from sklrom._core.memory import row_batches
from sklrom.interpolation._alignment._base import Alignment
from sklrom.interpolation._alignment._pooling import Pooling, Process, pooling_process
from sklrom.interpolation._runs._runs import Indices, Runs
from sklrom.interpolation._schemes._scheme import Scheme
from sklrom.interpolation._validation._cross_validation import CrossValidation


class EqualTimes(Alignment):
    """The weighted sum of the runs that have data at a time.

    What changes beyond their data has a scheme of its own. A very smooth kernel can win on data,
    and still multiply a thousandfold the errors of forecasts, which differ from run to run.
    """

    def __init__(self, runs: Runs, state: dict[str, Any]) -> None:
        super().__init__(runs, state)
        self._forecast_scheme = Scheme(*state["forecast_scheme"])
        self._pooling = state["pooling"] and Pooling(runs, Process(*state["pooling"]))
        self._stack = runs.stack

    @classmethod
    def variants(cls, cv: CrossValidation) -> list[Callable[[], Self]]:
        return [partial(cls.of, cv.runs, cv)]

    @classmethod
    def of(cls, runs: Runs, cv: CrossValidation) -> Self:
        """Choose the schemes for `runs`, which lie where those of `cv` do."""
        scheme = forecast_scheme = cv.first_scheme
        pooling = None
        if len(runs) > 1 and cv.has_choice:
            # Compare on the largest block of times and runs that needs no forecast.
            covers = runs.coverage.overreach(cv.probe_times) == 0
            blocks = [(covers[:, some].all(axis=1), np.flatnonzero(some)) for some in covers]
            rows, some = max(blocks, key=lambda block: block[0].sum() * len(block[1]) ** 2)
            table = runs.evaluate(cv.probe_times[rows], some)
            scheme = forecast_scheme = cv.scheme(some, table - runs.origin, has_sizes=True)
        if len(runs) > 1 and cv.has_choice and np.ptp(runs.window):
            times = np.r_[runs.window[1], cv.forecast_times()]
            _, some = next(
                runs.groups(np.r_[times[-1], runs.parameters.mean(axis=0)][None], scheme)
            )
            try:
                table = runs.evaluate(times, some)
                forecast_scheme = cv.scheme(some, table[:, 1:] - table[:, :1], scheme, True)
                pooling = pooling_process(runs, some, max(cv.tolerance, 1e-6 * cv.size))
            except OverflowError:  # Then there is no forecast to blend.
                pass
        state = {"scheme": tuple(scheme), "forecast_scheme": tuple(forecast_scheme)}
        return cls(runs, {**state, "pooling": pooling and tuple(pooling)})

    def _blend(self, X: Array, runs: Indices, scheme: Scheme) -> Array:
        """Evaluate the runs of non-zero weight, at each distinct time once, and combine them."""
        times, time_index = np.unique(X[:, 0], return_inverse=True)
        points, point_index = distinct_rows(X[:, 1:])
        weights = self.runs.weights_of(runs, scheme, points)
        result = np.zeros((len(X), self.runs.n_outputs))
        used = np.flatnonzero(weights.any(axis=0))
        for batch in row_batches(len(used), 16 * len(X) * self.runs.n_outputs):
            values, own = self.runs.evaluate(times, runs[used[batch]]), weights[:, used[batch]]
            if len(points) == 1:
                result[: len(times)] += np.tensordot(own[0], values, 1)
            else:
                result += np.einsum("kr,rkn->kn", own[point_index], values[:, time_index])
        result = result[time_index] if len(points) == 1 else result
        return result + self.runs.share_of_origin(weights[point_index], scheme)

    def _blend_steadily(self, X: Array, runs: Indices, scheme: Scheme) -> Array:
        """As `_blend`, but what changes beyond the runs' data takes the forecast's weights."""
        ranges, steady = self.runs.time_ranges[runs], self._forecast_scheme
        first, last = ranges[:, 0].max(), ranges[:, 1].min()
        beyond = (X[:, 0] < first) | (X[:, 0] > last)
        if steady == self.scheme or not beyond.any():
            return self._blend(X, runs, scheme)
        if first > last:
            return self._blend(X, runs, steady)
        held = np.column_stack([np.clip(X[:, 0], first, last), X[:, 1:]])
        result = self._blend(held, runs, scheme)
        result[beyond] += self._blend(X[beyond], runs, steady)
        result[beyond] -= self._blend(held[beyond], runs, steady)
        return result

    def _mending(self, X: Array, runs: Indices) -> Array:
        """What moving weight to the runs with the better forecasts adds, after all have ended."""
        models, (start, end) = [self.runs.models[run] for run in runs], self.runs.window
        leads = np.minimum(X[:, :1], 2 * end - start) - self.runs.time_ranges[runs, 1]
        # Each run's error starts from nothing at the end of the window, so nothing jumps there.
        errors, first = np.zeros(leads.shape), end - self.runs.time_ranges[runs, 1]
        for column, model in enumerate(models):
            if (sizes := model.forecast_error(np.r_[first[column], leads[:, column]])) is not None:
                errors[:, column] = sizes[1:] - sizes[0]
        weights = self.runs.weights_of(runs, self._forecast_scheme, X[:, 1:])
        changes = self._pooling.shift(weights, errors, runs) - weights
        return self.runs.combine(changes, np.broadcast_to(X[:, :1], changes.shape), runs)

    def predict(
        self, X: Array, among: Indices | None = None, scheme: Scheme | None = None
    ) -> Array:
        runs, scheme = self.runs, scheme or self.scheme
        result = np.empty((len(X), runs.n_outputs))
        if self._stack and self._stack.covers(X[:, 0]):
            points, point_index = distinct_rows(X[:, 1:])
            if len(points) <= 2 * len(runs):
                weights = runs.weights(runs.everyone if among is None else among, scheme, points)
                for index, row in enumerate(weights):
                    rows = point_index == index
                    result[rows] = self._stack.blend(row, X[rows, 0]) + runs.share_of_origin(
                        row, scheme
                    )
                return result
        for batch in row_batches(len(X), 8 * max(len(runs), runs.n_outputs)):
            for rows, some in runs.groups(X[batch], scheme, among):
                result[batch][rows] = self._blend_steadily(X[batch][rows], some, scheme)
                if self._pooling and len(late := rows[X[batch][rows, 0] > runs.window[1]]):
                    result[batch][late] += self._mending(X[batch][late], some)
        return result

    def sources(self, X: Array) -> tuple[Array, Array]:
        times, weights = super().sources(X)
        late = np.flatnonzero(X[:, 0] > self.runs.window[1])
        for rows, some in self.runs.groups(X[late], self.scheme) if len(late) else ():
            weights[late[rows]] = self.runs.weights(some, self._forecast_scheme, X[late[rows], 1:])
        weights[late] *= self._pooling.gain if self._pooling else 1.0
        return times, weights
