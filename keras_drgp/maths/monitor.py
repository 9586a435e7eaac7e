"""What a model watches while it runs: how long ago it was corrected, how new its inputs are, and how its errors drift.

Each running quantity has a closed form over a whole sequence, and a plain one for a single step, which is what the
exports translate.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_drgp.maths import linalg, loop

PROTOTYPES = 32  # points that stand for the training data; each costs a product at every step
HORIZONS = (1, 8, 64, 512)  # steps since a measurement, at which the calibration has a factor
FADE = 0.99  # of a measurement's recency in a step, which float32 can follow past the last horizon
DRIFT_RATE = 0.05  # so that the drift statistic looks back over about 20 measurements
_FARTHEST = 5.0  # deviations that one error counts for, so that a lone spike raises no alarm


class Monitor(NamedTuple):
    """A monitor holds what is usual. Its V columns are the standardised inputs, and then the predicted outputs."""

    prototypes: Any  # (PROTOTYPES, V)
    whitening: Any  # under which held-out data lay within 1 of a prototype, (V, V)
    middle: Any  # of each input's range, (inputs,)
    reach: Any  # from there to the end of what counts as inside it, (inputs,)
    drift_limits: Any  # of the running mean of the errors and of their squares less 1, in deviations, (2, outputs)


def faded(before: tf.Tensor, values: Any, steps: Any, fade: float) -> tf.Tensor:
    """Fade the latest of the `values` (B, T, outputs) that is not NaN, ahead of each step and after the last."""
    times, factor = tf.range(steps + 1), linalg.constant(fade)
    unmeasured = before[:, None] * (factor ** tf.cast(times, tf.float64))[:, None]
    if values is None:
        return unmeasured
    if values.shape[1] == 1:
        return tf.concat([unmeasured[:, :1], tf.where(tf.math.is_nan(values), unmeasured[:, 1:], values)], 1)
    values = tf.transpose(tf.concat([before[:, None], values], 1), [0, 2, 1])
    latest = loop.latest(~tf.math.is_nan(values))
    held = tf.gather(values, tf.maximum(latest, 0), batch_dims=2)
    return tf.transpose(held * factor ** tf.cast(times - latest, tf.float64), [0, 2, 1])


def recency(before: tf.Tensor, y: Any, steps: Any, fade: float) -> tf.Tensor:
    """Return 1 just after a measurement in `y` (B, T, outputs), then fading, before each step and after the last."""
    return faded(before, None if y is None else tf.where(tf.math.is_nan(y), y, np.float64(1)), steps, fade)


def horizon_weights(recent: tf.Tensor) -> tf.Tensor:
    """Return each recency's weights (..., HORIZONS) on the calibration's factors, linear in the horizon's log."""
    horizon = 1 + tf.math.log(tf.maximum(recent, FADE ** (HORIZONS[-1] - 1))) / np.log(FADE)
    place = tf.math.log(horizon)[..., None] / np.log(HORIZONS[1])
    return tf.nn.relu(1 - tf.abs(place - np.arange(len(HORIZONS), dtype=np.float64)))


def wandered(recent: Any) -> Any:
    """Return the share of its variance that an unseen drift has regained since a measurement, for each recency.

    The drift is a first-order process that fades as the recency does.
    """
    return 1 - recent * recent


def novelty(monitor: Monitor, u: tf.Tensor, mean: tf.Tensor) -> tf.Tensor:
    """Return a novelty (B, T) that is above 1 where standardised inputs and outputs (B, T, ·) were not seen."""
    points, prototypes = tf.concat([u, mean], -1) @ monitor.whitening, monitor.prototypes @ monitor.whitening
    nearest = tf.reduce_min(tf.reduce_sum(tf.square(prototypes), -1) - points @ (2 * tf.transpose(prototypes)), -1)
    distance = tf.sqrt(tf.maximum(nearest + tf.reduce_sum(tf.square(points), -1), 1e-12))
    return tf.reduce_max(tf.concat([distance[..., None], tf.abs(u - monitor.middle) / monitor.reach], -1), -1)


def running_errors(before: tf.Tensor, errors: tf.Tensor) -> tf.Tensor:
    """Return the running means (B, T, 2 · outputs) of errors in deviations, and of their squares less 1.

    They stay as they are where an error is NaN.
    """
    missing = tf.math.is_nan(errors)
    errors = tf.minimum(tf.maximum(tf.where(missing, np.float64(0), errors), -_FARTHEST), _FARTHEST)
    values, seen = tf.concat([errors, tf.square(errors) - 1], -1), tf.tile(tf.cast(~missing, tf.float64), [1, 1, 2])
    if errors.shape[1] == 1:
        return before[:, None] + DRIFT_RATE * seen * (values - before[:, None])
    # The sum of terms that fade, through logarithms, for which all are first made positive.
    shift, faded = 2 * _FARTHEST, np.log1p(-DRIFT_RATE) * tf.cumsum(seen, 1)
    terms = tf.math.log(DRIFT_RATE * (values + shift)) - faded - 1e4 * (1 - seen)
    sums = tf.math.cumulative_logsumexp(tf.concat([tf.math.log(before + shift)[:, None], terms], 1), 1)
    return tf.exp(sums[:, 1:] + faded) - shift


def drift(monitor: Monitor, running: tf.Tensor) -> tf.Tensor:
    """Turn `running_errors` into a drift (B, T, outputs), which is above 1 where errors are not as they were."""
    bias, excess = tf.split(running, 2, -1)
    return tf.maximum(tf.abs(bias) / monitor.drift_limits[0], excess / monitor.drift_limits[1])
