"""The candidate forecasts, and fitting one of them to a batch of runs. Time is counted in steps."""

from collections.abc import Iterator
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from sklrom._core.coordinates import Array
from sklrom.dynamics._modes._cycle import Cycle, Cycles, find_periods, fit_cycle, refine_period
from sklrom.dynamics._modes._dmd import Decomposition, Truncation, exact_modes
from sklrom.dynamics._modes._expansion import Complex, Expansion, least_squares_modes
from sklrom.dynamics._modes._refine import Fit, refine_rates
from sklrom.dynamics._modes._sampling import EvenSeries, rms
from sklrom.dynamics._window._noise import Denoised

Model = Expansion | Cycles

#: By the value of `growth`: the logarithm of the most that a mode may grow over a run's length.
GROWTH_LIMITS = {"auto": 3.0, "clip": 0.0, "free": np.inf}
# The candidates, in which neighbours differ enough to forecast differently. Modes are fitted to a
# share of the run, whose later parts are free of its start-up.
_SHARES = (0.25, 0.5, 1.0)
# Long delays help with few variables, and with values that are noisy or resampled. The weakest
# modes of those are errors, so they are also tried without.
_DELAYS, _MORE_DELAYS, _FEW, _CUTOFFS = (8,), (8, 24, 64), 16, (0.0, 1e-5, 1e-2)
_DELAYS_OF_WHOLE_RUN = (1, 2, 4, 16, 64)
# Cycles have a share of the run and a shortest wave, which depend on whether there is noise.
_CYCLES = {
    False: ((1.0, 0.4), (0.5, 0.4), (0.0, 0.4)),
    True: tuple(product((1.0, 0.5), (1.5, 6.0, 24.0))),
}
# These bound the cost: the rows of a delay matrix, its columns beyond 8 delays, and its rank.
_MOST_ROWS, _MOST_COLUMNS, _MOST_MODES = 512, 1024, 128


class Candidate(NamedTuple):
    """How to forecast, apart from the data.

    `kind` is "hold", for the last state; "cycle"; "modes", which go on from the last state;
    "whole", for modes that are fitted to the whole run; or "refined", for those of noisy data.
    """

    kind: str
    #: The last share of the run that is used. With 0, it is one period, or the last 512 steps.
    share: float = 1.0
    n_delay: int = 1
    #: One of `GROWTH_LIMITS`.
    growth: float = 0.0
    #: Singular values below this share of the largest are dropped, as are those of rounding.
    cutoff: float = 0.0
    #: For a cycle: which of a run's periods it repeats, and the shortest wave that it keeps.
    period: int = 0
    shortest_wave: float = 0.0


HOLD = Candidate("hold")


class Settings(NamedTuple):
    """The checked arguments of the estimator. A `n_delay` of None is to be chosen."""

    truncation: Truncation
    amplitudes: str
    n_delay: int | None
    correction: bool | str
    growth: str
    #: An error of this norm is not worth a search for anything better.
    tolerance: float = 0.0

    @property
    def is_default(self) -> bool:
        """Whether all candidates are open. Any other settings ask for modes of the whole run."""
        is_plain = self.n_delay is None and self.amplitudes == "least_squares"
        return is_plain and bool(self.correction) and self.growth == "auto"


class Batch:
    """Runs with the same steps, to which candidates are fitted all at once.

    `settled` are their values less any `noise`. A run with noise is a batch by itself.
    `tolerances` are that of the `settings`, in each run's scale.
    """

    def __init__(
        self,
        series: EvenSeries,
        settled: Array,
        settings: Settings,
        tolerances: Array,
        noise: Denoised | None = None,
    ) -> None:
        self.series, self.settled, self.settings = series, settled, settings
        self.tolerances, self.noise = tolerances, noise
        self.noise_level = noise.level if noise else 0.0
        self.n_runs, self.n_steps = settled.shape[:2]
        self._whole: Batch | None = None
        self._unlimited: dict[Candidate, Expansion] = {}
        self._refined_periods: dict[tuple[int, float, float], float] = {}

    def take(self, runs: Any) -> "Batch":
        """Some of the runs, with what is known of them."""
        if len(runs) == self.n_runs:
            return self
        series, settled = self.series.take(runs), self.settled[runs]
        some = Batch(series, settled, self.settings, self.tolerances[runs])
        if "periods" in vars(self):
            some.periods = [self.periods[run] for run in runs]
        return some

    def head(self, n_steps: int) -> "Batch":
        """The observed part of the first `n_steps`."""
        rows = slice(1 + np.flatnonzero(self.series.observed[:n_steps])[-1])
        series, settled = self.series.part(rows), self.settled[:, rows]
        head = Batch(series, settled, self.settings, self.tolerances, self.noise)
        head._whole = self
        return head

    @cached_property
    def rounding(self) -> Array:
        """For each run, the error of a model that is exact."""
        return max(1e-9, 30 * self.settings.truncation.precision) * rms(self.series.values)

    @property
    def enough(self) -> Array:
        """For each run, the error at which a search may stop."""
        return np.maximum(self.rounding, self.tolerances)

    @cached_property
    def periods(self) -> list[list[float]]:
        """For each run that oscillates, the lags at which its end comes back."""
        return self._whole.periods if self._whole else find_periods(self.series.values)

    def _last(self, count: float, stride: int = 1) -> slice:
        """The last `count` steps, or every so many of them."""
        reach = (max(2, int(count) // stride) - 1) * stride
        return slice(max(0, self.n_steps - 1 - reach), None, stride)

    def _from_last_state(self, candidate: Candidate) -> Expansion:
        count = int(candidate.share * self.n_steps) or _MOST_ROWS
        # A head is thinned out as its whole run is, so that its test shows any aliasing.
        stride = 1 + int(candidate.share * ((self._whole or self).n_steps - 1)) // _MOST_ROWS
        rows = self._last(count, stride)
        part, truncation = self.series.part(rows), self.settings.truncation
        n_delay = min(candidate.n_delay, len(part.observed) // 2)
        rank = min(truncation.rank or _MOST_MODES, _MOST_MODES)
        truncation = Truncation(
            rank, truncation.energy, max(truncation.precision, candidate.cutoff)
        )
        rates, origins, shapes = Decomposition(part, n_delay, truncation).from_last_state()
        rates, last = rates / stride, self.n_steps - 1.0
        return Expansion(rates, origins + last, shapes * np.exp(-1j * last * rates.imag)[..., None])

    def _of_whole_run(self, candidate: Candidate) -> Expansion:
        (truncation, amplitudes, *_), series = self.settings, self.series
        n_delay = min(candidate.n_delay, self.n_steps - 1)
        if amplitudes == "least_squares":
            rates = Decomposition(series, n_delay, truncation).rates()
            return least_squares_modes(series, rates, truncation.precision)
        is_optimal = amplitudes == "optimal"
        runs = [exact_modes(run, n_delay, truncation, is_optimal) for run in series.values]
        return Expansion.stack(runs)

    def _refined(self, rates: Complex, limit: Any) -> Expansion:
        steps, values = self.series.steps, self.series.values[0, self.series.observed]
        rates = self._limited(refine_rates(steps, values, rates).expansion.rates[None], limit)
        return Expansion.stack([Fit.of(steps, values, rates[0]).expansion])

    def _limited(self, rates: Complex, limit: Any) -> Complex:
        return np.minimum(rates.real, np.reshape(limit, (-1, 1)) / self.n_steps) + 1j * rates.imag

    def _cycle(self, run: int, candidate: Candidate) -> Cycle:
        """Give the run's cycle, or one of NaN if the run is too short to hold it."""
        periods, count = self.periods[run], candidate.share * self.n_steps
        period = periods[min(candidate.period, len(periods) - 1)] if periods else np.inf
        if period + 3 > self.n_steps:
            return Cycle(0.0, 1.0, np.full((1, self.settled.shape[2]), np.nan))
        if (key := (run, candidate.share, period)) not in self._refined_periods:
            # A period is measured on more than one of them, even where one gives the shape.
            longer = self.series.take(run).part(self._last(max(count, 1.5 * (period + 3))))
            self._refined_periods[key] = refine_period(longer, period)
        part = self.series.take(run).part(self._last(max(count, period + 3)))
        cycle = fit_cycle(part, self._refined_periods[key], candidate.shortest_wave)
        return cycle._replace(origin=self.n_steps - 1.0)

    def modes(self, candidate: Candidate, limit: Any) -> Expansion:
        """Fit a candidate that has modes, with one `limit` of their growth, or one for each run."""
        if candidate.kind == "refined" and self.noise and self.noise.modes:
            return self._refined(self.noise.modes.rates, limit)
        if (key := candidate._replace(growth=np.inf)) not in self._unlimited:
            fit = self._from_last_state if key.kind == "modes" else self._of_whole_run
            self._unlimited[key] = fit(key)
        free = self._unlimited[key]
        is_same = ((rates := self._limited(free.rates, limit)) == free.rates).all(axis=1)
        if key.kind == "modes" or is_same.all():
            return free._replace(rates=rates)
        # Limited rates may nearly coincide. This ridge is float32's precision.
        refitted = least_squares_modes(self.series.take(~is_same), rates[~is_same], 1e-7)
        return free.where(is_same, refitted)

    def fit(self, candidate: Candidate, limit: Any) -> Model:
        """Give a candidate's model of the steps after the runs. `limit` is as in `modes`."""
        if candidate.kind == "hold":
            return Expansion.constant(self.settled[:, -1])
        if candidate.kind == "cycle":
            return Cycles([self._cycle(run, candidate) for run in range(self.n_runs)])
        return self.modes(candidate, limit)

    def _modes_from_last_state(self) -> Iterator[Candidate]:
        n_columns, limit = self.settled.shape[2], GROWTH_LIMITS["auto"]
        is_rough, is_few = self.noise is not None or self.series.is_resampled, n_columns <= _FEW
        # With many variables, two delays can pass a test and still run wild on more data.
        if is_few:
            yield Candidate("modes", 1.0, 2, limit)
        # In a very long run all shares are thinned out, which can alias.
        shares = _SHARES + (0.0,) * (_SHARES[0] * self.n_steps > _MOST_ROWS)
        delays = _MORE_DELAYS if is_few or is_rough else _DELAYS
        for n_delay, share, cutoff in product(delays, shares, _CUTOFFS if is_rough else (0.0,)):
            if (count := int(share * self.n_steps) if share else _MOST_ROWS) >= 8 or share == 1:
                most = min(count // 2, max(delays[0], _MOST_COLUMNS // n_columns))
                yield Candidate("modes", share, max(1, min(n_delay, most)), limit, cutoff)

    def candidates_with_modes(self) -> Iterator[Candidate]:
        """The candidates with modes that the settings leave open, the plainest first."""
        given, growth = self.settings.n_delay, self.settings.growth
        if self.noise and self.noise.modes:
            yield Candidate("refined", n_delay=given or 1, growth=GROWTH_LIMITS[growth])
        if self.settings.is_default:
            yield from self._modes_from_last_state()
            return
        delays = [given or max(1, min(n, self.n_steps // 2)) for n in _DELAYS_OF_WHOLE_RUN]
        limits = [GROWTH_LIMITS[growth], *[0.0] * (growth == "auto")]
        yield from (Candidate("whole", 1.0, *pair) for pair in product(delays, limits))

    def cycles(self) -> Iterator[Candidate]:
        """The cycles that the settings leave open: the shortest, and with most data, first."""
        for period in range(max(map(len, self.periods)) if self.settings.is_default else 0):
            for share, wave in _CYCLES[self.noise is not None]:
                yield Candidate("cycle", share, period=period, shortest_wave=wave)
