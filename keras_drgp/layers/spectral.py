"""One GP layer, in the place of `keras.layers.Dense`."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_drgp.layers import guard, terms
from keras_drgp.layers.base import GaussianProcess
from keras_drgp.maths import bound, gp, moments, start
from keras_drgp.maths.chunks import chunked_sum
from keras_drgp.maths.propagation import scan
from keras_drgp.maths.statistics import Inputs
from keras_drgp.spec import check_count

_ADAPT_CHUNK = 10_000


def _apply(g: gp.Predictor, mean: tf.Tensor, variance: tf.Tensor | None) -> tuple[tf.Tensor, ...]:
    """The mean and variance (..., units) without noise, and the inducing-point gap (..., 1)."""
    if variance is not None and mean.shape.rank > 2:  # each sample has an (M, M) term: take one step at a time
        swap = [1, 0, *range(2, mean.shape.rank)]
        first = mean[:, 0, ..., :1]
        like = (first * g.noise[0], first * g.noise[0], first)
        series = (tf.transpose(mean, swap), tf.transpose(variance, swap))
        _, found = scan(lambda carry, row: (carry, _apply(g, *row)), (), series, like)
        return tuple(tf.transpose(x, swap) for x in found)
    if mean.shape.rank == 2:
        if variance is None:
            out = moments.at_point(g, mean[None])
        else:
            out = moments.at_gaussian(g, mean[None], tf.linalg.diag(variance)[None])
        return out.mean[0], tf.linalg.diag_part(out.covariance)[0], out.gap[0]
    found = _apply(g, tf.reshape(mean, [-1, mean.shape[-1]]), None)
    shapes = [tf.concat([tf.shape(mean)[:-1], x.shape[-1:]], 0) for x in found]
    return tuple(
        tf.ensure_shape(tf.reshape(x, shape), [*mean.shape[:-1], x.shape[-1]])
        for x, shape in zip(found, shapes, strict=True)
    )


@keras.saving.register_keras_serializable("keras_drgp")
class SpectralGP(GaussianProcess):
    """A sparse Gaussian process on the last axis of its input.

    Takes a plain tensor (batch, ..., channels), a (mean, variance) pair of those, or another GP layer's
    moments. Returns float64 moments (batch, ..., units, 3): the mean, the variance, and the noise in it.

    Args:
        units: The number of outputs. They share their features, and each has its own weights and noise.
        num_features: The number of cosine features, or of inducing points for "nystrom".
        variant: "ss", "vss", "ss-ip1", "vss-ip1", "ss-ip2", "vss-ip2" or "nystrom".
        kernel: "squared_exponential" or "spectral_mixture"; for "ss" and "vss" also "matern12", "matern32",
            "matern52" or "rational_quadratic".
        num_data: The number of training samples (time steps, for sequences), which scales the KL terms.
            Without it they are scaled as for 1,000, which errs on the side of caution for more data.
        learn_spectral_variance: Whether the "vss" variants train β, or keep it at 0.001.
        seed: For the starting values. By default they follow `keras.utils.set_random_seed`.
        moments_input: Whether the input is another GP layer's output. By default the first call decides.
    """

    _reports_terms = True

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
        **kwargs: Any,
    ) -> None:
        super().__init__(units, num_features, variant, kernel, learn_spectral_variance, seed, **kwargs)
        self.num_data = None if num_data is None else check_count("num_data", num_data)
        self.term_trackers = terms.Trackers(self.name, self.spec) if self._reports_terms else None

    def build(self, input_shape: Any) -> None:
        """Create the weights for inputs (batch, ..., channels)."""
        self.channels = check_count("channels", self.mean_shape(input_shape)[-1])
        self.create_weights(self.channels)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return guard.mark(super().__call__(*args, **kwargs))

    def compute_output_shape(self, input_shape: Any) -> tuple[int | None, ...]:
        """(batch, ..., units, 3)."""
        return (*self.mean_shape(input_shape)[:-1], self.units, 3)

    def compute_mask(self, inputs: Any, previous_mask: Any) -> Any:
        """The mask of the input's mean."""
        return previous_mask[0] if isinstance(previous_mask, (list, tuple)) else previous_mask

    def call(self, inputs: Any, training: bool | None = None, mask: Any = None) -> tf.Tensor:
        """The output's moments. In training, the inducing-point variance goes to the loss instead."""
        g = self.predictor()
        mean, variance, gap = _apply(g, *self.split(inputs, self.channels))
        mean_gap = terms.masked_mean(gap, self.compute_mask(inputs, mask))
        terms.add(self, self.spec, [self.parameters()], [mean_gap], self.num_data, training)
        if not (training and self.trainable):
            variance += gap
        return guard.pack(mean, variance + g.noise[0], g.noise[0])

    def adapt(self, data: Any, targets: Any = None) -> None:
        """Take the pseudo-inputs and length scales from examples (n, ..., channels) of this layer's input.

        `data` is an array or a batched `tf.data.Dataset`. With an array of `targets` (n, ..., units), the
        signal and noise variances are scaled to them, and the weights are set to their best values.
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
            self._solve(tf.constant(rows), tf.constant(targets.reshape(-1, self.units)))

    def _solve(self, rows: tf.Tensor, targets: tf.Tensor) -> None:
        power = np.mean(np.square(targets)) or 1.0
        noise = np.full(self.units, np.log(start.NOISE_VARIANCE * power))
        self.assign({"log_signal_variance": np.log(power), "log_noise_variance": noise})
        p = {name: value[0] for name, value in self.parameters().items()}

        def sums(x: tf.Tensor, y: tf.Tensor) -> bound.Sums:
            return bound.sums(self.spec, p, Inputs(x, x[:, :0], tf.zeros((1, 0), tf.float64)), y)

        total = bound.Sums(*chunked_sum(sums, [], [rows, targets], _ADAPT_CHUNK))
        self.assign(bound.best_weights(self.spec, p, total))

    def get_config(self) -> dict[str, Any]:
        """The arguments that rebuild this layer, with the format version."""
        return super().get_config() | {"num_data": self.num_data}
