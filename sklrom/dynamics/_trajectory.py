"""One fitted trajectory: its parts inside, before and after the window, and how they are found."""

from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from sklrom._core.coordinates import Array
from sklrom._core.memory import row_batches
from sklrom.dynamics import _extrapolation, _selection
from sklrom.dynamics._candidates import Forecaster
from sklrom.dynamics._cycle import Cycle
from sklrom.dynamics._dmd import Expansion, Method, least_squares_modes
from sklrom.dynamics._error_growth import Doubt
from sklrom.dynamics._extrapolation import Side
from sklrom.dynamics._inside import choose_inside, fit_spline
from sklrom.dynamics._interface import Modes, SplineForm, TimeModel
from sklrom.dynamics._noise import Denoised, denoise
from sklrom.dynamics._sampling import EvenSeries, resample

# A mode weaker than this share of the strongest would not show in any picture of the run.
_FAINT = 1e-3


class Parts(NamedTuple):
    """What is saved of a trajectory: arrays and built-in values, with time in steps."""

    #: The values are divided by this power of two.
    scale: float
    last_step: float
    #: Inside the window: an `Expansion`, and the knots, coefficients and degree of a spline.
    inside: tuple[Any, ...] | None
    spline: tuple[Array, Array, int] | None
    #: Two `Side`s, the `Expansion` of the modes that matter, and the `Doubt` of each side.
    before: tuple[Any, ...]
    after: tuple[Any, ...]
    modes: tuple[Any, ...] | None = None
    doubts: tuple[Any, Any] = (None, None)


class Settings(NamedTuple):
    """The checked arguments of the estimator. A `n_delay` of None is to be chosen."""

    method: Method
    n_delay: int | None
    correction: bool | str
    growth: str
    advice: _selection.Advice | None = None


class Findings(NamedTuple):
    """What a fit found, for the user."""

    n_delay: int
    forecast: str
    forecast_error: float
    noise: float
    #: For runs like this one.
    advice: _selection.Advice | None


def _strongest(expansion: Expansion, step: float, error: float) -> Expansion:
    """The modes that at `step` stand out from the `error` of the model."""
    sizes = expansion.sizes(step)
    moving = sizes[np.abs(expansion.rates) * step > 0.1]
    floor = max(error, _FAINT * moving.max(initial=0))
    return expansion.take(sizes >= min(floor, moving.max(initial=0) or np.inf, sizes.max()))


def _modes_that_matter(whole: Forecaster, choice: _selection.Choice) -> Expansion:
    """The modes of a forecast that was searched for, less those that only fit what is left over."""
    plan, trial = choice.plan if choice.plan.kind == "cycle" else choice.modal, choice.trial
    model = whole.build(plan)
    if isinstance(model, Cycle):
        return _strongest(model.harmonics(), len(whole) - 1.0, 0.0)
    return _strongest(model, len(whole) - 1.0, trial.error(plan) if trial else 0.0)


def _without_noise(steps: Array, noise: Denoised) -> Array:
    rest: Any = 0.0 if noise.rest is None else noise.rest
    return rest if noise.modes is None else noise.modes(steps) + rest


def fit_trajectory(
    steps: Array, values: Array, series: EvenSeries, scale: float, settings: Settings
) -> tuple[Parts, Findings]:
    """Fit `values` at `steps`, of which `series` is the even resampling."""
    method, n_delay, correction, growth, advice = settings
    is_least_squares = method.amplitudes == "least_squares"
    noise, settled, rates = None, series.values, None
    if correction == "auto":
        noise = denoise(steps, values, series, method.truncation, is_least_squares)
    if noise is not None:
        values = _without_noise(steps, noise)
        settled = BSpline(*fit_spline(steps, values))(np.arange(len(settled)))
        rates = None if noise.modes is None else noise.modes.rates
    whole = Forecaster(series, settled, method, rates)
    is_plain = bool(n_delay or not correction or not is_least_squares or growth != "auto")
    choice = _selection.choose(whole, noise, n_delay, growth, is_plain, advice)

    inside: Expansion | None
    straight = True
    if noise is not None and noise.modes is not None:
        modes = inside = noise.modes
    else:
        if choice.modal.kind == "fit":
            modes = inside = whole.decomposition(choice.modal.n_delay)
        else:
            modes = _modes_that_matter(whole, choice)
            inside = least_squares_modes(series, modes.rates, method.truncation.precision)
        if correction:
            inside, straight = choose_inside(steps, values, series, inside, choice.is_exact)
    missed = values if inside is None else values - inside(steps)
    seen = values if correction else values - missed

    level, doubt, error = noise.level if noise else 0.0, None, np.nan
    before, doubt_before = _extrapolation.before(whole, choice, modes, seen, growth, level)
    if (trial := choice.trial) is not None:
        leads = trial.steps - (len(trial.head) - 1)
        doubt = Doubt.of(trial.steps, leads, trial.missed(choice.plan), seen, level)
        if choice.plan.kind == "cycle":  # Its error is in the period, so grows with the lead.
            doubt = doubt._replace(power=1.0)
        error = trial.error(choice.plan) / (_rms(trial.truth) or 1.0)
    last = float(steps[-1])
    parts = Parts(
        scale,
        last,
        None if inside is None else tuple(inside),
        fit_spline(steps, missed, straight) if correction else None,
        tuple(before),
        tuple(_extrapolation.after(whole, choice, last, seen, growth, noise and noise.is_steady)),
        tuple(modes),
        (doubt_before and tuple(doubt_before), doubt and tuple(doubt)),
    )
    kind = choice.plan.kind if choice.plan.kind in ("hold", "cycle") else "modes"
    share = noise.level / _rms(series.values) if noise else 0.0
    return parts, Findings(choice.modal.n_delay, kind, error, share, _selection.Advice.of(choice))


def _rms(values: Array) -> float:
    return float(np.sqrt(np.square(values).sum(axis=1).mean()))


def prepare(times: Array, values: Array) -> tuple[float, Array, Array, EvenSeries, float]:
    """Give the time step, and the first four arguments of `fit_trajectory`."""
    # A power of two scales without rounding, and keeps squares clear of overflow.
    scale = float(np.ldexp(1.0, np.frexp(np.abs(values).max())[1]))
    step, series = resample(times, values / scale)
    return step, (times - times[0]) / step, values / scale, series, scale


class Trajectory(TimeModel):
    """Evaluates `parts`, for a run over `window` whose values must fit in `dtype`."""

    def __init__(self, parts: Parts, window: tuple[float, float], step: float, dtype: Any) -> None:
        self._parts, self._window, self._step = parts, window, step
        self._largest = float(np.finfo(dtype).max) / max(parts.scale, 1)
        if parts.spline is not None:
            # Dask hands back arrays that are not aligned in memory, which SciPy's splines refuse.
            knots, coefficients = (np.require(part, requirements="A") for part in parts.spline[:2])
            self._parts = parts = parts._replace(spline=(knots, coefficients, parts.spline[2]))
        self._inside = None if parts.inside is None else Expansion(*parts.inside)
        self._spline = None if parts.spline is None else BSpline(*parts.spline)
        self._sides = Side(*parts.before), Side(*parts.after)
        self._doubts = [doubt and Doubt(*doubt) for doubt in parts.doubts]
        expansions = [parts.inside, *(side.model for side in self._sides if not side.is_cycle)]
        self._row_bytes = 96 * max([1, *(len(modes[0]) for modes in expansions if modes)])

    def _within(self, steps: Array) -> Array:
        first, *rest = (part(steps) for part in (self._spline, self._inside) if part is not None)
        return first + rest[0] if rest else first

    def evaluate(self, times: Array) -> Array:
        steps, last = (times - self._window[0]) / self._step, self._parts.last_step
        if self._inside is None and steps.min() >= 0 and steps.max() <= last:
            return self._within(steps) * self._parts.scale
        values = np.empty((len(steps), len(self._sides[0].miss)))
        for rows in row_batches(len(steps), self._row_bytes):
            part, early, late = values[rows], steps[rows] < 0, steps[rows] > last
            if (within := ~(early | late)).any():
                part[within] = self._within(steps[rows][within])
            for side, beyond in zip(self._sides, (early, late), strict=True):
                if beyond.any():
                    part[beyond] = side(steps[rows][beyond], last)
        if not (representable := np.abs(values) <= self._largest).all():
            raise OverflowError(
                f"The forecast overflows at time {times[np.argwhere(~representable)[0, 0]]:g}, far "
                f"from the training window {self._window}, because a mode grows. Ask for an "
                "earlier time, or set growth='clip'."
            )
        return values * self._parts.scale

    def spline_form(self) -> SplineForm | None:
        scale, spline = self._parts.scale, self._parts.spline
        return spline and SplineForm(self._window, self._step, scale, *spline, self._inside)

    def modes(self) -> Modes | None:
        if self._parts.modes is None:
            return None
        rates, origins, coefficients = self._parts.modes
        envelopes = self._parts.scale * np.exp(np.minimum(-rates.real * origins, 200))
        return Modes(rates / self._step, coefficients * envelopes[:, None], self._window[0])

    def forecast_error(self, leads: Array) -> Array | None:
        if (after := self._doubts[1]) is None:
            return None
        sizes = after(steps := np.abs(leads) / self._step)
        if (before := self._doubts[0]) and (leads < 0).any():
            # The held-out test began after any start-up, which the model misses at the start.
            start_up = np.linalg.norm(self._sides[0].miss) * np.minimum(steps / 2, 1)
            sizes = np.where(leads < 0, np.hypot(before(steps), start_up), sizes)
        return self._parts.scale * sizes

    def backtest(self) -> tuple[Array, Array] | None:
        if (doubt := self._doubts[1]) is None:
            return None
        return self._window[0] + self._step * doubt.steps, self._parts.scale * doubt.missed
