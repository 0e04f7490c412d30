"""Every way of blending runs gives the same in onnxruntime as in `predict`."""

from itertools import product
from pathlib import Path

import joblib
import numpy as np
import pytest
from scipy.stats import qmc
from sklearn.neighbors import KNeighborsRegressor

from sklrom import (
    HODMDRegressor,
    ParametricInterpolator,
    PODTransformer,
    ROMPipeline,
    make_queries,
)

TIMES = np.linspace(0, 6, 41)
SAVED = Path(__file__).parents[1] / "saving"


def fit(X, y, **options):
    is_steady = len(np.unique(X[:, 1:], axis=0)) == len(X)
    interpolator = ParametricInterpolator(HODMDRegressor(n_delay=1 if is_steady else 2), **options)
    return ROMPipeline([("pod", PODTransformer(5)), ("interp", interpolator)]).fit(X, y)


def scattered(n_runs, n_parameters):
    return 1 + qmc.LatinHypercube(n_parameters, seed=0).random(n_runs)


@pytest.mark.parametrize("method", ["linear", "cubic", "lagrange", "rbf", "gp"])
def test_each_method_in_one_parameter(method, field, agrees):
    X = make_queries(TIMES, [1.0, 1.2, 1.3, 1.7, 2.0])
    agrees(fit(X, field(X), method=method, align="none"), horizon=9)


@pytest.mark.parametrize("align", ["none", "time", "spectrum"])
def test_each_alignment_with_a_forecast(align, field, agrees):
    X = make_queries(TIMES, scattered(9, 2))
    model = fit(X, field(X), align=align)
    assert model[-1].align_ == align
    agrees(model, horizon=15)


@pytest.mark.parametrize(
    "kernel",
    [
        "thin_plate_spline",
        "cubic",
        "quintic",
        "linear",
        "multiquadric",
        "inverse_multiquadric",
        "gaussian",
    ],
)
def test_each_radial_kernel(kernel, field, agrees):
    X = make_queries(0, scattered(20, 2))
    agrees(fit(X, field(X), method="rbf", kernel=kernel))


@pytest.mark.parametrize(
    "points",
    [scattered(12, 2), scattered(15, 3), list(product([1, 1.3, 2], [1, 1.5, 1.6, 2]))],
    ids=["triangles", "tetrahedra", "grid"],
)
def test_linear_interpolation_within_the_hull_and_beyond(points, field, agrees):
    X = make_queries(0, points)
    agrees(fit(X, field(X), method="linear"))


def test_ten_parameters_of_which_one_is_a_category(field, agrees):
    points = scattered(40, 10)
    points[:, 3] = np.arange(40) % 3
    X = make_queries(TIMES[:8], points)
    agrees(fit(X, field(X), align="none"))


def test_a_design_of_two_levels(field, agrees):
    X = make_queries(0, list(product([1, 2], repeat=4)))
    agrees(fit(X, field(X)))


def test_sizes_and_parameters_that_span_decades(field, agrees):
    shares = scattered(20, 2)
    points = 10 ** (3 * shares - 9)
    y = field(make_queries(0, shares)) * points[:, :1] * points[:, 1:] ** 0.5
    model = fit(make_queries(0, points), y)
    assert model[-1].size_exponent_
    assert model[-1].log_scale_.any()
    X = make_queries(0, 10 ** (3 * np.random.default_rng(0).uniform(1.1, 1.9, (50, 2)) - 9))
    graph, expected = agrees(model, X), model.predict(X)
    assert (np.abs(graph.run(X) - expected).max(axis=1) < 1e-5 * np.ptp(expected, axis=1)).all()


def test_a_steady_sweep_without_a_time(field, agrees, export):
    points = scattered(15, 3)
    model = fit(points, field(make_queries(0, points)))
    assert agrees(model).metadata["time_range"] is None
    with pytest.raises(ValueError, match="has no time"):
        export(model, horizon=3)


@pytest.mark.parametrize("align", ["none", "time", "spectrum"])
def test_runs_that_start_late_end_early_and_have_gaps(align, field, agrees):
    grids = [TIMES, TIMES[:25], TIMES[8:], np.delete(TIMES, np.s_[12:20]), TIMES, TIMES[:33]]
    X = np.vstack([make_queries(*pair) for pair in zip(grids, np.linspace(1, 2, 6), strict=True)])
    # These are at the runs and between, before and after each run's data.
    queries = make_queries(np.linspace(0, 12, 57), np.linspace(1, 2, 11))
    agrees(fit(X, field(X), align=align), queries, horizon=12)


def test_kriging_at_a_run_that_has_ended(field, agrees):
    points = scattered(12, 2)
    X = np.vstack([make_queries(TIMES[: 12 + 12 * (n % 3 > 0)], [p]) for n, p in enumerate(points)])
    agrees(fit(X, field(X), method="gp", align="none"), make_queries(TIMES[:23] + 0.07, points))


def test_oscillations_of_uneven_pace_beside_a_steady_run(agrees):
    X = make_queries(np.linspace(0, 20, 200), [0.9, 1.2, 1.4, 1.6, 1.8, 2.0])
    x, t, m = np.linspace(0, 1, 16), X[:, :1], X[:, 1:]
    phase = t * (1 + m / 2) + 0.9 * (m - 1) * np.sin(t * (1 + m / 2))
    y = np.maximum(m - 1, 0) ** 0.5 * np.tanh(2 * np.sin(6 * x - phase)) + x * m
    steps = [("pod", PODTransformer(8)), ("interp", ParametricInterpolator(align="time"))]
    agrees(ROMPipeline(steps).fit(X, y), horizon=40)  # It gets a second clock, within each cycle.


@pytest.mark.parametrize(
    "name",
    [
        "format_1/pipeline_gp",
        "format_1/hodmd_paper",
        "format_2/hodmd_cycle",
        "format_2/hodmd_noisy",
        "format_2/interpolator_spectrum",
        "format_2/interpolator_time",
        "format_2/pipeline_cae_2d",  # Its forecasts are pooled.
    ],
)
def test_models_of_earlier_releases_with_a_forecast(name, agrees, export):
    model = joblib.load(SAVED / f"{name}.joblib")["model"]
    start, end = export(model).metadata["time_range"]
    agrees(model, horizon=end + 1.5 * (end - start))


@pytest.mark.parametrize(("origin", "unit"), [(1.7e9, 60.0), (0.0, 1e-9)])
def test_the_unit_and_origin_of_time_do_not_matter(origin, unit, field, agrees):
    X = make_queries(TIMES, [1.0, 1.3, 1.7, 2.0])
    model = fit(X * [unit, 1e-12] + [origin, 0], 1e-20 * field(X), align="time")
    agrees(model, horizon=origin + 8 * unit)


def test_each_output_of_a_bare_interpolator_keeps_its_own_precision(agrees):
    X = make_queries(TIMES, [1.0, 1.5, 2.0])
    y = np.column_stack([1e6 * X[:, 0], 1e-6 * X[:, 1] * np.cos(9 * X[:, 0]), np.full(len(X), 5)])
    model = ParametricInterpolator(align="none").fit(X, y)
    queries = make_queries(np.linspace(0, 6, 173), 1.2)
    found = agrees(model).run(queries)
    np.testing.assert_allclose(found[:, 1], model.predict(queries)[:, 1], rtol=0, atol=1e-10)


def test_any_regressor_of_time_is_tabulated_even_if_it_jumps(field, agrees):
    X = make_queries(TIMES[:12], [1.0, 1.5, 2.0])
    agrees(ParametricInterpolator(KNeighborsRegressor(2), align="none").fit(X, field(X)[:, 0]))


def test_a_known_answer(export):
    X = make_queries(TIMES, [1.0, 2.0, 3.0])
    graph = export(ParametricInterpolator().fit(X, X[:, 1] * np.cos(X[:, 0])), horizon=10)
    assert graph.run([[np.pi, 2.5], [3 * np.pi, 1.5]]) == pytest.approx([-2.5, -1.5], abs=1e-5)
