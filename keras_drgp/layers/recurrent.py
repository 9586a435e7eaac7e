"""A recurrent GP layer, in the place of `keras.layers.LSTM`."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_drgp.common.checks import check_count
from keras_drgp.layers import marks, terms
from keras_drgp.layers.base import MomentsReader, add_constant
from keras_drgp.layers.cell import RecurrentGPCell
from keras_drgp.maths import loop
from keras_drgp.maths.loop import swapped
from keras_drgp.maths.step import Known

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
        go_backwards: Whether to take the sequence from its end, and return the outputs in that order.
        zero_output_for_mask: Whether a masked step gives a mean of zero instead of the output before it.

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
        go_backwards: bool = False,
        zero_output_for_mask: bool = False,
        linear_mean: bool = True,
        propagation: str = "linearised",
        noise_variance: float | None = None,
        **kwargs: Any,
    ) -> None:
        stored_format = kwargs.pop("stored_format", None)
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
            linear_mean=linear_mean,
            propagation=propagation,
            noise_variance=noise_variance,
            stored_format=stored_format,
            name=f"{self.name}_cell",
            trainable=self.trainable,
        )
        self.input_horizon = check_count("input_horizon", horizon if input_horizon is None else input_horizon)
        self.num_data = None if num_data is None else check_count("num_data", num_data)
        self.return_sequences, self.return_state = bool(return_sequences), bool(return_state)
        self.stateful, self.go_backwards = bool(stateful), bool(go_backwards)
        self.zero_output_for_mask, self.units = bool(zero_output_for_mask), self.cell.units
        self.term_trackers = terms.Trackers(self.name, self.cell.spec)

    def _sequence_shape(self, shape: Any) -> tuple[Any, ...]:
        found = self.mean_shape(shape)
        if len(found) != 3:
            raise ValueError(f"Layer '{self.name}' needs inputs (batch, time, channels), but got {found}.")
        return found

    def _state_sizes(self, channels: int) -> list[int]:
        remembered = 2 * (self.input_horizon - 1) * channels
        return [*self.cell.state_size, *[remembered] * (remembered > 0)]

    def build(self, inputs_shape: Any, initial_state_shape: Any = None) -> None:
        """Create the weights for inputs (batch, time, channels)."""
        batch, _, self.channels = self._sequence_shape(inputs_shape)
        self.cell.build((batch, self.input_horizon * self.channels))
        self.cell.attach_terms(self.term_trackers, self.num_data)
        if self.stateful:
            if batch is None:
                raise ValueError(
                    f"Stateful layer '{self.name}' needs a fixed batch size. Pass `batch_size` to `keras.Input`."
                )
            sizes = enumerate(self._state_sizes(self.channels))
            self.states = [add_constant(self, f"state_{i}", np.zeros((batch, size))) for i, size in sizes]

    def output_mark(self) -> marks.Mark:
        """For an output that `call` has not marked itself."""
        return self.cell.mark()

    def scale_variance(self, factor: np.ndarray) -> None:
        """Multiply each output's variance, outside training."""
        self.cell.scale_variance(factor)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        outputs = super().__call__(*args, **kwargs)
        moments = outputs[0] if self.return_state else outputs
        marks.put(moments, marks.of(moments) or self.output_mark())
        return outputs

    def compute_output_shape(self, inputs_shape: Any, initial_state_shape: Any = None) -> Any:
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

    def _run(self, signals: list[tf.Tensor], states: list[tf.Tensor], counts: Any, with_gap: bool) -> tuple[Any, ...]:
        """From the input's mean and perhaps its variance (T, B, C), of which the first `counts` (B,) steps are real,
        each step's mean, variance and gap (T, B, ·), and the last states."""
        cell, steps = self.cell, tf.shape(signals[0])[0]
        pasts = tf.split(states[2], 2, axis=1) if states[2:] else [states[0][:, :0]] * 2
        series = [
            loop.with_past(past, x) for past, x in zip(pasts, [*signals, tf.zeros_like(signals[0])], strict=False)
        ]
        known = Known(*(loop.lagged(x, cell.wiring(self.input_horizon).known, steps) for x in series[: len(signals)]))

        def keep(found: loop.Stepped) -> tuple[Any, ...]:
            (new,) = found.predictions
            return new.mean, new.variance(), new.gap

        active = None if counts is None else tf.range(steps)[:, None] < counts
        belief, found = loop.run(cell.chain(len(signals) > 1, with_gap), known, None, cell.belief(states), keep, active)
        if counts is not None:
            rows = counts[:, None] + tf.range(self.input_horizon - 1)
            series = [swapped(tf.gather(swapped(x), rows, batch_dims=1)) for x in series]
        remembered = [tf.concat([loop.remembered(x, pasts[0].shape[1]) for x in series], 1)] if states[2:] else []
        return [x if x is None else x[:, 0] for x in found], [*cell.states_of(belief), *remembered]

    def call(self, inputs: Any, initial_state: Any = None, mask: Any = None, training: bool | None = None) -> Any:
        """The moments, followed by the states with `return_state`."""
        signals = [x for x in self.split(inputs, self.channels) if x is not None]
        mask, counts, shape = keras.tree.flatten(mask)[0], None, signals[0].shape
        if self.go_backwards:
            signals, mask = [x[:, ::-1] for x in signals], mask if mask is None else mask[:, ::-1]
        if mask is not None:  # the real steps go first, so that the lags skip the masked ones
            mask = tf.cast(mask, tf.bool)
            passed = tf.cumsum(tf.cast(mask, tf.int32), 1)
            order = tf.argsort(tf.cast(~mask, tf.int32), stable=True)
            signals = [tf.gather(tf.where(mask[..., None], x, tf.zeros_like(x)), order, batch_dims=1) for x in signals]
            counts = passed[:, -1]
        first = self._first_states(initial_state, signals[0])
        found, states = self._run(list(map(swapped, signals)), first, counts, not (training and self.trainable))
        mean, variance, gap = (x if x is None else swapped(x) for x in found)
        noise = tf.exp(self.cell.parameters()["log_noise_variance"])
        if mask is not None:
            shown = (mask if self.zero_output_for_mask and self.return_sequences else passed > 0)[..., None]
            mean, variance, gap = (
                x if x is None else tf.where(shown, tf.gather(x, tf.maximum(passed - 1, 0), batch_dims=1), rest)
                for x, rest in ((mean, 0 * noise), (variance, noise), (gap, 0 * noise[:, :1]))
            )
        self.term_trackers.add_inducing(
            self, lambda: terms.inducing_cost(terms.masked_mean(gap, mask), noise), training
        )
        if self.stateful:
            for variable, state in zip(self.states, states, strict=True):
                variable.assign(state)
        last: list[Any] = [mean, variance]
        last = [tf.ensure_shape(x, [*shape[:2], self.units]) if self.return_sequences else x[:, -1] for x in last]
        moments = marks.put(self.cell.moments(last[0], last[1], noise[0], training), self.cell.mark(training))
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
        if self.cell.linear_mean:  # it starts as it would on standardised inputs
            weights = self.cell.first_linear_mean(windows.shape[1], rng)["linear_weights"]
            weights[:-1] /= np.where(windows.std(0) > 0, windows.std(0), 1.0)[:, None]
            weights[-1] = -windows.mean(0) @ weights[:-1]
            self.cell.assign({"linear_weights": weights})

    def get_config(self) -> dict[str, Any]:
        """The arguments that rebuild this layer, with the format version."""
        names = (
            "input_horizon",
            "num_data",
            "return_sequences",
            "return_state",
            "stateful",
            "go_backwards",
            "zero_output_for_mask",
        )
        return self.cell.get_config() | super().get_config() | {name: getattr(self, name) for name in names}
