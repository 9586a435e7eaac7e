"""The grammar of time stamps, on clocks in random spellings and on those that loggers are known for."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from test_instruments import K, U, Y, assert_right, csv, dates, read  # noqa: F401  (a fixture)

import keras_drgp as kd

# ruff: noqa: F811

ORDERS = ["Ymd", "dmY", "mdY", "dmy", "mdy", "ymd", "dbY", "bdY", "dby", "Ybd", "Yj"]


@st.composite
def spellings(draw):
    """A format with a date and a time of day."""
    date = draw(st.sampled_from(["-", "/", ".", " ", "_", ""])).join(f"%{x}" for x in draw(st.sampled_from(ORDERS)))
    mark = draw(st.sampled_from([":", "-", ".", "_", " ", ""]))
    time = mark.join(["%H", "%M", "%S"]) if draw(st.booleans()) else mark.join(["%I", "%M", "%S"]) + " %p"
    if mark == ":" and draw(st.booleans()):
        return f"{time} {date}"
    zone = draw(st.sampled_from(["", "Z", "+01:00", " +0100", " CET"]))
    return (
        draw(st.sampled_from(["", "%a "]))
        + date
        + draw(st.sampled_from([" ", "T", "_", "-", ":", " - "]))
        + time
        + zone
    )


@settings(max_examples=60)
@given(
    form=spellings(),
    first=st.integers(0, 30 * 365 * 86400),
    step=st.sampled_from([1, 7, 60, 600, 3600, 21600, 86400]),
    way=st.sampled_from([1, -1]),
)
def test_a_clock_in_any_spelling_has_its_step_or_names_the_flag_that_gives_it(tmp_path_factory, form, first, step, way):
    moments = pd.Timestamp("2000-01-01") + pd.to_timedelta(first + step * K, "s")
    (path := tmp_path_factory.mktemp("log") / "log.csv").write_text(
        csv("time", moments.strftime(form)[::way], U[::way], Y[::way])
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* year first")
        try:
            log = kd.read_log(path, "u", "y")
        except ValueError as error:
            assert "--day-first" in str(error)
            log = kd.read_log(path, "u", "y", day_first="%d" in form.partition("%m")[0])
    assert_right(log, step)
    assert_right(kd.read_log(path, "u", "y", time_format=form), step)


EVENING = "2021-03-09 22:30"
DATED = {  # the header and the format of stamps that are half an hour apart
    "dashes": ("timestamp", "%Y-%m-%d-%H-%M-%S"),
    "colon": ("time", "%Y%m%d:%H%M"),
    "year first": ("when", "%y/%m/%d %H:%M:%S"),
    "dots": ("Zeit", "%d.%m.%y %H.%M Uhr"),
    "ctime": ("when", "%a %b %d %H:%M:%S CET %Y"),
    "spreadsheet text": ("when", "'%Y-%m-%d %H:%M:%S"),
    "SAS": ("when", "%d%b%y:%H:%M:%S"),
    "Chinese": ("时间", "%Y年%m月%d日 %H时%M分%S秒"),
    "digits": ("time", "%y%m%d%H%M"),
    "five columns": ("Year,Month,Day,Hour,Minute", "%Y,%m,%d,%H,%M"),
    "five without names": ("a,b,c,d,e", "%Y,%m,%d,%H,%M"),
    "short year": ("YY,MM,DD,hh,mm", "%y,%m,%d,%H,%M"),
    "year last": ("Tag,Monat,Jahr,Uhrzeit", "%d,%m,%Y,%H:%M"),
    "day of the year": ("Year,DOY,HHMM", "%Y,%j,%H%M"),
    "date and digits": ("Date,Time", "%Y-%m-%d,%H%M"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize("name", DATED)
def test_stamps_keep_their_date(read, name, way):
    header, form = DATED[name]
    content = csv(header, dates(EVENING, "30min", form)[::way], U[::way], Y[::way])
    assert_right(log := read(content), 1800)
    assert read(content, resample=1800).time[0] == pd.Timestamp(EVENING)
    assert_right(read(content, time=log.time.name), 1800)  # as a model remembers it


def test_a_column_of_data_does_not_become_part_of_the_date(read):
    for header, form in (("Year,Month,Day,Hour,Wind", "%Y,%m,%d,%H"), ("Date,min", "%Y-%m-%d %H:%M")):
        stamps = [f"{stamp},{k % 5}" for k, stamp in enumerate(dates("2021-03-09 20:00", "h", form))]
        assert_right(read(csv(header, stamps)), 3600)
    assert_right(read(csv("rpm,gear,lap", [f"2000,{1 + k % 3},4" for k in K])), None)


def test_conventions_settle_a_tie(read):
    assert read(csv("time", dates("2030-05-23", "min", "%d/%m/%y %H:%M")), resample=60).time[0].year == 2030
    assert read(csv("time", dates("2021-03-09", "min", "%d.%m.%Y %H:%M")), resample=60).time[0].month == 3
    assert_right(read(csv("time", 100101 + K)), 1)
    yearly = csv("date", [f"{10 + k}/03/15" for k in K])
    with pytest.warns(UserWarning, match="year first"):
        assert_right(read(csv("date", dates("2023-05-10", "D", "%y/%m/%d"))), 86400)
    assert read(yearly).step == 86400


@pytest.mark.parametrize(
    ("header", "stamps", "step"),
    [("", 1615280000 + 10 * K, 10), ("elapsed", [f"{(54 + k) // 60}h{(54 + k) % 60:2}m 7s" for k in K], 60)],
)
def test_unnamed_unix_times_and_compound_durations(read, header, stamps, step):
    assert_right(read(csv(header, stamps)), step)


def test_a_format_serves_the_rest(read):
    content = csv("time", dates("2021-03-09 23:59:55", "s", "%S|%M|%H of day %j"))
    with pytest.raises(ValueError, match=r"row 2.*--time-format.*--time none"):
        read(content, delimiter=",")
    assert_right(read(content, delimiter=",", time_format="%S|%M|%H of day %j"), 1)
    assert_right(read(csv("time", dates("2021-03-09 00:59:55", "s", "%M:%S")), time_format="%M:%S"), 1)
    with pytest.raises(ValueError, match="no time column was found"):
        read(content.replace("time", "when"), delimiter=",", time_format="%S|%M|%H of day %j")
    with pytest.raises(ValueError, match="--time-format '%Q'"):
        read(content, delimiter=",", time_format="%Q")


@pytest.mark.parametrize(("header", "time"), [("time", False), ("Sample", True)])
def test_rows_that_may_come_newest_first_are_not_taken_in_silence(read, header, time):
    with pytest.warns(UserWarning, match="newest rows|falls evenly"):
        read(csv(header, K[::-1]), time=time)


@pytest.mark.parametrize("stamp", ["2021-02-30 10:00", "2021-03-09 25:00", "2021-03-09 10:61", "", "now"])
def test_a_damaged_stamp_is_refused_and_can_be_skipped(read, stamp):
    stamps = dates(EVENING, "min")
    content = csv("time", [*stamps[:5], stamp, *stamps[5:]], np.insert(U, 5, 1), np.insert(Y, 5, 1))
    with pytest.raises(ValueError, match="--skip-row 7"):
        read(content)
    assert_right(read(content, skip_rows=[7]), 60)
