"""K LSTMs side by side, with a hand-written gradient that keeps nothing of each step but its state.

The weights (K, C + 1 + H, 4 H) multiply the inputs, a 1 and the last hidden state. Their columns are the input gate,
the forget gate, the candidate and the output gate, as in Keras. A state is the hidden state followed by the cell's.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from keras_drgp.maths import loop


def initial_weights(inputs: int, units: int, rng: np.random.Generator) -> np.ndarray:
    """Draw weights as Keras does: Glorot's uniform ones, an open forget gate, and an orthogonal recurrence."""
    kernel = rng.uniform(-1, 1, (inputs, 4 * units)) * np.sqrt(6 / (inputs + 4 * units))
    recurrent = np.linalg.qr(rng.normal(size=(4 * units, units)))[0].T
    return np.vstack([kernel, np.repeat([0.0, 1, 0, 0], units), recurrent])


def _gates(drive: tf.Tensor) -> list[tf.Tensor]:
    """Apply all four gates in one op, since a sigmoid is a scaled tanh. That halves the time of a compiled step."""
    scale = np.repeat([0.5, 0.5, 1.0, 0.5], drive.shape[-1] // 4)
    return tf.split(tf.tanh(drive * scale) * scale + (1 - scale), 4, -1)


def _if_real(real: Any, new: list[tf.Tensor], old: list[Any]) -> list[tf.Tensor]:
    """Return the new value, or the old one for a step that is not real, as flags (B, 1) say."""
    return new if real is None else [tf.where(real, *pair) for pair in zip(new, old, strict=True)]


def _forward(weights: tf.Tensor, x: tf.Tensor, first: tf.Tensor, real: Any) -> tuple[tf.Tensor, ...]:
    """Return the hidden states (K, B, T, H), the last state and that ahead of each step, for x (T, K, B, C + 1)."""

    def step(state: list[tf.Tensor], row: Any) -> tuple[list[tf.Tensor], tf.Tensor]:
        entering, kept, candidate, shown = _gates(tf.concat([row[0], state[0]], -1) @ weights)
        cell = kept * state[1] + entering * candidate
        return _if_real(row[1], [shown * tf.tanh(cell), cell], state), tf.concat(state, -1)

    last, before = loop.scan(step, tf.split(first, 2, -1), (x, real))
    hidden = tf.concat([before[1:, ..., : last[0].shape[-1]], last[0][None]], 0)
    return tf.transpose(hidden, [1, 2, 0, 3]), tf.concat(last, -1), before


def _backward(
    weights: tf.Tensor, x: tf.Tensor, real: Any, before: tf.Tensor, d_hiddens: tf.Tensor, d_last: tf.Tensor
) -> tuple[tf.Tensor, ...]:
    """Return the gradients of the weights, the inputs and the first state. It works the gates out again."""
    channels = x.shape[-1]

    def step(later: list[tf.Tensor], time: tf.Tensor) -> tuple[list[tf.Tensor], tf.Tensor]:
        (hidden, cell), is_real = tf.split(tf.gather(before, time), 2, -1), None if real is None else real[time]
        seen = tf.concat([tf.gather(x, time), hidden], -1)
        entering, kept, candidate, shown = _gates(seen @ weights)
        squashed = tf.tanh(kept * cell + entering * candidate)
        d_hidden = later[0] + tf.gather(d_hiddens, time, axis=2)
        d_cell = later[1] + d_hidden * shown * (1 - tf.square(squashed))
        d_gates = [
            d_cell * candidate * entering * (1 - entering),
            d_cell * cell * kept * (1 - kept),
            d_cell * entering * (1 - tf.square(candidate)),
            d_hidden * squashed * shown * (1 - shown),
        ]
        (d_drive,) = _if_real(is_real, [tf.concat(d_gates, -1)], [0])
        d_seen = tf.matmul(d_drive, weights, transpose_b=True)
        d_state = _if_real(is_real, [d_seen[..., channels:], d_cell * kept], [d_hidden, later[1]])
        return [*d_state, later[2] + tf.matmul(seen, d_drive, transpose_a=True)], d_seen[..., :channels]

    start = [*tf.split(d_last, 2, -1), tf.zeros_like(weights)]
    (*d_first, d_weights), d_x = loop.scan(step, start, tf.range(tf.shape(x)[0])[::-1])
    return d_weights, d_x[::-1], tf.concat(d_first, -1)


_COMPILED = tuple(tf.function(each, jit_compile=True, autograph=False) for each in (_forward, _backward))


def run(
    weights: tf.Tensor, x: tf.Tensor, first: tf.Tensor, counts: Any = None, compiled: bool = False
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the hidden states (K, B, T, H) for inputs (K, B, T, C), in their type, and the state after `counts`.

    States are (K, B, 2 H). `compiled` loops go through XLA, which is several times as fast, but no export may.
    """
    forward, backward = _COMPILED if compiled else (_forward, _backward)
    real = None if counts is None else (tf.range(tf.shape(x)[2])[:, None] < counts)[..., None]

    @tf.custom_gradient
    def through_time(*given: tf.Tensor) -> tuple[Any, Callable[..., Any]]:
        weights, x, first = map(tf.stop_gradient, given)
        hidden, last, before = forward(weights, x, first, real)

        def gradients(*slopes: tf.Tensor) -> tuple[tf.Tensor, ...]:
            slopes = tuple(tf.ensure_shape(d, y.shape) for d, y in zip(slopes, (hidden, last), strict=True))
            return backward(weights, x, real, before, *slopes)

        return (hidden, last), gradients

    line = tf.transpose(tf.pad(x, [[0, 0], [0, 0], [0, 0], [0, 1]], constant_values=1), [2, 0, 1, 3])
    first = tf.ensure_shape(tf.cast(first, x.dtype), [*x.shape[:2], first.shape[-1]])
    return through_time(tf.cast(weights, x.dtype), line, first)
