"""Choosing among schemes and blends, by how well they predict each run from the others."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from sklrom._core.coordinates import Array
from sklrom._core.progress import reporter
from sklrom.interpolation._runs._blend import Blend
from sklrom.interpolation._runs._runs import Indices, Runs, spread_out
from sklrom.interpolation._schemes._axes import Axes
from sklrom.interpolation._schemes._candidates import candidates
from sklrom.interpolation._schemes._scheme import Scheme
from sklrom.interpolation._validation._leave_one_out import folds
from sklrom.interpolation._validation._selection import MARGIN, Selection

AnyBlend = TypeVar("AnyBlend", bound=Blend)

# These bound the cost: the runs held out, those that predict each, and the times compared.
_MOST_BLENDS_HELD_OUT, MOST_RUNS_BLENDED, _N_TIMES = 8, 64, 32
# Alignments are first tried on this many runs, and two more for each parameter.
_N_SAMPLED = 6
# After two held-out runs, a blend with this many times the leader's error is out of the race.
_BEHIND = 1.25
# Runs so far out of step as to leave this error lose some 3% of their amplitude in a blend.
_FAILURE = 0.3


class CrossValidation:
    """Holds out runs. `times` are each run's own, and `probe_times` are spread over them all.

    An error whose norm at one time is below `tolerance` is not worth a search for anything better.
    """

    def __init__(
        self,
        runs: Runs,
        times: list[Array],
        probe_times: Array,
        method: str,
        kernel: str,
        tolerance: float,
    ) -> None:
        self.runs, self.times, self.probe_times = runs, times, probe_times
        self.tolerance, self._n_folds = tolerance, _MOST_BLENDS_HELD_OUT
        schemes = candidates(runs.parameters, method, kernel)
        #: The scheme that serves if nothing is chosen, and whether anything is to be chosen.
        self.first_scheme, self.has_choice = schemes[0], len(schemes) > 1 or method == "gp"
        self._options, self._selections = (method, kernel), dict[bytes, Selection]()
        #: Whether kriging and sizes apart may be weighed, and whether `plain_schemes` is in force.
        self.can_tune, self.is_plain = method == kernel == "auto", False
        self._missed: dict[tuple[Blend, int], float] = {}
        #: The least error of the ways of blending tried so far, for those that come after; and
        #: that of all the sweep's runs at equal times, if alignments are to be compared with it.
        self.to_beat = self.unaligned_error = np.inf

    def sample(self, blend: Blend) -> "CrossValidation":
        """The same for a few neighbours of the held-out run that `blend` predicts worst."""
        points = Axes(self.runs.parameters)(self.runs.parameters)
        if len(points) <= 2 * (count := _N_SAMPLED + 2 * points.shape[1]):
            return self
        worst = max(range(len(self.folds)), key=lambda fold: self._total(blend, [fold]))
        distances = np.linalg.norm(points - points[self.folds[worst][0]], axis=1).round(5)
        some = np.sort(np.argsort(distances, kind="stable")[:count])
        times = [self.times[run] for run in some]
        sample = CrossValidation(
            self.runs.take(some, times), times, self.probe_times, *self._options, self.tolerance
        )
        sample._n_folds = _MOST_BLENDS_HELD_OUT // 2
        return sample

    @cached_property
    def folds(self) -> list[tuple[int, Indices, Array, Array]]:
        """Each held-out run, the others, some of its times, and its values then."""
        found = []
        for run, others in folds(self.runs.parameters, self._n_folds, MOST_RUNS_BLENDED):
            some = self.times[run][np.union1d(0, spread_out(_N_TIMES, len(self.times[run])))]
            found.append((run, others, some, self.runs.models[run].evaluate(some)))
        return found

    @cached_property
    def size(self) -> float:
        """The usual norm of a held-out run's values at one time."""
        return float(np.mean([np.linalg.norm(y) / np.sqrt(len(y)) for *_, y in self.folds]))

    @property
    def enough(self) -> float:
        """The relative error at which a search may stop."""
        return self.tolerance / (self.size or 1.0)

    def scheme(
        self, runs: Indices, table: Array, first: Scheme | None = None, has_sizes: bool = False
    ) -> Scheme:
        """Choose a scheme for a `table` with a row for each of `runs`: see `Selection.choose`."""
        if (key := runs.tobytes()) not in self._selections:
            self._selections[key] = Selection(self.runs, runs, *self._options)
        return self._selections[key].choose(
            table, first, has_sizes, self.can_tune and not self.is_plain
        )

    @contextmanager
    def plain_schemes(self) -> Iterator[None]:
        """Within this block, compare only the plainest variants, whose schemes need no tuning."""
        self.is_plain = True
        try:
            yield
        finally:
            self.is_plain = False

    @cached_property
    def motion(self) -> float:
        """The relative error of predicting each held-out run by its own mean."""
        return self._relative(sum(np.linalg.norm(y - y.mean(axis=0)) for *_, y in self.folds))

    def _relative(self, missed: Any) -> float:
        return float(missed / (sum(np.linalg.norm(y) for *_, y in self.folds) or 1.0))

    def _miss(self, predict: Callable[[int, Array, Indices], Array | None], fold: int) -> float:
        """Give the norm of the error of ``predict(run, times, others)`` on one held-out run."""
        run, others, times, truth = self.folds[fold]
        reporter()("comparing blends on held-out runs")
        try:
            predicted = predict(run, times, others)
        except (np.linalg.LinAlgError, OverflowError):
            return np.inf
        missed = np.inf if predicted is None else float(np.linalg.norm(predicted - truth))
        return missed if np.isfinite(missed) else np.inf

    def _total(self, blend: Blend, some: Iterable[int]) -> float:
        def predict(run: int, times: Array, others: Indices) -> Array:
            points = np.repeat(self.runs.parameters[[run]], len(times), axis=0)
            return blend.predict(np.column_stack([times, points]), others)

        total = 0.0
        for fold in some:
            if (blend, fold) not in self._missed:
                self._missed[blend, fold] = self._miss(predict, fold)
            total += self._missed[blend, fold]
        return total

    def error(self, blend: Blend) -> float:
        """Give the relative error of `blend` on the held-out runs."""
        return self._relative(self._total(blend, range(len(self.folds))))

    def _race(self, blends: list[AnyBlend]) -> list[AnyBlend]:
        """Hold out one run after another, and drop the blends that fall far behind."""
        # The runs at the ends come first, since theirs are the largest errors.
        order = np.argsort(-np.abs(np.linspace(-1, 1, len(self.folds))).round(5), kind="stable")
        for count in range(2, len(order) + 1):
            totals = {blend: self._total(blend, order[:count].tolist()) for blend in blends}
            blends = [blend for blend in blends if totals[blend] <= _BEHIND * min(totals.values())]
        return blends

    def best(self, blends: Iterable[AnyBlend], margin: float = MARGIN) -> AnyBlend:
        """Give the blend of least error; or the first, unless that one is better by `margin`.

        No blend can predict runs that start at arbitrary phases. Then the best is the one that
        can when it is told the phase, since it keeps their amplitude and frequency.
        """
        first, *rest = blends
        if not rest:
            return first
        # A race could drop the first while it is still within the margin.
        left = [first, *rest] if margin < 1 else self._race([first, *rest])
        best = min(left, key=self.error)
        if first in left and not self.error(best) < margin * self.error(first) - 1e-9:
            best = first
        if self.error(best) <= _FAILURE * self.motion:
            return best
        every = range(len(self.folds))
        in_phase = {
            blend: self._relative(sum(self._miss(blend.predict_in_phase, fold) for fold in every))
            for blend in (first, *rest)
        }
        rival = min(in_phase, key=in_phase.__getitem__)
        return rival if in_phase[rival] < self.error(best) / 2 else best

    def forecast_times(self) -> Array:
        """Some times after all runs have ended."""
        start, end = self.runs.window
        return end + (end - start) / 4 * (1 + spread_out(12, 1000)) / 1000
