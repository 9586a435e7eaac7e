"""A log's time column: reading it, checking its steps, and resampling onto even ones."""

import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from keras_drgp.files import cells
from keras_drgp.files.table import Column, Table, folded

TOLERANCE = 0.1  # how far a step may be from the usual one, for jitter and rounded stamps
_NAME = re.compile(r"(time|timestamp|time stamp|date ?_?time|date/time|date|zeit|t)([ _]*[\[(].*[\])]|[ _/]m?s)?")
_TIME_OF_DAY = r"\d+:\d\d(:\d\d([.,]\d+)?)?"
_MOST_SAMPLES = 20_000_000
_DAY = 86400.0


class Clock(NamedTuple):
    """A time column, as written and as numbers: seconds for dates, its own unit otherwise."""

    written: pd.Series
    ticks: np.ndarray
    origin: pd.Timestamp | None = None  # the date of tick 0


def columns(table: Table, time: Column | bool, taken: list[int]) -> list[int]:
    """The time column, after its date column if it holds times of day. True looks for a name like "time".

    A capital T is left alone, since it is usually a temperature.
    """
    names = [folded(name) for name in table.names]
    if not isinstance(time, bool):
        found = table.find(time)[:1]
    else:
        like = [i for i, name in enumerate(names) if _NAME.fullmatch(name) and not re.match(r"T\b|T_", table.names[i])]
        found = sorted((i for i in like if time and i not in taken), key=lambda i: names[i] == "date")[:1]
    if found and "date" in names and re.fullmatch(_TIME_OF_DAY, str(table.columns[found[0]].iloc[0])):
        return [names.index("date"), *found]
    return found


def _is_even(ticks: np.ndarray) -> bool:
    steps = np.diff(ticks)
    return not len(steps) or bool(np.all(np.abs(steps - np.median(steps)) < TOLERANCE * np.median(steps)))


def _dates(written: pd.Series, day_first: bool | None) -> Clock:
    first = written.iloc[0]
    if re.match(r"\d{4}\D", first):
        options: list[dict] = [{"format": "ISO8601"}, {}]
    else:
        both = [True] if re.match(r"\d+\.\d+\.", first) else [True, False]
        options = [{"dayfirst": each} for each in (both if day_first is None else [day_first])]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        parsed = [pd.to_datetime(written, errors="coerce", utc=True, **each) for each in options]
    readings = [each for each in parsed if not each.isna().any()]
    if not readings:
        row = written.index[min(parsed, key=lambda each: each.isna().sum()).isna()][0]
        raise ValueError(
            f"row {row}, column {written.name!r} holds {written[row][:40]!r}, which is not a time like the others. "
            "Correct it, or ignore the column with --time none."
        )
    clocks = [
        Clock(written, (each - each.iloc[0]).dt.total_seconds().to_numpy(), each.iloc[0].tz_localize(None))
        for each in readings
    ]
    clocks = [clock for clock in clocks if _is_even(clock.ticks)] or clocks
    if not np.array_equal(clocks[0].ticks, clocks[-1].ticks):
        raise ValueError(f"dates like {first!r} can be read two ways. Say which with --day-first or --month-first.")
    return clocks[0] if clocks[0].origin == clocks[-1].origin else clocks[0]._replace(origin=None)


def read(table: Table, positions: list[int], decimal: str | None, day_first: bool | None) -> Clock:
    """Numbers, times of day, or dates."""
    written = table.columns[positions[0]]
    if len(positions) > 1:
        written = written + " " + table.columns[positions[1]]
    written = written.rename(table.names[positions[-1]])
    if written.dtype.kind == "f" or sum(map(cells.is_number, written.iloc[:9])) > len(written.iloc[:9]) / 2:
        written = cells.numbers(table, positions[0], decimal).rename(written.name)
        if written.isna().any():
            row = written.index[written.isna()][0]
            raise ValueError(f"row {row}, column {written.name!r} has no time. Fill it in, or use --time none.")
        return Clock(written, written.to_numpy())
    if written.str.fullmatch(_TIME_OF_DAY).all():
        full = written.str.replace(",", ".").where(written.str.count(":") > 1, written + ":00")
        seconds = pd.to_timedelta(full).dt.total_seconds().to_numpy()
        return Clock(written, seconds + _DAY * np.cumsum(np.diff(seconds, prepend=seconds[0]) < -_DAY / 2))
    return _dates(written, day_first)


def usual_step(clock: Clock, resampling: bool) -> float | None:
    """The time between samples, once the steps have been checked."""
    steps, rows, name = np.diff(clock.ticks), clock.written.index[1:], clock.written.name
    if not len(steps):
        return None
    if (steps < 0).any():
        raise ValueError(
            f"time runs backwards at row {rows[steps < 0][0]} of column {name!r}. Sort the rows, split the file "
            "there and give both parts, or ignore the column with --time none."
        )
    step = float(np.quantile(steps[steps > 0], 0.5, method="lower")) if steps.any() else 0.0
    odd = np.abs(steps - step) >= TOLERANCE * step
    if odd.any() and not (resampling and step):
        fault = "is repeated" if not steps[odd][0] else f"is uneven, with a step of {steps[odd][0]:g} for {step:g},"
        raise ValueError(
            f"the time {fault} at row {rows[odd][0]} of column {name!r} ({odd.sum()} such steps in all). Use "
            f"--resample {step or 1:g} for even steps, or --time none to take the rows as evenly spaced."
        )
    return step if odd.any() else float(steps.mean())


def resample(clock: Clock, step: float, usual: float, u: pd.DataFrame, y: pd.DataFrame) -> tuple[pd.Series, ...]:
    """The time, inputs and outputs on even steps, each indexed by the file's row at or before it.

    An input is held until its next sample, and averaged over each new step. An output is interpolated. Inside
    a gap of more than 2.5 steps both are missing. Rows with the same time are averaged first.
    """
    count = int((clock.ticks[-1] - clock.ticks[0]) / step + 1e-6) + 1
    if not 1 < count <= _MOST_SAMPLES:
        raise ValueError(f"--resample {step:g} would give {count:,} samples. The usual step is {usual:g}.")
    grid, reach = step * np.arange(count), 2.5 * max(step, usual)
    ticks = clock.ticks - clock.ticks[0]
    rows = u.index[np.searchsorted(ticks, grid + 1e-6 * step, "right") - 1]

    def moved(column: pd.Series, held: bool) -> np.ndarray:
        merged = column.groupby(ticks).mean().dropna()
        at, values = merged.index.to_numpy(), merged.to_numpy()
        if not len(at):
            return np.full(count, np.nan)
        padded = np.concatenate([[-np.inf], at, [np.inf]])
        before = np.searchsorted(padded, grid + 1e-6 * step, "right") - 1
        gap = (padded[before + 1] - padded[before] > reach) & (grid - padded[before] > 1e-6 * step)
        if held:
            edges = np.append(at, grid[-1] + 2 * step + usual)
            area = np.concatenate([[0], np.cumsum((values - values[0]) * np.diff(edges))])
            found = values[0] + np.diff(np.interp(np.append(grid, grid[-1] + step), edges, area)) / step
        else:
            found = np.interp(grid, at, values)
        return np.where(gap, np.nan, found)

    time = clock.ticks[0] + grid if clock.origin is None else clock.origin + pd.to_timedelta(grid, "s")
    frames = (pd.DataFrame({n: moved(x[n], held) for n in x}, rows) for x, held in ((u, True), (y, False)))
    return (pd.Series(time, rows, name=clock.written.name), *frames)
