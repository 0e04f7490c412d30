"""The same points or cells under two numberings, matched by their positions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from sklrom.io._geometry import Nodes, sites_of

# Two files agree on a position to five printed digits, and to a tenth of the way to the next one.
_PRINTED, _OF_SPACING = 1e-4, 0.1


@dataclass(frozen=True)
class Match:
    """How values in another numbering are put in the order of a reference."""

    take: NDArray[np.intp]
    # Pairs of copies of one position that nothing tells apart, of shape (2, n_pairs).
    twins: NDArray[np.intp]

    def after(self, earlier: "Match | None") -> "Match":
        """This match, continued to the reference of the `earlier` one."""
        return self if earlier is None else Match(self.take[earlier.take], self.twins)

    def apply(self, values: NDArray[Any], label: str) -> NDArray[Any]:
        """Reorder the last axis of `values`, whose twins must agree for the choice to be safe."""
        if self.twins.size:
            one, other = (np.take(values, side, axis=-1) for side in self.twins)
            peak = np.fmax.reduce(np.abs(values), axis=-1, keepdims=True)
            differ = np.abs(one - other) > _PRINTED * peak
            if (differ | (np.isnan(one) != np.isnan(other))).any():
                raise ValueError(
                    f"{label} is numbered differently from the data before it, and has different "
                    "values at one position, as where each partition interpolates by itself, so "
                    "it cannot be matched. Read the cell values, or sample onto one mesh with "
                    "load_runs(..., mesh='first')."
                )
        return np.take(values, self.take, axis=-1)


def _in_order(n_nodes: int) -> Match:
    return Match(np.arange(n_nodes), np.empty((2, 0), np.intp))


def match_nodes(reference: Nodes, other: Nodes) -> Match | None:
    """Match `other` to `reference`, or give None if they do not lie at the same positions.

    Either may hold a position several times, as on the boundaries between partitions.
    """
    ours, theirs = reference.positions, other.positions
    same_cells = reference.topology == other.topology and ours.shape == theirs.shape
    if same_cells and np.array_equal(ours, theirs):
        return _in_order(len(ours))
    if not (np.isfinite(ours).all() and np.isfinite(theirs).all()):
        return None
    sites = sites_of(theirs)
    _, firsts, copies = np.unique(sites, return_index=True, return_counts=True)
    tree = KDTree(theirs[firsts])
    spacing = tree.query(theirs[firsts], k=2)[0][:, 1]
    tolerance = np.minimum(_PRINTED * np.abs(theirs).max(), _OF_SPACING * spacing)
    distance, found = tree.query(ours)
    if (distance > tolerance[found]).any() or len(np.unique(found)) < len(firsts):
        return None
    if same_cells and np.array_equal(found, sites):
        return _in_order(len(ours))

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


def keeps_neighbours(before: Nodes, after: Nodes) -> bool:
    """Whether most points of a cloud that has moved are still nearest to where they were."""
    distance = KDTree(before.positions).query(after.positions)[0]
    own = np.linalg.norm(after.positions - before.positions, axis=1)
    return bool(np.mean(own <= distance * (1 + 1e-9)) > 0.5)
