"""A Keras model's inputs and output, as every export names and shapes them."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import keras
import tensorflow as tf

from keras_drgp.layers import plain, terms
from keras_drgp.models.predicting import moments_of


class Inputs(NamedTuple):
    """This describes a model's inputs. One alone is called "u", and several have their own names."""

    shapes: dict[str, tuple[int | None, ...]]  # without the batch
    structure: Any  # their names, nested as the model takes them

    def packed(self, tensors: Sequence[tf.Tensor]) -> Any:
        """Pack tensors that are in the order of `shapes` as the model takes them."""
        return keras.tree.pack_sequence_as(self.structure, list(tensors))


def _symbolic_inputs(model: keras.Model) -> Any:
    if isinstance(model, keras.Function):
        return model.input
    if hasattr(model, "input_shape"):
        return keras.tree.map_shape_structure(keras.KerasTensor, model.input_shape)
    first = (model.get_build_config() or {}).get("input_shape")
    if not first:
        return None
    # A subclassed model only knows the shapes that it first met, so all but the channels are left open.
    return keras.tree.map_shape_structure(lambda x: keras.KerasTensor((*[None] * (len(x) - 1), x[-1])), first)


def inputs_of(model: keras.Model) -> Inputs:
    """Describe the inputs of a built model.

    An open length is that of the windows which a layer in it is adapted to, if any.
    """
    given = _symbolic_inputs(model) if model.built else None
    tensors = [] if given is None else keras.tree.flatten(given)
    if not tensors or not all(len(x.shape) > 1 and x.shape[-1] for x in tensors):
        raise ValueError("`export` needs a built model with known channels. Give it an `Input`, or call it first.")
    if len(tensors) == 1:
        names = ["u"]
    elif isinstance(given, dict) and len(given) == len(tensors):
        names = keras.tree.flatten({key: key for key in given})
    elif isinstance(model, keras.Function):
        names = [x.name for x in tensors]
    else:
        names = [f"u_{place + 1}" for place in range(len(tensors))]
    lengths = [each.window_length() for each in model._flatten_layers() if hasattr(each, "window_length")]
    length = max(lengths, default=0) or None
    shapes = [(x.shape[1] or length, x.shape[2]) if len(x.shape) == 3 else tuple(x.shape[1:]) for x in tensors]
    return Inputs(dict(zip(names, shapes, strict=True)), keras.tree.pack_sequence_as(given, names))


@contextlib.contextmanager
def exporting() -> Iterator[None]:
    """Make the layers that are called in this context work out their variances, and add no terms."""
    with plain.variances_wanted(), terms.suppressed():
        yield


def results(model: keras.Model, output: Any) -> dict[str, tf.Tensor]:
    """Return the mean, and any variance, of the output that a model has just given inside `exporting`."""
    if (found := moments_of(model, output)) is not None:
        return {"mean": found[0], "variance": found[1].variance}
    if not tf.is_tensor(output):
        raise ValueError("`export` needs a model with one output tensor.")
    return {"mean": output}


@contextlib.contextmanager
def stock_layers_with(model: keras.Model, **settings: Any) -> Iterator[None]:
    """Set the attributes of these names in this context, on those of a model's layers that have them."""
    before = [(x, name, getattr(x, name)) for x in model._flatten_layers() for name in settings if hasattr(x, name)]
    try:
        for layer, name, _ in before:
            setattr(layer, name, settings[name])
        yield
    finally:
        for layer, name, value in before:
            setattr(layer, name, value)
