"""Rules that take a GP at one point: its moments there, its posterior mean, its tangent, or one draw of it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from keras_drgp.maths import fused, gp
from keras_drgp.maths.gaussians import Answer, Query, Rule

# The derivative (K, B, D, R) in some weights, from the features (K, B, M).
Direct = Callable[[tf.Tensor], tf.Tensor]


def scaled_weights(g: gp.Predictor) -> tf.Tensor:
    """Return the weights (K, M, D) on features of amplitude 1."""
    return tf.sqrt(g.features.power)[:, None, None] * g.mean


def pairs_table(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """Return each feature's outer product of a (K, M, I) and b (K, M, J), flattened: (K, M, I · J)."""
    return tf.reshape(a[..., :, None] * b[..., None, :], [tf.shape(a)[0], a.shape[1], a.shape[2] * b.shape[2]])


def unflattened(x: tf.Tensor, rows: int, columns: int) -> tf.Tensor:
    """Reshape (K, B, rows · columns) to (K, B, rows, columns)."""
    return tf.reshape(x, [x.shape[0] or tf.shape(x)[0], -1, rows, columns])


def unexplained(g: gp.Predictor, explained: tf.Tensor) -> tf.Tensor:
    """Return the signal variance (K, B, 1) that is left by kernel features of amplitude 1."""
    return tf.nn.relu(g.signal[:, None, None] - (g.kernel or g.features).power[:, None, None] * explained)


def with_linear(g: gp.Predictor, x: tf.Tensor, values: Any, answer: Answer) -> Answer:
    """Add the linear mean at inputs (K, B, Q), and the weights' uncertain directions, given the features' means."""
    if g.linear is None:
        return answer
    mean, slope, direct = answer.mean + (x @ g.linear[:, :-1] + g.linear[:, -1:]), answer.slope, answer.direct
    if slope is not None:
        slope += tf.linalg.matrix_transpose(g.linear[:, None, -1 - slope.shape[-1] : -1])
    if g.directions is not None:
        members, size, units, count = g.directions.shape
        basis = tf.concat([x, tf.ones_like(x[..., :1]), tf.sqrt(g.features.power)[:, None, None] * values], -1)
        direct = unflattened(basis @ tf.reshape(g.directions, [members, size, units * count]), units, count)
    return answer._replace(mean=mean, slope=slope, direct=direct)


def linear_rule(g: gp.Predictor, uncertain: int) -> Rule:
    """Return the rule of a GP without features, of whose columns the last are `uncertain`. Its moments are exact."""
    units = g.linear.shape[-1]

    def answer(query: Query) -> Answer:
        zero = tf.zeros_like(query.mean[..., :1])
        slope = zero[..., None] + np.zeros((units, uncertain)) if uncertain else None
        return with_linear(g, query.mean, query.mean[..., :0], Answer(zero, slope))

    return answer


def weight_variance(g: gp.Predictor, values: tf.Tensor) -> tf.Tensor:
    """Return ψᵀ s ψ (K, B, D) for features (K, B, M) of amplitude 1."""
    variance = tf.linalg.matrix_transpose(tf.reduce_sum(tf.square(values[:, None] @ g.scale), -1))
    return g.features.power[:, None, None] * variance


def at_point(g: gp.Predictor, x: tf.Tensor) -> Answer:
    """Return the exact moments at inputs (K, B, Q) that are known exactly."""
    envelope, angle = gp.polar(g.features, x)
    values, weights = gp.wave(envelope, angle), scaled_weights(g)
    rest = None if g.scale is None else tf.linalg.diag(weight_variance(g, values))
    if g.features.random:
        assert envelope is not None and angle is not None
        spread = (1 + gp.wave(4 * envelope, 2 * angle)) / 2 - tf.square(values)
        own = g.features.power[:, None, None] * tf.reduce_sum(tf.square(g.scale), -1)
        rest += tf.linalg.diag(tf.matmul(spread, own, transpose_b=True))
        rest += tf.matmul(spread[..., None] * weights[:, None], weights[:, None], transpose_a=True)
    gap = None
    if g.kernel_inverse is not None:
        kernel = values if g.kernel is None else gp.wave(*gp.polar(g.kernel, x))
        gap = unexplained(g, tf.reduce_sum((kernel @ g.kernel_inverse) * kernel, -1, keepdims=True))
    return with_linear(g, x, values, Answer(values @ weights, None, rest, gap))


def _waves(f: gp.Features) -> Callable[[tf.Tensor], tuple[tf.Tensor, Any]]:
    """Return the features (K, B, M) at inputs (K, B, Q), and the same with sines for any cosines, or else None."""
    if f.width is None:
        frequency = tf.linalg.matrix_transpose(f.frequency)
        offset = (f.phase - tf.reduce_sum(f.frequency * f.centre, -1))[:, None, :]
        return lambda x: fused.cos_and_sin(x @ frequency + offset)

    def damped(x: tf.Tensor) -> tuple[tf.Tensor, Any]:
        envelope, angle = gp.polar(f, x)
        size = tf.exp(envelope)
        return (size, None) if angle is None else tuple(size * each for each in fused.cos_and_sin(angle))

    return damped


def mean_rule(g: gp.Predictor) -> Rule:
    """Return the rule that gives the posterior mean, with no uncertainty."""
    waves, weights, g = _waves(g.features), scaled_weights(g), g._replace(directions=None)
    return lambda query: with_linear(g, query.mean, None, Answer(waves(query.mean)[0] @ weights))


def extended_rule(g: gp.Predictor, direct: Direct | None = None) -> Rule:
    """Return the rule that gives the posterior mean's tangent in the state, as in an extended Kalman filter."""
    f, waves, weights, g = g.features, _waves(g.features), scaled_weights(g), g._replace(directions=None)

    def answer(query: Query) -> Answer:
        x, slope = query.mean, None
        values, sines = waves(x)
        mean = values @ weights
        if query.covariance is not None:
            count, units = query.covariance.shape[-1], mean.shape[-1]
            last = f.columns(slice(-count, None))
            slope = tf.zeros_like(mean[..., None] * x[..., None, -count:])
            if sines is not None and f.phase.shape[-1]:
                slope = unflattened(sines @ pairs_table(-weights, last.frequency), units, count)
            if last.width is not None:
                pulled = unflattened(values @ pairs_table(weights, last.centre), units, count)
                slope += tf.square(last.width[:, None]) * (pulled - mean[..., None] * x[..., None, -count:])
        return with_linear(g, x, None, Answer(mean, slope, direct=direct and direct(values)))

    return answer


def drawn_rule(g: gp.Predictor, draws: Any, seed: tf.Tensor) -> Rule:
    """Return a rule that draws the weights and the spectrum once for each of B trajectories, with fresh noise.

    `seed` is a pair of integers. The variance that pseudo-inputs leave unexplained is drawn as noise. The
    `directions` are left to the caller: a finite step along them could make a linear mean unstable.
    """
    seeds = tf.random.experimental.stateless_split(seed, 3)

    def normal(shape: Any, seed: tf.Tensor) -> tf.Tensor:
        return tf.random.stateless_normal(shape, seed, dtype=tf.float64)

    f, members, g = g.features, tf.shape(g.mean)[0], g._replace(directions=None)
    count, units = g.mean.shape[1:]
    weights = g.mean[:, None]
    if g.scale is not None:
        weights += tf.transpose(g.scale @ normal([members, units, count, draws], seeds[0]), [0, 3, 2, 1])
    weights *= tf.sqrt(f.power)[:, None, None, None]
    if f.random:
        assert f.frequency is not None and f.width is not None
        shifts = normal([members, draws, count, f.centre.shape[-1]], seeds[1])
        frequency = f.frequency[:, None] + f.width[:, None] * shifts
        offset = f.phase[:, None] - tf.reduce_sum(frequency * f.centre[:, None], -1)

    def answer(query: Query) -> Answer:
        x = query.mean
        values = tf.cos(tf.linalg.matvec(frequency, x) + offset) if f.random else gp.wave(*gp.polar(f, x))
        mean = with_linear(g, x, None, Answer(tf.reduce_sum(values[..., None] * weights, 2))).mean
        variance = g.noise[:, None, :] + (0.0 if g.kernel_inverse is None else at_point(g, x).gap)
        fresh = tf.random.experimental.stateless_fold_in(seeds[2], query.time)
        return Answer(mean + tf.sqrt(variance) * normal(tf.shape(mean), fresh))

    return answer
