"""Records cut into windows, for training on mini-batches."""

from typing import Any

import numpy as np
import tensorflow as tf

from keras_drgp.common import records
from keras_drgp.common.checks import check_count


def windows(
    u: Any,
    y: Any,
    length: int,
    *,
    stride: int = 1,
    warm_up: int = 0,
    batch_size: int = 32,
    shuffle: bool = True,
    seed: int | None = None,
) -> tf.data.Dataset:
    """A float64 dataset of (inputs, targets) batches, each (batch, length, channels), for Keras's `fit`.

    Args:
        u, y: One record (time, channels) or a list of them. No window crosses a border.
        length: The steps in a window.
        stride: The steps between the starts of two windows.
        warm_up: How many targets at the start of each window are NaN. `kd.losses` and `kd.metrics` skip them,
            so the model has that long to forget its starting state.
        batch_size: The windows in a batch.
        shuffle: Whether each epoch has a new order.
        seed: For that order.
    """
    found = records.pairs(u, y)
    length, stride = check_count("length", length), check_count("stride", stride)
    if check_count("warm_up", warm_up, 0) >= length:
        raise ValueError(f"`warm_up` ({warm_up}) must be less than `length` ({length}).")
    lengths = [len(each) for each in found.y]
    if min(lengths) < length:
        raise ValueError(f"A record has {min(lengths)} samples, which is less than `length` ({length}).")
    offsets = np.cumsum([0, *lengths[:-1]])
    starts = np.concatenate([at + np.arange(0, n - length + 1, stride) for at, n in zip(offsets, lengths, strict=True)])
    inputs, targets = (tf.constant(np.concatenate(parts)) for parts in found)
    blank = np.where(np.arange(length) < warm_up, np.nan, 0.0)[:, None]

    def cut(first: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        rows = first[:, None] + np.arange(length)
        return tf.gather(inputs, rows), tf.gather(targets, rows) + blank

    dataset = tf.data.Dataset.from_tensor_slices(starts)
    if shuffle:
        dataset = dataset.shuffle(len(starts), seed)
    return dataset.batch(check_count("batch_size", batch_size)).map(cut)
