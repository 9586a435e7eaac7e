"""The terms of the bound that a layer adds to the loss.

The KL terms depend on the weights alone, so they are regularisers: Keras counts each once, however often the layer
is called, and not at all while it is frozen. Only the inducing-point term depends on a call.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import keras
import tensorflow as tf

from keras_drgp.common.spec import Spec

NOMINAL_NUM_DATA = 1000
_SUPPRESSED = contextvars.ContextVar("suppressed", default=False)


@contextlib.contextmanager
def suppressed() -> Iterator[None]:
    """Make the layers in this context add no terms, so that an export neither computes them nor changes a metric."""
    token = _SUPPRESSED.set(True)
    try:
        yield
    finally:
        _SUPPRESSED.reset(token)


def are_suppressed() -> bool:
    """Tell whether this call is inside `suppressed`."""
    return _SUPPRESSED.get()


class _Term(keras.regularizers.Regularizer):
    def __init__(self, compute: Callable[[], tf.Tensor]) -> None:
        self.compute = compute

    def __call__(self, _: Any) -> tf.Tensor:
        return self.compute()


class Trackers(keras.layers.Layer):
    """Trackers hold one metric for each term of a variant, named after its owner.

    They have a layer of their own because `fit` skips the metrics of a nested model, but not of its layers.
    """

    def __init__(self, owner: str, spec: Spec) -> None:
        super().__init__(name=f"{owner}_terms")
        has = {"kl_weights": True, "kl_spectrum": spec.variational, "inducing": spec.inducing}
        self.terms = tuple(name for name in has if has[name])
        self.means = [keras.metrics.Mean(name=f"{owner}_{term}", dtype="float32") for term in self.terms]
        self.built = True

    def reported(self, term: str, value: tf.Tensor) -> tf.Tensor:
        """Tell a term's sum to its metric, and return it in Keras's float type."""
        value = tf.cast(tf.reduce_sum(value), keras.config.floatx())
        if not tf.distribute.in_cross_replica_context():
            self.means[self.terms.index(term)].update_state(value)
        return value

    def attach(self, term: str, weight: Any, compute: Callable[[], tf.Tensor]) -> None:
        """Add a KL term per sample for as long as the weight is trainable."""
        weight.regularizer = _Term(lambda: self.reported(term, compute()))

    def add_inducing(
        self, layer: keras.layers.Layer, cost: Callable[[], tf.Tensor], training: bool | None, weight: Any = 1.0
    ) -> None:
        """Add the inducing-point term of the bound in training.

        Otherwise it is part of the output's variance, and is only reported.
        """
        if "inducing" in self.terms and layer.trainable and not _SUPPRESSED.get():
            value = self.reported("inducing", cost())
            if training:
                layer.add_loss(value * tf.cast(weight, value.dtype))


def inducing_cost(gap: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
    """Return the bound's charge for a variance `gap` (K,) that the pseudo-inputs leave, at `noise` (K, D)."""
    return gap * tf.reduce_sum(1 / noise, -1) / 2


def masked_mean(values: tf.Tensor, mask: tf.Tensor | None, axes: list[int] | None = None) -> tf.Tensor:
    """Return the mean of the values where the mask, which has their leading axes, is true.

    It is zero if there are none.
    """
    weights = tf.ones_like(values)
    if mask is not None:
        weights *= tf.cast(mask, values.dtype)[(..., *[None] * (values.shape.rank - mask.shape.rank))]
    return tf.math.divide_no_nan(tf.reduce_sum(weights * values, axes), tf.reduce_sum(weights, axes))
