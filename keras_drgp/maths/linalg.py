"""Small matrix products, and Cholesky factors that survive rounding."""

import numpy as np
import tensorflow as tf

from keras_drgp.maths import tracing

RETRIES = 6
FIRST_JITTER = 1e-10
_SQUARINGS = 40
_UNROLLED = 4  # up to this size, elimination by hand takes fewer ops than a factorisation
_FUSED = 8  # up to this inner size, XLA is faster with sums that it can fuse than with a matrix product


def constant(value: object) -> tf.Tensor:
    """Return a float64 tensor. (`tf.cast` would round a Python float to float32 on the way.)"""
    return tf.convert_to_tensor(value, tf.float64)


def eye_like(matrix: tf.Tensor) -> tf.Tensor:
    """Return the (M, M) identity for a (..., M, M) tensor."""
    return tf.constant(np.eye(matrix.shape[-1]), matrix.dtype)


def product(a: tf.Tensor, b: tf.Tensor, transpose_a: bool = False, transpose_b: bool = False) -> tf.Tensor:
    """Multiply the small matrices of a time step, as `tf.matmul` does."""
    inner = a.shape[-2 if transpose_a else -1]
    if inner > (_FUSED if tracing.is_compiling() else 1) or not inner:
        return tf.matmul(a, b, transpose_a, transpose_b)
    a, b = (tf.linalg.matrix_transpose(x) if flip else x for x, flip in ((a, transpose_a), (b, transpose_b)))
    return a * b if inner == 1 else tf.reduce_sum(tf.expand_dims(a, -1) * tf.expand_dims(b, -3), -2)


def whitener(covariance: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Invert the lower Cholesky factor of (..., D, D), and also return each conditional variance's log (..., D)."""
    size = covariance.shape[-1]
    if size > _UNROLLED:
        factor = tf.linalg.cholesky(covariance)
        return invert_lower(factor), 2 * tf.math.log(tf.linalg.diag_part(factor))
    steps, pivots = eye_like(covariance), []
    for index in range(size):
        pivots.append(covariance[..., index, index : index + 1])
        if index + 1 < size:
            below = constant(1.0 * (np.arange(size)[:, None] > index))
            ratio = below * covariance[..., index : index + 1] / pivots[-1][..., None]
            covariance, steps = (x - ratio * x[..., index : index + 1, :] for x in (covariance, steps))
    variances = tf.concat(pivots, -1)
    return steps * tf.math.rsqrt(variances)[..., None], tf.math.log(variances)


def stable(matrix: tf.Tensor, radius: tf.Tensor) -> tf.Tensor:
    """Return a square matrix, scaled down if it has an eigenvalue that is larger than `radius`.

    The n-th root of the norm of its n-th power bounds the eigenvalues from above, and for n = 2⁴⁰ is exact to
    rounding. That takes only products, which every device and export has.
    """
    power, log_radius = matrix, constant(0.0)
    for level in range(_SQUARINGS + 1):
        square = tf.reduce_sum(tf.square(power)) + 1e-100
        log_radius += tf.math.log(square) / 2 ** (level + 1)
        power = power @ power / square
    return matrix * tf.exp(-tf.nn.relu(log_radius - tf.math.log(radius)))


def _factor_with_retries(matrix: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    matrix = tf.stop_gradient(matrix)
    size = tf.reduce_mean(tf.abs(tf.linalg.diag_part(matrix)), -1)[..., None, None]

    def failed(factor: tf.Tensor) -> tf.Tensor:
        return ~tf.math.is_finite(tf.reduce_sum(factor, [-2, -1], keepdims=True))

    def retry(factor: tf.Tensor, jitter: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        jitter = tf.where(failed(factor), tf.maximum(10 * jitter, FIRST_JITTER * size), jitter)
        return tf.linalg.cholesky(matrix + jitter * eye_like(matrix)), jitter

    factor, jitter = tf.while_loop(
        lambda factor, _: tf.reduce_any(failed(factor)),
        retry,
        (tf.linalg.cholesky(matrix), tf.zeros_like(size)),
        maximum_iterations=RETRIES,
    )
    return tf.stop_gradient(factor), tf.stop_gradient(jitter)


def cholesky(matrix: tf.Tensor) -> tf.Tensor:
    """Return the lower factor of (..., M, M).

    A matrix that fails is retried with jitter of 1e-10 up to 1e-5 times its mean diagonal. Past that the
    factor is NaN, which the caller reports under its layer's name.
    """
    _, jitter = _factor_with_retries(matrix)
    return tf.linalg.cholesky(matrix + jitter * eye_like(matrix))


def invert_lower(factor: tf.Tensor) -> tf.Tensor:
    """Return the inverse of lower-triangular (..., M, M)."""
    return tf.linalg.triangular_solve(factor, tf.broadcast_to(eye_like(factor), tf.shape(factor)))


def log_determinant(factor: tf.Tensor) -> tf.Tensor:
    """Return ln|F Fᵀ| for triangular F: (..., M, M) to (...)."""
    return tf.reduce_sum(tf.math.log(tf.square(tf.linalg.diag_part(factor))), -1)


def determinant_and_fit(matrix: tf.Tensor, vector: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return ln|A| and dᵀA⁻¹d for A (..., M, M) and d (..., M, 1), with the same retries as `cholesky`.

    Both are written so that their first derivatives are exact without differentiating the factorisation.
    """
    factor, jitter = _factor_with_retries(matrix)
    half = invert_lower(factor)
    inverse = tf.matmul(half, half, transpose_a=True)
    change = tf.reduce_sum(inverse * (matrix - tf.stop_gradient(matrix)), [-2, -1])
    solution = tf.stop_gradient(tf.linalg.cholesky_solve(factor, vector))
    fit = solution * (2 * vector - matrix @ solution - jitter * solution)
    return log_determinant(factor) + change, tf.reduce_sum(fit, [-2, -1])
