"""A path from the latent vector straight to the field, solved by least squares.

Gradient descent is slow to remove the last part of an error. What a trained decoder still misses
is therefore regressed on radial features of the latent vector, in one linear solve.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import linalg
from torch import Tensor, nn

from sklrom._core.coordinates import Array
from sklrom._core.memory import row_batches

# On 80 runs of Burgers with a source, twice the rows lower the validation error by 5% and twice the
# centres by 2%, while half of them raise it by 11% and 6%.
MOST_ROWS = 2048
_MOST_CENTRES = 512
# The path stores a whole field for each rank: on a large grid, most of the model's size.
_SMALLEST_RANK, _LARGEST_RANK = 16, 128
# Three times the largest rank, so that the sketch has room for the directions that are kept.
_SKETCH = 384
# In whitened units. On the same runs, 0.1 and 1 raise the validation error by 6% and 7%.
WIDTH = 0.3
# Candidates for the leave-one-out choice, as shares of the largest singular value.
_RIDGES = 10.0 ** -np.arange(1.0, 7.0)


class SkipPath(NamedTuple):
    """The map ``features(latent) @ mixing @ fields``. `fields` is empty if `mixing` ends it."""

    whitening: Array
    centres: Array
    mixing: Array
    fields: NDArray[np.float32]


def _features(points: Tensor, centres: Tensor) -> Tensor:
    """Inverse multiquadrics about the centres, which fade far from the training data."""
    squares = torch.cdist(points, centres, compute_mode="donot_use_mm_for_euclid_dist").square()
    return (squares + WIDTH**2).rsqrt()


class SkipDecoder(nn.Module):
    """A trained decoder's `layers`, with the path added to what they give."""

    def __init__(self, layers: nn.Module, path: SkipPath) -> None:
        super().__init__()
        self.layers = layers
        for name, values in path._asdict().items():
            self.register_buffer(name, torch.from_numpy(np.require(values, requirements="W")))

    def forward(self, latent: Tensor) -> Tensor:
        whitening, centres, mixing, fields = self.buffers(recurse=False)
        extra = _features(latent.to(whitening) @ whitening, centres) @ mixing
        if fields.numel():
            extra = extra.to(fields) @ fields
        return self.layers(latent).add_(extra)


def _spread_out(points: Array, count: int) -> NDArray[np.intp]:
    """Pick points one by one, each the farthest from those before."""
    chosen, distances = [0], np.full(len(points), np.inf)
    while len(chosen) < count:
        distances = np.minimum(distances, np.square(points - points[chosen[-1]]).sum(axis=1))
        chosen.append(int(distances.argmax()))
    return np.unique(chosen)


def _choose_ridge(basis: Array, values: Array, misses: Array) -> float | None:
    """Give the ridge of least leave-one-out error, or None if the path does better to be zero."""
    projected, errors = basis.T @ misses, []
    for ridge in _RIDGES * values[0]:
        shrunk = basis * (values**2 / (values**2 + ridge**2))
        leverage = (shrunk * basis).sum(axis=1)
        errors.append(np.mean(np.linalg.norm(misses - shrunk @ projected, axis=1) / (1 - leverage)))
    if min(errors) >= np.linalg.norm(misses, axis=1).mean():
        return None
    return float(_RIDGES[np.argmin(errors)] * values[0])


def solve_skip(
    encode_and_miss: Callable[[NDArray[np.intp]], tuple[NDArray[Any], NDArray[Any]]],
    shape: tuple[int, int],
    seed: int,
    n_bridges: int = 0,
) -> SkipPath | None:
    """Fit the path to the snapshots of a matrix of `shape`, or give None if it would not help.

    `encode_and_miss` gives the latent vectors of some rows, and what the decoder misses of them.
    It takes numbers past the last row for `n_bridges` bridges, which are all used.
    """
    generator = np.random.default_rng(seed)
    rows, n_features = np.sort(generator.permutation(shape[0])[:MOST_ROWS]), shape[1]
    if len(rows) < 16:
        return None
    rows = np.append(rows, shape[0] + np.arange(n_bridges))
    batches = row_batches(len(rows), 8 * n_features)
    # Summing cells with random signs into a few buckets keeps the norms that the choices need.
    is_narrow = n_features <= _SKETCH
    signs = generator.choice(np.array([-1, 1], np.float32), n_features)
    order, starts = generator.permutation(n_features), np.arange(_SKETCH) * n_features // _SKETCH
    parts = []
    for batch in batches:
        latent, missed = encode_and_miss(rows[batch])
        if not is_narrow:
            missed = np.add.reduceat(missed[:, order] * signs, starts, axis=1)
        parts.append((latent, missed))
    latent, misses = (np.concatenate(part, dtype=float) for part in zip(*parts, strict=True))

    _, spreads, axes = linalg.svd(latent - latent.mean(axis=0), full_matrices=False)
    if not spreads[0]:
        return None
    whitening = axes.T / np.maximum(spreads, 1e-3 * spreads[0]) * np.sqrt(len(rows) / len(spreads))
    points = latent @ whitening
    centres = points[_spread_out(points, min(_MOST_CENTRES, len(rows) // 2))]
    path = SkipPath(whitening, centres, np.empty((0, 0)), np.empty((0, 0), np.float32))
    features = _features(torch.from_numpy(points), torch.from_numpy(centres)).numpy()
    basis, values, right = linalg.svd(features, full_matrices=False)
    ridge = _choose_ridge(basis, values, misses)
    if ridge is None:
        return None
    to_weights = right.T * (values / (values**2 + ridge**2))
    projected = basis.T @ misses
    if is_narrow:
        return path._replace(mixing=to_weights @ projected)

    # Keep the leading directions of the fitted values, and find their fields in a second pass.
    shrunk = (values**2 / (values**2 + ridge**2))[:, None] * projected
    rank = min(max(len(rows) // 8, _SMALLEST_RANK), _LARGEST_RANK)
    leading = linalg.svd(shrunk, full_matrices=False)[0][:, :rank]
    row_weights = (basis @ leading).astype(np.float32)
    fields = np.zeros((leading.shape[1], n_features), np.float32)
    for batch in batches:
        fields += row_weights[batch].T @ encode_and_miss(rows[batch])[1]
    return path._replace(mixing=to_weights @ leading, fields=fields)
