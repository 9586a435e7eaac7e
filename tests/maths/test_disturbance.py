"""The disturbance: its fit against a known process, and its closed form against a loop."""

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from keras_drgp.maths import disturbance
from keras_drgp.select.disturbance import LAGS, fit, none


def test_an_autoregression_is_found_through_gaps_and_white_errors_are_left_alone(rng):
    white = rng.normal(size=(5000, 2))
    errors = np.c_[signal.lfilter([1], [1, -1.2, 0.5], white[:, 0]), white[:, 1]]
    share = 1 / errors[:, 0].var()
    errors[::17] = np.nan
    table = fit(errors, np.ones_like(errors), np.arange(5000) > 2500)
    np.testing.assert_allclose(table[:, 0], [1.2, -0.5, 0, 0, share], atol=0.05)
    np.testing.assert_array_equal(table[:, 1:], none(1))


@given(st.integers(0, 999), st.sampled_from([1, 3, 30]))
def test_it_is_a_plain_loop_however_the_rows_are_divided(seed, length):
    rng = np.random.default_rng(seed)
    table, errors = rng.uniform(0.1, 1, (LAGS + 1, 2)), rng.normal(size=(30, 2))
    errors[rng.random(errors.shape) < 0.15] = errors[21:27] = np.nan
    recent, correction, expected = np.zeros((LAGS, 2)), np.zeros(2), []
    for error in errors:
        expected.append([correction, np.where(recent.all(0), table[-1], 1)])
        recent = np.vstack([np.nan_to_num(error), recent[:-1]])
        correction = np.where(
            np.isnan(error), disturbance.FADE * correction, (table[:-1] * recent).sum(0) * recent.all(0)
        )
    state, effects = tf.zeros((1, 2 * LAGS + 2), tf.float64), []
    for part in np.split(errors, 30 // length):
        given = None if np.isnan(part).all() else tf.constant(part[None])
        states = disturbance.states(tf.constant(table), state, given, length)
        state = states[:, -1]
        effects.append(np.stack(disturbance.effect(tf.constant(table), states[:, :-1]), 2)[0])
    assert np.concatenate(effects) == pytest.approx(np.array(expected))
