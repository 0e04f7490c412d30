"""Serving snapshots to a net in batches, wherever they are stored."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import Dataset

from sklrom._core.snapshots import Rows, Snapshots, is_dask

Indices = NDArray[np.intp]

# More blocks would mix the rows better, but each is held in memory: 32 MiB by default.
_BLOCKS_AT_A_TIME = 6


class SnapshotRows(Dataset[Any]):
    """Some rows of the scaled snapshots. An item is a snapshot and its row number.

    With a `block_size`, reading one row costs a whole block of that many, so `read` keeps the
    latest blocks and rows are drawn from a few blocks at a time.
    """

    def __init__(
        self, read: Callable[[Indices], Tensor], block_size: int | None, rows: Indices
    ) -> None:
        self.read = read
        self.block_size = block_size
        self.rows = rows

    def order(self, generator: np.random.Generator | None) -> Indices:
        """The order in which to visit the items: shuffled, if there is a `generator`."""
        order = np.arange(len(self))
        if generator is not None:
            generator.shuffle(order)
        if self.block_size is None:
            return order
        turns = self.rows[order] // self.block_size
        if generator is not None:
            turns = generator.permutation(turns.max() + 1)[turns] // _BLOCKS_AT_A_TIME
        return order[np.argsort(turns, kind="stable")]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> tuple[Tensor, Tensor]:
        rows = self.rows[index]
        snapshots = self.read(np.atleast_1d(rows))
        return snapshots.reshape(*rows.shape, -1), torch.as_tensor(rows)


class Batches:
    """Whole batches at one indexing each, which spares a DataLoader's work on every row."""

    def __init__(self, net: Any, dataset: SnapshotRows, training: bool) -> None:
        self.net, self.dataset, self.training = net, dataset, training

    def __len__(self) -> int:
        return max(1, len(self.dataset) // self.net.batch_size)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        # Seeding by the epoch lets a resumed run see the batches that it would have seen.
        generator = np.random.default_rng([self.net.seed, len(self.net.history)])
        order = self.dataset.order(generator if self.training else None)
        return (self.dataset[batch] for batch in np.array_split(order, len(self)))


def tensor_reader(
    snapshots: Snapshots, scale: Callable[[Rows], NDArray[Any]]
) -> tuple[Callable[[Indices], Tensor], int | None]:
    """Give a reader of the float32 rows that `scale` gives, and its block size if it has one."""

    def read(rows: Rows) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(scale(rows), np.float32))

    blocks = snapshots.slices()
    if len(blocks) == 1:
        return read(blocks[0]).__getitem__, None
    if not is_dask(snapshots.values):
        return read, None
    size = blocks[0].stop
    block = lru_cache(maxsize=_BLOCKS_AT_A_TIME + 1)(lambda index: read(blocks[index]))

    def read_through_blocks(rows: Indices) -> Tensor:
        return torch.stack([block(int(row) // size)[row % size] for row in rows])

    return read_through_blocks, size
