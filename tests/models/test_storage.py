"""Saving, exporting, and the files that every later release must still open."""

import json
import pickle
import runpy
import shutil
import zipfile
from pathlib import Path

import interface
import keras
import mock_server
import numpy as np
import pytest
import tensorflow as tf

import keras_drgp as kd

ROOT = Path(__file__).parents[2]
SHIPPED = ROOT / "saved_models"


@pytest.fixture(scope="module")
def exported(mixed, tmp_path_factory):
    folder = tmp_path_factory.mktemp("models") / "tanks" / "1"
    mixed.export(folder)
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


def test_the_export_runs_without_xla_and_steps_equal_one_run(mixed, served):
    u, y, (warmed, (whole, _, *steps, filtered, _, early, late)), *_ = served
    assert set(warmed) == {"degrees_of_freedom", "filter", "initial_state", "mean_only", "serving_default", "step"}
    for row in range(2):
        expected = mixed.simulate(u[row])
        np.testing.assert_allclose(
            [whole["mean"][row], whole["variance"][row]], [expected.mean, expected.variance], rtol=1e-5
        )
        after = mixed.simulate(u[row, :3], history=(u[row], y[row]))
        np.testing.assert_allclose(mixed.simulate(u[row, :3], state=filtered["state"][row]).mean, after.mean, rtol=1e-5)
    for name in ("mean", "variance"):
        np.testing.assert_allclose(np.hstack([each[name] for each in steps]), whole[name], rtol=1e-4)
    assert np.all(np.abs(np.hstack([early["mean"], late["mean"]]) - whole["mean"]) < 0.5 * np.sqrt(whole["variance"]))
    assert all(each.pop("status").tolist() == [0, 0] for each in (whole, filtered, late))
    assert all(x.dtype == np.float32 and len(x) == 2 for each in (whole, filtered, late) for x in each.values())


def test_a_hybrid_exports_too(hybrid, served):
    u, _, _, (warmed, (found,)), _ = served
    assert warmed == ["serving_default", "step"]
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


def test_saved_model_cli_shows_dynamic_float32_signatures(exported, python, tmp_path):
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
    assert shown.count("DT_FLOAT") == 6 and shown.count("shape: (-1, -1, 1)") == 3
    compiled = tf.Module()
    compiled.step = tf.function(tf.square, [tf.TensorSpec([])], jit_compile=True)
    tf.saved_model.save(compiled, str(tmp_path))
    found = [b"_XlaMustCompile\x12\x02(\x01" in (x / "saved_model.pb").read_bytes() for x in (tmp_path, exported)]
    assert found == [True, False]


@pytest.fixture(scope="module")
def signatures(exported):
    loaded = tf.saved_model.load(str(exported))

    def ask(name, **inputs):
        found = loaded.signatures[name](**{key: tf.constant(np.float32(x)) for key, x in inputs.items()})
        return {key: x.numpy() for key, x in found.items()}

    return ask


@pytest.mark.parametrize("release", [1, 2])
def test_the_signatures_of_each_release_are_all_still_there(exported, release):
    now = interface.signatures(exported)
    for name, then in json.loads((ROOT / f"tests/releases/{release}/interface.json").read_text())["signatures"].items():
        assert now[name]["in"] == then["in"] and then["out"].items() <= now[name]["out"].items()
        assert now[name]["out"]["status"] == ["int32", 1]


@pytest.mark.parametrize("name", ["step", "filter", "mean_only"])
def test_a_bad_row_is_flagged_and_mended_and_leaves_the_others_alone(signatures, tanks, name):
    u, y = (np.tile(x[None, :6], (5, 1, 1)) for x in tanks[2:])
    given = {"y": y} if name == "filter" else {}
    starts = signatures("initial_state", u=u)
    clean, state, bad = signatures(name, u=u, state=starts["state"], **given), starts["state"].copy(), u.copy()
    state[1, -1] += 1
    state[2, 3] = np.nan
    bad[3, 2], bad[4, 0] = np.nan, np.inf
    found = signatures(name, u=bad, state=state, **given)
    assert found["status"].tolist() == [0, 1, 1, 2, 2] and np.isfinite(found["state"]).all()
    np.testing.assert_array_equal(found["mean"][0], clean["mean"][0])
    u[3, 2], u[4, 0] = u[3, 1], tanks.u_train[-1]
    state[1:3] = starts["cold_state"][1:3]
    np.testing.assert_allclose(found["mean"], signatures(name, u=u, state=state, **given)["mean"], rtol=1e-5)


def test_a_client_can_ask_for_the_degrees_of_freedom(signatures, mixed, tanks):
    u, y = tanks.u_test[:6], tanks.y_test[:6]
    found = signatures("degrees_of_freedom", u=[u, u])
    for name, result in (("simulate", mixed.simulate(u)), ("filter", mixed.filter(u, y))):
        assert found[name].tolist() == pytest.approx([result.degrees_of_freedom] * 2)


def test_wrong_lengths_and_a_broken_covariance_are_flagged(signatures, mixed, tanks):
    u, y = tanks.u_test[None, :6], tanks.y_test[None, :9]
    state = signatures("initial_state", u=u)["state"]
    free = signatures("step", u=u, state=state)
    for wrong in (y, y[:, :3], np.inf * y[:, :6]):
        found = signatures("filter", u=u, y=wrong, state=state)
        assert found["status"] == 4
        np.testing.assert_allclose(found["mean"], free["mean"], rtol=1e-6)
    assert signatures("step", u=u, state=state[:, :9])["status"] == 1
    state[:, sum(mixed._layout().part_sizes[:3]) : -3] = -1e6
    found = signatures("filter", u=u, y=y[:, :6], state=state)
    assert found["status"] == 8 and np.isnan(found["mean"]).all() and np.isfinite(found["state"]).all()


def test_python_refuses_another_models_state(mixed, tanks, copy_of):
    state, other = mixed.simulate(tanks.u_test[:3]).state, copy_of(mixed)
    other.simulate(tanks.u_test[:3], state=state)
    other.trainable_weights[-1].assign_add(np.full(other.trainable_weights[-1].shape, 0.01))
    with pytest.raises(ValueError, match="another model"):
        other.simulate(tanks.u_test[:3], state=state)


def test_the_real_client_pins_its_version_and_recovers_after_a_rollout(exported, mixed, tanks, capsys):
    client = runpy.run_path(str(ROOT / "examples" / "rest_client.py"))
    u, y = tanks.u_test[:30].tolist(), tanks.y_test[:30].tolist()
    with mock_server.serving({1: SHIPPED / "tanks" / "1"}) as (url, versions):
        client["main"](url)
        assert capsys.readouterr().out.count("level") == 3
        sensor = client["Sensor"](url)
        for row in range(20):
            sensor.step(u[row], y[row])
        versions.load(2, exported)
        sensor.step(u[20], y[20])
        assert sensor.version == 1
        del versions[1]
        mean, _ = sensor.step(u[21])
        assert sensor.version == 2
        np.testing.assert_allclose(mean, mixed.simulate(u[21:22], history=(u[:21], y[:21])).mean[0], rtol=1e-4)
        sensor.state[-1] += 1
        assert sensor.step(u[22])[0] == pytest.approx(y[22], abs=1)
        with pytest.warns(UserWarning, match="input"):
            sensor.step([float("nan")])


def test_the_client_sends_a_long_run_in_chunks_and_takes_a_bare_output(tanks, tmp_path):
    client, u = runpy.run_path(str(ROOT / "examples" / "rest_client.py")), tanks.u_test[:25]
    for folder, file in ((SHIPPED / "tanks" / "2", "tanks-2.keras"), (SHIPPED / "hybrid" / "1", "hybrid.keras")):
        model = keras.saving.load_model(SHIPPED / file)
        wanted = model.simulate(u) if isinstance(model, kd.DRGP) else kd.predict(model, u[None])
        with mock_server.serving({1: folder}, most_steps=10) as (url, _):
            found = client["simulate"](url, u.tolist(), 10)
        np.testing.assert_allclose(
            np.ravel([found["mean"], found["variance"]]), np.ravel([wanted.mean, wanted.variance]), rtol=1e-3
        )
    plain = keras.Sequential([keras.Input((None, 1)), kd.layers.SpectralGP(output="mean"), keras.layers.Dense(1)])
    kd.export(plain, tmp_path / "1")
    with mock_server.serving({1: tmp_path / "1"}) as (url, _):
        np.testing.assert_allclose(
            client["ask"](url, "serving_default", u=u.tolist())["mean"], plain(u[None])[0], atol=1e-5
        )


def test_urls_are_written_through_gfile_whole_or_not_at_all(mixed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plain, rename = keras.Sequential([keras.Input((1,)), kd.layers.SpectralGP(num_features=2)]), tf.io.gfile.rename
    kd.export(plain, "ram://models/m/1")
    assert "mean" in tf.saved_model.load("ram://models/m/1").signatures["serving_default"].structured_outputs
    with pytest.raises(FileExistsError):
        kd.export(plain, "ram://models/m/1")
    mixed.save("ram://models/saved.keras")
    tf.io.gfile.copy("ram://models/saved.keras", "m.keras")
    np.testing.assert_array_equal(keras.saving.load_model("m.keras").end_state, mixed.end_state)

    def fail_at_the_last(start, end):
        if end == "ram://models/m/2/saved_model.pb":
            raise OSError("connection lost")
        rename(start, end)

    monkeypatch.setattr(tf.io.gfile, "rename", fail_at_the_last)
    with pytest.raises(OSError, match="connection lost"):
        kd.export(plain, "ram://models/m/2")
    assert [name.rstrip("/") for name in tf.io.gfile.listdir("ram://models/m")] == ["1"]
    with pytest.raises(ValueError, match="no file system"):
        kd.export(plain, "nowhere://bucket/m/1")
    assert [path.name for path in tmp_path.iterdir()] == ["m.keras"]


def test_a_version_appears_whole_or_not_at_all_and_is_not_overwritten_unasked(mixed, exported, monkeypatch):
    before = (exported / "saved_model.pb").read_bytes()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        mixed.export(exported)
    with pytest.raises(FileExistsError, match="not an export"):
        mixed.export(exported.parent, overwrite=True)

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
    with pytest.warns(UserWarning, match="keeps the old one"):
        kd.export(plain, exported.with_name("2"), overwrite=True)
    assert sorted(path.name for path in exported.parent.iterdir()) == ["1", "2"]
    shutil.rmtree(exported.with_name("2"))


def test_a_fresh_process_gives_the_same_predictions(mixed, hybrid, tanks, python, tmp_path):
    mixed.save(tmp_path / "m.keras")
    hybrid.save(tmp_path / "h.keras")
    np.save(tmp_path / "u.npy", tanks.u_test[:9])
    script = """
import keras_drgp, keras, numpy as np
u, load = np.load("u.npy"), keras.saving.load_model
np.savez("out.npz", m=load("m.keras").simulate(u).variance, h=load("h.keras")(u[None]))
"""
    python("-c", script, cwd=tmp_path)
    found = np.load(tmp_path / "out.npz")
    np.testing.assert_allclose(found["m"], mixed.simulate(tanks.u_test[:9]).variance, rtol=1e-12)
    np.testing.assert_allclose(found["h"], hybrid(tanks.u_test[None, :9]), rtol=1e-6)


def test_weights_load_into_a_clone_or_a_new_model(mixed, tanks, small, tmp_path):
    mixed.save_weights(tmp_path / "m.weights.h5")
    mixed.save(tmp_path / "m.keras")
    for model, file in (
        (keras.models.clone_model(mixed), "m.weights.h5"),
        (small(), "m.weights.h5"),
        (small(), "m.keras"),
    ):
        model.load_weights(tmp_path / file)
        np.testing.assert_array_equal(model.simulate(tanks.u_test[:5]).mean, mixed.simulate(tanks.u_test[:5]).mean)


def test_a_newer_format_is_refused(tmp_path):
    with zipfile.ZipFile(SHIPPED / "tanks.keras") as old, zipfile.ZipFile(tmp_path / "m.keras", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'"format_version": 1', b'"format_version": 9'))
    with pytest.raises(ValueError, match=r"format version 9.*Upgrade keras-drgp"):
        keras.saving.load_model(tmp_path / "m.keras")
