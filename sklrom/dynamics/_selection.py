"""Choosing a forecast by how well it predicts held-out steps. Time is counted in steps."""

from typing import NamedTuple

import numpy as np

from sklrom._core.coordinates import Array
from sklrom.dynamics._backtest import Trial, go_on, spread
from sklrom.dynamics._candidates import LIMITED_GROWTH, Forecaster, Plan
from sklrom.dynamics._dmd import Expansion, n_real_terms
from sklrom.dynamics._held_out import is_clearly_lower
from sklrom.dynamics._noise import Denoised

# A longer test would leave too little of a run to learn from, and a shorter one tell too little.
_HELD_OUT = 0.2
# Three steps to fit, and one to hold out.
_FEWEST_POINTS = 4
# These bound the cost: the plans that get their modes and a second test, those that are fitted to
# the whole series, and those that a similar series tries.
_N_TESTED, _N_FINALISTS, _N_ADVISED = 8, 5, 2
# In errors of standing still. A run is periodic if a cycle leaves less than the first. Two fits
# agree if they differ by less than the second. And an error below the third is lost in that of
# blending the runs, so is not worth another search.
_PERIODIC, _AGREEING, _SLIGHT = 0.02, 0.01, 1e-3
# Advice does not suit a series on which it does this many times worse than where it was found.
# On validation sweeps, forecasts were then 3% worse than with a search for each run; at 10, 13%.
_UNLIKE = 3.0
_HOLD = Plan("hold")


class Choice(NamedTuple):
    """The plan that won, and the evidence for it."""

    plan: Plan
    #: The best of the plans that have modes.
    modal: Plan
    #: Whether a few modes are the whole series, and forecast it to rounding.
    is_exact: bool = False
    trial: Trial | None = None
    #: The best few "state" plans, and the best cycle, of a search among all.
    shortlist: tuple[Plan, ...] = ()


class Advice(NamedTuple):
    """What a search on one series says of those like it."""

    shortlist: tuple[Plan, ...]
    #: The winner's error over that of holding the last state.
    left: float

    @classmethod
    def of(cls, choice: Choice) -> "Advice | None":
        """Give the advice of `choice`, if it came from a search among all plans."""
        if not choice.shortlist or (trial := choice.trial) is None:
            return None
        return cls(choice.shortlist, trial.error(choice.plan) / (trial.error(_HOLD) or 1.0))


class Contest:
    """Compares plans on one series."""

    def __init__(self, whole: Forecaster, noise: Denoised | None) -> None:
        self.whole, self.noise = whole, noise
        size = np.sqrt(np.square(whole.series.values).sum(axis=1).mean())
        self.rounding = max(1e-9, 30 * whole.method.truncation.precision) * size
        self.first = Trial(whole, _HELD_OUT)

    def _is_whole(self, expansion: Expansion) -> bool:
        series = self.whole.series
        if n_real_terms(expansion) > max(1, len(series.steps) // 3):
            return False
        missed = expansion(series.steps) - series.values[series.observed]
        return bool(np.linalg.norm(missed, axis=1).max() <= 3 * self.rounding)

    def exact(self, plan: Plan) -> Choice | None:
        """Give the choice of modes that may grow freely, if they are exact."""
        free = Plan("fit", n_delay=plan.n_delay, cap=np.inf)
        if self.first.error(plan._replace(cap=np.inf)) > 100 * self.rounding:
            return None
        if self.first.error(free) > self.rounding:
            return None
        is_whole = self._is_whole(self.whole.decomposition(plan.n_delay))
        return Choice(free, free, True, self.first) if is_whole else None

    def _finalists(self, plans: list[Plan]) -> dict[Plan, float]:
        """Test the best plans again from a later start, since one test can be won by luck."""
        # Of plans that differ only in a limit that the test never met, the first is the freest.
        distinct = {round(np.log(self.first.error(p) or 1e-300), 6): p for p in plans[::-1]}
        second = Trial(self.whole, _HELD_OUT / 2)
        scores = {
            plan: np.sqrt(self.first.error(plan) * second.error(plan)) + 1e-3 * self.rounding
            for plan in (distinct[key] for key in sorted(distinct)[:_N_TESTED])
        }
        return {
            plan: scores[plan] for plan in sorted(scores, key=scores.__getitem__)[:_N_FINALISTS]
        }

    def _future(self, fit: Forecaster, plan: Plan) -> Array:
        """What `plan`, fitted to the whole series or to its head, gives after the whole."""
        end = len(self.whole) - 1
        steps = end + spread(np.arange(1.0, 2 + _HELD_OUT * end))
        return go_on(fit.build(plan), steps, len(fit) - 1, fit.settled[-1])

    def _most_central(self, scores: dict[Plan, float]) -> Plan:
        """Give the plan whose real forecast is nearest to the others', the better counting more.

        A plan that did well on part of the series can still run wild when fitted to all of it.
        """
        futures = [self._future(self.whole, plan) for plan in scores]
        weights = 1 / np.maximum(list(scores.values()), 1e-100)
        with np.errstate(over="ignore", invalid="ignore"):
            apart = np.array([[np.linalg.norm(a - b) for b in futures] for a in futures])
        return list(scores)[int(np.argmin(np.nan_to_num(apart, nan=1e100, posinf=1e100) @ weights))]

    def _is_as_good(self, plain: Plan, best: Plan, factor: float) -> bool:
        first = self.first
        if self.noise is not None:  # Noise adds to both errors, and hides their ratio.
            return not is_clearly_lower(first.squares(best), first.squares(plain))
        return first.error(plain) <= max(factor * first.error(best), self.rounding)

    def _aliases(self, modal: Plan, cycle: Plan) -> bool:
        """Whether modes that match the steps leave a cycle between them."""
        head, steps = self.first.head, self.first.steps + 0.5
        modes, repeated = (head.build(plan) for plan in (modal, cycle))
        with np.errstate(over="ignore", invalid="ignore"):
            between = np.linalg.norm(modes(steps) - repeated(steps), axis=1)
        return bool(np.sqrt(np.mean(between**2)) > 3 * self.first.error(cycle))

    def _screened(self) -> list[Plan] | Choice:
        """Give the most promising "state" plans, or the choice of modes that are exact."""
        head, windows = self.first.head, self.first.head.windows()
        errors: dict[Plan, float] = {}
        for share, stride in windows:
            for n_delay in head.delays(int(share * len(head)) // stride):
                group = list(head.from_last_state(share, stride, n_delay))
                errors.update(zip(group, self.first.rough_errors(group), strict=True))
                # Long strides alias, so then the last steps are asked too.
                is_telling = share == 1 or (stride == 1 and windows[0][1] > 1)
                is_promising = errors[group[0]] <= 100 * self.rounding and not self.noise
                is_few = 3 * head.rank(group[0]) <= max(3, len(self.whole))
                if is_telling and is_promising and is_few and (choice := self.exact(group[0])):
                    return choice
        return sorted(errors, key=errors.__getitem__)[:_N_TESTED]

    def _among(self, plans: list[Plan], cycles: list[Plan], is_advised: bool = False) -> Choice:
        """Choose among some "state" plans, those without growth, some cycles and the last state."""
        first = self.first
        best = min(plans, key=first.error)
        plans = plans + [p._replace(cap=0.0) for p in sorted(plans, key=first.error)[:_N_TESTED]]
        cycle = min(cycles, key=first.error, default=None)
        if cycle is not None:
            # Of the plans that are nearly best, the first has the shortest period and most data.
            cycle = next(plan for plan in cycles if self._is_as_good(plan, cycle, 1.5))
        ranked = sorted(plans, key=first.error)
        if self._is_as_good(_HOLD, best, 1.0):
            winner = _HOLD
        elif cycle is not None and self._prefers(cycle, best):
            winner = cycle
        elif is_advised and self._is_stable(ranked[0]):
            winner = ranked[0]
        else:
            scores = self._finalists([*plans, *cycles, _HOLD])
            winner = self._most_central(scores)
            ranked = [winner, *scores, *ranked]
        modal = (p._replace(cap=LIMITED_GROWTH) for p in ranked if p.kind == "state")
        shortlist = (*list(dict.fromkeys(modal))[:_N_ADVISED], *([cycle] if cycle else []))
        best = best if winner.kind in ("hold", "cycle") else winner
        return Choice(winner, best, False, first, shortlist)

    def _is_stable(self, plan: Plan) -> bool:
        """Whether the real forecast of `plan` is near that of its fit without the last steps."""
        real, tested = (self._future(fit, plan) for fit in (self.whole, self.first.head))
        with np.errstate(over="ignore", invalid="ignore"):
            apart = np.sqrt(np.square(real - tested).sum(axis=1).mean())
        return bool(apart <= _AGREEING * self.first.error(_HOLD))

    def _prefers(self, cycle: Plan, modal: Plan) -> bool:
        """Modes that only approach a cycle would drift from it in the long run."""
        is_periodic = self.first.error(cycle) < _PERIODIC * self.first.error(_HOLD)
        return self._is_as_good(cycle, modal, 3.0 if is_periodic else 1.0) or (
            is_periodic and self._aliases(modal, cycle)
        )

    def _follow(self, advice: Advice, cycles: list[Plan]) -> Choice | None:
        """Choose among the plans that did best on another series, unless they do far worse here."""
        first, windows = self.first, self.first.head.windows()
        plans = [
            p for p in advice.shortlist if p.kind == "state" and (p.share, p.stride) in windows
        ]
        if not plans:
            return None
        if (known := advice.shortlist[-1]).kind == "cycle":
            alike = [p for p in cycles if p._replace(period=known.period) == known]
            cycles = alike or cycles
        choice = self._among(plans, cycles, is_advised=True)
        error = first.error(choice.plan)
        is_alike = error <= max(_UNLIKE * advice.left, _SLIGHT) * first.error(_HOLD)
        # A series that is forecast to rounding may have exact modes, which only a search finds.
        return choice._replace(shortlist=()) if is_alike and error > self.rounding else None

    def search(self, advice: Advice | None) -> Choice:
        """Choose among all the plans; or among fewer, if `advice` suits this series."""
        first, noise, refined = self.first, self.noise, []
        if noise is not None and noise.modes is not None:
            refined = [Plan("refined", cap=LIMITED_GROWTH)]
            # No forecast can do much better than the noise.
            if noise.rest is None and first.error(refined[0]) < 1.5 * noise.level:
                return Choice(refined[0], refined[0], False, first)
        cycles = list(first.head.cycles(self.whole.periods, noise is not None))
        if advice is not None and not refined and (choice := self._follow(advice, cycles)):
            return choice
        plans = self._screened()
        return plans if isinstance(plans, Choice) else self._among(refined + plans, cycles)

    def among_fits(self, delays: list[int], growth: str) -> Choice:
        """Choose among decompositions of the whole series, as the arguments prescribe them."""
        caps = {"auto": (0.0, LIMITED_GROWTH), "clip": (0.0,), "free": (np.inf,)}[growth]
        plans = []
        for n_delay in delays:
            if choice := self.exact(Plan("fit", n_delay=n_delay)):
                plan = choice.plan._replace(cap=0.0) if growth == "clip" else choice.plan
                return choice._replace(plan=plan)
            plans += [Plan("fit", n_delay=n_delay, cap=cap) for cap in caps]
        if self.noise is not None and self.noise.modes is not None:
            plans.insert(0, Plan("refined", n_delay=delays[0], cap=caps[-1]))
        best = min(plans, key=self.first.error)
        # The first have the fewest delays and no growth.
        best = next(plan for plan in plans if self._is_as_good(plan, best, 1.25))
        holds = growth == "auto" and self._is_as_good(_HOLD, best, 1.0)
        return Choice(_HOLD if holds else best, best, False, self.first)


def choose(
    whole: Forecaster,
    noise: Denoised | None,
    n_delay: int | None,
    growth: str,
    is_plain: bool,
    advice: Advice | None,
) -> Choice:
    """Choose a forecast. A plain one is a decomposition of the whole series, or the last state."""
    if len(whole) < _FEWEST_POINTS or whole.series.observed[: len(whole) // 2].sum() < 2:
        cap = np.inf if growth == "free" else 0.0
        modal = Plan("fit", n_delay=n_delay or max(1, len(whole) // 2), cap=cap)
        return Choice(_HOLD if growth == "auto" else modal, modal)
    contest = Contest(whole, noise)
    if is_plain:
        return contest.among_fits([n_delay] if n_delay else contest.first.head.delays(), growth)
    return contest.search(advice)
