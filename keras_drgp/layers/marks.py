"""Which tensors are moments.

Keras's losses and metrics need a model's output to be one plain tensor, so moments carry a mark. A tensor that has
none is traced back through the ops that made it, as far as those keep the last axis of 3. Eager tensors have no
history, but `fit`, `predict` and the functional API all build graphs.
"""

from typing import Any, NamedTuple

import keras
import tensorflow as tf

_MARK = "_keras_drgp_moments"
_ARITHMETIC = {"Add", "AddV2", "Sub", "Subtract", "Mul", "Multiply", "RealDiv", "Divide", "TrueDivide", "Pow", "Power"}
_SPOILING = {"Neg", "Negative", "Exp", "Tanh", "Sigmoid", "Relu", "Softplus"}
_KEEPING = {"Identity", "Cast", "StopGradient", "EnsureShape", "StridedSlice", "GetItem", "ConcatV2", "Concatenate"}


class Mark(NamedTuple):
    """What is known of a tensor that descends from a GP layer's output."""

    owner: Any = None  # the layer, if this is its own output in training and it would like to see the targets
    strict: bool = True  # a layer from format 1 was not guarded past its own output, and its models must still run
    spoiled: bool = False  # by arithmetic that treated the means and the variances alike


def pack(mean: tf.Tensor, variance: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
    """Moments (..., units, 3) from a mean and a variance (..., units), and a noise that broadcasts to them."""
    return tf.stack([mean, variance, noise + tf.zeros_like(mean)], -1)


def put(tensor: Any, mark: Mark | None) -> Any:
    """Mark a tensor, if there is a mark and the tensor has the shape of moments."""
    if mark is not None and _is_shaped(tensor):
        tensor.__dict__[_MARK] = mark
    return tensor


def _is_shaped(value: Any) -> bool:
    if not isinstance(value, (tf.Tensor, keras.KerasTensor)) or value.shape == tf.TensorShape(None):
        return False
    return len(value.shape) >= 3 and value.shape[-1] == 3


def _history(value: Any) -> tuple[str, list[Any]]:
    """The name of the op that made a tensor, and its operands."""
    if isinstance(value, keras.KerasTensor):
        operation, node, _ = getattr(value, "_keras_history", (None, 0, 0))
        if operation is None or isinstance(operation, keras.layers.Layer):
            return "", []
        return type(operation).__name__, keras.tree.flatten(operation._inbound_nodes[node].arguments.args)
    return (value.op.type, list(value.op.inputs)) if tf.is_symbolic_tensor(value) else ("", [])


@tf.autograph.experimental.do_not_convert
def of(value: Any) -> Mark | None:
    """A tensor's mark, or that which follows from its history; None for anything else."""
    if not _is_shaped(value):
        return None
    if _MARK not in value.__dict__:
        name, operands = _history(value)
        known = name in _ARITHMETIC or name in _SPOILING or name in _KEEPING
        found = [mark for each in operands if known and (mark := of(each)) and mark.strict]
        alike = name in _ARITHMETIC and any(tuple(getattr(each, "shape", ()))[-1:] != (3,) for each in operands)
        spoiled = alike or name in _SPOILING or any(mark.spoiled for mark in found)
        owner = found[0].owner if found and name in ("Identity", "Cast") else None
        value.__dict__[_MARK] = Mark(owner, spoiled=spoiled) if found else None
    return value.__dict__[_MARK]


def is_moments(value: Any) -> bool:
    """Whether a tensor holds moments. If arithmetic has spoiled them, it is refused."""
    mark = of(value)
    if mark is not None and mark.spoiled:
        raise ValueError(
            "The output of a GP layer went through arithmetic that treats its means and variances alike, such as "
            "`gp(x) * 2` or a skip connection, so its variances are wrong. Use `keras_drgp.layers.Rescale`, `Add` "
            "or `Concatenate`, or take the means first with `keras_drgp.layers.Mean()`."
        )
    return mark is not None
