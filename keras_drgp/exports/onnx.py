"""A model's step as ONNX, inside a scan over time, inside a scan over the batch."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper

from keras_drgp import __version__
from keras_drgp.common import atomic
from keras_drgp.exports.onnx_nodes import Body, Graph
from keras_drgp.exports.steps import Layout, Step

_OPSET, _IR_VERSION = 18, 8
_RESULTS = ("mean", "variance", "next_state", "status", "novelty", "drift")
_STATUS_BITS = np.array([1.0, 2.0, 4.0, 8.0])


def _info(name: str, shape: Any = None, kind: int = TensorProto.DOUBLE) -> Any:
    return helper.make_tensor_value_info(name, kind, shape)


def _scan(graph: Graph, body: Any, carried: list[str], scanned: list[str], outputs: list[str]) -> None:
    graph.nodes.append(helper.make_node("Scan", [*carried, *scanned], outputs, body=body, num_scan_inputs=len(scanned)))


def _input(graph: Graph, name: str, shape: list[Any], default: Any = None) -> tuple[Any, str]:
    """Return an input's declaration, and its value in float64. With the name of a `default`, it is optional."""
    if default is None:
        return _info(name, shape, TensorProto.FLOAT), graph("Cast", name, to=TensorProto.DOUBLE)
    given, absent = Graph(f"{name}_given"), Graph(f"{name}_absent")
    results = given("Cast", given("OptionalGetElement", name), to=TensorProto.DOUBLE), absent("Identity", default)
    branches = [each.finished([], [_info(x)]) for each, x in zip((given, absent), results, strict=True)]
    kind = helper.make_optional_type_proto(helper.make_tensor_type_proto(TensorProto.FLOAT, shape))
    value = graph("If", graph("OptionalHasElement", name), then_branch=branches[0], else_branch=branches[1])
    return helper.make_value_info(name, kind), value


def _filled(graph: Graph, value: float, u: str, channels: int) -> str:
    """Return an array of one value, with the rows and steps of `u`."""
    return graph("Expand", np.float64(value), graph("Concat", graph("Shape", u, end=2), np.array([channels]), axis=0))


def _sized(graph: Graph, x: str, sizes: str) -> str:
    """Return an array, cut or padded with zeros to these sizes of its first two axes."""
    cut = graph("Slice", x, np.zeros(2, np.int64), sizes)
    lacking = graph("Sub", sizes, graph("Shape", cut, end=2))
    return graph("Pad", cut, graph("Concat", np.zeros(3, np.int64), lacking, np.zeros(1, np.int64), axis=0))


def _matched(graph: Graph, y: str, u: str) -> str:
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

    one = Graph("t")
    body = Body(steps, one, ["u_now", "y_now", "state_now"])
    flat = {
        name: body.array(view.arranged(lambda x: x.reshape(x.shape[2:] if x.ndim > 2 else x.shape[1:])))
        for name, view in steps.results.items()
    }
    flat["novelty"] = one("Reshape", flat["novelty"], np.zeros(0, np.int64)) if "novelty" in flat else ""
    results = [_info(one("Identity", flat[name], name=f"{name}_step")) for name in ("state", *names)]
    in_time = one.finished([_info("state_now", [size]), _info("u_now", [inputs]), _info("y_now", [outputs])], results)

    row, series = Graph("r"), [f"{name}_row" for name in ("state", *names)]
    _scan(row, in_time, ["state_first"], ["u_run", "y_run"], series)
    in_batch = row.finished(
        [_info("state_first", [size]), _info("u_run", ["time", inputs]), _info("y_run", ["time", outputs])],
        list(map(_info, series)),
    )

    return in_batch, names


def _series(top: Graph, step: Step, plain: bool) -> tuple[list[Any], str, str | None]:
    """Return the arguments of a model that maps one series to another, and its `u` and `y` in float64."""
    of_u, u = _input(top, "u", ["batch", "time", len(step.u)])
    unmeasured = None if plain else _filled(top, np.nan, u, len(step.y))
    of_y, y = _input(top, "y", ["batch", "time", len(step.y)], unmeasured)
    return [of_u, of_y], u, y


def _named(top: Graph, layout: Layout) -> tuple[list[Any], str, str | None]:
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


def _status(top: Graph, found: str) -> str:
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
    top, has_state = Graph("keras_drgp_"), layout is None or layout.form == "series"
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
