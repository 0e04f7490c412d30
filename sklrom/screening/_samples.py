"""A small sample of each run, at times that the runs share."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sklrom._core.coordinates import Array
from sklrom._core.grouping import Rows
from sklrom._core.memory import batch_bytes, row_batches
from sklrom._core.snapshots import MOST_CHANNELS, Snapshots

# These bound the cost: the times and the cells of a channel at which runs are compared.
_N_TIMES, _N_CELLS = 6, 1024


class Samples(NamedTuple):
    """Each array has an entry a run."""

    #: Of shape (n_runs, n_channels, n_times, n_cells), with zeros in cells that any run lacks.
    values: Array
    #: Whether the run has data at all of those times.
    is_whole: NDArray[np.bool_]
    #: How far apart the snapshots are between which it was interpolated, as a norm like `values`'.
    coarseness: Array
    #: The largest magnitude in the run, and the time at which it first holds nothing finite.
    peaks: Array
    lost_at: Array


def _scan(snapshots: Snapshots, rows: Rows) -> tuple[Array, NDArray[np.intp]]:
    """Give the largest magnitude in each of `rows`, and its count of NaN."""
    peaks, counts = np.empty(len(rows)), np.zeros(len(rows), np.intp)
    for batch in row_batches(len(rows), 16 * snapshots.n_features):
        block = snapshots.read(batch if len(rows) == len(snapshots) else rows[batch])
        peaks[batch] = np.maximum(block.max(axis=1), -block.min(axis=1))
        if np.isnan(peaks[batch]).any():
            peaks[batch] = np.fmax.reduce(np.abs(block), axis=1)
            counts[batch] = np.count_nonzero(np.isnan(block), axis=1)
    return peaks, counts


def _find_peaks(X: Array, snapshots: Snapshots, runs: list[Rows]) -> tuple[Array, Array]:
    """Give each run's peak over its rows, and the time from which it is lost, or NaN."""
    rows = np.sort(np.concatenate(runs))
    peaks, counts = _scan(snapshots, rows)
    usual = np.median(counts)
    # A body masks some cells, and more in one run than another. A failure takes most of the rest.
    is_lost = np.isinf(peaks) | (counts - usual > (snapshots.n_features - usual) / 2)
    places = [np.searchsorted(rows, own) for own in runs]
    lost_at = [X[rows[own[is_lost[own]]], 0].min(initial=np.inf) for own in places]
    return np.array([np.fmax.reduce(peaks[own]) for own in places]), np.array(lost_at)


def take_samples(
    X: Array, snapshots: Snapshots, runs: list[Rows], scan_all: bool, n_channels: int = 0
) -> Samples:
    """Sample `runs`. Their peaks are sought in all rows, or only in a few and the last."""
    shape = snapshots.row_shape
    n_channels = n_channels or (shape[0] if len(shape) > 1 and shape[0] <= MOST_CHANNELS else 1)
    size = snapshots.n_features // n_channels
    count = np.clip(batch_bytes() // (32 * len(runs) * n_channels * _N_TIMES), 64, _N_CELLS)
    cells = (
        np.arange(size) if size <= count else np.random.default_rng(0).choice(size, count, False)
    )
    # The times are those of a run of the usual length.
    typical = runs[np.argsort([X[rows[-1], 0] for rows in runs])[(len(runs) - 1) // 2]]
    times = np.unique(X[typical[np.linspace(0, len(typical) - 1, _N_TIMES).astype(int)], 0])
    values = np.empty((len(runs), n_channels, len(times), len(cells)))
    is_whole, coarseness, read = np.empty(len(runs), bool), np.zeros(len(runs)), []
    own = np.empty(0)
    for run, rows in enumerate(runs):
        if not np.array_equal(own, own := X[rows, 0]):
            is_long = max(own[0] - times[0], times[-1] - own[-1]) <= 0.02 * np.ptp(times)
            places = np.interp(times, own, np.arange(len(own))).round(3)
            lower, upper = np.floor(places).astype(int), np.ceil(places).astype(int)
            needed = np.union1d(lower, upper)
        is_whole[run] = is_long
        block = np.concatenate(
            [
                snapshots.read(rows[needed[batch]]).reshape(-1, n_channels, size)[:, :, cells]
                for batch in row_batches(len(needed), 16 * snapshots.n_features)
            ]
        ).astype(float)
        with np.errstate(invalid="ignore", over="ignore"):
            before, after = (block[np.searchsorted(needed, side)] for side in (lower, upper))
            values[run] = (before + (places % 1)[:, None, None] * (after - before)).swapaxes(0, 1)
            if (lower < upper).any():
                coarseness[run] = np.linalg.norm(np.nan_to_num(after - before))
        read.append(rows if scan_all else rows[np.union1d(needed, len(rows) - 1)])
    peaks, lost_at = _find_peaks(X, snapshots, read)
    is_lacking = np.isnan(values[np.isinf(lost_at)]).any(axis=0)
    return Samples(np.where(is_lacking, 0, values), is_whole, coarseness, peaks, lost_at)
