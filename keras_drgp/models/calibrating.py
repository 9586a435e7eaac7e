"""Calibrating the variance of a hybrid on held-out data."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_drgp.layers.losses import compare
from keras_drgp.recipes import calibration

_BATCH = 256


def _batches(x: Any, y: Any) -> list[tuple[Any, Any]]:
    if (y is None) != isinstance(x, tf.data.Dataset):
        raise ValueError("Calibration needs held-out inputs and targets, or one batched dataset of both.")
    dataset = (
        x
        if y is None
        else tf.data.Dataset.from_tensor_slices((tuple(x) if isinstance(x, list) else x, y)).batch(_BATCH)
    )
    return [batch[:2] for batch in dataset]


def calibrate(model: keras.Model, x: Any, y: Any = None) -> np.ndarray:
    """Scale a trained model's variances so that its intervals hold on data that it was not trained on.

    The factors go into the last GP layer's weights, so they are saved and exported. Training does not use them.

    Args:
        model: It must end in moments.
        x: Held-out inputs (batch, ..., channels), or a batched dataset of inputs and targets. For a sequence model,
            one long run with NaN for the first targets is best, since errors build up.
        y: The targets (batch, ..., units), unless `x` is a dataset. NaN is not measured.

    Returns:
        The factor on each output's variance, (units,).
    """
    batches, layers = _batches(x, y), [each for each in model._flatten_layers() if hasattr(each, "scale_variance")]
    inner = {id(each) for layer in layers for each in layer._flatten_layers(include_self=False)}
    if any(getattr(each, "stateful", False) for each in layers):
        raise ValueError("Calibrating would move a stateful layer's states. Calibrate a copy with `stateful=False`.")

    @tf.function(reduce_retracing=True, autograph=False)
    def scored(inputs: Any, targets: tf.Tensor) -> tf.Tensor:
        moments = model(inputs)
        error, variance, _, seen = compare(targets, moments)
        if (mask := getattr(moments, "_keras_mask", None)) is not None:
            seen *= tf.cast(mask, tf.float64)[..., None]
        return tf.reshape(tf.where(seen > 0, error / tf.sqrt(variance), np.float64(np.nan)), [-1, error.shape[-1]])

    def errors() -> np.ndarray:
        return np.concatenate([scored(*batch) for batch in batches])

    before = errors()
    if np.isnan(before).all(0).any():
        raise ValueError("Calibration needs a measured target of every output, and predictions that are not NaN.")
    factor = np.array([calibration.own_factor(each[~np.isnan(each)]) for each in before.T])
    for layer in (each for each in reversed(layers) if id(each) not in inner):  # which one is last shows in the output
        if getattr(layer, "units", len(factor)) == len(factor):
            layer.scale_variance(factor)
            if np.allclose(errors() * np.sqrt(factor), before, rtol=1e-4, atol=1e-6, equal_nan=True):
                return factor
            layer.scale_variance(1 / factor)
    raise ValueError(
        "The model's variance does not come from one last GP layer, so there is no place for a calibration. End it "
        "in a `SpectralGP`, after which only `Rescale` or the `Add` of a plain tensor may follow."
    )


class Calibration(keras.callbacks.Callback):
    """Calls `calibrate(model, x, y)` when training ends. List it after any callback that restores weights.

    Attributes:
        factor: What `calibrate` returned.
    """

    def __init__(self, x: Any, y: Any = None) -> None:
        super().__init__()
        _batches(x, y)  # a mistake shows now, and not after the training
        self._data, self.factor = (x, y), np.ones(0)

    def on_train_end(self, logs: Any = None) -> None:
        """Calibrate."""
        self.factor = calibrate(self.model, *self._data)
