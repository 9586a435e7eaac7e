"""Logs as instruments write them. Most hold the same 14 samples."""

import gzip
import io
import re
import tracemalloc
import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import io as matlab

import keras_drgp as kd

K = np.arange(14)
U, Y = np.repeat([0.0, 40, 70, 10, 0], [2, 4, 4, 2, 2]), np.round(20 + 0.37 * K + np.sin(K), 2)


def csv(header, stamps, u=U, y=Y, separator=","):
    rows = [separator.join(map(str, row)) for row in zip(stamps, u, y, strict=True)]
    return "\n".join([separator.join([header, "u", "y"]), *rows]).replace("nan", "") + "\n"


def dates(first, step, form="%Y-%m-%d %H:%M:%S", zone=None):
    return pd.date_range(first, periods=14, freq=step, tz=zone).strftime(form).tolist()


def with_line(text, place, line):
    return "\n".join(np.insert(np.array(text.splitlines(), object), place, line))


def mat(variables, **options):
    matlab.savemat(file := io.BytesIO(), variables, **options)
    return file.getvalue()


def with_object():
    """An opaque element, as MATLAB writes a `tf`, a `table` or a `datetime`."""

    def element(kind, body):
        return np.array([kind, len(body)], "<u4").tobytes() + body + bytes(-len(body) % 8)

    body = element(6, np.array([17, 0], "<u4").tobytes()) + b"".join(element(1, x) for x in (b"plant", b"MCOS", b"tf"))
    return mat({"u": U, "y": Y}) + element(14, body + mat({"x": np.ones((6, 1), "u4")})[128:])


def version_73():
    with h5py.File(file := io.BytesIO(), "w", userblock_size=512) as content:
        content["u"], content["run/y"], content["elsewhere"] = U[None], Y[None], h5py.ExternalLink("absent.h5", "/x")
        content["y"] = content["run/y"]
    return b"MATLAB 7.3 MAT-file".ljust(512) + file.getvalue()[512:]


def parquet():
    pd.DataFrame({"u": U, "y": Y}, pd.date_range("2024-05-06", periods=14, freq="min", name="when")).to_parquet(
        file := io.BytesIO()
    )
    return file.getvalue()


def dymola():
    names = np.array([list(name.ljust(4)) for name in ("Time", "u", "y")]).T
    info = np.array([[0, 1, 0, -1], [2, 2, 0, -1], [2, -3, 0, -1]]).T
    kind = np.array([each.ljust(11) for each in ("Atrajectory", "1.1", "", "binTrans")])
    return mat(
        {
            "Aclass": kind,
            "name": ["".join(x) for x in names],
            "dataInfo": info,
            "data_1": [[0, 13]],
            "data_2": [K, U, -Y],
        },
        format="4",
    )


SIGNALS = np.array([(x[:, None], name) for x, name in ((U, "u"), (Y, "y"))], [("values", "O"), ("label", "O")])
MINUTES, PLAIN = dates("2024-05-06 08:00", "min"), csv("time", K)
TAGS = [
    f"{tag},{time},{x},Good"
    for time, *pair in zip(MINUTES, U, Y, strict=True)
    for tag, x in zip("uy", pair, strict=True)
]
LABVIEW = "LabVIEW Measurement\t\nWriter_Version\t2\n***End_of_Header***\t\n\t\nChannels\t2\t\t\nDelta_X\t0.5\t0.5\t\n"
PAIRS = [f"u:{u},y:{y}" for u, y in zip(U, Y, strict=True)]
EVENTS = [2, 6, 10, 12]
TEXTS = {  # the content, and its step
    "labview": (
        LABVIEW
        + "***End_of_Header***\t\t\t\n"
        + csv("X_Value", [""] * 14, separator="\t").replace("y\n", "y\tComment\n"),
        0.5,
    ),
    "rigol": (
        "u,y,Start,Increment,\nVolt,Volt,-1.0e-03,5.0e-05\n"
        + "".join(f"{u},{y},\n" for u, y in zip(U, Y, strict=True)),
        5e-5,
    ),
    "row names": (
        '"date","u","y"\n' + csv("", [f'"{k + 1}","{x}"' for k, x in enumerate(MINUTES)]).partition("\n")[2],
        60,
    ),
    "serial monitor": ("\n".join(f"10:15:{k:02}.120 -> {line}" for k, line in enumerate(PAIRS)), 1),
    "names and values": ("\n".join(PAIRS).replace(":", " = ").replace(",", " %, "), None),
    "one value a line": ("\n".join(PAIRS).replace(",", "\n"), None),
    "historian": ("\n".join(["Tag,Timestamp,Value,Quality", *TAGS]), 60),
    "historian by tag": ("\n".join(["Tag,Timestamp,Value,Quality", *TAGS[::2], *TAGS[1::2]]), 60),
    "energyplus": (csv("Date/Time", [f" 03/{14 + (17 + k) // 24}  {(17 + k) % 24 + 1:02}:00:00" for k in K]), 3600),
    "12 hours": (csv("Date,Time", dates("2024-05-16 23:53", "min", "%m/%d/%Y,%I:%M:%S %p")), 60),
    "12 hours alone": (csv("Time", dates("2024-05-16 12:53", "min", "%I:%M:%S")), 60),
    "minutes and seconds": (csv("Time", dates("2024-05-16 00:59:55", "s", "%M:%S.0")), 1),
    "serial dates": (csv("Time", np.round(45418 + K / 24, 8)), 3600),
    "unit in the header": (csv("Zeit [ms]", 10 * K), 0.01),
    "unit in a row": (with_line(csv("Elapsed", K), 1, "min,%,C"), 60),
    "unix": (csv("ts", 1715000000000 + 500 * K), 0.5),
    "dates by content": (csv("Wann", MINUTES), 60),
    "rounded by a tick": (csv("time_ms", 10 * K + (K % 4 == 2)), 10),
    "newest first": (csv("Timestamp", MINUTES[::-1], U[::-1], Y[::-1]), 60),
}
WARNED = {
    "status line": (with_line(PLAIN, 8, "PUMP STARTED"), 1, "status line"),
    "restart": (with_line(with_line(PLAIN, 8, "time,u,y"), 8, "Error 5, retrying"), 1, "1 more"),
    "events": (
        csv(
            "time",
            np.insert(K, EVENTS, EVENTS),
            np.insert(U, EVENTS, U[np.subtract(EVENTS, 1)]),
            np.insert(Y, EVENTS, Y[EVENTS]),
        ),
        1,
        "later row",
    ),
    "coarse stamps": (csv("time", K // 2), 0.5, "share each time"),
    "empty ends": (with_line(PLAIN, 1, "-1,,") + "\n14,,\n15,,\n", 1, "3 empty rows"),
}
CONTAINERS = {
    "objects.mat": (with_object, None),
    "simulink.mat": (lambda: mat({"Scope": {"time": K[:, None], "signals": SIGNALS}}, do_compression=True), 1),
    "dymola.mat": (dymola, 1),
    "v73.mat": (version_73, None),
    "log.csv.gz": (lambda: gzip.compress(PLAIN.encode(), mtime=0), 1),
    "log.parquet": (parquet, 60),
}


@pytest.fixture
def read(tmp_path):
    def read(content, name="log.csv", inputs="u", outputs="y", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return kd.read_log(tmp_path / name, inputs, outputs, **options)

    return read


def assert_right(log, step):
    np.testing.assert_array_equal(np.hstack([log.u, log.y]), np.c_[U, Y])
    assert log.step == (step and pytest.approx(step))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", TEXTS)
def test_layouts_and_clocks(read, name):
    content, step = TEXTS[name]
    assert_right(read(content), step)
    assert_right(read(content.replace("\n", "\r\n").encode("utf-16"), inputs="U"), step)
    assert_right(read(content.replace(",", ";").replace(".", ",") if name != "serial monitor" else content), step)


@pytest.mark.parametrize("name", WARNED)
def test_what_is_left_out_earns_a_warning(read, name):
    content, step, message = WARNED[name]
    with pytest.warns(UserWarning, match=message):
        assert_right(read(content, fill_gaps=3), step)


def test_a_status_line_without_a_header(read):
    with pytest.warns(UserWarning, match="status line"):
        assert_right(read(WARNED["status line"][0].partition("\n")[2], inputs=2, outputs=3), None)


@pytest.mark.parametrize("name", CONTAINERS)
def test_containers(read, name):
    assert_right(read(CONTAINERS[name][0](), name), CONTAINERS[name][1])


def test_a_format_that_is_not_read_is_named(read):
    with pytest.raises(ValueError, match=r"TDMS.*npTDMS"):
        read(b"TDSm\x0e" + bytes(200), "daq.tdms")


def test_resampled_dates_keep_their_day(read):
    assert str(read(TEXTS["12 hours"][0], resample=60).time[0]) == "2024-05-16 23:53:00"


@pytest.mark.parametrize("header", ["Test Time (sec)", "time_stamp", "X_Value", "Uhrzeit", "时间", "Sample"])
def test_a_hole_is_found_under_any_usual_name_and_warned_of_under_others(read, header):
    with (
        pytest.warns(UserWarning, match="skips 84")
        if header == "Sample"
        else pytest.raises(ValueError, match="84 samples")
    ):
        read(csv(header, 10 * (K + 84 * (K > 6))))


def test_a_column_that_only_sounds_like_a_clock_is_left_alone(read):
    assert_right(read(csv("Residence time", K % 3)), None)


def follow(read, content, **options):
    """Read with the flags that the error suggests first."""
    with pytest.raises(ValueError) as caught:
        read(content, **options)
    advice = next(part for part in re.split(r"\. |, or ", str(caught.value)) if "--" in part)
    flags = {
        flag.replace("-", "_"): value for flag, value in re.findall(r"--([a-z-]+)(?: ([\d.]*\d|\w+/\w+))?", advice)
    }
    flags = {
        name: True if not x else x if "/" in x else float(x) if name == "resample" else int(x)
        for name, x in flags.items()
    }
    return read(content, **options | flags), str(caught.value)


@pytest.mark.parametrize("first", ["2024-03-31 00:30", "2024-10-27 00:30"])
@pytest.mark.parametrize(("step", "seconds"), [("15min", 900), ("h", 3600)])
def test_advice_on_a_clock_change(read, first, step, seconds):
    content = csv("Timestamp", dates(first, step, zone="Europe/Berlin"))
    for options in ({}, {"resample": seconds}):
        log, message = follow(read, content, **options)
        assert_right(log, seconds)
        assert "clock change" in message


def test_advice_on_outages(read):
    logs, message = follow(read, csv("time", K + 2 * (K > 3) + 300 * (K > 8)))
    assert "longest gap is 300" in message and [len(log.y) for log in logs] == [4, 5, 5]
    np.testing.assert_array_equal(pd.concat([log.u for log in logs])["u"], U)
    assert [len(log.y) for log in follow(read, csv("time", K % 8))[0]] == [8, 6]


def test_advice_on_missing_inputs(read):
    assert_right(follow(read, csv("time", K, np.where(np.diff(U, prepend=-1), U, np.nan)))[0], 1)  # logged on change
    assert_right(follow(read, csv("time", K, np.where(K == 4, np.nan, U)))[0], 1)
    logs = follow(read, csv("time", K, np.where(K == 6, np.nan, U)))[0]  # across a step, which filling would ramp
    assert [len(log.u) for log in logs] == [6, 7]


def test_advice_on_uneven_steps_and_mixed_tags(read):
    times = K + 0.3 * (K % 3 == 1)
    np.testing.assert_allclose(follow(read, csv("time", times, U, 2 * times))[0].y["y"], 2 * np.arange(14))
    with pytest.raises(ValueError, match=r"Name the tags.*\['u', 'y'\]"):
        read(TEXTS["historian"][0], inputs=(), outputs="Value", resample=60)


@pytest.mark.parametrize("name", ["log.csv.gz", "log.mat", "v73.mat"])
def test_the_size_limit_holds_after_unpacking_without_the_memory(read, monkeypatch, name):
    zeros = np.zeros(15 * 10**6)
    if name == "v73.mat":
        with h5py.File(file := io.BytesIO(), "w", userblock_size=512) as content:
            content.create_dataset("u", (10**10,), "f8", chunks=(1000,))
        content = file.getvalue()
    else:
        content = gzip.compress(zeros, 1) if name == "log.csv.gz" else mat({"run": {"u": zeros}}, do_compression=True)
    monkeypatch.setattr("keras_drgp.files.table.SIZE_LIMIT", 80 * 2**20)
    tracemalloc.start()
    with pytest.raises(ValueError, match="limit is 80 MB"):
        read(content, name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 70 * 2**20


def damaged(content, rng):
    content, pieces = (
        bytearray(content),
        [b",", b"\n", b'"', b":", b"-", b"\0", b"9" * 30, b"\t", b" ", b"e999", b"\xff", b"/"],
    )
    for _ in range(rng.integers(1, 5)):
        first = rng.integers(len(content) + 1)
        stop = first + rng.choice([0, 1, 5, 40, len(content)])
        content[first:stop] = [b"", pieces[rng.integers(len(pieces))], content[first:stop] * 2][rng.integers(3)]
    return bytes(content)


@pytest.mark.parametrize("name", [*TEXTS, *WARNED, "log.csv.gz"])
def test_a_damaged_file_gives_data_or_an_error_that_says_what_to_do(read, name, rng):
    content = CONTAINERS[name][0]() if name in CONTAINERS else (TEXTS | WARNED)[name][0].encode()
    for options in [{}, {"split_gaps": True, "hold": True}, {"resample": 60.0, "fill_gaps": 2}] * 8:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                found = read(broken := damaged(content, rng), **options)
            except ValueError as error:
                assert str(error).rstrip().endswith("."), (error, broken)  # the libraries' own messages do not
                continue
        for log in found if options.get("split_gaps") else [found]:
            assert len(log.u) == len(log.y) > 0 and np.isfinite(log.u).all(axis=None), broken
