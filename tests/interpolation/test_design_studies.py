"""What the interpolator makes of runs that are scattered over many parameters."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import qmc

from sklrom import ExtrapolationWarning, ParametricInterpolator, make_queries
from sklrom.interpolation._validation._selection import is_clearly_better
from sklrom.metrics import relative_error

pytestmark = pytest.mark.filterwarnings("error")

GRID = np.linspace(0, 1, 12)


def hypercube(n_runs, n_parameters, seed=0):
    return qmc.LatinHypercube(n_parameters, seed=seed).random(n_runs)


def steady(function, runs, **options):
    return ParametricInterpolator(**options).fit(make_queries(0, runs), function(runs))


def error(model, function, points):
    return relative_error(function(points), model.predict(make_queries(0, points)))


def test_kriging_wins_where_few_of_many_parameters_matter():
    def field(p):
        return 2 + np.sin(4 * p[:, :1] + 3 * GRID) * np.cos(2 * p[:, 1:2]) + 0.01 * p[:, 2:3]

    runs, points = hypercube(50, 8), hypercube(30, 8, 1)
    auto, radial = steady(field, runs), steady(field, runs, method="rbf")
    assert auto.method_ == "gp"
    assert error(auto, field, points) < error(radial, field, points) / 30


@pytest.mark.parametrize("n_parameters", [1, 3])
def test_a_nugget_averages_out_scatter_and_the_bars_keep_it(n_parameters):
    def field(p):
        return 2 + np.sin(2 * p[:, :1] + GRID)

    runs, points = hypercube(80, n_parameters), hypercube(30, n_parameters, 1)
    noise = 0.05 * np.random.default_rng(0).normal(size=(80, 12))
    model = ParametricInterpolator().fit(make_queries(0, runs), field(runs) + noise)
    predicted, std = model.predict(make_queries(0, np.r_[points, runs[:5]]), return_std=True)
    assert np.std(predicted[:30] - field(points)) < 0.02
    assert 0.05 < np.median(std[30:]) < 0.15


def test_a_held_out_run_is_predicted_by_a_process_that_was_not_tuned_on_it():
    runs = hypercube(30, 5)
    runs = runs[np.argsort(runs[:, 0])]
    values, predicted = np.sin(3 * runs[:, :2]), []
    for shift in (0, 0.01):
        values[7] += shift
        fitted = steady(lambda _: values, runs, method="gp")._fitted
        others = np.delete(np.arange(30), 7)
        X = make_queries(0, runs[[7]])
        predicted.append([fitted.predict_among(X, some) for some in (others, others[:-1])])
    assert_allclose(*predicted, atol=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_tuning_on_noise_does_not_look_like_skill(seed):
    values = np.random.default_rng(seed).normal(size=(30, 1))
    runs = hypercube(30, 10, seed)
    order = np.argsort(runs[:, 0])
    fitted = steady(lambda _: values, runs, method="gp")._fitted
    misses = [
        fitted.predict_among(make_queries(0, runs[[run]]), np.delete(np.arange(30), place))
        - values[run]
        for place, run in enumerate(order)
    ]
    assert np.std(misses) > 0.9 * values.std()


def test_on_a_grid_kriging_cannot_win_by_following_the_lines():
    def field(p):
        ripple = 1e-3 * np.sin(60 * p[:, 1:] + 9 * GRID)
        return 2 + np.sin(p[:, :1] + 2 * p[:, 1:] * GRID) + ripple

    runs = np.array(list(itertools.product(np.linspace(0, 1, 7), repeat=2)))
    assert error(steady(field, runs), field, hypercube(30, 2)) < 1e-3


@pytest.mark.parametrize("align", ["none", "time", "spectrum"])
def test_sizes_that_span_decades_are_taken_apart_with_every_alignment(align):
    def field(X):
        t, speed = X[:, :1], 2 + 0.2 * X[:, 1:2] * (align != "none")
        return 5 + 10 ** (3 * X[:, 1:2]) * np.sin(6 * GRID - speed * t)

    X = make_queries(np.linspace(0, 15, 76), np.linspace(0, 1, 7))
    model = ParametricInterpolator(align=align).fit(X, field(X), origin=np.full(12, 5))
    assert (model.align_, model.size_exponent_) == (align, 1)
    for times in ([1.1, 7.3, 14.0], [16.0, 18.0]):
        queries = make_queries(times, [0.1, 0.55, 0.9])
        predicted, std = model.predict(queries, return_std=True)
        assert relative_error(field(queries), predicted) < 3e-3
        assert np.mean(np.abs(predicted - field(queries)) <= 1.96 * std + 1e-4) > 0.85
    assert_allclose(model.predict(X), field(X), atol=1e-3)


def test_a_field_that_follows_a_load_through_zero_stays_linear():
    def field(p):
        return (p[:, :1] - 0.4) * np.sin(3 * GRID + 0.2 * p[:, 1:2])

    model = steady(field, hypercube(30, 3))
    assert model.size_exponent_ == 0
    assert error(model, field, hypercube(20, 3, 1)) < 1e-3


def test_an_origin_must_be_one_finite_row():
    with pytest.raises(ValueError, match=r"origin has 2 finite values of 3.*has 1"):
        ParametricInterpolator().fit([[0, 1], [0, 2]], [1, 2], origin=[0, 0, np.nan])


def test_relevance_is_each_parameters_share_of_the_variance():
    X = make_queries([0, 1, 2], hypercube(40, 3) * [1, 1e3, 1])
    model = ParametricInterpolator().fit(X, 50 * X[:, 0] + X[:, 1] + 2e-3 * X[:, 2])
    assert_allclose(model.relevance_, [0.2, 0.8, 0], atol=0.06)
    assert not ParametricInterpolator().fit(X, X[:, 0]).relevance_.any()


@pytest.mark.parametrize(("n_runs", "n_parameters"), [(12, 1), (10, 2), (24, 2), (20, 3), (30, 10)])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("warp", [lambda p: 3 * p - 1, lambda p: 50**p], ids=["linear", "log"])
def test_the_box_of_a_latin_hypercube_is_inside(n_runs, n_parameters, seed, warp):
    runs = warp(hypercube(n_runs, n_parameters, seed))
    model = steady(lambda p: p.sum(axis=1), runs, method="rbf", kernel="cubic")
    corners = warp(np.random.default_rng(0).integers(2, size=(16, n_parameters)).astype(float))
    assert_allclose(model.predict(make_queries(0, corners)), corners.sum(axis=1), atol=1e-6)
    with pytest.warns(ExtrapolationWarning):
        model.predict(make_queries(0, warp(np.full((1, n_parameters), 1.25))))


@pytest.mark.parametrize("method", ["auto", "cubic", "rbf", "linear"])
@pytest.mark.parametrize("order", [["speed", "Re", "Mach"], ["Mach", "speed", "Re"]])
def test_columns_that_follow_from_another_cost_little(method, order):
    def table(speeds, digits):
        columns = {"speed": speeds, "Re": speeds / 1.5e-5, "Mach": speeds / 343}
        for name in order[1:]:
            columns[name] = [float(f"{value:.{digits}g}") for value in columns[name]]
        return pd.DataFrame({"time": 0.0, **{name: columns[name] for name in order}})

    def field(speeds):
        return np.sin(2 * speeds.reshape(-1, 1) + GRID)

    speeds, unseen = 1 + np.linspace(0, 1, 9) ** 1.1, np.linspace(1, 2, 12)
    model = ParametricInterpolator(method=method).fit(table(speeds, 3), field(speeds))
    alone = error(steady(field, speeds, method=method), field, unseen)
    assert relative_error(field(unseen), model.predict(table(unseen, 16))) < 1.5 * alone
    with pytest.warns(ExtrapolationWarning):
        model.predict(table(unseen[:1], 16).assign(Re=1e5))


def test_a_small_difference_of_two_columns_is_kept_if_it_matters():
    def field(p):
        return 1 + 100 * (p[:, 1:] - p[:, :1]) * GRID

    runs, points = (hypercube(20, 2, seed) @ [[1, 1], [0, 0.01]] for seed in (0, 1))
    assert error(steady(field, runs, extrapolation="allow"), field, points) < 1e-6


@pytest.mark.parametrize("wrap", [pd.DataFrame, lambda columns: np.transpose([*columns.values()])])
def test_a_column_of_words_is_named(wrap):
    X = wrap({"time": [0, 0], "speed": [1, 2], "closure": ["SST", "SA"]})
    with pytest.raises(ValueError, match=r"Column ('closure'|2) of X holds words, such as 'SST'"):
        ParametricInterpolator().fit(X, [1, 2])


def test_a_small_steady_gain_counts_but_a_larger_one_from_a_single_run_does_not():
    errors = np.linspace(1, 2, 20)
    steady_gain, lucky = 0.98 * errors, np.r_[errors[:-1] + 0.02, 0]
    assert lucky.sum() < steady_gain.sum() < errors.sum()
    assert is_clearly_better(steady_gain, errors)
    assert not is_clearly_better(lucky, errors)
    assert not is_clearly_better(errors, errors)
    unsolvable = np.full(20, np.inf)
    assert is_clearly_better(errors, unsolvable)
    assert not is_clearly_better(unsolvable, errors)
