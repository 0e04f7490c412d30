"""The choice of a model's settings on validation data, within a budget."""

import contextlib
import math
import time
from typing import NamedTuple

# The share of a budget after which no further start is tried before the best one is improved.
_SHARE_OF_STARTS = 1 / 3
# Errors within this share of each other are a tie: a walk stops there, and the quicker fit wins.
_LEAST_GAIN = 1e-3


class Budget(NamedTuple):
    """What a search may spend. It begins no fit after that, but ends the one it has begun."""

    seconds: float = math.inf
    fits: float = math.inf


class _SpentError(Exception):
    """The budget is used up."""


class Search:
    """Coordinate descent over one contender's settings, with the likeliest gains first.

    It tries the starts. Then, from the best start to the worst, it walks along each axis for as
    long as the error falls. Last it tries every option of every axis. A setting that raises, or
    that predicts anything not finite, is counted and passed over.
    """

    def __init__(self, contender, problem, ranks, budget):
        self.contender, self.problem, self.ranks, self.budget = contender, problem, ranks, budget
        self.n_tried = self.n_failed = 0
        self.is_cut_short = False
        self._lowest_of_fit, self._seconds_of_fit, self._failure = {}, {}, None

    @property
    def seconds(self):
        """The time of all trials so far."""
        return sum(self._seconds_of_fit.values())

    def _share_spent(self):
        """The share of the budget that is gone, which is none until some setting has worked."""
        if not any(math.isfinite(error) for error, _ in self._lowest_of_fit.values()):
            return 0.0
        return max(self.seconds / self.budget.seconds, len(self._lowest_of_fit) / self.budget.fits)

    def _try(self, settings):
        """Give the lowest error that one fit offers, and its settings."""
        key = tuple(sorted(item for item in settings.items() if item[0] not in self.contender.free))
        if key not in self._lowest_of_fit:
            if self._share_spent() >= 1:
                raise _SpentError
            start = time.perf_counter()
            try:
                trials = self.contender.trials(settings, self.problem, self.ranks)
            except Exception as error:
                trials, self._failure = [(settings, math.nan)], error
            self._seconds_of_fit[key] = time.perf_counter() - start
            finite = [(error, found) for found, error in trials if math.isfinite(error)]
            self._lowest_of_fit[key] = _lowest([*finite, (math.inf, settings)])
            self.n_tried += len(trials)
            self.n_failed += len(trials) - len(finite)
        return self._lowest_of_fit[key]

    def _step(self, best, change):
        """Give the trial of a change if that is the better, and otherwise `best`."""
        settings, goal = {**best[1], **change}, (1 - _LEAST_GAIN) * best[0]
        # No model does better than the projection on its basis.
        if "rank" in change and self.problem.projection_error(settings) >= goal:
            return best
        trial = self._try(settings)
        return trial if trial[0] < goal else best

    def _axes(self, settings):
        ranks = [[{"rank": rank} for rank in self.ranks]] if "rank" in settings else []
        return ranks + self.contender.axes(self.problem, settings)

    def _walk(self, best):
        """Go to neighbouring options until none is better."""
        while True:
            before = best
            for axis in self._axes(best[1]):
                for changes in _onwards(axis, best[1]):
                    for change in changes:
                        if (trial := self._step(best, change)) is best:
                            break
                        best = trial
            if best is before:
                return best

    def _sweep(self, best):
        for axis in self._axes(best[1]):
            for change in axis:
                best = self._step(best, change)
        return self._walk(best)

    def _allowed(self, start):
        if "rank" not in start:
            return start
        return {**start, "rank": min(self.ranks, key=lambda rank: abs(rank - start["rank"]))}

    def _explore(self, starts):
        early = []
        while starts and self._share_spent() < _SHARE_OF_STARTS:
            early.append(self._try(starts.pop(0)))
        ends = [self._walk(trial) for trial in sorted(early, key=_error)]
        ends += [self._walk(self._try(start)) for start in starts]
        for end in sorted(ends, key=_error):
            self._sweep(end)

    def best(self, first=()):
        """Give the lowest validation error and its settings. `first` holds starts to put first."""
        starts = [self._allowed(start) for start in (*first, *self.contender.starts(self.problem))]
        self.is_cut_short = True
        with contextlib.suppress(_SpentError):
            self._explore(starts)
            self.is_cut_short = False
        lowest = min(map(_error, self._lowest_of_fit.values()))
        if math.isinf(lowest):
            raise self._failure or FloatingPointError("no setting gave a finite validation error")
        limit = (1 + _LEAST_GAIN) * lowest
        ties = [key for key, (error, _) in self._lowest_of_fit.items() if error <= limit]
        return self._lowest_of_fit[min(ties, key=self._seconds_of_fit.get)]


def _onwards(axis, settings):
    """The changes after the one that the settings hold, and those before it, nearest first."""
    held = [index for index, change in enumerate(axis) if change.items() <= settings.items()]
    return (axis[held[0] + 1 :], axis[: held[0]][::-1]) if held else (axis,)


def _error(trial):
    return trial[0]


def _lowest(trials):
    return min(trials, key=_error)
