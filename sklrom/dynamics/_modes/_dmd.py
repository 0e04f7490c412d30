"""Higher-order dynamic mode decomposition, as functions of arrays. Time is counted in steps.

S. Le Clainche and J. M. Vega, "Higher order dynamic mode decomposition", SIAM J. Appl. Dyn.
Syst. 16 (2017); as used by J. Duan and J. S. Hesthaven, J. Comput. Phys. 497 (2024) 112621.
The optimal amplitudes are those of M. R. Jovanović, P. J. Schmid and J. W. Nichols, Phys. Fluids
26 (2014) 024103.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from sklrom._core.coordinates import Array
from sklrom._core.linalg import thin_svd
from sklrom.dynamics._modes._expansion import Complex, Expansion, is_paired, vandermonde
from sklrom.dynamics._modes._sampling import EvenSeries

# Keeps the logarithm of a zero eigenvalue finite.
_SMALLEST_EIGENVALUE = 1e-100


class Truncation(NamedTuple):
    """Which singular values of the delay matrix are kept."""

    rank: int | None
    energy: float
    precision: float

    def count(self, values: Array) -> Any:
        """How many to keep of the singular `values`, which decrease along their last axis."""
        is_kept = values > self.precision * values[..., :1]
        if self.energy < 1:
            sums = np.cumsum(values**2, axis=-1)
            is_kept[..., 1:] &= sums[..., :-1] < self.energy * sums[..., -1:]
        return is_kept[..., : self.rank].sum(axis=-1)


def delay_vectors(values: Array, n_delay: int) -> Array:
    """Give a view whose rows each hold `n_delay` successive rows of `values`."""
    flat = np.ascontiguousarray(values).reshape(*values.shape[:-2], -1)
    return sliding_window_view(flat, n_delay * values.shape[-1], -1)[..., :: values.shape[-1], :]


def _pairs(observed: np.ndarray, n_delay: int) -> Any:
    """Which pairs of successive delay vectors to learn from: those clear of gaps, if enough are."""
    if observed.all():
        return slice(None)
    whole = sliding_window_view(observed, n_delay + 1).all(axis=1)
    return whole if whole.sum() >= n_delay else slice(None)


def _rates_of(eigenvalues: Complex) -> Complex:
    """The logarithms of discrete eigenvalues, with angle +pi for a negative real one."""
    size = np.maximum(np.abs(eigenvalues), _SMALLEST_EIGENVALUE)
    return np.log(size) + 1j * np.arctan2(eigenvalues.imag + 0.0, eigenvalues.real)


def _without_rounding(batch: Array, precision: float) -> Array:
    """Give rows with the inner products of each matrix's own, in as few columns as its rank.

    A pivoted QR finds them for a fraction of the cost of an SVD, which then has less to do.
    """
    result, width = np.zeros((*batch.shape[:2], min(batch.shape[1:]))), 1
    for rows, own in zip(batch, result, strict=True):
        factor, order = linalg.lapack.dgeqp3(rows.T, 34 * len(rows) + 32)[:2]
        sizes = np.abs(factor.diagonal())
        rank = int(np.count_nonzero(sizes > precision / 100 * sizes[0]))
        own[order - 1, :rank], width = np.triu(factor[:rank]).T, max(width, rank)
    return result[:, :, :width]


class Decomposition:
    """For each run of a batch, the linear map that advances its delay vector by one step."""

    def __init__(self, series: EvenSeries, n_delay: int, truncation: Truncation) -> None:
        values, self._pairs = series.values, _pairs(series.observed, n_delay)
        self._later = values[:, n_delay:][:, self._pairs]
        if 2 * values.shape[2] > values.shape[1]:
            values = _without_rounding(values, truncation.precision)
        rows = _without_rounding(delay_vectors(values, n_delay), truncation.precision)
        left, values, right = thin_svd(rows[:, :-1][:, self._pairs])
        self._ranks = truncation.count(values)
        # Beyond its own rank, a run's map is padded with zeros.
        size = max(1, self._ranks.max())
        is_kept = (np.arange(size) < self._ranks[:, None])[:, None]
        self._mixing = left[:, :, :size] / np.where(is_kept, values[:, None, :size], np.inf)
        self._states = rows[:, 1:] @ (right[:, :size].swapaxes(1, 2) * is_kept)
        self._operator = self._states[:, self._pairs].swapaxes(1, 2) @ self._mixing
        self._operator[self._ranks == 0, 0, 0] = 1

    def rates(self) -> Complex:
        """The rates per step, for one member of each conjugate pair, with repeats as padding."""
        eigenvalues = np.linalg.eigvals(self._operator).astype(complex)
        order = np.argsort(-np.abs(eigenvalues), axis=1, kind="stable")
        eigenvalues = np.take_along_axis(eigenvalues, order, axis=1)
        is_mode = (eigenvalues.imag >= 0) & (np.arange(order.shape[1]) < self._ranks[:, None])
        rates = _rates_of(eigenvalues.real + 1j * np.abs(eigenvalues.imag))
        return Expansion(rates, rates.real, rates[..., None]).keep(is_mode).rates

    def from_last_state(self) -> Expansion:
        """Give the modes that go on from the last delay vector, counting steps from it."""
        eigenvalues, vectors = np.linalg.eig(self._operator)
        try:
            amplitudes = np.linalg.solve(vectors, self._states[:, -1, :, None])
        except np.linalg.LinAlgError:  # A map without a full set of modes.
            amplitudes = np.linalg.pinv(vectors) @ self._states[:, -1, :, None]
        # A mode that dies in a step has no future, and its amplitude is lost in rounding.
        is_kept = (eigenvalues.imag >= 0) & (np.abs(eigenvalues) > 1e-6)
        rates = _rates_of(eigenvalues := np.where(is_kept, eigenvalues, 1.0))
        amplitudes = amplitudes * ((1 + is_paired(rates)) / eigenvalues)[..., None]
        shapes = (amplitudes * vectors.swapaxes(1, 2)).astype(complex)
        rates, origins, shapes = Expansion(rates, np.zeros(rates.shape), shapes).keep(is_kept)
        return Expansion(rates, origins, shapes @ self._mixing.swapaxes(1, 2) @ self._later)


def exact_modes(values: Array, n_delay: int, truncation: Truncation, optimal: bool) -> Expansion:
    """Give one run's exact DMD modes, with amplitudes that fit the first delay vector, or all."""
    rows = np.ascontiguousarray(delay_vectors(values, n_delay))
    now, later = rows[:-1], rows[1:]
    if not now.any():
        return Expansion.constant(values[0])
    basis, sizes, temporal = thin_svd(now.T)
    keep = truncation.count(sizes)
    lift = later.T @ (temporal[:keep].T / sizes[:keep])
    eigenvalues, vectors = linalg.eig(basis[:, :keep].T @ lift, check_finite=False)
    modes, rates = lift @ vectors, _rates_of(eigenvalues)
    modes = modes / np.maximum(np.linalg.norm(modes, axis=0), _SMALLEST_EIGENVALUE)
    if optimal:
        origins, waves = vandermonde(rates, len(now))
        gram = (modes.conj().T @ modes) * (waves.conj().T @ waves)
        amplitudes = linalg.lstsq(gram, (waves.conj() * (now @ modes.conj())).sum(0))[0]
    else:
        origins, amplitudes = np.zeros(len(rates)), linalg.lstsq(modes, now[0])[0]
    coefficients = (modes[: values.shape[1]] * amplitudes).T
    coefficients = coefficients * np.where(is_paired(rates), 2, 1)[:, None]
    return Expansion(rates, origins, coefficients.astype(complex)).take(rates.imag >= 0)
