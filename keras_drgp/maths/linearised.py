"""Linearised moments: the exact mean and slope, and of the rest only each feature's own share. docs/maths.md."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_drgp.maths import fused, gp, integrals, pointwise
from keras_drgp.maths.gaussians import Answer, Query, Rule
from keras_drgp.maths.pointwise import pairs_table, unflattened

_TABLE = 20_000  # numbers in the table of a member's frequency pairs, past which it would not stay in the cache


class _Spread(NamedTuple):
    """This holds features of amplitude 1 at a Gaussian input."""

    values: tf.Tensor  # their means, (K, B, M)
    variance: tf.Tensor  # (K, B, M)
    explained: tf.Tensor  # the part of that which their slopes hold, (K, B, M)
    slope: tf.Tensor  # of their weighted sum, (K, B, D, Q_uncertain)


def _cosines(f: gp.Features, weights: tf.Tensor, first: int, last: int) -> Callable[[Query], _Spread]:
    """Average a fixed spectrum's cosines, where `first` columns have a variance and the `last` a covariance."""
    assert f.frequency is not None
    a, (count, columns) = f.frequency, f.frequency.shape[1:]
    frequency, offset = tf.linalg.matrix_transpose(a), (f.phase - tf.reduce_sum(a * f.centre, -1))[:, None, :]
    slopes, tail = pairs_table(-weights, a[..., columns - first - last :]), a[..., columns - last :]
    squares, tail_frequency = tf.square(frequency[:, :first]), frequency[:, None, columns - last :]
    table = tf.linalg.matrix_transpose(pairs_table(tail, tail)) if count * last**2 <= _TABLE else None

    def spread(query: Query) -> _Spread:
        terms, p = [query.variance @ squares] if first else [], query.covariance
        if last and table is not None:
            terms.append(tf.reshape(p, [p.shape[0], -1, last**2]) @ table)
        elif last:
            rows = tf.reshape(p, [p.shape[0], -1, last]) @ frequency[:, columns - last :]
            rows = tf.reshape(rows, [p.shape[0], -1, last, count])
            terms.append(tf.reduce_sum(rows * tail_frequency, 2))
        angle_variance = sum(terms[1:], terms[0])
        decay = tf.exp(angle_variance * -0.5)
        cos, sin = (decay * each for each in fused.cos_and_sin(query.mean @ frequency + offset))
        sin2 = tf.square(sin)
        variance = (0.5 - 0.5 * tf.square(decay)) * (1 + sin2 - tf.square(cos))
        return _Spread(cos, variance, sin2 * angle_variance, unflattened(sin @ slopes, weights.shape[-1], first + last))

    return spread


def _damped(f: gp.Features, weights: tf.Tensor, query: Query) -> _Spread:
    covariance = query.joint_covariance()
    e = integrals.expand(f, query.mean, covariance.shape[-1])
    values, slopes = integrals.first_moments(e, integrals.tilt(e, covariance, 1))
    variance = integrals.mean_squares(f, e, covariance) - tf.square(values)
    explained = tf.reduce_sum((slopes @ covariance) * slopes, -1)
    return _Spread(values, variance, explained, tf.matmul(weights[:, None], slopes, transpose_a=True))


def _gap(g: gp.Predictor, query: Query) -> tf.Tensor:
    """Return the unexplained variance, with the kernel features replaced by their best line in the input."""
    covariance = query.joint_covariance()
    e = integrals.expand(g.kernel or g.features, query.mean, covariance.shape[-1])
    values, slopes = integrals.first_moments(e, integrals.tilt(e, covariance, 1))
    level = tf.reduce_sum((values @ g.kernel_inverse) * values, -1)
    tilt = tf.reduce_sum((g.kernel_inverse[:, None] @ slopes) * (slopes @ covariance), [-2, -1])
    return pointwise.unexplained(g, (level + tilt)[..., None])


def rule(g: gp.Predictor, first: int, last: int, smoothing: float = 1.0) -> Rule:
    """Return the linearised rule, for inputs whose `first` columns have a variance and `last` a covariance.

    The features are averaged over a share `smoothing` of those.
    """
    if not first + last:
        return lambda query: pointwise.at_point(g, query.mean)
    f, weights, power = g.features, pointwise.scaled_weights(g), g.features.power[:, None, None]
    count, units = weights.shape[1:]
    spread = _cosines(f, weights, first, last) if f.width is None else functools.partial(_damped, f, weights)
    diagonal = np.eye(units * units)[:: units + 1]  # puts D numbers on the diagonal of a flattened matrix

    # E[w wᵀ] of each feature, scaled down where the weights cancel
    scale: Any = None
    total = tf.square(g.mean)
    if g.scale is not None:
        total += tf.linalg.matrix_transpose(tf.reduce_sum(tf.square(g.scale), -1))
        scale = tf.reshape(tf.transpose(g.scale, [0, 2, 1, 3]), [-1, count, units * count]) * tf.sqrt(power)
    kept = weights * tf.sqrt((g.square + 1e-300) / (total + 1e-300))
    own = pairs_table(kept, kept) * (1 - diagonal.sum(0)) + (power * g.square) @ diagonal
    beyond = own if g.alone is None else own - (power * tf.minimum(g.alone, g.square)) @ diagonal
    summing = tf.constant(np.repeat(diagonal, count, 0)[None])

    def answer(query: Query) -> Answer:
        if smoothing != 1:
            query = Query(query.mean, *(x if x is None else smoothing * x for x in query[1:3]))
        found = spread(query)
        rest = found.variance @ own - found.explained @ beyond
        if scale is not None:
            rest += tf.square(found.values @ scale) @ summing
        gap = None if g.kernel_inverse is None else _gap(g, query)
        moments = Answer(found.values @ weights, found.slope, unflattened(rest, units, units), gap)
        return pointwise.with_linear(g, query.mean, found.values, moments)

    return answer
