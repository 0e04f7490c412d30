import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sklrom import make_queries, stack_trajectories


def test_queries_vary_time_fastest():
    assert make_queries([1, 2], [[3, 4], [5, 6]]).tolist() == [
        [1, 3, 4],
        [2, 3, 4],
        [1, 5, 6],
        [2, 5, 6],
    ]
    assert make_queries(1, 2).tolist() == [[1, 2]]
    assert make_queries([[1], [2]]).tolist() == [[1], [2]]


@pytest.mark.parametrize("times", [[0, 1], [[0], [1]], [[0, 1]], [[0, 1], [0, 1]]])
def test_one_grid_or_one_a_run(times):
    fields = np.arange(12, dtype=np.float32).reshape(2, 2, 3)
    X, y = stack_trajectories(times, [7, 8], fields)
    assert X.tolist() == [[0, 7], [1, 7], [0, 8], [1, 8]]
    assert_array_equal(y, fields.reshape(4, 3), strict=True)


def test_ragged_masked_and_single_runs():
    fields = [np.ma.masked_equal([[0, 1]], 0), np.ma.masked_equal([[0, 2], [0, 3]], 0)]
    X, y = stack_trajectories([[5], [6, 7]], [[1, 2], [3, 4]], fields)
    assert X.tolist() == [[5, 1, 2], [6, 3, 4], [7, 3, 4]]
    assert y.tolist() == [[None, 1], [None, 2], [None, 3]]
    assert stack_trajectories([6, 7], None, fields[1:])[0].tolist() == [[6], [7]]


@pytest.mark.parametrize(
    ("times", "parameters", "fields", "message"),
    [
        ([0, 1], [1], np.ones((1, 5, 2)), "transpose"),
        ([0, 1], [1, 2, 3], np.ones((2, 2, 5)), "2 runs, but parameters describes 3"),
        ([0, 1], [1, 2], [np.ones((2, 5)), np.ones((2, 6))], "one grid or mesh"),
        ([[0, 1]] * 3, [1, 2], np.ones((2, 2, 5)), "3 grids for 2 runs"),
        (np.arange(2).astype("m8[s]"), [1], np.ones((1, 2, 5)), "dates or durations"),
    ],
)
def test_errors(times, parameters, fields, message):
    with pytest.raises(ValueError, match=message):
        stack_trajectories(times, parameters, fields)
