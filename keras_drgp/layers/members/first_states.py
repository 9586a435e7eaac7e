"""Training on windows whose first state is not known, by variable projection.

Under a squared error, the gradient at a layer's output is the error times a constant. Taking out of it what a linear
model's first state can explain gives the gradient that the best first state for each window would have left.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from keras_drgp.maths import convolution


def free_response(a: tf.Tensor, c: tf.Tensor, steps: Any) -> tf.Tensor:
    """Return the outputs (n, T, outputs) of a linear model with no input, from each of its n unit states."""
    order, outputs = c.shape
    b, d = (tf.zeros((1, 1, size), tf.float64) for size in (order, outputs))
    nothing, states = tf.zeros((1, order, steps, 0), tf.float64), tf.eye(order, dtype=tf.float64)[None]
    return convolution.response(convolution.System(a[None], b, c[None], d), nothing, states)[0][0]


def estimated(mean: tf.Tensor, response: tf.Tensor, ridge: tf.Tensor) -> tf.Tensor:
    """Return the mean (B, T, outputs) as it is, but take each sequence's fit of `response` out of its gradient.

    Steps that have no gradient, as in a warm-up, take no part in that fit.
    """

    @tf.custom_gradient
    def watched(mean: tf.Tensor) -> tuple[tf.Tensor, Callable[..., Any]]:
        def backward(slopes: tf.Tensor) -> tf.Tensor:
            slopes = tf.cast(tf.convert_to_tensor(slopes), tf.float64)
            errors, order = tf.reshape(slopes, [tf.shape(slopes)[0], 1, -1]), response.shape[0]
            basis = tf.reshape(response, [order, -1]) * tf.cast(errors != 0, tf.float64)
            gram = tf.matmul(basis, basis, transpose_b=True) + ridge * np.eye(order)
            states = tf.linalg.cholesky_solve(tf.linalg.cholesky(gram), tf.matmul(basis, errors, transpose_b=True))
            explained = tf.reshape(tf.matmul(states, basis, transpose_a=True), tf.shape(slopes))
            return tf.ensure_shape(tf.cast(slopes - explained, mean.dtype), mean.shape)

        return tf.identity(mean), backward

    return watched(mean)
