"""Choosing a map's terms and ridge by simulating runs that it has not seen."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from sklrom._core.coordinates import Array
from sklrom._core.progress import reporter
from sklrom.operators._folds import Fold, error_folds, search_folds
from sklrom.operators._least_squares import LeastSquares, used_terms
from sklrom.operators._map import Map, simulate_runs
from sklrom.operators._refine import MOST_UNKNOWNS, n_unknowns, refine
from sklrom.operators._runs import Run
from sklrom.operators._terms import Terms

# Ladders, in which neighbours differ enough to simulate differently.
_RIDGES = 10.0 ** -np.array([1, 2, 2.5, 3, 3.5, 4, 4.5, 5, 6, 7, 9, 12])
_DELAYS, _DEGREES, _WIDTHS = (1, 2, 4, 8, 16), (2, 3, 5, 7), (2, 4, 8, 16, 24)
_WAVENUMBERS = (2.0, 4.0, 8.0)
# These bound the cost: the terms of a map, and the equations of a trial, four for each.
MOST_TERMS, _MOST_EQUATIONS = 1000, 4000
# More terms must lower the held-out error to this share, since a few runs measure it roughly.
MARGIN = 0.9
# A map must stay within this many ranges of the data, for ten times the length of a run.
_BOUNDED, _LONGER = 5.0, 10


class Wishes(NamedTuple):
    """What the user has fixed. None is to be chosen."""

    n_delay: int | None
    degree: int | None
    ridge: float | None
    refine: bool | None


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


class Search:
    """Tries maps on `runs`. `sizes` undo the scaling of each variable, for the errors."""

    def __init__(self, runs: list[Run], sizes: Array, wishes: Wishes, rounding: float) -> None:
        self.runs, self.sizes, self.wishes, self.rounding = runs, sizes, wishes, rounding
        self.fitted, self.folds = search_folds(runs)
        self.held_out = [run for fold in self.folds for run in fold.held_out]
        self.ridges = _RIDGES if wishes.ridge is None else np.array([max(wishes.ridge, 1e-14)])
        self.trials: dict[Terms, Trial] = {}
        self.n_variables, self.n_inputs = runs[0].states.shape[1], runs[0].inputs.shape[1]

    def misses(self, paths: list[Array]) -> list[Array]:
        """Give the simulations `paths` of the held-out runs, less their states."""
        pairs = zip(paths, self.held_out, strict=True)
        return [path - run.states[run.first + 1 :] for path, run in pairs]

    def _norm(self, misses: list[Array]) -> float:
        squares = np.square(np.vstack(misses) * self.sizes).sum(axis=1)
        return float(np.sqrt(squares.mean()) / self.sizes.max())

    def _error(self, paths: list[Array]) -> float:
        return self._norm(self.misses(paths))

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
            equations = LeastSquares(terms, self.fitted, _MOST_EQUATIONS)
            by_fold = equations.solve([fold.left_out for fold in self.folds], self.ridges)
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
        longest = max(len(run.states) for run in self.folds[0].kept(self.fitted))
        return used_terms(terms, self.runs[0]).sum() <= MOST_TERMS and 4 * terms.n_delay <= longest

    def _climb(self, best: Trial, ladder: Iterator[Terms], patience: int = 1) -> Trial:
        """Try ever richer terms, until `patience` of them in a row are no better than the last."""
        last, n_failed = np.inf, 0
        for terms in ladder:
            if best.error <= self.rounding or not self._is_possible(terms):
                break
            trial = self._try(terms)
            best = trial if trial.error < MARGIN * best.error else best
            n_failed = 0 if trial.error < MARGIN * last else n_failed + 1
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
            refine(found, fold.kept(self.fitted))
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
            is_better = refined.error < (1.0 if wishes.refine else MARGIN) * best.error
            trials.insert(0 if is_better else len(trials), refined)
        return trials

    def error_with_parameters(self, trial: Trial) -> float:
        """The error of a map like that of another search's `trial`, or of a linear one, here."""
        own = trial.terms._replace(parameter_degree=max(1, trial.terms.parameter_degree))
        linear = Terms(self.n_variables, self.n_inputs, own.n_delay, parameter_degree=1)
        return min(self._try(t).error for t in (own, linear) if t is linear or self._is_possible(t))

    def _stays_bounded(self, found: Map) -> bool:
        """Whether some runs stay near the data when their inputs go back and forth for long."""
        pairs = []
        for run in self.runs[:: max(1, len(self.runs) // 3)]:
            inputs = np.vstack([run.inputs, run.inputs[::-1]] * (_LONGER // 2))
            pairs.append((found, run._replace(inputs=inputs)))
        return all(np.abs(path).max() < _BOUNDED for path in simulate_runs(pairs))

    def _refit(self, trial: Trial, runs: list[Run], folds: list[Fold], most: float) -> list[Map]:
        """For each fold, fit a map like that of `trial` to the `most` equations of its `runs`."""
        left_out, ridges = [fold.left_out for fold in folds], np.array([trial.ridge])
        maps = [found for (found,) in LeastSquares(trial.terms, runs, most).solve(left_out, ridges)]
        if trial.maps[0].starter is not None:
            plain = self._try(trial.terms._replace(n_delay=1))
            starters = self._refit(plain, runs, folds, _MOST_EQUATIONS)
            maps = [found._replace(starter=own) for found, own in zip(maps, starters, strict=True)]
        if trial.is_refined:
            maps = [refine(found, fold.kept(runs)) for found, fold in zip(maps, folds, strict=True)]
        return maps

    def _finish(self, trial: Trial, most_equations: float = np.inf) -> Map:
        return self._refit(trial, self.runs, [Fold([], [])], most_equations)[0]

    def starter(self, trial: Trial) -> Map:
        """The map like that of `trial`, but without delays, fitted to all runs."""
        return self._finish(self._try(trial.terms._replace(n_delay=1)), _MOST_EQUATIONS)

    def cross_validate(self, trial: Trial) -> tuple[list[Fold], list[Map], int]:
        """Give more folds than the trials had, their maps like `trial`, and the number of runs."""
        runs, folds = error_folds(self.runs)
        return folds, self._refit(trial, runs, folds, _MOST_EQUATIONS), len(runs)

    def error_in_folds_of(self, other: "Search", trial: Trial) -> float:
        """The error of a map like that of `trial`, on the runs that another search holds out."""
        maps = self._refit(trial, self.fitted, other.folds, _MOST_EQUATIONS)
        parameters = [[self.fitted[i].parameters for i in fold.left_out] for fold in other.folds]
        pairs = [
            (found, run._replace(parameters=point))
            for found, fold, points in zip(maps, other.folds, parameters, strict=True)
            for run, point in zip(fold.held_out, points, strict=True)
        ]
        return other._error(simulate_runs(pairs))

    def restart_error(self, trial: Trial) -> float:
        """The error of held-out runs when they start from one state in their middle."""
        starters, missed = self._try(trial.terms._replace(n_delay=1)).maps, []
        for found, starter, fold in zip(trial.maps, starters, self.folds, strict=True):
            for run in fold.held_out:
                late = slice((run.first + len(run.states)) // 2 - 1, None)
                run = Run(run.states[late], run.inputs[late], run.parameters)
                (path,) = simulate_runs([(found._replace(starter=starter), run)])
                missed.append(path - run.states[1:])
        return self._norm(missed)

    def finish(self, trials: list[Trial]) -> tuple[Map, Trial]:
        """Fit the first of `trials` to all runs; or if it is unstable, one nearly as good."""
        first, *rest = trials
        found = self._finish(first)
        if first.error > self.rounding and not self._stays_bounded(found):
            others = [*first.stiffer, *rest, *(t for trial in rest for t in trial.stiffer)]
            near = [trial for trial in others if trial.error < 4 * first.error]
            for trial in sorted(near, key=lambda trial: trial.error)[:6]:
                if self._stays_bounded(other := self._finish(trial)):
                    return other, trial
        return found, first
