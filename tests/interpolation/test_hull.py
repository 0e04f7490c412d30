"""The nearest point of the runs' convex hull."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklrom.interpolation._schemes._weights import nearest_in_hull

TRIANGLE = np.array([[0.0, 0], [1, 0], [0, 1]])


@pytest.mark.parametrize(
    ("point", "nearest"),
    [([1, 1], [0.5, 0.5]), ([0.2, 0.3], [0.2, 0.3]), ([-2, -1], [0, 0]), ([0.4, -500], [0.4, 0])],
)
def test_the_nearest_point_of_a_triangle(point, nearest):
    assert_allclose(nearest_in_hull(TRIANGLE, np.array(point)), nearest, atol=1e-9)


@pytest.mark.parametrize("n_parameters", [2, 3, 8])
def test_no_run_lies_beyond_the_plane_through_the_nearest_point(n_parameters):
    generator = np.random.default_rng(0)
    for n_runs in (2, 5, 30, 200):
        points = generator.integers(4, size=(n_runs, n_parameters)) / 3
        for point in generator.uniform(-0.3, 1.3, (10, n_parameters)):
            nearest = nearest_in_hull(points, point)
            assert ((points - nearest) @ (point - nearest)).max() < 1e-10
