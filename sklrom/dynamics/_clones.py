"""Fitting a clone of a regressor of time to each run of a sweep."""

from collections.abc import Callable, Iterator
from copy import copy
from typing import Any

from sklearn.base import clone
from sklearn.utils.parallel import Parallel, delayed

from sklrom._core.progress import reporter
from sklrom.dynamics._hodmd import HODMDRegressor
from sklrom.dynamics._sweep import Run, fit_sweep

# A real forecast goes on for longer than a tested one, and may err this many times more.
_GROWTH = 30


def _attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except ValueError as error:
        return error


def _fit_clone(estimator: Any, run: Run) -> Any:
    (model := clone(estimator)).fit(run[0][:, None], run[1])
    return model


def _one_by_one(estimator: Any, runs: list[Run]) -> Iterator[Any]:
    report = reporter()
    for number, run in enumerate(runs, 1):
        report(f"run {number} of {len(runs)}")
        yield delayed(_attempt)(_fit_clone, estimator, run)


def fit_clones(estimator: Any, runs: list[Run], tolerance: float, n_jobs: int | None) -> list[Any]:
    """Give for each run a fitted clone, or the ValueError by which that refused the run.

    The runs must be checked, with distinct times. Clones of an `HODMDRegressor` share one search
    for their forecast, which ends once its error should stay within the norm `tolerance`.
    """
    if getattr(type(estimator), "fit", None) is not HODMDRegressor.fit:
        return Parallel(n_jobs)(_one_by_one(estimator, runs))
    blank, first = clone(estimator), runs[0][1]
    blank.n_features_in_, blank._target_shape, blank._dtype = 1, first.shape[1:], first.dtype
    settings = blank._check_settings()._replace(tolerance=tolerance / _GROWTH)
    grids = {times.tobytes(): times for times, _ in runs}
    refusals = {key: _attempt(blank._check_length, grids[key], first[0].size) for key in grids}
    results = [refusals[times.tobytes()] for times, _ in runs]
    if kept := [run for run, refusal in enumerate(results) if refusal is None]:
        flat = [(runs[run][0], runs[run][1].reshape(len(runs[run][0]), -1)) for run in kept]
        for run, fitted in zip(kept, fit_sweep(flat, settings, n_jobs), strict=True):
            results[run] = copy(blank)._adopt(runs[run][0], fitted)
    return results
