"""The baselines of the accuracy benchmark. Each chooses its size by simulating the last fifth of the training part."""

import functools

import keras
import numpy as np
import tensorflow as tf
from common import ask_peers

import keras_drgp as kd
from keras_drgp import baselines
from keras_drgp.common.records import Records
from keras_drgp.common.spec import Spec
from keras_drgp.identify.arx import ARX
from keras_drgp.identify.series import Series
from keras_drgp.maths import bound, gp, initial, tracing
from keras_drgp.maths.statistics import Inputs
from keras_drgp.training.lbfgs import minimise

UNITS = (16, 64)
STEPS = 500
ITERATIONS = 50
MOST_ROWS = {"GP-FITC": 1000, "GP-full": 500}  # a random subset; 3,000 for the others
VARIANTS = {"GP-SS": "ss", "GP-VSS": "vss", "GP-DTC": "nystrom"}


def lagged(values: np.ndarray, rows: np.ndarray, lags: range) -> np.ndarray:
    return values[rows[:, None] - np.array(lags, int)].reshape(len(rows), len(lags) * values.shape[1])


def gp_lstm(num_data: int, units: int, outputs: int) -> list:
    head = kd.layers.SpectralGP(outputs, num_features=32, num_data=num_data, output="mean")
    return [keras.layers.LSTM(units, return_sequences=True), head]


def simple_rnn(units: int, outputs: int) -> list:
    return [keras.layers.SimpleRNN(units, return_sequences=True), keras.layers.Dense(outputs)]


def _bound(spec: Spec, p: dict, x: tf.Tensor, y: tf.Tensor):
    with tf.GradientTape() as tape:
        tape.watch(p)
        sums = bound.sums(spec, p, Inputs(x, x[:, :0], tf.zeros((1, 0), tf.float64)), y)
        loss = -bound.collapsed(spec, p, sums)
    return loss, tape.gradient(loss, p, unconnected_gradients="zero"), bound.best_weights(spec, p, sums)


def regression(method: str, x: np.ndarray, y: np.ndarray, features: int, rng: np.random.Generator):
    """A trained GP's mean, as a function of one input."""
    rows = rng.permutation(len(x))[: MOST_ROWS.get(method, 3000)]
    x, y = x[rows], y[rows]
    if method not in VARIANTS:
        found = ask_peers("regress", x=x, y=y, inducing=features * (method == "GP-FITC"), iterations=ITERATIONS)
        centres, scales, weights = found["centres"], found["scales"], found["weights"]
        return lambda row: np.exp(-np.square((row - centres) / scales).sum(1) / 2) @ weights
    spec = Spec(VARIANTS[method])
    p = initial.parameters(
        spec, initial.subset(x, features, rng), initial.lengthscales(np.ptp(x, axis=0)), y.shape[1], rng
    )
    free = ("spectral_mean", "pseudo_inputs", "log_lengthscales", "log_signal_variance", "log_noise_variance")

    def evaluate(p: dict):
        return tracing.call(_bound, spec, p, tracing.Loose(x, (0,)), tracing.Loose(y, (0,)))

    p = minimise(lambda p: evaluate(p)[:2], p, {name: 1.0 for name in free if name in p}, ITERATIONS)
    g = gp.predictor(spec, tf.nest.map_structure(tf.constant, p | evaluate(p)[2]))
    a, width, centre, phase, power = (0.0 if part is None else np.asarray(part) for part in g.features[:5])
    weights = np.sqrt(power) * g.mean.numpy()

    def mean(row: np.ndarray) -> np.ndarray:
        delta = row - centre
        return (np.exp(-np.square(delta * width).sum(1) / 2) * np.cos((delta * a).sum(1) + phase)) @ weights

    return mean


def narx(method: str, train: Records, u_test: np.ndarray, horizon: int, features: int, seed: int) -> kd.Simulation:
    """One GP from past inputs and outputs to the next output, with its mean fed back."""
    data, rng = baselines.Standardised(train), np.random.default_rng(seed)
    u, measured = np.vstack([data.u[0], data.inputs(u_test)]), data.y[0]

    def simulate(size: tuple[int, int], split: int, stop: int) -> np.ndarray:
        y = np.vstack([measured[:split], np.zeros((stop - split, measured.shape[1]))])

        def regressors(rows: np.ndarray) -> np.ndarray:
            return np.hstack([lagged(u, rows, range(size[0] + 1)), lagged(y, rows, range(1, size[1] + 1))])

        mean = regression(method, regressors(np.arange(horizon, split)), y[horizon:split], features, rng)
        for row in range(split, stop):
            y[row] = mean(regressors(np.array([row]))[0])
        return y[split:]

    split, sizes = len(measured) * 4 // 5, [(3, 3), (horizon, horizon), (horizon, 0)]  # lags of u and of y
    errors = {size: np.mean(np.square(simulate(size, split, len(measured)) - measured[split:]), 0) for size in sizes}
    best = min(sizes, key=lambda size: errors[size].mean())
    return data.simulation(simulate(best, len(measured), len(u)), errors[best])


def from_window(method: str, scaled, data: kd.datasets.Dataset, window: int, horizon: int) -> kd.Simulation:
    """Its variance is that of its simulation error in training."""
    u, y, later, start = scaled.u[0], scaled.y[0], scaled.inputs(data.u_test), scaled.outputs(data.y_test[:window])
    if method == "jax-sysid":
        found = ask_peers("identify", u=u[-10_000:], y=y[-10_000:], later=later, start=start)
        return scaled.simulation(found["mean"][window:], found["variance"])
    model = ARX.choose(Series.join([u], [y]), horizon)
    errors = model.simulate(Series.join([u[:horizon]], [y[:horizon]]), u[horizon:]) - y[horizon:]
    mean = model.simulate(Series.join([later[:window]], [start]), later[window:])
    return scaled.simulation(mean, np.square(errors).mean(0))


def simulate(
    method: str, data: kd.datasets.Dataset, window: int, horizon: int, features: int, seed: int
) -> kd.Simulation:
    """A baseline's simulation of the test part."""
    train, following = Records([data.u_train], [data.y_train]), [data.u_test]
    networks = {
        "LSTM": baselines.lstm,
        "SimpleRNN": simple_rnn,
        "GP-LSTM": functools.partial(gp_lstm, len(data.y_train)),
    }
    if method in networks:
        return baselines.network(train, following, networks[method], UNITS, STEPS, seed)[0]
    if method == "mean":
        return baselines.mean(train, following)[0]
    if method == "jax-sysid" or (method == "ARX" and window):
        return from_window(method, baselines.Standardised(train), data, window, horizon)
    if method == "ARX":
        return baselines.arx(train, following, horizon)[0]
    return narx(method, train, data.u_test, horizon, features, seed)
