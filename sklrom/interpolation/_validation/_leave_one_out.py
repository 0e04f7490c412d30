"""The errors of schemes on runs that are left out, one at a time."""

from functools import cache
from typing import Any

import numpy as np

from sklrom._core.coordinates import Array
from sklrom.interpolation._runs._runs import Indices
from sklrom.interpolation._schemes import _weights
from sklrom.interpolation._schemes._axes import Axes
from sklrom.interpolation._schemes._design import Design
from sklrom.interpolation._schemes._scheme import Interpolant, Scheme, fixes_tail, kriging_left_out

# These bound the cost: the runs held out by one inverse, and the largest such inverse; then the
# runs held out by fitting a scheme again, and the nearest others that it is fitted to.
_MOST_HELD_OUT, _MOST_RUNS_INVERTED = 150, 1200
_MOST_REFITS, _MOST_RUNS_REFITTED = 24, 200


def folds(parameters: Array, count: int, n_others: int) -> list[tuple[int, Indices]]:
    """Give up to `count` runs, each with its nearest others.

    They are inner ones, if there are any, since to predict the others is to extrapolate. In a
    scattered design most runs are at some edge, and so are most queries, so all runs count.
    """
    points = Axes(parameters)(parameters)
    inner = np.flatnonzero(((points > points.min(axis=0)) & (points < points.max(axis=0))).all(1))
    if len(inner) < (1 if len(points) == 3 else 2) or Design(parameters).has_no_inner_runs:
        inner = np.arange(len(points))
    held_out = inner[np.unique(np.linspace(0, len(inner) - 1, count).round().astype(int))]
    distances = np.linalg.norm(points - points[held_out, None], axis=2)
    distances[np.arange(len(held_out)), held_out] = -1
    nearest = np.argsort(distances.round(5), axis=1, kind="stable")[:, 1 : 1 + n_others]
    return [(int(run), np.sort(others)) for run, others in zip(held_out, nearest, strict=True)]


class LeaveOneOut:
    """Holds out some of the runs at `parameters`, whose `numbers` are those among all runs."""

    def __init__(self, parameters: Array, numbers: Indices) -> None:
        self._parameters, self._numbers = parameters, numbers
        # On a line the schemes must be fitted again for each run, and in more dimensions need not.
        is_line = Axes(parameters)(parameters).shape[1] < 2
        count = _MOST_REFITS if is_line or len(numbers) > _MOST_RUNS_INVERTED else _MOST_HELD_OUT
        count = count // 3 if count == _MOST_REFITS and len(numbers) > 100 else count
        self._folds = folds(parameters, count, _MOST_RUNS_REFITTED)
        #: The places of the runs that are held out.
        self.runs = np.array([run for run, _ in self._folds])
        self.has_no_inner_runs = Design(parameters).has_no_inner_runs
        self._weights: dict[Scheme, Array | None] = {}
        self._axes = cache(lambda *options: Axes(parameters, *options)(parameters))
        self._keeps_form: dict[tuple[Any, ...], bool] = {}

    def _keeps_its_form(self, points: Array, kernel: str) -> bool:
        """Whether leaving out a run keeps the polynomial tail, and hardly moves the axes."""
        held = points[self.runs]
        is_inner = ((held > points.min(axis=0)) & (held < points.max(axis=0))).all()
        if not (is_inner or self.has_no_inner_runs):
            return False
        # A point that the polynomial tail cannot do without has a leverage of 1.
        basis = np.linalg.qr(_weights.monomials(points, kernel))[0]
        return fixes_tail(points, kernel) and np.square(basis[self.runs]).sum(1).max() < 1 - 1e-6

    def _measure(self, scheme: Scheme) -> Array | None:
        parameters, runs = self._parameters, self.runs
        if scheme.tuned:
            return kriging_left_out(parameters, scheme, runs, self._numbers[runs])
        if scheme.method == "rbf" and len(parameters) <= _MOST_RUNS_INVERTED:
            points, kernel = self._axes(scheme.log_axes, scheme.ignored), str(scheme.kernel)
            if kernel == "quintic" and not fixes_tail(points, kernel):
                return self.weights(scheme._replace(kernel="cubic"))
            if (
                key := (scheme.log_axes, scheme.ignored, kernel == "quintic")
            ) not in self._keeps_form:
                self._keeps_form[key] = self._keeps_its_form(points, kernel)
            if self._keeps_form[key]:
                weights = _weights.radial_misses(points, kernel, scheme.width)[runs]
                weights[np.arange(len(runs)), runs] += 1
                return weights
        return self._refit(scheme)

    def _refit(self, scheme: Scheme) -> Array:
        parameters = self._parameters
        weights = np.zeros((len(self.runs), len(parameters)))
        for row, (run, others) in zip(weights, self._folds, strict=True):
            blind = scheme.blind_to(self._numbers[run])
            row[others] = Interpolant(parameters[others], blind)(parameters[[run]])
        return weights

    def weights(self, scheme: Scheme) -> Array | None:
        """The weights with which the others predict each run that is held out, if there are any."""
        if scheme not in self._weights:
            try:
                weights = self._measure(scheme)
            except np.linalg.LinAlgError:
                weights = None
            is_finite = weights is not None and np.isfinite(weights).all()
            self._weights[scheme] = weights if is_finite else None
        return self._weights[scheme]


class LeaveLevelsOut(LeaveOneOut):
    """With each run, also holds out those that share the value of a parameter with it.

    On a grid, kriging can follow the line through a held-out run, and know nothing between lines.
    """

    @classmethod
    def of(cls, parameters: Array, numbers: Indices) -> "LeaveLevelsOut | None":
        """Give None if no runs share such values, as in a Latin hypercube."""
        n_levels = np.array([len(np.unique(column)) for column in parameters.T])
        gridded = parameters[:, (n_levels > 2) & (n_levels <= len(parameters) / 2)]
        if not gridded.size:
            return None
        self = cls(parameters, numbers)
        self._folds = [
            (
                run,
                apart if len(apart := others[(gridded[others] != gridded[run]).all(1)]) else others,
            )
            for run, others in folds(parameters, _MOST_REFITS // 2, _MOST_RUNS_REFITTED)
        ]
        self.runs = np.array([run for run, _ in self._folds])
        return self

    def _measure(self, scheme: Scheme) -> Array:
        return self._refit(scheme)
