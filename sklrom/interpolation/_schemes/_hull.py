"""Queries that lie within the range of every parameter, but well outside the runs' convex hull."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from sklrom._core.coordinates import Array
from sklrom.interpolation._schemes._axes import Axes
from sklrom.interpolation._schemes._weights import nearest_in_hull

# In ranges of the parameters. The corners that a space-filling design cuts off are nearer.
_NEAR, _FAR = 0.15, 0.25


def distance_from_hull(points: Array, point: Array) -> float:
    """The distance of `point` from the convex hull of `points`."""
    return float(np.linalg.norm(nearest_in_hull(points, point) - point))


class Hull:
    """The convex hull of the runs' `parameters`."""

    def __init__(self, parameters: Array, axes: Axes) -> None:
        self._axes = axes
        self._points = points = self._axes(parameters)
        n_on_grid = np.prod([float(len(np.unique(column))) for column in parameters.T])
        self._is_box = points.shape[1] < 2 or n_on_grid == len(points)
        self._tree = None if self._is_box else KDTree(points)

    @cached_property
    def _allowed(self) -> float:
        """In many dimensions most points are outside, so runs are judged against one another."""
        points = self._points
        some = range(0, len(points), max(1, len(points) // 32))
        own = [distance_from_hull(np.delete(points, run, 0), points[run]) for run in some]
        return float(
            np.clip(1.5 * np.quantile(own, 0.9), _NEAR, _FAR * np.sqrt(points.shape[1] / 2))
        )

    def is_well_outside(self, parameters: Array) -> NDArray[np.bool_]:
        """Which of `parameters` lie farther outside than the runs do from one another."""
        outside = np.zeros(len(parameters), bool)
        if self._tree is not None:
            points = self._axes(parameters)
            for index in np.flatnonzero(self._tree.query(points)[0] > _NEAR):
                distance = distance_from_hull(self._points, points[index])
                outside[index] = distance > _NEAR and distance > self._allowed
        return outside
