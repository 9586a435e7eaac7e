"""Which tensors are moments.

Keras's losses and metrics need a model's output to be one plain tensor, so moments carry a mark. A tensor that has
none is traced back through the ops that made it. Whatever descends from moments is spoiled, unless it was only moved
about, or picked from their last axis. Eager tensors have no history, but `fit`, `predict` and the functional API all
build graphs.
"""

from typing import Any, NamedTuple

import keras
import tensorflow as tf

_MARK = "_keras_drgp_moments"
_ARITHMETIC = {"Add", "AddV2", "Sub", "Subtract", "Mul", "Multiply", "RealDiv", "Divide", "TrueDivide", "Pow", "Power"}
_KEEPING = {
    "Identity",
    "Cast",
    "StopGradient",
    "EnsureShape",
    "ConcatV2",
    "Concatenate",
    "Pack",
    "Stack",
    "ReverseV2",
    "Flip",
}
_PICKING = {"StridedSlice", "GetItem", "Slice", "GatherV2", "Take", "Unpack", "Unstack", "Split", "SplitV"}
_BLIND = {"Shape", "Size", "Rank", "ZerosLike", "OnesLike"}  # to the values
_IN_USE: list[bool] = []  # until a first tensor is marked, there is nothing to look for


class Mark(NamedTuple):
    """A mark holds what is known of a tensor that descends from a GP layer's output."""

    owner: Any = None  # the layer, if this is its own output in training and it would like to see the targets
    strict: bool = True  # a layer from format 1 was not guarded past its own output, and its models must still run
    spoiled: bool = False  # by arithmetic that treated the means and the variances alike


def pack(mean: tf.Tensor, variance: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
    """Pack a mean and a variance (..., units), and a noise that broadcasts to them, as moments (..., units, 3)."""
    return tf.stack([mean, variance, noise + tf.zeros_like(mean)], -1)


def put(tensor: Any, mark: Mark | None) -> Any:
    """Mark a tensor, if there is a mark, and it is spoiled or the tensor has the shape of moments."""
    if mark is not None and (is_shaped(tensor) or (mark.spoiled and _is_tensor(tensor))):
        tensor.__dict__[_MARK] = mark
        _IN_USE[:] = [True]
    return tensor


def clear(tensor: Any) -> None:
    """Declare a tensor to be plain, whatever it descends from."""
    if _is_tensor(tensor):
        tensor.__dict__[_MARK] = None


def _is_tensor(value: Any) -> bool:
    return isinstance(value, (tf.Tensor, keras.KerasTensor))


def is_shaped(value: Any) -> bool:
    """Tell whether something is a tensor (batch, ..., units, 3)."""
    if not _is_tensor(value) or value.shape == tf.TensorShape(None):
        return False
    return len(value.shape) >= 3 and value.shape[-1] == 3


def _history(value: Any) -> tuple[str, list[Any]]:
    """Return the name of the op that made a tensor, and its operands."""
    if isinstance(value, keras.KerasTensor):
        operation, node, _ = getattr(value, "_keras_history", (None, 0, 0))
        if operation is None or isinstance(operation, keras.layers.Layer):
            return "", []
        return type(operation).__name__, keras.tree.flatten(operation._inbound_nodes[node].arguments.args)
    return (value.op.type, list(value.op.inputs)) if tf.is_symbolic_tensor(value) else ("", [])


def _inherited(value: Any, name: str, operands: list[Any]) -> Mark | None:
    """Return the mark of an op's result, once its operands have theirs."""
    found = [mark for each in operands if (mark := each.__dict__[_MARK]) and mark.strict]
    if not found or name in _BLIND:
        return None
    if name in _PICKING and not is_shaped(value):  # the means or the variances alone, as in `Mean()(gp(x) * 2)`
        return Mark(spoiled=True) if not is_shaped(operands[0]) else None
    # Arithmetic is deliberate if each operand tells the three apart.
    deliberate = name in _ARITHMETIC and all(tuple(getattr(x, "shape", ()))[-1:] == (3,) for x in _history(value)[1])
    kept = is_shaped(value) and (name in _KEEPING or name in _PICKING or deliberate)
    owner = found[0].owner if name in ("Identity", "Cast") else None
    return Mark(owner, spoiled=not kept or any(mark.spoiled for mark in found))


@tf.autograph.experimental.do_not_convert
def of(value: Any) -> Mark | None:
    """Return a tensor's mark, or that which follows from its history, or None for anything else."""
    if not (_IN_USE and _is_tensor(value)):
        return None
    waiting = [value]  # a history can be far deeper than Python's stack
    while waiting:
        if _MARK not in (top := waiting[-1]).__dict__:
            name, operands = _history(top)
            operands = list(filter(_is_tensor, operands))
            if unknown := [each for each in operands if _MARK not in each.__dict__]:
                waiting += unknown
                continue
            top.__dict__[_MARK] = _inherited(top, name, operands)
        waiting.pop()
    return value.__dict__[_MARK]


def is_moments(value: Any) -> bool:
    """Tell whether a tensor holds moments. If arithmetic has spoiled them, it is refused."""
    mark = of(value)
    if mark is not None and mark.spoiled:
        raise ValueError(
            "The output of a GP layer went through arithmetic that treats its means and variances alike, such as "
            "`gp(x) * 2` or a skip connection, so its variances are wrong. Use `keras_drgp.layers.Rescale`, `Add` "
            "or `Concatenate`, or take the means first with `keras_drgp.layers.Mean()`."
        )
    return mark is not None
