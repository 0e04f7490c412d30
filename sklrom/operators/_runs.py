"""Runs at even steps, as a map sees them. Nothing is learnt from a step that is missing."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from sklrom._core.coordinates import Array
from sklrom._core.grouping import find_gaps
from sklrom.operators._rows import at_steps

Mask = NDArray[np.bool_]

# However long a gap is, so many unknown steps stand for it. Fewer are a few dropped rows.
_GAP = 7
# The most delays that the search tries, and so the past that a simulation may need.
_PAST = 16


def _longest(is_usable: Mask) -> tuple[int, int]:
    """The start and stop of the longest stretch of usable steps."""
    edges = np.flatnonzero(np.diff(np.r_[False, is_usable, False])).reshape(-1, 2)
    start, stop = edges[np.diff(edges).argmax()] if len(edges) else (0, 0)
    return int(start), int(stop)


class Run(NamedTuple):
    """Scaled variables and inputs at even steps, and parameters on a linear and on a log scale."""

    states: Array
    inputs: Array
    parameters: Array  # (2, n_parameters)
    #: The step from which it is simulated, knowing those before.
    first: int = 0
    #: Which steps have data, if not all do. The others hold guesses.
    is_known: Mask | None = None

    def between(self, first: int, last: int) -> "Run":
        """Give the run from one step to another. It keeps the steps before, as its past."""
        kept = slice(last + 1)
        is_known = None if self.is_known is None else self.is_known[kept]
        return Run(self.states[kept], self.inputs[kept], self.parameters, int(first), is_known)

    def usable_steps(self, n_delay: int) -> NDArray[np.intp]:
        """The steps from `first` that are known, with their delays and the step that follows."""
        steps = np.arange(max(self.first, n_delay - 1), len(self.states) - 1)
        if self.is_known is None:
            return steps
        n_unknown = np.cumsum(np.r_[0, ~self.is_known])
        return steps[n_unknown[steps + 2] == n_unknown[steps + 1 - n_delay]]

    def unbroken(self) -> "Run":
        """Give the longest part that can be simulated and compared with the data.

        Where rows are dropped so often that no part is long, it spans them, but not a gap.
        """
        if self.is_known is None:
            return self
        is_ahead = np.arange(len(self.states)) >= self.first
        start, stop = _longest(self.is_known & is_ahead)
        if 4 * (stop - start) < is_ahead.sum():
            is_gap = ndimage.binary_opening(~self.is_known, np.ones(_GAP))
            start, stop = _longest(~is_gap & is_ahead)
        past = min(_PAST, (stop - start) // 4) if start > self.first else 0
        return self.between(start + past, stop - 1)


def _lacks_rows(places: Array) -> Mask:
    """Which intervals skip steps of an even run. `places` are its times, in the model's steps."""
    lengths = np.diff(places)
    multiples = lengths / np.median(lengths)
    if np.abs(multiples - np.rint(multiples)).max() > 0.1:
        return np.zeros(len(lengths), bool)
    is_long = lengths > 1.5 * max(np.median(lengths), 1)
    # Many in a row are a longer step, which is there on purpose.
    return is_long & ~ndimage.binary_opening(is_long, np.ones(_GAP))


def split_at_gaps(times: Array) -> list[NDArray[np.intp]]:
    """Give the rows between the gaps in increasing `times`, less any too few to hold two steps."""
    parts = np.split(np.arange(len(times)), 1 + np.flatnonzero(find_gaps(times)))
    return [part for part in parts if len(part) > 2] or parts[:1]


def at_even_steps(times: Array, states: Array, inputs: Array, step: float) -> tuple[Any, ...]:
    """Give the states and inputs at each `step`, and which of those steps have data."""
    pieces = []
    for rows in split_at_gaps(times):
        places = (times[rows] - times[rows[0]]) / step
        grid = np.arange(int(places[-1] + 1.01), dtype=float)
        is_known = np.ones(len(grid), bool)
        for row in np.flatnonzero(_lacks_rows(places)):
            is_known[int(places[row] + 1.1) : int(places[row + 1] + 0.9)] = False
        piece = at_steps(places, states[rows], grid), at_steps(places, inputs[rows], grid, True)
        # Whatever precedes a piece is unknown: a gap, or the start of its run.
        if rows[0]:
            pieces.append((*(part[[0] * _GAP] for part in piece), np.zeros(_GAP, bool)))
        pieces.append((*piece, is_known))
    return tuple(np.concatenate(parts) for parts in zip(*pieces, strict=True))
