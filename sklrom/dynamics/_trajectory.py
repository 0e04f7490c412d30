"""One fitted trajectory: its parts inside, before and after the window."""

from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from sklrom._core.coordinates import Array
from sklrom._core.memory import row_batches
from sklrom.dynamics._forecast._error_growth import ErrorGrowth
from sklrom.dynamics._forecast._side import Side
from sklrom.dynamics._interface import Modes, SplineForm, TimeModel
from sklrom.dynamics._modes._expansion import Expansion

# So many times need no batches, whatever the number of modes.
_FEW_TIMES = 256


class Parts(NamedTuple):
    """What is saved of a trajectory: arrays and built-in values, with time in steps."""

    #: The values are divided by this power of two.
    scale: float
    last_step: float
    #: Inside the window: an `Expansion`, and the knots, coefficients and degree of a spline.
    inside: tuple[Any, ...] | None
    spline: tuple[Array, Array, int] | None
    #: Two `Side`s, the `Expansion` of the modes that matter, and the `ErrorGrowth` of each side.
    before: tuple[Any, ...]
    after: tuple[Any, ...]
    modes: tuple[Any, ...] | None = None
    errors: tuple[Any, Any] = (None, None)


class Trajectory(TimeModel):
    """Evaluates `parts`, for a run over `window` whose values must fit in `dtype`."""

    def __init__(self, parts: Parts, window: tuple[float, float], step: float, dtype: Any) -> None:
        self._parts, self._window, self._step = parts, window, step
        self._largest = float(np.finfo(dtype).max) / max(parts.scale, 1)
        if parts.spline is not None:
            # Dask hands back arrays that are not aligned in memory, which SciPy's splines refuse.
            knots, coefficients = (
                np.require(part, requirements=["A", "C"]) for part in parts.spline[:2]
            )
            self._parts = parts = parts._replace(spline=(knots, coefficients, parts.spline[2]))
        self._inside = None if parts.inside is None else Expansion(*parts.inside)
        self._spline = None if parts.spline is None else BSpline.construct_fast(*parts.spline)
        self._sides = Side(*parts.before), Side(*parts.after)
        self._errors = [growth and ErrorGrowth(*growth) for growth in parts.errors]
        expansions = [parts.inside, *(side.model for side in self._sides if not side.is_cycle)]
        self._row_bytes = 96 * max([1, *(len(modes[0]) for modes in expansions if modes)])

    def _within(self, steps: Array) -> Array:
        first, *rest = (part(steps) for part in (self._spline, self._inside) if part is not None)
        return first + rest[0] if rest else first

    def _anywhere(self, steps: Array) -> Array:
        last = self._parts.last_step
        values, early, late = (
            np.empty((len(steps), len(self._sides[0].miss))),
            steps < 0,
            steps > last,
        )
        if (within := ~(early | late)).any():
            values[within] = self._within(steps[within])
        for side, beyond in zip(self._sides, (early, late), strict=True):
            if beyond.any():
                values[beyond] = side(steps[beyond], last)
        return values

    def evaluate(self, times: Array) -> Array:
        steps, last = (times - self._window[0]) / self._step, self._parts.last_step
        if self._inside is None and steps.min() >= 0 and steps.max() <= last:
            return self._within(steps) * self._parts.scale
        if len(steps) <= _FEW_TIMES:
            values = self._anywhere(steps)
        else:
            batches = row_batches(len(steps), self._row_bytes)
            values = np.concatenate([self._anywhere(steps[rows]) for rows in batches])
        if not (representable := np.abs(values) <= self._largest).all():
            raise OverflowError(
                f"The forecast overflows at time {times[np.argwhere(~representable)[0, 0]]:g}, far "
                f"from the training window {self._window}, because a mode grows. Ask for an "
                "earlier time, or set growth='clip'."
            )
        return values * self._parts.scale

    def spline_form(self) -> SplineForm | None:
        scale, spline = self._parts.scale, self._parts.spline
        return spline and SplineForm(
            self._window, self._step, scale, *spline, self._inside, self._sides[1]
        )

    def modes(self) -> Modes | None:
        if self._parts.modes is None:
            return None
        rates, origins, coefficients = self._parts.modes
        envelopes = self._parts.scale * np.exp(np.minimum(-rates.real * origins, 200))
        return Modes(rates / self._step, coefficients * envelopes[:, None], self._window[0])

    def forecast_error(self, leads: Array) -> Array | None:
        if (after := self._errors[1]) is None:
            return None
        sizes = after(steps := np.abs(leads) / self._step)
        if (before := self._errors[0]) and (leads < 0).any():
            # The held-out test began after any start-up, which the model misses at the start.
            start_up = np.linalg.norm(self._sides[0].miss) * np.minimum(steps / 2, 1)
            sizes = np.where(leads < 0, np.hypot(before(steps), start_up), sizes)
        return self._parts.scale * sizes

    def backtest(self) -> tuple[Array, Array] | None:
        if (growth := self._errors[1]) is None:
            return None
        return self._window[0] + self._step * growth.steps, self._parts.scale * growth.missed
