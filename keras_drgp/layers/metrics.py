"""Metrics for models that end in a GP layer.

Each takes targets (batch, ..., units) and moments (batch, ..., units, 3), and averages over all targets that
are neither NaN nor masked.
"""

import math
from typing import Any

import keras
import tensorflow as tf

from keras_drgp.common.results import half_width
from keras_drgp.layers.losses import compare
from keras_drgp.layers.packed import marks


class _MomentsMetric(keras.metrics.Mean):
    def __init__(self, name: str) -> None:
        super().__init__(name=name, dtype="float32")

    def _score(self, error: tf.Tensor, variance: tf.Tensor) -> tf.Tensor:
        raise NotImplementedError

    def update_state(self, y_true: Any, y_pred: Any, sample_weight: Any = None) -> None:
        """Add a batch."""
        marks.is_moments(y_pred)
        error, variance, _, weights = compare(y_true, y_pred)
        for factor in (sample_weight, getattr(y_pred, "_keras_mask", None)):
            if factor is not None:
                factor = tf.cast(factor, tf.float64)
                weights *= factor[(..., *[None] * (weights.shape.rank - factor.shape.rank))]
        super().update_state(*(tf.cast(x, tf.float32) for x in (self._score(error, variance), weights)))

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that rebuild this metric."""
        return {"name": self.name}


@keras.saving.register_keras_serializable("keras_drgp")
class RMSE(_MomentsMetric):
    """This metric is the root mean squared error of the means in moments (batch, ..., units, 3).

    Args:
        name: As in Keras.

    Raises:
        ValueError: If the output is not packed moments, or the targets have another shape.

    Example:
        >>> moments = kd.layers.SpectralGP(1)(u)
        >>> kd.metrics.RMSE()(y, moments).shape
        TensorShape([])
    """

    def __init__(self, name: str = "rmse") -> None:
        super().__init__(name)
        self._direction = "down"

    def _score(self, error: tf.Tensor, variance: tf.Tensor) -> tf.Tensor:
        return tf.square(error)

    def result(self) -> tf.Tensor:
        """Return the value so far."""
        return tf.sqrt(super().result())


@keras.saving.register_keras_serializable("keras_drgp")
class NLPD(_MomentsMetric):
    """This metric is each target's negative log predictive density under moments (batch, ..., units, 3), in nats.

    Args:
        name: As in Keras.

    Raises:
        ValueError: If the output is not packed moments, or the targets have another shape.

    Example:
        >>> moments = kd.layers.SpectralGP(1)(u)
        >>> kd.metrics.NLPD()(y, moments).shape
        TensorShape([])
    """

    def __init__(self, name: str = "nlpd") -> None:
        super().__init__(name)
        self._direction = "down"

    def _score(self, error: tf.Tensor, variance: tf.Tensor) -> tf.Tensor:
        return (tf.math.log(2 * math.pi * variance) + tf.square(error) / variance) / 2


@keras.saving.register_keras_serializable("keras_drgp")
class Coverage(_MomentsMetric):
    """This metric is the share of targets inside the central `level` interval of moments (batch, ..., units, 3).

    Args:
        level: Of the interval.
        name: As in Keras.

    Raises:
        ValueError: If the output is not packed moments, or the targets have another shape.

    Example:
        >>> moments = kd.layers.SpectralGP(1)(u)
        >>> kd.metrics.Coverage()(y, moments).shape
        TensorShape([])
    """

    def __init__(self, level: float = 0.95, name: str = "coverage") -> None:
        super().__init__(name)
        self.level, self._width = level, half_width(level)

    def _score(self, error: tf.Tensor, variance: tf.Tensor) -> tf.Tensor:
        return tf.cast(tf.square(error) <= self._width**2 * variance, tf.float64)

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that rebuild this metric."""
        return super().get_config() | {"level": self.level}
