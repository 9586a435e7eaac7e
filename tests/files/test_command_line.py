import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import pytest

import keras_drgp as kd
from keras_drgp.cli import main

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
    flags = ["--input", "pump", f"--output={OUTPUT}", "--time", "clock", "--model", str(folder / "m.keras")]
    assert main(["fit", *files, *flags, *SMALL]) == 0
    return folder


def test_fit_saves_a_model_that_knows_its_columns_and_a_report(folder):
    model = keras.saving.load_model(folder / "m.keras")
    assert (model.input_names, model.output_names, model.metadata) == (
        ("Pump",),
        (OUTPUT,),
        {"time": "Clock", "step": 0.5},
    )
    assert (folder / "m.png").read_bytes().startswith(b"\x89PNG")


def test_fit_scores_beside_the_baselines_and_can_refit(folder, capsys, tmp_path):
    flags = ["--input", "2", "--output", "3", "--model", str(tmp_path / "m.keras"), "--refit", "--lstm"]
    assert main(["fit", str(folder / "a.csv"), *flags, *SMALL]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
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
    assert list(out) == ["Clock", *(f"'{OUTPUT} {part}" for part in ("mean", "low", "high"))]
    first, model = {0: 0, 15: 15, 100: 8}[measured], keras.saving.load_model(folder / "m.keras")
    expected = model.simulate(u[first:], history=(u[:first], y[:first]) if first else None)
    np.testing.assert_allclose(out.iloc[first:, 1:], np.hstack([expected.mean, *expected.interval()]), atol=0.05)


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


def test_plots_show_the_models_numbers(fitted, tanks):
    result = fitted.simulate(tanks.u_test)
    np.testing.assert_array_equal(kd.plots.simulation(result, tanks.y_test).lines[0].get_ydata(), result.mean[:, 0])
    np.testing.assert_array_equal(
        kd.plots.latent_states(fitted)[1].lines[0].get_ydata(), fitted.latent_states.mean[:, 0, 0]
    )
    assert len(kd.plots.training_curve(fitted).lines) == 2
    drawn = np.random.default_rng(0).normal(size=(5000, 1))
    levels, shares = kd.plots.calibration(kd.Simulation(0 * drawn, 0 * drawn + 1), drawn).lines[1].get_data()
    np.testing.assert_allclose(shares, levels, atol=0.03)


def test_relevance_finds_a_delay():
    u = np.random.default_rng(0).normal(size=200)
    model = kd.DRGP(1, 4, 20, restarts=2, iterations=30)
    model.fit(u, np.roll(u, 3), verbose=0)
    assert np.argmax(kd.plots.relevance(model).images[0].get_array()) == 3
