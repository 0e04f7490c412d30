"""Estimates of partial variances and of their ratios, from a sample that comes in batches.

The estimators are those of :func:`scipy.stats.sobol_indices`, from A. Saltelli et al., Comput.
Phys. Commun. 181 (2010) 259. That function needs all values in memory at once.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from sklrom._core.coordinates import Array


def pick_freeze(first: Array, second: Array, axes: Any) -> Array:
    """Stack two sets of points, and for each of `axes` the first with that column of the second."""
    is_picked = np.eye(first.shape[1], dtype=bool)[axes, None]
    return np.concatenate([[first, second], np.where(is_picked, second, first)])


def cell_products(first: Array, second: Array) -> Array:
    """Sum over the points the products of values of shape (..., n_points, n_times, n_cells)."""
    return np.einsum("...ntc,...ntc->...tc", first, second)


def outer_products(first: Array, second: Array) -> Array:
    """As `cell_products`, but of each latent variable with every other."""
    return np.moveaxis(first, -3, -1) @ np.moveaxis(second, -3, -2)


def partial_variances(batches: Iterable[Array], products: Callable[[Array, Array], Array]) -> Array:
    """Stack the variance, the first-order variance of each axis, and then each total one.

    A batch has the values at the sets of `pick_freeze`, in shape (n_sets, n_points, n_times, n).
    It is overwritten.
    """
    count = 0
    for batch in batches:
        if not count:
            # Sums about a point near the mean lose nothing to a large offset.
            origin, n_axes = batch[:2].mean(axis=(0, 1)), len(batch) - 2
            means = np.zeros((1 + n_axes, 1, *origin.shape))
            sums = np.zeros((1 + 2 * n_axes, *products(means[0], means[0]).shape))
        pair, changes = batch[:2], batch[2:]
        changes -= pair[0]
        pair -= origin
        count += batch.shape[1]
        means[0] += pair.sum(axis=(0, 1)) / 2
        sums[0] += products(pair, pair).sum(axis=0) / 2
        for axis, change in enumerate(changes, 1):
            means[axis] += change.sum(axis=0)
            sums[axis] += products(pair[1], change)
            sums[n_axes + axis] += products(change, change) / 2
    means /= count
    sums /= count
    for axis, mean in enumerate(means):
        sums[axis] -= products(means[0], mean)
    return sums


class Ratios:
    """The ratios of the means of some parts to the mean of their whole, over replicates."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        """A replicate has this `shape`, with the whole first and then the parts."""
        self._count = 0
        self._sums, self._squares, self._with_whole = (np.zeros(shape) for _ in range(3))

    def add(self, replicate: Array) -> None:
        """Take in one replicate."""
        self._count += 1
        for index, part in enumerate(replicate):
            self._sums[index] += part
            self._squares[index] += part * part
            self._with_whole[index] += part * replicate[0]

    @property
    def whole(self) -> Array:
        """The mean of the whole."""
        return self._sums[0] / self._count

    def finish(self) -> tuple[Array, Array]:
        """Give the ratios and their standard deviations in one replicate, by the delta method.

        Both are zero where the whole is. They take the place of the sums, so call this last.
        """
        whole = np.where(self.whole <= 0, np.inf, self.whole)
        for index in range(1, len(self._sums)):
            ratio = self._sums[index] / self._count / whole
            misses = self._squares[index] - 2 * ratio * self._with_whole[index]
            misses = np.maximum(misses + ratio**2 * self._squares[0], 0)
            self._sums[index] = ratio
            self._squares[index] = np.sqrt(misses / (self._count - 1)) / whole
        return self._sums[1:], self._squares[1:]
