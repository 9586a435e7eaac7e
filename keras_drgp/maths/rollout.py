"""Single trajectories of a stack: through the posterior mean, or through one draw of each function."""

from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

from keras_drgp.maths import gp, moments
from keras_drgp.maths.propagation import for_members, input_window, scan
from keras_drgp.spec import Architecture

Function = Callable[[tf.Tensor, tf.Tensor], tf.Tensor]  # inputs (K, B, Q) and the time, to outputs (K, B, D)


def mean_function(g: gp.Predictor, wave: Callable[[Any, Any], tf.Tensor] = gp.wave) -> Function:
    """The posterior mean. What does not depend on the input is computed here, ahead of the loop."""
    f, weights = g.features, tf.sqrt(g.features.power)[:, None, None] * g.mean
    if f.width is not None:
        return lambda x, _: wave(*gp.polar(f, x)) @ weights
    frequency = tf.linalg.matrix_transpose(f.frequency)
    offset = (f.phase - tf.reduce_sum(f.frequency * f.centre, -1))[:, None, :]
    return lambda x, _: wave(None, x @ frequency + offset) @ weights


def drawn_function(g: gp.Predictor, draws: Any, seed: tf.Tensor) -> Function:
    """One draw of the weights and the spectrum for each of B = `draws` trajectories, with fresh noise.

    `seed` is a pair of integers. The variance that pseudo-inputs leave unexplained is drawn as noise.
    """
    seeds = tf.random.experimental.stateless_split(seed, 3)

    def normal(shape: Any, seed: tf.Tensor) -> tf.Tensor:
        return tf.random.stateless_normal(shape, seed, dtype=tf.float64)

    f, members = g.features, tf.shape(g.mean)[0]
    count, units = g.mean.shape[1:]
    weights = tf.transpose(g.scale @ normal([members, units, count, draws], seeds[0]), [0, 3, 2, 1])
    weights = tf.sqrt(f.power)[:, None, None, None] * (weights + g.mean[:, None])
    if f.random:
        assert f.frequency is not None and f.width is not None
        shifts = normal([members, draws, count, f.centre.shape[-1]], seeds[1])
        frequency = f.frequency[:, None] + f.width[:, None] * shifts
        offset = f.phase[:, None] - tf.reduce_sum(frequency * f.centre[:, None], -1)

    def function(x: tf.Tensor, time: tf.Tensor) -> tf.Tensor:
        values = tf.cos(tf.linalg.matvec(frequency, x) + offset) if f.random else gp.wave(*gp.polar(f, x))
        mean = tf.reduce_sum(values[..., None] * weights, 2)
        variance = g.noise[:, None, :] + (0.0 if g.kernel_inverse is None else moments.at_point(g, x).gap)
        fresh = tf.random.experimental.stateless_fold_in(seeds[2], time)
        return mean + tf.sqrt(variance) * normal(tf.shape(mean), fresh)

    return function


def rollout(
    arch: Architecture, functions: Sequence[Function], u: tf.Tensor, past: tf.Tensor, state: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """Outputs (T, K, B, outputs) on inputs (T, B, inputs), with the last `past` and `state` (K, B, S)."""

    def step(carry: Any, row: Any) -> tuple[Any, tf.Tensor]:
        known, past = input_window(arch, carry[0], row[0])
        blocks, below = [], for_members(known, state)
        for index, own in enumerate(carry[1]):
            x = tf.concat([below, own], -1) if index or arch.recurrent_first_layer else below
            below = tf.concat([functions[index](x, row[1]), own[..., : -arch.width]], -1)
            blocks.append(below)
        return (past, blocks), functions[-1](below, row[1])

    start = (past, tf.split(state, arch.hidden_layers, axis=-1))
    like = tf.tile(state[..., :1], [1, 1, arch.outputs])
    (past, blocks), outputs = scan(step, start, (u, tf.range(tf.shape(u)[0])), like)
    return outputs, past, tf.concat(blocks, -1)
