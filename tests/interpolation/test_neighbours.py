"""Neighbouring runs share a search for their forecast, which must not cost any of them much."""

import numpy as np
import pytest

from sklrom import HODMDRegressor, ParametricInterpolator, stack_trajectories

T, LATER = np.linspace(0, 30, 241), np.linspace(30, 36, 49)
GRID = np.linspace(0, 1, 6)
UNLIKE = {
    "cycle": lambda t: np.tanh(8 * np.sin(1.3 * t[:, None] - GRID)),
    "modes": lambda t: np.exp(0.02 * t[:, None]) * np.sin(2 * t[:, None] - GRID) + GRID,
    "steady": lambda t: np.tile(GRID, (len(t), 1)),
}


def spreading(t, rate):
    return np.exp(-20 * GRID**2 / (1 + rate * t[:, None])) / np.sqrt(1 + rate * t[:, None])


@pytest.mark.parametrize("place", [0, 2])
@pytest.mark.parametrize("kind", UNLIKE)
def test_a_run_unlike_its_neighbours_forecasts_as_well_as_alone(kind, place):
    rates = np.linspace(1, 2, 5)
    runs = [spreading(np.r_[T, LATER], rate) for rate in rates]
    runs[place] = UNLIKE[kind](np.r_[T, LATER])
    X, y = stack_trajectories(T, rates, [run[: len(T)] for run in runs])
    model = ParametricInterpolator(align="none").fit(X, y)
    for shared, run in zip(model.estimators_, runs, strict=True):
        alone = HODMDRegressor().fit(T[:, None], run[: len(T)])
        errors = [np.abs(m.predict(LATER[:, None]) - run[len(T) :]).max() for m in (shared, alone)]
        assert shared.forecast_ == alone.forecast_
        assert errors[0] <= max(2 * errors[1], 1e-4)


def test_a_subclass_with_its_own_fit_has_it_called():
    class Doubling(HODMDRegressor):
        def fit(self, X, y):
            return super().fit(X, 2 * y)

    X, y = stack_trajectories(T, [1, 2], [spreading(T, 1), spreading(T, 2)])
    np.testing.assert_allclose(
        ParametricInterpolator(Doubling()).fit(X, y).predict(X), 2 * y, 1e-6, 1e-9
    )
