"""Choosing cells."""

import numpy as np
import pytest
from scipy import linalg
from sklearn.linear_model import LinearRegression

from sklrom import ParametricInterpolator, PODTransformer, ROMPipeline, make_queries
from sklrom.calibration import place_sensors
from sklrom.calibration._sensors import pick_greedily


def linear(effects):
    """A steady model in which each parameter has a row of `effects` on the cells."""
    X = np.random.default_rng(0).uniform(size=(10, len(effects)))
    return LinearRegression().fit(X, X @ effects)


def test_without_noise_the_choice_is_pivoted_qr():
    responses = np.random.default_rng(0).normal(size=(6, 40))
    pivots = linalg.qr(responses, pivoting=True)[2]
    np.testing.assert_array_equal(pick_greedily(1e5 * responses, 6), pivots[:6])


def test_each_choice_adds_the_most_information():
    responses = np.random.default_rng(1).normal(size=(3, 15))
    chosen = pick_greedily(responses, 8).tolist()
    for count, cell in enumerate(chosen):
        tried = {c: responses[:, [*chosen[:count], c]] for c in {*range(15)} - {*chosen[:count]}}
        assert cell == max(tried, key=lambda c: np.linalg.det(np.eye(3) + tried[c] @ tried[c].T))


def test_a_weak_parameter_gets_its_sensor():
    model = linear([[5, 4.9, 4.8, 0], [0, 0, 0, 1e-3]])
    assert sorted(place_sensors(model, 2, bounds=[(0, 1)] * 2)) == [0, 3]


def test_noisy_cells_are_passed_over():
    model = linear([[5, 1, 2]])
    assert place_sensors(model, 3, bounds=[(0, 1)]).tolist() == [0, 2, 1]
    assert place_sensors(model, 3, bounds=[(0, 1)], noise=[1, 0.01, 0.1]).tolist() == [1, 2, 0]


def test_the_times_of_reading_count():
    X = make_queries(np.linspace(0, 1, 11), [1.0, 2.0, 3.0])
    model = ParametricInterpolator().fit(X, X[:, 1:] * np.c_[1 - X[:, 0], X[:, 0]])
    assert [place_sensors(model, 1, times=[t])[0] for t in (0.1, 0.9)] == [0, 1]


def test_only_allowed_cells_that_are_not_masked(fit):
    def with_holes(y):
        return np.where(np.arange(24) % 6 == 1, np.nan, y).reshape(-1, 4, 6)

    rom = fit(np.linspace(1, 2, 5), change=with_holes)
    assert sorted(place_sensors(rom, 20)) == [cell for cell in range(24) if cell % 6 != 1]
    assert sorted(place_sensors(rom, 4, allowed=np.arange(6) < 2)) == [0, 6, 12, 18]
    assert sorted(place_sensors(rom, 2, allowed=[7, 3, 3, 20])) == [3, 20]
    with pytest.raises(ValueError, match="n_sensors=3, but only 2 cells"):
        place_sensors(rom, 3, allowed=[7, 3, 3, 20])


def test_more_sensors_keep_the_earlier_ones(two):
    np.testing.assert_array_equal(place_sensors(two, 7)[:3], place_sensors(two, 3))


def test_bad_arguments(rom):
    with pytest.raises(ValueError, match="n_sensors=0 is not valid"):
        place_sensors(rom, 0)
    with pytest.raises(ValueError, match="allowed holds -1"):
        place_sensors(rom, 1, allowed=[-1])
    with pytest.raises(ValueError, match="None of the 1 allowed cells responds"):
        place_sensors(linear([[1, 0]]), 1, allowed=[1], bounds=[(0, 1)])


@pytest.mark.parametrize("kind", [int, float, np.uint8])
@pytest.mark.parametrize("shape", [(24,), (4, 6), (6,)])
def test_zeros_and_ones_are_a_mask(kind, shape, fit):
    rom = fit([1.0, 1.1], end=2, change=lambda y: y.reshape(-1, 4, 6))
    mask = np.resize([0, 0, 0, 1, 0, 0], shape).astype(kind)
    assert sorted(place_sensors(rom, 4, allowed=mask)) == [3, 9, 15, 21]
    assert sorted(place_sensors(rom, 2, allowed=[1, 0])) == [0, 1]


def test_a_cell_that_is_not_allowed_needs_no_noise():
    options = {"allowed": [1, 2], "bounds": [(0, 1)], "noise": [np.nan, 0.01, 0.1]}
    assert place_sensors(linear([[5, 1, 2]]), 2, **options).tolist() == [1, 2]


def test_a_cell_that_the_reducer_misses_is_passed_over():
    """Cell 0 responds most, but it also flickers, which one mode cannot hold."""
    X = make_queries(np.arange(20), [1.0, 2.0, 3.0])
    y = 10 * X[:, 1:] * np.r_[1.2, 1.1, np.ones(30)]
    y[:, 0] += 3 * (-1) ** X[:, 0]
    steps = [("pod", PODTransformer(1)), ("interp", ParametricInterpolator())]
    assert place_sensors(ROMPipeline(steps).fit(X, y), 1).tolist() == [1]
    assert place_sensors(ParametricInterpolator().fit(X, y), 1).tolist() == [0]
