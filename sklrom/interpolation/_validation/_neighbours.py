"""Which runs to hold out near a point, and what share of their errors to expect there.

Holding out a run doubles a gap. How much larger that makes the error is measured too, by holding
out its neighbours with it. On a grid, the runs in line with a held-out one would give it away, so
each axis is taken by itself, and a whole level is held out.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from sklrom._core.coordinates import Array
from sklrom._core.grouping import distinct_rows
from sklrom.interpolation._runs._blend import Blend
from sklrom.interpolation._runs._runs import Indices, spread_out
from sklrom.interpolation._schemes._axes import Axes
from sklrom.interpolation._schemes._kriging import Kriging
from sklrom.interpolation._validation._cross_validation import MOST_RUNS_BLENDED
from sklrom.interpolation._validation._held_out_errors import HeldOutErrors
from sklrom.interpolation._validation._leave_one_out import folds

# A cubic's error goes as the product of the distances to the four nearest runs. The order is the
# power of that product: about 1/2 for a straight line, and more for smoother kernels.
_N_NEAREST = 4
_LEAST_ORDER, _LINEAR = 0.25, 0.5
# These bound the cost: the times that measure the order, and the runs near a point.
_N_TIMES, _N_NEAR_IN_KRIGING = 24, 12
# So small a share of an error acts in proportion, and still stands clear of rounding.
_SMALL_SHARE = 1e-3


class Order(NamedTuple):
    """The power of its remoteness as which a held-out run's error grows, and that error."""

    power: float
    error: float


class Near(NamedTuple):
    """Each array has a row for each point, and a column for each run near it."""

    runs: Indices
    shares: Array
    #: The most that a run's error may be, over that of all runs for which this is infinite.
    limits: Array


class ByVariance:
    """Kriging knows how its error at a point compares with those at the runs near it."""

    def __init__(self, kriging: Kriging) -> None:
        self._kriging = kriging

    def others(self, run: int) -> Indices:
        """All runs but `run`, since kriging takes them at no more cost."""
        return np.delete(np.arange(len(self._kriging.points)), run)

    def orders(self, is_forecast: bool, count: int) -> list[Order]:
        """There is nothing to measure."""
        return []

    def near(self, parameters: Array, order: float) -> Near:
        """Give the runs near each row of `parameters`. The variance has its own order."""
        kriging = self._kriging
        distances = cdist(kriging.coordinates(parameters), kriging.points)
        runs = np.argsort(distances)[:, :_N_NEAR_IN_KRIGING]
        distances = np.take_along_axis(distances, runs, axis=1)
        weights = 1 / (distances**2 + distances.mean(axis=1, keepdims=True) ** 2 / 4) ** 2
        usual = np.sqrt((weights * kriging.left_out_spread[runs] ** 2).sum(axis=1))
        shares = np.sqrt(weights) * (kriging.spread(parameters) / usual)[:, None]
        return Near(runs, shares, np.full(runs.shape, np.inf))


class ByGaps:
    """Judges by the distances between the runs' levels, which are their values in `columns`."""

    def __init__(self, blend: Blend, axes: Axes, columns: list[int]) -> None:
        self._blend, self._axes, self._columns = blend, axes, columns
        self._points = axes(blend.runs.parameters)
        _, first, level_of = np.unique(self._points[:, columns].round(9), True, True, axis=0)
        self._level_of, self._levels = level_of.ravel(), self._points[first][:, columns]
        self._ends = self._levels.min(axis=0), self._levels.max(axis=0)
        at_ends = np.hstack([self._levels == end for end in self._ends])
        self._is_outermost = np.asarray(at_ends[:, at_ends.sum(axis=0) == 1].any(axis=1))
        n_levels, n_axes = self._levels.shape
        self._count = min(_N_NEAREST, n_levels - 1)
        # Two levels must be left when a level and its inner neighbours are held out.
        self._can_measure = n_levels >= 2 * n_axes + 2

    def _nearest(self, run: int, dropped: Indices) -> Indices:
        runs = np.flatnonzero(~np.isin(self._level_of, dropped))
        distances = np.linalg.norm(self._points[runs] - self._points[run], axis=1)
        return np.sort(runs[np.argsort(distances.round(5), kind="stable")[:MOST_RUNS_BLENDED]])

    def others(self, run: int) -> Indices:
        """The runs that predict `run` when its level is held out."""
        return self._nearest(run, self._level_of[[run]])

    def fewer(self, run: int) -> Indices:
        """As `others`, less the next levels. Those at an edge stay, to keep the gap inside."""
        own, levels = self._level_of[run], self._levels
        nearest = np.argsort(np.linalg.norm(levels - levels[own], axis=1).round(5), kind="stable")
        is_inner = ((levels > self._ends[0]) & (levels < self._ends[1])).any(axis=1)[nearest[1:]]
        return self._nearest(run, np.r_[own, nearest[1:][is_inner][: 2 * levels.shape[1] - 1]])

    def distances(self, run: int, others: Indices) -> Array:
        """The rising distances from the level of `run` to those of `others`."""
        levels = self._levels[np.unique(self._level_of[others])]
        return np.sort(np.linalg.norm(levels - self._levels[self._level_of[run]], axis=1))

    def orders(self, is_forecast: bool, count: int) -> list[Order]:
        """Measure the order at `count` runs, inside the window or after it."""
        parameters, orders = self._blend.runs.parameters, list[Order]()
        if not self._can_measure:
            return orders
        runs = np.array([run for run, _ in folds(parameters, count, 0)])
        start, end = self._blend.runs.window
        later = end + (end - start) / 4 * (1 + spread_out(_N_TIMES, 1000)) / 1000
        times = [later if is_forecast else self._blend.runs.times_of(run, _N_TIMES) for run in runs]
        X = np.column_stack([np.concatenate(times), parameters[runs].repeat(_N_TIMES, axis=0)])
        held_out, splits = runs.repeat(_N_TIMES)[:, None], (self.others, self.fewer)
        try:
            errors = HeldOutErrors(self._blend, splits)(
                X, np.arange(2), held_out, np.array(_SMALL_SHARE)
            )
        except (np.linalg.LinAlgError, OverflowError):
            return orders
        sizes = np.sqrt(np.square(errors).sum(axis=2).reshape(len(runs), -1, 2).sum(axis=1))
        for run, (narrow, wide) in zip(runs, sizes, strict=True):
            if min(narrow, wide) > 0:
                near, far = (self.distances(run, split(run)) for split in splits)
                far = far[:_N_NEAREST]
                if (farther := far.prod() / near[: len(far)].prod()) > 1 + 1e-6:
                    orders.append(Order(np.log(wide / narrow) / np.log(farther), narrow))
        return orders

    def near(self, parameters: Array, order: float) -> Near:
        """Give the runs near each row of `parameters`, if errors grow with this `order`."""
        points, count = self._axes(parameters), self._count
        if not self._can_measure:
            # With three levels the product has two distances, and is itself a straight line's
            # error. Three runs alone are too little evidence for so narrow a band.
            order = 1.0 if count == 2 and len(self._points) > 3 else _LINEAR
        distances = cdist(points, self._points)
        runs = np.argsort(distances)[:, : 2 * points.shape[1] + 2]
        levels, at = self._level_of[runs], points[:, self._columns]
        own = np.sort(cdist(self._levels[levels.ravel()], self._levels))[:, 1 : 1 + count]
        own, apart = own.reshape(*runs.shape, count), np.sort(cdist(at, self._levels))
        gap = own[:, 0, :1]
        # Whatever the order, the error falls to nothing at a level, and no quicker than linearly.
        lifted = np.maximum(apart[:, :1], gap / 2)
        closeness, remoteness = apart[:, :1] / lifted, lifted * apart[:, 1:count].prod(1)[:, None]
        weights = 1 / (np.take_along_axis(distances, runs, axis=1) ** 2 + gap**2 / 4) ** 2
        is_edge = self._is_outermost[levels]
        is_inside = ((at >= self._ends[0]) & (at <= self._ends[1])).all(axis=1)
        is_edge &= (is_inside & ((~is_edge).sum(axis=1) > 1))[:, None]
        weights /= (weights * ~is_edge).sum(axis=1, keepdims=True)
        falls = closeness * (2 - closeness) * (remoteness / own.prod(axis=2)) ** order
        # To reach an outermost run a scheme goes straight on, which can err a hundred times more
        # than it does between runs. So that error is held to 1.5 times the others'.
        return Near(runs, np.sqrt(weights) * falls, np.where(is_edge, 1.5, np.inf))


def is_gridded(points: Array, axis: int) -> bool:
    """Whether most runs are in a line of three or more along `axis`."""
    line = distinct_rows(np.delete(points, axis, axis=1).round(9))[1]
    return bool(np.median(np.bincount(line)[line]) > 2)


def order_of(orders: list[Order]) -> float:
    """Take the median, since an error that happens to be near zero gives any power.

    The runs with the largest errors matter most, so their median counts if it is lower.
    """
    if not orders:
        return _LINEAR
    powers, errors = np.transpose(sorted(orders))
    by_size = np.interp(errors.sum() / 2, errors.cumsum() - errors / 2, powers)
    return max(min(float(by_size), float(np.median(powers))), _LEAST_ORDER)


def neighbourhoods(blend: Blend) -> list[ByGaps | ByVariance]:
    """Give one for each axis along which the runs form a grid, and one for all other axes."""
    runs, scheme = blend.runs, blend.scheme
    axes = Axes(runs.parameters, scheme.log_axes, scheme.ignored)
    points, kriging = axes(runs.parameters), runs.interpolant(runs.everyone, scheme).kriging
    every = range(points.shape[1])
    parts = [[axis] for axis in every if is_gridded(points, axis)]
    # Along lines the gaps tell more than kriging's variance does, unless the runs scatter.
    if kriging is not None and (kriging.scatters or not parts):
        return [ByVariance(kriging)]
    rest = [axis for axis in every if [axis] not in parts]
    # Nothing shows how the field bends between two levels.
    if not parts or len(distinct_rows(points[:, rest].round(9))[0]) > 2:
        parts.append(rest)
    return [ByGaps(blend, axes, columns) for columns in parts]
