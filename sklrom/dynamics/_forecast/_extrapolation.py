"""Runs past either end of their window, and how far that is trusted. Time is in steps."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sklrom._core.coordinates import Array
from sklrom.dynamics._forecast._backtest import HELD_OUT, Backtest, go_on, spread
from sklrom.dynamics._forecast._candidates import Batch, Candidate, Model
from sklrom.dynamics._forecast._error_growth import ErrorGrowth
from sklrom.dynamics._forecast._side import Side
from sklrom.dynamics._modes._cycle import Cycles, fit_cycle
from sklrom.dynamics._modes._expansion import Complex, Expansion, least_squares_modes
from sklrom.dynamics._modes._sampling import rms

Mask = NDArray[np.bool_]

_SHORT_LIVED = 0.1  # decay rate a step
# Without their decay some modes nearly coincide, and would be fitted with huge amplitudes.
_RIDGE = 1e-3
# Two fits agree while they differ by less than this share of their distance from the data's centre.
_AGREEMENT = 0.1
# The leads at which they are compared, in lengths of the run.
_LEADS = np.geomspace(0.02, 1000, 48)
# A forecast stays within this many times the distance from the centre that is vouched for, which
# leaves room for beats that the data did not show.
_BALL = 1.5


def _free(model: Model, end: float, states: Array) -> list[Side]:
    """For each run, the side that is `model`, from its state at `end` on."""
    misses, is_cycle = states - model(np.array([end]))[:, 0], isinstance(model, Cycles)
    return [Side(end, tuple(model.run(run)), miss, is_cycle) for run, miss in enumerate(misses)]


def _agreement(
    model: Model, rival: Model, centres: Array, radii: Array, steps: Array
) -> tuple[Mask, Array]:
    """Give up to which of `steps` two fits of each run agree, and how far the first has gone."""
    with np.errstate(over="ignore", invalid="ignore"):
        values = model(steps)
        apart = np.linalg.norm(values - rival(steps), axis=2)
        distances = np.linalg.norm(values - centres[:, None], axis=2)
    reached = np.maximum(radii[:, None], np.maximum.accumulate(distances, axis=1))
    # Fits that agree until they overflow never part.
    has_parted = (apart > _AGREEMENT * reached + 1e-9) & np.isfinite(reached)
    return ~np.logical_or.accumulate(has_parted, axis=1), reached


def _guarded(
    batch: Batch,
    model: Expansion,
    rival: Model | None,
    seen: Array,
    end: float,
    is_exact: Any,
    is_steady: Any = False,
) -> list[Side]:
    """Let modes grow only for as long as a `rival` fit to less of the data says the same.

    Unless they are exact, that is for at most the length of the run. `seen` are the states at the
    samples, and `end` is the step of the first or the last of them.
    """
    way, leads, centres = 1 if end else -1, _LEADS * batch.n_steps, seen.mean(axis=1)
    radii = np.linalg.norm(seen - centres[:, None], axis=2).max(axis=1)
    sides, trusted = _free(model, end, seen[:, -1 if end else 0]), np.zeros(batch.n_runs)
    if rival is not None:
        agrees, reached = _agreement(model, rival, centres, radii, end + way * leads)
        trusted = np.where(agrees[:, -1], np.inf, np.append(0, leads)[agrees.sum(axis=1)])
        agrees &= np.reshape(is_exact, (-1, 1)) | (leads <= batch.n_steps)
        radii = np.where(agrees, reached, radii[:, None]).max(axis=1)
    horizons = np.maximum(np.where(is_exact, trusted, 0), batch.n_steps)
    for run in np.flatnonzero(np.isfinite(horizons)):
        is_held = (way * sides[run].model[0].real > 0) | is_steady
        held = np.where(is_held, end + way * horizons[run], way * np.inf)
        unheld = np.full(len(held), -way * np.inf)
        sides[run] = sides[run]._replace(
            horizons=(unheld, held) if way > 0 else (held, unheld),
            # Where the fits have parted, only a run that oscillates has a reason to keep moving.
            stop=np.inf if batch.periods[run] else max(float(trusted[run]), batch.n_steps / 2),
            ball=(centres[run], _BALL * float(radii[run])),
        )
    return sides


def after(
    batch: Batch,
    forecast: Model,
    winner: Candidate,
    test: Backtest | None,
    seen: Array,
    end: float,
    is_exact: Mask,
) -> list[Side]:
    """For each run, give the side after the step `end`: the `forecast`, guarded if it is modes."""
    if batch.settings.growth == "free" or winner.kind == "hold" or isinstance(forecast, Cycles):
        return _free(forecast, end, seen[:, -1])
    is_steady = batch.noise.is_steady if batch.noise and winner.kind == "refined" else False
    return _guarded(batch, forecast, test.model if test else None, seen, end, is_exact, is_steady)


def _lasting_rates(modes: Expansion, n_steps: int) -> Complex:
    """Rates for a mean, a trend, and the modes that last, whose decay would go back as growth."""
    steady = np.maximum(modes.rates.real, 0) + 1j * modes.rates.imag
    steady = np.where(modes.rates.real > -_SHORT_LIVED, steady, 0)
    return np.insert(steady, [0, 0], [0, 0.3j / n_steps], axis=1)


def before(
    batch: Batch,
    modes: Expansion,
    forecast: Model,
    test: Backtest | None,
    seen: Array,
    is_exact: Mask,
) -> tuple[list[Side], list[Any]]:
    """For each run, give the model of earlier times that best gives its first steps from the rest.

    It is the first state, the `modes` that last, a cycle if the `forecast` is one, or exact modes.
    """
    series, start, every = batch.series, int(HELD_OUT * batch.n_steps), np.arange(batch.n_runs)
    start += int(series.observed[start:].argmax())
    if (is_free := batch.settings.growth == "free") or test is None or not start:
        model: Model = modes if is_free else Expansion.constant(seen[:, 0])
        return _free(model, 0.0, seen[:, 0]), [None] * batch.n_runs
    steps, kinds = spread(series.steps[series.steps < start])[::-1], ["hold", "modes"]
    cycles = forecast.cycles if isinstance(forecast, Cycles) else []
    if cycles and all(cycle.period + 3 < batch.n_steps - start for cycle in cycles):
        kinds.append("cycle")

    def fit(kind: str, runs: Any, first: int) -> Model:
        rest, wave = series.take(runs).part(slice(first, None)), test.candidate.shortest_wave
        if kind == "hold":
            return Expansion.constant(batch.settled[runs, first])
        if kind == "cycle":
            pairs = enumerate(cycles[run].period for run in runs)
            return Cycles([fit_cycle(rest.take(place), period, wave) for place, period in pairs])
        return least_squares_modes(rest, _lasting_rates(modes.take(runs), batch.n_steps), _RIDGE)

    truth, states = series.values[:, steps.astype(int)], batch.settled[:, start]
    tried = [
        go_on(fit(kind, every, start), steps - start, 0.0, states, batch.n_steps) - truth
        for kind in kinds
    ]
    best, sides = np.argmin([*map(rms, tried)], axis=0), dict[Any, Side]()
    missed = np.array(tried)[best, every]
    # Exact modes go back as they are, unless some die so soon that they would overflow.
    is_exact = is_exact & (modes.rates.real.min(axis=1) * batch.n_steps >= -100)
    if len(runs := np.flatnonzero(is_exact)):
        own, best[runs] = modes.take(runs), -1
        missed[runs] = own(steps) - truth[runs]
        found = _guarded(batch.take(runs), own, test.model.take(runs), seen[runs], 0.0, True)
        sides |= zip(runs, found, strict=True)
    for place in np.unique(best[best >= 0]):
        model = fit(kinds[place], runs := np.flatnonzero(best == place), 0)
        if place and isinstance(model, Expansion):
            found = _guarded(batch.take(runs), model, None, seen[runs], 0.0, False)
        else:
            found = _free(model, 0.0, seen[runs, 0])
        sides |= zip(runs, found, strict=True)
    errors = ErrorGrowth.of_batch(steps, start - steps, missed, seen, batch.noise_level)
    return [sides[run] for run in every], errors
