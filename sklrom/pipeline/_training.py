"""Fitting a pipeline's steps, with the errors of a POD and of the interpolator in proportion."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import has_fit_parameter

from sklrom._core.coordinates import Array, make_queries
from sklrom._core.snapshots import Snapshots
from sklrom.interpolation._interpolator import ParametricInterpolator, fitted_runs
from sklrom.interpolation._runs._runs import spread_out
from sklrom.pipeline import _steps
from sklrom.reduction._pod import PODTransformer, drop_vectors

# An error of this share of another adds next to nothing to it.
_NEGLIGIBLE = 0.1
# Shares of a held-out run's error: a truncation above the first calls for more vectors, down to the
# second. A query lies nearer to the runs than a held-out one does, and may err far less.
_TOO_LARGE, _SMALL_ENOUGH = 0.25, 0.01
# These bound the cost: a rank triples at most twice, and errors are measured on a few rows.
_MOST_RISES, _N_RUNS, _N_ROWS = 2, 6, 16


class Stages(NamedTuple):
    """The fitted steps by name, the shape of a row that each transformer takes, and the latents."""

    fitted: dict[str, Any]
    shapes: list[tuple[int, ...]]
    latent: Any


class Training(NamedTuple):
    """The arguments of a pipeline's `fit`. `coordinates` are None if `X` holds inputs."""

    X: Any
    coordinates: Array | None
    y: Snapshots
    options: dict[str, Any]
    memory: Any
    verbose: bool

    def fit(self, roles: _steps.Roles) -> Stages:
        """Fit all steps. A POD of open rank gets more vectors while the interpolator gains."""
        stages, regressors = self._fit_transformers(roles.transformers), roles.regressors
        name, pod = roles.transformers[-1] if roles.transformers else ("", None)
        is_pod = isinstance(pod, PODTransformer)
        is_open = isinstance(pod, PODTransformer) and pod.n_latent is None and pod.energy == "auto"
        self._fit_regressors(regressors, stages, is_pod and not is_open)
        for _ in range(_MOST_RISES * is_open):
            held_out = _held_out_error(stages.fitted[regressors[-1][0]])
            if self._truncation(stages) <= _TOO_LARGE * held_out:
                break
            rank = stages.fitted[name].n_latent_
            kept = {key: stages.fitted[key] for key, _ in roles.transformers[:-1]}
            steps = [(key, FrozenEstimator(step)) for key, step in kept.items()]
            try:
                with warnings.catch_warnings(action="ignore"):  # They were given the first time.
                    wider = self._fit_transformers(
                        [*steps, (name, clone(pod).set_params(n_latent=3 * rank))]
                    )
                    fitted = wider.fitted[name].set_params(n_latent=None)
                    drop_vectors(fitted, _SMALL_ENOUGH * held_out * len(self.y) ** 0.5)
                    if fitted.n_latent_ <= rank:
                        break
                    wider = Stages(
                        {**kept, name: fitted}, wider.shapes, wider.latent[:, : fitted.n_latent_]
                    )
                    stages = self._fit_regressors(regressors, wider, False)
            except MemoryError:
                break
        return stages

    def _fit_transformers(self, steps: list[_steps.Step]) -> Stages:
        arguments = self.y, self.coordinates, self.options, self.memory, self.verbose
        return Stages(*_steps.fit_transformers(steps, *arguments))

    def _fit_regressors(
        self, steps: list[_steps.Step], stages: Stages, is_rank_fixed: bool
    ) -> Stages:
        """Add the fitted regressors to `stages`."""
        name, last = steps[-1]
        own = dict(self.options[name])
        if isinstance(last, ParametricInterpolator):
            if has_fit_parameter(last, "origin"):
                own.setdefault("origin", _steps.encode_zero(stages.fitted.values(), self.y))
            if is_rank_fixed and has_fit_parameter(last, "tolerance"):
                own.setdefault("tolerance", _NEGLIGIBLE * self._truncation(stages))
        stages.fitted.update(
            _steps.fit_regressors(steps, self.X, stages.latent, {name: own}, self.verbose)
        )
        return stages

    def _truncation(self, stages: Stages) -> float:
        """The usual norm of what the last transformer leaves out of a snapshot."""
        *earlier, pod = list(stages.fitted.values())[: len(stages.shapes)]
        rows = spread_out(_N_ROWS, len(self.y))
        given = _steps.apply_all(
            earlier, self.y.read(rows).reshape(len(rows), *self.y.row_shape or [1])
        )
        kept = Snapshots(pod.inverse_transform(stages.latent[rows]), "y").read(slice(None))
        missed = np.nan_to_num(kept - Snapshots(given, "y").read(slice(None)))
        return float(linalg.norm(missed.ravel()) / len(rows) ** 0.5)


def _held_out_error(regressor: Any) -> float:
    """The usual norm of the error in a held-out run, or infinity if none can be held out."""
    if (runs := fitted_runs(regressor)) is None or len(runs.parameters) < 3:
        return np.inf
    norms = []
    for run, others in runs.held_out(_N_RUNS):
        X = make_queries(runs.times_of(run, _N_ROWS), runs.parameters[[run]])
        missed = runs.predict_among(X, others) - runs.predict_among(X, np.array([run]))
        norms.append(np.linalg.norm(missed, axis=1).mean())
    return float(np.median(norms))
