"""Records as batches for Keras's `fit`: whole, cut into windows, or as windows to forecast from."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from keras_drgp.common import records
from keras_drgp.common.checks import check_count
from keras_drgp.identify.series import Series
from keras_drgp.layers import callers

# Their spans, and the function that cuts a batch of those from the records, with or without sample weights.
_Windows = tuple[np.ndarray, Callable[..., tuple[Any, ...]]]


def _for_either_loss(with_gaps: tf.data.Dataset, with_weights: tf.data.Dataset) -> tf.data.Dataset:
    """Return the first dataset, but give the second to a model with a stock loss, which NaN would ruin."""

    class Windows(type(with_gaps)):  # type: ignore[misc]
        def __iter__(self) -> Any:
            return iter(with_weights) if callers.running_loss() in ("squared", "stock") else super().__iter__()

        def repeat(self, *args: Any, **kwargs: Any) -> tf.data.Dataset:
            return _for_either_loss(super().repeat(*args, **kwargs), with_weights.repeat(*args, **kwargs))

    with_gaps.__class__ = Windows
    return with_gaps


def _spans(data: Series, steps: int, stride: int) -> np.ndarray:
    """Return the first row of each window, and the end of its record."""
    starts = [(each, range(each.start, max(each.stop - steps, each.start) + 1, stride)) for each in data.records]
    return np.array([(at, each.stop) for each, places in starts for at in places], np.int64)


def _check_length(data: Series, steps: int, name: str) -> None:
    if (shortest := min(each.stop - each.start for each in data.records)) < steps:
        raise ValueError(f"A record has {shortest} samples, which is less than {name} ({steps}).")


def _targets(scored: tf.Tensor, filled: tf.Tensor, weighted: bool) -> tuple[tf.Tensor, ...]:
    """Return the targets with NaN where they are not scored, or filled in and followed by their sample weights."""
    if not weighted:
        return (scored,)
    counted = tf.cast(~tf.reduce_any(tf.math.is_nan(scored), -1), tf.float32)
    return filled, tf.math.divide_no_nan(counted, tf.reduce_mean(counted))


def _simulating(data: Series, length: int | None, stride: int, warm_up: int, measured: bool) -> _Windows:
    """Return windows with a target at each step."""
    steps = max(each.stop - each.start for each in data.records) if length is None else check_count("length", length)
    if check_count("warm_up", warm_up, 0) >= steps:
        raise ValueError(f"`warm_up` ({warm_up}) must be less than `length` ({steps}).")
    if length is not None:
        _check_length(data, steps, "`length`")
    inputs, targets, filled = map(tf.constant, (data.u, data.y, data.filled()))
    places, gap = np.arange(steps), np.float64(np.nan)

    def cut(span: tf.Tensor, weighted: bool) -> tuple[Any, ...]:
        rows = span[:, :1] + places
        inside, rows = (rows < span[:, 1:])[..., None], tf.minimum(rows, span[:, 1:] - 1)
        x, known = tf.gather(inputs, rows), tf.where(inside, tf.gather(targets, rows), gap)
        scored = tf.where(places[:, None] < warm_up, gap, known)
        x = (x, tf.where(places[:, None] < warm_up, known, gap)) if measured else x
        return x, *_targets(scored, tf.gather(filled, rows), weighted)

    return _spans(data, steps, stride), cut


def _forecasting(data: Series, past: int, ahead: int, stride: int) -> _Windows:
    """Return windows whose last steps are the targets.

    Gaps are held, since interpolating would use later measurements.
    """
    _check_length(data, past + ahead, "`past` + `ahead`")
    rows = np.arange(len(data))[:, None]
    latest = np.maximum.accumulate(np.where(np.isnan(data.y) & (data.age[:, None] > 0), 0, rows))
    held, spans = np.take_along_axis(data.y, latest, 0), _spans(data, past + ahead, stride)
    spans = spans[~np.isnan(held[spans[:, 0]]).any(1)]
    if not len(spans):
        raise ValueError("No window begins after each output has been measured once. Use a smaller `past`.")
    inputs, outputs, targets, filled = map(tf.constant, (data.u, held, data.y, data.filled()))
    places = np.arange(past + ahead)

    def cut(span: tf.Tensor, weighted: bool) -> tuple[Any, ...]:
        rows = span[:, :1] + places
        measured = tf.gather(outputs, span[:, :1] + np.minimum(places, past - 1))
        flag = tf.zeros_like(measured[..., :1]) + 1.0 * (places >= past)[:, None]
        x = tf.concat([tf.gather(inputs, rows), measured, flag], -1)
        return x, *_targets(tf.gather(targets, rows[:, past:]), tf.gather(filled, rows[:, past:]), weighted)

    return spans, cut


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
    past: int | None = None,
    ahead: int = 1,
) -> tf.data.Dataset:
    """Turn records into a dataset for Keras's `fit`, which scores neither missing outputs nor a window's warm-up.

    With `past`, the windows are for forecasting. Each has `past` measured steps and then the `ahead` steps whose
    outputs are the targets. Its channels are the inputs, which are known ahead too; the outputs, of which the last
    measured one is held in the steps ahead and in any gap; and a flag that is 1 in the steps ahead.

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
            else gets NaN. Say True if you distribute the dataset, or transform it other than by `repeat`.
        measured: Whether the inputs are a pair: `u`, and the outputs of the warm-up with NaN after it. Pass those
            to a layer as `measured`, and it estimates each window's state.
        past: The measured steps of a window to forecast from. It takes the place of `length` and `warm_up`.
        ahead: The steps that are forecast after those.

    Returns:
        Batches of float64 inputs and targets, each (batch, length, channels). With `past`, the inputs are (batch,
        past + ahead, inputs + outputs + 1) and the targets (batch, ahead, outputs). Inside a strategy's scope, windows
        are repeated as far as is needed to give each replica an equal part of the first batch.

    Raises:
        ValueError: If a record is shorter than a window, or `warm_up` leaves nothing to score.

    Example:
        >>> inputs, targets, weights = next(iter(kd.windows(u, y, 50, warm_up=10, weights=True)))
        >>> inputs.shape, weights.shape
        (TensorShape([32, 50, 1]), TensorShape([32, 50]))
    """
    data, stride = Series.join(*records.pairs(u, y)), check_count("stride", stride)
    if past is None:
        if ahead != 1:
            raise ValueError("`ahead` needs `past`, the number of measured steps that each forecast starts from.")
        spans, cut = _simulating(data, length, stride, warm_up, measured)
    else:
        if length is not None or warm_up or measured:
            raise ValueError("`past` takes the place of `length`, `warm_up` and `measured`. Leave those out.")
        spans, cut = _forecasting(data, check_count("past", past), check_count("ahead", ahead), stride)
    if len(spans) < check_count("batch_size", batch_size):  # Keras fails unless the first batch divides evenly
        replicas = tf.distribute.get_strategy().num_replicas_in_sync
        spans = np.resize(spans, (len(spans) + -len(spans) % replicas, 2))
    starts = tf.data.Dataset.from_tensor_slices(spans)
    starts = (starts.shuffle(len(spans), seed) if shuffle else starts).batch(batch_size)
    as_it_is = tf.autograph.experimental.do_not_convert
    with_gaps, with_weights = (starts.map(as_it_is(functools.partial(cut, weighted=each))) for each in (False, True))
    return _for_either_loss(with_gaps, with_weights) if weights is None else with_weights if weights else with_gaps
