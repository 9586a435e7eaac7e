"""The loss for models that end in a GP layer."""

import math
from typing import Any

import keras
import tensorflow as tf

from keras_drgp.layers.packed import marks


def compare(y_true: Any, moments: Any) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor, tf.Tensor]:
    """Return the error, the variance, the noise, and 1 where the target is not NaN: all (..., units) in float64."""
    moments, y_true = (tf.cast(tf.convert_to_tensor(x), tf.float64) for x in (moments, y_true))
    if moments.shape.rank < 3 or moments.shape[-1] != 3:
        raise ValueError(
            f"Expected the output of a GP layer, (batch, ..., units, 3), but got shape {moments.shape}. "
            "End the model with a GP layer, or use a stock loss and stock metrics."
        )
    mean, variance, noise = tf.unstack(moments, axis=-1)
    if y_true.shape.rank == mean.shape.rank - 1 and mean.shape[-1] == 1:
        y_true = y_true[..., None]
    if not y_true.shape.is_compatible_with(mean.shape):
        raise ValueError(
            f"The targets have shape {y_true.shape}, but the model's means have shape {mean.shape}. Check "
            "`units`; for a target at every step, give `RecurrentGP` `return_sequences=True`."
        )
    missing = tf.math.is_nan(y_true)
    seen = tf.cast(~missing, tf.float64)
    return seen * (tf.where(missing, tf.zeros_like(y_true), y_true) - mean), variance, noise, seen


def _with_started_noise(layer: Any, y_true: Any, moments: tf.Tensor) -> tf.Tensor:
    """On a layer's first training batch, set its noise to the errors' size, and return the moments under that noise."""
    error, variance, noise, seen = compare(y_true, moments)
    mask = getattr(moments, "_keras_mask", None)
    if mask is not None:
        seen *= tf.cast(mask, tf.float64)[..., None]
    axes = list(range(error.shape.rank - 1))
    ratio = tf.math.divide_no_nan(tf.reduce_sum(seen * tf.square(error) / noise, axes), tf.reduce_sum(seen, axes))
    added = noise * (tf.stop_gradient(layer.start_noise(tf.where(ratio > 0, ratio, tf.ones_like(ratio)))) - 1)
    found = marks.pack(tf.cast(moments[..., 0], tf.float64), variance + added, noise + added)
    if mask is not None:
        found._keras_mask = mask
    return found


@keras.saving.register_keras_serializable("keras_drgp")
class GaussianNLL(keras.losses.Loss):
    """This loss is the targets' Gaussian negative log-likelihood, in expectation over the GP, summed over outputs.

    Takes targets (batch, ..., units), where NaN is a missing value, and moments (batch, ..., units, 3). With
    the terms that the layers add, it is the negative variational bound per measured sample.

    Args:
        reduction: As in Keras.
        name: Likewise.

    Raises:
        ValueError: If the output is not packed moments, or the targets have another shape.

    Example:
        >>> moments = kd.layers.SpectralGP(1)(u)
        >>> kd.losses.GaussianNLL()(y, moments).shape
        TensorShape([])
    """

    def __init__(self, reduction: str | None = "sum_over_batch_size", name: str = "gaussian_nll") -> None:
        super().__init__(name=name, reduction=reduction, dtype="float64")

    def __call__(self, y_true: Any, y_pred: Any, sample_weight: Any = None) -> tf.Tensor:
        mark = marks.of(y_pred)
        if mark is not None and mark.owner is not None:
            y_pred = _with_started_noise(mark.owner, y_true, y_pred)
        return tf.cast(super().__call__(y_true, y_pred, sample_weight), keras.config.floatx())

    def call(self, y_true: Any, y_pred: Any) -> tf.Tensor:
        """Return the loss of each sample, (batch, ...).

        One with no measured target is masked, and so left out of the mean.
        """
        error, variance, noise, seen = compare(y_true, y_pred)
        terms = tf.math.log(2 * math.pi * noise) + (tf.square(error) + variance - noise) / noise
        losses = tf.reduce_sum(seen * terms, -1) / 2
        losses._keras_mask = tf.reduce_any(seen > 0, -1)
        return losses

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that rebuild this loss."""
        return {"name": self.name, "reduction": self.reduction}
