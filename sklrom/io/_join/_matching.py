"""The same points or cells under two numberings, matched by their numbers or their positions."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from sklrom.io._geometry import Nodes, sites_of

# Two files agree on a position to five printed digits, and to a tenth of the way to the next one.
PRINTED, _OF_SPACING = 1e-4, 0.1
# Enough points to tell a shuffle from a motion, at a cost that does not grow with the cloud.
_N_SAMPLED = 256
# Squares of larger coordinates could overflow.
_HUGE = 1e100


class Match(NamedTuple):
    """How values in another numbering are put in the order of a reference."""

    # None where they are in that order.
    take: NDArray[np.intp] | None = None
    # Pairs of copies of one position that nothing tells apart, of shape (2, n_pairs).
    twins: NDArray[np.intp] = np.empty((2, 0), np.intp)
    has_moved: bool = False

    def after(self, earlier: "Match") -> "Match":
        """This match, continued to the reference of the `earlier` one."""
        if self.take is None:
            return earlier._replace(has_moved=self.has_moved)
        return self if earlier.take is None else self._replace(take=self.take[earlier.take])

    def apply(self, values: NDArray[Any], label: str = "") -> NDArray[Any]:
        """Reorder the last axis of `values`, whose twins must agree for the choice to be safe."""
        if self.twins.size:
            one, other = (np.take(values, side, axis=-1) for side in self.twins)
            peak = np.fmax.reduce(np.abs(values), axis=-1, keepdims=True)
            differ = np.abs(one - other) > PRINTED * peak
            if (differ | (np.isnan(one) != np.isnan(other))).any():
                raise ValueError(
                    f"{label} has different values at one position, as where each partition "
                    "interpolates by itself, so it cannot be matched. Read the cell values, or "
                    "sample onto one mesh with load_runs(..., mesh='first')."
                )
        return values if self.take is None else np.take(values, self.take, axis=-1)


def match_numbers(ours: NDArray[Any] | None, theirs: NDArray[Any] | None) -> Match | None:
    """Match two lists of node numbers, or give None unless they hold the same ones, once each."""
    if ours is None or theirs is None:
        # Rows without numbers are in the order of their numbers.
        known = theirs if ours is None else ours
        return Match() if known is None or (np.diff(known[:, 0]) >= 0).all() else None
    if np.array_equal(ours, theirs):
        return Match()
    our_order, their_order = np.lexsort(ours.T), np.lexsort(theirs.T)
    ordered = ours[our_order]
    if not np.array_equal(ordered, theirs[their_order]):
        return None
    is_unique = np.diff(ordered, axis=0).any(axis=1).all()
    return Match(their_order[np.argsort(our_order)]) if is_unique else None


def match_positions(reference: Nodes, other: Nodes) -> Match | None:
    """Match `other` to `reference`, or give None if they do not lie at the same positions.

    Either may hold a position several times, as on the boundaries between partitions.
    """
    ours, theirs = reference.positions, other.positions
    same_cells = reference.topology == other.topology and ours.shape == theirs.shape
    if same_cells and theirs.size and np.array_equal(ours, theirs, equal_nan=True):
        return Match()
    if not (theirs.size and np.abs(ours).max() < _HUGE and np.abs(theirs).max() < _HUGE):
        return None
    # Two short cuts: a few positions show most other meshes, and sorting pairs exact copies.
    reach = PRINTED * np.abs(theirs).max()
    if any(
        np.abs(theirs - one).max(axis=1).min() > reach
        for one in ours[len(ours) // 7 :: len(ours) // 3 + 1]
    ):
        return None
    if (exact := match_numbers(ours, theirs)) is not None and exact.take is not None:
        return exact
    sites = sites_of(theirs)
    _, firsts, copies = np.unique(sites, return_index=True, return_counts=True)
    tree = KDTree(theirs[firsts])
    spacing = tree.query(theirs[firsts], k=2)[0][:, 1]
    tolerance = np.minimum(reach, _OF_SPACING * spacing)
    distance, found = tree.query(ours, distance_upper_bound=2 * tolerance.max() or np.inf)
    if np.isinf(distance).any() or (distance > tolerance[found]).any():
        return None
    if len(np.unique(found)) < len(firsts):
        return None
    if same_cells and np.array_equal(found, sites):
        return Match()

    take = firsts[found]
    # The two sides of a crack or a discontinuous element differ in the cells that they touch.
    unsure = np.flatnonzero(copies[found] > 1)
    candidates = np.flatnonzero(copies[sites] > 1)
    if unsure.size:
        tree = KDTree(np.hstack([theirs[candidates], other.anchors[candidates]]))
        gaps, nearest = tree.query(np.hstack([ours[unsure], reference.anchors[unsure]]), k=2)
        allowed = 2 * tolerance[found[unsure]]
        sure = (gaps[:, 0] <= allowed) & (gaps[:, 1] > allowed)
        take[unsure[sure]] = candidates[nearest[sure, 0]]
        candidates = candidates[np.isin(sites[candidates], found[unsure[~sure]])]
    return Match(take, np.stack([firsts[sites[candidates]], candidates]))


def match_nodes(ours: Nodes, theirs: Nodes, by_number: Match | None, motion: str) -> Match | None:
    """Match by the cells, the numbers or the positions, whichever is certain.

    `motion` is "none" where the nodes must stay in place, else "possible", or "known".
    """
    if ours.topology == theirs.topology and not ours.is_loose:
        # Cells that join the same points follow the material, however far a rotor has turned.
        listed, is_certain = Match(), motion != "none"
    elif by_number is None or (by_number.take is None and ours.topology != theirs.topology):
        return match_positions(ours, theirs)
    else:
        listed, is_certain = by_number, motion == "known"
    if not is_certain:
        if np.array_equal(ours.positions.T, listed.apply(theirs.positions.T), equal_nan=True):
            return listed
        if (match := match_positions(ours, theirs)) is not None or motion == "none":
            return match
    return listed._replace(has_moved=True)


def is_shuffled(before: NDArray[np.float64], after: NDArray[np.float64]) -> bool:
    """Whether rows that were neighbours now lie more like any two rows than like neighbours."""
    rows = np.random.default_rng(0).choice(len(before), min(len(before), _N_SAMPLED), False)
    before, after = (np.nan_to_num(one[rows]).clip(-_HUGE, _HUGE) for one in (before, after))
    nearest = KDTree(before).query(before, k=min(2, len(rows)))[1].reshape(len(rows), -1)[:, -1]

    def closeness(points: NDArray[np.float64]) -> float:
        near, anywhere = points[nearest], np.roll(points, 1, axis=0)
        gaps = [np.linalg.norm(points - other, axis=1).mean() for other in (near, anywhere)]
        return gaps[0] / (gaps[1] or 1)

    return closeness(after) > max((closeness(before) + 1) / 2, 2 * closeness(before))
