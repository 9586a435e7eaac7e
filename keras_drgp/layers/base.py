"""What the GP layers share: how they take their inputs, and one GP's weights and config."""

import random
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_drgp import formats
from keras_drgp.layers import guard
from keras_drgp.maths import gp, start
from keras_drgp.spec import Spec, check_count

_FIXED = ("phases", "active", "prior_variances")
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
        super().__init__(dtype="float64", **kwargs)

    def get_config(self) -> dict[str, Any]:
        """The arguments that rebuild this layer, with the format version."""
        return formats.stamped({"name": self.name, "trainable": self.trainable})

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        """Rebuild a layer, unless its config is from a newer format."""
        return cls(**formats.checked(config, cls.__name__))


class MomentsReader(Float64Layer):
    """A layer that takes a plain tensor, a (mean, variance) pair, or the moments of another GP layer."""

    def __init__(self, moments_input: bool | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.moments_input = moments_input
        self.supports_masking = True

    def __call__(self, inputs: Any, *args: Any, **kwargs: Any) -> Any:
        if self.moments_input is None and not self.built:
            self.moments_input = guard.is_marked(inputs)
        if guard.is_marked(inputs) and not self.moments_input:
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
            self.moments_input = guard.is_marked(data)
        data = np.asarray(data, np.float64)
        if not data.size or not np.isfinite(data).all():
            raise ValueError(f"`adapt` of layer '{self.name}' needs data, and no NaN or infinity in it.")
        if not self.built:
            self.build(data.shape)
        return data[..., 0] if self.moments_input else data

    def get_config(self) -> dict[str, Any]:
        """The arguments that rebuild this layer, with the format version."""
        return super().get_config() | {"moments_input": self.moments_input}


class GaussianProcess(MomentsReader):
    """The weights of one GP with `units` outputs, which share their features."""

    def __init__(
        self,
        units: int,
        num_features: int,
        variant: str,
        kernel: str,
        learn_spectral_variance: bool,
        seed: int | None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.units = check_count("units", units)
        self.num_features = check_count("num_features", num_features)
        self.spec = Spec(variant, kernel)
        self.learn_spectral_variance = bool(learn_spectral_variance)
        self.seed = None if seed is None else check_count("seed", seed, 0)
        self._names: tuple[str, ...] = ()

    def generator(self) -> np.random.Generator:
        """From `seed`, or from the global seed that `keras.utils.set_random_seed` sets."""
        return np.random.default_rng(random.getrandbits(64) if self.seed is None else self.seed)

    def create_weights(self, columns: int) -> None:
        """Start as suits standardised inputs, with a small random function that is nearly certain."""
        rng, count = self.generator(), self.num_features
        scales = np.full(columns, columns**0.5)
        values = start.parameters(self.spec, rng.normal(size=(count, columns)), scales, self.units, rng)
        values["weight_mean"] = 0.5 * rng.normal(size=(count, self.units))
        values["weight_scale"] = np.tile(0.03 * np.eye(count), (self.units, 1, 1))
        self._names = tuple(values)
        for name, value in values.items():
            fixed = name in _FIXED or (name == "log_spectral_variance" and not self.learn_spectral_variance)
            setattr(self, name, add_constant(self, name, value, trainable=not fixed))

    def parameters(self) -> gp.Parameters:
        """The weights as tensors, with a leading axis of 1."""
        return {name: tf.convert_to_tensor(getattr(self, name))[None] for name in self._names}

    def assign(self, values: dict[str, Any]) -> None:
        """Set weights by name."""
        for name, value in values.items():
            getattr(self, name).assign(value)

    def predictor(self) -> gp.Predictor:
        """What a prediction needs, with a failed factorisation reported under this layer's name."""
        g = gp.predictor(self.spec, self.parameters())
        if g.kernel_inverse is None:
            return g
        message = f"Layer '{self.name}' could not factorise its kernel matrix, even with added jitter"
        return g._replace(kernel_inverse=tf.debugging.check_numerics(g.kernel_inverse, message))

    def place(self, rows: np.ndarray) -> None:
        """Take the pseudo-inputs and length scales from examples (n, Q) of what the GP reads."""
        if rows.shape[1] != self.active.shape[0]:
            raise ValueError(f"The data given to `adapt` does not have the channels of layer '{self.name}'.")
        scales = start.lengthscales(rows.std(0)) * rows.shape[1] ** 0.5
        points = start.subset(rows, self.num_features, self.generator())
        if self.spec.periodic:  # the periods keep their ratio to the length scales
            self.inverse_periods.assign(self.inverse_periods * np.exp(self.log_lengthscales.numpy()) / scales)
        self.assign({"pseudo_inputs": points, "log_lengthscales": np.log(scales)})

    def get_config(self) -> dict[str, Any]:
        """The arguments that rebuild this layer, with the format version."""
        return super().get_config() | {
            "units": self.units,
            "num_features": self.num_features,
            "variant": self.spec.variant,
            "kernel": self.spec.kernel,
            "learn_spectral_variance": self.learn_spectral_variance,
            "seed": self.seed,
        }


def add_constant(layer: keras.layers.Layer, name: str, value: np.ndarray, trainable: bool = False) -> Any:
    """A float64 weight that starts at a value. (`keras.initializers.Constant` would round it to float32.)"""
    return layer.add_weight(
        name=name,
        shape=value.shape,
        dtype="float64",
        initializer=lambda shape, dtype=None: tf.constant(value, tf.float64),
        trainable=trainable,
        autocast=False,
    )
