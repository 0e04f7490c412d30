"""Finding parameters from readings of the true field."""

import pickle

import numpy as np
import pytest
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from sklrom import (
    AccuracyWarning,
    ParametricInterpolator,
    PODTransformer,
    ROMPipeline,
    make_queries,
)
from sklrom.calibration import calibrate

pytestmark = pytest.mark.filterwarnings("error::sklrom.AccuracyWarning")

TIMES, CELLS = np.sort(np.random.default_rng(0).uniform(0, 15, 40)), [2, 9, 17]


def noisy(values, noise=0.03):
    return np.random.default_rng(1).normal(values, noise)


@pytest.mark.parametrize("frequency", [1.03, 1.37, 1.62, 1.96])
def test_the_deepest_of_many_valleys_is_found(rom, solve, frequency):
    times = 15 + TIMES
    observed = noisy(solve(times, frequency)[:, CELLS])
    costs = np.array(
        [np.square(solve(times, f)[:, CELLS] - observed).sum() for f in np.linspace(1, 2, 200)]
    )
    assert ((costs[1:-1] < costs[:-2]) & (costs[1:-1] < costs[2:])).sum() >= 3
    assert calibrate(rom, times, observed, CELLS).parameters == pytest.approx([frequency], abs=1e-3)


def test_two_parameters_and_the_residuals(two, solve):
    observed = noisy(solve(TIMES, 1.17, 1.8)[:, CELLS])
    found = calibrate(two, TIMES, observed, CELLS)
    assert found.parameters == pytest.approx([1.17, 1.8], rel=0.01)
    predicted = two.predict(make_queries(TIMES, [found.parameters]))[:, CELLS]
    np.testing.assert_allclose(found.residuals, observed - predicted, atol=1e-9)


def test_equal_bounds_fix_a_parameter(two, solve):
    observed = noisy(solve(TIMES, 1.17, 1.8)[:, CELLS])
    found = calibrate(two, TIMES, observed, CELLS, bounds=[(1.17, 1.17), (0, np.inf)])
    assert found.parameters.tolist() == [1.17, pytest.approx(1.8, rel=0.01)]
    assert (found.covariance != 0).tolist() == [[False, False], [False, True]]


@pytest.mark.parametrize("wrap", [np.asarray, np.ma.masked_invalid])
def test_missing_readings_count_as_left_out(rom, solve, wrap):
    observed = noisy(solve(TIMES, 1.37)[:, CELLS])
    observed[5:9, 0] = observed[:3] = observed[:, 2] = np.nan
    found = calibrate(rom, TIMES, wrap(observed), CELLS)
    without = calibrate(rom, TIMES[3:], observed[3:, :2], CELLS[:2])
    assert found.parameters == pytest.approx([1.37], abs=2e-3)
    np.testing.assert_allclose(found.covariance, without.covariance)
    np.testing.assert_array_equal(np.isnan(found.residuals), np.isnan(observed))


def test_times_come_in_any_order_and_nothing_is_changed(rom, solve):
    observed, saved = noisy(solve(TIMES, 1.37)[:, CELLS]), pickle.dumps(rom)
    observed.flags.writeable = False
    forth, back = (calibrate(rom, TIMES[::way], observed[::way], CELLS) for way in (1, -1))
    assert (forth.parameters, forth.covariance) == (back.parameters, back.covariance)
    np.testing.assert_array_equal(forth.residuals, back.residuals[::-1])
    assert pickle.dumps(rom) == saved


def test_whole_snapshots_with_masked_cells(fit, solve):
    def with_hole(y):
        return np.where(np.arange(24) == 7, np.nan, y).reshape(-1, 4, 6)

    rom, fields = fit(np.linspace(1, 2, 5), change=with_hole), solve(TIMES, 1.37)
    found = calibrate(rom, TIMES, noisy(fields).reshape(-1, 4, 6))
    assert found.parameters == pytest.approx([1.37], abs=1e-3)
    with pytest.raises(ValueError, match="cells holds 7, where the model has no value"):
        calibrate(rom, TIMES, fields[:, [3, 7]], [3, 7])


def test_a_sensor_in_other_units_gets_its_own_noise(fit, solve):
    units = np.where(np.arange(24) == CELLS[0], 1000, 1)
    rom = fit(np.linspace(1, 2, 5), change=lambda y: y * units)
    noise = np.array([500, 0.01, 0.01])
    observed = noisy((solve(TIMES, 1.37) * units)[:, CELLS], noise)
    told, untold = (calibrate(rom, TIMES, observed, CELLS, noise=n) for n in (noise, None))
    assert untold.parameters == pytest.approx([1.37], abs=5e-4)
    assert 0.5 < untold.covariance[0, 0] / told.covariance[0, 0] < 2


def test_heavy_noise_on_many_readings(rom, solve):
    times = np.linspace(0, 30, 1500)
    found = calibrate(rom, times, noisy(solve(times, 1.62)[:, 4], 4.0), [4], noise=4.0)
    assert found.parameters == pytest.approx([1.62], abs=0.03)


def decay(X):
    return np.exp(-X[:, :1] * X[:, 1:] * np.linspace(0.2, 1, 6))


SCALED = TransformedTargetRegressor(ParametricInterpolator(), transformer=StandardScaler())


def searched(steps):
    rows = np.arange(231)
    return GridSearchCV(make_pipeline(*steps), {"verbose": [False]}, cv=[(rows, rows)])


@pytest.mark.parametrize(
    ("model", "bounds", "tolerance"),
    [
        (ParametricInterpolator(), None, 1e-3),
        (SCALED, None, 1e-3),
        (searched([ParametricInterpolator()]), None, 1e-3),
        (make_pipeline(StandardScaler(), ParametricInterpolator()), [(1, 2)], 1e-3),
        (ExtraTreesRegressor(10, random_state=0), [(1, 2)], 0.05),
    ],
)
def test_any_regressor_will_do(model, bounds, tolerance):
    X, truth = (make_queries(np.linspace(0, 2, 21), at) for at in (np.linspace(1, 2, 11), [1.43]))
    model = FrozenEstimator(model.fit(X, decay(X)))
    found = calibrate(model, truth[:, 0], decay(truth), bounds=bounds, noise=0.01)
    assert found.parameters == pytest.approx([1.43], abs=tolerance)


def test_a_curved_decoder():
    X, truth = (make_queries(np.linspace(0, 2, 21), at) for at in (np.linspace(1, 2, 5), [1.43]))
    steps = [("root", FunctionTransformer(np.sqrt, np.square)), ("pod", PODTransformer(2))]
    rom = ROMPipeline([*steps, ("interp", ParametricInterpolator())]).fit(X, decay(X))
    found = calibrate(rom, truth[:, 0], decay(truth)[:, 2:4], [2, 3], noise=0)
    assert abs(found.parameters[0] - 1.43) < 3 * found.covariance[0, 0] ** 0.5 < 0.1


def test_a_steady_sweep_over_decades():
    values, x = np.geomspace(1e-3, 10, 17)[:, None], np.geomspace(1e-3, 10, 9)
    model = ParametricInterpolator().fit(np.c_[0 * values, values], x / (x + values))
    found = calibrate(model, None, x / (x + 0.004), noise=1e-3)
    assert found.parameters == pytest.approx([0.004], rel=0.01)


def test_the_answer_stays_in_the_range_and_says_so():
    X, beyond = (make_queries(np.linspace(0, 2, 21), at) for at in (np.linspace(1, 2, 5), [2.05]))
    model = ParametricInterpolator().fit(X, decay(X))
    with pytest.warns(AccuracyWarning, match="push parameter 0 past its end"):
        found = calibrate(model, beyond[:, 0], decay(beyond), bounds=[(0, 5)], noise=1e-3)
    assert found.parameters.tolist() == [2]


@pytest.mark.parametrize("noise", [0.03, None])
def test_readings_of_something_else_warn(rom, solve, noise):
    with pytest.warns(AccuracyWarning, match="No parameters fit"):
        calibrate(rom, TIMES, noisy(solve(TIMES, 1.37)[:, CELLS[::-1]]), CELLS, noise=noise)


def test_a_parameter_without_effect_is_named():
    pd = pytest.importorskip("pandas")
    X = make_queries(np.linspace(0, 2, 21), [(a, b) for a in (1, 1.3, 1.6, 2) for b in (5, 6, 7)])
    named = pd.DataFrame(X, columns=["t", "rate", "colour"])
    model, truth = ParametricInterpolator().fit(named, decay(X[:, :2])), make_queries([1, 2], [1.4])
    with pytest.warns(AccuracyWarning, match="do not determine colour:"):
        found = calibrate(model, [1, 2], decay(truth), noise=0.01)
    assert found.parameters[0] == pytest.approx(1.4, abs=0.01)
    assert found.covariance[1, 1] ** 0.5 > 0.5


def test_parameters_that_act_only_together_warn():
    X = np.random.default_rng(0).uniform(size=(20, 2))
    model = LinearRegression().fit(X, X.sum(axis=1, keepdims=True) * [1, 2, 3])
    with pytest.warns(AccuracyWarning, match="do not determine parameter 0 and parameter 1"):
        found = calibrate(model, None, [0.9, 1.8, 2.7], bounds=[(0, 1)] * 2, noise=0.01)
    assert found.parameters.sum() == pytest.approx(0.9)


def test_aliased_readings_warn_and_cover_both_answers(rom, solve):
    times = 4 * np.pi * np.array([1, 1, 2, 2])
    with pytest.warns(AccuracyWarning, match="fits about as well"):
        found = calibrate(rom, times, noisy(solve(times, 1.2)[:, CELLS]), CELLS, noise=0.03)
    assert min(abs(found.parameters - [1.2, 1.7])) < 0.005
    assert 1.96 * found.covariance[0, 0] ** 0.5 > 0.5


def test_the_models_own_warning_is_raised_once(rom, solve):
    times = np.r_[TIMES, 200, 210]
    with pytest.warns(Warning, match="window") as caught:
        calibrate(rom, times, noisy(solve(times, 1.37)[:, CELLS]), CELLS)
    assert len({w.category for w in caught}) == len(caught)
    assert {w.filename for w in caught} == {__file__}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": None}, "times is None, but the model changes in time"),
        ({"times": TIMES * np.nan}, "times holds nan"),
        ({"observed": np.ones((3, 40))}, r"shape \(3, 40\).*Pass observed.T"),
        ({"observed": np.full((40, 3), np.nan)}, "no reading"),
        ({"observed": np.full((40, 3), np.inf)}, "infinity in row 0"),
        ({"observed": np.full((40, 3), 1j)}, "not an array of real numbers"),
        ({"cells": [2, 9, 24]}, "cells holds 24.*0 to 23"),
        ({"cells": [2.0, 9.0, 17.0]}, "vector of integers"),
        ({"cells": np.ones(5, bool)}, r"mask of shape \(5,\)"),
        ({"cells": []}, "selects no cell"),
        ({"noise": -1}, "noise holds -1"),
        ({"noise": [1, 2]}, r"noise has shape \(2,\)"),
        ({"bounds": [(3, 4)]}, "overlap the runs' range"),
        ({"bounds": [(1, 2), (1, 2)]}, r"must have shape \(1, 2\)"),
        ({"bounds": [(1.5, 1.5)]}, "none is left to find"),
        ({"times": [1], "observed": [0.5], "cells": [2]}, "leave nothing to estimate it from"),
    ],
)
def test_bad_arguments(rom, change, message):
    with pytest.raises(ValueError, match=message):
        calibrate(rom, **{"times": TIMES, "observed": np.ones((40, 3)), "cells": CELLS} | change)


def test_unsuitable_models():
    times, arguments = np.linspace(0, 2, 21), ([0, 1], np.ones((2, 6)))
    X = make_queries(times, [1, 1.5, 2])
    with pytest.raises(TypeError, match="has no predict"):
        calibrate(StandardScaler(), *arguments)
    with pytest.raises(NotFittedError):
        calibrate(ParametricInterpolator(), *arguments)
    with pytest.raises(ValueError, match="LinearRegression does not tell the range"):
        calibrate(LinearRegression().fit(X, decay(X)), *arguments)
    with pytest.raises(ValueError, match="has no parameters"):
        calibrate(LinearRegression().fit(X[:, :1], decay(X)), *arguments)
    with pytest.raises(ValueError, match="inputs is given, but model predicts by a LinearReg"):
        calibrate(LinearRegression().fit(X, decay(X)), *arguments, inputs=[0, 1])


@pytest.mark.parametrize("kind", ["one sensor", "missing", "snapshots", "a cell", "a channel"])
def test_noise_may_have_the_shape_of_the_readings(kind):
    """The answer is the weighted mean of the readings, each of which is the parameter."""
    X = make_queries([0, 1, 2], [0.0, 1.0, 2.0])
    model = ParametricInterpolator().fit(X, np.ones((9, 2, 2)) * X[:, 1, None, None])
    generator = np.random.default_rng(0)
    shape, cells = {"one sensor": ((3,), [1]), "missing": ((3, 2), [0, 3])}.get(
        kind, ((3, 2, 2), None)
    )
    noise = generator.uniform(0.01, 0.05, {"a cell": (2, 2), "a channel": (2, 1)}.get(kind, shape))
    observed = generator.normal(1.2, 0.01, shape)
    if kind == "missing":
        observed[1, 0] = noise[1, 0] = np.nan
    weights = np.broadcast_to(noise, shape) ** -2.0
    found = calibrate(model, [0, 1, 2], observed, cells, noise=noise)
    assert found.parameters == pytest.approx(np.nansum(weights * observed) / np.nansum(weights))


def test_a_reading_needs_its_noise(rom):
    with pytest.raises(ValueError, match="noise holds nan"):
        calibrate(rom, TIMES, np.ones((40, 3)), CELLS, noise=[0.1, np.nan, 0.1])


def test_zeros_and_ones_are_a_mask_unless_each_has_its_readings():
    X = np.linspace(0, 1, 5)[:, None]
    model, options = LinearRegression().fit(X, X * [1, 2, 4]), {"bounds": [(0, 1)], "noise": 0.01}
    for observed in ([0.6, 1.2], [0.3, 0.6, 0.6]):
        found = calibrate(model, None, observed, [0, 1, 1], **options)
        assert found.parameters == pytest.approx([0.3])
