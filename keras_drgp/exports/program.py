"""A TensorFlow function as a short list of array operations, so that no export writes the maths a second time.

The graph is run once on an example, which gives every shape and every constant. An op that only moves numbers about
is run on their positions to find out where they go, and so costs nothing: a value is a view of earlier results.
What is left is elementwise arithmetic, sums, products and small factorisations, on float64, with 0 and 1 for truth.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

_MOVING = {
    *("Identity", "IdentityN", "StopGradient", "EnsureShape", "Reshape", "ExpandDims", "Squeeze", "Transpose"),
    *("StridedSlice", "Slice", "ConcatV2", "Pack", "Unpack", "Split", "SplitV", "GatherV2", "ReverseV2", "Tile"),
    *("Pad", "PadV2", "BroadcastTo", "MatrixDiagV3", "MatrixDiagPartV3", "MatrixSetDiagV3", "MatrixBandPart"),
    *("CheckNumerics",),
}
_BLIND = {"Shape", "Size", "Rank", "ZerosLike", "OnesLike"}  # to the values
_ELEMENTWISE = {
    **{name: name for name in ("Sub", "Mul", "Neg", "Abs", "Exp", "Log", "Cos", "Sin", "Sqrt", "Tanh", "Pow")},
    **{name: name for name in ("Less", "Greater", "Equal")},
    **{"AddV2": "Add", "BiasAdd": "Add", "RealDiv": "Div", "Maximum": "Max", "Minimum": "Min", "SelectV2": "Where"},
    **{"LogicalAnd": "Mul", "LogicalOr": "Max"},
}
# The others, in terms of those.
_DERIVED: dict[str, Callable[..., Any]] = {
    "Square": lambda f, x: f("Mul", x, x),
    "Relu": lambda f, x: f("Max", x, 0.0),
    "Rsqrt": lambda f, x: f("Div", 1.0, f("Sqrt", x)),
    "Sigmoid": lambda f, x: f("Div", 1.0, f("Add", 1.0, f("Exp", f("Neg", x)))),
    "LogicalNot": lambda f, x: f("Sub", 1.0, x),
    "IsNan": lambda f, x: f("Sub", 1.0, f("Equal", x, x)),
    "IsInf": lambda f, x: f("Greater", f("Abs", x), np.finfo(float).max),
    "IsFinite": lambda f, x: f("Less", f("Abs", x), np.finfo(float).max),
}
_REDUCTIONS = {"Sum": "Sum", "Max": "Max", "Min": "Min", "All": "Min", "Any": "Max"}
CONSTANT = 0  # the buffer that holds all constants


class View(NamedTuple):
    """A view is an array, each of whose entries is at a place in a buffer."""

    buffers: np.ndarray
    places: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        """Return the shape of the view's own array."""
        return self.places.shape

    def arranged(self, move: Callable[[np.ndarray], np.ndarray]) -> "View":
        """Return the view with its entries moved as an array's would be."""
        return View(move(self.buffers), move(self.places))


class Operation(NamedTuple):
    """An operation fills a new buffer, in NumPy's order.

    An "elementwise" one's operands broadcast to its shape. A "reduce" runs along the last axis, a "product" takes
    (..., m, k) and (..., k, n), "cholesky" takes (..., n, n), and "solve" a lower triangle and (..., n, m).
    """

    kind: str
    name: str
    operands: tuple[View, ...]
    shape: tuple[int, ...]
    buffer: int


class Program(NamedTuple):
    """A program is a list of operations. Buffer 0 holds the constants, and the next ones the arguments."""

    constants: np.ndarray
    arguments: dict[str, int]  # the size of each
    operations: list[Operation]
    results: dict[str, View]

    def constant(self, view: View) -> np.ndarray | None:
        """Return a view's values, if they are all constants."""
        return None if view.buffers.any() else self.constants[view.places]


def is_coarse(table: np.ndarray) -> bool:
    """Tell whether seven digits do for a table: one of the large ones of a GP's features, whose terms do not cancel."""
    return table.size > 5000 and np.abs(table).max() < 30


def _bias_shape(op: tf.Operation) -> list[int]:
    """Return the shape in which the bias of a BiasAdd broadcasts."""
    later_axes = op.inputs[0].shape.rank - 2 if op.get_attr("data_format") == b"NCHW" else 0
    return [-1, *[1] * later_axes]


def _run(op: tf.Operation, inputs: Sequence[Any], **changed: Any) -> list[tf.Tensor]:
    """Run an op eagerly."""
    if op.type == "BiasAdd":  # Keras makes these of ordinary sums too, and of a scalar, which the op itself refuses
        return [inputs[0] + tf.reshape(inputs[1], _bias_shape(op))]
    given, function, arguments = list(inputs), getattr(tf.raw_ops, op.type), []
    for argument in op.op_def.input_arg:
        several = argument.number_attr or argument.type_list_attr
        count = np.size(op.get_attr(several)) if argument.type_list_attr else op.get_attr(several) if several else 1
        arguments.append(given[:count] if several else given[0])
        given = given[count:]
    code = tf.__internal__.decorator.unwrap(function)[1].__code__
    allowed = code.co_varnames[: code.co_argcount]
    attributes = {a.name: op.get_attr(a.name) for a in op.op_def.attr if a.name in allowed}
    return tf.nest.flatten(function(**dict(zip(allowed, arguments, strict=False)), **attributes | changed))


def _is_all(operand: Any, value: float) -> bool:
    """Tell whether an operand is a constant with this value in every entry."""
    return not isinstance(operand, View) and bool(np.all(np.asarray(operand) == value))


class _Builder:
    def __init__(self, arguments: int) -> None:
        self.constants, self.operations, self.count = [np.zeros(1)], [], 1 + arguments  # type: ignore[var-annotated]
        self.complements: dict[int, View] = {}  # for a buffer that holds 1 - x, that x

    def view(self, value: Any) -> View:
        """Make a view of a constant, unless the value is a view already."""
        if isinstance(value, View):
            return value
        value, first = np.asarray(value, np.float64), sum(map(len, self.constants))
        self.constants.append(value.ravel())
        return View(np.full(value.shape, CONSTANT), first + np.arange(value.size).reshape(value.shape))

    def add(self, kind: str, name: str, operands: Sequence[View], shape: tuple[int, ...]) -> View:
        self.operations.append(Operation(kind, name, tuple(operands), shape, self.count))
        self.count += 1
        return whole(self.count - 1, shape)

    def complement(self, view: View) -> View | None:
        """Return x if a view holds 1 - x, which for a truth is its negation."""
        sources = np.unique(view.buffers).tolist()
        if len(sources) > 1 or sources[0] not in self.complements:
            return None
        return self.complements[sources[0]].arranged(lambda x: x.ravel()[view.places])

    def elementwise(self, name: str, *operands: Any) -> View:
        """Add an elementwise operation, unless its result is at hand."""
        views = list(map(self.view, operands))
        shape = np.broadcast_shapes(*(each.shape for each in views))
        wide = [each.arranged(lambda x: np.broadcast_to(x, shape)) for each in views]
        if name == "Where" and not isinstance(operands[0], View):
            return View(*(np.where(np.asarray(operands[0]), a, b) for a, b in zip(wide[1], wide[2], strict=True)))
        if name == "Where" and (opposite := self.complement(views[0])) is not None:
            return self.elementwise(name, opposite, operands[2], operands[1])
        if name == "Mul" and any(_is_all(each, 0) for each in operands):
            return self.view(np.zeros(shape))
        neutral = {"Add": (0, 0), "Sub": (None, 0), "Mul": (1, 1), "Div": (None, 1)}.get(name, ())
        for place, value in enumerate(neutral):
            if value is not None and _is_all(operands[place], value):
                return wide[1 - place]
        if name == "Sub" and _is_all(operands[0], 1):
            if (original := self.complement(wide[1])) is not None:
                return original
            self.complements[self.count] = wide[1]
        return self.add("elementwise", name, views, shape)

    def moved(self, op: tf.Operation, inputs: Sequence[Any], examples: Sequence[tf.Tensor]) -> list[View]:
        is_data = [a.type_attr in ("T", "Tparams") or a.type_list_attr == "T" for a in op.op_def.input_arg]
        sizes = [
            op.get_attr(a.number_attr) if a.number_attr else len(inputs) if a.type_list_attr else 1
            for a in op.op_def.input_arg
        ]
        marked, pool, count = [], [self.view(0.0)], 1  # position 0 is the zero that padding brings in
        for data, value, example in zip(np.repeat(is_data, sizes), inputs, examples, strict=True):
            if data:
                pool.append(self.view(value))
                example = tf.constant(count + np.arange(pool[-1].places.size, dtype=float).reshape(example.shape))
                count += pool[-1].places.size
            elif isinstance(value, View):
                raise ValueError(f"The op {op.type} moves numbers by other numbers, which an export cannot follow.")
            marked.append(example)
        flat = View(*(np.concatenate([np.ravel(x) for x in each]) for each in zip(*pool, strict=True)))
        return [flat.arranged(lambda x, at=at: x[at.numpy().astype(int)]) for at in _run(op, marked)]  # type: ignore[misc]

    def translated(
        self, op: tf.Operation, inputs: list[Any], examples: list[tf.Tensor], shape: tuple[int, ...]
    ) -> list[View]:
        if op.type in _MOVING:
            return self.moved(op, inputs, examples)
        if op.type == "Cast" and (examples[0].dtype == tf.bool or op.get_attr("DstT").is_floating):
            return inputs
        if op.type == "BiasAdd":
            inputs[1] = self.view(inputs[1]).arranged(lambda x: x.reshape(_bias_shape(op)))
        if op.type in _ELEMENTWISE:
            return [self.elementwise(_ELEMENTWISE[op.type], *inputs)]
        if op.type in _DERIVED:
            return [_DERIVED[op.type](self.elementwise, *inputs)]
        if op.type in _REDUCTIONS:
            axes = np.atleast_1d(inputs[1]).tolist()
            x = inputs[0].arranged(lambda x: np.moveaxis(x, axes, range(-len(axes), 0)).reshape(*shape, -1))
            return [
                x.arranged(lambda x: x[..., 0])
                if x.shape[-1] == 1
                else self.add("reduce", _REDUCTIONS[op.type], [x], shape)
            ]
        views = list(map(self.view, inputs))
        if op.type in ("MatMul", "BatchMatMulV2"):
            flips = ("transpose_a", "transpose_b") if op.type == "MatMul" else ("adj_x", "adj_y")
            views = [
                x.arranged(np.matrix_transpose) if op.get_attr(flip) else x
                for x, flip in zip(views, flips, strict=True)
            ]
            return [self.add("product", "", views, shape)]
        if op.type == "Cholesky":
            return [self.add("cholesky", "", views, shape)]
        if op.type == "MatrixTriangularSolve" and op.get_attr("lower") and not op.get_attr("adjoint"):
            return [self.add("solve", "", views, shape)]
        raise ValueError(f"The model uses the op {op.type}, which only a SavedModel can hold. Export that instead.")


def whole(buffer: int, shape: tuple[int, ...]) -> View:
    """View a whole buffer as an array."""
    return View(np.full(shape, buffer), np.arange(int(np.prod(shape))).reshape(shape))


def _needed(operations: Sequence[Operation], results: Sequence[View]) -> list[Operation]:
    wanted, kept = {int(x) for view in results for x in np.unique(view.buffers)}, []
    for each in reversed(operations):
        if each.buffer in wanted:
            kept.append(each)
            wanted |= {int(x) for view in each.operands for x in np.unique(view.buffers)}
    return kept[::-1]


def translate(function: Callable[..., dict[str, tf.Tensor]], examples: dict[str, np.ndarray]) -> Program:
    """Translate a function of float64 tensors of fixed shapes to a program.

    Whatever depends on them must have no control flow.
    """
    specs = [tf.TensorSpec(each.shape, tf.float64) for each in examples.values()]
    concrete = tf.function(lambda *x: function(*x), autograph=False).get_concrete_function(*specs)
    build, given = _Builder(len(examples)), [*map(tf.constant, examples.values()), *concrete.captured_inputs]
    shown = {x.name: example for x, example in zip(concrete.inputs, given, strict=True)}
    views = {
        x.name: whole(1 + i, each.shape)
        for i, (x, each) in enumerate(zip(concrete.inputs, examples.values(), strict=False))
    }
    for op in concrete.graph.get_operations():
        if op.type == "Const":
            shown[op.outputs[0].name] = tf.constant(tf.make_ndarray(op.get_attr("value")))
        elif op.type != "Placeholder" and op.outputs:
            inputs = [shown[each.name] for each in op.inputs]
            found = _run_loop(op, inputs) if "While" in op.type else _run(op, inputs)
            shown |= {x.name: each for x, each in zip(op.outputs, found, strict=True)}
            varies = op.type not in _BLIND and any(
                each.name in views and np.size(shown[each.name]) for each in op.inputs
            )
            if (
                varies
                and any(map(np.size, found))
                and (op.type in _MOVING or all(map(np.size, inputs)) or op.type in _REDUCTIONS)
            ):
                operands = [views.get(each.name, x) for each, x in zip(op.inputs, inputs, strict=True)]
                results = build.translated(op, operands, inputs, tuple(found[0].shape))
                views |= {x.name: each for x, each in zip(op.outputs, results, strict=True) if each.buffers.any()}
    names = sorted(concrete.structured_outputs)
    outputs = {
        name: build.view(views.get(x.name, shown[x.name])) for name, x in zip(names, concrete.outputs, strict=False)
    }
    sizes = {name: each.size for name, each in examples.items()}
    return Program(np.concatenate(build.constants), sizes, _needed(build.operations, list(outputs.values())), outputs)


def _run_loop(op: tf.Operation, inputs: list[tf.Tensor]) -> list[tf.Tensor]:
    """Run a loop among the constants, as in a factorisation's retries."""
    cond, body = (op.graph._functions[op.get_attr(name).name] for name in ("cond", "body"))
    while cond.call_flat(*inputs)[0]:
        inputs = list(body.call_flat(*inputs))
    return inputs
