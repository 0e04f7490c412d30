"""What a pipeline knows of its errors in a design study."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

from sklrom import (
    AccuracyWarning,
    ParametricInterpolator,
    PODTransformer,
    ROMPipeline,
    make_queries,
)
from sklrom.datasets import make_circuit_board

pytestmark = pytest.mark.filterwarnings("error")

GRID = np.linspace(0, 1, 60)


def model(rank=None):
    return ROMPipeline([("pod", PODTransformer(rank)), ("interp", ParametricInterpolator())])


def run_errors(truth, predicted, n_runs):
    truth, predicted = truth.reshape(n_runs, -1), predicted.reshape(n_runs, -1)
    return np.linalg.norm(truth - predicted, axis=1) / np.linalg.norm(truth, axis=1)


def test_ten_parameters_with_honest_errors_and_no_warning():
    data = make_circuit_board(shape=(16, 16), n_times=10, val_parameters=0, random_state=10)
    columns = ["time", "<b>", *data.parameter_names[1:]]
    rom = model().fit(pd.DataFrame(data.X_train, columns=columns), data.y_train)
    predicted, std = rom.predict(data.X_test, return_std=True)
    error = run_errors(data.y_test, predicted, 30).mean()
    assert error < 0.085
    assert error / 3 < rom.expected_errors_.interpolation < 3 * error
    assert (np.abs(predicted - data.y_test) <= 1.96 * std).reshape(30, -1).mean(1).min() > 0.85
    assert rom["interp"].size_exponent_ > 0
    assert "relevance_</code>): cooling 0." in rom._repr_html_()
    assert ", &lt;b&gt; 0." in rom._repr_html_()


def test_a_large_expected_error_is_said_even_if_the_mean_snapshot_is_far_worse():
    X = make_queries(0, qmc.LatinHypercube(3, seed=0).random(22))
    y = np.exp(-(((GRID - X[:, 1:2]) / (0.04 + 0.1 * X[:, 2:3])) ** 2)) * (1 + X[:, 3:])
    with pytest.warns(AccuracyWarning, match=r"expect an error of [12]\d%.*runs have [1-4]\d%"):
        model().fit(X, y)


def test_first_snapshots_almost_at_rest_do_not_rule_the_expected_errors():
    def field(X):
        return (1e-9 + X[:, :1]) * np.tanh(3 * (GRID - X[:, :1] * X[:, 1:]))

    X, queries = (make_queries(np.linspace(0, 1, 21), m) for m in (np.arange(7) / 6, [0.3, 0.75]))
    rom = model(4).fit(X, field(X))
    error = run_errors(field(queries), rom.predict(queries), 2).mean()
    assert error / 3 < rom.expected_errors_.interpolation < 3 * error


def test_between_two_levels_nothing_is_known_of_curvature():
    def field(X):
        return X[:, 2:] + GRID / X[:, 1:2]

    X = make_queries(0, list(itertools.product([1, 3], [10, 20])))
    rom = model().fit(X, field(X))
    assert np.isnan(rom.expected_errors_.interpolation)
    rom.predict(X)
    with pytest.warns(AccuracyWarning, match=r"two values of X\[:, 2\], 10 and 20.*curvature"):
        rom.predict([[0, 1, 15]])
    switched = make_queries(0, list(itertools.product(np.linspace(1, 3, 6), [0, 1])))
    rom.fit(switched, field(switched)).predict([[0, 1.7, 1]])
    assert rom.expected_errors_.interpolation < 0.05


def test_the_line_offered_for_masks_that_vary_works():
    X = make_queries(0, np.linspace(0, 1, 8))
    y = np.where(np.abs(GRID - 0.5) < 0.05 + 0.1 * X[:, 1:], np.nan, 1 + GRID * X[:, 1:])
    with pytest.raises(ValueError, match="keep those that all runs have") as refusal:
        model().fit(X, y)
    exec(str(refusal.value).partition("runs have: ")[2].rstrip("."), {"np": np, "y": y})
    expected = np.where(np.abs(GRID - 0.5) < 0.15, np.nan, 1 + GRID / 2)
    np.testing.assert_allclose(model().fit(X, y).predict([[0, 0.5]])[0], expected)
