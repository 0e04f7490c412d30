"""Moving weight from runs that must forecast to runs that have data, as far as evidence says.

The runs' values are taken as a Gaussian process across parameters, and a forecast as a noisy
reading of one. The best linear estimate of the usual blend then changes smoothly with that noise.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from sklrom._core.coordinates import Array
from sklrom._core.memory import row_batches
from sklrom.interpolation._runs._runs import Indices, Runs
from sklrom.interpolation._schemes._axes import Axes
from sklrom.interpolation._schemes._candidates import log_axes
from sklrom.interpolation._schemes._kriging import KERNELS
from sklrom.interpolation._validation._selection import MARGIN

_LENGTHS = (0.25, 1.0, 4.0)  # in ranges of the parameters
# Neighbours' forecasts err alike, so can deserve less trust than their sizes say.
_DISTRUST = 3.0
# Keeps the covariance of close runs invertible at the longest length.
_JITTER = 1e-8
# Each time that is asked for costs the cube of the runs.
_MOST_RUNS_POOLED = 200


class Process(NamedTuple):
    """A Matérn process of unknown mean. `size` is that of a forecast's error that equals it."""

    length: float
    log_axes: tuple[int, ...]
    size: float = 1.0
    #: The share of the held-out forecasts' error that is left when they mend one another.
    gain: float = 1.0

    def precision(self, parameters: Array) -> tuple[Array, float]:
        """Give the inverse covariance, and the log determinant that its likelihood needs."""
        points = Axes(parameters, self.log_axes)(parameters) / self.length
        covariance = KERNELS["matern"](cdist(points, points, "sqeuclidean"))[0]
        covariance.flat[:: len(points) + 1] += _JITTER
        factor = linalg.cho_factor(covariance, check_finite=False)
        inverse = linalg.cho_solve(factor, np.eye(len(points)), check_finite=False)
        sums = inverse.sum(axis=0)
        log_volume = 2 * np.log(factor[0].diagonal()).sum() + np.log(sums.sum())
        return inverse - np.outer(sums, sums) / sums.sum(), float(log_volume)


def _processes(runs: Runs, some: Indices, table: Array) -> Iterator[tuple[float, Process, Array]]:
    """Size each process to a `table` of (run, time, output). Give its misfit and precision too."""
    flat = (table - table.mean(axis=0)).reshape(len(table), -1)
    products, least = flat @ flat.T, max(1e-9 * float(np.abs(table).max()), 1e-300)
    for logged in [(), *log_axes(runs.parameters)]:
        for length in _LENGTHS:
            matrix, log_volume = Process(length, logged).precision(runs.parameters[some])
            variance = max(np.vdot(matrix, products) / (table.shape[1] * (len(flat) - 1)), 0)
            size = max(float(np.sqrt(variance)), least)
            misfit = 2 * (len(flat) - 1) * np.log(size) + log_volume
            yield misfit, Process(length, logged, size), matrix


def likeliest_process(runs: Runs, some: Indices, table: Array) -> Process:
    """Give the process that best explains a `table` of `some` runs, by time and output."""
    return min(_processes(runs, some, table), key=lambda found: found[0])[1]


def _shifted(weights: Array, errors: Array, matrix: Array) -> Array:
    doubted = np.flatnonzero(errors.any(axis=0))
    errors = np.minimum(errors[:, doubted], 1e4)
    system = errors[:, :, None] * matrix[np.ix_(doubted, doubted)] * errors[:, None]
    system += np.eye(len(doubted))
    pulled = errors * weights[:, doubted]
    if len(errors) == 1:
        return weights - errors * np.linalg.solve(system[0], pulled.T).T @ matrix[doubted]
    return weights - errors * np.linalg.solve(system, pulled[:, :, None])[:, :, 0] @ matrix[doubted]


def pooling_process(runs: Runs, some: Indices, tolerance: float) -> Process | None:
    """Give the process with which `some` runs best mend one another's held-out forecasts.

    It is None unless that is clearly better than each run's own forecast, as it is where a front
    that is sharp in some runs is smooth, and so easy to forecast, in others.
    """
    tests = [test for run in some if (test := runs.models[run].backtest()) is not None]
    if not 3 <= len(tests) == len(some) <= _MOST_RUNS_POOLED:
        return None
    missed = np.array([errors for _, errors in tests])
    errors = np.sqrt(np.square(missed).sum(axis=2).mean(axis=1))
    if errors.max() <= tolerance:
        return None
    table = runs.evaluate(tests[0][0], some)
    truth, forecasts = table.reshape(len(some), -1), (table + missed).reshape(len(some), -1)
    alone = np.linalg.norm(forecasts - truth, axis=1).sum()
    best, lowest = None, MARGIN * alone
    for _, process, matrix in _processes(runs, some, table):
        size = process.size / _DISTRUST
        mended = _shifted(np.eye(len(some)), errors[None] / size, matrix) @ forecasts
        if (error := np.linalg.norm(mended - truth, axis=1).sum()) < lowest:
            best, lowest = process._replace(size=size, gain=float(error / alone)), error
    return best


class Pooling:
    """Shifts the weights of `runs` under a `process`."""

    def __init__(self, runs: Runs, process: Process) -> None:
        self._size, self.gain = process.size, process.gain
        self._precision = lru_cache(maxsize=2)(
            lambda some: process.precision(runs.parameters[np.frombuffer(some, np.intp)])[0]
        )

    def shift(self, weights: Array, errors: Array, some: Indices) -> Array:
        """Give new `weights` of `some` runs, which have `errors`. Both have a row a query."""
        shifted, doubtful = weights.copy(), np.flatnonzero((errors * weights).any(axis=1))
        if len(some) > 1:
            for batch in row_batches(len(doubtful), 24 * errors.any(axis=0).sum() ** 2):
                rows, matrix = doubtful[batch], self._precision(some.tobytes())
                shifted[rows] = _shifted(weights[rows], errors[rows] / self._size, matrix)
        return shifted
