"""Making the trajectories of runs whose forecast is chosen. Time is counted in steps."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import BSpline

from sklrom._core.coordinates import Array
from sklrom.dynamics._forecast import _extrapolation
from sklrom.dynamics._forecast._backtest import Backtest
from sklrom.dynamics._forecast._candidates import Batch, Candidate, Model, Settings
from sklrom.dynamics._forecast._error_growth import ErrorGrowth
from sklrom.dynamics._modes._cycle import Cycles
from sklrom.dynamics._modes._expansion import Expansion, least_squares_modes
from sklrom.dynamics._modes._sampling import resample, rms
from sklrom.dynamics._trajectory import Parts
from sklrom.dynamics._window._inside import fit_inside, fit_spline
from sklrom.dynamics._window._noise import Denoised

# A mode weaker than this share of the strongest would not show in any picture of the run.
_FAINT = 1e-3


class Fitted(NamedTuple):
    """A run's trajectory, and what its fit found for the user."""

    parts: Parts
    time_step: float
    n_delay: int
    forecast: str
    forecast_error: float
    noise: float


class Samples(NamedTuple):
    """Runs at their own `steps`, each divided by its scale, and their `batch` at even steps."""

    time_step: float
    steps: Array
    values: Array
    scales: Array
    batch: Batch

    @classmethod
    def of(cls, times: Array, runs: list[NDArray[Any]], settings: Settings) -> "Samples":
        """Gather runs that share their increasing `times`."""
        values = np.array(runs, np.float64)
        # A power of two scales without rounding, and keeps squares clear of overflow.
        scales = np.ldexp(1.0, np.frexp(np.maximum(values.max((1, 2)), -values.min((1, 2))))[1])
        values /= scales[:, None, None]
        step, series = resample(times, values)
        batch = Batch(series, series.values, settings, settings.tolerance / scales)
        return cls(step, (times - times[0]) / step, values, scales, batch)

    def take(self, runs: NDArray[np.intp]) -> "Samples":
        """Some of the runs."""
        if len(runs) == len(self.values):
            return self
        values, scales = self.values[runs], self.scales[runs]
        return self._replace(values=values, scales=scales, batch=self.batch.take(runs))

    def without(self, noise: Denoised) -> "Samples":
        """The only run, less its `noise`. What a reducer left out of it was then no error."""
        values, batch = noise(self.steps), self.batch
        settled = BSpline(*fit_spline(self.steps, values))(np.arange(batch.n_steps))
        # If modes are all of its signal, no forecast can do much better than the noise.
        tolerance = np.array([1.5 * noise.level * (noise.rest is None)])
        batch = Batch(batch.series, settled[None], batch.settings, tolerance, noise)
        return self._replace(values=values[None], batch=batch)


def _strongest(modes: Expansion, step: float, errors: Any) -> Expansion:
    """Each run's modes that at `step` stand out from the `errors` of its model."""
    sizes = modes.sizes(step)
    moving = np.where(np.abs(modes.rates) * step > 0.1, sizes, 0).max(axis=1)
    floors = np.minimum(np.maximum(errors, _FAINT * moving), np.where(moving, moving, sizes.max(1)))
    return modes.keep(sizes >= floors[:, None])


def _spectrum(
    batch: Batch, modal: Candidate, forecast: Model, test: Backtest | None
) -> tuple[Expansion, Expansion, NDArray[np.bool_]]:
    """Give the modes that matter, their fit to all snapshots, and the runs that they give exactly.

    `modal` is the best candidate with modes, and `forecast` is the winner of the `test`.
    """
    series, last, is_exact = batch.series, batch.n_steps - 1.0, np.zeros(batch.n_runs, bool)
    ridge = batch.settings.truncation.precision
    if batch.noise and batch.noise.modes:
        return (modes := Expansion.stack([batch.noise.modes])), modes, is_exact
    if isinstance(forecast, Cycles):
        modes = _strongest(
            Expansion.stack([cycle.harmonics() for cycle in forecast.cycles]), last, 0
        )
        return modes, least_squares_modes(series, modes.rates, ridge), is_exact
    limits = test.limits if test and test.candidate == modal else modal.growth
    modes = fitted = every = batch.modes(modal, np.inf if modal.kind == "whole" else limits)
    if test and not batch.noise:
        is_few = 3 * every.n_real_terms() <= max(3, len(series.steps))
        is_exact = is_few & (test.errors <= batch.rounding)
    if test and modal.kind != "whole":
        modes = _strongest(every, last, test.errors)
        rates = modes.where(~is_exact, every.take(is_exact)).rates
        fitted = least_squares_modes(series, rates, ridge)
    missed = fitted.take(is_exact)(series.steps) - series.values[is_exact][:, series.observed]
    is_exact[is_exact] = np.linalg.norm(missed, axis=2).max(axis=1) <= 3 * batch.rounding[is_exact]
    return (
        modes if modes is fitted else modes.where(~is_exact, fitted.take(is_exact)),
        fitted,
        is_exact,
    )


def _inside(samples: Samples, modes: Expansion, is_exact: Any) -> tuple[list[Any], Array]:
    """Give each run's modes and spline inside its window, and their values at the samples."""
    steps, values, batch = samples.steps, samples.values, samples.batch
    if not batch.settings.correction:
        return [(modes.run(run), None) for run in range(batch.n_runs)], modes(steps)
    if batch.noise and batch.noise.modes:
        return [(modes.run(0), fit_spline(steps, (values - modes(steps))[0]))], values
    return fit_inside(steps, values, batch.series, modes, is_exact, batch.tolerances), values


def _errors(batch: Batch, test: Backtest | None, seen: Array) -> tuple[list[Any], Array]:
    """Give how the error of each run's forecast grows, and its relative size in the `test`."""
    if test is None:
        return [None] * batch.n_runs, np.full(batch.n_runs, np.nan)
    growths = ErrorGrowth.of_batch(test.steps, test.leads, test.missed, seen, batch.noise_level)
    if test.candidate.kind == "cycle":  # Its error is in the period, so grows with the lead.
        growths = [growth._replace(power=1.0) for growth in growths]
    sizes = rms(batch.series.values[:, test.steps.astype(int)])
    return growths, test.errors / np.where(sizes, sizes, 1.0)


def fit_chosen(
    samples: Samples, winner: Candidate, modal: Candidate, test: Backtest | None
) -> Iterator[Fitted]:
    """Fit runs that share the `winner` of a `test`, and the best candidate with modes."""
    batch, last, growth = samples.batch, float(samples.steps[-1]), samples.batch.settings.growth
    forecast = batch.fit(winner, test.limits if test else winner.growth)
    modes, fitted, is_exact = _spectrum(batch, modal, forecast, test)
    insides, seen = _inside(samples, fitted, is_exact)
    if winner.kind == "hold":
        forecast = Expansion.constant(seen[:, -1])
    elif growth != "clip" and isinstance(forecast, Expansion):
        forecast = forecast.where(~is_exact, modes.take(is_exact))
    after = _extrapolation.after(batch, forecast, winner, test, seen, last, is_exact)
    before, early = _extrapolation.before(batch, modes, forecast, test, seen, is_exact)
    late, errors = _errors(batch, test, seen)

    kind = winner.kind if winner.kind in ("hold", "cycle") else "modes"
    noise = batch.noise_level and batch.noise_level / float(rms(batch.series.values)[0])
    for run, (under, spline) in enumerate(insides):
        parts = Parts(
            float(samples.scales[run]),
            last,
            under and tuple(under),
            spline,
            tuple(before[run]),
            tuple(after[run]),
            tuple(modes.run(run)),
            (early[run] and tuple(early[run]), late[run] and tuple(late[run])),
        )
        yield Fitted(parts, samples.time_step, modal.n_delay, kind, float(errors[run]), noise)
