"""SavedModels for stock TF Serving: no XLA, float32 outside, the batch first, and a warm-up file."""

import contextlib
import functools
import inspect
import re
import warnings
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_drgp.common import atomic
from keras_drgp.exports import guards, ports, steps
from keras_drgp.exports.signatures import Signatures
from keras_drgp.maths import loop
from keras_drgp.models import remote
from keras_drgp.models.simulator import Simulator

Requests = dict[str, dict[str, np.ndarray]]  # example inputs, by signature
_WARM_UP_STEPS = 4
_OPTIONS = tf.saved_model.SaveOptions(experimental_custom_gradients=False)  # a server has no use for them


def _write(filepath: atomic.PathLike, overwrite: bool, save: Callable[[str], None], requests: Requests) -> None:
    from tensorflow_serving.apis import prediction_log_pb2

    with remote.writing(filepath) as scratch:  # the server ignores the scratch folder: its name is no number
        save(str(scratch))
        (scratch / "assets.extra").mkdir()
        with tf.io.TFRecordWriter(str(scratch / "assets.extra" / "tf_serving_warmup_requests")) as writer:
            for signature, inputs in requests.items():
                log = prediction_log_pb2.PredictionLog()
                log.predict_log.request.model_spec.signature_name = signature
                for name, value in inputs.items():
                    log.predict_log.request.inputs[name].CopyFrom(tf.make_tensor_proto(np.float32(value)))
                writer.write(log.SerializeToString())
        if _check_target(filepath, overwrite):  # another export may have got there in the meantime
            warnings.warn(
                f"Replacing '{filepath}'. A server that has loaded it keeps the old one until it restarts.",
                stacklevel=6,
            )


def _check_target(filepath: atomic.PathLike, overwrite: bool) -> bool:
    """Tell whether an export is there, and may be replaced."""
    target = str(filepath).rstrip("/")
    if not remote.exists(target) or (tf.io.gfile.isdir(target) and not tf.io.gfile.listdir(target)):
        return False
    if not (tf.io.gfile.isdir(target) and remote.exists(f"{target}/saved_model.pb")):
        raise FileExistsError(
            f"'{target}' exists and is not an export, so it is left alone. Name a version folder, such as '{target}/1'."
        )
    if not overwrite:
        raise FileExistsError(
            f"'{target}' already holds an export. Use the next version: `overwrite=True` replaces this one, but a "
            "running server never loads a version again."
        )
    return True


def _in_float32(function: Callable[..., Any], **inputs: tf.Tensor) -> dict[str, tf.Tensor]:
    found = function(**{name: tf.cast(x, tf.float64) for name, x in inputs.items()})
    return {name: tf.cast(x, tf.float32) if x.dtype.is_floating else x for name, x in found.items()}


def _export_simulator(simulator: Simulator, filepath: atomic.PathLike, overwrite: bool) -> None:
    frame, held = simulator.frame, np.ones((1, _WARM_UP_STEPS, 1))
    examples = {
        "u": held * frame.input_centre,
        "y": held * simulator.usual_output[0],
        "state": np.concatenate([frame.end_state, simulator.fingerprint])[None],
    }
    shapes = {
        "u": [None, None, simulator.layout.inputs],
        "y": [None, None, simulator.layout.outputs],
        "state": [None, None],
    }

    module, signatures, requests = tf.Module(), {}, {}
    for signature, (function, names) in Signatures(simulator).by_name().items():
        traced = tf.function(functools.partial(_in_float32, function), autograph=False)
        signatures[signature] = traced.get_concrete_function(
            **{n: tf.TensorSpec(shapes[n], tf.float32, n) for n in names}
        )
        requests[signature] = {name: examples[name] for name in names}
    _write(filepath, overwrite, lambda path: tf.saved_model.save(module, path, signatures, _OPTIONS), requests)


def _stepping(step: steps.Step) -> dict[str, Callable[..., Any]]:
    """Return the signatures that carry a chain's state."""
    size = len(step.first_state)

    def initial_state(u: tf.Tensor) -> dict[str, tf.Tensor]:
        rows = tf.shape(u)[0]
        return {"state": tf.broadcast_to(step.first_state, [rows, size]), "status": tf.zeros([rows], tf.int32)}

    def run(u: tf.Tensor, state: tf.Tensor) -> dict[str, tf.Tensor]:
        def body(carry: Any, now: tf.Tensor) -> tuple[Any, Any]:
            found = step.function(now[:, None], None, carry[0])
            following = found.pop("state"), tf.bitwise.bitwise_or(carry[1], found.pop("status"))
            return following, {name: x[:, 0] for name, x in found.items()}

        rows = tf.shape(u)[0]
        state, fits = guards.resized(state, rows, size)  # one of another shape loses its fingerprint
        first = state * tf.cast(fits, tf.float64), tf.ensure_shape(tf.zeros([rows], tf.int32), [None])
        (state, status), found = loop.scan(body, first, loop.swapped(u))
        return {name: loop.swapped(x) for name, x in found.items()} | {"state": state, "status": status}

    return {
        "initial_state": lambda u: _in_float32(initial_state, u=u),
        "step": lambda u, state: _in_float32(run, u=u, state=state),
    }


def _series_step(model: keras.Model, inputs: ports.Inputs) -> steps.Step | None:
    """Return the step of a model that maps one series to another, if it has one, and a state to carry."""
    if [len(shape) for shape in inputs.shapes.values()] == [2]:
        with contextlib.suppress(ValueError):
            step = steps.of(model)
            if step.layout is None and len(step.first_state) > len(step.u) + 3:  # the last inputs and the fingerprint
                return step
    return None


def export(model: keras.Model, filepath: atomic.PathLike, overwrite: bool) -> None:
    """Write a SavedModel, as `exports.export` documents."""
    _check_target(filepath, overwrite)
    if hasattr(model, "simulate"):
        return _export_simulator(model._simulator(), filepath, overwrite)
    inputs = ports.inputs_of(model)
    if any(getattr(layer, "stateful", False) for layer in model._flatten_layers()):
        raise ValueError("A stateful layer would mix up the server's clients. Export a copy with `stateful=False`.")

    def serve(*given: tf.Tensor) -> dict[str, tf.Tensor]:
        with ports.exporting():
            found = ports.results(model, model(inputs.packed(given)))
        return {name: tf.cast(x, tf.float32) for name, x in found.items()}

    # TensorFlow names a signature's arguments after the function's.
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    arguments = [inspect.Parameter(re.sub(r"\W|^(?=\d)", "_", name), kind) for name in inputs.shapes]
    serve.__signature__ = inspect.Signature(arguments)  # type: ignore[attr-defined]
    specs = [tf.TensorSpec([None, *shape], tf.float32, name) for name, shape in inputs.shapes.items()]
    examples = {name: np.zeros([1, *(x or _WARM_UP_STEPS for x in shape)]) for name, shape in inputs.shapes.items()}
    archive, requests = keras.export.ExportArchive(), {"serving_default": examples}
    archive.track(model)
    archive.add_endpoint("serve", serve, specs)
    if (step := _series_step(model, inputs)) is not None:
        specs = [
            tf.TensorSpec([None, None, len(step.u)], tf.float32, "u"),
            tf.TensorSpec([None, None], tf.float32, "state"),
        ]
        for count, (name, function) in enumerate(_stepping(step).items(), 1):
            archive.add_endpoint(name, function, specs[:count])
        requests["step"] = examples | {"state": step.first_state[None]}
    # Where a GPU is visible, a stock LSTM or GRU traces an op that a CPU server cannot load.
    with ports.stock_layers_with(model, use_cudnn=False):
        _write(filepath, overwrite, lambda path: archive.write_out(path, _OPTIONS, verbose=False), requests)
