"""Choosing among schemes and blends, by how well they predict each run from the others."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from sklrom._core.coordinates import Array, make_queries
from sklrom._core.linalg import with_fewer_columns
from sklrom._core.progress import reporter
from sklrom.interpolation._runs._blend import Blend
from sklrom.interpolation._runs._runs import Indices, Runs, spread_out
from sklrom.interpolation._schemes._candidates import candidates, tuned_processes
from sklrom.interpolation._schemes._scheme import Scheme
from sklrom.interpolation._validation._leave_one_out import LeaveOneOut, folds

AnyBlend = TypeVar("AnyBlend", bound=Blend)

#: With few runs the leave-one-out error is noisy, so a rival must beat the first choice clearly.
MARGIN = 0.85
# These bound the cost: the runs held out, those that predict each, and the times compared.
_MOST_BLENDS_HELD_OUT, MOST_RUNS_BLENDED, _N_TIMES = 8, 64, 64
# After two held-out runs, a blend with this many times the leader's error is out of the race.
_BEHIND = 1.25
# The most by which a scheme's weights may miss a run's own, so that it is given back to 4 digits.
_LARGEST_MISS = 1e-4
# Runs so far out of step as to leave this error lose some 3% of their amplitude in a blend.
_FAILURE = 0.3


class CrossValidation:
    """Holds out runs. `times` are each run's own, and `probe_times` are spread over them all."""

    def __init__(
        self, runs: Runs, times: list[Array], probe_times: Array, method: str, kernel: str
    ) -> None:
        self.runs, self.times, self.probe_times = runs, times, probe_times
        self.schemes = candidates(runs.parameters, method, kernel)
        self._leave_one_outs: dict[bytes, LeaveOneOut] = {}
        self._solvable: dict[tuple[bytes, Scheme], bool] = {}
        self._missed: dict[tuple[Blend, int], float] = {}
        #: The least error of the ways of blending tried so far, for those that come after.
        self.to_beat = np.inf

    @cached_property
    def folds(self) -> list[tuple[int, Indices, Array, Array]]:
        """Each held-out run, the others, some of its times, and its values then."""
        found = []
        for run, others in folds(self.runs.parameters, _MOST_BLENDS_HELD_OUT, MOST_RUNS_BLENDED):
            some = self.times[run][np.union1d(0, spread_out(_N_TIMES, len(self.times[run])))]
            found.append((run, others, some, self.runs.models[run].evaluate(some)))
        return found

    @property
    def size(self) -> float:
        """The usual norm of a held-out run's values at one time."""
        return float(np.mean([np.linalg.norm(y) / np.sqrt(len(y)) for *_, y in self.folds]))

    def _leave_one_out(self, runs: Indices) -> LeaveOneOut:
        if (key := runs.tobytes()) not in self._leave_one_outs:
            self._leave_one_outs[key] = LeaveOneOut(self.runs.parameters[runs])
        return self._leave_one_outs[key]

    def _is_solvable(self, runs: Indices, scheme: Scheme) -> bool:
        """Whether the weights give back the runs, as those of a wide kernel on a cluster do not."""
        if (key := (runs.tobytes(), scheme)) not in self._solvable:
            try:
                weights = self.runs.interpolant(runs, scheme)(self.runs.parameters[runs])
                misses = np.abs(weights - np.eye(len(runs))).max()
                self._solvable[key] = scheme.method != "rbf" or bool(misses < _LARGEST_MISS)
            except np.linalg.LinAlgError:
                self._solvable[key] = False
        return self._solvable[key]

    def scheme(self, runs: Indices, table: Array, first: Scheme | None = None) -> Scheme:
        """Give the scheme that best predicts each row of `table`, one for each of `runs`.

        Only a clearly better one displaces `first`.
        """
        schemes, table = self.schemes, table.reshape(len(runs), -1)
        if schemes[0].method == "gp" and len(self.runs) > 1:
            schemes = tuned_processes(self.runs.parameters, runs, table)
        schemes = schemes if first is None else list(dict.fromkeys([first, *schemes]))
        if len(schemes) == 1 or len(runs) < 4:
            return schemes[0]
        # The errors depend only on the inner products of the rows, which take fewer columns.
        table = with_fewer_columns(table) if table.shape[1] > 4 * len(table) else table
        errors, held_out = np.full(len(schemes), np.inf), self._leave_one_out(runs)
        for index, scheme in enumerate(schemes):
            if (matrix := held_out.misses(scheme)) is not None:
                errors[index] = np.linalg.norm(matrix @ table, axis=1).sum()
        enough = MARGIN * errors[0] - 1e-9 * np.linalg.norm(table)
        better = (schemes[index] for index in errors.argsort() if errors[index] < enough)
        return next((scheme for scheme in better if self._is_solvable(runs, scheme)), schemes[0])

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
            return blend.predict(make_queries(times, self.runs.parameters[[run]]), others)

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
