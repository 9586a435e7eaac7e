"""What `Mixture` and `HybridGP` share: the members' mean and variance, and training each on its own error.

The members' mean squared error is the squared error of their mean plus their spread. So that spread is added to the
loss, and the gradient that reaches the mean goes to every member in full, together with that of its own distance from
the mean. The sum is the gradient of its own squared error, whatever the shares.
"""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_drgp.layers import callers, plain, tail, terms
from keras_drgp.layers.base import GPLayer
from keras_drgp.maths import ensemble, mixture
from keras_drgp.select import stacking

# How much the held-out errors count for the shares, beside a `DRGP`'s. They are from one block, which has stopped the
# training too. `benchmarks/swap.py` compares.
_EVIDENCE = 0.5


def mixing_weights(members: int, units: int) -> dict[str, np.ndarray]:
    """Return the weights that shape a mixture's output, as they start. A noise of zero has not been learned."""
    return {
        "shares": np.full(members, 1 / members),
        "learned_noise": np.zeros((members, units)),
        "log_calibration": np.zeros(units),
        "least_disagreement": np.ones(()),  # the least factor on the members' spread, which calibration raises
    }


def shares_of(errors: np.ndarray) -> np.ndarray:
    """Return the shares (K,) of members with held-out errors (K, rows, units), by the rule of a `DRGP`."""
    return stacking.weights(errors[:, None], np.zeros(len(errors)), _EVIDENCE)


def _moments(shares: tf.Tensor, means: tf.Tensor, variances: tf.Tensor) -> list[tf.Tensor]:
    """Apply `ensemble.mixture` to members (..., K, units)."""
    return [x[..., 0, :] for x in ensemble.mixture(shares, means[..., None, :], variances[..., None, :])]


def _independent(
    means: tf.Tensor, own_terms: tf.Tensor, shares: tf.Tensor, gain: tf.Tensor, mask: Any, noise: Any
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the mean and the term for the loss.

    Their gradients are each member's own, and move its `noise` (K, units).
    Steps that the mean gets no gradient from, since they are masked or have no weight, give the members none.
    """

    @tf.custom_gradient
    def mixed(means: tf.Tensor, own_terms: tf.Tensor) -> tuple[Any, Callable[..., Any]]:
        mean, _, spread = _moments(shares, means, means)
        term = terms.masked_mean(gain * spread, mask) + tf.reduce_sum(shares * own_terms)

        def backward(d_mean: tf.Tensor, d_term: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            d_mean = tf.convert_to_tensor(d_mean)[..., None, :]
            scored = tf.cast(d_mean != 0, tf.float64)
            apart = gain * scored * (means - mean[..., None, :])
            d_means = d_mean + 2 * d_term * apart / tf.maximum(tf.reduce_sum(scored), 1)
            plain.follow_errors(noise, d_means, tf.where(d_term > 0, d_term, 1) * gain)
            return d_means, d_term + tf.zeros_like(own_terms)

        return (mean, term), backward

    return mixed(means, own_terms)


class Mixing(GPLayer):
    """This is the base of a layer that has the `mixing_weights`, and returns only its mean."""

    shares: Any
    learned_noise: Any
    log_calibration: Any
    least_disagreement: Any

    def __call__(self, inputs: Any, *args: Any, **kwargs: Any) -> Any:
        self.moments_input = False
        return super().__call__(inputs, *args, **kwargs)

    def threaded(self, inputs: Any) -> None:
        """Pass no variance on: one from below ends here, or at the members that take it."""

    def noise(self, otherwise: Any) -> tf.Tensor:
        """Return each member's noise (K, units), as its errors in training have shown it."""
        learned = tf.convert_to_tensor(self.learned_noise)
        return tf.where(learned > 0, learned, otherwise)

    def set_calibration(self, factor: np.ndarray | None) -> None:
        """Set this factor (units,) on the variance, with a `DRGP`'s floor on the members' disagreement, or neither."""
        self.log_calibration.assign(np.zeros(self.units) if factor is None else np.log(factor))
        self.least_disagreement.assign(1.0 if factor is None else mixture.DISAGREEMENT)

    def mixed(
        self, means: tf.Tensor, variances: Any, own_terms: tf.Tensor, mask: Any, training: bool | None
    ) -> tf.Tensor:
        """Return the output, from float64 members (..., K, units) and, if it learns, each one's term of the loss (K,).

        The `variances`, with the noise, are needed only where they are wanted.
        """
        shares, loss = tf.convert_to_tensor(self.shares), callers.running_loss()
        if self.learns(training) and loss in plain.SQUARED_LOSSES:
            gain = tail.squared_gain(self, means[..., 0, :])
            mean, term = _independent(means, own_terms, shares, gain, mask, self.learned_noise)
        else:
            mean, term = _moments(shares, means, means)[0], tf.reduce_sum(shares * own_terms)
        if self.learns(training):
            self.add_loss(tf.cast(term, keras.config.floatx()))
        origin = plain.Origin(())
        if plain.wants_variances():
            _, own, spread = _moments(shares, means, variances)
            apart = [each - mean for each in tf.unstack(means, axis=-2)]
            variance = mixture.calibrated(tf.exp(self.log_calibration), own, spread, self.least_disagreement.value)
            origin = plain.Origin((), variance, None, ((self, apart),))
        return plain.with_origin(tf.identity(tf.cast(mean, self.output_dtype())), origin)
