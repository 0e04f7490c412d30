"""What the defaults choose for limit cycles, noise, and runs that cannot be forecast."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

from sklrom import HODMDRegressor, PODTransformer
from sklrom.datasets import make_burgers

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def column(*args):
    return np.linspace(*args)[:, None]


def error(model, truth, t):
    return np.linalg.norm(model.predict(t) - truth(t)) / np.linalg.norm(truth(t))


@pytest.mark.parametrize("period", [3.137, 7.31])
@pytest.mark.parametrize("sharpness", [3, 40])
def test_a_limit_cycle_goes_on_for_ever(sharpness, period):
    def truth(t):
        return np.tanh(sharpness * np.sin(2 * np.pi * t / period + [0, 1])) + np.exp(-2 * t**2)

    t = column(0, 40, 801)
    model = HODMDRegressor().fit(t, truth(t))
    assert error(model, truth, column(40, 80, 999)) < 0.01
    assert error(model, truth, column(400, 440, 999)) < 0.05
    assert_allclose(
        model.predict(column(1e6, 1e6 + 100, 9999)).std(), truth(t + 9).std(), rtol=0.01
    )


def test_the_spectrum_of_a_relaxation_is_its_frequency_and_harmonics():
    def rate(_, state):
        return [state[1], 5 * (1 - state[0] ** 2) * state[1] - state[0]]

    t = column(0, 60, 601)
    y = solve_ivp(rate, (0, 60), [0.5, 0], t_eval=t[:, 0], rtol=1e-9, atol=1e-9).y.T
    model = HODMDRegressor().fit(t, y)
    assert model.forecast_ == "cycle"
    multiples = model.frequencies_ * 11.6122  # The period of van der Pol's oscillator at 5.
    assert multiples[0] == pytest.approx(1, rel=1e-4)
    assert_allclose(multiples, np.round(multiples), atol=0.01)
    assert not model.growth_rates_.any()


def test_a_run_that_cannot_be_forecast_holds_its_last_state():
    t = column(0, 10, 101)
    model = HODMDRegressor().fit(t, np.minimum(t, 6) ** 2)
    assert (model.forecast_, model.forecast_error_) == ("hold", 0)
    assert_allclose(model.predict([[11], [1e9]]), 36)


def test_the_forecast_error_is_that_of_held_out_steps():
    def truth(t):
        return np.sin(t + 0.02 * t**2 + [0, 1])

    t = column(0, 20, 201)
    model = HODMDRegressor().fit(t, truth(t))
    assert 0.05 < error(model, truth, column(20, 24, 40)) / model.forecast_error_ < 20


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rank", [2, 30])
@pytest.mark.parametrize("n_delay", ["auto", 16])
def test_a_decaying_field_does_not_blow_up(n_delay, rank, dtype):
    data = make_burgers(train_parameters=[100, 180, 400])
    latent = PODTransformer(rank).fit_transform(data.y_train.astype(dtype))
    for run in np.split(latent, 3):
        model = HODMDRegressor(n_delay).fit(column(0, 2, 101), run)
        far = np.linalg.norm(model.predict(column(-200, 200, 2001)), axis=1)
        assert far.max() < 3 * np.linalg.norm(latent, axis=1).max()


def test_modes_that_die_within_a_step_do_not_swing_between_the_first_samples():
    def truth(t):
        slowing = 1 + 0.04 * np.expm1(2.4 * t) / 1.2
        phase = np.arange(12) / 2 - 2.6 * t - 0.15 * np.log(slowing)
        return 0.2 * np.exp(1.2 * t) / np.sqrt(slowing) * (np.sin(phase) + 0.2 * np.cos(2 * phase))

    t, between = column(0, 30, 151), column(0, 1, 101)
    spline = np.abs(CubicSpline(t[:, 0], truth(t))(between[:, 0]) - truth(between)).max()
    missed = HODMDRegressor().fit(t, truth(t)).predict(between) - truth(between)
    assert np.abs(missed).max() < 2 * spline


def waves(t):
    x = np.linspace(0, 1, 32)
    first = np.sin(6 * x - 2 * t) + 0.6 * np.exp(-0.05 * t) * np.cos(15 * x + 3.3 * t)
    return first + 0.3 * np.sin(28 * x - 5.1 * t)


def noisy(y, share, seed=0):
    return y + share * y.std() * np.random.default_rng(seed).normal(size=y.shape)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("share", [0.02, 0.1, 0.4])
def test_noisy_waves_are_as_good_as_bopdmd_told_the_rank(share):
    pydmd = pytest.importorskip("pydmd")
    t = column(0, 20, 200)
    y = noisy(waves(t), share)
    ours, theirs = HODMDRegressor().fit(t, y), pydmd.BOPDMD(svd_rank=6).fit(y.T, t[:, 0])
    assert ours.noise_ == pytest.approx(share / np.hypot(1, share), rel=0.05)
    assert_allclose(np.sort(ours.frequencies_)[3:] * 2 * np.pi, [2, 3.3, 5.1], rtol=2e-3)
    for times in (t, t / 2 + 20):
        missed = np.linalg.norm(theirs.forecast(times[:, 0]).real.T - waves(times))
        assert np.linalg.norm(ours.predict(times) - waves(times)) < 1.1 * missed


def test_noise_does_not_make_a_steady_wave_die_or_grow():
    t = column(0, 20, 200)
    for seed in range(4):
        model = HODMDRegressor().fit(t, noisy(np.sin(2 * t), 0.2, seed))
        assert np.abs(model.predict(column(1e4, 1e4 + 9, 99))).max() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("is_even", [True, False])
def test_noise_is_taken_from_a_run_that_is_no_sum_of_modes(is_even):
    def truth(t):
        return np.exp(-(((np.linspace(0, 1, 40) - t**2) / 0.1) ** 2))

    t = column(0, 1, 300)
    t = t if is_even else t + np.random.default_rng(1).uniform(-1e-3, 1e-3, t.shape)
    y = noisy(truth(t), 0.1)
    kept = HODMDRegressor(correction=True).fit(t, y)
    assert_allclose(kept.predict(t), y, atol=1e-9)
    assert error(HODMDRegressor().fit(t, y), truth, t) < error(kept, truth, t) / 2.5


@pytest.mark.parametrize("width", [0.001, 0.01, 0.03, 0.1])
@pytest.mark.parametrize("shape", [np.tanh, lambda x: np.exp(-(x**2))])
def test_a_feature_too_sharp_for_the_steps_is_not_taken_for_noise(shape, width):
    t = column(0, 1, 61)
    y = shape((np.linspace(0, 1, 200) - 0.1 - 0.8 * t) / width)
    model = HODMDRegressor().fit(t, y)
    assert model.noise_ == 0
    assert_allclose(model.predict(t), y, atol=1e-9)


@pytest.mark.parametrize("frequency", [0.5, 0.55, 0.6, 0.7, 2.9])
def test_a_long_run_is_not_aliased_by_thinning_it_out(frequency):
    t = np.arange(3000.0)[:, None]
    model = HODMDRegressor().fit(t, np.cos(frequency * t + [0, 1]))
    assert_allclose(2 * np.pi * model.frequencies_, [frequency, -frequency])


def uneven(count):
    return column(0, 1, count) + np.random.default_rng(0).uniform(-0.3, 0.3, (count, 1)) / count


def test_many_frequencies_in_few_shapes_are_forecast_from_uneven_steps():
    def truth(t):
        x = np.linspace(0, 1, 30)
        return sum(np.sin(11 * k**1.1 * t + k) * np.sin(3 * x * (1 + k % 3)) for k in range(1, 8))

    t = uneven(200)
    assert error(HODMDRegressor().fit(t, truth(t)), truth, column(1, 1.25, 41)) < 1e-3


def test_the_errors_of_resampling_are_not_forecast():
    def truth(t):
        return np.tanh(8 * (np.linspace(0, 1, 30) - 0.2 - 0.3 * t))

    t = uneven(200)
    assert error(HODMDRegressor().fit(t, truth(t)), truth, column(1, 1.25, 41)) < 1e-3


def test_a_trend_goes_on_before_the_window():
    def truth(t):
        return np.sqrt(4 + t) + 0.05 * np.sin(60 * t)

    t, earlier = uneven(200), column(-0.1, 0, 9)
    assert np.abs(HODMDRegressor().fit(t, truth(t)).predict(earlier) - truth(earlier)).max() < 3e-3
