"""The exact mean and covariance of one GP's output, for an input that is jointly Gaussian.

Parameters carry a leading axis K for the members of an ensemble, and data the axes (K, B).
"""

from typing import Any, NamedTuple

import tensorflow as tf

from keras_drgp.maths import gp, linalg
from keras_drgp.maths.chunks import recomputed


class Output(NamedTuple):
    """A GP's D outputs. Their total covariance is `covariance` plus `gap` and the noise on its diagonal."""

    mean: tf.Tensor  # (K, B, D)
    covariance: tf.Tensor  # from the weights, the spectrum and the input, (K, B, D, D)
    gap: tf.Tensor  # the variance that the pseudo-inputs leave unexplained, (K, B, 1)
    slope: tf.Tensor | None  # E[∇f] over the uncertain columns, (K, B, Q_uncertain, D)


class _Expansion(NamedTuple):
    """Each feature as exp(envelope + i·angle + (pull + i·frequency)·ε − ½|width·ε|²) at mean + ε."""

    envelope: tf.Tensor | None  # (K, B, M)
    angle: tf.Tensor | None  # (K, B, M)
    pull: tf.Tensor | None  # (K, B, M, Q)
    frequency: tf.Tensor | None  # (K, 1, M, Q)
    width: tf.Tensor | None  # (K, 1, 1, Q)


def _expand(f: gp.Features, mean: tf.Tensor, uncertain: int) -> _Expansion:
    envelope, angle = gp.polar(f, mean)
    f = f.columns(slice(-uncertain, None))
    pull = width = None
    if f.width is not None:
        width = f.width[:, None]
        pull = tf.square(width) * (f.centre[:, None] - mean[:, :, None, -uncertain:])
    return _Expansion(envelope, angle, pull, None if f.frequency is None else f.frequency[:, None], width)


class _Tilted(NamedTuple):
    """An expansion with the input noise integrated out, bar the terms that couple two features."""

    envelope: tf.Tensor
    angle: Any  # these three are None where the expansion's are
    pull: Any  # pull · κ
    frequency: Any  # frequency · κ


def _tilt(e: _Expansion, covariance: tf.Tensor, order: int, harmonic: int = 1) -> _Tilted:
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
    return _Tilted(envelope, angle, pull, frequency)


def _second_moments(f: gp.Features, e: _Expansion, covariance: tf.Tensor, t: _Tilted) -> tf.Tensor:
    """Ψ2 over the features' power, (K, B, M, M), from the tilt of order 2."""
    own, ones = t.envelope[..., None], tf.ones_like(t.envelope)[..., None]

    def table(left: list[tf.Tensor], right: list[tf.Tensor]) -> tf.Tensor:
        """Σ left[m] · right[k]: sums of rows and columns are cheaper inside one matrix product."""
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
        doubled = _tilt(e, covariance, 4, harmonic=2)
        psi2 = tf.linalg.set_diag(psi2, (1 + tf.exp(4 * doubled.envelope) * tf.cos(2 * doubled.angle)) / 2)
    return psi2


def _trace(psi2: tf.Tensor, matrices: tf.Tensor) -> tf.Tensor:
    """tr(Ψ2 S) for Ψ2 (K, B, M, M) and S (K, D, M, M), as (K, B, D)."""

    def flat(x: tf.Tensor) -> tf.Tensor:
        shape = tf.shape(x)
        return tf.reshape(x, [shape[0], shape[1], x.shape[-1] ** 2])

    return tf.matmul(flat(psi2), flat(matrices), transpose_b=True)


def _spread(g: gp.Predictor, psi2: tf.Tensor) -> tf.Tensor:
    """E[wᵀΨ2 w] between several outputs, (K, B, D, D)."""
    between = tf.matmul(g.mean[:, None], psi2 @ g.mean[:, None], transpose_a=True)
    return tf.linalg.set_diag(between, _trace(psi2, g.square))


def _gap(g: gp.Predictor, explained: tf.Tensor) -> tf.Tensor:
    return tf.nn.relu(g.signal[:, None, None] - (g.kernel or g.features).power[:, None, None] * explained)


def at_point(g: gp.Predictor, x: tf.Tensor) -> Output:
    """The output at inputs (K, B, Q) that are known exactly."""
    envelope, angle = gp.polar(g.features, x)
    values, power = gp.wave(envelope, angle), g.features.power[:, None, None]
    variance = tf.linalg.matrix_transpose(tf.reduce_sum(tf.square(values[:, None] @ g.scale), -1))
    covariance = tf.linalg.diag(variance)
    if g.features.random:
        assert envelope is not None and angle is not None
        spread = (1 + gp.wave(4 * envelope, 2 * angle)) / 2 - tf.square(values)
        covariance += tf.linalg.diag(tf.matmul(spread, tf.reduce_sum(tf.square(g.scale), -1), transpose_b=True))
        covariance += tf.matmul(spread[..., None] * g.mean[:, None], g.mean[:, None], transpose_a=True)
    mean = tf.sqrt(power) * (values @ g.mean)
    gap = tf.zeros_like(mean[..., :1])
    if g.kernel_inverse is not None:
        kernel = values if g.kernel is None else gp.wave(*gp.polar(g.kernel, x))
        gap = _gap(g, tf.reduce_sum((kernel @ g.kernel_inverse) * kernel, -1, keepdims=True))
    return Output(mean, power[..., None] * covariance, gap, None)


def at_gaussian(g: gp.Predictor, mean: tf.Tensor, covariance: tf.Tensor) -> Output:
    """The output at inputs of mean (K, B, Q), whose last columns have `covariance` (K, B, Q_u, Q_u)."""
    if not covariance.shape[-1]:
        return at_point(g, mean)
    return Output(
        *recomputed(_at_gaussian, g._replace(scale=None, noise=None), mean, covariance)
    )  # or a time loop would keep every (M, M) term


def _at_gaussian(g: gp.Predictor, mean: tf.Tensor, covariance: tf.Tensor) -> list[tf.Tensor]:
    uncertain = covariance.shape[-1]
    e = _expand(g.features, mean, uncertain)
    first = _tilt(e, covariance, 1)
    size = tf.exp(first.envelope)
    real = size if first.angle is None else size * tf.cos(first.angle)
    weights = tf.sqrt(g.features.power)[:, None, None] * g.mean
    output = real @ weights

    slopes = []  # of each feature, (K, B, M, Q_u): Re[Ψ1 · (ρ − V κ ρ)] with ρ = pull + i · frequency
    if e.pull is not None:
        slopes.append(real[..., None] * (e.pull - tf.square(e.width) * first.pull))
    if e.frequency is not None:
        frequency = e.frequency if e.width is None else e.frequency - tf.square(e.width) * first.frequency
        slopes.append((-size * tf.sin(first.angle))[..., None] * frequency)
    slope = tf.matmul(sum(slopes[1:], slopes[0]), weights[:, None], transpose_a=True)

    psi2 = _second_moments(g.features, e, covariance, first if e.width is None else _tilt(e, covariance, 2))
    spread = _trace(psi2, g.square)[..., None] if weights.shape[-1] == 1 else _spread(g, psi2)
    spread = g.features.power[:, None, None, None] * spread - output[..., :, None] * output[..., None, :]
    variance = tf.nn.relu(tf.linalg.diag_part(spread))  # rounding can take a zero below itself

    gap = tf.zeros_like(output[..., :1])
    if g.kernel_inverse is not None:
        if g.kernel is not None:
            e = _expand(g.kernel, mean, uncertain)
            psi2 = _second_moments(g.kernel, e, covariance, _tilt(e, covariance, 2))
        gap = _gap(g, _trace(psi2, g.kernel_inverse[:, None]))
    return [output, tf.linalg.set_diag(spread, variance), gap, slope]
