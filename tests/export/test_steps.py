"""Reducers, nets, operators and containers give the same in onnxruntime as in `predict`."""

import numpy as np
import pytest
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from torch import nn

from sklrom import (
    CAETransformer,
    DenseAETransformer,
    FieldScaler,
    HODMDRegressor,
    NeuralFieldRegressor,
    OperatorRegressor,
    ParametricInterpolator,
    PODTransformer,
    ROMPipeline,
    make_queries,
    stack_trajectories,
)

X = make_queries(np.linspace(0, 2, 12), np.linspace(1, 2, 6))
SHORT = {"n_latent": 3, "max_epochs": 2, "smoothness": 0, "random_state": 0}


def interpolator():
    return ParametricInterpolator(HODMDRegressor(n_delay=1), "cubic", align="none")


def pipeline(*transformers):
    steps = [(f"step{number}", step) for number, step in enumerate(transformers)]
    return ROMPipeline([*steps, ("interp", interpolator())])


@pytest.mark.parametrize(
    ("bounds", "link"),
    [
        (None, "auto"),
        ((-2.5, 2.5), "identity"),
        ((-3, None), "sqrt"),
        ((None, 3), "fourth_root"),
        ([(-3, 3), None], "logit"),
    ],
)
def test_a_scaler_with_bounds_and_weights(bounds, link, field, agrees):
    scaler = FieldScaler(bounds=bounds, link=link, weights=np.linspace(1, 3, 12))
    y = field(X).reshape(-1, 2, 12).astype(np.float32)
    agrees(pipeline(scaler, PODTransformer(3)).fit(X, y), horizon=3)


def test_cells_that_are_missing_stay_nan(field, agrees):
    y = field(X).reshape(-1, 1, 4, 6)
    y[:, :, 1, 2:4] = np.nan
    model = pipeline(FieldScaler(bounds=(-3, 3)), PODTransformer()).fit(X, np.ma.masked_invalid(y))
    assert (np.isnan(agrees(model).run(X[:1])) == np.isnan(y[:1])).all()


@pytest.mark.parametrize(
    "activation", ["silu", "gelu", "elu", "relu", "tanh", nn.Sigmoid, nn.LeakyReLU, nn.Softplus]
)
def test_each_activation(activation, field, agrees):
    net = DenseAETransformer(activation=activation, skip=False, width=8, **SHORT)
    agrees(pipeline(net).fit(X, field(X)))


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((2, 12), "f8"), ((1, 3, 8), "f4"), ((1, 2, 3, 4), "f8"), ((1, 20, 21), "f4")],
)
def test_convolutions_with_a_skip_path(shape, dtype, field, agrees):
    y = np.tile(field(X), 20)[:, : np.prod(shape)].reshape(-1, *shape).astype(dtype)
    y.reshape(len(y), -1)[:, 5] = np.nan
    model = pipeline(FieldScaler(), CAETransformer(skip=True, **SHORT)).fit(X, y)
    assert hasattr(model[1].net_.module_.decoder, "mixing")
    agrees(model)


def test_a_net_after_pod(field, agrees):
    agrees(pipeline(PODTransformer(6), DenseAETransformer(**SHORT)).fit(X, field(X)))


def test_an_unknown_activation_is_refused(field, export):
    model = pipeline(DenseAETransformer(activation=nn.Mish, **SHORT)).fit(X, field(X))
    with pytest.raises(TypeError, match="activation Mish"):
        export(model)


def test_a_neural_field_at_its_own_points_and_at_others(field, agrees, export):
    y = field(X).reshape(-1, 2, 12).astype(np.float32)
    y[:, :, 3] = np.nan
    model = NeuralFieldRegressor(bounds=(-2.4, 2.4), max_epochs=1, width=8, random_state=0)
    graph = agrees(model.fit(X * [1, 1e-3], y))
    assert np.isnan(graph.run([[2.1, 1.5e-3]])).all()
    agrees(model, points=np.linspace(0, 1, 300)[:, None])
    with pytest.raises(ValueError, match="cannot forecast"):
        export(model, horizon=3)


def test_a_neural_field_on_each_runs_own_points_needs_some(field, agrees, export):
    rows = make_queries(0, np.geomspace(1, 100, 8))
    points = [np.linspace(0, 1 + row / 10, 24)[:, None] for row in range(8)]
    model = NeuralFieldRegressor(max_epochs=1, width=8, random_state=0)
    model.fit(rows, field(rows), points=points)
    agrees(model, points=points[2])
    with pytest.raises(ValueError, match="Pass points"):
        export(model)


@pytest.mark.parametrize("options", [{"degree": 1, "n_delay": 3}, {"degree": 2, "n_delay": 1}])
def test_an_operator_of_time_and_parameters(options, field, agrees):
    steps = [("pod", PODTransformer(3)), ("op", OperatorRegressor(refine=False, **options))]
    model = ROMPipeline(steps).fit(X, field(X))
    agrees(model, make_queries(np.linspace(0, 2.5, 31), [1.0, 1.13, 1.9]), horizon=2.5)


def test_a_model_that_diverges_before_the_horizon_is_refused(export):
    model = OperatorRegressor(degree=1, n_delay=1).fit(X[:12, :1], np.exp(X[:12, 0]))
    with pytest.raises(OverflowError, match="Lower the horizon"):
        export(model, horizon=12)


def test_an_operator_with_inputs_is_sent_to_the_other_export(export):
    inputs = np.random.default_rng(0).random((2, 12))
    model = OperatorRegressor(1, degree=1, n_delay=1)
    model.fit(*stack_trajectories(np.arange(12), None, inputs.cumsum(axis=1), inputs))
    with pytest.raises(ValueError, match="to_fmu"):
        export(model)


def test_the_containers_of_scikit_learn(field, agrees):
    y = field(X)
    steps = [("scale", FieldScaler()), ("none", "passthrough"), ("pod", PODTransformer(4))]
    inner = TransformedTargetRegressor(
        interpolator(), transformer=Pipeline(steps), check_inverse=False
    )
    agrees(Pipeline([("rom", inner)]).fit(X, y))
    agrees(TransformedTargetRegressor(interpolator()).fit(X, y[:, 0]))
    frozen = pipeline(FrozenEstimator(PODTransformer(4).fit(y)))
    search = GridSearchCV(frozen, {"interp__method": ["linear", "cubic"]}, cv=2).fit(X, y)
    assert agrees(search).metadata["expected_errors"]["reconstruction"] > 0
