"""Sums of modes, for one run or for a batch of them. Time is counted in steps."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sklrom._core.coordinates import Array
from sklrom.dynamics._modes._sampling import EvenSeries

Complex = NDArray[np.complex128]

# A guess inside a gap counts for little, but stops the modes from running wild there.
_GAP_WEIGHT = 1e-4


class Expansion(NamedTuple):
    """The real part of ``sum(coefficients * exp(rates * (k - origins)))`` at step ``k``.

    It holds one member of each conjugate pair. A growing mode has its origin at the end of the
    data, and any other at the start, so that no term overflows in between.

    In a batch, each array has a first axis of runs. A run with fewer modes than the others repeats
    its first rate, with coefficients of zero.
    """

    rates: Complex
    origins: Array
    coefficients: Complex

    @classmethod
    def constant(cls, states: Array) -> "Expansion":
        """The expansion that is `states` at all times."""
        zeros = np.zeros((*states.shape[:-1], 1))
        return cls(zeros.astype(complex), zeros, states[..., None, :].astype(complex))

    @classmethod
    def stack(cls, runs: Sequence["Expansion"]) -> "Expansion":
        """Make a batch of the expansions of single runs."""
        shape = len(runs), max(len(run.rates) for run in runs)
        rates, origins = np.empty(shape, complex), np.empty(shape)
        coefficients = np.zeros((*shape, runs[0].coefficients.shape[1]), complex)
        for row, run in enumerate(runs):
            rates[row], origins[row], own = run.rates[0], run.origins[0], slice(len(run.rates))
            rates[row, own], origins[row, own], coefficients[row, own] = run
        return cls(rates, origins, coefficients)

    def _waves(self, steps: Array, horizons: tuple[Any, Any] | None = None) -> Complex:
        at, rates = steps[..., None], self.rates[..., None, :]
        held = at if horizons is None else np.minimum(np.maximum(at, horizons[0]), horizons[1])
        exponents = (held - self.origins[..., None, :]) * rates.real
        return np.exp(exponents + 1j * (at * rates.imag))

    def __call__(self, steps: Array, horizons: tuple[Any, Any] | None = None) -> Array:
        """Evaluate at `steps`. Outside its two `horizons`, a mode neither grows nor decays."""
        return (self._waves(steps, horizons) @ self.coefficients).real

    def total(self, steps: Array, weights: Array) -> Array:
        """Sum the runs of a batch at `steps`, with `weights` of shape (n_runs, n_steps, 1)."""
        waves = (self._waves(steps) * weights).swapaxes(0, 1)
        shapes = self.coefficients.reshape(-1, self.coefficients.shape[2])
        return (waves.reshape(len(waves), -1) @ shapes).real

    def take(self, index: Any) -> "Expansion":
        """Some modes of one run, or some runs of a batch."""
        return Expansion(self.rates[index], self.origins[index], self.coefficients[index])

    def run(self, index: int) -> "Expansion":
        """One run of a batch, without its padding."""
        own = self.take(index)
        is_mode = own.coefficients.any(axis=1)
        return own.take(is_mode if is_mode.any() else [0])

    def keep(self, is_kept: NDArray[np.bool_]) -> "Expansion":
        """Keep some modes of each run of a batch."""
        runs, modes, is_mode = _pack(is_kept)
        rates, origins, coefficients = self.take((runs, modes))
        return Expansion(rates, origins, coefficients * is_mode[..., None])

    def where(self, is_own: NDArray[np.bool_], others: "Expansion") -> "Expansion":
        """Put a batch of `others` in the place of the runs that are not `is_own`."""
        if is_own.all():
            return self
        places = np.cumsum(~is_own) - 1
        runs = [self.run(r) if own else others.run(places[r]) for r, own in enumerate(is_own)]
        return Expansion.stack(runs)

    def sizes(self, step: float) -> Array:
        """The norm of each mode at `step`."""
        envelopes = np.exp(np.minimum((step - self.origins) * self.rates.real, 200))
        return np.linalg.norm(self.coefficients, axis=-1) * envelopes

    def n_real_terms(self) -> Any:
        """The number of modes, counting both members of each pair."""
        return (self.coefficients.any(axis=-1) * (1 + is_paired(self.rates))).sum(axis=-1)


def _pack(is_kept: NDArray[np.bool_]) -> tuple[Any, Any, NDArray[np.bool_]]:
    """Index the kept entries of each row, repeating the first as padding. Say which are not."""
    counts = is_kept.sum(axis=1, keepdims=True)
    order = np.argsort(~is_kept, axis=1, kind="stable")[:, : max(1, counts.max())]
    is_entry = np.arange(order.shape[1]) < counts
    return np.arange(len(order))[:, None], np.where(is_entry, order, order[:, :1]), is_entry


def is_paired(rates: Complex) -> NDArray[np.bool_]:
    """Which rates stand for a conjugate pair."""
    return (rates.imag > 0) & (rates.imag < np.pi)


def vandermonde(rates: Complex, n_points: int) -> tuple[Array, Complex]:
    """Give the origins of the modes, and their factors with a row for each step."""
    steps, origins = np.arange(n_points), np.where(rates.real > 0, n_points - 1.0, 0.0)
    exponents = (steps - origins[..., None]) * rates.real[..., None]
    waves = np.exp(np.maximum(exponents, -200)).astype(complex)
    turns = rates.imag != 0
    waves[turns] *= np.exp(1j * np.outer(rates.imag[turns], steps))
    return origins, waves.swapaxes(-1, -2)


def least_squares_modes(series: EvenSeries, rates: Complex, ridge: float) -> Expansion:
    """For each run of a batch, fit a vector for each of its distinct rates to all its snapshots."""
    rates = np.sort(rates, axis=1)
    is_new = np.diff(rates, axis=1, prepend=np.inf) != 0
    origins, waves = vandermonde(rates, len(series.observed))
    runs, columns, is_column = _pack(np.hstack([is_new, is_new & is_paired(rates)]))
    weights, size = np.where(series.observed, 1.0, _GAP_WEIGHT), columns.shape[1]
    terms = np.concatenate([waves.real, -waves.imag], axis=2).swapaxes(1, 2)[runs, columns]
    ridges = np.broadcast_to(ridge * np.eye(size), (len(rates), size, size))
    design = np.concatenate([terms * weights * is_column[..., None], ridges], axis=2)
    q, r = np.linalg.qr(design.swapaxes(1, 2))
    solution = np.linalg.solve(r, (q[:, :-size].swapaxes(1, 2) * weights) @ series.values)
    parts = np.zeros((len(rates), 2 * rates.shape[1], solution.shape[2]))
    parts[np.nonzero(is_column)[0], columns[is_column]] = solution[is_column]
    real, imaginary = np.split(parts, 2, axis=1)
    return Expansion(rates, origins, real + 1j * imaginary).keep(is_new)
