"""SavedModels for stock TF Serving: no XLA, float32 outside, the batch first, and a warm-up file."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_drgp import atomic, ensemble, forecast
from keras_drgp.layers import guard, terms
from keras_drgp.maths import propagation, rollout
from keras_drgp.simulator import Simulator

Requests = dict[str, dict[str, np.ndarray]]  # example inputs, by signature
_WARM_UP_STEPS = 4
_OPTIONS = tf.saved_model.SaveOptions(experimental_custom_gradients=False)  # a server has no use for them


def _write(filepath: atomic.PathLike, overwrite: bool, save: Callable[[str], None], requests: Requests) -> None:
    from tensorflow_serving.apis import prediction_log_pb2

    with atomic.writing(filepath) as scratch:  # the server ignores the scratch folder: its name is no number
        save(str(scratch))
        (scratch / "assets.extra").mkdir()
        with tf.io.TFRecordWriter(str(scratch / "assets.extra" / "tf_serving_warmup_requests")) as writer:
            for signature, inputs in requests.items():
                log = prediction_log_pb2.PredictionLog()
                log.predict_log.request.model_spec.signature_name = signature
                for name, value in inputs.items():
                    log.predict_log.request.inputs[name].CopyFrom(tf.make_tensor_proto(np.float32(value)))
                writer.write(log.SerializeToString())
        _check_target(filepath, overwrite)  # another export may have got there in the meantime


def _check_target(filepath: atomic.PathLike, overwrite: bool) -> None:
    target = Path(filepath)
    if not target.exists() or (target.is_dir() and not any(target.iterdir())):
        return
    if not (target / "saved_model.pb").is_file():
        raise FileExistsError(
            f"'{target}' exists and is not an export, so it is left alone. Name a version folder, such as "
            f"'{target / '1'}'."
        )
    if not overwrite:
        raise FileExistsError(f"'{target}' already holds an export. Use the next version, or `overwrite=True`.")


def _signatures(simulator: Simulator) -> dict[str, tuple[Callable[..., dict[str, tf.Tensor]], list[str]]]:
    """Each signature's function, in float64, and the names of its inputs."""
    arch, frame = simulator.arch, simulator.frame
    predictors = ensemble.predictors(arch, simulator.stack)  # constants of the graph, not work for each request
    means = [rollout.mean_function(g) for g in predictors]
    run = functools.partial(propagation.run, arch, predictors)

    def step(u: tf.Tensor, state: tf.Tensor, y: tf.Tensor | None = None) -> dict[str, tf.Tensor]:
        found = frame.forecast(arch, run, u, y, state)
        return {"mean": found.mean, "variance": found.variance, "state": found.state}

    def whole(u: tf.Tensor) -> dict[str, tf.Tensor]:
        found = step(u, frame.continuing(u))
        return {"mean": found["mean"], "variance": found["variance"]}

    def initial_state(u: tf.Tensor) -> dict[str, tf.Tensor]:
        return {"state": frame.continuing(u), "cold_state": frame.cold(arch, u)}

    def mean_only(u: tf.Tensor, state: tf.Tensor) -> dict[str, tf.Tensor]:
        members = frame.shares.shape[0]
        past, recency, latent, covariance = tf.split(state, forecast.part_sizes(arch, members), axis=1)
        found, past, latent = rollout.rollout(
            arch, means, frame.standardised(u), past, forecast.by_member(latent, members)
        )
        mean = forecast.batch_first(tf.reduce_sum(frame.shares[:, None, None] * found, 1))
        state = tf.concat([past, recency, forecast.by_batch(latent), covariance], 1)
        return {"mean": frame.output_centre + frame.output_scale * mean, "state": state}

    return {
        "serving_default": (whole, ["u"]),
        "initial_state": (initial_state, ["u"]),
        "step": (step, ["u", "state"]),
        "filter": (step, ["u", "state", "y"]),
        "mean_only": (mean_only, ["u", "state"]),
    }


def export_simulator(simulator: Simulator, filepath: atomic.PathLike, overwrite: bool) -> None:
    """Write a fitted `DRGP` with all of its signatures."""
    _check_target(filepath, overwrite)
    frame, held = simulator.frame, np.ones((1, _WARM_UP_STEPS, 1))
    examples = {
        "u": held * frame.input_centre,
        "y": held * frame.output_centre,
        "state": frame.end_state[None],
    }
    specs = {
        name: tf.TensorSpec([*[None] * (x.shape.rank - 1), x.shape[-1]], tf.float32, name)
        for name, x in examples.items()
    }

    def in_float32(function: Callable[..., Any], names: list[str], **inputs: tf.Tensor) -> dict[str, tf.Tensor]:
        found = function(*(tf.cast(inputs[name], tf.float64) for name in names))
        return {name: tf.cast(x, tf.float32) for name, x in found.items()}

    module, signatures, requests = tf.Module(), {}, {}
    for signature, (function, names) in _signatures(simulator).items():
        traced = tf.function(functools.partial(in_float32, function, names), autograph=False)
        signatures[signature] = traced.get_concrete_function(**{name: specs[name] for name in names})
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
        parts = {"mean": found[..., 0], "variance": found[..., 1]} if guard.is_marked(found) else {"mean": found}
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
