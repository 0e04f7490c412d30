"""Driven systems whose maps or solutions are known."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.signal import lfilter
from sklearn.model_selection import GridSearchCV, GroupKFold

from sklrom import (
    AccuracyWarning,
    DenseAETransformer,
    ExtrapolationWarning,
    HODMDRegressor,
    OperatorRegressor,
    ParametricInterpolator,
    PODTransformer,
    ROMPipeline,
    make_queries,
    stack_trajectories,
)
from sklrom.metrics import error_breakdown, neg_relative_error, relative_error
from sklrom.model_selection import ForecastSplit, LeaveParameterOut

pytestmark = pytest.mark.filterwarnings("error")

STEPS = np.arange(60.0)
A = np.array([[0.8, 0.3, 0], [-0.3, 0.8, 0], [0.1, 0, 0.5]])
B = np.array([[1, 0], [0, 0.5], [0.2, -1]])
INPUTS = np.random.default_rng(0).uniform(-1, 1, (6, 60, 2))


def linear(inputs, start=(0, 0, 0)):
    states = [np.array(start, float)]
    for now in inputs[:-1]:
        states.append(A @ states[-1] + B @ now)
    return np.array(states)


@pytest.fixture(scope="module")
def model():
    X, y = stack_trajectories(STEPS, None, [*map(linear, INPUTS[:4])], INPUTS[:4])
    return OperatorRegressor(2).fit(X, y)


def test_the_makers_add_inputs_and_a_run_number():
    X, y = stack_trajectories([[0, 1], [5]], [7, 8], [[[1], [2]], [[3]]], [[0.1, 0.2], [0.3]])
    assert X.tolist() == [[0, 7, 0.1, 0], [1, 7, 0.2, 0], [5, 8, 0.3, 1]]
    assert y.tolist() == [[1], [2], [3]]
    assert make_queries([0, 1], 7, [[1, 2], [3, 4]])[2:].tolist() == [[0, 7, 3, 1], [1, 7, 4, 1]]
    assert make_queries([3], inputs=np.empty((2, 1, 0))).tolist() == [[3, 0], [3, 1]]
    with pytest.raises(ValueError, match=r"single run is \[inputs\]"):
        make_queries([0, 1], inputs=[1, 2])
    with pytest.raises(ValueError, match=r"inputs\[0\] has shape \(3,\) for 2 times"):
        make_queries([0, 1], inputs=[[1, 2, 3]])
    with pytest.raises(ValueError, match="2 runs, but parameters describes 3"):
        make_queries([0, 1], [1, 2, 3], [[1, 2], [3, 4]])


def test_a_linear_system_is_found_exactly(model):
    assert (model.degree_, model.n_delay_) == (1, 1)
    assert_allclose(np.sort_complex(model.eigenvalues_), np.sort_complex(np.linalg.eigvals(A)))
    starts = np.array([[1, 0, -1], [0, 2, 0]])
    expected = np.vstack([*map(linear, INPUTS[4:], starts)])
    assert_allclose(
        model.predict(make_queries(STEPS, None, INPUTS[4:]), starts), expected, atol=1e-8
    )
    assert model.expected_errors_.interpolation < 1e-8


def test_degree_one_is_dmd_with_control():
    pydmd = pytest.importorskip("pydmd")
    states = linear(INPUTS[0], [1, 1, 1])
    theirs = pydmd.DMDc(svd_rank=-1, svd_rank_omega=-1).fit(states.T, INPUTS[0, :-1].T)
    X, y = stack_trajectories(STEPS, None, [states], INPUTS[:1])
    ours = OperatorRegressor(2, degree=1, n_delay=1, alpha=0).fit(X, y)
    assert_allclose(np.sort_complex(ours.eigenvalues_), np.sort_complex(theirs.eigs))


def test_one_output_needs_delays():
    outputs = lfilter([0, 1, 0.3], np.poly([0.9, 0.6 + 0.5j, 0.6 - 0.5j]), INPUTS[:, :, 0])
    X, y = stack_trajectories(STEPS, None, outputs[:5], INPUTS[:5, :, 0])
    fitted = OperatorRegressor(1).fit(X, y)
    assert fitted.n_delay_ == 4
    with pytest.warns(UserWarning, match="does not fix what follows"):
        fitted.predict(X[30:60], initial=[y.max()])
    assert_allclose(
        fitted.predict(make_queries(STEPS, None, INPUTS[5:, :, 0])), outputs[5], atol=1e-3
    )


def test_rows_in_any_order_with_any_numbers_and_ten_times_as_long(model):
    inputs = np.random.default_rng(1).uniform(-0.9, 0.9, (2, 600, 2))
    X, order = (
        make_queries(np.arange(600), None, inputs),
        np.random.default_rng(2).permutation(1200),
    )
    X[:, -1] = 17 - 9 * X[:, -1]
    expected = np.vstack([linear(inputs[0], [2, 2, 2]), linear(inputs[1], [1, 1, 1])])
    assert_allclose(model.predict(X[order], [[1, 1, 1], [2, 2, 2]]), expected[order], atol=1e-8)


def signal(seed):
    rates, phases = np.random.default_rng(seed).uniform([[0.3], [0]], [[2], [7]], (2, 3))
    return lambda t: np.tanh(np.sin(np.multiply.outer(t, rates) + phases).sum(axis=-1))


def duffing(times, stiffness, force):
    """It starts from a state that depends on its stiffness."""

    def rate(t, y):
        return [y[1], force(t) - 0.8 * y[1] - stiffness * y[0] - y[0] ** 3]

    start = [0.2 * stiffness, 0]
    return solve_ivp(rate, (0, times[-1]), start, t_eval=times, rtol=1e-9, atol=1e-11).y.T


TIMES, MIXING = np.linspace(0, 20, 201), np.random.default_rng(0).normal(size=(2, 12))


def oscillators(stiffnesses, seeds, times=TIMES):
    forces = [signal(seed) for seed in seeds]
    fields = [duffing(times, *pair) @ MIXING for pair in zip(stiffnesses, forces, strict=True)]
    return stack_trajectories(times, stiffnesses, fields, [force(times) for force in forces])


@pytest.fixture(scope="module")
def training():
    return oscillators([1, 1.25, 1.5, 1.5, 1.75, 2], range(6))


@pytest.fixture(scope="module")
def rom(training):
    return ROMPipeline([("pod", PODTransformer()), ("op", OperatorRegressor(1))]).fit(*training)


@pytest.mark.parametrize("times", [TIMES, np.linspace(0, 20, 531), np.linspace(0, 200, 1401)])
def test_a_nonlinear_system_at_a_new_parameter_input_and_step(times, rom):
    X, y = oscillators([1.1, 1.9], [10, 11], times)
    assert rom["op"].degree_ >= 3
    assert np.linalg.norm(rom.predict(X) - y) < 5e-3 * np.linalg.norm(y)


def test_the_pipeline_knows_its_error_and_takes_a_snapshot_to_start_from(rom):
    X, y = oscillators([1.4], [12])
    error = error_breakdown(rom, X, y).total
    assert error / 3 < rom.expected_errors_.interpolation < 3 * error
    for initial in (y[70], y[[70]], [y[70]]):
        assert relative_error(y[70:], rom.predict(X[70:], initial=initial)) < 0.01
    assert rom.score(X[70:], y[70:]) > 0.9999
    with pytest.warns(UserWarning, match="Pass initial="):
        rom.predict(X[70:])


def test_a_limit_cycle_from_a_new_state_is_refined_on_whole_runs():
    times = np.linspace(0, 40, 321)

    def run(start):
        z = start * np.exp((0.2 + 1j) * times)
        slowing = 1 + abs(start) ** 2 * np.expm1(0.4 * times)
        z = z / slowing ** (0.5 - 0.3j)
        return np.column_stack([z.real, z.imag, abs(z) ** 2 / 4, (z**2).real / 4, (z**2).imag / 4])

    runs = np.array([run(0.1 * k**0.5 * np.exp(2.4j * k)) for k in range(1, 7)])
    noise = 0.01 * np.random.default_rng(0).normal(size=runs[:5].shape)
    X, y = stack_trajectories(times, None, runs[:5] + noise, np.empty((5, 321, 0)))

    def error(**options):
        model = OperatorRegressor(**options).fit(X, y)
        return relative_error(runs[5], model.predict(X[:321], runs[5, 0]))

    assert error() < 0.03
    assert error(degree=5, refine=True) < min(0.03, error(degree=5, refine=False))


def test_searches_hold_out_whole_runs(training):
    warnings.simplefilter("ignore", ExtrapolationWarning)
    X, y = training
    folds = [np.unique(X[test, -1]).tolist() for _, test in LeaveParameterOut().split(X)]
    assert folds == [[1], [2], [3], [4]]
    assert len(next(ForecastSplit().split(X))[1]) == 6 * 40
    steps = [("pod", PODTransformer()), ("op", OperatorRegressor(1, n_delay=1, refine=False))]
    named = pd.DataFrame(X, columns=["time", "stiffness", "force", "run"])
    for cv, groups in [(LeaveParameterOut(2), None), (GroupKFold(2), X[:, -1])]:
        search = GridSearchCV(ROMPipeline(steps), {"op__degree": [1, 3]}, cv=cv)
        search.set_params(scoring=None if groups is None else neg_relative_error)
        assert search.fit(named, y, groups=groups).best_params_ == {"op__degree": 3}


def test_after_an_autoencoder(training):
    net = DenseAETransformer(2, max_epochs=25, width=24, random_state=0)
    rom = ROMPipeline([("dense", net), ("op", OperatorRegressor(1, refine=False))]).fit(*training)
    X, y = oscillators([1.4], [12])
    assert rom["dense"].smoothness_ == 0
    assert np.linalg.norm(rom.predict(X) - y) < 0.1 * np.linalg.norm(y)


def test_the_displays(rom):
    plotting, plt = pytest.importorskip("sklrom.plotting"), pytest.importorskip("matplotlib.pyplot")
    X, y = oscillators([1.4], [12])
    shown = plotting.FieldDisplay.from_estimator(rom, X, y, row=150)
    assert_allclose(shown.y_pred, y[150], atol=0.01)
    assert_allclose(
        plotting.LatentDisplay.from_estimator(rom, X, y).latent, rom.encode(y), atol=0.02
    )
    assert len(plotting.ErrorDisplay.from_estimator(rom, X, y).lines_["total"]) == 1
    assert_array_equal(
        plotting.EigenvalueDisplay.from_estimator(rom).eigenvalues, rom[-1].eigenvalues_
    )
    plt.close("all")


def test_queries_outside_the_training_warn(model, rom):
    with pytest.warns(
        ExtrapolationWarning, match=r"Input 1 is 3 at time 0 of run 0.*trained range"
    ):
        model.predict(make_queries(STEPS, None, [np.tile([0, 3], (60, 1))]))
    with pytest.warns(ExtrapolationWarning, match="outside the parameters"):
        rom.predict(make_queries(TIMES, 2.2, [0 * TIMES]))
    fine = np.linspace(0, 2, 801)
    with pytest.warns(ExtrapolationWarning, match="change faster than the model's step"):
        rom.predict(make_queries(fine, 1.5, [0.9 * np.sin(100 * fine)]))


def test_a_simulation_that_diverges_says_when_and_what_to_change(rom):
    with pytest.raises(OverflowError, match=r"Run 0 diverges at time 0\.\d.*lower degree"):
        rom.predict(make_queries(TIMES, 1.5, [0 * TIMES]), initial=300 * MIXING[0])


def test_a_missing_input_is_reported():
    X, y = stack_trajectories(STEPS, None, [*map(linear, INPUTS)], INPUTS[:, :, :0])
    with pytest.warns(AccuracyWarning, match="dynamics are poor.*every input"):
        ROMPipeline([("op", OperatorRegressor(degree=1))]).fit(X, y)


X, Y = stack_trajectories(STEPS, None, [*map(linear, INPUTS[:3])], INPUTS[:3])


@pytest.mark.parametrize(
    ("model", "X", "message"),
    [
        (OperatorRegressor(3), X, "n_inputs=3 needs at least 5 columns"),
        (OperatorRegressor(1), X, "Column 1 of X varies within run 0.*set n_inputs=2"),
        (OperatorRegressor(1), X[:, :3], "which is no run number"),
        (OperatorRegressor(2), X * [1, 1, 1, 0], "Rows 0 and 60 hold different.*own number"),
        (OperatorRegressor(2, n_delay=40), X, "has 60 sample.*needs 82"),
        (OperatorRegressor(2, degree=0), X, "degree=0 is not valid"),
        (OperatorRegressor(2, alpha=-1), X, "alpha=-1 is not valid"),
    ],
)
def test_errors_in_fit(model, X, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, Y)


def test_errors_in_a_pipeline_and_in_predict(model, runs):
    with pytest.raises(ValueError, match=r"shape \(2, 3\), but X has 3 run"):
        model.predict(X, np.zeros((2, 3)))
    with pytest.raises(ValueError, match="initial contains NaN"):
        model.predict(X, [0, np.nan, 0])
    with pytest.raises(TypeError, match="Remove the ParametricInterpolator"):
        ROMPipeline([("op", OperatorRegressor(2)), ("interp", ParametricInterpolator())]).fit(X, Y)
    one = ROMPipeline([("hodmd", HODMDRegressor())]).fit(runs[0][:31, :1], runs[1][:31])
    with pytest.raises(ValueError, match="initial needs a last step of OperatorRegressor"):
        one.predict([[0]], initial=runs[1][0])
