"""The operations that most time is spent in, with hand-written gradients.

`rectangular` uses XLA, which stock TF Serving refuses, so only training may call it.
"""

import math
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from keras_drgp.maths import tracing
from keras_drgp.maths.linalg import constant

_PI_HIGH = 3.1415926218032837  # the leading 26 bits of π, so that whole multiples of it are exact
_PI_LOW = 3.178650954705639e-08
_TERMS = 11


def _by_series(angle: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the cosine and the sine from one series on [−π/2, π/2].

    TensorFlow's float64 cos and sin are not vectorised.
    """
    turns = tf.floor(angle / math.pi + 0.5)
    rest = (angle - turns * _PI_HIGH) - turns * _PI_LOW
    sign = 1 - 2 * (turns - 2 * tf.floor(turns / 2))

    def series(first: int) -> tf.Tensor:
        terms = [constant((-1) ** k / math.factorial(2 * k + first)) for k in reversed(range(_TERMS))]
        return tf.math.polyval(terms, rest * rest)

    return sign * series(0), sign * rest * series(1)


@tf.custom_gradient
def _in_place(angle: tf.Tensor) -> tuple[Any, Callable[..., Any]]:
    cos, sin = _by_series(tf.stop_gradient(angle))
    return (cos, sin), lambda d_cos, d_sin: d_sin * cos - d_cos * sin


def cos_and_sin(angle: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return cos and sin, by the series for float64 in a graph that XLA compiles, and else by the stock ops."""
    if angle.dtype == tf.float64 and tracing.is_compiling():
        return _in_place(angle)
    return tf.cos(angle), tf.sin(angle)


@tf.function(jit_compile=True, autograph=False, reduce_retracing=True)
def _rectangular(envelope: tf.Tensor, angle: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    cos, sin = _by_series(angle)
    size = tf.exp(envelope)
    return size * cos, size * sin


@tf.custom_gradient
def _unit(angle: tf.Tensor) -> tuple[Any, Callable[..., Any]]:
    cos, sin = _rectangular(constant(0.0), tf.stop_gradient(angle))
    return (cos, sin), lambda d_cos, d_sin: d_sin * cos - d_cos * sin


@tf.custom_gradient
def _damped(envelope: tf.Tensor, angle: tf.Tensor) -> tuple[Any, Callable[..., Any]]:
    real, imag = _rectangular(tf.stop_gradient(envelope), tf.stop_gradient(angle))
    return (real, imag), lambda d_real, d_imag: (d_real * real + d_imag * imag, d_imag * real - d_real * imag)


def rectangular(envelope: tf.Tensor | None, angle: tf.Tensor | None) -> tuple[tf.Tensor, tf.Tensor | None]:
    """Return the real and imaginary parts of exp(envelope + i · angle). None stands for zero, in and out."""
    if angle is None:
        return tf.exp(envelope), None
    return _unit(angle) if envelope is None else _damped(envelope, angle)


@tf.custom_gradient
def gram(x: tf.Tensor) -> tuple[tf.Tensor, Callable[..., Any]]:
    """Return xᵀx for (n, M), whose gradient takes one matrix product where autodiff takes two."""
    return tf.matmul(x, x, transpose_a=True), lambda d: x @ (d + tf.transpose(d))
