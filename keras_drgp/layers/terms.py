"""The terms of the bound that a layer adds to the loss."""

import contextlib
import contextvars
from collections.abc import Iterator, Sequence

import keras
import tensorflow as tf

from keras_drgp.maths import gp
from keras_drgp.spec import Spec

NOMINAL_NUM_DATA = 1000
_SUPPRESSED = contextvars.ContextVar("suppressed", default=False)


@contextlib.contextmanager
def suppressed() -> Iterator[None]:
    """Layers that are called inside add no terms, so that an export neither computes them nor changes a metric."""
    token = _SUPPRESSED.set(True)
    try:
        yield
    finally:
        _SUPPRESSED.reset(token)


class Trackers(keras.layers.Layer):
    """One metric for each term of a variant, named after its owner, in the order that `add` expects.

    They have a layer of their own because `fit` skips the metrics of a nested model, but not of its layers.
    """

    def __init__(self, owner: str, spec: Spec) -> None:
        super().__init__(name=f"{owner}_terms")
        terms = ["kl_weights", *["kl_spectrum"] * spec.variational, *["inducing"] * spec.inducing]
        self.means = [keras.metrics.Mean(name=f"{owner}_{term}", dtype="float32") for term in terms]
        self.built = True


def inducing_cost(gap: tf.Tensor, p: gp.Parameters) -> tf.Tensor:
    """What the bound charges for a variance `gap` (K,) that the pseudo-inputs leave unexplained, (K,)."""
    return gap * tf.reduce_sum(tf.exp(-p["log_noise_variance"]), -1) / 2


def masked_mean(values: tf.Tensor, mask: tf.Tensor | None) -> tf.Tensor:
    """The mean of the values where the mask, which has their leading axes, is true."""
    if mask is None:
        return tf.reduce_mean(values)
    weights = tf.cast(mask, values.dtype)
    weights = weights[(..., *[None] * (values.shape.rank - weights.shape.rank))] + tf.zeros_like(values)
    return tf.math.divide_no_nan(tf.reduce_sum(weights * values), tf.reduce_sum(weights))


def add(
    layer: keras.layers.Layer,
    spec: Spec,
    stack: Sequence[gp.Parameters],
    gaps: Sequence[tf.Tensor],
    num_data: tf.Tensor | int | None,
    training: bool | None,
    shares: tf.Tensor | float = 1.0,
) -> None:
    """Add the terms of some GPs, per sample, to a trainable layer's losses and to its `term_trackers`.

    `gaps` holds each GP's mean unexplained variance. It is a term of the loss in training; otherwise it is
    part of the layer's output variance, and is only reported.
    """
    if not layer.trainable or _SUPPRESSED.get():
        return
    count = NOMINAL_NUM_DATA if num_data is None else num_data
    terms = [sum(gp.weight_kl(spec, p) for p in stack) / count]
    if spec.variational:
        terms.append(sum(gp.spectrum_kl(p) for p in stack) / count)
    added = len(terms) + bool(spec.inducing and training)
    if spec.inducing:
        terms.append(sum(inducing_cost(gap, p) for gap, p in zip(gaps, stack, strict=True)))
    values = [tf.cast(tf.reduce_sum(shares * term), keras.config.floatx()) for term in terms]
    for value in values[:added]:
        layer.add_loss(value)
    if layer.term_trackers is not None:
        for tracker, value in zip(layer.term_trackers.means, values, strict=True):
            tracker.update_state(value)
