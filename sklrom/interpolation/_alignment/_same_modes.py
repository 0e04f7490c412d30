"""Blending the spectra of runs: each mode's rate and shape, matched from run to run."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.optimize import linear_sum_assignment

from sklrom._core.coordinates import Array, make_queries
from sklrom._core.grouping import distinct_rows
from sklrom._core.memory import row_batches
from sklrom.dynamics._interface import TimeModel
from sklrom.interpolation._alignment._base import Alignment
from sklrom.interpolation._alignment._equal_times import EqualTimes
from sklrom.interpolation._runs._runs import Indices, Runs, spread_out
from sklrom.interpolation._schemes._scheme import Scheme
from sklrom.interpolation._validation._cross_validation import CrossValidation

# Bounds the size of the saved spectra. Weaker modes are blended at equal times.
_MOST_MODES = 32
# Modes this many times larger than their run cancel one another, and mean nothing one by one.
_LARGEST = 4.0
# Two modes differ by 1 if their shapes are unrelated, or if one is three times as fast.
_FARTHEST = 1.0


class Spectra(NamedTuple):
    """The matched modes, each array with a row a run and a column a mode. Absent ones are zero."""

    rates: np.ndarray
    #: The complex coefficient vectors are ``shapes * exp(1j * angles)``.
    shapes: np.ndarray
    angles: Array
    is_present: np.ndarray
    origin: float
    #: Outside these times from the origin, no mode grows.
    horizon: tuple[float, float]

    def waves(self, times: Array, rates: np.ndarray, angles: Array) -> np.ndarray:
        """Give each mode's factor at `times`."""
        at = (times - self.origin)[:, None]
        held = np.where(
            rates.real > 0, np.minimum(at, self.horizon[1]), np.maximum(at, self.horizon[0])
        )
        return np.exp(np.minimum(held * rates.real, 200) + 1j * (at * rates.imag + angles))


class _Remainder(TimeModel):
    """What a run holds besides its matched modes."""

    def __init__(self, model: TimeModel, spectra: Spectra, run: int) -> None:
        self._model, self._spectra, self._run = model, spectra, run

    def evaluate(self, times: Array) -> Array:
        rates, shapes, angles = (part[self._run] for part in self._spectra[:3])
        return (
            self._model.evaluate(times) - (self._spectra.waves(times, rates, angles) @ shapes).real
        )


def _remainders(runs: Runs, spectra: Spectra) -> Runs:
    return replace(runs, models=[_Remainder(m, spectra, run) for run, m in enumerate(runs.models)])


def _moving_modes(model: TimeModel, times: Array, origin: float) -> tuple[np.ndarray, np.ndarray]:
    """The rates and coefficients at `origin` of a run's modes that change, the strongest first."""
    values, modes = model.evaluate(times[spread_out(64, len(times))]), model.modes()
    if modes is None:
        return np.zeros(0, complex), np.zeros((0, values.shape[1]), complex)
    ends = np.exp(np.minimum(np.outer(modes.rates.real, times[[0, -1]] - modes.origin), 200))
    sizes = np.linalg.norm(modes.coefficients, axis=1) * ends.max(axis=1)
    largest = np.linalg.norm(values, axis=1).max()
    is_kept = (np.abs(modes.rates) * np.ptp(times) > 1e-3) & (sizes <= _LARGEST * largest)
    is_kept &= (sizes > 1e-9 * largest) & (modes.rates.real * (origin - modes.origin) < 30)
    kept = np.flatnonzero(is_kept)[np.argsort(-sizes[is_kept])][:_MOST_MODES]
    rates = modes.rates[kept]
    return rates, modes.coefficients[kept] * np.exp(rates * (origin - modes.origin))[:, None]


def _modes_hold_motion(cv: CrossValidation) -> bool:
    """Whether the held-out runs move less than half as much once their modes are taken out."""
    left = whole = 0.0
    for run, _, times, values in cv.folds:
        rates, shapes = _moving_modes(cv.runs.models[run], cv.times[run], times[0])
        exponents = np.outer(times - times[0], rates)
        waves = np.exp(np.minimum(exponents.real, 200) + 1j * exponents.imag)
        left += (values - (waves @ shapes).real).var(axis=0).sum() ** 0.5
        whole += values.var(axis=0).sum() ** 0.5
    return left < whole / 2 or np.isinf(cv.unaligned_error)


def _differences(
    own: tuple[np.ndarray, np.ndarray], rates: np.ndarray, shapes: np.ndarray
) -> Array:
    """How unlike each of a run's modes is to each known one, in shape, rate and size."""
    sizes, known = np.linalg.norm(own[1], axis=1)[:, None], np.linalg.norm(shapes, axis=1)
    unlike = 1 - np.abs((own[1] / sizes).conj() @ (shapes / known[:, None]).T) ** 2
    apart = 2 * np.abs(own[0][:, None] - rates) / (np.abs(own[0][:, None]) + np.abs(rates))
    return unlike + apart + 0.1 * np.abs(np.log(sizes / known))


def _match(cv: CrossValidation) -> Spectra | None:
    """Follow the modes of the richest run outward, and start a new track where none fits."""
    runs, origin = cv.runs, float(np.median(cv.runs.time_ranges[:, 0]))
    modes = [_moving_modes(*pair, origin) for pair in zip(runs.models, cv.times, strict=True)]
    root, size = int(np.argmax([len(rates) for rates, _ in modes])), 2 * _MOST_MODES
    # A run that lacks a mode passes on its neighbour's, so that the track goes on beyond it.
    rates, angles = np.zeros((len(runs), size), complex), np.zeros((len(runs), size))
    shapes = np.zeros((len(runs), size, runs.n_outputs), complex)
    is_present = np.zeros((len(runs), size), bool)

    def follow(run: int, neighbour: int) -> bool:
        rates[run], shapes[run], angles[run] = (
            rates[neighbour],
            shapes[neighbour],
            angles[neighbour],
        )
        known = np.flatnonzero(rates[run])
        costs = np.minimum(
            _differences(modes[run], rates[run, known], shapes[run, known]), _FARTHEST
        )
        pairs = zip(*linear_sum_assignment(costs), strict=True)
        tracks = {mode: known[column] for mode, column in pairs if costs[mode, column] < _FARTHEST}
        unused = iter(np.flatnonzero(~is_present.any(axis=0)))
        for mode, (rate, shape) in enumerate(zip(*modes[run], strict=True)):
            if (track := tracks[mode] if mode in tracks else next(unused, None)) is not None:
                former = shapes[run, track] * np.exp(1j * angles[run, track])
                angles[run, track] += np.angle(np.vdot(former, shape)) * (rate.imag > 0)
                shapes[run, track] = shape * np.exp(-1j * angles[run, track])
                rates[run, track], is_present[run, track] = rate, True
        return True

    follow(root, root)
    runs.outward(root, follow)
    if not (kept := is_present.sum(axis=0) >= max(2, len(runs) / 2)).any():
        return None
    is_present, (start, end) = is_present[:, kept], runs.window
    return Spectra(
        rates[:, kept] * is_present,
        shapes[:, kept] * is_present[:, :, None],
        angles[:, kept] * is_present,
        is_present,
        origin,
        (start - origin, 2 * end - start - origin),
    )


class SameModes(Alignment):
    """Interpolates each mode's rate and shape. What the modes leave is blended at equal times."""

    def __init__(self, runs: Runs, state: dict[str, Any]) -> None:
        super().__init__(runs, state)
        self._spectra, self._rate_scheme = Spectra(*state["spectra"]), Scheme(*state["rate_scheme"])
        self._rest = EqualTimes(_remainders(runs, self._spectra), state["rest"])
        patterns, index = distinct_rows(self._spectra.is_present.T)
        self._groups = [
            (np.flatnonzero(row), index == number) for number, row in enumerate(patterns)
        ]

    @classmethod
    def variants(cls, cv: CrossValidation) -> list[Callable[[], Self]]:
        turning = _match(cv) if _modes_hold_motion(cv) else None
        return [] if turning is None else [partial(cls._with_modes, cv, turning)]

    @classmethod
    def _with_modes(cls, cv: CrossValidation, turning: Spectra) -> Self:
        """Choose how to interpolate the rates, the shapes, and what the modes leave."""
        runs, span = cv.runs, np.ptp(cv.runs.window)
        rest = EqualTimes.of(_remainders(runs, turning), cv).state
        # A rate counts by how far it moves its mode in the time that the mode lasts.
        sizes = np.linalg.norm(turning.shapes, axis=2).mean(axis=0)
        lasting = span / np.maximum(1, -span * turning.rates.real.mean(axis=0))
        having = np.flatnonzero(turning.is_present[:, (sizes * lasting).argmax()])
        is_shared = turning.is_present[having].all(axis=0)
        table = (turning.rates * sizes * lasting)[having][:, is_shared]
        rate_scheme = cv.scheme(having, np.hstack([table.real, table.imag]))
        # A mode's phase may turn with the parameters, or its amplitude may pass through zero.
        shapes = turning.shapes * np.exp(1j * turning.angles)[:, :, None]
        blends = []
        for spectra in (turning._replace(shapes=shapes, angles=0 * turning.angles), turning):
            table = np.hstack([spectra.shapes.real, spectra.shapes.imag])
            scheme = cv.scheme(runs.everyone, table, has_sizes=True)
            state = {"scheme": tuple(scheme), "rate_scheme": tuple(rate_scheme), "rest": rest}
            blends.append(cls(runs, {**state, "spectra": tuple(spectra)}))
        return cv.best(blends)

    def _modes(
        self, points: Array, among: Indices, scheme: Scheme | None = None
    ) -> tuple[np.ndarray, np.ndarray, Array]:
        """Give the rates, shapes and angles at each of `points`."""
        runs, spectra = self.runs, self._spectra
        rates = np.zeros((len(points), spectra.rates.shape[1]), complex)
        angles = np.zeros(rates.shape)
        for having, modes in self._groups:
            if len(having := having if len(among) == len(runs) else np.intersect1d(having, among)):
                weights = runs.weights(having, scheme or self._rate_scheme, points)
                rates[:, modes] = weights @ spectra.rates[:, modes]
                weights = runs.weights(having, (scheme or self.scheme).for_shapes, points)
                angles[:, modes] = weights @ spectra.angles[:, modes]
        rates.real = np.minimum(rates.real, np.maximum(spectra.rates.real.max(axis=0), 0))
        weights = runs.weights(among, scheme or self.scheme, points)
        return rates, np.tensordot(weights, spectra.shapes, 1), angles

    def predict(
        self, X: Array, among: Indices | None = None, scheme: Scheme | None = None
    ) -> Array:
        result, spectra = self._rest.predict(X, among, scheme), self._spectra
        for batch in row_batches(len(X), spectra.shapes[0].nbytes):
            points, index = distinct_rows(X[batch, 1:])
            rates, shapes, angles = self._modes(
                points, self.runs.everyone if among is None else among, scheme
            )
            waves = spectra.waves(X[batch, 0], rates[index], angles[index])
            sums = waves @ shapes[0] if len(points) == 1 else (waves[:, None] @ shapes[index])[:, 0]
            result[batch] += sums.real
        return result

    def predict_in_phase(self, run: int, times: Array, among: Indices) -> Array | None:
        point, spectra = self.runs.parameters[[run]], self._spectra
        if not spectra.angles.any():
            return None
        rates, shapes, _ = self._modes(point, among)
        # With one other run, nothing tells the rates either.
        waves = spectra.waves(
            times, rates if len(among) > 1 else spectra.rates[run], spectra.angles[run]
        )
        return self._rest.predict(make_queries(times, point), among) + (waves @ shapes[0]).real
