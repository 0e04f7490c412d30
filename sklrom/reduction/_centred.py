"""Snapshots less their mean, and the quickest decomposition that their size and storage allow."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sklrom._core.memory import batch_bytes
from sklrom._core.snapshots import Snapshots, is_dask
from sklrom.reduction import _svd

Decomposition = tuple[NDArray[Any], NDArray[Any]]
Counter = Callable[[NDArray[Any]], int]

# Up to this many rows or columns, finding all singular values costs no more than finding a few.
_SHORT = 256
# An exact SVD of this many values takes some milliseconds, so nothing quicker is needed.
_SMALL = 2**18
# A Gram matrix as wide as this many sketches costs about what the passes of a randomised SVD do.
_GRAM_SKETCHES = 6
_ALL = slice(None)


def _centre(
    block: Any, mean: NDArray[Any], missing: NDArray[np.bool_] | None, out: Any = None
) -> NDArray[Any]:
    centred = np.subtract(np.ma.filled(block, 0).astype(mean.dtype, copy=False), mean, out=out)
    if missing is not None:
        centred[:, missing] = 0
    return centred


class Centred:
    """The matrix of `snapshots` less `mean`, with zeros in the `missing` cells."""

    def __init__(
        self, snapshots: Snapshots, mean: NDArray[Any], missing: NDArray[np.bool_] | None
    ) -> None:
        self._snapshots, self._mean, self._missing = snapshots, mean, missing
        self._batches, self._whole = snapshots.slices(), None
        self._buffer = np.empty(0, mean.dtype)
        if len(self._batches) == 1 and not is_dask(snapshots.values):
            self._whole = _centre(snapshots.read(_ALL), mean, missing)

    def _read(self, rows: slice, columns: slice = _ALL) -> NDArray[Any]:
        """Give a block, which the next call overwrites: new memory costs more than the sum."""
        if self._whole is not None:
            return self._whole[rows, columns]
        block = self._snapshots.read(rows)[:, columns]
        if self._buffer.size < block.size:
            self._buffer = np.empty(block.size, self._mean.dtype)
        out = self._buffer[: block.size].reshape(block.shape)
        missing = None if self._missing is None else self._missing[columns]
        return _centre(block, self._mean[columns], missing, out)

    def _decompose_lazily(self, rank: int, seed: int, n_used: Counter) -> Decomposition:
        snapshots, mean = self._snapshots, self._mean
        whole_rows = dict.fromkeys(range(1, len(snapshots.shape)), -1)
        chunks = snapshots.values.rechunk({0: self._batches[0].stop, **whole_rows})
        flat = chunks.reshape(len(snapshots), -1).map_blocks(
            partial(_centre, mean=mean, missing=self._missing), meta=np.empty((0, 0), mean.dtype)
        )
        if len(mean) <= flat.chunksize[0]:
            return _svd.narrow_dask_svd(flat)
        return _svd.randomised_svd(_svd.dask_products(flat), rank, seed, n_used)

    def decompose(self, rank: int, seed: int, n_used: Counter) -> Decomposition:
        """Give `rank` singular values or more, and as rows the first ``n_used(values)`` vectors."""
        if is_dask(self._snapshots.values):
            return self._decompose_lazily(rank, seed, n_used)
        whole, sketch = self._whole, _svd.sketch_size(rank)
        matrix = _svd.streamed_products(
            self._read, self._batches, len(self._mean), self._mean.dtype
        )
        side, is_wide = min(matrix.shape), matrix.shape[1] > matrix.shape[0]
        is_exact = side <= max(_SHORT, 2 * sketch)
        if whole is not None and is_exact and whole.size <= _SMALL:
            return _svd.exact_svd(whole)
        # Wide snapshots are taken some columns at a time, which only views of memory allow.
        is_at_hand = not is_wide or whole is not None or self._snapshots.is_viewable
        is_short = side <= max(_SHORT, _GRAM_SKETCHES * sketch) and 8 * side**2 <= batch_bytes()
        if is_at_hand and is_short and (found := _svd.gram_svd(self._read, matrix, n_used)):
            return found
        if whole is not None and is_exact:
            return _svd.exact_svd(whole)
        if is_exact and is_short and not is_wide:
            return _svd.narrow_svd(self._read, matrix.shape)
        return _svd.randomised_svd(matrix, rank, seed, n_used)
