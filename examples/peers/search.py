"""The choice of a model's settings on validation data."""

import itertools
import math


class Search:
    """Coordinate descent over one contender's settings, which remembers what it has tried.

    The first sweep tries every option of each axis, and later ones the neighbours of the best.
    A setting that raises, or that predicts anything not finite, is counted and passed over.
    """

    def __init__(self, contender, problem, ranks, *, sweeps, most_options=None):
        self.contender, self.problem, self.ranks = contender, problem, ranks
        self.sweeps, self.most_options = sweeps, most_options
        self.n_tried = self.n_failed = 0
        self._trials = {}

    def _try(self, settings, ranks):
        """Give the lowest error that one fit offers at the allowed ranks, and its settings."""
        key = tuple(sorted(item for item in settings.items() if item[0] not in self.contender.free))
        if key not in self._trials:
            try:
                trials = self.contender.trials(settings, self.problem, self.ranks)
            except Exception:
                trials = [(settings, math.nan)]
            self._trials[key] = [(error, found) for found, error in trials if math.isfinite(error)]
            self.n_tried += len(trials)
            self.n_failed += len(trials) - len(self._trials[key])
        allowed = [trial for trial in self._trials[key] if trial[1].get("rank", ranks[0]) in ranks]
        return _lowest([*allowed, (math.inf, settings)])

    def _descend(self, start, ranks):
        axes = self.contender.axes(self.problem, start)
        if "rank" in start:
            start = {**start, "rank": min(ranks, key=lambda rank: abs(rank - start["rank"]))}
            axes = [*axes[:1], [{"rank": rank} for rank in ranks], *axes[1:]]
        best = self._try(start, ranks)
        for sweep, axis in itertools.product(range(self.sweeps), axes):
            changes = _near(axis, best[1]) if sweep else axis[: self.most_options]
            best = _lowest([best, *(self._try({**best[1], **new}, ranks) for new in changes)])
        return best

    def lowest(self, candidates, ranks=None):
        """Give the lowest validation error among some settings, and those that reach it."""
        error, settings = _lowest([self._try(one, ranks or self.ranks) for one in candidates])
        if math.isinf(error):
            # Outside the guard, so that the library's own message is the one reported.
            self.contender.trials(settings, self.problem, self.ranks)
            raise FloatingPointError("no setting gave a finite validation error")
        return error, settings

    def best(self, ranks, also=()):
        """Descend from every start, and give the `lowest` of the ends and of `also`."""
        ends = [self._descend(start, ranks)[1] for start in self.contender.starts(self.problem)]
        return self.lowest([*ends, *also], ranks)


def _near(axis, settings):
    """The changes on either side of the one that the settings hold."""
    held = [index for index, change in enumerate(axis) if change.items() <= settings.items()]
    return axis[max(0, held[0] - 1) : held[0] + 2] if held else axis


def _lowest(trials):
    return min(trials, key=lambda trial: trial[0])
