"""The range of the parameters, as a unit cube."""

import numpy as np
from scipy.stats import qmc

from sklrom._core.coordinates import Array

# A range with this ratio of its ends is searched on a log scale. On a linear one, the smallest
# scan would have no point within a factor of two of the lower end.
_WIDE = 64.0


class Box:
    """Maps the unit cube, with an axis for each parameter that is free, to the parameters."""

    def __init__(self, low: Array, high: Array) -> None:
        self.low, self.high, self.free = low, high, np.flatnonzero(low < high)
        ends = np.array([low[self.free], high[self.free]])
        self._is_log = (ends[0] > 0) & (ends[1] >= _WIDE * ends[0])
        ends[:, self._is_log] = np.log(ends[:, self._is_log])
        self._start, self._extent = ends[0], ends[1] - ends[0]

    def __len__(self) -> int:
        return len(self.free)

    def __call__(self, points: Array) -> Array:
        """Give all the parameters, for each row of `points`."""
        values = self._start + points * self._extent
        values[:, self._is_log] = np.exp(values[:, self._is_log])
        parameters = np.tile(self.low, (len(points), 1))
        parameters[:, self.free] = values
        return np.clip(parameters, self.low, self.high)

    def slopes(self, parameters: Array) -> Array:
        """The derivative of each free parameter along its axis, at one vector of `parameters`."""
        return self._extent * np.where(self._is_log, parameters[self.free], 1)


def fill_cube(count: int, n_axes: int) -> Array:
    """Give `count` points that fill the unit cube evenly, and are the same at every call."""
    if n_axes == 1:
        return (np.arange(count)[:, None] + 0.5) / count
    return qmc.Sobol(n_axes, seed=0).random_base2(int(np.ceil(np.log2(count))))[:count]
