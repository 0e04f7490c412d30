"""What all ways of blending share: the runs' values as tables, and weighted sums of them."""

import numpy as np

from sklrom._core.coordinates import Array
from sklrom.interpolation._export._tables import Tables, breaks
from sklrom.interpolation._runs._runs import Runs

# The first pieces of a run that does not say what its steps are.
_N_PIECES = 128


def histories(runs: Runs, ranges: Array, whole: Runs | None = None) -> Tables:
    """Tabulate each run between two times, which are its row of `ranges`, or the same for all.

    The runs may be what some modes leave of the `whole` ones.
    """
    edges = []
    for run, ends in enumerate(np.broadcast_to(ranges, (len(runs), 2))):
        start, end = runs.time_ranges[run]
        if (form := (whole or runs).models[run].spline_form()) is not None:
            kinks = np.linspace(start, end, 1 + round((end - start) / form.step))
            knots = form.window[0] + form.step * form.knots
            kinks = knots if len(knots) > len(kinks) / 2 else kinks
        else:
            kinks = np.linspace(start, end, 1 + _N_PIECES)
        step = (end - start) / len(kinks) or np.ptp(ends) or 1.0
        edges.append(breaks(ends, kinks, step))
    wholes = [model.evaluate for model in whole.models] if whole else []
    return Tables([model.evaluate for model in runs.models], edges, wholes)


def weighted_sum(weights: Array, values: Array) -> Array:
    """Sum `values` of shape (n_rows, n_runs, n_outputs) over the runs."""
    return (weights[:, None] @ values)[:, 0]


def pooled(weights: Array, errors: Array, precision: Array) -> Array:
    """As `Pooling.shift`, for `errors` in the size of the process."""
    errors = np.minimum(errors, 1e4)
    system = errors[:, :, None] * precision * errors[:, None] + np.eye(errors.shape[1])
    pulls = np.linalg.solve(system, (errors * weights)[:, :, None])[:, :, 0]
    return weights - weighted_sum(errors * pulls, precision)
