"""Layers or models side by side, as one layer."""

import inspect
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_drgp.common import formats
from keras_drgp.layers import plain, stepping, tail
from keras_drgp.layers.base import add_constant, forget_graphs
from keras_drgp.layers.mixing import Mixing, mixing_weights
from keras_drgp.layers.packed import marks
from keras_drgp.layers.states import StatefulLayer
from keras_drgp.maths.initial import NOISE_VARIANCE


def _symbolic(shape: Any) -> Any:
    return keras.tree.map_shape_structure(lambda each: keras.KerasTensor(each, "float64"), shape)


@keras.saving.register_keras_serializable("keras_drgp")
class Mixture(Mixing, StatefulLayer):
    """A mixture gives the same inputs to layers or models of one output shape, and returns their mean by shares.

    Its variance, which `kd.predict` gives, holds the members' own variances and their spread. A member that does not
    end in a GP layer counts with the mean square of its errors in training.

    The shares are equal until `kd.calibrate` sets them from held-out errors. **That moves the mean**, and it is where
    much of the gain comes from, so always calibrate.

    Under `loss="mse"` each member gets the gradient that it would get alone, and the loss that Keras prints is the
    members' own by shares. That holds with masks, and with sample weights that are zero or else equal with a mean of
    1, as `kd.windows` makes them. Other weights scale only the part of the error that the members have in common.
    Under another of Keras's losses the members train as one model. A loss or a loop of your own is taken for a
    squared error, and the loop must add `model.losses`.

    Args:
        members: Layers or models that each return one ordinary tensor. Create a GP layer with `output="mean"`.
        return_state: Whether to return the members' states after the output, in their order and as float64.
        stateful: Whether each batch starts from the states that the last one ended in.
        **kwargs: `name`, `trainable`, and `dtype` for the output.

    Call arguments:
        inputs: Whatever the members take.
        initial_state: The states that `return_state` gave. States need members that could run one step at a time.
        mask: (batch, time), which the members get.

    Attributes:
        members: As they were given.
        shares: A weight with one number for each member. They add up to 1.

    Raises:
        ValueError: If there is no member, or their outputs are not ordinary tensors of one shape.

    Example:
        >>> lstm = keras.Sequential([keras.layers.LSTM(8, return_sequences=True), keras.layers.Dense(1)])
        >>> layer = kd.layers.Mixture([kd.layers.ModalGP(1), lstm])
        >>> network = keras.Sequential([keras.Input((None, 1)), layer])
        >>> layer.shares.numpy()
        array([0.5, 0.5])
    """

    def __init__(
        self,
        members: Sequence[keras.layers.Layer],
        *,
        return_state: bool = False,
        stateful: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(return_state, stateful, output="mean", **kwargs)
        if not (isinstance(members, Sequence) and members and all(isinstance(x, keras.layers.Layer) for x in members)):
            raise ValueError(f"`members` must be a list of Keras layers or models, but got {members!r}.")
        if len(set(map(id, members))) < len(members):
            raise ValueError("`members` holds the same layer twice. Create each member by itself.")
        self.members = list(members)

    def _output_shape(self, inputs_shape: Any) -> tuple[Any, ...]:
        """Build the members, and return the output shape that all of them have. It builds them."""
        shapes = []
        for member in self.members:
            output = member(_symbolic(inputs_shape))
            if not isinstance(output, keras.KerasTensor) or marks.is_moments(output) or len(output.shape) < 2:
                raise ValueError(
                    f"Member '{member.name}' of layer '{self.name}' must return one ordinary tensor (batch, ..., "
                    'units). Create a GP layer with `output="mean"`, and any layer without `return_state`.'
                )
            shapes.append(tf.TensorShape(output.shape))
        if not all(each.is_compatible_with(shapes[0]) for each in shapes) or shapes[0][-1] is None:
            found = ", ".join(f"'{member.name}' {each}" for member, each in zip(self.members, shapes, strict=True))
            raise ValueError(
                f"The members of layer '{self.name}' must have outputs of one shape, but they have: {found}. Check "
                "their units and `return_sequences`."
            )
        return tuple(shapes[0])

    def build(self, inputs_shape: Any, initial_state_shape: Any = None) -> None:
        """Build the members."""
        shape, first = self._output_shape(inputs_shape), keras.tree.flatten(_symbolic(inputs_shape))[0].shape
        self.units, self.return_sequences = shape[-1], len(shape) == len(first) > 2
        for name, value in mixing_weights(len(self.members), self.units).items():
            setattr(self, name, add_constant(self, name, value))
        if self.stateful:
            self.create_states(shape[0])

    def compute_output_shape(self, inputs_shape: Any, initial_state_shape: Any = None) -> Any:
        """Return the output's shape, followed by the states' with `return_state`."""
        shape = self._output_shape(inputs_shape)
        return (shape, *((shape[0], None) for _ in self.state_sizes())) if self.return_state else shape

    def compute_output_spec(self, inputs: Any, *_: Any, **__: Any) -> Any:
        """Return the symbolic output, followed by the float64 states with `return_state`."""
        found = self.compute_output_shape(keras.tree.map_structure(lambda x: x.shape, inputs))
        return (self.spec_of(found[0]), *_symbolic(found[1:])) if self.return_state else self.spec_of(found)

    def compute_mask(self, inputs: Any, previous_mask: Any) -> Any:
        """Return the input's mask for a sequence, and none for a last step or a state."""
        mask = keras.tree.flatten(previous_mask)[0] if self.return_sequences else None
        return [mask, *[None] * len(self.state_sizes())] if self.return_state else mask

    def _link(self) -> stepping.Link:
        """Return a link that gives each member's output and origin.

        The members' states change their sizes when they are adapted.
        """
        links = [stepping.link(member) for member in self.members]

        def apply(states: list[list[tf.Tensor]], inputs: Any, training: bool | None) -> Any:
            results, following = [], []
            for member, each, own in zip(self.members, links, states, strict=True):
                output, new = each.apply(own, inputs, training=training)
                results.append((output, tail.origin(member, output)))
                following.append(new)
            return results, following

        return stepping.together(links, apply, links[0].kind)

    def state_sizes(self) -> list[int]:
        """Return the state sizes of all members."""
        return self._link().sizes

    def get_initial_state(self, batch_size: Any) -> list[tf.Tensor]:
        """Return the states that the members start from, each (batch_size, size)."""
        return self._link().first(batch_size)

    def reset_state(self) -> None:
        """Put a stateful mixture back at its start, and any stateful layer inside it."""
        super().reset_state()
        for layer in self._flatten_layers(include_self=False):
            if getattr(layer, "stateful", False):
                layer.reset_state()

    def transition(
        self,
        inputs: Any,
        initial_state: Any = None,
        mask: Any = None,
        measured: Any = None,
        training: bool | None = None,
    ) -> tuple[Any, list[tf.Tensor]]:
        """Return the output, and the last states if the layer was given states or has to keep them."""
        if measured is not None:
            raise ValueError(f"Layer '{self.name}' takes no `measured` outputs. Give past outputs as inputs instead.")
        mask = keras.tree.flatten(mask)[0]
        if mask is not None and tf.is_tensor(inputs) and stepping.mask_of(inputs) is not mask:
            inputs = tf.identity(inputs)
            inputs._keras_mask = tf.cast(mask, tf.bool)
        if initial_state is not None or self.stateful or self.return_state:
            first = self.first_states(initial_state, keras.tree.flatten(inputs)[0])
            results, states = self._link().apply(first, inputs, training)
        else:
            results, states = [], []
            for member in self.members:
                output = member(inputs, training=training)
                results.append((output, tail.origin(member, output)))
        return self._output(results, mask if self.return_sequences else None, training), states

    def _output(self, results: list[tuple[tf.Tensor, Any]], mask: Any, training: bool | None) -> tf.Tensor:
        means, no_terms = [tf.cast(output, tf.float64) for output, _ in results], tf.zeros(len(results), tf.float64)
        if not plain.wants_variances():
            return self.mixed(tf.stack(means, -2), None, no_terms, mask, training)
        variances, inner = [], []
        for mean, noise, (_, origin) in zip(means, tf.unstack(self.noise(NOISE_VARIANCE)), results, strict=True):
            variances.append(noise + tf.zeros_like(mean) if origin is None else origin.variance)
        output = self.mixed(tf.stack(means, -2), tf.stack(variances, -2), no_terms, mask, training)
        own = plain.origin(output)
        assert own is not None
        for apart, (_, origin) in zip(own.mixtures[0][1], results, strict=True):
            for layer, further in () if origin is None else origin.mixtures:
                inner.append((layer, [apart + each for each in further]))
        return plain.with_origin(output, own._replace(mixtures=(*inner, *own.mixtures)))

    def adapt(self, u: Any, y: Any = None, **options: Any) -> None:
        """Adapt each member that has an `adapt` of its own. The shares become equal again.

        Args:
            u: The inputs, as those members take them.
            y: The outputs, for the members that take them too.
            **options: Such as `mask`, for the members that have an argument of that name.

        Raises:
            ValueError: If a member refuses the data, or none takes one of the options.
        """
        adaptable = [(x, inspect.signature(x.adapt).parameters) for x in self.members if hasattr(x, "adapt")]
        for name in options:
            if not any(name in arguments or "options" in arguments for _, arguments in adaptable):
                raise ValueError(f"No member of layer '{self.name}' has an `adapt` that takes `{name}`.")
        for member, arguments in adaptable:
            own = {name: x for name, x in options.items() if name in arguments or "options" in arguments}
            member.adapt(*((u, y) if {"y", "targets"} & set(arguments) else (u,)), **own)
        if self.built:
            for name, value in mixing_weights(len(self.members), self.units).items():
                getattr(self, name).assign(value)
        if self.states:
            self.create_states(self.states[0].shape[0])
            forget_graphs(self)

    def stored_weights(self) -> dict[str, Any]:
        """Return the mixture's own weights, since the members store theirs."""
        return {name: getattr(self, name) for name in mixing_weights(1, 1)} if self.built else {}

    def load_own_variables(self, store: Any) -> None:
        """Load the weights, but refuse those of another kind of layer, or of a mixture of other members."""
        for name, weight in self.stored_weights().items():
            if name not in set(store.keys()) or np.shape(store[name]) != tuple(weight.shape):
                raise ValueError(f"The stored weights do not fit layer '{self.name}'. Create it with the same members.")
        super().load_own_variables(store)

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that rebuild this layer, with the format version."""
        config = {
            name: x for name, x in super().get_config().items() if name not in ("output", "moments_input", "seed")
        }
        return config | {"members": [keras.saving.serialize_keras_object(each) for each in self.members]}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Mixture":
        """Rebuild a layer, unless its config is from a newer format."""
        config = formats.checked(config, cls.__name__)
        members = [keras.saving.deserialize_keras_object(each) for each in config.pop("members")]
        return cls(members, **config)
