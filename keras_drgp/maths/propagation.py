"""Moments through time: one step of a recurrent GP, of a whole stack, and the correction by a measurement.

Axes are (K, B) for ensemble members and batch, as in `moments`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_drgp.maths import gp, moments
from keras_drgp.spec import Architecture

FADE = 0.7  # the share of a measurement's recency that is left after a step


class Belief(NamedTuple):
    """A Gaussian over S lagged latent values."""

    mean: tf.Tensor  # (K, B, S)
    covariance: tf.Tensor  # (K, B, S, S)


class Prediction(NamedTuple):
    """A GP's D outputs, noise included, jointly with the belief that they came from."""

    mean: tf.Tensor  # (K, B, D)
    covariance: tf.Tensor  # (K, B, D, D)
    cross: tf.Tensor  # with the belief, (K, B, S, D)
    gap: tf.Tensor  # the inducing-point share of the variance, (K, B, 1)


def scan(step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, series: Any, like: Any) -> tuple[Any, Any]:
    """Run `carry, output = step(carry, row)` along axis 0 of `series`, inside the graph.

    `like` is a structure of tensors with the shapes of one output. Returns the last carry and all outputs.
    """
    length = tf.shape(tf.nest.flatten(series)[0])[0]
    like = tf.nest.map_structure(tf.stop_gradient, like)
    arrays = [tf.TensorArray(x.dtype, length, element_shape=x.shape) for x in tf.nest.flatten(like)]

    def body(time: tf.Tensor, carry: Any, arrays: list[tf.TensorArray]) -> tuple[Any, ...]:
        following, output = step(carry, tf.nest.map_structure(lambda x: x[time], series))
        following = tf.nest.map_structure(lambda new, old: tf.ensure_shape(new, old.shape), following, carry)
        written = [a.write(time, x) for a, x in zip(arrays, tf.nest.flatten(output), strict=True)]
        return time + 1, following, written

    _, carry, arrays = tf.while_loop(
        lambda time, *_: time < length,
        body,
        (0, carry, arrays),
        maximum_iterations=length,
        parallel_iterations=1,
    )
    return carry, tf.nest.pack_sequence_as(like, [a.stack() for a in arrays])


def predict(g: gp.Predictor, known: tf.Tensor | None, belief: Belief, reads: slice, with_gap: bool) -> Prediction:
    """Apply a GP to the `known` columns (K, B, Q_known) followed by a slice of the belief."""
    mean = belief.mean[..., reads]
    if known is not None:
        mean = tf.concat([known, mean], -1)
    columns = belief.covariance[..., reads]
    out = moments.at_gaussian(g, mean, columns[..., reads, :])
    extra = g.noise[:, None, :] + (out.gap if with_gap else tf.zeros_like(out.gap))
    if out.slope is None:
        cross = tf.zeros_like(belief.mean[..., :, None] * out.mean[..., None, :])
    else:
        cross = columns @ out.slope  # Stein's lemma
    return Prediction(out.mean, out.covariance + tf.linalg.diag(extra), cross, out.gap)


def push(belief: Belief, new: Prediction, block: slice, joint: bool = True) -> Belief:
    """Put new values at the front of a block of the belief, whose oldest values drop out.

    Without `joint`, their covariances with everything else are dropped, as in the paper.
    """
    size, units = belief.mean.shape[-1], new.mean.shape[-1]
    order = np.r_[: block.start, size : size + units, block.start : block.stop - units, block.stop : size]
    cross, own = new.cross, new.covariance
    if not joint:
        cross, own = tf.zeros_like(cross), tf.linalg.band_part(own, 0, 0)
    top = tf.concat([belief.covariance, cross], -1)
    bottom = tf.concat([tf.linalg.matrix_transpose(cross), own], -1)
    covariance = tf.gather(tf.gather(tf.concat([top, bottom], -2), order, axis=2), order, axis=3)
    return Belief(tf.gather(tf.concat([belief.mean, new.mean], -1), order, axis=2), covariance)


def correct(belief: Belief, output: Prediction, measured: tf.Tensor) -> Belief:
    """The Kalman update by the outputs (B, D) that are not NaN."""
    missing = tf.math.is_nan(measured)
    seen = tf.cast(~missing, tf.float64)
    error = seen * (tf.where(missing, tf.zeros_like(measured), measured) - output.mean)
    covariance = seen[:, :, None] * output.covariance * seen[:, None, :] + tf.linalg.diag(1 - seen)
    right = tf.concat([tf.linalg.matrix_transpose(output.cross * seen[:, None, :]), error[..., None]], -1)
    solved = tf.linalg.triangular_solve(tf.linalg.cholesky(covariance), right)
    change = tf.matmul(solved[..., :-1], solved, transpose_a=True)
    return Belief(belief.mean + change[..., -1], belief.covariance - change[..., :-1])


def input_window(arch: Architecture, past: tf.Tensor, now: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The first GP's known columns, and the inputs to remember, from those remembered (B, ·) and u[t]."""
    window = tf.concat([now, past], -1)
    return window if arch.feedthrough else past, window[:, : past.shape[-1]]


def for_members(x: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
    """(B, Q) repeated for each of the K members of `like`."""
    return x + tf.zeros_like(like[..., :1])  # XLA cannot differentiate a dynamic `tile` inside a loop


def advance(
    arch: Architecture,
    stack: Sequence[gp.Predictor],
    known: tf.Tensor,
    belief: Belief,
    joint: bool = True,
    with_gap: bool = True,
) -> tuple[Belief, list[Prediction]]:
    """One time step of a stack, from its known columns (B, Q_known). Returns every GP's prediction."""
    found = []
    for index, g in enumerate(stack):
        columns = for_members(known, belief.mean) if arch.known(index) else None
        found.append(predict(g, columns, belief, arch.reads(index), with_gap))
        if index < arch.hidden_layers:
            belief = push(belief, found[-1], slice(index * arch.block, (index + 1) * arch.block), joint)
    return belief, found


class Carry(NamedTuple):
    """All that a stack remembers between two steps."""

    past: tf.Tensor  # the last inputs, newest first, (B, input_horizon · inputs)
    recency: tf.Tensor  # 1 just after an output was measured, fading towards 0, (B, outputs)
    belief: Belief


class Run(NamedTuple):
    """A stack's predictions over T steps, and where it ended."""

    mean: tf.Tensor  # (T, K, B, outputs)
    variance: tf.Tensor  # (T, K, B, outputs)
    gaps: tf.Tensor  # each GP's inducing-point variance, (T, K, B, hidden_layers + 1)
    recency: tf.Tensor  # as it stood before each step, (T, B, outputs)
    carry: Carry


def run(
    arch: Architecture,
    stack: Sequence[gp.Predictor],
    u: tf.Tensor,
    y: tf.Tensor | None,
    carry: Carry,
    joint: bool = True,
    with_gap: bool = True,
) -> Run:
    """Simulate on inputs (T, B, inputs). With `y` (T, B, outputs), correct after each prediction."""

    def step(carry: Carry, row: list[tf.Tensor]) -> tuple[Carry, Any]:
        known, past = input_window(arch, carry.past, row[0])
        belief, found = advance(arch, stack, known, carry.belief, joint, with_gap)
        output, recency = found[-1], FADE * carry.recency
        if y is not None:
            belief = correct(belief, output, row[1])
            recency = tf.where(tf.math.is_nan(row[1]), recency, tf.ones_like(recency))
        gaps = tf.concat([each.gap for each in found], -1)
        variance = tf.linalg.diag_part(output.covariance)
        return Carry(past, recency, belief), (output.mean, variance, gaps, carry.recency)

    like = [carry.belief.mean[..., :1] * np.zeros(n) for n in (arch.outputs, arch.outputs, len(stack))]
    carry, outputs = scan(step, carry, [u] if y is None else [u, y], (*like, carry.recency))
    return Run(outputs[0], outputs[1], outputs[2], outputs[3], carry)
