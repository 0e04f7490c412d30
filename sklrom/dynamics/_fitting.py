"""Fitting the trajectories of a sweep: one search on a sample, then the runs in batches."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import BSpline
from sklearn.utils.parallel import Parallel, delayed

from sklrom._core.coordinates import Array
from sklrom._core.memory import row_batches
from sklrom._core.progress import reporter
from sklrom.dynamics import _extrapolation
from sklrom.dynamics._backtest import Backtest, HeldOutSteps
from sklrom.dynamics._candidates import GROWTH_LIMITS, HOLD, Batch, Candidate, Model, Settings
from sklrom.dynamics._cycle import Cycles
from sklrom.dynamics._error_growth import ErrorGrowth
from sklrom.dynamics._expansion import Expansion, least_squares_modes
from sklrom.dynamics._inside import fit_inside, fit_spline
from sklrom.dynamics._noise import Denoised, denoise, noise_floors
from sklrom.dynamics._sampling import resample, rms
from sklrom.dynamics._selection import Shortlist, choose, sample, search
from sklrom.dynamics._trajectory import Parts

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


class _Samples(NamedTuple):
    """Runs at their own `steps`, each divided by its scale, and their `batch` at even steps."""

    time_step: float
    steps: Array
    values: Array
    scales: Array
    batch: Batch

    @classmethod
    def of(cls, times: Array, runs: list[NDArray[Any]], settings: Settings) -> "_Samples":
        values = np.array(runs, np.float64)
        # A power of two scales without rounding, and keeps squares clear of overflow.
        scales = np.ldexp(1.0, np.frexp(np.maximum(values.max((1, 2)), -values.min((1, 2))))[1])
        values /= scales[:, None, None]
        step, series = resample(times, values)
        batch = Batch(series, series.values, settings)
        return cls(step, (times - times[0]) / step, values, scales, batch)

    def take(self, runs: NDArray[np.intp]) -> "_Samples":
        if len(runs) == len(self.values):
            return self
        values, scales = self.values[runs], self.scales[runs]
        return self._replace(values=values, scales=scales, batch=self.batch.take(runs))

    def without(self, noise: Denoised) -> "_Samples":
        """The only run, less its `noise`."""
        values, batch = noise(self.steps), self.batch
        settled = BSpline(*fit_spline(self.steps, values))(np.arange(batch.n_steps))
        batch = Batch(batch.series, settled[None], batch.settings, noise)
        return self._replace(values=values[None], batch=batch)


def _strongest(modes: Expansion, step: float, errors: Any) -> Expansion:
    """Each run's modes that at `step` stand out from the `errors` of its model."""
    sizes = modes.sizes(step)
    moving = np.where(np.abs(modes.rates) * step > 0.1, sizes, 0).max(axis=1)
    floors = np.minimum(np.maximum(errors, _FAINT * moving), np.where(moving, moving, sizes.max(1)))
    return modes.keep(sizes >= floors[:, None])


def _find_modes(
    batch: Batch, candidate: Candidate, forecast: Model, test: Backtest | None
) -> tuple[Expansion, Expansion, NDArray[np.bool_]]:
    """Give the modes that matter, and their fit to all snapshots. Say which runs they give exactly.

    `candidate` is the best that has modes, and `forecast` is the winner of the `test`.
    """
    series, last, is_exact = batch.series, batch.n_steps - 1.0, np.zeros(batch.n_runs, bool)
    if batch.noise and batch.noise.modes:
        return (modes := Expansion.stack([batch.noise.modes])), modes, is_exact
    if isinstance(forecast, Cycles):
        every = Expansion.stack([cycle.harmonics() for cycle in forecast.cycles])
    else:
        every = batch.modes(
            candidate,
            np.inf
            if candidate.kind == "whole" or not test
            else np.maximum(test.limits, candidate.growth),
        )
        if test is not None and not batch.noise:
            is_few = 3 * every.n_real_terms() <= max(3, len(series.steps))
            is_exact = is_few & (test.errors <= batch.rounding)
    modes = fitted = every
    if candidate.kind != "whole":
        errors = test.errors * (not isinstance(forecast, Cycles)) if test else 0.0
        modes = _strongest(every, last, errors)
        rates = modes.where(~is_exact, every.take(is_exact)).rates
        fitted = least_squares_modes(series, rates, batch.settings.truncation.precision)
    if is_exact.any():
        missed = fitted.take(is_exact)(series.steps) - series.values[is_exact][:, series.observed]
        is_exact[is_exact] = (
            np.linalg.norm(missed, axis=2).max(axis=1) <= 3 * batch.rounding[is_exact]
        )
    if modes is not fitted:
        modes = modes.where(~is_exact, fitted.take(is_exact))
    return modes, fitted, is_exact


def _fit_chosen(
    samples: _Samples, winner: Candidate, modal: Candidate, test: Backtest | None, tolerances: Array
) -> Iterator[Fitted]:
    """Fit runs that share the `winner` of a `test`, and the best candidate with modes."""
    steps, values, batch = samples.steps, samples.values, samples.batch
    settings, last, level = (
        batch.settings,
        float(steps[-1]),
        batch.noise.level if batch.noise else 0.0,
    )
    forecast = batch.fit(winner, test.limits if test else winner.growth)
    modes, inside, is_exact = _find_modes(batch, modal, forecast, test)
    if settings.growth != "clip" and isinstance(forecast, Expansion):
        forecast = forecast.where(~is_exact, modes.take(is_exact))

    seen, insides = values, list[Any]()
    if not settings.correction:
        seen, insides = inside(steps), [(inside.run(run), None) for run in range(batch.n_runs)]
    elif batch.noise and batch.noise.modes:
        insides = [(inside.run(0), fit_spline(steps, (values - inside(steps))[0]))]
    else:
        insides = fit_inside(steps, values, batch.series, inside, is_exact, tolerances)

    if winner.kind == "hold":
        forecast = Expansion.constant(seen[:, -1])
    if settings.growth == "free" or winner.kind == "hold" or isinstance(forecast, Cycles):
        after = _extrapolation.free_sides(forecast, last, seen[:, -1])
    else:
        is_steady = batch.noise.is_steady if batch.noise and winner.kind == "refined" else False
        after = _extrapolation.guarded_sides(
            batch, forecast, test and test.model, seen, last, is_exact, is_steady
        )
    before, early = _extrapolation.before(batch, modes, forecast, test, seen, is_exact)

    late, errors = [None] * batch.n_runs, np.full(batch.n_runs, np.nan)
    if test is not None:
        late = ErrorGrowth.of_batch(test.steps, test.leads, test.missed, seen, level)
        if winner.kind == "cycle":  # Its error is in the period, so grows with the lead.
            late = [growth._replace(power=1.0) for growth in late]
        sizes = rms(batch.series.values[:, test.steps.astype(int)])
        errors = test.errors / np.where(sizes, sizes, 1.0)
    kind = winner.kind if winner.kind in ("hold", "cycle") else "modes"
    noise = level and level / float(rms(batch.series.values)[0])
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


def _fit_samples(samples: _Samples, shortlist: Shortlist | None, tolerance: float) -> list[Fitted]:
    batch, tolerances = samples.batch, tolerance / samples.scales
    if not HeldOutSteps.fit_in(batch):
        n_delay, growth = batch.settings.n_delay, batch.settings.growth
        modal = Candidate(
            "whole", 1.0, n_delay or max(1, batch.n_steps // 2), GROWTH_LIMITS[growth][-1]
        )
        return [*_fit_chosen(samples, HOLD if growth == "auto" else modal, modal, None, tolerances)]
    found: dict[int, Fitted] = {}
    for runs, test, modal in choose(HeldOutSteps(batch), shortlist, tolerances):
        fitted = _fit_chosen(samples.take(runs), test.candidate, modal, test, tolerances[runs])
        found |= zip(runs, fitted, strict=True)
    return [found[run] for run in range(batch.n_runs)]


def _fit_batch(
    times: Array,
    runs: list[NDArray[Any]],
    settings: Settings,
    shortlist: Shortlist | None,
    tolerance: float,
) -> list[Fitted]:
    """Fit runs that share their `times`: any that have noise one by one, and the rest together."""
    samples, found = _Samples.of(times, runs, settings), dict[int, Fitted]()
    if settings.correction == "auto":
        floors = noise_floors(samples.values, settings.truncation.precision)
        rank, with_modes = settings.truncation.rank, settings.amplitudes == "least_squares"
        for run in np.flatnonzero(floors > (tolerance / samples.scales) ** 2):
            series = samples.batch.series.take(run)
            noise = denoise(
                samples.steps, samples.values[run], series, floors[run], rank, with_modes
            )
            if noise and noise.level > samples.batch.rounding[run]:
                (found[run],) = _fit_samples(
                    samples.take(np.array([run])).without(noise), None, tolerance
                )
    if len(clean := np.setdiff1d(np.arange(len(runs)), list(found)).astype(np.intp)):
        found |= zip(clean, _fit_samples(samples.take(clean), shortlist, tolerance), strict=True)
    return [found[run] for run in range(len(runs))]


def fit_trajectories(
    runs: list[tuple[Array, NDArray[Any]]],
    settings: Settings,
    tolerance: float = 0.0,
    n_jobs: int | None = None,
) -> list[Fitted]:
    """Fit runs, each given as its increasing times and its flat values.

    An error whose norm is below `tolerance` is not worth a search for anything better.
    """
    by_times: dict[bytes, list[int]] = {}
    for run, (times, _) in enumerate(runs):
        by_times.setdefault(times.tobytes(), []).append(run)

    def arguments(group: list[int]) -> tuple[Array, list[NDArray[Any]], Settings]:
        return runs[group[0]][0], [runs[run][1] for run in group], settings

    shortlist, largest = None, max(by_times.values(), key=lambda g: len(g) * len(runs[g[0]][0]))
    some = _Samples.of(*arguments([largest[place] for place in sample(len(largest))]))
    if len(runs) > 1 and HeldOutSteps.fit_in(some.batch):
        shortlist = search(HeldOutSteps(some.batch), tolerance / some.scales)
    batches = []
    for group in by_times.values():
        n_steps, n_columns = runs[group[0]][1].shape
        # The values are held several times over, and so are matrices as wide as the modes are many.
        batches += [
            group[rows]
            for rows in row_batches(len(group), 32 * n_steps * (n_columns + min(n_steps, 128)))
        ]

    def tasks() -> Iterator[Any]:
        report, count = reporter(), 0
        for batch in batches:
            report(f"run {count + 1} of {len(runs)}")
            count += len(batch)
            yield delayed(_fit_batch)(*arguments(batch), shortlist, tolerance)

    found: dict[int, Fitted] = {}
    for batch, fitted in zip(batches, Parallel(n_jobs)(tasks()), strict=True):
        found |= zip(batch, fitted, strict=True)
    return [found[run] for run in range(len(runs))]
