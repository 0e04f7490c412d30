"""What held-out steps say of a forecast's error. Time is counted in steps."""

from typing import NamedTuple

import numpy as np

from sklrom._core.coordinates import Array

# Enough errors to span their main directions, and few enough to save with every run.
_N_KEPT = 12


class Doubt(NamedTuple):
    """The error of a forecast on held-out steps. It holds only arrays and built-in values."""

    #: The norm of the error, as a rising function of the lead.
    leads: Array
    sizes: Array
    #: Past the leads tested, it goes on growing as it did, by a power of the lead from 1 to 2.
    power: float
    #: The most that it can be, for a forecast that stays among the data.
    ceiling: float
    #: Some of the held-out steps, and the errors there.
    steps: Array
    missed: Array

    @classmethod
    def of(cls, steps: Array, leads: Array, missed: Array, seen: Array, noise: float) -> "Doubt":
        """Measure what was `missed` at `steps` of rising `leads`, less the share of the `noise`."""
        missed = np.nan_to_num(missed, nan=1e50, posinf=1e50, neginf=-1e50)
        parts = np.array_split(np.arange(len(leads)), min(4, len(leads)))
        squares = np.array([np.square(missed[part]).sum(axis=1).mean() for part in parts])
        # An error cannot be told from the noise more finely than its sample allows.
        signal = np.maximum(squares - noise**2, noise**2 / np.sqrt(len(leads)))
        sizes = np.r_[0, np.sqrt(np.maximum.accumulate(signal))]
        kept = np.linspace(0, len(leads) - 1, 2 * _N_KEPT + 1)[1::2].round().astype(int)
        middles = np.r_[0, [leads[part].mean() for part in parts]]
        half, power = len(sizes) // 2, 1.0
        if half < len(parts) and sizes[half]:
            power = np.log(sizes[-1] / sizes[half]) / np.log(middles[-1] / middles[half])
        return cls(
            middles,
            sizes,
            float(np.clip(power, 1, 2)),
            max(float(np.sqrt(2 * seen.var(axis=0).sum())), sizes[-1]),
            steps[kept],
            missed[kept] * np.sqrt(signal.mean() / (squares.mean() or 1.0)),
        )

    def __call__(self, leads: Array) -> Array:
        """Give the expected norm of the error."""
        beyond = np.clip(leads / self.leads[-1], 1, 1e100) ** self.power
        return np.minimum(np.interp(leads, self.leads, self.sizes) * beyond, self.ceiling)
