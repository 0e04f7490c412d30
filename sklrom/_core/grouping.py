"""Finding the runs in `X`, whose times and parameters are rarely as tidy as they were meant."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.cluster import hierarchy

from sklrom._core.coordinates import Array, describe
from sklrom._core.numbering import numbered_runs
from sklrom._core.snapshots import Snapshots

Rows = NDArray[np.intp]

# Values this close, relative to their size, differ by rounding: in float64, and in six digits.
_SAME_PARAMETER, _PRINTED = 1e-13, 1e-5
# Runs, or steps, that are this much closer to each other than to the rest are one. Between two
# that are so close, interpolation would multiply a solver's noise by about the inverse.
_NEAR_RUNS, _NEAR_STEPS = 0.02, 0.1
# Clustering takes memory as the square of this.
_MOST_POINTS_CLUSTERED = 4000
# More near runs than this are a sweep that was refined on purpose.
_MOST_TWINS = 3
# A spline bridges a few dropped snapshots, and beyond this many steps may overshoot.
_LONGEST_BRIDGED = 6.5


def find_gaps(times: Array) -> NDArray[np.bool_]:
    """Which steps between increasing `times` are gaps: far longer than those on both sides.

    So a step that grows steadily, or that grows once and stays long, is no gap.
    """
    steps = np.diff(times)
    if len(steps) < 3 or steps.max() <= _LONGEST_BRIDGED * steps.min():
        return np.zeros(len(steps), bool)
    usual = np.median(steps)
    around = np.maximum(np.r_[usual, steps[:-1]], np.r_[steps[1:], usual])
    return steps > _LONGEST_BRIDGED * np.maximum(usual, around / 2)


def distinct_rows(rows: NDArray[Any]) -> tuple[NDArray[Any], Rows]:
    """Give the distinct rows in sorted order, and the place among them of each row."""
    if len(rows) == 1 or (rows == rows[:1]).all():
        return rows[:1], np.zeros(len(rows), np.intp)
    # NumPy's `unique` compares whole rows as records, which is many times slower.
    order, places = np.lexsort(rows.T[::-1]), np.empty(len(rows), np.intp)
    is_new = np.append(True, (rows[order[1:]] != rows[order[:-1]]).any(axis=1))
    places[order] = np.cumsum(is_new) - 1
    return rows[order[is_new]], places


def _n_points(X: Array) -> int:
    return len(distinct_rows(X)[0])


def _merge_rounding(X: Array) -> Array:
    """Give the parameters, with the values of a column made equal where they differ by rounding."""
    merged = X.copy()
    for column in merged.T[1:]:
        values, inverse, counts = np.unique(column, return_inverse=True, return_counts=True)
        size = np.maximum(np.abs(values[1:]), np.abs(values[:-1]))
        allowed = np.minimum(_PRINTED * size, 10 * _PRINTED * np.ptp(values))
        labels = np.cumsum(np.r_[0, np.diff(values) > np.maximum(allowed, _SAME_PARAMETER * size)])
        order = np.lexsort((counts, labels))
        commonest = order[np.r_[np.diff(labels[order]) > 0, True]]
        column[:] = values[commonest][labels[inverse]]
        # A parameter that never varied, unless it is all that tells two runs apart.
        if 1 < len(commonest) <= _MOST_TWINS and np.ptp(values) <= _PRINTED * size.max():
            kept, n_points = column.copy(), _n_points(merged)
            column[:] = values[counts.argmax()]
            if _n_points(merged) < 0.9 * n_points:
                column[:] = kept
    return merged[:, 1:]


def _scaled(points: Array) -> Array:
    """Each parameter over its range, and its logarithm too, since it may span decades."""
    logs = np.log(points[:, (points > 0).all(axis=0)])
    both = np.hstack([points, logs])
    return (both - both.min(axis=0)) / np.where(np.ptp(both, axis=0) > 0, np.ptp(both, axis=0), 1)


def _clusters(points: Array) -> Rows:
    """Label the points, alike where some are far closer to one another than to the rest."""
    coarse, inverse = distinct_rows(_scaled(points).round(4))
    labels = np.arange(len(coarse))
    if 2 < len(coarse) <= _MOST_POINTS_CLUSTERED:
        members = [[point] for point in range(len(coarse))]
        for first, second, distance, _ in hierarchy.linkage(coarse, "single"):
            parts = members[int(first)], members[int(second)]
            for part in (part for part in parts if len(part) > 1):
                if np.linalg.norm(np.ptp(coarse[part], axis=0)) <= _NEAR_RUNS * distance:
                    labels[part] = min(part)
            members.append(parts[0] + parts[1])
    return labels[inverse]


class _Piece(NamedTuple):
    """The rows, in order of time, that have exactly one set of parameters."""

    parameters: Array
    rows: Rows


def _split(labels: Rows, order: Rows) -> list[Rows]:
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _families(X: Array) -> list[list[_Piece]]:
    """Give the pieces that may be one run, with the longest first."""
    if X.shape[1] == 1:
        return [[_Piece(np.empty(0), np.argsort(X[:, 0], kind="stable"))]]
    points, labels = distinct_rows(_merge_rounding(X))
    rows = _split(labels, np.lexsort((X[:, 0], labels)))
    clusters = _clusters(points) if len(points) > 1 else np.zeros(1, np.intp)
    order = np.lexsort((np.array([-len(some) for some in rows]), clusters))
    return [[_Piece(points[i], rows[i]) for i in some] for some in _split(clusters, order)]


def _in_order(X: Array, rows: list[Rows]) -> Rows:
    joined = np.sort(np.concatenate(rows))
    return joined[np.argsort(X[joined, 0], kind="stable")]


def _are_twins(X: Array, family: list[_Piece]) -> bool:
    """Whether pieces repeat one another's times, and so are not one run whose parameters drift."""
    times = np.sort(np.concatenate([np.unique(X[piece.rows, 0]) for piece in family]))
    return bool((np.diff(times) <= 1e-6 * np.ptp(times)).any())


def _joined(X: Array, family: list[_Piece]) -> _Piece:
    if len(family) == 1:
        return family[0]
    rows = _in_order(X, [piece.rows for piece in family])
    return _Piece(
        family[0].parameters if _are_twins(X, family) else np.median(X[rows, 1:], 0), rows
    )


def _is_refined(X: Array, family: list[_Piece]) -> bool:
    return len(family) > _MOST_TWINS and _are_twins(X, family)


def _sorted(runs: list[_Piece]) -> tuple[Array, list[Rows]]:
    parameters = np.array([run.parameters for run in runs])
    order = np.lexsort(parameters.T[::-1]) if len(runs) > 1 else [0]
    return parameters[order], [runs[index].rows for index in order]


def split_runs(X: Array) -> tuple[Array, list[Rows]]:
    """Give the runs' parameters in sorted order, and each one's rows in order of time."""
    runs = []
    for family in _families(X):
        runs += family if _is_refined(X, family) else [_joined(X, family)]
    return _sorted(runs)


def whole_runs(X: Array) -> tuple[Array, list[Rows]]:
    """As `split_runs`, for `X` of either layout."""
    return numbered_runs(X) or split_runs(X)


def _distance(snapshots: Snapshots, first: Any, second: Any) -> float:
    one, other = np.nan_to_num(snapshots.read(np.array([first, second])))
    return float(np.linalg.norm(one.astype(float) - other))


def _apart(X: Array, snapshots: Snapshots, first: Rows, second: Rows) -> float:
    """How much two runs differ, at a few of the times at which they come nearest."""
    nearest = np.minimum(np.searchsorted(X[second, 0], X[first, 0]), len(second) - 1)
    earlier = np.maximum(nearest - 1, 0)
    misses = np.abs(X[second[[earlier, nearest]], 0] - X[first, 0])
    nearest, misses = np.where(misses[0] < misses[1], earlier, nearest), misses.min(axis=0)
    shared = np.flatnonzero(misses <= misses.min() + 1e-6 * np.ptp(X[first, 0]))
    some = shared[np.linspace(0, len(shared) - 1, 4).astype(int)]
    return float(np.mean([_distance(snapshots, first[row], second[nearest[row]]) for row in some]))


def _without_twins(
    X: Array, snapshots: Snapshots, family: list[_Piece], other: _Piece
) -> list[_Piece]:
    """Keep the longest of runs that are nearly the same, with what the others add to its times."""
    (main, *rest), runs = family, []
    rows, usual = [main.rows], _apart(X, snapshots, main.rows, other.rows)
    start, end = X[main.rows[[0, -1]], 0]
    for piece in rest:
        if _apart(X, snapshots, main.rows, piece.rows) <= 10 * _NEAR_RUNS * usual:
            times = X[piece.rows, 0]
            rows.append(piece.rows[(times < start) | (times > end)])
            continue
        runs.append(piece)
        warnings.warn(
            f"The runs at parameters {main.parameters.tolist()} and {piece.parameters.tolist()} "
            "are far closer than the others, yet their snapshots differ about as much. Predictions "
            "near them will swing. Drop one, or add to X the parameter that tells them apart.",
            stacklevel=5,
        )
    return [_Piece(main.parameters, _in_order(X, rows)), *runs]


def _without_repeats(X: Array, snapshots: Snapshots, rows: Rows) -> Rows:
    """Drop the earlier of two snapshots at nearly the same time, as a restart leaves them."""
    times = X[rows, 0]
    steps = np.diff(times)
    if not len(steps) or steps.min() > max(
        _NEAR_STEPS * steps.max(), 4 * np.spacing(np.abs(times).max())
    ):
        return rows
    is_same = steps <= 4 * np.spacing(np.abs(times[1:]))
    # Beside the longer of the two steps on each side, so that a time may come three times.
    padded = np.r_[0, 0, steps, 0, 0]
    before, after = np.maximum(padded[:-4], padded[1:-3]), np.maximum(padded[3:-1], padded[4:])
    # At an end there is one side only, where an adaptive step may really grow a hundredfold.
    around = np.maximum(np.minimum(before, after), 1e-3 * np.maximum(before, after))
    is_near = is_same | (steps < _NEAR_STEPS * around)
    if not is_near.any():
        return rows
    kept = np.r_[~is_near, True]
    places, size = np.flatnonzero(kept), np.linalg.norm(np.nan_to_num(snapshots.read(rows[:1])))
    moves = max(_distance(snapshots, rows[0], row) for row in rows[[len(rows) // 3, -1]])
    differing = []
    for index in np.flatnonzero(is_near):
        pair = rows[index : index + 2]
        apart = _distance(snapshots, *pair)
        if apart > max(1e-5 * size, 0.01 * moves):
            place = int(np.searchsorted(places, index))
            neighbours = rows[places.take([place - 1, place + 1], mode="clip")]
            if apart > max(_distance(snapshots, pair[1], row) for row in neighbours) / 4:
                differing.append((pair, is_same[index]))
    for pair in (pair for pair, same in differing if same):
        raise ValueError(
            f"Rows {pair[0]} and {pair[1]} hold different snapshots at the same time and "
            f"parameters, {describe(X[pair[0]])}. Drop one, or add to X the parameter "
            "that tells their runs apart."
        )
    if differing:
        pair = differing[0][0]
        warnings.warn(
            f"Rows {pair[0]} and {pair[1]} hold different snapshots at almost the same time and "
            f"parameters, {describe(X[pair[0]])}, so row {pair[0]} is left out. If the field jumps "
            "there, fit a model to each side; after a restart, drop the rows that it replaced.",
            stacklevel=4,
        )
    # The run still begins when it did.
    if not kept[0] and not is_same[: places[0]].all() and len(places) > 1:
        kept[[0, places[0]]] = True, False
    return rows[kept]


def distinct_runs(X: Array, snapshots: Snapshots) -> tuple[Array, list[Rows]]:
    """As `split_runs`, less rows that repeat others. Different ones at one point are an error."""
    families, runs = _families(X), []
    heads = _scaled(np.array([family[0].parameters for family in families]))
    for index, family in enumerate(families):
        if len(family) == 1 or _is_refined(X, family):
            runs += family
        elif not _are_twins(X, family):
            runs.append(_joined(X, family))
        elif len(families) == 1:
            runs += family
        else:
            nearest = np.argsort(np.linalg.norm(heads - heads[index], axis=1))[1]
            runs += _without_twins(X, snapshots, family, families[nearest][0])
    return _sorted([run._replace(rows=_without_repeats(X, snapshots, run.rows)) for run in runs])
