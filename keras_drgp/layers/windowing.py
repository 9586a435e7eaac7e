"""Records as batches for Keras's `fit`: whole, or cut into windows."""

import functools
from typing import Any

import numpy as np
import tensorflow as tf

from keras_drgp.common import records
from keras_drgp.common.checks import check_count
from keras_drgp.layers import callers
from keras_drgp.training.series import Series


def _for_either_loss(with_gaps: tf.data.Dataset, with_weights: tf.data.Dataset) -> tf.data.Dataset:
    """The first dataset, except to a model with a stock loss, which NaN would ruin: that gets the second."""

    class Windows(type(with_gaps)):  # type: ignore[misc]
        def __iter__(self) -> Any:
            return iter(with_weights) if callers.running_loss() in ("squared", "stock") else super().__iter__()

    with_gaps.__class__ = Windows
    return with_gaps


def windows(
    u: Any,
    y: Any,
    length: int | None = None,
    *,
    stride: int = 1,
    warm_up: int = 0,
    batch_size: int = 32,
    shuffle: bool = True,
    seed: int | None = None,
    weights: bool | None = None,
    measured: bool = False,
) -> tf.data.Dataset:
    """Records as a dataset for Keras's `fit`, which scores neither missing outputs nor a window's warm-up.

    Args:
        u: One record (time, inputs) or a list of them. No window crosses a border.
        y: The outputs (time, outputs), likewise. NaN is a missing measurement.
        length: The steps in a window. By default each record is one, so that no window lacks the state that the
            samples before it left. Shorter records are padded at their end.
        stride: The steps between the starts of two windows.
        warm_up: How many targets at the start of each window are not scored, while the model forgets its start.
        batch_size: The windows in a batch.
        shuffle: Whether each epoch has a new order.
        seed: For that order.
        weights: How targets are left out. With True, each batch has sample weights (batch, length) as well, which
            any loss follows; a step that lacks one output then counts for none. With False those targets are NaN,
            which `kd.losses` and `kd.metrics` skip. By default a model with a stock loss gets weights, and all
            else gets NaN. Say True if you transform or distribute the dataset.
        measured: Whether the inputs are a pair: `u`, and the outputs of the warm-up with NaN after it. Pass those
            to a layer as `measured`, and it estimates each window's state.

    Returns:
        Batches of float64 inputs and targets, each (batch, length, channels).

    Raises:
        ValueError: If a record is shorter than `length`, or `warm_up` leaves nothing to score.

    Example:
        >>> inputs, targets, weights = next(iter(kd.windows(u, y, 50, warm_up=10, weights=True)))
        >>> inputs.shape, weights.shape
        (TensorShape([32, 50, 1]), TensorShape([32, 50]))
    """
    data = Series.join(*records.pairs(u, y))
    sizes = [each.stop - each.start for each in data.records]
    steps, stride = max(sizes) if length is None else check_count("length", length), check_count("stride", stride)
    if check_count("warm_up", warm_up, 0) >= steps:
        raise ValueError(f"`warm_up` ({warm_up}) must be less than `length` ({steps}).")
    if length is not None and min(sizes) < steps:
        raise ValueError(f"A record has {min(sizes)} samples, which is less than `length` ({steps}).")
    spans = [
        (at, each.stop)
        for each in data.records
        for at in range(each.start, max(each.stop - steps, each.start) + 1, stride)
    ]
    inputs, targets, filled = map(tf.constant, (data.u, data.y, data.filled()))
    places, gap = np.arange(steps), np.float64(np.nan)

    def cut(span: tf.Tensor, weighted: bool) -> tuple[Any, ...]:
        rows = span[:, :1] + places
        inside, rows = (rows < span[:, 1:])[..., None], tf.minimum(rows, span[:, 1:] - 1)
        x, known = tf.gather(inputs, rows), tf.where(inside, tf.gather(targets, rows), gap)
        scored = tf.where(places[:, None] < warm_up, gap, known)
        x = (x, tf.where(places[:, None] < warm_up, known, gap)) if measured else x
        if not weighted:
            return x, scored
        counted = tf.cast(~tf.reduce_any(tf.math.is_nan(scored), -1), tf.float32)
        return x, tf.gather(filled, rows), tf.math.divide_no_nan(counted, tf.reduce_mean(counted))

    starts = tf.data.Dataset.from_tensor_slices(np.array(spans, np.int64))
    starts = (starts.shuffle(len(spans), seed) if shuffle else starts).batch(check_count("batch_size", batch_size))
    as_it_is = tf.autograph.experimental.do_not_convert
    with_gaps, with_weights = (starts.map(as_it_is(functools.partial(cut, weighted=each))) for each in (False, True))
    return _for_either_loss(with_gaps, with_weights) if weights is None else with_weights if weights else with_gaps
