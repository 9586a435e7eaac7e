"""The way from a GP layer into a stock one."""

from typing import Any

import keras
import tensorflow as tf

from keras_drgp.layers.base import Float64Layer


@keras.saving.register_keras_serializable("keras_drgp")
class Mean(Float64Layer):
    """Keeps the means of a GP layer's moments: (..., units, 3) in, (..., units) out, in Keras's float type."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.supports_masking = True

    def compute_output_spec(self, inputs: Any) -> keras.KerasTensor:
        """(..., units)."""
        return keras.KerasTensor(self.compute_output_shape(inputs.shape), keras.config.floatx())

    def compute_output_shape(self, input_shape: Any) -> tuple[int | None, ...]:
        """(..., units)."""
        if len(input_shape) < 3 or input_shape[-1] != 3:
            raise ValueError(f"Mean takes a GP layer's output (..., units, 3), but got {tuple(input_shape)}.")
        return tuple(input_shape[:-1])

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        """Drop the variances."""
        self.compute_output_shape(inputs.shape)
        return tf.cast(inputs[..., 0], keras.config.floatx())
