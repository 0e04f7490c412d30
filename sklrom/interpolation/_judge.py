"""Choosing among schemes and blends, by how well they predict each run from the others."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import TypeVar

import numpy as np

from sklrom._coordinates import Array, make_queries
from sklrom.interpolation import _weights
from sklrom.interpolation._blend import Blend
from sklrom.interpolation._gp import fit_length_scales
from sklrom.interpolation._runs import Indices, Runs, spread_out
from sklrom.interpolation._scheme import Axes, Recipe, Scheme

AnyBlend = TypeVar("AnyBlend", bound=Blend)

#: With few runs the leave-one-out error is noisy, so a rival must beat the first choice clearly.
MARGIN = 0.85
# These bound the cost. Each refit of a scheme costs the cube of its runs.
_MOST_HELD_OUT, _MOST_RUNS_COMPARED = 24, 200
_MOST_BLENDS_HELD_OUT, MOST_RUNS_BLENDED, _N_TIMES = 8, 64, 64
_LARGEST_MISS = 1e-4
# Runs so far out of step as to leave this error lose some 3% of their amplitude in a blend.
_FAILURE = 0.3


def log_axes(parameters: Array) -> list[tuple[int, ...]]:
    """The sets of parameters worth trying on a log scale: none, or all that are positive."""
    least, most = parameters.min(axis=0), parameters.max(axis=0)
    axes = tuple(np.flatnonzero((least > 0) & (most >= 2 * least)).tolist())
    return [axes] if axes else []


def candidates(parameters: Array, method: str, kernel: str) -> list[Recipe]:
    """The recipes that the arguments leave open, with the safest first."""
    if method not in ("auto", "rbf"):
        return [Recipe(method)]
    kernels = list(_weights.KERNELS) if kernel == "auto" else [kernel]
    recipes = [Recipe("rbf", name, width) for name in kernels for width in _weights.KERNELS[name]]
    if method == "rbf" or kernel != "auto":
        return recipes
    if Axes(parameters)(parameters).shape[1] <= 1:
        recipes = [Recipe("cubic"), Recipe("linear"), *recipes]
    return recipes + [
        recipe._replace(log_axes=axes) for axes in log_axes(parameters) for recipe in recipes
    ]


def _tuned_processes(parameters: Array, runs: Indices, table: Array) -> list[Recipe]:
    """A Gaussian process on each scale, tuned to the `table` of some `runs`."""
    recipes = []
    for logged in [(), *log_axes(parameters)]:
        axes = Axes(parameters, logged)
        found, lengths = fit_length_scales(axes(parameters[runs]), table), np.ones(len(axes.varies))
        lengths[axes.varies] = axes.extent * (
            found if len(found) == len(axes.extent) else found.mean()
        )
        recipes.append(Recipe("gp", None, None, logged, tuple(lengths.tolist())))
    return recipes


def folds(parameters: Array, count: int, n_others: int) -> list[tuple[int, Indices]]:
    """Give up to `count` runs, inner ones if there are any, each with its nearest others."""
    points = Axes(parameters)(parameters)
    inner = np.flatnonzero(((points > points.min(axis=0)) & (points < points.max(axis=0))).all(1))
    if len(inner) < (1 if len(points) == 3 else 2):
        inner = np.arange(len(points))
    held_out = inner[np.unique(np.linspace(0, len(inner) - 1, count).round().astype(int))]
    distances = np.linalg.norm(points - points[held_out, None], axis=2)
    distances[np.arange(len(held_out)), held_out] = -1
    nearest = np.argsort(distances.round(5), axis=1, kind="stable")[:, 1 : 1 + n_others]
    return [(int(run), np.sort(others)) for run, others in zip(held_out, nearest, strict=True)]


class Judge:
    """Holds out runs. `times` are each run's own, and `probe_times` are spread over them all."""

    def __init__(
        self, runs: Runs, times: list[Array], probe_times: Array, method: str, kernel: str
    ) -> None:
        self.runs, self.times, self.probe_times = runs, times, probe_times
        self.recipes = candidates(runs.parameters, method, kernel)
        self._misses: dict[tuple[bytes, Recipe], Array | None] = {}
        self._solvable: dict[tuple[bytes, Recipe], bool] = {}
        self._errors: dict[Blend, float] = {}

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

    def _miss_matrix(self, runs: Indices, recipe: Recipe, held_out: list) -> Array | None:
        """The matrix that turns the runs' values into the errors of those held out."""
        if (key := (runs.tobytes(), recipe)) not in self._misses:
            parameters, matrix = self.runs.parameters[runs], np.zeros((len(held_out), len(runs)))
            try:
                for row, (run, others) in zip(matrix, held_out, strict=True):
                    row[others], row[run] = (
                        Scheme(parameters[others], recipe)(parameters[[run]]),
                        -1,
                    )
                self._misses[key] = matrix
            except np.linalg.LinAlgError:
                self._misses[key] = None
        return self._misses[key]

    def _is_solvable(self, runs: Indices, recipe: Recipe) -> bool:
        """Whether the weights give back the runs, as those of a wide kernel on a cluster do not."""
        if (key := (runs.tobytes(), recipe)) not in self._solvable:
            try:
                weights = self.runs.scheme(runs, recipe)(self.runs.parameters[runs])
                misses = np.abs(weights - np.eye(len(runs))).max()
                self._solvable[key] = recipe.method != "rbf" or bool(misses < _LARGEST_MISS)
            except np.linalg.LinAlgError:
                self._solvable[key] = False
        return self._solvable[key]

    def recipe(self, runs: Indices, table: Array, first: Recipe | None = None) -> Recipe:
        """Give the scheme that best predicts each row of `table`, one for each of `runs`.

        Only a clearly better one displaces `first`.
        """
        recipes, table = self.recipes, table.reshape(len(runs), -1)
        if recipes[0].method == "gp" and len(self.runs) > 1:
            recipes = _tuned_processes(self.runs.parameters, runs, table)
        recipes = recipes if first is None else list(dict.fromkeys([first, *recipes]))
        if len(recipes) == 1 or len(runs) < 4:
            return recipes[0]
        count = _MOST_HELD_OUT if len(runs) <= 100 else _MOST_HELD_OUT // 3
        held_out = folds(self.runs.parameters[runs], count, _MOST_RUNS_COMPARED)
        errors = np.full(len(recipes), np.inf)
        for index, recipe in enumerate(recipes):
            if (matrix := self._miss_matrix(runs, recipe, held_out)) is not None:
                errors[index] = np.linalg.norm(matrix @ table, axis=1).sum()
        enough = MARGIN * errors[0] - 1e-9 * np.linalg.norm(table)
        better = (recipes[index] for index in errors.argsort() if errors[index] < enough)
        return next((recipe for recipe in better if self._is_solvable(runs, recipe)), recipes[0])

    def relative_error(self, predict: Callable[[int, Array, Indices], Array | None]) -> float:
        """Give the error of ``predict(run, times, others)``, relative to the held-out runs."""
        missed, sizes = 0.0, 0.0
        for run, others, times, truth in self.folds:
            try:
                predicted = predict(run, times, others)
            except (np.linalg.LinAlgError, OverflowError):
                predicted = None
            if predicted is None:
                return np.inf
            missed += float(np.linalg.norm(predicted - truth))
            sizes += float(np.linalg.norm(truth))
        return missed / (sizes or 1.0) if np.isfinite(missed) else np.inf

    def error(self, blend: Blend) -> float:
        """Give the relative error of `blend` on the held-out runs."""

        def predict(run: int, times: Array, others: Indices) -> Array:
            return blend.predict(make_queries(times, self.runs.parameters[[run]]), others)

        if blend not in self._errors:
            self._errors[blend] = self.relative_error(predict)
        return self._errors[blend]

    def best(self, blends: Iterable[AnyBlend], margin: float = MARGIN) -> AnyBlend:
        """Give the blend of least error; or the first, unless that one is better by `margin`.

        No blend can predict runs that start at arbitrary phases. Then the best is the one that
        can when it is told the phase, since it keeps their amplitude and frequency.
        """
        first, *rest = blends
        best = min(rest, key=self.error, default=first)
        if best is first or not self.error(best) < margin * self.error(first) - 1e-9:
            best = first
        moving = sum(np.linalg.norm(truth - truth.mean(axis=0)) for *_, truth in self.folds)
        sizes = sum(np.linalg.norm(truth) for *_, truth in self.folds)
        if not rest or self.error(best) * sizes <= _FAILURE * moving:
            return best
        in_phase = {blend: self.relative_error(blend.predict_in_phase) for blend in (first, *rest)}
        rival = min(in_phase, key=in_phase.__getitem__)
        return rival if in_phase[rival] < self.error(best) / 2 else best

    def forecast_times(self) -> Array:
        """Some times after all runs have ended."""
        start, end = self.runs.window
        return end + (end - start) / 4 * (1 + spread_out(12, 1000)) / 1000
