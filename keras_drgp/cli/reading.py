"""Reading logs for a command: the flags that say how, the way that a model remembers, and the account of it."""

import argparse
import warnings
from typing import Any

import pandas as pd

from keras_drgp.cli import paths
from keras_drgp.common.clock import Times
from keras_drgp.files.log import Log, Reading, read
from keras_drgp.files.options import ReadOptions
from keras_drgp.files.stamps import DAY, TOLERANCE
from keras_drgp.files.table import MissingColumn

# These describe one file's layout, so they are dropped again for a file that cannot be read with them.
_LAYOUT = ("delimiter", "encoding", "header_row", "sheet", "where", "time_format", "value", "validity")


def given(options: argparse.Namespace) -> dict[str, Any]:
    """Return the fields of `ReadOptions` that the flags set."""
    found = {name: value for name in ReadOptions._fields if (value := getattr(options, name)) is not None}
    found |= {"where": dict(found["where"])} if "where" in found else {}
    return found | ({"time": False} if found.get("time", "").lower() == "none" else {})


def with_defaults(fields: dict[str, Any]) -> ReadOptions:
    """Make options that even out an uneven clock, unless a flag says what to do with gaps."""
    usual = None if fields.keys() & {"hold", "fill_gaps", "split_gaps"} else "auto"
    resample = fields.get("resample", usual)
    return ReadOptions(**fields)._replace(resample=None if resample == "none" else resample)


def describe(path: str, reading: Reading) -> str:
    """Describe a file's size, its clock, its step, and what was done to it."""
    first, count = reading.logs[0], sum(len(log.y) for log in reading.logs)
    unit = " s" if reading.unit else " (in its own unit)"
    if first.time is not None:
        clock = f"the clock is {first.time.name!r}" + (f", with a step of {first.step:g}{unit}" if first.step else "")
    else:
        clock = "no clock, so the rows count as evenly spaced" + (f" ({first.step:g} s, it says)" if first.step else "")
    absent = sum(int(log.y.isna().to_numpy().sum()) for log in reading.logs)
    notes = list(reading.notes)
    if absent and not reading.evened:
        notes.append(f"{absent} output values are missing")
    return f"{'; '.join([f'{path}: {count} samples', clock, *notes])}.\n{reading.evened}".strip()


def _attempts(options: argparse.Namespace, metadata: dict[str, Any]) -> list[ReadOptions]:
    """List the options to try: how the model's log was read, then less and less of that, always under the flags."""
    known = {name: value for name, value in metadata.get("reading", {}).items() if name in ReadOptions._fields}
    known.pop("skip_rows", None)  # they were the damaged rows of one file
    if metadata.get("time"):
        known["time"] = metadata["time"]
    dropped: list[tuple[str, ...]] = [(), _LAYOUT, (*_LAYOUT, "time"), (*_LAYOUT, "time", "resample")]
    return [with_defaults({k: v for k, v in known.items() if k not in names} | given(options)) for names in dropped]


def _first_reading(path: str, columns: tuple[Any, Any], attempts: list[ReadOptions], *further: Any) -> Reading:
    """Return the first reading that works. One without a clock counts only if the file lacks the model's own clock."""
    errors: list[ValueError] = []
    for number, attempt in enumerate(attempts):
        if number == 2 and not isinstance(errors[-1], MissingColumn):
            break
        try:
            with warnings.catch_warnings(record=True) as caught:
                found = read(path, *columns, attempt, *further)
        except ValueError as error:
            errors.append(error)
            continue
        for warning in caught:
            warnings.warn(warning.message, stacklevel=2)
        return found
    raise errors[0] if len(errors) == 2 else errors[-1]


def for_model(options: argparse.Namespace, needs_outputs: bool) -> Reading:
    """Read `options.file` with the columns that `options.model` remembers, unless the flags name others, and say so."""
    config = paths.fitted_config(options.model)
    metadata, (count_u, count_y) = config["metadata"], config["channels"]
    inputs, outputs = options.input or config["columns"][0], options.output or config["columns"][1]
    for count, names, kind in ((count_u, inputs, "input"), (count_y * needs_outputs, outputs, "output")):
        if count and not names:
            raise ValueError(
                f"{options.model} was fitted on arrays without names. Name its {count} {kind}s with --{kind}."
            )
    columns, step = (inputs or [], outputs or [f"output {i + 1}" for i in range(count_y)]), metadata.get("step")
    required = needs_outputs or bool(options.output)
    found = _first_reading(options.file, columns, _attempts(options, metadata), required, step)
    log = found.logs[0]
    if [log.u.shape[1], log.y.shape[1]] != config["channels"]:
        raise ValueError(
            f"{options.model} has {count_u} inputs and {count_y} outputs, but the flags give {log.u.shape[1]} and "
            f"{log.y.shape[1]}."
        )
    # Where either unit is unknown, as it is in format 1, the two columns may simply share one.
    own_unit, unit = metadata.get("reading", {}).get("unit"), found.unit
    units = [1.0]
    if not (own_unit and unit):
        units.append((unit or 1) / (own_unit or 1))
    if "reading" not in metadata:
        units.append(DAY)
    if step and log.step and all(abs(log.step / (step * each) - 1) > TOLERANCE for each in units):
        raise ValueError(
            f"{options.file} is sampled every {log.step:g}, but the model was fitted at {step:g}. If both are in the "
            f"same unit, use --resample {step / (unit or 1):g}; if only the unit differs, --time none."
        )
    print(describe(options.file, found), flush=True)
    return found


def on_their_clocks(reading: Reading) -> list[Log]:
    """Index the records by their clocks, so that a model checks the dates and its messages name the time.

    Dates that are less even than a model asks for, as local ones across a change of the clocks, become numbers.
    """
    logs = []
    for log, index in zip(reading.logs, reading.clocks, strict=True):
        if (times := Times.of(index)) and times.first_uneven() is not None:
            index = pd.Index(index.as_unit("us").asi8 / 1e6, name="Unix time")
        logs.append(log._replace(u=log.u.set_axis(index), y=log.y.set_axis(index)))
    return logs


def by_position(log: Log) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Strip the names off the inputs and outputs, which are in the model's order whatever the file calls them."""
    return log.u.set_axis(range(log.u.shape[1]), axis=1), log.y.set_axis(range(log.y.shape[1]), axis=1)


def long_enough(logs: list[Log], least: int) -> list[Log]:
    """Return the records of at least so many samples."""
    found = [log for log in logs if len(log.y) >= least]
    if not found:
        raise ValueError(f"this takes {least} samples in a row, but the file has {max(len(x.y) for x in logs)}.")
    if short := len(logs) - len(found):
        warnings.warn(f"{short} records have fewer than {least} samples, and are left out.", stacklevel=2)
    return found
