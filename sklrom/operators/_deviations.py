"""The errors of simulations, as deviations: vectors whose outer products sum to a covariance."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sklrom._core.coordinates import Array
from sklrom._core.memory import row_batches
from sklrom.operators._error_bars import ErrorBars
from sklrom.operators._map import Map, simulate_runs
from sklrom.operators._rows import Rows
from sklrom.operators._runs import Run
from sklrom.operators._simulator import Query, Simulator, diverged_size


class Deviations(NamedTuple):
    """Those of the states at some `rows` of one run, with shapes (n_rows, n_vectors, n_outputs)."""

    rows: NDArray[np.intp]
    #: Each of these is a history: it follows one other simulation through the run.
    histories: Array
    #: These hold for one row at a time.
    local: Array

    @property
    def vectors(self) -> Array:
        """Both kinds."""
        return np.concatenate([self.histories, self.local], axis=1)


def fewer_vectors(vectors: Array) -> Array:
    """Give deviations with the same covariances, and no more vectors than each has entries."""
    return (
        np.asarray(np.linalg.qr(vectors, "r")) if vectors.shape[1] > vectors.shape[2] else vectors
    )


def _moved(simulator: Simulator, query: Query, vectors: Array) -> list[tuple[Map, Run]]:
    """The run of `query`, from starts that are moved by each of `vectors`."""
    starts = query.run.states + simulator.frame(simulator.frame.centre + vectors)
    return [(query.found, query.run._replace(states=start[None])) for start in starts]


def start_effects(simulator: Simulator, lengths: list[int]) -> list[Array]:
    """Give errors of the scaled variables that an interpolated start may cause, in runs so long."""
    runs, effects = simulator.starts.runs, []
    points = runs.unseen_points(len(lengths)) if len(runs.parameters) > 2 else runs.parameters
    points = points[np.arange(len(lengths)) % len(points)]
    moves = [vectors.sum(axis=0) for vectors in simulator.starts.deviations(points)]
    for length, point, move in zip(lengths, points, moves, strict=True):
        times, (state,) = (
            np.array([0, length * simulator.step]),
            runs.predict(np.r_[0, point][None]),
        )
        given = Rows(0, np.arange(2), times, point, np.empty((2, 0)))
        query = simulator.query(given, state, origin=0, is_given=False)
        still, moved = simulate_runs(_moved(simulator, query, np.array([0 * move, move])))
        effects.append((moved - still)[:length])
    return effects


def _histories(
    simulator: Simulator, bars: ErrorBars, queries: list[Query], paths: list[Array]
) -> Iterator[Array]:
    """For each run, deviations of its scaled variables by the folds' maps, and by its start."""
    starts = [np.zeros((0, len(simulator.frame.centre)))] * len(queries)
    if queries[0].initial is None:
        starts = simulator.starts.deviations(np.array([own.given.parameters for own in queries]))
    groups = [
        [(own, query.run) for own in bars.maps_like(query.found)] + _moved(simulator, query, moves)
        for query, moves in zip(queries, starts, strict=True)
    ]
    pairs, count = [pair for group in groups for pair in group], len(bars.folds)
    reach = diverged_size(queries)
    results = iter(simulate_runs(pairs, 2 * reach) if pairs else [])
    for query, path, group in zip(queries, paths, groups, strict=True):
        others = [np.vstack([run.states, next(results)])[: len(path)] for _, run in group]
        # Unlike the model, the folds' maps were not screened, so the odd one may be unstable.
        stable = [other for other in others[:count] if np.abs(other).max() < reach]
        moves = bars.spread(stable if 2 * len(stable) > count else others[:count])
        moves += [other - path for other in others[count:]]
        yield query.at_rows(np.stack(moves, axis=1) if moves else path[:, None][:, :0])


def deviations(
    simulator: Simulator, queries: list[Query], paths: list[Array]
) -> Iterator[Deviations]:
    """Give those of the simulations `paths` of `queries`, a batch of rows at a time."""
    if (bars := simulator.error_bars) is None:
        raise ValueError(
            "return_std=True needs error bars, but this OperatorRegressor was saved by a release "
            "that measured none. Fit it again."
        )
    undo, n_outputs = simulator.frame.undo_change, len(simulator.frame.centre)
    for batch in row_batches(len(queries), 512 * max(path.size for path in paths)):
        some, own = queries[batch], paths[batch]
        histories = _histories(simulator, bars, some, own)
        for query, path, history in zip(some, own, histories, strict=True):
            features = bars.features_of(query.run, path[1:])
            for part in row_batches(
                len(history), 32 * (bars.n_near * n_outputs + len(bars.errors))
            ):
                local = undo(fewer_vectors(bars.local(features, query.steps[part])))
                local = np.insert(local, 0, bars.dropped, axis=1)
                yield Deviations(query.given.rows[part], undo(history[part]), local)
