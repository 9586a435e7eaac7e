"""From a logger's file to inputs and outputs, in four stages: bytes, table, clock and even samples."""

import csv
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from keras_drgp.common import atomic
from keras_drgp.common.checks import check_choice, check_count, check_positive
from keras_drgp.files import binary, cells, clock, matlab, samples, source, steps, tags, text
from keras_drgp.files.samples import Samples
from keras_drgp.files.stamps import DAY, Clock
from keras_drgp.files.table import Column, MissingColumn, Table


class Log(NamedTuple):
    """A record from a file.

    Attributes:
        u: The inputs (time, inputs), under the file's column names.
        y: The outputs (time, outputs), with NaN where one is missing.
        time: The time column (time,), or None.
        step: The time between samples, or None. It is in seconds wherever the file shows its unit.
    """

    u: pd.DataFrame
    y: pd.DataFrame
    time: pd.Series | None
    step: float | None


class Options(NamedTuple):
    """How to read a file. `read_log` documents them, and the command line has a flag for each."""

    time: Column | bool = True
    resample: float | None = None
    fill_gaps: int = 0
    hold: bool = False
    split_gaps: bool = False
    timezone: str | None = None
    missing: Sequence[str] = ()
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    day_first: bool | None = None


class Reading(NamedTuple):
    """A file's records, with what the command line tells of them."""

    logs: list[Log]
    unit: float | None  # the seconds in one unit of `resample`, if known
    notes: list[str]  # what was done as asked; whatever was not asked for is a warning


def _table(path: Path, wanted: list[Column], options: Options) -> Table:
    content, kind = source.load(path)
    if kind == "text":
        return text.read(content, wanted, options.delimiter, options.encoding, options.header_row)
    if kind == "workbook":
        return binary.workbook(content, wanted, options.sheet, options.header_row)
    return matlab.read(content, wanted) if kind == "matlab" else getattr(binary, kind)(content)


def _signals(
    table: Table, inputs: list[Column], outputs: list[Column], required: bool, options: Options
) -> tuple[Samples, list[int]]:
    """The chosen columns as numbers, and their positions."""
    present = outputs if required else [column for column in outputs if table.matches(column)]
    taken = [index for column in (*inputs, *present) for index in table.find(column)]
    if twice := [index for index in taken if taken.count(index) > 1]:
        raise ValueError(f"column {table.names[twice[0]]!r} is chosen twice. Each input and output needs its own.")
    labels = {i: table.names[i] if table.names.count(table.names[i]) == 1 else f"column {i + 1}" for i in taken}
    rows = table.rows(taken)

    def frame(columns: list[Column]) -> pd.DataFrame:
        named: dict[str, Any] = {}
        for column in columns:
            read = {
                labels[at]: cells.numbers(table, at, options.decimal, options.missing) for at in table.matches(column)
            }
            named |= read or {str(column): np.nan}
        return pd.DataFrame(named, rows, dtype=np.float64)

    return Samples(frame(inputs), frame(outputs)), taken


def _timed(
    table: Table, inputs: list[Column], outputs: list[Column], required: bool, options: Options
) -> tuple[Samples, Clock | None]:
    """The signals and the clock, without the empty rows at either end."""
    wanted, found, given = [*inputs, *outputs], None, (options.decimal, options.day_first, options.timezone)
    if (tag := tags.column_of(table, wanted)) is not None:
        if not (time := clock.columns(table, options.time, [tag])):
            raise ValueError(
                f"it lists tags in column {table.names[tag]!r}, which needs a time column. Name it with --time."
            )
        found = clock.read(table, time, np.ones(len(table.columns[tag]), bool), *given)
        table, found = tags.widened(table, tag, time, found, wanted)
    signals, taken = _signals(table, inputs, outputs, required, options)
    filled = np.asarray(np.hstack([signals.u.notna(), signals.y.notna()]).any(1))
    kept = np.maximum.accumulate(filled) & np.maximum.accumulate(filled[::-1])[::-1]
    if not filled.any() or not (inputs or required):  # empty rows are what a forecast is asked for
        kept[:] = True
    elif options.hold:  # a row in which nothing changed
        kept = np.maximum.accumulate(filled) if not signals.y.notna().to_numpy().any() else kept
    if not kept.all():
        warnings.warn(f"{np.sum(~kept)} empty rows at the start or the end are left out.", stacklevel=4)
    if found is not None:
        found = found.at(kept)
    elif time := clock.columns(table, options.time, taken):
        table.rows([*taken, *time])
        found = clock.read(table, time, kept, *given)
        tags.check_not_mixed(table, found, time)
    elif options.time is True:
        clock.warn_of_holes(table, taken)
    return signals.at(kept), found


def _even(signals: Samples, found: Clock, options: Options) -> list[tuple[Samples, float | None]]:
    """The stretches between the clock's gaps, if it may be split there, each with its step in ticks."""
    resample, usual = options.resample, steps.usual(found.ticks)
    if resample and found.serial and usual / resample > DAY**0.5:  # given in days, as the column is
        resample *= DAY
    if resample and usual > 3 * resample:
        warnings.warn(
            f"--resample {resample:g} is finer than the file's step of {usual:g}, so most samples are interpolated.",
            stacklevel=4,
        )
    measured, cuts = signals.y.notna().any(axis=1).to_numpy(), np.zeros(0, int)
    if options.split_gaps:
        longest = (
            1.5
            if not resample
            else max(
                samples.GAP * max(resample, steps.usual(found.ticks[measured])) / (usual or 1),
                samples.GAP,
                options.fill_gaps + 1.5,
            )
        )
        cuts = np.flatnonzero(steps.breaks(found.ticks, longest)) + 1
    stretches: list[tuple[Samples, float | None]] = []
    for places in np.split(np.arange(len(found.ticks)), cuts):
        part, own = signals.at(places), found.at(places)
        step = steps.checked(own, measured[places], resample is not None)
        if resample and step:
            stretches.append((samples.resampled(own, resample, step, part, options.hold), resample))
        else:
            stretches.append((part._replace(time=own.written), step))
    return stretches


def _records(path: Path, inputs: list[Column], outputs: list[Column], required: bool, options: Options) -> Reading:
    table = _table(path, [*inputs, *outputs], options)
    (signals, found), notes = _timed(table, inputs, outputs, required, options), []
    if found is not None:
        found, places = steps.ordered(found, options.resample is not None)
        notes += ["turned the rows round, since the newest came first"] * bool(places[0] > places[-1])
        signals = (signals._replace(u=signals.u.ffill()) if options.hold and places[0] < places[-1] else signals).at(
            places
        )
    if options.hold:
        notes.append("held each input until its next value")
        signals = signals._replace(u=signals.u.ffill())
        if late := int(np.argmax(signals.u.notna().all(axis=1).to_numpy())):
            warnings.warn(f"The first {late} rows are left out, since not every input has had a value.", stacklevel=3)
            signals, found = signals.at(slice(late, None)), found and found.at(slice(late, None))
    if options.resample is not None and (found is None or len(found.ticks) < 2):
        raise ValueError("--resample needs a time column. Name it with --time.")
    stretches = [(signals, table.step)] if found is None else _even(signals, found, options)
    unit, filled = (1.0 if table.step else None) if found is None else found.unit, 0
    logs: list[Log] = []
    for stretch, step in stretches:
        records, count = samples.completed(stretch, options.fill_gaps, options.split_gaps)
        filled += count
        for record in records:
            u, y, time = (x if x is None else x.reset_index(drop=True) for x in record)
            logs.append(Log(u, y, time, step and float(f"{step * (unit or 1):.12g}")))
    notes += [f"resampled {len(signals.y)} rows to {sum(len(log.y) for log in logs)}"] * bool(options.resample)
    notes += [f"filled in {filled} missing input values"] * bool(filled) + [
        f"split it into {len(logs)} records at its gaps"
    ] * (len(logs) > 1)
    return Reading(logs, unit, notes)


def read(path: atomic.PathLike, inputs: Any, outputs: Any, options: Options, require_outputs: bool = True) -> Reading:
    """As `read_log`."""
    inputs, outputs = ([each] if isinstance(each, (str, int)) else list(each) for each in (inputs, outputs))
    check_choice("decimal", options.decimal, (None, ".", ","))
    check_count("fill_gaps", options.fill_gaps, 0)
    if options.resample is not None:
        check_positive("resample", options.resample)
    if not inputs and not outputs:
        raise ValueError("Name at least one column, as an input or an output.")
    try:
        return _records(Path(path), inputs, outputs, require_outputs, options)
    except (ValueError, OverflowError, csv.Error) as error:
        raise (MissingColumn if isinstance(error, MissingColumn) else ValueError)(f"{path}: {error}") from None


def read_log(
    path: atomic.PathLike,
    inputs: Column | Sequence[Column] = (),
    outputs: Column | Sequence[Column] = (),
    *,
    time: Column | bool = True,
    resample: float | None = None,
    fill_gaps: int = 0,
    hold: bool = False,
    split_gaps: bool = False,
    timezone: str | None = None,
    missing: Sequence[str] = (),
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
    day_first: bool | None = None,
    require_outputs: bool = True,
) -> Any:
    """Read text, .xlsx, .mat, .npz or Parquet, packed or not, as a `Log` of (time, channels) tables.

    Whatever is ambiguous raises a ValueError. It names the command line's flag that settles it, which is the
    keyword of the same name here. docs/files.md describes the formats.

    Args:
        path: The file, of at most 500 MB once unpacked.
        inputs, outputs: Columns or tags by name (in any case), or columns by number from 1.
        time: The time column, whose steps are checked. True finds it, and False ignores it.
        resample: Put the samples on even steps of this length, in the time column's own unit (seconds, for dates).
        fill_gaps: Interpolate up to this many missing inputs in a row.
        hold: Keep each input at its last value until the next, for signals that are logged when they change.
        split_gaps: Return a list with a `Log` for each stretch between gaps in the time or the inputs.
        timezone: Of dates in local time, such as "Europe/Berlin", so that a clock change is no gap.
        missing: Further spellings of a missing value, such as "-999".
        delimiter, decimal, encoding, sheet, day_first: Found from the file unless given.
        header_row: The row of the names, from 1, or 0 for none. Likewise.
        require_outputs: With False, an output that is not in the file is all NaN.
    """
    given = locals()
    logs = read(path, inputs, outputs, Options(*(given[name] for name in Options._fields)), require_outputs).logs
    return logs if split_gaps else logs[0]
