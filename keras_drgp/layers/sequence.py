"""What every layer that runs through time shares with `keras.layers.LSTM`: its output's shape, masks and direction."""

from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from keras_drgp.layers.base import Moments
from keras_drgp.layers.packed import guards
from keras_drgp.layers.states import StatefulLayer

_OPTIONS = ("return_sequences", "go_backwards", "zero_output_for_mask")


def _each_series(found: Moments, change: Callable[[Any], Any]) -> Moments:
    """Apply a change to each part of the moments that has an axis for time."""
    return found._replace(**{name: change(getattr(found, name)) for name in ("mean", "variance", "gap", "doubt")})


class SequenceLayer(StatefulLayer):
    """This is the base of the layers that run through a sequence. A subclass gives `state_sizes` and `run`."""

    def __init__(
        self,
        return_sequences: bool,
        return_state: bool,
        stateful: bool,
        go_backwards: bool,
        zero_output_for_mask: bool,
        **kwargs: Any,
    ) -> None:
        super().__init__(return_state, stateful, **kwargs)
        self.return_sequences, self.go_backwards = bool(return_sequences), bool(go_backwards)
        self.zero_output_for_mask = bool(zero_output_for_mask)
        if self.packs:
            guards.install()

    def run(
        self, inputs: Any, states: list[tf.Tensor], counts: Any, measured: Any, training: bool | None
    ) -> tuple[Moments, list[tf.Tensor]]:
        """Return each step's moments (B, T, ·) and the last states. The first `counts` (B,) steps are real.

        Without `return_sequences` it may give only the last real step's, as a series of one.
        """
        raise NotImplementedError

    def sequence_shape(self, shape: Any) -> tuple[Any, ...]:
        """Check the input's shape, and return it as (batch, time, channels)."""
        found = self.mean_shape(shape)
        if len(found) != 3:
            raise ValueError(f"Layer '{self.name}' needs inputs (batch, time, channels), but got {found}.")
        if found[1] == 0:
            raise ValueError(f"Layer '{self.name}' needs at least one time step, but got inputs of shape {found}.")
        return found

    def _state_shapes(self, batch: int | None) -> list[tuple[Any, ...]]:
        return [(batch, size) for size in self.state_sizes()]

    def _mean_output_shape(self, inputs_shape: Any) -> tuple[Any, ...]:
        batch, time, _ = self.sequence_shape(inputs_shape)
        if self.return_state and not self.built:
            self.build(inputs_shape)
        return (batch, time, self.units) if self.return_sequences else (batch, self.units)

    def compute_output_shape(self, inputs_shape: Any, initial_state_shape: Any = None) -> Any:
        """Return the output's shape, followed by the states' with `return_state`."""
        shape = self._mean_output_shape(inputs_shape)
        return (self.shaped(shape), *self._state_shapes(shape[0])) if self.return_state else self.shaped(shape)

    def compute_output_spec(self, inputs: Any, *_: Any, **__: Any) -> Any:
        """Return the symbolic output, followed by the float64 states with `return_state`."""
        shape = self._mean_output_shape(
            [x.shape for x in inputs] if isinstance(inputs, (list, tuple)) else inputs.shape
        )
        if not self.return_state:
            return self.spec_of(shape)
        return self.spec_of(shape), *(keras.KerasTensor(each, "float64") for each in self._state_shapes(shape[0]))

    def compute_mask(self, inputs: Any, previous_mask: Any) -> Any:
        """Return the input's mask for a sequence, and none for a last step or a state."""
        mask = keras.tree.flatten(previous_mask)[0] if self.return_sequences else None
        mask = [mask, mask] if self.output_form == "pair" else mask
        return [mask, *[None] * len(self.state_sizes())] if self.return_state else mask

    def _in_order(
        self, inputs: Any, first: list[tf.Tensor], mask: Any, measured: Any, training: bool | None
    ) -> tuple[Any, ...]:
        """Call `run` with the masked steps skipped. Such a step gives the output before it, or zero."""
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
        if not self.return_sequences:
            passed, shown = tf.minimum(passed[:, -1:], tf.shape(found.mean)[1]), shown[:, -1:]

        def in_place(x: Any, rest: Any = 0) -> Any:
            if x is None:
                return None
            moved = tf.gather(x, tf.maximum(passed - 1, 0), batch_dims=1)
            return tf.where(shown[(..., *[None] * (x.shape.rank - 2))], moved, tf.cast(rest, x.dtype))

        return _each_series(found, in_place)._replace(variance=in_place(found.variance, found.noise)), states

    def transition(
        self,
        inputs: Any,
        initial_state: Any = None,
        mask: Any = None,
        measured: Any = None,
        training: bool | None = None,
    ) -> tuple[Any, list[tf.Tensor]]:
        """Return the output and the last states."""
        given, mask = inputs, keras.tree.flatten(mask)[0]
        mask = mask if mask is None else tf.cast(mask, tf.bool)
        series = tf.nest.map_structure(
            lambda x: x if x is None else tf.convert_to_tensor(x), (inputs, self.threaded(inputs), mask, measured)
        )
        if self.go_backwards:
            series = tf.nest.map_structure(lambda x: x if x is None else x[:, ::-1], series)
        inputs, threaded, mask, measured = series
        head = tf.nest.flatten(inputs)[0]
        self.sequence_shape(tf.nest.map_structure(lambda x: x.shape, inputs))
        first = self.first_states(initial_state, head)
        found, states = self._in_order(inputs, first, mask, measured, training)
        if threaded is not None:
            uncertain, (_, *spread) = self._in_order(threaded, first, mask, measured, training)
            found, states = found._replace(variance=uncertain.variance), [states[0], *spread]
        self.add_terms(found, mask, training)

        def returned(x: Any) -> Any:
            if x is None:
                return None
            return tf.ensure_shape(x, [*head.shape[:2], *x.shape[2:]]) if self.return_sequences else x[:, -1]

        return self.emit(
            _each_series(found, returned), given, mask if self.return_sequences else None, training
        ), states

    def add_terms(self, found: Moments, mask: Any, training: bool | None) -> None:
        """Add the terms of the bound that depend on a call."""
        raise NotImplementedError

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that rebuild this layer, with the format version."""
        return super().get_config() | {name: getattr(self, name) for name in _OPTIONS}
