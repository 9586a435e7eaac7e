"""One GP's share of the bound, from sums over time that chunks, records and workers simply add up."""

import math
from typing import NamedTuple

import tensorflow as tf

from keras_drgp.common.spec import Spec
from keras_drgp.maths import gp, linalg
from keras_drgp.maths.statistics import Inputs, statistics

LOG_2PI = math.log(2 * math.pi)


class Sums(NamedTuple):
    """These are the sums of a GP with D outputs. G is D where outputs are missing in places, and 1 otherwise."""

    count: tf.Tensor  # n, (G,)
    energy: tf.Tensor  # τ, (D,)
    projection: tf.Tensor  # d, (M, D)
    psi2: tf.Tensor  # (G, M, M)
    psi_reg: tf.Tensor  # (G, M, M) for IP-1 and IP-2, and an unused scalar otherwise


def sums(
    spec: Spec,
    p: gp.Parameters,
    x: Inputs,
    targets: tf.Tensor,
    target_variance: tf.Tensor | float = 0.0,
    observed: tf.Tensor | None = None,
) -> Sums:
    """Return the sums over n samples with `targets` (n, D), which are zero where `observed` (n, D) is."""
    projection, psi2 = statistics(gp.features(spec, p), x, targets, observed)
    psi_reg = linalg.constant(0.0)
    if spec.inducing and not spec.nystrom:
        psi_reg = statistics(gp.kernel_features(spec, p), x, observed=observed)[1]
    count = tf.reduce_sum(tf.ones_like(targets[:, :1]) if observed is None else observed, 0)
    return Sums(count, tf.reduce_sum(tf.square(targets) + target_variance, 0), projection, psi2, psi_reg)


class _System(NamedTuple):
    """This is the linear model in the coordinates that the weights are stored in."""

    psi2: tf.Tensor  # (G, M, M)
    projection: tf.Tensor  # (D, M, 1)
    matrix: tf.Tensor  # A, (D, M, M)
    log_precision: tf.Tensor  # ln|Λ|
    rest: tf.Tensor  # the terms of the bound that the weights do not enter


def _system(spec: Spec, p: gp.Parameters, s: Sums) -> _System:
    noise = tf.exp(p["log_noise_variance"])
    psi2, projection = s.psi2, s.projection
    precision, log_precision = linalg.eye_like(psi2), linalg.constant(0.0)
    energy = s.energy
    if spec.inducing:
        factor = gp.kernel_factor(spec, p)
        half = linalg.invert_lower(factor)
        if spec.nystrom:
            psi2, projection = tf.matmul(half @ psi2, half, transpose_b=True), half @ projection
            explained = tf.linalg.trace(psi2)
        else:
            explained = tf.reduce_sum((half @ s.psi_reg) * half, [-2, -1])
        energy += s.count * tf.exp(p["log_signal_variance"]) - explained
        if spec.kernel_precision:
            precision = tf.matmul(factor, factor, transpose_b=True)
            log_precision = linalg.log_determinant(factor)
    rest = -tf.reduce_sum(s.count * (LOG_2PI + p["log_noise_variance"]) + energy / noise) / 2
    if spec.variational:
        rest -= gp.spectrum_kl(p)
    matrix = psi2 + noise[:, None, None] * precision
    return _System(psi2, tf.transpose(projection)[:, :, None], matrix, log_precision, rest)


def collapsed(spec: Spec, p: gp.Parameters, s: Sums) -> tf.Tensor:
    """Return the bound with the best weights put in."""
    system, log_noise = _system(spec, p, s), p["log_noise_variance"]
    log_determinant, fit = linalg.determinant_and_fit(system.matrix, system.projection)
    terms = s.psi2.shape[-1] * log_noise + system.log_precision - log_determinant + fit * tf.exp(-log_noise)
    return system.rest + tf.reduce_sum(terms) / 2


def uncollapsed(spec: Spec, p: gp.Parameters, s: Sums) -> tf.Tensor:
    """Return the bound at the weights that `p` holds."""
    system = _system(spec, p, s)
    mean, scale = tf.transpose(p["weight_mean"])[:, :, None], tf.linalg.band_part(p["weight_scale"], 0, -1)
    fit = tf.reduce_sum(mean * (2 * system.projection - system.psi2 @ mean), [1, 2])
    spread = tf.reduce_sum(scale * (system.psi2 @ scale), [1, 2])
    data = tf.reduce_sum((fit - spread) * tf.exp(-p["log_noise_variance"])) / 2
    return system.rest + data - gp.weight_kl(spec, p)


def best_weights(spec: Spec, p: gp.Parameters, s: Sums) -> gp.Parameters:
    """Return N(A⁻¹d, σ²A⁻¹) as `weight_mean` (M, D) and an upper-triangular `weight_scale` (D, M, M)."""
    system = _system(spec, p, s)
    factor = linalg.cholesky(system.matrix)
    deviation = tf.exp(p["log_noise_variance"] / 2)[:, None, None]
    return {
        "weight_mean": tf.transpose(tf.linalg.cholesky_solve(factor, system.projection)[:, :, 0]),
        "weight_scale": deviation * tf.linalg.matrix_transpose(linalg.invert_lower(factor)),
    }


def state_terms(mean: tf.Tensor, variance: tf.Tensor, first: tf.Tensor) -> tf.Tensor:
    """Return the entropy of all states (N, C), and the N(0, 1) prior of those in the rows `first`.

    `variance` is (N, C) or (1, C).
    """
    variance = tf.broadcast_to(variance, tf.shape(mean))
    entropy = tf.reduce_sum(LOG_2PI + 1 + tf.math.log(variance))
    return (entropy - tf.reduce_sum(LOG_2PI + tf.gather(tf.square(mean) + variance, first))) / 2
