"""Time stamps as numbers: counts in some unit, spreadsheets' serial dates, times of day, and dates."""

import re
import warnings
import zoneinfo
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from keras_drgp.files.table import folded

DAY, HOUR = 86400.0, 3600.0
TOLERANCE = 0.1  # how far a step may be from the usual one, for jitter
TIME_OF_DAY = r"(\d{1,5}):(\d\d)(?::(\d\d))?(?:[.,](\d+)|:(\d{3}))?(?:\s*([ap])\.?m\b\.?)?"
_STAMP = (
    rf"^(.*?)(?:T|(?<![\d:]))(?:{TIME_OF_DAY})\s*(?:(?:UTC|GMT)?([+-])(\d\d):?(\d\d)?|(Z|UTC|GMT)|[A-Z]{{2,4}}T|"
    r"MES?Z)?\s*(.*)$"
)
_UNITS = {
    1e-9: "ns",
    1e-6: "us μs usec micros microseconds",
    1e-3: "ms msec millis milliseconds",
    1.0: "s sec secs second seconds sek sekunden seg с сек 秒",
    60.0: "min mins minute minutes minuten мин",
    HOUR: "h hr hrs hour hours std stunden",
    DAY: "d day days tage",
}
# Elapsed times: a number with its unit, or days and a time. A workbook gives the days as a date early in 1900.
_WITH_UNIT = rf"([+-]?\d+(?:[.,]\d+)?(?:e[+-]?\d+)?) ?({'|'.join(' '.join(_UNITS.values()).split())})"
_WITH_DAYS = (
    r"(?:(-?\d+)(?: days?,? \+?|:(?=\d+:\d+:\d\d(?!\d)))|(1899-12-3[01]|1900-\d\d-\d\d) )?(\d+:\d\d:\d\d[.\d]*)"
)
DURATION = f"{_WITH_UNIT}|{_WITH_DAYS}"
_COMPACT = r"((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(?:[ T_-]?([01]\d|2[0-4]):?([0-5]\d)?:?([0-5]\d)?)?"
_EPOCHS = {(2e4, 8e4): "1899-12-30", (7e5, 7.8e5): None}  # of spreadsheets' and MATLAB's serial days


class Clock(NamedTuple):
    """A time column, as written and as numbers: seconds for dates, its own unit otherwise."""

    written: pd.Series
    ticks: np.ndarray
    unit: float | None = 1.0  # seconds per tick, if known
    origin: pd.Timestamp | None = None  # the date of tick 0
    is_local: bool = False  # wall-clock time in an unknown zone, which may jump
    serial: bool = False

    def at(self, places: Any) -> "Clock":
        """Some of its rows, by position."""
        return self._replace(written=self.written.iloc[places], ticks=self.ticks[places])


def unit_of(header: str) -> float | None:
    """A unit that is written as one: in brackets, or after a slash, a comma or "in"."""
    found = re.search(r"(?:[\[(/,{]|\bin )\s*(\w+)\s*[\])}]?$", folded(header))
    word = found[1] if found else folded(header)
    return next(
        (seconds for seconds, words in _UNITS.items() if word in words.split() and (found or len(word) > 2)), None
    )


def of_numbers(written: pd.Series, header: str) -> Clock:
    """Counts. Without a unit in the header, their size may show them to be serial days or Unix times."""
    ticks, unit = written.to_numpy(), unit_of(header)
    low, high, step = ticks.min(), ticks.max(), np.median(np.abs(np.diff(ticks))) if len(ticks) > 1 else 0.0
    for (first, last), epoch in _EPOCHS.items():
        dated = re.search("dat[eu]|fecha|day", folded(header)) or (
            0 < step < 1
            and abs(step / float(f"{step:.2g}") - 1) > 1e-4
            and abs(step * DAY / max(round(step * DAY), 1) - 1) < 0.01
        )
        if unit in (None, DAY) and first < low <= high < last and dated:
            seconds = ticks * DAY
            seconds = np.round(seconds) if step * DAY > 2 else np.round(seconds, 3)
            origin = epoch and pd.Timestamp(epoch) + pd.Timedelta(seconds=seconds[0])
            return Clock(written, seconds - seconds[0], 1.0, origin, bool(epoch), serial=True)
    unix = (each for each in (1.0, 1e-3, 1e-6, 1e-9) if 1e9 < low * each <= high * each < 2.5e9)
    return Clock(written, ticks, unit or next(unix, None))


def spelled_out(written: pd.Series) -> pd.Series | None:
    """Dates such as 20240125 or 202401250800 with their separators, if all are of that kind."""
    text = written.map("{:.0f}".format).where(written % 1 == 0, "") if written.dtype.kind == "f" else written
    if not len(text) or not re.fullmatch(_COMPACT, text.iloc[0]) or not text.str.fullmatch(_COMPACT).all():
        return None
    parts = text.str.extract(f"^{_COMPACT}$").fillna("00").astype(str)
    return (parts[0] + "-" + parts[1] + "-" + parts[2] + " " + parts[3] + ":" + parts[4] + ":" + parts[5]).rename(
        written.name
    )


def of_durations(written: pd.Series) -> Clock:
    """Cells that match `DURATION`."""
    parts = written.str.lower().str.extract(f"^(?:{DURATION})$").astype("string")
    sizes = {word: seconds for seconds, words in _UNITS.items() for word in words.split()}
    counted = parts[0].fillna("0").str.replace(",", ".").to_numpy(np.float64) * parts[1].fillna("s").map(sizes)
    dated = (pd.to_datetime(parts[3].fillna("1899-12-31")) - pd.Timestamp("1899-12-31")).dt.days.clip(lower=0)
    days = parts[2].fillna("0").to_numpy(np.float64) + dated
    rest = _seconds(parts[4].fillna("0:00:00").str.extract(TIME_OF_DAY).astype("string"))
    return Clock(written, np.asarray(counted + DAY * days + rest, np.float64))


def _seconds(parts: pd.DataFrame) -> np.ndarray:
    """From the groups of `TIME_OF_DAY`."""
    hour, minute, second = (parts.iloc[:, index].fillna("0").to_numpy(np.float64) for index in range(3))
    fraction = ("0." + parts.iloc[:, 3].fillna(parts.iloc[:, 4]).fillna("0").astype(str)).to_numpy(np.float64)
    half = parts.iloc[:, 5].fillna("").astype(str).str.lower().to_numpy()
    return HOUR * np.where(half == "", hour, hour % 12 + 12 * (half == "p")) + 60 * minute + second + fraction


def _unwrapped(seconds: np.ndarray, period: float) -> np.ndarray:
    steps = np.diff(seconds, prepend=seconds[0])
    way = -1 if np.sign((steps + period / 2) % period - period / 2).sum() < 0 else 1
    return seconds + way * period * np.cumsum(way * steps < -period / 2)


def of_times_of_day(written: pd.Series, header: str) -> Clock:
    """Two fields are hours and minutes, unless a fraction, their size or the header makes them minutes and seconds."""
    parts = written.str.extract(TIME_OF_DAY, re.I).astype("string")
    first, two = parts[0].to_numpy(np.float64), parts[2].isna().all() and parts[5].isna().all()
    if two and (
        parts[3].notna().any()
        or re.search(r"m:s|min:s", folded(header))
        or (first.max() > 24 and "h:m" not in folded(header))
    ):
        parts[0], parts[1], parts[2] = "0", parts[0], parts[1]
        return Clock(written, _unwrapped(_seconds(parts), HOUR))
    if two and first.min() == 0 and "h:m" not in folded(header):
        warnings.warn(
            f"Times like {written.iloc[0]!r} are read as hours and minutes. If they are minutes and seconds, put "
            "'(mm:ss)' in the column's name.",
            stacklevel=2,
        )
    twelve = parts[5].isna().all() and first.min() >= 1 and first.max() == 12 and np.any(np.abs(np.diff(first)) == 11)
    return Clock(written, _unwrapped(_seconds(parts), DAY / (1 + twelve)))


def _is_even(ticks: np.ndarray) -> bool:
    steps = np.diff(ticks)
    return not len(steps) or bool(np.all(np.abs(steps - np.median(steps)) < TOLERANCE * abs(np.median(steps))))


def _days(dates: pd.Series, day_first: bool | None) -> tuple[list[pd.Series], bool]:
    """Each way to read the dates, with NaT where it fails, and whether they have a year."""
    has_year = not dates.str.fullmatch(r"\d\d?[-/.]\d\d?\.?").all()
    if not has_year:
        leap = dates.str.fullmatch(r"0?2\D29|29\D0?2\.?").any()
        dates = dates.str.rstrip(".").str.replace(r"[-/.]", "/", regex=True) + ("/2000" if leap else "/2001")
    if re.match(r"\d{4}", dates.iloc[0]):
        options: list[dict[str, Any]] = [{"format": "ISO8601"}, {}]
    else:
        both = [True] if re.match(r"\d+\.\d+\.", dates.iloc[0]) else [True, False]
        options = [{"dayfirst": each} for each in (both if day_first is None else [day_first])]
    dates = dates.where(dates.str.contains(r"\d"))  # pandas would read "now" and "today"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = [pd.to_datetime(dates, errors="coerce", utc=True, **each).dt.tz_localize(None) for each in options]
    return [each.where(each.dt.year.between(1700, 2200)) for each in found], has_year


def _zoned(moments: pd.Series, timezone: str) -> pd.Series:
    way = -1 if moments.iloc[-1] < moments.iloc[0] else 1
    try:
        zone = zoneinfo.ZoneInfo(timezone)
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f"--timezone {timezone!r} is unknown. Examples are Europe/Berlin, America/New_York and UTC."
        ) from None
    ordered = moments.iloc[::way]
    summer = ~(ordered <= ordered.cummax().shift()).to_numpy()  # the hour that comes twice, the first time round
    found = ordered.dt.tz_localize(zone, ambiguous=summer, nonexistent="NaT").iloc[::way]
    if found.isna().any():
        raise ValueError(
            f"the time in row {found.index[found.isna()][0]} does not exist in {timezone}. Check --timezone."
        )
    return found


def of_dates(written: pd.Series, day_first: bool | None, timezone: str | None) -> Clock:
    """Dates, with or without a time of day and an offset."""
    parts = written.str.extract(_STAMP, re.I).astype("string")
    dates = (parts[0] + " " + parts[11]).fillna(written).astype(str).str.strip(" ,_")
    offset = HOUR * parts[8].fillna("0").to_numpy(np.float64) + 60 * parts[9].fillna("0").to_numpy(np.float64)
    seconds = _seconds(parts.iloc[:, 1:7]) - np.where(parts[7].fillna("").to_numpy(object) == "-", -offset, offset)
    is_local, (parsed, has_year) = parts[7].isna().all() and parts[10].isna().all(), _days(dates, day_first)
    readings = [each + pd.to_timedelta(np.round(seconds, 9), "s") for each in parsed if not each.isna().any()]
    if not readings:
        row = written.index[min(parsed, key=lambda each: each.isna().sum()).isna()][0]
        raise ValueError(
            f"row {row}, column {written.name!r} holds {written[row][:40]!r}, which is not a time like the others. "
            "Correct it, or name another column with --time."
        )
    clocks = []
    for each in (_zoned(x, timezone) if timezone and is_local and has_year else x for x in readings):
        ticks = (each - each.iloc[0]).dt.total_seconds().to_numpy()
        ticks = ticks if has_year else _unwrapped(ticks, DAY * (365 + each.iloc[0].is_leap_year))
        clocks.append(Clock(written, ticks, 1.0, each.iloc[0] if has_year else None, is_local and not timezone))
    clocks = [clock for clock in clocks if _is_even(clock.ticks)] or clocks
    if not np.array_equal(clocks[0].ticks, clocks[-1].ticks):
        raise ValueError(
            f"dates like {written.iloc[0]!r} can be read two ways. Say which with --day-first or --month-first."
        )
    return clocks[0] if clocks[0].origin == clocks[-1].origin else clocks[0]._replace(origin=None)
