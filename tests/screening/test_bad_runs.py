"""Runs that failed are found, and runs that are only unusual are not."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.stats import qmc

from sklrom import (
    AccuracyWarning,
    ParametricInterpolator,
    PODTransformer,
    ROMPipeline,
    make_queries,
)
from sklrom.datasets import make_circuit_board
from sklrom.model_selection import find_bad_runs

pytestmark = pytest.mark.filterwarnings("error")

GRID, TIMES = np.linspace(0, 1, 40), np.linspace(0, 3, 13)
RUNS = qmc.LatinHypercube(2, seed=0).random(24)
INNER = np.linalg.norm(RUNS - 0.5, axis=1).argsort()
WIGGLE = (-1) ** np.arange(40)


def smooth(X):
    t, a, b = X[:, :1], X[:, 1:2], X[:, -1:]
    return 2 + (1 + a) * np.exp(-0.3 * b * t) * np.sin(5 * GRID + a) + np.tanh(GRID - b * t)


def late(y):
    return np.linspace(0, 1, len(y) + 1)[1:, None] ** 8


FAULTS = {
    "blew up: it holds NaN": lambda y: np.where(late(y) > 0.5, np.nan, y),
    "blew up: it holds NaN or infinity": lambda y: np.where(late(y) * GRID == 1, np.inf, y),
    "blew up: it reaches 1e+200": lambda y: y + 1e200 * late(y) * WIGGLE,
    "times as large as any other": lambda y: y + 1e3 * late(y) * WIGGLE,
    "never started: it is all zeros": np.zeros_like,
    "never started: it is un": lambda y: 0 * y + (y[:1] if len(y) > 1 else 2),
    "it is 1e+03 times what": lambda y: 1e3 * y,
    "it is 0.001 times what": lambda y: 1e-3 * y,
    "it is 273 above what": lambda y: y + 273.15,
    "disagrees with the others": lambda y: y[:, ::-1],
}


def spoil(X, y, points, faults):
    rows = [(X[:, 1:] == point).all(axis=1) for point in points]
    for own, fault in zip(rows, faults, strict=True):
        y[own] = fault(y[own])
    return np.any(rows, axis=0)


@pytest.mark.parametrize("times", [TIMES, 2.0], ids=["transient", "steady"])
@pytest.mark.parametrize("reason", FAULTS)
def test_each_kind_of_failure_is_named(reason, times):
    X = np.random.default_rng(0).permutation(make_queries(times, RUNS))
    X = X[np.argsort(X[:, 0], kind="stable")]
    rows = spoil(X, y := smooth(X), RUNS[INNER[[3]]], [FAULTS[reason]])
    found = find_bad_runs(X, y)
    assert_array_equal(found.parameters, RUNS[INNER[[3]]])
    assert_array_equal(found.rows, rows)
    assert reason in found.reasons[0]


def test_several_failures_in_ten_parameters_do_not_hide_each_other():
    data = make_circuit_board(shape=(12, 12), n_times=6, val_parameters=0, test_parameters=0)
    X, y = data.X_train, data.y_train
    assert not find_bad_runs(X, y).rows.any()
    faults = [lambda y: 1e12 * y, np.zeros_like, lambda y: y + 273.15, *[lambda y: y / 1e3] * 2]
    rows = spoil(X, y, X[::48, 1:], faults)
    assert_array_equal(find_bad_runs(X, y).rows, rows)


def test_one_channel_in_other_units():
    X = make_queries(TIMES, RUNS)
    y = np.stack([1e-3 * smooth(X), 1e5 * smooth(X), 0 * smooth(X)], axis=1)
    y[:13, 0] *= 1e3
    (reason,) = find_bad_runs(X, y).reasons
    assert "channel 0 is" in reason


def hopf(t, m):
    return np.sqrt(m / (1 + (m / 1e-6 - 1) * np.exp(-8 * m * t))) * np.sin(6 * GRID - 7 * t)


SHARP = {
    "resonance": lambda t, m: np.sin(3 * GRID) / np.hypot(m, 0.02) + GRID * t,
    "pitchfork": lambda t, m: np.sqrt(np.maximum(m, 0)) * np.sin(3 * GRID) * (1 + t),
    "fold": lambda t, m: (2 + m + t) * np.where(m > 0, 5 * np.sin(3 * GRID) ** 2, GRID),
    "hopf": lambda t, m: hopf(t, 4 * m + 1e-7),
    "load through zero": lambda t, m: m * np.sin(3 * GRID + t),
    "decades": lambda t, m: 1e9**m * np.sin(3 * GRID + t),
}


@pytest.mark.parametrize("n_parameters", [1, 2, 5])
@pytest.mark.parametrize("kind", SHARP)
def test_sharp_physics_is_no_failure(kind, n_parameters):
    for seed, critical in enumerate([0.25, 0.5, 0.8]):
        runs = qmc.LatinHypercube(n_parameters, seed=seed).random(12 * min(n_parameters, 3))
        X = make_queries(TIMES, runs)
        y = SHARP[kind](X[:, :1], X[:, 1:2] + 0.1 * X[:, -1:] - critical)
        assert find_bad_runs(X, y).reasons == []


def test_short_runs_other_steps_and_masks_that_vary_are_no_failures():
    grids = [TIMES[:4], TIMES[::4] + 0.01, *[TIMES] * 22]
    X = np.vstack([make_queries(*pair) for pair in zip(grids, RUNS[:, None], strict=True)])
    y = np.where(np.abs(GRID - 0.5) < 0.2 * X[:, 1:2], np.nan, smooth(X))
    assert find_bad_runs(X, y).parameters.shape == (0, 2)


def test_among_runs_with_inputs_a_blow_up_is_found():
    X = make_queries(TIMES, None, np.sin(np.outer([1, 2, 3, 4], TIMES)))
    y = np.outer(X[:, 1], GRID)
    y[20] = 1e20
    assert_array_equal(find_bad_runs(X, y).rows, X[:, -1] == 1)


def test_fit_warns_before_the_reducer_is_trained_and_drops_nothing():
    class Slow(PODTransformer):
        def fit(self, X, y=None):
            raise TimeoutError(f"{len(X)} snapshots")

    X = make_queries(TIMES, RUNS.round(2))
    y, table = smooth(X), pd.DataFrame(X, columns=["t", "a", "b"])
    y[13:26] *= 1e12
    rom = ROMPipeline([("pod", Slow()), ("interp", ParametricInterpolator())])
    named = rf"parameters \[a={X[13, 1]}, b={X[13, 2]}\], from row 13, blew up"
    with (
        pytest.warns(AccuracyWarning, match=named) as said,
        pytest.raises(TimeoutError, match="312"),
    ):
        rom.fit(table, y)
    rom.set_params(pod=PODTransformer(), interp__align="none")
    line = str(said[0].message).partition("leave it out: ")[2]
    exec(line, {"sklrom": __import__("sklrom"), "rom": rom, "X": table, "y": y})
    assert len(rom["interp"].parameters_) == 23
