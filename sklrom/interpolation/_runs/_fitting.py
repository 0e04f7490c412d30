"""Fitting a model of time to each run."""

import warnings
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import clone
from sklearn.utils.parallel import Parallel, delayed

from sklrom._core.coordinates import Array, describe
from sklrom._core.grouping import distinct_runs
from sklrom._core.progress import reporter
from sklrom._core.snapshots import Snapshots
from sklrom.dynamics._interface import fit_like, takes_advice
from sklrom.interpolation._runs._layout import warn_of_layout
from sklrom.interpolation._runs._runs import Indices, Runs, spread_out
from sklrom.interpolation._schemes._axes import Axes

# Neighbours share a search, which costs as much as fitting several of them.
_FEWEST_NEIGHBOURS = 10
# Enough for the size of a run that oscillates not to depend on its phase.
_N_TIMES = 256


def _fit_neighbours(estimator: Any, runs: list[tuple[Array, NDArray[Any]]]) -> list[Any]:
    """Give for each run a fitted clone, or the ValueError by which that refused the run."""
    results, advice = [], None
    for times, values in runs:
        results.append(clone(estimator))
        try:
            advice = fit_like(results[-1], times, values, advice)
        except ValueError as error:
            results[-1] = error
    return results


def _neighbourhoods(points: Array, some: Indices, size: int) -> list[Indices]:
    """Halve `some` points into sets of at most `size`, each in order from its middle outward."""
    if len(some) <= size:
        # Rounded, so that the order on a grid does not depend on the parameters' units.
        distances = np.linalg.norm(points[some] - points[some].mean(axis=0), axis=1).round(5)
        return [some[np.argsort(distances, kind="stable")]]
    along = points[some, np.ptp(points[some], axis=0).round(5).argmax()].round(5)
    halves = np.array_split(some[np.argsort(along, kind="stable")], 2)
    return [part for half in halves for part in _neighbourhoods(points, np.sort(half), size)]


def fit_runs(
    estimator: Any, X: Array, targets: NDArray[Any], n_jobs: int | None, names: Any
) -> tuple[list[Any], Array, list[Array]]:
    """Give the fitted clones, the parameters and the times of the runs, less short misfits."""
    parameters, runs = distinct_runs(X, Snapshots(targets, "y"))
    warn_of_layout(X, [X[rows, 0] for rows in runs], names)
    size = max(_FEWEST_NEIGHBOURS, round(2 * len(runs) ** 0.5)) if takes_advice(estimator) else 1
    groups = _neighbourhoods(Axes(parameters)(parameters), np.arange(len(runs)), size)
    report = reporter()

    def tasks() -> Iterator[Any]:
        for number, group in enumerate(groups):
            report(f"run {1 + sum(map(len, groups[:number]))} of {len(runs)}")
            own = [(X[runs[run], 0], targets[runs[run]]) for run in group]
            yield delayed(_fit_neighbours)(estimator, own)

    fitted = Parallel(n_jobs)(tasks())
    results = dict(zip(chain(*groups), chain(*fitted), strict=True))
    kept, longest = [], max(map(len, runs))
    for run in sorted(range(len(runs)), key=lambda run: -len(runs[run])):
        if not isinstance(results[run], ValueError):
            kept.append(run)
            continue
        point = describe(parameters[run], None if names is None else names[1:])
        name = f"The run at parameters {point}"
        if 2 * len(runs[run]) > longest:
            raise ValueError(f"{name} cannot be fitted: {results[run]}") from results[run]
        warnings.warn(f"{name} is short, and is left out: {results[run]}", stacklevel=3)
    kept.sort()
    return [results[run] for run in kept], parameters[kept], [X[runs[run], 0] for run in kept]


def measure_sizes(runs: Runs, times: list[Array]) -> Array | None:
    """Give each run's root-mean-square distance from the origin, or None if any is at the origin.

    It is taken over the times that all runs share, if there are any.
    """
    start, end = runs.time_ranges[:, 0].max(), runs.time_ranges[:, 1].min()
    sizes = np.empty(len(runs))
    for run, own in enumerate(times):
        shared = own[(own >= start) & (own <= end)]
        shared = shared if len(shared) else own
        values = runs.models[run].evaluate(shared[spread_out(_N_TIMES, len(shared))])
        sizes[run] = np.linalg.norm(values - runs.origin) / np.sqrt(len(values))
    return sizes if sizes.min() > 1e-12 * sizes.max() else None
