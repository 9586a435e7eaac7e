"""ONNX and C, run where TensorFlow is not."""

import json
import os
import re
import shutil
import subprocess
import sys

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from scipy import stats

import keras_drgp as kd
from keras_drgp import layers

RUNTIME = """
import sys
sys.modules["tensorflow"] = sys.modules["keras"] = sys.modules["keras_drgp"] = None
import json, numpy as np, onnxruntime
session, found = onnxruntime.InferenceSession("m.onnx"), []
for request in json.load(open("requests.json")):
    given = {name: found[-1]["next_state"] if x == "last" else np.float32(x) for name, x in request.items()}
    found.append(dict(zip([x.name for x in session.get_outputs()], session.run(None, given))))
print(json.dumps([session.get_modelmeta().custom_metadata_map, *found], default=np.ndarray.tolist))
"""
NODE = """
const ort = require("onnxruntime-node"), request = require("./request.json");
(async () => {
    const session = await ort.InferenceSession.create("m.onnx"), means = [];
    let state = new ort.Tensor("float32", request.state, [1, request.state.length]);
    for (const [u, y] of request.rows) {
        const one = x => new ort.Tensor("float32", [x ?? NaN], [1, 1, 1]);
        const results = await session.run({u: one(u), y: one(y), state});
        state = results.next_state;
        means.push([results.mean.data[0], results.variance.data[0], results.status.data[0]]);
    }
    console.log(JSON.stringify(means));
})();
"""
HEADER = """
#include <stdio.h>
#include "m.h"
int main(void) {
    static m_model model;
    printf("%g %d %d %.17g ", m_self_test(&model), (int)sizeof model, M_INPUT_HEATER_2, M_HALF_WIDTH_SIMULATE);
    return printf("%.17g %d", M_SAMPLE_TIME, M_OUTPUT_LEVEL) < 0;
}
"""
PROGRAM = """
#include <stdio.h>
#include "m.h"
int main(void) {
    static m_model model;
    double u, y;
    if (!(m_self_test(&model) < 1e-3)) return 1;
    while (scanf("%lf %lf", &u, &y) == 2) {
        int status = m_step(&model, &u, &y);
        printf("%.17g %.17g %d\\n", model.mean[0], model.variance[0], status);
    }
    return 0;
}
"""
WINDOW = """
#include <stdio.h>
#include "m.h"
int main(void) {
    static m_model model;
    const double u[M_INPUTS] = {%s};
    m_init(&model);
    return m_step(&model, u, NULL) || printf("%%.17g %%.17g", model.mean[1], model.variance[1]) < 0;
}
"""
LIMITED = """
#include <stdio.h>
#include "m.h"
int main(void) {
    static m_model model;
    const double u = 0.5;
    if (!(m_self_test(&model) < 1e-3) || m_step(&model, &u, NULL)) return 1;
    return printf("%.17g %.17g", model.low[0], model.high[0]) < 0;
}
"""
FLAGS = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
HYBRID = {"modal_members": 2, "lstm_members": 2, "lstm_units": 2, "gates": 1, "num_features": 3, "seed": 0}
CHAINS = {
    "mixture": lambda: [
        layers.Mixture(
            [
                layers.HybridGP(1, True, **HYBRID),
                layers.ModalGP(modes=1, gates=1, channels=1, num_features=2),
                keras.Sequential([keras.layers.LSTM(2, return_sequences=True), keras.layers.Dense(1)]),
            ]
        ),
        keras.layers.Rescaling(2.0),
    ],
    "modal": lambda: [keras.layers.Conv1D(2, 3, padding="causal"), layers.ModalGP(modes=3, channels=2, num_features=4)],
    "state space": lambda: [keras.layers.GRU(2, return_sequences=True), layers.StateSpaceGP(num_features=4)],
    "deep": lambda: [layers.DeepRecurrentGP(hidden_layers=1, horizon=2, num_features=4, variant="vss-ip2")],
    "pair": lambda: [
        keras.layers.LSTM(2, return_sequences=True),
        layers.RecurrentGP(horizon=2, num_features=4, return_sequences=True, output="mean"),
        layers.SpectralGP(num_features=4, variant="nystrom", output="mean"),
    ],
}


@pytest.fixture
def runtime(python, tmp_path):
    def run(model, *requests):
        kd.export(model, tmp_path / "m.onnx", format="onnx")
        (tmp_path / "requests.json").write_text(json.dumps(requests, default=np.ndarray.tolist))
        metadata, *answers = json.loads(python("-c", RUNTIME, cwd=tmp_path))
        return metadata, *({name: np.array(x) for name, x in each.items()} for each in answers)

    return run


@pytest.fixture
def compiled(tmp_path):
    def run(model, u, y):
        kd.export(model, tmp_path / "m.c", format="c")
        (tmp_path / "main.c").write_text(PROGRAM)
        subprocess.run([shutil.which("cc") or "gcc", *FLAGS, "main.c", "m.c", "-lm"], cwd=tmp_path, check=True)
        assert "alloc" not in (tmp_path / "m.c").read_text()
        text = "\n".join(f"{a!r} {b!r}" for a, b in np.c_[u, y].tolist())
        printed = subprocess.run([tmp_path / "a.out"], input=text, capture_output=True, text=True, check=True).stdout
        return np.loadtxt(printed.splitlines()).T

    return run


def assert_close(mean, variance, wanted, deviation):
    np.testing.assert_allclose(np.ravel(mean), wanted.mean.ravel(), rtol=0, atol=1e-4 * deviation)
    np.testing.assert_allclose(
        np.sqrt(np.ravel(variance)), np.sqrt(wanted.variance.ravel()), rtol=0, atol=1e-4 * deviation
    )


def test_onnx_simulates_and_filters_10000_steps_of_every_family(mixed, runtime):
    u, y = kd.datasets.simulated("tanks", test=10_000)[2:]
    y[::3], bad = np.nan, np.stack([u[:5], u[:5] * np.nan])
    requests = {"u": u[None]}, {"u": u[None], "y": y[None]}, {"u": u[None, :5], "state": "last"}, {"u": bad}
    misfits = {"u": u[None, :5], "y": y[None, 1:2]}, {"u": u[None, :5], "y": y[None, :9]}
    misfits += ({"u": np.stack([u[:5]] * 2), "y": y[None, :5]},)
    metadata, free, filtered, later, rows, *unused = runtime(mixed, *requests, *misfits)
    for each in unused:
        assert set(each["status"]) == {4}
        np.testing.assert_array_equal(each["mean"][-1], free["mean"][0, :5])
    wanted = mixed.filter(u, y)
    for found, each in (
        (free, mixed.simulate(u)),
        (filtered, wanted),
        (later, mixed.simulate(u[:5], state=wanted.state)),
    ):
        assert_close(found["mean"], found["variance"], each, np.nanstd(y))
    np.testing.assert_allclose(filtered["drift"][0], wanted.drift, atol=1e-3)
    assert rows["status"].tolist() == [0, 2] and {"inputs", "outputs", "sample_time"} <= metadata.keys()


def test_plain_onnx_runs_under_node_and_its_metadata_makes_the_interval(fitted, tanks, node_modules, tmp_path):
    import onnx

    fitted.export(tmp_path / "m.onnx", format="onnx_plain")
    metadata = {each.key: json.loads(each.value) for each in onnx.load(tmp_path / "m.onnx").metadata_props}
    u, y = tanks.u_test[:20], np.where(np.arange(20)[:, None] % 4, tanks.y_test[:20], np.nan)
    request = {"state": metadata["first_state"], "rows": np.c_[u, y].tolist()}
    (tmp_path / "request.json").write_text(json.dumps(request).replace("NaN", "null"))
    variables = os.environ | {"NODE_PATH": str(node_modules)}
    done = subprocess.run(["node", "-e", NODE], cwd=tmp_path, env=variables, capture_output=True, text=True, check=True)
    (mean, variance, status), wanted = np.transpose(json.loads(done.stdout)), fitted.filter(u, y)
    assert_close(mean, variance, wanted, tanks.y_test.std())
    assert not status.any()
    degrees = metadata["degrees_of_freedom"]["filter"]
    high = stats.t(degrees, mean, np.sqrt(variance * (1 - 2 / degrees))).ppf(0.975)
    for each in (high, mean + metadata["half_width_95"]["filter"] * np.sqrt(variance)):
        np.testing.assert_allclose(each, wanted.interval()[1][:, 0], rtol=1e-4)


def test_every_export_of_a_model_with_limits_gives_its_interval(limited, weir, runtime, tmp_path):
    u, y = weir(40, 3)
    u[20:], y[20:] = -0.05, [0, 0.05]
    limited.export(tmp_path / "1")
    served, given = tf.saved_model.load(tmp_path / "1").signatures, {"u": u[None, :, None]}
    metadata, free, filtered = runtime(limited, given, given | {"y": y[None]})
    assert json.loads(metadata["limits"]) == [[0, None], [None, None]] and "half_width_95" not in metadata
    given = {"u": tf.constant(given["u"], tf.float32)}
    given["state"] = served["initial_state"](**given)["state"]
    for wanted, answers in (
        (limited.simulate(u), (free, served["step"](**given))),
        (limited.filter(u, y), (filtered, served["filter"](**given, y=tf.constant(y[None], tf.float32)))),
    ):
        for each in answers:
            assert_close(each["mean"], each["variance"], wanted, 1)
            np.testing.assert_allclose([each["low"][0], each["high"][0]], wanted.interval(), atol=1e-4)
            assert np.min(each["low"][..., 0]) == 0 and not np.any(each["status"])
    np.testing.assert_allclose(served["mean_only"](**given)["mean"], free["mean"], atol=0.02)
    limited.export(tmp_path / "m.c")
    (tmp_path / "main.c").write_text(LIMITED)
    subprocess.run([shutil.which("cc") or "gcc", *FLAGS, "main.c", "m.c", "-lm"], cwd=tmp_path, check=True)
    printed = subprocess.run([tmp_path / "a.out"], capture_output=True, text=True, check=True).stdout
    np.testing.assert_allclose(np.float64(printed.split()), np.ravel(limited.simulate([0.5]).interval())[::2])


def test_the_c_header_is_true_and_the_source_refuses_what_would_break_it(small, first_order, tmp_path):
    (u, y), model = first_order(), small(family="linear")
    table = pd.DataFrame({"heater (1)": u[::-1], "heater 2": u, "level": y}, pd.to_timedelta(np.arange(300), "ms"))
    model.fit(table.iloc[:, :2], table[["level"]], verbose=0)
    model.export(tmp_path / "m.c")
    (tmp_path / "main.c").write_text(HEADER)

    def built(*flags):
        command = [shutil.which("cc") or "gcc", *FLAGS, *flags, "main.c", "m.c", "-lm"]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    def printed(*flags):
        assert built(*flags).returncode == 0
        return np.loadtxt([subprocess.run([tmp_path / "a.out"], capture_output=True, text=True, check=True).stdout])

    error, size, place, half_width, step, output = printed()
    result, source = model.simulate(np.zeros((1, 2))), (tmp_path / "m.c").read_text()
    assert error < 1e-3 and (place, step, output) == (1, 0.001, 0)
    assert f"{size:,.0f} bytes" in (tmp_path / "m.h").read_text() and max(map(len, source.splitlines())) < 4095
    assert result.mean + half_width * np.sqrt(result.variance) == pytest.approx(result.interval()[1])
    assert "M_ALLOW_FAST_MATH" in built("-ffast-math").stderr
    assert printed("-O2", "-ffast-math", "-DM_ALLOW_FAST_MATH")[1] == size
    short = "-U__DBL_MANT_DIG__", "-D__DBL_MANT_DIG__=24"
    assert "M_ALLOW_SHORT_DOUBLE" in built(*short).stderr and printed(*short, "-DM_ALLOW_SHORT_DOUBLE")[0] < 1e-3
    (tmp_path / "m.c").write_text(re.sub(r"(model->mean\[i\]=)", r"\g<1>.01+", source))
    assert printed()[0] > 0.01


def test_c_compiles_without_a_warning_and_is_filter_and_simulate(mixed, tanks, compiled):
    u, y = tanks.u_test, np.where(np.arange(150)[:, None] < 50, tanks.y_test, np.nan)
    mean, variance, status = compiled(mixed, u, y)
    assert_close(mean, variance, mixed.filter(u, y), tanks.y_test.std())
    assert not status.any()


@pytest.mark.parametrize("name", CHAINS)
def test_a_chain_of_layers(name, runtime, compiled, rng):
    model, u = keras.Sequential([keras.Input((None, 1)), *CHAINS[name]()]), rng.normal(size=(1, 20, 1))
    for weight in model.trainable_weights:
        weight.assign_add(0.05 * rng.normal(size=weight.shape))
    wanted = kd.predict(model, u)
    _, first, second = runtime(model, {"u": u[:, :7]}, {"u": u[:, 7:], "state": "last"})
    assert_close(*(np.hstack([first[x], second[x]]) for x in ("mean", "variance")), wanted, 1)
    assert_close(*compiled(model, u[0], np.nan * u[0])[:2], wanted, 1)


def test_what_cannot_be_exported_is_named_and_nothing_is_written(mixed, tmp_path):
    backwards = keras.Sequential([keras.Input((None, 1)), layers.ModalGP(go_backwards=True)])
    with pytest.raises(ValueError, match="one step at a time"):
        kd.export(backwards, tmp_path / "m.onnx", format="onnx")
    with pytest.raises(ValueError, match=r"ends in \.c"):
        mixed.export(tmp_path / "m.onnx", format="c")
    (tmp_path / "m.h").write_text("mine")
    with pytest.raises(FileExistsError):
        mixed.export(tmp_path / "m.c", format="c")
    assert [path.name for path in tmp_path.iterdir()] == ["m.h"]


def test_an_export_beside_a_gpu_holds_no_cudnn(tmp_path, monkeypatch):
    monkeypatch.setattr(sys.modules["keras.src.backend.tensorflow.rnn"], "_is_gpu_available", lambda: True)
    model = keras.Sequential([keras.Input((None, 1)), keras.layers.LSTM(2), layers.SpectralGP(output="mean")])
    traced = tf.function(model).get_concrete_function(tf.TensorSpec([None, None, 1]))
    kd.export(model, tmp_path / "1")
    assert b"CudnnRNN" in traced.graph.as_graph_def().SerializeToString()
    assert b"CudnnRNN" not in (tmp_path / "1" / "saved_model.pb").read_bytes()


def shaken(model, rng):
    for weight in model.trainable_weights:
        weight.assign_add(0.05 * rng.normal(size=weight.shape))
    return model


def served(model, folder, **inputs):
    kd.export(model, folder / "1")
    assert b"_XlaMustCompile" not in (folder / "1" / "saved_model.pb").read_bytes()
    signature = tf.saved_model.load(str(folder / "1")).signatures["serving_default"]
    return signature(**{name: tf.constant(x, tf.float32) for name, x in inputs.items()})


def test_a_many_to_one_model_of_any_length(runtime, compiled, rng):
    head = [layers.SpectralGP(1, num_features=4, output="mean"), keras.layers.Rescaling(3.0, 1.0)]
    model = shaken(
        keras.Sequential([keras.Input((None, 1)), keras.layers.LSTM(3), *head, keras.layers.Reshape((1, 1))]), rng
    )
    u = rng.normal(size=(2, 9, 1))
    _, long, short = runtime(model, {"u": u}, {"u": u[:, :4]})
    assert long["mean"].shape == (2, 1, 1) and "next_state" not in long
    assert_close(long["mean"], long["variance"], kd.predict(model, u), 1)
    assert_close(short["mean"], short["variance"], kd.predict(model, u[:, :4]), 1)
    assert_close(*compiled(model, u[0], np.nan * u[0])[:2, -1], kd.predict(model, u[:1]), 1)


def test_several_inputs_go_by_their_names(runtime, rng, tmp_path):
    drive, load, seen = (
        keras.Input((6, 1), name="drive"),
        keras.Input((2,), name="load"),
        keras.Input((6, 1), name="seen"),
    )
    both = keras.layers.Concatenate()([drive + 2 * drive, keras.layers.RepeatVector(6)(load)])
    model = shaken(
        keras.Model([seen, load, drive], layers.StateSpaceGP(order=2, num_features=3)(both, measured=seen)), rng
    )
    given = {"seen": rng.normal(size=(2, 6, 1)), "load": rng.normal(size=(2, 2)), "drive": rng.normal(size=(2, 6, 1))}
    given["seen"][:, 3:] = np.nan
    for found in (runtime(model, given)[1], served(model, tmp_path, **given)):
        assert_close(found["mean"], found["variance"], kd.predict(model, list(given.values())), 1)


def test_a_forecaster_takes_whole_windows(runtime, tanks, rng, tmp_path):
    windows = kd.windows(*tanks[:2], past=4, ahead=2, shuffle=False)
    layer, x = layers.HybridGP(2, **HYBRID), next(iter(windows))[0].numpy()[:3]
    layer.adapt(windows)
    model = shaken(keras.Sequential([keras.Input((None, 3)), layer, keras.layers.Reshape((2, 1))]), rng)
    kd.calibrate(model, windows)
    wanted, bad = kd.predict(model, x), np.where(np.arange(3)[:, None, None] == 1, np.nan, x)
    _, found, spoiled = runtime(model, {"u": x}, {"u": bad})
    for each in (found, served(model, tmp_path, u=x)):
        assert each["mean"].shape == (3, 2, 1)
        assert_close(each["mean"], each["variance"], wanted, 1)
    assert spoiled["status"].tolist() == [0, 10, 0] and np.isnan(spoiled["mean"][1]).all()
    kd.export(model, tmp_path / "m.c")
    (tmp_path / "main.c").write_text(WINDOW % ",".join(map(repr, x[0].ravel().tolist())))
    subprocess.run([shutil.which("cc") or "gcc", *FLAGS, "main.c", "m.c", "-lm"], cwd=tmp_path, check=True)
    printed = subprocess.run([tmp_path / "a.out"], capture_output=True, text=True, check=True).stdout
    np.testing.assert_allclose(np.loadtxt([printed]), [wanted.mean[0, 1, 0], wanted.variance[0, 1, 0]], rtol=1e-4)


def test_the_suffix_decides_the_format(fitted, tmp_path):
    fitted.export(tmp_path / "m.onnx")
    assert (tmp_path / "m.onnx").is_file()
