"""Gaussian integrals of features that have an envelope, a carrier or both. Axes are those of `gaussians`."""

from typing import Any, NamedTuple

import tensorflow as tf

from keras_drgp.maths import gp, linalg


class Expansion(NamedTuple):
    """This gives each feature as exp(envelope + i·angle + (pull + i·frequency)·ε − ½|width·ε|²) at mean + ε."""

    envelope: tf.Tensor | None  # (K, B, M)
    angle: tf.Tensor | None  # (K, B, M)
    pull: tf.Tensor | None  # (K, B, M, Q)
    frequency: tf.Tensor | None  # (K, 1, M, Q)
    width: tf.Tensor | None  # (K, 1, 1, Q)


def expand(f: gp.Features, mean: tf.Tensor, uncertain: int) -> Expansion:
    """Expand the features around inputs (K, B, Q), in the last `uncertain` columns."""
    envelope, angle = gp.polar(f, mean)
    f = f.columns(slice(-uncertain, None))
    pull = width = None
    if f.width is not None:
        width = f.width[:, None]
        pull = tf.square(width) * (f.centre[:, None] - mean[:, :, None, -uncertain:])
    return Expansion(envelope, angle, pull, None if f.frequency is None else f.frequency[:, None], width)


class Tilted(NamedTuple):
    """This is an expansion with the input noise integrated out, bar the terms that couple two features."""

    envelope: tf.Tensor
    angle: Any  # these three are None where the expansion's are
    pull: Any  # pull · κ
    frequency: Any  # frequency · κ


def tilt(e: Expansion, covariance: tf.Tensor, order: int, harmonic: int = 1) -> Tilted:
    """Integrate against `order` envelopes at once, which turns the covariance P into κ = (P⁻¹ + order·V)⁻¹.

    The result is one factor's share. `harmonic` 2 with order 4 is for the square of a random feature.
    """
    envelope, angle, pull, frequency = e.envelope, e.angle, None, None
    if e.width is not None:
        width = order**0.5 * e.width
        scaled = tf.linalg.matrix_transpose(width) * covariance
        factor = tf.linalg.cholesky(linalg.eye_like(covariance) + scaled * width)
        half = tf.linalg.triangular_solve(factor, scaled)
        covariance -= tf.matmul(half, half, transpose_a=True)
        pull = e.pull @ covariance
        envelope += harmonic**2 * tf.reduce_sum(pull * e.pull, -1) / 2
        envelope -= linalg.log_determinant(factor)[..., None] / (2 * order)
    if e.frequency is not None:
        frequency = e.frequency @ covariance
        decay = tf.reduce_sum(frequency * e.frequency, -1) * -0.5
        envelope = decay if envelope is None else envelope + decay
        if pull is not None:
            angle += harmonic**2 * tf.reduce_sum(pull * e.frequency, -1)
    return Tilted(envelope, angle, pull, frequency)


def first_moments(e: Expansion, t: Tilted) -> tuple[tf.Tensor, tf.Tensor]:
    """Return each feature's mean (K, B, M) and mean slope (K, B, M, Q_uncertain), from the tilt of order 1.

    The slope is Re[Ψ1 · (ρ − V κ ρ)] with ρ = pull + i · frequency.
    """
    size = tf.exp(t.envelope)
    real, slopes = size if t.angle is None else size * tf.cos(t.angle), []
    if e.pull is not None:
        slopes.append(real[..., None] * (e.pull - tf.square(e.width) * t.pull))
    if e.frequency is not None:
        frequency = e.frequency if e.width is None else e.frequency - tf.square(e.width) * t.frequency
        slopes.append((-size * tf.sin(t.angle))[..., None] * frequency)
    return real, sum(slopes[1:], slopes[0])


def mean_squares(f: gp.Features, e: Expansion, covariance: tf.Tensor) -> tf.Tensor:
    """Return the diagonal of Ψ2 over the features' power, (K, B, M)."""
    if f.random:  # both factors share one draw of the frequency
        t = tilt(e, covariance, 4, harmonic=2)
        return (1 + tf.exp(4 * t.envelope) * tf.cos(2 * t.angle)) / 2
    t = tilt(e, covariance, 2)
    size = 2 * t.envelope + (0.0 if e.pull is None else tf.reduce_sum(t.pull * e.pull, -1))
    if e.frequency is None:
        return tf.exp(size)
    turn = 2 * t.angle + (0.0 if e.pull is None else 2 * tf.reduce_sum(t.pull * e.frequency, -1))
    decay = tf.reduce_sum(t.frequency * e.frequency, -1)
    return (tf.exp(size - decay) * tf.cos(turn) + tf.exp(size + decay)) / 2
