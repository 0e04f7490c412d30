"""Predicting from fitted runs: which of them serve a query, and their weighted sum."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sklrom._coordinates import Array
from sklrom._memory import row_batches
from sklrom.dynamics import HODMDRegressor
from sklrom.interpolation._coverage import REACHES, Coverage, usable
from sklrom.interpolation._runs import evaluate
from sklrom.interpolation._scheme import Recipe, Scheme

Indices = NDArray[np.intp]


def _distinct_rows(rows: NDArray[Any]) -> tuple[NDArray[Any], Indices]:
    if len(rows) == 1 or (rows == rows[0]).all():
        return rows[:1], np.zeros(len(rows), np.intp)
    distinct, inverse = np.unique(rows, axis=0, return_inverse=True)
    return distinct, inverse.ravel()


@dataclass(eq=False)
class Blender:
    """The fitted runs, with all that is needed to combine them. It gives flat float64 rows."""

    estimators: list[Any]
    parameters: Array
    coverage: Coverage
    time_ranges: Array
    recipe: Recipe
    forecast_recipe: Recipe | None
    n_outputs: int

    def __post_init__(self) -> None:
        self._scheme = Scheme(self.parameters, self.recipe)
        self._stack = None
        if type(self.estimators[0]) is HODMDRegressor and not self.coverage.has_gaps:
            self._stack = HODMDRegressor._stack(self.estimators)

    def _groups(
        self, X: Array, without: int | None = None, recipe: Recipe | None = None
    ) -> Iterator[tuple[Indices, Indices, Scheme]]:
        """Cut the queries into groups that use the same runs: give rows, runs and scheme."""
        pending = np.arange(len(X))
        times, time_index = np.unique(X[:, 0], return_inverse=True)
        overreach = self.coverage.overreach(times)
        if without is not None:
            overreach[:, without] = np.inf
        for reach in REACHES:
            patterns, pattern_index = _distinct_rows(usable(overreach, reach)[time_index[pending]])
            retry = [pending[:0]]
            for index, pattern in enumerate(patterns):
                rows, runs = pending[pattern_index == index], np.flatnonzero(pattern)
                scheme = self._scheme
                if recipe or not pattern.all():
                    scheme = Scheme(self.parameters[runs], recipe or self.recipe)
                if reach != REACHES[-1] and not pattern.all():
                    outside = scheme.axes.is_outside(X[rows, 1:])
                    retry.append(rows[outside])
                    rows = rows[~outside]
                if len(rows):
                    yield rows, runs, scheme
            if not len(pending := np.concatenate(retry)):
                break

    def _blend(self, X: Array, runs: Indices, scheme: Scheme) -> Array:
        """Evaluate the runs of non-zero weight, at each distinct time once, and combine them."""
        times, time_index = np.unique(X[:, 0], return_inverse=True)
        points, point_index = _distinct_rows(X[:, 1:])
        weights = scheme(points)
        result = np.zeros((len(X), self.n_outputs))
        for column in np.flatnonzero(weights.any(axis=0)):
            values = evaluate(self.estimators[runs[column]], times)
            if len(points) == 1:
                result[: len(times)] += weights[0, column] * values
            else:
                result += weights[point_index, column, None] * values[time_index]
        return result[time_index] if len(points) == 1 else result

    def _blend_steadily(self, X: Array, runs: Indices, scheme: Scheme) -> Array:
        """As `_blend`, but what changes beyond the runs' data takes the forecast's weights."""
        first, last = self.time_ranges[runs, 0].max(), self.time_ranges[runs, 1].min()
        beyond = (X[:, 0] < first) | (X[:, 0] > last)
        if self.forecast_recipe is None or not beyond.any():
            return self._blend(X, runs, scheme)
        steady = Scheme(self.parameters[runs], self.forecast_recipe)
        if first > last:
            return self._blend(X, runs, steady)
        held = np.column_stack([np.clip(X[:, 0], first, last), X[:, 1:]])
        result = self._blend(held, runs, scheme)
        result[beyond] += self._blend(X[beyond], runs, steady)
        result[beyond] -= self._blend(held[beyond], runs, steady)
        return result

    def interpolate(
        self, X: Array, without: int | None = None, recipe: Recipe | None = None
    ) -> tuple[Array, NDArray[np.bool_]]:
        """Give flat predictions, and which of them extrapolate."""
        if self._stack and without is None and recipe is None and self._stack.covers(X[:, 0]):
            points, point_index = _distinct_rows(X[:, 1:])
            if len(points) <= 2 * len(self.estimators):
                result = np.empty((len(X), self.n_outputs))
                for index, weights in enumerate(self._scheme(points)):
                    rows = point_index == index
                    result[rows] = self._stack.blend(weights, X[rows, 0])
                return result, self._scheme.axes.is_outside(points)[point_index]
        result = np.empty((len(X), self.n_outputs))
        outside = np.empty(len(X), bool)
        for batch in row_batches(len(X), 8 * max(len(self.estimators), result.shape[1])):
            for rows, runs, scheme in self._groups(X[batch], without, recipe):
                queries = X[batch][rows]
                result[batch][rows] = self._blend_steadily(queries, runs, scheme)
                outside[batch][rows] = scheme.axes.is_outside(queries[:, 1:])
        return result, outside

    def deviations(self, X: Array) -> Iterator[tuple[int, Array]]:
        """Give each row's number, and vectors whose outer products sum to its covariance."""
        for rows, runs, scheme in self._groups(X):
            if scheme.process is None:
                raise ValueError(
                    f"return_std=True needs two runs or more, but only one covers time "
                    f"{X[rows[0], 0]:g}. Add a run that reaches that time."
                )
            spread = scheme.process.spread(scheme.axes(X[rows, 1:]))
            for batch in row_batches(len(rows), 8 * len(runs) * self.n_outputs):
                values = np.stack(
                    [evaluate(self.estimators[run], X[rows[batch], 0]) for run in runs], axis=1
                )
                for row, size, at_time in zip(rows[batch], spread[batch], values, strict=True):
                    yield row, size * scheme.process.directions(at_time)
