"""Uneven clocks, and what else historians, services and instruments do to a log."""

import datetime
import io
import re
import shlex

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from test_instruments import MINUTES, K, U, Y, assert_right, csv, dates, read  # noqa: F401  (a fixture)

import keras_drgp as kd
from keras_drgp.cli import main

# ruff: noqa: F811


def long_table(header, *series):
    return "\n".join([header, *(",".join(map(str, row)) for each in series for row in each)])


def auto(read, content, **options):
    with pytest.warns(UserWarning, match=r"(?s)uneven, and became .*\nIt "):
        return read(content, resample="auto", **options)


def advice(read, content):
    with pytest.raises(ValueError) as caught:
        read(content)
    return re.findall(r"--[a-z-]+(?: auto)?", str(caught.value))


def test_lost_ticks_hold_the_inputs_and_leave_the_outputs_missing(read):
    time = np.arange(200)
    u, y, kept = 10.0 * (time // 9 % 3), np.sin(time / 9).round(3), time % 21 != 7
    log = auto(read, content := csv("time", time[kept], u[kept], y[kept]))
    np.testing.assert_array_equal(log.y["y"], np.where(kept, y, np.nan))
    np.testing.assert_array_equal(log.u["u"], pd.Series(np.where(kept, u, np.nan)).ffill())
    assert log.step == 1 and advice(read, content) == ["--resample auto"]


def test_values_that_are_written_on_change_are_held(read, rng):
    time, u = 5.0 * np.arange(400), np.repeat([0.0, 40, 70, 10, 0, 40, 10, 70], 50)
    y = (20 + pd.Series(u).ewm(alpha=0.15, adjust=False).mean() / 10).round(1).to_numpy()
    written = [np.diff(x, prepend=-1).astype(bool) | (time == time[-1]) for x in (u, y)]
    series = [
        zip([tag] * 400, x[rows], time[rows] + rng.uniform(0, 0.2, rows.sum()), strict=False)
        for tag, x, rows in zip("uy", (u, y), written, strict=True)
    ]
    log = auto(read, content := long_table("entity_id,state,time", *series))
    np.testing.assert_array_equal(np.c_[log.u, log.y], np.c_[u, y])
    assert log.step == 5 and advice(read, content) == ["--resample auto"]


@given(seed=st.integers(0, 999))
def test_jitter_is_interpolated_and_only_an_outage_splits(tmp_path_factory, seed):
    time = np.r_[0:150, 400:550] + np.random.default_rng(seed).uniform(-0.3, 0.3, 300)
    (path := tmp_path_factory.mktemp("log") / "log.csv").write_text(
        csv("time", time, np.sin(time / 9), np.cos(time / 9))
    )
    with pytest.warns(UserWarning, match="2 records"):
        logs = kd.read_log(path, "u", "y", resample="auto")
    for log in logs:
        assert log.step == pytest.approx(1, rel=0.06) and log.y["y"].isna().mean() < 0.02
        assert np.abs(log.u["u"] - np.sin(log.time / 9)).max() < 0.04 > np.abs(log.y["y"] - np.cos(log.time / 9)).max()


def test_a_fast_input_is_averaged_over_the_outputs_steps(read):
    fast, slow = np.arange(0, 60, 0.1).round(1), np.arange(60.0)
    pulses = 1.0 * (np.arange(600) % 10 < 3)
    series = zip("u" * 600, fast, pulses, strict=True), zip("y" * 60, slow + 0.03, np.sin(slow), strict=True)
    log = auto(read, long_table("tag,time,value", *series))
    assert log.step == 1 and np.allclose(log.u[:60], 0.3)


@pytest.mark.filterwarnings("error")
def test_an_even_log_is_left_alone(read):
    assert_right(read(csv("time", K), resample="auto"), 1)


STATION = "An invented station\n\nu = rain\n\n# SITE, DAY, u, y\n\n" + "".join(
    f" 17,{day}, {u}, {y}\n" for day, u, y in zip(dates("2024-01-25", "D", "%Y%m%d"), U, Y, strict=True)
)
CLOCKS = {
    "compact dates": (csv("YYYYMMDD", dates("2024-01-25", "D", "%Y%m%d")), 86400),
    "compact times": (csv("date", dates("2024-01-31 23:00", "10min", "%Y%m%d%H%M")), 600),
    "compact with T": (csv("when", dates("2024-01-31 23:59:55", "s", "%Y%m%dT%H%M%S")), 1),
    "header under prose": (STATION, 86400),
    "pandas": (csv("elapsed", pd.to_timedelta(86395 + K, "s").astype(str)), 1),
    "MATLAB": (csv("Time", [f"{k / 2:g} sec" for k in K]), 0.5),
    "MATLAB in days": (csv("Dauer", [f"{k // 4:02}:{6 * k % 24:02}:00:00" for k in K]), 21600),
    "past 24 hours": (csv("Time", [f"{20 + k}:00:00" for k in K]), 3600),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", CLOCKS)
def test_clocks(read, name):
    assert_right(read(CLOCKS[name][0]), CLOCKS[name][1])


def test_a_commented_header_can_be_named(read):
    assert_right(read(STATION, header_row=5), 86400)


@pytest.mark.parametrize("form", ["[h]:mm:ss", "h:mm:ss"])
def test_a_workbooks_elapsed_times(read, form):
    sheet = (book := openpyxl.Workbook()).active
    sheet.append(["Time", "u", "y"])
    for k in K.tolist():
        sheet.append([datetime.timedelta(hours=18 + k), U[k], Y[k]])
        sheet.cell(k + 2, 1).number_format = form
    book.save(file := io.BytesIO())
    assert_right(read(file.getvalue(), "log.xlsx"), 3600)


@pytest.mark.parametrize("index", [pd.to_datetime(MINUTES), pd.to_timedelta(K, "min"), pd.Index(60.0 * K)])
def test_a_parquet_files_unnamed_index(read, index):
    pd.DataFrame({"u": U, "y": Y}, index).to_parquet(file := io.BytesIO())
    assert_right(read(file.getvalue(), "log.parquet"), 60)


@pytest.mark.parametrize(
    ("head", "stamps", "step"), [("x-axis,1,2\nsecond,Volt,Volt", K / 500, 0.002), ("time,1,2", MINUTES, 60)]
)
def test_a_name_wins_over_a_number(read, head, stamps, step):
    assert_right(read(csv("", stamps).replace(",u,y", head), inputs="1", outputs="2"), step)


@pytest.mark.parametrize(("name", "good", "bad"), [("y Quality", "G", "B"), ("y.quality", 192, 24), ("note", "", "")])
def test_bad_qualities_and_stand_ins_are_missing(read, name, good, bad):
    lost = np.isin(K, [6, 7, 8])
    table = pd.DataFrame(
        {"time": K, "u": U, "y": np.where(lost, 21 if bad else -9999, Y), name: np.where(lost, bad, good)}
    )
    with pytest.warns(UserWarning, match="bad quality" if bad else "-9999 in 3 rows"):
        np.testing.assert_array_equal(read(table.to_csv(index=False)).y["y"], np.where(lost, np.nan, Y))


@pytest.mark.parametrize("shape", ["long", "in turns", "in blocks", "staggered"])
def test_two_series_are_not_pooled(read, shape):
    east = pd.DataFrame({"time": 60 * K, "room": "east", "u": U, "y": Y})
    table = pd.concat([east, east.assign(room="west", u=U + 100, time=east["time"] + 30 * (shape == "staggered"))])
    table = table.melt(["time", "room"], var_name="_field", value_name="_value") if shape == "long" else table
    content = (table if shape in ("long", "in blocks") else table.sort_values("time", kind="stable")).to_csv(
        index=False
    )
    with pytest.raises(ValueError, match="--where room=east"):
        read(content, resample="auto")
    assert_right(read(content, where={"room": "east"}), 60)


def labview(*segments):
    lines = ["LabVIEW Measurement\t", "***End_of_Header***\t"]
    for start, steps, u, y in segments:
        lines += ["Date\t2024/05/16\t2024/05/16\t", f"Time\t{start}\t{start}\t", "Delta_X\t{}\t{}\t".format(*steps)]
        lines += ["***End_of_Header***\t\t\t", "X_Value\tu\ty\tComment"]
        lines += [f"\t{value}\t{y[row] if row < len(y) else ''}" for row, value in enumerate(u)]
    return "\n".join(lines)


def test_labviews_channels_keep_their_rates_and_its_segments_their_starts(read):
    log = read(labview(("08:00:00", (0.5, 1), U, Y[::2])))
    np.testing.assert_array_equal(np.c_[log.u, log.y], np.c_[U, np.where(K % 2, np.nan, Y)])
    first, later = ("08:00:00", (0.5, 0.5), U[:8], Y[:8]), ((0.5, 0.5), U[8:], Y[8:])
    assert_right(read(labview(first, ("08:00:04.02", *later))), 0.5)
    assert [len(log.y) for log in auto(read, labview(first, ("08:05:00", *later)))] == [8, 6]


def test_inspect_ends_with_a_command_that_reads_the_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    time = np.delete(np.arange(100), 40)
    table = {"Zeit (s)": time, "room": "east", "valve (%)": 10 * (time // 9 % 3), "level": np.sin(time / 9)}
    pd.DataFrame(table).to_csv("my log.csv", index=False)
    assert main(["inspect", "my log.csv", "--where", "room=east"]) == 0
    said = capsys.readouterr().out
    assert "step of 1 s" in said and "1 gaps" in said and (tmp_path / "my log.log.png").exists()
    assert shlex.split(said.splitlines()[-1]) == [
        *("keras-drgp", "fit", "my log.csv", "--input", "valve (%)", "--output", "level"),
        *("--where=room=east", "--model", "my log.keras"),
    ]


BURSTS = {
    "mixed": np.where(np.random.default_rng(0).random(1000) < 0.4, 1e-3, 1e4 + np.arange(1000) % 7),
    "burst first": np.repeat([1e-6, 100], 500),
    "pairs": np.tile([59.999, 0.001], 500),
}


@pytest.mark.parametrize("name", BURSTS)
def test_bursts_neither_swell_nor_shred_a_log(read, name):
    time, y = np.cumsum(BURSTS[name]).round(6), 0.1 * np.arange(1000)
    y = np.where(time > 1, np.nan, y) if name == "burst first" else y.round(1)
    log = auto(read, csv("time", time, np.arange(1000) // 50, y))
    assert 400 < len(log.y) <= 5000 and log.step == pytest.approx(BURSTS[name].max(), rel=0.02)
