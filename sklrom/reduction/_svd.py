"""Leading singular vectors of a snapshot matrix that is read in batches.

The randomised method is that of N. Halko, P. G. Martinsson and J. A. Tropp, "Finding structure
with randomness", SIAM Review 53 (2011). The factorisations are SciPy's and Dask's.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from sklrom._optional import require

Array = NDArray[Any]
Reader = Callable[[slice], Array]


def sketch_size(rank: int) -> int:
    """The number of random vectors that finds `rank` singular vectors well."""
    return rank + max(10, rank // 4)


def exact_svd(matrix: Array) -> tuple[Array, Array]:
    """Give all singular values, and the right singular vectors as rows."""
    if matrix.shape[0] > 2 * matrix.shape[1]:
        matrix = linalg.qr(matrix, mode="r", check_finite=False)[0][: matrix.shape[1]]
    # LAPACK is much quicker on a tall matrix than on a wide one.
    vectors, values, _ = linalg.svd(matrix.T, full_matrices=False, check_finite=False)
    return values, vectors.T


def _orthonormal(columns: Array) -> Array:
    return linalg.qr(columns, mode="economic", overwrite_a=True, check_finite=False)[0]


def streamed_svd(
    read: Reader, batches: list[slice], n_features: int, rank: int, dtype: Any, seed: int
) -> tuple[Array, Array]:
    """Give `rank` leading singular values and right vectors in three passes over the rows."""
    n_rows = batches[-1].stop
    size = min(sketch_size(rank), n_rows, n_features)

    def combine_rows(weights: Array) -> Array:
        total = np.zeros((size, n_features), dtype)
        for rows in batches:
            total += weights[rows].T @ read(rows)
        return total

    mixtures = combine_rows(np.random.default_rng(seed).standard_normal((n_rows, size), dtype))
    basis = _orthonormal(mixtures.T)
    left = _orthonormal(np.concatenate([read(rows) @ basis for rows in batches]))
    del mixtures, basis
    values, vectors = exact_svd(combine_rows(left))
    return values[:rank], vectors[:rank]


def dask_svd(matrix: Any, rank: int, seed: int) -> tuple[Array, Array]:
    """Give `rank` leading singular values and right vectors of a Dask array, by Dask's SVD."""
    dask, array = require("dask", "dask"), require("dask.array", "dask")
    if matrix.shape[1] <= matrix.chunksize[0]:
        _, values, vectors = array.linalg.svd(matrix)
    else:
        extra = sketch_size(rank) - rank
        # compute=True ends each pass before the next, so that no pass holds all the chunks.
        _, values, vectors = array.linalg.svd_compressed(
            matrix, rank, "QR", n_power_iter=1, n_oversamples=extra, seed=seed, compute=True
        )
    return dask.compute(values[:rank], vectors[:rank])
