"""A program's operations as ONNX nodes. They are kept few, since ONNX Runtime spends most of a step between them."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from keras_drgp.exports import program
from keras_drgp.exports.program import Operation, View

Shape = tuple[int, ...]
_COMPARISONS = ("Less", "Greater", "Equal")
_CONNECTIVES = {"Mul": "And", "Max": "Or"}


class Graph:
    """A graph collects ONNX nodes as they are added. Its arrays are float64."""

    def __init__(self, prefix: str) -> None:
        self.nodes, self.tables, self._numbers, self._prefix = [], [], itertools.count(), prefix  # type: ignore[var-annotated]
        self._known: dict[Any, str] = {}

    def table(self, values: np.ndarray) -> str:
        key = values.dtype.str, values.shape, values.tobytes()
        if key not in self._known:
            self._known[key] = f"{self._prefix}{next(self._numbers)}"
            self.tables.append(numpy_helper.from_array(values, self._known[key]))
        return self._known[key]

    def __call__(self, op: str, *inputs: Any, name: str | None = None, **attributes: Any) -> str:
        """Add a node, unless the same one exists. An input that is not a name is a constant."""
        names = [each if isinstance(each, str) else self.table(np.asarray(each)) for each in inputs]
        key = op, *names, name, str(attributes)
        if key not in self._known:
            self._known[key] = name or f"{self._prefix}{next(self._numbers)}"
            self.nodes.append(helper.make_node(op, names, [self._known[key]], **attributes))
        return self._known[key]

    def finished(self, inputs: list[Any], outputs: list[Any]) -> Any:
        return helper.make_graph(self.nodes, self._prefix, inputs, outputs, self.tables)


class _Array(NamedTuple):
    """An array in a graph has the entries of its view in the same order, but may have another shape."""

    name: str
    shape: Shape
    is_boolean: bool = False


def _trimmed(shape: Shape) -> Shape:
    """Return a shape without the leading axes of length 1, which broadcasting brings back."""
    while len(shape) > 1 and shape[0] == 1:
        shape = shape[1:]
    return shape or (1,)


def _trimmed_view(view: View) -> View:
    return view.arranged(lambda x: x.reshape(_trimmed(x.shape)))


def _without_repeats(view: View) -> View:
    """Give a view length 1 along each axis that only repeats it, since broadcasting brings that back."""
    for axis in range(len(view.shape)):
        if all(np.all(x == x.take([0], axis)) for x in view):
            view = view.arranged(lambda x, axis=axis: x.take([0], axis))  # type: ignore[misc]
    return view


class Body:
    """A body turns a program's operations into nodes."""

    def __init__(self, steps: program.Program, graph: Graph, arguments: list[str]) -> None:
        self.steps, self.node = steps, graph
        sizes = zip(arguments, steps.arguments.values(), strict=True)
        self.buffers = {number: _Array(name, (size,)) for number, (name, size) in enumerate(sizes, 1)}
        for each in steps.operations:
            self.buffers[each.buffer] = getattr(self, each.kind)(each)

    def _shaped(self, x: _Array, shape: Shape) -> _Array:
        if x.shape == shape:
            return x
        return _Array(self.node("Reshape", x.name, np.array(shape, np.int64)), shape, x.is_boolean)

    def _numbers(self, x: _Array) -> str:
        return self.node("Cast", x.name, to=TensorProto.DOUBLE) if x.is_boolean else x.name

    def _truths(self, x: _Array) -> str:
        return x.name if x.is_boolean else self.node("Cast", x.name, to=TensorProto.BOOL)

    def _table(self, values: np.ndarray) -> _Array:
        if program.is_coarse(values) or (values.size > 64 and np.array_equal(np.float32(values), values)):
            return _Array(self.node("Cast", np.float32(values), to=TensorProto.DOUBLE), values.shape)
        return _Array(self.node.table(np.asarray(values)), values.shape)

    def _gathered(self, view: View) -> _Array:
        """Take a view's entries from their buffers, by one gather at most."""
        if (values := self.steps.constant(view)) is not None:
            return self._table(values)
        parts, places, size = [], np.zeros(view.shape, np.int32), 0
        for source in np.unique(view.buffers).tolist():
            own = view.buffers == source
            if source == program.CONSTANT:
                values, places[own] = np.unique(self.steps.constants[view.places[own]], return_inverse=True)
                parts.append(_Array(self.node.table(values), values.shape))
            else:
                parts.append(self.buffers[source])
                places[own] = size + view.places[own]
            size += math.prod(parts[-1].shape)
        whole = parts[0]
        if len(parts) > 1:
            flat = [self._numbers(self._shaped(x, (math.prod(x.shape),))) for x in parts]
            whole = _Array(self.node("Concat", *flat, axis=0), (size,))
        if np.array_equal(places.ravel(), np.arange(size)):
            return whole
        return _Array(self.node("Gather", self._shaped(whole, (size,)).name, places), view.shape, whole.is_boolean)

    def array(self, view: View) -> str:
        """Return a view as numbers of its own shape."""
        return self._numbers(self._shaped(self._gathered(view), view.shape))

    def _operand(self, view: View) -> _Array:
        """Return a view in a shape that broadcasts as its own does."""
        view = _trimmed_view(view)
        found = self._gathered(view)
        return found if _trimmed(found.shape) == view.shape else self._shaped(found, view.shape)

    def elementwise(self, each: Operation) -> _Array:
        views = list(map(_without_repeats, each.operands))
        whole = np.broadcast_shapes(*(x.shape for x in views)) == each.shape
        operands = list(map(self._operand, views if whole else each.operands))
        shape = np.broadcast_shapes(*(x.shape for x in operands))
        if each.name in _CONNECTIVES and all(x.is_boolean for x in operands):
            return _Array(self.node(_CONNECTIVES[each.name], *map(self._truths, operands)), shape, True)
        if each.name == "Where":
            return _Array(self.node("Where", self._truths(operands[0]), *map(self._numbers, operands[1:])), shape)
        numbers = list(map(self._numbers, operands))
        if each.name == "Cos":  # ONNX Runtime has long had only the sine in float64
            return _Array(self.node("Sin", self.node("Add", *numbers, np.pi / 2)), shape)
        return _Array(self.node(each.name, *numbers), shape, each.name in _COMPARISONS)

    def reduce(self, each: Operation) -> _Array:
        (view,) = each.operands
        x = self._gathered(view)
        firsts = [axis for axis in range(len(x.shape)) if math.prod(x.shape[axis:]) == view.shape[-1]]
        if not firsts:
            x, firsts = self._shaped(x, view.shape), [len(view.shape) - 1]
        axes, is_flat = np.arange(firsts[0], len(x.shape)), len(x.shape) == 1
        found = self.node(f"Reduce{each.name}", self._numbers(x), axes, keepdims=int(is_flat))
        return _Array(found, (1,) if is_flat else x.shape[: firsts[0]])

    def product(self, each: Operation) -> _Array:
        left, right = _trimmed_view(each.operands[0]), each.operands[1]
        shape = np.matmul(np.zeros(left.shape), np.zeros(right.shape)).shape
        return _Array(self.node("MatMul", self.array(left), self.array(right)), shape)

    def _pick(self, x: str, index: int, axis: int) -> str:
        return self.node("Gather", x, np.array([index]), axis=axis)

    def cholesky(self, each: Operation) -> _Array:
        """Factorise a matrix column by column, since ONNX has no factorisations."""
        node, rest, columns, size = self.node, self.array(each.operands[0]), [], each.shape[-1]
        for index in range(size):
            column = node("Mul", self._pick(rest, index, -1), 1.0 * (np.arange(size)[:, None] >= index))
            columns.append(node("Div", column, node("Sqrt", self._pick(column, index, -2))))
            row = node("Reshape", columns[-1], np.array([*each.shape[:-2], 1, size]))
            rest = node("Sub", rest, node("Mul", columns[-1], row))
        return _Array(node("Concat", *columns, axis=-1), each.shape)

    def solve(self, each: Operation) -> _Array:
        """Solve a triangular system row by row, since ONNX has no solver."""
        node, (factor, rest), rows = self.node, map(self.array, each.operands), []
        for index in range(each.shape[-2]):
            column = self._pick(factor, index, -1)
            rows.append(node("Div", self._pick(rest, index, -2), self._pick(column, index, -2)))
            rest = node("Sub", rest, node("Mul", column, rows[-1]))
        return _Array(node("Concat", *rows, axis=-2), each.shape)
