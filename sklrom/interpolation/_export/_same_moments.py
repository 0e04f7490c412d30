"""The formula of `SameMoments`: the new run's clock, and each run at the moment that it shows."""

from functools import partial

import numpy as np

from sklrom._core.coordinates import Array, make_queries
from sklrom.interpolation._alignment._pooling import Process
from sklrom.interpolation._alignment._same_moments import _HANDOVER, SameMoments
from sklrom.interpolation._alignment._warp import Warp
from sklrom.interpolation._export._histories import histories, pooled, weighted_sum
from sklrom.interpolation._export._tables import FINE, Formula, Tables, breaks, tabulate
from sklrom.interpolation._export._weights import weights_of
from sklrom.interpolation._schemes._scheme import Scheme

# The moments that the rows can reach are found at this many points, and widened by this share.
_N_POINTS, _MARGIN = 512, 0.15


def _shared(warp: Warp, weights: Array, own: Array) -> Array:
    """As `Warp.shared` of `Warp.blend`, with a clock for each row of the column `own`."""
    steps = np.maximum(weights @ np.diff(warp.table), 1e-3 * np.diff(warp.table[:1]))
    clock = weights @ warp.table[:, :1], steps
    grid = warp.grid[None, :1], np.diff(warp.grid)[None]
    (start, widths), (first, rises) = (clock, grid) if warp.is_grid_shared else (grid, clock)
    ends = start + np.cumsum(widths, axis=1)
    period, gain = (side[:, -warp.n_repeated :].sum(axis=1)[:, None] for side in (widths, rises))
    turns = np.ceil(np.maximum(own - ends[:, -1:], 0) / period)
    least = np.r_[-np.inf, np.zeros(len(warp.grid) - 2)]
    shares = np.clip((own - turns * period - ends) / widths + 1, least, 1)
    return first + (shares * rises).sum(axis=1)[:, None] + turns * gain


def _moments(blend: SameMoments, X: Array) -> Array:
    moments, timed = X[:, :1], blend.state["timed"].astype(np.intp)
    schemes = Scheme(*blend.state["clock_scheme"]), blend.scheme.for_shapes
    for warp, scheme in zip(blend._warps, schemes, strict=False):
        moments = _shared(warp, weights_of(blend.runs, timed, scheme, X[:, 1:]), moments)
    return moments


def _reach(blend: SameMoments, box: Array) -> Array:
    """The first and last moments of rows within `box`, with a margin."""
    shares = np.random.default_rng(0).uniform(-0.5, 1.5, (_N_POINTS, box.shape[1] - 1)).clip(0, 1)
    points = np.vstack([blend.runs.parameters, box[0, 1:] + shares * np.ptp(box[:, 1:], axis=0)])
    X = make_queries(box[:, 0], np.unique(points, axis=0))
    moments = np.vstack([_moments(blend, rows) for rows in np.array_split(X, 1 + len(X) // 32)])
    return np.array([moments.min(), moments.max()]) + _MARGIN * np.ptp(moments) * np.array([-1, 1])


def _clocks(warp: Warp, ranges: Array) -> tuple[Tables, Array]:
    """Tabulate each run's own readings over its row of `ranges`. Give the ranges of those too."""
    clocks, edges = [partial(warp.own, row=row) for row in warp.table], []
    for row, ends in zip(warp.table, ranges, strict=True):
        kinks = warp.grid if warp.is_grid_shared else row
        if warp.n_repeated > 1:
            period = kinks[-1] - kinks[-1 - warp.n_repeated]
            turns = np.arange(1, 2 + (ends[1] - kinks[-1]) // period)[:, None]
            kinks = np.r_[kinks, (kinks[-warp.n_repeated :] + period * turns).ravel()]
        edges.append(breaks(ends, kinks, np.ptp(ends)))
    own = np.array([clock(ends) for clock, ends in zip(clocks, ranges, strict=True)])
    return Tables(clocks, edges, tolerance=FINE), own


class _Errors:
    """The error that each run would bring to a row, in parts that each depend on one time."""

    def __init__(self, blend: SameMoments) -> None:
        self._runs, self._state, self._span = blend.runs, blend.state, np.ptp(blend.runs.window)

    def _size(self, run: int, leads: Array, most: float = np.inf) -> Array:
        leads = np.clip(leads, -self._span, self._span)
        sizes = self._runs.models[run].forecast_error(leads)
        return self._state["speed"] * np.abs(leads) if sizes is None else np.minimum(sizes, most)

    def _ahead(self, times: Array) -> Array:
        every = np.repeat(times[:, None], len(self._runs), axis=1)
        apart = self._runs.leads(every, self._runs.everyone)
        return apart[np.arange(len(times)), np.abs(apart).argmin(axis=1)]

    def own(self, run: int, times: Array) -> Array:
        """The error of a run at its own times."""
        return self._size(run, self._runs.leads(times[:, None], np.array([run]))[:, 0])

    def allowed(self, run: int, times: Array) -> Array:
        """How much of that is not worth mending, at the times of the rows."""
        return self._size(run, self._ahead(times), self._state.get("error", np.inf))

    def handover(self, times: Array) -> Array:
        """The share of the forecast's weights."""
        return np.minimum(np.abs(self._ahead(times)) / (_HANDOVER * self._span), 1)


def same_moments(blend: SameMoments, box: Array) -> Formula:
    """Give the formula of a blend at corresponding moments, for rows between those of `box`."""
    runs, scheme, errors = blend.runs, blend.scheme, _Errors(blend)
    steady, process = Scheme(*blend.state["forecast_scheme"]), Process(*blend.state["process"])
    ranges, clocks = np.tile(_reach(blend, box), (len(runs), 1)), []
    for warp in blend._warps[::-1]:
        tables, ranges = _clocks(warp, ranges)
        clocks.append(tables)
    values, step = histories(runs, ranges), np.ptp(runs.window) / 8
    stretches = np.split(np.c_[runs.coverage.starts, runs.coverage.ends], runs.coverage.firsts[1:])
    kinks = [np.append(*pair) for pair in zip(runs.time_ranges, stretches, strict=True)]
    own = Tables(
        [partial(errors.own, run) for run in range(len(runs))],
        [breaks(ranges[run], kinks[run], step) for run in runs.everyone],
        tolerance=FINE,
    )
    edges = breaks(box[:, 0], np.concatenate(kinks), step)
    allowed = Tables(
        [partial(errors.allowed, run) for run in range(len(runs))],
        [edges] * len(runs),
        tolerance=FINE,
    )
    handover, precision = tabulate(errors.handover, edges), process.precision(runs.parameters)[0]

    def predict(X: Array) -> Array:
        times, weights = _moments(blend, X), weights_of(runs, runs.everyone, scheme, X[:, 1:])
        for clock in clocks:
            times = clock(times)[:, :, 0]
        if steady != scheme:
            later = weights_of(runs, runs.everyone, steady, X[:, 1:])
            weights = weights + handover(X[:, :1]) * (later - weights)
        sizes = np.maximum(own(times) - allowed(X[:, :1]), 0)[:, :, 0]
        weights = pooled(weights, sizes / process.size, precision)
        return weighted_sum(weights, values(times)) + runs.share_of_origin(weights, scheme, steady)

    return predict
