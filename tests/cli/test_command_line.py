import subprocess
import sys
import zipfile
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import pytest

import keras_drgp as kd
from keras_drgp.cli import main, report

OUTPUT = r"=$\level$"  # a formula to a spreadsheet, and broken mathtext to Matplotlib
SMALL = ["--hidden-layers", "1", "--horizon", "4", "--num-features", "20", "--restarts", "2", "--iterations", "30"]
COMMAND = Path(sys.executable).with_name("keras-drgp")


def table(u, y):
    return pd.DataFrame({"Clock": np.arange(len(u)) / 2, "Pump": u[:, 0], OUTPUT: y[:, 0]})


@pytest.fixture(scope="module")
def folder(tanks, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cli")
    table(*tanks[:2])[:120].to_csv(folder / "a.csv", sep=";", decimal=",", index=False)
    table(*tanks[:2])[120:].to_csv(folder / "b.tsv", sep="\t", encoding="utf-16")
    files = [str(folder / name) for name in ("a.csv", "b.tsv")]
    flags = [
        "--input",
        "pump",
        f"--output={OUTPUT}",
        "--time",
        "clock",
        "--missing=-99",
        "--model",
        str(folder / "m.keras"),
    ]
    assert main(["fit", *files, *flags, *SMALL]) == 0
    return folder


def test_fit_saves_a_model_that_knows_its_columns_and_a_report(folder):
    model = keras.saving.load_model(folder / "m.keras")
    assert (model.input_names, model.output_names, model.metadata) == (
        ("Pump",),
        (OUTPUT,),
        {"time": "Clock", "step": 0.5, "reading": {"time": "clock", "missing": ["-99"], "unit": None}},
    )
    assert (folder / "m.png").read_bytes().startswith(b"\x89PNG")


def test_fit_scores_beside_the_baselines_and_can_refit(folder, capsys, tmp_path):
    flags = ["--input", "2", "--output", "3", "--model", str(tmp_path / "m.keras"), "--refit", "--lstm"]
    (tmp_path / "m.keras").write_text("earlier")
    assert main(["fit", str(folder / "a.csv"), *flags, *SMALL, "--family", "state_space"]) == 0
    said = capsys.readouterr().out
    assert said.startswith(f"{folder / 'a.csv'}: 120 samples; the clock is 'Clock', with a step of 0.5")
    assert "left)" in said and "previous.keras" in said and said.splitlines()[-1].startswith(f"Verdict on {OUTPUT}")
    assert (tmp_path / "m.previous.keras").read_text() == "earlier"
    rows = [line.split() for line in said.splitlines()]
    rmse = {row[0]: float(row[1]) for row in rows if row and row[0] in ("DRGP", "mean", "ARX", "LSTM")}
    assert max(rmse["DRGP"], rmse["ARX"], rmse["LSTM"]) < rmse["mean"]
    assert keras.saving.load_model(tmp_path / "m.keras").fitted_length.numpy() == 120


@pytest.mark.parametrize("measured", [0, 15, 100])
def test_simulate_finds_its_columns_and_starts_from_the_measured_top(folder, tanks, tmp_path, measured):
    u, y = tanks.u_test[50:], tanks.y_test[50:]
    new = table(u, np.where(np.arange(100)[:, None] < measured, y, np.nan)).dropna(axis=1, how="all")
    new[new.columns[::-1]].to_csv(tmp_path / "new.csv", index=False)
    assert (
        main(["simulate", str(folder / "m.keras"), str(tmp_path / "new.csv"), "--out", str(tmp_path / "out.csv")]) == 0
    )
    out = pd.read_csv(tmp_path / "out.csv")
    assert list(out) == ["Clock", *(f"'{OUTPUT} {part}" for part in ("mean", "low", "high")), "prediction"]
    first, model = {0: 0, 15: 15, 100: 8}[measured], keras.saving.load_model(folder / "m.keras")
    expected = model.simulate(u[first:], history=(u[:first], y[:first]) if first else None)
    np.testing.assert_allclose(out.iloc[first:, 1:-1], np.hstack([expected.mean, *expected.interval()]), atol=1e-6)
    assert out["prediction"].tolist() == ["corrected"] * first + ["simulated"] * (100 - first)


def test_export_takes_the_next_version_quietly(folder):
    (folder / "served" / "9").mkdir(parents=True)
    done = subprocess.run([COMMAND, "export", "m.keras", "served"], cwd=folder, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "Exported served/10\n", "")
    assert (folder / "served" / "10" / "saved_model.pb").exists()


FIT = "fit a.csv --input Pump --output 3 --model new.keras"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit --help", ""),
        ("backtest m.keras a.csv --horizon 0", "at least 1"),
        ("inspect a.csv --where Pump=7777", "is never"),
        (f"{FIT} --restarts 0", "at least 1"),
        (f"{FIT} --input Valve", "no column 'Valve'"),
        (f"{FIT} --horizon 500", "too short"),
        (f"{FIT} --model new.h5", "must end in .keras"),
        ("simulate a.csv a.csv --out out.csv", "not a .keras model"),
        ("simulate m.keras a.csv --out a.csv", "would overwrite"),
        ("simulate m.keras a.csv --out out.csv --resample 1", "was fitted at 0.5"),
        ("export absent.keras served", "absent.keras: No such file"),
    ],
)
def test_help_and_mistakes_answer_in_one_line_without_tensorflow(folder, arguments, message):
    program = [COMMAND] if message else ["-m", "keras_drgp"]
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *program, *arguments.split()], cwd=folder, capture_output=True, text=True
    )
    lines = [line for line in done.stderr.splitlines() if not line.startswith("import time:")]
    assert bool(done.returncode) == len(lines) == bool(message) and message in "".join(lines)
    assert "tensorflow" not in done.stderr and not (folder / "new.keras").exists()


def test_simulate_reads_as_fit_did_and_scores_corrected_rows_apart(folder, tanks, tmp_path, capsys):
    y = np.where(np.arange(60)[:, None] < 50, tanks.y_test[:60], -99)
    table(tanks.u_test[:60], y).to_csv(tmp_path / "new.csv", index=False)
    flags = [str(folder / "m.keras"), str(tmp_path / "new.csv"), "--out", str(tmp_path / "out.xlsx")]
    assert main(["simulate", *flags]) == 0
    said = capsys.readouterr().out
    assert (
        "10 output values are missing" in said and "50 rows that are corrected" in said and "inputs alone" not in said
    )
    assert pd.read_excel(tmp_path / "out.xlsx")["prediction"].value_counts().to_dict() == {
        "corrected": 50,
        "simulated": 10,
    }


def test_a_useless_model_gets_a_warning():
    y = pd.DataFrame({"y": [1.0, -1.0]})
    results = {name: kd.Simulation(np.zeros((2, 1)), np.ones((2, 1))) for name in ("DRGP", "ARX", "mean")}
    with pytest.warns(UserWarning, match="not worth using"):
        assert "off by 1 " in report.verdict(results, y, False)[0]


def test_a_damaged_model_file_is_named_in_a_whole_sentence(folder, tmp_path, capsys):
    with zipfile.ZipFile(folder / "m.keras") as old, zipfile.ZipFile(tmp_path / "m.keras", "w") as new:
        new.writestr("config.json", old.read("config.json"))
    assert main(["export", str(tmp_path / "m.keras"), str(tmp_path / "served")]) == 1
    assert capsys.readouterr().err.endswith("shows Keras's whole message.\n")


def test_check_times_this_device(capsys, monkeypatch):
    monkeypatch.setattr("keras_drgp.cli.check._LENGTHS", (20,))
    monkeypatch.setattr("keras_drgp.cli.check._SECONDS", 0.0)
    assert main(["check"]) == 0
    said = capsys.readouterr().out
    assert all(f"/CPU:0 {name}: " in said for name in ("LSTM", "HybridGP", "ModalGP", "StateSpaceGP"))
    assert "predicts and loads" in said and "GPU" in said


def test_a_model_is_backtested_updated_linearised_described_and_exported(folder, tanks, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table(*tanks[2:]).drop(70).to_csv("new.csv", index=False)  # an uneven clock needs no flag
    model, y = str(folder / "m.keras"), tanks.y_test.copy()
    y[70] = np.nan
    assert main(["backtest", model, "new.csv", "--horizon", "5", "--out", "all.csv", "--plot", "scores.png"]) == 0
    wanted = keras.saving.load_model(model).backtest(tanks.u_test[:60], y[:60], 5)
    np.testing.assert_allclose(pd.read_csv("all.csv").iloc[:5, 2], wanted.mean[0, :, 0], atol=1e-6)
    assert main(["update", model, "new.csv", "--out", "new.keras", "--forgetting-time", "1000"]) == 0
    assert keras.saving.load_model("new.keras").fitted_length.numpy() > 300
    assert main(["simulate", "new.keras", "new.csv", "--out", "out.csv", "--delay", "2", "--monitor"]) == 0
    assert list(pd.read_csv("out.csv"))[-2:] == ["novelty", f"'{OUTPUT} drift"]
    assert main(["linearize", "new.keras", "--at", "4", "--order", "2", "--out", "linear.npz"]) == 0
    assert np.load("linear.npz")["dt"] == 0.5
    assert main(["export", "new.keras", "m.onnx"]) == main(["export", "new.keras", "out", "--format", "c"]) == 0
    assert all(Path(name).exists() for name in ("m.onnx", "out/new.c", "out/new.h", "scores.png"))
    assert main(["inspect", "new.keras"]) == 0
    said = capsys.readouterr().out
    assert "persistence" in said and "Kept from" in said and "became 150 samples" in said


def test_a_command_that_has_no_use_for_a_gpu_hides_it(folder, python):
    script = "import os, keras_drgp.cli as c; c.main(['inspect', 'm.keras']); print(os.environ['CUDA_VISIBLE_DEVICES'])"
    assert python("-c", script, cwd=folder).split()[-1] == "-1"


def test_limits_go_from_the_flag_to_the_forecast_the_watch_and_a_compact_export(weir, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    u, y = weir(400)
    log = pd.DataFrame({"time": np.arange(400), "u": u, "flow": y[:, 0], "depth": y[:, 1]})
    log[:300].to_csv("old.csv", index=False)
    log[300:].to_csv("new.csv", index=False)
    fit = ["fit", "old.csv", "--input=u", "--output=flow", "--output=depth", "--model=m.keras", "--family=linear"]
    assert main([*fit, "--limits", "0", "none"]) == 1 and "'depth'" in capsys.readouterr().err
    assert main([*fit, "--limits", "0", "none", "--limits", "none", "none"]) == 0
    assert main(["simulate", "m.keras", "new.csv", "--filter", "--out", "out.csv"]) == 0
    out = pd.read_csv("out.csv")
    assert out["flow low"].min() >= 0 and np.abs(out["flow mean"] - y[300:, 0]).max() < 0.3
    assert main(["watch", "m.keras", "new.csv"]) == 0
    assert main(["export", "m.keras", "m.c", "--tolerance", "0.1"]) == 1
    assert main(["export", "m.keras", "m.c", "--compact", "--tolerance", "0.1"]) == 0
    assert "low[M_OUTPUTS]" in Path("m.h").read_text()
