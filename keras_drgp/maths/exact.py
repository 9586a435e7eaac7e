"""The exact mean and covariance of one GP's output, for an input that is jointly Gaussian: M² exponentials."""

import tensorflow as tf

from keras_drgp.maths import gp, pointwise
from keras_drgp.maths.chunks import recomputed
from keras_drgp.maths.gaussians import Answer, Query, Rule
from keras_drgp.maths.integrals import Expansion, Tilted, expand, first_moments, mean_squares, tilt


def _second_moments(f: gp.Features, e: Expansion, covariance: tf.Tensor, t: Tilted) -> tf.Tensor:
    """Return Ψ2 over the features' power, (K, B, M, M), from the tilt of order 2."""
    own, ones = t.envelope[..., None], tf.ones_like(t.envelope)[..., None]

    def table(left: list[tf.Tensor], right: list[tf.Tensor]) -> tf.Tensor:
        """Return Σ left[m] · right[k], since sums of rows and columns are cheaper inside one matrix product."""
        return tf.matmul(tf.concat(left, -1), tf.concat(right, -1), transpose_b=True)

    left, right = [own, ones], [ones, own]
    if e.pull is not None:
        left, right = [*left, t.pull], [*right, e.pull]
    if e.frequency is None:
        return tf.exp(table(left, right))
    frequency, angle = e.frequency * ones, t.angle[..., None]
    if e.pull is None:
        cos, sin = tf.cos(angle), tf.sin(angle)
    halves = []
    for sign in (1, -1):  # the sum of two angles, then their difference
        if e.pull is None:
            turn = table([cos, sin], [cos / 2, sin * (-sign / 2)])
        else:
            turned = table([angle, sign * ones, sign * t.pull, t.frequency], [ones, angle, frequency, e.pull])
            turn = tf.cos(turned) / 2
        halves.append(turn * tf.exp(table([*left, -sign * t.frequency], [*right, frequency])))
    psi2 = halves[0] + halves[1]
    if f.random:
        psi2 = tf.linalg.set_diag(psi2, mean_squares(f, e, covariance))
    return psi2


def _trace(psi2: tf.Tensor, matrices: tf.Tensor) -> tf.Tensor:
    """Return tr(Ψ2 S) for Ψ2 (K, B, M, M) and S (K, D, M, M), as (K, B, D)."""

    def flat(x: tf.Tensor) -> tf.Tensor:
        shape = tf.shape(x)
        return tf.reshape(x, [shape[0], shape[1], x.shape[-1] ** 2])

    return tf.matmul(flat(psi2), flat(matrices), transpose_b=True)


def _at_gaussian(g: gp.Predictor, second: tf.Tensor, mean: tf.Tensor, covariance: tf.Tensor) -> list[tf.Tensor]:
    """Return the fields of an `Answer`, given the weights' second moments E[w wᵀ] (K, D, M, M)."""
    uncertain = covariance.shape[-1]
    e = expand(g.features, mean, uncertain)
    first = tilt(e, covariance, 1)
    values, slopes = first_moments(e, first)
    weights = tf.sqrt(g.features.power)[:, None, None] * g.mean
    output, slope = values @ weights, tf.matmul(weights[:, None], slopes, transpose_a=True)

    psi2 = _second_moments(g.features, e, covariance, first if e.width is None else tilt(e, covariance, 2))
    spread = _trace(psi2, second)[..., None]
    if weights.shape[-1] > 1:
        between = tf.matmul(g.mean[:, None], psi2 @ g.mean[:, None], transpose_a=True)
        spread = tf.linalg.set_diag(between, spread[..., 0])
    rest = g.features.power[:, None, None, None] * spread - output[..., :, None] * output[..., None, :]
    rest -= tf.matmul(slope @ covariance, slope, transpose_b=True)
    rest = tf.linalg.set_diag(rest, tf.nn.relu(tf.linalg.diag_part(rest)))  # rounding can take a zero below itself
    if g.kernel_inverse is None:
        return [output, slope, rest]
    if g.kernel is not None:
        e = expand(g.kernel, mean, uncertain)
        psi2 = _second_moments(g.kernel, e, covariance, tilt(e, covariance, 2))
    return [output, slope, rest, pointwise.unexplained(g, _trace(psi2, g.kernel_inverse[:, None]))]


def rule(g: gp.Predictor) -> Rule:
    """Return the rule of exact moments.

    The backward pass computes them again, or a time loop would keep every (M, M) term.
    """
    rows = tf.linalg.matrix_transpose(g.mean)
    second = rows[..., :, None] * rows[..., None, :]
    if g.scale is not None:
        second += tf.matmul(g.scale, g.scale, transpose_b=True)
    needed = gp.Predictor(g.features, g.mean, None, g.signal, kernel=g.kernel, kernel_inverse=g.kernel_inverse)

    def answer(query: Query) -> Answer:
        if (covariance := query.joint_covariance()) is None:
            return pointwise.at_point(g, query.mean)
        found = Answer(*recomputed(_at_gaussian, needed, second, query.mean, covariance))
        values = None
        if g.directions is not None:
            e = expand(g.features, query.mean, covariance.shape[-1])
            values = first_moments(e, tilt(e, covariance, 1))[0]
        return pointwise.with_linear(g, query.mean, values, found)

    return answer
