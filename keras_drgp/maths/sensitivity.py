"""The prediction errors of a stack under an extended Kalman filter, and how they depend on its weights.

The filter carries the derivative of its state with respect to all W weights through the same linear maps as
the state itself, which gives the Gauss-Newton matrices in one forward pass. There is one member, B windows.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_drgp.maths import gp
from keras_drgp.maths.propagation import input_window, scan
from keras_drgp.spec import Architecture


class Errors(NamedTuple):
    """The errors e, and sums over all measured outputs of their variances s and of J = ∂prediction/∂weights."""

    whitened: tf.Tensor  # e/sqrt(s), and 0 where missing, (T, B, outputs)
    log_variance: tf.Tensor  # Σ ln s
    gradient: tf.Tensor  # Σ J e/s, (W,)
    curvature: tf.Tensor  # Σ J Jᵀ/s, (W, W)
    states: tf.Tensor  # each step's new latent values, corrected, (T, B, hidden_layers · width)


def _linearise(f: gp.Features, weights: tf.Tensor, x: tf.Tensor, count: int) -> tuple[tf.Tensor, ...]:
    """The features (B, M), outputs (B, D) and their slopes (B, D, count) in the last columns of x (B, Q)."""
    envelope, angle = gp.polar(f, x)
    size = tf.sqrt(f.power) if envelope is None else tf.sqrt(f.power) * tf.exp(envelope)
    values = size if angle is None else size * tf.cos(angle)
    output, first = values @ weights, x.shape[1] - count

    def weighted(factors: tf.Tensor, table: tf.Tensor) -> tf.Tensor:
        return tf.tensordot(factors, weights[:, :, None] * table[:, None, first:], 1)

    slope = 0.0 if angle is None else weighted(-size * tf.sin(angle), f.frequency)
    if f.width is not None:
        slope += tf.square(f.width[:, first:]) * (weighted(values, f.centre) - output[..., None] * x[:, None, first:])
    return values, output, slope


def errors(
    arch: Architecture,
    stack: Sequence[gp.Predictor],
    u: tf.Tensor,
    y: tf.Tensor,
    past: tf.Tensor,
    mean: tf.Tensor,
    variance: tf.Tensor,
    derivatives: bool,
) -> Errors:
    """Filter windows u, y (T, B, ·), with NaN for missing, from states (B, S) with a scalar `variance`.

    The weights are ordered by GP, then by output, then by feature. Without `derivatives`, W is 0.
    """
    size = arch.state_size
    newest = np.flatnonzero(np.arange(size) % arch.block < arch.width)
    ends = np.cumsum([0, *(arch.units(index) * arch.num_features for index in range(len(stack)))]) * derivatives

    def apply(index: int, known: tf.Tensor, state: Any) -> tuple[tf.Tensor, ...]:
        """A GP's mean, its covariance with the state and with itself, and its derivative."""
        mean, covariance, derivative = state
        g, reads, units = stack[index], arch.reads(index), arch.units(index)
        x = mean[:, reads] if index else tf.concat([known, mean[:, reads]], 1)
        values, output, slope = _linearise(g.features, g.mean, x, reads.stop - reads.start)
        cross = slope @ covariance[:, reads]
        own = tf.matmul(cross[..., reads], slope, transpose_b=True) + tf.linalg.diag(g.noise)
        if not derivatives:
            return output, cross, own, derivative[:, :units]
        starts = ends[index] + arch.num_features * np.arange(units)
        direct = [tf.pad(values, [[0, 0], [at, ends[-1] - at - arch.num_features]]) for at in starts]
        return output, cross, own, slope @ derivative[:, reads] + tf.stack(direct, 1)

    def push(rows: tf.Tensor, new: tf.Tensor, index: int) -> tf.Tensor:
        first, last = index * arch.block, (index + 1) * arch.block
        order = np.r_[:first, size : size + arch.width, first : last - arch.width, last:size]
        return tf.gather(tf.concat([rows, new], 1), order, axis=1)

    def step(carry: Any, row: Any) -> tuple[Any, Any]:
        known, past = input_window(arch, carry[0], row[0])
        mean, covariance, derivative = carry[1]
        for index in range(arch.hidden_layers):
            output, cross, own, change = apply(index, known, (mean, covariance, derivative))
            columns = push(tf.linalg.matrix_transpose(cross), own, index)
            rows = tf.linalg.matrix_transpose(push(covariance, cross, index))
            covariance = push(rows, tf.linalg.matrix_transpose(columns), index)
            mean, derivative = push(mean, output, index), push(derivative, change, index)
        output, cross, own, change = apply(arch.hidden_layers, known, (mean, covariance, derivative))
        missing = tf.math.is_nan(row[1])
        seen = tf.cast(~missing, tf.float64)
        error = tf.where(missing, tf.zeros_like(output), row[1] - output)
        factor = tf.linalg.cholesky(seen[:, :, None] * own * seen[:, None, :] + tf.linalg.diag(1 - seen))
        whiten = tf.linalg.triangular_solve(factor, tf.linalg.diag(seen))
        gain, error, change = whiten @ cross, whiten @ error[..., None], whiten @ change
        state = (
            mean + tf.matmul(gain, error, transpose_a=True)[..., 0],
            covariance - tf.matmul(gain, gain, transpose_a=True),
            derivative - tf.matmul(gain, change, transpose_a=True),
        )
        return (past, state), (
            error[..., 0],
            tf.linalg.diag_part(factor),
            change,
            tf.gather(state[0], newest, axis=1),
        )

    derivative = tf.zeros([tf.shape(mean)[0], size, int(ends[-1])], tf.float64)
    start = (past, (mean, tf.linalg.diag(tf.zeros_like(mean) + variance), derivative))
    like = (y[0], y[0], y[0][..., None] * derivative[:, :1], tf.gather(mean, newest, axis=1))
    _, (error, deviation, change, states) = scan(step, start, (u, y), like)
    change = tf.reshape(change, [tf.size(error), int(ends[-1])])
    return Errors(
        error,
        2 * tf.reduce_sum(tf.math.log(deviation)),
        tf.linalg.matvec(change, tf.reshape(error, [-1]), transpose_a=True),
        tf.matmul(change, change, transpose_a=True),
        states,
    )
