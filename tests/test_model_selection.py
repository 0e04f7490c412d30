import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.dummy import DummyRegressor

from sklrom import HODMDRegressor, ParametricInterpolator, PODTransformer, ROMPipeline, make_queries
from sklrom.metrics import relative_error
from sklrom.model_selection import (
    ForecastSplit,
    LeaveParameterOut,
    leave_one_run_out,
    rank_candidates,
)


def held_out(splitter, X):
    folds = list(splitter.split(X))
    assert len(folds) == splitter.get_n_splits(X)
    X = np.asarray(X)
    for train, test in folds:
        assert sorted([*train, *test]) == list(range(len(X)))
        assert not {*map(tuple, X[train, 1:])} & {*map(tuple, X[test, 1:])}
    return [np.unique(X[test, 1:], axis=0).ravel().tolist() for _, test in folds]


def test_whole_inner_runs_are_held_out():
    X = pd.DataFrame(np.random.default_rng(0).permutation(make_queries([0, 1, 2], range(6))))
    assert held_out(LeaveParameterOut(), X) == [[1], [2], [3], [4]]
    assert held_out(LeaveParameterOut(2), X) == [[1, 3], [2, 4]]
    assert held_out(LeaveParameterOut(1), X) == [[2, 4]]
    assert held_out(LeaveParameterOut(2, include_edges=True), X) == [[0, 2, 4], [1, 3, 5]]
    with pytest.raises(ValueError, match=r"4 can be held out.*include_edges"):
        held_out(LeaveParameterOut(5), X)


def test_edges_of_several_parameters():
    X = make_queries([0, 1], list(itertools.product([1, 2, 3], [7], [4, 5, 6])))
    assert held_out(LeaveParameterOut(), X) == [[2, 7, 5]]


def test_forecast_split_cuts_each_run_by_its_own_span():
    X = np.vstack([make_queries(np.arange(11), 1), make_queries(100 + np.arange(6), 2)])[::-1]
    ((train, test),) = ForecastSplit().split(X)
    assert sorted(X[test].tolist()) == [[9, 1], [10, 1], [105, 2]]
    assert len(train) == 14
    with pytest.raises(ValueError, match="nothing to train on"):
        list(ForecastSplit(0.5, n_splits=2).split(X))


@pytest.mark.filterwarnings("ignore::sklrom.ExtrapolationWarning")
def test_leave_one_run_out_equals_refitting_without_the_run(runs):
    X, y = runs
    interpolator = ParametricInterpolator(HODMDRegressor(2), "cubic", align="none")
    rom = ROMPipeline([("pod", PODTransformer()), ("interp", interpolator)])
    result = leave_one_run_out(rom.fit(X, y), X, y)
    assert result.is_edge.tolist() == [True, False, False, False, True]
    for (parameter,), error in zip(result.parameters, result.errors, strict=True):
        out = X[:, 1] == parameter
        refitted = clone(rom).fit(X[~out], y[~out])
        assert_allclose(error, relative_error(y[out], refitted.predict(X[out])), rtol=1e-5)
    with pytest.raises(ValueError, match=r"no run at parameters \[11\]"):
        leave_one_run_out(rom, X + 10, y)


@pytest.mark.parametrize("method", ["auto", "linear", "gp"])
def test_candidates_rank_where_the_field_changes_sharply(method):
    X = make_queries([0, 1], np.linspace(0, 1, 6))
    model = ParametricInterpolator(DummyRegressor(), method)
    model.fit(X, 2 + np.exp(-8 * X[:, 1]))
    ranking = rank_candidates(model, [0.9, 0.4, 0.1, 0.5])
    assert ranking.parameters[[0, -1], 0].tolist() == [0.1, 0.4]
    assert ranking.indices[0] == 2
    assert ranking.scores[-1] < 1e-6 < ranking.scores[0]


def test_two_runs_ask_for_the_middle():
    X = make_queries([0, 1], [0, 1])
    model = ParametricInterpolator(DummyRegressor()).fit(X, 1 + X[:, 1])
    assert rank_candidates(model, np.linspace(0, 1, 11)).parameters[0] == 0.5
    with pytest.raises(ValueError, match=r"\(n_candidates, 1\)"):
        rank_candidates(model, [[1, 2]])


def uneven_grids(count):
    generator = np.random.default_rng(0)
    return [np.sort(np.r_[0, generator.uniform(0, 6, 59), 6]) for _ in range(count)]


def driven_rows(kind):
    """Four runs with inputs, over times from 0 to 6."""
    grids = uneven_grids(4) if "uneven" in kind else [np.linspace(0, 6, 61)] * 4
    inputs = [np.sin(k * times) for k, times in enumerate(grids, 1)]
    if "on and off" in kind:
        inputs = [1.0 * (signal > 0) for signal in inputs]
    if "random switch" in kind:
        inputs = np.random.default_rng(1).integers(2, size=(4, 61))
    X = make_queries(grids, inputs=inputs)
    X[:, -1] *= 10 if "in tens" in kind else 1
    return np.r_[X, X[[0, 30, 100]] + [0, 1e-9, 0]] if "repeated rows" in kind else X


@pytest.mark.parametrize(
    "kind",
    [
        "repeated rows",
        "uneven, on and off",
        "uneven, on and off, repeated rows, in tens",
        "uneven, random switch",
        "random switch, in tens",
    ],
)
def test_driven_runs_are_held_out_whole_or_at_their_ends(kind):
    X = driven_rows(kind)
    tests = [test.tolist() for _, test in LeaveParameterOut().split(X)]
    assert tests == [np.flatnonzero(X[:, -1] == number).tolist() for number in np.unique(X[:, -1])]
    ((_, test),) = ForecastSplit().split(X)
    assert test.tolist() == np.flatnonzero(X[:, 0] > 4.8 + 1e-9).tolist()


@pytest.mark.parametrize("start", [0, 1])
def test_a_grid_of_whole_numbers_is_not_taken_for_driven_runs(start):
    points = list(itertools.product([1, 2, 3], [10, 20, 30] if start else [0, 1, 2]))
    grids = [times[start : len(times) - start] for times in uneven_grids(9)]
    X = np.vstack(
        [make_queries(times, [point]) for times, point in zip(grids, points, strict=True)]
    )
    assert held_out(LeaveParameterOut(), X) == [list(points[4])]
