"""Choosing a scheme by the errors with which it predicts each run from the others."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sklrom._core.coordinates import Array
from sklrom._core.linalg import with_fewer_columns
from sklrom._core.progress import reporter
from sklrom.interpolation._runs._runs import Indices, Runs
from sklrom.interpolation._schemes._axes import Axes
from sklrom.interpolation._schemes._candidates import candidates, log_axes
from sklrom.interpolation._schemes._kriging import KERNELS, Hyperparameters, first_guess, tune
from sklrom.interpolation._schemes._scheme import N_FOLDS, Scheme, with_sizes
from sklrom.interpolation._validation._leave_one_out import LeaveLevelsOut, LeaveOneOut

#: With few runs the leave-one-out error is noisy, so a rival must beat the first choice clearly.
MARGIN = 0.85
# The powers of the runs' sizes that are interpolated apart: the root, none, or the whole size.
# The root comes first, as the safest: its bands cover most.
_SIZE_EXPONENTS = (0.5, 0.0, 1.0)
# With fewer runs, kriging has too little to be tuned on once a fold is left out.
_FEWEST_RUNS = 2 * N_FOLDS
# With this many runs for each hyperparameter, tuning hardly flatters a leave-one-out error.
_RUNS_A_HYPERPARAMETER = 10
# A column that all but follows from others may hold only rounding, which a scheme can fit by luck.
# So one that keeps such a column must be this many times better.
_THIN = 5.0
# The most by which a scheme's weights may miss a run's own, so that it is given back to 4 digits.
_LARGEST_MISS = 1e-4


def is_clearly_better(errors: Array, others: Array) -> bool:
    """Whether `errors`, one a held-out run, are below `others` by the gap's standard error."""
    if not np.isfinite([errors, others]).all():
        return bool(errors.sum() < others.sum())
    gains = others - errors
    return bool(gains.mean() > gains.std() / np.sqrt(len(gains)))


class Selection:
    """Chooses among the schemes that `method` and `kernel` allow, for tables of `some` runs."""

    def __init__(self, runs: Runs, some: Indices, method: str, kernel: str) -> None:
        self._runs, self._some, self._parameters = runs, some, runs.parameters[some]
        self._plain = candidates(runs.parameters, method, kernel)
        self._left_out = LeaveOneOut(self._parameters, some)
        self._level_out = LeaveLevelsOut.of(self._parameters, some)
        varies = Axes(runs.parameters, (), self._plain[0].ignored).varies
        self._first_guess, self._n_axes = first_guess(runs.parameters, varies), int(varies.sum())
        self._size_scheme: Scheme | None = None
        self._solvable: dict[Scheme, bool] = {}

    def _errors(self, scheme: Scheme, table: Array, folds: LeaveOneOut | None = None) -> Array:
        """The norm of each held-out run's error."""
        folds = folds or self._left_out
        held_out, weights = folds.runs, folds.weights(scheme.for_shapes)
        if scheme.size_exponent and weights is not None and self._runs.sizes is not None:
            of_sizes = folds.weights(scheme.for_sizes)
            sizes = self._runs.sizes[self._some] ** scheme.size_exponent
            weights = None if of_sizes is None else with_sizes(weights, of_sizes, sizes)
        if weights is None:
            return np.full(len(held_out), np.inf)
        penalty = _THIN if len(scheme.ignored) < len(self._plain[0].ignored) else 1.0
        return penalty * np.linalg.norm(weights @ table - table[held_out], axis=1)

    def _is_solvable(self, scheme: Scheme) -> bool:
        """Whether the weights give back the runs, as those of a wide kernel on a cluster do not."""
        if scheme.method == "rbf" and (scheme := scheme.for_shapes) not in self._solvable:
            try:
                weights = self._runs.interpolant(self._some, scheme)(self._parameters)
                misses = np.abs(weights - np.eye(len(weights))).max()
                self._solvable[scheme] = bool(misses < _LARGEST_MISS)
            except np.linalg.LinAlgError:
                self._solvable[scheme] = False
        return self._solvable.get(scheme, True)

    def _best_of(self, schemes: list[Scheme], table: Array, margin: float) -> Scheme:
        """Give the scheme of least error; or the first, unless that one is better by `margin`."""
        errors = np.array([self._errors(scheme, table).sum() for scheme in schemes])
        enough = margin * errors[0] - 1e-9 * np.linalg.norm(table)
        better = (schemes[index] for index in errors.argsort() if errors[index] < enough)
        return next(filter(self._is_solvable, better), schemes[0])

    def _safest_of(self, schemes: list[Scheme], table: Array) -> Scheme:
        """Give the best scheme. In a design study, where chance counts, the first has priority."""
        first, *others = schemes
        if self._left_out.has_no_inner_runs:
            errors = self._errors(first, table)
            others = [s for s in others if is_clearly_better(self._errors(s, table), errors)]
        return self._best_of([first, *others], table, 1.0)

    def _beats(self, rival: Scheme, plain: Scheme, table: Array) -> bool:
        """Whether `rival` is better by more than chance; on a grid, also between its lines."""
        for folds in filter(None, [self._left_out, self._level_out if rival.tuned else None]):
            errors, others = (self._errors(scheme, table, folds) for scheme in (rival, plain))
            # One error scatters by about its own size, so the mean of n by that over the root of n.
            chance = len(errors) ** -0.5
            if len(errors) >= _FEWEST_RUNS and np.isfinite(gains := others - errors).all():
                # Enough errors show their own scatter, which is less where noise makes up most.
                chance *= min(1, 3 * gains.std() / (others.mean() or 1.0))
            if rival.tuned and not plain.tuned and folds.has_no_inner_runs:
                # In a design study, kriging has the benefit of the doubt.
                chance = -(len(errors) ** -0.5)
            if not errors.sum() < (1 - chance) * others.sum():
                return False
        return True

    def _tuned(self, kernel: str, table: Array, rows: Any, near: Scheme | None = None) -> tuple:
        reporter()("tuning kriging")
        start = Hyperparameters(*near.tuned[0]) if near and near.tuned else self._first_guess
        return tuple(tune(kernel, start, self._parameters[rows], table[rows]))

    def _kriging(
        self, kernel: str, table: Array, exponent: float = 0.0, near: Scheme | None = None
    ) -> Scheme:
        """Tune a kernel on all runs, which flatters its leave-one-out error."""
        tuned = self._tuned(kernel, self._shapes(table, exponent), slice(None), near)
        logged = [
            axis for axes in log_axes(self._parameters) for axis in axes if tuned[3][axis] < 0.5
        ]
        scheme = Scheme("gp", kernel, None, tuple(logged), (), self._plain[0].ignored, (tuned,))
        return self._apart(scheme, exponent)

    def _cross_tuned(self, scheme: Scheme, table: Array) -> Scheme:
        """Tune again without each fold of the runs, so that no held-out run was tuned on."""
        if not scheme.tuned or len(table) >= _RUNS_A_HYPERPARAMETER * (2 * self._n_axes + 1):
            return scheme
        shapes, kernel = self._shapes(table, scheme.size_exponent), str(scheme.kernel)
        more = [
            self._tuned(kernel, shapes, self._some % N_FOLDS != fold) for fold in range(N_FOLDS)
        ]
        return scheme._replace(tuned=(scheme.tuned[0], *more))

    def _shapes(self, table: Array, exponent: float) -> Array:
        sizes = self._runs.sizes
        return table if sizes is None else table / sizes[self._some, None] ** exponent

    def _apart(self, scheme: Scheme, exponent: float) -> Scheme:
        """Give `scheme` with that power of the runs' sizes interpolated apart."""
        if not exponent or (sizes := self._runs.sizes) is None:
            return scheme
        if self._size_scheme is None:
            self._size_scheme = self.choose(np.log(sizes[self._some]), None, False, True)
        return scheme._replace(size_exponent=exponent, size_scheme=tuple(self._size_scheme))

    def _krigings(
        self, table: Array, exponents: Sequence[float], first: Scheme | None
    ) -> list[Scheme]:
        """Give kriging with each kernel, and the power of the sizes that suits the first."""
        if len(table) < _FEWEST_RUNS or (self._n_axes < 2 and first and not first.tuned):
            return []
        # After a `first` choice, only the hyperparameters are in question.
        kernel = str(first.kernel) if first and first.tuned else "matern"
        schemes = [self._kriging(kernel, table, exponents[0], first)]
        # On a line it adds little to the kernels but its nugget, and its bands cover less.
        if self._n_axes < 2 and not Hyperparameters(*schemes[0].tuned[0]).scatters:
            return []
        if first is None:
            schemes += [self._kriging(kernel, table, power, schemes[0]) for power in exponents[1:]]
            best = self._safest_of(schemes, table)
            schemes = [best, self._kriging("gaussian", table, best.size_exponent, best)]
        return schemes

    def choose(self, table: Array, first: Scheme | None, has_sizes: bool, can_tune: bool) -> Scheme:
        """Give the scheme that best predicts each row of `table`, one a run.

        Only a clearly better one displaces `first`. `has_sizes` says that the rows are in
        proportion to the runs' sizes, as their values from the origin are, but not their clocks.
        With `can_tune`, kriging and sizes apart are weighed against the best plain scheme.
        """
        table, schemes = table.reshape(len(self._some), -1), self._plain
        # The errors depend only on the inner products of the rows, which take fewer columns.
        table = with_fewer_columns(table) if table.shape[1] > 4 * len(table) else table
        if schemes[0].method == "gp":
            kernels = list(KERNELS) if len(table) >= _FEWEST_RUNS else ["matern"]
            schemes = [self._kriging(kernel, table) for kernel in kernels]
        schemes = schemes if first is None else list(dict.fromkeys([first, *schemes]))
        if len(table) < 4:
            return schemes[0]
        best = self._best_of(schemes, table, MARGIN) if len(schemes) > 1 else schemes[0]
        if not can_tune:
            return best if best is first else self._cross_tuned(best, table)
        if self._errors(best, table).sum() <= 1e-9 * np.linalg.norm(table):
            return best
        exponents: Sequence[float] = (
            _SIZE_EXPONENTS if has_sizes and self._runs.sizes is not None else (0.0,)
        )
        exponents = exponents if first is None else (first.size_exponent,)
        # Tuning again seldom lowers an error, so it is spared where the flattered one loses.
        rivals = [
            self._cross_tuned(scheme, table)
            for scheme in self._krigings(table, exponents, first)
            if self._beats(scheme, best, table)
        ]
        rivals += [
            self._best_of([self._apart(scheme, exponent) for scheme in self._plain], table, MARGIN)
            for exponent in exponents
            if exponent
        ]
        rivals = [s for s in rivals if self._is_solvable(s) and self._beats(s, best, table)]
        return self._safest_of(rivals, table) if rivals else best
