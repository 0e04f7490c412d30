"""Choosing, on held-out steps, the number of delays and how far modes may grow."""

from typing import NamedTuple

import numpy as np

from sklrom._coordinates import Array
from sklrom.dynamics._dmd import (
    Complex,
    Expansion,
    Truncation,
    exact_modes,
    is_paired,
    least_squares_modes,
    spectrum,
)
from sklrom.dynamics._sampling import EvenSeries

_DELAYS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96)
_HELD_OUT = 0.2
_REFIT_RIDGE = 1e-7
_SHORT_LIVED = 0.1  # decay rate a step
_FEWEST_POINTS_TO_HOLD_OUT = 6
# The search leaves out delay matrices whose SVD takes more operations than this.
_COSTLIEST_CANDIDATE = 3e9
# Limited growth is at most exp(3) over the length of the data.
LIMITED_GROWTH = 3.0
# An inexact forecast stays within this many ranges of the data.
MARGIN = 2.0


class Method(NamedTuple):
    """The settings of a decomposition, apart from the number of delays."""

    truncation: Truncation
    amplitudes: str
    growth: str

    def decompose(self, series: EvenSeries, n_delay: int) -> Expansion:
        """Give the expansion of `series`, without any control of growth."""
        if self.amplitudes == "least_squares":
            rates = spectrum(series, n_delay, self.truncation)
            return least_squares_modes(series, rates, self.truncation.precision)
        return exact_modes(series, n_delay, self.truncation, self.amplitudes == "optimal")


def n_real_terms(expansion: Expansion) -> int:
    """The number of modes, counting both members of each pair."""
    return len(expansion.rates) + int(is_paired(expansion.rates).sum())


def is_exact(series: EvenSeries, expansion: Expansion, precision: float) -> bool:
    """Whether a few modes, none of them fitted to rounding, are the whole of `series`."""
    steps = np.flatnonzero(series.observed)
    if n_real_terms(expansion) > max(1, len(steps) // 3):
        return False
    missed = np.abs(expansion(steps.astype(float)) - series.values[steps]).max()
    allowed = max(1e-9, 30 * precision) * np.abs(series.values).max()
    return bool(missed <= min(allowed, 1e-3 * np.abs(expansion.coefficients).max(axis=1).min()))


def _refit(series: EvenSeries, expansion: Expansion, growth_rates: Array) -> Expansion:
    if np.array_equal(growth_rates, expansion.rates.real):
        return expansion
    rates: Complex = growth_rates + 1j * expansion.rates.imag
    return least_squares_modes(series, np.unique(rates), _REFIT_RIDGE)


def cap_growth(series: EvenSeries, expansion: Expansion, cap: float) -> Expansion:
    """Refit with modes that grow at most by `exp(cap)` over the length of `series`."""
    return _refit(series, expansion, np.minimum(expansion.rates.real, cap / len(series.values)))


def cap_decay(series: EvenSeries, expansion: Expansion) -> Expansion:
    """Refit for times before `series`, towards which it is the decaying modes that grow."""
    lasting = expansion.rates[expansion.rates.real > -_SHORT_LIVED]
    rates = np.maximum(lasting.real, 0) + 1j * lasting.imag
    return least_squares_modes(series, np.unique(np.r_[0, rates]), ridge=1.0)


def held_out_error(series: EvenSeries, method: Method, n_delay: int) -> tuple[float, float]:
    """Forecast the end of `series` from the rest. Give the error, and the better cap on growth."""
    n_points = len(series.values)
    n_kept = n_points - max(2, round(_HELD_OUT * n_points))
    if n_points < _FEWEST_POINTS_TO_HOLD_OUT:
        return np.inf, 0.0
    head = series.head(n_kept)
    steps = n_kept + np.flatnonzero(series.observed[n_kept:])
    expansion = method.decompose(head, min(n_delay, n_kept - 1))

    def error(cap: float) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            missed = cap_growth(head, expansion, cap)(steps.astype(float)) - series.values[steps]
            size = np.linalg.norm(missed) / (np.linalg.norm(series.values[steps]) or 1.0)
        return float(size) if np.isfinite(size) else np.inf

    if method.growth != "auto":
        cap = np.inf if method.growth == "free" else 0.0
        return error(cap), cap
    if is_exact(head, expansion, method.truncation.precision):
        return error(np.inf), LIMITED_GROWTH
    clipped = error(0.0)
    limited = error(LIMITED_GROWTH) if expansion.rates.real.max() > 0 else clipped
    return (limited, LIMITED_GROWTH) if limited < clipped / 2 else (clipped, 0.0)


def choose_delay(series: EvenSeries, method: Method) -> tuple[int, float]:
    """Give the fewest delays that forecast nearly as well as any, and their cap on growth."""
    n_points, n_latent = series.values.shape
    if n_points < _FEWEST_POINTS_TO_HOLD_OUT:
        return max(1, n_points // 2), 0.0
    floor = max(1e-9, 30 * method.truncation.precision)
    results: list[tuple[float, int, float]] = []
    for n_delay in _DELAYS:
        sides = sorted((n_points, n_delay * n_latent))
        if results and (
            n_delay > 0.45 * n_points or sides[0] ** 2 * sides[1] > _COSTLIEST_CANDIDATE
        ):
            break
        error, cap = held_out_error(series, method, n_delay)
        results.append((error, n_delay, cap))
        if error <= floor:
            return n_delay, cap
    # One short test is noisy, so a number of delays shares in the errors of its neighbours.
    logs = np.log(np.minimum([error for error, _, _ in results], 10.0))
    scores = np.convolve(np.pad(logs, 1, "edge"), [0.25, 0.5, 0.25], "valid")
    return results[int(np.argmax(scores <= scores.min() + 0.02))][1:]
