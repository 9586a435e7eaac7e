"""The wiring of a model, and that of the package."""

import ast
from pathlib import Path

import keras
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import keras_drgp as kd
from keras_drgp.common import registry
from keras_drgp.common.spec import Spec
from keras_drgp.common.wiring import Architecture

LEVELS = [
    {"common"},
    {"maths", "identify", "select"},
    {"training"},
    {"recipes"},
    {"layers"},
    {"models"},
    {"exports", "files", "plots", "datasets", "baselines"},
    {"cli"},
]
PACKAGE = Path(kd.__file__).parent


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{each.name}" for each in node.names)
        elif isinstance(node, ast.Import):
            yield from (each.name for each in node.names)


@pytest.mark.parametrize("folder", sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py")))
def test_imports_point_down(folder):
    (level,) = (number for number, names in enumerate(LEVELS) if folder in names)
    allowed = {folder, "__version__"}.union(*LEVELS[:level]) | ({"exports"} if folder == "models" else set())
    names = {name for path in (PACKAGE / folder).rglob("*.py") for name in imported(path)}
    assert {name.split(".")[1] for name in names if name.startswith("keras_drgp.")} <= allowed
    if folder in ("common", "identify", "select", "files", "datasets"):
        assert not {name.partition(".")[0] for name in names} & {"tensorflow", "keras"}


def test_only_packed_outputs_change_keras(python, tmp_path):
    script = """
import keras, numpy as np
modules = keras.layers, keras.losses, keras.metrics, keras
classes = {base for m in modules for c in vars(m).values() if isinstance(c, type) for base in c.__mro__}
methods = lambda: {c: {k: v for k, v in vars(c).items() if callable(v) or isinstance(v, property)} for c in classes}
before = methods()
import keras_drgp as kd
u, y = kd.datasets.simulated(train=60)[:2]
model = kd.DRGP(family="linear", latent_width=1)
model.fit(u, y, verbose=0)
model.simulate(u)
pair = kd.layers.RecurrentGP(horizon=1, num_features=2, return_sequences=True, output="pair")
inputs = keras.Input((None, 1))
network = keras.Model(inputs, kd.layers.SpectralGP(num_features=2, output="mean")(pair(inputs)))
network.compile("adam", "mse")
network.fit(kd.windows(u, y, 10, warm_up=2), verbose=0)
kd.calibrate(network, u[None], y[None])
kd.layers.ModalGP()(u[None])
print(methods() == before)
kd.layers.SpectralGP()
print(methods() == before)
"""
    assert python("-c", script).split() == ["True", "False"]


def test_a_log_is_read_without_tensorflow_and_keras_finds_the_classes_later(python, tmp_path):
    (tmp_path / "log.csv").write_text("u,y\n1,2\n3,4\n")
    script = f"""
import sys, keras_drgp as kd
print(len(kd.read_log("log.csv", "u", "y").y), "tensorflow" in sys.modules)
import keras
print(type(keras.saving.load_model({str(PACKAGE.parent / "saved_models" / "tanks.keras")!r})) is kd.DRGP)
"""
    assert python("-c", script, cwd=tmp_path).split() == ["2", "False", "True"]
    own = {name.partition(">")[2] for name in keras.saving.get_custom_objects() if name.startswith("keras_drgp>")}
    assert own == set(registry.NAMES.split())


@pytest.mark.parametrize("backend", ["jax", "torch"])
def test_another_backend_is_named(python, monkeypatch, backend):
    monkeypatch.setenv("KERAS_BACKEND", backend)
    said = python("-c", "try:\n import keras_drgp\nexcept ImportError as error:\n print(error)")
    assert backend in said and "KERAS_BACKEND=tensorflow" in said


@given(st.integers(1, 3), st.integers(1, 4), st.integers(1, 3), st.booleans())
def test_training_reads_the_lags_that_a_step_would(layers, horizon, width, recurrent):
    arch = Architecture(Spec(), 1, 1, layers, horizon, 2, 5, width, recurrent)
    series = np.arange(10 * layers * width).reshape(10, -1)
    state = series[8 - arch.state.lags, arch.state.channels].tolist()
    for index, stage in enumerate(arch.stages):
        columns = arch.latent_columns(index)
        assert series[9 - columns.lags, columns.channels].tolist() == state[stage.reads]
        if stage.writes:
            state[stage.writes] = [*series[9, index * width : (index + 1) * width], *state[stage.writes][:-width]]
    assert state == series[9 - arch.state.lags, arch.state.channels].tolist()
