"""keras-drgp check"""

import argparse
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from keras_drgp import datasets
from keras_drgp.cli.console import Result

_LENGTHS = (80, 2000)
_SECONDS = 1.0  # for which batches are timed
_SAME = 5e-3  # relative difference between devices that rounding explains, in a GPU's short float32 products too


def _timed(work: Callable[..., Any], *arguments: Any) -> float:
    began = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - began


def _layers(device: str, timings: list[Result]) -> dict[str, Any]:
    """Print each layer's time for a batch and add it to the `timings`, and return the models.

    They are compiled with Keras's defaults, as a user's are. Beside a GPU that means XLA, or cuDNN for the LSTM.
    """
    import keras

    from keras_drgp import baselines, layers

    keras.utils.set_random_seed(0)
    stacks = {
        "LSTM": baselines.lstm(64, 1),
        "HybridGP": [layers.HybridGP(1, return_sequences=True)],
        "ModalGP": [layers.ModalGP()],
        "StateSpaceGP": [layers.StateSpaceGP()],
    }
    models = {name: baselines.compiled(stack, 1, "auto") for name, stack in stacks.items()}
    for length in _LENGTHS:
        u, y = np.random.default_rng(0).standard_normal((2, 32, length, 1), np.float32)
        usual = None
        for name, model in models.items():
            first, times = _timed(model.train_on_batch, u, y), [_timed(model.train_on_batch, u, y)]
            while sum(times) < _SECONDS:
                times.append(_timed(model.train_on_batch, u, y))
            each = float(np.median(times))
            usual = usual or each
            timings.append({"device": device, "layer": name, "steps": length, "seconds": each, "first": first})
            print(
                f"{device} {name}: {1e3 * each:.1f} ms per batch of 32 x {length}, {each / usual:.2f} times the "
                f"LSTM's, after {first:.0f} s for the first{' under XLA' if model.jit_compile else ''}",
                flush=True,
            )
    return models


def _exercise(name: str, model: Any) -> None:
    """Fail unless a model trains with validation, evaluates and predicts, also once it is loaded and not compiled."""
    import keras

    u, y = np.random.default_rng(0).standard_normal((2, 32, _LENGTHS[0], 1), np.float32)
    history = model.fit(u, y, validation_data=(u, y), verbose=0).history
    loss, found = model.evaluate(u, y, verbose=0), model.predict(u, verbose=0)
    with tempfile.TemporaryDirectory() as folder:
        model.save(f"{folder}/model.keras")
        loaded = keras.saving.load_model(f"{folder}/model.keras", compile=False).predict(u, verbose=0)
    losses = [history["val_loss"][0], loss, np.mean(np.square(found - y)), np.mean(np.square(loaded - y))]
    if not np.allclose(losses, loss, rtol=_SAME):
        raise ValueError(f"{name} has other errors in `fit`, `evaluate`, `predict` and after loading: {losses}.")


def _fit(device: str, restarts: int) -> None:
    from keras_drgp.models.drgp import DRGP

    data, model = datasets.simulated("tanks"), DRGP(restarts=restarts)
    seconds = _timed(lambda: model.fit(data.u_train, data.y_train, verbose=0))
    error = model.simulate(data.u_test).score(data.y_test).rmse
    print(f"{device} DRGP: {seconds:.0f} s to fit 500 samples; RMSE {error:.3f} at a noise of 0.1", flush=True)


def run(options: argparse.Namespace) -> Result:
    """Print the times on each device, and fail if one gives other numbers than the CPU for the same weights."""
    print("Loading TensorFlow.", flush=True)

    import tensorflow as tf

    from keras_drgp.models.predicting import predict

    devices = ["/CPU:0", "/GPU:0"] if tf.config.list_logical_devices("GPU") else ["/CPU:0"]
    u, numbers = np.random.default_rng(0).standard_normal((4, 50, 1), np.float32), []
    weights: dict[str, Any] = {}
    timings: list[Result] = []
    for device in devices:
        with tf.device(device):
            models = _layers(device, timings)
            for name in list(models)[1:]:
                _exercise(name, models[name])
            print(f"{device}: each layer fits with validation, evaluates, predicts and loads.", flush=True)
            for name in list(models)[1:] if devices[1:] else ():  # the CPU's weights, since training amplifies rounding
                models[name].set_weights(weights.setdefault(name, models[name].get_weights()))
                result = predict(models[name], u)
                numbers.append(np.stack([result.mean, np.sqrt(result.variance)]))
            if options.restarts:
                _fit(device, options.restarts)
    if len(devices) == 1:
        print("TensorFlow sees no GPU, so there is nothing to compare. On Linux, install the `gpu` extra.")
        return {"timings": timings, "difference": None}
    on_cpu, on_gpu = np.split(np.stack(numbers), 2)
    if not (difference := np.abs(on_gpu - on_cpu).max() / np.abs(on_cpu).max()) < _SAME:
        raise ValueError(
            f"with the same weights, the GPU's numbers differ from the CPU's by {difference:.1e}. Use the CPU."
        )
    print(f"With the same weights, the GPU's numbers are within {difference:.1e} of the CPU's.")
    return {"timings": timings, "difference": difference}
