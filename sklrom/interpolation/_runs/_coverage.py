"""Which runs can be trusted at a given time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sklrom._core.coordinates import Array
from sklrom._core.grouping import find_gaps

_SLACK = 1.01  # steps
#: How far past its data a run may reach, as a share of its length, in order of preference.
REACHES = (0.0, 1.0)


class Coverage(NamedTuple):
    """The stretches of time that each run samples. Run `i` owns those from ``firsts[i]`` on."""

    starts: Array
    ends: Array
    firsts: NDArray[np.intp]
    lengths: Array

    @classmethod
    def of(cls, runs: list[Array]) -> "Coverage":
        """Measure runs from their increasing times."""
        starts, ends, lengths = [], [], []
        for times in runs:
            steps = np.diff(times)
            usual = np.median(steps) if len(steps) else 0.0
            gaps = np.flatnonzero(find_gaps(times))
            slack = min(_SLACK * usual, 0.1 * (times[-1] - times[0]))
            starts.append(times[np.r_[0, gaps + 1]] - slack)
            ends.append(times[np.r_[gaps, len(times) - 1]] + slack)
            lengths.append((ends[-1] - starts[-1]).sum())
        firsts = np.cumsum([0, *map(len, starts[:-1])])
        return cls(np.concatenate(starts), np.concatenate(ends), firsts, np.array(lengths))

    @property
    def has_gaps(self) -> bool:
        """Whether any run is in several stretches."""
        return len(self.firsts) < len(self.starts)

    def distance(self, times: Array) -> Array:
        """The distance from each run's data of `times`, which have one column, or one a run."""
        if self.has_gaps and times.shape[1] > 1:
            times = np.repeat(times, np.diff(self.firsts, append=len(self.starts)), axis=1)
        distance = np.maximum(np.maximum(self.starts - times, times - self.ends), 0)
        return np.minimum.reduceat(distance, self.firsts, axis=1) if self.has_gaps else distance

    def overreach(self, times: Array) -> Array:
        """The distance of each time from each run's data, over the length of that run."""
        shortest = 1e-9 * (self.lengths.max() or 1.0)
        return self.distance(times[:, None]) / np.maximum(self.lengths, shortest)


def usable(overreach: Array, reach: float) -> NDArray[np.bool_]:
    """The runs within `reach`, or where none has data, those not far worse than the best."""
    best = overreach.min(axis=1, keepdims=True)
    return overreach <= np.maximum(reach, np.where(best > 0, 3 * best + 0.05, 0))
