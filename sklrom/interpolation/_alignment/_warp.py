"""Rising maps between each run's own clock and one that all runs share."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sklrom._core.coordinates import Array


def follow(points: Array, known: Array, values: Array, n_repeated: int = 1) -> Array:
    """Interpolate linearly. After the end the last `n_repeated` cells recur; before, the first."""
    period, gain = (side[-1] - side[-1 - n_repeated] for side in (known, values))
    turns = np.ceil(np.maximum(points - known[-1], 0) / period)
    early = np.minimum(points - known[0], 0) * (values[1] - values[0]) / (known[1] - known[0])
    return np.interp(points - turns * period, known, values) + turns * gain + early


def rising(table: Array, least: float | Array) -> Array:
    """Make each step along the last axis at least `least`."""
    steps = np.diff(table)
    if (steps >= least).all():
        return table
    return np.cumsum(np.concatenate([table[..., :1], np.maximum(steps, least)], axis=-1), axis=-1)


class Warp(NamedTuple):
    """A row of `table` for each run, which is one clock's reading when the other's is `grid`.

    Rows are interpolated across parameters. With `grid` on the runs' own clocks that interpolates
    their speeds or frequencies, and with it on the shared one, their durations or periods.
    """

    grid: Array
    table: Array
    is_grid_shared: bool
    #: After the grid, this many of its cells recur.
    n_repeated: int = 1

    def own(self, shared: Array, row: Array) -> Array:
        """Give the readings of the clock `row` at `shared` moments."""
        sides = (self.grid, row) if self.is_grid_shared else (row, self.grid)
        return follow(shared, *sides, self.n_repeated)

    def own_times(self, shared: Array, runs: NDArray[np.intp]) -> Array:
        """As `own`, for the clocks of many `runs`. `shared` has one column, or one for each."""
        grid, sides = self.grid, (self.grid.take, lambda cells: self.table[runs, cells])
        known, values = sides if self.is_grid_shared else sides[::-1]
        period, gain = (side(-1) - side(-1 - self.n_repeated) for side in (known, values))
        turns = np.ceil(np.maximum(shared - known(-1), 0) / period)
        points = shared - turns * period
        if self.is_grid_shared:
            cells = np.searchsorted(grid[1:-1], points)
        else:  # A binary search of all clocks at once.
            cells = np.zeros(points.shape, np.intp)
            for power in reversed(range(len(grid).bit_length())):
                later = np.minimum(cells + 2**power, len(grid) - 2)
                cells = np.where(known(later) <= points, later, cells)
        start, first = known(cells), values(cells)
        slopes = (values(cells + 1) - first) / (known(cells + 1) - start)
        return first + (points - start) * slopes + turns * gain

    def shared(self, own: Array, row: Array) -> Array:
        """Give the shared moments at which the clock `row` reads `own`."""
        sides = (row, self.grid) if self.is_grid_shared else (self.grid, row)
        return follow(own, *sides, self.n_repeated)

    def blend(self, weights: Array) -> Array:
        """Give a clock for each row of `weights`. Far outside the runs it slows, but goes on."""
        return rising(weights @ self.table, 1e-3 * np.diff(self.table[:1]))

    def flipped(self, ends: tuple[float, float]) -> "Warp":
        """The same maps, on a grid between `ends` on the other clock."""
        grid = np.linspace(*ends, 2 * len(self.grid))
        table = np.array([follow(grid, row, self.grid) for row in self.table])
        # The last cell goes on for ever, so it takes the final slope of each map.
        slopes = np.diff(self.grid[-2:]) / np.diff(self.table[:, -2:])
        is_past = grid[-1] >= self.table[:, -1:]
        step = grid[1] - grid[0]
        more = np.where(is_past, step * slopes, np.diff(table[:, -2:]))
        table = np.hstack([table, table[:, -1:] + more])
        return Warp(np.r_[grid, grid[-1] + step], table, not self.is_grid_shared)

    def is_within(self, time_ranges: Array) -> NDArray[np.bool_]:
        """For each run, which cells of the grid lie in its range of times."""
        times = self.table if self.is_grid_shared else self.grid[None]
        return (times[:, 1:] > time_ranges[:, :1]) & (times[:, :-1] < time_ranges[:, 1:])


def times_of(moments: Array, warps: list[Warp], runs: NDArray[np.intp]) -> Array:
    """Give each run's time, as a column, at `moments` of the clock to which the `warps` lead."""
    times = moments[:, None]
    for warp in warps[::-1]:
        times = warp.own_times(times, runs)
    return times
