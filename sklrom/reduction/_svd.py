"""Leading singular vectors of a snapshot matrix that is read in batches.

The randomised start is that of N. Halko, P. G. Martinsson and J. A. Tropp, "Finding structure
with randomness", SIAM Review 53 (2011). Where the spectrum decays too slowly for it, locally
optimal block steps follow: each searches the present vectors, the last ones and their residuals.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from sklearn.exceptions import ConvergenceWarning

from sklrom._memory import check_fits
from sklrom._optional import require

Array = NDArray[Any]

# Estimated errors to stop at, well inside the 1% that POD promises. Later estimates are rougher.
_FIRST_TOLERANCE, _TOLERANCE = 0.004, 0.0015
_MOST_STEPS = 50


class Products(NamedTuple):
    """A matrix `A` as two functions, each a pass over it: ``A @ columns`` and ``weights.T @ A``."""

    shape: tuple[int, int]
    dtype: Any
    project: Callable[[Array], Array]
    combine: Callable[[Array], Array]


def streamed_products(
    read: Callable[[slice], Array], batches: list[slice], n_features: int, dtype: Any
) -> Products:
    """The products of a matrix whose rows `read` gives."""

    def project(columns: Array) -> Array:
        return np.concatenate([read(rows) @ columns for rows in batches])

    def combine(weights: Array) -> Array:
        total = np.zeros((weights.shape[1], n_features), dtype)
        for rows in batches:
            total += weights[rows].T @ read(rows)
        return total

    return Products((batches[-1].stop, n_features), dtype, project, combine)


def dask_products(matrix: Any) -> Products:
    """The products of a Dask array, computed where its chunks are."""
    array = require("dask.array", "dask")

    def project(columns: Array) -> Array:
        return array.dot(matrix, array.from_array(columns, chunks=-1)).compute()

    def combine(weights: Array) -> Array:
        parts = array.from_array(weights.T, chunks=(-1, matrix.chunks[0]))
        return array.dot(parts, matrix).compute()

    return Products(matrix.shape, matrix.dtype, project, combine)


def sketch_size(rank: int) -> int:
    """The number of random vectors that finds `rank` singular vectors well."""
    return rank + max(10, rank // 4)


def check_size(shape: tuple[int, int], dtype: Any, rank: int, n_sketches: int = 4) -> None:
    """Refuse to hold `n_sketches` sets of left and right vectors, if they cannot fit."""
    check_fits(
        n_sketches * sketch_size(rank) * sum(shape) * np.dtype(dtype).itemsize,
        f"A POD of rank {rank} of {shape[0]:,} snapshots of {shape[1]:,} values",
        "Lower n_latent or energy.",
    )


def exact_svd(matrix: Array) -> tuple[Array, Array]:
    """Give all singular values, and the right singular vectors as rows."""
    if matrix.shape[0] > 2 * matrix.shape[1]:
        matrix = linalg.qr(matrix, mode="r", check_finite=False)[0][: matrix.shape[1]]
    # LAPACK is much quicker on a tall matrix than on a wide one.
    vectors, values, _ = linalg.svd(matrix.T, full_matrices=False, check_finite=False)
    return values, vectors.T


def narrow_dask_svd(matrix: Any) -> tuple[Array, Array]:
    """As `exact_svd`, for a Dask array with no more columns than a chunk has rows."""
    _, values, vectors = require("dask.array", "dask").linalg.svd(matrix)
    return require("dask", "dask").compute(values, vectors)


def _qr(columns: Array) -> tuple[Array, Array]:
    return linalg.qr(columns, mode="economic", overwrite_a=True, check_finite=False)


def _leading(rows: Array, count: int) -> tuple[Array, Array, Array]:
    """The first `count` singular triplets of a wide matrix. Right vectors are columns too."""
    right, values, left = linalg.svd(rows.T, full_matrices=False, check_finite=False)
    return left[:count].T, values[:count], np.asfortranarray(right[:, :count])


def _error_left(before: Array, values: Array, count: int, is_start: bool) -> float:
    """Estimate the worst relative error of `count` `values` from how they last grew.

    The growth to come is a geometric series. Its ratio follows from the gap between a value and
    the end of the sketch, by the power method's rate at the start and Chebyshev's after it. The
    roots of those rates are taken, since an unconverged sketch overstates the gap.
    """
    values, before = values.astype(float), before.astype(float) + 4 * np.spacing(values[0])
    first = np.maximum(values[:count], np.finfo(float).tiny)
    ratio = np.minimum(values[-1] / first, 0.9999)
    if not is_start:
        ratio = 2 / (1 + np.sqrt(1 - ratio**2)) - 1
    growth = np.maximum(values - before, 0)[:count] / first
    return float(np.max(growth * ratio / (1 - ratio), initial=0))


def randomised_svd(
    matrix: Products, rank: int, seed: int, n_used: Callable[[Array], int]
) -> tuple[Array, Array]:
    """Give `rank` leading singular values, and right vectors as rows.

    It takes three passes, and then two at a time until the first ``n_used(values)`` converge.
    """
    size = min(sketch_size(rank), *matrix.shape)
    weights = np.random.default_rng(seed).standard_normal((matrix.shape[0], size), matrix.dtype)
    left, triangle = _qr(matrix.project(_qr(matrix.combine(weights).T)[0]))
    before = linalg.svdvals(triangle, check_finite=False)
    rows = matrix.combine(left)
    for step in range(_MOST_STEPS + 1):
        turn, values, right = _leading(rows, size)
        error = _error_left(before, values, n_used(values[:rank]), is_start=not step)
        is_exact = size == min(matrix.shape) or len(rows) == matrix.shape[0]
        if is_exact or error <= (_TOLERANCE if step else _FIRST_TOLERANCE):
            break
        if step == _MOST_STEPS:
            warnings.warn(
                f"The singular values of a POD of rank {rank} may be {error:.1%} too low after "
                f"{step} steps, and not within 1%. Ask for a larger n_latent.",
                ConvergenceWarning,
                stacklevel=2,
            )
            break
        check_size(matrix.shape, matrix.dtype, rank, n_sketches=10)
        # The first columns of `left` span the last step's vectors.
        kept = _qr(np.hstack([turn, np.eye(len(turn), size, dtype=turn.dtype)]))[0]
        left, rows, before = left @ kept, kept.T @ rows, values
        new = _qr(np.hstack([left, matrix.project(right)]))[0][:, left.shape[1] :]
        left, rows = np.hstack([left, new]), np.vstack([rows, matrix.combine(new)])
    return values[:rank], right.T[:rank]
