"""Every kind of model, untidy fields, and large ones."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn import config_context
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV

import sklrom
from sklrom import (
    FieldScaler,
    OperatorRegressor,
    ParametricInterpolator,
    PODTransformer,
    ROMPipeline,
    make_queries,
)
from sklrom.inspection import propagate, sobol_indices
from sklrom.model_selection import LeaveParameterOut

TIMES, FEW = [0.9, 0.3], {"random_state": 0, "n_samples": 256}
RANGES = [stats.uniform(1, 1)] * 2


def assert_agrees_with_predict(model, formula, predict=None, **options):
    """The same study of a black box that has nothing but the model's `predict`."""
    box = formula(predict or model.predict, 3)
    for study, names in (
        (sobol_indices, ["first_order", "total_order"]),
        (propagate, ["quantiles"]),
    ):
        own, true = study(model, TIMES, None, **FEW, **options), study(box, TIMES, RANGES, **FEW)
        for name in ["std", *names, *(f"{name}_margin" for name in names)]:
            assert_allclose(own[name], true[name], atol=1e-4, err_msg=name)
    assert own.std.any()
    return own


def test_a_linear_decoder_and_a_search(plane, formula):
    rom = plane.fit(FieldScaler(), PODTransformer(2))
    assert_agrees_with_predict(rom, formula)
    cv = [next(iter(LeaveParameterOut().split(plane.X)))]
    search = GridSearchCV(rom, {"step1__n_latent": [2]}, cv=cv).fit(plane.X, plane(plane.X))
    assert_array_equal(*(sobol_indices(m, 0, **FEW).total_order for m in (search, rom)))


@pytest.mark.parametrize("link", ["identity", "sqrt"])
def test_a_bound_that_few_samples_reach_is_not_taken_for_linear(plane, formula, link):
    y = np.maximum(plane(plane.X), 3.2)
    rom = plane.fit(FieldScaler(bounds=(3.2, None), link=link), PODTransformer(3), y=y)
    assert assert_agrees_with_predict(rom, formula).quantiles.min() >= 3.2


@pytest.mark.filterwarnings("ignore::sklrom.AccuracyWarning")
@pytest.mark.parametrize("kind", ["DenseAETransformer", "CAETransformer"])
def test_an_autoencoder(plane, formula, kind):
    rom = plane.fit(getattr(sklrom, kind)(2, max_epochs=2, random_state=0))
    assert (assert_agrees_with_predict(rom, formula).model_std > 0).all()


@pytest.mark.filterwarnings("ignore::sklrom.AccuracyWarning")
def test_a_neural_field_at_its_own_points_or_at_others(plane, formula):
    model = sklrom.NeuralFieldRegressor(max_epochs=2, width=8, depth=2, random_state=0)
    model.fit(plane.X, plane(plane.X), points=plane.x)
    assert (assert_agrees_with_predict(model, formula).model_std > 0).all()
    probes = [[0.15], [0.8]]
    assert_agrees_with_predict(model, formula, lambda X: model.predict(X, probes), points=probes)


@pytest.mark.parametrize("is_numbered", [False, True])
def test_an_operator_starts_each_run_when_training_did(plane, is_numbered):
    X = np.column_stack([plane.X, np.arange(99) // 11]) if is_numbered else plane.X
    model = OperatorRegressor(
        degree=1, n_delay=1, alpha=0, refine=False, has_run_number=is_numbered
    )
    model = ROMPipeline([("pod", PODTransformer(2)), ("step", model)]) if is_numbered else model
    result = sobol_indices(model.fit(X, plane(plane.X)), TIMES, **FEW)
    assert_allclose(result.total_order, plane.indices(TIMES), atol=0.1)
    assert_allclose(result.std**2, (plane.slopes(TIMES) ** 2).sum(axis=0) / 12, rtol=0.1)
    assert (result.model_std < 1e-3).all()
    with pytest.raises(ValueError, match="only goes forwards"):
        propagate(model, -1, None)


def test_a_model_with_input_signals_is_refused():
    inputs = np.random.default_rng(0).uniform(size=(2, 20))
    data = sklrom.stack_trajectories(np.arange(20), [1, 2], inputs.cumsum(axis=1), inputs)
    model = OperatorRegressor(1, degree=1, n_delay=1, alpha=0, refine=False).fit(*data)
    with pytest.raises(ValueError, match="1 input signal"):
        sobol_indices(model, 3)


@pytest.mark.filterwarnings("error")
def test_another_librarys_regressor_with_names_and_no_time():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 2)), columns=["a", "b"])
    model = LinearRegression().fit(X, X.a + X.b)
    result = sobol_indices(model, None, {"b": stats.norm(0, 2), "a": stats.norm()}, random_state=0)
    assert_allclose(result.overall.total_order, [0.2, 0.8], atol=0.02)
    with pytest.raises(ValueError, match="none for b, and a LinearRegression does not tell"):
        sobol_indices(model, None, {"a": stats.norm()})
    with pytest.raises(ValueError, match="If X has no time, pass times=None"):
        sobol_indices(model, 0, RANGES)


def test_a_container_that_cannot_pass_on_error_bars(plane):
    model = TransformedTargetRegressor(ParametricInterpolator(method="linear", align="none"))
    result = sobol_indices(model.fit(plane.X, plane(plane.X)), TIMES, RANGES, **FEW)
    assert_allclose(result.total_order, plane.indices(TIMES), atol=0.1)
    assert np.isnan(result.model_std).all()


def test_a_steady_sweep_whose_x_has_no_time():
    X = stats.qmc.LatinHypercube(2, seed=0).random(12)
    with pytest.warns(UserWarning, match="steady sweep"):
        model = ParametricInterpolator().fit(X, X @ [1, 2])
    result = sobol_indices(model, None, [stats.uniform(0.2, 0.6)] * 2, random_state=0)
    assert_allclose(result.overall.total_order, [0.2, 0.8], atol=0.02)
    with pytest.raises(ValueError, match="Pass times=None"):
        sobol_indices(model, [0, 1])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("bounds", [None, (-1, None)])
def test_missing_cells_stay_missing_and_constant_ones_get_zero(plane, dtype, bounds):
    # All runs start alike. The first cells are held at 0 and 300, and the next is masked.
    y = plane(plane.X) - plane(plane.X * [0, 1, 1]) + 300 * plane.x
    y[:, :3] = 0, 300, np.nan
    scaler = FieldScaler(bounds=bounds, link="identity")
    rom = plane.fit(scaler, PODTransformer(2), y=np.ma.masked_invalid(y.astype(dtype)))
    with warnings.catch_warnings(action="ignore", category=sklrom.AccuracyWarning):
        result, spread = sobol_indices(rom, [0, 1], **FEW), propagate(rom, [0, 1], None, **FEW)
        mean = sobol_indices(rom, 1, output=lambda y: y.mean(axis=1), **FEW)
    for values in (result.first_order, result.total_order_margin, result.std, spread.std):
        assert np.isnan(values[..., 2]).all()
        assert not values[..., :2].any()
        assert not values[..., 0, 3:].any()
        assert (values[..., 1, 3:-1] > 0).all()
    assert result.overall.total_order.sum() == pytest.approx(1, abs=0.1)
    assert mean.total_order.sum() == pytest.approx(1, abs=0.1)


def test_an_output_that_trips_over_missing_cells_is_explained(plane):
    rom = plane.fit(y=plane(plane.X) + np.where(plane.x > 0, 0, np.nan))
    with pytest.raises(ValueError, match=r"use np\.nanmax"):
        sobol_indices(rom, 0, output=lambda y: y.max(axis=1))
    result = sobol_indices(rom, 0, output=lambda y: np.nanmax(y, axis=1), **FEW)
    assert_allclose(result.total_order[:, 0], [1, 0], atol=0.1)


def test_channels_in_very_different_units_each_get_their_indices(plane):
    y = plane(plane.X)[:, None] * np.array([[1e9], [1e-9]])
    result = sobol_indices(plane.fit(FieldScaler(), PODTransformer(2), y=y), 0.5, random_state=0)
    assert_allclose(result.total_order, np.stack([plane.indices(0.5)] * 2, axis=2), atol=0.02)


@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_memory_is_bounded_and_batches_change_nothing(bounds):
    X, x = make_queries(0, [[a, b] for a in (1, 2, 3) for b in (1, 2, 3)]), np.linspace(0, 1, 2000)
    steps = [("scale", FieldScaler(bounds=bounds, link="identity")), ("pod", PODTransformer(2))]
    rom = ROMPipeline([*steps, ("plane", LinearRegression())])
    rom.fit(X, X[:, 1:2] * x + X[:, 2:] * x**2)
    for study, name in ((sobol_indices, "first_order"), (propagate, "quantiles")):
        whole = study(rom, 0, RANGES, **FEW)
        with config_context(working_memory=4):
            tracemalloc.start()
            batched = study(rom, 0, RANGES, **FEW)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert_allclose(batched[name], whole[name], atol=1e-9)
        assert peak < 256 * 2000 * 8 / 2  # Half of one set of snapshots.


def test_times_too_are_cut_into_batches(formula, plane):
    model, times = formula(plane, 3), np.linspace(0, 1, 5)
    whole = propagate(model, times, RANGES, lambda y: y[:, 3], **FEW)
    with config_context(working_memory=0.08):
        assert_allclose(propagate(model, times, RANGES, lambda y: y[:, 3], **FEW).std, whole.std)
        assert_allclose(sobol_indices(model, times, RANGES, **FEW).std[:, 3], whole.std, rtol=0.1)


def test_a_result_too_large_for_memory_is_refused_at_once(formula):
    model = formula(lambda X: np.broadcast_to(X[:, 1:2], (len(X), 100_000)), 3)
    for study in (sobol_indices, propagate):
        with pytest.raises(MemoryError, match="fewer times"):
            study(model, np.arange(1e6), RANGES)
