"""A model knows its own error, and says when it is poor."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.decomposition import PCA
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklrom import (
    AccuracyWarning,
    DenseAETransformer,
    FieldScaler,
    HODMDRegressor,
    ParametricInterpolator,
    PODTransformer,
    ROMPipeline,
    make_queries,
)
from sklrom.datasets import make_burgers, make_transport
from sklrom.metrics import error_breakdown, relative_error

pytestmark = pytest.mark.filterwarnings("error")

GRID = np.linspace(0, 2 * np.pi, 32, endpoint=False)
X = make_queries(np.linspace(0, 20, 121), np.linspace(1, 2, 6))
UNSEEN = [1.07, 1.31, 1.48, 1.66, 1.93]


def waves(X):
    t, m = X[:, :1], X[:, 1:2]
    return m * (1 - 0.8 * np.exp(-t)) * np.exp(np.sin(GRID - 2 * np.sqrt(m) * t))


def model(reducer, **options):
    return ROMPipeline([("reduce", reducer), ("interp", ParametricInterpolator(**options))])


def assert_within_three_times(expected, true):
    assert true / 3 < expected < 3 * true


@pytest.mark.parametrize("method", ["auto", "linear"])
@pytest.mark.parametrize("rank", [4, 20])
def test_expected_errors_of_waves(rank, method):
    rom = model(PODTransformer(rank), method=method).fit(X, waves(X))
    inside, after = (make_queries(np.linspace(*ends, 40), UNSEEN) for ends in ((0, 20), (20, 25)))
    errors, expected = error_breakdown(rom, inside, waves(inside)), rom.expected_errors_
    assert_within_three_times(expected.interpolation, errors.total)
    assert_within_three_times(expected.forecast, relative_error(waves(after), rom.predict(after)))
    assert expected.reconstruction == pytest.approx(errors.reconstruction, rel=0.5, abs=1e-9)


@pytest.mark.parametrize(
    ("make", "ends"), [(make_burgers, (100, 800)), (make_transport, (0, 1))], ids=["shock", "pulse"]
)
def test_expected_errors_of_the_data_sets(make, ends):
    data = make(val_parameters=np.linspace(*ends, 25)[1::2])
    rom = model(PODTransformer()).fit(data.X_train, data.y_train)
    errors = error_breakdown(rom, data.X_val, data.y_val)
    assert_within_three_times(rom.expected_errors_.reconstruction, errors.reconstruction)
    assert_within_three_times(rom.expected_errors_.interpolation, errors.total)


def test_what_the_data_cannot_tell_is_nan():
    def unknown(rom):
        return [name for name, error in rom.expected_errors_.items() if np.isnan(error)]

    one, steady = X[:121], make_queries(0, np.linspace(1, 2, 6))
    alone = ROMPipeline([("pod", PODTransformer()), ("hodmd", HODMDRegressor())])
    assert unknown(alone.fit(one[:, :1], waves(one))) == ["interpolation"]
    assert unknown(model(PODTransformer()).fit(steady, waves(steady))) == ["forecast"]
    alone.set_params(hodmd=KNeighborsRegressor())
    assert unknown(alone.fit(X, waves(X))) == ["interpolation", "forecast"]
    assert not hasattr(model(PODTransformer()), "expected_errors_")


def test_the_html_display_shows_them(runs):
    rom = model(PODTransformer())
    assert "Expected errors" not in rom._repr_html_()
    shown = f"interpolation {rom.fit(*runs).expected_errors_.interpolation:.1e}"
    assert shown in rom._repr_html_()
    assert shown in rom._repr_mimebundle_()["text/html"]
    with config_context(display="text"):
        assert list(rom._repr_mimebundle_()) == ["text/plain"]


def test_a_poor_stage_is_named_with_its_remedy():
    with pytest.warns(AccuracyWarning, match="Interpolation is poor.*Add runs.*align='auto'"):
        model(PODTransformer(), align="none").fit(X, waves(X))
    with pytest.warns(AccuracyWarning, match="Reconstruction is poor.*Raise n_latent"):
        model(PODTransformer(1)).fit(X, waves(X))


def test_a_forecast_far_beyond_what_was_checked_warns():
    rom = model(PODTransformer()).fit(X, waves(X))
    rom.predict(make_queries([-1, 40], 1.5))
    for time in (200, -200):
        with pytest.warns(AccuracyWarning, match=f"time {time}, .*far beyond what was checked"):
            rom.predict(make_queries([10, time], 1.5))


def test_a_forecast_that_failed_its_test_warns():
    data = make_transport(train_parameters=[0.5])
    rom = ROMPipeline([("pod", PODTransformer()), ("hodmd", HODMDRegressor())])
    rom.fit(data.X_train[:, :1], data.y_train).predict([[0.5]])
    with pytest.warns(AccuracyWarning, match="little better than the mean snapshot"):
        rom.predict([[1.3]])


def test_a_latent_forecast_that_leaves_the_decoders_region_warns():
    data = make_burgers(n_points=32, n_times=41, train_parameters=np.linspace(100, 200, 4))
    early = data.X_train[:, 0] <= 1.5
    rom = model(DenseAETransformer(2, max_epochs=60, width=32, random_state=0))
    rom.fit(data.X_train[early], data.y_train[early]).predict(make_queries([0, 1.5], 150))
    with pytest.warns(AccuracyWarning, match="leaves the latent region.*PODTransformer"):
        rom.predict([[2.0, 150]])


@pytest.mark.parametrize("method", ["auto", "linear", "cubic", "lagrange", "rbf", "gp"])
def test_error_bars_cover_every_run_inside_and_beyond_the_window(method):
    rom = model(PODTransformer(8), method=method).fit(X, waves(X))
    for times in (np.linspace(0, 20, 25), np.linspace(20.5, 40, 25)):
        queries = make_queries(times, UNSEEN)
        predicted, std = rom.predict(queries, return_std=True)
        missed = predicted - waves(queries)
        covered = (np.abs(missed) <= 1.96 * std).reshape(len(UNSEEN), -1).mean(axis=1)
        assert covered.mean() > 0.9
        assert covered.min() > 0.85
        assert np.median(np.linalg.norm(std, axis=1) / np.linalg.norm(missed, axis=1)) < 3


def test_the_error_bars_of_one_run_grow_with_the_horizon():
    data = make_burgers(train_parameters=[200])
    t, y = data.X_train[:, :1], data.y_train
    rom = ROMPipeline([("pod", PODTransformer(30)), ("hodmd", HODMDRegressor())]).fit(
        t[:81], y[:81]
    )
    predicted, std = rom.predict(t[81:], return_std=True)
    sizes = np.linalg.norm(std, axis=1)
    assert (np.diff(sizes) >= 0).all()
    assert sizes[-1] > 10 * sizes[0]
    assert np.mean(np.abs(predicted - y[81:]) <= 1.96 * std) > 0.85


def test_a_setting_that_acts_in_predict_follows_set_params(runs):
    rom = model(PODTransformer()).fit(*runs)
    with pytest.raises(ValueError, match="outside the parameters"):
        rom.set_params(interp__extrapolation="raise").predict([[1, 2.1]])
    rom.set_params(interp__extrapolation="allow").predict([[1, 2.1]])
    rom.fit(*runs)
    near = ROMPipeline([("knn", KNeighborsRegressor(9))]).fit(*runs)
    assert_allclose(near.set_params(knn__n_neighbors=1).predict(runs[0]), runs[1])


@pytest.mark.filterwarnings("ignore::sklrom.AccuracyWarning")
@pytest.mark.parametrize("routing", [False, True])
def test_a_nested_pipeline_gets_the_coordinates_and_leaves_y_alone(routing, runs):
    (X, y), net = runs, DenseAETransformer(2, max_epochs=1, width=8, smoothness=0.5)
    before = y.copy()
    with config_context(enable_metadata_routing=routing):
        nested = model(make_pipeline(FieldScaler(), make_pipeline(net))).fit(X, y)
    assert nested["reduce"][-1][-1].smoothness_ == 0.5
    rom = model(make_pipeline("passthrough", StandardScaler(copy=False), PCA(2))).fit(X, y)
    assert_allclose(rom.predict(X), before, atol=1e-9)
    rom.encode(y)
    assert_array_equal(y, before)
