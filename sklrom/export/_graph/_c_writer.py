"""Writing a recorded graph as a C function of one row. All its values are doubles."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sklrom.export._graph._symbol import Node, in_order, node_of, placeholder

_OPERATORS = {"Add": "+", "Sub": "-", "Mul": "*", "Div": "/", "And": "&&", "Or": "||"}
_OPERATORS |= {"Less": "<", "Greater": ">", "LessOrEqual": "<=", "GreaterOrEqual": ">="}
_EXPRESSIONS = {
    **{name: f"{{}} {sign} {{}}" for name, sign in _OPERATORS.items()},
    **{name: f"{name.lower()}({{}})" for name in ("Exp", "Log", "Sqrt", "Sin", "Floor")},
    "Equal": "{} == {}",
    "Pow": "pow({}, {})",
    "Max": "fmax({}, {})",
    "Min": "fmin({}, {})",
    "Abs": "fabs({})",
    "Neg": "-{}",
    "Not": "!{}",
    "Where": "{} ? {} : {}",
}
# The value of no terms, and how one more is taken in.
_REDUCTIONS = {
    "ReduceSum": ("0", "{} + {}"),
    "ReduceProd": ("1", "{} * {}"),
    "ReduceMax": ("-INFINITY", "fmax({}, {})"),
    "ReduceMin": ("INFINITY", "fmin({}, {})"),
}


def c_number(value: float) -> str:
    """Write a double, with all its digits."""
    text = repr(float(value))
    return {"nan": "NAN", "inf": "INFINITY", "-inf": "-INFINITY"}.get(text, text)


def c_string(text: str) -> str:
    """Write a string literal in UTF-8, in which only letters and digits stand for themselves."""
    plain = (chr(b) if b < 128 and chr(b).isalnum() else f"\\{b:03o}" for b in text.encode())
    return f'"{"".join(plain)}"'


def c_array(declaration: str, items: Sequence[str]) -> str:
    """Write a constant array. C allows no empty one."""
    lines = (", ".join(items[first : first + 4]) for first in range(0, len(items), 4))
    return f"static const {declaration}[] = {{\n    " + (",\n    ".join(lines) or "0") + "\n};"


def _loops(shape: Sequence[int], statement: str) -> str:
    """Repeat `statement` for all values of the counters ``i0, i1, ...``."""
    heads = [
        f"for (size_t i{n} = 0; i{n} < {size}; i{n}++)" for n, size in enumerate(shape) if size > 1
    ]
    return " ".join([*heads, statement])


def _counters(shape: Sequence[int]) -> list[str]:
    return [f"i{axis}" if size > 1 else "0" for axis, size in enumerate(shape)]


class CWriter:
    """Gathers functions, and the constants and the size of the work space that they need."""

    def __init__(self) -> None:
        self._constants: dict[bytes, str] = {}
        self._definitions: list[str] = []
        #: For each node, the array that holds it and where it begins there.
        self._places: dict[Node, tuple[str, int]] = {}
        self.work_size = 1

    @property
    def source(self) -> str:
        """All constants and functions."""
        return "\n\n".join(self._definitions)

    def _at(self, node: Node, indices: Sequence[str]) -> str:
        """An element of `node`, which is broadcast against the last `indices`."""
        (array, offset), shape = self._places[node], node.example.shape
        pairs = enumerate(indices[len(indices) - len(shape) :])
        strides = [
            (index, int(np.prod(shape[axis + 1 :]))) for axis, index in pairs if shape[axis] > 1
        ]
        terms = [index if stride == 1 else f"{stride} * ({index})" for index, stride in strides]
        return f"{array}[{' + '.join([str(offset), *terms])}]"

    def _constant(self, values: Any) -> tuple[str, int]:
        values = np.asarray(values, float).ravel()
        if (key := values.tobytes()) not in self._constants:
            self._constants[key] = name = f"c{len(self._constants)}"
            self._definitions.append(c_array(f"double {name}", [*map(c_number, values)]))
        return self._constants[key], 0

    def _statements(self, node: Node) -> list[str]:
        operation, inputs, shape = node.operation, node.inputs, node.example.shape
        axis, i = node.attributes.get("axis", 0), _counters(shape)
        result = self._at(node, i)
        if operation in _EXPRESSIONS:
            value = _EXPRESSIONS[operation].format(*(self._at(part, i) for part in inputs))
        elif operation == "Slice":
            axis = inputs[3].example[0]
            value = self._at(
                inputs[0], [*i[:axis], f"{inputs[1].example[0]} + {i[axis]}", *i[axis + 1 :]]
            )
        elif operation == "Gather":
            after = axis + inputs[1].example.ndim
            index = f"(size_t){self._at(inputs[1], i[axis:after])}"
            value = self._at(inputs[0], [*i[:axis], index, *i[after:]])
        elif operation == "Concat":
            lines, first = [], 0
            for part in inputs:
                j = _counters(part.example.shape)
                result = self._at(node, [*j[:axis], f"{first} + {j[axis]}", *j[axis + 1 :]])
                lines.append(_loops(part.example.shape, f"{result} = {self._at(part, j)};"))
                first += part.example.shape[axis]
            return lines
        else:
            return self._reduction(node, axis, i)
        return [_loops(shape, f"{result} = {value};")]

    def _reduction(self, node: Node, axis: int, i: list[str]) -> list[str]:
        inputs, shape, result = node.inputs, node.example.shape, self._at(node, i)
        if node.operation == "MatMul":
            count, is_matrix = inputs[0].example.shape[-1], inputs[1].example.ndim > 1
            left = [*(i[:-1] if is_matrix else i), "k"]
            right = [*i[:-2], "k", i[-1]] if is_matrix else ["k"]
            first, term = "0", f"{self._at(inputs[0], left)} * {self._at(inputs[1], right)}"
            update = f"{result} += {term};"
        elif node.operation == "ArgMin":
            count, first = inputs[0].example.shape[axis], "0"
            new, best = (
                self._at(inputs[0], [*i[:axis], at, *i[axis:]]) for at in ("k", f"(size_t){result}")
            )
            update = f"if ({new} < {best}) {result} = k;"
        else:
            count, after = inputs[0].example.shape[axis], axis + node.attributes["keepdims"]
            first, form = _REDUCTIONS[node.operation]
            term = self._at(inputs[0], [*i[:axis], "k", *i[after:]])
            update = f"{result} = {form.format(result, term)};"
        return [
            _loops(shape, f"{result} = {first};"),
            f"for (size_t k = 0; k < {count}; k++) {_loops(shape, update)}",
        ]

    def function(self, name: str, formula: Callable[..., Any], **sizes: int) -> None:
        """Write ``name(*arguments, result, work)``, for a `formula` of rows of these `sizes`."""
        arguments = {key: placeholder(np.ones((1, size))) for key, size in sizes.items()}
        self._places = {node_of(value): (key, 0) for key, value in arguments.items()}
        result, used = node_of(formula(*arguments.values())), 0
        lines = [" ".join(f"(void){key};" for key in [*sizes, "work"])]
        for node in in_order([result], self._places):
            if node.operation == "Constant":
                self._places[node] = self._constant(node.example)
            elif node.operation in ("Cast", "Reshape"):
                self._places[node] = self._places[node.inputs[0]]
            else:
                self._places[node], used = ("work", used), used + node.example.size
                lines += self._statements(node)
        array, offset = self._places[result]
        lines.append(
            f"memmove(result, {array} + {offset}, {result.example.size} * sizeof(double));"
        )
        head = "".join(f"const double *{key}, " for key in sizes)
        body = "".join(f"    {line}\n" for line in lines)
        self._definitions.append(
            f"static void {name}({head}double *result, double *work)\n{{\n{body}}}"
        )
        self.work_size = max(self.work_size, used)
