"""From a logger's file to inputs and outputs, in four stages: bytes, table, clock and even samples."""

import csv
import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from keras_drgp.common import atomic
from keras_drgp.common.checks import check_choice, check_count, check_positive
from keras_drgp.files import binary, cells, clock, matlab, quality, samples, source, steps, tags, text, uneven
from keras_drgp.files.advice import Uneven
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


class ReadOptions(NamedTuple):
    """How to read a file. `read_log` documents them, and the command line has a flag for each."""

    time: Column | bool = True
    resample: Any = None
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
    where: Mapping[Column, Any] | None = None


class Reading(NamedTuple):
    """A file's records, with what the command line tells of them."""

    logs: list[Log]
    clocks: list[pd.Index]  # of each record: its dates, or its times as numbers, or its rows if it has no clock
    unit: float | None  # the seconds in one unit of `resample`, if known
    notes: list[str]  # what was done as asked; whatever was not asked for is a warning
    evened: str = ""  # what `resample="auto"` did, in two lines


def table_of(path: Path, wanted: list[Column], options: ReadOptions) -> Table:
    """The first two stages."""
    content, kind = source.load(path)
    if kind == "text":
        table = text.read(content, wanted, options.delimiter, options.encoding, options.header_row)
    elif kind == "workbook":
        table = binary.workbook(content, wanted, options.sheet, options.header_row)
    else:
        table = matlab.read(content, wanted) if kind == "matlab" else getattr(binary, kind)(content)
    for column, value in (options.where or {}).items():
        table = table.where(column, value)
    return table


def _signals(
    table: Table, inputs: list[Column], outputs: list[Column], required: bool, options: ReadOptions
) -> tuple[Samples, list[int]]:
    """The chosen columns as numbers, and their positions."""
    present = outputs if required else [column for column in outputs if table.matches(column)]
    taken = [index for column in (*inputs, *present) for index in table.find(column)]
    if twice := [index for index in taken if taken.count(index) > 1]:
        raise ValueError(f"column {table.names[twice[0]]!r} is chosen twice. Each input and output needs its own.")
    labels = {i: table.names[i] if table.names.count(table.names[i]) == 1 else f"column {i + 1}" for i in taken}
    rows = table.rows(taken)

    columns = [quality.without_flagged(table, at) if at in taken else x for at, x in enumerate(table.columns)]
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
        ticks = pd.Series(found.ticks, found.written.index)
        tags.check_one_series(table, ticks, [*time, *taken], None, options.split_gaps)
    elif options.time is True:
        clock.warn_of_holes(table, taken)
    return signals.at(kept), found


def _even(signals: Samples, found: Clock, options: ReadOptions) -> list[tuple[Samples, float | None]]:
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


def _records(signals: Samples, found: Clock | None, declared: float | None, options: ReadOptions, step: Any) -> Reading:
    """The last stage. `declared` is the step that the file states, and `step` the one that "auto" is to take."""
    notes, auto, how = [], options.resample == "auto", ""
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
    if auto and found is not None and not uneven.is_even(signals, found):
        stretches, how = uneven.evened(signals, found, step and step / (found.unit or 1))
    else:
        options = options._replace(resample=None) if auto else options
        if options.resample is not None and (found is None or len(found.ticks) < 2):
            raise ValueError("--resample needs a time column. Name it with --time.")
        stretches = [(signals, declared)] if found is None else _even(signals, found, options)
    unit, filled = (1.0 if declared else None) if found is None else found.unit, 0
    logs: list[Log] = []
    clocks: list[pd.Index] = []
    for stretch, step in stretches:
        if how and len(stretches) > 1 and stretch.u.isna().any(axis=1).all():
            continue
        records, count = samples.completed(stretch, options.fill_gaps, options.split_gaps or bool(how))
        filled += count
        for record in records:
            u, y, time = (x if x is None else x.reset_index(drop=True) for x in record)
            clocks.append(samples.clock_of(record, found))
            logs.append(Log(u, y, time, step and float(f"{step * (unit or 1):.12g}")))
    if not logs:
        raise ValueError("its inputs never all have a value at once. Leave out those that are empty.")
    if how:
        absent = sum(int(log.y.isna().to_numpy().sum()) for log in logs)
        symbol, noun = " s" if unit else "", "records" if len(logs) > 1 else "record"
        how = (
            f"Its {len(signals.y)} rows are uneven, and became {sum(len(log.y) for log in logs)} samples "
            f"with a step of {logs[0].step:g}{symbol}, in {len(logs)} {noun}.\n"
            f"It {how}, and left {absent} outputs missing where nothing was measured."
        )
        return Reading(logs, clocks, unit, notes, how)
    if options.resample:
        notes.append(f"resampled {len(signals.y)} rows to {sum(len(log.y) for log in logs)}")
    if filled:
        notes.append(f"filled in {filled} missing input values")
    if len(logs) > 1:
        notes.append(f"split it into {len(logs)} records at its gaps")
    return Reading(logs, clocks, unit, notes)


def read(
    path: atomic.PathLike,
    inputs: Any,
    outputs: Any,
    options: ReadOptions,
    require_outputs: bool = True,
    step: float | None = None,
) -> Reading:
    """As `read_log`. If "auto" has to resample, it takes the given `step`, which is as `Log.step` is."""
    inputs, outputs = ([each] if isinstance(each, (str, int)) else list(each) for each in (inputs, outputs))
    check_choice("decimal", options.decimal, (None, ".", ","))
    check_count("fill_gaps", options.fill_gaps, 0)
    if isinstance(options.resample, str):
        check_choice("resample", options.resample, ("auto",))
    elif options.resample is not None:
        check_positive("resample", options.resample)
    if not isinstance(options.where or {}, Mapping):
        raise ValueError(f'`where` must be like {{"room": "east"}}, but is {options.where!r}.')
    if not inputs and not outputs:
        raise ValueError("Name at least one column, as an input or an output.")
    try:
        table = table_of(Path(path), [*inputs, *outputs], options)

        def attempt(changes: dict[str, Any]) -> Reading:
            own = options._replace(**changes)
            signals, found = timed(table, inputs, outputs, require_outputs, own)
            return _records(signals, found, table.step, own, step)

        try:
            return attempt({})
        except Uneven as error:
            advice = error.advised(lambda changes: [len(x.y) * (x.step or 1) for x in attempt(changes).logs])
            raise ValueError(advice) from None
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
) -> Any:
    """Read text, .xlsx, .mat, .npz or Parquet, packed or not. It does not load TensorFlow.

    Args:
        path: The file, of at most 500 MB once unpacked.
        inputs: Columns or tags by name, in any case, or columns by number from 1. A name wins over a number.
        outputs: Likewise.
        time: The time column, whose steps are checked. True finds it, and False ignores it.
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
