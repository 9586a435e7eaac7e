"""A member's weights: the arrays that its trainer found, and a trainable change of some, in steps of a fitting size."""

import contextlib
import gc
import json
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_drgp.common import formats
from keras_drgp.common.wiring import Architecture
from keras_drgp.layers.base import add_constant, output_weights
from keras_drgp.layers.sequence import SequenceLayer
from keras_drgp.maths.initial import Values


def _forget_graphs(layer: keras.layers.Layer) -> None:
    """Have every model around a layer trace again. A layer is not told which those are."""
    for model in (each for each in gc.get_objects() if issubclass(type(each), keras.Model)):
        with contextlib.suppress(AttributeError):  # it is only half made
            if any(each is layer for each in model._flatten_layers()):
                model.train_function = model.test_function = model.predict_function = None


class MemberWeights(SequenceLayer):
    """Identifying a plant decides the shapes, so stored weights carry their wiring, and a layer takes it over.

    Attributes:
        arch: The wiring, once there are weights.
    """

    def __init__(self, *args: Any, wiring: str | None = None, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.arch: Any = None if wiring is None else Architecture.from_config(json.loads(wiring))
        self._held: dict[str, Any] = {}
        self._changes: dict[str, Any] = {}
        self.was_traced = self.is_loaded = False

    def blank(self, arch: Architecture) -> Values:
        """Arrays of the names and shapes that a member of this wiring holds."""
        raise NotImplementedError

    def step_sizes(self, values: dict[str, Any]) -> dict[str, Any]:
        """For each weight that trains, by how much one unit of its change moves it."""
        raise NotImplementedError

    def _create(self, arch: Architecture) -> None:
        self._tracker.unlock()
        states = list(getattr(self, "states", ()))
        for old in (*self._held.values(), *self._changes.values(), *states):
            self._tracker.untrack(old)
            old.assign(np.full(old.shape, np.nan))  # a graph that still reads it must not give a number
        if self.was_traced:
            _forget_graphs(self)
        self.arch, values = arch, self.blank(arch)
        self._changes = {
            name: add_constant(self, f"{name.replace('/', '_')}_change", 0 * values[name], trainable=True)
            for name in self.step_sizes(values)
        }
        self._held = {name: add_constant(self, name.replace("/", "_"), x) for name, x in values.items()}
        for name, value in output_weights(self.units, self.output_form).items():
            if not hasattr(self, name):
                setattr(self, name, add_constant(self, name, value))
        if states:
            self.create_states(states[0].shape[0])

    def adopt(self, arch: Architecture, values: Values) -> None:
        """Have this wiring and these values, with no change. Weights that are not among them stay, or are blank."""
        if arch != self.arch or not self._held:
            self._create(arch)
        self.assign(values | {name: 0 * x.numpy() for name, x in self._named().items() if name.endswith("/change")})
        self.assign(output_weights(self.units, self.output_form))
        self.reset_state()

    def _named(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in output_weights(self.units, self.output_form) if self._held}
        return dict(self._held) | {f"{name}/change": x for name, x in self._changes.items()} | own

    def assign(self, values: dict[str, Any]) -> None:
        """Set those weights that it has, by name."""
        for name, weight in self._named().items():
            if name in values:
                weight.assign(values[name])

    def held(self, name: str) -> np.ndarray:
        """One of the arrays, without its change."""
        return np.asarray(self._held[name].numpy())

    def model_weights(self) -> list[Any]:
        """The variables that give a state its meaning."""
        return [x for name, x in self._held.items() if not name.startswith("own/")] + list(self._changes.values())

    def changes(self) -> dict[str, tf.Tensor]:
        """By the name of the weight that each moves."""
        return {name: tf.convert_to_tensor(x) for name, x in self._changes.items()}

    def values(self) -> dict[str, tf.Tensor]:
        """The arrays with their changes."""
        self.was_traced |= not tf.executing_eagerly()
        held, changes = {name: tf.convert_to_tensor(x) for name, x in self._held.items()}, self.changes()
        return held | {name: held[name] + size * changes[name] for name, size in self.step_sizes(held).items()}

    def save_own_variables(self, store: Any) -> None:
        """The weights by name, and their wiring."""
        for name, weight in self._named().items():
            store[name.replace("/", ".")] = weight
        for index, state in enumerate(getattr(self, "states", ())):
            store[f"state_{index}"] = state
        if self._held:
            store["wiring"] = np.frombuffer(json.dumps(formats.stamped(self.arch.config())).encode(), np.uint8)

    def load_own_variables(self, store: Any) -> None:
        """Take over the stored wiring, if it has this layer's channels."""
        keys = set(store.keys())
        if self.is_loaded or not (keys or self._held):  # by the readers of an earlier format
            self.is_loaded = False
            return
        stored = json.loads(np.asarray(store["wiring"]).tobytes()) if "wiring" in keys else None
        arch = stored and Architecture.from_config(formats.checked(stored, type(self).__name__))
        if not arch or any(getattr(arch, x) != getattr(self.arch or arch, x) for x in ("family", "inputs", "outputs")):
            raise ValueError(f"The stored weights do not fit layer '{self.name}'. Create it with the same channels.")
        self.adopt(arch, {})
        self.assign({key.replace(".", "/"): np.asarray(store[key]) for key in keys})
        for index, state in enumerate(getattr(self, "states", ())):
            if f"state_{index}" in keys:
                state.assign(store[f"state_{index}"])

    def get_config(self) -> dict[str, Any]:
        """The arguments that rebuild this layer, with its wiring and the format version."""
        return super().get_config() | {"wiring": self.arch and json.dumps(self.arch.config())}
