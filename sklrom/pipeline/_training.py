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
from sklrom.reduction._pod import PODTransformer

# An error of this share of another adds next to nothing to it.
_NEGLIGIBLE = 0.1
# A held-out run lies twice as far from the others as a query can, so errs several times more.
_SHARE_OF_HELD_OUT = 0.25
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
        stages = self._fit_once(roles)
        name, pod = roles.transformers[-1] if roles.transformers else ("", None)
        for _ in range(_MOST_RISES if _is_open(pod) else 0):
            held_out = _held_out_error(stages.fitted[roles.regressors[-1][0]])
            if self._truncation(stages) <= _SHARE_OF_HELD_OUT * held_out:
                break
            rank = 3 * stages.fitted[name].n_latent_
            kept = [(key, stages.fitted[key]) for key, _ in roles.transformers[:-1]]
            steps = [(key, FrozenEstimator(step)) for key, step in kept]
            steps.append((name, clone(pod).set_params(n_latent=rank)))
            try:
                with warnings.catch_warnings(action="ignore"):  # They were given the first time.
                    stages = self._fit_once(roles._replace(transformers=steps), is_open=True)
            except MemoryError:
                break
            stages.fitted.update(kept)
            if stages.fitted[name].set_params(n_latent=None).n_latent_ < rank:
                break
        return stages

    def _fit_once(self, roles: _steps.Roles, is_open: bool = False) -> Stages:
        stages = Stages(
            *_steps.fit_transformers(
                roles.transformers,
                self.y,
                self.coordinates,
                self.options,
                self.memory,
                self.verbose,
            )
        )
        name, last = roles.regressors[-1]
        own, reducer = dict(self.options[name]), [None, *stages.fitted.values()][-1]
        if isinstance(last, ParametricInterpolator) and has_fit_parameter(last, "origin"):
            own.setdefault("origin", _steps.encode_zero(stages.fitted.values(), self.y))
            is_fixed = isinstance(reducer, PODTransformer) and not (is_open or _is_open(reducer))
            if is_fixed and has_fit_parameter(last, "tolerance"):
                own.setdefault("tolerance", _NEGLIGIBLE * self._truncation(stages))
        options = {name: own}
        stages.fitted.update(
            _steps.fit_regressors(roles.regressors, self.X, stages.latent, options, self.verbose)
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


def _is_open(step: Any) -> bool:
    return isinstance(step, PODTransformer) and step.n_latent is None and step.energy == "auto"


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
