"""What every layer that runs through time shares with `keras.layers.LSTM`: states, masks and direction."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_drgp.layers.base import GPLayer, Moments, add_constant
from keras_drgp.layers.packed import guards
from keras_drgp.maths import loop

_OPTIONS = ("return_sequences", "return_state", "stateful", "go_backwards", "zero_output_for_mask")


def remembered(series: tf.Tensor, size: int, counts: Any) -> tf.Tensor:
    """The newest values (B, size) of a series (lags + T, B, C), of whose T steps the first `counts` (B,) are real."""
    if counts is not None:
        rows = counts[:, None] + tf.range(size // max(series.shape[-1], 1))
        series = loop.swapped(tf.gather(loop.swapped(series), rows, batch_dims=1))
    return loop.remembered(series, size)


class SequenceLayer(GPLayer):
    """A subclass gives `state_sizes` and `run`."""

    def __init__(
        self,
        return_sequences: bool,
        return_state: bool,
        stateful: bool,
        go_backwards: bool,
        zero_output_for_mask: bool,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.return_sequences, self.return_state = bool(return_sequences), bool(return_state)
        self.stateful, self.go_backwards = bool(stateful), bool(go_backwards)
        self.zero_output_for_mask = bool(zero_output_for_mask)
        if self.packs:
            guards.install()

    def state_sizes(self) -> list[int]:
        """Those of a built layer."""
        raise NotImplementedError

    def run(
        self, inputs: Any, states: list[tf.Tensor], counts: Any, measured: Any, training: bool | None
    ) -> tuple[Moments, list[tf.Tensor]]:
        """Each step's moments (B, T, ·) and the last states. The first `counts` (B,) steps are real."""
        raise NotImplementedError

    def sequence_shape(self, shape: Any) -> tuple[Any, ...]:
        """(batch, time, channels)."""
        found = self.mean_shape(shape)
        if len(found) != 3:
            raise ValueError(f"Layer '{self.name}' needs inputs (batch, time, channels), but got {found}.")
        return found

    def create_states(self, batch: int | None) -> None:
        """The variables of a stateful layer."""
        if batch is None:
            raise ValueError(
                f"Stateful layer '{self.name}' needs a fixed batch size. Pass `batch_size` to `keras.Input`."
            )
        first = enumerate(self.get_initial_state(batch))
        self.states = [add_constant(self, f"state_{index}", np.asarray(x)) for index, x in first]

    def _state_shapes(self, batch: int | None) -> list[tuple[Any, ...]]:
        return [(batch, size) for size in self.state_sizes()]

    def _mean_output_shape(self, inputs_shape: Any) -> tuple[Any, ...]:
        batch, time, _ = self.sequence_shape(inputs_shape)
        if self.return_state and not self.built:
            self.build(inputs_shape)
        return batch, *[time] * self.return_sequences, self.units

    def compute_output_shape(self, inputs_shape: Any, initial_state_shape: Any = None) -> Any:
        """The output's shape, followed by the states' with `return_state`."""
        shape = self._mean_output_shape(inputs_shape)
        return (self.shaped(shape), *self._state_shapes(shape[0])) if self.return_state else self.shaped(shape)

    def compute_output_spec(self, inputs: Any, *_: Any, **__: Any) -> Any:
        """The same as symbolic tensors. States are float64."""
        shape = self._mean_output_shape(
            [x.shape for x in inputs] if isinstance(inputs, (list, tuple)) else inputs.shape
        )
        if not self.return_state:
            return self.spec_of(shape)
        return self.spec_of(shape), *(keras.KerasTensor(each, "float64") for each in self._state_shapes(shape[0]))

    def compute_mask(self, inputs: Any, previous_mask: Any) -> Any:
        """The input's mask for a sequence, and none for a last step or a state."""
        mask = keras.tree.flatten(previous_mask)[0] if self.return_sequences else None
        mask = [mask, mask] if self.output_form == "pair" else mask
        return [mask, *[None] * len(self.state_sizes())] if self.return_state else mask

    def get_initial_state(self, batch_size: Any) -> list[tf.Tensor]:
        """The states that a built layer starts from, each (batch_size, size)."""
        return [tf.zeros([batch_size, size], tf.float64) for size in self.state_sizes()]

    def reset_state(self) -> None:
        """Put a stateful layer back at its start."""
        for index, state in enumerate(getattr(self, "states", ())):
            state.assign(self.get_initial_state(state.shape[0])[index])

    reset_states = reset_state

    def _first_states(self, initial_state: Any, batch: Any) -> list[tf.Tensor]:
        if initial_state is None:
            initial_state = self.states if self.stateful else self.get_initial_state(batch)
        states = [tf.cast(tf.convert_to_tensor(x), tf.float64) for x in keras.tree.flatten(initial_state)]
        shapes = [(None, size) for size in self.state_sizes()]
        if len(states) != len(shapes) or not all(
            x.shape.is_compatible_with(s) for x, s in zip(states, shapes, strict=True)
        ):
            raise ValueError(
                f"Layer '{self.name}' needs an `initial_state` of shapes {shapes}, as `return_state=True` gives them, "
                f"but got {[tuple(x.shape) for x in states]}."
            )
        return [tf.ensure_shape(x, shape) for x, shape in zip(states, shapes, strict=True)]

    def _in_order(
        self, inputs: Any, first: list[tf.Tensor], mask: Any, measured: Any, training: bool | None
    ) -> tuple[Any, ...]:
        """`run`, with masked steps skipped. One gives the output before it, or zero."""
        if mask is None:
            return self.run(inputs, first, None, measured, training)
        passed, order = tf.cumsum(tf.cast(mask, tf.int32), 1), tf.argsort(tf.cast(~mask, tf.int32), stable=True)

        def real_first(x: Any) -> Any:  # so that the lags skip the masked steps
            if x is None:
                return None
            kept = tf.where(mask[(..., *[None] * (x.shape.rank - 2))], x, tf.zeros_like(x))
            return tf.ensure_shape(tf.gather(kept, order, batch_dims=1), x.shape)

        inputs, measured = tf.nest.map_structure(real_first, (inputs, measured))
        found, states = self.run(inputs, first, passed[:, -1], measured, training)
        shown = mask if self.zero_output_for_mask and self.return_sequences else passed > 0

        def in_place(x: Any, rest: Any = 0) -> Any:
            if x is None:
                return None
            moved = tf.gather(x, tf.maximum(passed - 1, 0), batch_dims=1)
            return tf.where(shown[(..., *[None] * (x.shape.rank - 2))], moved, tf.cast(rest, x.dtype))

        series = in_place(found.mean), in_place(found.variance, found.noise)
        return Moments(*series, found.noise, in_place(found.gap), in_place(found.doubt)), states

    def transition(
        self,
        inputs: Any,
        initial_state: Any = None,
        mask: Any = None,
        measured: Any = None,
        training: bool | None = None,
    ) -> tuple[Any, list[tf.Tensor]]:
        """The output and the last states."""
        given, mask = inputs, keras.tree.flatten(mask)[0]
        mask = mask if mask is None else tf.cast(mask, tf.bool)
        series = tf.nest.map_structure(
            lambda x: x if x is None else tf.convert_to_tensor(x), (inputs, self.threaded(inputs), mask, measured)
        )
        if self.go_backwards:
            series = tf.nest.map_structure(lambda x: x if x is None else x[:, ::-1], series)
        inputs, threaded, mask, measured = series
        head = tf.nest.flatten(inputs)[0]
        first = self._first_states(initial_state, tf.shape(head)[0])
        found, states = self._in_order(inputs, first, mask, measured, training)
        if threaded is not None:
            uncertain, (_, *spread) = self._in_order(threaded, first, mask, measured, training)
            found, states = found._replace(variance=uncertain.variance), [states[0], *spread]
        self.add_terms(found, mask, training)

        def returned(x: Any) -> Any:
            if x is None:
                return None
            return tf.ensure_shape(x, [*head.shape[:2], *x.shape[2:]]) if self.return_sequences else x[:, -1]

        found = Moments._make([*map(returned, found[:2]), found.noise, *map(returned, found[3:])])
        return self.emit(found, given, mask if self.return_sequences else None, training), states

    def add_terms(self, found: Moments, mask: Any, training: bool | None) -> None:
        """Those of the bound that depend on a call."""
        raise NotImplementedError

    def call(
        self,
        inputs: Any,
        initial_state: Any = None,
        mask: Any = None,
        training: bool | None = None,
        measured: Any = None,
    ) -> Any:
        """The output, followed by the states with `return_state`."""
        output, states = self.transition(inputs, initial_state, mask, measured, training)
        if self.stateful:
            for variable, state in zip(self.states, states, strict=True):
                variable.assign(state)
        return (output, *states) if self.return_state else output

    def get_config(self) -> dict[str, Any]:
        """The arguments that rebuild this layer, with the format version."""
        return super().get_config() | {name: getattr(self, name) for name in _OPTIONS}
