"""Fitting and evaluating the model of time of each run."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import clone
from sklearn.utils.parallel import Parallel, delayed

from sklrom._coordinates import Array, describe, distinct_runs
from sklrom._snapshots import Snapshots
from sklrom.dynamics import HODMDRegressor


def _fit_run(estimator: Any, times: Array, values: NDArray[Any]) -> Any:
    """Give the fitted estimator, or the ValueError by which it refused the run."""
    try:
        return estimator.fit(times[:, None], values)
    except ValueError as error:
        return error


def fit_runs(
    estimator: Any, X: Array, targets: NDArray[Any], n_jobs: int | None
) -> tuple[list[Any], Array, list[Array]]:
    """Give the fitted clones, the parameters and the times of the runs, less short misfits."""
    parameters, runs = distinct_runs(X, Snapshots(targets, "y"))
    if len(runs) == len(X) > 1 and np.ptp(X[:, 0]) > 0:
        warnings.warn(
            "No two rows of X share their parameters, so every run is a single snapshot. "
            "Time must be column 0, and a run's parameters the same in all its rows.",
            stacklevel=3,
        )
    results = Parallel(n_jobs)(
        delayed(_fit_run)(clone(estimator), X[rows, 0], targets[rows]) for rows in runs
    )
    kept, longest = [], max(map(len, runs))
    for run in sorted(range(len(runs)), key=lambda run: -len(runs[run])):
        if not isinstance(results[run], ValueError):
            kept.append(run)
            continue
        name = f"The run at parameters {describe(parameters[run])}"
        if 2 * len(runs[run]) > longest:
            raise ValueError(f"{name} cannot be fitted: {results[run]}") from results[run]
        warnings.warn(f"{name} is short, and is left out: {results[run]}", stacklevel=3)
    kept.sort()
    return [results[run] for run in kept], parameters[kept], [X[runs[run], 0] for run in kept]


def evaluate(estimator: Any, times: Array) -> Array:
    """Give a run's flat float64 rows. HODMD skips its checks, since the times have had them."""
    if type(estimator) is HODMDRegressor:
        return estimator._evaluate(times)
    return np.asarray(estimator.predict(times[:, None]), float).reshape(len(times), -1)
