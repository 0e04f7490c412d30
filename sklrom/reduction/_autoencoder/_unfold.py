"""Finding a fold in a trained latent space, and coordinates that have none.

A net that starts from random weights can give distant snapshots the same latent vector, and no
small step undoes that. Distances along the data do not fold so. The chart that keeps them is that
of J. B. Tenenbaum, V. de Silva and J. C. Langford's Isomap.

Coordinates are judged by held-out error: how well each snapshot is interpolated from the others
that lie nearest to it in those coordinates.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import linalg
from scipy.sparse import csgraph
from sklearn.metrics import euclidean_distances, pairwise_distances_argmin
from torch import Tensor

from sklrom._core.coordinates import Array
from sklrom.reduction._autoencoder._batches import Indices

# Shortest paths and the chart's eigenproblem cost up to the cube of this.
_MOST_ROWS = 400
_GRAPH_DEGREES = (4, 8)  # For each latent variable. Held-out error picks one.
_DECODER_SLACK = 2.0  # A decoder that is further from what its latent space allows lacks training.
_LEAST_GAIN = 1.5  # The factor by which a chart must win to be worth a second training.
# The guide has half the training to unfold the net, which has the other half to settle without it.
_GUIDED_SHARE = 0.5


class Guide(NamedTuple):
    """A pull of each training row's latent vector towards its place in a `chart`."""

    chart: NDArray[np.float32]

    def __call__(self, latent: Tensor, rows: Indices, progress: float) -> Tensor:
        """Give the penalty, which is gone halfway through training so that the net can settle."""
        weight = max(0.0, 1 - progress / _GUIDED_SHARE)
        target = torch.from_numpy(self.chart[rows]).to(latent.device)
        return weight * (latent - target).square().sum(1).mean()


def _nearest(distances: Array, count: int) -> Indices:
    others = distances + np.diag(np.full(len(distances), np.inf))
    return np.argpartition(others, count - 1, axis=1)[:, :count]


def held_out_error(points: Array, fields: Array) -> float:
    """The RMS error of interpolating each of `fields` linearly from its neighbours in `points`."""
    count = 2 * points.shape[1] + 1
    near = _nearest(euclidean_distances(points), count)
    offsets = points[near] - points[:, None]
    gram = offsets @ offsets.transpose(0, 2, 1)
    ridge = 1e-3 * np.trace(gram, axis1=1, axis2=2)[:, None, None] + 1e-30
    weights = np.linalg.solve(gram + ridge * np.eye(count), np.ones((len(gram), count, 1)))[..., 0]
    blend = np.zeros((len(points), len(points)))
    np.put_along_axis(blend, near, weights / weights.sum(axis=1, keepdims=True), axis=1)
    return float(np.sqrt(np.mean(np.square(blend @ fields - fields))))


def _linear_error(fields: Array, rank: int) -> float:
    """The RMS error of the best linear reconstruction of that `rank`."""
    centred = fields - fields.mean(axis=0)
    centred = centred if len(centred) < centred.shape[1] else centred.T
    return float(np.sqrt(np.abs(linalg.eigvalsh(centred @ centred.T)[:-rank]).sum() / fields.size))


def _chart(distances: Array, degree: int, n_latent: int) -> Array:
    """Points as far apart as the shortest paths through each row's `degree` neighbours."""
    graph = csgraph.minimum_spanning_tree(distances).toarray()  # It keeps the graph in one piece.
    near = _nearest(distances, degree)
    np.put_along_axis(graph, near, np.take_along_axis(distances, near, axis=1), axis=1)
    squares = np.square(csgraph.shortest_path(graph, directed=False))
    gram = (squares.mean(0) + squares.mean(1)[:, None] - squares.mean() - squares) / 2
    values, vectors = linalg.eigh(gram, subset_by_index=(len(gram) - n_latent, len(gram) - 1))
    return vectors * np.sqrt(np.maximum(values, 0) / values[-1] * len(gram))


def rows_to_compare(cells: Array, rows: Indices) -> Indices:
    """Give the first few hundred of `rows`, less those whose `cells` repeat another's."""
    return np.sort(list({cells[row].tobytes(): row for row in rows[:_MOST_ROWS]}.values()))


def plan_guide(
    cells: Array,
    rows: Indices,
    n_latent: int,
    loss: float,
    encode_and_miss: Callable[[Indices], tuple[Array, Array]],
) -> Guide | None:
    """Give a guide for a second training if a fold is what limits the first, and otherwise None.

    `cells` holds some cells of every snapshot, and `rows` are the training rows, shuffled.
    `loss` is that of the net's best epoch, in the units of `cells`.
    `encode_and_miss` gives the latent vectors of some rows, and the net's errors in their cells.
    """
    rows = rows_to_compare(cells, rows)
    fields = cells[rows]
    # A net that does worse than POD has had too little training to be judged.
    if len(rows) < 8 * (n_latent + 1) or loss > (linear_error := _linear_error(fields, n_latent)):
        return None
    latent, missed = encode_and_miss(rows)
    net_error = np.sqrt(np.mean(np.square(missed)))
    latent_error = held_out_error(latent.astype(float), fields)
    if net_error > min(linear_error, _DECODER_SLACK * latent_error):
        return None
    distances = euclidean_distances(fields)
    distances = distances / (distances.max() or 1.0) + 1e-6  # A graph takes zero for no edge.
    charts = [_chart(distances, degree * n_latent, n_latent) for degree in _GRAPH_DEGREES]
    errors = [held_out_error(chart, fields) for chart in charts]
    if not _LEAST_GAIN * min(errors) < min(net_error, latent_error):
        return None
    chart = charts[np.argmin(errors)][pairwise_distances_argmin(cells, fields)]
    return Guide(chart.astype(np.float32))
