"""Banks of linear modes and GPs in turn, which are parallel in time."""

from dataclasses import replace
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_drgp.common.checks import check_count
from keras_drgp.common.settings import Settings
from keras_drgp.common.spec import Spec
from keras_drgp.common.wiring import Architecture, Modal
from keras_drgp.layers import plain
from keras_drgp.layers.members import first_states
from keras_drgp.layers.members.base import Member
from keras_drgp.maths import gp, modal
from keras_drgp.maths.initial import Values, layer
from keras_drgp.maths.loop import swapped
from keras_drgp.recipes import fitting, linear_start
from keras_drgp.recipes.families.modal import with_states
from keras_drgp.recipes.outcome import Outcome
from keras_drgp.training import modal as training
from keras_drgp.training.candidate import Candidate

_STATE_VARIANCE = 10.0  # of the prior on a window's first state, in a basis where the states are of unit size
_LONGEST = 100.0  # samples, for the slowest mode of a layer that is not adapted


@keras.saving.register_keras_serializable("keras_drgp")
class ModalGP(Member):
    """Two banks of stable linear modes, each followed by a GP, take the place of `LSTM` and `Dense`.

    Nothing nonlinear is fed back, so the mean of a whole sequence is a few large products and a scan of logarithmic
    depth, in the dtype of its output. Variances and `measured` outputs take the recurrence, one step after another.

    Call `adapt(u, y)` first. It identifies a linear model, with its dead times and any integrator, and the layer
    starts as exactly that; training learns a correction, in units of that model's errors. For a nonlinearity inside
    a loop, such as friction or hysteresis, use `StateSpaceGP` or `DeepRecurrentGP`.

    Args:
        units: The number of outputs.
        modes: The decaying oscillations in each bank.
        gates: The gated states in each bank, whose time constants and levels are GPs of the bank's inputs. With them,
            an input can change how fast the plant responds.
        channels: The signals that pass from each bank to its GP, beside the linear model's outputs.
        num_features: The cosine features of each GP, or its inducing points for "nystrom".
        variant: "ss", "vss", "ss-ip1", "vss-ip1", "ss-ip2", "vss-ip2" or "nystrom".
        kernel: "squared_exponential" or "spectral_mixture"; for "ss" and "vss" also "matern12", "matern32",
            "matern52" or "rational_quadratic".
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
        >>> layer = kd.layers.ModalGP(1)
        >>> layer.adapt(u, y)
        >>> network = keras.Sequential([keras.Input((None, 1)), layer])
        >>> network.compile(keras.optimizers.Adam(0.01), "mse")
        >>> history = network.fit(kd.windows(u, y), epochs=5, shuffle=False, verbose=0)
        >>> kd.predict(network, u[None]).variance.shape
        (1, 250, 1)
    """

    family = "modal"
    of_the_variance = ("log_noise_variance",)

    def __init__(
        self,
        units: int = 1,
        *,
        modes: int = training.MODES,
        gates: int = 0,
        channels: int = training.CHANNELS,
        num_features: int = training.FEATURES,
        variant: str = "ss",
        kernel: str = "squared_exponential",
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
        self.modes, self.channels = check_count("modes", modes), check_count("channels", channels)
        self.gates = check_count("gates", gates, 0)
        self.num_features, self.spec = check_count("num_features", num_features), Spec(variant, kernel)

    @classmethod
    def arguments_for(cls, arch: Architecture, settings: Settings) -> dict[str, Any]:
        """Return the arguments that name the kind of the member's GPs."""
        return {"num_features": arch.num_features, "kernel": arch.spec.kernel}

    def _wiring(self, delays: tuple[int, ...], order: int) -> Modal:
        return Modal.of(self.spec, delays, self.units, order, self.modes, self.channels, self.num_features, self.gates)

    def wiring(self, inputs: int) -> Architecture:
        """Return the wiring before `adapt`, which has no linear model."""
        return self._wiring((0,) * inputs, 0)

    def random_values(self, arch: Any, rng: np.random.Generator) -> Values:
        """Draw a random linear filter, since the layer has nothing to correct yet."""
        values = modal.initial_values(arch, _LONGEST, rng)
        values["outer/skip"][arch.outputs : -1] = rng.normal(size=(self.channels, arch.outputs)) / self.channels
        return values

    def step_sizes(self, values: dict[str, Any]) -> dict[str, Any]:
        """Return the step sizes of the weights, which are in fitting units already."""
        further: tuple[str, ...] = ("weight_scale", "inverse_periods")
        if self.spec.variant != "ss":
            further += ("pseudo_inputs",)
        names = [
            *modal.learned(values),
            *(name for name in values if name.endswith(further)),
            "outer/log_noise_variance",
        ]
        return dict.fromkeys(names, 1.0)

    def stack(self, values: dict[str, tf.Tensor]) -> list[gp.Parameters]:
        """Return the parameters of each stage. The banks are stages without features."""
        return modal.stack(self.arch, values)

    def output_noise(self, values: dict[str, tf.Tensor]) -> tf.Tensor:
        """Return the standardised measurement noise, without assembling the stack."""
        return tf.exp(values["outer/log_noise_variance"])

    def kl(self, values: dict[str, tf.Tensor]) -> tf.Tensor:
        """Return the divergence of both GPs, with the prior on the linear weights."""
        return sum(gp.kl(self.spec, layer(values, name)) for name in modal.GPS) + modal.penalty(values)

    def shift_readout(self, change: np.ndarray) -> None:
        """Add to the read-out's weights, which are in units of the linear model's errors."""
        line, weights = np.split(change / self.held("model/error_scale"), [-self.arch.num_features])
        self.assign({name: self.held(name) + x for name, x in (("outer/skip", line), ("outer/weight_mean", weights))})

    def needs_spread(self, measured: Any, training: bool | None) -> bool:
        """Tell whether a call has to carry the variances, on which this layer's mean does not depend."""
        return super().needs_spread(measured, True)

    def mean_path(
        self, values: dict[str, tf.Tensor], known: tf.Tensor, state: tf.Tensor, counts: Any, training: bool | None
    ) -> tuple[Any, ...]:
        """Run the mean in float32, unless float64 is asked for or a kernel matrix has to be inverted."""
        dtype = "float64" if self.spec.inducing or self.output_dtype() == "float64" else "float32"
        return modal.run(self.arch, values, swapped(tf.cast(known[:, 0], dtype)), state, counts, bool(training))

    def transition(
        self,
        inputs: Any,
        initial_state: Any = None,
        mask: Any = None,
        measured: Any = None,
        training: bool | None = None,
    ) -> tuple[Any, list[tf.Tensor]]:
        """Run the layer.

        In training, a sequence that is shorter than what `adapt` saw is a window, whose linear state is unknown.
        """
        output, states = super().transition(inputs, initial_state, mask, measured, training)
        has_state = initial_state is not None or measured is not None or self.stateful
        is_series = self.output_form == "mean" and self.return_sequences
        if has_state or not (is_series and self.arch.order and self.learns(training)):
            return output, states
        values, steps = self.values(), output.shape[1] or tf.shape(output)[1]
        is_window = tf.cast(tf.cast(steps, tf.float64) < values["own/samples"], tf.float64)
        scale = values["own/output_scale"]
        response = first_states.free_response(values["model/a"], is_window * scale * values["model/c"], steps)
        ridge = tf.reduce_mean(tf.square(scale * values["model/error_scale"])) / _STATE_VARIANCE
        ridge += 1e-9 * tf.reduce_sum(tf.square(response))
        return plain.with_origin(first_states.estimated(output, response, ridge), plain.origin(output)), states

    def settings(self) -> Settings:
        """Return the settings of a search for the best linear model."""
        return linear_start.SETTINGS

    def assessed(self, task: fitting.Task, outcome: Outcome) -> tuple[Candidate, Values]:
        """Return the linear model with its held-out error alone, which needs no graph. Training sets the error bars."""
        assert outcome.holdout is not None
        return outcome.members[0], {"own/error": np.array(outcome.holdout.relative(outcome.errors[0, 0]))}

    def identified(self, task: fitting.Task) -> tuple[Candidate, Values]:
        """Return the best linear model as a member, with both GPs at zero."""
        linear, own = super().identified(task)
        plant, data = linear.origin.deployed, task.job.data
        linear_start.check_bounded(plant)
        arch = self._wiring(tuple(plant.delays.tolist()), plant.order)
        values = training.with_stack(arch, training.from_linear(arch, plant, data, self.generator()))
        squares = np.square(task.units[3] * np.maximum(values["model/error_scale"], own["own/error"]))
        return replace(linear, arch=arch, values=values), own | {
            "log_calibration": np.zeros(self.units),
            "learned_noise": squares,
        }

    def with_states(self, member: Candidate, task: fitting.Task) -> Candidate:
        """Find the member's states over the data, which is done only when they are asked for."""
        return with_states(member, task.job.data)

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that rebuild this layer, with its wiring and the format version."""
        sizes = {name: getattr(self, name) for name in ("modes", "gates", "channels", "num_features")}
        return super().get_config() | sizes | {"variant": self.spec.variant, "kernel": self.spec.kernel}
