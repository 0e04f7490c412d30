"""Runs that the others predict far worse than they predict one another.

Runs are taken out one by one, the worst first, so that several outliers cannot hide each other, as
in B. Rosner, Technometrics 25 (1983) 165. No run is known to be bad, so held-out error cannot set
the thresholds here. They are set so that a doubtful run passes.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from scipy.stats import rankdata

from sklrom._core.coordinates import Array
from sklrom._core.linalg import with_fewer_columns
from sklrom.interpolation._runs._runs import Indices
from sklrom.interpolation._schemes._axes import Axes
from sklrom.interpolation._schemes._kriging import Hyperparameters, Kriging, first_guess, tune

# An outlier's residual is this many times the largest of the good runs', and times their median.
_OVER_LARGEST, _OVER_MEDIAN = 2.5, 8.0
# The runs beside a sharp feature miss by this share of what a run on it does.
_ECHO = 0.02
# Without such a feature, no run is missed by this many times the median.
_UNEVEN = 5.0


def _tuned(parameters: Array, table: Array, some: Indices) -> Hyperparameters:
    start = first_guess(parameters, np.ptp(parameters, axis=0) > 0)
    return tune("matern", start, parameters[some], table[some])


def _eliminate(kriging: Kriging, table: Array) -> tuple[Indices, Array, Array]:
    """Take out a third of the runs, the worst first, and give them in that order.

    Then give for each step all runs' residuals, standardised and plain, with NaN for those out.
    """
    precision = kriging.precision(np.arange(len(table)))
    pulls, is_out = precision @ table, np.zeros(len(table), bool)
    order, scores, misses = [], [], []
    for _ in range(1 + min((len(table) - 1) // 3, 100)):
        diagonal = np.where(is_out, np.nan, np.maximum(precision.diagonal(), 1e-300))
        misses.append(np.linalg.norm(pulls, axis=1) / diagonal)
        scores.append(misses[-1] * np.sqrt(diagonal))
        order.append(run := int(np.nanargmax(scores[-1])))
        column, is_out[run] = precision[run] / diagonal[run], True
        pulls = pulls - np.outer(column, pulls[run])
        precision = precision - np.outer(column, precision[run])
    return np.array(order), np.array(scores), np.array(misses)


def find_outliers(parameters: Array, table: Array, least: float) -> Indices:
    """Find the outliers among the rows of `table`, if any row is missed by more than `least`."""
    everyone, table = np.arange(len(table)), table - np.median(table, axis=0)
    table = with_fewer_columns(table) if table.shape[1] > len(table) else table
    kriging = Kriging("matern", _tuned(parameters, table, everyone), parameters)
    order, scores, misses = _eliminate(kriging, table)
    if misses[0].max() <= least:
        return order[:0]
    # Outliers make the process rough, so it is tuned again on the runs that are surely good.
    core = np.setdiff1d(everyone, order[:-1])
    kriging = Kriging("matern", _tuned(parameters, table, core), parameters)
    order, scores, misses = _eliminate(kriging, table)
    worst, own = np.nanmax(scores, axis=1), misses[np.arange(len(order)), order]
    bar = np.maximum(_OVER_LARGEST * worst, _OVER_MEDIAN * np.nanmedian(scores, axis=1))
    is_gap = (worst[:-1] > bar[1:]) & (own[:-1] > least)
    return order[: 1 + np.flatnonzero(is_gap).max(initial=-1)]


def cross_examine(
    parameters: Array, table: Array, suspects: Indices
) -> tuple[Array, NDArray[np.bool_]]:
    """Predict the `suspects` from the other runs. Give the weights, and which stand alone.

    A suspect does not stand alone if another is beside it, if it lies where the good runs rise to a
    peak, or if some of those are hard to predict too. Each is the mark of a resonance, a front or a
    change of regime.
    """
    good = np.setdiff1d(np.arange(len(table)), suspects)
    kriging = Kriging("matern", _tuned(parameters, table, good), parameters[good])
    weights = np.zeros((len(table), len(table)))
    weights[np.ix_(good, good)] = kriging.left_out(np.arange(len(good)))
    weights[np.ix_(suspects, good)] = kriging(parameters[suspects])
    misses = np.linalg.norm(weights @ table - table, axis=1)
    sizes, expected = np.linalg.norm(table, axis=1), np.linalg.norm(weights @ table, axis=1)
    is_on_peak = (sizes > 2 * expected) & (expected > np.quantile(sizes[good], 0.75))
    # In a design study all runs are hard to predict, but none far harder than the rest.
    shares = misses / np.maximum(np.minimum(sizes, expected), 0.1 * np.median(sizes[good]) + 1e-300)
    is_even = parameters.shape[1] > 2 and shares[good].max() < _UNEVEN * np.median(shares[good])
    is_quiet = (misses[good].max() < _ECHO * misses) | (is_even & (shares > 2 * shares[good].max()))
    ranks = rankdata(parameters, axis=0)
    nearest = np.argsort(cdist(ranks[suspects], ranks), axis=1)[:, 1]
    return weights[suspects], (is_quiet & ~is_on_peak)[suspects] & ~np.isin(nearest, suspects)


def chance_of_apartness(parameters: Array, runs: Indices) -> float:
    """The share of random sets of runs that lie more to one side of the rest than `runs` do.

    It is small for the runs beyond a bifurcation. This is a permutation test of a plane's fit.
    """
    points = Axes(ranks := rankdata(parameters, axis=0))(ranks)
    basis = np.linalg.qr(points - points.mean(axis=0))[0]
    generator, count = np.random.default_rng(0), len(parameters)
    sets = generator.random((500, count)).argsort(axis=1)[:, : len(runs)]
    by_chance = np.linalg.norm(basis[sets].sum(axis=1), axis=1)
    return float(np.mean(by_chance > 1.001 * np.linalg.norm(basis[runs].sum(axis=0))))
