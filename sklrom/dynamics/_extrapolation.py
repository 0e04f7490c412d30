"""A trajectory past one end of its window, and how far that is trusted. Time is in steps."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sklrom._core.coordinates import Array
from sklrom.dynamics._backtest import fade, spread
from sklrom.dynamics._candidates import Forecaster, Model, constant
from sklrom.dynamics._cycle import Cycle, fit_cycle
from sklrom.dynamics._dmd import Complex, Expansion, least_squares_modes
from sklrom.dynamics._error_growth import Doubt
from sklrom.dynamics._sampling import EvenSeries
from sklrom.dynamics._selection import Choice

_SHORT_LIVED = 0.1  # decay rate a step
# Two fits agree while they differ by less than this share of their distance from the data's centre.
_AGREEMENT = 0.1
# The leads at which they are compared, in lengths of the run.
_LEADS = np.geomspace(0.02, 1000, 120)
# A forecast stays within this many times the distance from the centre that is vouched for, and
# each variable within two of its ranges. Both leave room for beats that the data did not show.
_BALL, _BOX = 1.5, 2.0


class Side(NamedTuple):
    """A model of the steps beyond `end`. It holds only arrays and built-in values."""

    end: float
    #: The fields of an `Expansion`, or of a `Cycle` if `is_cycle`.
    model: tuple[Any, ...]
    #: What the model misses at `end`, which fades.
    miss: Array
    is_cycle: bool = False
    #: For each mode, the steps outside which it neither grows nor decays.
    horizons: tuple[Array, Array] | None = None
    #: The lead at which time begins to stand still.
    stop: float = np.inf
    #: The least and the greatest of each variable; and a centre and the greatest distance from it.
    box: tuple[Array, Array] | None = None
    ball: tuple[Array, float] | None = None

    def __call__(self, steps: Array, n_steps: float) -> Array:
        """Evaluate at `steps`, for a run of `n_steps`."""
        leads = steps - self.end
        if (late := np.abs(leads) - self.stop).max() > 0:
            eased = self.stop * (1 + np.tanh(4 * late / self.stop) / 4)
            steps = np.where(late > 0, self.end + np.sign(leads) * eased, steps)
        with np.errstate(over="ignore", invalid="ignore"):
            if self.is_cycle:
                values = Cycle(*self.model)(steps)
            else:
                values = Expansion(*self.model)(steps, self.horizons)
        values += np.outer(fade(leads, n_steps), self.miss)
        if self.box is not None:
            values = np.clip(values, *self.box)
        if self.ball is not None:
            centre, radius = self.ball
            distances = np.linalg.norm(values - centre, axis=1)
            far = distances > radius
            values[far] = centre + (values[far] - centre) * (radius / distances[far, None])
        return values


def _agreement(
    model: Model, rival: Model | None, seen: Array, end: float, way: int
) -> tuple[float, Array]:
    """Give the lead up to which two fits agree, and the first one's values until then."""
    if rival is None:
        return 0.0, seen[:0]
    leads, centre = _LEADS * len(seen), seen.mean(axis=0)
    with np.errstate(over="ignore", invalid="ignore"):
        values = model(end + way * leads)
        apart = np.linalg.norm(values - rival(end + way * leads), axis=1)
        distances = np.linalg.norm(np.vstack([seen, values]) - centre, axis=1)
    allowed = _AGREEMENT * np.maximum.accumulate(distances)[len(seen) :]
    # Fits that agree until they overflow never part.
    parted = np.flatnonzero((apart > allowed + 1e-9) & np.isfinite(allowed))
    if not len(parted):
        return np.inf, values
    return float(leads[parted[0] - 1]) if parted[0] else 0.0, values[: parted[0]]


def _limited(side: Side, seen: Array) -> Side:
    centre, margin = seen.mean(axis=0), _BOX * np.ptp(seen, axis=0)
    radius = _BALL * float(np.linalg.norm(seen - centre, axis=1).max())
    box = (seen.min(axis=0) - margin, seen.max(axis=0) + margin)
    return side._replace(box=box, ball=(centre, radius))


def free_side(model: Model, end: float, state: Array) -> Side:
    """The side that is `model`, from the `state` at `end` on."""
    return Side(end, tuple(model), state - model(np.array([end]))[0], isinstance(model, Cycle))


def _guarded(
    side: Side, whole: Forecaster, choice: Choice, seen: Array, way: int, is_steady: Any = False
) -> Side:
    """Let modes grow only for as long as a fit to less of the data says the same.

    Unless they are exact, that is for at most the length of the run.
    """
    model, n_points = Expansion(*side.model), len(whole)
    rival = None
    if choice.trial is not None and (way > 0 or choice.is_exact):
        rival = choice.trial.head.build(choice.plan if way > 0 else choice.modal)
    lead, vouched = _agreement(model, rival, whole.settled, side.end, way)
    if choice.is_exact and lead == np.inf:
        return side
    horizon = max(lead, n_points) if choice.is_exact else n_points
    frozen = np.where((way * model.rates.real > 0) | is_steady, horizon, np.inf)
    none = np.full(len(frozen), np.inf)
    horizons = (-none, side.end + frozen) if way > 0 else (side.end - frozen, none)
    vouched = vouched[_LEADS[: len(vouched)] * n_points <= horizon]
    # Where the fits have parted, only a run that oscillates has a reason to keep moving.
    stop = np.inf if whole.periods else max(lead, n_points / 2)
    return _limited(side._replace(horizons=horizons, stop=stop), np.vstack([seen, vouched]))


def after(
    whole: Forecaster, choice: Choice, end: float, seen: Array, growth: str, is_steady: Any
) -> Side:
    """Give the forecast. `seen` are the model's states at the samples, the last one at `end`."""
    model = constant(seen[-1]) if choice.plan.kind == "hold" else whole.build(choice.plan)
    side = free_side(model, end, seen[-1])
    if growth == "free" or choice.plan.kind in ("hold", "cycle"):
        return side
    return _guarded(side, whole, choice, seen, 1, choice.plan.kind == "refined" and is_steady)


def _lasting(series: EvenSeries, rates: Complex, ridge: float) -> Expansion:
    """Fit the modes that last, without their decay, which backwards in time would be growth."""
    rates = rates[rates.real > -_SHORT_LIVED]
    steady = np.unique(np.r_[0, np.maximum(rates.real, 0) + 1j * rates.imag])
    return least_squares_modes(series, steady, ridge)


def before(
    whole: Forecaster, choice: Choice, modes: Expansion, seen: Array, growth: str, noise: float
) -> tuple[Side, Doubt | None]:
    """Give the model of earlier times that best gives the first steps from the rest."""
    if growth == "free":
        return free_side(modes, 0.0, seen[0]), None
    series, n_points = whole.series, len(whole)
    start = n_points // 5 + int(series.observed[n_points // 5 :].argmax())
    if choice.trial is None or not start:
        return free_side(constant(seen[0]), 0.0, seen[0]), None
    steps = spread(series.steps[series.steps < start])[::-1]
    leads, truth = start - steps, series.values[steps.astype(int)]
    if choice.is_exact and modes.rates.real.min() * n_points >= -100:
        side = _guarded(free_side(modes, 0.0, seen[0]), whole, choice, seen, -1)
        return side, Doubt.of(steps, leads, modes(steps) - truth, seen, noise)

    def candidates(first: int) -> list[Callable[[], Model]]:
        rest = series.part(slice(first, None))
        makers: list[Callable[[], Model]] = [lambda: constant(whole.settled[first])]
        makers += [partial(_lasting, rest, modes.rates, ridge) for ridge in (1.0, 1e-3)]
        if (plan := choice.plan).kind == "cycle" and plan.period + 3 < n_points - start:
            period = whole.cycle(plan).period
            makers.append(partial(fit_cycle, rest, period, plan.shortest_wave))
        return makers

    misses = [
        free_side(make(), 0.0, whole.settled[start])(-leads, n_points) - truth
        for make in candidates(start)
    ]
    best = int(np.argmin([np.linalg.norm(missed) for missed in misses]))
    side = free_side(candidates(0)[best](), 0.0, seen[0])
    if best and not side.is_cycle:
        side = _guarded(side, whole, choice._replace(is_exact=False), seen, -1)
    return side, Doubt.of(steps, leads, misses[best], seen, noise)
