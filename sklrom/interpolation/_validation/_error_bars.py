"""The error of a prediction, from held-out runs near it and from the runs' own models of time."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from sklrom._core.coordinates import Array
from sklrom._core.grouping import distinct_rows
from sklrom.interpolation._runs._blend import Blend
from sklrom.interpolation._schemes._axes import Axes
from sklrom.interpolation._validation._held_out_errors import HeldOutErrors
from sklrom.interpolation._validation._neighbours import (
    ByGaps,
    ByVariance,
    Near,
    neighbourhoods,
    order_of,
)
from sklrom.interpolation._validation._time_errors import between_snapshots, of_forecasts

# Over this share of the window, after it, the order of forecasts takes over.
_HANDOVER = 0.05
# The runs that measure the order. It only bounds the cost.
_N_HELD_OUT = 8
# A band must not count on the error falling as steeply as it was seen to. A mean error may.
_MOST_ORDER, _MOST_ORDER_OF_THE_MEAN = 1.5, 2.0


def between_runs(parameters: Array, count: int) -> Array:
    """Give up to `count` points, each some way from a run to one of its neighbours."""
    if len(parameters) == 1:
        return parameters
    points = Axes(parameters)(parameters)
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0])
        pairs = np.column_stack([order[:-1], order[1:]])
    else:
        near = KDTree(points).query(points, k=min(len(points), 1 + 2 * points.shape[1]))[1]
        pairs = near[:, [0, -1]]
    pairs = pairs[np.unique(np.linspace(0, len(pairs) - 1, count).round().astype(int))]
    return 0.7 * parameters[pairs[:, 0]] + 0.3 * parameters[pairs[:, 1]]


def limited(errors: Array, limits: Array) -> Array:
    """Hold each error within its limit, which is relative to all those that have none."""
    sizes, is_free = np.linalg.norm(errors, axis=2), np.isinf(limits)
    most = np.where(is_free, 0, limits) * np.linalg.norm(sizes * is_free, axis=1, keepdims=True)
    return errors * np.where(is_free, 1, np.minimum(most / (sizes + 1e-300), 1))[:, :, None]


class ErrorBars:
    """Gives vectors whose outer products sum to the covariance of a prediction's error.

    They have shape (n_rows, n_vectors, n_outputs). If `is_rough`, what only shapes a band is left
    out, which is quicker and keeps its usual size.
    """

    def __init__(self, blend: Blend) -> None:
        self._blend, self._runs = blend, blend.runs

    @cached_property
    def _neighbourhoods(self) -> list[ByGaps | ByVariance]:
        return neighbourhoods(self._blend)

    @cached_property
    def _held_out(self) -> HeldOutErrors:
        return HeldOutErrors(self._blend, [part.others for part in self._neighbourhoods])

    @cached_property
    def _rough_orders(self) -> Array:
        orders = [order_of(part.orders(False, _N_HELD_OUT // 2)) for part in self._neighbourhoods]
        return np.minimum(orders, _MOST_ORDER_OF_THE_MEAN)

    @cached_property
    def _orders(self) -> Array:
        orders = [order_of(part.orders(False, _N_HELD_OUT)) for part in self._neighbourhoods]
        return np.minimum(orders, _MOST_ORDER)

    @cached_property
    def _forecast_orders(self) -> Array:
        """Each run's forecast errs in its own way, so forecasts can be rougher than the data."""
        orders = [own for part in self._neighbourhoods for own in part.orders(True, _N_HELD_OUT)]
        # Here all count alike, or one run whose forecast failed would set the order everywhere.
        return np.minimum(self._orders, order_of([own._replace(error=1.0) for own in orders]))

    def _near(self, points: Array, orders: Array) -> Near:
        """Join what each neighbourhood, with its order, has near `points`."""
        pairs = zip(self._neighbourhoods, orders, strict=True)
        return Near(*map(np.hstack, zip(*(p.near(points, o) for p, o in pairs), strict=True)))

    def of_interpolation(self, X: Array, is_rough: bool = False) -> Array:
        """The errors of held-out runs near each row, scaled to the gaps there.

        Among rows with the same parameters, each vector is one error as it goes on in time.
        """
        if len(self._runs) == 1:
            return np.zeros((len(X), 0, self._runs.n_outputs))
        (points, index), n_parts = distinct_rows(X[:, 1:]), len(self._neighbourhoods)
        near = self._near(points, self._rough_orders if is_rough else self._orders)
        runs, shares, limits = Near._make(part[index] for part in near)
        start, end = self._runs.window
        if start < end < X[:, 0].max() and not is_rough:
            later = self._near(points, self._forecast_orders).shares[index]
            shares += np.clip((X[:, :1] - end) / (end - start) / _HANDOVER, 0, 1) * (later - shares)
        splits = np.arange(n_parts).repeat(runs.shape[1] // n_parts)
        errors = self._held_out(X, splits, runs, shares)
        for own in np.split(np.arange(len(splits)), n_parts):
            errors[:, own] = limited(errors[:, own], limits[:, own])
        return errors

    def of_time(self, X: Array, is_rough: bool = False) -> Array:
        """The errors of the runs' forecasts, and of their splines between snapshots."""
        sources = self._runs, *self._blend.sources(X)
        errors = of_forecasts(*sources, distinct_rows(X[:, 1:])[1], is_rough)
        return np.hstack([errors, between_snapshots(*sources)])

    def __call__(self, X: Array, margin: float, is_rough: bool = False) -> Array:
        """The errors of interpolation are multiplied by `margin`, and those of time by its root."""
        between, in_time = self.of_interpolation(X, is_rough), self.of_time(X, is_rough)
        return np.hstack([margin * between, np.sqrt(margin) * in_time])
