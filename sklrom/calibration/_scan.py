"""The search for every good minimum: a scan as fine as the model needs, then descents."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from sklrom._core.coordinates import Array
from sklrom.calibration._box import fill_cube
from sklrom.calibration._problem import Problem, spread_out

#: In ranges of the parameters: the step of finite differences, unless the model turns quickly.
#: A difference of single-precision values over it keeps about four digits.
STEP = 2e-3
# In radians of an oscillation: the spacing of the scan, which puts eight points in each valley,
# and the longest finite difference, which errs by 2e-4 of the slope.
_SPACING, _TURN = 0.8, 0.03
# These only bound the cost: of measuring the rates, of the scan, and of the descents.
_N_PILOTS, _MOST_POINTS, _N_STARTS = 12, 8192, 8
_N_TIMES, _N_SENSORS, _MOST_VALUES = 48, 256, 2**24
# For each parameter. It lets the scan show a plateau or a second valley of a slow model too.
_FEWEST_POINTS = 32


def _rates(problem: Problem) -> Array:
    """Estimate the angle through which the readings turn along each axis, in radians."""
    count, step = len(problem.box), STEP / 2
    centres = step + (1 - 2 * step) * fill_cube(_N_PILOTS, count)
    moves = step * np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
    values = problem.predict((moves[:, None] + centres).reshape(-1, count))
    values = values.reshape(len(moves), _N_PILOTS, -1)
    middle, ahead, behind = values[0], values[1 : 1 + count], values[1 + count :]
    rounding = 8 * problem.gauge.model.epsilon * np.linalg.norm(middle, axis=1).max() + 1e-300
    speed = np.linalg.norm(ahead - behind, axis=2).max(axis=1) / 2
    # The largest bend is left out: it may be a kink, which makes no minima.
    bend = np.sort(np.linalg.norm(ahead + behind - 2 * middle, axis=2), axis=1)[:, -2]
    spread = np.linalg.norm(middle.std(axis=0))
    turns = np.maximum(bend - rounding, 0) / (speed + rounding), speed / (spread + rounding)
    return np.maximum(*turns) / step


class Scan:
    """Predictions of some of the readings, at points that fill the unit cube."""

    def __init__(self, problem: Problem, *, is_whole: bool = False) -> None:
        """With `is_whole`, use as many times as fit in memory, to see through heavy noise."""
        is_read = ~np.isnan(problem.observed)
        self._columns = columns = spread_out(_N_SENSORS, is_read.shape[1])
        self._choose_times(problem, _N_TIMES)
        rates = _rates(self.part)
        self._counts = np.maximum(rates / _SPACING, 2)
        #: How many points the model's oscillations ask for.
        self.n_needed = int(min(self._counts.prod(), 2**40))
        count = int(np.clip(self.n_needed, _FEWEST_POINTS * len(rates), _MOST_POINTS))
        #: The problem, with finite differences that suit the model.
        self.problem = replace(problem, steps=np.minimum(STEP, _TURN / np.maximum(rates, 1)))
        most = max(_N_TIMES, _MOST_VALUES // (count * len(columns)))
        self._choose_times(self.problem, most if is_whole else _N_TIMES)
        self.points = fill_cube(count, len(rates))
        self.values = self.part.predict(self.points)

    def _choose_times(self, problem: Problem, count: int) -> None:
        rows = np.flatnonzero(~np.isnan(problem.observed[:, self._columns]).all(axis=1))
        self._rows = rows[spread_out(count, len(rows))]
        self.part = problem.part(self._rows, self._columns)

    @property
    def is_partial(self) -> bool:
        """Whether the scan leaves out some times."""
        return len(self._rows) < len(self.problem.times)

    def restrict(self, values: Array) -> Array:
        """Keep, of an array shaped as the readings, those that were scanned."""
        return values[np.ix_(self._rows, self._columns)]

    def costs(self, weights: Array) -> Array:
        """The weighted sum of squares of the scanned readings, at each point."""
        return np.square(self.restrict(weights) * self.part.misses(self.values)).sum(axis=(1, 2))

    def signal(self, weights: Array) -> float:
        """The weighted mean square by which a reading varies, over times and parameters."""
        squares = np.square(self.restrict(weights))
        return float((squares * self.values.var(axis=(0, 1))).sum() / np.count_nonzero(squares))

    def minima(self, weights: Array, slack: float) -> list[tuple[Array, float]]:
        """Give local minima with their costs on all readings, the lowest first.

        Valleys that cannot come within `slack` of the lowest cost are left out.
        """
        costs, some = self.costs(weights), self.restrict(weights)
        scaled, count = self.points * self._counts, min(len(costs), 1 + 2 * len(self._counts))
        near = KDTree(scaled).query(scaled, k=np.arange(1, count + 1))[1]
        starts = np.flatnonzero(costs <= costs[near].min(axis=1))
        found: list[tuple[Array, float]] = []
        for start in starts[np.argsort(costs[starts])][:_N_STARTS]:
            # Between the points of the scan, a prediction moves no more than to its neighbours'.
            moves = some * (self.values[near[start]] - self.values[start])
            reach = np.sqrt(len(self._counts)) * np.linalg.norm(moves, axis=(1, 2)).max()
            if not found or np.sqrt(costs[start]) - reach <= np.sqrt(found[0][1] + slack):
                point, cost = self.part.descend(self.points[start], some)
                if all(np.abs(point - other).max() > 1e-4 for other, _ in found):
                    found = sorted([*found, (point, cost)], key=lambda pair: pair[1])
        if self.part.observed.shape == self.problem.observed.shape:
            return found
        # On other readings a cost may differ by chance: allow six deviations of a chi-square.
        most = found[0][1] + slack + 6 * np.sqrt(2 / np.count_nonzero(some)) * found[0][1]
        whole = [self.problem.descend(point, weights) for point, cost in found if cost <= most]
        return sorted(whole, key=lambda pair: pair[1])
