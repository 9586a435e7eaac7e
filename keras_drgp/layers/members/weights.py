"""A member's weights: the arrays that its trainer found, and a trainable change of some, in steps of a fitting size."""

import contextlib
import json
from typing import Any

import numpy as np
import tensorflow as tf

from keras_drgp.common import formats
from keras_drgp.common.wiring import Architecture
from keras_drgp.layers import precision
from keras_drgp.layers.base import add_constant, forget_graphs, output_weights
from keras_drgp.layers.sequence import SequenceLayer
from keras_drgp.maths.initial import Values
from keras_drgp.maths.mixture import Frame

UNITS = tuple(f"own/{name}" for name in Frame._fields[:4])


class WeightList(list):  # type: ignore[type-arg]
    """This list from `get_weights` remembers its wiring, so that it also fits a layer or model of another."""

    layout: Any = None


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
        self._strategy = tf.distribute.get_strategy() if tf.distribute.has_strategy() else None
        self.was_traced = self.is_loaded = False

    def wiring(self, inputs: int) -> Any:
        """Return the wiring of a layer that is not adapted."""
        raise NotImplementedError

    def random_values(self, arch: Any, rng: np.random.Generator) -> Values:
        """Draw random weights that suit standardised data."""
        raise NotImplementedError

    def blank(self, arch: Any) -> Values:
        """Return arrays of the names and shapes that a member of this wiring holds."""
        raise NotImplementedError

    def step_sizes(self, values: dict[str, Any]) -> dict[str, Any]:
        """Return for each weight that trains how much one unit of its change moves it."""
        raise NotImplementedError

    def relative_error(self) -> float:
        """Return the smallest error that the layer had when it was adapted, in deviations of its outputs."""
        raise NotImplementedError

    def output_weights(self) -> Values:
        """Return the weights that shape the layer's output, as they start."""
        return output_weights(self.units, self.output_form)

    def build(self, inputs_shape: Any, initial_state_shape: Any = None, measured_shape: Any = None) -> None:
        """Create the weights for inputs (batch, time, channels), unless `adapt` has."""
        batch, _, channels = self.sequence_shape(inputs_shape)
        if self.arch is not None and self.arch.inputs != channels:
            raise ValueError(f"Layer '{self.name}' was identified for {self.arch.inputs} channels, but got {channels}.")
        if not self._held:
            arch = self.arch or self.wiring(channels)
            self.adopt(arch, self.random_values(arch, self.generator()))
        if self.stateful:
            self.create_states(batch)

    def __call__(self, inputs: Any, *args: Any, **kwargs: Any) -> Any:
        first = inputs[0] if isinstance(inputs, (list, tuple)) else inputs
        self.check_precision(getattr(first, "dtype", None))
        return super().__call__(inputs, *args, **kwargs)

    def check_precision(self, input_dtype: Any = None) -> None:
        """Warn if the layer is adapted to data that the type of its output, or that of its inputs, cannot hold."""
        with tf.init_scope():
            if not (self._held and tf.executing_eagerly() and self.held("own/samples")):
                return
            units, error = [self.held(name) for name in UNITS], self.relative_error()
        precision.check(self.name, "output", self.output_dtype(), units[2], units[3], error)
        precision.check(self.name, "input", str(getattr(input_dtype, "name", input_dtype)), units[0], units[1], error)

    def _create(self, arch: Any) -> None:
        self._tracker.unlock()
        states = self.states
        for old in (*self._held.values(), *self._changes.values(), *states):
            self._tracker.untrack(old)
            old.assign(np.full(old.shape, np.nan))  # a graph that still reads it must not give a number
        if self.was_traced:
            forget_graphs(self)
        self.arch = arch
        values = self.blank(arch)
        self._changes = {
            name: add_constant(self, f"{name.replace('/', '_')}_change", 0 * values[name], trainable=True)
            for name in self.step_sizes(values)
        }
        self._held = {name: add_constant(self, name.replace("/", "_"), x) for name, x in values.items()}
        for name, value in self.output_weights().items():
            if hasattr(self, name):  # it moves to the end, so that the order is the same however a layer came to be
                self._tracker.untrack(getattr(self, name))
            setattr(self, name, add_constant(self, name, value))
        if states:
            self.create_states(states[0].shape[0])

    def adopt(self, arch: Any, values: Values) -> None:
        """Take this wiring and these values, with no change. Weights that are not among them stay, or are blank."""
        if tf.distribute.has_strategy():
            self._strategy = tf.distribute.get_strategy()
        if arch != self.arch or not self._held:
            with (
                self._strategy.scope()
                if self._strategy and not tf.distribute.has_strategy()
                else contextlib.nullcontext()
            ):
                self._create(arch)
        unchanged = {name: np.zeros(x.shape) for name, x in self._named().items() if name.endswith("/change")}
        self.assign(self.output_weights() | values | unchanged)
        self.reset_state()

    def _named(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in self.output_weights()} if self._held else {}
        return dict(self._held) | {f"{name}/change": x for name, x in self._changes.items()} | own

    def assign(self, values: dict[str, Any]) -> None:
        """Set those of the named weights that the layer has."""
        for name, weight in self._named().items():
            if name in values:
                weight.assign(values[name])

    def held(self, name: str) -> np.ndarray:
        """Return one of the arrays, without its change."""
        return np.asarray(self._held[name].numpy())

    def model_weights(self) -> list[Any]:
        """Return the variables that give a state its meaning."""
        return [x for name, x in self._held.items() if not name.startswith("own/")] + list(self._changes.values())

    def changes(self) -> dict[str, tf.Tensor]:
        """Return the trained changes, by the name of the weight that each moves."""
        return {name: tf.convert_to_tensor(x) for name, x in self._changes.items()}

    def values(self) -> dict[str, tf.Tensor]:
        """Return the arrays with their changes."""
        self.was_traced |= not tf.executing_eagerly()
        held, changes = {name: tf.convert_to_tensor(x) for name, x in self._held.items()}, self.changes()
        return held | {name: held[name] + size * changes[name] for name, size in self.step_sizes(held).items()}

    def get_weights(self) -> list[np.ndarray]:
        """Return the weights as arrays, in a list that remembers their wiring."""
        found = WeightList(super().get_weights())
        found.layout = self.arch
        return found

    def set_weights(self, weights: Any) -> None:
        """Set the weights from arrays.

        The very list that `get_weights` returned also fits a layer that was adapted differently.
        """
        if getattr(weights, "layout", None) not in (None, self.arch):
            self._take_wiring(weights.layout)
        super().set_weights(weights)

    def _take_wiring(self, arch: Any) -> None:
        if not arch or any(getattr(arch, x) != getattr(self.arch or arch, x) for x in ("family", "inputs", "outputs")):
            raise ValueError(f"The stored weights do not fit layer '{self.name}'. Create it with the same channels.")
        self.adopt(arch, {})

    def stored_weights(self) -> dict[str, Any]:
        """Return the weights under names without a slash, which would start a group in the file."""
        return {name.replace("/", "."): weight for name, weight in self._named().items()}

    def save_own_variables(self, store: Any) -> None:
        """Store the weights by name, and their wiring."""
        super().save_own_variables(store)
        if self._held:
            store["wiring"] = np.frombuffer(json.dumps(formats.stamped(self.arch.config())).encode(), np.uint8)

    def load_own_variables(self, store: Any) -> None:
        """Take over the stored wiring, if it has this layer's channels."""
        keys = set(store.keys())
        if self.is_loaded or not (keys or self._held):  # by the readers of an earlier format
            self.is_loaded = False
            return
        stored = json.loads(np.asarray(store["wiring"]).tobytes()) if "wiring" in keys else None
        self._take_wiring(stored and Architecture.from_config(formats.checked(stored, type(self).__name__)))
        super().load_own_variables(store)

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that rebuild this layer, with its wiring and the format version."""
        return super().get_config() | {"wiring": self.arch and json.dumps(self.arch.config())}
