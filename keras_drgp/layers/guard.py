"""Moments tensors, and the guard that keeps stock layers and losses from reading variances as features.

Keras gives a tensor no way to refuse a consumer, and its losses and metrics need a model's output to be one
plain tensor. So moments carry a mark, and importing this module wraps the `__call__` of Keras's layer and loss
base classes with a check for it. Calls on unmarked tensors pass through untouched.
"""

import functools
from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

_MARK = "_keras_drgp_moments"
_CARRIERS = (keras.Model, keras.layers.Identity, keras.layers.Lambda)


def mark(tensor: Any) -> Any:
    """Mark a tensor as moments."""
    setattr(tensor, _MARK, True)
    return tensor


def is_marked(value: Any) -> bool:
    """Whether this very tensor came out of a GP layer."""
    return getattr(value, _MARK, False) is True


def pack(mean: tf.Tensor, variance: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
    """Moments (..., units, 3) from a mean and a variance (..., units), and a noise that broadcasts to them."""
    return tf.stack([mean, variance, noise + tf.zeros_like(mean)], -1)


def _is_stock(thing: Any) -> bool:
    return str(getattr(thing, "__module__", "")).startswith("keras.")


def _guard_layer(call: Callable[..., Any]) -> Callable[..., Any]:
    def guarded(self: Any, *args: Any, **kwargs: Any) -> Any:
        inputs = [*args, *kwargs.values()]
        marked = any(is_marked(x) for each in inputs for x in (each if type(each) in (list, tuple) else [each]))
        if marked and _is_stock(type(self)) and not isinstance(self, _CARRIERS):
            raise ValueError(
                f"Layer '{self.name}' ({type(self).__name__}) was given the means and variances of a GP layer, "
                "and would treat the variances as features. Put `keras_drgp.layers.Mean()` between them."
            )
        outputs = call(self, *args, **kwargs)
        if isinstance(self, keras.Model) and isinstance(outputs, keras.KerasTensor):
            inner = getattr(self, "outputs", None)  # a nested model hands out new symbolic tensors
            if inner and is_marked(inner[0]):
                mark(outputs)
        return outputs

    return guarded


def _guard_loss(call: Callable[..., Any]) -> Callable[..., Any]:
    def guarded(self: Any, y_true: Any, y_pred: Any, *args: Any, **kwargs: Any) -> Any:
        if is_marked(y_pred) and _is_stock(getattr(self, "fn", type(self))):
            raise ValueError(
                f"Loss '{self.name}' was given the means and variances of a GP layer. Compile with "
                "`keras_drgp.losses.GaussianNLL()`, or end the model with `keras_drgp.layers.Mean()`."
            )
        return call(self, y_true, y_pred, *args, **kwargs)

    return guarded


for _base, _guard in ((keras.layers.Layer, _guard_layer), (keras.losses.Loss, _guard_loss)):
    # Under Keras's own name, AutoGraph leaves the wrapper alone just as it does the method.
    _base.__call__ = functools.wraps(_base.__call__)(_guard(_base.__call__))
