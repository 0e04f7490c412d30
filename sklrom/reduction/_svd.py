"""Leading singular vectors of a snapshot matrix that is read in batches.

The randomised start is that of N. Halko, P. G. Martinsson and J. A. Tropp, "Finding structure
with randomness", SIAM Review 53 (2011). Where the spectrum decays too slowly for it, locally
optimal block steps follow: each searches the present vectors, the last ones and their residuals.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from sklearn.exceptions import ConvergenceWarning

from sklrom._core.memory import check_fits, row_batches
from sklrom._core.optional import require

# Estimated errors to stop at, well inside the 1% that POD promises. Later estimates are rougher.
_FIRST_TOLERANCE, _TOLERANCE = 0.004, 0.0015
# This only ends a search that stalls. Even the spectrum of pure noise converges in far fewer.
_MOST_STEPS = 50
# A Gram matrix in float64 gives a singular value this far below the first to about five digits.
_FINEST_IN_GRAM = 3e-6
# A few megabytes, at the usual ranks.
_BLOCK_COLUMNS = 2048


class Products(NamedTuple):
    """A matrix `A` as two functions, each a pass over it: ``A @ columns`` and ``weights.T @ A``."""

    shape: tuple[int, int]
    dtype: Any
    project: Callable[[NDArray[Any]], NDArray[Any]]
    combine: Callable[[NDArray[Any]], NDArray[Any]]


def streamed_products(
    read: Callable[[slice], NDArray[Any]], batches: list[slice], n_features: int, dtype: Any
) -> Products:
    """The products of a matrix whose rows `read` gives."""

    def project(columns: NDArray[Any]) -> NDArray[Any]:
        return np.concatenate([read(rows) @ columns for rows in batches])

    def combine(weights: NDArray[Any]) -> NDArray[Any]:
        total = np.zeros((weights.shape[1], n_features), dtype)
        part = np.empty_like(total)
        for rows in batches:
            total += np.matmul(weights[rows].T, read(rows), out=part)
        return total

    return Products((batches[-1].stop, n_features), dtype, project, combine)


def dask_products(matrix: Any) -> Products:
    """The products of a Dask array, computed where its chunks are."""
    array = require("dask.array", "dask")

    def project(columns: NDArray[Any]) -> NDArray[Any]:
        return array.dot(matrix, array.from_array(columns, chunks=-1)).compute()

    def combine(weights: NDArray[Any]) -> NDArray[Any]:
        parts = array.from_array(weights, chunks=(matrix.chunks[0], -1))
        # Each chunk gives a whole result. Dask's own `dot` would hold 16 of them before summing.
        return array.einsum("ij,ik->jk", parts, matrix, optimize=True, split_every=2).compute()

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


def exact_svd(matrix: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Give all singular values, and the right singular vectors as rows."""
    if matrix.shape[0] > 2 * matrix.shape[1]:
        matrix = linalg.qr(matrix, mode="r", check_finite=False)[0][: matrix.shape[1]]
    # LAPACK is much quicker on a tall matrix than on a wide one.
    vectors, values, _ = linalg.svd(matrix.T, full_matrices=False, check_finite=False)
    return values, vectors.T


def narrow_svd(
    read: Callable[[slice], NDArray[Any]], shape: tuple[int, int]
) -> tuple[NDArray[Any], NDArray[Any]]:
    """As `exact_svd`, from the QR factor of a tall matrix whose rows `read` gives."""
    size, triangle = 8 * shape[1], None
    for start in range(0, shape[0], size):
        block = read(slice(start, min(start + size, shape[0])))
        triangle = np.linalg.qr(block if triangle is None else np.vstack([triangle, block]), "r")
    return exact_svd(np.asarray(triangle))


def _gram_spectrum(gram: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The singular values that `gram` holds, the largest first, and their vectors as columns."""
    squares, vectors = np.linalg.eigh(gram)
    return np.sqrt(np.maximum(squares[::-1], 0)), vectors[:, ::-1]


def _precise_blocks(rows: NDArray[Any]) -> Iterator[tuple[slice, NDArray[Any]]]:
    """Give a wide matrix in float64, in blocks of columns that stay in the processor's cache."""
    for start in range(0, rows.shape[1], _BLOCK_COLUMNS):
        columns = slice(start, start + _BLOCK_COLUMNS)
        yield columns, rows[:, columns].astype(float, copy=False)


def _gram(rows: NDArray[Any]) -> NDArray[Any]:
    return sum((block @ block.T for _, block in _precise_blocks(rows)), np.zeros((len(rows),) * 2))


def _orthonormal(rows: NDArray[Any]) -> NDArray[Any]:
    """Mend rows that are orthonormal but for the rounding of a Gram matrix."""
    return np.linalg.inv(np.linalg.cholesky(_gram(rows))).astype(rows.dtype) @ rows


def gram_svd(
    read: Callable[[slice, slice], NDArray[Any]],
    matrix: Products,
    n_used: Callable[[NDArray[Any]], int],
) -> tuple[NDArray[Any], NDArray[Any]] | None:
    """As `exact_svd`, from the smaller Gram matrix; or None if that loses the values to be used.

    `read` gives some rows and columns. Only the first ``n_used(values)`` vectors are found.
    """
    (n_rows, n_columns), size = matrix.shape, min(matrix.shape)
    gram, every = np.zeros((size, size)), slice(None)
    for part in row_batches(max(matrix.shape), 8 * size):
        block = read(part, every) if n_columns <= n_rows else read(every, part).T
        block = block.astype(float, copy=False)
        gram += block.T @ block
    values, vectors = _gram_spectrum(gram)
    if not values[(count := n_used(values.astype(matrix.dtype))) - 1] > _FINEST_IN_GRAM * values[0]:
        return None
    if n_columns <= n_rows:
        return values.astype(matrix.dtype), vectors[:, :count].T
    weights = (vectors[:, :count] / values[:count]).astype(matrix.dtype)
    return values.astype(matrix.dtype), _orthonormal(matrix.combine(weights))


def narrow_dask_svd(matrix: Any) -> tuple[NDArray[Any], NDArray[Any]]:
    """As `exact_svd`, for a Dask array with no more columns than a chunk has rows."""
    _, values, vectors = require("dask.array", "dask").linalg.svd(matrix)
    return require("dask", "dask").compute(values, vectors)


def _qr(columns: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    return linalg.qr(columns, mode="economic", overwrite_a=True, check_finite=False)


def _leading(rows: NDArray[Any], count: int) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """The first `count` singular triplets of a wide matrix. Right vectors are columns too."""
    values, left = (part[..., :count] for part in _gram_spectrum(_gram(rows)))
    if values[-1] > _FINEST_IN_GRAM * values[0]:
        mixing, right = (left / values).T, np.empty((len(values), rows.shape[1]), rows.dtype)
        for columns, block in _precise_blocks(rows):
            right[:, columns] = mixing @ block
        return left.astype(rows.dtype), values.astype(rows.dtype), right.T
    right, values, left = linalg.svd(rows.T, full_matrices=False, check_finite=False)
    return left[:count].T, values[:count], np.asfortranarray(right[:, :count])


def _error_left(before: NDArray[Any], values: NDArray[Any], count: int, is_start: bool) -> float:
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
    matrix: Products, rank: int, seed: int, n_used: Callable[[NDArray[Any]], int]
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Give `rank` leading singular values, and right vectors as rows.

    It takes three passes, and then two at a time until the first ``n_used(values)`` converge.
    """
    size = min(sketch_size(rank), *matrix.shape)
    weights = np.random.default_rng(seed).standard_normal((matrix.shape[0], size), matrix.dtype)
    left, triangle = _qr(matrix.project(_leading(matrix.combine(weights), size)[2]))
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
    return values[:rank], _orthonormal(right.T[:rank])
