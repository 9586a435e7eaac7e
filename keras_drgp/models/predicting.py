"""The error bars of any Keras model that ends in a GP layer."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from keras_drgp.common.results import Simulation
from keras_drgp.layers import callers, plain, tail, terms
from keras_drgp.layers.packed import marks

_BATCH = 256
_GRAPH = "_keras_drgp_graph"


def moments_of(model: Any, output: Any) -> tuple[tf.Tensor, plain.Origin] | None:
    """Return the mean in an output that a model has just given with variances wanted, and its origin with the variance.

    It is None for an output without a variance.
    """
    if tf.is_tensor(output) and marks.is_moments(output):
        return output[..., 0], plain.Origin((), output[..., 1])
    if not (tf.is_tensor(output) or (isinstance(output, (list, tuple)) and len(output) == 2)):
        return None
    origin = tail.origin(model, output)
    return None if origin is None else (keras.tree.flatten(output)[0], origin)


class Batch(NamedTuple):
    """This holds what a model gives for a batch. All but the last have the shape of its output."""

    mean: Any
    variance: Any
    seen: Any  # 0 where it is masked
    unit: Any  # of the last GP layer, that each entry comes from
    apart: Any  # for each mixture, innermost first, each member's distance from the mean


class _Graph:
    """This holds a model's traced function from a batch of inputs to a `Batch`.

    Attributes:
        mixtures: The layers that `Batch.apart` is about, once it has been called.
        units: Likewise, how many the last GP layer has.
    """

    def __init__(self, model: keras.Model) -> None:
        self._model, self._function = model, tf.function(self._moments, reduce_retracing=True, autograph=False)
        self._traced_with: list[Any] = []
        self.mixtures: list[Any] = []
        self.units = 0

    def _moments(self, inputs: Any) -> Batch:
        with plain.variances_wanted(), terms.suppressed():
            output = self._model(list(inputs) if isinstance(inputs, tuple) else inputs)
            found = moments_of(self._model, output)
        if found is None:
            raise ValueError(
                "Error bars need a model whose one output comes straight from a GP layer, or from that through "
                f"{tail.NAMES}. Move any other layer below the last GP layer. A GP layer needs no `TimeDistributed`, "
                "and one that is adapted takes and gives your own units."
            )
        mean, origin = tf.cast(found[0], tf.float64), found[1]
        mask, seen = getattr(keras.tree.flatten(output)[0], "_keras_mask", None), tf.ones_like(mean)
        if mask is not None:
            seen *= tf.cast(mask, tf.float64)[(..., *[None] * (mean.shape.rank - mask.shape.rank))]
        unit, self.units = origin.units or (tail.units_of([], mean), mean.shape[-1])
        self.mixtures = [layer for layer, _ in origin.mixtures]
        return Batch(mean, tf.cast(origin.variance, tf.float64), seen, unit, [x for _, x in origin.mixtures])

    def _baked_in(self) -> list[Any]:
        """Return what a graph does not read afresh: the layers, their variables and their plain attributes."""
        layers = self._model._flatten_layers()
        settings = [x for each in layers for x in vars(each).values() if isinstance(x, (tf.Tensor, str, int, float))]
        return [*layers, *self._model.weights, *settings]

    def is_current(self, model: keras.Model) -> bool:
        """Tell whether the graph still computes what this model does."""
        now = self._baked_in()
        return model is self._model and list(map(id, now)) == list(map(id, self._traced_with))

    def __call__(self, inputs: Any) -> Batch:
        found = self._function(inputs)
        self._traced_with = self._baked_in()
        return Batch._make(tf.nest.map_structure(np.asarray, found))


def graph_of(model: keras.Model) -> _Graph:
    """Return a model's graph, which is kept on the model so that it is freed with it."""
    graph = vars(model).get(_GRAPH)
    if graph is None or not graph.is_current(model):
        graph = vars(model)[_GRAPH] = _Graph(model)
    return graph


def batches_of(x: Any, y: Any = None, size: int = _BATCH) -> Iterator[tuple[Any, ...]]:
    """Yield batches of inputs, then perhaps targets, then perhaps weights."""
    if not isinstance(x, tf.data.Dataset):
        several = isinstance(x, (list, tuple)) and all(hasattr(each, "shape") for each in x)
        inputs = (
            keras.tree.map_structure(np.asarray, tuple(x) if several else x)
            if several or isinstance(x, dict)
            else np.asarray(x)
        )
        x = tf.data.Dataset.from_tensor_slices((inputs,) if y is None else (inputs, np.asarray(y))).batch(size)
    return (batch if isinstance(batch, tuple) else (batch,) for batch in x)


def _why_not_finite(model: keras.Model, inputs: Any) -> str:
    if not all(np.isfinite(each.numpy()).all() for each in model.weights if "float" in each.dtype):
        return "Some weights are not finite, so training has diverged. Train again, with Adam or a lower rate."
    given = (np.asarray(each) for each in keras.tree.flatten(inputs))
    if not all(np.isfinite(each).all() for each in given if each.dtype.kind == "f"):
        return "The inputs hold NaN or infinity. Fill those in, or mask them."
    return "They have overflowed. Check the inputs' units, and give the last layer a wider `dtype`."


def not_finite(model: keras.Model, inputs: Any, found: Batch) -> str | None:
    """Return what to say if a prediction that is not masked is not finite."""
    if not np.any((found.seen > 0) & ~(np.isfinite(found.mean) & np.isfinite(found.variance))):
        return None
    return f"Some predictions are NaN or infinite. {_why_not_finite(model, inputs)}"


def predict(model: keras.Model, x: Any, *, batch_size: int = _BATCH) -> Simulation:
    """Return a model's predictions with their error bars, whichever form of output its last GP layer has.

    The mean is that of `model.predict`. The variance passes through consecutive GP layers, also those that return
    only their mean; a stock layer between two of them drops what came before it. After the last, it passes through
    layers that only rescale or rearrange, such as `Rescaling`, `Normalization` and `Reshape`. It warns if a result is
    not finite.

    Args:
        model: A Keras model that ends in a GP layer, or in such layers after one.
        x: Its inputs (batch, ..., channels), or a batched dataset.
        batch_size: How many go through at a time.

    Returns:
        A `Simulation`, whose `mean`, `variance` and `interval()` have the shape (batch, ..., units).

    Raises:
        ValueError: If another layer or arithmetic follows the last GP layer.

    Example:
        >>> network = keras.Sequential([keras.Input((None, 1)), kd.layers.ModalGP(1)])
        >>> low, high = kd.predict(network, u[None, :20]).interval(0.95)
        >>> low.shape
        (1, 20, 1)
    """
    graph, parts, problem = graph_of(model), [], None
    for inputs, *_ in batches_of(x, None, batch_size):
        found = graph(inputs)
        parts.append(found[:2])
        problem = problem or not_finite(model, inputs, found)
    if not parts:
        raise ValueError("There are no inputs to predict from.")
    if problem:
        warnings.warn(problem, stacklevel=2)
    mean, variance = map(np.concatenate, zip(*parts, strict=True))
    calibrated = any(np.any(each.numpy()) for each in model.weights if each.name == "log_calibration")
    if getattr(model, "loss", None) is not None and callers.loss_kind(model.loss) == "stock" and not calibrated:
        warnings.warn(
            "Only a squared error teaches a GP layer its noise. Set the error bars with `kd.calibrate`.", stacklevel=2
        )
    return Simulation(mean, variance)
