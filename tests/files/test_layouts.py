"""What stands around a table, and long tables of tags."""

import shlex

import numpy as np
import pandas as pd
import pytest
from test_instruments import MINUTES, PLAIN, K, U, Y, assert_right, csv, dates, read  # noqa: F401  (a fixture)

from keras_drgp.cli import main

# ruff: noqa: F811

LOST = np.isin(K, [7, 8])


def archive(names="VarName;TimeString;VarValue;Validity;Time_ms", top=""):
    """An operator panel's. A value that is not valid repeats the last, and the last column is a million serial days."""
    stale, rows = np.where(LOST, Y[6], Y), []
    for k, stamp in enumerate(dates("2021-03-19 08:00:41", "5min", "%d/%m/%Y %H:%M:%S")):
        serial = 1e6 * (44274 + (28841 + 300 * k) / 86400)
        rows += [f"u;{stamp};{U[k]};1;{serial:.4f}", f"y (C);{stamp};{stale[k]};{1 - LOST[k]};{serial:.4f}"]
    rows.insert(8, "$RT_OFF$;19/03/2021 08:16:52;0;2;44274345046.2963")
    return "\n".join([names + top, *rows]).replace(".", ",")


def proposal(tmp_path, monkeypatch, capsys, content, *flags):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "log.csv").write_text(content)
    assert main(["inspect", "log.csv", *flags]) == 0
    said = capsys.readouterr().out
    return said, shlex.split(said.splitlines()[-1])[3:-2]


@pytest.mark.parametrize("content", [archive(), archive(top="\n;;;;" * 1000), archive("a;b;c;d;e")])
def test_values_and_validity_are_found_by_their_content(read, content):
    with pytest.warns(UserWarning, match="2 values .* bad quality"):
        log = read(content)
    np.testing.assert_array_equal(np.c_[log.u, log.y], np.c_[U, np.where(LOST, np.nan, Y)])
    assert log.step == 300 and not read(content, validity="none").y.isna().any(axis=None)


def test_flags_name_the_values_and_the_validity(read):
    wide = pd.DataFrame({"time": MINUTES, "u": U, "y": Y, "auto": 1 - LOST})
    long = wide.melt(["time", "auto"], var_name="tag", value_name="mean").assign(peak=lambda x: 2 * x["mean"])
    with pytest.raises(ValueError, match=r"--value which of \['mean', 'peak'\]"):
        read(long.to_csv(index=False))
    assert_right(read(long.assign(auto=1 - (long.index == 16)).to_csv(index=False), value="mean"), 60)  # only a switch
    for table, value in ((wide, None), (long, "mean")):
        with pytest.warns(UserWarning, match="in column 'auto'"):
            log = read(table.to_csv(index=False), inputs=(), value=value, validity="auto")
        np.testing.assert_array_equal(log.y["y"], np.where(LOST, np.nan, Y))


def test_inspect_proposes_the_tags_of_an_archive(tmp_path, monkeypatch, capsys):
    said, words = proposal(tmp_path, monkeypatch, capsys, archive(), "--skip-row", "99", "--value", "VarValue")
    assert words == ["--input", "u", "--output", "y (C)", "--value=VarValue", "--skip-row=99"]
    assert "step of 300 s" in said and "RT_OFF" not in said


@pytest.mark.parametrize("site", ["Invented,17,-,-,-,12.5,34.5,2,c", "Invented,a,b,c,d,12.5,w/m2,c,x"])
def test_lines_about_the_site_are_not_the_header(tmp_path, monkeypatch, capsys, site):
    above = f"Source,Site,City,State,Country,Latitude,Longitude,Zone,Units\n{site}\n"
    content = above + csv("Year,Month,Day,Hour,Minute", dates("2021-03-09 20:00", "30min", "%Y,%m,%d,%H,%M"))
    said, words = proposal(tmp_path, monkeypatch, capsys, content)
    assert words == ["--input", "u", "--output", "y"] and "step of 1800 s" in said


@pytest.mark.parametrize("last", ["Nobody (c), 2003-2019", "Nobody (c), 2019", "One, two, three, four, five"])
def test_a_legend_below_the_data(read, last):
    with pytest.warns(UserWarning, match="footer from row 17"):
        assert_right(read(f"{PLAIN}\nu: Light (W/m2)\ny: Air\n\n{last}\n"), 1)


def test_a_name_needs_no_unit_unless_two_share_it(read):
    content = "A title\n" + PLAIN.replace("u,y", "Heater 1 (%),Temp [C]")
    assert_right(log := read(content, inputs="heater 1", outputs="Temp"), 1)
    assert list(log.u) == ["Heater 1 (%)"]
    with pytest.raises(ValueError, match="columns 2 and 3 are all called 'Temp'"):
        read(content.replace("Heater 1 (%)", "Temp (F)"), inputs=(), outputs="Temp")


def test_the_advice_on_a_damaged_row_or_cell_works(read):
    with pytest.raises(ValueError, match="--skip-row 16"):
        read(PLAIN + "14,1,2,3\n")
    assert_right(read(PLAIN + "14,1,2,3\n", skip_rows=[16]), 1)
    content = csv("time", K, U, np.where(LOST, -np.inf, Y))
    with pytest.raises(ValueError, match="--missing=-inf"):
        read(content)
    np.testing.assert_array_equal(read(content, missing=["-inf"]).y["y"].isna(), LOST)
    both = np.r_[Y[:3], np.inf, -np.inf, Y[5:]]
    with pytest.raises(ValueError, match="--missing=inf --missing=-inf"):
        read(csv("time", K, U, both))
    assert read(csv("time", K, U, both), missing=["inf", "-inf"]).y["y"].isna().sum() == 2


def test_rows_to_skip_are_offered_only_with_what_makes_the_rest_readable(read, tmp_path, capsys):
    in_place = csv("time", [*MINUTES[:5], "now", *MINUTES[6:]])
    with pytest.raises(ValueError, match=r"with --skip-row 7 --resample auto\.$"):
        read(in_place)
    with pytest.raises(ValueError, match=r"with --skip-row 16 --skip-row 17\.$"):
        read(PLAIN + "14,1,2,3\n15,1,2,3\n")
    (tmp_path / "log.csv").write_text(in_place)
    assert main(["inspect", str(tmp_path / "log.csv")]) != 0
    assert "with --skip-row 7." in capsys.readouterr().err


def test_the_advice_on_cells_is_all_that_the_file_needs(read):
    lost_input = csv("time", K, np.where(K == 7, np.inf, U), Y)
    with pytest.raises(ValueError, match=r"with --missing=inf --resample auto\.$"):
        read(lost_input)
    words = csv("time", K, U, [*Y[:3], "no signal", "ERR", *Y[5:]])
    with pytest.raises(ValueError, match=r"with --missing='no signal' --missing=ERR\.$"):
        read(words)
    assert read(words, missing=["no signal", "ERR"]).y["y"].isna().sum() == 2
    with pytest.raises(ValueError, match=r"Say --decimal \. if"):
        read(csv("time", K, U, Y + 0.5), decimal=",")


@pytest.mark.parametrize("cell", ["reset", "inf"])
def test_a_bad_cell_among_numeric_times_gets_the_clocks_advice(read, cell):
    damaged = csv("time", [*K[:5], cell, *K[6:]])
    with pytest.raises(ValueError, match=r"row 7, column 'time' .* with --skip-row 7 --resample auto\.$"):
        read(damaged)
    with pytest.warns(UserWarning):
        assert len(read(damaged, skip_rows=[7], resample="auto").y) == len(K)


def test_a_flag_that_does_not_help_is_not_proposed(read):
    with pytest.raises(ValueError, match=r"decimal mark\. Choose another column"):
        read(csv("time", K, U, np.where(LOST, "open", "shut")))
    shifts = [f"shift {k}" for k in K]
    with pytest.raises(ValueError, match=r"evenly spaced, say --time none\.$"):
        read(csv("time", shifts))
    long = pd.DataFrame({"time": shifts, "u": U, "y": Y}).melt("time", var_name="tag")
    with pytest.raises(ValueError, match=r"name another column with --time\.$"):
        read(long.to_csv(index=False))


def test_the_zeros_of_a_column_called_invalid_are_not_bad(read):
    wide = pd.DataFrame({"time": MINUTES, "u": U + 1 + K, "y": Y, "Invalid": 1 - LOST})
    log = read(wide.melt(["time", "Invalid"], var_name="tag").to_csv(index=False))
    np.testing.assert_array_equal(log.y["y"], Y)
