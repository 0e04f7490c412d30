"""A linear decoder as a matrix, so that the variances of cells follow from latent ones."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sklrom._core.coordinates import Array
from sklrom._core.memory import row_batches

# In lengths of the longest latent vector: so far out that any bound or bend shows, and that the
# rounding of the offset does not enter the slopes.
_FAR = 2.0**20
# The sum over the latent variables gathers some dozens of roundings.
_ROUNDINGS = 64


class LinearDecoder(NamedTuple):
    """Flat snapshots are ``offset + latent @ slopes``. Missing cells have a NaN offset."""

    offset: Array
    slopes: Array

    @classmethod
    def of(
        cls, decode: Callable[[Array], Array], latent: Array, epsilon: float
    ) -> "LinearDecoder | None":
        """Tabulate `decode` if it is linear to `epsilon`, at these `latent` rows and far beyond."""
        length, size = _FAR * (np.abs(latent).max() or 1.0), latent.shape[1]
        try:
            with np.errstate(all="ignore"):
                offset = decode(np.zeros((1, size)))[0]
                slopes = np.empty((size, len(offset)))
                for rows in row_batches(size, 32 * len(offset)):
                    slopes[rows] = (decode(length * np.eye(size)[rows]) - offset) / length
                slopes[:, np.isnan(offset)] = 0
                table, far = cls(offset, slopes), length * np.ones((1, size))
                trials = [*latent[:, None], far, -far]
                is_linear = all(table._matches(decode(at), at, epsilon) for at in trials)
        except (ValueError, OverflowError):  # A curved decoder may refuse such vectors.
            return None
        return table if is_linear else None

    def _matches(self, true: Array, latent: Array, epsilon: float) -> bool:
        terms = zip(latent[0], self.slopes, strict=True)
        sizes = np.abs(self.offset) + sum(np.abs(weight * slope) for weight, slope in terms)
        allowed = _ROUNDINGS * epsilon * (sizes + np.median(sizes[np.isfinite(sizes)]))
        is_close = np.abs(true - self(latent).T) <= allowed
        return bool(np.isfinite(self.slopes).all() and (is_close | np.isnan(self.offset)).all())

    def __call__(self, latent: NDArray[Any], cells: slice = slice(None)) -> Array:
        """Give a row for each of some `cells`, with its value at each latent vector."""
        values = self.slopes[:, cells].T @ latent.T
        values += self.offset[cells, None]
        return values

    def covariances(self, matrices: Array) -> Array:
        """Turn latent covariance matrices into each cell's covariance, along a last axis.

        ``matrices[0]`` holds variances. Where one of those is only rounding, all are zero.
        """
        first, second = np.triu_indices(len(self.slopes))
        packed = matrices[..., first, second] + matrices[..., second, first] * (first != second)
        diagonals = np.diagonal(matrices[0], axis1=-2, axis2=-1)
        result = np.empty((*packed.shape[:-1], len(self.offset)))
        packed = packed.reshape(-1, len(first))
        for cells in row_batches(len(self.offset), 64 * max(packed.shape)):
            slopes, own = self.slopes[:, cells], result[..., cells]
            own[...] = (packed @ (slopes[first] * slopes[second])).reshape(own.shape)
            own *= own[0] > _ROUNDINGS * np.finfo(float).eps * (diagonals @ np.square(slopes))
        result[..., np.isnan(self.offset)] = np.nan
        return result
