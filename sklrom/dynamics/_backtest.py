"""Forecasting the last steps of a series from the rest. Time is counted in steps."""

import numpy as np

from sklrom._core.coordinates import Array
from sklrom.dynamics._candidates import Forecaster, Model, Plan

# These bound the cost. An error is a mean over steps, which more of them would hardly change.
_MOST_STEPS_COMPARED, _N_STEPS_SCREENED = 256, 20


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
        self._series = whole.series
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

    def rough_errors(self, plans: list[Plan]) -> list[float]:
        """As `error`, at a few of the steps, for "state" plans with one stride."""
        head, series, stride = self.head, self._series, plans[0].stride
        leads = np.arange(stride, len(series.values) - len(head) + 1, stride)
        leads = leads[series.observed[len(head) - 1 + leads]]
        if not len(leads):
            return [*map(self.error, plans)]
        leads = leads[:: -max(1, len(leads) // _N_STEPS_SCREENED)][::-1]
        truth, fading = series.values[len(head) - 1 + leads], fade(leads, len(head) - 1)[:, None]
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.array([head.stepped(plan, np.append(0, leads)) for plan in plans])
            missed = values[:, 1:] + fading * (head.settled[-1] - values[:, :1]) - truth
            errors = np.sqrt(np.square(missed).sum(axis=2).mean(axis=1))
        return np.where(np.isnan(errors), np.inf, errors).tolist()
