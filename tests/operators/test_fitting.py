"""The least squares and the search, against known answers."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from sklrom import ExtrapolationWarning, OperatorRegressor, make_queries, stack_trajectories
from sklrom.operators import _least_squares
from sklrom.operators._least_squares import LeastSquares
from sklrom.operators._runs import Run
from sklrom.operators._scales import Range, scale_parameters
from sklrom.operators._search import Search, Wishes
from sklrom.operators._terms import Terms

pytestmark = pytest.mark.filterwarnings("error")


def random_runs(n_runs, n_steps):
    generator = np.random.default_rng(0)
    return [
        Run(*generator.normal(size=(2, n_steps, 1)), np.full((2, 1), point))
        for point in np.linspace(-1, 1, n_runs)
    ]


@pytest.mark.parametrize("chunk", [1, 2**19])
def test_each_fold_is_ridge_regression_on_the_other_runs(chunk, monkeypatch):
    monkeypatch.setattr(_least_squares, "_CHUNK", chunk)
    runs, terms = random_runs(6, 150), Terms(1, 1, 2, 2, 1, parameter_degree=1)
    left_out, ridges = [[1], [0, 4], [5]], np.array([0.3, 1e-6])
    penalties = np.tile(np.where(np.arange(terms.size) < terms.n_linear, 0.03, 1), 2)
    for group, maps in zip(
        left_out, LeastSquares(terms, runs).solve(left_out, ridges), strict=True
    ):
        kept = [run for index, run in enumerate(runs) if index not in group]
        values = [terms(terms.memory(r.states)[:-1], terms.forcing(r.inputs))[1:] for r in kept]
        A = np.vstack([np.c_[v, v * r.parameters[0]] for v, r in zip(values, kept, strict=True)])
        b = np.concatenate([np.diff(run.states[1:, 0]) for run in kept])
        for ridge, found in zip(ridges, maps, strict=True):
            expected = np.linalg.solve(A.T @ A + len(A) * np.diag(ridge * penalties) ** 2, A.T @ b)
            assert_allclose(found.weights.ravel(), expected, atol=1e-10)


def test_a_share_of_the_equations_is_drawn_from_every_run():
    runs = [
        run._replace(states=run.parameters[0] * np.arange(500)[:, None])
        for run in random_runs(3, 500)
    ]
    terms = Terms(1, 1, parameter_degree=1)
    equations = LeastSquares(terms, runs, most_equations=150)
    assert_allclose([*map(len, equations._steps)], 50, rtol=0.4)


def test_the_equations_are_never_in_memory_at_once():
    runs, terms = random_runs(60, 1000), Terms(1, 1, 16, 2, 1, parameter_degree=4)
    tracemalloc.start()
    LeastSquares(terms, runs).solve([[0], [1]], np.array([1e-3]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 60 * 1000 * 5 * terms.size / 3


def test_the_memory_guard_counts_the_maps(monkeypatch):
    monkeypatch.setattr("sklrom._core.memory.memory_limit", lambda: 5e8)
    X, y = np.arange(1200.0)[:, None], np.zeros((1200, 1200))
    with pytest.raises(MemoryError, match=r"1,200 outputs.*PODTransformer"):
        OperatorRegressor().fit(X, y)


def test_alpha_is_the_penalty_that_the_model_reports(lags):
    y = np.random.default_rng(0).normal(lags.y, 0.05)
    options = {"n_inputs": 1, "degree": 2, "n_delay": 1, "refine": False}
    chosen = OperatorRegressor(**options).fit(lags.X, y)
    again = OperatorRegressor(alpha=chosen.alpha_, **options).fit(lags.X, y)
    assert_allclose(again.eigenvalues_, chosen.eigenvalues_, rtol=1e-12)
    assert OperatorRegressor(alpha=0.09, **options).fit(lags.X, y).alpha_ == pytest.approx(0.09)


def test_alpha_shrinks_a_decay_as_ridge_regression_does():
    """Two mirrored runs have a mean of zero, and lie within -1 and 1."""
    states = np.outer([1, -1], 0.8 ** np.arange(12))
    X, y = stack_trajectories(np.arange(12), None, states, np.empty((2, 12, 0)))
    model = OperatorRegressor(degree=1, n_delay=1, alpha=100, refine=False).fit(X, y)
    power = np.mean(states[:, :-1] ** 2)
    assert_allclose(model.eigenvalues_, [1 - 0.2 * power / (power + 100 * 0.03**2)])


def test_an_unstable_map_gives_way_to_a_stable_one_that_is_nearly_as_good():
    states = [size * 0.9 ** np.arange(20.0)[:, None] for size in (1, -1, 0.5)]
    runs = [Run(own, np.empty((20, 0)), np.empty((2, 0))) for own in states]
    search = Search(runs, np.ones(1), Wishes(1, 1, None, False), 1e-9)
    stable = search.ranked()[0]._replace(error=0.03, stiffer=())
    wild = stable._replace(error=0.01, ridge=1e-5)
    fit = search._finish
    search._finish = lambda trial: (
        fit(trial)._replace(weights=-fit(trial).weights) if trial is wild else fit(trial)
    )
    found, trial = search.finish([wild, stable])
    assert trial is stable
    assert_allclose(found.eigenvalues(), [0.9], rtol=1e-3)
    assert search.finish([wild, stable._replace(error=0.3)])[1] is wild


def test_the_logarithmic_scale_goes_on_smoothly_below_its_range():
    known = Range(np.array([2.0]), np.array([200.0]))
    scaled = np.array([scale_parameters(known, np.array([at]))[1, 0] for at in (200, 20, 2, 1, -4)])
    slope = 2 / np.log(100) / 2  # That of the logarithm at 2.
    assert_allclose(scaled, [1, 0, -1, -1 - slope, -1 - 6 * slope], atol=1e-12)


def test_a_parameter_that_acts_by_its_logarithm_is_followed_below_the_runs():
    def lagged(rate, inputs):
        return lfilter([0, 1], [1, -0.5 - 0.05 * np.log(rate)], inputs)

    rates, inputs = np.geomspace(1, 100, 5), np.random.default_rng(0).uniform(size=(5, 40))
    X, y = stack_trajectories(np.arange(40), rates, [*map(lagged, rates, inputs)], inputs)
    model = OperatorRegressor(1, degree=1, n_delay=1, refine=False).fit(X, y)
    with pytest.warns(ExtrapolationWarning):
        predicted = model.predict(make_queries(np.arange(40), 0.9, inputs[:1]))
    assert_allclose(predicted, lagged(0.9, inputs[0]), atol=2e-3)
