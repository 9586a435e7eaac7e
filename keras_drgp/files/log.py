"""From a logger's file to inputs and outputs, in four stages: bytes, table, clock and even samples."""

import csv
import dataclasses
import functools
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from keras_drgp.common import atomic
from keras_drgp.common.checks import check_choice, check_count, check_positive
from keras_drgp.files import binary, cells, clock, matlab, quality, samples, source, steps, tags, text, uneven
from keras_drgp.files.advice import advised
from keras_drgp.files.options import ReadOptions
from keras_drgp.files.samples import Samples, Stretches
from keras_drgp.files.stamps import DAY, Clock
from keras_drgp.files.table import Column, MissingColumn, Table


class Log(NamedTuple):
    """A log is one record that has been read from a file.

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


class Reading(NamedTuple):
    """A reading holds a file's records, with what the command line tells of them."""

    logs: list[Log]
    clocks: list[pd.Index]  # of each record: its dates, or its times as numbers, or its rows if it has no clock
    unit: float | None  # the seconds in one unit of `resample`, if known
    notes: list[str]  # what was done as asked; whatever was not asked for is a warning
    evened: str = ""  # what `resample="auto"` did, in two lines


def table_of(path: Path, wanted: list[Column], options: ReadOptions) -> Table:
    """Load a file and lay it out as a table, which are the first two stages of reading."""
    content, kind = source.load(path)
    if kind == "text":
        table = text.read(content, wanted, options)
    elif kind == "workbook":
        table = binary.workbook(content, wanted, options.sheet, options.header_row)
    else:
        table = matlab.read(content, wanted) if kind == "matlab" else getattr(binary, kind)(content)
    if len(options.skip_rows):
        table = dataclasses.replace(table, columns=[x[~x.index.isin(options.skip_rows)] for x in table.columns])
    for column, value in (options.where or {}).items():
        table = table.where(column, value)
    return table


def _signals(
    table: Table, inputs: list[Column], outputs: list[Column], required: bool, options: ReadOptions
) -> tuple[Samples, list[int]]:
    """Return the chosen columns as numbers, and their positions."""
    present = outputs if required else [column for column in outputs if table.matches(column)]
    taken = [index for column in (*inputs, *present) for index in table.find(column)]
    if twice := [index for index in taken if taken.count(index) > 1]:
        raise ValueError(f"column {table.names[twice[0]]!r} is chosen twice. Each input and output needs its own.")
    labels = {i: table.names[i] if table.names.count(table.names[i]) == 1 else f"column {i + 1}" for i in taken}
    rows, given = table.rows(taken), options.validity
    columns = [quality.without_flagged(table, at, given) if at in taken else x for at, x in enumerate(table.columns)]
    table = dataclasses.replace(table, columns=columns)

    def numbers(at: int) -> pd.Series:
        return quality.without_stand_ins(cells.numbers(table, at, options.decimal, options.missing), labels[at])

    def frame(columns: list[Column]) -> pd.DataFrame:
        named: dict[str, Any] = {}
        for column in columns:
            read = {labels[at]: numbers(at) for at in table.matches(column)}
            named |= read or {str(column): np.nan}
        return pd.DataFrame(named, rows, dtype=np.float64)

    return Samples(frame(inputs), frame(outputs)), taken


def timed(
    table: Table, inputs: list[Column], outputs: list[Column], required: bool, options: ReadOptions
) -> tuple[Samples, Clock | None]:
    """Return the signals and the clock, without the empty rows at either end."""
    wanted, found = [*inputs, *outputs], None
    if (tag := tags.column_of(table, wanted)) is not None:
        if not (time := clock.columns(table, options.time, [tag])):
            raise ValueError(f"the tags in column {table.names[tag]!r} need a time column. Name it with --time.")
        table, found = tags.widened(table, tag, time, clock.read(table, time, slice(None), options), wanted, options)
        options = options._replace(validity=None)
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
        found = clock.read(table, time, kept, options)
        tags.check_not_mixed(table, found, time)
        ticks = pd.Series(found.ticks, found.written.index)
        tags.check_one_series(table, ticks, [*time, *taken], None, options.split_gaps)
    elif options.time_format and options.time is True:
        raise ValueError("--time-format is given, but no time column was found. Name it with --time.")
    elif doubt := clock.doubt(table, taken, options):
        warnings.warn(doubt, stacklevel=4)
    return signals.at(kept), found


def _even(signals: Samples, found: Clock, options: ReadOptions) -> Stretches:
    """Return the stretches between the clock's gaps, if it may be split there, each with its step in ticks."""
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
        longest = 1.5
        if resample:
            slowest = max(resample, steps.usual(found.ticks[measured])) / (usual or 1)
            longest = max(samples.GAP * max(slowest, 1), options.fill_gaps + 1.5)
        cuts = np.flatnonzero(steps.breaks(found.ticks, longest)) + 1
    stretches: Stretches = []
    for places in np.split(np.arange(len(found.ticks)), cuts):
        part, own = signals.at(places), found.at(places)
        step = steps.checked(own, measured[places], resample is not None)
        if resample and step:
            stretches.append((samples.resampled(own, resample, step, part, options.hold), resample))
        else:
            stretches.append((part._replace(time=own.written), step))
    return stretches


def _in_order(signals: Samples, found: Clock | None, options: ReadOptions) -> tuple[Samples, Clock | None, list[str]]:
    """Put the rows from oldest to newest, hold the inputs if that is asked for, and say what was done."""
    notes = []
    if found is not None:
        found, places = steps.ordered(found, options.resample is not None)
        if places[0] > places[-1]:
            notes.append("turned the rows round, since the newest came first")
        elif options.hold:
            signals = signals._replace(u=signals.u.ffill())
        signals = signals.at(places)
    if options.hold:
        notes.append("held each input until its next value")
        signals = signals._replace(u=signals.u.ffill())
        if late := int(np.argmax(signals.u.notna().all(axis=1).to_numpy())):
            warnings.warn(f"The first {late} rows are left out, since not every input has had a value.", stacklevel=3)
            signals, found = signals.at(slice(late, None)), found and found.at(slice(late, None))
    return signals, found, notes


def _reading(stretches: Stretches, found: Clock | None, longest: int, split: bool) -> tuple[Reading, int]:
    """Return the records in some stretches, and how many inputs were filled in."""
    reading, filled = Reading([], [], found.unit if found else stretches[0][1] and 1.0, []), 0
    for stretch, step in stretches:
        records, count = samples.completed(stretch, longest, split)
        filled += count
        for record in records:
            u, y, time = (x if x is None else x.reset_index(drop=True) for x in record)
            reading.clocks.append(samples.clock_of(record, found))
            reading.logs.append(Log(u, y, time, step and float(f"{step * (reading.unit or 1):.12g}")))
    if not reading.logs:
        raise ValueError("its inputs never all have a value at once. Leave out those that are empty.")
    return reading, filled


def _automatic(signals: Samples, found: Clock, fill_gaps: int, step: float | None) -> Reading:
    """Make the records under "auto", which takes the given step if there is one."""
    stretches, how = uneven.evened(signals, found, step and step / (found.unit or 1))
    usable = [each for each in stretches if len(stretches) == 1 or not each[0].u.isna().to_numpy().any(1).all()]
    reading = _reading(usable, found, fill_gaps, True)[0]
    y = np.concatenate([log.y for log in reading.logs])
    symbol, noun = " s" if found.unit else "", "records" if reading.logs[1:] else "record"
    return reading._replace(
        evened=f"Its {len(signals.y)} rows are uneven, and became {len(y)} samples "
        f"with a step of {reading.logs[0].step:g}{symbol}, in {len(reading.logs)} {noun}.\n"
        f"It {how}, and left {np.isnan(y).sum()} outputs missing where nothing was measured."
    )


def _as_asked(signals: Samples, found: Clock | None, declared: float | None, options: ReadOptions) -> Reading:
    """Make the records under the explicit flags. `declared` is the step that the file states."""
    if options.resample is not None and (found is None or len(found.ticks) < 2):
        raise ValueError("--resample needs a time column. Name it with --time.")
    stretches = [(signals, declared)] if found is None else _even(signals, found, options)
    reading, filled = _reading(stretches, found, options.fill_gaps, options.split_gaps)
    if options.resample:
        reading.notes.append(f"resampled {len(signals.y)} rows to {sum(len(log.y) for log in reading.logs)}")
    if filled:
        reading.notes.append(f"filled in {filled} missing input values")
    if reading.logs[1:]:
        reading.notes.append(f"split it into {len(reading.logs)} records at its gaps")
    return reading


def read(
    path: atomic.PathLike,
    inputs: Any,
    outputs: Any,
    options: ReadOptions,
    require_outputs: bool = True,
    step: float | None = None,
) -> Reading:
    """Read a log as `read_log` does.

    If "auto" has to resample, it takes the given `step`, which is as `Log.step` is.
    """
    inputs, outputs = ([each] if isinstance(each, (str, int)) else list(each) for each in (inputs, outputs))
    check_choice("decimal", options.decimal, (None, ".", ","))
    check_count("fill_gaps", options.fill_gaps, 0)
    if isinstance(options.resample, str):
        check_choice("resample", options.resample, ("auto",))
    elif options.resample is not None:
        check_positive("resample", options.resample)
    if not isinstance(options.where or {}, Mapping):
        raise ValueError(f'`where` must be like {{"room": "east"}}, but is {options.where!r}.')
    if np.ndim(options.skip_rows) != 1 or not all(isinstance(x, (int, np.integer)) for x in options.skip_rows):
        raise ValueError(f"`skip_rows` must be a list of row numbers, but is {options.skip_rows!r}.")
    if not inputs and not outputs:
        raise ValueError("Name at least one column, as an input or an output.")

    @functools.cache
    def table_without(rows: tuple[int, ...]) -> Table:
        return table_of(Path(path), [*inputs, *outputs], options._replace(skip_rows=rows))

    def attempt(own: ReadOptions) -> Reading:
        table = table_without(tuple(own.skip_rows))
        signals, found, notes = _in_order(*timed(table, inputs, outputs, require_outputs, own), own)
        if own.resample == "auto" and found is not None and not uneven.is_even(signals, found):
            return _automatic(signals, found, own.fill_gaps, step)._replace(notes=notes)
        own = own._replace(resample=None) if own.resample == "auto" else own
        reading = _as_asked(signals, found, table.step, own)
        return reading._replace(notes=notes + reading.notes)

    try:
        return advised(attempt, options, lambda reading: [len(x.y) * (x.step or 1) for x in reading.logs])
    except (ValueError, OverflowError, csv.Error) as error:
        raise (MissingColumn if isinstance(error, MissingColumn) else ValueError)(f"{path}: {error}") from None


def read_log(
    path: atomic.PathLike,
    inputs: Column | Sequence[Column] = (),
    outputs: Column | Sequence[Column] = (),
    *,
    time: Column | bool = True,
    resample: float | str | None = None,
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
    where: Mapping[Column, Any] | None = None,
    require_outputs: bool = True,
    time_format: str | None = None,
    value: Column | None = None,
    validity: Column | None = None,
    skip_rows: Sequence[int] = (),
) -> Any:
    """Read text, .xlsx, .mat, .npz or Parquet, packed or not. It does not load TensorFlow.

    Args:
        path: The file, of at most 500 MB once unpacked.
        inputs: Columns or tags by name, in any case, or columns by number from 1. A name wins over a number.
        outputs: Likewise.
        time: The time column, or several as "Year,Day,Hour". True finds it, and False ignores it.
        resample: "auto" puts an uneven log on even steps, splits it at outages, and warns of what it did. A number
            is the step to take, in the time column's own unit (seconds, for dates).
        fill_gaps: Interpolate up to this many missing inputs in a row.
        hold: Keep each input at its last value until the next, for signals that are logged when they change.
        split_gaps: Make a record of each stretch between gaps in the time or the inputs.
        timezone: Of dates in local time, such as "Europe/Berlin", so that a clock change is no gap.
        missing: Further spellings of a missing value, such as "-99".
        delimiter: One character, "tab" or "space". This and the next five are found from the file unless given.
        decimal: "." or ",".
        encoding: Such as "cp1250".
        header_row: The row of the names, from 1, or 0 for none.
        sheet: Of a workbook.
        day_first: Whether 01/02/2024 is in February.
        where: Only the rows with these values, such as `{"room": "east"}`.
        require_outputs: With False, an output that is not in the file is all NaN.
        time_format: How the times are written, in the codes of `strftime`, such as "%y%j %H%M".
        value: The column of values, in a long table of tags.
        validity: The column that says with 0, "false" or "bad" which rows are no measurements, or "none".
        skip_rows: The numbers of rows to leave out, from 1.

    Returns:
        A `Log`, with tables `u` and `y` (time, channels), the `time` and the `step`. It is a list of them under
        `split_gaps`, and where "auto" finds outages.

    Raises:
        ValueError: For whatever is ambiguous. It names the command line's flag that settles it, which is the keyword
            of the same name here.

    Example:
        >>> np.savetxt("log.csv", np.c_[0.5 * np.arange(250), u, y], header="time pump level")
        >>> log = kd.read_log("log.csv", "pump", "level", resample="auto")
        >>> log.y.shape, log.step
        ((250, 1), 0.5)
    """
    given = locals()
    found = read(path, inputs, outputs, ReadOptions(*(given[name] for name in ReadOptions._fields)), require_outputs)
    if found.evened:
        warnings.warn(f"{path}: {found.evened}", stacklevel=2)
    return found.logs if split_gaps or found.logs[1:] else found.logs[0]
