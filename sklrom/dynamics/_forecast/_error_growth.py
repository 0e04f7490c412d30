"""How a forecast's error grows with its lead, by held-out steps. Time is counted in steps."""

from typing import NamedTuple

import numpy as np

from sklrom._core.coordinates import Array

# Enough errors to span their main directions, and few enough to save with every run.
_N_KEPT = 12


class ErrorGrowth(NamedTuple):
    """The error of a forecast on held-out steps. It holds only arrays and built-in values."""

    #: The norm of the error, as a rising function of the lead.
    leads: Array
    sizes: Array
    #: Past the leads tested, it goes on growing as it did, by a power of the lead from 1 to 4.
    power: float
    #: The most that it can be, for a forecast that stays among the data.
    ceiling: float
    #: Some of the held-out steps, and the errors there.
    steps: Array
    missed: Array

    @classmethod
    def of_batch(
        cls, steps: Array, leads: Array, missed: Array, seen: Array, noise: float
    ) -> list["ErrorGrowth"]:
        """Measure what each run `missed` at `steps` of rising `leads`, less the `noise` in it."""
        missed = np.fmax(np.fmin(missed, 1e50), -1e50)
        parts = np.array_split(np.arange(len(leads)), min(4, len(leads)))
        each = np.einsum("rij,rij->ri", missed, missed)
        squares = np.column_stack([each[:, part].mean(axis=1) for part in parts])
        # An error cannot be told from the noise more finely than its sample allows.
        signal = np.maximum(squares - noise**2, noise**2 / np.sqrt(len(leads)))
        sizes = np.insert(np.sqrt(np.maximum.accumulate(signal, axis=1)), 0, 0, axis=1)
        middles = np.array([0, *(leads[part].mean() for part in parts)])
        half, powers = len(middles) // 2, np.ones(len(sizes))
        if half < len(parts):
            gains = sizes[:, -1] / np.where(sizes[:, half] > 0, sizes[:, half], np.inf)
            powers = np.log(np.maximum(gains, 1)) / np.log(middles[-1] / middles[half])
        ceilings = np.maximum(np.sqrt(2 * seen.var(axis=1).sum(axis=1)), sizes[:, -1])
        kept = np.linspace(0, len(leads) - 1, 2 * _N_KEPT + 1)[1::2].round().astype(int)
        shares = np.sqrt(signal.mean(axis=1) / np.maximum(squares.mean(axis=1), 1e-300))
        rows = (
            sizes,
            np.clip(powers, 1, 4).tolist(),
            ceilings.tolist(),
            missed[:, kept] * shares[:, None, None],
        )
        return [
            cls(middles, own, power, ceiling, steps[kept], errors)
            for own, power, ceiling, errors in zip(*rows, strict=True)
        ]

    def __call__(self, leads: Array) -> Array:
        """Give the expected norm of the error."""
        beyond = np.minimum(np.maximum(leads / self.leads[-1], 1), 1e100) ** self.power
        return np.minimum(np.interp(leads, self.leads, self.sizes) * beyond, self.ceiling)
