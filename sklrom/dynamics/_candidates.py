"""The few ways in which a series may go on. Time is counted in steps."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sklrom._core.coordinates import Array
from sklrom._core.linalg import with_fewer_columns
from sklrom.dynamics._cycle import Cycle, find_periods, fit_cycle, refine_period
from sklrom.dynamics._dmd import Complex, Expansion, LastState, Method, least_squares_modes
from sklrom.dynamics._refine import Fit, refine_rates
from sklrom.dynamics._sampling import EvenSeries

Model = Expansion | Cycle

#: Limited growth is at most exp(3) over the length of the data.
LIMITED_GROWTH = 3.0
# Capped rates may nearly coincide. This is float32's precision, so changes no resolved mode.
_REFIT_RIDGE = 1e-7
# Ladders, in which neighbours differ enough to forecast differently.
_DELAYS, _RANKS, _SHARES = (1, 2, 4, 16, 64), (4, 8, 16, 32, 64), (1.0, 0.5, 0.25)
_SHORTEST_WAVES = {False: (1.5, 0.4), True: (1.5, 6.0, 24.0)}  # by whether there is noise
# These two bound the cost of a decomposition, whatever the size of the data.
_MOST_POINTS, _MOST_COLUMNS = 512, 512


class Plan(NamedTuple):
    """How to forecast, apart from the data.

    `kind` is "hold", for the last state; "cycle"; "state", for modes that go on from the last
    state; "fit", for modes fitted to the whole series; or "refined", for those of noisy data.
    """

    kind: str
    #: The last share of the series that is used, and every how many steps.
    share: float = 1.0
    stride: int = 1
    n_delay: int = 1
    rank: int | None = None
    #: The logarithm of the most that a mode grows over the length of the series.
    cap: float = 0.0
    period: float = 0.0
    shortest_wave: float = 0.0


def constant(state: Array) -> Expansion:
    """The expansion that is `state` at all times."""
    return Expansion(np.zeros(1, complex), np.zeros(1), state[None].astype(complex))


class Forecaster:
    """Carries out plans on one series, sharing the work that they have in common.

    `settled` is the series less any noise, and `rates` are then those of its modes.
    """

    def __init__(
        self, series: EvenSeries, settled: Array, method: Method, rates: Complex | None = None
    ) -> None:
        self.series, self.settled, self.method, self.rates = series, settled, method, rates
        self._states: dict[tuple[float, int, int], LastState] = {}
        self._fits: dict[int, Expansion] = {}
        self._periods: dict[tuple[float, float], float] = {}
        self._built: dict[Plan, Model] = {}

    def __len__(self) -> int:
        return len(self.settled)

    def head(self, n_points: int) -> "Forecaster":
        """The same, for the observed part of the first `n_points`."""
        rows = slice(1 + np.flatnonzero(self.series.observed[:n_points])[-1])
        return Forecaster(self.series.part(rows), self.settled[rows], self.method, self.rates)

    @cached_property
    def _components(self) -> Array:
        """The series in its principal axes, the strongest first."""
        values = self.series.values
        values = with_fewer_columns(values) if values.shape[1] > len(values) else values
        # The Gram matrix's axes are orthogonal however rough, so turning to them loses nothing.
        turned = values @ np.linalg.eigh(values.T @ values)[1][:, ::-1]
        sizes = np.linalg.norm(turned, axis=0)
        return turned[:, sizes > 1e-14 * sizes[0]] if sizes[0] else turned[:, :1]

    def _rows(self, share: float, stride: int = 1) -> slice:
        count = max(2, int(share * len(self)) // stride)
        return slice(max(0, len(self) - 1 - (count - 1) * stride), None, stride)

    def _state(self, plan: Plan) -> LastState:
        key = (plan.share, plan.stride, plan.n_delay)
        if key not in self._states:
            rows = self._rows(plan.share, plan.stride)
            leading = self._components[rows, : _MOST_COLUMNS // plan.n_delay]
            n_delay = min(plan.n_delay, len(leading) - 1)
            part, truncation = self.series.part(rows), self.method.truncation
            self._states[key] = LastState(part, leading, n_delay, truncation)
        return self._states[key]

    def decomposition(self, n_delay: int) -> Expansion:
        """The modes of the whole series, with no control of their growth."""
        if n_delay not in self._fits:
            self._fits[n_delay] = self.method.decompose(self.series, min(n_delay, len(self) - 1))
        return self._fits[n_delay]

    def _capped(self, rates: Complex, cap: float) -> Complex:
        return np.minimum(rates.real, cap / len(self)) + 1j * rates.imag

    def _from_last_state(self, plan: Plan) -> Expansion:
        state, last = self._state(plan), len(self) - 1.0
        if not state.rank:
            return constant(self.settled[-1])
        try:
            rates, origins, coefficients = state.modes(min(plan.rank or state.rank, state.rank))
        except np.linalg.LinAlgError:  # A map without a full set of modes.
            return constant(self.settled[-1])
        rates = self._capped(rates / plan.stride, plan.cap)
        turned = coefficients * np.exp(-1j * last * rates.imag)[:, None]
        return Expansion(rates, origins + last, turned) if len(rates) else constant(turned.sum(0))

    def stepped(self, plan: Plan, leads: NDArray[np.intp]) -> Array:
        """Carry out a "state" plan roughly, with free growth, at rising multiples of its stride."""
        state = self._state(plan)
        return state.stepped(min(plan.rank or state.rank, state.rank), leads // plan.stride)

    def rank(self, plan: Plan) -> int:
        """The highest rank that a "state" plan could have."""
        return self._state(plan).rank

    def cycle(self, plan: Plan) -> Cycle:
        """Carry out a plan of that kind."""
        rows = self._rows(max(plan.share, (plan.period + 3) / len(self)))
        if (key := (plan.share, plan.period)) not in self._periods:
            # A period is measured on two of them, even where one gives the shape.
            longer = self._rows(max(plan.share, 1.5 * (plan.period + 3) / len(self)))
            leading = EvenSeries(self._components[:, :16], self.series.observed).part(longer)
            self._periods[key] = refine_period(leading, plan.period)
        cycle = fit_cycle(self.series.part(rows), self._periods[key], plan.shortest_wave)
        return cycle._replace(origin=len(self) - 1.0)

    def build(self, plan: Plan) -> Model:
        """Give the model of the steps after the series."""
        if plan not in self._built:
            self._built[plan] = self._build(plan)
        return self._built[plan]

    def _build(self, plan: Plan) -> Model:
        if plan.kind == "hold":
            return constant(self.settled[-1])
        if plan.kind == "cycle":
            return self.cycle(plan)
        if plan.kind == "state":
            return self._from_last_state(plan)
        if plan.kind == "refined" and self.rates is not None:
            steps, values = self.series.steps, self.series.values[self.series.observed]
            rates = refine_rates(steps, values, self.rates).expansion.rates
            return Fit.of(steps, values, self._capped(rates, plan.cap)).expansion
        expansion = self.decomposition(plan.n_delay)
        rates = self._capped(expansion.rates, plan.cap)
        if np.array_equal(rates, expansion.rates):
            return expansion
        return least_squares_modes(self.series, np.unique(rates), _REFIT_RIDGE)

    def delays(self, n_points: int | None = None) -> list[int]:
        """The numbers of delays worth trying, which leave at least as many delay vectors."""
        return sorted({max(1, min(n_delay, (n_points or len(self)) // 2)) for n_delay in _DELAYS})

    def windows(self) -> list[tuple[float, int]]:
        """The shares and strides to try. Later parts of a run are free of its start-up."""
        shares = [share for share in _SHARES if share == 1 or share * len(self) >= 8]
        windows = [(share, -(-int(share * len(self)) // _MOST_POINTS)) for share in shares]
        return windows if windows[-1][1] == 1 else [*windows, (_MOST_POINTS / len(self), 1)]

    def from_last_state(self, share: float, stride: int, n_delay: int) -> Iterator[Plan]:
        """The plans that share one decomposition, with the full rank first."""
        plan = Plan("state", share, stride, n_delay, cap=LIMITED_GROWTH)
        yield plan
        yield from (plan._replace(rank=rank) for rank in _RANKS if rank < self.rank(plan))

    @cached_property
    def periods(self) -> list[float]:
        """The lags at which the end of the series comes back, if it oscillates."""
        return find_periods(self._components[:, :16])

    def cycles(self, periods: list[float], is_noisy: bool) -> Iterator[Plan]:
        """The plans that repeat one of `periods`."""
        for period in (period for period in periods if period + 3 <= len(self)):
            for share in (1.0, 0.5, 0.0):
                if share == 0 or share * len(self) > 1.5 * period:
                    for wave in _SHORTEST_WAVES[is_noisy]:
                        yield Plan("cycle", share, period=period, shortest_wave=wave)
