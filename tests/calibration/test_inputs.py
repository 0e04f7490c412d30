"""Calibrating a model that steps through time, with its inputs and its start known."""

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.signal import lfilter
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from sklrom import (
    AccuracyWarning,
    ExtrapolationWarning,
    OperatorRegressor,
    PODTransformer,
    ROMPipeline,
    make_queries,
    stack_trajectories,
)
from sklrom.calibration import calibrate, place_sensors

pytestmark = pytest.mark.filterwarnings("error")

TIMES = np.arange(50.0)
INPUTS = np.random.default_rng(0).uniform(0, 1, (6, 50, 2))
POLES, SHAPES = [0.5, 0.6, 0.7, 0.8, 0.9], np.array([[1, 0, 0.5, 0.2], [0, 1, 0.5, 0.1]])


def solve(pole, inputs, start=(0, 0)):
    """Two lags with the same pole, each of its own input, seen in four cells."""
    return (lfilter([0, 1], [1, -pole], inputs, 0) + np.outer(pole**TIMES, start)) @ SHAPES


X, Y = stack_trajectories(TIMES, POLES, [*map(solve, POLES, INPUTS)], INPUTS[:5])
EXACT = {"n_inputs": 2, "degree": 1, "n_delay": 1}


@pytest.fixture(scope="module")
def driven():
    steps = [("pod", PODTransformer(2)), ("op", OperatorRegressor(**EXACT))]
    return ROMPipeline(steps).fit(pd.DataFrame(X, columns=["t", "pole", "a", "b", "run"]), Y)


def test_an_exact_model_has_the_answer_and_covariance_of_least_squares(driven):
    clean, ahead = (solve(0.66 + step, INPUTS[5])[:, [0, 3]] for step in (0, 1e-7))
    found = calibrate(driven, TIMES, clean, [0, 3], noise=0.01, inputs=INPUTS[5])
    assert_allclose(found.parameters, 0.66, rtol=1e-7)
    assert_allclose(
        found.covariance, (0.01 * 1e-7) ** 2 / np.square(ahead - clean).sum(), rtol=1e-3
    )
    assert np.abs(found.residuals).max() < 1e-6


@pytest.mark.parametrize(
    "model",
    [
        OperatorRegressor(**EXACT),
        ROMPipeline([("pod", PODTransformer(2)), ("op", OperatorRegressor(**EXACT))]),
        TransformedTargetRegressor(OperatorRegressor(**EXACT), transformer=StandardScaler()),
    ],
    ids=["alone", "pipeline", "stock"],
)
def test_a_few_late_readings_of_a_run_from_a_new_state(model):
    field, rows = solve(0.83, INPUTS[5], start=(4, 1)), [31, 7, 12]
    run = {"inputs": INPUTS[5, ::-1], "input_times": 100 + TIMES[::-1], "initial": field[0]}
    model = FrozenEstimator(model.fit(X, Y))
    found = calibrate(model, 100 + TIMES[rows], field[rows, 2], [2], noise=1e-3, **run)
    assert_allclose(found.parameters, 0.83, rtol=1e-6)


def test_rows_without_a_reading_still_give_their_inputs(driven):
    observed = np.where(TIMES % 10 == 9, solve(0.66, INPUTS[5])[:, 0], np.nan)
    found = calibrate(driven, TIMES, observed, [0], noise=1e-3, inputs=INPUTS[5])
    assert_allclose(found.parameters, 0.66, rtol=1e-6)


def test_a_sensor_goes_where_the_inputs_make_the_parameter_show(driven):
    for cell, driving in enumerate(np.eye(2)):
        assert place_sensors(driven, 1, inputs=INPUTS[5] * driving, input_times=TIMES) == [cell]
        still = {"inputs": 0 * INPUTS[5], "times": TIMES, "initial": driving @ SHAPES}
        assert place_sensors(driven, 1, **still) == [cell]


@pytest.mark.parametrize("is_numbered", [False, True])
def test_a_model_without_inputs_starts_as_in_training_or_as_told(is_numbered):
    runs = [solve(pole, 0 * INPUTS[0], (1, 0))[:, :1] for pole in POLES]
    rows = stack_trajectories(TIMES, POLES, runs, INPUTS[:5, :, :0] if is_numbered else None)
    model, times = OperatorRegressor(degree=1, n_delay=1).fit(*rows), np.array([3.0, 6.0])
    assert_allclose(calibrate(model, times, 0.77**times, noise=1e-3).parameters, 0.77, rtol=1e-6)
    found = calibrate(model, 10 + times, [0.5, 0.5 * 0.77**3], noise=1e-3, initial=0.5)
    assert_allclose(found.parameters, 0.77, rtol=1e-6)
    assert place_sensors(model, 1) == [0]


def test_trial_parameters_may_diverge():
    poles, times = [0.5, 0.8, 1.0, 1.1], np.arange(400.0)
    rows = stack_trajectories(TIMES[:20], poles, np.power.outer(poles, TIMES[:20]))
    model = OperatorRegressor(degree=1, n_delay=1).fit(*rows)
    with pytest.raises(OverflowError):
        model.predict(make_queries(times, 1.1))
    assert_allclose(calibrate(model, times, 0.99**times, noise=1e-3).parameters, 0.99, rtol=1e-6)


def test_the_models_warnings_hold_at_the_answer(driven):
    def found(inputs, **options):
        return calibrate(driven, TIMES, solve(0.66, inputs), noise=0.01, inputs=inputs, **options)

    with pytest.warns(ExtrapolationWarning, match="Input 0 .* outside the trained range"):
        found(INPUTS[5] * [2, 1])
    with pytest.warns(ExtrapolationWarning, match="cannot hold initial"):
        found(INPUTS[5], initial=[0.5, 0.5, -1, 0])
    with pytest.warns(AccuracyWarning, match="do not determine pole:"):
        calibrate(driven, [0, 1], solve(0.66, INPUTS[5])[:2], noise=0.01, inputs=INPUTS[5, :2])


def test_the_interval_holds_the_truth_when_the_models_own_error_decides():
    times, generator = np.linspace(0, 10, 81), np.random.default_rng(0)

    def pendulum(stiffness):
        rates, phases = generator.uniform([[0.3], [0]], [[2], [7]], (2, 3))

        def force(t):
            return 0.7 * np.tanh(np.sin(np.multiply.outer(t, rates) + phases).sum(axis=-1))

        def rate(t, y):
            return [y[1], force(t) - 0.5 * y[1] - stiffness * np.sin(y[0])]

        return solve_ivp(rate, (0, 10), [0, 0], t_eval=times, rtol=1e-7).y.T, force(times)

    known = np.linspace(1, 2, 8)
    rows = stack_trajectories(times, known, *zip(*map(pendulum, known), strict=True))
    model, scores = OperatorRegressor(1, degree=2, n_delay=1, refine=False).fit(*rows), []
    for truth in generator.uniform(1.05, 1.95, 20):
        states, forces = pendulum(truth)
        found = calibrate(model, times, states[:, 0], [0], noise=1e-6, inputs=forces)
        scores.append(abs(found.parameters[0] - truth) / found.covariance[0, 0] ** 0.5)
    assert np.mean(np.less(scores, 1.96)) >= 0.9
    assert np.median(scores) > 0.674 / 3


def test_noise_in_the_training_runs_counts_only_by_what_it_does_to_the_map():
    generator, scores = np.random.default_rng(0), []
    for truth in np.linspace(0.55, 0.85, 12):
        noisy = generator.normal(Y[:, :2], 0.01 * (X[:, :1] > 0))
        model = OperatorRegressor(refine=True, **EXACT).fit(X, noisy)
        found = calibrate(model, TIMES, solve(truth, INPUTS[5])[:, :2], noise=0, inputs=INPUTS[5])
        scores.append(abs(found.parameters[0] - truth) / found.covariance[0, 0] ** 0.5)
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.3


def test_a_model_of_format_2_can_be_calibrated(root):
    saved = joblib.load(root / "tests" / "saving" / "format_2" / "pipeline_operator.joblib")
    rom, rows = saved["model"], saved["calls"][0][1]
    found = calibrate(rom, rows[:, 0], rom.predict(rows), noise=1e-3, inputs=rows[:, 2])
    assert_allclose(found.parameters, rows[0, 1], rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"inputs": None}, "inputs is None, but model has 2 input"),
        ({"inputs": INPUTS[5, :, 0]}, r"shape \(50,\), but 50 times and 2 input"),
        ({"inputs": INPUTS[5] * np.nan}, "inputs holds NaN or infinity at time 0"),
        ({"input_times": TIMES - 1}, r"times holds 49, but the run is known over \[-1, 48\]"),
        ({"input_times": TIMES + 1}, "times holds 0, but the run is known over"),
        ({"input_times": TIMES * np.nan}, "input_times holds NaN"),
        ({"times": None}, "inputs is given without its times"),
        ({"initial": np.zeros((2, 4))}, "initial has shape"),
    ],
)
def test_bad_arguments(driven, change, message):
    with pytest.raises(ValueError, match=message):
        calibrate(driven, **{"times": TIMES, "observed": Y[:50], "inputs": INPUTS[5]} | change)


def test_a_step_that_changes_the_rows_is_refused():
    model = make_pipeline(FunctionTransformer(np.abs), OperatorRegressor(**EXACT)).fit(X, Y)
    with pytest.raises(TypeError, match="an earlier step changes its X"):
        calibrate(model, TIMES, Y[:50], inputs=INPUTS[0])
