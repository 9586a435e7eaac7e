"""The parallel and compiled forms of whole sequences, against loops that take one step at a time."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

from keras_drgp.identify import windows
from keras_drgp.maths import convolution, gates, lstm


def with_gradients(function, arguments, probe):
    arguments = [tf.constant(x) for x in arguments]
    with tf.GradientTape() as tape:
        tape.watch(arguments)
        found = function(*arguments)
        total = tf.reduce_sum(found * probe)
    return [found, *tape.gradient(total, arguments)]


def stepped_gates(signals, state):
    series = []
    for row in tf.unstack(signals, axis=2):
        speed, level = tf.split(row, 2, -1)
        state += tf.sigmoid(speed) * (level - state)
        series.append(state)
    return tf.stack(series, 2)


@given(st.integers(1, 40), st.integers(0, 100))
def test_gated_states_and_their_gradients_are_the_recurrences(steps, seed):
    rng = np.random.default_rng(seed)
    arguments, probe = (3 * rng.normal(size=(2, 3, steps, 4)), rng.normal(size=(2, 3, 2))), rng.normal(size=(steps, 2))
    for found, wanted in zip(
        *(with_gradients(f, arguments, probe) for f in (gates.states, stepped_gates)), strict=True
    ):
        np.testing.assert_allclose(found, wanted, atol=1e-10)


def test_a_slow_gate_keeps_its_time_constant_in_float32_at_any_length():
    signals = np.tile(np.float32([-16, 1]), (1, 1, 100_000, 1))
    specs = [tf.TensorSpec([1, 1, None, 2]), tf.TensorSpec([1, 1, 1])]
    found = tf.function(gates.states, input_signature=specs)(signals, np.zeros((1, 1, 1), "float32"))
    assert float(found[0, 0, -1, 0]) == pytest.approx(-np.expm1(-100_000 / (1 + np.exp(16))), rel=1e-4)


@given(st.integers(1, 70), st.integers(0, 100))
def test_systems_side_by_side_are_each_ones_recurrence(steps, seed):
    rng = np.random.default_rng(seed)
    a, b, c, d = (0.4 * rng.normal(size=(2, *shape)) for shape in ((3, 3), (3, 3), (3, 1), (3, 1)))
    x, states, outputs = rng.normal(size=(2, 4, steps, 2)), [rng.normal(size=(2, 4, 3))], []
    for line in np.moveaxis(np.pad(x, [(0, 0)] * 3 + [(0, 1)], constant_values=1), 2, 0):
        outputs.append(states[-1] @ c + line @ d)
        states.append(states[-1] @ a + line @ b)
    counts, system = rng.integers(0, steps + 1, 4, np.int32), convolution.System(*map(tf.constant, (a, b, c, d)))
    found, last = convolution.response(system, tf.constant(x), tf.constant(states[0]), tf.constant(counts))
    np.testing.assert_allclose(found, np.stack(outputs, 2), rtol=1e-8, atol=1e-10)
    np.testing.assert_allclose(last, np.stack([states[n][:, row] for row, n in enumerate(counts)], 1), 1e-8, 1e-10)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("counts", [None, [7, 0, 3]])
def test_the_lstms_and_their_gradients_are_kerass(compiled, counts, rng):
    arguments = rng.normal(size=(2, 2 + 1 + 4, 16)), rng.normal(size=(2, 3, 7, 2)), rng.normal(size=(2, 3, 8))
    real = np.arange(7) < np.array(counts or [7] * 3)[:, None]
    layer = keras.layers.LSTM(4, return_sequences=True, return_state=True, dtype="float64")
    layer.build((3, 7, 2))

    def joined(hidden, last):
        return tf.concat([tf.reshape(hidden * real[..., None], [-1]), tf.reshape(last, [-1])], 0)

    def stock(weights, x, first):
        runs = []
        for w, u, state in zip(*map(tf.unstack, (weights, x, first)), strict=True):
            with keras.StatelessScope(zip(layer.trainable_weights, [w[:2], w[3:], w[2]], strict=True)):
                runs.append(layer(u, initial_state=tf.split(state, 2, -1), mask=tf.constant(real)))
        return joined(tf.stack([run[0] for run in runs]), tf.stack([tf.concat(run[1:], -1) for run in runs]))

    def ours(*given):
        return joined(*lstm.run(*given, counts and tf.constant(counts), compiled))

    probe = rng.normal(size=2 * 3 * (7 * 4 + 8))
    for found, wanted in zip(*(with_gradients(f, arguments, probe) for f in (ours, stock)), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-9)


def test_least_squares_on_windows_finds_a_filter_and_its_noise_in_any_order(rng):
    x = np.lib.stride_tricks.sliding_window_view(rng.normal(size=(2000, 2)), 6, axis=0).transpose(0, 2, 1)
    table = rng.normal(size=(13, 2))
    y = x.reshape(len(x), -1) @ table[:-1] + table[-1] + [0.1, 0.3] * rng.normal(size=(len(x), 2))
    y[::3, 1] = np.nan
    found, order = windows.fit(x, y, 1), rng.permutation(len(x))
    np.testing.assert_allclose(found.table, table, atol=0.03)
    np.testing.assert_allclose(found.error, [0.1, 0.3], rtol=0.06)
    np.testing.assert_allclose(windows.fit(x[order], y[order], 1).table, found.table, atol=1e-10)


def test_with_nothing_to_learn_least_squares_repeats_the_last_value(rng):
    walk = np.lib.stride_tricks.sliding_window_view(np.cumsum(0.05 * rng.normal(size=300)), 21)[..., None]
    found = windows.fit(walk[:, :-1], walk[:, -1], 1)
    np.testing.assert_allclose(found.table[:-1, 0], np.arange(20) == 19, atol=0.1)
