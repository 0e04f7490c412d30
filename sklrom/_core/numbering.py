"""Telling an `X` with inputs and a run number from one of time and parameters."""

import numpy as np
from numpy.typing import NDArray

from sklrom._core.coordinates import Array

Rows = NDArray[np.intp]


def rows_by_label(labels: NDArray[np.generic], times: Array) -> list[Rows]:
    """Give the rows of each label in order of time, with the labels in increasing order."""
    order = np.lexsort((times, labels))
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def look_like_counts(numbers: Array) -> bool:
    """Whether distinct whole `numbers` lie as close as those of runs, even with half held out."""
    return bool(np.ptp(numbers) < 2 * len(numbers))


def numbered_runs(X: Array) -> tuple[Array, list[Rows]] | None:
    """Give each run's parameters and rows, if `X` has inputs and last a run number; else None.

    The alternative is that the last column is a parameter of whole numbers, which runs share.
    """
    numbers = np.unique(X[:, -1])
    if X.shape[1] < 3 or (numbers % 1).any():
        return None
    runs, spread = rows_by_label(X[:, -1], X[:, 0]), np.ptp(X[:, 1:-1], axis=0)
    varies = np.any([np.ptp(X[rows, 1:-1], axis=0) > 0 for rows in runs], axis=0)
    if not varies.any():
        return None
    is_even, n_changes = True, 0
    for rows in runs:
        steps, changes = np.diff(X[rows, 0]), np.abs(np.diff(X[rows, 1:-1], axis=0))
        # A row may be repeated, but a run has only one value of an input at a time.
        if (changes[steps == 0] > 1e-2 * spread).any():
            return None
        steps = steps[steps > 0]
        is_even &= not len(steps) or bool(np.ptp(steps) < 0.1 * steps.mean())
        n_changes += int(changes.any(axis=1).sum())
    # Runs that share no time alternate, among their few parameters. A switch mostly stays put.
    alternates = len(np.unique(X[:, 1:], axis=0)) < len(X) / 4 and n_changes > len(X) / 3
    if alternates and not is_even and not (numbers[0] == 0 and look_like_counts(numbers)):
        return None
    return X[[rows[0] for rows in runs], 1:-1][:, ~varies], runs
