"""Where a fitted model is weak in parameter space, found without training anything again."""

from typing import Any

import numpy as np
from sklearn.utils import Bunch

from sklrom._core.coordinates import check_coordinates, check_targets, describe, make_queries
from sklrom._core.grouping import split_runs
from sklrom._core.scoring import relative_errors
from sklrom._core.snapshots import LazyRows
from sklrom.interpolation._fitted import FittedRuns
from sklrom.model_selection._split import is_at_edge
from sklrom.pipeline._fitted import FittedModel

# Each candidate is decoded twice at each of these, which bounds the cost.
_N_TIMES = 8


def _parts(rom: Any) -> tuple[FittedModel, FittedRuns]:
    """A model that has runs to compare, and those runs."""
    model = FittedModel.of(rom)
    if model.runs is None:
        raise TypeError(
            f"rom ends in a {type(model.regressor).__name__}. Pass a ParametricInterpolator, or a "
            "ROMPipeline that ends in one."
        )
    if len(model.runs.parameters) < 2:
        raise ValueError("rom was fitted on one run, so has none to compare it with. Add a run.")
    return model, model.runs


def leave_one_run_out(rom: Any, X: Any, y: Any) -> Bunch:
    """Give the error of predicting each training run from the others.

    Nothing is fitted again. The reducer has seen every run, so these errors measure the
    interpolation, over a gap twice the real one, and the reconstruction.

    Parameters
    ----------
    rom : ROMPipeline or ParametricInterpolator, or a search over one
        A fitted model.
    X : array-like of shape (n_samples, 1 + n_parameters)
    y : array-like of shape (n_samples, ...)
        The training data, or some of its rows.

    Returns
    -------
    result : Bunch
        ``parameters``, of shape (n_runs, n_parameters); ``errors``, the mean relative error of
        each run's fields; and ``is_edge``, true where leaving the run out means extrapolating.
    """
    (_, interpolator, decode), fitted = _parts(rom)
    X = fitted.with_time(check_coordinates(X, interpolator))
    snapshots = check_targets(y, len(X))
    known, errors, indices = interpolator.parameters_, [], []
    parameters, runs = split_runs(X)
    for point, rows in zip(parameters, runs, strict=True):
        apart = np.abs(known - point) / np.maximum(
            np.ptp(known, axis=0), 1e-2 * np.abs(point) + 1e-300
        )
        matches = np.argsort(apart.max(axis=1))[: int(apart.max(axis=1).min() <= 1e-3)]
        if not len(matches):
            raise ValueError(
                f"The model has no run at parameters {describe(point, fitted.names)}. Pass "
                "training data; for other runs use relative_error(y, rom.predict(X))."
            )
        shape = (len(rows), snapshots.n_features)
        true = LazyRows(lambda some, rows=rows: snapshots.read(rows[some]), shape, snapshots.dtype)  # type: ignore[misc]
        latent = fitted.predict_among(X[rows], np.delete(np.arange(len(known)), matches[0]))
        errors.append(relative_errors(true, decode(latent)).mean())
        indices.append(matches[0])
    return Bunch(parameters=parameters, errors=np.array(errors), is_edge=is_at_edge(known)[indices])


def rank_candidates(rom: Any, candidates: Any) -> Bunch:
    """Rank parameters by how much a simulation there would teach the model.

    A candidate's score is the relative difference, over the training times, between the model's
    field and that of a cruder interpolation. It is zero at a training run, and grows with the
    gap between runs and with how sharply the field changes there. For a neural field it is the
    relative size of the error bars, and falls to zero at a run too.

    Parameters
    ----------
    rom : ROMPipeline, ParametricInterpolator or NeuralFieldRegressor, or a search over one
        A fitted model.
    candidates : array-like of shape (n_candidates,) or (n_candidates, n_parameters)

    Returns
    -------
    result : Bunch
        ``parameters``, of shape (n_candidates, n_parameters), with the most useful first; their
        ``scores``; and their ``indices`` in `candidates`. Neighbours score alike, so run the
        first, fit again, and rank again.
    """
    model = FittedModel.of(rom)
    fitted = model.field or _parts(rom)[1]
    points = check_coordinates(make_queries(0.0, candidates), name="candidates")[:, 1:]
    known = fitted.parameters
    names = list(getattr(model.regressor, "feature_names_in_", ())[-known.shape[1] :])
    if points.shape[1] != known.shape[1]:
        raise ValueError(
            f"candidates has {points.shape[1]} parameter(s) a row, but the model has "
            f"{known.shape[1]}. Pass shape (n_candidates, {known.shape[1]})."
        )
    if names and list(getattr(candidates, "columns", names)) != names:
        raise ValueError(f"The columns of candidates must be {names}, in that order.")
    if model.field is not None:
        order = np.argsort(-(scores := model.field.novelty(points)), kind="stable")
        return Bunch(parameters=points[order], scores=scores[order], indices=order)
    probes = fitted.probe_times
    times = probes[np.unique(np.linspace(0, len(probes) - 1, _N_TIMES).round().astype(int))]
    X = make_queries(times, points)
    own, other = fitted.predict(X), fitted.predict_crudely(X)
    scores = (
        relative_errors(model.decode(own), model.decode(other))
        .reshape(len(points), -1)
        .mean(axis=1)
    )
    # Where the two agree to rounding, as with two runs, the emptiest place comes first.
    order = np.lexsort((-fitted.distances(points), -np.where(scores < 1e-6, 0, scores)))
    return Bunch(parameters=points[order], scores=scores[order], indices=order)
