"""Clocks found by laying each run over its neighbour, which needs no oscillation."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, ndimage
from scipy.interpolate import BSpline, make_interp_spline

from sklrom._core.coordinates import Array
from sklrom._core.linalg import penalty_bands, thin_svd
from sklrom.interpolation._alignment._warp import Warp, rising
from sklrom.interpolation._runs._runs import Indices, Runs

# These two bound the cost. The samples give each interval of the supple spline eight, and each
# shift of the scan is a whole number of them.
_N_COMPONENTS = 24
_N_SAMPLES = 257
#: The intervals of the splines that map whole runs: a stiff one, and a supple one.
_N_INTERVALS = (6, 32)
# Within cycles: enough intervals for the two jumps of a relaxation, and bounds on the cost.
_INTERVALS_A_CYCLE, _SAMPLES_AN_INTERVAL, _MOST_CYCLES = 8, 16, 256
_STRETCHES, _SHIFTS = np.geomspace(0.4, 2.5, 51), np.linspace(-0.5, 0.5, 33)
# In intervals. A match is refined from blurred runs to sharp ones.
_BLURS = np.array([1 / 4, 1 / 12, 0])
# The cost of bending a map, beside what a shift by one interval costs on average. It matters only
# where a run stands still.
_STIFFNESS = 0.01
# A map keeps this share of its first slope, so that it can be inverted.
_SLOWEST = 0.1


class _Track:
    """One run's samples, in coordinates that count them, as a spline at any blur."""

    def __init__(self, values: Array) -> None:
        self.values, self.last = values, len(values) - 1.0
        self._splines: dict[float, BSpline] = {}

    def at(self, places: Array, blur: float = 0.0, order: int = 0) -> Array:
        """Give values, or their derivative of `order`."""
        if blur not in self._splines:
            if blur:  # With the samples as its coefficients, a spline only blurs a little more.
                padded = self.values.take(np.arange(-1, len(self.values) + 1), axis=0, mode="clip")
                blurred = ndimage.gaussian_filter1d(padded, blur, axis=0, mode="nearest")
                spline = BSpline.construct_fast(np.arange(-3.0, len(padded) + 1), blurred, 3)
            else:
                spline = make_interp_spline(
                    np.arange(self.last + 1), self.values, check_finite=False
                )
            self._splines[blur] = spline
        return self._splines[blur](np.minimum(np.maximum(places, 0), self.last), order)

    def has(self, places: Array) -> Array:
        """One inside the samples, falling to zero within a sample of their ends."""
        return np.minimum(np.maximum(np.minimum(places, self.last - places) + 1, 0), 1)


def _tracks(samples: list[Array]) -> list[_Track]:
    """Keep the directions in which the runs vary most."""
    if samples[0].shape[1] > _N_COMPONENTS:
        some = samples[:: max(1, len(samples) // 8)]
        rows = np.vstack([(run - run.mean(axis=0))[:: max(1, len(run) // 48)] for run in some])
        axes = thin_svd(rows)[2][:_N_COMPONENTS].T
        samples = [run @ axes for run in samples]
    return [_Track(run) for run in samples]


class _Bender:
    """Bends a map by a spline, so that a run follows a target, by the Gauss-Newton method."""

    def __init__(self, n_samples: int, n_intervals: int) -> None:
        places = np.linspace(0, n_intervals, n_samples)
        self.basis = BSpline.design_matrix(places, np.arange(-3.0, n_intervals + 4), 3)
        self.width, self.size = (n_samples - 1) / n_intervals, n_intervals + 3
        parts, self.firsts = self.basis.data.reshape(-1, 4), self.basis.indices[::4]
        self.transposed = self.basis.T.tocsr()
        # For each pair of a sample's four splines: their product, and its place among the bands.
        first, second = np.triu_indices(4)
        self.products = parts[:, first] * parts[:, second]
        self.cells = ((second - first) * self.size + self.firsts[:, None] + first).ravel()
        self.bending = penalty_bands(np.tile([1.0, -2.0, 1.0], (self.size - 2, 1)), 4)

    def _bands(self, weights: Array) -> Array:
        products = (weights[:, None] * self.products).ravel()
        return np.bincount(self.cells, products, 4 * self.size).astype(float).reshape(4, -1)

    def _keep_rising(self, places: Array, step: Array, least: Array) -> Array:
        """Shorten `step` where it would fold the map, and only there."""
        for _ in range(12):
            folds = np.flatnonzero(np.diff(places + self.basis @ step) <= least)
            if not len(folds):
                break
            step[np.unique(self.firsts[folds, None] + np.arange(4))] /= 2
        return step

    def __call__(
        self, track: _Track, start: Array, guide: _Track, along: Array, pin: bool
    ) -> Array:
        """Give the places in `track` that match those `along` the `guide`.

        The search begins at `start`, whose first place is kept if `pin` is true.
        """
        bend, places, known = np.zeros(self.size), start, guide.has(along)
        least = _SLOWEST * np.diff(start)
        for blur in self.width * _BLURS:
            goal = guide.at(along, blur)
            missed = goal - track.at(places, blur)
            for _ in range(8):
                weights, slopes = known * track.has(places), track.at(places, blur, 1)
                speeds = weights * np.einsum("ij,ij->i", slopes, slopes)
                if not (stiffness := _STIFFNESS * speeds.sum() / (weights.sum() or 1) * self.width):
                    return places
                pulls = weights * np.einsum("ij,ij->i", missed, slopes)
                if pin:
                    speeds[0], pulls[0] = 1e6 * stiffness, 0
                bands = self._bands(speeds) + stiffness * self.bending
                bands[0] += 1e-4 * stiffness
                resists = stiffness * np.convolve(np.diff(bend, 2), [1, -2, 1])
                forces = self.transposed @ pulls - resists
                step = linalg.solveh_banded(bands, forces, lower=True, check_finite=False)
                step = self._keep_rising(places, step, least)
                cost = weights @ np.einsum("ij,ij->i", missed, missed) + bend @ resists
                for share in (1.0, 0.4, 0.1, 0.02):
                    bent = bend + share * step
                    moved = start + self.basis @ bent
                    left = goal - track.at(moved, blur)
                    new = weights @ np.einsum("ij,ij->i", left, left)
                    new += stiffness * np.square(np.diff(bent, 2)).sum()
                    if new < cost and (np.diff(moved) > least).all():
                        bend, places, missed = bent, moved, left
                        break
                else:
                    break
                if new > 0.99 * cost:
                    break
        return places


def _scan(track: _Track, start: Array, target: Array, known: Array) -> tuple[Array, bool]:
    """Stretch and shift the map `start` to fit best. Say whether it needed no shift."""
    rows = np.flatnonzero(known == 1)[::4]
    goal, values = target[rows], track.values
    squares = np.square(goal).sum(axis=1)[:, None] + np.square(values).sum(axis=1)
    squares = np.maximum(squares - 2 * goal @ values.T, 0)
    # Stretches count by how far the target moves in them, so that standing still matches nothing.
    paths = np.linalg.norm(np.gradient(goal, axis=0), axis=1) + 1e-300
    shifts = _SHIFTS * track.last
    # The scan is in whole samples, and each row's squares are padded with zeros for those outside.
    stretched, margin = np.rint(_STRETCHES[:, None] * start[rows]).astype(int), len(values)
    padded = np.zeros((len(rows), 5 * margin, 2))
    padded[:, 2 * margin : 3 * margin, 0] = squares * paths[:, None]
    padded[:, 2 * margin : 3 * margin, 1] = paths[:, None] / paths.sum()
    reach, every = round(shifts[-1]), round(shifts[1] - shifts[0])
    windows = sliding_window_view(padded, 2 * reach + 1, axis=1)[..., ::every]
    firsts = np.clip(stretched, -margin, 2 * margin) + 2 * margin - reach
    totals, shares = windows[np.arange(len(rows)), firsts].sum(axis=1).transpose(1, 2, 0)
    costs = np.where(shares > 1 / 3, totals / np.maximum(shares, 0.1) ** 2, np.inf)
    # Between equal fits, the least change.
    costs = costs * (1 + 0.1 * np.abs(np.log(_STRETCHES)) + 0.1 * np.abs(_SHIFTS[:, None]))
    shift, still = int(costs.min(axis=1).argmin()), len(_SHIFTS) // 2
    if not costs[shift].min() < costs[still].min() / 4:
        shift = still
    if not np.isfinite(costs[shift].min()):
        return start, False
    return _STRETCHES[costs[shift].argmin()] * start + shifts[shift], shift == still


def _follows(own: Array, target: Array, known: Array) -> bool:
    """Whether a run moves more along its neighbour than not, for most of the neighbour's path."""
    moves, lead = np.diff(own, axis=0), np.diff(target, axis=0)
    paths = np.linalg.norm(lead, axis=1) * known[1:]
    lengths = np.linalg.norm(moves, axis=1) + 0.01 * paths + 1e-300
    return bool(((moves * lead).sum(axis=1) * known[1:] / lengths).sum() > paths.sum() / 4)


def registered_clocks(runs: Runs, is_common: bool) -> tuple[list[Warp], Indices] | None:
    """Give stiff and supple maps from one run's time to the others', and which runs have one.

    `is_common` says that the runs start from one state, which is then one moment.
    """
    starts, spans = runs.time_ranges[:, 0], np.ptp(runs.time_ranges, axis=1)
    if not spans.any():
        return None
    shares = np.linspace(0, 1, _N_SAMPLES)
    tracks = _tracks(
        [
            model.evaluate(a + b * shares)
            for model, a, b in zip(runs.models, starts, spans, strict=True)
        ]
    )
    paths = np.array([np.linalg.norm(np.diff(t.values, axis=0), axis=1).sum() for t in tracks])
    # The run that goes farthest has most of the moments that the others have.
    root, steps = int(paths.argmax()), spans / (_N_SAMPLES - 1)
    grid = starts[root] + spans[root] * shares
    tables = np.tile(grid, (len(_N_INTERVALS), len(runs), 1))
    benders = [_Bender(_N_SAMPLES, count) for count in _N_INTERVALS]

    def follow(run: int, neighbour: int) -> bool:
        track, guide = tracks[run], tracks[neighbour]
        theirs = (tables[:, neighbour] - starts[neighbour]) / steps[neighbour]
        if not paths[run] or (guide.has(theirs[0]) == 1).sum() < 16:
            return False
        same_times = (tables[0, neighbour] - starts[run]) / steps[run]
        start, pin = _scan(track, same_times, guide.at(theirs[0]), guide.has(theirs[0]))
        pin = pin and is_common
        for level, (bender, along) in enumerate(zip(benders, theirs, strict=True)):
            start = bender(track, start, guide, along, pin)
            tables[level, run] = starts[run] + steps[run] * start
        known = guide.has(theirs[-1]) * track.has(start)
        return _follows(track.at(start), guide.at(theirs[-1]), known)

    timed = runs.outward(root, follow) if paths[root] else np.array([root])
    return ([Warp(grid, table, True) for table in tables], timed) if len(timed) > 1 else None


def within_cycles(runs: Runs, phases: Warp, timed: Indices, is_common: bool) -> Warp | None:
    """Give maps that also match the moments within a cycle, such as the jumps of a relaxation.

    They go from a shared phase to each run's own, and repeat after the runs have ended.
    """
    first = min(phases.shared(runs.time_ranges[run, :1], phases.table[run])[0] for run in timed)
    last = max(phases.shared(runs.time_ranges[run, 1:], phases.table[run])[0] for run in timed)
    first -= 0.0 if is_common else 0.5
    n_cycles, n_cells = int(np.ceil(last - first)) + 2, _INTERVALS_A_CYCLE * _SAMPLES_AN_INTERVAL
    if n_cycles > _MOST_CYCLES:
        return None
    places = np.arange(n_cycles * n_cells + 1.0)
    grid, bender = first + places / n_cells, _Bender(len(places), n_cycles * _INTERVALS_A_CYCLE)
    samples = [runs.models[run].evaluate(phases.own(grid, phases.table[run])) for run in timed]
    tracks = dict(zip(timed, _tracks(samples), strict=True))
    table = np.tile(places, (len(runs), 1))

    def follow(run: int, neighbour: int) -> bool:
        if run in tracks:
            guide, along = tracks[neighbour], table[neighbour]
            table[run] = bender(tracks[run], along, guide, along, is_common)
        return run in tracks

    runs.outward(int(timed[len(timed) // 2]), follow)
    # The last half cycle has no neighbour after it. The cycle before it must be exactly one long.
    kept = len(places) - n_cells // 2
    table = table[:, :kept]
    excess = table[:, -1:] - table[:, -1 - n_cells :][:, :1] - n_cells
    table[:, -1 - n_cells :] -= excess * np.linspace(0, 1, n_cells + 1)
    return Warp(grid[:kept], first + rising(table, 1e-3) / n_cells, True, n_cells)
