"""A linear system's response to a whole sequence, in a few large products and a scan of logarithmic depth.

Time is cut into chunks. Inside a chunk the response is one product with a table of the impulse response, and only
the states between chunks need the scan. The tables and the scan are small, and stay in float64, since a slow pole
differs from 1 in digits that float32 lacks. The products that grow with the length take the inputs' type.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

CHUNK = 16
_MOST_LEVELS = 27  # of the scan, which is enough for any length that an int32 counts


class System(NamedTuple):
    """With x the inputs followed by a 1: outputs = state · c + x · d, and the next state = state · a + x · b."""

    a: tf.Tensor  # (S, S)
    b: tf.Tensor  # (C + 1, S)
    c: tf.Tensor  # (S, W)
    d: tf.Tensor  # (C + 1, W)


def _powers(a: tf.Tensor) -> tf.Tensor:
    """a⁰ to a^CHUNK, (CHUNK + 1, S, S)."""
    found = a[None]
    while found.shape[0] < CHUNK:
        found = tf.concat([found, found @ found[-1]], 0)
    return tf.concat([np.eye(a.shape[0])[None], found], 0)


def _accumulated(increments: tf.Tensor, a: tf.Tensor) -> tf.Tensor:
    """s[n] = s[n − 1] · a + increments[n] along axis 1 of (B, N, S), by doubling the reach of each sum."""
    count, known = tf.shape(increments)[1], increments.shape[1]

    def doubled(reach: Any, sums: tf.Tensor, power: tf.Tensor) -> tuple[Any, ...]:
        if known is not None:
            return 2 * reach, sums + tf.pad(sums[:, :-reach] @ power, [[0, 0], [reach, 0], [0, 0]]), power @ power
        rows = tf.range(count) - reach
        earlier = tf.gather(sums, tf.maximum(rows, 0), axis=1) * tf.cast(rows >= 0, sums.dtype)[:, None]
        return 2 * reach, tf.ensure_shape(sums + earlier @ power, increments.shape), power @ power

    found = (1, increments, a)
    if known is None:
        return tf.while_loop(lambda reach, *_: reach < count, doubled, found, maximum_iterations=_MOST_LEVELS)[1]
    while found[0] < known:
        found = doubled(*found)
    return found[1]


def _product(x: tf.Tensor, table: tf.Tensor) -> tf.Tensor:
    """(B, N, I) times a float64 table (I, J), in the type of x."""
    return tf.matmul(x, tf.cast(table, x.dtype))


def response(system: System, x: tf.Tensor, state: tf.Tensor, counts: Any = None) -> tuple[tf.Tensor, tf.Tensor]:
    """The outputs (B, T, W) for inputs (B, T, C) from a float64 state (B, S), and the state after `counts` (B,) steps.

    By default that is the last state.
    """
    a, b, c, d = system
    batch, steps = (tf.shape(x)[axis] if x.shape[axis] is None else x.shape[axis] for axis in (0, 1))
    size, channels, width, chunks = a.shape[0], b.shape[0], c.shape[1], -(-steps // CHUNK)
    x = tf.pad(x, [[0, 0], [0, chunks * CHUNK - steps], [0, 1]], constant_values=1)
    if isinstance(steps, int) and steps == 1 and counts is None:
        line = tf.cast(x[:, 0], tf.float64)
        return tf.cast(state @ c + line @ d, x.dtype)[:, None], state @ a + line @ b
    powers = _powers(a)
    driven = b @ powers[:CHUNK]
    impulse = tf.reshape(tf.concat([d[None], driven[:-1] @ c], 0), [CHUNK, -1])
    delay = np.arange(CHUNK) - np.arange(CHUNK)[:, None]
    within = tf.constant(1.0 * (delay.reshape(-1, 1) == np.arange(CHUNK))) @ impulse
    within = tf.transpose(tf.reshape(within, [CHUNK, CHUNK, channels, width]), [0, 2, 1, 3])
    into = tf.reshape(driven[::-1], [CHUNK * channels, size])
    out_of = tf.reshape(tf.transpose(powers[:CHUNK] @ c, [1, 0, 2]), [size, CHUNK * width])

    cut = tf.reshape(x, [batch, chunks, CHUNK * channels])
    states = _accumulated(tf.concat([state[:, None], tf.cast(_product(cut, into), tf.float64)], 1), powers[-1])
    outputs = _product(cut, tf.reshape(within, [CHUNK * channels, CHUNK * width]))
    outputs += _product(tf.cast(states[:, :-1], x.dtype), out_of)

    counts = tf.fill([batch], steps) if counts is None else counts
    whole, rest = counts // CHUNK, counts % CHUNK
    rows = counts[:, None] + tf.range(-CHUNK, 0)
    tail = tf.cast(tf.gather(x, tf.maximum(rows, 0), batch_dims=1), tf.float64)
    tail *= tf.cast(rows >= CHUNK * whole[:, None], tf.float64)[..., None]
    last = (tf.gather(states, whole[:, None], batch_dims=1) @ tf.gather(powers, rest))[:, 0]
    last += tf.reshape(tail, [batch, CHUNK * channels]) @ into
    return tf.reshape(outputs, [batch, chunks * CHUNK, width])[:, :steps], last
