"""What an ONNX file says and refuses, and what a failed export leaves behind."""

import sys
import warnings

import numpy as np
import onnx
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklrom import (
    AccuracyWarning,
    FieldScaler,
    HODMDRegressor,
    ParametricInterpolator,
    PODTransformer,
    ROMPipeline,
    make_queries,
)
from sklrom.export import to_onnx

X = make_queries(np.linspace(0, 3, 16), [1.0, 1.25, 1.5, 2.0])
NAME = 'μ "<wall>" & $x$'


@pytest.fixture(scope="module")
def model(field):
    interpolator = ParametricInterpolator(HODMDRegressor(2), "cubic", align="none")
    steps = [("scale", FieldScaler(bounds=(-3, 3), link="sqrt")), ("pod", PODTransformer(5))]
    rows = pd.DataFrame(X, columns=["t", NAME])
    return ROMPipeline([*steps, ("interp", interpolator)]).fit(rows, field(X))


def test_the_file_is_valid_and_describes_the_model(model, export):
    graph = export(model, horizon=4)
    onnx.checker.check_model(loaded := onnx.load(graph.path), full_check=True)
    assert [(entry.domain, entry.version) for entry in loaded.opset_import] == [("", 17)]
    assert graph.metadata["parameter_names"] == [NAME]
    assert graph.metadata["parameter_ranges"] == [[1, 2]]
    assert (graph.metadata["time_range"], graph.metadata["training_time_range"]) == ([0, 4], [0, 3])
    assert graph.metadata["expected_errors"] == dict(model.expected_errors_)
    assert 0 < graph.metadata["export_difference"] < 1e-5
    assert export(model, parameter_names=["Re"]).metadata["parameter_names"] == ["Re"]


def test_rows_outside_the_ranges_are_nan_and_spoil_no_others(model, export):
    outside = [[-0.01, 1.5], [4.01, 1.5], [1, 0.99], [1, 2.01], [np.nan, 1.5], [1, np.inf]]
    ends = np.array([[0, 1], [4, 2], [4 + 1e-7, np.float32(2) + np.float32(2e-7)]])
    found = export(model, horizon=4).run([*outside, *ends])
    assert np.isnan(found[:6]).all()
    np.testing.assert_allclose(found[6:], model.predict(ends), atol=1e-5)
    assert np.isnan(export(model).run([[3.01, 1.5]])).all()


def test_parameters_that_break_a_relation_of_all_runs_are_nan(field, export):
    rows = make_queries(0, np.linspace(1, 2, 8)[:, None] * [1, 2])
    model = ParametricInterpolator(extrapolation="raise").fit(rows, field(rows))
    found = export(model).run([[0, 1.5, 3], [0, 1.5, 2.5]])
    np.testing.assert_allclose(found[:1], model.predict([[0, 1.5, 3]]), atol=1e-6)
    assert np.isnan(found[1]).all()
    assert model.extrapolation == "raise"


def test_any_number_of_rows_keeps_its_order(model, export):
    graph = export(model)
    rows = np.random.default_rng(0).uniform(*graph.box, (50_003, 2))  # They take several batches.
    np.testing.assert_allclose(graph.run(rows), model.predict(rows), atol=1e-4)
    assert graph.run(rows[:1]).shape == (1, 24)


def test_the_warnings_of_predict_reach_the_user_and_the_file(model, export, tmp_path):
    with pytest.warns(AccuracyWarning, match="A graph cannot warn.*forecast"):
        assert "forecast" in export(model, horizon=60).metadata["warnings"][0]
    with warnings.catch_warnings(action="error"):
        assert export(model).metadata["warnings"] == []
        with pytest.raises(AccuracyWarning):
            to_onnx(model, tmp_path / "other.onnx", horizon=60)
    assert not (tmp_path / "other.onnx").exists()


@pytest.mark.parametrize(
    "change",
    [
        lambda t, m: np.sin(5 * np.pi * t) ** 2 * (t < 3),
        lambda t, m: ~np.isin(m, X[:, 1]),
        lambda t, m: t > 3.9,
        lambda t, m: np.where(t > 3.9, np.nan, 0),
    ],
    ids=["between steps", "between runs", "late in the forecast", "NaN"],
)
def test_a_small_difference_anywhere_is_refused_and_harms_no_file(change, tmp_path):
    class Altered(ParametricInterpolator):
        def predict(self, rows):
            return super().predict(rows) + 1e-3 * change(*rows.T)

    model = Altered(method="linear", align="none").fit(X, X[:, 1] * np.cos(X[:, 0]))
    (old := tmp_path / "old.onnx").write_bytes(b"the former model")
    for path in (old, tmp_path / "new.onnx"):
        with pytest.raises(ValueError, match="differs from predict"):
            to_onnx(model, path, horizon=4)
    assert list(tmp_path.iterdir()) == [old]
    assert old.read_bytes() == b"the former model"


@pytest.mark.parametrize(
    ("foreign", "message"),
    [
        (
            ROMPipeline([("pca", PCA(2)), ("interp", ParametricInterpolator(align="none"))]),
            "step 'pca', a PCA",
        ),
        (ROMPipeline([("pod", PODTransformer(2)), ("ridge", Ridge())]), "step 'ridge', a Ridge"),
        (make_pipeline(StandardScaler(), ParametricInterpolator(align="none")), "a StandardScaler"),
        (Ridge(), "the model, a Ridge"),
    ],
)
def test_a_foreign_step_is_named(foreign, message, field, tmp_path):
    with pytest.raises(TypeError, match=message):
        to_onnx(clone(foreign).fit(X, field(X)[:, :3]), tmp_path / "model.onnx")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 1.0}, "not a duration"),
        ({"horizon": np.inf}, "finite time"),
        ({"horizon": np.nan}, "finite time"),
        ({"horizon": "4"}, "finite time"),
        ({"parameter_names": "a"}, "list with a string for each"),
        ({"parameter_names": ["a", "b"]}, "1 parameter"),
        ({"points": np.zeros((3, 1))}, "only for a NeuralFieldRegressor"),
    ],
)
def test_bad_arguments(options, message, model, export):
    with pytest.raises(ValueError, match=message):
        export(model, **options)


def test_a_horizon_too_far_to_tabulate(model, export):
    with pytest.raises(MemoryError, match="Lower the horizon"):
        export(model, horizon=1e15)


def test_bad_paths_an_unfitted_model_and_an_absent_extra(model, tmp_path, monkeypatch):
    with pytest.raises(FileNotFoundError, match="folder"):
        to_onnx(model, tmp_path / "absent" / "model.onnx")
    with pytest.raises(ValueError, match="no ordinary file"):
        to_onnx(model, tmp_path)
    with pytest.raises(NotFittedError):
        to_onnx(clone(model), tmp_path / "model.onnx")
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.raises(ImportError, match="'export' extra"):
        to_onnx(model, tmp_path / "model.onnx")
