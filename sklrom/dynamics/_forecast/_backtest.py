"""Forecasting the last steps of a batch of runs from the rest. Time is counted in steps."""

from typing import Any, NamedTuple

import numpy as np

from sklrom._core.coordinates import Array
from sklrom.dynamics._forecast._candidates import HOLD, Batch, Candidate, Model
from sklrom.dynamics._forecast._side import fade
from sklrom.dynamics._modes._expansion import Expansion
from sklrom.dynamics._modes._sampling import rms

#: A longer test would leave too little of a run to learn from, and a shorter one tell too little.
HELD_OUT = 0.2
# This bounds the cost. An error is a mean over steps, which more of them would hardly change.
_MOST_STEPS_COMPARED = 256


def go_on(model: Model, steps: Array, end: float, states: Array, n_steps: float) -> Array:
    """Evaluate `model` beyond the step `end`, with its miss of the `states` there fading away."""
    with np.errstate(over="ignore", invalid="ignore"):
        values = model(np.append(end, steps))
        fading = fade(steps - end, n_steps)[:, None]
        return values[:, 1:] + fading * (states[:, None] - values[:, :1])


def spread(steps: Array) -> Array:
    """Some of the steps, drawn so that no frequency hides between them."""
    if len(steps) <= _MOST_STEPS_COMPARED:
        return steps
    return np.sort(np.random.default_rng(0).choice(steps, _MOST_STEPS_COMPARED, replace=False))


class Backtest(NamedTuple):
    """How a candidate did on held-out steps. The last four fields have an entry a run."""

    candidate: Candidate
    #: The held-out steps, and how far each lies beyond the rest.
    steps: Array
    leads: Array
    #: The limit of growth: the candidate's, or none if that makes the forecast exact.
    limits: Array
    #: The fit without the held-out steps, what it misses at each of them, and the size of that.
    model: Model
    missed: Array
    errors: Array

    def squares(self) -> Array:
        """The squared norm of the error at each step."""
        return np.fmin(np.einsum("rij,rij->ri", self.missed, self.missed), 1e300)

    def take(self, runs: Any) -> "Backtest":
        """The same for some of the runs."""
        limits, missed, errors = self.limits[runs], self.missed[runs], self.errors[runs]
        return Backtest(*self[:3], limits, self.model.take(runs), missed, errors)


class HeldOutSteps:
    """The last fifth of each run of `batch`."""

    def __init__(self, batch: Batch) -> None:
        series, self.batch = batch.series, batch
        self.head = batch.head(batch.n_steps - max(1, round(HELD_OUT * batch.n_steps)))
        self.steps = spread(series.steps[series.steps >= self.head.n_steps])
        self.truth = series.values[:, self.steps.astype(int)]
        self._tests: dict[Candidate, Backtest] = {}

    @staticmethod
    def fit_in(batch: Batch) -> bool:
        """Whether the runs have three steps to fit, and one to hold out."""
        return batch.n_steps >= 4 and batch.series.observed[: batch.n_steps // 2].sum() >= 2

    def take(self, runs: Any) -> "HeldOutSteps":
        """The same for some of the runs."""
        return self if len(runs) == self.batch.n_runs else HeldOutSteps(self.batch.take(runs))

    def _test(self, candidate: Candidate, limits: Array) -> Backtest:
        model, end = self.head.fit(candidate, limits), self.head.n_steps - 1
        missed = go_on(model, self.steps, end, self.head.settled[:, -1], end) - self.truth
        return Backtest(candidate, self.steps, self.steps - end, limits, model, missed, rms(missed))

    def test(self, candidate: Candidate) -> Backtest:
        """Forecast the held-out steps."""
        if candidate not in self._tests:
            test = self._test(candidate, np.full(self.batch.n_runs, candidate.growth))
            may_be_freed = candidate.kind in ("modes", "whole") and 0 < candidate.growth < np.inf
            if may_be_freed and (is_inexact := test.errors > self.batch.rounding).any():
                free = self._test(candidate, np.full(self.batch.n_runs, np.inf))
                if (is_freed := is_inexact & (free.errors <= self.batch.rounding)).any():
                    test = self._test(candidate, np.where(is_freed, np.inf, test.limits))
            self._tests[candidate] = test
        return self._tests[candidate]

    def is_exact(self, test: Backtest) -> Any:
        """For each run, whether a few modes forecast it to rounding. Many can do so by aliasing."""
        n_terms = test.model.n_real_terms() if isinstance(test.model, Expansion) else np.inf
        return (test.errors <= self.batch.rounding) & (3 * n_terms <= self.batch.n_steps)

    def shares_left(self, tests: list[Backtest] | None = None) -> Array:
        """Give each run's least error in `tests`, or in all so far, over that of its last state.

        It is zero where that error is small enough.
        """
        hold = self.test(HOLD).errors
        least = np.min([test.errors for test in tests or self._tests.values()], axis=0)
        return np.where(least > self.batch.enough, least, 0) / (hold + 1e-300)
