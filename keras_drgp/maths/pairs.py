"""Ψ2 of a fixed spectrum with one input variance per sample, for one chunk, with a hand-written gradient.

A sample adds (c cᵀ ∘ cosh K + s sᵀ ∘ sinh K) ∘ exp(−h), where K = (a ∘ λ) aᵀ and h[m, k] = (K[m, m] + K[k, k]) / 2.
XLA fuses the elementwise work. The products and sums stay outside it, where they are faster.
"""

from collections.abc import Sequence

import tensorflow as tf

_fused = tf.function(jit_compile=True, autograph=False)


def _outer(x: tf.Tensor) -> tf.Tensor:
    return x[:, :, None] * x[:, None, :]


def _hyperbolic(coupling: tf.Tensor, half: tf.Tensor, decay: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return cosh K and sinh K, each times exp(−h), from one exponential that cannot overflow."""
    larger = tf.exp(tf.abs(coupling) - half[:, :, None] - half[:, None, :])
    smaller = _outer(decay) / (larger + 1e-300)
    difference = (larger - smaller) / 2
    return (larger + smaller) / 2, tf.where(coupling < 0, -difference, difference)


@_fused
def _terms(cos: tf.Tensor, sin: tf.Tensor, *couplings: tf.Tensor) -> tf.Tensor:
    cosh, sinh = _hyperbolic(*couplings)
    return _outer(cos) * cosh + _outer(sin) * sinh


@_fused
def _slopes(weight: tf.Tensor, cos: tf.Tensor, sin: tf.Tensor, *couplings: tf.Tensor) -> tuple[tf.Tensor, ...]:
    cosh, sinh = (weight * x for x in _hyperbolic(*couplings))
    return cosh, sinh, _outer(cos) * sinh + _outer(sin) * cosh


def _couplings(frequency: tf.Tensor, variance: tf.Tensor) -> tuple[tf.Tensor, ...]:
    own = tf.matmul(variance, tf.square(frequency), transpose_b=True)
    return tf.tensordot(variance[:, None, :] * frequency, frequency, [[2], [1]]), own / 2, tf.exp(-own)


def forward(frequency: tf.Tensor, variance: tf.Tensor, cos: tf.Tensor, sin: tf.Tensor) -> list[tf.Tensor]:
    """Return the sum (M, M) over n samples, from a (M, Q), λ (n, Q), and c and s (n, M)."""
    terms = _terms(cos, sin, *_couplings(frequency, variance))
    return [tf.ensure_shape(tf.reduce_sum(terms, 0), [frequency.shape[0]] * 2)]


def backward(arguments: Sequence[tf.Tensor], cotangents: Sequence[tf.Tensor]) -> list[tf.Tensor]:
    """Return the gradients of `forward`."""
    frequency, variance, cos, sin = arguments
    weight = cotangents[0] + tf.transpose(cotangents[0])
    cosh, sinh, by_coupling = _slopes(weight, cos, sin, *_couplings(frequency, variance))
    d_cos, d_sin = tf.linalg.matvec(cosh, cos), tf.linalg.matvec(sinh, sin)
    pulled = tf.tensordot(by_coupling, frequency, 1) - (cos * d_cos + sin * d_sin)[..., None] * frequency
    return [tf.reduce_sum(pulled * variance[:, None, :], 0), tf.reduce_sum(pulled * frequency, 1) / 2, d_cos, d_sin]
