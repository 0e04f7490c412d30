"""An `X` of time and parameters, and telling it from one with a run number."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV

from sklrom import (
    OperatorRegressor,
    ParametricInterpolator,
    PODTransformer,
    ROMPipeline,
    make_queries,
)
from sklrom.metrics import neg_relative_error
from sklrom.model_selection import ForecastSplit, LeaveParameterOut

pytestmark = pytest.mark.filterwarnings("error")

TIMES = np.arange(30.0)


def spiral(times, damping, size=1.0):
    """Each step turns it, and shrinks it by `damping`: a map that is linear in both."""
    z = size * ((1 - damping) * np.exp(0.3j)) ** times
    return np.column_stack([z.real, z.imag])


def linear(**options):
    return OperatorRegressor(degree=1, n_delay=1, **options)


@pytest.mark.parametrize(
    "values", [[100, 150, 200, 300], [1, 2, 3, 4], [0.5, 1.1, 2.0, 2.5], [100, 300], [1, 2]]
)
def test_a_last_column_that_changes_the_dynamics_is_a_parameter(values):
    X, unit = make_queries(TIMES, values), 0.1 / values[-1]
    model = linear().fit(X, spiral(X[:, 0], unit * X[:, 1]))
    assert not model.has_run_number_
    # Any times, alone and in any order, as an interpolator takes them.
    asked = make_queries([45, 7, 20], np.array([0.9, 0.6]) * values[-1])
    assert_allclose(model.predict(asked), spiral(asked[:, 0], unit * asked[:, 1]), atol=1e-7)


def test_a_last_column_that_changes_only_the_start_is_a_parameter():
    X, asked = make_queries(TIMES, [300, 350, 400, 500]), make_queries([12], [420])
    model = linear().fit(X, spiral(X[:, 0], 0.05, X[:, 1]))
    assert_allclose(model.predict(asked), spiral(asked[:, 0], 0.05, 420), rtol=1e-4)


def test_whole_numbers_on_a_grid_are_parameters():
    X = make_queries(TIMES, [(a, b) for a in (1, 2, 3) for b in (0, 1, 2)])
    model, asked = linear().fit(X, spiral(X[:, 0], X[:, 1:] @ [0.01, 0.02])), [[9, 1.5, 0.5]]
    assert_allclose(model.predict(asked), spiral(np.array([9]), 0.025), atol=1e-7)


def test_time_alone_is_one_run():
    model = linear().fit(5 + TIMES[:, None], spiral(TIMES, 0.05))
    assert_allclose(model.predict([[45.0]]), spiral(np.array([40]), 0.05), atol=1e-8)
    with pytest.raises(ValueError, match="asks for time 2, but the runs start at 5"):
        model.predict([[2.0]])


def test_a_run_that_lacks_its_first_rows_does_not_shift_the_start():
    X = make_queries(TIMES, [0.02, 0.04, 0.06, 0.08])
    X = X[(X[:, 1] != 0.04) | (X[:, 0] > 4)]
    model = linear().fit(X, spiral(X[:, 0], X[:, 1]))
    assert_allclose(model.predict(X), spiral(X[:, 0], X[:, 1]), atol=1e-7)


@pytest.mark.parametrize("numbers", [[0, 1, 2, 3], [0, 1], [0, 2, 4], [1001, 1002, 1003], [7]])
def test_run_numbers_stay_run_numbers(numbers):
    X = make_queries(TIMES, numbers)
    model = linear().fit(X, spiral(X[:, 0], 0.05, 1 + X[:, 1] - numbers[0]))
    assert model.has_run_number_
    asked = make_queries(3 + TIMES, [50, -4])
    expected = np.vstack([spiral(TIMES, 0.05, size) for size in (2, 1)])
    assert_allclose(model.predict(asked, initial=[[1, 0], [2, 0]]), expected, atol=1e-8)


def test_a_verdict_against_the_look_of_the_numbers_is_told():
    X = make_queries(TIMES, [10, 20, 40, 50, 70])
    y = spiral(X[:, 0], 0.05, np.repeat([1, 3, 1, 2, 1.5], len(TIMES)))
    with pytest.warns(UserWarning, match="from 10 to 70, is taken for a run number"):
        assert linear().fit(X, y).has_run_number_
    assert linear(has_run_number=True).fit(X, y).has_run_number_
    X = make_queries(TIMES, [0, 1, 2, 3])
    y = spiral(X[:, 0], 0.02 * X[:, 1])
    with pytest.warns(UserWarning, match="from 0 to 3, is taken for a parameter"):
        assert not linear().fit(X, y).has_run_number_
    assert not linear(has_run_number=False).fit(X, y).has_run_number_
    with pytest.raises(ValueError, match=r"no run number.*set has_run_number=False"):
        linear(has_run_number=True).fit(X, y).predict([[0, 1.5]])


def test_wrong_layouts_are_refused(lags):
    with pytest.raises(ValueError, match=r"Column 1 of X varies within run 0.*n_inputs=1"):
        OperatorRegressor().fit(lags.X, lags.y)
    with pytest.raises(ValueError, match="has_run_number=False, but with n_inputs=1"):
        OperatorRegressor(1, has_run_number=False).fit(lags.X, lags.y)
    with pytest.raises(ValueError, match="has_run_number='no' is not valid"):
        OperatorRegressor(has_run_number="no").fit(lags.X, lags.y)


def test_initial_states_follow_the_order_of_the_query():
    X = make_queries(TIMES, [0.02, 0.05, 0.08])
    model = linear().fit(X, spiral(X[:, 0], X[:, 1]))
    for dampings in ([0.07, 0.03], [0.0500001, 0.05]):
        expected = np.vstack([spiral(TIMES, *pair) for pair in zip(dampings, (2, 3), strict=True)])
        predicted = model.predict(make_queries(10 + TIMES, dampings), [[2, 0], [3, 0]])
        assert_allclose(predicted, expected, atol=1e-8)
    blurred = make_queries(TIMES, 0.05) * (1 + 1e-14 * np.outer(TIMES % 2, [0, 1]))
    assert_allclose(model.predict(blurred, [2, 0]), spiral(TIMES, 0.05, 2), atol=1e-8)


@pytest.mark.filterwarnings("ignore::sklrom.AccuracyWarning")
@pytest.mark.parametrize("cv", [LeaveParameterOut(2), ForecastSplit()])
def test_one_search_compares_it_with_an_interpolator(cv):
    X = make_queries(TIMES, [100, 150, 200, 250, 300])
    y = spiral(X[:, 0], X[:, 1] / 3000) @ np.random.default_rng(0).normal(size=(2, 9))
    rom = ROMPipeline([("pod", PODTransformer(2)), ("last", ParametricInterpolator())])
    grid = {"last": [ParametricInterpolator(), linear()]}
    scoring = {"error": neg_relative_error, "r2": lambda model, X, y: model.score(X, y)}
    results = GridSearchCV(rom, grid, cv=cv, scoring=scoring, refit=False).fit(X, y).cv_results_
    assert results["mean_test_error"].min() > -0.1
    assert results["mean_test_error"][1] > -1e-7
    assert results["mean_test_r2"][1] == pytest.approx(1)


def test_a_score_gets_no_help_from_the_first_row():
    X = make_queries(TIMES, [0.02, 0.05, 0.08])
    model = linear().fit(X, y := spiral(X[:, 0], X[:, 1]))
    for scored in (model, ROMPipeline([("op", linear())]).fit(X, y)):
        assert scored.score(X, -y) < 0
    assert_array_equal(model.predict(X[::-1]), model.predict(X)[::-1])


def test_both_readings_are_judged_on_the_same_runs():
    """A run at an end is held out only as a numbered one, and here it is hard to predict."""
    X = make_queries(TIMES, [0, 1, 2, 3])
    y = spiral(X[:, 0], 0.5, np.repeat([1, 3, 2, 1.5], len(TIMES)))
    y[20:30, 0] += 0.05 * (-1) ** TIMES[20:]  # The first run ends in a flicker.
    assert linear(refine=False).fit(X, y).has_run_number_
