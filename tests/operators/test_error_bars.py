"""The bands of simulations, against runs that the model never saw."""

import copy

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklrom import (
    ExtrapolationWarning,
    OperatorRegressor,
    ParametricInterpolator,
    PODTransformer,
    ROMPipeline,
    make_queries,
    stack_trajectories,
)
from sklrom.operators._deviations import deviations
from sklrom.operators._error_bars import ErrorBars
from sklrom.operators._regressor import simulator_of

pytestmark = pytest.mark.filterwarnings("error")


def cover_and_width(truth, predicted, std):
    """The share of values in the 95% band, and the median ratio of the two norms."""
    error = np.abs(predicted - truth)
    ratios = np.linalg.norm(std[1:], axis=1) / np.linalg.norm(error[1:], axis=1)
    return np.mean(error <= 1.96 * std), np.median(ratios)


def judged(model, runs):
    return np.array([cover_and_width(y, *model.predict(X, return_std=True)) for X, y in runs]).T


@pytest.fixture(scope="module")
def model(pendulums):
    return OperatorRegressor(1, n_delay=1).fit(*pendulums(range(6)))


@pytest.mark.filterwarnings("ignore::sklrom.ExtrapolationWarning")
@pytest.mark.parametrize("end", [15, 60])
def test_the_band_covers_each_unseen_run_and_is_not_vast(end, model, pendulums):
    cover, width = judged(model, [pendulums([seed], end) for seed in range(10, 16)])
    assert cover.min() >= 0.85
    assert np.median(width) < 3


@pytest.mark.filterwarnings("ignore::sklrom.ExtrapolationWarning")
@pytest.mark.parametrize("n_runs", [1, 2])
def test_so_does_that_from_one_or_two_runs(n_runs, pendulums):
    model = OperatorRegressor(1, n_delay=1, degree=3).fit(*pendulums(range(n_runs), 60 / n_runs))
    cover, width = judged(model, [pendulums([seed]) for seed in range(10, 16)])
    assert cover.mean() >= 0.85
    assert np.median(width) < 3


def test_the_band_widens_where_the_training_runs_did_not_go(model, pendulums):
    X, y = pendulums([10], push=0.45, angle=2.0)
    usual = model.predict(X, return_std=True)[1]
    with pytest.warns(ExtrapolationWarning, match="far outside the training states"):
        predicted, std = model.predict(X, initial=y[0], return_std=True)
    assert std[:30].mean() > 10 * usual[:30].mean()
    assert cover_and_width(y, predicted, std)[0] >= 0.85


def noisy_lags(lags, noise):
    y = np.random.default_rng(1).normal(lags.y, noise)
    y[:: len(lags.times)] = 0
    return OperatorRegressor(1, degree=1, n_delay=1, refine=True).fit(lags.X, y)


def test_with_an_exact_map_the_band_is_the_noise_of_each_output(lags):
    _, std = noisy_lags(lags, [1e-3, 1e-2]).predict(lags.unseen[0], return_std=True)
    assert_allclose(np.median(std, axis=0), [1e-3, 1e-2], rtol=0.2)
    assert std[0].max() < 1e-12  # The start is known.


def test_the_band_follows_an_error_that_depends_on_the_state(lags):
    noise = np.where(lags.y[:, 1:] > 0.5, 1e-2, 1e-3)
    X, y = lags.unseen
    _, std = noisy_lags(lags, noise).predict(X, return_std=True)
    assert np.median(std[y[:, 1] > 0.65]) > 1.5 * np.median(std[y[:, 1] < 0.35])


def test_a_drift_in_phase_goes_on_growing_past_the_training_runs():
    """Each run has a frequency of its own, which `X` does not tell."""
    times, rates = np.arange(300.0), 0.3 + 1e-4 * np.array([1, -1, -1, 1, 1, -1, -1, 1, 1])
    runs = np.stack([part(np.outer(rates, times)) for part in (np.cos, np.sin)], axis=-1)
    X, y = stack_trajectories(times[:60], None, runs[:8, :60], np.empty((8, 60, 0)))
    model = OperatorRegressor(degree=1, n_delay=1, has_run_number=True).fit(X, y)
    predicted, std = model.predict(make_queries(times, [0]), return_std=True)
    ratios = np.linalg.norm(std, axis=1)[1:] / np.linalg.norm(predicted - runs[8], axis=1)[1:]
    assert_allclose(ratios[[50, 150, 290]], 1, atol=0.3)


def test_an_interpolated_start_adds_its_error():
    def decay(X):
        return np.exp(np.sin(3 * X[:, 1:])) * 0.9 ** X[:, :1] + 0.8 ** X[:, :1] * [0, 1]

    X, asked = (make_queries(np.arange(20), at) for at in (np.linspace(0, 1, 6), [0.3, 0.5, 0.7]))
    model = OperatorRegressor(degree=1, n_delay=1).fit(X, decay(X))
    predicted, std = model.predict(asked, return_std=True)
    starts = ParametricInterpolator().fit(X[::20], decay(X[::20]))
    assert_allclose(std[::20], starts.predict(asked[::20], return_std=True)[1], rtol=0.2)
    assert_allclose(std[10, 0] / std[0, 0], 0.9**10, rtol=1e-3)
    stated = np.mean(np.linalg.norm(std, axis=1) / np.linalg.norm(predicted, axis=1))
    assert stated / 3 < model.expected_errors_.interpolation < 3 * stated
    assert model.predict(asked, decay(asked)[::20], return_std=True)[1].max() < 1e-8


def test_starts_that_differ_add_their_spread():
    sizes, times = np.array([1.0, 2, 4, 3, 0]), np.arange(20.0)
    X, y = stack_trajectories(times, None, np.outer(sizes, 0.9**times), np.empty((5, 20, 0)))
    with pytest.warns(UserWarning, match="began in different states"):
        _, std = OperatorRegressor().fit(X, y).predict(X[:20], return_std=True)
    assert_allclose(std, sizes.std(ddof=1) * 0.9**times, rtol=1e-6)


def test_a_pipeline_adds_the_reducer_and_keeps_the_shape(pendulums):
    def fields(y):
        x = np.linspace(0, 1, 12)
        return np.sin(y[:, :1] * x + y[:, 1:] * x**2).reshape(-1, 3, 4).astype(np.float32)

    X, y = pendulums(range(6))
    steps = [("pod", PODTransformer(2)), ("op", OperatorRegressor(1, n_delay=1))]
    rom, (X, y) = ROMPipeline(steps).fit(X, fields(y)), pendulums([10], push=0.45)
    order = np.random.default_rng(0).permutation(len(X) - 40)
    predicted, std = rom.predict(X[40:], return_std=True, initial=fields(y)[40])
    assert (std.shape, std.dtype) == (predicted.shape, np.float32)
    cover, width = cover_and_width(*(a.reshape(-1, 12) for a in (fields(y)[40:], predicted, std)))
    assert cover >= 0.85
    assert width < 3
    shuffled = rom.predict(X[40:][order], return_std=True, initial=fields(y)[40])
    assert_array_equal(shuffled[1], std[order])


def test_without_a_reducer_a_pipeline_gives_the_regressors_band(model, pendulums):
    X, _ = pendulums([10, 11], push=0.45)
    rom = ROMPipeline([("op", OperatorRegressor(1, n_delay=1))]).fit(*pendulums(range(6)))
    own, joined = (m.predict(X, initial=[0.3, 0], return_std=True)[1] for m in (model, rom))
    assert_allclose(np.linalg.norm(joined, axis=1), np.linalg.norm(own, axis=1), 0.01, 1e-12)


def test_a_model_of_format_2_asks_to_be_fitted_again(root):
    saved = joblib.load(root / "tests" / "saving" / "format_2" / "pipeline_operator.joblib")
    rom = saved["model"]
    assert (rom["operator"].has_run_number, rom["operator"].has_run_number_) == ("auto", True)
    with pytest.raises(ValueError, match=r"measured none\. Fit it again"):
        rom.predict(saved["calls"][0][1], return_std=True)


def test_what_one_run_alone_teaches_widens_only_the_queries_that_need_it():
    times, starts = np.arange(30.0), np.array([[1, 0], [-1, 0], [0.5, 0], [0.7, 0.1]])
    runs = starts[:, None] * np.array([0.9, 0.5]) ** times[:, None]
    X, y = stack_trajectories(times, None, runs, np.empty((4, 30, 0)))
    model = OperatorRegressor(degree=1, n_delay=1, alpha=1e-16, has_run_number=True).fit(X, y)
    like_most, like_one = (model.predict(X[:30], [0.7, z], return_std=True)[1] for z in (0, 0.1))
    assert_allclose(model.predict(X[:30], starts[3]), runs[3], atol=1e-6)
    assert like_most.max() < 1e-6
    assert like_one.max() > 0.01


def test_one_unstable_fold_does_not_blow_up_the_band(model, pendulums):
    X, _ = pendulums([10], push=0.45)
    bars, spoilt = ErrorBars(*model._error_bars), copy.copy(model)
    weights, *rest = bars.folds[0]
    spoilt._error_bars = bars._replace(folds=[(weights + 1, *rest), *bars.folds[1:]])
    own, other = (m.predict(X, return_std=True)[1].mean() for m in (model, spoilt))
    assert other == pytest.approx(own, rel=0.3)


def test_the_band_holds_the_doubt_about_the_first_steps_of_a_model_with_delays(pendulums):
    """From a new state a map without delays steps first, and each fold has its own."""
    X, y = pendulums(range(5))
    kept = X[:, 0] > 3
    model = OperatorRegressor(1, degree=3, n_delay=3, refine=False).fit(X[kept], y[kept])
    simulator = simulator_of(model)
    queries = simulator.queries(X[30:33], initial=[0.5, 0.3])
    (found,) = deviations(simulator, queries, simulator.simulate(queries))
    assert np.abs(found.histories[0]).max() < 1e-12
    assert np.abs(found.histories[1]).max() > 1e-6


def test_starts_that_differ_in_many_directions_keep_their_whole_spread():
    starts, times = np.random.default_rng(0).normal(size=(12, 9)), np.arange(10.0)
    runs = starts[:, None] * 0.9 ** times[:, None]
    X, y = stack_trajectories(times, None, runs, np.empty((12, 10, 0)))
    with pytest.warns(UserWarning, match="began in different states"):
        _, std = OperatorRegressor(degree=1).fit(X, y).predict(X[:1], return_std=True)
    assert np.square(std).sum() == pytest.approx(starts.var(axis=0, ddof=1).sum())


def test_an_output_that_is_too_small_to_model_has_its_variation_as_its_band(lags):
    noise = np.random.default_rng(0).normal(0, 1e-13, len(lags.y))
    model = OperatorRegressor(1, degree=1, n_delay=1).fit(lags.X, np.c_[lags.y, noise])
    assert_allclose(model.predict(lags.unseen[0], return_std=True)[1][1:, 2], 1e-13, rtol=0.25)
