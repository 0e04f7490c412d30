"""The penalty that makes latent variables smooth in time and parameters.

An autoencoder is free to fold its latent space, and when a feature moves with the parameter it
does: the points between two runs then decode to nothing like the field between them. The penalty
is the share of a batch's latent covariance that a few smooth functions of `X` leave unexplained.
They are cubic polynomials, or for a flow that oscillates, a modulated harmonic of its period.
"""

from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sklrom._core.coordinates import Array
from sklrom._core.grouping import split_runs

Runs = list[NDArray[np.intp]]

# The penalty's first weight, and the share of it that is left at the end. In short trainings on
# Transport, ten times more or less weight raises the validation error by 30%, and a share of 1 or
# 1e-4 by 20% or 10%.
_FULL_WEIGHT, _FINAL_SHARE = 7.0, 0.01
# Of the covariance's trace. It keeps the inverse finite when a latent variable is constant.
_FLOOR = 1e-6
# Only the rows beyond the number of terms leave a residual. With the 10 cubic terms of time and one
# parameter, this makes the usual batch of 32.
_SPARE_ROWS = 22
# A batch grows with the terms. This admits the 56 cubic ones of time and four parameters.
_MOST_TERMS = 60
# It bounds the cost of planning, however many runs there are.
_N_SAMPLED_RUNS = 16
# The penalty ramps up over this range of `interpolation_gap`. It needs more evidence for an
# oscillating flow, since a single harmonic may describe that badly. The paper's Burgers, which
# needs no penalty, has a gap of 0.043, and the cases of examples/moving_features.py 0.5 to 1.3.
_RAMP, _OSCILLATING_RAMP = (0.05, 0.15), (0.35, 0.6)


class Smoothness(NamedTuple):
    """The weight, where 1 is full, and the smooth functions evaluated at every training row."""

    strength: float
    basis: Array

    @property
    def batch_size(self) -> int:
        """The fewest rows on which the penalty is a good estimate."""
        return self.basis.shape[1] + _SPARE_ROWS

    def __call__(self, latent: Tensor, rows: NDArray[np.intp], progress: float) -> Tensor:
        """Give the weighted penalty of the `latent` vectors of `rows`.

        It fades with the `progress` of training, from 0 to 1: once the latent space is unfolded,
        the net does better to settle on the coordinates that are simplest to decode.
        """
        weight = _FULL_WEIGHT * self.strength * _fade(progress)
        left, values, _ = np.linalg.svd(self.basis[rows], full_matrices=False)
        smooth = left[:, values > 1e-8 * values[0]]
        weight *= len(rows) / max(1, len(rows) - smooth.shape[1]) / latent.shape[1]
        # The solve needs float64, which some devices lack, so NumPy gives value and gradient.
        given = latent.detach().cpu().numpy()
        vectors = given - given.mean(axis=0, dtype=float)
        residual = vectors - smooth @ (smooth.T @ vectors)
        covariance = vectors.T @ vectors
        floor = (_FLOOR * covariance.trace() + 1e-30) * np.eye(len(covariance))
        inverse = np.linalg.inv(covariance + floor)
        solved = residual @ inverse
        outer = solved.T @ solved
        slope = 2 * weight * (solved - vectors @ outer - _FLOOR * outer.trace() * vectors)
        gradient = torch.from_numpy((slope - slope.mean(axis=0)).astype(given.dtype))
        change = ((latent - latent.detach()) * gradient.to(latent.device)).sum()
        return change + float(weight * np.vdot(solved, residual))


def _fade(progress: float) -> float:
    return _FINAL_SHARE**progress


def _standardise(columns: Array) -> Array:
    """Centre and scale, with logarithms of any positive column that spans decades."""
    columns = columns.copy()
    wide = (columns.min(axis=0) > 0) & (columns.max(axis=0) > 20 * columns.min(axis=0))
    columns[:, wide] = np.log(columns[:, wide])
    spread = np.where(np.ptp(columns, axis=0) > 0, columns.std(axis=0), np.inf)
    return (columns - columns.mean(axis=0)) / spread


def locate_runs(X: Array) -> tuple[Array, Runs]:
    """Give each run's standardised parameters, less any that are constant, and its rows."""
    parameters, runs = split_runs(X)
    points = _standardise(parameters)
    return points[:, points.any(axis=0)], runs


def _at_times(times: Array, known: Array, values: NDArray[Any]) -> Array:
    """Interpolate the rows `values` linearly in time."""
    position = np.interp(times, known, np.arange(len(known)))
    left = position.astype(int)
    share = (position - left)[:, None]
    return (1 - share) * values[left] + share * values[np.minimum(left + 1, len(known) - 1)]


def _sample(n_runs: int) -> NDArray[np.intp]:
    return np.unique(np.linspace(0, n_runs - 1, _N_SAMPLED_RUNS).round().astype(int))


def _misses(fields: NDArray[Any], others: Array) -> list[float]:
    """The squared distance of each of `fields` from the best blend of its row of `others`."""
    squares = []
    for field, (first, *rest) in zip(fields, others, strict=True):
        directions = (np.reshape(rest, (-1, len(first))) - first).T
        missed = field - first - directions @ np.linalg.lstsq(directions, field - first, None)[0]
        squares.append(missed @ missed)
    return squares


def _relative(squares: list[float], fields: NDArray[Any]) -> float:
    variation = fields.var(axis=0, dtype=np.float64).sum()
    return float(np.sqrt(np.mean(squares) / variation)) if squares and variation else 0.0


def interpolation_gap(times: Array, points: Array, runs: Runs, fields: NDArray[Any]) -> float:
    """How far snapshots lie from any blend of the nearest runs, relative to all variation."""
    squares = []
    for run in _sample(len(runs)):
        distances = np.linalg.norm(points - points[run], axis=1)
        nearest = [runs[other] for other in np.argsort(distances)[1 : 1 + 2 * points.shape[1]]]
        rows = runs[run][:: max(1, len(runs[run]) // 12)]
        for near in nearest:
            rows = rows[(times[rows] >= times[near[0]]) & (times[rows] <= times[near[-1]])]
        others = np.stack(
            [_at_times(times[rows], times[near], fields[near]) for near in nearest], 1
        )
        squares += _misses(fields[rows], others)
    return _relative(squares, fields)


def dominant_frequency(times: Array, fields: NDArray[Any]) -> float | None:
    """One over the first lag at which a run comes back towards where it was, if it does."""
    grid, step = np.linspace(times[0], times[-1], min(len(times), 512), retstep=True)
    even = _at_times(grid, times, fields)
    gram = even @ even.T
    squares = np.add.outer(gram.diagonal(), gram.diagonal()) - 2 * gram
    distance = np.array([squares.diagonal(lag).mean() for lag in range(1 + 3 * len(grid) // 4)])
    peak = np.maximum.accumulate(distance)
    for lag in np.flatnonzero(distance[:-1] < 0.85 * peak[:-1]):
        before, here, after = distance[lag - 1 : lag + 2]
        is_deepest = here <= distance[lag // 2 : 3 * lag // 2 + 1].min() * 1.000001
        if is_deepest and here < after and distance[lag:].max() > here + 0.05 * peak[lag]:
            return float(1 / (step * (lag + (before - after) / (2 * (before - 2 * here + after)))))
    return None


def gap_in_phase(
    times: Array, points: Array, runs: Runs, fields: NDArray[Any], frequencies: dict[int, float]
) -> float:
    """As `interpolation_gap`, over each run's last period, with its neighbours brought in step."""
    phases, shifts, squares = np.arange(12) / 12, np.arange(48) / 48, []

    def last_period(run: int, at: Array) -> Array:
        own = times[runs[run]]
        return _at_times(own[-1] - at % 1 / frequencies[run], own, fields[runs[run]])

    known = np.array(list(frequencies))
    for run in known:
        order = np.argsort(np.linalg.norm(points[known] - points[run], axis=1))
        own, others = last_period(run, phases), []
        for near in known[order[1 : 1 + 2 * points.shape[1]]]:
            shifted = np.array([last_period(near, phases + shift) for shift in shifts])
            others.append(shifted[np.square(shifted - own).sum(axis=(1, 2)).argmin()])
        squares += _misses(own, np.stack(others, 1)) if others else []
    return _relative(squares, fields)


def _monomials(columns: Array, degree: int) -> Array:
    """All products of at most `degree` columns, less powers that few values could not resolve."""
    highest = [max(1, len(np.unique(column)) - 2) for column in columns.T]
    terms = [
        columns[:, factors].prod(axis=1)
        for size in range(degree + 1)
        for factors in map(list, combinations_with_replacement(range(columns.shape[1]), size))
        if all(factors.count(axis) <= highest[axis] for axis in factors)
    ]
    return np.column_stack(terms)


def plan_smoothness(
    X: Array, fields: NDArray[Any], smoothness: Any, most_rows: int
) -> Smoothness | None:
    """Give the penalty for snapshots at `X`, of which `fields` holds some cells; or None.

    `smoothness` is a weight, or "auto" for one that follows how badly whole fields interpolate.
    A batch has at most `most_rows` rows.
    """
    points, runs = locate_runs(X)
    if len(runs) < 2 and smoothness == "auto":
        return None
    times = X[:, 0] - X[:, 0].min()
    gap = interpolation_gap(times, points, runs, fields) if smoothness == "auto" else np.inf
    if gap <= _RAMP[0]:
        return None
    sampled = [run for run in _sample(len(runs)) if np.ptp(times[runs[run]]) and len(runs[run]) > 7]
    found = {run: dominant_frequency(times[runs[run]], fields[runs[run]]) for run in sampled}
    frequencies = {run: value for run, value in found.items() if value is not None}
    oscillates = 2 * len(frequencies) > len(sampled)
    if smoothness == "auto":
        if oscillates:  # What is only a matter of phase, the interpolator aligns.
            gap = min(gap, gap_in_phase(times, points, runs, fields, frequencies))
        smoothness = np.interp(gap, _OSCILLATING_RAMP if oscillates else _RAMP, (0, 1))
    if not smoothness:
        return None

    labels = np.empty(len(X), int)
    for run, rows in enumerate(runs):
        labels[rows] = run
    columns = np.column_stack([_standardise(times[:, None]), points[labels]])
    for degree in (3, 2, 1):
        basis = _monomials(columns, degree)
        if oscillates:
            trend = _monomials(points, 1)
            slopes = np.linalg.lstsq(trend[list(frequencies)], list(frequencies.values()), None)[0]
            phase = 2 * np.pi * ((trend @ slopes)[labels] * times)[:, None]
            envelope = _monomials(columns, max(0, degree - 2))
            slow = _monomials(columns, max(1, degree - 1))
            basis = np.hstack([slow, envelope * np.cos(phase), envelope * np.sin(phase)])
        if basis.shape[1] <= min(_MOST_TERMS, 2 * most_rows // 3):
            break
    return Smoothness(float(smoothness), basis)
