"""keras-drgp check"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from keras_drgp import datasets

_BATCHES = 20
_SAME = 1e-6  # relative difference between devices that rounding explains


def _timed(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def _networks() -> dict[str, Any]:
    import keras

    from keras_drgp import baselines

    keras.utils.set_random_seed(0)
    return {"LSTM": baselines.stock_network(keras.layers.LSTM, 64, 1, 1), "hybrid": baselines.hybrid(1, 1, 500)}


def run(options: argparse.Namespace) -> None:
    """Print the times on each device, and fail if one gives other numbers than the CPU for the same weights."""
    print("Loading TensorFlow.", flush=True)

    import keras
    import tensorflow as tf

    from keras_drgp.models.drgp import DRGP

    data = datasets.simulated("tanks")
    u, y = (((x[np.arange(32)[:, None] * 10 + np.arange(50)] - 5) / 2.5).astype(np.float32) for x in data[:2])
    devices = ["/CPU:0", *["/GPU:0"] * bool(tf.config.list_logical_devices("GPU"))]
    fitted, weights, numbers = [], [], []
    for device in devices:
        with tf.device(device):
            networks, model = _networks(), DRGP(restarts=options.restarts)
            for name, network in networks.items():
                first = _timed(lambda n=network: n.train_on_batch(u, y))  # type: ignore[misc]
                each = _timed(lambda n=network: [n.train_on_batch(u, y) for _ in range(_BATCHES)]) / _BATCHES  # type: ignore[misc]
                print(
                    f"{device} {name}: {1e3 * each:.1f} ms per batch of 32 x 50, after {first:.0f} s to compile",
                    flush=True,
                )
            seconds = _timed(lambda m=model: m.fit(data.u_train, data.y_train, verbose=0))  # type: ignore[misc]
            scores = model.simulate(data.u_test).score(data.y_test)
            print(
                f"{device} DRGP: {seconds:.0f} s to fit 500 samples; RMSE {scores.rmse:.3f} at a noise of 0.1",
                flush=True,
            )
            fitted.append(model)
            weights.append(networks["hybrid"].get_weights())
            networks["hybrid"].set_weights(weights[0])  # the CPU's, since training amplifies rounding
            copy = keras.models.clone_model(fitted[0])
            copy.set_weights(fitted[0].get_weights())
            result = copy.simulate(data.u_test)
            numbers.append([np.asarray(networks["hybrid"](u)), result.mean, result.variance])
    if len(devices) == 1:
        print("TensorFlow sees no GPU, so there is nothing to compare. On Linux, install the `gpu` extra.")
        return
    difference = max(np.abs(a - b).max() / np.abs(a).max() for a, b in zip(*numbers, strict=True))
    if not difference < _SAME:
        raise ValueError(
            f"with the same weights, the GPU's numbers differ from the CPU's by {difference:.1e}. Use the CPU."
        )
    print(f"With the same weights, the GPU's numbers are within {difference:.1e} of the CPU's.")
