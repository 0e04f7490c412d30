"""Linear algebra that the stages share."""

import numpy as np
from scipy import linalg

from sklrom._core.coordinates import Array


def thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The economical SVD of a matrix, or of each in a stack."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # LAPACK's quick driver fails on a few with repeated values.
        if matrix.ndim == 2:
            return linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
        left, values, right = map(np.array, zip(*map(thin_svd, matrix), strict=True))
        return left, values, right


def with_fewer_columns(rows: Array) -> Array:
    """Give rows with the same inner products as `rows`, in no more columns than there are rows."""
    return np.asarray(np.linalg.qr(rows.swapaxes(-1, -2), mode="r")).swapaxes(-1, -2)


def penalty_bands(stencils: Array, n_bands: int | None = None) -> Array:
    """The lower bands of ``D.T @ D``, where row `i` of `D` has ``stencils[i]`` from column `i`."""
    n_rows, width = stencils.shape
    bands = np.zeros((n_bands or width, n_rows + width - 1))
    for first, second in zip(*np.triu_indices(width), strict=True):
        bands[second - first, first:][:n_rows] += stencils[:, first] * stencils[:, second]
    return bands
