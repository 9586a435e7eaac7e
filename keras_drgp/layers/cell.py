"""One time step of a recurrent GP."""

from typing import Any

import keras
import tensorflow as tf

from keras_drgp.layers.base import GaussianProcess
from keras_drgp.maths import gp, propagation
from keras_drgp.maths.propagation import Belief, Prediction
from keras_drgp.spec import check_count


@keras.saving.register_keras_serializable("keras_drgp")
class RecurrentGPCell(GaussianProcess):
    """One step of a GP that reads its input and its own last `horizon` outputs.

    `cell(inputs, states)` takes inputs (batch, channels) in any form that `SpectralGP` takes, and returns the
    new mean (batch, units) and the new states. With S = horizon · units, the states are the means of the last
    outputs, newest first (batch, S), and their joint covariance, flattened (batch, S · S).

    It runs under `keras.layers.RNN(cell, dtype="float64")`, but only `RecurrentGP` returns the variances and
    adds the KL terms, since Keras cannot add a loss inside its time loop.

    Args:
        horizon: How many of its own past outputs it reads.
        recurrent: With False, it reads none of them.

    The other arguments are those of `SpectralGP`.
    """

    def __init__(
        self,
        units: int = 1,
        *,
        horizon: int = 10,
        recurrent: bool = True,
        num_features: int = 64,
        variant: str = "ss",
        kernel: str = "squared_exponential",
        learn_spectral_variance: bool = False,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(units, num_features, variant, kernel, learn_spectral_variance, seed, **kwargs)
        self.horizon = check_count("horizon", horizon)
        self.recurrent = bool(recurrent)
        self.size = self.horizon * self.units
        self.state_size = [self.size, self.size**2]
        self.output_size = self.units

    def build(self, input_shape: Any) -> None:
        """Create the weights for inputs (batch, channels)."""
        self.channels = check_count("channels", self.mean_shape(input_shape)[-1], 1 - self.recurrent)
        self.create_weights(self.channels + self.size * self.recurrent)

    def get_initial_state(self, batch_size: Any = None) -> list[tf.Tensor]:
        """At rest: zero means and no uncertainty."""
        return [tf.zeros([batch_size, size], tf.float64) for size in self.state_size]

    def step(
        self, g: gp.Predictor, mean: tf.Tensor, variance: tf.Tensor | None, states: Any, with_gap: bool = True
    ) -> tuple[Prediction, list[tf.Tensor]]:
        """The prediction and the next states. An uncertain input counts as independent of the states."""
        size = self.size
        own = Belief(states[0][None], tf.reshape(states[1], [1, -1, size, size]))
        if variance is None:
            new = propagation.predict(g, mean[None], own, slice(size * self.recurrent), with_gap)
        else:
            count = self.channels
            inputs = tf.pad(tf.linalg.diag(variance)[None], [[0, 0], [0, 0], [0, size], [0, size]])
            covariance = inputs + tf.pad(own.covariance, [[0, 0], [0, 0], [count, 0], [count, 0]])
            both = Belief(tf.concat([mean[None], own.mean], -1), covariance)
            new = propagation.predict(g, None, both, slice(count + size * self.recurrent), with_gap)
            new = new._replace(cross=new.cross[..., count:, :])
        own = propagation.push(own, new, slice(0, size))
        return new, [own.mean[0], tf.reshape(own.covariance, [-1, size**2])]

    def call(self, inputs: Any, states: Any) -> tuple[tf.Tensor, list[tf.Tensor]]:
        """The new mean (batch, units) and the new states."""
        new, states = self.step(self.predictor(), *self.split(inputs, self.channels), states)
        return new.mean[0], states

    def get_config(self) -> dict[str, Any]:
        """The arguments that rebuild this layer, with the format version."""
        return super().get_config() | {"horizon": self.horizon, "recurrent": self.recurrent}
