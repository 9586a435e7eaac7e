"""A TensorFlow function as a CasADi one, translated op by op, so that the step is not written a second time.

The graph is run once on an example. That gives every shape and every constant, and an op that only moves numbers
about is run on their positions to find out where they go.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

try:
    import casadi
except ImportError:
    raise ImportError("`to_casadi` needs CasADi. Install it with: pip install casadi") from None

_MOVING = {
    *("Identity", "IdentityN", "StopGradient", "EnsureShape", "Reshape", "ExpandDims", "Squeeze", "Transpose"),
    *("StridedSlice", "Slice", "ConcatV2", "Pack", "Unpack", "Split", "SplitV", "GatherV2", "ReverseV2", "Tile"),
    *("Pad", "BroadcastTo", "MatrixDiagV3", "MatrixDiagPartV3", "MatrixSetDiagV3", "MatrixBandPart"),
}
_CONSTANT = {"Shape", "Size", "Rank", "ZerosLike", "OnesLike"}
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "AddV2": operator.add,
    "Sub": operator.sub,
    "Mul": operator.mul,
    "RealDiv": operator.truediv,
    "Neg": operator.neg,
    "Square": lambda x: x * x,
    "Relu": lambda x: casadi.fmax(x, 0),
    **{name.title(): getattr(casadi, name) for name in ("exp", "log", "cos", "sin", "sqrt")},
}


class _Value(NamedTuple):
    """A tensor's example, and if it depends on the arguments, its entries as a column in NumPy's order."""

    example: tf.Tensor
    symbol: Any = None

    def taken(self, places: np.ndarray) -> Any:
        if self.symbol is None:
            return casadi.DM(self.example.numpy().ravel()[places.ravel()])
        return _taken(self.symbol, places)

    def places(self) -> np.ndarray:
        return np.arange(int(np.prod(self.example.shape))).reshape(self.example.shape)


def _taken(column: Any, places: np.ndarray) -> Any:
    return casadi.vec(column[places.ravel().tolist()]) if places.size else casadi.MX(0, 1)


def _run(op: tf.Operation, inputs: Sequence[Any]) -> list[tf.Tensor]:
    """The op, eagerly."""
    given, function = list(inputs), getattr(tf.raw_ops, op.type)
    arguments = {}
    for argument in op.op_def.input_arg:
        several = argument.number_attr or argument.type_list_attr
        count = np.size(op.get_attr(several)) if argument.type_list_attr else op.get_attr(several) if several else 1
        arguments[argument.name], given = given[:count] if several else given[0], given[count:]
    names = list(tf.__internal__.decorator.unwrap(function)[1].__code__.co_varnames[: len(arguments)])
    allowed = tf.__internal__.decorator.unwrap(function)[1].__code__
    attributes = {
        a.name: op.get_attr(a.name) for a in op.op_def.attr if a.name in allowed.co_varnames[: allowed.co_argcount]
    }
    return tf.nest.flatten(function(**dict(zip(names, arguments.values(), strict=True)), **attributes))


def _moved(op: tf.Operation, inputs: Sequence[_Value]) -> list[Any]:
    pool, marked, count = [casadi.DM(0)], [], 1  # position 0 is the zero that padding brings in
    for each in inputs:
        if each.example.dtype != tf.float64:
            marked.append(each.example)
            continue
        marked.append(tf.constant(count + each.places(), tf.float64))
        pool.append(each.taken(each.places()) if each.symbol is None else each.symbol)
        count += each.places().size
    column = casadi.vertcat(*pool)
    return [_taken(column, each.numpy().astype(int)) for each in _run(op, marked)]


def _by_matrix(function: Callable[..., Any], inputs: Sequence[_Value], flips: Sequence[bool]) -> Any:
    """Apply a function of matrices to each set of them along the leading axes."""
    places = [
        each.places().swapaxes(-1, -2) if flip else each.places() for each, flip in zip(inputs, flips, strict=True)
    ]
    batch = np.broadcast_shapes(*(each.shape[:-2] for each in places))
    places = [np.broadcast_to(each, batch + each.shape[-2:]) for each in places]

    def one(index: tuple[int, ...]) -> Any:
        matrices = (casadi.reshape(x.taken(p[index].T), *p.shape[-2:]) for x, p in zip(inputs, places, strict=True))
        return casadi.vec(casadi.densify(function(*matrices)).T)

    return casadi.vertcat(*map(one, np.ndindex(batch)))


@functools.cache
def _cholesky(size: int) -> Any:
    x = casadi.SX.sym("x", size, size)
    return casadi.Function("cholesky", [x], [casadi.chol(casadi.tril2symm(casadi.tril(x))).T])


@functools.cache
def _lower_solve(size: int, columns: int) -> Any:
    x, right = casadi.SX.sym("x", size, size), casadi.SX.sym("right", size, columns)
    return casadi.Function("lower_solve", [x, right], [casadi.solve(casadi.tril(x), right)])


def _summed(value: _Value, axes: Any) -> Any:
    axes = np.atleast_1d(axes).tolist()
    places = np.moveaxis(value.places(), axes, range(-len(axes), 0))
    count = int(np.prod(places.shape[-len(axes) :]))
    return casadi.sum1(casadi.reshape(value.taken(places), count, places.size // count)).T


def _symbols(op: tf.Operation, inputs: Sequence[_Value], shape: Any) -> list[Any]:
    if op.type in _MOVING:
        return _moved(op, inputs)
    if op.type in _ELEMENTWISE:
        return [_ELEMENTWISE[op.type](*(each.taken(np.broadcast_to(each.places(), shape)) for each in inputs))]
    if op.type == "Sum":
        return [_summed(inputs[0], inputs[1].example.numpy())]
    if op.type == "BatchMatMulV2":
        return [_by_matrix(casadi.mtimes, inputs, [op.get_attr("adj_x"), op.get_attr("adj_y")])]
    if op.type == "Cholesky":
        return [_by_matrix(_cholesky(shape[-1]), inputs, [False])]
    if op.type == "MatrixTriangularSolve" and op.get_attr("lower") and not op.get_attr("adjoint"):
        return [_by_matrix(_lower_solve(*shape[-2:]), inputs, [False, False])]
    raise NotImplementedError(f"The op {op.type} has no translation to CasADi.")


def translate(
    name: str, function: Callable[..., dict[str, tf.Tensor]], examples: dict[str, np.ndarray], outputs: list[str]
) -> Any:
    """A function of float64 vectors without control flow. Its results come out as columns."""
    specs = [tf.TensorSpec(each.shape, tf.float64) for each in examples.values()]
    concrete = tf.function(lambda *x: [*map(function(*x).get, outputs)], autograph=False).get_concrete_function(*specs)
    arguments = [casadi.MX.sym(key, len(each)) for key, each in examples.items()]
    given = [*map(_Value, map(tf.constant, examples.values()), arguments), *map(_Value, concrete.captured_inputs)]
    values = {tensor.name: value for tensor, value in zip(concrete.inputs, given, strict=True)}
    for op in concrete.graph.get_operations():
        if op.type == "Const":
            values[op.outputs[0].name] = _Value(tf.constant(tf.make_ndarray(op.get_attr("value"))))
        elif op.type != "Placeholder" and op.outputs:
            inputs = [values[each.name] for each in op.inputs]
            found = _run(op, [each.example for each in inputs])
            varies = (
                op.type not in _CONSTANT
                and any(each.symbol is not None for each in inputs)
                and any(np.size(x) for x in found)
            )
            varies = varies and (op.type in _MOVING or all(np.size(each.example) for each in inputs))
            symbols = _symbols(op, inputs, tuple(found[0].shape)) if varies else [None] * len(found)
            values |= {
                x.name: _Value(*pair) for x, pair in zip(op.outputs, zip(found, symbols, strict=True), strict=True)
            }
    results = [casadi.MX(values[x.name].taken(values[x.name].places())) for x in concrete.outputs]
    return casadi.Function(name, arguments, results, list(examples), outputs)
