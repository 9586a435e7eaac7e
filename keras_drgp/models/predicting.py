"""The error bars of any Keras model that ends in a GP layer: getting them, and calibrating them."""

import warnings
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_drgp.common import records
from keras_drgp.common.results import Simulation
from keras_drgp.layers import callers, plain, terms
from keras_drgp.layers.packed import marks
from keras_drgp.models import updating
from keras_drgp.recipes import calibration

_BATCH = 256


def moments_of(output: Any) -> tuple[tf.Tensor, tf.Tensor] | None:
    """The mean and variance in a model's output, which was made with variances wanted; None if it has none."""
    if tf.is_tensor(output) and marks.is_moments(output):
        return output[..., 0], output[..., 1]
    found = (
        plain.origin(output)
        if tf.is_tensor(output) or (isinstance(output, (list, tuple)) and len(output) == 2)
        else None
    )
    return None if found is None else (keras.tree.flatten(output)[0], found.variance)


def _traced(model: keras.Model) -> Any:
    """A function from a batch of inputs to its mean, variance and mask."""

    def moments(inputs: Any) -> list[tf.Tensor]:
        with plain.variances_wanted(), terms.suppressed():
            output = model(list(inputs) if isinstance(inputs, tuple) else inputs)
        if (found := moments_of(output)) is None:
            raise ValueError(
                "Error bars need a model whose one output comes straight from a GP layer. Move any stock layer that "
                "follows the last GP layer below it. A GP layer needs no `TimeDistributed`, and `ModalGP`, "
                "`StateSpaceGP` and `DeepRecurrentGP` take and give your own units once they are adapted."
            )
        mask = getattr(keras.tree.flatten(output)[0], "_keras_mask", None)
        seen = tf.ones_like(found[0][..., 0]) if mask is None else mask
        return [tf.cast(x, tf.float64) for x in (*found, seen)]

    return tf.function(moments, reduce_retracing=True, autograph=False)


def _batches(x: Any, y: Any = None, size: int = _BATCH) -> Iterator[tuple[Any, ...]]:
    """Of inputs, then perhaps targets, then perhaps weights."""
    if not isinstance(x, tf.data.Dataset):
        several = isinstance(x, (list, tuple)) and all(hasattr(each, "shape") for each in x)
        inputs = (
            keras.tree.map_structure(np.asarray, tuple(x) if several else x)
            if several or isinstance(x, dict)
            else np.asarray(x)
        )
        x = tf.data.Dataset.from_tensor_slices((inputs,) if y is None else (inputs, np.asarray(y))).batch(size)
    return (batch if isinstance(batch, tuple) else (batch,) for batch in x)


def predict(model: keras.Model, x: Any, *, batch_size: int = _BATCH) -> Simulation:
    """A model's predictions with their error bars, whichever form of output its last GP layer has.

    The mean is that of `model.predict`. The variance passes through consecutive GP layers, also those that return
    only their mean; a stock layer between two of them drops what came before it.

    Args:
        model: A Keras model whose output comes straight from a GP layer.
        x: Its inputs (batch, ..., channels), or a batched dataset.
        batch_size: How many go through at a time.

    Returns:
        A `Simulation`, whose `mean`, `variance` and `interval()` have the shape (batch, ..., units).

    Raises:
        ValueError: If a stock layer or arithmetic follows the last GP layer.

    Example:
        >>> network = keras.Sequential([keras.Input((None, 1)), kd.layers.ModalGP(1)])
        >>> low, high = kd.predict(network, u[None, :20]).interval(0.95)
        >>> low.shape
        (1, 20, 1)
    """
    moments = _traced(model)
    mean, variance = map(
        np.concatenate, zip(*(moments(batch[0])[:2] for batch in _batches(x, None, batch_size)), strict=True)
    )
    calibrated = any(np.any(each.numpy()) for each in model.weights if each.name == "log_calibration")
    if getattr(model, "loss", None) is not None and callers.loss_kind(model.loss) == "stock" and not calibrated:
        warnings.warn(
            "Only a squared error teaches a GP layer its noise. Set the error bars with `kd.calibrate`.", stacklevel=2
        )
    return Simulation(mean, variance)


def _check_held_out(x: Any, y: Any) -> None:
    if (y is None) != isinstance(x, tf.data.Dataset):
        raise ValueError("Calibration needs held-out inputs and targets, or one batched dataset of both.")


def calibrate(model: keras.Model, x: Any, y: Any = None) -> np.ndarray:
    """Scale a trained model's variances so that its intervals hold on data that it was not trained on.

    The factors go into the last GP layer's weights, so they are saved and exported. Training does not use them.

    Args:
        model: A Keras model whose output comes straight from a GP layer, or a fitted `DRGP`.
        x: Held-out inputs (batch, ..., channels), or a batched dataset of inputs and targets. For a sequence model,
            one long run with NaN for the first targets is best, since errors build up. A `DRGP` takes records
            (time, inputs) as its `fit` does, and gets a new factor for each horizon.
        y: The targets (batch, ..., units), unless `x` is a dataset. NaN is not measured.

    Returns:
        The factor by which each output's variance changed, (units,). For a `DRGP`, that of a long simulation.

    Raises:
        ValueError: If an output has no target, or the variance does not come from one last GP layer.

    Example:
        >>> network = keras.Sequential([keras.Input((None, 1)), kd.layers.ModalGP(1)])
        >>> kd.calibrate(network, u[None], y[None]).shape
        (1,)
    """
    if hasattr(model, "simulate"):
        simulator = model._simulator()
        channels = simulator.layout.inputs, simulator.layout.outputs
        return updating.recalibrate(model, records.pairs(x, y, channels, simulator.names))
    _check_held_out(x, y)
    batches, layers = (
        list(_batches(x, y)),
        [each for each in model._flatten_layers() if hasattr(each, "scale_variance")],
    )
    inner = {id(each) for layer in layers for each in layer._flatten_layers(include_self=False)}
    if any(getattr(each, "stateful", False) for each in layers):
        raise ValueError("Calibrating would move a stateful layer's states. Calibrate a copy with `stateful=False`.")
    moments = _traced(model)

    def scaled_errors(inputs: Any, targets: Any, weights: Any = 1.0) -> np.ndarray:
        mean, variance, seen = map(np.asarray, moments(inputs))
        if np.shape(targets) not in (mean.shape, mean.shape[: -(mean.shape[-1] == 1)]):
            raise ValueError(
                f"The targets have shape {np.shape(targets)}, but the model's means have shape {mean.shape}."
            )
        seen = (seen.T * np.asarray(weights).T).T[..., None] > 0
        return np.where(seen, (np.reshape(targets, mean.shape) - mean) / np.sqrt(variance), np.nan).reshape(
            -1, mean.shape[-1]
        )

    def errors() -> np.ndarray:
        return np.concatenate([scaled_errors(*batch) for batch in batches])

    before = errors()
    if np.isnan(before).all(0).any():
        raise ValueError("Calibration needs a measured target of every output, and predictions that are not NaN.")
    factor = np.array([calibration.variance_scale(each[~np.isnan(each)])[0] for each in before.T])
    for layer in (each for each in reversed(layers) if id(each) not in inner):  # which one is last shows in the output
        if getattr(layer, "units", len(factor)) == len(factor):
            layer.scale_variance(factor)
            if np.allclose(errors() * np.sqrt(factor), before, rtol=1e-4, atol=1e-6, equal_nan=True):
                return factor
            layer.scale_variance(1 / factor)
    raise ValueError(
        "The model's variance does not come from one last GP layer, so there is no place for a calibration. End it "
        "in one, after which only `Rescale` or the `Add` of a plain tensor may follow."
    )


class Calibration(keras.callbacks.Callback):
    """Calls `calibrate(model, x, y)` when training ends. List it after any callback that restores weights.

    Args:
        x: Held-out inputs (batch, ..., channels), or a batched dataset of inputs and targets.
        y: The targets, unless `x` is a dataset. NaN is not measured.

    Attributes:
        factor: What `calibrate` returned.

    Raises:
        ValueError: If there are no targets.

    Example:
        >>> callbacks = [kd.Calibration(u_test[None], y_test[None])]
    """

    def __init__(self, x: Any, y: Any = None) -> None:
        super().__init__()
        _check_held_out(x, y)  # a mistake shows now, and not after the training
        next(_batches(x, y))
        self._data, self.factor = (x, y), np.ones(0)

    def on_train_end(self, logs: Any = None) -> None:
        """Calibrate."""
        self.factor = calibrate(self.model, *self._data)
