"""The rivals that the command line and the benchmarks score a model against: the mean, ARX and stock RNNs.

Each takes training records and the inputs that follow them, and returns simulated outputs for each record.
"""

from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_drgp.common import records
from keras_drgp.common.records import Records
from keras_drgp.common.results import Simulation
from keras_drgp.identify.arx import ARX
from keras_drgp.identify.series import Series
from keras_drgp.layers.base import GPLayer
from keras_drgp.layers.windowing import windows
from keras_drgp.models.calibrating import calibrate
from keras_drgp.models.predicting import predict

_WINDOW, _BATCH, _RATE = 80, 32, 0.01
_ROUND, _PATIENCE = 25, 300  # batches between two held-out simulations, and without a better one


class Standardised:
    """This holds training records in standard units, and converts to and from those."""

    def __init__(self, train: Records) -> None:
        self._input, self._output = (records.centre_and_scale(parts) for parts in train)
        self.u = [self.inputs(u) for u in train.u]
        self.y = [self.outputs(y) for y in train.y]

    def inputs(self, u: np.ndarray) -> np.ndarray:
        """Convert further inputs (time, inputs) to standard units."""
        return (u - self._input[0]) / self._input[1]

    def outputs(self, y: np.ndarray) -> np.ndarray:
        """Convert further outputs (time, outputs) to standard units."""
        return (y - self._output[0]) / self._output[1]

    def simulation(self, mean: np.ndarray, variance: np.ndarray) -> Simulation:
        """Convert standard outputs (time, outputs), and a variance that broadcasts to them, to the record's units."""
        centre, scale = self._output
        return Simulation(centre + scale * mean, np.square(scale) * np.maximum(variance, 1e-12) + 0 * mean)


def mean(train: Records, following: Sequence[np.ndarray]) -> list[Simulation]:
    """Predict the training outputs' mean and variance."""
    data = Standardised(train)
    return [data.simulation(np.zeros((len(u), train.y[0].shape[1])), np.ones(1)) for u in following]


def arx(train: Records, following: Sequence[np.ndarray], largest_order: int) -> list[Simulation]:
    """Simulate with a linear ARX model of the best order. Its variance is that of its simulation error in training."""
    data = Standardised(train)
    model = ARX.choose(Series.join(data.u, data.y), largest_order)
    first, errors, found = model.order, [], []
    for u, y, later in zip(data.u, data.y, following, strict=True):
        errors.append(model.simulate(Series.join([u[:first]], [y[:first]]), u[first:]) - y[first:])
        found.append(model.simulate(Series.join([u], [y]), data.inputs(later)))
    variance = np.nanmean(np.square(np.concatenate(errors)), 0)
    return [data.simulation(each, variance) for each in found]


def lstm(units: int, outputs: int) -> list[keras.layers.Layer]:
    """Make a stock recurrent layer under a linear one."""
    return [keras.layers.LSTM(units, return_sequences=True), keras.layers.Dense(outputs)]


def compiled(
    layers: Sequence[keras.layers.Layer], inputs: int, jit_compile: bool | str = True, rate: Any = _RATE
) -> keras.Model:
    """Compile the layers as a model on sequences, under Adam and the squared error."""
    model = keras.Sequential([keras.Input((None, inputs)), *layers])
    model.compile(keras.optimizers.Adam(rate, clipnorm=1.0), "mse", jit_compile=jit_compile)
    return model


def simulator(model: keras.Model) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that runs the model on sequences (batch, time, inputs), with one graph for all lengths."""
    graph = tf.function(model, input_signature=[tf.TensorSpec([None, None, model.input_shape[-1]])], autograph=False)
    return lambda u: np.asarray(graph(np.float32(u)))


def train(
    model: keras.Model,
    u: Sequence[np.ndarray],
    y: Sequence[np.ndarray],
    splits: Sequence[int],
    batches: int = 1000,
    whole: bool = False,
) -> np.ndarray:
    """Train on windows of each record up to its split, or on the `whole` of that, and stop by simulating the rest.

    It returns each output's mean squared error there, under the best weights, which the model is left with.
    """
    length, simulate = None if whole else min(_WINDOW, *splits), simulator(model)
    seen_u, seen_y = ([x[:split] for x, split in zip(each, splits, strict=True)] for each in (u, y))
    data = windows(seen_u, seen_y, length, warm_up=(length or 0) // 4, seed=0, weights=True)
    data = iter(
        (data.repeat() if whole else data.unbatch().repeat().batch(_BATCH)).map(
            lambda *x: [tf.cast(each, tf.float32) for each in x]
        )
    )

    def held_out() -> np.ndarray:
        errors = [
            (simulate(inputs[None])[0] - outputs)[split:] for inputs, outputs, split in zip(u, y, splits, strict=True)
        ]
        squares = np.square(np.concatenate(errors))
        return np.asarray(np.nansum(squares, 0) / np.maximum((~np.isnan(squares)).sum(0), 1))

    best, weights, found_at = held_out(), model.get_weights(), 0
    for step in range(1, batches + 1):
        model.train_on_batch(*next(data))
        if step % _ROUND == 0 and (squares := held_out()).mean() < best.mean():
            best, weights, found_at = squares, model.get_weights(), step
        if step - found_at >= _PATIENCE:
            break
    model.set_weights(weights)
    return best


def network(
    records: Records,
    following: Sequence[np.ndarray],
    make: Callable[[int, int], Sequence[keras.layers.Layer]] = lstm,
    sizes: Sequence[int] = (32,),
    batches: int = 1000,
    seed: int = 0,
) -> list[Simulation]:
    """Train a network of the layers `make(units, outputs)` on windows, and simulate with it.

    One GP layer alone is adapted, and trained on whole records at a falling rate, as the manual advises.

    Its size and its stopping point are chosen by simulating the last fifth of the training records. Its variance is
    that of its error there, or if it ends in a GP layer its own, calibrated there.
    """
    data, tried = Standardised(records), []
    splits = [len(y) - max(len(y) // 5, 1) for y in data.y]
    for units in sizes:
        keras.utils.set_random_seed(seed)
        layers = make(units, data.y[0].shape[1])
        if alone := len(layers) == 1:
            layers[0].adapt(*([x[:split] for x, split in zip(each, splits, strict=True)] for each in (data.u, data.y)))
        rate = keras.optimizers.schedules.CosineDecay(_RATE, batches) if alone else _RATE
        model = compiled(layers, data.u[0].shape[1], not alone, rate)
        tried.append((train(model, data.u, data.y, splits, batches, alone), model))
    variance, model = min(tried, key=lambda pair: pair[0].mean())
    runs = [np.vstack([u, data.inputs(later)])[None] for u, later in zip(data.u, following, strict=True)]
    if not isinstance(model.layers[-1], GPLayer):
        simulate = simulator(model)
        return [data.simulation(simulate(run)[0, len(u) :], variance) for run, u in zip(runs, data.u, strict=True)]
    calibrate(
        model, data.u[-1][None], np.where(np.arange(len(data.y[-1]))[:, None] < splits[-1], np.nan, data.y[-1])[None]
    )
    found = (predict(model, run) for run in runs)
    return [data.simulation(x.mean[0, len(u) :], x.variance[0, len(u) :]) for x, u in zip(found, data.u, strict=True)]
