"""Loops, which only ONNX is asked to write."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sklrom.export._graph._symbol import Symbol, example_of, node_of, placeholder, record


def repeat(step: Callable[..., Sequence[Any]], counts: Symbol, state: Sequence[Symbol]) -> Any:
    """Replace `state` by ``step(number, *state)``, as often as the greatest of `counts` says.

    Give its first part. The `number` of a step counts from 0, and is one float for all rows.
    """
    arguments = [placeholder(np.int64(0)), *(placeholder(example_of(part)) for part in state)]
    results = step(arguments[0].astype(float), *arguments[1:])
    body = [node_of(part) for part in arguments], [node_of(part) for part in results]
    return record("Loop", [counts, *state], example_of(state[0]), body=body)


def in_batches(formula: Callable[[Any], Any], rows: Symbol, size: Callable[[Symbol], int]) -> Any:
    """Apply `formula` to a batch of `rows` at a time. `size` says how many, given its result."""
    result = formula(batch := placeholder(example_of(rows)))
    body = [node_of(batch)], [node_of(result)]
    return record("Batches", [rows], example_of(result), body=body, size=size(result))
