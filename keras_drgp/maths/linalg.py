"""Cholesky factors that survive rounding, and what is computed from them."""

import tensorflow as tf

RETRIES = 6
FIRST_JITTER = 1e-10


def constant(value: object) -> tf.Tensor:
    """A float64 tensor. (`tf.cast` would round a Python float to float32 on the way.)"""
    return tf.convert_to_tensor(value, tf.float64)


def eye_like(matrix: tf.Tensor) -> tf.Tensor:
    """The (M, M) identity for a (..., M, M) tensor."""
    return tf.eye(matrix.shape[-1], dtype=matrix.dtype)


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
    """The lower factor of (..., M, M).

    A matrix that fails is retried with jitter of 1e-10 up to 1e-5 times its mean diagonal. Past that the
    factor is NaN, which the caller reports under its layer's name.
    """
    _, jitter = _factor_with_retries(matrix)
    return tf.linalg.cholesky(matrix + jitter * eye_like(matrix))


def invert_lower(factor: tf.Tensor) -> tf.Tensor:
    """The inverse of lower-triangular (..., M, M)."""
    return tf.linalg.triangular_solve(factor, tf.broadcast_to(eye_like(factor), tf.shape(factor)))


def log_determinant(factor: tf.Tensor) -> tf.Tensor:
    """ln|F Fᵀ| for triangular F: (..., M, M) to (...)."""
    return tf.reduce_sum(tf.math.log(tf.square(tf.linalg.diag_part(factor))), -1)


def determinant_and_fit(matrix: tf.Tensor, vector: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """ln|A| and dᵀA⁻¹d for A (..., M, M) and d (..., M, 1), with the same retries as `cholesky`.

    Both are written so that their first derivatives are exact without differentiating the factorisation.
    """
    factor, jitter = _factor_with_retries(matrix)
    half = invert_lower(factor)
    inverse = tf.matmul(half, half, transpose_a=True)
    change = tf.reduce_sum(inverse * (matrix - tf.stop_gradient(matrix)), [-2, -1])
    solution = tf.stop_gradient(tf.linalg.cholesky_solve(factor, vector))
    fit = solution * (2 * vector - matrix @ solution - jitter * solution)
    return log_determinant(factor) + change, tf.reduce_sum(fit, [-2, -1])
