"""One time step through a stack of GPs, and the Kalman update. The rules decide which moments are carried."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import tensorflow as tf

from keras_drgp.common.wiring import Stage
from keras_drgp.maths import linalg
from keras_drgp.maths.gaussians import Belief, Innovation, Prediction, Query, Rule


class Link(NamedTuple):
    """A link is one GP of a stack, ready for the time loop."""

    stage: Stage
    rule: Rule
    noise: tf.Tensor  # its covariance, (K, 1, D, D)
    with_gap: bool = True  # whether the inducing-point variance counts; in training it goes to the loss instead
    joint: bool = True  # without, a new value's covariances are dropped, as in the paper
    differentiates: bool = False  # whether the sensitivity is a true derivative, and not a part of the error bars


class Known(NamedTuple):
    """This holds the measured inputs of a step, or with a leading axis those of many."""

    mean: tf.Tensor  # (1, B, Q_known)
    variance: Any = None  # likewise, where they come from another GP layer
    time: Any = None


def _part(x: tf.Tensor, part: slice, axis: int = -1) -> tf.Tensor:
    """Return a slice that costs no op if it is the whole."""
    if part.stop - part.start == x.shape[axis]:
        return x
    return x[(..., part, *[slice(None)] * (-1 - axis))]


def predict(link: Link, known: Known, belief: Belief) -> Prediction:
    """Apply a GP to its known columns and its slice of the belief."""
    stage, reads = link.stage, link.stage.reads
    mean, variance, rows, covariance = _part(belief.mean, reads), None, None, None
    if stage.known_count:
        given = _part(known.mean, stage.known)
        if belief.mean.shape[0] != 1:  # XLA cannot differentiate a dynamic `tile` inside a loop
            given += tf.zeros_like(belief.mean[..., :1])
        mean = tf.concat([given, mean], -1)
        variance = None if known.variance is None else _part(known.variance, stage.known)
    if belief.covariance is not None and reads.stop > reads.start:
        rows = _part(belief.covariance, reads, -2)
        covariance = _part(rows, reads)
    answer = link.rule(Query(mean, variance, covariance, known.time))
    if belief.covariance is None:
        return Prediction(answer.mean)

    slope, own = answer.slope, link.noise + (0.0 if answer.rest is None else answer.rest)
    if link.with_gap and answer.gap is not None:
        own += answer.gap[..., None] * linalg.eye_like(own)
    if variance is not None:
        first, slope = slope[..., : stage.known_count], slope[..., stage.known_count :]
        own += linalg.product(first * variance[..., None, :], first, transpose_b=True)
    sensitivity = None if belief.sensitivity is None else answer.direct
    if rows is None:
        cross = tf.zeros_like(answer.mean[..., None] * belief.mean[..., None, :])
        own += tf.zeros_like(answer.mean[..., None])
    else:
        cross = linalg.product(slope, rows)  # Stein's lemma
        own += linalg.product(_part(cross, reads), slope, transpose_b=True)
        if belief.sensitivity is not None:
            sensitivity += linalg.product(slope, _part(belief.sensitivity, reads, -2))
    return Prediction(answer.mean, own, cross, sensitivity, answer.gap)


def push(belief: Belief, new: Prediction, block: slice, joint: bool = True) -> Belief:
    """Put new values at the front of a block of the belief, whose oldest values drop out."""
    size, units = belief.mean.shape[-1], new.mean.shape[-1]

    def shifted(old: tf.Tensor, front: tf.Tensor, axis: int) -> tf.Tensor:
        kept = slice(0, block.start), slice(block.start, block.stop - units), slice(block.stop, size)
        before, *after = ([_part(old, part, axis)] if part.stop > part.start else [] for part in kept)
        return tf.concat([*before, front, *after[0], *after[1]], axis) if size > units else front

    mean = shifted(belief.mean, new.mean, -1)
    if belief.covariance is None:
        return Belief(mean)
    cross, own = new.cross, new.covariance
    if not joint:
        cross, own = tf.zeros_like(cross), tf.linalg.band_part(own, 0, 0)
    if units > 1:  # rounding would build up a skew part, which the Kalman update does not damp
        own = (own + tf.linalg.matrix_transpose(own)) * 0.5
    columns = tf.linalg.matrix_transpose(shifted(cross, own, -1))
    covariance = shifted(shifted(belief.covariance, cross, -2), columns, -1)
    sensitivity = None if belief.sensitivity is None else shifted(belief.sensitivity, new.sensitivity, -2)
    return Belief(mean, covariance, sensitivity)


def advance(links: Sequence[Link], known: Known, belief: Belief) -> tuple[Belief, list[Prediction]]:
    """Take a stack through one time step, and return the new belief and every GP's prediction."""
    found = []
    for link in links:
        found.append(predict(link, known, belief))
        if link.stage.writes is not None:
            belief = push(belief, found[-1], link.stage.writes, link.joint)
    return belief, found


def correct(belief: Belief, output: Prediction, measured: tf.Tensor) -> tuple[Belief, Innovation]:
    """Apply the Kalman update by the outputs (B, D) that are not NaN.

    The gain takes the weights as right. The sensitivity passes through the same linear map as the mean.
    """
    missing = tf.math.is_nan(measured)
    seen = tf.cast(~missing, tf.float64)
    error = tf.where(missing, tf.zeros_like(measured), measured) - output.mean
    unseen = (1 - seen)[:, None, :] * linalg.eye_like(output.covariance)
    whiten, log_variance = linalg.whitener(seen[:, :, None] * output.covariance * seen[:, None, :] + unseen)
    whiten *= seen[:, None, :]
    gain, error = linalg.product(whiten, output.cross), linalg.product(whiten, error[..., None])
    mean = belief.mean + tf.reduce_sum(gain * error, -2)
    covariance = belief.covariance - linalg.product(gain, gain, transpose_a=True)
    change = sensitivity = None
    if belief.sensitivity is not None:
        change = linalg.product(whiten, output.sensitivity)
        sensitivity = belief.sensitivity - linalg.product(gain, change, transpose_a=True)
    return Belief(mean, covariance, sensitivity), Innovation(error[..., 0], log_variance, change)


def limited(before: Belief, corrected: Belief) -> Belief:
    """Keep a correction from raising the sensitivity past the states' usual spread, which is 1 for each.

    A filter that seeks slow modes in a few precise samples has huge gains. To first order, an uncertain weight then
    moves its state hundreds of times as far as the state ever goes, and the error bars of a simulation follow.
    """
    old, new = (tf.reduce_sum(tf.square(each.sensitivity), (-2, -1), keepdims=True) for each in (before, corrected))
    most = tf.maximum(old, before.mean.shape[-1])
    return corrected._replace(sensitivity=corrected.sensitivity * tf.sqrt(most / tf.maximum(new, most)))
