"""The stock layers after a model's last GP layer that only rescale its outputs or move them about.

Error bars pass through those exactly. A layer that learns from its errors also has to know by how much they rescale.
"""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from keras import layers

from keras_drgp.layers import callers, plain

_SCALING = (layers.Rescaling, layers.Normalization)
_MOVING = (layers.Reshape, layers.Flatten, layers.Permute, layers.Cropping1D, layers.RepeatVector, layers.UpSampling1D)
_IDLE = (layers.Identity, layers.Dropout, layers.GaussianNoise)  # outside training
NAMES = ", ".join(each.__name__ for each in (*_SCALING, *_MOVING))


def _is_affine(layer: Any) -> bool:
    if type(layer) is layers.Activation:
        return layer.activation is keras.activations.linear
    return type(layer) in (*_SCALING, *_MOVING, *_IDLE)


def _backwards(model: Any) -> list[Any]:
    """List a model's operations from its one output back, while each has one input. Anything else is one operation."""
    if isinstance(model, keras.Sequential):
        return [each for layer in reversed(model.layers) for each in _backwards(layer)]
    if not isinstance(model, keras.Function) or len(model.outputs) != 1:
        return [model]
    found: list[Any] = []
    tensor = model.outputs[0]
    while not any(tensor is each for each in model.inputs):
        operation, node, place = tensor._keras_history
        if place:  # a state, or another output than the first
            return [*found, None]
        sources = operation._inbound_nodes[node].input_tensors
        found += _backwards(operation)
        if len(sources) != 1:
            return [*found, None]
        tensor = sources[0]
    return found


def split(model: Any) -> tuple[Any, list[Any]]:
    """Return a model's last layer that does more than rescale or move values, and the tail that follows it."""
    tail: list[Any] = []
    for operation in _backwards(model):
        if not _is_affine(operation):
            return operation, tail
        tail.insert(0, operation)
    return None, tail


def _gain(layer: Any) -> tf.Tensor:
    if isinstance(layer, layers.Rescaling):
        return tf.constant(np.asarray(layer.scale, np.float64))
    deviation = tf.maximum(tf.sqrt(tf.cast(layer.variance, tf.float64)), keras.config.epsilon())
    return deviation if layer.invert else 1 / deviation


def passed(tail: Sequence[Any], change: tf.Tensor, scaled: bool = True) -> tf.Tensor:
    """Return what a change of the tail's input does to its output, in float64.

    Unless `scaled`, it is only moved about.
    """
    change = tf.cast(change, tf.float64)
    for layer in tail:
        if isinstance(layer, _MOVING):
            change = layer.call(change)
        elif isinstance(layer, _SCALING) and scaled:
            change *= _gain(layer)
    return change


def units_of(tail: Sequence[Any], like: tf.Tensor) -> tf.Tensor:
    """Return for each entry of the tail's output the place on the last axis of its input `like` that it came from."""
    places = tf.zeros_like(like, tf.float64) + np.arange(like.shape[-1])
    return tf.cast(passed(tail, places, scaled=False), tf.int32)


def origin(model: Any, output: Any) -> plain.Origin | None:
    """Return the origin of a model's latest output inside `plain.variances_wanted`, carried through its tail."""
    if (found := plain.origin(output)) is not None:
        return found
    source, tail = split(model)
    if getattr(source, "output_form", None) != "mean" or not plain.wants_variances():
        return None
    mean = plain.latest()
    found = plain.origin(mean)
    assert found is not None
    mixtures = tuple((layer, [passed(tail, each) for each in apart]) for layer, apart in found.mixtures)
    variance = tf.square(passed(tail, tf.sqrt(found.variance)))
    return plain.Origin((), variance, None, mixtures, (units_of(tail, mean), mean.shape[-1]))


def _after(layer: Any, model: Any) -> list[Any] | None:
    """Return the tail between a layer and a model's output, also if the layer is a member of a `Mixture`."""
    source, tail = split(model)
    if source is layer:
        return tail
    for member in getattr(source, "members", ()):
        if (inner := _after(layer, member)) is not None:
            return inner + tail
    return None


def squared_gain(layer: Any, output: tf.Tensor) -> tf.Tensor:
    """Return how many times each of a layer's squared errors counts in the running model's loss, (units,)."""
    units, tails = output.shape[-1], (_after(layer, model) for model in reversed(callers.enclosing(keras.Model)))
    tail = next((each for each in tails if each is not None), [])
    if not any(isinstance(each, _SCALING) for each in tail):
        return tf.ones(units, tf.float64)
    ones = tf.ensure_shape(tf.ones(tf.concat([[1], tf.shape(output)[1:]], 0), tf.float64), [1, *output.shape[1:]])
    belongs = tf.one_hot(tf.reshape(units_of(tail, ones), [-1]), units, dtype=tf.float64)
    squares = tf.reshape(tf.square(passed(tail, ones)), [-1, 1])
    return tf.reduce_sum(belongs * squares, 0) / tf.maximum(tf.reduce_sum(belongs, 0), 1)
