"""The errors of held-out runs, carried to other parameters.

To hold out a run is to change weights: the others gain those with which they predict it, and it
loses one. A small share of that change, added to the weights at a query, shows what the same share
of the run's error does there. A clock that is off by a whole period then still counts in
proportion, and its error falls in the query's own phase.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import lru_cache

import numpy as np

from sklrom._core.coordinates import Array
from sklrom._core.grouping import distinct_rows
from sklrom.interpolation._runs._blend import Blend
from sklrom.interpolation._runs._runs import Indices, Runs
from sklrom.interpolation._schemes._scheme import Scheme

#: Gives the runs that predict a run when it is held out.
Split = Callable[[int], Indices]
# Each entry has a number for every run.
_MOST_CACHED = 1024


@dataclass(eq=False, kw_only=True)
class _ShiftedRuns(Runs):
    """Runs whose points may have three more columns: a split, a held-out run, and its share."""

    plain: Runs
    splits: Sequence[Split]

    def __post_init__(self) -> None:
        super().__post_init__()
        self._change = lru_cache(_MOST_CACHED)(self._held_out)
        if self.models is self.plain.models:
            self.stack = self.plain.stack

    def _held_out(self, some: bytes, scheme: Scheme, split: int, run: int) -> Array:
        runs, parameters = np.frombuffer(some, np.intp), self.parameters
        if run not in runs:  # It has no data at this time, or no clock, so a neighbour stands in.
            apart = (parameters[runs] - parameters[run]) / (np.ptp(parameters, axis=0) + 1e-300)
            run = int(runs[np.square(apart).sum(axis=1).argmin()])
        change, is_kept = np.zeros(len(runs)), np.isin(runs, self.splits[split](run))
        if is_kept.any():
            (change[is_kept],) = self.plain._linear_weights(
                runs[is_kept], scheme, parameters[[run]]
            )
            change[runs == run] = -1
        return change

    def _linear_weights(self, runs: Indices, scheme: Scheme, points: Array) -> Array:
        count = self.parameters.shape[1]
        distinct, index = distinct_rows(points[:, :count])
        weights = self.plain._linear_weights(runs, scheme, distinct)[index]
        if points.shape[1] > count:
            key, folds = runs.tobytes(), points[:, -3:-1].astype(int).tolist()
            weights += points[:, -1:] * np.array([self._change(key, scheme, *at) for at in folds])
        return weights

    def groups(
        self, X: Array, scheme: Scheme, among: Indices | None = None
    ) -> Iterator[tuple[Indices, Indices]]:
        return self.plain.groups(X[:, : 1 + self.parameters.shape[1]], scheme, among)


class HeldOutErrors:
    """Holds out runs of a `blend`, in each of the ways that `splits` give."""

    def __init__(self, blend: Blend, splits: Sequence[Split]) -> None:
        shared = {part.name: getattr(blend.runs, part.name) for part in fields(Runs)}
        runs = _ShiftedRuns(**shared, plain=blend.runs, splits=splits)
        self._blend = type(blend)(runs, blend.state)

    def __call__(self, X: Array, splits: Indices, runs: Indices, shares: Array) -> Array:
        """Give `shares` of the errors of `runs`, with shape (n_rows, n_errors, n_outputs).

        `runs` and `shares` have a row for each of `X`, and a column for each of `splits`.
        """
        folds = np.stack(np.broadcast_arrays(splits, runs, shares), axis=2)
        # The prediction comes first, with a share of nothing.
        folds = np.concatenate([folds[:, :1] * [1, 1, 0], folds], axis=1)
        rows = np.column_stack([X.repeat(folds.shape[1], axis=0), folds.reshape(-1, 3)])
        values = self._blend.predict(rows).reshape(len(X), folds.shape[1], -1)
        return values[:, 1:] - values[:, :1]
