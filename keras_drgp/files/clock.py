"""The third stage: which column is the clock, and reading it."""

import contextlib
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from keras_drgp.files import cells, dates, stamps
from keras_drgp.files.advice import Refusal, Remedy, skipping
from keras_drgp.files.options import ReadOptions
from keras_drgp.files.stamps import DURATION, TIME_OF_DAY, Clock
from keras_drgp.files.table import Column, Table, folded

_WORDS = (
    "time|timestamp|datetime|date|zeit|zeitstempel|uhrzeit|datum|temps|heure|horodatage|tiempo|hora|fecha|tempo|ora|"
    "tijd|tid|aika|czas|čas|idő|zaman|время|дата|时间|時間|時刻|日期|日時|日付|시간|시각"
)
_SURE = re.compile(rf"(t|time stamp|date ?[_/]?time|{_WORDS})([ _]*[\[(].*[\])]|[ _/]m?s)?")
_LIKELY = re.compile(
    rf"{_WORDS}|elapsed|epoch|clock|x_value|millis|micros|(^|[^a-z])(t|ts|utc|secs?|seconds?|minutes?|hours?|days?|"
    r"m?s)$|^t[ _/]"
)
_DATE = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d?[ -][^\W\d]{3,9}[ -]\d{2,4}|[^\W\d]{3,9} \d\d?,? \d{4}"
_COMPACT = r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([ t_:-]?[0-2]\d([0-5]\d){0,2})?"
_STAMPED = re.compile(rf".{{0,12}}({_DATE}|\d:\d\d).{{0,30}}")
_UNIX, _SCALED_DAYS = r"[12]\d{9}(\d{3})*([.,]\d+)?", r"[2-7]\d{10}[.,]\d+"
_YEAR = re.compile(r"\W*(yy+|yr|year|jahr)")
_PART = re.compile(rf"hh?|hr|hour|stunde|mm|mn|min|minute|ss|sec|second|{_WORDS}")
_SOME = slice(50)  # the rows that show what a column holds


def _text(column: pd.Series) -> pd.Series:
    return column.map(lambda x: str(x).removesuffix(".0")) if column.dtype.kind == "f" else column


def _share(column: pd.Series, pattern: str | re.Pattern[str]) -> float:
    return float(np.mean([bool(re.fullmatch(pattern, x.lower())) for x in _text(column.iloc[_SOME])]))


def _joined(table: Table, positions: Sequence[int], rows: Any) -> pd.Series:
    """Join some columns into one. Whole numbers get back the leading zeros that a column of their own drops."""
    first, *later = (_text(table.columns[index].iloc[rows]) for index in positions)
    for column in later:
        first = first + " " + (column.str.zfill(column.str.len().max()) if column.str.isdecimal().all() else column)
    return first


def _are_dates(written: pd.Series) -> bool:
    """Tell whether the cells can be read as dates with a year, which move one way."""
    clocks = [] if cells.is_number(written.iloc[0]) else dates.readings(written)[0].values()
    return any(x.origin and np.ptp(x.ticks) and dates.unevenness(x)[0] <= len(written) // 20 for x in clocks)


def _values(table: Table, index: int) -> np.ndarray:
    """Return a column's numbers, or none if it holds anything else."""
    column = table.columns[index]
    if column.dtype.kind == "f" or all(map(cells.is_number, column.iloc[:9])):
        with contextlib.suppress(ValueError):
            return cells.numbers(table, index).dropna().to_numpy()
    return np.zeros(0)


def _moves_one_way(values: np.ndarray) -> bool:
    waits = np.diff(values)
    forward, back = sorted((np.sum(waits > 0), np.sum(waits < 0)), reverse=True)
    return bool(forward > len(waits) / 2 and back <= len(waits) // 20)


def _rank(table: Table, index: int) -> int | None:
    """Rank how surely a column is the clock, from 0, or return None if it is not.

    A capital T is usually a temperature.
    """
    name, column = table.names[index], table.columns[index]
    if re.match(r"T\b|T_", name) or (column.dtype.kind != "f" and not (column != "").any()):
        return None
    unix = re.fullmatch(r"column \d+|Unnamed: \d+", name) and _share(column, _UNIX) == 1
    if unix and _moves_one_way(_values(table, index)):
        return 5
    if _SURE.fullmatch(folded(name)) and _share(column, _SCALED_DAYS) > 0.5:
        return 5  # their unit is unknown, so a column of dates is better
    if _SURE.fullmatch(folded(name)):
        return int(_share(column, _DATE) > 0.5)  # a date alone may have its times beside it
    if _LIKELY.search(folded(name)) and _moves_one_way(_values(table, index)):
        return 3 - bool(re.search(f"{_WORDS}", folded(name)) and not re.search("ora|tid", folded(name)))
    if stamps.unit_of(f"({table.units.get(index, '').strip('()[]')})") and _moves_one_way(_values(table, index)):
        return 3
    stamped = max(_share(column, _STAMPED), _share(column, DURATION), _share(column, _COMPACT)) > 0.9
    spelled = not stamped and _share(column, r"\D*(\d\D*){6,}") == 1 and _are_dates(_text(column.iloc[_SOME]))
    return 4 if (stamped or spelled) and column.nunique() > 1 else None


def _extended(table: Table, run: list[int], free: list[int]) -> list[int]:
    """Extend the columns that begin a date by the next ones that go on with it. Return none if they make no date.

    A column belongs to it if the stamps repeat without it. After a whole date it must also be named as a time.
    """
    found: list[int] = []
    is_split, rows = _share(table.columns[run[0]], r"\d{1,4}") == 1, slice(400)
    while set(run) <= set(free) and len(run) < 8:
        written, after = _joined(table, run, rows), run[-1] + 1
        found = run if run[1:] and _are_dates(written) else found
        named = after in free and _PART.fullmatch(folded(table.names[after]))
        repeats = written.duplicated().mean() > 0.4
        if not ((repeats and (named or is_split)) or (named and table.columns[after].nunique() == 1)):
            break
        run = [*run, after]
    return found


def columns(table: Table, time: Column | bool, taken: Sequence[int]) -> list[int]:
    """Find the columns that hold the time, which may be several. True looks for them by name and by content."""
    if isinstance(time, str) and "," in time and not table.matches(time):
        return [table.find(name)[0] for name in time.split(",")]
    length = len(table.columns[taken[0] if taken else 0])
    free = [index for index, column in enumerate(table.columns) if index not in taken and len(column) == length]
    if isinstance(time, bool):
        ranked = sorted((rank, i) for i in free if time and (rank := _rank(table, i)) is not None)
        found = [index for _, index in ranked[:1]]
    else:
        found = table.find(time)[:1]
    times, spelled, compact, years = (
        [i for i in (*found, *free) if _share(table.columns[i], each) > 0.5]
        for each in (TIME_OF_DAY, _DATE, r"(19|20)\d{6}", r"(19|20)\d\d")
    )
    days, years = spelled or compact, years or [i for i in free if _YEAR.fullmatch(folded(table.names[i]))]
    if found and times and days and found[0] in (times[0], days[0]):
        return [days[0], times[0]]
    starts = [*([i] for i in (*years[:1], *days[:1])), *([i - 2, i - 1, i] for i in years[:1])]
    runs = (_extended(table, start, free) for start in starts if time is True)
    return next((run for run in runs if run and set(found) <= set(run)), found)


def doubt(table: Table, taken: Sequence[int], options: ReadOptions) -> str | None:
    """Where no clock is used, look for a column that shows rows to be missing, or the newest to come first."""
    if options.time is False:
        with contextlib.suppress(ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
            time = columns(table, True, taken)
            if time and np.sign(np.diff(read(table, time, slice(None), options).ticks)).sum() < 0:
                return f"The newest rows come first, by column {table.names[time[0]]!r}. Drop --time none to turn them."
        return None
    for index in (each for each in range(len(table.names)) if each not in taken):
        waits, name = np.diff(_values(table, index)), table.names[index]
        usual = np.median(waits) if len(waits) > 3 else 0.0
        if usual and np.mean(np.abs(waits / usual - 1) <= stamps.TOLERANCE) >= 0.75 and (waits / usual).min() > 0:
            if usual < 0:
                return f"Column {name!r} falls evenly. If it is the clock, name it with --time."
            if waits.max() > 1.5 * usual:
                return (
                    f"Column {name!r} rises evenly, but skips {waits.max() / usual - 1:.0f} steps at row "
                    f"{table.columns[index].index[np.argmax(waits) + 1]}. If it is the clock, name it with --time."
                )
    return None


def _readings(written: pd.Series, header: str, options: ReadOptions) -> tuple[dict[str, Clock], int]:
    """Return the clock of each way to read text, in the order of convention, and a row at which they fail."""
    if options.time_format:
        return dates.formatted(written, options.time_format, options.timezone)
    if all(re.fullmatch(TIME_OF_DAY, cell.lower()) for cell in written):
        return {"time of day": stamps.of_times_of_day(written, header)}, 0
    clocks, row = dates.readings(written, options.timezone)
    if all(re.fullmatch(DURATION, cell.lower()) for cell in written):
        return {"elapsed": stamps.of_durations(written)} | clocks, row
    return clocks, row


def _refusal(fault: str, row: int, options: ReadOptions, first: Sequence[Remedy] = ()) -> Refusal:
    """Refuse a clock for one row's stamp. The remedies in `first` are tried before the clock's own."""
    other = "Give the --time-format, or name another column with --time."
    untimed = {"time": False}, f"{other} If the rows are evenly spaced, say --time none."
    return Refusal(fault, [*first, *skipping([row], options), untimed], other)


def read(table: Table, positions: list[int], kept: Any, options: ReadOptions) -> Clock:
    """Read the clock from some columns, in the rows that are `kept`."""
    name, unit = table.names[positions[-1]], table.units.get(positions[-1], "").strip("()[]")
    header, written = f"{name} ({unit})" if unit else name, _joined(table, positions, kept)
    if len(positions) > 2 or (positions[1:] and not _share(table.columns[positions[1]], TIME_OF_DAY)):
        name = ",".join(table.names[index] for index in positions)
    written, some = written.rename(name), written.iloc[:9]
    if options.time_format or positions[1:] or 2 * sum(map(cells.is_number, some)) <= len(some):
        clocks, row = _readings(written, header, options)
    else:
        try:
            numbers = cells.numbers(table, positions[0], options.decimal)[kept].rename(name)
        except cells.BadCell as error:
            raise _refusal(str(error), error.row, options, error.remedies) from None
        clocks, row = {}, numbers.isna().idxmax()
        if not numbers.isna().any():  # digits may be a date too, and by convention they are if the year comes first
            compact = stamps.unit_of(header) in (None, stamps.DAY) and written.str.fullmatch(r"\d{6,}").all()
            found = dates.readings(written, options.timezone)[0] if compact else {}
            clocks = {x: found[x] for x in found if x == "YmdT"} | {"count": stamps.of_numbers(numbers, header)} | found
    clock = dates.evenest(clocks, options.day_first) if clocks else None
    if clock is None:
        fault = f"row {row}, column {name!r} holds {written[row][:40]!r}, which is not a time like the others."
        raise _refusal(fault, row, options)
    if np.isnan(clock.ticks).any():
        row = written.index[np.isnan(clock.ticks)][0]
        raise ValueError(f"the time in row {row} does not exist in {options.timezone}. Check --timezone.")
    if clock.origin is not None and not clock.serial and re.match(r"\d{8}|\d+ \d+ \d", some.iloc[0]):
        return clock._replace(written=clock.times(clock.ticks, written.index).dt.strftime("%Y-%m-%d %H:%M:%S"))
    return clock
