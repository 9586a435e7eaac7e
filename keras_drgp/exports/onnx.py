"""A model's step as ONNX, inside a scan over time, inside a scan over the batch."""

import itertools
import json
from pathlib import Path
from typing import Any

import numpy as np

from keras_drgp import __version__
from keras_drgp.common import atomic
from keras_drgp.exports import program
from keras_drgp.exports.program import Operation, View
from keras_drgp.exports.steps import Layout, Step

try:
    import onnx
    from onnx import TensorProto, helper, numpy_helper
except ImportError:
    raise ImportError("An export as ONNX needs the `onnx` extra. Install it with: pip install onnx") from None

_OPSET, _IR_VERSION = 18, 8
_RESULTS = ("mean", "variance", "next_state", "status", "novelty", "drift")
_STATUS_BITS = np.array([1.0, 2.0, 4.0, 8.0])


class _Graph:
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


def _info(name: str, shape: Any = None, kind: int = TensorProto.DOUBLE) -> Any:
    return helper.make_tensor_value_info(name, kind, shape)


def _without_repeats(view: View) -> View:
    """Give a view length 1 along each axis that only repeats it, since broadcasting brings that back."""
    for axis in range(len(view.shape)):
        if all(np.all(x == x.take([0], axis)) for x in view):
            view = view.arranged(lambda x, axis=axis: x.take([0], axis))  # type: ignore[misc]
    return view


class _Body:
    """A body turns a program's operations into nodes."""

    def __init__(self, steps: program.Program, graph: _Graph, arguments: list[str]) -> None:
        self.steps, self.node = steps, graph
        self.buffers: dict[int, tuple[str, tuple[int, ...]]] = {
            n: (name, (size,))
            for n, (name, size) in enumerate(zip(arguments, steps.arguments.values(), strict=True), 1)
        }
        for each in steps.operations:
            self.buffers[each.buffer] = getattr(self, each.kind)(each), each.shape

    def _shaped(self, buffer: int, shape: tuple[int, ...]) -> str:
        name, own = self.buffers[buffer]
        return name if own == shape else self.node("Reshape", name, np.array(shape, np.int64))

    def array(self, view: View) -> str:
        """Make a view's array by one gather from the buffers that it takes from."""
        if (values := self.steps.constant(view)) is not None:
            narrow = program.is_coarse(values) or (values.size > 64 and np.array_equal(np.float32(values), values))
            return (
                self.node("Cast", np.float32(values), to=TensorProto.DOUBLE)
                if narrow
                else self.node.table(np.asarray(values))
            )
        sources, parts, places, first = np.unique(view.buffers).tolist(), [], np.zeros(view.shape, np.int32), 0
        for source in sources:
            own = view.buffers == source
            if source == program.CONSTANT:
                values, places[own] = np.unique(self.steps.constants[view.places[own]], return_inverse=True)
                parts.append(self.node.table(values))
                first += len(values)
                continue
            size = int(np.prod(self.buffers[source][1]))
            if len(sources) == 1 and np.array_equal(view.places.ravel(), np.arange(size)):
                return self._shaped(source, view.shape)
            parts.append(self._shaped(source, (size,)))
            places[own], first = first + view.places[own], first + size
        return self.node("Gather", parts[0] if len(parts) == 1 else self.node("Concat", *parts, axis=0), places)

    def elementwise(self, each: Operation) -> str:
        views = list(map(_without_repeats, each.operands))
        whole = np.broadcast_shapes(*(x.shape for x in views)) == each.shape
        first, *others = map(self.array, views if whole else each.operands)
        if each.name == "Where":
            return self.node("Where", self.node("Cast", first, to=TensorProto.BOOL), *others)
        if each.name == "Cos":  # ONNX Runtime has long had only the sine in float64
            return self.node("Sin", self.node("Add", first, np.pi / 2))
        found = self.node(each.name, first, *others)
        return self.node("Cast", found, to=TensorProto.DOUBLE) if each.name in ("Less", "Greater", "Equal") else found

    def reduce(self, each: Operation) -> str:
        return self.node(f"Reduce{each.name}", self.array(each.operands[0]), np.array([-1]), keepdims=0)

    def product(self, each: Operation) -> str:
        return self.node("MatMul", *map(self.array, each.operands))

    def _pick(self, x: str, index: int, axis: int) -> str:
        return self.node("Gather", x, np.array([index]), axis=axis)

    def cholesky(self, each: Operation) -> str:
        """Factorise a matrix column by column, since ONNX has no factorisations."""
        node, rest, columns, size = self.node, self.array(each.operands[0]), [], each.shape[-1]
        for index in range(size):
            column = node("Mul", self._pick(rest, index, -1), 1.0 * (np.arange(size)[:, None] >= index))
            columns.append(node("Div", column, node("Sqrt", self._pick(column, index, -2))))
            row = node("Reshape", columns[-1], np.array([*each.shape[:-2], 1, size]))
            rest = node("Sub", rest, node("Mul", columns[-1], row))
        return node("Concat", *columns, axis=-1)

    def solve(self, each: Operation) -> str:
        """Solve a triangular system row by row, since ONNX has no solver."""
        node, (factor, rest), rows = self.node, map(self.array, each.operands), []
        for index in range(each.shape[-2]):
            column = self._pick(factor, index, -1)
            rows.append(node("Div", self._pick(rest, index, -2), self._pick(column, index, -2)))
            rest = node("Sub", rest, node("Mul", column, rows[-1]))
        return node("Concat", *rows, axis=-2)


def _scan(graph: _Graph, body: Any, carried: list[str], scanned: list[str], outputs: list[str]) -> None:
    graph.nodes.append(helper.make_node("Scan", [*carried, *scanned], outputs, body=body, num_scan_inputs=len(scanned)))


def _input(graph: _Graph, name: str, shape: list[Any], default: Any = None) -> tuple[Any, str]:
    """Return an input's declaration, and its value in float64. With the name of a `default`, it is optional."""
    if default is None:
        return _info(name, shape, TensorProto.FLOAT), graph("Cast", name, to=TensorProto.DOUBLE)
    given, absent = _Graph(f"{name}_given"), _Graph(f"{name}_absent")
    results = given("Cast", given("OptionalGetElement", name), to=TensorProto.DOUBLE), absent("Identity", default)
    branches = [each.finished([], [_info(x)]) for each, x in zip((given, absent), results, strict=True)]
    kind = helper.make_optional_type_proto(helper.make_tensor_type_proto(TensorProto.FLOAT, shape))
    value = graph("If", graph("OptionalHasElement", name), then_branch=branches[0], else_branch=branches[1])
    return helper.make_value_info(name, kind), value


def _filled(graph: _Graph, value: float, u: str, channels: int) -> str:
    """Return an array of one value, with the rows and steps of `u`."""
    return graph("Expand", np.float64(value), graph("Concat", graph("Shape", u, end=2), np.array([channels]), axis=0))


def _sized(graph: _Graph, x: str, sizes: str) -> str:
    """Return an array, cut or padded with zeros to these sizes of its first two axes."""
    cut = graph("Slice", x, np.zeros(2, np.int64), sizes)
    lacking = graph("Sub", sizes, graph("Shape", cut, end=2))
    return graph("Pad", cut, graph("Concat", np.zeros(3, np.int64), lacking, np.zeros(1, np.int64), axis=0))


def _matched(graph: _Graph, y: str, u: str) -> str:
    """Return measurements with the rows and steps of `u`.

    Any others become infinity, which the step reports and ignores.
    """
    sizes = graph("Shape", u, end=2)
    apart = graph("ReduceMax", graph("Abs", graph("Sub", graph("Shape", y, end=2), sizes)), keepdims=0)
    return graph("Where", graph("Equal", apart, np.int64(0)), _sized(graph, y, sizes), np.float64(np.inf))


def _row_by_row(step: Step) -> tuple[Any, list[str]]:
    """Return the graph that takes one row's state, `u` and `y` through time, and the names of its other results."""
    inputs, outputs, size = len(step.u), len(step.y), len(step.first_state)
    steps = step.translated()
    names = [name for name in steps.results if name != "state"]

    one = _Graph("t")
    body = _Body(steps, one, ["u_now", "y_now", "state_now"])
    flat = {
        name: body.array(view.arranged(lambda x: x.reshape(x.shape[2:] if x.ndim > 2 else x.shape[1:])))
        for name, view in steps.results.items()
    }
    flat["novelty"] = one("Reshape", flat["novelty"], np.zeros(0, np.int64)) if "novelty" in flat else ""
    results = [_info(one("Identity", flat[name], name=f"{name}_step")) for name in ("state", *names)]
    in_time = one.finished([_info("state_now", [size]), _info("u_now", [inputs]), _info("y_now", [outputs])], results)

    row, series = _Graph("r"), [f"{name}_row" for name in ("state", *names)]
    _scan(row, in_time, ["state_first"], ["u_run", "y_run"], series)
    in_batch = row.finished(
        [_info("state_first", [size]), _info("u_run", ["time", inputs]), _info("y_run", ["time", outputs])],
        list(map(_info, series)),
    )

    return in_batch, names


def _series(top: _Graph, step: Step, plain: bool) -> tuple[list[Any], str, str | None]:
    """Return the arguments of a model that maps one series to another, and its `u` and `y` in float64."""
    of_u, u = _input(top, "u", ["batch", "time", len(step.u)])
    unmeasured = None if plain else _filled(top, np.nan, u, len(step.y))
    of_y, y = _input(top, "y", ["batch", "time", len(step.y)], unmeasured)
    return [of_u, of_y], u, y


def _named(top: _Graph, layout: Layout) -> tuple[list[Any], str, str | None]:
    """Return the arguments of a model with inputs of its own, and its `u` and `y` in float64.

    What is constant over a sequence is repeated for each of its steps.
    """
    arguments, parts, is_window = [], {}, layout.form == "window"
    timed = next((name for name, shape in layout.inputs.items() if len(shape) == 2), None)
    for name, shape in layout.inputs.items():
        if name in ("state", *_RESULTS):
            raise ValueError(f"An ONNX export needs the name '{name}' itself. Give that `Input` another.")
        sizes = shape if is_window or len(shape) == 1 else ("time", shape[-1])
        arguments.append(_info(name, ["batch", *sizes], TensorProto.FLOAT))
        parts[name] = top("Cast", name, to=TensorProto.DOUBLE)
        if is_window or len(shape) == 1:
            parts[name] = top("Reshape", parts[name], np.array([0, 1, -1]))
        if not is_window and len(shape) == 1:
            parts[name] = top("Expand", parts[name], top("Concat", top("Shape", timed, end=2), np.array([1]), axis=0))
    y = parts.pop(layout.measured) if layout.measured else None
    return arguments, top("Concat", *parts.values(), axis=2), y


def _status(top: _Graph, found: str) -> str:
    """Combine the steps' statuses into one that has each bit of any of them."""
    halved = top("Floor", top("Div", top("Unsqueeze", found, np.array([-1])), _STATUS_BITS))
    bits = top("ReduceMax", top("Mod", halved, 2.0, fmod=1), np.array([1]), keepdims=0)
    return top("MatMul", bits, _STATUS_BITS)


def write(step: Step, path: Path, plain: bool) -> None:
    """Write a step as an ONNX file, in which all goes in and out as float32.

    A model that gives a series carries a `state`.
    Unless the export is `plain`, that and `y` are optional.
    """
    (in_batch, names), layout, size = _row_by_row(step), step.layout, len(step.first_state)
    top, has_state = _Graph("keras_drgp_"), layout is None or layout.form == "series"
    arguments, u, y = _series(top, step, plain) if layout is None else _named(top, layout)
    state = top.table(step.first_state[None])
    if has_state:
        argument, state = _input(top, "state", ["batch", size], None if plain else state)
        arguments.append(argument)
    state = top("Expand", state, top("Concat", top("Shape", u, end=1), np.array([size]), axis=0))
    y = _filled(top, np.nan, u, len(step.y)) if y is None else _matched(top, y, u)
    found = {name: f"{name}_all" for name in ("state", *names)}
    _scan(top, in_batch, [], [state, u, y], list(found.values()))
    found |= {"next_state": found.pop("state"), "status": _status(top, found["status"])}
    shapes = {"next_state": ["batch", size], "novelty": ["batch", "time"], "status": ["batch"]}
    if layout is not None and not has_state:
        del found["next_state"]
        for name in found.keys() & {"mean", "variance"}:
            found[name] = top(
                "Reshape", top("Gather", found[name], np.array(-1), axis=1), np.array([0, *layout.output])
            )
            shapes[name] = ["batch", *layout.output]
    results = []
    for name in (each for each in (*_RESULTS, "low", "high") if each in found):
        kind, shape = TensorProto.INT32 if name == "status" else TensorProto.FLOAT, ["batch", "time", len(step.y)]
        results.append(_info(top("Cast", found[name], to=kind, name=name), shapes.get(name, shape), kind))
    graph = top.finished(arguments, results)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", _OPSET)], ir_version=_IR_VERSION)
    model.producer_name, model.producer_version = "keras-drgp", __version__
    states = {"first_state": step.first_state if has_state else None, "cold_state": step.cold_state}
    starts = {name: np.float32(x).tolist() for name, x in states.items() if x is not None}
    helper.set_model_props(model, {name: json.dumps(value) for name, value in (step.metadata | starts).items()})
    onnx.checker.check_model(model)
    with atomic.writing(path) as scratch:
        scratch.write_bytes(model.SerializeToString())
