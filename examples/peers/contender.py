"""What the benchmark asks of every model, and the steps that the peers share."""

from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline

_LARGE = 5_000_000
_SPLINE_MARGIN = 4


class Contender:
    """A model with fixed `settings`.

    `svd` holds the options of the library's SVD. Without it, `fit` is given POD coordinates.
    """

    library = ""
    #: Settings of which `trials` covers every value at once.
    free = ()

    def __init__(self, settings, svd=None):
        self.settings, self.svd = settings, svd

    @classmethod
    def starts(cls, problem):
        """The settings from which searches set out, one for each kind of model, the best first."""
        raise NotImplementedError

    @classmethod
    def axes(cls, problem, start):
        """Lists of changes to the settings, with the list that is likeliest to gain first."""
        raise NotImplementedError

    @classmethod
    def trials(cls, settings, problem, ranks):
        """Give pairs of settings and validation error, for the price of one fit."""
        return [(settings, cls.reduced_error(settings, problem, "val"))]

    @classmethod
    def reduced_error(cls, settings, problem, split):
        """Fit in the shared basis, and give the error on a split."""
        basis = problem.basis(settings)
        rows = getattr(basis, split)
        model = cls(settings).fit(basis.runs(settings.get("rank")))
        return rows.error(model.predict_rows(rows.X))

    @classmethod
    def svd_rounds(cls, rank, runs):
        """Lists of SVD options. A later list is tried if none before it keeps the accuracy."""
        return [[{}]]

    def fit(self, runs):
        """Fit to `Runs`, and give this model."""
        raise NotImplementedError

    def predict(self, times, parameters):
        """Give flat fields at ascending times, for one vector of parameters."""
        raise NotImplementedError

    def predict_rows(self, X):
        """Give flat fields for rows that come run by run."""
        return np.concatenate([self.predict(X[rows, 0], X[rows[0], 1:]) for rows in split_runs(X)])

    def _centre(self, runs, dtype):
        """Give the snapshots as rows, less their mean if the settings ask for that."""
        rows = runs.fields.reshape(-1, runs.fields.shape[-1])
        self.mean = None
        if self.svd is None or not self.settings["centred"]:
            return rows.astype(dtype, copy=False)
        self.mean = rows.mean(axis=0, dtype=float).astype(dtype)
        return rows - self.mean

    def _uncentre(self, fields):
        if self.mean is not None:
            fields += self.mean
        return fields


class Stepper(Contender):
    """A model of whole time steps, which answers at other times by a cubic spline."""

    def at_steps(self, first, last, points):
        """Give coefficients of shape (n_steps, n_points, rank) at scaled parameters."""
        raise NotImplementedError

    def _expand(self, coefficients):
        raise NotImplementedError

    def _coefficients_at(self, times, parameters):
        return self.clock.sample(partial(self.at_steps, points=self.scale(parameters)), times)

    def predict(self, times, parameters):
        return self._expand(self._coefficients_at(times, parameters[None])[:, 0])

    def predict_rows(self, X):
        # The training runs are stepped once, for all the runs of X.
        runs = split_runs(X)
        each = self._coefficients_at(X[:, 0], X[[rows[0] for rows in runs], 1:])
        return self._expand(np.concatenate([each[rows, run] for run, rows in enumerate(runs)]))


class UnitScale:
    """Maps each training parameter to [0, 1], linearly or by its logarithm."""

    def __init__(self, parameters, scale):
        self.warp = np.log if scale == "log" else np.asarray
        warped = self.warp(parameters)
        self.start, self.span = warped.min(axis=0), np.ptp(warped, axis=0)

    def __call__(self, parameters):
        return (self.warp(parameters) - self.start) / self.span


class Clock:
    """Lets a model of whole time steps answer at any time, by a cubic spline between steps."""

    def __init__(self, times):
        self.start, self.step, self.last = times[0], times[1] - times[0], len(times) - 1

    def sample(self, at_steps, times):
        """Evaluate at `times`, where ``at_steps(first, last)`` gives a row for each step."""
        steps = (times - self.start) / self.step
        whole = steps.round().astype(int)
        if np.abs(steps - whole).max() < 1e-9:
            return at_steps(int(whole.min()), int(whole.max()))[whole - whole.min()]
        first, last = max(0, whole.min() - _SPLINE_MARGIN), whole.max() + _SPLINE_MARGIN
        if steps.max() <= self.last:
            last = min(last, self.last)
        return CubicSpline(np.arange(first, last + 1), at_steps(int(first), int(last)))(steps)


def split_runs(X):
    """The numbers of each run's rows, where rows come run by run."""
    return np.split(np.arange(len(X)), 1 + np.flatnonzero(np.diff(X[:, 1:], axis=0).any(axis=1)))


def options(name, values):
    """The axis of a search that varies one setting."""
    return [{name: value} for value in values]


def is_large(runs):
    """Whether a full SVD is so slow that it cannot be the quickest."""
    return runs.fields.size > _LARGE
