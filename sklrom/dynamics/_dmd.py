"""Higher-order dynamic mode decomposition, as functions of arrays. Time is counted in steps.

S. Le Clainche and J. M. Vega, "Higher order dynamic mode decomposition", SIAM J. Appl. Dyn.
Syst. 16 (2017); as used by J. Duan and J. S. Hesthaven, J. Comput. Phys. 497 (2024) 112621.
The optimal amplitudes are those of M. R. Jovanović, P. J. Schmid and J. W. Nichols, Phys. Fluids
26 (2014) 024103.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import linalg

from sklrom._core.coordinates import Array
from sklrom._core.linalg import thin_svd, with_fewer_columns
from sklrom.dynamics._sampling import EvenSeries

Complex = NDArray[np.complex128]

# A guess inside a gap counts for little, but stops the modes from running wild there.
_GAP_WEIGHT = 1e-4
# Keeps the logarithm of a zero eigenvalue finite.
_SMALLEST_EIGENVALUE = 1e-100


class Truncation(NamedTuple):
    """Which singular values of the delay matrix are kept."""

    rank: int | None
    energy: float
    precision: float

    def count(self, values: Array) -> int:
        """How many of the decreasing singular `values` to keep."""
        keep = int((values > self.precision * values[0]).sum())
        if self.energy < 1:
            shares = np.cumsum(values**2) / (values**2).sum()
            keep = min(keep, 1 + int(np.searchsorted(shares, self.energy)))
        return min(keep, self.rank or keep)


class Expansion(NamedTuple):
    """The real part of ``sum(coefficients * exp(rates * (k - origins)))`` at step ``k``.

    It holds one member of each conjugate pair. A growing mode has its origin at the end of the
    data, and any other at the start, so that no term overflows in between.
    """

    rates: Complex
    origins: Array
    coefficients: Complex

    def __call__(self, steps: Array, horizons: tuple[Any, Any] | None = None) -> Array:
        """Evaluate at `steps`. Outside its two `horizons`, a mode neither grows nor decays."""
        held = steps[:, None] if horizons is None else np.clip(steps[:, None], *horizons)
        exponents = (held - self.origins) * self.rates.real
        waves = np.exp(exponents + 1j * (steps[:, None] * self.rates.imag))
        return (waves @ self.coefficients).real

    def take(self, modes: Any) -> "Expansion":
        """Some of the modes."""
        return Expansion(*(part[modes] for part in self))

    def sizes(self, step: float) -> Array:
        """The norm of each mode at `step`."""
        envelopes = np.exp(np.minimum((step - self.origins) * self.rates.real, 200))
        return np.linalg.norm(self.coefficients, axis=1) * envelopes


def _delay_vectors(series: EvenSeries, n_delay: int) -> tuple[Array, Any]:
    """Give delay vectors as rows, and which of their successive pairs to learn from."""
    windows = sliding_window_view(series.values, n_delay, axis=0)
    rows = windows.transpose(0, 2, 1).reshape(len(windows), -1)
    if series.observed.all():
        return rows, slice(None)
    whole = sliding_window_view(series.observed, n_delay + 1).all(axis=1)
    return rows, whole if whole.sum() >= n_delay else slice(None)


def delay_pairs(series: EvenSeries, n_delay: int) -> tuple[Array, Array]:
    """Give delay vectors as rows, and the same a step later, avoiding gaps where possible."""
    rows, pairs = _delay_vectors(series, n_delay)
    return rows[:-1][pairs], rows[1:][pairs]


def reduced_operator(now: Array, later: Array, truncation: Truncation) -> tuple[Array, Array]:
    """Give the one-step map in the basis of singular vectors, and its lift to exact modes."""
    if not now.any():
        return np.ones((1, 1)), np.ones((now.shape[1], 1))
    if now.shape[0] < now.shape[1]:
        basis, values, temporal = thin_svd(now.T)
    else:
        left, values, right = thin_svd(now)
        basis, temporal = right.T, left.T
    keep = truncation.count(values)
    lift = later.T @ (temporal[:keep].T / values[:keep])
    return basis[:, :keep].T @ lift, lift


def rates_of(eigenvalues: Complex) -> Complex:
    """The logarithms of discrete eigenvalues, with angle +pi for a negative real one."""
    size = np.maximum(np.abs(eigenvalues), _SMALLEST_EIGENVALUE)
    return np.log(size) + 1j * np.arctan2(eigenvalues.imag + 0.0, eigenvalues.real)


def spectrum(series: EvenSeries, n_delay: int, truncation: Truncation) -> Complex:
    """The rates per step, for one member of each conjugate pair."""
    operator, _ = reduced_operator(*delay_pairs(series, n_delay), truncation)
    eigenvalues = linalg.eigvals(operator, check_finite=False)
    return rates_of(eigenvalues[eigenvalues.imag >= 0])


def is_paired(rates: Complex) -> NDArray[np.bool_]:
    """Which rates stand for a conjugate pair."""
    return (rates.imag > 0) & (rates.imag < np.pi)


def n_real_terms(expansion: Expansion) -> int:
    """The number of modes, counting both members of each pair."""
    return len(expansion.rates) + int(is_paired(expansion.rates).sum())


def _waves(rates: Complex, n_points: int) -> tuple[Array, Complex]:
    """The origins, and the Vandermonde matrix with one row a snapshot."""
    steps = np.arange(n_points)[:, None]
    origins = np.where(rates.real > 0, n_points - 1.0, 0.0)
    return origins, np.exp(
        np.maximum((steps - origins) * rates.real, -200) + 1j * steps * rates.imag
    )


def least_squares_modes(series: EvenSeries, rates: Complex, ridge: float) -> Expansion:
    """Fit a coefficient vector for each rate to all the snapshots."""
    origins, waves = _waves(rates, len(series.values))
    paired = is_paired(rates)
    weights = np.where(series.observed, 1.0, _GAP_WEIGHT)[:, None]
    design = np.hstack([waves.real, -waves.imag[:, paired]]) * weights
    size = design.shape[1]
    design = np.vstack([design, ridge * np.eye(size)])
    q, r = linalg.qr(design, mode="economic", check_finite=False)
    projected = q[:-size].T @ (series.values * weights)
    solution = linalg.solve_triangular(r, projected, check_finite=False)
    coefficients = solution[: len(rates)].astype(complex)
    coefficients[paired] += 1j * solution[len(rates) :]
    return Expansion(rates, origins, coefficients)


def exact_modes(
    series: EvenSeries, n_delay: int, truncation: Truncation, optimal: bool
) -> Expansion:
    """Give exact DMD modes, with amplitudes fitted to the first delay vector or to all."""
    filled = EvenSeries(series.values, np.ones_like(series.observed))
    now, later = delay_pairs(filled, n_delay)
    operator, lift = reduced_operator(now, later, truncation)
    eigenvalues, vectors = linalg.eig(operator, check_finite=False)
    modes, rates = lift @ vectors, rates_of(eigenvalues)
    modes = modes / np.maximum(np.linalg.norm(modes, axis=0), _SMALLEST_EIGENVALUE)
    if optimal:
        origins, waves = _waves(rates, len(now))
        gram = (modes.conj().T @ modes) * (waves.conj().T @ waves)
        amplitudes = linalg.lstsq(gram, (waves.conj() * (now @ modes.conj())).sum(0))[0]
    else:
        origins, amplitudes = np.zeros(len(rates)), linalg.lstsq(modes, now[0])[0]
    coefficients = (modes[: series.values.shape[1]] * amplitudes).T
    coefficients = coefficients * np.where(is_paired(rates), 2, 1)[:, None]
    upper = rates.imag >= 0
    return Expansion(rates[upper], origins[upper], coefficients[upper].astype(complex))


class Method(NamedTuple):
    """The settings of a decomposition, apart from the number of delays."""

    truncation: Truncation
    amplitudes: str

    def decompose(self, series: EvenSeries, n_delay: int) -> Expansion:
        """Give the expansion of `series`, without any control of growth."""
        if self.amplitudes == "least_squares":
            rates = spectrum(series, n_delay, self.truncation)
            return least_squares_modes(series, rates, self.truncation.precision)
        return exact_modes(series, n_delay, self.truncation, self.amplitudes == "optimal")


class LastState:
    """The one-step map of a series, which goes on from its last delay vector at any rank.

    `leading` holds the columns, or mixtures of them, from which the map is found.
    """

    def __init__(
        self, series: EvenSeries, leading: Array, n_delay: int, truncation: Truncation
    ) -> None:
        rows, pairs = _delay_vectors(EvenSeries(leading, series.observed), n_delay)
        if rows.shape[1] > len(rows):
            rows = with_fewer_columns(rows)
        left, values, right = thin_svd(rows[:-1][pairs])
        #: The highest rank that the data support.
        self.rank = keep = truncation.count(values)
        mixing, later = left[:, :keep] / values[:keep], rows[1:] @ right[:keep].T
        self._operator, self._state = later[pairs].T @ mixing, later[-1]
        self._lift, self._before = (
            mixing.T @ series.values[n_delay:][pairs],
            right[:keep] @ rows[-2],
        )
        self._modes: dict[int, Expansion] = {}

    def stepped(self, rank: int, steps: NDArray[np.intp]) -> Array:
        """Give the values at rising `steps` from the last, by powers of the map.

        That needs no eigenproblem, so is many times quicker than `modes`, but cannot limit growth.
        """
        states, power = self._state[None, :rank], self._operator[:rank, :rank].T
        while len(states) < steps[-1]:
            power = power @ power if len(states) > 1 else power
            states = np.concatenate([states, states @ power])
        return np.concatenate([self._before[None, :rank], states])[steps] @ self._lift[:rank]

    def modes(self, rank: int) -> Expansion:
        """Give the modes that pass through the last state, counting steps from it."""
        if rank not in self._modes:
            self._modes[rank] = self._diagonalised(rank)
        return self._modes[rank]

    def _diagonalised(self, rank: int) -> Expansion:
        eigenvalues, vectors = np.linalg.eig(self._operator[:rank, :rank])
        # A mode that dies in a step has no future, and its amplitude is lost in rounding.
        kept = (eigenvalues.imag >= 0) & (np.abs(eigenvalues) > 1e-6)
        amplitudes = np.linalg.solve(vectors, self._state[:rank])[kept] / eigenvalues[kept]
        rates = rates_of(eigenvalues[kept])
        amplitudes = amplitudes * (1 + is_paired(rates))
        coefficients = amplitudes[:, None] * (vectors[:, kept].T @ self._lift[:rank])
        return Expansion(rates, np.zeros(len(rates)), coefficients.astype(complex))
