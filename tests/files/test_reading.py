import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import io

import keras_drgp as kd
from keras_drgp.files.writing import write_table

CLEAN = "Time,Heater 1,Temp °C\n0.0,10.5,20.25\n0.5,1200,-21.5\n1.0,30.5,22.75\n1.5,40,23.0\n"
U, Y = [10.5, 1200, 30.5, 40], [20.25, -21.5, 22.75, 23]
HEADER, *ROWS = CLEAN.splitlines()
BODY = "\n".join(ROWS)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, inputs="Heater 1", outputs="Temp °C", **options):
        (tmp_path / "log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return kd.read_log(tmp_path / "log.csv", inputs, outputs, **options)

    return read


def assert_clean(log):
    np.testing.assert_array_equal(np.hstack([log.u, log.y]), np.transpose([U, Y]))


SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")},
    "line ends": CLEAN.replace("\n", "\r\n", 2).replace("75\n", "75\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1200", "1.200,0"),
    "thousands commas": CLEAN.replace("1200", '"1,200"'),
    "aligned": CLEAN.replace(",", "   "),
    "spaces and decimal commas": GERMAN.replace(";", "  "),
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "title": "Oven test, run 3\nRate,2\n\n" + CLEAN,
    "comments": f"# logger 2\n{HEADER}\n{ROWS[0]}\n# door opened, 2 s\n" + "\n".join(ROWS[1:]),
    "commented header": "# " + CLEAN,
    "units": f"{HEADER}\ns,%,°C\n{BODY}",
    "dashes for units": f"{HEADER}\n,-,-\n{BODY}",
    "groups": "clock,oven,oven\n" + CLEAN,
    "trailing separators": CLEAN.replace("\n", ",\n") + ",,,\n",
    "blank lines": CLEAN.replace("\n", "\n  \n\n"),
    "index and text": f",{HEADER},Note\n" + "\n".join(f'{i},{row},"a, b"' for i, row in enumerate(ROWS)),
    "case and spaces": CLEAN.replace("Heater 1", " HEATER 1 "),
    "typographic minus": CLEAN.replace("-", "−"),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_files_as_people_save_them(read, content):
    log = read(content)
    assert_clean(log)
    assert log.step == 0.5


@pytest.mark.parametrize("content", [BODY, BODY.replace(",", " "), "My log\n" + BODY, *SAVED.values()][:-3])
def test_columns_by_number(read, content):
    assert_clean(read(content, 2, "3"))


def test_a_row_of_totals_is_left_out_with_a_warning(read):
    with pytest.warns(UserWarning, match="footer"):
        assert_clean(read(CLEAN + "Total,1281,44.5\n", time=False))


@pytest.mark.parametrize("spelling", ["", "NaN", "n/a", "#N/A", "NULL", "-", "#DIV/0!", "-999"])
def test_a_missing_output_is_a_gap_and_a_missing_input_an_error(read, spelling):
    np.testing.assert_array_equal(
        read(CLEAN.replace("20.25", spelling), missing=["-999"]).y.iloc[:, 0], [np.nan, *Y[1:]]
    )
    with pytest.raises(ValueError, match=r"row 3, column 'Heater 1'.*--fill-gaps 1"):
        read(CLEAN.replace("1200", spelling), missing=["-999"])
    assert read(CLEAN.replace("1200", spelling), missing=["-999"], fill_gaps=1).u.iloc[1, 0] == 20.5


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "no rows of numbers"),
        (CLEAN.replace("Heater 1", "Heater"), "no column 'Heater 1'.*2 'Heater'"),
        (CLEAN.replace("Time", "Heater 1"), "columns 1 and 2 are all called"),
        (CLEAN.replace("10.5", "about 10"), "row 2, column 'Heater 1' holds 'about 10'"),
        (CLEAN.replace("10.5", "inf"), "row 2.*infinite"),
        (CLEAN.replace("30.5", "30,5"), "row 4 has 4 fields"),
        (CLEAN.replace("30.5,", "").replace(",", "  "), "row 4 has 2 fields"),
        ("Heater 1;Temp °C\n1,200;3\n2,500;4\n", "--decimal"),
        (CLEAN.replace("°", "温").encode("gbk"), "--encoding"),
        (CLEAN.replace("1.0,", "1.2,"), "uneven.*row 4.*--resample"),
        (CLEAN.replace("1.0,", "0.5,"), "repeated at row 4"),
        (CLEAN.replace("1.0,", "0.2,"), "backwards at row 4"),
        (b"PK\x03\x04 a workbook", "not text"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_flags_settle_ambiguity(read):
    assert [read("a;b\n1,200;3\n2,500;4\n", "a", "b", decimal=mark).u.iloc[0, 0] for mark in ",."] == [1.2, 1200]
    assert_clean(read(CLEAN.replace("°", "温").encode("gbk"), outputs="Temp 温C", encoding="gbk"))
    with pytest.raises(ValueError, match="--header-row"):
        read("0,1,2\n" + BODY, 2, 3)
    assert_clean(read("0,1,2\n" + BODY, 2, 3, header_row=1))
    dates = "date,u,y\n01/02/2024,1,2\n01/03/2024,2,3\n"
    with pytest.raises(ValueError, match="--day-first"):
        read(dates, "u", "y")
    assert [read(dates, "u", "y", day_first=first).step / 86400 for first in (True, False)] == [29, 1]


@pytest.mark.parametrize(
    "stamps",
    [
        ("Time", "2024-03-31T01:59:00+01:00", "2024-03-31T03:00:00+02:00"),
        ("Time", "23:59:30", "00:00:30"),
        ("Date,Time", "31.01.2024,23:59:00", "01.02.2024,00:00:00"),
        ("Timestamp", "31 Jan 2024 10:00", "31 Jan 2024 10:01"),
    ],
)
def test_dates_and_times_of_day(read, stamps):
    assert read("{},u,y\n{},1,2\n{},3,4\n".format(*stamps), "u", "y").step == 60


def test_resampling_holds_inputs_interpolates_outputs_and_keeps_gaps(read):
    content = "t,u,y\n0,0,0\n1,2,1\n1.5,4,1.5\n3,6,3\n3,6,3\n4,8,4\n"
    log = read(content, "u", "y", resample=1)
    np.testing.assert_allclose(np.column_stack([log.time, log.u, log.y]).T, [range(5), [0, 3, 4, 6, 8], range(5)])
    with pytest.raises(ValueError, match="--fill-gaps 5"):
        read(content + "10,8,5\n", "u", "y", resample=1)
    assert read(content + "10,8,5\n", "u", "y", resample=1, fill_gaps=5).y["y"].isna().sum() == 5


def test_workbooks_matlab_files_and_archives(tmp_path):
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        pd.DataFrame({"Notes": ["run", 3]}).to_excel(book, sheet_name="about")
        pd.DataFrame({"u": U, "y": Y}).to_excel(book, sheet_name="data", startrow=2)
    io.savemat(tmp_path / "log.mat", {"u": U, "run": {"y": np.array(Y)[:, None]}, "rate": 2, "long": np.ones(9)})
    np.savez(tmp_path / "log.npz", both=[U, Y], note=np.array({}, object))
    assert_clean(kd.read_log(tmp_path / "log.xlsx", "u", "y"))
    assert_clean(kd.read_log(tmp_path / "log.mat", "u", "run.y"))
    assert_clean(kd.read_log(tmp_path / "log.npz", "both[1]", 2))
    assert kd.read_log(tmp_path / "log.npz", "both").u.shape == (4, 2)
    with pytest.raises(ValueError, match="differ in length"):
        kd.read_log(tmp_path / "log.mat", "u", "long")
    for suffix in ("xlsx", "mat", "npz"):
        (tmp_path / f"log.{suffix}").write_text(CLEAN)
        with pytest.raises(ValueError, match="Save it again"):
            kd.read_log(tmp_path / f"log.{suffix}", 1)


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(600 * 2**20)
    with pytest.raises(ValueError, match="limit is 500 MB"):
        kd.read_log(tmp_path / "huge.csv", 1)


@given(
    st.lists(st.tuples(*[st.floats(-1e12, 1e12)] * 2), min_size=1, max_size=8),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), (" ", ".")]),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
)
def test_what_pandas_writes_is_read_back_exactly(tmp_path_factory, rows, marks, encoding):
    path, table = tmp_path_factory.mktemp("log") / "log.txt", pd.DataFrame([*rows, (0.5, 0.5)], columns=["u é", "y"])
    table.to_csv(path, sep=marks[0], decimal=marks[1], encoding=encoding, index=False)
    log = kd.read_log(path, "u é", "y")
    np.testing.assert_array_equal(np.hstack([log.u, log.y]), table)


def test_names_are_written_as_text_not_formulas(tmp_path):
    import openpyxl

    table = pd.DataFrame({"=1+1": [-1.5], "plain": [2]})
    write_table(table, tmp_path / "out.csv")
    write_table(table, tmp_path / "out.xlsx")
    assert (tmp_path / "out.csv").read_text().splitlines() == ["'=1+1,plain", "-1.5,2"]
    cell = openpyxl.load_workbook(tmp_path / "out.xlsx").active["A1"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")
