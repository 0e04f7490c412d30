"""The closed-form cases against their equations."""

import sys
from decimal import Decimal
from importlib import import_module
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklrom.datasets import make_burgers, make_transport
from sklrom.datasets._analytic import burgers_solution


@pytest.mark.parametrize("reynolds", [100, 800, 2500])
def test_burgers_solves_its_equation(reynolds):
    x, t, h = np.linspace(0.01, 2, 2000), np.array([[0.1], [1.0], [1.85]]), 2e-3 / reynolds
    u = burgers_solution(x, t, reynolds)
    left, right = burgers_solution(x - h, t, reynolds), burgers_solution(x + h, t, reynolds)
    u_t = (burgers_solution(x, t + h, reynolds) - burgers_solution(x, t - h, reynolds)) / (2 * h)
    residual = u_t + u * (right - left) / (2 * h) - (left - 2 * u + right) / h**2 / reynolds
    assert np.abs(residual).max() < 1e-6 * np.abs(u_t).max()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("reynolds", [100, 2500, 100_000])
def test_burgers_matches_the_formula_in_wide_arithmetic(reynolds):
    def exact(x, t):
        x, t, re = Decimal(x), Decimal(t), Decimal(reynolds)
        front = ((t + 1) / (re / 8).exp()).sqrt() * (re * x**2 / (4 * t + 4)).exp()
        return float(x / (t + 1) / (1 + front))

    data = make_burgers(n_times=3, train_parameters=[reynolds])
    expected = [[exact(x, t) for x in data.grid[0]] for t in data.X_train[:, 0]]
    assert_allclose(data.y_train, expected, rtol=1e-9, atol=1e-300)


def test_transport_pulse_has_the_stated_centre_width_and_height():
    data = make_transport()
    (x,), u, (t, m) = data.grid, data.y_test, data.X_test.T
    mass = u.sum(axis=1)
    centre = u @ x / mass
    width = np.sqrt(2 * (u @ x**2 / mass - centre**2))
    assert_allclose(centre, 0.1 + (0.35 + 0.45 * m**1.5) * t + 0.03 * np.sin(2 * np.pi * t), 1e-6)
    assert_allclose(width, 0.02 + 0.01 * m, 1e-5)
    assert_allclose(mass * x[1] / (width * np.sqrt(np.pi)), np.exp(-0.3 * m * t), 1e-5)


def test_closed_forms_need_no_extra_and_solvers_name_it(monkeypatch):
    monkeypatch.delattr("sklrom.datasets")
    with mock.patch.dict(sys.modules, numba=None, tqdm=None, platformdirs=None, torch=None):
        for name in [name for name in sys.modules if name.startswith("sklrom.datasets")]:
            del sys.modules[name]
        fresh = import_module("sklrom.datasets")
        assert fresh.make_burgers().y_train.shape == (1010, 128)
        assert fresh.make_transport().y_train.shape == (606, 256)
        with pytest.raises(ImportError, match="'datasets' extra"):
            fresh.make_kelvin_helmholtz(shape=(8, 8), cache_dir=False)
