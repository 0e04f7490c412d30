"""Sobol' indices against known values."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sklrom import AccuracyWarning, ParametricInterpolator, make_queries
from sklrom.inspection import _estimators, sobol_indices

pytestmark = pytest.mark.filterwarnings("error")

UNIT, ANGLES = stats.uniform(), [stats.uniform(-np.pi, 2 * np.pi)] * 3
ISHIGAMI = np.array([[0.313905, 0.442411, 0], [0.557589, 0.442411, 0.243684]])


def ishigami(x):
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


def both(result, suffix=""):
    return np.array([result[f"first_order{suffix}"], result[f"total_order{suffix}"]])


def test_the_ishigami_function(formula):
    result = sobol_indices(formula(ishigami, 3), None, ANGLES, random_state=0, n_samples=2**15)
    assert result.total_order.shape == (3, 1)
    assert_allclose(both(result)[..., 0], ISHIGAMI, atol=0.005)
    assert_allclose(result.std**2, 13.8446, rtol=0.005)
    assert_allclose(both(result.overall), both(result)[..., 0])


def test_the_g_function(formula):
    a = np.array([0, 1, 4.5, 9, 99])
    model = formula(lambda x: ((np.abs(4 * x - 2) + a) / (1 + a)).prod(axis=1), 5)
    parts = 1 / (3 * (1 + a) ** 2)
    whole = np.prod(1 + parts)
    true = np.array([parts, parts * whole / (1 + parts)]) / (whole - 1)
    result = sobol_indices(model, None, [UNIT] * 5, random_state=0, n_samples=2**15)
    assert_allclose(both(result.overall), true, atol=0.005)


@pytest.mark.parametrize("level", [0.95, 0.6])
def test_intervals_cover_as_often_as_they_claim(formula, level):
    options, covers = {"n_samples": 1024, "confidence_level": level}, []
    for seed in range(40):
        found = sobol_indices(formula(ishigami, 3), None, ANGLES, None, seed, **options).overall
        covers.append(np.abs(both(found) - ISHIGAMI) <= both(found, "_margin"))
    assert abs(np.mean(covers) - level) < 3.5 * np.sqrt(level * (1 - level) / np.size(covers))


def test_batches_give_what_scipy_gives_from_all_values():
    first, second = np.random.default_rng(0).uniform(-3, 3, (2, 64, 3))
    sets = _estimators.pick_freeze(first, second, np.arange(3))
    values = 1e6 + np.array([ishigami(one) for one in sets])
    named = {"f_A": values[:1], "f_B": values[1:2], "f_AB": values[2:, None]}
    true = stats.sobol_indices(func=named, n=64)
    batches = np.split(values[..., None, None].copy(), [1, 20], axis=1)
    found = _estimators.partial_variances(batches, _estimators.cell_products).ravel()
    assert_allclose(found[1:] / found[0], np.r_[true.first_order, true.total_order], atol=1e-9)


def test_a_linear_field_in_each_cell_at_each_time_and_as_a_whole(rom, plane):
    times, weights = [1.0, 0.0, 0.5], 1 + 9 * plane.x
    result = sobol_indices(rom, times, random_state=0, weights=weights)
    assert result.first_order.shape == result.total_order_margin.shape == (2, 3, 12)
    assert_allclose(both(result), [plane.indices(times)] * 2, atol=0.02)
    assert_allclose(result.std**2, (plane.slopes(times) ** 2).sum(axis=0) / 12, rtol=0.01)
    parts = plane.slopes(times) ** 2 @ weights
    assert_allclose(both(result.by_time), [parts / parts.sum(axis=0)] * 2, atol=0.01)
    assert_allclose(both(result.overall), [parts.sum(axis=1) / parts.sum()] * 2, atol=0.01)
    assert result.overall.rank_range.tolist() == [[1, 1], [2, 2]]
    assert result.by_time.rank_range.shape == (2, 3, 2)


def test_a_fitted_model_of_the_ishigami_function():
    points = stats.qmc.LatinHypercube(3, seed=0).random(150) * 2 * np.pi - np.pi
    model = ParametricInterpolator(method="gp").fit(make_queries(0, points), ishigami(points))
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        result = sobol_indices(model, None, ANGLES, random_state=0, n_samples=4096)
    assert_allclose(both(result.overall), ISHIGAMI, atol=0.05)


def test_an_output_may_be_a_number_or_several(rom, plane):
    peak = sobol_indices(rom, [0, 1], output=lambda y: y.max(axis=1), random_state=0)
    assert_allclose(peak.total_order, [[1, 1], [0, 0]], atol=0.01)
    ends = sobol_indices(rom, 0.5, output=lambda y: y[:, [0, 3]] * [1e-12, 1e12], random_state=0)
    assert_allclose(ends.first_order, plane.indices(0.5)[..., [0, 3]], atol=0.02)


def test_an_output_that_never_varies_is_reported(rom):
    with pytest.warns(UserWarning, match="Nothing varies"):
        result = sobol_indices(rom, 0, output=lambda y: y.max(axis=1) > 99, n_samples=256)
    assert_array_equal(both(result.overall), 0)


def test_a_seed_fixes_the_result_and_leaves_numpys_alone(rom):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    a, b, c = (
        sobol_indices(rom, 0, None, None, s, n_samples=256).first_order for s in (1, 1, None)
    )
    assert_array_equal(a, b)
    assert (a != c).any()
    assert_array_equal(before, np.random.get_state()[1])  # noqa: NPY002


def with_error(formula, std):
    """The parameters' shares are 0.64, 0.19, 0.17 and 0, and the variance is 1."""
    slopes = np.sqrt(12 * np.array([0.64, 0.19, 0.17, 0]))
    return formula(lambda x: x @ slopes, 4, lambda x: np.full(len(x), std))


def test_a_notice_says_when_the_models_error_could_change_the_ranking(formula):
    sure = sobol_indices(with_error(formula, 0.01), None, [UNIT] * 4, random_state=0).overall
    assert sure.rank_range.tolist() == [[1, 1], [2, 2], [3, 3], [4, 4]]
    message = "20% of the spread.* so μ2 could rank 2 to 3, μ3 could rank 2 to 3. "
    with pytest.warns(AccuracyWarning, match=message) as caught:
        unsure = sobol_indices(with_error(formula, 0.2), None, [UNIT] * 4, random_state=0).overall
    assert [one.filename for one in caught] == [__file__]
    assert unsure.rank_range.tolist() == [[1, 1], [2, 3], [2, 3], [4, 4]]
    assert unsure.model_error == pytest.approx(0.2, rel=0.01)


def test_a_model_that_ranks_wrongly_says_that_it_might():
    # Twelve runs cannot resolve the first parameter's ripple, which has 60% of the variance.
    points = stats.qmc.LatinHypercube(2, seed=0).random(12)
    y = np.sin(14 * np.pi * points[:, 0]) + 2 * points[:, 1]
    model = ParametricInterpolator().fit(make_queries(0, points), y)
    with pytest.warns(AccuracyWarning, match="could change the ranking"):
        found = sobol_indices(model, None, random_state=0).overall
    assert found.total_order.argmax() == 1
    assert found.rank_range[0].tolist() == [1, 2]


def test_without_error_bars_the_ranks_are_unknown(formula):
    result = sobol_indices(formula(ishigami, 3), None, ANGLES, n_samples=256)
    assert np.isnan([result.overall.model_error, *result.model_std]).all()
    assert result.overall.rank_range is result.by_time.rank_range is None


@pytest.mark.parametrize(
    ("output", "error"),
    [
        (lambda y: 3 * y.mean(axis=1), 3e-3),
        (lambda y: y[:, :50].mean(axis=1) - y[:, 50:].mean(axis=1), 2e-3),
    ],
)
def test_an_outputs_error_does_not_cancel_between_cells(formula, output, error):
    signs = np.repeat([1, -2], 50)
    model = formula(lambda x: x * signs, 1, lambda x: np.full((len(x), 100), 1e-3))
    assert_allclose(sobol_indices(model, None, [UNIT], output, n_samples=256).model_std, error)
