"""Choosing each run's forecast, by how well it predicts held-out steps.

All candidates are tried on a small sample of the runs, which gives a shortlist: the last state, the
best cycle and the best modes. Each run takes the best of those. Runs that they serve far worse
than they served the sample get a search of their own.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sklrom._core.coordinates import Array
from sklrom.dynamics._backtest import Backtest, HeldOutSteps
from sklrom.dynamics._candidates import HOLD, Batch, Candidate
from sklrom.dynamics._held_out import is_clearly_lower
from sklrom.dynamics._sampling import rms

# These bound the cost: the runs in a sample, and the searches for runs that are unlike it.
_N_SAMPLED, _MOST_SEARCHES = 3, 2
# A plainer candidate is as good as the best if its error is within this factor.
_MARGIN = 1.1
# Errors differ clearly if one is this many times the other.
_CLEARLY = 3.0
# Shares of the error of holding the last state. A run is periodic if a cycle leaves less than the
# first. An error below the second is lost in that of blending the runs.
_PERIODIC, _SLIGHT = 0.02, 1e-3


class Shortlist(NamedTuple):
    """What a search found on a sample."""

    modes: Candidate
    cycle: Candidate | None
    #: The usual share of the error of holding the last state that they left.
    share_left: float


class Choice(NamedTuple):
    """The candidate that won on some `runs` of a batch, and the best of those with modes."""

    runs: NDArray[np.intp]
    winner: Backtest
    modes: Candidate


def sample(n_runs: int) -> NDArray[np.intp]:
    """Give a few runs, spread among `n_runs`."""
    return np.unique(((np.arange(_N_SAMPLED) + 0.5) * n_runs / _N_SAMPLED).astype(np.intp))


def _is_as_good(
    held_out: HeldOutSteps, plain: Backtest, best: Backtest, factor: Array | float
) -> NDArray[np.bool_]:
    if held_out.batch.noise:  # Noise adds to both errors, and hides their ratio.
        return np.array([not is_clearly_lower(best.squares()[0], plain.squares()[0])])
    return plain.errors <= np.maximum(factor * best.errors, held_out.batch.rounding)


def _best(
    held_out: HeldOutSteps, candidates: Iterable[Candidate], enough: Array
) -> Backtest | None:
    """Give the first candidate that is about as good as any. Stop at one that is good `enough`."""
    tests, scores = [], []
    for test in map(held_out.test, candidates):
        if (test.errors <= enough).all():
            return test
        tests.append(test)
        scores.append(np.exp(np.log(np.maximum(test.errors, enough)).mean()))
    if not tests:
        return None
    if held_out.batch.noise:
        best = tests[np.argmin(scores)]
        return next(test for test in tests if _is_as_good(held_out, test, best, 1.0))
    return tests[np.argmax(np.array(scores) <= _MARGIN * min(scores))]


def _contenders(held_out: HeldOutSteps, shortlist: Shortlist) -> tuple[list[Backtest], Array]:
    """Test a shortlist. Give the tests, and for each run the place of its winner among them."""
    tests = [held_out.test(shortlist.modes), hold := held_out.test(HOLD)]
    winners = _is_as_good(held_out, hold, tests[0], 1.0) * int(
        held_out.batch.settings.growth == "auto"
    )
    if shortlist.cycle is not None:
        tests.append(cycle := held_out.test(shortlist.cycle))
        # Modes that only approach a cycle would drift from it in the long run.
        is_periodic = (cycle.errors < _PERIODIC * hold.errors) & (
            tests[0].errors > held_out.batch.rounding
        )
        between = cycle.steps + 0.5
        with np.errstate(over="ignore", invalid="ignore"):
            aliases = rms(tests[0].model(between) - cycle.model(between)) > _CLEARLY * cycle.errors
        factor = np.where(is_periodic, np.where(aliases, 1e100, _CLEARLY), 1.0)
        is_better = ~_is_as_good(held_out, hold, cycle, 1.0)
        winners[is_better & _is_as_good(held_out, cycle, tests[0], factor)] = 2
    return tests, winners


def _shares_left(tests: list[Backtest]) -> Array:
    return np.min([test.errors for test in tests], axis=0) / (tests[1].errors + 1e-300)


def search(held_out: HeldOutSteps, tolerances: Array) -> Shortlist:
    """Try candidates on a sample of runs, until one has errors within their `tolerances`."""
    enough = np.maximum(held_out.batch.rounding, tolerances) + 1e-300
    modes = _best(held_out, held_out.head.candidates_with_modes(), enough)
    assert modes is not None
    is_exact = (modes.errors <= held_out.batch.rounding).all()
    cycle = None if is_exact else _best(held_out, held_out.head.cycles(), enough)
    shortlist = Shortlist(modes.candidate, cycle and cycle.candidate, 0.0)
    shares = _shares_left(_contenders(held_out, shortlist)[0])
    return shortlist._replace(share_left=float(np.median(shares)))


def choose(
    held_out: HeldOutSteps,
    shortlist: Shortlist | None,
    tolerances: Array,
    n_searches: int = _MOST_SEARCHES,
) -> Iterator[Choice]:
    """Choose for every run. Without a `shortlist`, there must be only one."""
    batch: Batch = held_out.batch
    if shortlist is None:
        shortlist, n_searches = search(held_out, tolerances), 0
    tests, winners = _contenders(held_out, shortlist)
    shares, enough = _shares_left(tests), np.maximum(held_out.batch.rounding, tolerances)
    is_unlike = shares > max(_CLEARLY * shortlist.share_left, _SLIGHT)
    if n_searches and len(
        unlike := np.flatnonzero(is_unlike & (shares * tests[1].errors > enough))
    ):
        rest = HeldOutSteps(batch.take(unlike))
        some = sample(len(unlike))
        own = search(
            rest if len(some) == len(unlike) else HeldOutSteps(rest.batch.take(some)),
            tolerances[unlike[some]],
        )
        for choice in choose(
            rest, own, tolerances[unlike], (n_searches - 1) * (len(some) < len(unlike))
        ):
            runs = unlike[choice.runs]
            is_better = choice.winner.errors < shares[runs] * tests[1].errors[runs]
            winners[runs[is_better]] = -1
            if is_better.any():
                yield Choice(
                    runs[is_better], choice.winner.take(np.flatnonzero(is_better)), choice.modes
                )
    for place, test in enumerate(tests):
        if len(runs := np.flatnonzero(winners == place)):
            yield Choice(runs, test.take(runs), shortlist.modes)
