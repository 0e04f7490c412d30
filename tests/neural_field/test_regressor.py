"""The neural field, on problems small enough to train in a few seconds."""

import tracemalloc

import joblib
import numpy as np
import pandas as pd
import pytest
import pyvista as pv
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import qmc
from sklearn import config_context
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from skorch.callbacks import Callback

from sklrom import (
    AccuracyWarning,
    ExtrapolationWarning,
    NeuralFieldRegressor,
    ParametricInterpolator,
    PODTransformer,
    ROMPipeline,
    make_queries,
)
from sklrom.calibration import calibrate, place_sensors
from sklrom.metrics import neg_relative_error, relative_error
from sklrom.model_selection import LeaveParameterOut, rank_candidates
from sklrom.plotting import ErrorDisplay, FieldDisplay, TrainingCurveDisplay

GRID, TIMES = np.linspace(0, 1, 64), np.linspace(0, 1, 9)
X = make_queries(TIMES, qmc.LatinHypercube(3, seed=0).random(20))
QUERIES = make_queries(TIMES, 0.1 + 0.8 * qmc.LatinHypercube(3, seed=1).random(8))
SMALL = NeuralFieldRegressor(random_state=0, width=32, depth=3, max_epochs=12, batch_size=128)
TINY = clone(SMALL).set_params(max_epochs=1, width=4, depth=1)
UNTRAINED = pytest.mark.filterwarnings("ignore::sklrom.AccuracyWarning")


def pulse(X, x=GRID):
    t, start, speed, strength = X.T[:, :, None]
    return 10**strength * np.exp(-(((x - 0.2 - 0.3 * start - 0.3 * speed * t) / 0.06) ** 2))


@pytest.fixture(scope="module")
def model():
    table = pd.DataFrame(X, columns=["t", "start", "speed", "strength"])
    return clone(SMALL).set_params(max_epochs=24).fit(table, pulse(X))


@pytest.mark.filterwarnings("error")
def test_it_follows_a_moving_pulse_and_knows_its_error(model):
    predicted, std = model.predict(QUERIES, return_std=True)
    error = relative_error(pulse(QUERIES), predicted)
    assert error < 0.03
    assert error / 3 < model.expected_errors_.interpolation < 0.1
    assert np.isnan(model.expected_errors_.forecast)
    covered = np.abs(predicted - pulse(QUERIES)) <= 1.96 * std
    assert covered.reshape(8, -1).mean(axis=1).min() > 0.85
    is_far = pulse(QUERIES) < 1e-6
    assert np.median(std[is_far]) < np.median(std[~is_far])


def test_pod_cannot_and_points_to_it():
    rom = ROMPipeline([("pod", PODTransformer()), ("interp", ParametricInterpolator(align="none"))])
    with pytest.warns(AccuracyWarning, match="NeuralFieldRegressor"):
        rom.fit(X, pulse(X))


def test_it_predicts_at_any_points(model):
    between = np.linspace(0.003, 0.99, 700)
    assert relative_error(pulse(QUERIES, between), model.predict(QUERIES, between[:, None])) < 0.03
    own = model.predict(QUERIES[:2], [GRID[:5, None], GRID[20:, None]])
    assert_allclose(own[1], model.predict(QUERIES)[1, 20:], atol=1e-5)
    assert [len(row) for row in own] == [5, 44]


def test_it_says_that_it_cannot_forecast_or_extrapolate(model):
    with pytest.warns(ExtrapolationWarning, match=r"cannot forecast.*time 1.5.*\[0, 1\]"):
        predicted, std = model.predict(make_queries([1, 1.5], [[0.5, 0.5, 0.5]]), return_std=True)
    assert_allclose(*predicted)
    assert std[1].max() > 10 * std[0].max()
    with pytest.warns(ExtrapolationWarning, match="start=1.5"):
        model.predict([[0, 1.5, 0.5, 0.5]])
    with pytest.warns(ExtrapolationWarning, match="Check their units"):
        model.predict(QUERIES, 1e3 * GRID)


def test_it_is_calibrated_and_places_sensors_and_ranks_candidates(model):
    cells, truth = place_sensors(model, 6), [0.4, 0.6, 0.3]
    found = calibrate(
        model, TIMES, pulse(make_queries(TIMES, [truth]))[:, cells], cells, noise=0.01
    )
    assert_allclose(found.parameters, truth, atol=0.03)
    assert (np.abs(found.parameters - truth) < 4 * found.covariance.diagonal() ** 0.5).all()
    ranking = rank_candidates(model, [X[0, 1:], X[0, 1:] + 0.01, [1.2, -0.2, 0.5]])
    assert ranking.indices.tolist() == [2, 1, 0]
    assert ranking.scores[-1] == 0


def test_it_is_saved_and_displayed(model, tmp_path):
    joblib.dump(model, tmp_path / "model.joblib")
    loaded, y = joblib.load(tmp_path / "model.joblib"), pulse(QUERIES)
    assert_array_equal(*(m.predict(QUERIES, return_std=True) for m in (model, loaded)))
    assert_allclose(
        FieldDisplay.from_estimator(model, QUERIES, y).y_pred, model.predict(QUERIES)[0]
    )
    errors = ErrorDisplay.from_estimator(model, QUERIES, y).errors["total"]
    assert errors.mean() == pytest.approx(-neg_relative_error(model, QUERIES, y))
    assert len(TrainingCurveDisplay.from_estimator(model).history) == 24


def test_gaps_mixed_units_and_bounds():
    def field(X):
        front = 0.5 + 0.5 * np.tanh((GRID - 0.3 - 0.3 * X[:, 1:2] - 0.1 * X[:, :1]) / 0.05)
        return np.stack([front, 1e5 + 1e-2 * np.sin(3 * GRID + X[:, 2:3])], axis=1)

    y = np.where(np.random.default_rng(0).random((len(X), 2, 64)) < 0.7, np.nan, field(X))
    y[5] = np.nan
    fitted = clone(SMALL).set_params(bounds=[(0, 1), None]).fit(X, y)
    predicted, std = fitted.predict(QUERIES, return_std=True)
    errors = np.sqrt(np.square(predicted - field(QUERIES)).mean(axis=(0, 2)))
    assert (errors < 0.05 * field(QUERIES).std(axis=(0, 2))).all()
    assert 0 <= (predicted - 1.96 * std)[:, 0].min() < (predicted + 1.96 * std)[:, 0].max() <= 1
    assert fitted.score(X, y) > 0.98
    assert relative_error(y[:5], fitted.predict(X[:5])) < 1e-6


def ring(radius):
    """A mesh of its own, with a layer at the wall of its hole."""
    mesh = pv.Disc(inner=radius, outer=1, r_res=8, c_res=int(20 + 50 * radius))
    centres = mesh.cell_centers().points
    return mesh, np.exp(-(np.hypot(*centres.T[:2]) - radius) / 0.1) * (2 + centres[:, 0])


def test_a_search_over_runs_on_their_own_meshes():
    radii = np.linspace(0.2, 0.5, 7)
    meshes, y = map(list, zip(*map(ring, radii), strict=True))
    search = GridSearchCV(
        SMALL, {"max_epochs": [1, 8]}, cv=LeaveParameterOut(1), error_score="raise"
    )
    with config_context(enable_metadata_routing=True):
        search.fit(make_queries(0, radii), y, points=meshes)
    assert search.best_params_ == {"max_epochs": 8}
    assert search.best_score_ > 0.98
    (mesh, truth), best = ring(0.33), search.best_estimator_
    assert relative_error([truth], best.predict([[0, 0.33]], mesh)) < 0.08
    assert relative_error(y, best.predict(make_queries(0, radii), meshes)) < 0.08
    with pytest.raises(ValueError, match="own points, so pass points"):
        best.predict([[0, 0.33]])
    with pytest.raises(ValueError, match="must be a PyVista mesh"):
        best.predict([[0, 0.33]], mesh.points)


@UNTRAINED
@pytest.mark.parametrize(
    ("shape", "points"),
    [
        ((), None),
        ((20, 3), None),
        ((2, 3, 4, 5), None),
        ((2, 60), pv.ImageData(dimensions=(5, 4, 3))),
        ((2, 3, 4), pv.ImageData(dimensions=(5, 4, 3))),
        ((3, 7), np.arange(14.0).reshape(7, 2)),
    ],
)
def test_shapes_types_and_a_fixed_mask_are_kept(shape, points):
    y = np.random.default_rng(0).normal(size=(18, *shape)).astype(np.float32)
    y = np.ma.masked_array(y, np.broadcast_to(np.arange(y[0].size).reshape(shape) == 2, y.shape))
    predicted = clone(TINY).fit(X[:18], y, points).predict(X[:18])
    assert (predicted.shape, predicted.dtype) == (y.shape, y.dtype)
    assert_array_equal(predicted.mask, y.mask)


@UNTRAINED
def test_large_data_are_sampled_from_disk(tmp_path):
    y = np.lib.format.open_memmap(tmp_path / "y.npy", "w+", np.float32, (len(X), 60_000))
    y[:] = X[:, 1:2] + np.linspace(0, 1, 60_000)
    clone(TINY).fit(X, y[:, :9])
    with config_context(working_memory=16):
        tracemalloc.start()
        fitted = clone(SMALL).set_params(max_epochs=4).fit(X, y)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < y.nbytes / 2
    assert relative_error(y[::30], fitted.predict(X[::30])) < 0.03


class Stop(Callback):
    """Interrupts once, after a number of epochs in all."""

    left = 0

    def on_epoch_begin(self, net, **kwargs):
        Stop.left -= 1
        if Stop.left == 0:
            raise KeyboardInterrupt


@UNTRAINED
@pytest.mark.parametrize("epoch", [2, 5])
def test_an_interrupted_training_resumes(epoch, tmp_path, monkeypatch):
    monkeypatch.setattr(Stop, "left", epoch)
    whole = clone(TINY).set_params(max_epochs=5)
    resumed = clone(whole).set_params(checkpoint_dir=tmp_path, callbacks=[Stop()])
    with pytest.raises(KeyboardInterrupt):
        resumed.fit(X, pulse(X))
    assert resumed.interrupted_
    assert list(tmp_path.iterdir())
    assert_array_equal(resumed.fit(X, pulse(X)).predict(X), whole.fit(X, pulse(X)).predict(X))
    assert not list(tmp_path.iterdir())


def test_a_poor_net_and_a_failed_run_are_named():
    y = pulse(X)
    with pytest.warns(AccuracyWarning, match="misses its own training runs.*max_epochs"):
        clone(TINY).fit(X, y)
    y[8] *= 1e12
    with pytest.warns(AccuracyWarning) as said:
        clone(TINY).fit(
            X,
            [row[: 50 + i % 2] for i, row in enumerate(y)],
            [GRID[: 50 + i % 2] for i in range(len(y))],
        )
    assert "from row 0, blew up" in str(said[0].message)


@pytest.mark.parametrize(
    ("y", "points", "message"),
    [
        (np.ones((2, 5, 2)), np.ones((5, 3)), "channels seem to come last"),
        (np.ones((2, 5)), np.ones((4, 3)), r"shape \(5,\), but there are 4 points"),
        (np.ones((2, 5)), [np.ones((5, 3))] * 3, "3 entries, but X has 2 rows"),
        (np.ones((2, 5)), np.full((5, 3), np.nan), "points holds NaN"),
        (np.ones((2, 5)), "mesh.vtu", "points holds a str"),
        (np.ones((2, 5)), pv.Plane(), "its mesh has"),
        (np.ones((2, 4)), pv.Tetrahedron(), "as many cells as points"),
        ([np.ones(5), np.ones(4)], None, "differ in size, so pass their points"),
        ([np.ones(5), np.ones(4)], np.ones((5, 1)), r"Row 1 of y has shape \(4,\)"),
        (np.full((2, 5), np.nan), None, "NaN throughout"),
        (np.array([[1, 2], [3, np.inf]]), None, "infinity in row 1"),
    ],
)
@UNTRAINED
def test_bad_input_is_refused_and_nothing_is_fitted(y, points, message):
    unfitted = clone(TINY)
    with pytest.raises(ValueError, match=message):
        unfitted.fit([[0, 1], [0, 2]], y, points)
    assert not hasattr(unfitted, "n_features_in_")
