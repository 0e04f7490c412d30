"""Choosing a map's terms and ridge by simulating runs that it has not seen."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from sklrom._core.coordinates import Array
from sklrom._core.progress import reporter
from sklrom.operators._map import LeastSquares, Map, Run, simulate_runs, used_terms
from sklrom.operators._refine import MOST_UNKNOWNS, n_unknowns, refine
from sklrom.operators._terms import Terms

# Ladders, in which neighbours differ enough to simulate differently.
_RIDGES = 10.0 ** -np.array([1, 2, 2.5, 3, 3.5, 4, 4.5, 5, 6, 7, 9, 12])
_DELAYS, _DEGREES, _WIDTHS = (1, 2, 4, 8, 16), (2, 3, 5, 7), (2, 4, 8, 16, 24)
_WAVENUMBERS = (2.0, 4.0, 8.0)
# These bound the cost: the terms of a map, the folds, and the runs that each simulates.
_MOST_TERMS, _MOST_FOLDS, _MOST_SIMULATED = 1000, 3, 3
# More terms must lower the held-out error to this share, since a few runs measure it roughly.
_MARGIN = 0.9
# A map must stay within this many ranges of the data, for ten times the length of a run.
_BOUNDED, _LONGER = 5.0, 10


class Wishes(NamedTuple):
    """What the user has fixed. None is to be chosen."""

    n_delay: int | None
    degree: int | None
    ridge: float | None
    refine: bool | None


class Fold(NamedTuple):
    """The numbers of the runs to fit, and the runs to simulate."""

    kept: list[int]
    held_out: list[Run]


class Trial(NamedTuple):
    """How one kind of map did, at its best ridge."""

    error: float
    terms: Terms
    ridge: float
    #: For each fold, its map; and for each held-out run, its simulation.
    maps: list[Map]
    paths: list[Array]
    is_refined: bool = False
    #: The same terms at the next stiffer ridges.
    stiffer: tuple["Trial", ...] = ()


def _folds(runs: list[Run]) -> tuple[list[Run], list[Fold]]:
    """Give the runs to fit to in trials, and the folds. One run gives up its last quarter."""
    if len(runs) == 1:
        head, tail = runs[0].cut(3 * (len(runs[0].states) - 1) // 4)
        return [head], [Fold([0], [tail])]
    if len(runs) == 2:  # What one run alone can teach says little of two, so halves take turns.
        halves = [half for run in runs for half in run.cut(len(run.states) // 2)]
        others = [[kept for kept in range(4) if kept != held] for held in range(4)]
        return halves, [Fold(kept, [half]) for kept, half in zip(others, halves, strict=True)]
    points = np.array([run.parameters[0] for run in runs])
    at_ends = np.hstack([points == points.min(axis=0), points == points.max(axis=0)])
    # To reach a run that lies beyond the others would be extrapolation.
    inner = np.flatnonzero(~at_ends.any(axis=1))
    if len(inner) < 2:
        inner = np.flatnonzero(~at_ends[:, at_ends.sum(axis=0) == 1].any(axis=1))
    inner = inner if len(inner) else np.arange(len(runs))
    count = min(len(inner), _MOST_FOLDS * int(np.clip(len(runs) // 5, 1, _MOST_SIMULATED)))
    chosen = inner[np.linspace(0, len(inner) - 1, count).round().astype(int)]
    groups = [chosen[fold::_MOST_FOLDS] for fold in range(min(_MOST_FOLDS, count))]
    return runs, [
        Fold([run for run in range(len(runs)) if run not in group], [runs[run] for run in group])
        for group in groups
    ]


class Search:
    """Tries maps on `runs`. `sizes` undo the scaling of each variable, for the errors."""

    def __init__(self, runs: list[Run], sizes: Array, wishes: Wishes, rounding: float) -> None:
        self.runs, self.sizes, self.wishes, self.rounding = runs, sizes, wishes, rounding
        self.fitted, self.folds = _folds(runs)
        self.held_out = [run for fold in self.folds for run in fold.held_out]
        self.ridges = _RIDGES if wishes.ridge is None else np.array([max(wishes.ridge, 1e-14)])
        self.trials: dict[Terms, Trial] = {}
        self.n_variables, self.n_inputs = runs[0].states.shape[1], runs[0].inputs.shape[1]

    def _error(self, paths: list[Array]) -> float:
        pairs = zip(paths, self.held_out, strict=True)
        missed = [(path - run.states[run.first + 1 :]) * self.sizes for path, run in pairs]
        return float(np.sqrt(np.square(np.vstack(missed)).sum(axis=1).mean()) / self.sizes.max())

    def _simulate(self, kinds: list[list[Map]]) -> list[list[Array]]:
        """Give the held-out runs' paths for each kind of map, which has one map a fold."""
        pairs = [
            (found, run)
            for maps in kinds
            for found, fold in zip(maps, self.folds, strict=True)
            for run in fold.held_out
        ]
        paths, count = simulate_runs(pairs), len(self.held_out)
        return [paths[start : start + count] for start in range(0, len(paths), count)]

    def _try(self, terms: Terms) -> Trial:
        if terms not in self.trials:
            reporter()(f"model {1 + len(self.trials)}, of degree {terms.degree}")
            equations = LeastSquares(terms, self.fitted)
            by_fold = [equations.solve(fold.kept, self.ridges) for fold in self.folds]
            kinds = [list(maps) for maps in zip(*by_fold, strict=True)]
            if terms.n_delay > 1:
                starters = self._try(terms._replace(n_delay=1)).maps
                kinds += [
                    [found._replace(starter=own) for found, own in zip(maps, starters, strict=True)]
                    for maps in kinds
                ]
            paths = self._simulate(kinds)
            errors = np.array([*map(self._error, paths)])
            best = int(np.argmax(errors <= 1.02 * errors.min()))  # The stiffest that is as good.
            count = len(self.ridges)
            first, *stiffer = (
                Trial(float(errors[i]), terms, self.ridges[i % count], kinds[i], paths[i])
                for i in range(best, best - min(3, 1 + best % count), -1)
            )
            self.trials[terms] = first._replace(stiffer=tuple(stiffer))
        return self.trials[terms]

    def _is_possible(self, terms: Terms) -> bool:
        n_terms = used_terms(terms, self.runs[0]).sum()
        return n_terms <= _MOST_TERMS and 4 * terms.n_delay <= max(
            len(r.states) for r in self.fitted
        )

    def _climb(self, best: Trial, ladder: Iterator[Terms], patience: int = 1) -> Trial:
        """Try ever richer terms, until `patience` of them in a row are no better than the last."""
        last, n_failed = np.inf, 0
        for terms in ladder:
            if best.error <= self.rounding or not self._is_possible(terms):
                break
            trial = self._try(terms)
            best = trial if trial.error < _MARGIN * best.error else best
            n_failed = 0 if trial.error < _MARGIN * last else n_failed + 1
            if n_failed >= patience:
                break
            last = min(last, trial.error)
        return best

    def _with_delays(self, best: Trial) -> Trial:
        delays = (self.wishes.n_delay,) if self.wishes.n_delay else _DELAYS
        ladder = (best.terms._replace(n_delay=count) for count in delays)
        return self._climb(best, ladder, 2 if best.terms.degree == 1 else 1)

    def _with_parameters(self, best: Trial) -> Trial:
        points = np.array([run.parameters for run in self.runs])
        if not points.size:
            return best
        start, most = best.terms, max(len(np.unique(column)) for column in points[:, 0].T) - 1
        for is_logged in (False, True)[: 1 + (not np.allclose(points[:, 0], points[:, 1]))]:
            degrees = range(1, min(most, 4) + 1)
            ladder = (start._replace(parameter_degree=d, is_logged=is_logged) for d in degrees)
            best = self._climb(best, ladder)
        return best

    def _with_products(self, best: Trial, start: Terms) -> Trial:
        n, wished = self.n_variables, self.wishes.degree
        widths = sorted({min(width, n) for width in _WIDTHS})
        for degree in (wished,) if wished else _DEGREES[: 2 if n > 4 else None]:
            ladder = (start._replace(degree=degree, n_multiplied=width) for width in widths)
            best = self._climb(best, ladder, 3 if degree == 2 else 2)
        if not wished and n <= _WIDTHS[2]:
            wavy = start._replace(degree=2, n_multiplied=n)
            best = self._climb(best, (wavy._replace(wavenumber=k) for k in _WAVENUMBERS))
        # Many flows settle on a surface, on which a few variables carry all the others.
        for width in (width for width in (2, 3) if width < n):
            few = start._replace(n_states=width, n_multiplied=width)
            degrees = (wished,) if wished else _DEGREES[1:]
            best = self._climb(best, (few._replace(degree=degree) for degree in degrees))
        return best

    def _polished(self, best: Trial) -> Trial:
        best = self._with_parameters(best)
        terms = best.terms
        if terms.size > terms.n_quadratic:
            flags = product(
                {False, terms.n_inputs > 0 and terms.degree > 2},
                {False, terms.parameter_degree > 0},
            )
            for inputs, parameters in sorted(flags):
                richer = terms._replace(higher_inputs=inputs, higher_parameters=parameters)
                best = self._climb(best, iter([richer]))
        return self._with_delays(best)

    def _refined(self, trial: Trial) -> Trial:
        maps = [
            refine(found, [self.fitted[run] for run in fold.kept if not self.fitted[run].first])
            for found, fold in zip(trial.maps, self.folds, strict=True)
        ]
        (paths,) = self._simulate([maps])
        return trial._replace(error=self._error(paths), maps=maps, paths=paths, is_refined=True)

    def ranked(self) -> list[Trial]:
        """Give the trials, with the best first."""
        wishes, has_parameters = self.wishes, int(self.runs[0].parameters.size > 0)
        start = Terms(self.n_variables, self.n_inputs, wishes.n_delay or 1, 1, 0, has_parameters)
        if (wishes.degree or 1) > 1:
            start = start._replace(degree=wishes.degree or 1, n_multiplied=min(2, self.n_variables))
        best = self._with_parameters(self._with_delays(self._try(start)))
        if wishes.degree != 1:
            plain = best.terms._replace(n_delay=start.n_delay)
            plain = plain._replace(parameter_degree=min(plain.parameter_degree, 2))
            for terms in dict.fromkeys([plain, best.terms] if self.n_variables <= 4 else [plain]):
                best = self._with_products(best, terms)
            # What is worth adding changes once something else has been added.
            best = self._polished(self._polished(best))
        trials = sorted(self.trials.values(), key=lambda trial: (trial is not best, trial.error))
        small = [trial for trial in trials if n_unknowns(trial.maps[0]) <= MOST_UNKNOWNS]
        # A refit on whole runs cannot mend what a small map's variables do not hold.
        is_hopeful = small and small[0].error < 3 * best.error and best.error > self.rounding
        if small and (is_hopeful if wishes.refine is None else wishes.refine):
            refined = self._refined(small[0])
            is_better = refined.error < (1.0 if wishes.refine else _MARGIN) * best.error
            trials.insert(0 if is_better else len(trials), refined)
        return trials

    def _stays_bounded(self, found: Map) -> bool:
        """Whether some runs stay near the data when their inputs go back and forth for long."""
        pairs = []
        for run in self.runs[:: max(1, len(self.runs) // 3)]:
            inputs = np.vstack([run.inputs, run.inputs[::-1]] * (_LONGER // 2))
            pairs.append((found, run._replace(inputs=inputs)))
        return all(np.abs(path).max() < _BOUNDED for path in simulate_runs(pairs))

    def _finish(self, trial: Trial) -> Map:
        everyone = list(range(len(self.runs)))
        (found,) = LeastSquares(trial.terms, self.runs).solve(everyone, np.array([trial.ridge]))
        if trial.maps[0].starter is not None:
            found = found._replace(starter=self.starter(trial))
        return refine(found, self.runs) if trial.is_refined else found

    def starter(self, trial: Trial) -> Map:
        """The map like that of `trial`, but without delays, fitted to all runs."""
        return self._finish(self._try(trial.terms._replace(n_delay=1)))

    def restart_error(self, trial: Trial) -> float:
        """The error of held-out runs when they start from one state in their middle."""
        starters, missed = self._try(trial.terms._replace(n_delay=1)).maps, []
        for found, starter, fold in zip(trial.maps, starters, self.folds, strict=True):
            for run in fold.held_out:
                late = slice((run.first + len(run.states)) // 2 - 1, None)
                run = Run(run.states[late], run.inputs[late], run.parameters)
                (path,) = simulate_runs([(found._replace(starter=starter), run)])
                missed.append((path - run.states[1:]) * self.sizes)
        return float(np.sqrt(np.square(np.vstack(missed)).sum(axis=1).mean()) / self.sizes.max())

    def best(self) -> tuple[Map, Trial]:
        """Fit the best kind of map to all runs; or if it is unstable, one nearly as good."""
        first, *rest = self.ranked()
        found = self._finish(first)
        if first.error > self.rounding and not self._stays_bounded(found):
            others = [*first.stiffer, *rest, *(t for trial in rest for t in trial.stiffer)]
            near = [trial for trial in others if trial.error < 4 * first.error]
            for trial in sorted(near, key=lambda trial: trial.error)[:6]:
                if self._stays_bounded(other := self._finish(trial)):
                    return other, trial
        return found, first
