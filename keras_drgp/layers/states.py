"""States as `keras.layers.LSTM` has them: given, returned, or kept from one batch to the next."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_drgp.layers.base import GPLayer


class _Kept:
    """This holds a stateful layer's variables. Keras does not look in here, so they are not among the layer's weights.

    Attributes:
        states: Where the next batch starts.
        starts: What they were last reset to. New weights may bring another start, which they then stand for.
    """

    def __init__(self, first: list[tf.Tensor]) -> None:
        def variable(value: tf.Tensor) -> keras.Variable:
            options = {"dtype": "float64", "trainable": False, "autocast": False, "aggregation": "only_first_replica"}
            return keras.Variable(np.asarray(value), **options)

        self.states, self.starts = [variable(x) for x in first], [variable(x) for x in first]


class StatefulLayer(GPLayer):
    """This is the base of the layers that carry states. A subclass gives `state_sizes` and `transition`."""

    def __init__(self, return_state: bool, stateful: bool, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.return_state, self.stateful = bool(return_state), bool(stateful)
        self._kept = _Kept([])

    @property
    def states(self) -> list[Any]:
        """Return the variables of a stateful layer."""
        return self._kept.states

    def _trackable_children(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """List the states too, which a SavedModel has to hold although they are no weights."""
        kept = enumerate([*self._kept.states, *self._kept.starts])
        return dict(super()._trackable_children(*args, **kwargs)) | {f"kept_{index}": x for index, x in kept}

    def state_sizes(self) -> list[int]:
        """Return the sizes of a built layer's states."""
        raise NotImplementedError

    def transition(
        self,
        inputs: Any,
        initial_state: Any = None,
        mask: Any = None,
        measured: Any = None,
        training: bool | None = None,
    ) -> tuple[Any, list[tf.Tensor]]:
        """Return the output and the last states."""
        raise NotImplementedError

    def create_states(self, batch: int | None) -> None:
        """Make the variables of a stateful layer."""
        if batch is None:
            raise ValueError(
                f"Stateful layer '{self.name}' needs a fixed batch size. Pass `batch_size` to `keras.Input`."
            )
        with tf.init_scope():
            self._kept = _Kept(self.get_initial_state(batch))

    def get_initial_state(self, batch_size: Any) -> list[tf.Tensor]:
        """Return the states that a built layer starts from, each (batch_size, size)."""
        return [tf.zeros([batch_size, size], tf.float64) for size in self.state_sizes()]

    def reset_state(self) -> None:
        """Put a stateful layer back at its start."""
        for index, variables in enumerate(zip(self.states, self._kept.starts, strict=True)):
            for variable in variables:
                variable.assign(self.get_initial_state(variable.shape[0])[index])

    def reset_states(self) -> None:
        """Put a stateful layer back at its start, as `reset_state` does."""
        self.reset_state()

    def _kept_states(self) -> list[tf.Tensor]:
        states = [tf.convert_to_tensor(x) for x in self.states]
        if not states:
            return []
        unmoved = tf.reduce_all(tf.concat(states, 1) == tf.concat([x.value for x in self._kept.starts], 1))
        starts = self.get_initial_state(states[0].shape[0])
        return [tf.where(unmoved, start, state) for start, state in zip(starts, states, strict=True)]

    def first_states(self, initial_state: Any, inputs: tf.Tensor) -> list[tf.Tensor]:
        """Return the states that a call starts from, checked against its inputs."""
        if initial_state is None:
            initial_state = self._kept_states() if self.stateful else self.get_initial_state(tf.shape(inputs)[0])
        states = [tf.cast(tf.convert_to_tensor(x), tf.float64) for x in keras.tree.flatten(initial_state)]
        shapes = [(inputs.shape[0], size) for size in self.state_sizes()]
        if len(states) != len(shapes) or not all(
            x.shape.is_compatible_with(s) for x, s in zip(states, shapes, strict=True)
        ):
            raise ValueError(
                f"Layer '{self.name}' needs an `initial_state` of shapes {shapes}, as `return_state=True` gives them, "
                f"but got {[tuple(x.shape) for x in states]}."
            )
        return [tf.ensure_shape(x, shape) for x, shape in zip(states, shapes, strict=True)]

    def call(
        self,
        inputs: Any,
        initial_state: Any = None,
        mask: Any = None,
        training: bool | None = None,
        measured: Any = None,
    ) -> Any:
        """Return the output, followed by the states with `return_state`."""
        output, states = self.transition(inputs, initial_state, mask, measured, training)
        if self.stateful:
            for variable, state in zip(self.states, states, strict=True):
                variable.assign(state)
        return (output, *states) if self.return_state else output

    def stored_weights(self) -> dict[str, Any]:
        """Return the layer's own weights, by the names that they are stored under."""
        return {}

    def _stored_states(self) -> dict[str, Any]:
        return {f"state_{index}": state for index, state in enumerate(self.states)}

    def save_own_variables(self, store: Any) -> None:
        """Store the weights and any states."""
        for name, variable in (self.stored_weights() | self._stored_states()).items():
            store[name] = variable

    def load_own_variables(self, store: Any) -> None:
        """Load the weights, and the states if they were stored for this batch size."""
        keys = set(store.keys())
        for name, weight in self.stored_weights().items():
            if name in keys:
                weight.assign(np.asarray(store[name]))
        for index, (name, state) in enumerate(self._stored_states().items()):
            key = name if name in keys else str(index)  # as `RecurrentGP` stored them up to format 3
            if key in keys and np.shape(store[key]) == tuple(state.shape):
                state.assign(np.asarray(store[key]))

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that rebuild this layer, with the format version."""
        return super().get_config() | {"return_state": self.return_state, "stateful": self.stateful}
