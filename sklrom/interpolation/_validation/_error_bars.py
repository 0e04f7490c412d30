"""The error of a prediction, from the errors of the runs around it when they are held out.

Holding out a run doubles a gap. How much larger that makes the error is measured too, by holding
out its neighbours with it.
"""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from sklrom._core.coordinates import Array, make_queries
from sklrom.interpolation._runs._blend import Blend
from sklrom.interpolation._runs._runs import Indices, distinct_rows
from sklrom.interpolation._schemes._axes import Axes
from sklrom.interpolation._schemes._kriging import Kriging
from sklrom.interpolation._schemes._scheme import with_sizes
from sklrom.interpolation._validation._cross_validation import MOST_RUNS_BLENDED
from sklrom.interpolation._validation._leave_one_out import folds

# A cubic's error goes as the product of the distances to the four nearest runs. The order is the
# power of that product: about 1/2 for a straight line, and more for smoother kernels.
_N_NEAREST = 4
_ORDERS = (0.25, 1.5)
# These bound the cost: the runs whose forecasts give directions, and the runs and times that
# measure the order.
_N_FORECASTS, _N_HELD_OUT, _N_TIMES = 3, 8, 48
_N_NEAR_IN_KRIGING = 12


def _remoteness(point: Array, others: Array, count: int) -> float:
    """The product of the distances to the `count` nearest `others`."""
    return float(np.sort(np.linalg.norm(others - point, axis=1))[:count].prod())


def _measure_order(blend: Blend) -> float:
    """Give the power of its remoteness as which the error of a held-out run grows."""
    runs = blend.runs
    points = Axes(runs.parameters, blend.scheme.log_axes, blend.scheme.ignored)(runs.parameters)
    n_dropped, rises = 2 * points.shape[1] - 1, np.zeros(2)
    if len(runs) < n_dropped + 4:
        return 0.5
    for run, others in folds(runs.parameters, _N_HELD_OUT, MOST_RUNS_BLENDED):
        times = runs.times_of(run, _N_TIMES)
        truth = runs.models[run].evaluate(times)
        nearest = others[np.argsort(np.linalg.norm(points[others] - points[run], axis=1).round(5))]
        # Runs at an edge stay, so that the wider gap is still between runs.
        is_inner = ((points[nearest] > points.min(0)) & (points[nearest] < points.max(0))).any(1)
        fewer = np.setdiff1d(others, nearest[is_inner][:n_dropped])
        X, count = make_queries(times, runs.parameters[[run]]), min(_N_NEAREST, len(fewer))
        try:
            errors = np.linalg.norm(
                [blend.predict(X, s) - truth for s in (others, fewer)], axis=(1, 2)
            )
        except (np.linalg.LinAlgError, OverflowError):
            continue
        if min(errors) > 0:
            remote = [_remoteness(points[run], points[some], count) for some in (others, fewer)]
            rises += np.log([errors[1] / errors[0], remote[1] / remote[0]])
    return float(np.clip(rises[0] / rises[1], *_ORDERS)) if rises[1] > 0 else 0.5


def _by_variance(kriging: Kriging, at: Array) -> dict[int, float]:
    """Kriging knows how its error at a point compares with those at the runs near it."""
    distances = np.linalg.norm(kriging.points - kriging.coordinates(at), axis=1)
    near = np.argsort(distances)[:_N_NEAR_IN_KRIGING]
    shares = 1 / (distances[near] ** 2 + distances[near].mean() ** 2 / 4) ** 2
    ratio = kriging.spread(at) / np.sqrt(shares @ kriging.left_out_spread[near] ** 2)
    return dict(zip(near.tolist(), np.sqrt(shares) * ratio, strict=True))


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


class ErrorBars:
    """Gives, for each row of `X`, vectors whose outer products sum to its error's covariance."""

    def __init__(self, blend: Blend) -> None:
        self._blend, self._runs = blend, blend.runs
        self._axes = Axes(blend.runs.parameters, blend.scheme.log_axes, blend.scheme.ignored)
        self._kriging = blend.runs.interpolant(blend.runs.everyone, blend.scheme).kriging
        # On a line the gaps tell more than kriging's variance does, unless the runs scatter.
        if self._kriging and not self._kriging.scatters and len(self._axes.extent) < 2:
            self._kriging = None
        self._points = points = self._axes(blend.runs.parameters)
        at_ends = np.hstack([points == points.min(axis=0), points == points.max(axis=0)])
        self._is_outermost = np.asarray(at_ends[:, at_ends.sum(axis=0) == 1].any(axis=1))

    @cached_property
    def _order(self) -> float:
        return _measure_order(self._blend)

    def others(self, run: int) -> Indices:
        """The runs that predict `run` when it is held out. Kriging takes all at no more cost."""
        if self._kriging is not None:
            return np.delete(self._runs.everyone, run)
        distances = np.linalg.norm(self._points - self._points[run], axis=1)
        return np.sort(np.argsort(distances)[1 : 1 + MOST_RUNS_BLENDED])

    def _is_among_inner(self, point: Array, near: Indices) -> bool:
        """Whether `point` is within the runs, and has inner runs `near` it."""
        is_inside = (point >= self._points.min(axis=0)) & (point <= self._points.max(axis=0))
        return bool(is_inside.all() and (~self._is_outermost[near]).sum() > 1)

    def _factors(self, parameters: Array) -> dict[int, float]:
        """How much of each nearby run's held-out error to expect at one point's `parameters`."""
        runs, scheme, at = self._runs, self._blend.scheme, parameters[None]
        if self._kriging is None:
            factors = self._by_remoteness(self._axes(at)[0])
        else:
            factors = _by_variance(self._kriging, at)
        if not scheme.size_exponent or runs.sizes is None:
            return factors
        # An error in the logarithm of the size makes one in proportion to the size.
        of_sizes = runs.weights(runs.everyone, scheme.for_sizes, at)
        ratios = with_sizes(np.ones(len(runs)), of_sizes, runs.sizes)[0]
        return {run: factor * ratios[run] for run, factor in factors.items()}

    def _by_remoteness(self, point: Array) -> dict[int, float]:
        points, count = self._points, min(_N_NEAREST, len(self._points) - 1)
        distances = np.linalg.norm(points - point, axis=1)
        near = np.argsort(distances)[: 2 * points.shape[1] + 2]
        gap = np.linalg.norm(points[self.others(near[0])] - points[near[0]], axis=1).min()
        # Whatever the order, the error falls to nothing at a run, and no quicker than linearly.
        lifted = max(distances[near[0]], gap / 2)
        remoteness = lifted * distances[near[1:count]].prod()
        shares = 1 / (distances[near] ** 2 + gap**2 / 4) ** 2
        is_inner = ~self._is_outermost[near]
        total, factors = (
            shares[is_inner].sum() if self._is_among_inner(point, near) else shares.sum(),
            {},
        )
        for run, share in zip(near, shares / total, strict=True):
            own = _remoteness(points[run], points[self.others(run)], count)
            closeness = distances[near[0]] / lifted
            closeness *= 2 - closeness
            factors[int(run)] = np.sqrt(share) * closeness * (remoteness / own) ** self._order
        return factors

    def _held_out(self, run: int, times: Array) -> Array:
        X = make_queries(times, self._runs.parameters[[run]])
        return self._blend.predict(X, self.others(run)) - self._runs.models[run].evaluate(times)

    def _of_interpolation(
        self, points: Array, index: Indices, asked: Array, times: Array
    ) -> list[Array]:
        """Give for each of `points` the errors of the runs near it, at its rows in `index`.

        They are taken at those runs' own `times` for the `asked` ones.
        """
        factors, held_out = [self._factors(point) for point in points], {}
        for run in set().union(*factors):
            rows = np.flatnonzero(np.array([run in near for near in factors])[index])
            # A run tells most about the moments that it has data for, or that are forecasts.
            (start, end), at = self._runs.time_ranges[run], asked[rows]
            own = np.clip(times[rows, run], np.minimum(at, start), np.maximum(at, end))
            held_out[run] = index[rows], self._held_out(run, own)
        found = []
        for number, (point, near) in enumerate(zip(points, factors, strict=True)):
            errors = [near[run] * held_out[run][1][held_out[run][0] == number] for run in near]
            found.append(self._tamed(point, np.array(list(near)), np.stack(errors, axis=1)))
        return found

    def _tamed(self, point: Array, near: Indices, vectors: Array) -> Array:
        is_edge = self._is_outermost[near]
        if self._kriging is None and self._is_among_inner(self._axes(point[None])[0], near):
            # To reach an outermost run a scheme goes straight on, which can err a hundred times
            # more than it does between runs. So that error is held to 1.5 times the others'.
            sizes = np.linalg.norm(vectors, axis=2)
            most = 1.5 * np.linalg.norm(sizes[:, ~is_edge], axis=1, keepdims=True)
            vectors[:, is_edge] *= np.minimum(most / (sizes[:, is_edge] + 1e-300), 1)[:, :, None]
        return vectors

    def histories(self, X: Array) -> list[tuple[Array, Array]]:
        """Give errors of interpolation that keep their shape in time, for rows of one run.

        Each is that of a nearby run when it is held out, scaled to the gap at `X`. It comes after
        that run's own rows, at the moments that correspond to those of `X`.
        """
        point, times = X[0, 1:], self._blend.sources(X)[0]
        (errors,) = self._of_interpolation(point[None], np.zeros(len(X), np.intp), X[:, 0], times)
        return [
            (make_queries(times[:, run], self._runs.parameters[[run]]), errors[:, place])
            for place, run in enumerate(self._factors(point))
        ]

    def of_forecasts(self, times: Array, weights: Array) -> Array:
        """The errors of the runs that must forecast, in the directions of those that count most."""
        runs = self._runs
        leads, sizes = runs.leads(times, runs.everyone), np.zeros(weights.shape)
        for run in np.flatnonzero((leads * weights).any(axis=0)):
            if (errors := runs.models[run].forecast_error(leads[:, run])) is not None:
                sizes[:, run] = np.square(weights[:, run] * errors)
        parts = [np.zeros((len(times), 0, runs.n_outputs))]
        most = np.argsort(-sizes.sum(axis=0))[: min(_N_FORECASTS, int(sizes.any(axis=0).sum()))]
        for run in most:
            if (test := runs.models[run].backtest()) is not None:
                directions = test[1] / (np.linalg.norm(test[1]) or 1.0)
                share = sizes[:, run].sum() / sizes[:, most].sum()
                parts.append(np.sqrt(share * sizes.sum(axis=1))[:, None, None] * directions)
        return np.concatenate(parts, axis=1)

    def __call__(self, X: Array, margin: float) -> list[Array]:
        """The errors of interpolation are multiplied by `margin`, and of forecasts by its root."""
        runs, (points, index) = self._runs, distinct_rows(X[:, 1:])
        times, weights = self._blend.sources(X)
        found: list[Array] = [np.empty(0)] * len(X)
        between = []
        if len(runs) > 1:
            between = self._of_interpolation(points, index, X[:, 0], times)
        for number in range(len(points)):
            rows = np.flatnonzero(index == number)
            parts = [np.sqrt(margin) * self.of_forecasts(times[rows], weights[rows])]
            if between:
                parts.append(margin * between[number])
            for row, vectors in zip(rows, np.concatenate(parts, axis=1), strict=True):
                vectors = vectors[vectors.any(axis=1)]
                is_many = len(vectors) > runs.n_outputs
                found[row] = np.asarray(np.linalg.qr(vectors, mode="r")) if is_many else vectors
        return found


def process_deviations(blend: Blend, X: Array) -> list[Array]:
    """As `ErrorBars`, for a model from format 1: the variance of its Gaussian process."""
    runs, found = blend.runs, [np.empty(0)] * len(X)
    for rows, some in runs.groups(X, blend.scheme):
        interpolant = runs.interpolant(some, blend.scheme)
        if interpolant.process is None:
            raise ValueError(
                "This model was saved by an earlier release, in which return_std=True needs "
                "method='gp' and two runs at each time. Fit it again."
            )
        values = np.stack([runs.models[run].evaluate(X[rows, 0]) for run in some], axis=1)
        spread = interpolant.process.spread(interpolant.axes(X[rows, 1:]))
        for row, size, at_time in zip(rows, spread, values, strict=True):
            found[row] = size * interpolant.process.directions(at_time)
    return found
