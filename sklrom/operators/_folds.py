"""Which runs, or parts of runs, are held out."""

from typing import NamedTuple

import numpy as np

from sklrom.operators._runs import Run

# These bound the cost: the folds of a trial and of the error bars, and the runs of a fold.
_MOST_FOLDS, _ERROR_FOLDS, _MOST_SIMULATED = 3, 8, 3


class Fold(NamedTuple):
    """The numbers of the runs that are not fitted, and the runs to simulate."""

    left_out: list[int]
    held_out: list[Run]

    def kept(self, runs: list[Run]) -> list[Run]:
        """Give those of `runs` that are fitted."""
        return [run for index, run in enumerate(runs) if index not in self.left_out]


def _at_ends(runs: list[Run]) -> np.ndarray:
    """For each run, whether it has the least or the greatest value of each parameter."""
    points = np.array([run.parameters[0] for run in runs])
    return np.hstack([points == points.min(axis=0), points == points.max(axis=0)])


def _within_the_others(runs: list[Run]) -> np.ndarray:
    """The runs that it takes no extrapolation to reach, or else all."""
    at_ends = _at_ends(runs)
    within = np.flatnonzero(~at_ends[:, at_ends.sum(axis=0) == 1].any(axis=1))
    return within if len(within) else np.arange(len(runs))


def _deal(runs: list[Run], eligible: np.ndarray, count: int, n_folds: int) -> list[Fold]:
    """Spread `count` of the `eligible` runs over the folds. Those without gaps come first."""
    whole = eligible[[runs[index].is_known is None for index in eligible]]
    eligible = whole if len(whole) >= min(len(eligible), _MOST_FOLDS) else eligible
    chosen = eligible[np.linspace(0, len(eligible) - 1, count).round().astype(int)]
    groups = [np.unique(chosen)[fold::n_folds].tolist() for fold in range(n_folds)]
    return [Fold(group, [runs[index].unbroken() for index in group]) for group in groups if group]


def _in_parts(runs: list[Run], n_parts: int) -> tuple[list[Run], list[Fold]]:
    """Cut each run into parts, and hold out each part in turn."""
    parts: list[Run] = []
    folds = []
    for run in runs:
        whole = run.unbroken()
        cuts = np.linspace(whole.first, len(whole.states) - 1, n_parts + 1).astype(int)
        # What lies beyond the unbroken stretch goes with the part next to it.
        ends = [0, *cuts[1:-1], len(run.states) - 1]
        for index in range(n_parts):
            if cuts[index] < cuts[index + 1]:
                folds.append(Fold([len(parts)], [whole.between(*cuts[index : index + 2])]))
            parts.append(run.between(*ends[index : index + 2]))
    return parts, folds


def search_folds(runs: list[Run]) -> tuple[list[Run], list[Fold]]:
    """Give the runs to fit to in trials, and the folds. One run gives up its last quarter."""
    if len(runs) == 1:
        parts, folds = _in_parts(runs, 4)
        return [runs[0].between(0, parts[-1].first), parts[-1]], [folds[-1]._replace(left_out=[1])]
    if len(runs) == 2:  # What one run alone can teach says little of two, so halves take turns.
        return _in_parts(runs, 2)
    inner = np.flatnonzero(~_at_ends(runs).any(axis=1))
    inner = inner if len(inner) >= 2 else _within_the_others(runs)
    count = min(len(inner), _MOST_FOLDS * int(np.clip(len(runs) // 5, 1, _MOST_SIMULATED)))
    # A fold that leaves out a tenth of the runs fits nearly the same map as all of them do.
    return runs, _deal(runs, inner, count, min(_MOST_FOLDS, -(-10 * count // len(runs))))


def error_folds(runs: list[Run]) -> tuple[list[Run], list[Fold]]:
    """As `search_folds`, with more held out, to measure the errors of the chosen map."""
    if len(runs) <= 2:
        return _in_parts(runs, 4 // len(runs))
    eligible = _within_the_others(runs)
    eligible = eligible if len(eligible) > 1 else np.arange(len(runs))
    count = min(_ERROR_FOLDS * _MOST_SIMULATED, len(eligible))
    return runs, _deal(runs, eligible, count, _ERROR_FOLDS)
