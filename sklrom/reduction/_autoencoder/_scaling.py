"""The centre and scale of the training snapshots, found in one pass over them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sklrom._core.coordinates import Array
from sklrom._core.memory import batch_bytes
from sklrom._core.snapshots import Rows, Snapshots
from sklrom.reduction._autoencoder._batches import Indices

# The sample has every snapshot, so between these bounds it takes the cells that memory allows.
_FEWEST_CELLS, _MOST_CELLS = 64, 2048
# A ratio of variances: the mean's pattern is three times as large as what varies.
_DOMINANT_PATTERN = 9


class CellSample(NamedTuple):
    """Some `cells`, and their `values` in every snapshot less those in the first."""

    cells: Indices
    values: Array


def measure(
    snapshots: Snapshots, read: Callable[[Rows], NDArray[Any]]
) -> tuple[Array, float, CellSample]:
    """Give the mean snapshot, the variance summed over all cells, and a sample of the cells."""
    n_rows, n_cells = len(snapshots), snapshots.n_features
    n_sampled = min(n_cells, max(_FEWEST_CELLS, min(_MOST_CELLS, batch_bytes() // (4 * n_rows))))
    cells = np.sort(np.random.default_rng(0).permutation(n_cells)[:n_sampled])
    first = read(slice(0, 1))[0]
    values, total, squares = np.empty((n_rows, n_sampled)), np.zeros(n_cells), 0.0
    for rows in snapshots.slices():
        block = read(rows) - first
        values[rows] = block[:, cells]
        total += block.sum(axis=0, dtype=np.float64)
        squares += np.einsum("ij,ij->", block, block, dtype=np.float64)
    variance = max(0.0, squares / n_rows - np.square(total / n_rows).sum())
    return first + total / n_rows, variance, CellSample(cells, values)


def level_centre(
    mean: Array, variance: float, n_channels: int, missing: NDArray[np.bool_] | None, always: bool
) -> tuple[Array, float]:
    """Give the centre for convolutions, one level a channel, and the variance about it.

    Taking away the mean field of a moving feature adds a pattern for convolutions to learn. So
    `mean` stays the centre only where its pattern dwarfs what varies, and not then if `always`.
    """
    present = np.ones(len(mean)) if missing is None else 1.0 - missing
    channels = present.reshape(n_channels, -1)
    levels = mean.reshape(channels.shape).sum(1) / np.maximum(channels.sum(1), 1)
    flat_mean = (levels[:, None] * channels).ravel()
    pattern = np.square(mean - flat_mean).sum()
    if always or pattern < _DOMINANT_PATTERN * variance:
        return flat_mean, variance + pattern
    return mean, variance
