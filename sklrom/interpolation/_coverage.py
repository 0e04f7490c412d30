"""Which runs can be trusted at a given time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sklrom._coordinates import Array

_LONGEST_BRIDGED_GAP = 6.5  # steps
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
            # A gap is long beside the steps around it, so a step that grows steadily is none.
            around = np.maximum(np.r_[usual, steps[:-1]], np.r_[steps[1:], usual])
            gaps = np.flatnonzero(steps > _LONGEST_BRIDGED_GAP * np.maximum(usual, around / 2))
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

    def overreach(self, times: Array) -> Array:
        """The distance of each time from each run's data, over the length of that run."""
        at = times[:, None]
        distance = np.maximum(np.maximum(self.starts - at, at - self.ends), 0)
        if self.has_gaps:
            distance = np.minimum.reduceat(distance, self.firsts, axis=1)
        return distance / np.maximum(self.lengths, 1e-9 * (self.lengths.max() or 1.0))


def usable(overreach: Array, reach: float) -> NDArray[np.bool_]:
    """The runs within `reach`, or where none has data, those not far worse than the best."""
    best = overreach.min(axis=1, keepdims=True)
    return overreach <= np.maximum(reach, np.where(best > 0, 3 * best + 0.05, 0))
