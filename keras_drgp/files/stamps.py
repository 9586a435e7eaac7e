"""Time stamps that are not dates: counts in some unit, serial days, elapsed times and times of day."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from keras_drgp.files.table import folded

DAY, HOUR = 86400.0, 3600.0
TOLERANCE = 0.1  # how far a step may be from the usual one, for jitter
HALF = r"(?:\s*(?P<half>[ap])(?:\.? ?m\.?|\b))?"
TIME_OF_DAY = (
    r"(?P<hour>\d{1,5}):(?P<minute>\d\d)(?::(?P<second>\d\d))?(?:(?:[.,]|:(?=\d{3}\b))(?P<fraction>\d+))?" + HALF
)
_PARTS = "date year month day ordinal hour minute second fraction half zone sign ahead more"
_UNITS = {
    1e-9: "ns",
    1e-6: "us μs usec micros microseconds",
    1e-3: "ms msec millis milliseconds",
    1.0: "s sec secs second seconds sek sekunden seg с сек 秒",
    60.0: "min mins minute minutes minuten мин",
    HOUR: "h hr hrs hour hours std stunden",
    DAY: "d day days tage",
}
_SIZES = {word: size for size, words in _UNITS.items() for word in words.split()}
# Elapsed times: numbers with their units, or days and a time. A workbook gives the days as a date early in 1900.
_COUNT = rf"([+-]?\d+(?:[.,]\d+)?(?:e[+-]?\d+)?) ?({'|'.join(_SIZES)}|m)(?![^\W\d])"
_WITH_DAYS = (
    rf"(?:(?P<day>-?\d+)(?: days?,? \+?|:)|(?P<date>1899-12-3[01]|1900-[\d-]+) )??(?=\d+:\d\d:\d\d(?!\d)){TIME_OF_DAY}"
)
DURATION = rf"(?![^a-z]+m$)(?:{_COUNT} ?)+|{_WITH_DAYS}"  # but "5 m" is a length
_EPOCHS = {(2e4, 8e4): "1899-12-30", (7e5, 7.8e5): None}  # of spreadsheets' and MATLAB's serial days


class Clock(NamedTuple):
    """A clock is a time column, as written and as numbers: seconds for dates, and its own unit otherwise."""

    written: pd.Series
    ticks: np.ndarray
    unit: float | None = 1.0  # seconds per tick, if known
    origin: pd.Timestamp | None = None  # the date of tick 0
    is_local: bool = False  # wall-clock time in an unknown zone, which may jump
    serial: bool = False

    def at(self, places: Any) -> "Clock":
        """Return some of the clock's rows, by position."""
        return self._replace(written=self.written.iloc[places], ticks=self.ticks[places])

    def times(self, ticks: np.ndarray, rows: pd.Index) -> pd.Series:
        """Convert any ticks to a time column."""
        found = ticks if self.origin is None else self.origin + pd.to_timedelta(np.round(ticks, 9), "s")
        return pd.Series(found, rows, name=self.written.name)


def unit_of(header: str) -> float | None:
    """Find a unit in a header: in brackets, or after a slash, a comma or "in"."""
    found = re.search(r"(?:[\[(/,{]|\bin )\s*(\w+)\s*[\])}]?$", folded(header))
    word = found[1] if found else folded(header)
    return _SIZES.get(word) if found or len(word) > 2 else None


def of_numbers(written: pd.Series, header: str) -> Clock:
    """Make a clock of counts.

    Without a unit in the header, their size may show them to be serial days or Unix times.
    """
    ticks, unit = written.to_numpy(), unit_of(header)
    low, high, step = ticks.min(), ticks.max(), np.median(np.abs(np.diff(ticks))) if len(ticks) > 1 else 0.0
    crooked = 0 < step < 1 and abs(step / float(f"{step:.2g}") - 1) > 1e-4  # unless it is counted in seconds
    in_seconds = crooked and abs(step * DAY / max(round(step * DAY), 1) - 1) < 0.01
    dated = in_seconds or re.search("dat[eu]|fecha|day", folded(header))
    for (first, last), epoch in _EPOCHS.items():
        if unit in (None, DAY) and first < low <= high < last and dated:
            seconds = ticks * DAY
            seconds = np.round(seconds) if step * DAY > 2 else np.round(seconds, 3)
            origin = epoch and pd.Timestamp(epoch) + pd.Timedelta(seconds=seconds[0])
            return Clock(written, seconds - seconds[0], 1.0, origin, bool(epoch), serial=True)
    unix = (each for each in (1.0, 1e-3, 1e-6, 1e-9) if 1e9 < low * each <= high * each < 2.5e9)
    return Clock(written, ticks, unit or next(unix, None))


def fields(written: pd.Series, pattern: str) -> pd.DataFrame:
    """Return each cell's named groups, all of which are missing where it does not match."""
    compiled = re.compile(pattern)
    found = map(compiled.fullmatch, written.str.lower().tolist())
    rows = [each.groups() if each else (None,) * compiled.groups for each in found]
    return pd.DataFrame(rows, written.index, list(compiled.groupindex), object).reindex(columns=_PARTS.split())


def seconds(parts: pd.DataFrame) -> np.ndarray:
    """Return the seconds since midnight, from the result of `fields`."""
    hour, minute, second = parts[["hour", "minute", "second"]].astype(np.float64).fillna(0).to_numpy().T
    fraction = [float(f"0.{each}") if isinstance(each, str) else 0.0 for each in parts["fraction"]]
    hour = np.where(parts["half"].isna(), hour, hour % 12 + 12 * (parts["half"] == "p"))
    return np.asarray(HOUR * hour + 60 * minute + second + fraction)


def unwrapped(ticks: np.ndarray, period: float) -> np.ndarray:
    """Make ticks go on counting where they start again."""
    steps = np.diff(ticks, prepend=ticks[0])
    way = -1 if np.sign((steps + period / 2) % period - period / 2).sum() < 0 else 1
    return ticks + way * period * np.cumsum(way * steps < -period / 2)


def of_durations(written: pd.Series) -> Clock:
    """Make a clock of cells that match `DURATION`."""
    counts = (re.findall(_COUNT, cell) for cell in written.str.lower())
    counted = [sum(float(x.replace(",", ".")) * _SIZES.get(unit, 60.0) for x, unit in each) for each in counts]
    parts = fields(written, _WITH_DAYS)
    dated = (pd.to_datetime(parts["date"].fillna("1899-12-31")) - pd.Timestamp("1899-12-31")).dt.days.clip(lower=0)
    days = parts["day"].astype(np.float64).fillna(0) + dated
    return Clock(written, np.where(parts["hour"].isna(), counted, DAY * days + seconds(parts)))


def of_times_of_day(written: pd.Series, header: str) -> Clock:
    """Make a clock of times of day.

    Two fields are hours and minutes, unless a fraction, their size or the header makes them minutes and seconds.
    """
    parts, header = fields(written, TIME_OF_DAY), folded(header)
    first, plain = parts["hour"].to_numpy(np.float64), parts["half"].isna().all()
    if plain and parts["second"].isna().all():
        if (
            parts["fraction"].notna().any()
            or re.search("m(in)?:s", header)
            or (first.max() > 24 and "h:m" not in header)
        ):
            parts = parts.assign(hour=0, minute=parts["hour"], second=parts["minute"])
            return Clock(written, unwrapped(seconds(parts), HOUR))
        if first.min() == 0 and "h:m" not in header:
            warnings.warn(
                f"Times like {written.iloc[0]!r} are read as hours and minutes. If not, say --time-format %M:%S.",
                stacklevel=2,
            )
    twelve = plain and first.min() >= 1 and first.max() == 12 and np.any(np.abs(np.diff(first)) == 11)
    return Clock(written, unwrapped(seconds(parts), DAY / (1 + twelve)))
