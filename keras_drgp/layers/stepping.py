"""A Keras layer or model as a function of its states, so that a sequence can go through it piece by piece.

A `Mixture` carries its members' states this way, and an export runs a model one step at a time.
"""

import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import keras
import tensorflow as tf

from keras_drgp.layers.states import StatefulLayer

_POINTWISE = ("Dense", "Activation", "ReLU", "Normalization", "Rescaling", "Dropout", "GaussianNoise", "Identity")
_ARITHMETIC = ("Add", "Subtract", "Multiply", "Average", "Divide", "TrueDivide", "Negative")  # layers, or `keras.ops`


class Kind(enum.Enum):
    """A kind says how a tensor depends on time."""

    SERIES = enum.auto()  # it has a value for each step
    STATIC = enum.auto()  # it is known before the first step
    LAST = enum.auto()  # it follows from the steps so far, and has no axis for them


class Link(NamedTuple):
    """A link's `apply(states, *args, **kwargs)` gives what a call with those arguments would, and the next states."""

    apply: Callable[..., tuple[Any, list[tf.Tensor]]]
    sizes: list[int]
    first: Callable[[Any], list[tf.Tensor]]  # the float64 states to start from, for a batch size
    kind: Kind


def _from_zero(apply: Callable[..., Any], sizes: list[int], kind: Kind) -> Link:
    return Link(apply, sizes, lambda batch: [tf.zeros([batch, size], tf.float64) for size in sizes], kind)


def mask_of(x: Any) -> Any:
    """Return the mask that Keras has put on a tensor, or on a pair's mean."""
    return getattr(keras.tree.flatten(x)[0], "_keras_mask", None)


def _refusal(layer: Any) -> ValueError:
    return ValueError(
        f"Layer '{layer.name}' ({type(layer).__name__}) cannot run one step at a time. That takes GP layers, LSTM, GRU "
        f"and SimpleRNN that run forwards from their own start, a causal Conv1D, or {', '.join(_POINTWISE)}."
    )


def _recurrent_gp(layer: Any) -> Link:
    def apply(states: list[tf.Tensor], x: Any, measured: Any = None, training: Any = None, **_: Any) -> Any:
        mask = mask_of(x)
        output, states = layer.transition(x, states, mask, measured, training)
        if mask is not None and layer.return_sequences:
            keras.tree.flatten(output)[0]._keras_mask = mask
        return output, states

    kind = Kind.SERIES if layer.return_sequences else Kind.LAST
    return Link(apply, layer.state_sizes(), layer.get_initial_state, kind)


def _stock_rnn(layer: keras.layers.RNN) -> Link:
    def apply(states: list[tf.Tensor], x: tf.Tensor, training: Any = None, **_: Any) -> Any:
        states, mask = [tf.cast(each, layer.compute_dtype) for each in states], mask_of(x)
        if x.shape[1] == 1 and mask is None and not training:  # an export cannot hold the layer's loop
            output, following = layer.cell(x[:, 0], states)
            return output[:, None] if layer.return_sequences else output, keras.tree.flatten(following)
        layer.return_state = True
        try:
            output, *following = layer(x, initial_state=states, mask=mask, training=training)
        finally:
            layer.return_state = False
        return output, keras.tree.flatten(following)

    sizes = keras.tree.flatten(layer.cell.state_size)
    return _from_zero(apply, sizes, Kind.SERIES if layer.return_sequences else Kind.LAST)


def _convolution(layer: keras.layers.Conv1D) -> Link:
    """Return the link of a convolution, whose state is its last inputs."""
    (size, channels, _), gap = layer.kernel.shape, layer.dilation_rate[0]
    reach = (size - 1) * gap

    def apply(states: list[tf.Tensor], x: tf.Tensor, **_: Any) -> Any:
        past = tf.reshape(tf.cast(states[0], layer.compute_dtype), [tf.shape(x)[0], reach, channels])
        window, steps = tf.concat([past, tf.cast(x, past.dtype)], 1), x.shape[1] or tf.shape(x)[1]
        taps = tf.concat([window[:, at : at + steps] for at in range(0, reach + 1, gap)], -1)
        found = taps @ tf.reshape(tf.cast(layer.kernel, past.dtype), [size * channels, -1])
        found += tf.cast(layer.bias, past.dtype) if layer.use_bias else 0
        return layer.activation(found), [tf.reshape(window[:, steps:], [tf.shape(x)[0], reach * channels])]

    return _from_zero(apply, [reach * channels], Kind.SERIES)


def _is_pointwise(layer: Any) -> bool:
    name = type(layer).__name__
    if name == "Concatenate":
        return getattr(layer, "axis", -1) in (-1, 2)
    if name == "Normalization":
        return set(layer.axis) <= {-1, 2}
    return name in _POINTWISE + _ARITHMETIC or (hasattr(layer, "reads_moments") and not isinstance(layer, keras.Model))


def _layer(layer: Any, kinds: Sequence[Kind]) -> Link:
    def call(_: list[tf.Tensor], *args: Any, **kwargs: Any) -> Any:
        return layer(*args, **kwargs), []

    if Kind.SERIES not in kinds:
        if isinstance(layer, keras.layers.RepeatVector) and set(kinds) == {Kind.STATIC}:
            return _from_zero(lambda _, x, **__: (x[:, None], []), [], Kind.SERIES)
        return _from_zero(call, [], Kind.LAST if Kind.LAST in kinds else Kind.STATIC)
    if set(kinds) != {Kind.SERIES} or getattr(layer, "go_backwards", False):
        raise _refusal(layer)
    if isinstance(layer, StatefulLayer):
        if layer.window_length():
            raise _refusal(layer)
        return _recurrent_gp(layer)
    if isinstance(layer, keras.layers.RNN):
        return _stock_rnn(layer)
    if type(layer) is keras.layers.Conv1D and (layer.padding, layer.strides, layer.groups) == ("causal", (1,), 1):
        return _convolution(layer)
    if _is_pointwise(layer):
        return _from_zero(call, [], Kind.SERIES)
    raise _refusal(layer)


def together(links: Sequence[Link], apply: Callable[..., Any], kind: Kind) -> Link:
    """Make one link with the states of several, in their order. `apply` takes a list of each one's states."""

    def with_own_states(states: list[tf.Tensor], *args: Any, **kwargs: Any) -> Any:
        given = iter(states)
        output, following = apply([[next(given) for _ in each.sizes] for each in links], *args, **kwargs)
        return output, [tf.cast(x, tf.float64) for each in following for x in each]

    sizes = [size for each in links for size in each.sizes]
    return Link(with_own_states, sizes, lambda batch: [x for each in links for x in each.first(batch)], kind)


def _with_training(operation: Any, training: Any) -> dict[str, Any]:
    return {"training": training} if isinstance(operation, keras.layers.Layer) else {}


def _sequential(model: keras.Sequential, kind: Kind) -> Link:
    links = []
    for layer in model.layers:
        links.append(link(layer, [kind]))
        kind = links[-1].kind

    def apply(states: list[list[tf.Tensor]], x: Any, training: Any = None, measured: Any = None, **_: Any) -> Any:
        following = []
        for each, own in zip(links, states, strict=True):
            last = {"measured": measured} if each is links[-1] and measured is not None else {}
            x, new = each.apply(own, x, training=training, **last)
            following.append(new)
        return x, following

    return together(links, apply, kind)


def nodes_of(model: keras.Model) -> list[Any]:
    """Return a functional model's calls, each after those that it depends on."""
    by_depth = model._nodes_by_depth
    return [node for depth in sorted(by_depth, reverse=True) for node in by_depth[depth] if not node.is_input]


def _functional(model: keras.Model, given: Sequence[Kind]) -> Link:
    if len(model.outputs) != 1:
        raise ValueError(f"Model '{model.name}' has several outputs, so it cannot run one step at a time.")
    kinds, nodes, links = dict(zip(map(id, model.inputs), given, strict=False)), nodes_of(model), []
    for node in nodes:
        if node.arguments.kwargs.get("initial_state") is not None or node.arguments.kwargs.get("mask") is not None:
            raise _refusal(node.operation)
        links.append(link(node.operation, [kinds[id(x)] for x in node.input_tensors]))
        kinds |= {id(x): links[-1].kind for x in node.outputs}

    def apply(states: list[list[tf.Tensor]], x: Any, training: Any = None, measured: Any = None, **_: Any) -> Any:
        tensors, following = dict(zip(map(id, model.inputs), keras.tree.flatten(x), strict=True)), []
        for node, each, own in zip(nodes, links, states, strict=True):
            args, kwargs = node.arguments.fill_in(tensors)
            last = {"measured": measured} if node is nodes[-1] and measured is not None else {}
            output, new = each.apply(own, *args, **kwargs | _with_training(node.operation, training) | last)
            tensors |= dict(zip(map(id, node.outputs), keras.tree.flatten(output), strict=True))
            following.append(new)
        return tensors[id(model.outputs[0])], following

    return together(links, apply, kinds[id(model.outputs[0])])


def link(operation: Any, kinds: Sequence[Kind] = (Kind.SERIES,)) -> Link:
    """Return the link of a built layer or model whose inputs are of these kinds.

    A keyword `measured` goes to a model's last layer.
    Raises:
        ValueError: If a part of it cannot run one step at a time.
    """
    if isinstance(operation, keras.Sequential):
        return _sequential(operation, kinds[0])
    if isinstance(operation, keras.Function):
        return _functional(operation, kinds)
    if getattr(operation, "return_state", False):
        raise _refusal(operation)
    return _layer(operation, kinds)
