"""Linear systems' responses to whole sequences, in a few large products and a scan of logarithmic depth.

Time is cut into chunks. Inside a chunk the response is one product with a table of the impulse response, and only
the states between chunks need the scan. The tables and the scan are small, and stay in float64, since a slow pole
differs from 1 in digits that float32 lacks. The products that grow with the length take the inputs' type.
K systems of one size run side by side.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_drgp.maths import tracing

CHUNK = 16
_MOST_ROUNDS = 31  # of a scan, which is enough for any length that an int32 counts


class System(NamedTuple):
    """In this system, outputs = state · c + x · d, and the next state = state · a + x · b. x is the inputs and a 1."""

    a: tf.Tensor  # (K, S, S)
    b: tf.Tensor  # (K, C + 1, S)
    c: tf.Tensor  # (K, S, W)
    d: tf.Tensor  # (K, C + 1, W)


def size_of(x: tf.Tensor, axis: int) -> Any:
    """Return the length of an axis: a number if it is known while tracing, and else a tensor."""
    return tf.shape(x)[axis] if x.shape[axis] is None else x.shape[axis]


def shifted(x: tf.Tensor, reach: Any) -> tf.Tensor:
    """Return series (K, B, T, C) as they were `reach` steps earlier, with zeros ahead of their start.

    `reach` is at most T.
    """
    if isinstance(reach, int):
        earlier, dropped = tf.split(x, [-1, reach], 2)  # these copy whole blocks, where a pad goes number by number
        return tf.concat([tf.zeros_like(dropped), earlier], 2)
    padded = tf.concat([tf.zeros_like(x), x], 2)
    return tf.ensure_shape(tf.slice(padded, [0, 0, size_of(x, 2) - reach, 0], tf.shape(x)), x.shape)


def doubling(combine: Callable[..., tuple[Any, ...]], values: tuple[Any, ...], count: Any) -> tuple[Any, ...]:
    """Apply `values = combine(reach, *values)` for each reach of 1, 2, 4 and so on below `count`.

    A known count is written out, except for XLA, which would compile each round by itself.
    """
    if isinstance(count, int) and not tracing.is_compiling():
        for level in range((count - 1).bit_length()):
            values = combine(2**level, *values)
        return values
    rounds = (count - 1).bit_length() if isinstance(count, int) else _MOST_ROUNDS
    return tf.while_loop(
        lambda reach, _: reach < count,
        lambda reach, values: (2 * reach, combine(reach, *values)),
        (tf.constant(1), values),
        maximum_iterations=rounds,
    )[1]


def product(x: tf.Tensor, table: tf.Tensor) -> tf.Tensor:
    """Multiply series (K, B, T, I) by tables (K, I, J), in the type of x."""
    members, batch, steps, columns = (size_of(x, axis) for axis in range(4))
    found = tf.reshape(x, [members, batch * steps, columns]) @ tf.cast(table, x.dtype)
    return tf.reshape(found, [members, batch, steps, table.shape[-1]])


def without_gaps(x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return inputs (B, T, C) with zero for what is not finite, and a zero series (B, T, 1) that turns NaN there.

    A product over a chunk would spread a NaN to the steps before it. Adding that series spreads it only forwards.
    """
    finite, times = tf.math.is_finite(x), tf.cast(tf.range(size_of(x, 1)), tf.float64)
    first = tf.reduce_min(tf.where(tf.reduce_all(finite, -1), np.float64(np.inf), times), 1, keepdims=True)
    zero = tf.zeros((), x.dtype)
    return tf.where(finite, x, zero), tf.where(times < first, zero, zero + np.nan)[..., None]


def _powers(a: tf.Tensor) -> tf.Tensor:
    """Return a⁰ to a^CHUNK, (K, CHUNK + 1, S, S)."""
    (members, size, _), found = a.shape, a
    while found.shape[1] < CHUNK * size:
        found = tf.concat([found, found @ found[:, -size:]], 1)
    found = tf.concat([np.tile(np.eye(size), (members, 1, 1)), found], 1)
    return tf.reshape(found, [members, CHUNK + 1, size, size])


def _accumulated(increments: tf.Tensor, a: tf.Tensor) -> tf.Tensor:
    """Solve s[n] = s[n − 1] · a + increments[n] along axis 2 of (K, B, N, S)."""

    def combine(reach: Any, sums: tf.Tensor, power: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return tf.ensure_shape(sums + product(shifted(sums, reach), power), sums.shape), power @ power

    return doubling(combine, (increments, a), size_of(increments, 2))[0]


def response(
    system: System, x: tf.Tensor, state: tf.Tensor, counts: Any = None, powers: Any = None
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the outputs (K, B, T, W) for inputs (K, B, T, C) from float64 states (K, B, S), and the last states.

    With `counts` (B,), those are the states after so many steps. `powers` are a⁰ to a^CHUNK, (K, CHUNK + 1, S, S),
    if the caller has a shorter way to them than multiplying.
    """
    a, b, c, d = system
    (members, channels, size), width = b.shape, c.shape[-1]
    batch, steps = size_of(x, 1), size_of(x, 2)
    chunks = -(-steps // CHUNK)
    x = tf.pad(x, [[0, 0], [0, 0], [0, chunks * CHUNK - steps], [0, 1]], constant_values=1)
    if isinstance(steps, int) and steps == 1 and counts is None:
        line = tf.cast(x[:, :, 0], tf.float64)
        return tf.cast(state @ c + line @ d, x.dtype)[:, :, None], state @ a + line @ b
    powers = _powers(a) if powers is None else powers
    driven, seen = b[:, None] @ powers[:, :CHUNK], product(powers[:, :CHUNK], c)
    impulse = tf.reshape(tf.concat([d[:, None], product(driven[:, :-1], c)], 1), [members, CHUNK, -1])
    delay = np.arange(CHUNK) - np.arange(CHUNK)[:, None]
    within = tf.constant(1.0 * (delay.reshape(-1, 1) == np.arange(CHUNK))) @ impulse
    within = tf.transpose(tf.reshape(within, [members, CHUNK, CHUNK, channels, width]), [0, 1, 3, 2, 4])
    into = tf.reshape(driven[:, ::-1], [members, CHUNK * channels, size])
    out_of = tf.reshape(tf.transpose(seen, [0, 2, 1, 3]), [members, size, CHUNK * width])

    cut = tf.reshape(x, [members, batch, chunks, CHUNK * channels])
    states = _accumulated(tf.concat([state[:, :, None], tf.cast(product(cut, into), tf.float64)], 2), powers[:, -1])
    outputs = product(cut, tf.reshape(within, [members, CHUNK * channels, CHUNK * width]))
    outputs += product(tf.cast(states[:, :, :-1], x.dtype), out_of)

    counts = tf.fill([batch], steps) if counts is None else counts
    whole, rest = counts // CHUNK, counts % CHUNK
    rows = counts[:, None] + tf.range(-CHUNK, 0)
    tail = tf.cast(picked(x, tf.maximum(rows, 0)), tf.float64)
    tail *= tf.cast(rows >= CHUNK * whole[:, None], tf.float64)[..., None]
    last = (picked(states, whole[:, None]) @ tf.gather(powers, rest, axis=1))[:, :, 0]
    last += tf.reshape(tail, [members, batch, CHUNK * channels]) @ into
    return tf.reshape(outputs, [members, batch, chunks * CHUNK, width])[:, :, :steps], last


def picked(series: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
    """Return the steps `rows` (B, n) of series (K, B, T, C), as (K, B, n, C)."""
    return tf.transpose(tf.gather(tf.transpose(series, [1, 2, 0, 3]), rows, batch_dims=1), [2, 0, 1, 3])


def state_after(series: tf.Tensor, first: tf.Tensor, counts: Any) -> tf.Tensor:
    """Pick the float64 state after `counts` (B,) steps or all, of states (K, B, T, S) that follow the `first`."""
    if counts is None:
        return tf.cast(series[:, :, -1], tf.float64)
    last = tf.cast(picked(series, tf.maximum(counts - 1, 0)[:, None])[:, :, 0], tf.float64)
    return tf.where(counts[:, None] > 0, last, first)
