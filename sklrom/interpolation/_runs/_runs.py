"""The runs: fitting a model of time to each, and the set of them that a blend draws on."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import clone
from sklearn.utils.parallel import Parallel, delayed

from sklrom._core.coordinates import Array, describe
from sklrom._core.grouping import distinct_runs
from sklrom._core.memory import row_batches
from sklrom._core.progress import reporter
from sklrom._core.snapshots import Snapshots
from sklrom.dynamics._interface import TimeModel, fit_like, takes_advice
from sklrom.interpolation._runs._coverage import REACHES, Coverage, usable
from sklrom.interpolation._runs._layout import warn_of_layout
from sklrom.interpolation._runs._stack import SplineStack
from sklrom.interpolation._schemes._scheme import Axes, Recipe, Scheme

Indices = NDArray[np.intp]

# A scheme holds a few square matrices. This many of their entries are kept for later queries.
_CACHED_ENTRIES = 2**21
# Neighbours share a search, which costs as much as fitting several of them.
_FEWEST_NEIGHBOURS = 10


def _fit_neighbours(estimator: Any, runs: list[tuple[Array, NDArray[Any]]]) -> list[Any]:
    """Give for each run a fitted clone, or the ValueError by which that refused the run."""
    results, advice = [], None
    for times, values in runs:
        results.append(clone(estimator))
        try:
            advice = fit_like(results[-1], times, values, advice)
        except ValueError as error:
            results[-1] = error
    return results


def _neighbourhoods(points: Array, some: Indices, size: int) -> list[Indices]:
    """Halve `some` points into sets of at most `size`, each in order from its middle outward."""
    if len(some) <= size:
        # Rounded, so that the order on a grid does not depend on the parameters' units.
        distances = np.linalg.norm(points[some] - points[some].mean(axis=0), axis=1).round(5)
        return [some[np.argsort(distances, kind="stable")]]
    along = points[some, np.ptp(points[some], axis=0).round(5).argmax()].round(5)
    halves = np.array_split(some[np.argsort(along, kind="stable")], 2)
    return [part for half in halves for part in _neighbourhoods(points, np.sort(half), size)]


def fit_runs(
    estimator: Any, X: Array, targets: NDArray[Any], n_jobs: int | None, names: Any
) -> tuple[list[Any], Array, list[Array]]:
    """Give the fitted clones, the parameters and the times of the runs, less short misfits."""
    parameters, runs = distinct_runs(X, Snapshots(targets, "y"))
    warn_of_layout(X, [X[rows, 0] for rows in runs], names)
    size = max(_FEWEST_NEIGHBOURS, round(2 * len(runs) ** 0.5)) if takes_advice(estimator) else 1
    groups = _neighbourhoods(Axes(parameters)(parameters), np.arange(len(runs)), size)
    report = reporter()

    def tasks() -> Iterator[Any]:
        for number, group in enumerate(groups):
            report(f"run {1 + sum(map(len, groups[:number]))} of {len(runs)}")
            own = [(X[runs[run], 0], targets[runs[run]]) for run in group]
            yield delayed(_fit_neighbours)(estimator, own)

    fitted = Parallel(n_jobs)(tasks())
    results = dict(zip(chain(*groups), chain(*fitted), strict=True))
    kept, longest = [], max(map(len, runs))
    for run in sorted(range(len(runs)), key=lambda run: -len(runs[run])):
        if not isinstance(results[run], ValueError):
            kept.append(run)
            continue
        point = describe(parameters[run], None if names is None else names[1:])
        name = f"The run at parameters {point}"
        if 2 * len(runs[run]) > longest:
            raise ValueError(f"{name} cannot be fitted: {results[run]}") from results[run]
        warnings.warn(f"{name} is short, and is left out: {results[run]}", stacklevel=3)
    kept.sort()
    return [results[run] for run in kept], parameters[kept], [X[runs[run], 0] for run in kept]


def spread_out(count: int, size: int) -> Indices:
    """Give up to `count` rising indices below `size`, at intervals that no period divides."""
    if size <= count:
        return np.arange(size)
    return np.unique((np.arange(1, count + 1) * (np.sqrt(5) - 1) / 2 % 1 * size).astype(np.intp))


def distinct_rows(rows: NDArray[Any]) -> tuple[NDArray[Any], Indices]:
    """Give the distinct rows, and the place among them of each row."""
    if len(rows) == 1 or (rows == rows[0]).all():
        return rows[:1], np.zeros(len(rows), np.intp)
    distinct, inverse = np.unique(rows, axis=0, return_inverse=True)
    return distinct, inverse.ravel()


@dataclass(eq=False)
class Runs:
    """The fitted runs, with where they lie in time and parameters."""

    models: list[TimeModel]
    parameters: Array
    coverage: Coverage
    #: The first and last time of each run.
    time_ranges: Array
    n_outputs: int

    def __post_init__(self) -> None:
        self.everyone = np.arange(len(self.models))
        self.window = float(self.time_ranges.min()), float(self.time_ranges.max())
        parameters = self.parameters

        @lru_cache(maxsize=int(np.clip(_CACHED_ENTRIES // len(parameters) ** 2, 4, 128)))
        def scheme(runs: bytes, recipe: Recipe) -> Scheme:
            return Scheme(parameters[np.frombuffer(runs, np.intp)], recipe)

        self._scheme = scheme
        ends = (self.coverage.starts, self.coverage.ends)
        self._are_alike = not self.coverage.has_gaps and not np.ptp(ends, axis=1).any()

    def __len__(self) -> int:
        return len(self.models)

    def scheme(self, runs: Indices, recipe: Recipe) -> Scheme:
        """Give the scheme of `recipe` on some of the runs."""
        return self._scheme(runs.tobytes(), recipe)

    def weights(self, runs: Indices, recipe: Recipe, points: Array) -> Array:
        """Give the weights at `points` of all runs, which are zero but for `runs`."""
        weights = np.zeros((len(points), len(self)))
        weights[:, runs] = self.scheme(runs, recipe)(points)
        return weights

    @cached_property
    def stack(self) -> SplineStack | None:
        """The runs as one spline, if they are splines on the same knots, and have no gaps."""
        return None if self.coverage.has_gaps else SplineStack.of(self.models)

    def combine(self, weights: Array, times: Array, among: Indices) -> Array:
        """Sum some runs, each at its own times. It has a column of `weights` and of `times`."""
        is_left, result = weights != 0, np.zeros((len(times), self.n_outputs))
        if (stack := self.stack) is not None and is_left.any():
            is_inside = (times >= stack.window[0]) & (times <= stack.window[1])
            if len(used := np.flatnonzero((is_left & is_inside).any(axis=0))):
                result = stack.blend_apart(
                    (weights * is_inside)[:, used], times[:, used], among[used]
                )
            is_left &= ~is_inside
        for column in np.flatnonzero(is_left.any(axis=0)):
            rows = np.flatnonzero(is_left[:, column])
            values = self.models[among[column]].evaluate(times[rows, column])
            result[rows] += weights[rows, column, None] * values
        return result

    def times_of(self, run: int, count: int) -> Array:
        """Give `count` times within the range of `run`."""
        start, end = self.time_ranges[run]
        return start + (end - start) * spread_out(count, 1000) / 1000

    def leads(self, times: Array, among: Indices) -> Array:
        """How far `times`, with a column for each of `among`, lie after its data, or before it."""
        starts, ends = self.time_ranges[among].T
        leads = times - np.clip(times, starts, ends)
        if not self.coverage.has_gaps:
            return leads
        every = np.zeros((len(times), len(self)))
        every[:, among] = times
        return np.where(leads == 0, self.coverage.distance(every)[:, among], leads)

    def groups(
        self, X: Array, recipe: Recipe, among: Indices | None = None
    ) -> Iterator[tuple[Indices, Indices]]:
        """Give rows of `X`, and the runs whose data serve their times best."""
        pending = np.arange(len(X))
        among = self.everyone if among is None else among
        if self._are_alike:
            yield pending, among
            return
        times, time_index = np.unique(X[:, 0], return_inverse=True)
        overreach = self.coverage.overreach(times)[:, among]
        for reach in REACHES:
            patterns, pattern_index = distinct_rows(usable(overreach, reach)[time_index[pending]])
            retry = [pending[:0]]
            for index, pattern in enumerate(patterns):
                rows, runs = pending[pattern_index == index], among[pattern]
                if reach != REACHES[-1] and len(runs) < len(self):
                    outside = self.scheme(runs, recipe).axes.is_outside(X[rows, 1:])
                    retry.append(rows[outside])
                    rows = rows[~outside]
                if len(rows):
                    yield rows, runs
            if not len(pending := np.concatenate(retry)):
                break

    def is_outside(self, X: Array, recipe: Recipe) -> NDArray[np.bool_]:
        """Which rows lie outside the parameters of the runs that serve their time."""
        outside = np.empty(len(X), bool)
        for batch in row_batches(len(X), 8 * len(self)):
            for rows, runs in self.groups(X[batch], recipe):
                outside[batch][rows] = self.scheme(runs, recipe).axes.is_outside(X[batch][rows, 1:])
        return outside

    def outward(self, root: int, follow: Callable[[int, int], bool]) -> Indices:
        """Visit the runs from `root`, each time the nearest to those accepted. Give the accepted.

        ``follow(run, neighbour)`` is told the nearest accepted run, and says whether to accept.
        """
        points = Axes(self.parameters)(self.parameters)
        distances = np.linalg.norm(points - points[root], axis=1)
        nearest, is_pending, accepted = np.full(len(self), root), self.everyone != root, [root]
        while is_pending.any():
            # Rounded, so that the order on a grid does not depend on the parameters' units.
            run = int(np.where(is_pending, distances.round(5), np.inf).argmin())
            is_pending[run] = False
            reporter()(f"aligning run {len(self) - is_pending.sum()} of {len(self)}")
            if follow(run, int(nearest[run])):
                accepted.append(run)
                new = np.linalg.norm(points - points[run], axis=1)
                nearest[new < distances - 1e-5] = run
                distances = np.minimum(distances, new)
        return np.sort(accepted)
