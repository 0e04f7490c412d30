import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression

from sklrom import (
    ExtrapolationWarning,
    HODMDRegressor,
    ParametricInterpolator,
    PODTransformer,
    make_queries,
)
from sklrom.datasets import make_burgers
from sklrom.interpolation._schemes._scheme import Interpolant, Scheme
from sklrom.metrics import relative_error

pytestmark = pytest.mark.filterwarnings("error")

METHODS = ["auto", "linear", "cubic", "lagrange", "rbf", "gp"]
SEVERAL = ["auto", "linear", "rbf", "gp"]


def fit_steady(function, parameters, **options):
    """Interpolate a function of the parameters alone; give the model and its prediction."""
    X = make_queries([0, 1], parameters)
    model = ParametricInterpolator(DummyRegressor(), **options).fit(X, function(X[:, 1:]))
    return model, lambda points: model.predict(make_queries(0.5, points))


def smooth(points):
    return np.sin(2 * points).sum(axis=1)


@pytest.mark.parametrize(("method", "order"), [("linear", 2), ("cubic", 4)])
def test_order_of_convergence(method, order):
    points = np.linspace(0, 1, 301)[:, None]
    errors = [
        np.abs(fit_steady(smooth, np.linspace(0, 1, n), method=method)[1](points) - smooth(points))
        for n in (17, 33)
    ]
    assert np.log2(errors[0].max() / errors[1].max()) == pytest.approx(order, abs=0.15)


def test_linear_converges_at_second_order_on_a_grid():
    points = np.random.default_rng(0).uniform(size=(300, 2))
    errors = []
    for n in (6, 11):
        grid = list(itertools.product(np.linspace(0, 1, n), repeat=2))
        errors.append(np.abs(fit_steady(smooth, grid, method="linear")[1](points) - smooth(points)))
    assert np.log2(errors[0].mean() / errors[1].mean()) == pytest.approx(2, abs=0.15)


@given(st.lists(st.floats(-2, 2), min_size=2, max_size=7))
def test_lagrange_is_exact_for_polynomials(coefficients):
    def polynomial(points):
        return np.polyval(coefficients, points[:, 0])

    points = np.linspace(0, 1, 9)[:, None]
    predict = fit_steady(polynomial, np.linspace(0, 1, len(coefficients)), method="lagrange")[1]
    assert_allclose(predict(points), polynomial(points), atol=1e-9)


@pytest.mark.parametrize("method", ["auto", "linear", "rbf"])
@given(seed=st.integers(0, 1000), n_parameters=st.integers(1, 3))
def test_planes_are_exact_inside_and_outside(method, seed, n_parameters):
    generator = np.random.default_rng(seed)
    slope = generator.normal(size=n_parameters)
    runs = generator.uniform(-1, 1, (8, n_parameters))
    points = generator.uniform(-2, 2, (20, n_parameters))
    predict = fit_steady(lambda p: 1 + p @ slope, runs, method=method, extrapolation="allow")[1]
    assert_allclose(predict(points), 1 + points @ slope, atol=1e-5)


@pytest.mark.parametrize("method", SEVERAL)
@pytest.mark.parametrize("gridded", [True, False])
def test_units_do_not_matter(method, gridded):
    generator, units = np.random.default_rng(0), np.array([1e6, 1e-5])
    runs = np.array(list(itertools.product(np.linspace(1, 1.8, 5), repeat=2)))
    if not gridded:
        runs = runs + generator.uniform(-0.05, 0.05, runs.shape)
    points = generator.uniform(1.1, 1.7, (30, 2))
    plain = fit_steady(smooth, runs, method=method)[1]
    scaled = fit_steady(lambda p: smooth(p / units), runs * units, method=method)[1]
    assert_allclose(scaled(points * units), plain(points), atol=1e-4)
    assert_allclose(plain(points), smooth(points), atol=0.05)
    assert_allclose(plain(runs), smooth(runs), atol=1e-4)


def test_auto_finds_a_log_scale_and_a_better_kernel():
    model, predict = fit_steady(lambda p: np.log(p[:, 0]) ** 2, [1, 3, 10, 30, 100, 300])
    assert model.log_scale_.tolist() == [True]
    assert_allclose(predict([2, 200]), np.log([2, 200]) ** 2)
    runs, points = np.split(np.random.default_rng(0).uniform(-1, 1, (80, 2)), 2)
    errors = [
        np.abs(fit_steady(smooth, runs, kernel=k)[1](0.8 * points) - smooth(0.8 * points)).mean()
        for k in ("auto", "thin_plate_spline")
    ]
    assert errors[0] < errors[1] / 3


@pytest.mark.parametrize("method", METHODS)
def test_extrapolation_warns_or_raises_and_is_finite(method, runs):
    model = ParametricInterpolator(HODMDRegressor(1), method).fit(*runs)
    with pytest.warns(ExtrapolationWarning, match=r"2 of 3 queries.*row 1.*\[1\] to \[2\]"):
        assert np.isfinite(model.predict(make_queries(1, [1.5, 2.2, -3]))).all()
    with pytest.raises(ValueError, match="extrapolation='allow'"):
        model.set_params(extrapolation="raise").predict([[1, 2.2]])


@pytest.mark.parametrize("method", METHODS)
def test_constant_and_collinear_parameters(method):
    line = np.linspace(0, 1, 7)
    runs = np.column_stack([line, np.full(7, 5.0), 1 - 2 * line])
    predict = fit_steady(lambda p: p[:, 0] ** 2, runs, method=method)[1]
    assert_allclose(predict([[0.4, 5, 0.2]]), 0.16, atol=0.01)
    for off in ([0.4, 6, 0.2], [0.4, 5, 0.5]):
        with pytest.warns(ExtrapolationWarning):
            predict([off])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n_runs", [2, 3])
def test_very_few_runs(method, n_runs):
    predict = fit_steady(lambda p: p[:, 0], np.linspace(0, 1, n_runs), method=method)[1]
    assert_allclose(predict([0.25]), 0.25, atol=0.06)


def test_one_run_or_no_parameters_is_that_model(runs):
    X, y = runs[0][:31], runs[1][:31]
    later = make_queries([0.33, 5], 1.0)
    expected = HODMDRegressor().fit(X[:, :1], y).predict(later[:, :1])
    assert_array_equal(ParametricInterpolator().fit(X, y).predict(later), expected)
    assert_array_equal(ParametricInterpolator().fit(X[:, :1], y).predict(later[:, :1]), expected)


def test_any_regressor_any_shape_and_jobs(runs):
    X = runs[0]
    y = (X[:, 0] * X[:, 1])[:, None, None] * np.ones((2, 3), np.float32)
    model = ParametricInterpolator(LinearRegression(), n_jobs=2).fit(X, y.astype(np.float32))
    predicted = model.predict([[7, 1.1]])
    assert (predicted.shape, predicted.dtype) == ((1, 2, 3), np.float32)
    assert_allclose(predicted, 7.7, rtol=1e-5)


def test_runs_of_different_lengths_and_steps_in_any_order(wave):
    grids = [0.1 * np.arange(30), 0.08 * np.arange(40), 0.1 * np.arange(50)]
    X = np.vstack([make_queries(t, m) for t, m in zip(grids, [1, 1.5, 2], strict=True)])
    X = np.random.default_rng(0).permutation(X)
    queries = np.random.default_rng(1).permutation(make_queries([0.55, 2.7, 4.5], [1, 1.2, 1.9]))
    predicted = ParametricInterpolator().fit(X, wave(X)).predict(queries)
    assert_allclose(predicted, wave(queries), atol=0.01)


def test_parameters_that_differ_by_rounding_are_one_run():
    X = make_queries(np.arange(6), [0.3, 0.6])
    X[:3, 1] = 0.1 * 3
    assert len(ParametricInterpolator().fit(X, X[:, 1]).estimators_) == 2


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("stub", [1.0, 1.375])
def test_a_stub_does_not_poison_what_others_cover(method, stub, wave):
    X = make_queries(np.linspace(0, 3, 31), np.linspace(1.25, 2, 4))
    short = make_queries([0, 0.01, 0.02], stub)
    wild = wave(short) * [[1], [1e3], [1e6]]
    model = ParametricInterpolator(HODMDRegressor(growth="free"), method)
    model.fit(np.vstack([X, short]), np.vstack([wave(X), wild]))
    queries = make_queries([1, 3, 4], [1.3, 1.375, 1.6])
    assert_allclose(model.predict(queries), wave(queries), atol=0.02)


def test_a_run_too_short_for_the_delay(runs):
    X, y = runs[0][:-27], runs[1][:-27]
    with pytest.warns(UserWarning, match=r"parameters \[2\] is short.*n_delay=8"):
        assert len(ParametricInterpolator(HODMDRegressor(8)).fit(X, y).estimators_) == 4
    with pytest.raises(ValueError, match=r"parameters \[1\] cannot be fitted: n_delay=40"):
        ParametricInterpolator(HODMDRegressor(40)).fit(X, y)


def test_only_runs_of_nonzero_weight_are_evaluated_once_a_time(runs):
    asked = []

    class Spy(LinearRegression):
        def predict(self, X):
            asked.append(len(X))
            return super().predict(X)

    model = ParametricInterpolator(Spy(), "linear", align="none").fit(*runs)
    model.predict(make_queries([0.1, 0.2, 0.3], [1.1, 1.2]))
    assert asked == [3, 3]


@pytest.mark.parametrize("method", METHODS)
def test_std_is_zero_at_runs_and_covers_between(method, runs, wave):
    model = ParametricInterpolator(HODMDRegressor(1), method, align="none").fit(*runs)
    queries = make_queries([0.5, 2.0], [1.25, 1.1, 1.6, 1.9])
    predicted, std = model.predict(queries, return_std=True)
    assert std[:2].max() < std[2:].max() / 5
    assert (np.abs(predicted - wave(queries))[2:] < 3 * std[2:]).all()


def test_dataframe_columns_in_another_order_are_refused(runs):
    X = pd.DataFrame(runs[0], columns=["t", "m"])
    model = ParametricInterpolator(HODMDRegressor(1)).fit(X, runs[1])
    assert_allclose(model.predict(X), runs[1], atol=1e-9)
    with pytest.raises(ValueError, match="same order"):
        model.predict(X[["m", "t"]])


def test_cubic_in_two_parameters_is_refused():
    with pytest.raises(ValueError, match=r"one parameter.*vary in 2.*'rbf'"):
        fit_steady(smooth, [[0, 0], [0, 1], [1, 0]], method="cubic")


def test_rows_that_form_no_runs_warn():
    X = np.random.default_rng(0).uniform(size=(6, 2))
    with pytest.warns(UserWarning, match="every run is a single snapshot"):
        ParametricInterpolator().fit(X, X[:, 0])
    steady = ParametricInterpolator().fit(make_queries(0, [1, 2, 3]), [2.0, 4.0, 6.0])
    assert_allclose(steady.predict([[0, 1.5]]), 3)


@pytest.mark.parametrize("method", ["linear", "cubic", "gp"])
@pytest.mark.parametrize("n_steps", [2, 3, 4, 5, 20])
def test_a_row_does_not_depend_on_the_other_queries(method, n_steps):
    """Queries inside the window blend one spline, and with a forecast they go run by run."""
    generator = np.random.default_rng(n_steps)
    times = 5 + np.cumsum(generator.uniform(1, 2, n_steps))
    X = make_queries(times, [1.0, 2.0, 3.5, 4.0])
    model = ParametricInterpolator(method=method).fit(X, generator.normal(size=(len(X), 3)))
    queries = make_queries([*times, *generator.uniform(times[0], times[-1], 9)], [1.0, 1.3, 3.9])
    expected = model.predict(np.vstack([queries, [[99.0, 2.0]]]))[:-1]
    assert_allclose(model.predict(queries), expected, atol=1e-12)
    assert_allclose([model.predict([row])[0] for row in queries], expected, atol=1e-12)


def test_runs_of_a_few_modes_blend_as_they_predict():
    X = make_queries(np.linspace(0, 9, 31), [1.0, 2.0, 3.0])
    model = ParametricInterpolator(method="linear", align="none")
    model.fit(X, 7 * X[:, 1] * np.sin(X.prod(axis=1)))
    t = np.linspace(0.1, 8.8, 17)
    expected = 3.5 * (2 * np.sin(2 * t) + 3 * np.sin(3 * t))
    assert_allclose(model.predict(make_queries(t, 2.5)), expected, atol=1e-7)


def test_a_smooth_kernel_does_not_amplify_the_errors_of_forecasts():
    data = make_burgers(n_times=51)
    early, late = data.X_train[:, 0] <= 1.6, data.X_val[:, 0] > 1.6
    pod = PODTransformer(20).fit(data.y_train)
    latent = pod.transform(data.y_train[early])
    model = ParametricInterpolator(HODMDRegressor(8)).fit(data.X_train[early], latent)
    interpolant = Interpolant(model.parameters_, Scheme(*model._blend["scheme"]))
    assert np.abs(interpolant(np.array([[140.0]]))).sum() > 50
    forecast = pod.inverse_transform(model.predict(data.X_val[late]))
    assert relative_error(data.y_val[late], forecast) < 0.08  # Standing still gives 0.18.
    assert_allclose(*model.predict(make_queries([1.6, 1.6 + 1e-9], 140)), atol=1e-7)


def test_a_chosen_kernel_passes_through_clustered_runs():
    X = make_queries(np.linspace(0, 4, 21), np.geomspace(1, 1e6, 9))
    y = np.sin(X[:, :1] * (1 + 1e-7 * X[:, 1:]) + np.arange(3))
    assert_allclose(ParametricInterpolator(method="rbf").fit(X, y).predict(X), y, atol=1e-4)


def test_good_forecasts_keep_the_smooth_kernel_that_suits_the_runs():
    def field(X):
        (t, a, b), x = X.T[:, :, None], np.linspace(0, 1, 20)
        front = np.tanh(2 * (x - 0.1 * b * t)) / (1 + a * t)
        return np.exp(-0.3 * a * t) * np.sin(5 * x * b - 0.7 * t) + front

    grid = list(itertools.product(np.linspace(1, 2, 6), repeat=2))
    X, unseen = make_queries(np.linspace(0, 3, 61), grid), [[1.1, 1.3], [1.7, 1.55], [1.5, 1.9]]
    model = ParametricInterpolator(align="none").fit(X, field(X))
    inside, after = (
        relative_error(field(queries), model.predict(queries))
        for queries in (make_queries(times, unseen) for times in ([2.5, 3], [3.5, 4]))
    )
    assert after < 2 * inside < 2e-3
