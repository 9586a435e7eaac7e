"""Gated states: s[t] = s[t − 1] + leak[t] · (level[t] − s[t − 1]), with leak = sigmoid(speed).

A GP of the inputs gives the speeds and the levels, so an input can change a time constant as well as a gain. A state
stays between its start and its levels, whatever the weights. No gate reads the gated states beside it, so that a
whole sequence takes a scan of logarithmic depth.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from keras_drgp.maths import convolution
from keras_drgp.maths.gaussians import Answer, Query, Rule


def _scanned(leak: tf.Tensor, gain: tf.Tensor, first: tf.Tensor) -> tf.Tensor:
    """Solve s[t] = (1 − leak[t]) · s[t − 1] + gain[t] along axis 2 of (K, B, T, G), from s = `first` (K, B, 1, G).

    It adds up the leaks, since float32 cannot tell a product of slow poles from 1.
    """

    def combine(reach: Any, leak: tf.Tensor, gain: tf.Tensor) -> tuple[tf.Tensor, ...]:
        kept = 1 - leak
        return tuple(x + kept * convolution.shifted(x, reach) for x in (leak, gain))

    leak, gain = convolution.doubling(combine, (leak, gain), convolution.size_of(leak, 2))
    return gain + (1 - leak) * first


@tf.custom_gradient
def _relaxed(leak: tf.Tensor, level: tf.Tensor, first: tf.Tensor) -> tuple[tf.Tensor, Callable[..., Any]]:
    """Scan the states towards their levels, with a gradient that is the same scan backwards in time."""
    held = [tf.stop_gradient(x) for x in (leak, level, first)]
    states = _scanned(held[0], held[0] * held[1], held[2])

    def backward(d_states: tf.Tensor) -> tuple[tf.Tensor, ...]:
        later = convolution.shifted(leak[:, :, ::-1], 1)
        d_states = tf.ensure_shape(tf.convert_to_tensor(d_states), leak.shape)
        total = _scanned(later, d_states[:, :, ::-1], tf.zeros_like(first))[:, :, ::-1]
        before = tf.concat([first, states[:, :, :-1]], 2)
        return total * (level - before), total * leak, total[:, :, :1] * (1 - leak[:, :, :1])

    return states, backward


def states(signals: tf.Tensor, first: tf.Tensor) -> tf.Tensor:
    """Return the states (K, B, T, G) for speeds followed by levels (K, B, T, 2 G), from the `first` (K, B, G)."""
    speed, level = tf.split(signals, 2, -1)
    return _relaxed(tf.sigmoid(speed), level, tf.cast(first, signals.dtype)[:, :, None])


def rule(signals: Rule, count: int) -> Rule:
    """Return one step for the engine, from the rule of a GP whose last `count` columns are the states.

    It is linearised.
    """

    def answer(query: Query) -> Answer:
        found, before = signals(query), query.mean[..., -count:]
        speed, level = tf.split(found.mean, 2, -1)
        leak = tf.sigmoid(speed)
        mean = before + leak * (level - before)
        if found.slope is None:
            return Answer(mean)
        by_speed, by_level = tf.split(found.slope, 2, -2)
        slope = (leak * (1 - leak) * (level - before))[..., None] * by_speed + leak[..., None] * by_level
        columns = slope.shape[-1]
        return Answer(mean, slope + (1 - leak)[..., None] * np.eye(count, columns, columns - count))

    return answer
