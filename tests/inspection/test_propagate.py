"""Means, spreads and quantiles against known values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sklrom import AccuracyWarning
from sklrom.inspection import propagate

pytestmark = pytest.mark.filterwarnings("error")


def test_a_linear_field_of_normal_parameters_is_normal(rom, plane):
    times, means, spreads = [0.2, 1.0], np.array([1.4, 1.6]), np.array([0.05, 0.08])
    result = propagate(rom, times, [*map(stats.norm, means, spreads)], random_state=0)
    mean = 3 + np.tensordot(means, plane.slopes(times), 1)
    std = np.sqrt(np.tensordot(spreads**2, plane.slopes(times) ** 2, 1))
    assert result.quantiles.shape == result.quantiles_margin.shape == (3, 2, 12)
    assert_allclose((result.mean - mean) / std, 0, atol=0.005)
    assert_allclose(result.std, std, rtol=0.01)
    scores = np.moveaxis((result.quantiles - mean) / std, 0, -1)
    assert_allclose(scores - stats.norm.ppf([0.05, 0.5, 0.95]), 0, atol=0.06)
    assert (result.model_std < 1e-6).all()


def test_intervals_cover_as_often_as_they_claim(formula):
    model, true = formula(lambda x: np.exp(x.sum(axis=1) / 4), 4), stats.lognorm(0.5)
    expected, covers = np.r_[true.mean(), true.std(), true.ppf([0.05, 0.5, 0.95])], []
    for seed in range(60):
        r = propagate(model, None, [stats.norm()] * 4, None, seed, n_samples=1024)
        margins = np.r_[r.mean_margin, r.std_margin, r.quantiles_margin[:, 0]]
        covers.append(np.abs(np.r_[r.mean, r.std, r.quantiles[:, 0]] - expected) <= margins)
        assert (margins < 0.15 * expected).all()
    assert np.mean(covers) > 0.91
    assert np.mean(covers, axis=0).min() > 0.85


def test_a_yes_or_no_output_gives_a_probability(rom):
    result = propagate(rom, 0, None, lambda y: y.max(axis=1) > 4.8, random_state=0)
    assert_allclose(result.mean, [0.2], atol=0.005)
    assert result.quantiles[:, 0].tolist() == [0, 0, 1]


def test_a_quantile_beyond_the_sample_has_no_finite_interval(rom):
    result = propagate(rom, 0, None, quantiles=[1e-5, 0.5], n_samples=256)
    assert np.isinf(result.quantiles_margin[0]).all()
    assert np.isfinite(result.quantiles_margin[1]).all()


def test_parameters_that_are_all_held_give_the_prediction(rom):
    result = propagate(rom, 0.5, [1.2, 1.7], n_samples=256)
    assert_allclose(result.quantiles, [rom.predict([[0.5, 1.2, 1.7]])] * 3)
    assert_array_equal(result.std, 0)


def test_a_spread_below_the_models_error_is_reported(formula):
    model = formula(lambda x: x[:, 0], 1, lambda x: np.full(len(x), 0.3))
    assert_allclose(propagate(model, None, [stats.norm(0, 1)]).model_std, 0.3)
    with pytest.warns(AccuracyWarning, match="are 3 times the spread"):
        propagate(model, None, [stats.norm(0, 0.1)])


@pytest.mark.parametrize("quantiles", [[5, 95], 1.0, [[0.5]], "median", [np.nan]])
def test_quantiles_must_be_shares(rom, quantiles):
    with pytest.raises(ValueError, match="between 0 and 1"):
        propagate(rom, 0, None, quantiles=quantiles)
