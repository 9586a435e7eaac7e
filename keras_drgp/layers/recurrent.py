"""A recurrent GP layer, in the place of `keras.layers.LSTM`."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_drgp.layers import guard, terms
from keras_drgp.layers.base import MomentsReader, add_constant
from keras_drgp.layers.cell import RecurrentGPCell
from keras_drgp.maths.propagation import scan
from keras_drgp.spec import check_count

_ADAPT_WINDOWS = 10_000


@keras.saving.register_keras_serializable("keras_drgp")
class RecurrentGP(MomentsReader):
    """Runs a `RecurrentGPCell` through time, carrying the means and joint covariance of its last outputs.

    Takes sequences (batch, time, channels) in any form that `SpectralGP` takes. Returns float64 moments
    (batch, units, 3) of the last step, or (batch, time, units, 3) with `return_sequences`. A masked step
    leaves the states alone and repeats the output before it.

    The states, for `initial_state` and `return_state`, are the cell's two and, if `input_horizon` is above 1,
    the means and variances of the last inputs (batch, 2 · (input_horizon − 1) · channels). All start at zero.

    Args:
        units: The width of the latent state.
        horizon: How many of its own past outputs each step reads.
        input_horizon: How many inputs each step reads, the current one included. By default `horizon`.
        recurrent: With False, a step reads only the inputs.
        return_sequences: Whether to return every step, or the last.
        return_state: Whether to return the states after the output.
        stateful: Whether each batch starts from the states that the last one ended in.

    The other arguments are those of `SpectralGP`.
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
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.cell = RecurrentGPCell(
            units,
            horizon=horizon,
            recurrent=recurrent,
            num_features=num_features,
            variant=variant,
            kernel=kernel,
            learn_spectral_variance=learn_spectral_variance,
            seed=seed,
            name=f"{self.name}_cell",
            trainable=self.trainable,
        )
        self.input_horizon = check_count("input_horizon", horizon if input_horizon is None else input_horizon)
        self.num_data = None if num_data is None else check_count("num_data", num_data)
        self.return_sequences, self.return_state = bool(return_sequences), bool(return_state)
        self.stateful = bool(stateful)
        self.term_trackers = terms.Trackers(self.name, self.cell.spec)

    def _sequence_shape(self, shape: Any) -> tuple[Any, ...]:
        found = self.mean_shape(shape)
        if len(found) != 3:
            raise ValueError(f"Layer '{self.name}' needs inputs (batch, time, channels), but got {found}.")
        return found

    def _state_sizes(self, channels: int) -> list[int]:
        remembered = 2 * (self.input_horizon - 1) * channels
        return [*self.cell.state_size, *[remembered] * (remembered > 0)]

    def build(self, inputs_shape: Any) -> None:
        """Create the weights for inputs (batch, time, channels)."""
        batch, _, self.channels = self._sequence_shape(inputs_shape)
        self.cell.build((batch, self.input_horizon * self.channels))
        if self.stateful:
            if batch is None:
                raise ValueError(
                    f"Stateful layer '{self.name}' needs a fixed batch size. Pass `batch_size` to `keras.Input`."
                )
            sizes = enumerate(self._state_sizes(self.channels))
            self.states = [add_constant(self, f"state_{i}", np.zeros((batch, size))) for i, size in sizes]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        outputs = super().__call__(*args, **kwargs)
        guard.mark(outputs[0] if self.return_state else outputs)
        return outputs

    def compute_output_shape(self, inputs_shape: Any) -> Any:
        """The moments' shape, followed by the states' with `return_state`."""
        batch, time, channels = self._sequence_shape(inputs_shape)
        shape = (batch, *[time] * self.return_sequences, self.cell.units, 3)
        return (shape, *((batch, size) for size in self._state_sizes(channels))) if self.return_state else shape

    def compute_mask(self, inputs: Any, previous_mask: Any) -> Any:
        """The input's mask for a sequence, and none for a last step or a state."""
        mask = keras.tree.flatten(previous_mask)[0] if self.return_sequences else None
        return [mask, *[None] * len(self._state_sizes(self.channels))] if self.return_state else mask

    def get_initial_state(self, batch_size: Any) -> list[tf.Tensor]:
        """The zero states of a built layer, each (batch_size, size)."""
        return [tf.zeros([batch_size, size], tf.float64) for size in self._state_sizes(self.channels)]

    def reset_state(self) -> None:
        """Put a stateful layer back at rest."""
        for state in getattr(self, "states", ()):
            state.assign(tf.zeros_like(state))

    reset_states = reset_state

    def _first_states(self, initial_state: Any, mean: tf.Tensor) -> list[tf.Tensor]:
        if initial_state is None:
            initial_state = self.states if self.stateful else self.get_initial_state(tf.shape(mean)[0])
        states = [tf.cast(tf.convert_to_tensor(x), tf.float64) for x in keras.tree.flatten(initial_state)]
        sizes = self._state_sizes(self.channels)
        if [x.shape[1:].as_list() for x in states] != [[size] for size in sizes]:
            raise ValueError(
                f"Layer '{self.name}' needs an `initial_state` of shapes {[(None, size) for size in sizes]}, as "
                f"`return_state=True` gives them, but got {[tuple(x.shape) for x in states]}."
            )
        return states

    def call(self, inputs: Any, initial_state: Any = None, mask: Any = None, training: bool | None = None) -> Any:
        """The moments, followed by the states with `return_state`."""
        mean, variance = self.split(inputs, self.channels)
        mask = keras.tree.flatten(mask)[0]
        g, with_gap = self.cell.predictor(), not (training and self.trainable)
        rows = {"input": tf.stack([mean, tf.zeros_like(mean) if variance is None else variance], 2)}
        if mask is not None:
            rows["mask"] = tf.cast(mask, tf.bool)[..., None]
        remembered = (self.input_horizon - 1) * self.channels

        def step(carry: Any, row: dict[str, tf.Tensor]) -> tuple[Any, Any]:
            states, window = carry[0], row["input"]
            if remembered:
                window = tf.concat([window, tf.reshape(states[2], [-1, 2, remembered])], -1)
            spread = None if variance is None else window[:, 1]
            new, states = self.cell.step(g, window[:, 0], spread, states, with_gap)
            if remembered:
                states.append(tf.reshape(window[..., :remembered], [-1, 2 * remembered]))
            following = (states, (new.mean[0], tf.linalg.diag_part(new.covariance[0])))
            if mask is not None:
                following = tf.nest.map_structure(lambda a, b: tf.where(row["mask"], a, b), following, carry)
            return following, (*following[1], new.gap[0])

        rest = tf.zeros_like(mean[:, 0, :1])
        before = (rest * g.noise[0], rest + g.noise[0])
        series = {name: tf.experimental.numpy.swapaxes(x, 0, 1) for name, x in rows.items()}
        carry = (self._first_states(initial_state, mean), before)
        (states, output), found = scan(step, carry, series, (*before, rest))
        *sequences, gaps = (tf.transpose(x, [1, 0, 2]) for x in found)
        mean_gap = terms.masked_mean(gaps, mask)
        terms.add(self, self.cell.spec, [self.cell.parameters()], [mean_gap], self.num_data, training)
        if self.stateful:
            for variable, state in zip(self.states, states, strict=True):
                variable.assign(state)
        if self.return_sequences:
            output = [tf.ensure_shape(x, [*mean.shape[:2], self.cell.units]) for x in sequences]
        moments = guard.pack(output[0], output[1], g.noise[0])
        return (moments, *states) if self.return_state else moments

    def adapt(self, data: Any) -> None:
        """Take the pseudo-inputs and length scales from examples (batch, time, channels) of the input.

        `data` is an array or a batched `tf.data.Dataset`. The latent states are taken to be of unit size.
        """
        x = self.sample_of(data)
        rng = self.cell.generator()
        sequence, time = (rng.integers(size, size=(_ADAPT_WINDOWS, 1)) for size in x.shape[:2])
        windows = x[sequence, np.maximum(time - np.arange(self.input_horizon), 0)].reshape(len(time), -1)
        own = np.tile(rng.normal(size=(len(time), self.cell.units)), self.cell.horizon * self.cell.recurrent)
        self.cell.place(np.concatenate([windows, own], 1))

    def get_config(self) -> dict[str, Any]:
        """The arguments that rebuild this layer, with the format version."""
        names = ("input_horizon", "num_data", "return_sequences", "return_state", "stateful")
        return self.cell.get_config() | super().get_config() | {name: getattr(self, name) for name in names}
