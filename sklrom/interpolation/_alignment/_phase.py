"""The clock of runs that oscillate: the phase of their strongest oscillation, in cycles."""

from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, ndimage, signal

from sklrom._core.coordinates import Array
from sklrom._core.linalg import penalty_bands, thin_svd
from sklrom.dynamics._interface import TimeModel, find_periods
from sklrom.interpolation._alignment._warp import Warp, rising
from sklrom.interpolation._runs._runs import Indices, Runs

# These two bound the cost of a spectrum. An oscillation takes two components.
_MOST_SAMPLES = 2**15
_N_COMPONENTS = 8
# The phase is smoothed over half a period, so finer grids than these would add nothing.
_SAMPLES_A_PERIOD, _CELLS_A_PERIOD = 12, 4
# A Gaussian of this many periods passes less than 1% of the mean and of the second harmonic.
_SMOOTHING = 0.5
# Below this share of its largest amplitude, or of its neighbour's, an oscillation keeps no time.
_FAINT = 0.03
# Neighbours' frequencies are expected to differ by about this in their logarithm, so that a
# harmonic, at twice the frequency, is passed over.
_NEARNESS = 0.25


class Oscillation(NamedTuple):
    """A run's strongest oscillation. The norm of the complex `shape` is its amplitude."""

    frequency: float
    shape: np.ndarray


class _Spectrum:
    """A run's power by frequency. It has a `period` only if the run oscillates."""

    def __init__(self, model: TimeModel, times: Array) -> None:
        self.period, self.power = None, np.zeros(1)
        if len(times) < 9:
            return
        self.times, step = np.linspace(
            times[0], times[-1], min(len(times), _MOST_SAMPLES), retstep=True
        )
        self.values = signal.detrend(values := model.evaluate(self.times), axis=0)
        if periods := find_periods(values[None])[0]:
            self.period = periods[0] * step
            self.window = np.hanning(len(self.times) + 2)[1:-1]
            tapered = self.values * self.window[:, None]
            left, sizes, _ = thin_svd(tapered)
            size = fft.next_fast_len(8 * len(self.times), real=True)
            transform = fft.rfft((left * sizes)[:, :_N_COMPONENTS], size, axis=0)
            self.frequencies = fft.rfftfreq(size, step)
            is_peak = np.zeros(len(transform), bool)
            power = np.square(np.abs(transform)).sum(axis=1) / self.window.sum() ** 2
            is_peak[signal.argrelmax(power)] = True
            self.power = power * is_peak * (self.frequencies * np.ptp(self.times) > 1.25)

    def near(self, frequency: float) -> Oscillation | None:
        """The strongest oscillation at about `frequency`."""
        if self.period is None or not self.power.any():
            return None
        apart = np.log(np.maximum(self.frequencies / frequency, 1e-9)) / _NEARNESS
        found = float(self.frequencies[np.argmax(self.power * np.exp(-(apart**2)))])
        wave = self.window * np.exp(-2j * np.pi * found * (self.times - self.times[0]))
        return Oscillation(found, wave @ self.values / self.window.sum()) if found else None


def _tie(runs: Runs, spectra: list[_Spectrum]) -> dict[int, tuple[Oscillation, int]]:
    """Find the same oscillation in each run that has it, in step with a neighbour's, by run."""
    strengths = np.array([spectrum.power.max() for spectrum in spectra])
    if (strengths > 0).sum() < 2:
        return {}
    # A typical run starts, since the strongest may be one that is irregular.
    oscillating = np.flatnonzero(strengths)
    root = int(oscillating[np.argsort(strengths[oscillating])[len(oscillating) // 2]])
    spectrum = spectra[root]
    first = spectrum.near(1 / (spectrum.period or 1.0))
    if first is None or np.linalg.norm(first.shape) ** 2 < _FAINT * strengths[root]:
        first = spectrum.near(spectrum.frequencies[spectrum.power.argmax()])
    if first is None:
        return {}
    found = {root: (first, root)}

    def follow(run: int, neighbour: int) -> bool:
        known = found[neighbour][0]
        own = spectra[run].near(known.frequency)
        if own is None or np.linalg.norm(own.shape) < _FAINT * np.linalg.norm(known.shape):
            return False
        turn = np.exp(1j * np.angle(np.vdot(own.shape, known.shape)))
        found[run] = (own._replace(shape=own.shape * turn), neighbour)
        return True

    runs.outward(root, follow)
    return found


def _phase(model: TimeModel, start: float, grid: Array, oscillation: Oscillation) -> Array:
    """Demodulate a run and its forecast. Where the oscillation is faint, the phase is straight."""
    frequency, shape = oscillation
    step, width = 1 / (frequency * _SAMPLES_A_PERIOD), _SMOOTHING * _SAMPLES_A_PERIOD
    times = np.arange(start, grid[-1] + 4 * width * step, step)
    steady = frequency * (times - start)
    # More samples, so that the harmonics of a sharp shape do not fold onto the phase.
    finer = np.linspace(start, times[-1], 4 * len(times) - 3)
    projected = model.evaluate(finer) @ shape.conj()
    projected -= ndimage.gaussian_filter1d(projected, 4 * width)
    shifted = projected * np.exp(-2j * np.pi * frequency * (finer - start))
    envelope = ndimage.gaussian_filter1d(shifted, 4 * width, mode="constant")[::4]
    amplitude = np.abs(envelope) / (np.abs(envelope).max() or 1.0)
    # Near the start the filter is one-sided, and lets through what it should stop.
    weights = np.minimum(amplitude / (3 * _FAINT), 1) ** 8 + 1e-12
    weights *= np.minimum(np.arange(len(times)) / (3 * width), 1) ** 8
    weights[times > grid[-1]] = 0
    bands = width**4 / 8 * penalty_bands(np.tile([1.0, -2.0, 1.0], (len(times) - 2, 1)))
    bands[0] += weights + 1e-10
    lag = linalg.solveh_banded(bands, weights * np.unwrap(np.angle(envelope)), lower=True)
    phase = steady + lag / (2 * np.pi)
    early = np.minimum(grid - start, 0) * (phase[1] - phase[0]) / step
    return np.interp(grid, times, phase) + early


def phase_clocks(runs: Runs, times: list[Array]) -> tuple[Warp, Indices] | None:
    """Give the phases of the runs that oscillate, and which runs those are."""
    found = _tie(runs, [_Spectrum(*pair) for pair in zip(runs.models, times, strict=True)])
    if len(found) < 2:
        return None
    frequencies = [oscillation.frequency for oscillation, _ in found.values()]
    start, end = runs.window[0], runs.window[1] + 4 / min(frequencies)
    n_cells = int(np.ceil((end - start) * max(frequencies) * _CELLS_A_PERIOD))
    if n_cells > _MOST_SAMPLES:
        return None
    grid = np.linspace(start, end, n_cells + 1)
    table = np.tile(grid, (len(runs), 1))
    for run, (oscillation, neighbour) in found.items():
        table[run] = _phase(runs.models[run], times[run][0], grid, oscillation)
        table[run] = rising(table[run], 0.05 * oscillation.frequency * (grid[1] - grid[0]))
        # Whole cycles are counted from where both runs have begun.
        both = max(times[run][0], times[neighbour][0])
        table[run] -= np.round(np.interp(both, grid, table[run] - table[neighbour]))
    return Warp(grid, table, False), np.sort(list(found))


def from_common_start(warp: Warp, timed: Indices) -> Warp:
    """Bend the phases over their first cycle or two, so that all runs start at one moment."""
    offsets = warp.table[:, :1] - np.median(warp.table[timed, 0])
    cycles = (warp.table - warp.table[:, :1]) / np.maximum(1, 3 * np.abs(offsets))
    return warp._replace(table=warp.table - offsets * np.exp(-cycles - cycles**2))
