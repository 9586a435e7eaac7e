"""Tests on two logical CPUs. test_recovery.py runs them."""

import threading

import keras
import numpy as np
import pytest
import tensorflow as tf
from test_objective import assert_same, problem

import keras_drgp as kd
from keras_drgp.training import job, lag
from keras_drgp.training.cluster import Cluster
from keras_drgp.training.objective import Objective

tf.config.set_logical_device_configuration(
    tf.config.list_physical_devices("CPU")[0], [tf.config.LogicalDeviceConfiguration()] * 2
)


@pytest.fixture(scope="module")
def mirrored():
    """One for all tests: two strategies in a process would number their collectives alike."""
    return tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])


def test_two_replicas_with_uneven_shards_agree_with_one(mirrored):
    arch, data, values = problem(lengths=(17, 15))
    assert_same(Objective(arch, data, cluster=Cluster(mirrored))(values), Objective(arch, data)(values))


def test_a_mirrored_fit_agrees_with_a_plain_one(tanks, small, mirrored):
    found = []
    for strategy in (mirrored, tf.distribute.get_strategy()):
        with strategy.scope():
            model = small(recipe="paper", restarts=1, iterations=8, feedthrough=True)
        model.fit(tanks.u_train, tanks.y_train, verbose=0)
        found.append(model.simulate(tanks.u_test).mean)
    np.testing.assert_allclose(*found, atol=1e-6)


def test_two_replicas_train_as_one(mirrored, rng):
    x = rng.normal(size=(24, 6, 3)).astype("float32")

    def losses(strategy):
        keras.utils.set_random_seed(0)
        with strategy.scope():
            lags = kd.layers.RecurrentGP(horizon=2, num_features=8, return_sequences=True)
            model = keras.Sequential([keras.Input((None, 3)), lags, kd.layers.SpectralGP(num_features=8)])
            model.compile(keras.optimizers.Adam(0.02), kd.losses.GaussianNLL())
        return model.fit(x, np.tanh(x[..., :1]), 12, 15, shuffle=False, verbose=0).history["loss"]

    np.testing.assert_allclose(losses(mirrored), losses(tf.distribute.get_strategy()), rtol=1e-3)


def test_a_device_scope_reaches_the_restarts_threads(tanks, small, monkeypatch):
    seen, fit = set(), lag.stage

    def watched(*arguments):
        seen.add((threading.current_thread() is threading.main_thread(), (tf.ones(1) + 1).device[-5:]))
        return fit(*arguments)

    monkeypatch.setattr(job, "thread_count", lambda restarts: restarts)
    monkeypatch.setattr(lag, "stage", watched)
    with tf.device("CPU:1"):
        small(iterations=1).fit(tanks.u_train[:80], tanks.y_train[:80], verbose=0)
    assert seen == {(False, "CPU:1")}
