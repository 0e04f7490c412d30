"""Looking inside containers, and choosing the `Model` that knows most of an estimator."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from sklrom.calibration._interpolated import InterpolatedModel
from sklrom.calibration._model import Model
from sklrom.calibration._neural import NeuralModel
from sklrom.calibration._simulated import SimulatedModel
from sklrom.operators._regressor import simulator_of
from sklrom.pipeline import ROMPipeline
from sklrom.pipeline._fitted import FittedModel


def _unwrap(model: Any) -> Any:
    """Take off the containers that change neither `X` nor `y`."""
    if isinstance(model, FrozenEstimator):
        return _unwrap(model.estimator)
    if hasattr(model, "best_estimator_"):
        return _unwrap(model.best_estimator_)
    is_stock = isinstance(model, Pipeline) and not isinstance(model, ROMPipeline)
    if is_stock and all(step in (None, "passthrough") for _, step in model.steps[:-1]):
        return _unwrap(model[-1])
    return model


def _last_step(model: Any) -> Any:
    model = _unwrap(model)
    if isinstance(model, Pipeline):
        return _last_step(model[-1])
    return _last_step(model.regressor_) if isinstance(model, TransformedTargetRegressor) else model


def _take_apart(model: Any) -> FittedModel:
    model = _unwrap(model)
    if not isinstance(model, TransformedTargetRegressor):
        return FittedModel.of(model)
    inner = _take_apart(model.regressor_)

    def decode(latent: NDArray[Any]) -> Any:
        values = np.asarray(inner.decode(latent)[:])
        return model.transformer_.inverse_transform(values.reshape(len(latent), -1))

    return FittedModel(model, inner.regressor, decode)


def _encode_initial(model: Any, initial: Any) -> Any:
    """Give the state of the last step for the snapshot `initial`."""
    model = _unwrap(model)
    if not isinstance(model, TransformedTargetRegressor):
        return FittedModel.of(model).encode_initial(initial)
    state = model.transformer_.transform(np.reshape(initial, (1, -1)))
    return _encode_initial(model.regressor_, state)


def view(estimator: Any, input_times: Any, inputs: Any, initial: Any) -> Model:
    """See a fitted `estimator` as a function of time and parameters, given all else of its run."""
    if not hasattr(estimator, "predict"):
        raise TypeError(
            f"model is a {type(estimator).__name__}, which has no predict. Pass a fitted "
            "regressor whose X is time and parameters."
        )
    check_is_fitted(estimator)
    parts, last = _take_apart(estimator), _last_step(estimator)
    if (simulator := simulator_of(parts.regressor)) is not None:
        state = None if initial is None else _encode_initial(estimator, initial)
        return SimulatedModel(estimator, parts, simulator, input_times, inputs, state)
    if getattr(last, "has_run_number_", False):
        raise TypeError(
            f"model ends in {type(last).__name__}, but an earlier step changes its X, which holds "
            "a run number. Fit it on X as stack_trajectories makes it; it scales X by itself."
        )
    if inputs is not None or initial is not None:
        raise ValueError(
            f"{'initial' if inputs is None else 'inputs'} is given, but model predicts by a "
            f"{type(parts.regressor).__name__}, whose X is only time and parameters. Leave it "
            "out, or pass a model that ends in an OperatorRegressor."
        )
    if parts.field is not None:
        if parts.field.own_inputs is None:
            raise TypeError(
                "model was fitted on runs that each have their own points, so no cell is the same "
                "in all. Fit it on one mesh, or on the sensors' positions, to calibrate it."
            )
        return NeuralModel(estimator, parts)
    runs = parts.runs
    return Model(estimator, parts) if runs is None else InterpolatedModel(estimator, parts, runs)
