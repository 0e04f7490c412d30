"""Each source of the covariance by itself, against its known size."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import LinearRegression

from sklrom import ParametricInterpolator, PODTransformer, ROMPipeline, make_queries
from sklrom.calibration import calibrate, place_sensors

pytestmark = pytest.mark.filterwarnings("error::sklrom.AccuracyWarning")


def linear(design):
    X = np.linspace(0, 1, 3)[:, None]
    return LinearRegression().fit(X, X * design)


@pytest.mark.parametrize("truth", [0.02, 3.0, 70.0])
def test_a_range_over_decades_has_the_covariance_of_least_squares(truth):
    design = np.array([1.0, 2.0, 2.0])
    found = calibrate(linear(design), None, truth * design, noise=3e-4, bounds=[(0.01, 100)])
    assert_allclose(found.parameters, truth, rtol=1e-6)
    assert_allclose(found.covariance, 1e-8, rtol=1e-3)


@pytest.mark.parametrize("n_blind", [1, 2, 6])
def test_noise_that_is_estimated_gives_students_interval(n_blind):
    """Sensors that do not see the parameter show the noise alone."""
    model, observed = linear(np.r_[2.0, np.zeros(n_blind)]), np.r_[1.0, np.full(n_blind, 1e-3)]
    found = calibrate(model, None, observed, bounds=[(0, 1)])
    reach = stats.norm.ppf(0.975) * found.covariance[0, 0] ** 0.5
    assert reach == pytest.approx(stats.t.ppf(0.975, n_blind) * 1e-3 / 2, rel=1e-4)


def in_the_field(model, times, found):
    """The parameter's standard deviation, as a change of the field over the model's error bars."""
    (point,), sigma = found.parameters, found.covariance[0, 0] ** 0.5
    field, std = model.predict(make_queries(times, [point]), return_std=True)
    slope = (model.predict(make_queries(times, [point + 1e-5])) - field) / 1e-5
    return sigma * np.linalg.norm(slope) / np.linalg.norm(std)


def test_an_error_between_the_runs_that_leaves_no_residual_counts():
    times = np.linspace(0, 3, 30)
    X = make_queries(times, np.linspace(1, 2, 5))
    model = ParametricInterpolator(method="linear", align="none")
    model.fit(X, np.exp(X[:, 1]) * (2 + np.cos(X[:, 0])))
    found = calibrate(model, times, np.exp(1.62) * (2 + np.cos(times)), noise=0)
    assert np.abs(found.residuals).max() < 1e-6
    assert 1e-3 < abs(found.parameters[0] - 1.62) < 1.96 * found.covariance[0, 0] ** 0.5
    assert 0.7 < in_the_field(model, times, found) < 1.4


def test_the_error_of_a_forecast_counts():
    """The runs are exactly linear in the parameter, and no sum of modes is exactly their root."""
    X = make_queries(np.linspace(0, 3, 16), [1.0, 1.5, 2.0])
    model = ParametricInterpolator(align="none").fit(X, X[:, 1] * np.sqrt(0.01 + X[:, 0]))
    inside, after = (calibrate(model, [t], [1.7 * np.sqrt(0.01 + t)], noise=0) for t in (2, 4))
    assert after.covariance > 1e4 * inside.covariance
    assert 0.35 < in_the_field(model, [4], after) < 1


class WholeModel(RegressorMixin, BaseEstimator):
    """A model without a latent space, which tells its runs, its window and its error."""

    def __init__(self, std=0.0):
        self.std = std

    def fit(self, X, y=None):
        self.parameters_, self.n_features_in_ = np.unique(X[:, 1:], axis=0), X.shape[1]
        self.time_range_ = X[:, 0].min(), X[:, 0].max()
        return self

    def predict(self, X, return_std=False):
        y = X[:, 1:] * np.c_[np.ones(len(X)), X[:, 0]]
        return (y, self.std * y / X[:, 1:]) if return_std else y


@pytest.mark.parametrize("n_times", [4, 400])
def test_any_models_error_bars_count_and_do_not_average_out(n_times):
    model, times = WholeModel(0.01).fit(make_queries([1, 3], [1, 2])), np.linspace(1, 3, n_times)
    found = calibrate(model, times, 1.3 * np.c_[times**0, times], noise=0)
    assert_allclose(found.parameters, 1.3)
    assert_allclose(found.covariance, 0.01**2 / 2, rtol=1e-4)


def test_any_model_may_tell_its_runs_and_its_window():
    early, late = (WholeModel().fit(make_queries(ends, [1, 2])) for ends in ([0, 1], [2, 3]))
    assert [place_sensors(model, 1)[0] for model in (early, late)] == [0, 1]
    with pytest.warns(UserWarning, match="No parameters"):
        assert calibrate(early, [1], [[2.1, 2.1]], noise=1e-3).parameters == [2]
    with pytest.raises(ValueError, match=r"changes in time, over \[0, 1\]"):
        calibrate(early, None, [1.5, 1.5], noise=1e-3)
    steady = WholeModel().fit(make_queries(2, [1, 2]))
    assert_allclose(calibrate(steady, None, [1.5, 3], noise=1e-3).parameters, 1.5)


class Latent(WholeModel):
    """Fits a line to each output, and is as unsure of each."""

    def fit(self, X, y):
        self.line_ = LinearRegression().fit(X, y)
        return super().fit(X)

    def predict(self, X, return_std=False):
        y = self.line_.predict(X)
        return (y, np.full(y.shape, self.std)) if return_std else y


def test_error_bars_in_a_latent_space_pass_through_the_decoder():
    X = make_queries([0, 1], [1.0, 1.5, 2.0])
    y = np.c_[X[:, 1] + X[:, 0], X[:, 1] - X[:, 0], 0 * X[:, 0]] / np.sqrt(2)
    rom = ROMPipeline([("pod", PODTransformer(2)), ("line", Latent(0.01))]).fit(X, y)
    found = calibrate(rom, [0], [1.3 / np.sqrt(2)], [0], noise=0)
    assert_allclose(found.covariance, 0.01**2 / 2 * 2, rtol=1e-4)
