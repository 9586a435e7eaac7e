"""A recurrent GP layer, in the place of `keras.layers.LSTM`."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_drgp.common.checks import check_count
from keras_drgp.layers import sequence, terms
from keras_drgp.layers.base import Moments
from keras_drgp.layers.cell import RecurrentGPCell
from keras_drgp.maths import loop
from keras_drgp.maths.loop import swapped
from keras_drgp.maths.step import Known

_ADAPT_WINDOWS = 10_000


@keras.saving.register_keras_serializable("keras_drgp")
class RecurrentGP(sequence.SequenceLayer):
    """This GP reads its input and its own last outputs, and takes the place of `LSTM`.

    It runs a `RecurrentGPCell` through time, carrying the means and joint covariance of those outputs. Its states are
    the cell's two and, if `input_horizon` is above 1, the means and variances of the last inputs. All start at zero.

    Args:
        units: The width of the latent state.
        horizon: How many of its own past outputs each step reads.
        input_horizon: How many inputs each step reads, the current one included. By default `horizon`.
        recurrent: With False, a step reads only the inputs.
        num_features: The number of cosine features, or of inducing points for "nystrom".
        variant: "ss", "vss", "ss-ip1", "vss-ip1", "ss-ip2", "vss-ip2" or "nystrom".
        kernel: "squared_exponential" or "spectral_mixture"; for "ss" and "vss" also "matern12", "matern32",
            "matern52" or "rational_quadratic".
        num_data: The number of measured training steps, which scales the KL terms. By default 1,000.
        learn_spectral_variance: Whether the "vss" variants train β, or keep it at 0.001.
        return_sequences: Whether to return every step, or the last.
        return_state: Whether to return the states after the output.
        stateful: Whether each batch starts from the states that the last one ended in.
        seed: For the starting values. By default they follow `keras.utils.set_random_seed`.
        go_backwards: Whether to take the sequence from its end, and return the outputs in that order.
        zero_output_for_mask: Whether a masked step gives a mean of zero instead of the output before it.
        linear_mean: Whether the GP adds to a linear filter, which is stable whatever its weights.
        propagation: "linearised", or "joint" for exact moments, which cost `num_features` times as much.
        noise_variance: Where the noise of each step starts.
        output: "mean" for an ordinary tensor (batch, [time,] units), "pair" for (mean, variance), which the next GP
            layer takes, or "moments" for the packed float64 (batch, [time,] units, 3) that `kd.losses` takes.
        **kwargs: `name`, `trainable`, `dtype` for a plain output, and `moments_input`: whether the input is packed,
            which by default the first call decides.

    Call arguments:
        inputs: (batch, time, channels), a (mean, variance) pair of those, or packed moments.
        initial_state: The states that `return_state` gave.
        mask: (batch, time). A masked step leaves the states alone.

    Raises:
        ValueError: For an argument out of range, or inputs of another shape than it was built for.

    Example:
        >>> mean, variance = kd.layers.RecurrentGP(2, horizon=3, return_sequences=True, output="pair")(u[None, :5])
        >>> variance.shape
        TensorShape([1, 5, 2])
    """

    def __init__(
        self,
        units: int = 1,
        *,
        horizon: int = 10,
        input_horizon: int | None = None,
        recurrent: bool = True,
        num_features: int = 64,
        variant: str = "ss",
        kernel: str = "squared_exponential",
        num_data: int | None = None,
        learn_spectral_variance: bool = False,
        return_sequences: bool = False,
        return_state: bool = False,
        stateful: bool = False,
        seed: int | None = None,
        go_backwards: bool = False,
        zero_output_for_mask: bool = False,
        linear_mean: bool = True,
        propagation: str = "linearised",
        noise_variance: float | None = None,
        output: str = "moments",
        **kwargs: Any,
    ) -> None:
        stored_format = kwargs.pop("stored_format", None)
        options = return_sequences, return_state, stateful, go_backwards, zero_output_for_mask
        super().__init__(*options, output=output, seed=seed, **kwargs)
        self.cell = RecurrentGPCell(
            units,
            horizon=horizon,
            recurrent=recurrent,
            num_features=num_features,
            variant=variant,
            kernel=kernel,
            learn_spectral_variance=learn_spectral_variance,
            seed=seed,
            linear_mean=linear_mean,
            propagation=propagation,
            noise_variance=noise_variance,
            output=output,
            stored_format=stored_format,
            name=f"{self.name}_cell",
            trainable=self.trainable,
        )
        self.input_horizon = check_count("input_horizon", horizon if input_horizon is None else input_horizon)
        self.num_data = None if num_data is None else check_count("num_data", num_data)
        self.units, self.term_trackers = self.cell.units, terms.Trackers(self.name, self.cell.spec)

    def holder(self) -> Any:
        """Return the cell, which holds all weights."""
        return self.cell

    def state_sizes(self) -> list[int]:
        """Return the sizes of the cell's states, and that of the last inputs."""
        remembered = 2 * (self.input_horizon - 1) * self.channels
        return [*self.cell.state_size, remembered] if remembered else list(self.cell.state_size)

    def build(self, inputs_shape: Any, initial_state_shape: Any = None) -> None:
        """Create the weights for inputs (batch, time, channels)."""
        batch, _, self.channels = self.sequence_shape(inputs_shape)
        self.cell.build((batch, self.input_horizon * self.channels))
        self.cell.attach_terms(self.term_trackers, self.num_data)
        if self.stateful:
            self.create_states(batch)

    def output_mark(self, training: bool | None = None) -> Any:
        """Return the mark of the cell's output."""
        return self.cell.output_mark(training)

    def run(
        self, inputs: Any, states: list[tf.Tensor], counts: Any, measured: Any, training: bool | None
    ) -> tuple[Moments, list[tf.Tensor]]:
        """Run the cell. In training, the inducing-point variance goes to the loss instead of into the states."""
        if measured is not None:
            raise ValueError(
                f"Layer '{self.name}' has no outputs to measure. Use `DeepRecurrentGP` for the whole stack."
            )
        cell, signals = self.cell, [swapped(x) for x in self.split(inputs, self.channels) if x is not None]
        steps = signals[0].shape[0] or tf.shape(signals[0])[0]
        pasts = tf.split(states[2], 2, axis=1) if states[2:] else [states[0][:, :0]] * 2
        both = zip(pasts, [*signals, tf.zeros_like(signals[0])], strict=False)
        series = [loop.with_past(past, x) for past, x in both]
        known = Known(*(loop.lagged(x, cell.wiring(self.input_horizon).known, steps) for x in series[: len(signals)]))

        def keep(found: loop.Stepped) -> tuple[Any, ...]:
            (new,) = found.predictions
            return new.mean, new.variance(), new.gap

        chain = cell.chain(len(signals) > 1, with_gap=not (training and self.trainable))
        active = None if counts is None else tf.range(steps)[:, None] < counts
        belief, found = loop.run(chain, known, None, cell.belief(states), keep, active)
        mean, variance, gap = (x if x is None else swapped(x[:, 0]) for x in found)
        last = [tf.concat([loop.remembered(x, pasts[0].shape[1], counts) for x in series], 1)] if states[2:] else []
        noise = tf.exp(cell.parameters()["log_noise_variance"][0])
        return Moments(mean, variance, noise, gap), [*cell.states_of(belief), *last]

    def add_terms(self, found: Moments, mask: Any, training: bool | None) -> None:
        """Add the inducing-point term to the loss."""
        self.cell.add_inducing(self, found, mask, training)

    def adapt(self, data: Any) -> None:
        """Take the pseudo-inputs and length scales from examples of the input. The states count as of unit size.

        To start a whole stack from inputs and outputs, use `DeepRecurrentGP`.

        Args:
            data: An array (batch, time, channels), or a batched `tf.data.Dataset`.

        Raises:
            ValueError: If it holds NaN.
        """
        x = self.sample_of(data)
        rng = self.cell.generator()
        sequence, time = (rng.integers(size, size=(_ADAPT_WINDOWS, 1)) for size in x.shape[:2])
        windows = x[sequence, np.maximum(time - np.arange(self.input_horizon), 0)].reshape(len(time), -1)
        own = np.tile(rng.normal(size=(len(time), self.cell.units)), self.cell.horizon * self.cell.recurrent)
        self.cell.place(np.concatenate([windows, own], 1))
        if self.cell.linear_mean:  # it starts as it would on standardised inputs
            weights = self.cell.first_linear_mean(windows.shape[1], rng)["linear_weights"]
            weights[:-1] /= np.where(windows.std(0) > 0, windows.std(0), 1.0)[:, None]
            weights[-1] = -windows.mean(0) @ weights[:-1]
            self.cell.assign({"linear_weights": weights})

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that rebuild this layer, with the format version."""
        return (
            self.cell.get_config()
            | super().get_config()
            | {"input_horizon": self.input_horizon, "num_data": self.num_data}
        )
