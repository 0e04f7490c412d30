"""Runs that keep different clocks, against closed forms."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import qmc
from sklearn.dummy import DummyRegressor
from sklearn.neighbors import KNeighborsRegressor

from sklrom import (
    HODMDRegressor,
    ParametricInterpolator,
    PODTransformer,
    ROMPipeline,
    make_queries,
)
from sklrom.datasets import make_burgers, make_transport
from sklrom.metrics import relative_error
from sklrom.model_selection import leave_one_run_out, rank_candidates

pytestmark = pytest.mark.filterwarnings("error")

GRID = np.linspace(0, 2 * np.pi, 12, endpoint=False)
TIMES, LATER = np.linspace(0, 30, 151), np.linspace(30.1, 60, 90)
RUNS, UNSEEN = np.linspace(1, 2, 6), [1.13, 1.52, 1.87]
ALIGNED = ["time", "spectrum"]


def wave(X, start=0.0):
    """A wave and its harmonic, whose frequency is not linear in any parameter."""
    t, m, n = X[:, :1], X[:, 1:2], X[:, -1:]
    phase = GRID - (1.5 * np.sqrt(m) + 0.3 * n) * t + start
    return 0.3 * m + (0.5 + 0.5 * n) * np.sin(phase) + 0.2 * m * np.cos(2 * phase)


def hopf(X):
    """The exact Stuart-Landau oscillator. It starts up for m > 0, and otherwise dies away."""
    t, m = X[:, :1], X[:, 1:2]
    slowing = 1 + 0.2**2 * np.expm1(2 * m * t) / m
    radius = 0.2 * np.exp(m * t) / np.sqrt(slowing)
    phase = GRID - (2 + 0.5 * m) * t - 0.15 * np.log(slowing)
    return radius * np.sin(phase) + radius**2 * (0.3 + 0.2 * np.cos(2 * phase))


def relaxation(X):
    """Sharp switching, whose period and duty both move."""
    t, m = X[:, :1], X[:, 1:2]
    phase = 2 * np.pi * t / (4 + m) + 0.05 * GRID
    return np.tanh(8 * (np.sin(phase) + 1.2 * (m - 1.5)))


def chord(X):
    """Three damped tones. Two of their frequencies cross, and one amplitude changes sign."""
    t, m = X[:, :1], X[:, 1:2]
    tones = [(1, 1 + 0.8 * m), (0.7, 3.4 - 0.8 * m), (m - 1.5, 4 + 0.3 * m**2)]
    return sum(
        size * np.exp(-0.01 * m * t) * np.cos(rate * t) * np.sin((k + 1) * GRID + 0.2 * m)
        for k, (size, rate) in enumerate(tones)
    )


def fit(field, parameters=RUNS, times=TIMES, **options):
    X = make_queries(times, parameters)
    return ParametricInterpolator(**options).fit(X, field(X))


def error(model, field, times, parameters=UNSEEN):
    X = make_queries(times, parameters)
    return np.linalg.norm(model.predict(X) - field(X)) / np.linalg.norm(field(X))


@pytest.mark.parametrize("align", ALIGNED)
def test_a_wave_keeps_its_amplitude_and_phase_between_runs(align):
    model = fit(wave, align=align)
    assert model.align_ == align
    assert error(model, wave, TIMES + 0.07) < 2e-3
    assert error(model, wave, LATER) < 4e-3
    assert error(model, wave, 1000 + LATER) < 0.1
    assert error(fit(wave, align="none"), wave, TIMES) > 0.3


@pytest.mark.parametrize(
    ("field", "choice", "bound"),
    [(hopf, "time", 5e-3), (relaxation, "time", 1e-2), (chord, "spectrum", 1e-3)],
)
def test_auto_takes_the_way_that_suits_the_runs(field, choice, bound):
    model = fit(field, times=np.linspace(0, 30, 301))
    assert model.align_ == choice == min(model.align_errors_, key=model.align_errors_.get)
    assert error(model, field, TIMES) < bound
    assert error(model, field, LATER) < 2 * bound


def test_auto_leaves_runs_that_share_a_clock():
    data = make_burgers(n_times=41)
    model = ParametricInterpolator().fit(data.X_train, data.y_train)
    assert model.align_ == "none"
    assert relative_error(data.y_val, model.predict(data.X_val)) < 1e-3


@pytest.mark.parametrize("align", ALIGNED)
@pytest.mark.parametrize("gridded", [True, False])
def test_two_parameters(align, gridded):
    points = np.array(list(itertools.product(np.linspace(1, 2, 4), repeat=2)))
    points = points if gridded else 1 + qmc.Sobol(2, seed=0).random(16)
    model, unseen = fit(wave, points, align=align), [[1.3, 1.6], [1.55, 1.25], [1.8, 1.5]]
    assert error(model, wave, TIMES, unseen) < 0.02
    assert error(model, wave, LATER, unseen) < 0.04


@pytest.fixture(scope="module", params=ALIGNED)
def ragged(request):
    """Runs of different starts, lengths and steps."""
    ends, counts = [30, 18, 36, 24, 30, 27], [151, 120, 140, 100, 230, 131]
    grids = [np.linspace(i % 2, *pair) for i, pair in enumerate(zip(ends, counts, strict=True))]
    X = np.vstack([make_queries(t, m) for t, m in zip(grids, RUNS, strict=True)])
    options = {"align": request.param, "extrapolation": "allow"}
    return X, ParametricInterpolator(**options).fit(X, wave(X))


def test_runs_of_different_lengths_and_steps(ragged):
    X, model = ragged
    assert_allclose(model.predict(X), wave(X), atol=1e-7)
    assert error(model, wave, np.r_[TIMES[5:], LATER]) < 5e-3


@pytest.mark.parametrize("field", [hopf, relaxation, chord])
@pytest.mark.parametrize("align", ALIGNED)
def test_continuous_and_exact_at_the_runs(align, field):
    model, X = fit(field, align=align), make_queries(TIMES, RUNS)
    assert_allclose(model.predict(X), field(X), atol=1e-6)
    # Along any path, ten times as many queries make the largest step ten times as small.
    for start, end in [([-1, 1.3], [70, 1.3]), ([25, 1], [25, 2]), ([33, 1], [28, 2])]:
        coarse, fine = (
            np.abs(np.diff(model.predict(np.linspace(start, end, count)), axis=0)).max()
            for count in (4001, 40001)
        )
        assert fine < coarse / 8


def test_a_row_does_not_depend_on_the_other_queries(ragged):
    X = np.random.default_rng(0).uniform([-2, 0.9], [50, 2.1], (20, 2))
    alone = [ragged[1].predict([row])[0] for row in X]
    assert_allclose(ragged[1].predict(X), alone, atol=1e-8)


@pytest.mark.parametrize("first", ["steady", "dying"])
def test_a_run_that_does_not_oscillate_among_those_that_do(first):
    def field(X):
        return hopf(X) * (X[:, 1:] > 0 if first == "steady" else 1)

    runs = np.array([-0.3, 0.2, 0.4, 0.6, 0.8, 1.0])
    model, X = fit(field, runs), make_queries(TIMES, runs)
    assert model.align_ == "time"
    assert_allclose(model.predict(X), field(X), atol=1e-6)
    assert error(model, field, np.r_[TIMES, LATER], [0.5, 0.7, 0.9]) < 0.02


def test_runs_too_short_to_have_a_phase_are_laid_over_the_others():
    def field(X):
        return np.sin(GRID - 3 * X[:, 1:] * X[:, :1])

    # Only the two quickest runs have more than a cycle and a half.
    times = np.linspace(0, 2, 41)
    model = fit(field, [1, 1.4, 1.7, 2], times, align="time")
    predicted, std = model.predict(X := make_queries(times, UNSEEN), return_std=True)
    assert np.abs(predicted - field(X)).max() < 0.01
    assert std.max() < 0.01


@pytest.mark.parametrize("align", ["auto", *ALIGNED])
@pytest.mark.parametrize("seed", range(4))
def test_arbitrary_phases_give_the_right_amplitude_and_frequency(seed, align):
    X = make_queries(TIMES, RUNS)
    starts = np.repeat(np.random.default_rng(seed).uniform(0, 2 * np.pi, 6), len(TIMES))
    model = ParametricInterpolator(align=align).fit(X, wave(X, starts[:, None]))
    times = np.r_[TIMES, LATER]
    for m in UNSEEN:
        first = model.predict(make_queries(times, m)) @ np.exp(1j * GRID) / 6
        assert_allclose(np.abs(first), 0.5 + 0.5 * m, rtol=0.01)
        frequency = np.polyfit(times, np.unwrap(np.angle(first)), 1)[0]
        assert frequency == pytest.approx(1.5 * np.sqrt(m) + 0.3 * m, rel=2e-3)


@pytest.mark.parametrize("n_runs", [2, 3])
def test_very_few_runs_are_aligned(n_runs):
    model = fit(wave, np.linspace(1, 1.3, n_runs))
    assert error(model, wave, TIMES, [1.1]) < 0.08


def test_an_ignition_whose_delay_varies():
    def field(X):
        t, m = X[:, :1], X[:, 1:2]
        return (1 + 0.2 * m) * (1 + np.tanh(2 * (t - 22 / m**1.5) - 0.4 * GRID))

    model = fit(field)
    assert model.align_ == "time"
    assert error(model, field, TIMES) < 0.01


def test_a_slow_run_that_never_reaches_the_moment_is_not_used():
    data = make_transport(val_parameters=[0.13, 0.5, 0.88])
    steps = [("pod", PODTransformer()), ("interp", ParametricInterpolator())]
    rom = ROMPipeline(steps).fit(data.X_train, data.y_train)
    assert relative_error(data.y_val, rom.predict(data.X_val), per_row=True).max() < 0.05


def test_noisy_runs():
    X = make_queries(TIMES, RUNS)
    noise = 0.1 * np.random.default_rng(0).normal(size=(len(X), len(GRID)))
    model = ParametricInterpolator().fit(X, wave(X) + noise)
    assert error(model, wave, np.r_[TIMES, LATER]) < 0.04


@pytest.mark.parametrize("align", ALIGNED)
def test_units_and_the_origin_of_time_do_not_matter(align):
    X, queries = make_queries(TIMES, RUNS), make_queries([3.3, 29, 45], UNSEEN)
    plain, other = (
        ParametricInterpolator(align=align).fit(X * units + shift, size * hopf(X))
        for units, shift, size in [(1, 0, 1), ([1e-6, 1e5], [3e-3, 0], 1e-9)]
    )
    expected = plain.predict(queries)
    assert_allclose(other.predict(queries * [1e-6, 1e5] + [3e-3, 0]) * 1e9, expected, atol=1e-3)


@pytest.mark.parametrize("align", ALIGNED)
def test_error_bars_and_the_next_run(align):
    runs = np.array([1, 1.1, 1.2, 1.3, 1.4, 1.8, 2])
    X, queries = make_queries(TIMES, runs), make_queries(TIMES[1:], [1.25, 1.6, 1.9])
    model = ParametricInterpolator(method="gp", align=align).fit(X, wave(X))
    predicted, std = model.predict(queries, return_std=True)
    assert np.mean(np.abs(predicted - wave(queries)) < 1.96 * std) > 0.85
    assert std.mean() < 0.05
    result = leave_one_run_out(model, X, wave(X))
    assert result.errors[~result.is_edge].max() < 0.05
    ranking = rank_candidates(model, [1.15, 1.6, 1.3])
    assert ranking.parameters[:, 0].tolist() == [1.6, 1.15, 1.3]


def test_time_alignment_takes_any_regressor():
    regressor = KNeighborsRegressor(2, weights="distance")
    model = fit(wave, times=np.linspace(0, 30, 601), estimator=regressor)
    assert model.align_ == "time"
    assert error(model, wave, TIMES[TIMES < 24]) < 0.01


@pytest.mark.parametrize("align", ALIGNED)
def test_runs_that_cannot_be_aligned_say_so(align):
    with pytest.warns(UserWarning, match=f"align='{align}' needs two runs.*equal times"):
        model = fit(lambda X: X[:, 1], estimator=DummyRegressor(), align=align)
    assert model.align_ == "none"
    assert_allclose(model.predict([[1, 1.5]]), 1.5)
    with pytest.raises(ValueError, match=r"align='phase' is not valid.*'spectrum'"):
        fit(wave, align="phase")


def test_a_subclass_is_asked_for_its_own_prediction():
    class Doubled(HODMDRegressor):
        def predict(self, X):
            return 2 * super().predict(X)

    X = make_queries(TIMES, RUNS)
    assert_allclose(fit(wave, estimator=Doubled()).predict(X), 2 * wave(X), atol=1e-6)


def test_smooth_runs_mend_the_forecasts_of_sharp_ones():
    data = make_burgers(train_parameters=np.linspace(100, 800, 8))
    early = data.X_train[:, 0] <= 1.5
    late = ~early & (data.X_train[:, 1] == 700)
    model = ParametricInterpolator().fit(data.X_train[early], data.y_train[early])
    alone = model.estimators_[6].predict(data.X_train[late, :1])
    truth = data.y_train[late]
    assert (
        relative_error(truth, model.predict(data.X_train[late])) < relative_error(truth, alone) / 2
    )
    assert_allclose(*model.predict(make_queries([1.5, 1.5 + 1e-9], 650)), atol=1e-7)
