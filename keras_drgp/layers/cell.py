"""One time step of a recurrent GP."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_drgp.common.checks import check_count
from keras_drgp.common.wiring import Architecture
from keras_drgp.layers.process import GaussianProcess
from keras_drgp.maths import initial, loop, step
from keras_drgp.maths.gaussians import Belief
from keras_drgp.maths.step import Known, Link

_POLES = (0.5, 0.95)  # of the leaky integrators that the linear mean starts as, from the first unit to the last
_SLOWEST = 0.9999  # keeps every reflection coefficient, and so every pole, inside the unit circle


@keras.saving.register_keras_serializable("keras_drgp")
class RecurrentGPCell(GaussianProcess):
    """This cell takes one step of a GP that reads its input and its own last `horizon` outputs.

    `cell(inputs, states)` takes inputs (batch, channels) in any form that `SpectralGP` takes, and returns the
    new mean (batch, units) and the new states. With S = horizon · units, the states are the means of the last
    outputs, newest first (batch, S), and their joint covariance, flattened (batch, S · S).

    It runs under `keras.layers.RNN(cell, dtype="float64")`, but only `RecurrentGP` returns the variances and
    adds the KL terms, since Keras cannot add a loss inside its time loop.

    Args:
        horizon: How many of its own past outputs it reads.
        recurrent: With False, it reads none of them.
        units: The width of the latent state.
        num_features: The number of cosine features, or of inducing points for "nystrom".
        variant: "ss", "vss", "ss-ip1", "vss-ip1", "ss-ip2", "vss-ip2" or "nystrom".
        kernel: "squared_exponential" or "spectral_mixture"; for "ss" and "vss" also "matern12", "matern32",
            "matern52" or "rational_quadratic".
        learn_spectral_variance: Whether the "vss" variants train β, or keep it at 0.001.
        seed: For the starting values. By default they follow `keras.utils.set_random_seed`.
        linear_mean: Whether the GP adds to a stable linear filter.
        propagation: "linearised", or "joint" for exact moments.
        noise_variance: Where the noise of each step starts.
        **kwargs: `name` and `trainable`.

    Raises:
        ValueError: For an argument out of range.

    Example:
        >>> keras.layers.RNN(kd.layers.RecurrentGPCell(2, horizon=3), dtype="float64")(u[None, :5]).shape
        TensorShape([1, 2])
    """

    first_noise = 1e-4  # it adds up over the steps, and more would smooth the features away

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
        linear_mean: bool = True,
        propagation: str = "linearised",
        noise_variance: float | None = None,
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
            **kwargs,
        )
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
        """Return the states at rest, with zero means and no uncertainty."""
        return [tf.zeros([batch_size, size], tf.float64) for size in self.state_size]

    def first_linear_mean(self, columns: int, rng: np.random.Generator) -> initial.Values:
        """Start the linear mean as leaky integrators of a random mix of the inputs, each of unit gain."""
        poles = np.linspace(*_POLES, self.units) if self.units > 1 else np.mean(_POLES, keepdims=True)
        poles *= self.recurrent
        weights = rng.normal(size=(self.channels, self.units)) * np.sqrt((1 - poles) / max(self.channels, 1))
        found = {"linear_weights": np.vstack([0.5 * weights, np.zeros(self.units)])}
        if self.recurrent:
            found["reflections"] = np.vstack([np.arctanh(poles), np.zeros((self.horizon - 1, self.units))])
            if self.units > 1:
                found["couplings"] = np.zeros((self.horizon, self.units, self.units))
        return found

    def linear(self) -> tf.Tensor:
        """Return the linear mean (Q + 1, D), which is stable whatever its weights are.

        Each unit's own lags come from reflection coefficients of size below 1 (Levinson's recursion), and it reads
        only earlier units besides. Since the features are bounded, so is the whole layer.
        """
        weights = tf.convert_to_tensor(self.linear_weights)
        if not self.recurrent:
            return weights
        reflections = _SLOWEST * tf.tanh(self.reflections)
        own = reflections[:1]
        for lag in range(1, self.horizon):
            own = tf.concat([own - reflections[lag] * own[::-1], reflections[lag : lag + 1]], 0)
        lags = own[:, None, :] * np.eye(self.units)
        if self.units > 1:
            lags += tf.convert_to_tensor(self.couplings) * np.triu(np.ones((self.units, self.units)), 1)
        return tf.concat([weights[:-1], tf.reshape(lags, [self.size, self.units]), weights[-1:]], 0)

    def wiring(self, input_horizon: int = 1) -> Architecture:
        """Return the cell's wiring, where its channels are that many lags of an input, the current one included."""
        sizes = (self.channels // input_horizon, 0, 1, self.horizon, input_horizon - 1, self.num_features, self.units)
        return Architecture(self.spec, *sizes, recurrent_first_layer=self.recurrent, feedthrough=True)

    def chain(self, uncertain: bool, with_gap: bool = True) -> list[Link]:
        """Return the cell, ready for the engine. An `uncertain` input counts as independent of the states."""
        return loop.links(self.wiring(), [self.predictor()], self.propagation, with_gap, uncertain)

    def belief(self, states: Any) -> Belief:
        """Convert Keras's states to the engine's belief."""
        mean, covariance = (tf.cast(x, tf.float64) for x in states[:2])
        return Belief(mean[None], tf.reshape(covariance, [1, -1, self.size, self.size]))

    def states_of(self, belief: Belief) -> list[tf.Tensor]:
        """Convert the engine's belief to Keras's states."""
        return [belief.mean[0], tf.reshape(belief.covariance, [-1, self.size**2])]

    def call(self, inputs: Any, states: Any) -> tuple[tf.Tensor, list[tf.Tensor]]:
        """Return the new mean (batch, units) and the new states."""
        mean, variance = self.split(inputs, self.channels)
        known = Known(mean[None], None if variance is None else variance[None])
        belief, (new,) = step.advance(self.chain(variance is not None), known, self.belief(states))
        return new.mean[0], self.states_of(belief)

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that rebuild this layer, with the format version."""
        return super().get_config() | {"horizon": self.horizon, "recurrent": self.recurrent}
