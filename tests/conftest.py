import gc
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

import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import settings
from scipy import signal
from tensorflow.python.framework import ops
from tensorflow.python.util import tf_stack

import keras_drgp as kd
from keras_drgp.recipes import auto
from keras_drgp.select import stacking

gc.freeze()  # so that no collection walks through TensorFlow's own modules again
gc.set_threshold(20_000)
# Each op of a graph records where it was made, for error messages alone. That is a tenth of the time of tracing.
_NOWHERE = tf_stack.extract_stack()
tf_stack.extract_stack = lambda stacklevel=1: _NOWHERE
settings.register_profile("quick", max_examples=15, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def quick_graphs(request):
    """Where each graph runs only a few times, optimising it would take longer than the test."""
    brief = request.path.parent.name in ("layers", "releases", "tests", "exports")
    tf.config.optimizer.set_experimental_options({"disable_meta_optimizer": brief})
    yield
    tf.config.optimizer.set_experimental_options({"disable_meta_optimizer": False})


@pytest.fixture(autouse=True)
def freed_graphs():
    """TensorFlow registers each traced gradient for good, and so keeps its whole graph: hundreds of MB for a `fit`."""
    registry = ops.gradient_registry._registry
    before = set(registry)
    yield
    if traced := [name for name in set(registry) - before if name.rpartition("-")[2].isdigit()]:
        for name in traced:
            del registry[name]
        gc.collect()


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
def node_modules():
    return _folder("KERAS_DRGP_NODE", "an npm install of onnxruntime-node") / "node_modules"


@pytest.fixture(scope="session")
def tanks():
    return kd.datasets.simulated("tanks", train=250, test=150, seed=1)


@pytest.fixture(scope="session")
def small():
    """Makes lag models of one small structure, so that the tests share its traced graphs."""
    sizes = {"hidden_layers": 1, "horizon": 4, "num_features": 20, "restarts": 2, "iterations": 30, "family": "lag"}
    return lambda **settings: kd.DRGP(**sizes | settings)


@pytest.fixture(scope="session")
def mixed(tanks, small):
    """An even mixture of each nonlinear family's best. Tests must not change it."""
    model, progress = small(family=None, restarts=3), auto.Search.progress

    def evenly(search, *arguments, **options):
        families = [each.family for each in search.best_of_each()]
        chosen = [families.index(name) for name in set(families) - {"linear"}] or [0]
        patch.setattr(stacking, "shares", lambda *_: np.bincount(chosen, minlength=len(families)) / len(chosen))
        return progress(search, *arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(auto.Search, "progress", evenly)
        patch.setattr(stacking, "FIRST_MARGIN", np.inf)
        patch.setattr(stacking, "is_noise", lambda *_: False)
        model.fit(tanks.u_train, tanks.y_train, verbose=0)
    assert {each.family for each in model.members} == {"lag", "state_space", "modal"}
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
def copy_of():
    """Makes a model that a test may change."""

    def copy(model):
        found = keras.models.clone_model(model)
        found.set_weights(model.get_weights())
        return found

    return copy


@pytest.fixture(scope="session")
def first_order():
    """Makes records of a first-order plant of gain 1, under random steps in [-1, 1] and noise of 0.05."""

    def record(length=300, seed=0):
        rng = np.random.default_rng(seed)
        u = np.repeat(rng.uniform(-1, 1, length // 5 + 1), 5)[:length]
        return u, signal.lfilter([0, 0.2], [1, -0.8], u) + 0.05 * rng.normal(size=length)

    return record


@pytest.fixture(scope="session")
def weir():
    """Makes records of the flow over a weir, which begins gently as a level passes zero, and of minus that level."""

    def record(length, seed=0):
        rng = np.random.default_rng(seed)
        u = np.repeat(rng.uniform(-0.05, 1, length // 10), 10)
        level = signal.lfilter([0, 0.4], [1, -0.6], u)[:, None] + 0.04 * rng.normal(size=(length, 2))
        return u, np.c_[np.hypot(np.maximum(level[:, 0], 0), 0.06) - 0.06, -level[:, 1]]

    return record


@pytest.fixture(scope="session")
def limited(weir):
    """A linear model of the weir, whose flow cannot be negative. Tests must not change it."""
    model = kd.DRGP(family="linear", latent_width=2, limits=([0, None], None))
    model.fit(*weir(300), verbose=0)
    return model
