"""Cross-validators that respect trajectories."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.model_selection import BaseCrossValidator

from sklrom._core.checks import check_flag, check_integer, check_number
from sklrom._core.coordinates import Array, check_coordinates
from sklrom._core.grouping import whole_runs

Split = tuple[NDArray[np.intp], NDArray[np.intp]]


def is_at_edge(parameters: Array) -> NDArray[np.bool_]:
    """Which runs have the least or the greatest value of a parameter.

    A parameter with two values has nothing but edges, and does not count if another has more.
    """
    n_values = np.array([len(np.unique(column)) for column in parameters.T], int)
    counted = parameters[:, n_values > 2] if (n_values > 2).any() else parameters
    counted = counted[:, np.ptp(counted, axis=0) > 0] if len(counted) > 1 else counted
    return ((counted == counted.min(axis=0)) | (counted == counted.max(axis=0))).any(axis=1)


class LeaveParameterOut(BaseCrossValidator):
    """Hold out whole runs, to measure the error at unseen parameters.

    The runs are sorted by their parameters and dealt to the folds in turn, so a fold holds out
    runs spread over the range. No `groups` are needed, for rows with inputs and a run number
    either.

    Parameters
    ----------
    n_splits : int, optional
        The number of folds. By default each run that can be held out is a fold.
    include_edges : bool, default=False
        Also hold out runs with the least or greatest value of a parameter. Predicting those is
        extrapolation, which tells little about the error inside the range.

    Examples
    --------
    >>> from sklrom import make_queries
    >>> X = make_queries([0, 1], [10, 20, 30, 40])
    >>> [X[test, 1].tolist() for _, test in LeaveParameterOut().split(X)]
    [[20.0, 20.0], [30.0, 30.0]]
    """

    def __init__(self, n_splits: int | None = None, *, include_edges: bool = False) -> None:
        self.n_splits = n_splits
        self.include_edges = include_edges

    def _folds(self, X: Any) -> list[NDArray[np.intp]]:
        n_splits = check_integer("n_splits", self.n_splits, also=[None])
        parameters, runs = whole_runs(check_coordinates(X))
        is_edge = is_at_edge(parameters)
        if not check_flag("include_edges", self.include_edges):
            eligible = [runs[run] for run in np.flatnonzero(~is_edge)]
        else:
            eligible = runs
        n_splits = n_splits or len(eligible)
        if len(runs) < 2 or not 0 < n_splits <= len(eligible):
            raise ValueError(
                f"X has {len(runs)} run(s), of which {len(eligible) * (len(runs) > 1)} can be held "
                f"out: too few for n_splits={self.n_splits}. Lower n_splits, set "
                "include_edges=True, or use ForecastSplit, which needs one run only."
            )
        if n_splits == 1:
            # One fold of every eligible run would leave only the edges to train on.
            eligible = eligible[len(eligible) > 1 :: 2]
        return [np.sort(np.concatenate(eligible[fold::n_splits])) for fold in range(n_splits)]

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[Split]:
        """Give the training and test rows of each fold. `y` and `groups` are ignored."""
        for test in self._folds(X):
            yield np.setdiff1d(np.arange(len(X)), test), test

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Give the number of folds. Without `n_splits`, that needs `X`."""
        if X is None and self.n_splits is None:
            raise ValueError("With n_splits=None the number of folds depends on the runs: pass X.")
        return check_integer("n_splits", self.n_splits) if X is None else len(self._folds(X))


class ForecastSplit(BaseCrossValidator):
    """Hold out the last part of every run, to measure the error of a forecast.

    Parameters
    ----------
    test_size : float in (0, 1), default=0.2
        The share of each run's time span that one fold tests on.
    n_splits : int, default=1
        The number of folds. The last tests on the end of the runs, and each earlier one on the
        stretch before the next; a fold trains on all that precedes its test.

    Examples
    --------
    >>> X = np.arange(10.0)[:, None]
    >>> [test.tolist() for _, test in ForecastSplit(n_splits=2).split(X)]
    [[6, 7], [8, 9]]
    """

    def __init__(self, test_size: float = 0.2, *, n_splits: int = 1) -> None:
        self.test_size = test_size
        self.n_splits = n_splits

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[Split]:
        """Give the training and test rows of each fold. `y` and `groups` are ignored."""
        size, n_splits = check_number("test_size", self.test_size, "(0, 1)"), self.get_n_splits()
        if size * n_splits >= 1:
            raise ValueError(
                f"test_size={size} with n_splits={n_splits} leaves nothing to train on. Keep "
                "their product below 1."
            )
        X = check_coordinates(X)
        from_end = np.empty(len(X))
        for rows in whole_runs(X)[1]:
            times = X[rows, 0]
            span = times[-1] - times[0]
            from_end[rows] = (times[-1] - times) / span + 1e-9 if span else 1.0
        for fold in range(n_splits, 0, -1):
            is_training = from_end >= fold * size
            test = np.flatnonzero(~is_training & (from_end >= (fold - 1) * size))
            if not len(test):
                raise ValueError(
                    f"With test_size={size} a fold has no snapshot to test on. Raise test_size, "
                    "and check that column 0 of X is time."
                )
            yield np.flatnonzero(is_training), test

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Give the number of folds."""
        return check_integer("n_splits", self.n_splits)
