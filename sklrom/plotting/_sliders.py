"""The range of time and of each parameter, and a slider for it."""

from collections.abc import Set
from typing import Any, NamedTuple

import numpy as np

from sklrom._core.coordinates import Array
from sklrom._core.optional import require
from sklrom.inspection._model import ParametricModel
from sklrom.plotting._common import as_text


class Range(NamedTuple):
    """The values that a column of `X` may take. It is held if its ends are equal."""

    name: str
    low: float
    high: float
    start: float
    #: The values of the runs, and the only ones at which the slider stops, if there are such.
    runs: Array
    stops: Array | None = None

    @classmethod
    def of(cls, name: str, argument: str, given: Any, runs: Array) -> "Range":
        """Check a pair, a set or a number that was `given`. It starts at a middling run."""
        try:
            values = np.array(sorted(given) if isinstance(given, Set) else given, float, ndmin=1)
        except (TypeError, ValueError):
            values = np.array([np.nan])
        most = np.inf if isinstance(given, Set) else 2
        is_valid = values.ndim == 1 and 0 < len(values) <= most and np.isfinite(values).all()
        if not is_valid or values[0] > values[-1]:
            raise ValueError(
                f"{argument} has {given!r} for {name}. Pass a finite pair (low, high), a set of "
                "values such as {1, 2, 3}, or one number."
            )
        low, high = float(values[0]), float(values[-1])
        runs, stops = np.sort(runs), values if isinstance(given, Set) else None
        starts = runs[(runs >= low) & (runs <= high)] if stops is None else stops
        start = starts[len(starts) // 2] if len(starts) else (low + high) / 2
        return cls(name, low, high, float(start), runs, stops)

    @property
    def is_log(self) -> bool:
        """Whether it spans nearly a decade or more, with runs that are even in the logarithm."""
        if len(self.runs) < 3 or self.low <= 0 or self.runs[0] <= 0 or self.high < 8 * self.low:
            return False
        (first, last), middle = self.runs[[0, -1]], np.median(self.runs)
        return bool(abs(middle - np.sqrt(first * last)) < abs(middle - (first + last) / 2))

    def at(self, shares: Array) -> Array:
        """Give the values at some shares of the way along the slider."""
        if self.stops is not None:
            return self.stops[np.rint(shares * (len(self.stops) - 1)).astype(int)]
        if self.is_log:
            return self.low * (self.high / self.low) ** shares
        return self.low + (self.high - self.low) * shares

    def slider(self, ax: Any) -> Any:
        """Draw a slider, with a mark for each run."""
        if self.is_log:
            ax.set_xscale("log")
        # Enough digits to tell a thousandth of the range, however far that lies from zero.
        digits = 4 + int(np.log10(max(-self.low, self.high) / (self.high - self.low)))
        slider = require("matplotlib.widgets", "plot").Slider(
            ax,
            as_text(self.name),
            self.low,
            self.high,
            valinit=self.start,
            valfmt=f"%.{digits}g",
            valstep=self.stops,
            initcolor="none",
            color="0.83",
            track_color="0.83",
            handle_style={"facecolor": "C0", "edgecolor": "C0"},
        )
        marks = np.unique(self.runs[(self.runs >= self.low) & (self.runs <= self.high)])
        ax.vlines(marks, 0.25, 0.75, "0.55", lw=0.6, transform=ax.get_xaxis_transform(), zorder=1.5)
        return slider


def ranges_of(model: ParametricModel, times: Any, bounds: Any) -> list[Range]:
    """Give the range of the time, which starts at its end, and then that of each parameter."""
    if times is None:
        times = model.window or model.check_times(None)
    time = Range.of(model.time_name, "times", times, np.empty(0))
    model.check_times([time.low, time.high])
    end = np.clip(model.window[1], time.low, time.high) if model.window else time.high
    ranges = [time._replace(start=float(end if time.stops is None else time.high))]
    entries = model.by_parameter("bounds", bounds)
    for axis, (name, given) in enumerate(zip(model.names, entries, strict=True)):
        runs = np.empty(0) if model.runs is None else model.runs[:, axis]
        if given is None and not len(runs):
            raise ValueError(
                f"bounds has none for {name}, and a {model.kind} does not tell the range of its "
                "runs. Pass a (low, high) for each parameter, and times if X begins with a time."
            )
        ends = (runs.min(), runs.max()) if given is None else given
        ranges.append(Range.of(name, "bounds", ends, runs))
    return ranges
