"""Choosing a forecast by how well it predicts held-out steps. Time is counted in steps."""

from typing import NamedTuple

import numpy as np

from sklrom._coordinates import Array
from sklrom.dynamics._dmd import Expansion, n_real_terms
from sklrom.dynamics._held_out import is_clearly_lower
from sklrom.dynamics._noise import Denoised
from sklrom.dynamics._plans import LIMITED_GROWTH, Forecaster, Model, Plan

_HELD_OUT = 0.2
_FEWEST_POINTS = 4
_MOST_STEPS_COMPARED = 256
_N_RETESTED, _N_FINALISTS = 8, 5
# A run is periodic if a cycle leaves less than this share of the error of standing still.
_PERIODIC = 0.02
_HOLD = Plan("hold")


def go_on(model: Model, steps: Array, end: float, state: Array) -> Array:
    """Evaluate `model` after the step `end`, with its miss of the `state` there fading away."""
    with np.errstate(over="ignore", invalid="ignore"):
        values = model(np.r_[end, steps])
        return values[1:] + np.outer(fade(steps - end, end), state - values[0])


def fade(leads: Array, n_steps: float) -> Array:
    """How much of a miss at the end of a run of `n_steps` is left, `leads` steps beyond it."""
    return np.exp(-np.abs(leads) / max(2.0, n_steps / 20))


def spread(steps: Array) -> Array:
    """Some of the steps, drawn so that no frequency hides between them."""
    if len(steps) <= _MOST_STEPS_COMPARED:
        return steps
    return np.sort(np.random.default_rng(0).choice(steps, _MOST_STEPS_COMPARED, replace=False))


class Trial:
    """Forecasts of the last `share` of a series from the rest."""

    def __init__(self, whole: Forecaster, share: float) -> None:
        self.head = whole.head(len(whole) - max(1, round(share * len(whole))))
        self.steps = spread(whole.series.steps[whole.series.steps >= len(self.head)])
        self.truth = whole.series.values[self.steps.astype(int)]
        self._errors: dict[Plan, float] = {}

    def missed(self, plan: Plan) -> Array:
        """What `plan` misses at each held-out step."""
        head = self.head
        return go_on(head.build(plan), self.steps, len(head) - 1, head.settled[-1]) - self.truth

    def squares(self, plan: Plan) -> Array:
        """The squared norms of `missed`."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.nan_to_num(np.square(self.missed(plan)).sum(axis=1), nan=1e300, posinf=1e300)

    def error(self, plan: Plan) -> float:
        """The root mean square of the norm of `missed`."""
        if plan not in self._errors:
            self._errors[plan] = float(np.sqrt(self.squares(plan).mean()))
        return self._errors[plan]


class Choice(NamedTuple):
    """The plan that won, and the evidence for it."""

    plan: Plan
    #: The best of the plans that have modes.
    modal: Plan
    #: Whether a few modes are the whole series, and forecast it to rounding.
    is_exact: bool = False
    trial: Trial | None = None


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
            for plan in (distinct[key] for key in sorted(distinct)[:_N_RETESTED])
        }
        return {
            plan: scores[plan] for plan in sorted(scores, key=scores.__getitem__)[:_N_FINALISTS]
        }

    def _most_central(self, scores: dict[Plan, float]) -> Plan:
        """Give the plan whose real forecast is nearest to the others', the better counting more.

        A plan that did well on part of the series can still run wild when fitted to all of it.
        """
        whole, end = self.whole, len(self.whole) - 1
        steps = end + spread(np.arange(1.0, 2 + _HELD_OUT * end))
        futures = [go_on(whole.build(plan), steps, end, whole.settled[-1]) for plan in scores]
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

    def search(self) -> Choice:
        """Choose among all the plans."""
        first, head, noise = self.first, self.first.head, self.noise
        plans = []
        if noise is not None and noise.modes is not None:
            plans.append(refined := Plan("refined", cap=LIMITED_GROWTH))
            # No forecast can do much better than the noise.
            if noise.rest is None and first.error(refined) < 1.5 * noise.level:
                return Choice(refined, refined, False, first)
        for share, stride in head.windows():
            for n_delay in head.delays(int(share * len(head)) // stride):
                group = list(head.from_last_state(share, stride, n_delay))
                if not noise and (share == 1 or stride == 1) and (choice := self.exact(group[0])):
                    return choice
                plans += group
        best = min(plans, key=first.error)
        plans += [plan._replace(cap=0.0) for plan in sorted(plans, key=first.error)[:_N_RETESTED]]
        if self._is_as_good(_HOLD, best, 1.0):
            return Choice(_HOLD, best, False, first)
        cycles = list(head.cycles(self.whole.periods, noise is not None))
        if cycles:
            # Of the plans that are nearly best, the first has the shortest period and most data.
            cycle = min(cycles, key=first.error)
            cycle = next(plan for plan in cycles if self._is_as_good(plan, cycle, 1.5))
            # Modes that only approach a cycle would drift from it in the long run.
            is_periodic = first.error(cycle) < _PERIODIC * first.error(_HOLD)
            if self._is_as_good(cycle, best, 3.0 if is_periodic else 1.0) or (
                is_periodic and self._aliases(best, cycle)
            ):
                return Choice(cycle, best, False, first)
        winner = self._most_central(self._finalists([*plans, *cycles, _HOLD]))
        return Choice(winner, best if winner.kind in ("hold", "cycle") else winner, False, first)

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
    whole: Forecaster, noise: Denoised | None, n_delay: int | None, growth: str, is_plain: bool
) -> Choice:
    """Choose a forecast. A plain one is a decomposition of the whole series, or the last state."""
    if len(whole) < _FEWEST_POINTS or whole.series.observed[: len(whole) // 2].sum() < 2:
        cap = np.inf if growth == "free" else 0.0
        modal = Plan("fit", n_delay=n_delay or max(1, len(whole) // 2), cap=cap)
        return Choice(_HOLD if growth == "auto" else modal, modal)
    contest = Contest(whole, noise)
    if is_plain:
        return contest.among_fits([n_delay] if n_delay else contest.first.head.delays(), growth)
    return contest.search()
