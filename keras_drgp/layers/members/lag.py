"""The paper's stack: recurrent GPs on lagged values, under an output GP."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_drgp.common.settings import Settings
from keras_drgp.common.wiring import Architecture
from keras_drgp.layers.members.base import Member
from keras_drgp.maths import gp, initial
from keras_drgp.maths.initial import Values

_SETTINGS = ("hidden_layers", "horizon", "num_features", "variant", "kernel", "latent_width", "learn_spectral_variance")
_STEP = 0.3  # of the output noise's deviation, for a unit of any change once it is identified


@keras.saving.register_keras_serializable("keras_drgp")
class DeepRecurrentGP(Member):
    """This layer is the paper's model: `RecurrentGP`s under a `SpectralGP`, with one covariance over all lags.

    `adapt(u, y)` starts it on the paper's bound, as `DRGP(family="lag", restarts=1)` does. It suits strongly
    nonlinear plants that respond within the horizon. Time runs one step after another.

    Args:
        units: The number of outputs.
        hidden_layers: The number of recurrent GPs.
        horizon: How many past values each of them reads.
        num_features: The cosine features of each GP, or its inducing points for "nystrom".
        variant: "ss", "vss", "ss-ip1", "vss-ip1", "ss-ip2", "vss-ip2" or "nystrom".
        kernel: "squared_exponential" or "spectral_mixture"; for "ss" and "vss" also "matern12", "matern32",
            "matern52" or "rational_quadratic".
        latent_width: The latent channels of each recurrent GP. By default one per output, up to 4.
        learn_spectral_variance: Whether the "vss" variants train β, or keep it at 0.001.
        num_data: The number of measured training samples, which weighs the prior against them. By default those
            that `adapt` saw, or else 1,000.
        seed: For the starting values. By default they follow `keras.utils.set_random_seed`.
        output: "mean" for an ordinary tensor (batch, time, units), "pair" for (mean, variance), which the next GP
            layer takes, or "moments" for the packed (batch, time, units, 3) that `kd.losses.GaussianNLL` takes.
        return_sequences: Whether to return every step, or the last.
        return_state: Whether to return the two states after the output.
        stateful: Whether each batch starts from the states that the last one ended in.
        go_backwards: Whether to take the sequence from its end, and return the outputs in that order.
        zero_output_for_mask: Whether a masked step gives zero instead of the output before it.
        **kwargs: `name`, `trainable`, and `dtype` for the output.

    Call arguments:
        inputs: (batch, time, channels), or a (mean, variance) pair of those.
        initial_state: The states that `return_state` gave.
        mask: (batch, time). A masked step leaves the states alone.
        measured: Outputs (batch, time, units) that correct the state after each step, with NaN where there is none.

    Raises:
        ValueError: For an argument out of range, or inputs of another shape than it was built for.

    Example:
        >>> layer = kd.layers.DeepRecurrentGP(1, hidden_layers=1, horizon=4, num_features=20)
        >>> layer.adapt(u, y, start="end")
        >>> layer(u_test[None, :5]).shape
        TensorShape([1, 5, 1])
    """

    family = "lag"
    of_the_variance = (*Member.of_the_variance, "log_spectral_variance")

    def __init__(
        self,
        units: int = 1,
        *,
        hidden_layers: int = 2,
        horizon: int = 10,
        num_features: int = 100,
        variant: str = "ss",
        kernel: str = "squared_exponential",
        latent_width: int | None = None,
        learn_spectral_variance: bool = False,
        num_data: int | None = None,
        seed: int | None = None,
        output: str = "mean",
        return_sequences: bool = True,
        return_state: bool = False,
        stateful: bool = False,
        go_backwards: bool = False,
        zero_output_for_mask: bool = False,
        **kwargs: Any,
    ) -> None:
        options = return_sequences, return_state, stateful, go_backwards, zero_output_for_mask
        super().__init__(units, num_data, seed, *options, output=output, **kwargs)
        given = hidden_layers, horizon, num_features, variant, kernel, latent_width, learn_spectral_variance
        chosen: dict[str, Any] = dict(zip(_SETTINGS, given, strict=True))
        self._settings = Settings(**chosen, family=self.family, restarts=1, seed=self.seed or 0)

    @classmethod
    def arguments_for(cls, arch: Architecture, settings: Settings) -> dict[str, Any]:
        """Return the arguments that match the model's own settings."""
        return {name: getattr(settings, name) for name in _SETTINGS}

    def wiring(self, inputs: int) -> Architecture:
        """Return the wiring that `DRGP` gives a lag member."""
        return self._settings.architecture(inputs, self.units)

    def random_values(self, arch: Architecture, rng: np.random.Generator) -> Values:
        """Draw small random functions."""
        each = enumerate(initial.random_gp(arch.spec, arch.num_features, x.columns, x.units, rng) for x in arch.stages)
        return {f"{index}/{name}": value for index, p in each for name, value in p.items()}

    def step_sizes(self, values: dict[str, Any]) -> dict[str, Any]:
        """Return one step size for all the weights that a `SpectralGP` would train."""
        noise = values[max(name for name in values if name.endswith("log_noise_variance"))]
        size = tf.where(values["own/samples"] > 0, _STEP * tf.exp(tf.reduce_mean(noise) / 2), 1.0)
        fixed = initial.fixed(self._settings.learn_spectral_variance)
        return {name: size for name in values if name[0].isdigit() and not name.endswith(fixed)}

    def kl(self, values: dict[str, tf.Tensor]) -> tf.Tensor:
        """Return the divergence of each GP's weights and spectrum from their priors."""
        return sum(gp.kl(self.arch.spec, p) for p in self.stack(values))

    def settings(self) -> Settings:
        """Return the settings for a search from one start."""
        return self._settings

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that rebuild this layer, with its wiring and the format version."""
        return super().get_config() | {name: getattr(self._settings, name) for name in _SETTINGS}
