"""One time step of a model, as a function of tensors with the served signature's meaning."""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from keras_drgp.exports import program
from keras_drgp.exports.signatures import Outputs, Signatures, Status, finite_rows, flag
from keras_drgp.layers import plain, terms
from keras_drgp.layers.members import Member
from keras_drgp.layers.sequence import SequenceLayer
from keras_drgp.models.predicting import moments_of
from keras_drgp.models.simulator import fingerprint

_POINTWISE = ("Dense", "Activation", "ReLU", "Normalization", "Rescaling", "Dropout", "GaussianNoise", "Identity")


class Step(NamedTuple):
    """`function(u, y, state)` maps float64 (B, 1, inputs), (B, 1, outputs) and (B, size) to tensors by name."""

    function: Callable[..., Outputs]
    first_state: np.ndarray
    u: np.ndarray  # a usual input, (inputs,)
    y: np.ndarray  # likewise, (outputs,)
    metadata: dict[str, Any]
    cold_state: np.ndarray | None = None  # of a plant of which nothing is known, if the model has one

    def translated(self) -> program.Program:
        """As array operations on one row."""
        examples = {"u": self.u[None, None], "y": self.y[None, None], "state": self.first_state[None]}
        return program.translate(self.function, examples)


class _Link(NamedTuple):
    """`apply(x, states, y)` gives a layer's output (B, 1, ·) and its next states."""

    apply: Callable[..., tuple[Any, list[tf.Tensor]]]
    first: list[np.ndarray]


def _convolution(layer: keras.layers.Conv1D) -> _Link:
    """Its state is its last inputs."""
    size, channels, _ = layer.kernel.shape
    reach = (size - 1) * layer.dilation_rate[0]

    def apply(x: tf.Tensor, states: list[tf.Tensor], _: Any) -> tuple[Any, list[tf.Tensor]]:
        past = tf.reshape(tf.cast(states[0], layer.compute_dtype), [tf.shape(x)[0], reach, channels])
        window = tf.concat([past, tf.cast(x, past.dtype)], 1)
        taps = tf.reshape(window[:, :: layer.dilation_rate[0]], [-1, 1, size * channels])
        found = taps @ tf.reshape(tf.cast(layer.kernel, past.dtype), [size * channels, -1])
        found += tf.cast(layer.bias, past.dtype) if layer.use_bias else 0
        return layer.activation(found), [tf.reshape(window[:, 1:], [tf.shape(x)[0], reach * channels])]

    return _Link(apply, [np.zeros(reach * channels)])


def _link(layer: Any, is_last: bool) -> _Link:
    forwards = getattr(layer, "return_sequences", False) and not getattr(layer, "go_backwards", True)
    if isinstance(layer, SequenceLayer) and forwards and not layer.return_state:
        measures = is_last and isinstance(layer, Member) and layer.output_form != "pair"
        first = [x[0].numpy() for x in layer.get_initial_state(1)]
        return _Link(lambda x, states, y: layer.transition(x, states, measured=y if measures else None), first)
    if isinstance(layer, keras.layers.RNN) and forwards and not layer.return_state:

        def recur(x: tf.Tensor, states: list[tf.Tensor], _: Any) -> tuple[Any, list[tf.Tensor]]:
            found, following = layer.cell(x[:, 0], [tf.cast(each, layer.compute_dtype) for each in states])
            return found[:, None], keras.tree.flatten(following)

        return _Link(recur, [np.zeros(size) for size in keras.tree.flatten(layer.cell.state_size)])
    if type(layer) is keras.layers.Conv1D and (layer.padding, layer.strides, layer.groups) == ("causal", (1,), 1):
        return _convolution(layer)
    if type(layer).__name__ in _POINTWISE or (
        hasattr(layer, "reads_moments") and not hasattr(layer, "return_state") and not isinstance(layer, keras.Model)
    ):
        return _Link(lambda x, states, _: (layer(x), []), [])
    raise ValueError(
        f"Layer '{layer.name}' ({type(layer).__name__}) cannot run one step at a time. That takes GP layers, LSTM, GRU "
        f"and SimpleRNN that return sequences, a causal Conv1D, or {', '.join(_POINTWISE)}. "
        "Export a SavedModel instead."
    )


def _chain(model: keras.Model) -> list[Any]:
    """The layers of a model in which each takes the output of the one before, and nothing else."""
    layers = [each for each in model.layers if not isinstance(each, keras.layers.InputLayer)]
    if not isinstance(model, keras.Sequential):
        operations = [
            each for each in getattr(model, "operations", ()) if not isinstance(each, keras.layers.InputLayer)
        ]
        calls = [each["inbound_nodes"] for each in model.get_config()["layers"][1:]] if operations else []
        sources = [str(each).count("keras_history") for each in calls]
        wanted = [1, *(1 + (getattr(each, "output_form", "") == "pair") for each in layers[:-1])]
        if operations != layers or sources != wanted or len(model.outputs) != 1:
            raise ValueError("Only a chain of layers can run one step at a time. Export a SavedModel instead.")
    return [x for each in layers for x in (_chain(each) if isinstance(each, keras.Sequential) else [each])]


def _of_chain(model: keras.Model) -> Step:
    shape = getattr(model, "input_shape", None) if model.built else None
    if not isinstance(shape, tuple) or len(shape) not in (2, 3) or not isinstance(shape[-1], int):
        raise ValueError(
            "This export needs a built model with one input (batch, [time,] channels). Give it an `Input`."
        )
    layers = _chain(model)
    links = [_link(layer, layer is layers[-1]) for layer in layers]
    own = fingerprint(hashlib.sha256(), [each.numpy() for each in model.weights])
    parts = [np.zeros(shape[-1]), *(x for link in links for x in link.first), own]  # it begins with the last inputs
    first, outputs = np.concatenate(parts), keras.tree.flatten(model.outputs)[0].shape[len(shape) - 1]

    def function(u: tf.Tensor, y: Any, state: tf.Tensor) -> Outputs:
        known = tf.reduce_all(state[:, -len(own) :] == own, 1) & finite_rows(state)
        status = flag(Status.FOREIGN_STATE, ~known) + flag(Status.BAD_INPUT, ~finite_rows(u))
        held, *states, _ = tf.split(tf.where(known[:, None], state, first), list(map(len, parts)), 1)
        x = u = tf.where(tf.math.is_finite(u), u, held[:, None])
        if y is not None:
            usable = ~tf.reduce_any(tf.math.is_inf(y), [1, 2])
            y, status = (
                tf.where(usable[:, None, None], y, np.float64(np.nan)),
                status + flag(Status.BAD_MEASUREMENTS, ~usable),
            )
        following, given = [u[:, 0]], iter(states)
        with plain.variances_wanted(), terms.suppressed():
            for link in links:
                x, new = link.apply(x, [next(given) for _ in link.first], y)
                following += [tf.cast(each, tf.float64) for each in new]
        found = dict(zip(("mean", "variance"), moments_of(x) or [x], strict=False))
        found = {name: tf.cast(each, tf.float64) for name, each in found.items()}
        state = tf.concat([*following, tf.zeros_like(state[:, :1]) + own], 1)
        sound = finite_rows(state, *found.values())
        found = {name: tf.where(sound[:, None, None], each, np.float64(np.nan)) for name, each in found.items()}
        return found | {"state": tf.where(sound[:, None], state, first), "status": status + flag(Status.FAILED, ~sound)}

    measures = isinstance(layers[-1], Member) and layers[-1].output_form != "pair"
    return Step(function, first, np.zeros(shape[-1]), np.zeros(outputs), {"name": model.name, "measures": measures})


def of(model: Any) -> Step:
    """Of a fitted `DRGP`, or of a chain of layers."""
    if not hasattr(model, "simulate"):
        return _of_chain(model)
    simulator = model._simulator()
    signatures, frame = Signatures(simulator), simulator.frame
    names = {"inputs": model.input_names, "outputs": model.output_names, "sample_time": model.metadata.get("step")}
    return Step(
        lambda u, y, state: signatures.step(u, state, y),
        np.r_[frame.end_state, simulator.fingerprint],
        frame.input_centre.numpy(),
        frame.output_centre.numpy(),
        names | {"name": model.name, "measures": True},
        np.r_[frame.typical_state, simulator.fingerprint],
    )
