"""Gaps, mixed units, uneven steps, short queries, and starts that the model cannot hold."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from sklrom import (
    ExtrapolationWarning,
    FieldScaler,
    OperatorRegressor,
    PODTransformer,
    ROMPipeline,
    make_queries,
    stack_trajectories,
)
from sklrom.operators._runs import Run, at_even_steps

pytestmark = pytest.mark.filterwarnings("error")

#: Which rows are dropped, by their time and run.
GAPS = {
    "one row": lambda t, run: (run == 2) & (t == 40),
    "a long gap": lambda t, run: (run == 2) & (t > 20) & (t < 50),
    "a gap in every run": lambda t, run: (t > 30 + run) & (t < 45),
    "after the first row": lambda t, run: (run < 4) & (t > 0) & (t < 20),
    "before the last row": lambda t, run: (t > 60) & (t < 79),
    "a row in every run": lambda t, run: t == 3 + 10 * run,
    "one run is left": lambda t, run: (run > 0) | ((t > 55) & (t < 70)),
    "two runs are left": lambda t, run: (run > 1) | ((t > 20) & (t < 24)),
}


@pytest.mark.parametrize("gap", GAPS)
def test_missing_rows_teach_nothing(gap, lags):
    kept = ~GAPS[gap](lags.X[:, 0], lags.X[:, -1])
    model = OperatorRegressor(1).fit(lags.X[kept], lags.y[kept])
    X, y = lags.unseen

    predicted, std = model.predict(X * [1, 0.9, 1] + [0, 0.05, 0], y[0], return_std=True)
    inputs = 0.9 * lags.inputs[6] + 0.05
    expected = np.column_stack([lfilter([0, 1 - p], [1, -p], inputs) for p in (0.9, 0.5)])
    assert_allclose(predicted, expected, atol=1e-9)
    assert max(model.expected_errors_.interpolation, std.max()) < 1e-8


@pytest.mark.parametrize("n_delay", [1, 3])
def test_rows_dropped_everywhere_teach_nothing(n_delay, lags):
    kept = (np.random.default_rng(1).random(len(lags.X)) > 0.15) | (lags.X[:, 0] == 0)
    model = OperatorRegressor(1, degree=1, n_delay=n_delay, alpha=1e-20, refine=False)
    X, y = lags.unseen
    assert_allclose(model.fit(lags.X[kept], lags.y[kept]).predict(X), y, atol=1e-7)


def test_delays_that_no_stretch_holds_are_refused(lags):
    kept = lags.X[:, 0] % 10 != 9
    with pytest.raises(ValueError, match="No run has 13 successive steps"):
        OperatorRegressor(1, n_delay=12).fit(lags.X[kept], lags.y[kept])


def test_a_gap_takes_no_memory_however_long_it_is():
    times = np.r_[0:10, 10**12 : 10**12 + 10].astype(float)
    states, _, is_known = at_even_steps(times, times[:, None], np.empty((20, 0)), 1.0)
    assert len(states) < 30
    assert_array_equal(states[is_known, 0], times)


def test_a_run_whose_step_doubles_has_no_gap():
    times = np.r_[0:20, 20:40:2].astype(float)
    states, _, is_known = at_even_steps(times, times[:, None] ** 2, np.empty((30, 0)), 1.0)
    assert is_known.all()
    assert_allclose(states[:, 0], np.arange(39) ** 2, atol=1e-9)


def test_the_usable_steps_have_their_past_and_their_next():
    run = Run(np.zeros((10, 1)), np.zeros((10, 0)), np.zeros((2, 0)), is_known=np.arange(10) != 4)
    assert run.usable_steps(1).tolist() == [0, 1, 2, 5, 6, 7, 8]
    assert run.usable_steps(3).tolist() == [2, 7, 8]
    assert (run.unbroken().first, len(run.unbroken().states)) == (6, 10)


def test_the_step_is_the_usual_one_and_not_the_longest():
    grids = [np.arange(0, 8, step) for step in (0.1, 0.1, 0.1, 0.37)]
    fields = [size * np.exp(-times) for size, times in enumerate(grids, 1)]
    X, y = stack_trajectories(grids, None, fields, [times[:, None][:, :0] for times in grids])
    model = OperatorRegressor(degree=1, n_delay=1).fit(X, y)
    assert model.time_step_ == pytest.approx(0.1)
    assert_allclose(model.eigenvalues_, [np.exp(-0.1)], rtol=1e-4)


def test_rounded_times_give_the_true_step():
    times = np.arange(100) / 3
    model = OperatorRegressor(degree=1, n_delay=1).fit(times.round(2)[:, None], np.exp(-times / 9))
    assert model.time_step_ == pytest.approx(1 / 3, rel=1e-4)


def test_an_input_that_jumps_does_not_ring():
    """The output is the input of the step before, so it shows what the model was given."""
    inputs = np.random.default_rng(0).uniform(-0.5, 1.5, (3, 40))
    X, y = stack_trajectories(np.arange(40), None, lfilter([0, 1], [1], inputs), inputs)
    model, times = OperatorRegressor(1, degree=1, n_delay=1).fit(X, y), np.arange(0, 40, 4)
    seen = model.predict(make_queries(np.r_[times, 37], inputs=[np.r_[times > 18, 1]]))
    assert_allclose(seen, np.r_[0, 0, 0, 0, 0, seen[5], 1, 1, 1, 1, 1], atol=1e-9)
    assert 0.5 < seen[5] < 1


@pytest.mark.parametrize(
    ("units", "dtype"),
    [([1e5, 1], "f4"), ([1e-3, 1e5], "f4"), ([1e7, 1e-3], "f8"), ([50, 1], "f8")],
)
def test_each_output_is_as_good_in_any_unit(units, dtype, lags):
    """The second output needs a product, and the third is only rounding."""
    squared = lfilter([0, 0.3], [1, -0.7], lags.inputs**2)
    rounding = 1e-20 * np.random.default_rng(0).normal(size=squared.shape)
    states = np.stack([lags.states[..., 0], squared, 7 + rounding], axis=-1)
    X, y = stack_trajectories(lags.times, None, (states * [*units, 1]).astype(dtype), lags.inputs)
    predicted, std = OperatorRegressor(1).fit(X[80:], y[80:]).predict(X[:80], return_std=True)
    assert_allclose(predicted / [*units, 1], states[0], atol=1e-5)
    assert (std / [*units, 1]).max() < 1e-4


def test_an_output_of_mere_noise_does_not_hide_a_small_one(lags):
    squared = lfilter([0, 0.3], [1, -0.7], lags.inputs**2)
    noise = np.random.default_rng(0).normal(size=squared.shape)
    states = np.stack([1e12 * lags.states[..., 0], squared, 1e-3 * noise], axis=-1)
    X, y = stack_trajectories(lags.times, None, states, lags.inputs)
    predicted = (
        OperatorRegressor(1, n_delay=1, refine=False).fit(X[80:], y[80:]).predict(X[:80], y[0])
    )
    assert_allclose(predicted[:, 1], squared[0], atol=1e-3)


@pytest.mark.parametrize("n_delay", [2, 4])
def test_a_prediction_does_not_depend_on_later_rows(n_delay, pendulums):
    X, y = pendulums(range(4))
    model = OperatorRegressor(1, degree=1, n_delay=n_delay, refine=False).fit(X, y)
    whole = model.predict(X[50:120], y[50], return_std=True)
    for count in range(1, 7):
        short = model.predict(X[50 : 50 + count], y[50], return_std=True)
        assert_allclose(short, np.array(whole)[:, :count], atol=1e-12)


def test_nor_between_the_steps_of_a_model_without_inputs():
    times = np.arange(40.0)[:, None]
    model = OperatorRegressor(degree=1).fit(times, np.c_[np.cos(times / 2), np.sin(times / 2)])
    asked = np.array([[0.5], [1.7], [20.5], [60.2]])
    alone = np.vstack([model.predict(row[None]) for row in asked])
    assert_allclose(alone, model.predict(asked), atol=1e-8)
    assert_allclose(alone[:, 0], np.cos(asked[:, 0] / 2), atol=3e-3)


def test_steps_past_the_last_row_may_diverge():
    times = np.arange(12.0)[:, None]
    model = OperatorRegressor(degree=1, n_delay=1).fit(times, 2**times)
    assert_allclose(model.predict([[11], [12.5]])[:, 0], [2**11, 2**12.5], rtol=0.02)


SHAPES = np.sin(np.outer([1, 3, 12], np.linspace(0, 3, 40)))


@pytest.mark.parametrize(
    "steps",
    [[], [PODTransformer(2)], [FieldScaler(), PODTransformer(2)]],
    ids=["alone", "POD", "scaled"],
)
def test_a_start_that_the_model_cannot_hold_warns(steps, lags):
    named = [(f"step{index}", step) for index, step in enumerate([*steps, OperatorRegressor(1)])]
    rom = ROMPipeline(named).fit(lags.X, 300 + lags.y @ SHAPES[:2])
    X, within = lags.unseen[0], 300 + [0.9, 0.1] @ SHAPES[:2]
    assert_allclose(rom.predict(X, initial=within + 1e-4 * SHAPES[2])[0], within, atol=1e-3)
    with pytest.warns(ExtrapolationWarning, match="initial") as caught:
        rom.predict(X, initial=within + 0.05 * SHAPES[2], return_std=True)
    assert len(caught) == 1


def test_a_start_that_is_lost_no_more_than_in_training_does_not_warn(lags):
    fields = lags.y @ SHAPES[:2] + np.random.default_rng(0).normal(0, 0.02, (len(lags.y), 40))
    steps = [("pod", PODTransformer(2)), ("op", OperatorRegressor(1, degree=1, n_delay=1))]
    rom = ROMPipeline(steps).fit(lags.X[80:], fields[80:])
    assert_allclose(rom.predict(lags.X[30:80], initial=fields[30]), fields[30:80], atol=0.1)


def test_coefficients_from_pod_keep_their_weights(lags):
    """The weak one would need a product, which the field does not."""
    strong, squared = lags.y[:, 0], lfilter([0, 0.3], [1, -0.7], lags.inputs[:6] ** 2).ravel()
    weak = squared - strong * (squared @ strong) / (strong @ strong)
    fitted = [OperatorRegressor(1).fit(lags.X, np.c_[strong, 1e-12 * y]) for y in (weak, squared)]
    assert [model.degree_ for model in fitted] == [1, 2]
