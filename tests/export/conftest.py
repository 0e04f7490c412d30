import json
import warnings
from types import SimpleNamespace

import numpy as np
import onnxruntime
import pytest

from sklrom.export import to_onnx


@pytest.fixture(autouse=True)
def quiet():
    """Tiny models rightly doubt themselves. A test of a warning asks for it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        yield


@pytest.fixture(scope="session")
def field():
    """Two waves on 24 points, whose speeds and sizes depend on any number of parameters."""

    def waves(X):
        x, t, first = np.linspace(0, 1, 24), X[:, :1], X[:, 1:2]
        rest = X[:, 2:] @ np.linspace(0.3, 0.05, X.shape[1] - 2)[:, None]
        fast = np.cos(3 * x * (1 + rest) + 4 * t * first**0.3)
        return (first + rest) * np.exp(-0.1 * t) * np.sin(6 * x - (2 + first / 2) * t) + fast / 3

    return waves


@pytest.fixture
def export(tmp_path):
    """Gives a function that exports a model, and loads the file as a function of rows."""

    def write_and_load(model, **options):
        to_onnx(model, path := tmp_path / "model.onnx", **options)
        # The export has tried the graph with the runtime's optimisations, which take a while.
        plain = onnxruntime.SessionOptions()
        plain.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        plain.intra_op_num_threads = 1
        session = onnxruntime.InferenceSession(path, plain)
        notes = {k: json.loads(v) for k, v in session.get_modelmeta().custom_metadata_map.items()}
        ranges = [notes["time_range"]] * bool(notes["time_range"]) + notes["parameter_ranges"]
        return SimpleNamespace(
            run=lambda X: session.run(["y"], {"X": np.array(X, float)})[0],
            metadata=notes,
            box=np.transpose(ranges),
            path=path,
        )

    return write_and_load


@pytest.fixture
def agrees(export):
    """Gives a function that compares an export with `predict`, on rows that it has not checked."""

    def compare(model, X=None, **options):
        graph = export(model, **options)
        if X is None:
            X = np.random.default_rng(1).uniform(*graph.box, (100, graph.box.shape[1]))
        points = {key: options[key] for key in options.keys() & {"points"}}
        expected, found = np.ma.filled(model.predict(X, **points), np.nan), graph.run(X)
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
        scale = np.nanmax(expected) - np.nanmin(expected)
        np.testing.assert_allclose(found, expected, rtol=0, atol=2e-5 * scale)
        assert graph.run(X[:0]).shape == expected[:0].shape
        return graph

    return compare
