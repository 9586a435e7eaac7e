"""One GP: from its parameters to its features, its priors and its weights.

Parameters are a dict of tensors, named as in `initial.parameters`. Every function here also takes them with
leading axes, which is how the members of an ensemble run side by side.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_drgp.common.spec import Spec
from keras_drgp.maths import linalg

Parameters = dict[str, tf.Tensor]
_CERTAIN = 1e-30  # stands in for a deviation of zero, which has no inverse


class Features(NamedTuple):
    """Features are M functions sqrt(power) · exp(−½ |width · (h − centre)|²) · cos(frequency · (h − centre) + phase).

    A fixed spectrum has no width, and a squared-exponential kernel no frequency. With `random`, they are
    the means of cosines whose frequencies have standard deviation `width`.
    """

    frequency: tf.Tensor | None  # a, (..., M, Q)
    width: tf.Tensor | None  # sqrt(v), (..., 1, Q)
    centre: tf.Tensor  # u, (..., M, Q)
    phase: tf.Tensor  # b, (..., M)
    power: tf.Tensor  # (...)
    random: bool = False

    def columns(self, part: slice) -> "Features":
        """Return the factor that belongs to some of the Q inputs."""
        return self._replace(
            frequency=None if self.frequency is None else self.frequency[..., part],
            width=None if self.width is None else self.width[..., part],
            centre=self.centre[..., part],
        )


class Predictor(NamedTuple):
    """A predictor holds all that a prediction needs of a GP with D outputs, computed once ahead of the time loop."""

    features: Features
    mean: tf.Tensor  # of the weights, (..., M, D)
    noise: tf.Tensor  # σ², (..., D)
    signal: tf.Tensor  # σ_p², (...)
    scale: Any = None  # a square root of the weights' covariance, (..., D, M, M); None if they count as exact
    alone: Any = None  # each weight's variance given all the others, (..., M, D)
    square: Any = None  # each weight's mean square, as far as the others do not cancel it, (..., M, D)
    kernel: Features | None = None  # k(h, u_m) for IP-1 and IP-2; Nyström's features are that already
    kernel_inverse: Any = None  # K_MM⁻¹ for all three, (..., M, M)
    linear: Any = None  # the linear mean, whose last row is the bias, (..., Q + 1, D)
    directions: Any = None  # in which `linear` and `mean` are uncertain, (..., Q + 1 + M, D, R)


def plain(count: int, columns: int) -> dict[str, np.ndarray]:
    """Return parameters under which `spectral_mean` holds the frequencies themselves, at a signal variance of 1."""
    scales = {"log_lengthscales": np.zeros(columns), "active": np.ones(columns), "log_signal_variance": np.zeros(())}
    return scales | {"pseudo_inputs": np.zeros((count, columns))}


def _inverse_lengthscales(p: Parameters) -> tf.Tensor:
    return (p["active"] * tf.exp(-p["log_lengthscales"]))[..., None, :]


def _carrier(p: Parameters) -> tf.Tensor:
    return 2 * math.pi * (p["active"] * p["inverse_periods"])[..., None, :]


def kernel_features(spec: Spec, p: Parameters) -> Features:
    """Return the kernel at the pseudo-inputs, k(h, u_m)."""
    centre = p["pseudo_inputs"]
    frequency = _carrier(p) + tf.zeros_like(centre) if spec.periodic else None
    power = tf.exp(2 * p["log_signal_variance"])
    return Features(frequency, _inverse_lengthscales(p), centre, tf.zeros_like(centre[..., 0]), power)


def features(spec: Spec, p: Parameters) -> Features:
    """Return the functions that the weights multiply."""
    if spec.nystrom:
        return kernel_features(spec, p)
    inverse = _inverse_lengthscales(p)
    frequency = p["spectral_mean"] * inverse
    if spec.periodic:
        frequency += _carrier(p)
    width = tf.exp(p["log_spectral_variance"] / 2)[..., None, :] * inverse if spec.variational else None
    power = 2 * tf.exp(p["log_signal_variance"]) / max(frequency.shape[-2], 1)
    return Features(frequency, width, p["pseudo_inputs"], p["phases"], power, spec.variational)


def polar(f: Features, x: tf.Tensor) -> tuple[tf.Tensor | None, tf.Tensor | None]:
    """Return the features' log envelopes and angles (..., n, M) at x (..., n, Q), or None where there is none."""
    envelope = angle = None
    if f.width is not None:
        points, centres = x * f.width, f.centre * f.width
        envelope = (
            tf.matmul(points, centres, transpose_b=True)
            - tf.reduce_sum(tf.square(points), -1, keepdims=True) / 2
            - tf.reduce_sum(tf.square(centres), -1)[..., None, :] / 2
        )
    if f.frequency is not None:
        offset = f.phase - tf.reduce_sum(f.frequency * f.centre, -1)
        angle = tf.matmul(x, f.frequency, transpose_b=True) + offset[..., None, :]
    return envelope, angle


def wave(envelope: tf.Tensor | None, angle: tf.Tensor | None) -> tf.Tensor:
    """Return exp(envelope) · cos(angle)."""
    if envelope is None:
        return tf.cos(angle)
    return tf.exp(envelope) if angle is None else tf.exp(envelope) * tf.cos(angle)


def kernel_factor(spec: Spec, p: Parameters) -> tf.Tensor:
    """Return the lower Cholesky factor of K_MM, (..., M, M)."""
    f = kernel_features(spec, p)
    matrix = wave(*polar(f, f.centre))
    signal = tf.exp(p["log_signal_variance"])[..., None, None]
    return linalg.cholesky(signal * (matrix + spec.jitter * linalg.eye_like(matrix)))


def _uncancelled(f: Features, mean: tf.Tensor, scale: tf.Tensor, square: tf.Tensor) -> tf.Tensor:
    """Return the function's mean square at the pseudo-inputs, over that with independent terms, (..., 1, D).

    Under a prior from K_MM the weights are huge and cancel, so that their squares say little on their own.
    """
    values = wave(*polar(f, f.centre))
    spread = tf.linalg.matrix_transpose(tf.reduce_sum(tf.square(values[..., None, :, :] @ scale), -1))
    together, apart = (
        tf.reduce_sum(x, -2, keepdims=True) for x in (tf.square(values @ mean) + spread, tf.square(values) @ square)
    )
    return tf.minimum(together / (apart + 1e-300), 1.0)


def predictor(spec: Spec, p: Parameters, conditional: bool = True) -> Predictor:
    """Gather what a prediction needs. Nyström's weights are stored whitened, and are turned back here.

    Without `conditional`, it leaves out what only uncertain inputs need.
    """
    f, mean = features(spec, p), p["weight_mean"]
    noise, signal = tf.exp(p["log_noise_variance"]), tf.exp(p["log_signal_variance"])
    found = Predictor(f, mean, noise, signal, linear=p.get("linear"), directions=p.get("directions"))
    if spec.nystrom or (spec.inducing and "weight_scale" in p):
        factor = kernel_factor(spec, p)
        half = linalg.invert_lower(factor)
    if spec.nystrom:
        mean = tf.matmul(half, mean, transpose_a=True)
    if "weight_scale" not in p:
        return found._replace(mean=mean, square=tf.square(mean))
    scale = tf.linalg.band_part(p["weight_scale"], 0, -1)
    stored = scale
    if spec.inducing:
        kernel = None if spec.nystrom else kernel_features(spec, p)
        found = found._replace(kernel=kernel, kernel_inverse=tf.matmul(half, half, transpose_a=True))
    if spec.nystrom:
        scale = tf.matmul(half[..., None, :, :], scale, transpose_a=True)
    if not conditional:
        return found._replace(mean=mean, scale=scale)
    floor = tf.cast(tf.abs(stored) < _CERTAIN, tf.float64) * linalg.eye_like(stored) * 2 * _CERTAIN
    root_precision = linalg.invert_lower(tf.linalg.matrix_transpose(stored + floor))
    if spec.nystrom:
        root_precision = factor[..., None, :, :] @ root_precision
    alone = 1 / tf.linalg.matrix_transpose(tf.reduce_sum(tf.square(root_precision), -1))
    square = tf.square(mean) + tf.linalg.matrix_transpose(tf.reduce_sum(tf.square(scale), -1))
    if spec.nystrom or spec.kernel_precision:
        square *= _uncancelled(f, mean, scale, square)
    return found._replace(mean=mean, scale=scale, alone=alone, square=square)


def spectrum_kl(p: Parameters) -> tf.Tensor:
    """Return KL(q(Z) ‖ p(Z)) of a variational spectrum, (...). Inputs that are switched off add nothing."""
    prior = p["prior_variances"][..., None]
    log_ratio = p["log_spectral_variance"][..., None, :] - tf.math.log(prior)
    terms = tf.exp(log_ratio) + tf.square(p["spectral_mean"]) / prior - 1 - log_ratio
    return tf.reduce_sum(terms * p["active"][..., None, :], [-2, -1]) / 2


def weight_kl(spec: Spec, p: Parameters) -> tf.Tensor:
    """Return KL(q(w) ‖ p(w)), summed over outputs, (...)."""
    mean, scale = p["weight_mean"], tf.linalg.band_part(p["weight_scale"], 0, -1)
    log_ratio = linalg.log_determinant(scale)
    if spec.kernel_precision:
        factor = kernel_factor(spec, p)
        log_ratio += linalg.log_determinant(factor)[..., None]
        mean = tf.matmul(factor, mean, transpose_a=True)
        scale = tf.matmul(factor[..., None, :, :], scale, transpose_a=True)
    spread = tf.reduce_sum(tf.square(scale), [-2, -1]) + tf.reduce_sum(tf.square(mean), -2)
    return tf.reduce_sum(spread - mean.shape[-2] - log_ratio, -1) / 2


def kl(spec: Spec, p: Parameters) -> tf.Tensor:
    """Return the sum of the spectrum's and the weights' divergences, (...)."""
    return weight_kl(spec, p) + (spectrum_kl(p) if spec.variational else 0.0)
