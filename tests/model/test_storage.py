"""Saving, exporting, and the files that every later release must still open."""

import importlib.util
import json
import pickle
import zipfile
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf

import keras_drgp as kd

ROOT = Path(__file__).parents[2]
SHIPPED = ROOT / "saved_models"


@pytest.fixture(scope="module")
def exported(fitted, tmp_path_factory):
    folder = tmp_path_factory.mktemp("models") / "tanks" / "1"
    fitted.export(folder)
    return folder


@pytest.fixture(scope="module")
def hybrid():
    layers = [
        keras.layers.LSTM(3, return_sequences=True),
        kd.layers.RecurrentGP(horizon=2, num_features=5, variant="vss-ip1", return_sequences=True),
    ]
    return keras.Sequential([keras.Input((None, 1)), *layers, kd.layers.SpectralGP(num_features=5)])


@pytest.fixture(scope="module")
def served(exported, hybrid, tanks, python, tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    kd.export(hybrid, folder / "hybrid" / "1")
    u, y = (np.float32([x[:20], x[20:40]]) for x in tanks[2:])
    y[:, 5:8] = np.nan
    steps = [("step", {"u": u[:, a:b], "state": "state"}) for a, b in ((0, 1), (1, 8), (8, 20))]
    start = ("initial_state", {"u": u})
    own = [("serving_default", {"u": u}), start, *steps, ("filter", {"u": u, "y": y, "state": "cold_state"})]
    own += [start, *(("mean_only", {"u": part, "state": "state"}) for part in (u[:, :9], u[:, 9:]))]
    shipped_u = np.float32(json.loads((SHIPPED / "tanks.json").read_text())["u"])[None]
    asked = {
        exported: own,
        folder / "hybrid" / "1": own[:1],
        SHIPPED / "tanks" / "1": [("serving_default", {"u": shipped_u})],
    }
    (folder / "in").write_bytes(pickle.dumps({str(path): requests for path, requests in asked.items()}))
    python(Path(__file__).with_name("stock_server.py"), folder / "in", folder / "out")
    return u, y, *pickle.loads((folder / "out").read_bytes()).values()


def test_the_export_runs_without_xla_and_steps_equal_one_run(fitted, served):
    u, y, (warmed, (whole, _, *steps, filtered, _, early, late)), *_ = served
    assert sorted(warmed) == ["filter", "initial_state", "mean_only", "serving_default", "step"]
    for row in range(2):
        expected = fitted.simulate(u[row])
        np.testing.assert_allclose(
            [whole["mean"][row], whole["variance"][row]], [expected.mean, expected.variance], rtol=1e-5
        )
        after = fitted.simulate(u[row, :3], history=(u[row], y[row]))
        np.testing.assert_allclose(
            fitted.simulate(u[row, :3], state=filtered["state"][row]).mean, after.mean, rtol=1e-5
        )
    for name in ("mean", "variance"):
        np.testing.assert_allclose(np.hstack([each[name] for each in steps]), whole[name], rtol=1e-4)
    assert np.all(np.abs(np.hstack([early["mean"], late["mean"]]) - whole["mean"]) < 0.5 * np.sqrt(whole["variance"]))
    assert all(x.dtype == np.float32 and len(x) == 2 for each in (whole, filtered, late) for x in each.values())


def test_a_hybrid_exports_too(hybrid, served):
    u, _, _, (warmed, (found,)), _ = served
    assert warmed == ["serving_default"]
    np.testing.assert_allclose(
        np.stack([found["mean"], found["variance"]], -1), hybrid(u)[..., :2], rtol=1e-4, atol=1e-6
    )


def test_keras_own_export_of_a_hybrid_keeps_the_moments(tmp_path):
    model = keras.Sequential([keras.Input((2,)), *(kd.layers.SpectralGP(num_features=3) for _ in range(2))])
    x = tf.ones((3, 2))
    expected = model(x)
    model.export(tmp_path / "1", verbose=False)
    loaded = tf.saved_model.load(str(tmp_path / "1"))
    np.testing.assert_allclose(loaded.serve(x), expected, rtol=1e-9)


def test_the_shipped_model_and_export_give_their_recorded_outputs(served):
    recorded = json.loads((SHIPPED / "tanks.json").read_text())
    result, (answer,) = keras.saving.load_model(SHIPPED / "tanks.keras").simulate(recorded["u"]), served[-1][1]
    for name in ("mean", "variance"):
        np.testing.assert_allclose(getattr(result, name), recorded[name], rtol=1e-7)
        np.testing.assert_allclose(answer[name][0], recorded[name], rtol=1e-4)


def test_saved_model_cli_shows_dynamic_float32_signatures(exported, python):
    shown = python(
        "-m",
        "tensorflow.python.tools.saved_model_cli",
        "show",
        "--dir",
        exported,
        "--tag_set",
        "serve",
        "--signature_def",
        "step",
    )
    assert shown.count("DT_FLOAT") == 5 and shown.count("shape: (-1, -1, 1)") == 3
    assert b"_XlaMustCompile\x12\x02(\x01" not in (exported / "saved_model.pb").read_bytes()


def test_the_rest_clients_requests_fit_the_signatures():
    spec = importlib.util.spec_from_file_location("client", ROOT / "examples" / "rest_client.py")
    client = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(client)
    loaded, u, state = tf.saved_model.load(str(SHIPPED / "tanks" / "1")), [[4.0], [5.0]], None
    for name, inputs in (
        ("initial_state", {}),
        ("step", {"state": 0}),
        ("filter", {"state": 0, "y": [[5.0], [float("nan")]]}),
    ):
        body = json.loads(client.request_body(name, u=u, **inputs | ({"state": state} if inputs else {})))
        (instance,) = body["instances"]
        found = loaded.signatures[body["signature_name"]](
            **{key: tf.constant([value]) for key, value in instance.items()}
        )
        state = found["state"][0].numpy().tolist()
    assert found["mean"].shape == (1, 2, 1) and np.isfinite(state).all()


def test_a_version_appears_whole_or_not_at_all_and_is_not_overwritten_unasked(fitted, exported, monkeypatch):
    before = (exported / "saved_model.pb").read_bytes()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        fitted.export(exported)
    with pytest.raises(FileExistsError, match="not an export"):
        fitted.export(exported.parent, overwrite=True)

    def fail(*_):
        assert [path.name for path in exported.parent.iterdir() if path.name.isdecimal()] == ["1"]
        raise OSError("disk full")

    monkeypatch.setattr(tf.io, "TFRecordWriter", fail)
    plain = keras.Sequential([keras.Input((1,)), kd.layers.SpectralGP(num_features=2)])
    for target in (exported, exported.with_name("2")):
        with pytest.raises(OSError, match="disk full"):
            kd.export(plain, target, overwrite=True)
    assert list(exported.parent.iterdir()) == [exported] and (exported / "saved_model.pb").read_bytes() == before
    monkeypatch.undo()
    kd.export(plain, exported.with_name("2"))
    kd.export(plain, exported.with_name("2"), overwrite=True)
    assert sorted(path.name for path in exported.parent.iterdir()) == ["1", "2"]


def test_a_fresh_process_gives_the_same_predictions(fitted, hybrid, tanks, python, tmp_path):
    fitted.save(tmp_path / "m.keras")
    hybrid.save(tmp_path / "h.keras")
    np.save(tmp_path / "u.npy", tanks.u_test[:9])
    script = """
import keras_drgp, keras, numpy as np
u, load = np.load("u.npy"), keras.saving.load_model
np.savez("out.npz", m=load("m.keras").simulate(u).variance, h=load("h.keras")(u[None]))
"""
    python("-c", script, cwd=tmp_path)
    found = np.load(tmp_path / "out.npz")
    np.testing.assert_allclose(found["m"], fitted.simulate(tanks.u_test[:9]).variance, rtol=1e-12)
    np.testing.assert_allclose(found["h"], hybrid(tanks.u_test[None, :9]), rtol=1e-6)


def test_weights_load_into_a_clone_or_a_new_model(fitted, tanks, small, tmp_path):
    fitted.save_weights(tmp_path / "m.weights.h5")
    fitted.save(tmp_path / "m.keras")
    for model, file in (
        (keras.models.clone_model(fitted), "m.weights.h5"),
        (small(), "m.weights.h5"),
        (small(), "m.keras"),
    ):
        model.load_weights(tmp_path / file)
        np.testing.assert_array_equal(model.simulate(tanks.u_test[:5]).mean, fitted.simulate(tanks.u_test[:5]).mean)


def test_a_newer_format_is_refused(tmp_path):
    with zipfile.ZipFile(SHIPPED / "tanks.keras") as old, zipfile.ZipFile(tmp_path / "m.keras", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'"format_version": 1', b'"format_version": 9'))
    with pytest.raises(ValueError, match=r"format version 9.*Upgrade keras-drgp"):
        keras.saving.load_model(tmp_path / "m.keras")
