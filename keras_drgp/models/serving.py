"""SavedModels for stock TF Serving: no XLA, float32 outside, the batch first, and a warm-up file."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_drgp.common import atomic
from keras_drgp.layers import marks, terms
from keras_drgp.models import remote
from keras_drgp.models.signatures import Signatures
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
                stacklevel=4,
            )


def _check_target(filepath: atomic.PathLike, overwrite: bool) -> bool:
    """Whether an export is there, and may be replaced."""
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


def export_simulator(simulator: Simulator, filepath: atomic.PathLike, overwrite: bool) -> None:
    """Write a fitted `DRGP` with all of its signatures."""
    _check_target(filepath, overwrite)
    frame, held = simulator.frame, np.ones((1, _WARM_UP_STEPS, 1))
    examples = {
        "u": held * frame.input_centre,
        "y": held * frame.output_centre,
        "state": np.concatenate([frame.end_state, simulator.fingerprint])[None],
    }
    shapes = {
        "u": [None, None, simulator.layout.inputs],
        "y": [None, None, simulator.layout.outputs],
        "state": [None, None],
    }

    def in_float32(function: Callable[..., Any], **inputs: tf.Tensor) -> dict[str, tf.Tensor]:
        found = function(**{name: tf.cast(x, tf.float64) for name, x in inputs.items()})
        return {name: tf.cast(x, tf.float32) if x.dtype.is_floating else x for name, x in found.items()}

    module, signatures, requests = tf.Module(), {}, {}
    for signature, (function, names) in Signatures(simulator).by_name().items():
        traced = tf.function(functools.partial(in_float32, function), autograph=False)
        signatures[signature] = traced.get_concrete_function(
            **{n: tf.TensorSpec(shapes[n], tf.float32, n) for n in names}
        )
        requests[signature] = {name: examples[name] for name in names}
    _write(filepath, overwrite, lambda path: tf.saved_model.save(module, path, signatures, _OPTIONS), requests)


def export(model: keras.Model, filepath: atomic.PathLike, *, overwrite: bool = False) -> None:
    """Write a model that ends in a GP layer to a version folder for stock TF Serving, whole or not at all.

    Its signature `serving_default` takes `u` (batch, ..., channels), in which all but the channels may vary, and
    returns `mean` and `variance` (batch, ..., units); a model that ends in a stock layer returns only `mean`.
    A `DRGP` gets all the signatures of `DRGP.export`. An existing export is refused unless `overwrite` is set.
    """
    if hasattr(model, "simulate"):
        return model.export(filepath, overwrite=overwrite)
    _check_target(filepath, overwrite)
    shape = getattr(model, "input_shape", None) or (model.get_build_config() or {}).get("input_shape")
    if not model.built or not shape or not isinstance(shape[-1], int):
        raise ValueError("`export` needs a built model with one input tensor. Fit it or call it first.")
    if any(getattr(layer, "stateful", False) for layer in model._flatten_layers()):
        raise ValueError("A stateful layer would mix up the server's clients. Export a copy with `stateful=False`.")
    declared = hasattr(model, "input_shape")  # a subclassed model only knows the shape that it first met
    shape = [None, *(size if declared else None for size in shape[1:-1]), shape[-1]]

    def serve(u: tf.Tensor) -> dict[str, tf.Tensor]:
        with terms.suppressed():
            found = model(u)
        if not tf.is_tensor(found):
            raise ValueError("`export` needs a model with one output tensor.")
        parts = {"mean": found[..., 0], "variance": found[..., 1]} if marks.is_moments(found) else {"mean": found}
        return {name: tf.cast(x, tf.float32) for name, x in parts.items()}

    archive = keras.export.ExportArchive()
    archive.track(model)
    archive.add_endpoint("serve", serve, [tf.TensorSpec(shape, tf.float32, "u")])
    example = np.zeros([1, *(size or _WARM_UP_STEPS for size in shape[1:])])
    _write(
        filepath,
        overwrite,
        lambda path: archive.write_out(path, _OPTIONS, verbose=False),
        {"serving_default": {"u": example}},
    )
