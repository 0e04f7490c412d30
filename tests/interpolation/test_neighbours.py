"""A sweep's runs share a search and are fitted together, which must cost none of them much."""

import numpy as np
import pytest
from sklearn import config_context

from sklrom import HODMDRegressor, ParametricInterpolator, make_queries, stack_trajectories

T, LATER = np.linspace(0, 30, 241), np.linspace(30, 36, 49)
GRID = np.linspace(0, 1, 6)
UNLIKE = {
    "cycle": lambda t: np.tanh(8 * np.sin(1.3 * t[:, None] - GRID)),
    "modes": lambda t: np.exp(0.02 * t[:, None]) * np.sin(2 * t[:, None] - GRID) + GRID,
    "steady": lambda t: np.tile(GRID, (len(t), 1)),
}


def spreading(t, rate):
    return np.exp(-20 * GRID**2 / (1 + rate * t[:, None])) / np.sqrt(1 + rate * t[:, None])


@pytest.mark.parametrize("place", [0, 1, 2])
@pytest.mark.parametrize("kind", UNLIKE)
def test_a_run_unlike_its_neighbours_forecasts_as_well_as_alone(kind, place):
    rates = np.linspace(1, 2, 5)
    runs = [spreading(np.r_[T, LATER], rate) for rate in rates]
    runs[place] = UNLIKE[kind](np.r_[T, LATER])
    X, y = stack_trajectories(T, rates, [run[: len(T)] for run in runs])
    model = ParametricInterpolator(align="none").fit(X, y)
    for shared, run in zip(model.estimators_, runs, strict=True):
        alone = HODMDRegressor().fit(T[:, None], run[: len(T)])
        errors = [np.abs(m.predict(LATER[:, None]) - run[len(T) :]).max() for m in (shared, alone)]
        assert shared.forecast_ == alone.forecast_
        assert errors[0] <= max(2 * errors[1], 1e-4)


def test_a_subclass_with_its_own_fit_has_it_called():
    class Doubling(HODMDRegressor):
        def fit(self, X, y):
            return super().fit(X, 2 * y)

    X, y = stack_trajectories(T, [1, 2], [spreading(T, 1), spreading(T, 2)])
    np.testing.assert_allclose(
        ParametricInterpolator(Doubling()).fit(X, y).predict(X), 2 * y, 1e-6, 1e-9
    )


def waves(t, count):
    """A run of `count` frequencies, so that the runs of a batch differ in rank."""
    k = np.arange(1, count + 1)[:, None, None]
    return (np.exp(-0.01 * k * t[:, None]) * np.sin(0.9 * k * t[:, None] - 3 * k * GRID)).sum(0)


@pytest.mark.parametrize("megabytes", [1024, 8])
@pytest.mark.parametrize("n_delay", ["auto", 4])
def test_runs_of_different_ranks_keep_their_own_modes_in_any_batches(n_delay, megabytes):
    counts = np.arange(1, 6)
    X, y = stack_trajectories(T, counts, [10.0**count * waves(T, count) for count in counts])
    with config_context(working_memory=megabytes):
        model = ParametricInterpolator(HODMDRegressor(n_delay), align="none").fit(X, y)
    for count, run in zip(counts, model.estimators_, strict=True):
        frequencies = np.sort(2 * np.pi * run.frequencies_)[count:]
        np.testing.assert_allclose(frequencies, 0.9 * counts[:count], 1e-7)
        for times in (LATER, -LATER / 10):
            predicted = run.predict(times[:, None]) / 10.0**count
            np.testing.assert_allclose(predicted, waves(times, count), atol=1e-6)


@pytest.mark.parametrize("times", [[3.3, 17.1], [31, 45, 400], [29, 33], [-2, 5, 33]])
def test_runs_evaluated_together_give_what_each_gives(times):
    runs = [make(T) for make in UNLIKE.values()] + [spreading(T, 1), waves(T, 3)]
    X, y = stack_trajectories(T, np.arange(5), runs)
    model = ParametricInterpolator(method="linear", align="none").fit(X, y)
    each = [run.predict(np.c_[times]) for run in model.estimators_]
    expected = np.concatenate([0.75 * each[run] + 0.25 * each[run + 1] for run in range(4)])
    predicted = model.predict(make_queries(times, np.arange(4) + 0.25))
    np.testing.assert_allclose(predicted, expected, atol=1e-12)


def test_a_search_stops_at_the_tolerance():
    def field(X):
        return np.sin((1 + 0.02 * X[:, 1:]) * X[:, :1] - 5 * GRID)

    X = make_queries(T, np.linspace(0, 1, 4))
    strict, lenient = (ParametricInterpolator().fit(X, field(X), tolerance=t) for t in (0, 0.1))
    assert strict.align_ != "none"
    assert list(lenient.align_errors_) == [lenient.align_] == ["none"]
    with pytest.raises(ValueError, match="tolerance=-1 is not valid"):
        strict.fit(X, field(X), tolerance=-1)


@pytest.mark.parametrize("start", [0.0, 0.6])
def test_a_large_sweep_is_aligned_if_any_part_of_it_drifts(start):
    def field(X):
        speeds = 1 + 6 * np.maximum(X[:, 1:] - start, 0) ** 2
        return (1 + X[:, 1:]) * np.sin(speeds * X[:, :1] - 5 * GRID)

    X, asked = make_queries(T, np.linspace(0, 1, 41)), make_queries(T, [0.31, 0.79, 0.94])
    model = ParametricInterpolator().fit(X, field(X))
    assert model.align_ != "none"
    assert np.abs(model.predict(asked) - field(asked)).max() < 0.02
