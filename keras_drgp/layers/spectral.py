"""One GP layer, in the place of `keras.layers.Dense`."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_drgp.common.checks import check_count
from keras_drgp.common.wiring import Stage
from keras_drgp.identify.noise import likeliest_level
from keras_drgp.layers import terms
from keras_drgp.layers.base import Moments
from keras_drgp.layers.packed import guards
from keras_drgp.layers.process import GaussianProcess
from keras_drgp.maths import bound, gp, loop, step
from keras_drgp.maths.chunks import chunked_sum
from keras_drgp.maths.gaussians import Belief
from keras_drgp.maths.statistics import Inputs
from keras_drgp.maths.step import Known, Link

_ADAPT_CHUNK = 10_000
_LEAST_NOISE = 1e-6  # of the targets' power


def _apply(link: Link, mean: tf.Tensor, variance: Any, stepwise: bool) -> tuple[Any, ...]:
    """Return the mean and variance (..., units), and the inducing-point gap (..., 1) if there is one."""
    if stepwise and mean.shape.rank > 2:
        swap = [1, 0, *range(2, mean.shape.rank)]
        series = (tf.transpose(mean, swap), tf.transpose(variance, swap))
        _, found = loop.scan(lambda carry, row: (carry, _apply(link, row[0], row[1], stepwise)), (), series)
        return tuple(x if x is None else tf.transpose(x, swap) for x in found)
    known = Known(*(x if x is None else tf.reshape(x, [1, -1, mean.shape[-1]]) for x in (mean, variance)))
    nothing = known.mean[..., :0]
    new = step.predict(link, known, Belief(nothing, nothing[..., None]))

    def shaped(x: tf.Tensor) -> tf.Tensor:
        whole = tf.reshape(x, tf.concat([tf.shape(mean)[:-1], x.shape[-1:]], 0))
        return tf.ensure_shape(whole, [*mean.shape[:-1], x.shape[-1]])

    return tuple(x if x is None else shaped(x) for x in (new.mean, new.variance(), new.gap))


@keras.saving.register_keras_serializable("keras_drgp")
class SpectralGP(GaussianProcess):
    """This sparse Gaussian process works on the last axis of its input, and takes the place of `Dense`.

    It takes a plain tensor (batch, ..., channels), a (mean, variance) pair of those, or packed moments.

    Args:
        units: The number of outputs. They share their features, and each has its own weights and noise.
        num_features: The number of cosine features, or of inducing points for "nystrom".
        variant: "ss", "vss", "ss-ip1", "vss-ip1", "ss-ip2", "vss-ip2" or "nystrom".
        kernel: "squared_exponential" or "spectral_mixture"; for "ss" and "vss" also "matern12", "matern32",
            "matern52" or "rational_quadratic".
        num_data: The number of measured training samples (steps, for sequences), which scales the KL terms.
            Without it they are scaled as for 1,000, which errs on the side of caution for more data.
        learn_spectral_variance: Whether the "vss" variants train β, or keep it at 0.001.
        seed: For the starting values. By default they follow `keras.utils.set_random_seed`.
        linear_mean: Whether the GP adds to a linear function of its input, which it falls back to away from the data.
        propagation: How uncertain inputs pass through: "linearised", or "joint" for exact moments, which cost
            `num_features` times as much.
        noise_variance: Where the noise starts. By default a model's last layer takes it from its first training batch.
        output: "mean" for an ordinary tensor (batch, ..., units), "pair" for (mean, variance), which the next GP
            layer takes, or "moments" for the packed float64 (batch, ..., units, 3) that `kd.losses` takes.
        **kwargs: `name`, `trainable`, `dtype` for a plain output, and `moments_input`: whether the input is packed,
            which by default the first call decides.

    Raises:
        ValueError: For an argument out of range, or inputs of other channels than it was built for.

    Example:
        >>> layer = kd.layers.SpectralGP(1, output="mean")
        >>> layer.adapt(u, np.sin(u))
        >>> bool(np.allclose(layer(u), np.sin(u), atol=0.05))
        True
    """

    def __init__(
        self,
        units: int = 1,
        *,
        num_features: int = 64,
        variant: str = "ss",
        kernel: str = "squared_exponential",
        num_data: int | None = None,
        learn_spectral_variance: bool = False,
        seed: int | None = None,
        linear_mean: bool = True,
        propagation: str = "linearised",
        noise_variance: float | None = None,
        output: str = "moments",
        **kwargs: Any,
    ) -> None:
        super().__init__(
            units,
            num_features=num_features,
            variant=variant,
            kernel=kernel,
            learn_spectral_variance=learn_spectral_variance,
            seed=seed,
            linear_mean=linear_mean,
            propagation=propagation,
            noise_variance=noise_variance,
            output=output,
            **kwargs,
        )
        self.num_data = None if num_data is None else check_count("num_data", num_data)
        self.term_trackers = terms.Trackers(self.name, self.spec)
        if self.packs:
            guards.install()

    def build(self, input_shape: Any) -> None:
        """Create the weights for inputs (batch, ..., channels)."""
        self.channels = check_count("channels", self.mean_shape(input_shape)[-1])
        self.create_weights(self.channels)
        self.attach_terms(self.term_trackers, self.num_data)

    def compute_output_shape(self, input_shape: Any) -> Any:
        """Return the shape of the output, in the form that was asked for."""
        return self.shaped((*self.mean_shape(input_shape)[:-1], self.units))

    def compute_output_spec(self, inputs: Any, *_: Any, **__: Any) -> Any:
        """Return the symbolic output, in the form that was asked for."""
        shape = [x.shape for x in inputs] if isinstance(inputs, (list, tuple)) else inputs.shape
        return self.spec_of((*self.mean_shape(shape)[:-1], self.units))

    def compute_mask(self, inputs: Any, previous_mask: Any) -> Any:
        """Return the mask of the input's mean."""
        mask = keras.tree.flatten(previous_mask)[0]
        return [mask, mask] if self.output_form == "pair" else mask

    def _moments(self, inputs: Any, with_gap: bool) -> Moments:
        g, (mean, variance) = self.predictor(), self.split(inputs, self.channels)
        stage = Stage(slice(0, self.channels), slice(0, 0), None, self.units)
        link = loop.link(stage, g, loop.rule(self.propagation, g, stage, variance is not None), with_gap=with_gap)
        # With exact moments each sample has an (M, M) term, so a sequence goes one step at a time.
        mean, variance, gap = _apply(link, mean, variance, variance is not None and self.propagation != "linearised")
        return Moments(mean, variance, g.noise[0], gap)

    def call(self, inputs: Any, training: bool | None = None, mask: Any = None) -> Any:
        """Return the output. In training, the inducing-point variance goes to the loss instead of into its variance."""
        found, mask = self._moments(inputs, not (training and self.trainable)), keras.tree.flatten(mask)[0]
        if (threaded := self.threaded(inputs)) is not None:
            found = found._replace(variance=self._moments(threaded, True).variance)
        self.add_inducing(self, found, mask, training)
        return self.emit(found, inputs, mask, training)

    def adapt(self, data: Any, targets: Any = None) -> None:
        """Take the pseudo-inputs and length scales from examples of this layer's input.

        Args:
            data: An array (n, ..., channels), or a batched `tf.data.Dataset`.
            targets: An array (n, ..., units). With it, the signal and noise variances, the linear mean and the
                weights are set to their best values too.

        Raises:
            ValueError: If either holds NaN, or their shapes do not fit.
        """
        rows = self.sample_of(data)
        rows = rows.reshape(-1, rows.shape[-1])
        if targets is not None:
            targets = np.asarray(targets, np.float64)
            if targets.size != len(rows) * self.units or not np.isfinite(targets).all():
                raise ValueError(
                    f"`adapt` of layer '{self.name}' needs finite targets, {self.units} for each of the "
                    f"{len(rows)} inputs, but got shape {targets.shape}."
                )
        self.place(rows)
        if targets is not None:
            self._solve(rows, targets.reshape(-1, self.units))

    def _solve(self, rows: np.ndarray, targets: np.ndarray) -> None:
        if self.linear_mean:
            scale = np.where(rows.std(0) > 0, rows.std(0), 1.0)
            x = (rows - rows.mean(0)) / scale
            slopes = np.linalg.solve(x.T @ x + np.eye(x.shape[1]), x.T @ targets) / scale[:, None]
            bias = targets.mean(0) - rows.mean(0) @ slopes
            self.assign({"linear_weights": np.vstack([slopes, bias])})
            targets = targets - rows @ slopes - bias
        powers = np.mean(np.square(targets), 0)
        powers = np.where(powers > 0, powers, 1.0)
        self.assign({"log_signal_variance": np.log(powers.mean())})
        p = {name: value[0] for name, value in self.parameters().items()}

        def sums(x: tf.Tensor, y: tf.Tensor) -> bound.Sums:
            return bound.sums(self.spec, p, Inputs(x, x[:, :0], tf.zeros((1, 0), tf.float64)), y)

        total = bound.Sums(*chunked_sum(sums, [], [tf.constant(rows), tf.constant(targets)], _ADAPT_CHUNK))

        def at(noise: np.ndarray) -> gp.Parameters:
            return p | {"log_noise_variance": tf.constant(np.log(noise))}

        noise = np.full(self.units, self.noise_variance) if self.noise_variance else powers.copy()
        for unit in range(self.units) if self.noise_variance is None else ():

            def deviance(level: float, unit: int = unit) -> float:
                return -float(
                    bound.collapsed(self.spec, at(np.where(np.arange(self.units) == unit, level, noise)), total)
                )

            power = powers[unit]
            noise[unit] = likeliest_level(deviance, power * np.geomspace(1e-5, 1, 11), _LEAST_NOISE * power, power)
        self.assign(bound.best_weights(self.spec, at(noise), total) | {"log_noise_variance": np.log(noise)})

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that rebuild this layer, with the format version."""
        return super().get_config() | {"num_data": self.num_data}
