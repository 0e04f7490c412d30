"""Warnings that the columns of `X` may not mean what the interpolator takes them for."""

import warnings
from collections.abc import Sequence

import numpy as np

from sklrom._core.coordinates import Array
from sklrom._core.grouping import distinct_rows, find_gaps, split_runs

_NAMES_OF_TIME = ("t", "time", "times")
_RULE = "Time must be column 0, and a run's parameters the same in all its rows."
_SIGNAL = "An input signal is no parameter: for those, use OperatorRegressor."


def _column_like_time(X: Array, names: Sequence[str] | None) -> int | None:
    """A later column that is called time, or is far more like a clock than the first."""
    if names is not None:
        is_time = [name.strip().lower() in _NAMES_OF_TIME and name != "T" for name in names]
        if any(is_time):
            return is_time.index(True) or None
    firsts = np.unique(X[:, 0])
    for column in range(1, X.shape[1]):
        values = np.unique(X[:, column])
        if len(firsts) > 1 and len(values) >= max(10, 2 * len(firsts)):
            rises_by_row = np.mean((np.diff(X[:, column]) > 0) & (np.diff(X[:, 0]) == 0)) > 0.8
            is_even = np.ptp(np.diff(values)) < 1e-3 * np.diff(values).mean()
            if sum([rises_by_row, is_even and values[0] == 0, firsts[0] != 0]) >= 2:
                return column
    return None


def _carry_on_from_one_another(times: list[Array]) -> bool:
    """Whether many stretches of data begin a step after another has ended."""
    stretches = [
        part for run in times for part in np.split(run, 1 + np.flatnonzero(find_gaps(run)))
    ]
    steps = np.concatenate([np.diff(part) for part in stretches])
    if not len(steps):
        return False
    starts, ends = (np.sort([part[end] for part in stretches]) for end in (0, -1))
    before = np.searchsorted(ends, starts) - 1
    follows = (before >= 0) & (starts - ends[before] < 1.5 * np.median(steps))
    return bool(follows.mean() >= 1 / 3)


def has_time(X: Array) -> bool:
    """Whether `X` holds runs in time. If hardly any rows share their parameters, warn that not."""
    if X.shape[1] == 1 or not np.ptp(X[:, 0]) or len(distinct_rows(X[:, 1:])[0]) <= 0.75 * len(X):
        return True
    if len(split_runs(X)[1]) <= len(X) / 2:  # The parameters only drift.
        return True
    warnings.warn(
        "Hardly any rows of X share their parameters, so every run is a single snapshot, and "
        "column 0 is taken as one more parameter of a steady sweep. To say so, give X a constant "
        f"time, as make_queries(0, parameters) does. Otherwise: {_RULE} {_SIGNAL}",
        stacklevel=3,
    )
    return False


def warn_of_layout(X: Array, times: list[Array], names: Sequence[str] | None) -> None:
    """Warn if time seems to be in another column, or a parameter seems to vary along a run."""
    if X.shape[1] == 1 or not np.ptp(X[:, 0]):
        return
    if (column := _column_like_time(X, names)) is not None:
        message = f"Column {column} of X looks like the time. {_RULE} Reorder the columns."
    elif 2 * sum(len(run) == 1 for run in times) > len(times) or _carry_on_from_one_another(times):
        message = (
            f"The parameters seem to change with time: they cut X into {len(times)} runs that "
        )
        message += f"are mostly fragments. {_RULE} {_SIGNAL}"
    else:
        return
    warnings.warn(message, stacklevel=4)
