import os
import subprocess
import sys
from pathlib import Path

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("MPLBACKEND", "Agg")
if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
    # Workers that share cores lose much of their time to TensorFlow's threads, so each gets its own.
    cores, workers = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, cores[int(os.environ["PYTEST_XDIST_WORKER"].removeprefix("gw")) :: workers] or cores)

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import settings

import keras_drgp as kd

tf.config.set_logical_device_configuration(
    tf.config.list_physical_devices("CPU")[0], [tf.config.LogicalDeviceConfiguration()] * 2
)
settings.register_profile("quick", max_examples=15, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def _folder(variable, what):
    if not os.environ.get(variable):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"Set {variable} to the folder of {what}.")
    return Path(os.environ[variable])


@pytest.fixture(scope="session")
def real_records():
    return _folder("KERAS_DRGP_DATA", "the public records")


@pytest.fixture(scope="session")
def reference(real_records):
    return _folder("KERAS_DRGP_REFERENCE", "the authors' trained models")


@pytest.fixture(scope="session")
def tanks():
    return kd.datasets.simulated("tanks", train=250, test=150)


@pytest.fixture(scope="session")
def small():
    """Makes lag models of one small structure, so that the tests share its traced graphs."""
    sizes = {"hidden_layers": 1, "horizon": 4, "num_features": 20, "restarts": 2, "iterations": 30, "family": "lag"}
    return lambda **settings: kd.DRGP(**sizes | settings)


@pytest.fixture(scope="session")
def mixed(tanks, small):
    """A mixture of both families. Tests must not change it."""
    model = small(family=None, restarts=3)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("keras_drgp.recipes.auto._Choice._lag_share", lambda *_: 0.5)
        patch.setattr("keras_drgp.recipes.auto._HOPELESS", ())
        patch.setattr("keras_drgp.recipes.auto._WHITE", 0)
        model.fit(tanks.u_train, tanks.y_train, verbose=0)
    assert len(model._layout().groups) == 2
    return model


@pytest.fixture
def rng():
    """A generator of the test's own, so that no result depends on the order of the tests."""
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def fitted(tanks, small):
    """Tests must not change it."""
    model = small()
    model.fit(tanks.u_train, tanks.y_train, verbose=0)
    return model


@pytest.fixture(scope="session")
def python():
    """Runs a fresh Python with these arguments, and returns what it printed."""

    def run(*arguments, **options):
        done = subprocess.run(
            [sys.executable, *map(str, arguments)], capture_output=True, text=True, timeout=600, **options
        )
        assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
        return done.stdout

    return run


@pytest.fixture(scope="session")
def mirrored():
    """One for all tests: two strategies in a process would number their collectives alike."""
    return tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
