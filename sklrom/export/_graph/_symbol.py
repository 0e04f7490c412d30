"""An array that records what NumPy does to it, through NumPy's protocols for dispatch.

Axis 0 holds the rows, of which there may be any number, so code must treat them all alike.
Operations have the names and meanings of ONNX's.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partialmethod
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

_UFUNCS = {
    **{name: name.title() for name in ("add", "exp", "log", "sqrt", "sin", "cos", "tanh")},
    **{name: name.title() for name in ("floor", "ceil", "less", "greater", "equal")},
    "subtract": "Sub",
    "multiply": "Mul",
    "divide": "Div",
    "power": "Pow",
    "negative": "Neg",
    "absolute": "Abs",
    "maximum": "Max",
    "minimum": "Min",
    "less_equal": "LessOrEqual",
    "greater_equal": "GreaterOrEqual",
    "bitwise_and": "And",
    "bitwise_or": "Or",
    "invert": "Not",
    "matmul": "MatMul",
}
_COMPOSED_UFUNCS: dict[str, Callable[..., Any]] = {
    "square": lambda x: x * x,
    "expit": lambda x: 1 / (1 + np.exp(-x)),
    "expm1": lambda x: np.where(np.abs(x) < 1e-5, x + x * x / 2, np.exp(x) - 1),
    "xlogy": lambda x, y: x * np.log(np.maximum(y, 1e-300)),
}


@dataclass(frozen=True, eq=False)
class Node:
    """An operation. `example` is a constant's value, and else a result for one row."""

    operation: str
    inputs: tuple["Node", ...]
    example: NDArray[Any]
    attributes: dict[str, Any] = field(default_factory=dict)


def node_of(value: Any) -> Node:
    """Give the node of a symbol, or one for a constant."""
    return value.node if isinstance(value, Symbol) else Node("Constant", (), np.asarray(value))


def example_of(value: Any) -> Any:
    """Give a symbol's example, and anything else as it is."""
    return value.node.example if isinstance(value, Symbol) else value


def record(operation: str, inputs: Iterable[Any], example: Any, **attributes: Any) -> Any:
    """Give the symbol of a result that is shaped as `example`. An empty one is a constant."""
    if not np.size(example):
        return example
    return Symbol(Node(operation, tuple(map(node_of, inputs)), np.asarray(example), attributes))


def placeholder(example: Any) -> Any:
    """Give a symbol for an input, of which `example` is one row."""
    return record("Input", (), example)


def as_type(value: Any, dtype: Any) -> Any:
    """Convert a symbol or a constant."""
    return value.astype(dtype) if isinstance(value, Symbol) else np.asarray(value, dtype)


def in_order(results: Sequence[Node], known: Iterable[Node] = ()) -> list[Node]:
    """List the nodes that `results` need besides those `known`, each after its inputs."""
    seen, order, stack = set(known), [], [(node, False) for node in results]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack += [(node, True), *((part, False) for part in node.inputs)]
    return order


class Symbol(NDArrayOperatorsMixin):
    """Stands for an array. Its shape is that for one row."""

    def __init__(self, node: Node) -> None:
        self.node = node

    shape = property(lambda self: self.node.example.shape)
    ndim = property(lambda self: self.node.example.ndim)
    dtype = property(lambda self: self.node.example.dtype)

    def __len__(self) -> int:
        return 1

    def __bool__(self) -> bool:
        raise TypeError("A formula must not depend on the values of its rows, except by np.where.")

    def __array__(self, *args: Any, **kwargs: Any) -> Any:
        raise TypeError("A formula passed its rows to a function that cannot be recorded.")

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        name, dtype = ufunc.__name__, options.get("dtype")
        if method != "__call__" or not (name in _UFUNCS or name in _COMPOSED_UFUNCS):
            return NotImplemented
        dtype = dtype or np.result_type(*map(example_of, inputs))
        inputs = tuple(as_type(value, dtype) for value in inputs)
        if name in _COMPOSED_UFUNCS:
            return _COMPOSED_UFUNCS[name](*inputs)
        with np.errstate(all="ignore"):
            return record(_UFUNCS[name], inputs, ufunc(*map(example_of, inputs)))

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        from sklrom.export._graph._functions import FUNCTIONS

        return FUNCTIONS[function](*args, **kwargs) if function in FUNCTIONS else NotImplemented

    def copy(self) -> "Symbol":
        """Give a symbol that assignments to this one leave alone."""
        return Symbol(self.node)

    def astype(self, dtype: Any) -> Any:
        """As `ndarray.astype`."""
        if self.dtype == dtype:
            return self.copy()
        return record("Cast", [self], np.zeros(self.shape, dtype))

    def reshape(self, *shape: int) -> Any:
        """As `ndarray.reshape`, which must keep the rows."""
        example = self.node.example.reshape(*shape)
        return self.copy() if example.shape == self.shape else record("Reshape", [self], example)

    def take(self, index: Any, axis: int) -> Any:
        """As `ndarray.take`, for a constant `index`."""
        axis %= self.ndim
        index = np.arange(self.shape[axis])[index]
        example = self.node.example.take(index, axis)
        if index.ndim != 1 or not len(index) or (np.diff(index) != 1).any():
            return record("Gather", [self, index], example, axis=axis)
        if len(index) == self.shape[axis]:
            return self.copy()
        return record("Slice", [self, index[:1], index[-1:] + 1, [axis]], example)

    def __getitem__(self, key: Any) -> Any:
        parts = list(key) if isinstance(key, tuple) else [key]
        if parts[0] is Ellipsis:
            parts[:1] = [slice(None)] * (1 + self.ndim - sum(part is not None for part in parts))
        if not (isinstance(parts[0], slice) and parts[0] == slice(None)):
            raise TypeError("A formula must treat all its rows alike.")
        example, result = self.node.example[key], self
        if not example.size:
            return example
        for axis, part in reversed(list(enumerate(part for part in parts if part is not None))):
            result = result.take(part, axis)
        return result.reshape(*example.shape)

    def __setitem__(self, key: tuple[slice, Any], values: Any) -> None:
        """Replace some columns."""
        order = np.arange(width := self.shape[1])
        order[key[1]] = width + np.arange(len(order[key[1]]))
        self.node = node_of(np.concatenate([self, values], axis=1)[:, order])

    def _reduce(self, name: str, axis: int, keepdims: bool = False) -> Any:
        values = self if self.dtype.kind == "f" else self.astype(float)
        example = getattr(values.node.example, name)(axis=axis, keepdims=keepdims)
        operation = "ArgMin" if name == "argmin" else f"Reduce{name.title()}"
        return record(operation, [values], example, axis=axis % self.ndim, keepdims=int(keepdims))

    sum = partialmethod(_reduce, "sum")
    prod = partialmethod(_reduce, "prod")
    min = partialmethod(_reduce, "min")
    max = partialmethod(_reduce, "max")
    argmin = partialmethod(_reduce, "argmin")

    def any(self, axis: int) -> Any:
        """As `ndarray.any`, of booleans."""
        return self.max(axis) > 0

    def all(self, axis: int) -> Any:
        """As `ndarray.all`, of booleans."""
        return self.min(axis) > 0
