"""Proper orthogonal decomposition, the linear reducer."""

from typing import Any, Self

import numpy as np

from sklrom._core.checks import check_integer, check_number, draw_seed
from sklrom._core.coordinates import Array
from sklrom._core.snapshots import Snapshots
from sklrom._core.state import all_or_nothing
from sklrom.reduction import _svd
from sklrom.reduction._base import Reducer
from sklrom.reduction._centred import Centred

# Without `n_latent`, the rank that is tried first. It triples until it holds the energy.
_FIRST_RANK = 64
# The system hands out far larger arrays than this afresh, which costs more than filling them.
_PART_BYTES = 2**24


def _in_parts(rows: Array) -> list[Array]:
    return np.array_split(rows, min(len(rows), 1 + (rows.nbytes - 1) // _PART_BYTES))


class PODTransformer(Reducer):
    """Project snapshots, less their mean, on their leading singular vectors.

    Few or short snapshots get an exact decomposition. Others get a randomised SVD that reads a
    batch at a time, and goes on until the singular values are within 1%. That takes three passes
    if they decay quickly.

    Parameters
    ----------
    n_latent : int, optional
        The rank. If it is given, `energy` is not used. Data of lower rank give fewer latent
        variables: see `n_latent_`.
    energy : float in (0, 1] or "auto", default="auto"
        Keep the fewest vectors that hold this share of the variance. The reconstruction error,
        relative to the variation about the mean, is then about ``sqrt(1 - energy)``. "auto" is
        0.999999. Where held-out runs show that the :class:`ParametricInterpolator` after it could
        do better than that, a :class:`ROMPipeline` then raises the rank, up to ninefold.
    random_state : int, RandomState or None, default=0
        Seeds the randomised SVD.

    Attributes
    ----------
    n_latent_ : int
    components_ : ndarray of shape (n_latent_, n_features_in_)
        Orthonormal rows.
    mean_ : ndarray of shape (n_features_in_,)
    singular_values_ : ndarray of shape (n_latent_,)
    explained_variance_ratio_ : ndarray of shape (n_latent_,)
    snapshot_shape_ : tuple of int
        The shape of one training snapshot.
    n_features_in_ : int
        The number of values in a snapshot.

    Examples
    --------
    >>> x, t = np.linspace(0, 1, 50), np.linspace(0, 3, 20)[:, None]
    >>> PODTransformer().fit_transform(np.sin(6 * x - t)).shape
    (20, 2)
    """

    def __init__(
        self, n_latent: int | None = None, energy: float | str = "auto", *, random_state: Any = 0
    ) -> None:
        self.n_latent = n_latent
        self.energy = energy
        self.random_state = random_state

    @property
    def components_(self) -> Array:
        return self._basis[:-1]

    @property
    def mean_(self) -> Array:
        return self._basis[-1]

    def fit(self, X: Any, y: Any = None) -> Self:
        """Decompose the snapshots `X`, of shape (n_samples, ...). `y` is ignored."""
        wanted = check_integer("n_latent", self.n_latent, also=[None])
        energy = check_number("energy", self.energy, "(0, 1]", ["auto"])
        energy = 0.999999 if energy == "auto" else energy
        with all_or_nothing(self):
            snapshots = self._start_fit(X)
            shape = len(snapshots), snapshots.n_features
            rank = min(wanted or _FIRST_RANK, *shape)
            _svd.check_size(shape, self._dtype, rank)
            mean, total = self._moments(snapshots)
            # Rounding of the stored values, mean included, sets the smallest real singular value.
            eps = np.finfo(self._dtype).eps if self._dtype == np.float32 else 1e-14
            noise = eps * np.sqrt(total + len(snapshots) * np.square(mean, dtype=float).sum()) / 8

            def shares(values: Array) -> Array:
                return np.square(values, dtype=float) / (total or 1.0)

            def n_kept(values: Array) -> int:
                """How many `values` to keep, or 0 if more of them must be found first."""
                needed = wanted or 1 + int(np.searchsorted(np.cumsum(shares(values)), energy))
                keep = min(needed, int((values > max(noise, 4 * eps * values[0])).sum()))
                is_enough = wanted or keep < len(values) or len(values) == min(shape)
                return max(keep, 1) if is_enough else 0

            centred = Centred(snapshots, mean, self._missing)
            while True:
                values, vectors = centred.decompose(rank, draw_seed(self.random_state), n_kept)
                if keep := n_kept(values):
                    break
                rank = min(3 * rank, *shape)
                _svd.check_size(shape, self._dtype, rank)
            self.n_latent_ = keep
            self.singular_values_ = values[:keep]
            self.explained_variance_ratio_ = shares(values[:keep])
            # With the mean as a last row, decoding is a single matrix product.
            self._basis = np.ascontiguousarray(np.vstack([vectors[:keep], mean]), self._dtype)
            for vector in self.components_:
                vector *= np.copysign(1, vector[np.abs(vector).argmax()])
        return self

    def _moments(self, snapshots: Snapshots) -> tuple[Array, float]:
        """The mean snapshot, and the sum of squared distances from it."""
        count, mean, total = 0, np.zeros(snapshots.n_features), 0.0
        batches = (self._read(snapshots, rows) for rows in snapshots.slices())
        for block in (part for batch in batches for part in _in_parts(batch)):
            block_mean = block.mean(0, dtype=np.float64)
            deviation = block - block_mean.astype(block.dtype)
            shift, share = block_mean - mean, len(block) / (count + len(block))
            total += np.einsum("ij,ij->", deviation, deviation, dtype=np.float64)
            total += shift @ shift * count * share
            count, mean = count + len(block), mean + shift * share
        return mean.astype(self._dtype), total

    def _encode(self, rows: Array) -> Array:
        return np.vstack([(part - self.mean_) @ self.components_.T for part in _in_parts(rows)])

    def _decode(self, latent: Array) -> Array:
        weights = np.ones((len(latent), len(self._basis)), self._dtype)
        weights[:, :-1] = latent
        return weights @ self._basis


def drop_vectors(pod: PODTransformer, size: float) -> None:
    """Drop the last vectors of a fitted `pod`, as many as have singular values of norm `size`."""
    tails = np.hypot.accumulate(pod.singular_values_[::-1].astype(float))
    pod.n_latent_ = keep = max(1, int((tails > size).sum()))
    pod.singular_values_ = pod.singular_values_[:keep]
    pod.explained_variance_ratio_ = pod.explained_variance_ratio_[:keep]
    pod._basis = np.vstack([pod.components_[:keep], pod.mean_])
