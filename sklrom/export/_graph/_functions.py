"""The functions of NumPy that a symbol supports, as far as formulas use them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sklrom.export._graph._symbol import Symbol, as_type, example_of, record


def _where(condition: Any, first: Any, second: Any) -> Any:
    example = np.where(*map(example_of, (condition, first, second)))
    sides = [as_type(side, example.dtype) for side in (first, second)]
    return record("Where", [condition, *sides], example)


def _zeros_like(values: Symbol) -> Any:
    return _where(values.astype(float) > 0, 0.0, 0.0)


def _concatenate(parts: Sequence[Any], axis: int) -> Any:
    """A constant part has one row, which stands for all."""
    example = np.concatenate([example_of(part) for part in parts], axis)
    axis %= example.ndim
    zeros = _zeros_like(next(part for part in parts if isinstance(part, Symbol)).take([0], axis))
    parts = [p if isinstance(p, Symbol) else zeros + p for p in parts if np.size(example_of(p))]
    return record("Concat", [as_type(part, example.dtype) for part in parts], example, axis=axis)


def _stack(parts: Sequence[Any], axis: int) -> Any:
    shape = np.expand_dims(example_of(parts[0]), axis).shape
    return _concatenate([part.reshape(*shape) for part in parts], axis)


def _cumsum(values: Symbol, axis: int) -> Any:
    return record("CumSum", [values, axis], np.cumsum(example_of(values), axis))


def _gather(table: Any, index: Symbol) -> Any:
    return record("Gather", [table, index], np.zeros(index.shape + table.shape[1:], table.dtype))


def _take_along_axis(table: Any, index: Symbol, axis: int) -> Any:
    """Only for whole rows of a constant matrix, which has leading axes of length 1."""
    return _gather(table.reshape(table.shape[axis:]), index.reshape(*index.shape[:-1]))


def _searchsorted(keys: Any, values: Symbol) -> Any:
    """Count the constant `keys` below each value, by bisection."""
    n_bits = len(keys).bit_length()
    padded = np.r_[-np.inf, keys, np.full(2**n_bits - 1 - len(keys), np.inf)]
    count = _zeros_like(values).astype(np.int64)
    for bit in reversed(range(n_bits)):
        trial = count + 2**bit
        count = _where(_gather(padded, trial) < values, trial, count)
    return count


def _solve(system: Any, right: Any) -> Any:
    """Gaussian elimination without pivoting, so only for a positive definite `system`."""
    rest, rows = np.concatenate([system, right], axis=2), []
    for _ in range(system.shape[1]):
        rows.append(rest[:, :1, 1:] / rest[:, :1, :1])
        rest = rest[:, 1:, 1:] - rest[:, 1:, :1] * rows[-1]
    solution = rows.pop()
    for row in reversed(rows):
        count = solution.shape[1]
        first = row[:, :, count:] - row[:, :, :count] @ solution
        solution = np.concatenate([first, solution], axis=1)
    return solution


FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.zeros_like: _zeros_like,
    np.clip: lambda values, low, high: np.minimum(np.maximum(values, low), high),
    np.concatenate: _concatenate,
    np.hstack: lambda parts: _concatenate(parts, 1),
    np.column_stack: lambda parts: _concatenate([p.reshape(1, -1) for p in parts], 1),
    np.stack: _stack,
    np.cumsum: _cumsum,
    np.take_along_axis: _take_along_axis,
    np.searchsorted: _searchsorted,
    np.linalg.solve: _solve,
}
