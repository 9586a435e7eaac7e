"""A modal member's training: Adam on the errors of a free simulation of whole records."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from keras_drgp.common.wiring import Modal
from keras_drgp.identify import kalman
from keras_drgp.identify.plant import Plant
from keras_drgp.identify.series import Series
from keras_drgp.maths import modal, tracing
from keras_drgp.maths.initial import Values
from keras_drgp.maths.tracing import Loose

MODES, CHANNELS, FEATURES = 8, 4, 24
_LONGEST = 0.2  # of a record's length, for the slowest mode at the start
_RATE, _MOMENTUM, _SCALE_MOMENTUM = 0.02, 0.9, 0.99


def from_linear(arch: Modal, plant: Plant, data: Series, rng: np.random.Generator) -> Values:
    """Return a member that is this linear model, with "first_states" ahead of each record."""
    values = modal.initial_values(arch, slowest(data), rng, plant.direct) | linear_model(plant, data, arch.order)
    return values | {"outer/log_noise_variance": np.log(plant.noise), "first_states": first_states(arch, plant, data)}


def slowest(data: Series) -> float:
    """Return the longest time constant of a bank, as it starts."""
    return _LONGEST * data.longest


def linear_model(plant: Plant, data: Series, order: int) -> Values:
    """Pad a linear plant to an order, as a member holds it, with the size of its errors in a free simulation."""
    errors = kalman.usable(plant, data) - kalman.simulate(plant, data)
    wide = plant.padded(order)
    process = np.log(wide.process_variances)
    return {
        "model/a": wide.transition[wide.states],
        "model/b": np.delete(wide.transition, wide.states, 0),
        "model/c": wide.readout[wide.states],
        "model/d": np.delete(wide.readout, wide.states, 0),
        "model/log_process_variance": process,
        "model/error_scale": np.clip(np.nan_to_num(np.sqrt(np.nanmean(np.square(errors), 0)), nan=1.0), 1e-5, 1.0),
    }


def linear_states(plant: Plant, data: Series) -> np.ndarray:
    """Return the linear model's state ahead of each record. It is held one step ahead, as a bank's is."""
    held = data.u[[each.start for each in data.records]]
    return np.asarray(np.c_[held, plant.first_states, np.ones(len(held))] @ plant.transition)


def first_states(arch: Modal, plant: Plant, data: Series) -> np.ndarray:
    """Return the state ahead of each record, with the banks at rest."""
    return np.pad(linear_states(plant, data), [(0, 0), (0, arch.state_size - plant.order)])


def weights(values: Values) -> Values:
    """Keep only the entries that `maths.modal` reads."""
    parts = ("model", *modal.BANKS, *modal.GPS, *modal.GATES)
    return {name: x for name, x in values.items() if name.partition("/")[0] in parts}


def _loss(arch: Modal, values: dict[str, Any], known: tf.Tensor, y: tf.Tensor, first: tf.Tensor) -> tuple[Any, ...]:
    """Return the negative log posterior per sample, its gradient, each output's mean squared error, and the outputs."""
    moving = {name: values[name] for name in modal.learned(values)}
    seen = ~tf.math.is_nan(y)
    counts = tf.maximum(tf.reduce_sum(tf.cast(seen, tf.float64), [0, 1]), 1)
    with tf.GradientTape() as tape:
        tape.watch(moving)
        mean = modal.run(arch, values, known, first).mean
        errors = tf.where(seen, mean - tf.where(seen, y, 0.0), 0.0)
        squares = tf.cast(tf.reduce_sum(tf.square(errors), [0, 1]), tf.float64) / counts + 1e-14
        prior = modal.penalty(values) + sum(tf.reduce_sum(tf.square(values[f"{n}/weight_mean"])) for n in modal.GPS) / 2
        loss = (tf.reduce_sum(counts * tf.math.log(squares)) / 2 + prior) / tf.reduce_sum(counts)
    gradient = tape.gradient(loss, moving, unconnected_gradients="zero")
    return loss, tf.concat([tf.reshape(gradient[name], [-1]) for name in sorted(moving)], 0), squares, mean


class _Batch:
    """A batch holds a series' records side by side, padded to one length."""

    def __init__(self, arch: Modal, data: Series, first_states: np.ndarray) -> None:
        starts, stops = np.array([(each.start, each.stop) for each in data.records]).T
        rows = starts[:, None] + np.arange(data.longest)
        self.arch, self.real = arch.undelayed(), rows < stops[:, None]
        scored, rows = self.real & (np.arange(data.longest) >= max(arch.delays, default=0)), rows % len(data)
        arrays = data.lagged(data.u, rows, arch.known), np.where(scored[..., None], data.y[rows], np.nan)
        self.arguments = *(Loose(x.astype(np.float32), (0, 1)) for x in arrays), Loose(first_states, (0,))

    def loss(self, values: Values) -> tuple[np.ndarray, ...]:
        """Return the `_loss` of these records."""
        return tuple(tracing.call(_loss, self.arch, weights(values), *self.arguments))


def simulate(arch: Modal, values: Values, data: Series) -> np.ndarray:
    """Return the outputs (N, outputs) of a free simulation, by the graph that trains the member."""
    batch = _Batch(arch, data, values["first_states"])
    return np.asarray(batch.loss(values)[-1][batch.real], np.float64)


def train(
    arch: Modal, values: Values, data: Series, steps: int, pause: Callable[[], None]
) -> tuple[Values, np.ndarray]:
    """Return the values after some steps at a falling rate, and the negative log-likelihood per sample at each.

    Both noise levels follow the squared errors.
    """
    batch = _Batch(arch, data, values["first_states"])
    own = weights(values)
    names, curve, squares = sorted(modal.learned(own)), [], []
    ends, mean, square = np.cumsum([own[name].size for name in names]), 0.0, 0.0
    for step in range(1, steps + 1):
        pause()
        loss, gradient, errors, _ = batch.loss(own)
        if not np.isfinite(gradient).all():
            raise FloatingPointError("A modal member's errors are not finite.")
        curve.append(loss + (1 + np.log(2 * np.pi)) / 2)
        squares.append(errors)
        mean += (1 - _MOMENTUM) * (gradient - mean)
        square += (1 - _SCALE_MOMENTUM) * (np.square(gradient) - square)
        rate = _RATE * min(step / 10, (1 + np.cos(np.pi * step / (steps + 1))) / 2)
        change = rate * mean / (1 - _MOMENTUM**step) / (np.sqrt(square / (1 - _SCALE_MOMENTUM**step)) + 1e-8)
        own |= {n: own[n] - x.reshape(own[n].shape) for n, x in zip(names, np.split(change, ends[:-1]), strict=True)}
    gain = np.minimum(np.log(squares[-1] / squares[0]), 0)
    own["outer/log_noise_variance"] = np.minimum(own["outer/log_noise_variance"], np.log(squares[-1]))
    own["model/log_process_variance"] = own["model/log_process_variance"] + gain.mean()
    return values | own, np.array(curve)


def with_stack(arch: Modal, values: Values) -> Values:
    """Return the values with each stage's parameters added, under names such as "0/linear"."""
    stack = tracing.call(modal.stack, arch.undelayed(), weights(values))
    return values | {f"{index}/{name}": x for index, p in enumerate(stack) for name, x in p.items()}
