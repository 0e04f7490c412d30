"""Snapshots made up between the runs, which hold the skip path in place where there are no data.

A few runs are thin threads in the latent space, and a prediction lies between them. A path that
is fitted to the threads alone can swing widely there, and holding out snapshots does not show it,
since each has close neighbours on its own thread.

A bridge blends a snapshot with the moments of the nearest runs that look most like it, so that a
moving feature is at one place in all. The same blend of their latent vectors should decode to it.
Bridges are themselves judged by how well they give a run that is held out.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.metrics import pairwise_distances_argmin

from sklrom._core.coordinates import Array
from sklrom._core.memory import row_batches
from sklrom.reduction._autoencoder._batches import Indices
from sklrom.reduction._autoencoder._smoothness import locate_runs

RowMap = Callable[[NDArray[Any]], NDArray[Any]]

# As many as the snapshots that the skip path takes, so that neither kind outweighs the other.
_N_BRIDGES = 2048
# With the run itself, that is a 3 x 3 block of a grid, or two runs on each side along a line.
_RUNS_A_PARAMETER = 4
# Of the Dirichlet law that places a bridge among runs. On nine runs of Burgers with a source, 0.25
# and 1 give the same mean validation error to within 2%.
_SPREAD = 0.5


class Bridges(NamedTuple):
    """The `weights` of all snapshots in each bridge, and their RMS `error` on a held-out run."""

    weights: sparse.csr_array
    error: float


class BridgedRows:
    """The snapshots that `read` gives, of `size` values, and after them their `bridges`."""

    def __init__(
        self, bridges: Bridges, size: int, read: RowMap, encode: RowMap, decode: RowMap
    ) -> None:
        self.n_bridges, n_rows = bridges.weights.shape
        self.weights = sparse.csr_array(sparse.vstack([sparse.identity(n_rows), bridges.weights]))
        self.size, self.read, self.decode = size, read, decode
        batches = [np.arange(n_rows)[batch] for batch in row_batches(n_rows, 8 * size)]
        self.latent = self.weights @ np.concatenate([encode(read(rows)) for rows in batches])

    def encode_and_miss(self, rows: Indices) -> tuple[Array, Array]:
        """Give the latent vectors of `rows`, and what the decoder misses of them."""
        weights = self.weights[rows].tocsc()
        needed = np.flatnonzero(np.diff(weights.indptr))
        missed = -self.decode(self.latent[rows]).astype(float)
        for batch in row_batches(len(needed), 8 * self.size):
            missed += weights[:, needed[batch]] @ self.read(needed[batch])
        return self.latent[rows], missed

    def decoder_error(self) -> float:
        """The RMS error of the decoder on the bridges."""
        rows = np.arange(len(self.latent))[-self.n_bridges :]
        batches = row_batches(len(rows), 8 * self.size)
        squares = sum(np.square(self.encode_and_miss(rows[batch])[1]).sum() for batch in batches)
        return float(np.sqrt(squares / (len(rows) * self.size)))


def _spline_weights(points: Array, queries: Array) -> Array:
    """The weight of each of `points` in a cubic radial spline, at each of `queries`."""

    def terms(at: Array) -> Array:
        return np.column_stack([cdist(at, points) ** 3, np.ones(len(at)), at - points[0]])

    system = np.zeros((len(points) + 1 + points.shape[1],) * 2)
    system[: len(points)] = terms(points)
    system[:, : len(points)] = terms(points).T
    return (terms(queries) @ np.linalg.pinv(system, hermitian=True))[:, : len(points)]


def _match(wanted: Array, run: Array) -> tuple[Indices, Array]:
    """The two steps of `run` between which it passes nearest to each row, and their shares."""
    nearest = pairwise_distances_argmin(wanted, run)
    beside = np.clip(nearest[:, None] + [-1, 1], 0, len(run) - 1)
    steps = run[beside] - run[nearest, None]
    along = np.einsum("ijk,ik->ij", steps, wanted - run[nearest]).clip(0)
    shares = along / np.maximum(np.square(steps).sum(axis=2), np.finfo(float).tiny)
    better = np.arange(len(wanted)), (shares * along).argmax(axis=1)
    share = shares[better].clip(0, 1)
    return np.column_stack([nearest, beside[better]]), np.column_stack([1 - share, share])


def _as_matrix(rows: Indices, weights: Array, n_rows: int) -> sparse.csr_array:
    """One row for each entry of the first axis, which has `weights` in the columns `rows`."""
    owners = np.repeat(np.arange(len(rows)), rows[0].size)
    return sparse.csr_array((weights.ravel(), (owners, rows.ravel())), shape=(len(rows), n_rows))


def plan_bridges(X: Array, fields: Array, seed: int) -> Bridges | None:
    """Give bridges for snapshots at `X`, of which `fields` holds some cells.

    Gives None if there are too few runs to hold one out and blend the rest.
    """
    points, runs = locate_runs(X)
    n_parameters = points.shape[1]
    if len(runs) < n_parameters + 2:
        return None
    generator = np.random.default_rng(seed)
    counts = generator.multinomial(_N_BRIDGES, np.full(len(runs), 1 / len(runs)))
    blocks, errors = [], []
    for run in np.flatnonzero(counts):
        distances = np.linalg.norm(points - points[run], axis=1)
        group = np.argsort(distances, kind="stable")[: 1 + _RUNS_A_PARAMETER * n_parameters]
        own = fields[np.sort(generator.choice(runs[run], counts[run]))]
        found = [_match(own, fields[runs[other]]) for other in group]
        rows = np.stack([runs[at][steps] for at, (steps, _) in zip(group, found, strict=True)], 1)
        shares = np.stack([share for _, share in found], 1)

        held_out = _spline_weights(points[group[1:]], points[[run]])[..., None] * shares[:, 1:]
        missed = _as_matrix(rows[:, 1:], held_out, len(X)) @ fields - own
        errors.append(np.sqrt(np.mean(np.square(missed))))

        corners = generator.choice(group[1:], (len(own), 1 + n_parameters))
        corners[:, 0] = run
        mixes = generator.dirichlet(np.full(1 + n_parameters, _SPREAD), len(own))
        weights = _spline_weights(points[group], np.einsum("ij,ijk->ik", mixes, points[corners]))
        blocks.append(_as_matrix(rows, weights[..., None] * shares, len(X)))
    # The median leaves out the outermost runs, which the others can only extrapolate to.
    return Bridges(sparse.csr_array(sparse.vstack(blocks)), float(np.median(errors)))
