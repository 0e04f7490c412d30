"""Writing a recorded graph as an ONNX model."""

import hashlib
from itertools import count
from typing import Any

import numpy as np

from sklrom._core.optional import require
from sklrom._core.version import __version__
from sklrom.export._graph._symbol import Node, Symbol, in_order

# The newest versions that onnx writes are often ahead of those that runtimes read.
_OPSET, _IR_VERSION = 17, 8
# The limit of protocol buffers, less some room for the nodes.
_MOST_BYTES = 2**31 - 2**26


class _Writer:
    def __init__(self) -> None:
        self._onnx, self._numbers = require("onnx", "export"), count()
        self._constant_names: dict[Any, str] = {}
        self._n_bytes = 0
        self.constants: list[Any] = []
        #: The operations of the graph or the loop that is being written, and the values it knows.
        self.operations: list[Any] = []
        self.names: dict[Node, str] = {}

    def _name(self) -> str:
        return f"v{next(self._numbers)}"

    def _type(self, dtype: Any) -> int:
        return self._onnx.helper.np_dtype_to_tensor_dtype(np.dtype(dtype))

    def declare(self, name: str, dtype: Any, shape: Any = None) -> Any:
        return self._onnx.helper.make_tensor_value_info(name, self._type(dtype), shape)

    def _constant(self, value: Any) -> str:
        value = np.asarray(value, order="C")
        key = (value.dtype, value.shape, hashlib.sha256(value.data).digest())
        if key not in self._constant_names:
            self._n_bytes += value.nbytes
            if self._n_bytes > _MOST_BYTES:
                raise ValueError(
                    "The model's tables exceed the 2 GB that an ONNX file can hold. Lower the "
                    "horizon, or fit with fewer latent variables."
                )
            self._constant_names[key] = name = self._name()
            self.constants.append(self._onnx.numpy_helper.from_array(value, name))
        return self._constant_names[key]

    def add(self, operation: str, *inputs: Any, outputs: Any = None, **attributes: Any) -> str:
        """Write an operation on names and constants, and give the name of its first result."""
        names = [part if isinstance(part, str) else self._constant(part) for part in inputs]
        outputs = outputs or [self._name()]
        self.operations.append(self._onnx.helper.make_node(operation, names, outputs, **attributes))
        return outputs[0]

    def write(self, results: list[Node]) -> list[str]:
        """Write whatever `results` still need, and give their names."""
        for node in in_order(results, self.names):
            self.names[node] = self._translate(node, [self.names[part] for part in node.inputs])
        return [self.names[node] for node in results]

    def _translate(self, node: Node, inputs: list[str]) -> str:
        operation, attributes = node.operation, dict(node.attributes)
        if operation == "Constant":
            return self._constant(node.example)
        if operation == "Loop":
            return self._loop(inputs[0], inputs[1:], *attributes["body"])
        if operation == "Batches":
            return self._batches(inputs[0], attributes["size"], *attributes["body"])
        if operation == "Cast":
            attributes["to"] = self._type(node.example.dtype)
        elif operation == "Reshape":  # A size of 0 keeps that of the input.
            inputs.append(self._constant([0, *node.example.shape[1:]]))
        elif operation == "ReduceSum":
            inputs.append(self._constant([attributes.pop("axis")]))
        elif operation.startswith("Reduce"):
            attributes["axes"] = [attributes.pop("axis")]
        return self.add(operation, *inputs, **attributes)

    def _body(self, outer: Any, number: str, state: list[Any], results: list[Any]) -> Any:
        """Close the body of a loop, and go back to the `outer` operations and names."""
        proceed = self._name()
        inputs = [self.declare(number, np.int64, []), self.declare(proceed, bool, [])]
        inputs += [self.declare(*pair) for pair in state]
        outputs = [self.declare(self.add("Identity", proceed), bool, [])]
        outputs += [self.declare(self.add("Identity", name), dtype) for name, dtype in results]
        graph = self._onnx.helper.make_graph(self.operations, self._name(), inputs, outputs)
        self.operations, self.names = outer
        return graph

    def _loop(
        self, counts: str, state: list[str], arguments: list[Node], results: list[Node]
    ) -> str:
        varying = set(arguments)
        for node in (needed := in_order(results, [*self.names, *arguments])):
            if node.operation == "Loop" or varying.intersection(node.inputs):
                varying.add(node)
        self.write([node for node in needed if node not in varying])
        most = self.add("ReduceMax", self.add("Concat", counts, [0.0], axis=0), keepdims=0)
        n_steps = self.add("Cast", most, to=self._type(np.int64))
        outer, names = (self.operations, self.names), [self._name() for _ in arguments]
        self.operations, self.names = [], self.names | dict(zip(arguments, names, strict=True))
        types = [node.example.dtype for node in results]
        before, after = (list(zip(n, types, strict=True)) for n in (names[1:], self.write(results)))
        body, outputs = self._body(outer, names[0], before, after), [self._name() for _ in state]
        return self.add("Loop", n_steps, True, *state, outputs=outputs, body=body)

    def _batches(self, rows: str, most: int, arguments: list[Node], results: list[Node]) -> str:
        """All batches must be alike, so the rows are padded to a multiple of their size."""
        n_rows, example = self.add("Shape", rows, end=1), results[0].example
        at_least_one = self.add("Max", n_rows, [1])
        n_batches = self.add("Div", self.add("Add", at_least_one, [most - 1]), [most])
        size = self.add("Add", self.add("Div", self.add("Sub", at_least_one, [1]), n_batches), [1])
        padding = self.add("Sub", self.add("Mul", size, n_batches), n_rows)
        padded = self.add("Pad", rows, self.add("Concat", [0, 0], padding, [0], axis=0))
        n_steps = self.add("Squeeze", n_batches)
        outer, number = (self.operations, self.names), self._name()
        self.operations, self.names = [], dict(self.names)
        first = self.add("Mul", number, size)
        self.names[arguments[0]] = self.add("Slice", padded, first, self.add("Add", first, size))
        body = self._body(outer, number, [], [(self.write(results)[0], example.dtype)])
        batches = self.add("Loop", n_steps, True, body=body)
        joined = self.add("Reshape", batches, [-1, *example.shape[1:]])
        return self.add("Slice", joined, [0], n_rows)


def onnx_model(X: Symbol, y: Symbol) -> Any:
    """Give the ONNX model that computes `y` from the placeholder `X`, under those names."""
    helper, writer = require("onnx", "export").helper, _Writer()
    writer.names[X.node] = "X"
    writer.add("Identity", *writer.write([y.node]), outputs=["y"])
    ends = [
        [writer.declare(name, end.dtype, ["n_rows", *end.shape[1:]])]
        for name, end in (("X", X), ("y", y))
    ]
    return helper.make_model(
        helper.make_graph(writer.operations, "sklrom", *ends, writer.constants),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="sklrom",
        producer_version=__version__,
    )
