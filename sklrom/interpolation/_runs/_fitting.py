"""Fitting a model of time to each run."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sklrom._core.coordinates import Array, describe
from sklrom._core.grouping import distinct_runs
from sklrom._core.snapshots import Snapshots
from sklrom.dynamics._clones import fit_clones
from sklrom.interpolation._runs._layout import warn_of_layout
from sklrom.interpolation._runs._runs import Runs, spread_out

# Enough for the size of a run that oscillates not to depend on its phase.
_N_TIMES = 256


def fit_runs(
    estimator: Any,
    X: Array,
    targets: NDArray[Any],
    n_jobs: int | None,
    names: Any,
    tolerance: float,
) -> tuple[list[Any], Array, list[Array]]:
    """Give the fitted clones, the parameters and the times of the runs, less short misfits."""
    parameters, runs = distinct_runs(X, Snapshots(targets, "y"))
    warn_of_layout(X, [X[rows, 0] for rows in runs], names)
    results = fit_clones(
        estimator, [(X[rows, 0], targets[rows]) for rows in runs], tolerance, n_jobs
    )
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
