"""Steady sweeps, and the names of parameters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import qmc
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score

from sklrom import (
    ExtrapolationWarning,
    ParametricInterpolator,
    PODTransformer,
    ROMPipeline,
    make_queries,
)
from sklrom.metrics import neg_relative_error, relative_error
from sklrom.model_selection import LeaveParameterOut, leave_one_run_out, rank_candidates

pytestmark = pytest.mark.filterwarnings("error")

POINTS = 1 + qmc.Sobol(2, seed=0).random(32)
UNSEEN = np.random.default_rng(0).uniform(1.15, 1.85, (9, 2))


def steady(points):
    return points[:, :1] * np.exp(-points[:, 1:] * np.linspace(0, 2, 20)) + points[:, :1] ** 2


def model():
    return ROMPipeline([("pod", PODTransformer(6)), ("interp", ParametricInterpolator())])


def test_a_steady_sweep_has_one_time():
    X, y = make_queries(0, POINTS), steady(POINTS)
    rom = model().fit(X, y)
    predicted, std = rom.predict(make_queries(0, UNSEEN), return_std=True)
    assert relative_error(steady(UNSEEN), predicted) < 1e-4
    assert np.mean(np.abs(predicted - steady(UNSEEN)) < 1.96 * std) > 0.8
    assert_allclose(rom.predict(make_queries(7, UNSEEN)), predicted)
    rom.set_params(interp__extrapolation="allow")
    scores = cross_val_score(rom, X, y, cv=LeaveParameterOut(16), scoring=neg_relative_error)
    assert np.median(scores) > -1e-3


def test_leaving_time_out_gives_the_same_answer_and_says_how_to_ask():
    y = steady(POINTS)
    expected = model().fit(make_queries(0, POINTS), y).predict(make_queries(0, UNSEEN), True)
    with pytest.warns(UserWarning, match=r"steady sweep.*make_queries\(0, parameters\)"):
        rom = model().fit(POINTS, y)
    assert_array_equal(rom.predict(UNSEEN, return_std=True), expected)
    assert np.median(leave_one_run_out(rom, POINTS, y).errors) < 1e-3
    assert rank_candidates(rom, UNSEEN).parameters.shape == (9, 2)


def test_a_steady_sweep_from_fluent(shared_data):
    data = np.load(shared_data / "ansys" / "static.npz")
    X, y, is_test = make_queries(0, data["params"]), data["T"], np.arange(30) % 5 == 3
    rom = model().set_params(interp__extrapolation="allow").fit(X[~is_test], y[~is_test])
    missed = np.linalg.norm(rom.predict(X[is_test]) - y[is_test])
    plane = LinearRegression().fit(X[~is_test], y[~is_test]).predict(X[is_test])
    assert missed < np.linalg.norm(plane - y[is_test])
    assert missed < 0.1 * np.linalg.norm(y[is_test] - y.mean(axis=0))


def test_names_reach_messages_and_plain_queries_need_none(runs):
    X = pd.DataFrame(runs[0], columns=["time", "Re"])
    rom = model().fit(X, runs[1])
    assert_array_equal(rom.predict(runs[0]), rom.predict(X))
    assert_array_equal(rom.predict(runs[0].tolist()), rom.predict(X))
    with pytest.warns(ExtrapolationWarning, match=r"parameters \[Re=3\]"):
        rom.predict(make_queries(1, 3))
