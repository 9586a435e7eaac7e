"""Small layers on moments: the way into a stock layer, and the arithmetic that keeps the variances right."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_drgp.layers.base import Float64Layer
from keras_drgp.layers.packed import guards, marks


class _OnMoments(Float64Layer):
    reads_moments = packs = True

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.supports_masking = True
        guards.install()


@keras.saving.register_keras_serializable("keras_drgp")
class Mean(_OnMoments):
    """This layer takes a GP layer's moments (..., units, 3), and returns their means in Keras's float type.

    Args:
        **kwargs: `name`.

    Raises:
        ValueError: If its input is not packed moments.

    Example:
        >>> moments = kd.layers.SpectralGP(1)(u)
        >>> kd.layers.Mean()(moments).shape
        TensorShape([250, 1])
    """

    def compute_output_spec(self, inputs: Any) -> keras.KerasTensor:
        """Return the symbolic output, (..., units)."""
        return keras.KerasTensor(self.compute_output_shape(inputs.shape), keras.config.floatx())

    def compute_output_shape(self, input_shape: Any) -> tuple[int | None, ...]:
        """Return the output's shape, (..., units)."""
        if len(input_shape) < 3 or input_shape[-1] != 3:
            raise ValueError(f"Mean takes a GP layer's output (..., units, 3), but got {tuple(input_shape)}.")
        return tuple(input_shape[:-1])

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        """Drop the variances."""
        self.compute_output_shape(inputs.shape)
        return tf.cast(inputs[..., 0], keras.config.floatx())


class _Arithmetic(_OnMoments):
    """This kind of layer takes moments, or a list of moments and plain tensors, and returns moments."""

    def __call__(self, inputs: Any, *args: Any, **kwargs: Any) -> Any:
        for each in keras.tree.flatten(inputs):
            marks.is_moments(each)
        return marks.put(super().__call__(inputs, *args, **kwargs), self.output_mark())

    def output_mark(self) -> marks.Mark:
        """Return the mark for the layer's output."""
        return marks.Mark()

    def compute_mask(self, inputs: Any, previous_mask: Any) -> Any:
        """Return the steps that no input masks."""
        masks = [each for each in keras.tree.flatten(previous_mask) if each is not None]
        return keras.ops.all(keras.ops.stack(masks), 0) if masks else None

    def _all_moments(self, inputs: Any) -> list[tf.Tensor]:
        """Return the inputs as moments. Those with an axis fewer than the others are plain, and so exactly known."""
        inputs = [tf.cast(each, tf.float64) for each in keras.tree.flatten(inputs)]
        rank = max(each.shape.rank for each in inputs)
        if not all(x.shape[-1] == 3 if x.shape.rank == rank > 2 else x.shape.rank == rank - 1 > 1 for x in inputs):
            raise ValueError(
                f"Layer '{self.name}' takes the moments (..., units, 3) of GP layers, with or without plain tensors "
                f"(..., units), but got shapes {[tuple(each.shape) for each in inputs]}."
            )
        return [x if x.shape.rank == rank else tf.pad(x[..., None], [[0, 0]] * (rank - 1) + [[0, 2]]) for x in inputs]


@keras.saving.register_keras_serializable("keras_drgp")
class Rescale(_Arithmetic):
    """This layer returns the moments of `scale` · x + `offset`, each a number or one for each unit.

    `Rescale(y.std(0), y.mean(0))` undoes a standardisation.

    Args:
        scale: Not zero.
        offset: Added afterwards.
        **kwargs: `name`.

    Raises:
        ValueError: If either is not finite, or there is not one for each unit.

    Example:
        >>> moments = kd.layers.SpectralGP(1)(u)
        >>> kd.layers.Rescale(y.std(0), y.mean(0))(moments).shape
        TensorShape([250, 1, 3])
    """

    def __init__(self, scale: Any = 1.0, offset: Any = 0.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.scale, self.offset = (np.asarray(x, np.float64).ravel() for x in (scale, offset))
        if not (np.isfinite(self.scale).all() and self.scale.all() and np.isfinite(self.offset).all()):
            raise ValueError(
                f"`scale` must be finite and not zero, and `offset` finite, but got {scale!r} and {offset!r}."
            )

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        """Return the rescaled moments, (..., units, 3)."""
        (x,) = self._all_moments(inputs)
        if not {len(self.scale), len(self.offset)} <= {1, x.shape[-2]}:
            raise ValueError(
                f"Layer '{self.name}' needs one `scale` and `offset`, or one for each of {x.shape[-2]} units."
            )
        return x * self.scale[:, None] ** np.array([1, 2, 2]) + self.offset[:, None] * np.array([1, 0, 0])

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that rebuild this layer, with the format version."""
        return super().get_config() | {"scale": self.scale.tolist(), "offset": self.offset.tolist()}


@keras.saving.register_keras_serializable("keras_drgp")
class Add(_Arithmetic):
    """This layer adds a list of moments and plain tensors, as in a skip connection. They count as independent.

    Args:
        **kwargs: `name`.

    Raises:
        ValueError: If none of its inputs is packed moments.

    Example:
        >>> moments = kd.layers.SpectralGP(1)(u)
        >>> kd.layers.Add()([moments, u]).shape
        TensorShape([250, 1, 3])
    """

    def call(self, inputs: Any) -> tf.Tensor:
        """Return the moments of the sum, (..., units, 3)."""
        first, *others = self._all_moments(inputs)
        return sum(others, first)


@keras.saving.register_keras_serializable("keras_drgp")
class Concatenate(_Arithmetic):
    """This layer joins a list of moments and plain tensors along their units.

    Args:
        **kwargs: `name`.

    Raises:
        ValueError: If none of its inputs is packed moments.

    Example:
        >>> moments = kd.layers.SpectralGP(1)(u)
        >>> kd.layers.Concatenate()([moments, u]).shape
        TensorShape([250, 2, 3])
    """

    def call(self, inputs: Any) -> tf.Tensor:
        """Return the joined moments, (..., all units, 3)."""
        return tf.concat(self._all_moments(inputs), -2)
