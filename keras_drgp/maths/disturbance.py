"""The disturbance that a mixture's last one-step errors foretell, which corrects its next prediction.

Its table (lags + 1, outputs) holds the weights on those errors, and then the share of the variance that they leave.
Its state (B, (lags + 1) · outputs) holds the errors, newest first and 0 where there was none, and then the
correction. After a gap in the measurements, the correction is 0 until there are errors for all lags again.
"""

from typing import Any

import numpy as np
import tensorflow as tf

from keras_drgp.maths import monitor

FADE = 0.85  # of the correction in a step without a measurement, so that a long forecast is that of the members


def states(table: tf.Tensor, first: tf.Tensor, errors: Any, steps: Any) -> tf.Tensor:
    """Return the state ahead of each step and after the last, (B, T + 1, ·).

    `errors` (B, T, outputs) are NaN where there is no measurement, or None if there is none at all.
    """
    lags, outputs = table.shape[0] - 1, table.shape[1]
    past, correction = tf.reshape(first[:, :-outputs], [-1, lags, outputs]), first[:, -outputs:]
    if errors is None:
        series = tf.pad(past[:, ::-1], [[0, 0], [0, steps], [0, 0]])
    else:
        series = tf.concat([past[:, ::-1], tf.where(tf.math.is_nan(errors), np.float64(0), errors)], 1)
    recent = tf.concat([series[:, lags - 1 - lag : lags + steps - lag] for lag in range(lags)], -1)
    foretold = None
    if errors is not None:
        terms = tf.split(recent[:, 1:] * tf.reshape(table[:-1], [-1]), lags, -1)
        foretold = tf.where(tf.math.is_nan(errors), errors, sum(terms) * _complete(recent[:, 1:], lags))
    return tf.concat([recent, monitor.faded(correction, foretold, steps, FADE)], -1)


def _complete(recent: tf.Tensor, lags: int) -> tf.Tensor:
    """Return 1 where an output has an error for every lag, and else 0."""
    present = tf.split(tf.cast(tf.abs(recent) > 0, tf.float64), lags, -1)
    return tf.cast(sum(present) > lags - 0.5, tf.float64)


def effect(table: tf.Tensor, ahead: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return what the states `ahead` of some steps (B, T, ·) add to their means, and the factors on their variances."""
    lags, outputs = table.shape[0] - 1, table.shape[1]
    return ahead[..., -outputs:], 1 + (table[-1] - 1) * _complete(ahead[..., :-outputs], lags)
