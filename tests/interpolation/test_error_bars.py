"""Each part of the error bars, on fields whose errors are known."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklrom import ParametricInterpolator, PODTransformer, ROMPipeline, make_queries
from sklrom.metrics import relative_error

pytestmark = pytest.mark.filterwarnings("error")

GRID = np.linspace(0, 2 * np.pi, 24, endpoint=False)


def cover_and_width(model, field, times, points):
    """Give the share of the worst run that the band covers, and each run's median width."""
    X = make_queries(times, points)
    predicted, std = model.predict(X, return_std=True)
    missed = predicted - field(X)
    covered = (np.abs(missed) <= 1.96 * std).reshape(len(points), -1).mean(axis=1)
    widths = np.linalg.norm(std, axis=1) / np.linalg.norm(missed, axis=1)
    return covered.min(), np.median(widths.reshape(len(points), -1), axis=1)


def test_a_straight_line_through_a_parabola_errs_as_its_held_out_runs_say():
    X = make_queries(0, np.linspace(0, 1, 9))
    model = ParametricInterpolator(method="linear").fit(X, X[:, 1:] ** 2 * [1, 2])
    errors = model._fitted.error_histories(make_queries(0, [7 / 16]))
    assert_allclose(np.linalg.norm(errors, axis=0), [[1 / 256, 2 / 256]], rtol=0.3)


@pytest.mark.parametrize("method", ["auto", "rbf", "gp"])
def test_runs_in_line_on_a_grid_do_not_give_a_held_out_run_away(method):
    def field(X):
        return np.exp(-3 * X[:, 1:2] * GRID / 6) + X[:, 2:] * np.cos(GRID) / (1 + 4 * X[:, 1:2])

    X = make_queries(0, list(itertools.product(np.linspace(0, 1, 4), np.linspace(0, 1, 5))))
    model = ParametricInterpolator(method=method).fit(X, field(X))
    points = np.random.default_rng(0).uniform(0, 1, (20, 2))
    covered, widths = cover_and_width(model, field, [0], points)
    assert covered > 0.8
    assert np.median(widths) < 8


def test_the_error_between_snapshots_counts():
    def field(X):
        return X[:, 1:] * np.tanh(np.sin(X[:, :1] ** 1.5) + GRID / 6)

    times = np.linspace(0, 6, 40)
    X = make_queries(times, [1.0, 2.0, 3.0])
    model = ParametricInterpolator(align="none").fit(X, field(X))
    covered, widths = cover_and_width(model, field, times[2:-3] + 0.06, [1.0, 2.4])
    assert covered > 0.85
    assert widths.max() < 3
    assert model.predict(make_queries(times, 2.4), return_std=True)[1].max() < 1e-9


def test_a_band_does_not_depend_on_the_other_points_that_are_asked_for():
    X = make_queries(np.linspace(0, 3, 16), np.linspace(1, 4, 10))
    model = ParametricInterpolator(align="none").fit(X, np.sqrt(0.1 + X[:, :1] * X[:, 1:] + GRID))
    asked = make_queries([2.5, 3.5, 4], [1.2, 3.9])
    together = model.predict(asked, return_std=True)[1]
    assert_allclose(together[3:], model.predict(asked[3:], return_std=True)[1], rtol=1e-5)


def test_runs_that_drift_by_whole_periods_get_no_false_warning():
    """A held-out run ends out of step, but all four fix the frequency between them."""

    def field(X):
        return np.cos((1 + 0.2 * np.sin(0.75 * X[:, 1:])) * X[:, :1] - GRID[::6])

    X = make_queries(np.linspace(0, 1500, 3000), np.linspace(0, 1, 4))
    steps = [("pod", PODTransformer(2)), ("interp", ParametricInterpolator(align="spectrum"))]
    rom, times = ROMPipeline(steps).fit(X, field(X)), np.linspace(0, 1500, 50)
    asked = make_queries(times, [0.15, 0.5, 0.85])
    assert rom["interp"].align_errors_["spectrum"] > 0.5
    assert relative_error(field(asked), rom.predict(asked)) < rom.expected_errors_.interpolation
    assert cover_and_width(rom, field, times[1:], [0.15, 0.5, 0.85])[0] > 0.85


def test_the_reducers_error_follows_the_sharpness_of_a_snapshot():
    def field(X):
        return np.exp(X[:, 1:] * (np.cos(GRID - X[:, :1]) - 1))

    times = np.linspace(0, 9, 46)
    X = make_queries(times, np.linspace(1, 4, 9))
    steps = [("pod", PODTransformer(8)), ("interp", ParametricInterpolator(align="none"))]
    covered, widths = cover_and_width(ROMPipeline(steps).fit(X, field(X)), field, times, [1.7, 3.9])
    assert covered > 0.85
    assert widths.max() < 4
