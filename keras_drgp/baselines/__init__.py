"""The rivals that the command line and the benchmarks score a model against: the mean, ARX and stock RNNs.

Each takes training records and the inputs that follow them, and returns simulated outputs for each record.
"""

from collections.abc import Callable, Sequence

import keras
import numpy as np

from keras_drgp.common import records
from keras_drgp.common.records import Records
from keras_drgp.common.results import Simulation
from keras_drgp.layers import RecurrentGP, SpectralGP
from keras_drgp.layers.losses import GaussianNLL
from keras_drgp.training.arx import ARX
from keras_drgp.training.series import Series

_WINDOW, _BATCH, _ROUND = 80, 32, 50
_CONTEXT = 500  # training steps that a network runs through before it simulates


class Standardised:
    """Training records in standard units, and the way there and back."""

    def __init__(self, train: Records) -> None:
        self._input, self._output = (records.centre_and_scale(parts) for parts in train)
        self.u = [self.inputs(u) for u in train.u]
        self.y = [self.outputs(y) for y in train.y]

    def inputs(self, u: np.ndarray) -> np.ndarray:
        """Further inputs (time, inputs) in standard units."""
        return (u - self._input[0]) / self._input[1]

    def outputs(self, y: np.ndarray) -> np.ndarray:
        """Further outputs (time, outputs) in standard units."""
        return (y - self._output[0]) / self._output[1]

    def simulation(self, mean: np.ndarray, variance: np.ndarray) -> Simulation:
        """Standard outputs (time, outputs), with a variance that broadcasts to them, in the record's units."""
        centre, scale = self._output
        return Simulation(centre + scale * mean, np.square(scale) * np.maximum(variance, 1e-12) + 0 * mean)


def mean(train: Records, following: Sequence[np.ndarray]) -> list[Simulation]:
    """The training outputs' mean and variance."""
    data = Standardised(train)
    return [data.simulation(np.zeros((len(u), train.y[0].shape[1])), np.ones(1)) for u in following]


def arx(train: Records, following: Sequence[np.ndarray], largest_order: int) -> list[Simulation]:
    """A linear ARX model of the best order. Its variance is that of its simulation error in training."""
    data = Standardised(train)
    model = ARX.choose(Series.join(data.u, data.y), largest_order)
    first, errors, found = model.order, [], []
    for u, y, later in zip(data.u, data.y, following, strict=True):
        errors.append(model.simulate(Series.join([u[:first]], [y[:first]]), u[first:]) - y[first:])
        found.append(model.simulate(Series.join([u], [y]), data.inputs(later)))
    variance = np.nanmean(np.square(np.concatenate(errors)), 0)
    return [data.simulation(each, variance) for each in found]


def _masked_error(y_true: np.ndarray, y_pred: np.ndarray) -> object:
    y_true = keras.ops.cast(y_true, y_pred.dtype)
    return keras.ops.mean(keras.ops.square(keras.ops.where(keras.ops.isnan(y_true), y_pred, y_true) - y_pred), -1)


def stock_network(layer: type, units: int, inputs: int, outputs: int, jit_compile: bool = True) -> keras.Model:
    """A stock recurrent layer under a linear one, compiled."""
    model = keras.Sequential(
        [keras.Input((None, inputs)), layer(units, return_sequences=True), keras.layers.Dense(outputs)]
    )
    model.compile(keras.optimizers.Adam(0.01, clipnorm=1.0), _masked_error, jit_compile=jit_compile)
    return model


def hybrid(inputs: int, outputs: int, num_data: int, jit_compile: bool = True) -> keras.Model:
    """The GP layers that go in the place of an LSTM and its `Dense`, compiled."""
    recurrent = RecurrentGP(2, horizon=5, num_features=32, return_sequences=True, num_data=num_data)
    model = keras.Sequential([keras.Input((None, inputs)), recurrent, SpectralGP(outputs, num_data=num_data)])
    model.compile(keras.optimizers.Adam(0.01), GaussianNLL(), jit_compile=jit_compile)
    return model


def network(
    train: Records,
    following: Sequence[np.ndarray],
    make: Callable[[int, int, int], keras.Model] | None = None,
    sizes: Sequence[int] = (32,),
    steps: int = 800,
    seed: int = 0,
) -> list[Simulation]:
    """A network `make(units, inputs, outputs)`, by default an LSTM, trained on windows of the inputs.

    Its size and its stopping point are chosen by simulating the last fifth of the training records, and its
    variance is that of its error there, unless it ends in a GP layer and has its own.
    """
    data, rng = Standardised(train), np.random.default_rng(seed)
    make = make or (lambda *sizes: stock_network(keras.layers.LSTM, *sizes))
    splits = [len(y) - max(len(y) // 5, 1) for y in data.y]
    length = min(_WINDOW, *splits)
    starts = [(index, at) for index, split in enumerate(splits) for at in range(split - length + 1)]

    def simulate(model: keras.Model, before: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.asarray(model.predict_on_batch(np.vstack([before[-_CONTEXT:], u])[None]))[0, -len(u) :]

    best: tuple[float, keras.Model, list[np.ndarray], np.ndarray] | None = None
    for units in sizes:
        keras.utils.set_random_seed(seed)
        model = make(units, data.u[0].shape[1], data.y[0].shape[1])
        for step in range(1, steps + 1):
            chosen = [starts[index] for index in rng.integers(len(starts), size=_BATCH)]
            u, y = (np.stack([parts[i][at : at + length] for i, at in chosen]) for parts in (data.u, data.y))
            y[:, : length // 4] = np.nan  # while it forgets its zero state
            model.train_on_batch(u, y)
            if step % _ROUND and step < steps:
                continue
            runs = [simulate(model, u[:split], u[split:]) for u, split in zip(data.u, splits, strict=True)]
            errors = [_means(run) - y[split:] for run, y, split in zip(runs, data.y, splits, strict=True)]
            squares = np.square(np.concatenate(errors))
            variance = np.nansum(squares, 0) / np.maximum((~np.isnan(squares)).sum(0), 1)
            if best is None or variance.mean() < best[0]:
                best = variance.mean(), model, model.get_weights(), variance
    assert best is not None
    _, model, weights, variance = best
    model.set_weights(weights)
    runs = [simulate(model, u, data.inputs(later)) for u, later in zip(data.u, following, strict=True)]
    return [data.simulation(_means(run), run[..., 1] if run.ndim == 3 else variance) for run in runs]


def _means(output: np.ndarray) -> np.ndarray:
    return output[..., 0] if output.ndim == 3 else output
