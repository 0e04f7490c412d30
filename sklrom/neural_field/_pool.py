"""The values to train on: all of them, or as large a sample as memory allows, from one pass."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sklrom._core.coordinates import Array
from sklrom._core.memory import batch_bytes
from sklrom.neural_field._points import Fields
from sklrom.neural_field._scaling import Outputs, Single

Indices = NDArray[np.intp]

# The pool takes this many batches, so 128 MiB by default: some three million values.
_BATCHES = 4
# Enough values for a median or a spread.
_N_MEASURED = 200_000


class Pool(NamedTuple):
    """Sampled points, row after row of `X`. Those of row `i` begin at ``starts[i]``."""

    space: Single
    #: Of shape (n_samples, n_channels), with NaN in a channel that is missing.
    values: Single
    starts: Indices

    def rows_of(self, samples: Indices) -> Indices:
        """Give the row of `X` that each of `samples` came from."""
        return np.searchsorted(self.starts, samples, side="right") - 1

    def draw(self, rows: Indices, count: int, generator: np.random.Generator) -> Indices:
        """Draw `count` samples, evenly over those of `rows` that have any."""
        lengths = np.diff(self.starts)
        picked = generator.choice(rows[lengths[rows] > 0], count)
        return self.starts[picked] + generator.integers(lengths[picked])


class Summary(NamedTuple):
    """What the pass found of all values, sampled or not."""

    #: The least and greatest value of each channel, and the value that the pool holds as zero.
    least: Array
    most: Array
    offset: Array
    #: The cells that every snapshot lacks, if the snapshots lack no others.
    mask: NDArray[np.bool_] | None
    #: For each row, the count, sum and sum of squares of each channel's values less the offset.
    moments: Array

    @property
    def origin(self) -> Array:
        """The value nearest to zero in each channel's range, from which sizes are measured."""
        return np.clip(0, self.least, self.most)


def fill_pool(
    fields: Fields, spaces: list[Single], owners: Indices, n_channels: int, seed: int
) -> tuple[Pool, Summary]:
    """Read the snapshots once. The points of row `i` have the inputs ``spaces[owners[i]]``."""
    generator, width = np.random.default_rng(seed), spaces[0].shape[1]
    quota = max(1, _BATCHES * batch_bytes() // (4 * (width + 3 * n_channels + 2)) // len(owners))
    size = sum(min(quota, len(spaces[owner])) for owner in owners)
    space, values = np.empty((size, width), np.float32), np.empty((size, n_channels), np.float32)
    least, most, offset = np.full((3, n_channels), np.nan)
    moments = np.empty((len(owners), 3, n_channels))
    starts, mask = np.zeros(len(owners) + 1, np.intp), None
    for row, (flat, owner) in enumerate(zip(fields, owners, strict=True)):
        if len(flat) != n_channels * len(spaces[owner]):
            raise ValueError(
                f"Row {row} of y has shape {fields.row_shape(row)}, but must hold {n_channels} "
                f"channel(s) on {len(spaces[owner])} points. Pass each row's own points."
            )
        if np.isinf(flat).any():
            raise ValueError(
                f"y contains infinity in row {row}. Drop that run, or set those values to NaN."
            )
        channels, is_missing = flat.reshape(n_channels, -1), np.isnan(flat)
        is_fixed = not row or (mask is not None and np.array_equal(mask, is_missing))
        mask = is_missing if is_fixed else None
        least, most = (
            np.fmin(least, np.fmin.reduce(channels, 1)),
            np.fmax(most, np.fmax.reduce(channels, 1)),
        )
        # Float32 would lose a small variation about a large mean.
        offset = np.where(np.isnan(offset), least, offset)
        shifted = np.nan_to_num(channels - np.reshape(offset, (-1, 1)))
        moments[row] = (channels == channels).sum(1), shifted.sum(1), np.square(shifted).sum(1)
        kept = np.flatnonzero(~is_missing.reshape(n_channels, -1).all(axis=0))
        kept = kept if len(kept) <= quota else generator.choice(kept, quota, replace=False)
        starts[row + 1] = starts[row] + len(kept)
        own = slice(*starts[row : row + 2])
        space[own], values[own] = spaces[owner][kept], channels[:, kept].T - offset
    if np.isnan(offset).any():
        raise ValueError(f"y is NaN throughout channel {np.isnan(offset).argmax()}. Drop it.")
    pool = Pool(space[: starts[-1]], values[: starts[-1]], starts)
    return pool, Summary(
        least, most, offset, mask if mask is not None and mask.any() else None, moments
    )


def measure_sizes(summary: Summary, runs: list[Indices]) -> Array:
    """Give the root-mean-square distance of each run from the origin, with a column a channel."""
    counts, sums, squares = np.stack([summary.moments[rows].sum(axis=0) for rows in runs], axis=1)
    shift = summary.offset - summary.origin
    return np.sqrt(np.maximum((squares + 2 * shift * sums) / np.maximum(counts, 1) + shift**2, 0))


def standardise(pool: Pool, summary: Summary, sizes: Array) -> Outputs:
    """Scale the pool's values in place, given the `sizes` of each row."""
    shift, blocks = summary.offset - summary.origin, np.split(pool.values, pool.starts[1:-1])
    some = pool.draw(np.arange(len(blocks)), _N_MEASURED, np.random.default_rng(0))
    sample = np.ma.masked_invalid((pool.values[some] + shift) / sizes[pool.rows_of(some)])
    centre, spread = np.ma.median(sample, axis=0).filled(0), sample.std(axis=0).filled(0)
    # A feature too small for the sample to have met still has a range.
    spread = np.maximum(spread, 1e-3 * (summary.most - summary.least))
    for block, size in zip(blocks, sizes, strict=True):
        block[:] = ((block + shift) / size - centre) / np.where(spread > 0, spread, 1)
    return Outputs(summary.origin, centre, spread)
