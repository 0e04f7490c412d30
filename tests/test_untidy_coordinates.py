"""Times and parameters as solvers and logs really write them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

from sklrom import ExtrapolationWarning, HODMDRegressor, ParametricInterpolator, make_queries
from sklrom.model_selection import LeaveParameterOut, leave_one_run_out

pytestmark = pytest.mark.filterwarnings("error")

GRID, TIMES = np.linspace(0, 1, 12), np.linspace(0, 3, 31)
RUNS = np.array([0.1, 0.3, 0.5, 0.7, 0.9]) + 1 / 30
X = make_queries(TIMES, RUNS)
QUERIES = make_queries([0.05, 1.52, 2.9, 3.3], [0.2, 0.62, 0.85])


def field(X):
    t, m = X[:, :1], X[:, 1:2]
    wave = (1 + m) * np.exp(-0.3 * m * t) * np.sin(6 * GRID - (2 + m) * t)
    return wave + np.tanh(4 * (GRID - 0.3 - 0.1 * m * t))


def fit(X, y=None, **options):
    return ParametricInterpolator(**options).fit(X, field(X) if y is None else y)


@pytest.fixture(scope="module")
def clean():
    return fit(X).predict(QUERIES)


@settings(max_examples=5)
@given(seed=st.integers(0, 1000))
def test_shuffled_and_repeated_rows_change_nothing(seed, clean):
    generator = np.random.default_rng(seed)
    rows = generator.permutation(np.r_[: len(X), generator.integers(len(X), size=9)])
    assert_allclose(fit(X[rows]).predict(QUERIES), clean, atol=1e-12)


@settings(max_examples=8)
@given(
    second=st.sampled_from([1e-9, 1e-3, 60, 3.15e7]),
    origin=st.floats(-1e3, 1e3),
    unit=st.sampled_from([1e-6, 1, 7e5]),
)
def test_units_and_the_origin_of_time_change_nothing(second, origin, unit, clean):
    def convert(X):
        return (X + np.array([origin, 0])) * [second, unit]

    assert_allclose(fit(convert(X), field(X)).predict(convert(QUERIES)), clean, atol=1e-6)


@settings(max_examples=5)
@given(seed=st.integers(0, 1000), share=st.sampled_from([0.5, 1]))
def test_coordinates_rounded_to_float32_change_nothing(seed, share, clean):
    is_rounded = np.random.default_rng(seed).uniform(size=X.shape) < share
    model = fit(np.where(is_rounded, X.astype(np.float32), X), field(X))
    assert len(model.parameters_) == len(RUNS)
    assert_allclose(model.predict(QUERIES), clean, atol=2e-5)


@pytest.mark.parametrize("digits", [3, 6])
def test_a_second_leg_whose_parameters_were_printed(digits, clean):
    printed = np.where(X[:, :1] > 1.5, np.c_[X[:, 0], X[:, 1].round(digits)], X)
    model = fit(printed, field(X))
    assert_allclose(model.predict(QUERIES), clean, atol=5 * 0.1**digits)
    assert len(leave_one_run_out(model, printed, field(X)).errors) == len(RUNS)
    assert LeaveParameterOut().get_n_splits(printed) == 3
    model.set_params(extrapolation="raise").predict(printed)


def test_a_parameter_that_never_varied(clean):
    fixed = np.where(X[:, 1] > 0.6, np.float32(0.71), 0.71)
    model = fit(np.c_[X, fixed], field(X))
    assert_allclose(model.predict(np.c_[QUERIES, np.full(12, 0.71)]), clean, atol=1e-7)


@pytest.mark.parametrize("drift", [lambda t: 1e-4 * t, lambda t: 2e-4 * np.sin(97 * t)])
def test_a_parameter_that_drifts(drift, clean):
    model = fit(np.c_[X[:, 0], X[:, 1] + drift(X[:, 0])], field(X))
    assert_allclose(model.predict(QUERIES), clean, atol=2e-3)


def test_parameters_that_are_close_on_purpose_stay_apart():
    for runs in (1e6 + np.arange(4) / 10, [0, 1, 1.001, 1.002, 1.003, 2], np.logspace(0, 8, 5)):
        X = make_queries([0, 1], runs)
        assert len(fit(X, X[:, 1] - runs[0]).parameters_) == len(runs)


@pytest.mark.parametrize("offset", [0, 3e-14, 1e-6, 4e-3])
@pytest.mark.parametrize("n_repeated", [1, 6])
def test_a_restart_that_overlaps(offset, n_repeated, clean):
    again = make_queries(TIMES[14 : 14 + n_repeated] + offset, RUNS[2])
    y = np.r_[field(X), field(again) + 1e-5 * np.cos(3 * GRID)]
    inside = QUERIES[:, 0] < 3
    assert_allclose(fit(np.r_[X, again], y).predict(QUERIES[inside]), clean[inside], atol=1e-4)


def test_a_jump_between_two_near_times_is_reported():
    t = np.r_[TIMES, 1.5 + 1e-7][:, None]
    with pytest.warns(UserWarning, match="Rows 15 and 31 hold different snapshots at almost"):
        model = HODMDRegressor().fit(t, np.sin(t) + (t > 1.5))
    assert np.abs(model.predict(np.linspace(0, 3, 301)[:, None])).max() < 2.3


@pytest.mark.parametrize("apart", [0, 1e-7, 1e-3])
def test_twin_runs_with_noise(apart, clean):
    twin = make_queries(TIMES, RUNS[1] + apart)
    noise = 1e-3 * np.random.default_rng(0).normal(size=(31, 12))
    model, inside = fit(np.r_[twin, X], np.r_[field(twin) + noise, field(X)]), QUERIES[:, 0] < 3
    assert_allclose(model.predict(QUERIES[inside]), clean[inside], atol=5e-3)


def test_twin_runs_that_differ_are_reported():
    twin = make_queries(TIMES, RUNS[1] + 1e-4)
    with pytest.warns(UserWarning, match="far closer than the others"):
        fit(np.r_[X, twin], np.r_[field(X), -field(twin)])


def test_time_in_another_column_is_reported():
    shuffled = np.random.default_rng(0).permutation(X)
    for table in (X[:, ::-1], shuffled[:, ::-1], pd.DataFrame(X[:, ::-1], columns=["m", "Time"])):
        with pytest.warns(UserWarning, match="Column 1 of X looks like the time"):
            fit(table, X[:, 0], align="none")
    fit(pd.DataFrame(X, columns=["hours", "T"]), X[:, 0])


@pytest.mark.parametrize("signal", [np.sin, np.floor, lambda t: np.sign(np.sin(3 * t + 0.1))])
def test_an_input_signal_is_reported(signal):
    t = np.linspace(0, 6, 121)
    with pytest.warns(UserWarning, match="An input signal"):
        fit(np.c_[t, signal(t)], np.cos(t), align="none")


def test_polars_dates_are_refused():
    polars = pytest.importorskip("polars")
    for kind in (polars.Datetime("ns"), polars.Date, polars.Duration("ms")):
        table = polars.DataFrame({"t": polars.Series([1, 2, 3]).cast(kind), "m": [1.0, 1, 1]})
        with pytest.raises(ValueError, match="dates or durations"):
            fit(table, [1.0, 2, 3])


def test_a_query_well_outside_the_convex_hull_warns_and_never_raises():
    line = np.linspace(0, 1, 9)
    runs = make_queries([0, 1], np.c_[line, line + 0.1 * (-1) ** np.arange(9)])
    model = fit(runs, runs.sum(axis=1), extrapolation="raise")
    model.predict([[0, 0.5, 0.5], [0, 0.3, 0.45]])
    with pytest.warns(ExtrapolationWarning, match=r"1 of 2 queries.*\[0.9, 0.2\].*convex hull"):
        model.predict([[0, 0.5, 0.5], [0, 0.9, 0.2]])
    model.set_params(extrapolation="allow").predict([[0, 0.9, 0.2]])


@pytest.mark.parametrize("n_parameters", [2, 4])
def test_queries_among_random_runs_are_quiet(n_parameters):
    generator = np.random.default_rng(0)
    runs = make_queries(0, generator.uniform(size=(15 * n_parameters, n_parameters)))
    model = fit(runs, runs.sum(axis=1))
    queries = make_queries(0, generator.uniform(0.15, 0.85, (200, n_parameters)))
    assert_allclose(model.predict(queries), queries.sum(axis=1), atol=1e-6)


SAMPLINGS = {
    "geometric": np.r_[0, np.geomspace(1e-5, 6, 60)],
    "fine, then coarse": np.r_[np.arange(200) / 1000, np.linspace(0.2, 6, 30)],
    "coarse, then fine": np.r_[np.linspace(0, 5.8, 30), 5.8 + np.arange(1, 201) / 1000],
    "a gap": np.r_[np.linspace(0, 2, 41), np.linspace(2.6, 6, 69)],
    "two gaps": np.r_[np.linspace(0, 1, 41), np.linspace(1.5, 3, 61), np.linspace(4, 6, 81)],
    "random": np.sort(np.r_[0, 6, np.random.default_rng(0).uniform(0, 6, 80)]),
}
HISTORIES = {
    "relaxing": lambda t: np.exp(-t * np.geomspace(0.1, 1e3, 9)),
    "front": lambda t: np.tanh(2 * (3 * GRID - np.sqrt(t + 0.1))),
    "chirp": lambda t: np.sin(t + 0.1 * t**2 + GRID),
}


@pytest.mark.parametrize("history", HISTORIES)
@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_between_snapshots_never_clearly_worse_than_a_spline(sampling, history):
    t, truth, between = SAMPLINGS[sampling], HISTORIES[history], np.linspace(0, 6, 1201)
    y, expected = truth(t[:, None]), truth(between[:, None])
    ours = HODMDRegressor().fit(t[:, None], y).predict(between[:, None]) - expected
    assert np.abs(ours).max() < 2 * np.abs(CubicSpline(t, y)(between) - expected).max() + 1e-9
