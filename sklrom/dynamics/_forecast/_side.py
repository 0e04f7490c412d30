"""A run on one side of its window. Time is counted in steps."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sklrom._core.coordinates import Array
from sklrom.dynamics._modes._cycle import Cycle
from sklrom.dynamics._modes._expansion import Expansion


def fade(leads: Array, n_steps: float) -> Array:
    """How much of a miss at the end of a run of `n_steps` is left, `leads` steps beyond it."""
    return np.exp(-np.abs(leads) / max(2.0, n_steps / 20))


class Side(NamedTuple):
    """A model of the steps beyond `end`. It holds only arrays and built-in values.

    In a `stack` of sides, each field but `end` has a first axis of runs.
    """

    end: float
    #: The fields of an `Expansion`, or of a `Cycle` if `is_cycle`.
    model: tuple[Any, ...]
    #: What the model misses at `end`, which fades.
    miss: Array
    is_cycle: bool = False
    #: For each mode, the steps outside which it neither grows nor decays.
    horizons: tuple[Array, Array] | None = None
    #: The lead at which time begins to stand still.
    stop: Any = np.inf
    #: In formats 1 and 2, the least and the greatest of each variable.
    box: tuple[Array, Array] | None = None
    #: A centre, and the greatest distance from it.
    ball: tuple[Array, Any] | None = None

    @classmethod
    def stack(cls, sides: Sequence["Side"]) -> "Side":
        """Make a batch of sides with one `end`. A cycle has a row in it, which means nothing."""
        zeros, wide = 0 * sides[0].miss, np.full(len(sides[0].miss), np.inf)
        runs = [Expansion.constant(zeros) if s.is_cycle else Expansion(*s.model) for s in sides]
        model = Expansion.stack(runs)
        horizons = np.multiply.outer([-np.inf, np.inf], np.ones(model.rates[:, None].shape))
        for row, side in enumerate(sides):
            for part, own in zip(horizons, side.horizons or (), strict=False):
                # The padding repeats the first mode, and so does its horizon.
                part[row], part[row, 0, : len(own)] = own[0], own
        lows, highs = np.array([side.box or (-wide, wide) for side in sides]).swapaxes(0, 1)
        centres, radii = map(
            np.array, zip(*(s.ball or (zeros, np.inf) for s in sides), strict=True)
        )
        return cls(
            sides[0].end,
            model,
            np.array([side.miss for side in sides])[:, None],
            horizons=(horizons[0], horizons[1]),
            stop=np.array([side.stop for side in sides])[:, None],
            box=(lows[:, None], highs[:, None]),
            ball=(centres[:, None], radii[:, None]),
        )

    def take(self, runs: Any) -> "Side":
        """Some runs of a stack."""

        def some(parts: Any) -> Any:
            return tuple(part[runs] for part in parts)

        model, horizons, box, ball = map(some, (self.model, self.horizons, self.box, self.ball))
        return Side(self.end, model, self.miss[runs], False, horizons, self.stop[runs], box, ball)

    def __call__(self, steps: Array, n_steps: float) -> Array:
        """Evaluate at `steps`, for a run of `n_steps`."""
        leads = steps - self.end
        with np.errstate(over="ignore", invalid="ignore"):
            if (late := np.abs(leads) - self.stop).max() > 0:
                eased = self.stop * (1 + np.tanh(4 * late / self.stop) / 4)
                steps = np.where(late > 0, self.end + np.sign(leads) * eased, steps)
            if self.is_cycle:
                values = Cycle(*self.model)(steps)
            else:
                values = Expansion(*self.model)(steps, self.horizons)
            values += fade(leads, n_steps)[..., None] * self.miss
            if self.box is not None:
                values = np.minimum(np.maximum(values, self.box[0]), self.box[1])
            if self.ball is not None:
                centre, radius = self.ball
                offsets = values - centre
                distances = np.sqrt(np.einsum("...j,...j->...", offsets, offsets))
                if (far := distances > radius).any():
                    values[far] = (
                        centre + offsets * (radius / np.where(far, distances, 1))[..., None]
                    )[far]
        return values
