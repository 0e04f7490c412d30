import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.decomposition import PCA
from sklearn.dummy import DummyRegressor
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.utils import estimator_html_repr

from sklrom import (
    CAETransformer,
    DenseAETransformer,
    FieldScaler,
    HODMDRegressor,
    ParametricInterpolator,
    PODTransformer,
    ROMPipeline,
    make_queries,
)
from sklrom.datasets import make_burgers
from sklrom.metrics import neg_relative_error, relative_error
from sklrom.model_selection import LeaveParameterOut

QUERIES = make_queries([0.15, 2.95, 3.5], [1.1, 1.9])
CAE = CAETransformer(2, max_epochs=2, width=4, smoothness=0, random_state=0)


def make_rom(*transformers, memory=None, **options):
    steps = [(f"step{i}", step) for i, step in enumerate(transformers or [PODTransformer()])]
    steps += [("hodmd", HODMDRegressor(2)), ("interp", ParametricInterpolator(**options))]
    return ROMPipeline(steps, memory=memory)


@pytest.mark.parametrize(
    "transformers",
    [
        [PODTransformer()],
        ["passthrough"],
        [FieldScaler(), None, PODTransformer(2)],
        [StandardScaler(copy=False), PCA(2)],
        [FunctionTransformer(np.negative, np.negative), StandardScaler(), FieldScaler()],
        [Pipeline([("scale", FieldScaler()), ("pod", PODTransformer())])],
    ],
)
@pytest.mark.parametrize("shape", [(24,), (2, 3, 4)])
def test_any_invertible_transformers(transformers, shape, runs, wave):
    X, y = runs[0], runs[1].reshape(-1, *shape).astype(np.float32)
    y.flags.writeable = False
    rom = make_rom(*transformers).set_params(hodmd__n_delay=3).fit(X, y)
    predicted = rom.predict(QUERIES)
    assert (predicted.shape, predicted.dtype) == ((6, *shape), np.float32)
    assert_allclose(predicted.reshape(6, -1), wave(QUERIES), atol=2e-3)
    assert_array_equal(rom.decode(rom.predict_latent(QUERIES)), predicted)
    assert_allclose(rom.decode(rom.encode(y)), y, atol=1e-5)


def test_without_an_interpolator_or_a_field(runs):
    X, y = runs
    alone = ROMPipeline([("pod", PODTransformer()), ("knn", KNeighborsRegressor(1))])
    assert_allclose(alone.fit(X, y).predict(X), y, atol=1e-12)
    assert_allclose(make_rom().fit(X, y[:, 3]).predict(X), y[:, 3], atol=1e-12)


def test_stock_containers_give_the_same_predictions(runs):
    def log_of_parameters(X):
        return np.column_stack([X[:, 0], np.log(X[:, 1:])])

    X, y = runs[0], runs[1].reshape(-1, 2, 12)
    inner = TransformedTargetRegressor(
        ParametricInterpolator(HODMDRegressor(2)),
        transformer=Pipeline([("scale", FieldScaler()), ("cae", CAE)]),
        check_inverse=False,
    )
    stock = Pipeline([("units", FunctionTransformer(log_of_parameters)), ("rom", inner)]).fit(X, y)
    ours = make_rom(FieldScaler(), CAE).fit(log_of_parameters(X), y)
    assert_array_equal(stock.predict(QUERIES), ours.predict(log_of_parameters(QUERIES)))


def test_memory_trains_one_autoencoder_a_fold(runs, tmp_path, monkeypatch):
    fits, original = [], CAETransformer._fit

    def counted(self, snapshots, coordinates, validation):
        fits.append(len(coordinates))
        original(self, snapshots, coordinates, validation)

    monkeypatch.setattr(CAETransformer, "_fit", counted)
    rom = make_rom(FieldScaler(), CAE, memory=str(tmp_path))
    search = GridSearchCV(rom, {"hodmd__n_delay": [4, 8, 16]}, cv=LeaveParameterOut(n_splits=2))
    search.fit(*runs)
    assert fits == [93, 124, 155]
    assert_array_equal(
        search.predict(QUERIES),
        make_rom(FieldScaler(), CAE).set_params(**search.best_params_).fit(*runs).predict(QUERIES),
    )
    rom.fit(runs[0], runs[1] ** 2)
    assert len(fits) == 5


def test_two_jobs_give_the_scores_of_one(runs):
    scores = [
        cross_validate(make_rom(CAE), *runs, cv=LeaveParameterOut(2), n_jobs=n)["test_score"]
        for n in (1, 2)
    ]
    assert_allclose(*scores, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("cv", [3, 7, KFold(3, shuffle=True, random_state=0)])
@pytest.mark.parametrize("n_delay", ["auto", 16])
def test_a_newcomers_folds_give_sane_scores(cv, n_delay):
    data = make_burgers(n_points=32, n_times=41, train_parameters=np.linspace(100, 300, 5))
    rom = make_rom(PODTransformer(6)).set_params(hodmd__n_delay=n_delay)
    options = {"scoring": neg_relative_error, "error_score": "raise"}
    scores = cross_validate(rom, data.X_train, data.y_train, cv=cv, **options)["test_score"]
    options["scoring"] = lambda _, X, y: -relative_error(y, 0 * y + data.y_train.mean(axis=0))
    of_the_mean = cross_validate(DummyRegressor(), data.X_train, data.y_train, cv=cv, **options)
    assert (scores > -0.5).all()  # The end folds extrapolate in both time and the parameter.
    assert (scores > of_the_mean["test_score"]).all()
    assert np.median(scores / of_the_mean["test_score"]) < 0.5


def test_score_is_r2_pooled_over_outputs(runs, wave):
    rom, truth = make_rom(PODTransformer(1)).fit(*runs), wave(QUERIES)
    for weights in (None, np.arange(1.0, 7)):
        options = {"multioutput": "variance_weighted", "sample_weight": weights}
        expected = r2_score(truth, rom.predict(QUERIES), **options)
        assert rom.score(QUERIES, truth, weights) == pytest.approx(expected)


def test_slices_and_steps(runs):
    rom = make_rom(FieldScaler(), PODTransformer()).fit(*runs)
    assert rom[1] is rom["step1"] is rom.named_steps.step1
    assert rom[1].n_latent_ == 2
    assert not hasattr(rom.steps[1][1], "n_latent_")
    assert_array_equal(rom[:2].transform(runs[1]), rom.encode(runs[1]))
    for part in (rom[2:], rom[-1:]):
        assert_array_equal(part.predict(QUERIES), rom.predict_latent(QUERIES))
    assert_array_equal(rom[0].inverse_transform(rom[1:].predict(QUERIES)), rom.predict(QUERIES))
    assert_array_equal(rom[:].predict(QUERIES), rom.predict(QUERIES))
    for unfitted in (rom[:-1], clone(rom)):
        with pytest.raises(NotFittedError):
            unfitted.predict(QUERIES)
    assert len(rom) == len(list(rom)) == 4
    assert "HODMDRegressor" in estimator_html_repr(rom)


def test_inherited_methods_are_right_or_absent(runs):
    rom = make_rom().fit(*runs)
    offered = {name for name in dir(Pipeline) if name[0] != "_" and hasattr(rom, name)}
    assert {name for name in offered if not name.endswith("_request")} == {
        *("fit", "predict", "score", "named_steps", "n_features_in_", "set_output"),
        *("get_params", "set_params", "get_metadata_routing"),
    }


def test_pandas_and_global_settings(runs):
    X, y = pd.DataFrame(runs[0], columns=["t", "m"]), runs[1].reshape(-1, 2, 12)
    rom = make_rom(FieldScaler(), PODTransformer())
    expected = clone(rom).fit(runs[0], y).predict(runs[0])
    with config_context(transform_output="pandas", enable_metadata_routing=True):
        search = GridSearchCV(rom.set_output(transform="pandas"), {}, cv=LeaveParameterOut(2))
        assert_array_equal(search.fit(X, y).predict(X), expected)
    assert list(search.feature_names_in_) == ["t", "m"]
    assert_allclose(rom.fit(X, pd.DataFrame(runs[1])).predict(X), runs[1], atol=1e-12)
    with pytest.raises(ValueError, match="same order"):
        rom.predict(X[["m", "t"]])


def test_validation_snapshots_pass_through_earlier_steps(runs, wave):
    dense = DenseAETransformer(2, max_epochs=2, width=8, random_state=0)
    rom = make_rom(PODTransformer(), dense).fit(*runs, step1__validation_snapshots=wave(QUERIES))
    pod = rom["step0"]
    dense.fit(pod.transform(runs[1]), validation_snapshots=pod.transform(wave(QUERIES)))
    assert rom["step1"].history_[-1]["valid_loss"] == dense.history_[-1]["valid_loss"]


def test_a_frozen_reducer_serves_new_runs(runs, wave):
    X, y = runs[0], runs[1].reshape(-1, 2, 12)
    fitted = clone(CAE).fit(y[:62])
    before = fitted.transform(y)
    rom = clone(make_rom(FrozenEstimator(fitted))).fit(X, y)
    assert_allclose(rom.predict_latent(X), before, atol=1e-9)
    assert_array_equal(fitted.transform(y), before)


def test_a_failed_refit_changes_nothing(runs):
    rom = make_rom().fit(*runs)
    before = rom.predict(QUERIES)
    with pytest.raises(ValueError, match="n_delay=99"):
        rom.set_params(hodmd__n_delay=99).fit(runs[0], 3 * runs[1][:, :10])
    assert_array_equal(rom.predict(QUERIES), before)


def test_a_wrong_setting_fails_before_any_training(runs, monkeypatch):
    monkeypatch.delattr(CAETransformer.__base__, "_fit")
    with pytest.raises(ValueError, match="n_delay=99"):
        make_rom(CAE).set_params(hodmd__n_delay=99).fit(*runs)


def test_a_setting_changed_on_a_fitted_copy_is_not_lost_silently(runs):
    rom = make_rom().fit(*runs)
    rom["step0"].set_params(n_latent=1)
    with pytest.warns(UserWarning, match=r"set_params\(step0__n_latent="):
        rom.fit(*runs)


@pytest.mark.parametrize("reducer", [PODTransformer(8), DenseAETransformer(2, max_epochs=60)])
def test_error_bars_cover_the_truth(reducer):
    splits = {"train_parameters": np.geomspace(100, 800, 7), "val_parameters": [170, 350, 500, 730]}
    data = make_burgers(n_points=48, n_times=41, **splits)
    rom = make_rom(clone(reducer).set_params(random_state=0), method="gp")
    rom.fit(data.X_train, data.y_train)
    predicted, std = rom.predict(data.X_val, return_std=True)
    assert_array_equal(predicted, rom.predict(data.X_val))
    assert np.mean(np.abs(predicted - data.y_val) <= 1.96 * std) > 0.8
    assert np.linalg.norm(std) < 5 * np.linalg.norm(predicted - data.y_val)


def test_masked_cells_through_the_whole_pipeline(runs, wave):
    y = np.ma.masked_array(runs[1], np.broadcast_to(np.arange(24) < 5, runs[1].shape))
    rom = make_rom(FieldScaler(), PODTransformer(), method="gp").fit(runs[0], y)
    for result in rom.predict(QUERIES, return_std=True):
        assert_array_equal(result.mask, y.mask[:6])
    assert rom.score(runs[0], y) == pytest.approx(1)
    assert relative_error(y, rom.predict(runs[0])) < 1e-5


POD, HODMD = ("pod", PODTransformer()), ("hodmd", HODMDRegressor())


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([POD], "No step is a regressor"),
        ([HODMD, POD], "'pod' cannot follow a regressor"),
        ([POD, HODMD], "ParametricInterpolator"),
        ([POD, POD, HODMD], "unique"),
        ([PODTransformer(), HODMDRegressor()], r"\(name, estimator\)"),
        ([("pod", PODTransformer), HODMD], r"instance: PODTransformer\(\)"),
        ([HODMD, ("interp", ParametricInterpolator(HODMDRegressor()))], "its own estimator"),
    ],
)
def test_wrong_steps(steps, message, runs):
    with pytest.raises((TypeError, ValueError), match=message):
        ROMPipeline(steps).fit(*runs)


def test_wrong_data(runs):
    (X, y), rom = runs, make_rom()
    with pytest.raises(ValueError, match=r"columns.*y\.T"):
        rom.fit(X, y.T)
    with pytest.raises(ValueError, match="Rows 7 and 155 hold different snapshots"):
        rom.fit(np.r_[X, X[[7]]], np.r_[y, y[[8]]])
    with pytest.raises(ValueError, match="snapshots contains NaN in row 9"):
        rom.fit(X, np.where(np.arange(155)[:, None] == 9, np.nan, y))
    with pytest.raises(ValueError, match="step__name"):
        rom.fit(X, y, sample_weight=X[:, 0])
    with pytest.raises(ValueError, match="ends in a ParametricInterpolator"):
        ROMPipeline([POD, ("knn", KNeighborsRegressor())]).fit(X, y).predict(X, return_std=True)


def test_only_the_autoencoders_import_torch():
    code = """
import sys, sklrom, sklrom.datasets, sklrom.io, sklrom.plotting
data = sklrom.datasets.make_burgers(n_times=9)
steps = [("pod", sklrom.PODTransformer(2)), ("interp", sklrom.ParametricInterpolator())]
sklrom.ROMPipeline(steps).fit(data.X_train, data.y_train).predict(data.X_test)
print(sorted({"torch", "skorch", "matplotlib", "dask", "numba", "xarray"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
