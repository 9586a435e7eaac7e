"""What Keras does not tell a layer: which loss it is trained on, and which wrapper calls it.

Both are read from the call stack while a graph is traced, so that no method of Keras's has to be replaced.
"""

import inspect
from collections.abc import Iterator
from types import FrameType
from typing import Any

import keras

_SQUARED = ("mse", "mean_squared_error", "meansquarederror")
_CONVERTERS = ("keras.src.export.litert", "keras.src.export.onnx", "keras.src.export.openvino")
USE_ONNX = (
    "GP layers keep their states and variances in float64, which LiteRT's built-in ops and Keras's converters lack. "
    'Use `keras_drgp.export(model, "model.onnx", format="onnx")`, or `format="c"` for a small device.'
)


def _frames() -> Iterator[FrameType]:
    """Yield the running calls, innermost first."""
    frame = inspect.currentframe()
    while frame is not None and (frame := frame.f_back) is not None:
        yield frame


def enclosing(kind: type) -> list[Any]:
    """Return the objects of a class whose methods are running, innermost first."""
    methods = (each for each in _frames() if "self" in each.f_code.co_varnames + each.f_code.co_cellvars)
    return [owner for each in methods if isinstance(owner := each.f_locals.get("self"), kind)]


def refuse_converters() -> None:
    """Refuse Keras's own converters, which end in a file that needs TensorFlow's ops, or in an obscure error."""
    if any(each.f_globals.get("__name__") in _CONVERTERS for each in _frames()):
        raise ValueError(f"This export cannot hold a GP layer. {USE_ONNX}")


def may_compile(training: bool | None) -> bool:
    """Tell whether a call is part of training, `evaluate` or `predict`. Any other may be traced for an export."""
    return bool(training) or any(each.f_code.co_name in ("test_step", "predict_step") for each in _frames())


def loss_kind(loss: Any) -> str:
    """Classify what `compile` was given: "squared", "bound", another "stock" loss, or one of the user's "own"."""
    each = keras.tree.flatten(loss)
    if any(type(x).__name__ == "GaussianNLL" for x in each):
        return "bound"
    if all((x if isinstance(x, str) else getattr(x, "__name__", type(x).__name__)).lower() in _SQUARED for x in each):
        return "squared"
    return (
        "stock"
        if all(isinstance(x, str) or str(getattr(x, "__module__", "")).startswith("keras.") for x in each)
        else "own"
    )


def running_loss() -> str | None:
    """Return the `loss_kind` of the outermost compiled model that is running, or None in a loop of the user's own."""
    losses = [model.loss for model in enclosing(keras.Model) if getattr(model, "loss", None) is not None]
    return loss_kind(losses[-1]) if losses else None
