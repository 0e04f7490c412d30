"""The memory that training needs, and the refusal of what cannot fit."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import torch

from sklrom._core.memory import check_fits
from sklrom._training._soap import SOAP
from sklrom.reduction._autoencoder._modules import halved
from sklrom.reduction._autoencoder._settings import Settings

_REMEDY = "Lower width, depth or batch_size, or use a DenseAETransformer after a PODTransformer."
# Copies of the weights: an optimiser's moments, and what it makes of them in a step.
_OPTIMIZER_COPIES = {SOAP: 4, torch.optim.Adam: 2, torch.optim.AdamW: 2}
_ALLOCATOR_WORDS = ("can't allocate memory", "not enough memory", "out of memory", "bad_alloc")


def count_values(architecture: dict[str, Any]) -> tuple[int, int]:
    """The weights of an `Autoencoder`, and the values that it holds for each row of a batch."""
    channels, *grid = architecture["shape"]
    kernel_size, n_weights, sizes = architecture["kernel_size"], 0, [channels * math.prod(grid)]
    for n_filters in architecture["filters"]:
        n_weights += channels * n_filters * kernel_size ** sum(size > 1 for size in grid)
        channels, grid = n_filters, list(halved(grid, kernel_size))
        sizes.append(channels * math.prod(grid))
    dense = [*architecture["hidden"], architecture["n_latent"]]
    n_weights += sum(map(math.prod, pairwise([sizes[-1], *dense])))
    # Each side keeps a layer's output before and after its activation.
    return 2 * n_weights, 4 * sum(sizes + dense)


def check_training_fits(architecture: dict[str, Any], settings: Settings, n_rows: int) -> None:
    """Raise `MemoryError` if the net, its optimiser and a batch of `n_rows` rows cannot fit."""
    n_weights, n_activations = count_values(architecture)
    batch_size = min(settings.batch_size, n_rows)
    n_values = 2 * n_weights  # The net, and its saved weights.
    if settings.device.type == "cpu":
        n_values += (1 + _OPTIMIZER_COPIES.get(settings.optimizer, 0)) * n_weights
        n_values += batch_size * n_activations
    what = f"Training {n_weights:,} weights in batches of {batch_size} snapshots"
    check_fits(4 * n_values, what, _REMEDY)


@contextmanager
def allocation_errors() -> Iterator[None]:
    """Raise `MemoryError` when torch's allocator fails, which on a CPU has no type of its own."""
    try:
        yield
    except RuntimeError as error:
        if not any(words in str(error) for words in _ALLOCATOR_WORDS):
            raise
        raise MemoryError(f"Training ran out of memory. {_REMEDY} torch says: {error}") from error
