"""The third stage: which column is the clock, and reading it."""

import contextlib
import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from keras_drgp.files import cells, stamps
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
_STAMPED = re.compile(rf".{{0,12}}({_DATE}|\d:\d\d).{{0,30}}")


def _share(column: pd.Series, pattern: str | re.Pattern[str]) -> float:
    some = column.iloc[:50]
    return 0.0 if column.dtype.kind == "f" else float(np.mean([bool(re.fullmatch(pattern, x.lower())) for x in some]))


def _values(table: Table, index: int) -> np.ndarray:
    """A column's numbers, or none if it holds anything else."""
    column = table.columns[index]
    if column.dtype.kind == "f" or all(map(cells.is_number, column.iloc[:9])):
        with contextlib.suppress(ValueError):
            return cells.numbers(table, index).dropna().to_numpy()
    return np.zeros(0)


def _moves_one_way(values: np.ndarray) -> bool:
    steps = np.diff(values)
    forward, back = sorted((np.sum(steps > 0), np.sum(steps < 0)), reverse=True)
    return bool(forward > len(steps) / 2 and back <= len(steps) // 20)


def _rank(table: Table, index: int) -> int | None:
    """How surely a column is the clock, from 0; None if it is not. A capital T is usually a temperature."""
    name, column = table.names[index], table.columns[index]
    if re.match(r"T\b|T_", name) or (column.dtype.kind != "f" and not (column != "").any()):
        return None
    if _SURE.fullmatch(folded(name)):
        return int(_share(column, _DATE) > 0.5)  # a date alone may have its times beside it
    if _LIKELY.search(folded(name)) and _moves_one_way(_values(table, index)):
        return 3 - bool(re.search(f"{_WORDS}", folded(name)) and not re.search("ora|tid", folded(name)))
    if stamps.unit_of(f"({table.units.get(index, '').strip('()[]')})") and _moves_one_way(_values(table, index)):
        return 3
    dated = max(_share(column, _STAMPED), _share(column, DURATION)) > 0.9 or stamps.spelled_out(column[:50]) is not None
    return 4 if dated and column.nunique() > 1 else None


def columns(table: Table, time: Column | bool, taken: Sequence[int]) -> list[int]:
    """The time column, after its date column if it holds times of day. True looks for it by name and by content."""
    length = len(table.columns[taken[0] if taken else 0])
    free = [index for index, column in enumerate(table.columns) if index not in taken and len(column) == length]
    if isinstance(time, bool):
        ranked = sorted((rank, i) for i in free if time and (rank := _rank(table, i)) is not None)
        found = [index for _, index in ranked[:1]]
    else:
        found = table.find(time)[:1]
    times, dates = (
        [i for i in (*found, *free) if _share(table.columns[i], each) > 0.5] for each in (TIME_OF_DAY, _DATE)
    )
    dates = dates or [i for i in (*found, *free) if _share(table.columns[i], r"(19|20)\d{6}") == 1]
    return [dates[0], times[0]] if found and times and dates and found[0] in (times[0], dates[0]) else found


def warn_of_holes(table: Table, taken: Sequence[int]) -> None:
    """Where there is no clock, a column that rises evenly may still show that rows are missing."""
    for index in (each for each in range(len(table.names)) if each not in taken):
        steps = np.diff(_values(table, index))
        usual = np.median(steps) if len(steps) > 3 else 0.0
        even = np.abs(steps - usual) <= stamps.TOLERANCE * usual
        if usual > 0 and even.mean() >= 0.75 and steps.min() > 0 and steps.max() > 1.5 * usual:
            warnings.warn(
                f"Column {table.names[index]!r} rises evenly, but skips {steps.max() / usual - 1:.0f} steps at row "
                f"{table.columns[index].index[np.argmax(steps) + 1]}. If it is the clock, name it with --time.",
                stacklevel=2,
            )
            return


def read(
    table: Table,
    positions: list[int],
    kept: np.ndarray,
    decimal: str | None,
    day_first: bool | None,
    timezone: str | None,
) -> Clock:
    """Numbers, times of day, or dates, in the rows that are `kept`."""
    name, written = table.names[positions[-1]], table.columns[positions[0]][kept]
    header = f"{name} ({table.units[positions[-1]].strip('()[]')})" if table.units.get(positions[-1]) else name
    if len(positions) > 1:
        written = written + " " + table.columns[positions[1]][kept]
    written = written.rename(name)
    if stamps.unit_of(header) in (None, stamps.DAY) and (dates := stamps.spelled_out(written)) is not None:
        return stamps.of_dates(dates, None, timezone)._replace(written=dates)
    if written.dtype.kind == "f" or sum(map(cells.is_number, written.iloc[:9])) > len(written.iloc[:9]) / 2:
        written = cells.numbers(table, positions[0], decimal)[kept].rename(name)
        if written.isna().any():
            raise ValueError(
                f"row {written.index[written.isna()][0]}, column {name!r} has no time. Fill it in, or delete the row."
            )
        return stamps.of_numbers(written, header)
    if written.str.fullmatch(TIME_OF_DAY, case=False).all():
        return stamps.of_times_of_day(written, header)
    if written.str.fullmatch(DURATION, case=False).all():
        return stamps.of_durations(written)
    return stamps.of_dates(written, day_first, timezone)
