"""Choosing each run's forecast, by how well it predicts held-out steps.

1. Candidates are tried on a sample of the runs, until one is good enough. That gives a shortlist:
   the best modes, the best cycle, and the last state.
2. Each run takes whichever of those best predicts its own held-out steps.
3. Runs that they serve far worse than they served the sample get a search of their own.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sklrom.dynamics._forecast._backtest import Backtest, HeldOutSteps
from sklrom.dynamics._forecast._candidates import HOLD, Candidate
from sklrom.dynamics._modes._sampling import rms
from sklrom.dynamics._window._held_out import is_clearly_lower

# These bound the cost: the runs in a sample, and the searches for runs that are unlike it.
_N_SAMPLED, _MOST_SEARCHES = 3, 2
# Errors are about the same within the first factor, and differ clearly beyond the second.
_ABOUT, _CLEARLY = 1.1, 3.0
# Shares of the error of holding the last state. A run is periodic if a cycle leaves less than the
# first. An error below the second is lost in that of blending the runs.
_PERIODIC, _SLIGHT = 0.02, 1e-4


class Shortlist(NamedTuple):
    """The winners on a sample, and the largest of its runs' `HeldOutSteps.shares_left`."""

    modes: Candidate
    cycle: Candidate | None
    share_left: float


class Choice(NamedTuple):
    """The candidate that won on some `runs` of a batch, and the best of those with modes."""

    runs: NDArray[np.intp]
    winner: Backtest
    modes: Candidate


def sample(n_runs: int) -> NDArray[np.intp]:
    """Give a few runs, spread among `n_runs`."""
    return np.unique(((np.arange(_N_SAMPLED) + 0.5) * n_runs / _N_SAMPLED).astype(np.intp))


def _is_as_good(held_out: HeldOutSteps, plain: Backtest, best: Backtest, factor: Any = 1) -> Any:
    if held_out.batch.noise:  # Noise adds to both errors, and hides their ratio.
        return np.array([not is_clearly_lower(best.squares()[0], plain.squares()[0])])
    return plain.errors <= np.maximum(factor * best.errors, held_out.batch.rounding)


def _best(held_out: HeldOutSteps, candidates: Iterable[Candidate]) -> Backtest:
    """Give the first candidate that is good enough, or else about as good as any."""
    tests, enough = [], held_out.batch.enough
    for test in map(held_out.test, candidates):
        if (test.errors <= enough).all():
            return test
        tests.append(test)
    scores = np.log(np.maximum([test.errors for test in tests], enough + 1e-300)).mean(axis=1)
    return tests[np.argmax(scores <= scores.min() + np.log(_ABOUT))]


def _takes_cycle(held_out: HeldOutSteps, cycle: Backtest, modes: Backtest, hold: Backtest) -> Any:
    """In a periodic run a cycle is preferred, since modes drift from it or swing between steps."""
    is_periodic = (cycle.errors < _PERIODIC * hold.errors) & ~held_out.is_exact(modes)
    wins = _is_as_good(held_out, cycle, modes, np.where(is_periodic, _CLEARLY, 1))
    if cycle.candidate.share:  # Its periods fall between one another's steps, and so show those.
        with np.errstate(over="ignore", invalid="ignore"):
            between = rms(modes.model(cycle.steps + 0.5) - cycle.model(cycle.steps + 0.5))
        wins |= is_periodic & (between > _CLEARLY * cycle.errors)
    return wins & ~_is_as_good(held_out, hold, cycle)


def _compare(held_out: HeldOutSteps, shortlist: Shortlist) -> tuple[list[Backtest], Any]:
    """Test a shortlist. Give the tests, and the place among them of each run's winner."""
    tests = [modes := held_out.test(shortlist.modes), hold := held_out.test(HOLD)]
    may_hold = held_out.batch.settings.growth == "auto"
    winners = np.where(may_hold & _is_as_good(held_out, hold, modes), 1, 0)
    if shortlist.cycle is not None:
        tests.append(cycle := held_out.test(shortlist.cycle))
        winners[_takes_cycle(held_out, cycle, modes, hold)] = 2
    return tests, winners


def search(held_out: HeldOutSteps) -> Shortlist:
    """Try the candidates on a sample of the runs."""
    held_out = held_out.take(sample(held_out.batch.n_runs))
    modes = _best(held_out, held_out.head.candidates_with_modes())
    cycles = [] if held_out.is_exact(modes).all() else [*held_out.head.cycles()]
    cycle = _best(held_out, cycles).candidate if cycles else None
    return Shortlist(modes.candidate, cycle, float(held_out.shares_left().max()))


def choose(held_out: HeldOutSteps, shortlist: Shortlist, n_searches: int = 0) -> Iterator[Choice]:
    """Choose for every run, after `n_searches` beyond the sweep's first."""
    tests, winners = _compare(held_out, shortlist)
    unlike = np.flatnonzero(
        held_out.shares_left(tests) > max(_CLEARLY * shortlist.share_left, _SLIGHT)
    )
    if len(unlike) and n_searches < _MOST_SEARCHES:
        rest, winners[unlike] = held_out.take(unlike), -1
        for choice in choose(rest, search(rest), n_searches + 1):
            yield choice._replace(runs=unlike[choice.runs])
    for place, test in enumerate(tests):
        if len(runs := np.flatnonzero(winners == place)):
            yield Choice(runs, test.take(runs), shortlist.modes)
