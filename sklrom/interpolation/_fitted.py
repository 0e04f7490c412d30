"""All that other folders need of a fitted interpolator."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sklrom._core.coordinates import Array
from sklrom._core.grouping import distinct_rows
from sklrom._core.memory import row_batches
from sklrom.dynamics._interface import TimeModel
from sklrom.interpolation._alignment._equal_times import EqualTimes
from sklrom.interpolation._runs._blend import Blend
from sklrom.interpolation._runs._coverage import Coverage
from sklrom.interpolation._runs._runs import Indices, Runs, spread_out
from sklrom.interpolation._schemes._axes import Axes
from sklrom.interpolation._schemes._design import Design
from sklrom.interpolation._schemes._hull import Hull
from sklrom.interpolation._schemes._scheme import Scheme
from sklrom.interpolation._validation._cross_validation import MOST_RUNS_BLENDED
from sklrom.interpolation._validation._error_bars import between_runs
from sklrom.interpolation._validation._former_error_bars import error_bars_of, process_deviations
from sklrom.interpolation._validation._leave_one_out import folds

# A few held-out runs tell the size of an error only roughly. Student's t with two or three degrees
# of freedom needs about twice the normal distribution's width.
_MARGIN = 1.8
# A design study has many runs, and the worst of thirty errs by some four times the usual.
_MARGIN_IN_A_STUDY = 2.3
# The mean error over all queries needs less.
_MARGIN_OF_THE_MEAN = 1.25
# The pairs of points that give each parameter's relevance, to about a tenth of itself.
_N_PAIRS = 512


class FittedRuns:
    """The runs and their blend. It takes checked rows of `X`, and gives flat float64 rows."""

    #: Whether the user's rows begin with a time, and the names of the parameters in them.
    has_time = True
    names: list[str] | None = None

    def __init__(self, blend: Blend, probe_times: Array, bounds: Array | None) -> None:
        """`bounds` are those of the training rows. A model from format 1 has none."""
        self._blend, self._runs = blend, blend.runs
        blend.runs.interpolant(blend.runs.everyone, blend.scheme)  # It may refuse these runs.
        self._axes = Axes(blend.runs.parameters, blend.scheme.log_axes, blend.scheme.ignored)
        self._hull, self.design = (
            Hull(blend.runs.parameters, self._axes),
            Design(blend.runs.parameters),
        )
        self._bounds = self.design.box
        if bounds is not None:  # A training row is inside, even if it was merged into a run.
            self._bounds = np.sort([*bounds, *self._bounds], axis=0)[[0, -1]]
        self._bars = None if bounds is None else error_bars_of(blend)
        is_study = bool(blend.scheme.tuned) and self.design.has_no_inner_runs
        #: By how much the errors of held-out runs are widened.
        self.margin = _MARGIN_IN_A_STUDY if is_study else _MARGIN
        self.parameters = blend.runs.parameters
        #: The first and last training times, and some that are spread as they all are.
        self.window, self.probe_times = blend.runs.window, probe_times

    @classmethod
    def of_one(cls, model: TimeModel, window: tuple[float, float], n_outputs: int) -> "FittedRuns":
        """View a model of time as a single run without parameters."""
        times, ranges = np.array(window), np.array([window])
        runs = Runs([model], np.empty((1, 0)), Coverage.of([times]), ranges, n_outputs)
        state = {"scheme": ("linear",), "forecast_scheme": ("linear",), "pooling": None}
        return cls(EqualTimes(runs, state), times, np.empty((2, 0)))

    def with_time(self, X: Array) -> Array:
        """Give the user's rows as the other methods take them, with a time even if steady."""
        return X if self.has_time else np.insert(X, 0, 0, axis=1)

    def predict(self, X: Array) -> Array:
        """Predict from all runs."""
        return self._blend.predict(X)

    def predict_crudely(self, X: Array) -> Array:
        """Predict by a scheme of another order, whose difference shows where runs are too few."""
        scheme = self._blend.scheme
        kernel = "cubic" if "linear" in (scheme.method, scheme.kernel) else "linear"
        crude = Scheme("rbf", kernel, log_axes=scheme.log_axes, ignored=scheme.ignored)
        return self._blend.predict(X, scheme=crude)

    def is_outside(self, X: Array) -> NDArray[np.bool_]:
        """Which rows lie outside the parameters of the runs that serve their time."""
        outside = self._runs.is_outside(X, self._blend.scheme)
        if outside.any():
            points, known = X[:, 1:], self.parameters
            is_within = (points >= self._bounds[0]) & (points <= self._bounds[1])
            points = np.where(is_within, np.clip(points, known.min(0), known.max(0)), points)
            outside &= self._runs.is_outside(np.column_stack([X[:, 0], points]), self._blend.scheme)
        return outside

    def is_outside_hull(self, X: Array) -> NDArray[np.bool_]:
        """Which rows lie well outside the convex hull of runs that do not stand for their box."""
        if self.design.fills_box:
            return np.zeros(len(X), bool)
        points, index = distinct_rows(X[:, 1:])
        return self._hull.is_well_outside(points)[index]

    def held_out(self, count: int) -> list[tuple[int, Indices]]:
        """Give up to `count` runs, inner ones if there are any, each with the runs around it."""
        return folds(self.parameters, count, MOST_RUNS_BLENDED)

    def predict_among(self, X: Array, among: Indices) -> Array:
        """Predict from some of the runs."""
        return self._blend.predict(X, among)

    def unseen_points(self, count: int) -> Array:
        """Give up to `count` points between the runs, spread as queries might be.

        A design study gets four times as many, since its errors differ more from point to point.
        """
        if self.design.has_no_inner_runs:
            return self.design.shuffled(4 * count)
        return between_runs(self.parameters, count)

    def distances(self, points: Array) -> Array:
        """The distance of each point from the nearest run, in ranges of the parameters."""
        known = self._axes(self.parameters)
        return np.array([np.linalg.norm(known - at, axis=1).min() for at in self._axes(points)])

    @cached_property
    def relevance(self) -> Array:
        """The total-effect index of each parameter: the share of variance that involves it.

        This is the estimator of M. Jansen, Comput. Phys. Commun. 117 (1999) 35.
        """
        first, second = self.design.shuffled(2 * _N_PAIRS).reshape(2, _N_PAIRS, -1)
        times = np.resize(self.probe_times[spread_out(_N_PAIRS, len(self.probe_times))], _N_PAIRS)
        base, changes = self.predict(np.column_stack([times, first])), []
        for moved in (*np.eye(first.shape[1], dtype=bool), True):
            others = self.predict(np.column_stack([times, np.where(moved, second, first)]))
            changes.append(np.square(others - base).sum())
        is_constant = changes[-1] <= 1e-24 * np.square(base).sum()
        return np.array(changes[:-1]) / (np.inf if is_constant else changes[-1])

    def times_of(self, run: int, count: int) -> Array:
        """Give `count` times within the data of `run`."""
        return self._runs.times_of(run, count)

    @property
    def has_backtests(self) -> bool:
        """Whether any run's forecast was tested on held-out steps."""
        return any(model.backtest() is not None for model in self._runs.models)

    def _batches(self, X: Array) -> Iterator[slice]:
        """Each row is predicted again for every run that is held out near it."""
        n_errors = 16 + 2 * self.parameters.shape[1] * (self.parameters.shape[1] + 1)
        size = max(4 * len(self._runs), 4 * self._runs.n_outputs)
        return iter(row_batches(len(X), 8 * min(n_errors, 128) * size))

    def deviations(self, X: Array) -> Iterator[tuple[int, Array]]:
        """Give each row's number, and vectors whose outer products sum to its covariance."""
        for batch in self._batches(X):
            if self._bars is None:
                yield from enumerate(process_deviations(self._blend, X[batch]), batch.start)
                continue
            for row, vectors in enumerate(self._bars(X[batch], self.margin), batch.start):
                vectors = vectors[vectors.any(axis=1)]
                is_many = len(vectors) > self._runs.n_outputs
                yield row, np.asarray(np.linalg.qr(vectors, mode="r")) if is_many else vectors

    def typical_errors(self, X: Array) -> Array:
        """Give for each row one error of the size to expect, in a mix of its likely directions."""
        assert self._bars is not None  # Only a loaded model of format 1 has none.
        errors = np.empty((len(X), self._runs.n_outputs))
        for batch in self._batches(X):
            vectors = self._bars(X[batch], _MARGIN_OF_THE_MEAN, is_rough=True)
            mix = np.random.default_rng(0).normal(size=(len(vectors), 1, vectors.shape[1]))
            mixed, sizes = (mix @ vectors)[:, 0], np.linalg.norm(vectors, axis=(1, 2))
            errors[batch] = mixed * (sizes / (np.linalg.norm(mixed, axis=1) + 1e-300))[:, None]
        return errors

    def error_histories(self, X: Array) -> Array:
        """Give errors of interpolation that keep their shape in time, for rows of one run.

        The shape is (n_errors, n_rows, n_outputs). They do not have the `margin`.
        """
        if self._bars is None:
            return np.zeros((0, len(X), self._runs.n_outputs))
        parts = [self._bars.of_interpolation(X[batch]) for batch in self._batches(X)]
        return np.concatenate(parts).swapaxes(0, 1)

    def time_deviations(self, X: Array) -> Array:
        """As `deviations`, of the models of time alone: shape (n_rows, n_vectors, n_outputs)."""
        if self._bars is None:
            return np.zeros((len(X), 0, self._runs.n_outputs))
        return self._bars.of_time(X)

    def spread(self, variances: Array) -> Array:
        """Give the standard deviations of outputs whose `deviations` have these `variances`."""
        # A few vectors all come near zero in some outputs, where the error need not.
        return np.sqrt(variances + (0.25 * variances.mean() if self._bars else 0))
