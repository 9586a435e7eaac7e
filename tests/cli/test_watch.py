"""`watch`, as a scheduler runs it, and the commands that share a model's clock with it."""

import json
import shutil
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import pytest
from scipy import signal

from keras_drgp.cli import main
from keras_drgp.common import atomic

TRAINED = 400


@pytest.fixture(scope="module")
def plant():
    """A slow plant under a disturbance, so that its filter soon follows a sensor that is off."""
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-1, 1, 150), 10)
    y = signal.lfilter([0, 0.05], [1, -0.95], u + 0.1 * rng.normal(size=1500)) + 0.003 * rng.normal(size=1500)
    return pd.DataFrame({"time": pd.date_range("2024-01-01", periods=1500, freq="h"), "valve": u, "level": y})


@pytest.fixture(scope="module")
def trained(plant, tmp_path_factory):
    folder = tmp_path_factory.mktemp("watch")
    plant[:TRAINED].to_csv(folder / "old.csv", index=False)
    flags = ["--input", "valve", "--output", "level", "--family", "linear", "--restarts", "2"]
    assert main(["fit", str(folder / "old.csv"), *flags, "--model", str(folder / "m.keras")]) == 0
    return folder / "m.keras"


@pytest.fixture
def command(trained, tmp_path, monkeypatch, capsys):
    """Runs a command on m.keras and on these rows as log.csv, and returns its JSON."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(trained, "m.keras")

    def run(name, rows, *flags):
        rows.to_csv("log.csv", index=False)
        capsys.readouterr()
        status = main([name, "m.keras", "log.csv", "--json", *flags])
        result = json.loads(capsys.readouterr().out)
        assert result["status"] == status
        return result

    return run


def files():
    return {path.name: path.read_bytes() for path in Path().glob("m.*")}


def shifted(plant, first, stop=1500):
    return plant.assign(level=plant["level"] + 0.3 * plant.index.isin(range(first, stop)))


def test_days_one_by_one_score_and_forecast_as_one_filter_does(command, plant, trained):
    model, table = keras.saving.load_model(trained), plant.set_index("time")
    u, y = table[["valve"]][TRAINED:], table[["level"]][TRAINED:]
    whole = model.filter(u[:360], y[:360])
    assert command("watch", plant[:700])["new_rows"] == 300  # a log that grows, and then one that is replaced
    result = command("watch", plant[700:766].assign(level=plant["level"][:760]), "--out", "ahead.csv")
    assert (result["status"], result["new_rows"], result["warnings"]) == (0, 60, [])
    assert result["scores"]["level"]["rmse"] == pytest.approx(np.sqrt(np.mean(whole.errors(y[:360])[300:] ** 2)))
    wanted = model.simulate(u[360:366], state=whole.state).mean[:, 0]
    np.testing.assert_allclose([row["level mean"] for row in result["forecast"]], wanted, atol=1e-9)
    plant[760:766].drop(columns="level").to_csv("future.csv", index=False)
    assert command("watch", plant[700:760], "--future", "future.csv")["forecast"] == result["forecast"]
    np.testing.assert_allclose(pd.read_csv("ahead.csv")["level mean"], wanted, atol=1e-9)


def test_a_second_run_changes_nothing(command, plant):
    first, before = command("watch", plant[:500], "--update"), files()
    second = command("watch", plant[:500], "--update")
    assert files() == before and first["updates"][0]["rows"] == 100
    assert second == first | {"new_rows": 0, "updates": []}


@pytest.mark.parametrize("writes", range(4))
def test_a_run_that_is_killed_loses_nothing(command, plant, trained, writes, monkeypatch):
    def outcome():
        command("watch", plant[:450], "--update")
        scores = command("watch", plant[:500], "--update")["scores"]
        return scores, keras.saving.load_model("m.keras").get_weights()

    wanted, writing, left = outcome(), atomic.writing, iter(range(writes))
    shutil.copy(trained, "m.keras")
    Path("m.watch.json").unlink()

    def failing(path):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return writing(path)

    with monkeypatch.context() as patch:
        patch.setattr(atomic, "writing", failing)
        assert command("watch", plant[:450], "--update")["status"] == 130
    np.testing.assert_equal(outcome(), wanted)


def test_the_alarm_stays_on_while_the_fault_lasts_and_nothing_of_it_is_taken_in(command, plant, trained):
    faulty, model = shifted(plant, 520, 800), keras.saving.load_model(trained)
    with pytest.warns(UserWarning, match="not as they were"):
        assert model.filter(faulty["valve"][TRAINED:800], faulty["level"][TRAINED:800]).drift[-20:].max() < 1
    results = {stop: command("watch", faulty[:stop], "--update") for stop in range(500, 1101, 100)}
    assert [each["status"] for each in results.values()] == [0, 3, 3, 3, 3, 0, 0]
    assert [bool(each["updates"]) for each in results.values()] == [True, False, False, False, False, True, True]
    assert plant["time"][520] <= pd.Timestamp(results[800]["drift_since"]) < plant["time"][540]
    later = plant[1100:].set_index("time")
    assert keras.saving.load_model("m.keras").evaluate(later["valve"], later["level"]).rmse < 0.03


def test_a_lone_spike_raises_no_alarm_and_is_left_out(command, plant):
    result = command("watch", shifted(plant, 450, 451)[:500], "--update")
    assert not result["drift"] and result["updates"][0]["left_out"] == 1


def test_a_person_ends_an_alarm_by_an_update_or_by_clearing_it(command, plant):
    faulty = shifted(plant, 450)
    assert command("watch", faulty[:600])["status"] == command("watch", faulty[:600])["status"] == 3
    assert not command("watch", faulty[:600], "--clear")["drift"]
    assert command("update", faulty[TRAINED:650])["updates"][0]["offset"][0] == pytest.approx(0.3, abs=0.03)
    result = command("watch", faulty[:700])
    assert (result["status"], result["new_rows"]) == (0, 50)


def test_new_inputs_and_a_better_baseline_have_their_own_codes(command, plant):
    ahead = plant[:460].assign(level=plant["level"][:450], valve=plant["valve"].where(plant.index < 450, 3.0))
    assert command("watch", ahead)["status"] == 4
    model = keras.saving.load_model("m.keras")
    model._set({"output_centre": model.output_centre + 0.2, "drift_limits": 1e3 * model.drift_limits})
    model.save("m.keras")
    result = command("watch", plant[:800].assign(valve=0.0, level=np.random.default_rng(0).normal(0, 0.003, 800)))
    assert result["status"] == 5 and "persistence baseline" in result["warnings"][0]


@pytest.mark.parametrize("clock", ["seconds", "none"])
def test_a_log_without_dates_is_followed_as_it_grows(command, plant, clock):
    log = plant[TRAINED:].assign(time=3600 * np.arange(1100))
    log = log.drop(columns="time") if clock == "none" else log
    results = [command("watch", log[:stop], "--update") for stop in (100, 105, 105, 150)]
    assert [each["new_rows"] for each in results] == [100, 5, 0, 45]
    assert [[x["rows"] for x in each["updates"]] for each in results[1:]] == [[5], [], [45]]
    other = log[:200].assign(level=log["level"][:200] + 0.01)
    assert "not the log" in command("watch", other)["error"] and "not dates" in command("watch", plant)["error"]
    Path("m.watch.json").unlink()
    assert command("watch", other)["new_rows"] == 200


def test_an_update_that_is_refused_leaves_both_files(command, plant):
    assert command("update", plant[TRAINED:500])["updates"][0]["rows"] == 100
    before = files()
    for rows, cause in ((plant[TRAINED:500], "already seen 100"), (plant[500:600].assign(level=0.0), "sensor is dead")):
        result = command("update", rows)
        assert result["status"] == 1 and cause in result["error"] and files() == before
    assert command("update", plant[TRAINED:500], "--force")["status"] == 0


def test_a_filter_goes_on_from_training_when_the_file_does(command, plant):
    widths = []
    for rows in (plant[TRAINED:450], plant[TRAINED:450].drop(columns="time"), plant[900:950]):
        assert command("simulate", rows, "--filter", "--out", "out.csv")["rows"] == 50
        first = pd.read_csv("out.csv").iloc[0]
        widths.append(first["level high"] - first["level low"])
    assert widths[0] == pytest.approx(widths[1]) and widths[0] < 0.05 < 0.5 < widths[2]


@pytest.mark.filterwarnings("always::UserWarning")
def test_messages_give_times_in_the_logs_units(command, plant, capsys):
    assert main(["inspect", "m.keras"]) == 0
    assert " h" in capsys.readouterr().out.partition("time constants")[2].splitlines()[0]
    rows = plant[TRAINED:450].assign(valve=plant["valve"].where(plant.index < 410, 9.0))
    assert "2024-01-18 02:00:00" in command("backtest", rows, "--horizon", "3")["warnings"][0]
