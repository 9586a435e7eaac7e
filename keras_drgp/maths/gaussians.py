"""What passes between the parts of a time step. K counts the members that run side by side, and B the batch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf


class Belief(NamedTuple):
    """A belief holds what is known of S lagged latent values. The cheapest rules carry the mean alone."""

    mean: Any  # (K, B, S)
    covariance: Any = None  # (K, B, S, S)
    sensitivity: Any = None  # the mean's derivative in R directions of the weights, (K, B, S, R)


class Query(NamedTuple):
    """A query holds the Q inputs of a GP.

    The first are independent of each other and of the last, which are jointly Gaussian.
    """

    mean: tf.Tensor  # (K, B, Q)
    variance: Any = None  # of the first, (K, B, Q_first); None if they are known exactly
    covariance: Any = None  # of the last, (K, B, Q_last, Q_last)
    time: Any = None

    def joint_covariance(self) -> Any:
        """Return the covariance of the columns that are uncertain, which are the last, or None if there are none."""
        if self.variance is None:
            return self.covariance
        first = tf.linalg.diag(self.variance)
        if self.covariance is None:
            return first
        a, b = self.variance.shape[-1], self.covariance.shape[-1]
        return tf.pad(first, [[0, 0], [0, 0], [0, b], [0, b]]) + tf.pad(self.covariance, [[0, 0]] * 2 + [[a, 0]] * 2)


class Answer(NamedTuple):
    """An answer gives a GP's D outputs as a line in its uncertain inputs, plus a rest uncorrelated with them."""

    mean: tf.Tensor  # (K, B, D)
    slope: Any = None  # (K, B, D, Q_uncertain)
    rest: Any = None  # its covariance without the noise, (K, B, D, D)
    gap: Any = None  # the variance that the pseudo-inputs leave unexplained, (K, B, 1)
    direct: Any = None  # the mean's derivative in R directions of the weights, (K, B, D, R)


Rule = Callable[[Query], Answer]  # one GP under one choice of moments


class Prediction(NamedTuple):
    """A prediction holds a GP's D outputs, noise included, jointly with the belief that they came from."""

    mean: tf.Tensor  # (K, B, D)
    covariance: Any = None  # (K, B, D, D)
    cross: Any = None  # with the belief, (K, B, D, S)
    sensitivity: Any = None  # (K, B, D, R)
    gap: Any = None  # (K, B, 1)

    def variance(self) -> tf.Tensor:
        """Return the variance (K, B, D).

        The sensitivity counts in full, since its directions are one deviation long.
        """
        own = self.covariance[..., 0] if self.covariance.shape[-1] == 1 else tf.linalg.diag_part(self.covariance)
        return own if self.sensitivity is None else own + tf.reduce_sum(tf.square(self.sensitivity), -1)


class Innovation(NamedTuple):
    """An innovation is what a measurement said, in units of its predicted deviation.

    All is 0 for an output that is missing.
    """

    error: tf.Tensor  # (K, B, D)
    log_variance: tf.Tensor  # (K, B, D)
    sensitivity: Any  # of the prediction, (K, B, D, R)
