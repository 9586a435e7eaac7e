"""The statistics Ψ1ᵀt and Ψ2 of one GP, summed over samples with independent Gaussian inputs.

With E the features in complex form, a sample's Ψ2 is E Eᵀ and E Eᴴ, each times a coupling that depends on
the sample only through its input variances. When all samples share those, the sum is a few Gram matrices.
"""

from typing import Any, NamedTuple

import tensorflow as tf

from keras_drgp.maths import fused, gp, pairs
from keras_drgp.maths.chunks import chunked_sum

PAIR_CHUNK = 16  # samples whose (M, M) terms exist at one time, with one variance per step


class Inputs(NamedTuple):
    """This holds n inputs of a GP: the columns that are known exactly, then the uncertain ones."""

    known: tf.Tensor  # (n, Q_known)
    mean: tf.Tensor  # (n, Q_uncertain)
    variance: tf.Tensor  # (n, Q_uncertain), or (1, Q_uncertain) for the fast path

    @property
    def shared(self) -> bool:
        """Tell whether all samples have the same variances."""
        return bool(self.variance.shape[0] == 1)


def _dot(x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
    return tf.matmul(x, y, transpose_b=True)


def _smoothed(f: gp.Features, x: Inputs, order: int, known: tuple[Any, Any]) -> tuple[Any, Any]:
    """Return log envelopes and angles (n, M) such that `order` of them multiply to the mean of as many features.

    What couples the frequencies is left to the caller. `known` is the known columns' share.
    """
    if f.width is None:
        shrink, envelope = tf.ones_like(x.variance), None
    else:
        shrink = 1 / (1 + order * tf.square(f.width) * x.variance)
        precision = tf.square(f.width) * shrink
        own = tf.math.log(shrink) / order - precision * tf.square(x.mean)
        ones = tf.ones_like(f.phase)[:, None]
        left = tf.concat([precision * x.mean, tf.reduce_sum(own, 1, keepdims=True) / 2], 1)
        envelope = _dot(left, tf.concat([f.centre, ones], 1)) + _dot(-precision / 2, tf.square(f.centre))
        if known[0] is not None:
            envelope += known[0]
    if f.frequency is None:
        return envelope, None
    angle = _dot(x.mean * shrink, f.frequency) + (f.phase - _dot(shrink, f.frequency * f.centre))
    return envelope, angle if known[1] is None else angle + known[1]


def _coupled(
    frequency: tf.Tensor | None, pull: tf.Tensor | None, kappa: tf.Tensor, cc: tf.Tensor, ss: Any, cs: Any
) -> tf.Tensor:
    """Return Σ_n Pair_n from the products of E's parts, (n, M, M) each. `pull` is v·u, and `kappa` is (n, Q).

    Every exponent is at most zero, so nothing overflows.
    """

    def inner(x: tf.Tensor, y: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        own = _dot(kappa, x * y)
        return _dot(kappa[:, None, :] * x, y), own[:, :, None], own[:, None, :]

    base = 0.0
    if pull is not None:
        cross, row, column = inner(pull, pull)
        base = cross - (row + column) / 2
    if frequency is None:
        return tf.reduce_sum(cc * tf.exp(base), 0)
    added, subtracted = cc - ss, cc + ss
    if pull is not None:
        cross, row, column = inner(pull, frequency)
        flipped, sc = tf.linalg.matrix_transpose(cross), tf.linalg.matrix_transpose(cs)
        cos, sin = fused.rectangular(None, cross + flipped - row - column)
        added = added * cos - (cs + sc) * sin
        cos, sin = fused.rectangular(None, flipped - cross - row + column)
        subtracted = subtracted * cos - (sc - cs) * sin
    cross, row, column = inner(frequency, frequency)
    base = base - (row + column) / 2
    return tf.reduce_sum(added * tf.exp(base - cross) + subtracted * tf.exp(base + cross), 0) / 2


def _pairs(f: gp.Features, x: Inputs, real: tf.Tensor, imag: tf.Tensor | None) -> tf.Tensor:
    """Return Σ_n Pair_n, (M, M), from E = real + i · imag."""
    kappa, pull = x.variance, None
    if f.width is not None:
        kappa, pull = kappa / (1 + 2 * tf.square(f.width) * kappa), tf.square(f.width) * f.centre
    if x.shared:
        ss = None if imag is None else fused.gram(imag)[None]
        cs = None if imag is None or pull is None else tf.matmul(real, imag, transpose_a=True)[None]
        return _coupled(f.frequency, pull, kappa, fused.gram(real)[None], ss, cs)
    if pull is None:
        padding = [[0, -tf.shape(real)[0] % PAIR_CHUNK], [0, 0]]  # zero rows add nothing, and XLA sees one shape
        series = [tf.pad(part, padding) for part in (kappa, real, imag)]
        return chunked_sum(pairs.forward, [f.frequency], series, PAIR_CHUNK, backward=pairs.backward)[0]

    def kernel_chunk(pull: tf.Tensor, kappa: tf.Tensor, real: tf.Tensor) -> list[tf.Tensor]:
        return [_coupled(None, pull, kappa, real[:, :, None] * real[:, None, :], None, None)]

    def wave_chunk(frequency: tf.Tensor, pull: tf.Tensor, kappa: tf.Tensor, *e: tf.Tensor) -> list[tf.Tensor]:
        products = (e[i][:, :, None] * e[k][:, None, :] for i, k in ((0, 0), (1, 1), (0, 1)))
        return [_coupled(frequency, pull, kappa, *products)]

    if imag is None:
        return chunked_sum(kernel_chunk, [pull], [kappa, real], PAIR_CHUNK)[0]
    return chunked_sum(wave_chunk, [f.frequency, pull], [kappa, real, imag], PAIR_CHUNK)[0]


def statistics(
    f: gp.Features, x: Inputs, targets: tf.Tensor | None = None, observed: tf.Tensor | None = None
) -> tuple[tf.Tensor | None, tf.Tensor]:
    """Return Ψ1ᵀt (M, D) for `targets` (n, D), and Ψ2 (1, M, M).

    With `observed` (n, D), which is 1 or 0, each output has its own Ψ2, (D, M, M); its missing targets must
    be zero.
    """
    count = x.known.shape[1]
    known: tuple[Any, Any] = (None, None)
    if count:
        known = gp.polar(f.columns(slice(count))._replace(phase=tf.zeros_like(f.phase)), x.known)
    f = f.columns(slice(count, None))
    if not x.mean.shape[1]:  # a column that changes nothing spares every formula the empty case
        f = tf.nest.map_structure(lambda p: tf.pad(p, [[0, 0], [0, 1]]) if _is_matrix(p) else p, f)
        x = Inputs(x.known, tf.zeros_like(x.known[:, :1]), tf.zeros((1, 1), tf.float64))

    def expected(order: int, harmonic: int) -> tf.Tensor:
        """Return E cos(harmonic · θ) of each random or damped feature, where order = harmonic²."""
        envelope, angle = _smoothed(f, x, order, known)
        if f.frequency is None:
            return tf.exp(envelope)
        envelope -= _dot(x.variance / (1 + order * tf.square(f.width) * x.variance), tf.square(f.frequency) / 2)
        if harmonic > 1:
            envelope, angle = order * envelope, harmonic * angle
        return fused.rectangular(envelope, angle)[0]

    real, imag = fused.rectangular(*_smoothed(f, x, 2, known))
    projection = None
    if targets is not None:
        if f.width is not None:
            projection = tf.matmul(expected(1, 1), targets, transpose_a=True)
        else:
            decay = tf.exp(_dot(x.variance, -tf.square(f.frequency) / 2))
            if x.shared:
                projection = tf.matmul(real, targets, transpose_a=True) * tf.transpose(decay)
            else:
                projection = tf.matmul(real * decay, targets, transpose_a=True)
        projection *= tf.sqrt(f.power)

    if observed is None:
        psi2, observed = _pairs(f, x, real, imag)[None], tf.ones_like(x.mean[:, :1])
    else:
        masks = tf.split(observed, observed.shape[1], axis=1)
        psi2 = tf.stack([_pairs(f, x, real * mask, None if imag is None else imag * mask) for mask in masks])
    if f.random:  # on the diagonal both factors share one draw of the frequency
        doubled = tf.matmul(observed, expected(4, 2), transpose_a=True)
        psi2 = tf.linalg.set_diag(psi2, (tf.reduce_sum(observed, 0)[:, None] + doubled) / 2)
    return projection, f.power * psi2


def _is_matrix(part: Any) -> bool:
    return tf.is_tensor(part) and part.shape.rank == 2
