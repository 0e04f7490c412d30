"""The design study against its equation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklrom.datasets import make_circuit_board
from sklrom.datasets._circuit_board import conduction_matrix

ONLY = {"val_parameters": 0, "test_parameters": 0}


def test_conduction_converges_at_second_order():
    errors = []
    for n in (16, 32):
        y, x = np.meshgrid(*[(np.arange(size) + 0.5) / size for size in (n, 2 * n)], indexing="ij")
        u, k = np.cos(np.pi * x) * np.cos(np.pi * y), 2 + np.cos(np.pi * x)
        exact = np.pi**2 * (2 * k * u - np.sin(np.pi * x) ** 2 * np.cos(np.pi * y))
        errors.append(np.abs(conduction_matrix(k) @ u.ravel() - exact.ravel()).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


def test_in_still_air_the_mean_temperature_follows_the_heat_balance():
    point = [1, 2, 3, 4, 0.01, 1, 2, 0, 0.3, 0.5]
    data = make_circuit_board(train_parameters=[point], n_times=200, **ONLY)
    final = 20 * 10 * np.pi * 0.008 / 2 + 0.3
    expected = final * (1 - np.exp(-2 * data.X_train[:, 0]))
    assert_allclose(data.y_train.mean(axis=(1, 2, 3)), expected, rtol=4e-3)


def test_the_runs_are_a_latin_hypercube_and_the_splits_differ():
    data = make_circuit_board(shape=(8, 8), n_times=2, train_parameters=10, test_parameters=10)
    values = np.vstack([data.parameter_bounds.T, data.X_train[::2, 1:]])
    values[:, data.log_scale] = np.log(values[:, data.log_scale])
    strata = np.floor(10 * (values[2:] - values[0]) / (values[1] - values[0]))
    assert_array_equal(np.sort(strata, axis=0).T, [np.arange(10)] * 10)
    assert len(np.unique(np.r_[data.X_train, data.X_val, data.X_test][:, 1])) == 30


@pytest.mark.parametrize("runs", [0, [1, 2], [[-1] * 10], [[np.nan] * 10]])
def test_bad_runs_are_refused(runs):
    with pytest.raises(ValueError, match="train_parameters"):
        make_circuit_board(train_parameters=runs)
