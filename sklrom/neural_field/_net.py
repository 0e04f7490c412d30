"""The net of a neural field, its loss, and its batches."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import skip_init
from torch.utils.data import Dataset

from sklrom._training._net import Net
from sklrom.neural_field._pool import Indices, Pool
from sklrom.neural_field._scaling import Single

#: The batches of an epoch.
N_BATCHES = 50
# The share of the draws that favours unusual values, such as those of a plume in clean air. Each is
# then weighted down again, so the loss is the same, and its gradient is less noisy.
_FAVOURED = 0.8
# Each epoch draws this many times its samples evenly, and picks among those.
_N_OFFERED = 4
_N_VALIDATED = 4096


def make_module(n_inputs: int, width: int, depth: int, n_outputs: int) -> nn.Sequential:
    """Give dense layers with SiLU between them. Their weights are left unset."""
    sizes = pairwise([n_inputs, *[width] * depth, n_outputs])
    pairs = [(skip_init(nn.Linear, *pair, dtype=torch.float32), nn.SiLU()) for pair in sizes]
    return nn.Sequential(*[layer for pair in pairs for layer in pair][:-1])


def initialise(module: nn.Sequential, seed: int) -> None:
    """Draw He's weights, with a small output layer, and bends all over the inputs' range."""
    generator, layers = torch.Generator().manual_seed(seed), list(module)[::2]
    for layer in layers:
        weight, bias = layer.get_parameter("weight"), layer.get_parameter("bias")
        gain = 0.1 if layer is layers[-1] else 2**0.5
        nn.init.normal_(weight, 0.0, gain * weight.shape[1] ** -0.5, generator)
        nn.init.uniform_(bias, *((-1, 1) if layer is layers[0] else (0, 0)), generator)


class WeightedError(nn.Module):
    """The root of the weighted mean square, whose gradient does not fade with the error."""

    def forward(self, predicted: Tensor, target: Tensor) -> Tensor:
        """`target` stacks the true values and the roots of their weights, which are 0 for a gap."""
        return (
            torch.linalg.vector_norm((predicted - target[:, 0]) * target[:, 1])
            / predicted.numel() ** 0.5
        )


class Samples(Dataset[Any]):
    """The part of a `pool` that came from some `rows`. Its length is that of an epoch."""

    def __init__(self, pool: Pool, row_inputs: Single, rows: Indices, length: int) -> None:
        self.pool, self.row_inputs, self.rows, self.length = pool, row_inputs, rows, length

    @classmethod
    def to_validate(cls, pool: Pool, row_inputs: Single, rows: Indices) -> "Samples":
        """Give a fixed sample of `rows`, which is empty if they are."""
        return cls(pool, row_inputs, rows, _N_VALIDATED * bool(len(rows)))

    def __len__(self) -> int:
        return self.length

    def inputs(self, samples: Indices) -> Single:
        """Give the net's inputs at `samples` of the pool."""
        return np.hstack([self.pool.space[samples], self.row_inputs[self.pool.rows_of(samples)]])

    def epoch(self, generator: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Draw inputs and targets."""
        offered = self.pool.draw(self.rows, _N_OFFERED * self.length, generator)
        oddness = np.sqrt(np.nansum(np.abs(self.pool.values[offered]), axis=1), dtype=float)
        chances = 1 - _FAVOURED + _FAVOURED * oddness / (oddness.mean() or 1.0)
        picked = generator.choice(len(offered), self.length, p=chances / chances.sum())
        values, roots = self.pool.values[offered[picked]], np.sqrt(chances.mean() / chances[picked])
        target = np.stack([np.nan_to_num(values), roots[:, None] * ~np.isnan(values)], axis=1)
        return torch.from_numpy(self.inputs(offered[picked])), torch.from_numpy(
            target.astype(np.float32)
        )


class _Batches:
    """skorch asks for these once, and goes through them in every epoch. Each time they are new."""

    def __init__(self, net: Any, samples: Samples, training: bool) -> None:
        self._net, self._samples, self._training = net, samples, training
        self._size = net.batch_size if training else len(samples)

    def __len__(self) -> int:
        return len(self._samples) // self._size

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        # Seeding by the epoch lets a resumed run see the batches that it would have seen.
        epoch = len(self._net.history) if self._training else 0
        inputs, target = self._samples.epoch(np.random.default_rng([self._net.seed, epoch]))
        return zip(inputs.split(self._size), target.split(self._size), strict=True)


class FieldNet(Net):
    """Trains on whole batches that are drawn an epoch at a time."""

    def get_iterator(self, dataset: Any, training: bool = False) -> Any:
        if isinstance(dataset, Samples):
            return _Batches(self, dataset, training)
        return super().get_iterator(dataset, training)
