"""The set of fitted runs that a blend draws on."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from sklrom._core.coordinates import Array
from sklrom._core.grouping import distinct_rows
from sklrom._core.memory import row_batches
from sklrom._core.progress import reporter
from sklrom.dynamics._interface import TimeModel
from sklrom.interpolation._runs._coverage import REACHES, Coverage, usable
from sklrom.interpolation._runs._stack import SplineStack
from sklrom.interpolation._schemes._axes import Axes
from sklrom.interpolation._schemes._scheme import Interpolant, Scheme, kriging_left_out, with_sizes

Indices = NDArray[np.intp]

# A scheme holds a few square matrices. This many of their entries are kept for later queries.
_CACHED_ENTRIES = 2**21
# With more times than this, the calls that evaluate each run cost little beside their work.
_FEW_TIMES = 48


def spread_out(count: int, size: int) -> Indices:
    """Give up to `count` rising indices below `size`, at intervals that no period divides."""
    if size <= count:
        return np.arange(size)
    return np.unique((np.arange(1, count + 1) * (np.sqrt(5) - 1) / 2 % 1 * size).astype(np.intp))


@dataclass(eq=False)
class Runs:
    """The fitted runs, with where they lie in time and parameters."""

    models: list[TimeModel]
    parameters: Array
    coverage: Coverage
    #: The first and last time of each run.
    time_ranges: Array
    n_outputs: int
    #: The values that stand for a field of zeros, and each run's usual distance from them, if any.
    origin: Array | float = 0.0
    sizes: Array | None = None

    def __post_init__(self) -> None:
        self.everyone = np.arange(len(self.models))
        self.window = float(self.time_ranges.min()), float(self.time_ranges.max())
        parameters = self.parameters

        @lru_cache(maxsize=int(np.clip(_CACHED_ENTRIES // len(parameters) ** 2, 4, 128)))
        def interpolant(runs: bytes, scheme: Scheme) -> Interpolant:
            return Interpolant(parameters[np.frombuffer(runs, np.intp)], scheme)

        @lru_cache(maxsize=4)
        def left_out(scheme: Scheme) -> Array:
            every = np.arange(len(parameters))
            return kriging_left_out(parameters, scheme, every, every)

        self._interpolant, self._left_out = interpolant, left_out
        self._numbers = {point.tobytes(): run for run, point in enumerate(parameters)}
        ends = (self.coverage.starts, self.coverage.ends)
        self._are_alike = not self.coverage.has_gaps and not np.ptp(ends, axis=1).any()

    def __len__(self) -> int:
        return len(self.models)

    def take(self, some: Indices, times: list[Array]) -> "Runs":
        """Some of the runs, which have these `times`."""
        return replace(
            self,
            models=[self.models[run] for run in some],
            parameters=self.parameters[some],
            coverage=Coverage.of(times),
            time_ranges=self.time_ranges[some],
            sizes=None if self.sizes is None else self.sizes[some],
        )

    def interpolant(self, runs: Indices, scheme: Scheme) -> Interpolant:
        """Give the scheme of `scheme` on some of the runs."""
        return self._interpolant(runs.tobytes(), scheme.for_shapes)

    def _linear_weights(self, runs: Indices, scheme: Scheme, points: Array) -> Array:
        """A run that is predicted from others gets the scheme that was tuned without it."""
        if not scheme.tuned or len(runs) == len(self):
            return self.interpolant(runs, scheme)(points)
        points, index = distinct_rows(points)
        numbers = np.array([self._numbers.get(point.tobytes(), -1) for point in points])
        is_held_out, weights = (
            (numbers >= 0) & ~np.isin(numbers, runs),
            np.empty((len(points), len(runs))),
        )
        if not is_held_out.all():
            weights[~is_held_out] = self.interpolant(runs, scheme)(points[~is_held_out])
        for row, run in zip(np.flatnonzero(is_held_out), numbers[is_held_out], strict=True):
            if len(runs) == len(self) - 1:
                weights[row] = self._left_out(scheme)[run, runs]
            else:
                weights[row] = self.interpolant(runs, scheme.blind_to(run))(points[[row]])
        return weights[index]

    def weights_of(self, runs: Indices, scheme: Scheme, points: Array) -> Array:
        """Give the weights of `runs` at `points`. What they lack of 1 belongs to the origin."""
        weights = self._linear_weights(runs, scheme.for_shapes, points)
        if not scheme.size_exponent or self.sizes is None:
            return weights
        of_sizes = self._linear_weights(runs, scheme.for_sizes, points)
        return with_sizes(weights, of_sizes, self.sizes[runs] ** scheme.size_exponent)

    def weights(self, runs: Indices, scheme: Scheme, points: Array) -> Array:
        """As `weights_of`, with a column for every run, which is zero but for `runs`."""
        weights = np.zeros((len(points), len(self)))
        weights[:, runs] = self.weights_of(runs, scheme, points)
        return weights

    def share_of_origin(self, weights: Array, *schemes: Scheme) -> Array | float:
        """What the origin adds to the sums of the runs with these `weights` of `schemes`."""
        if not any(scheme.size_exponent for scheme in schemes):
            return 0.0
        return (1 - weights.sum(axis=-1, keepdims=True)) * self.origin

    @cached_property
    def stack(self) -> SplineStack | None:
        """The runs as one spline, if they are splines on the same knots, and have no gaps."""
        return None if self.coverage.has_gaps else SplineStack.of(self.models)

    def _at_once(self, times: Array, some: Indices) -> tuple[Indices, Array]:
        """Give the places of the runs that the stack can evaluate at `times`, and their values."""
        if (stack := self.stack) is None or len(times) > _FEW_TIMES:
            return some[:0], np.empty((0, len(times), self.n_outputs))
        is_late = times > stack.window[1]
        can_go_on = stack.can_forecast[some] | ~is_late.any(axis=0)
        places = np.flatnonzero(can_go_on & (times >= stack.window[0]).all(axis=0))
        values = np.empty((len(places), len(times), self.n_outputs))
        for batch in row_batches(len(places), 8 * len(times) * (4 * self.n_outputs + 1024)):
            own, runs, late = (
                times[:, places[batch]],
                some[places[batch]],
                is_late[:, places[batch]],
            )
            values[batch] = stack.forecast(own, runs) if late.all() else stack.inside(own, runs)
            if late.any() and not late.all():
                values[batch][late.T] = stack.forecast(own, runs)[late.T]
        # A forecast that overflows is left to its own model, which says so.
        is_fine = (np.abs(values) < np.finfo(np.float32).max).all(axis=(1, 2))
        return places[is_fine], values[is_fine]

    def evaluate(self, times: Array, some: Indices) -> Array:
        """Give `some` runs by run, time and output. `times` are shared, or have a column a run."""
        times = np.broadcast_to(times.reshape(len(times), -1), (len(times), len(some)))
        places, values = self._at_once(times, some)
        if len(places) == len(some):
            return values
        table = np.empty((len(some), len(times), self.n_outputs))
        table[places] = values
        for place in np.setdiff1d(np.arange(len(some)), places, True):
            table[place] = self.models[some[place]].evaluate(times[:, place])
        return table

    def combine(self, weights: Array, times: Array, among: Indices) -> Array:
        """Sum some runs, each at its own times. It has a column of `weights` and of `times`."""
        is_left, result = weights != 0, np.zeros((len(times), self.n_outputs))
        if (stack := self.stack) is not None and is_left.any():
            is_inside = (times >= stack.window[0]) & (times <= stack.window[1])
            if len(used := np.flatnonzero((is_left & is_inside).any(axis=0))):
                own = (weights * is_inside)[:, used]
                result = stack.blend_apart(own, times[:, used], among[used])
            is_left &= ~is_inside
            if (rows := is_left.any(axis=1)).any():
                columns = np.flatnonzero(is_left.any(axis=0))
                later = np.where(is_left, times, stack.window[1] + 1e-9 * np.ptp(stack.window))
                places, values = self._at_once(later[np.ix_(rows, columns)], among[columns])
                own = (weights * is_left)[np.ix_(rows, columns[places])]
                result[rows] += np.einsum("kr,rkn->kn", own, values)
                is_left[:, columns[places]] = False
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
        self, X: Array, scheme: Scheme, among: Indices | None = None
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
                    outside = self.interpolant(runs, scheme).axes.is_outside(X[rows, 1:])
                    retry.append(rows[outside])
                    rows = rows[~outside]
                if len(rows):
                    yield rows, runs
            if not len(pending := np.concatenate(retry)):
                break

    def is_outside(self, X: Array, scheme: Scheme) -> NDArray[np.bool_]:
        """Which rows lie outside the parameters of the runs that serve their time."""
        outside = np.empty(len(X), bool)
        for batch in row_batches(len(X), 8 * len(self)):
            for rows, runs in self.groups(X[batch], scheme):
                outside[batch][rows] = self.interpolant(runs, scheme).axes.is_outside(
                    X[batch][rows, 1:]
                )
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
