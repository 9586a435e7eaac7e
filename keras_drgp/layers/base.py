"""What all of the layers share: their precision, their versioned config, and how they take their inputs."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_drgp.common import formats
from keras_drgp.layers import habits, marks

_ADAPT_ROWS = 10_000


class Float64Layer(keras.layers.Layer):
    """A layer that computes in float64 under any dtype policy, and stamps its config with a version."""

    def __init__(self, **kwargs: Any) -> None:
        dtype = kwargs.pop("dtype", None) or "float64"
        if keras.dtype_policies.get(dtype).name != "float64":
            raise ValueError(
                f"{type(self).__name__} computes in float64, since its variances are small differences of "
                f"large sums, but got dtype={dtype!r}. Leave `dtype` out: inputs of any type are cast."
            )
        # The layers cast their own inputs, since in Keras 3.13 the automatic cast drops the mask.
        super().__init__(dtype="float64", **kwargs | {"autocast": False})
        habits.install()

    def get_config(self) -> dict[str, Any]:
        """The arguments that rebuild this layer, with the format version."""
        return formats.stamped({"name": self.name, "trainable": self.trainable})

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        """Rebuild a layer, unless its config is from a newer format."""
        return cls(**formats.checked(config, cls.__name__))


class MomentsReader(Float64Layer):
    """A layer that takes a plain tensor, a (mean, variance) pair, or the moments of another GP layer."""

    reads_moments = True  # tells `habits` that Keras's wrappers need mending around it

    def __init__(self, moments_input: bool | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.moments_input = moments_input
        self.supports_masking = True

    def __call__(self, inputs: Any, *args: Any, **kwargs: Any) -> Any:
        given = marks.is_moments(inputs)
        if self.moments_input is None and not self.built:
            self.moments_input = given
        if given and not self.moments_input:
            raise ValueError(
                f"Layer '{self.name}' was built for plain inputs, but was given the means and variances of a "
                "GP layer. Create it with `moments_input=True`, or put `keras_drgp.layers.Mean()` before it."
            )
        return super().__call__(inputs, *args, **kwargs)

    def mean_shape(self, shape: Any) -> tuple[int | None, ...]:
        """The shape of the input's mean, (..., channels)."""
        if isinstance(shape[0], (list, tuple, tf.TensorShape)):
            if len(shape) != 2:
                raise ValueError(f"Layer '{self.name}' takes a tensor or (mean, variance), not {len(shape)}.")
            shape = shape[0]
        elif self.moments_input:
            shape = shape[:-1]
        if len(shape) < 2 or shape[-1] is None:
            raise ValueError(
                f"Layer '{self.name}' needs inputs (batch, ..., channels) with a known number of channels, "
                f"but got shape {tuple(shape)}."
            )
        return tuple(shape)

    def split(self, inputs: Any, channels: int | None = None) -> tuple[tf.Tensor, tf.Tensor | None]:
        """The input's mean and its variance, which is None for a plain tensor."""
        if isinstance(inputs, (list, tuple)):
            mean, variance = (tf.cast(x, tf.float64) for x in inputs)
            variance += tf.zeros_like(mean)
        else:
            inputs = tf.cast(inputs, tf.float64)
            mean, variance = (inputs[..., 0], inputs[..., 1]) if self.moments_input else (inputs, None)
        if channels is not None and mean.shape[-1] != channels:
            raise ValueError(f"Layer '{self.name}' was built for {channels} channels, but got {mean.shape[-1]}.")
        return mean, variance

    def sample_of(self, data: Any) -> np.ndarray:
        """The means in the data given to `adapt`; of a `tf.data.Dataset`, those of its first batches."""
        if isinstance(data, tf.data.Dataset):
            batches: list[np.ndarray] = []
            for batch in data:
                batches.append(np.asarray(batch[0] if isinstance(batch, tuple) else batch))
                if sum(np.prod(each.shape[:-1]) for each in batches) >= _ADAPT_ROWS:
                    break
            data = np.concatenate([each for each in batches if each.shape[1:] == batches[0].shape[1:]])
        if self.moments_input is None and not self.built:
            self.moments_input = marks.is_moments(data)
        data = np.asarray(data, np.float64)
        if not data.size or not np.isfinite(data).all():
            raise ValueError(f"`adapt` of layer '{self.name}' needs data, and no NaN or infinity in it.")
        if not self.built:
            self.build(data.shape)
        return data[..., 0] if self.moments_input else data

    def get_config(self) -> dict[str, Any]:
        """The arguments that rebuild this layer, with the format version."""
        return super().get_config() | {"moments_input": self.moments_input}


def add_constant(layer: keras.layers.Layer, name: str, value: np.ndarray, trainable: bool = False) -> Any:
    """A float64 weight that starts at a value. (`keras.initializers.Constant` would round it to float32.)"""
    return layer.add_weight(
        name=name,
        shape=value.shape,
        dtype="float64",
        initializer=lambda shape, dtype=None: tf.constant(value, tf.float64),
        trainable=trainable,
        autocast=False,
        aggregation="only_first_replica",
    )
