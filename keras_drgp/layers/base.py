"""What all of the layers share: their precision, their versioned config, their inputs, and their three outputs."""

import contextlib
import gc
import random
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from keras_drgp.common import formats
from keras_drgp.common.checks import check_choice, check_count
from keras_drgp.layers import callers, plain, tail, terms
from keras_drgp.layers.packed import guards, marks

OUTPUTS = ("mean", "pair", "moments")
_ADAPT_ROWS = 10_000


class Float64Layer(keras.layers.Layer):
    """This layer's weights are float64 under any dtype policy, and it stamps its config with a version."""

    def __init__(self, **kwargs: Any) -> None:
        dtype = kwargs.pop("dtype", None) or "float64"
        if keras.dtype_policies.get(dtype).name != "float64":
            raise ValueError(
                f"{type(self).__name__} computes in float64, since its variances are small differences of "
                f"large sums, but got dtype={dtype!r}. Leave `dtype` out: inputs of any type are cast."
            )
        # The layers cast their own inputs, since in Keras 3.13 the automatic cast drops the mask.
        super().__init__(dtype="float64", **kwargs | {"autocast": False})

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that rebuild this layer, with the format version."""
        return formats.stamped({"name": self.name, "trainable": self.trainable})

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        """Rebuild a layer, unless its config is from a newer format."""
        return cls(**formats.checked(config, cls.__name__))


class Moments(NamedTuple):
    """This holds what a layer found, before that takes the form that was asked for."""

    mean: Any  # (..., units)
    variance: Any = None  # likewise, with the noise; None if only the mean was worked out
    noise: Any = None  # (units,)
    gap: Any = None  # what the pseudo-inputs leave unexplained, if that is not in the variance, (..., 1)
    doubt: Any = None  # in the place of a variance, what training is charged for the function's, (...)
    prior: Any = None  # in training, the term of the loss for the weights of each member of a mixture, (K,)


def output_weights(units: int, output: str) -> dict[str, np.ndarray]:
    """Return the weights that shape a layer's output, as they start. Training sets them, but not by their gradients."""
    found = {"log_calibration": np.zeros(units)}
    if output != "moments":  # a noise of zero has not been learned; the KL's weight suits a noise of 0.01
        found |= {"learned_noise": np.zeros(units), "kl_weight": np.array(0.02 / units if output == "mean" else 1.0)}
    return found


class GPLayer(Float64Layer):
    """This layer takes a plain tensor, a (mean, variance) pair or packed moments, and returns one of the three."""

    reads_moments = True
    units: int

    def __init__(
        self, output: str = "moments", moments_input: bool | None = None, seed: int | None = None, **kwargs: Any
    ) -> None:
        check_choice("output", output, OUTPUTS)
        policy = keras.dtype_policies.get(kwargs.pop("dtype", None)) if output != "moments" else None
        super().__init__(**kwargs)
        self.output_form = output
        self.output_policy: Any = policy
        self.moments_input, self.seed = moments_input, None if seed is None else check_count("seed", seed, 0)
        self.supports_masking = True

    @property
    def packs(self) -> bool:
        """Tell whether the layer's output needs the guards."""
        return bool(self.output_form == "moments")

    def holder(self) -> Any:
        """Return the layer that holds this one's `output_weights`."""
        return self

    def window_length(self) -> int:
        """Return the one length of sequence that the layer takes, or 0 if it takes any."""
        return 0

    def generator(self) -> np.random.Generator:
        """Make a random generator from `seed`, or from the global seed that `keras.utils.set_random_seed` sets."""
        return np.random.default_rng(random.getrandbits(64) if self.seed is None else self.seed)

    def __call__(self, inputs: Any, *args: Any, **kwargs: Any) -> Any:
        if not tf.executing_eagerly():
            callers.refuse_converters()
        given = marks.is_moments(inputs)
        if self.moments_input is None and not self.built:
            self.moments_input = given
        if given and not self.moments_input:
            raise ValueError(
                f"Layer '{self.name}' was built for plain inputs, but was given the means and variances of a "
                "GP layer. Create it with `moments_input=True`, or put `keras_drgp.layers.Mean()` before it."
            )
        outputs = super().__call__(inputs, *args, **kwargs)
        if self.packs and not hasattr(self, "state_size"):  # a cell returns a plain mean
            first = keras.tree.flatten(outputs)[0]
            marks.put(first, marks.of(first) or self.output_mark())
        return outputs

    def output_mark(self, training: bool | None = None) -> marks.Mark | None:
        """Return the mark for a packed output."""
        return marks.Mark() if self.packs else None

    def mean_shape(self, shape: Any) -> tuple[int | None, ...]:
        """Return the shape of the input's mean, (..., channels)."""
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

    def split(self, inputs: Any, channels: int | None = None, dtype: Any = tf.float64) -> tuple[tf.Tensor, Any]:
        """Return the input's mean and its variance, which is None for a plain tensor."""
        if isinstance(inputs, (list, tuple)):
            mean, variance = (tf.cast(x, dtype) for x in inputs)
            variance += tf.zeros_like(mean)
        else:
            inputs = tf.cast(inputs, dtype)
            mean, variance = (inputs[..., 0], inputs[..., 1]) if self.moments_input else (inputs, None)
        if channels is not None and mean.shape[-1] != channels:
            raise ValueError(f"Layer '{self.name}' was built for {channels} channels, but got {mean.shape[-1]}.")
        return mean, variance

    def threaded(self, inputs: Any) -> Any:
        """Return the pair that a plain mean from a GP layer just below stands for, if variances are wanted."""
        found = None if isinstance(inputs, (list, tuple)) else plain.origin(inputs)
        return None if found is None or found.handed_on is None else (inputs, found.handed_on)

    def output_dtype(self) -> str:
        """Return the output's type. A pair is at least float32, since a variance underflows in half precision."""
        dtype = "float64" if self.packs else self.output_policy.compute_dtype
        return "float32" if self.output_form == "pair" and dtype.endswith("16") else str(dtype)

    def shaped(self, shape: tuple[Any, ...]) -> Any:
        """Return the output's shape, given its mean's."""
        return {"mean": shape, "pair": (shape, shape), "moments": (*shape, 3)}[self.output_form]

    def spec_of(self, shape: tuple[Any, ...]) -> Any:
        """Return the symbolic output, given its mean's shape."""
        if self.output_form == "pair":
            return tuple(keras.KerasTensor(shape, self.output_dtype()) for _ in range(2))
        return keras.KerasTensor(self.shaped(shape), self.output_dtype())

    def scale_variance(self, factor: np.ndarray) -> None:
        """Multiply each output's variance, outside training."""
        if not hasattr(self.holder(), "log_calibration"):
            raise ValueError(
                f"Layer '{self.name}' was saved in format 1, which has no place for a calibration. Build the model "
                "again in code, call `load_weights` with the saved file, and calibrate that."
            )
        self.holder().log_calibration.assign_add(np.log(factor))

    def learns(self, training: bool | None) -> bool:
        """Tell whether this call adds terms.

        `TimeDistributed` calls a layer inside a loop, from which none can leave.
        """
        if not (training and self.trainable) or terms.are_suppressed():
            return False
        return guards.are_installed() or not callers.enclosing(keras.layers.TimeDistributed)

    def _trained(self, found: Moments, mask: Any, below: tuple[Any, ...]) -> tf.Tensor:
        """Return the mean, with the rest of the bound added to a stock loss."""
        owner, loss = self.holder(), callers.running_loss()
        noise = tf.where(owner.learned_noise.value > 0, owner.learned_noise, tf.stop_gradient(found.noise))
        gain = tail.squared_gain(self, found.mean)
        weight = tf.constant(1, tf.float64) if loss == "bound" else 2 * tf.reduce_mean(gain * noise) / self.units
        for layer in (self, *below):
            layer.holder().kl_weight.assign(weight)
        doubt = tf.reduce_mean(found.variance - found.noise, -1) if found.doubt is None else found.doubt
        term = terms.masked_mean(doubt if found.gap is None else doubt + found.gap[..., 0], mask) * tf.reduce_mean(gain)
        mean = tf.cast(found.mean, self.output_dtype())
        if loss in plain.SQUARED_LOSSES:
            mean, term = plain.learning_noise(mean, term, owner.learned_noise, gain)
        self.add_loss(tf.cast(term, keras.config.floatx()))
        return mean

    def emit(self, found: Moments, inputs: Any, mask: Any, training: bool | None) -> Any:
        """Return the output in the form that was asked for. Outside training it is calibrated."""
        owner, source = self.holder(), plain.origin(inputs)
        factor = 1.0 if training or not hasattr(owner, "log_calibration") else tf.exp(owner.log_calibration)
        if self.packs:
            return marks.put(
                marks.pack(found.mean, factor * found.variance, factor * found.noise), self.output_mark(training)
            )
        below, dtype = () if source is None else source.layers, self.output_dtype()
        origin = plain.Origin((*below, self))
        if self.output_form == "pair":
            mean, variance = (tf.cast(x, dtype) for x in (found.mean, factor * found.variance))
            return plain.with_origin(tf.identity(mean), origin._replace(variance=variance)), variance
        mean = self._trained(found, mask, below) if self.learns(training) else tf.identity(tf.cast(found.mean, dtype))
        if plain.wants_variances():
            function = found.variance - found.noise
            noise = tf.where(owner.learned_noise.value > 0, owner.learned_noise, found.noise)
            origin = origin._replace(variance=factor * (function + noise), handed_on=function)
        return plain.with_origin(mean, origin)

    def sample_of(self, data: Any) -> np.ndarray:
        """Return the means in the data given to `adapt`; of a `tf.data.Dataset`, those of its first batches."""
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
        """Return the arguments that rebuild this layer, with the format version."""
        dtype = {} if self.packs else {"dtype": self.output_policy.name}
        return (
            super().get_config()
            | {"moments_input": self.moments_input, "output": self.output_form, "seed": self.seed}
            | dtype
        )


def forget_graphs(layer: keras.layers.Layer) -> None:
    """Have every model around a layer trace again. A layer is not told which those are."""
    for model in (each for each in gc.get_objects() if issubclass(type(each), keras.Model)):
        with contextlib.suppress(AttributeError):  # it is only half made
            if any(each is layer for each in model._flatten_layers()):
                model.train_function = model.test_function = model.predict_function = None


def add_constant(layer: keras.layers.Layer, name: str, value: np.ndarray, trainable: bool = False) -> Any:
    """Add a float64 weight that starts at a value. (`keras.initializers.Constant` would round it to float32.)"""
    return layer.add_weight(
        name=name,
        shape=value.shape,
        dtype="float64",
        initializer=lambda shape, dtype=None: tf.constant(value, tf.float64),
        trainable=trainable,
        autocast=False,
        aggregation="only_first_replica",
    )
