"""From a logger's file to inputs and outputs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from keras_drgp.common import atomic
from keras_drgp.common.checks import check_choice, check_count, check_positive
from keras_drgp.files import binary, cells, clock, text
from keras_drgp.files.table import Column, MissingColumn, Table, check_size


class Log(NamedTuple):
    """A record from a file.

    Attributes:
        u: The inputs (time, inputs), under the file's column names.
        y: The outputs (time, outputs), with NaN where one is missing.
        time: The time column (time,), or None.
        step: The time between samples (in seconds, for dates), or None.
    """

    u: pd.DataFrame
    y: pd.DataFrame
    time: pd.Series | None
    step: float | None


def _listed(columns: Column | Sequence[Column]) -> list[Column]:
    return [columns] if isinstance(columns, (str, int)) else list(columns)


def _open(
    path: Path,
    wanted: list[Column],
    delimiter: str | None,
    encoding: str | None,
    header_row: int | None,
    sheet: str | None,
) -> Table:
    check_size(path.stat().st_size)
    suffix = path.suffix.lower()
    if suffix in (".xlsx", ".xlsm"):
        return binary.workbook(path, wanted, sheet, header_row)
    if suffix == ".mat":
        return binary.matlab(path)
    if suffix == ".npz":
        return binary.archive(path)
    with path.open("rb") as file:
        if file.read(4).startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x93NUM", b"\x89HDF", b"PAR1")):
            raise ValueError("it is not text, .xlsx, .mat or .npz. Save it as one of those, with that extension.")
    return text.read(path, wanted, delimiter, encoding, header_row)


def _labels(table: Table, taken: list[int]) -> dict[int, str]:
    """The chosen columns' names, or their numbers where they share a name."""
    if twice := [index for index in taken if taken.count(index) > 1]:
        raise ValueError(f"column {table.names[twice[0]]!r} is chosen twice. Each input and output needs its own.")
    return {i: table.names[i] if table.names.count(table.names[i]) == 1 else f"column {i + 1}" for i in taken}


def _rows(table: Table, chosen: list[int]) -> pd.Index:
    """The rows' numbers. Only the variables of a .mat or .npz file can differ in them."""
    lengths = {table.names[index]: len(table.columns[index]) for index in chosen}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"the chosen columns differ in length: {lengths}.")
    return table.columns[chosen[0] if chosen else 0].index


def _filled(column: pd.Series, longest: int) -> pd.Series:
    """An input with its short gaps interpolated."""
    absent = column.isna().to_numpy()
    if not absent.any():
        return column
    edges = np.flatnonzero(np.diff(absent, prepend=False, append=False)).reshape(-1, 2)
    for first, stop in edges:
        if stop - first > longest or absent.all():
            raise ValueError(
                f"row {column.index[first]}, column {column.name!r}: an input is missing for {stop - first} "
                f"sample{'s' * int(stop - first > 1)}. Fill gaps that short with --fill-gaps {stop - first}, or "
                "split the file there."
            )
    position = np.arange(len(column))
    return pd.Series(np.interp(position, position[~absent], column[~absent]), column.index)


def read_log(
    path: atomic.PathLike,
    inputs: Column | Sequence[Column] = (),
    outputs: Column | Sequence[Column] = (),
    *,
    time: Column | bool = True,
    resample: float | None = None,
    fill_gaps: int = 0,
    missing: Sequence[str] = (),
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
    day_first: bool | None = None,
    require_outputs: bool = True,
) -> Log:
    """Read CSV, TSV, whitespace-separated text, .xlsx, .mat or .npz as (time, channels) tables.

    Whatever is ambiguous raises a ValueError. It names the command line's flag that settles it, which is the
    keyword of the same name here. docs/command-line.md describes the formats.

    Args:
        path: The file, of at most 500 MB.
        inputs, outputs: Columns by name (in any case), or by number from 1.
        time: The time column, whose steps are checked. True finds it by its name, and False ignores it.
        resample: Put the samples on even steps of this length (in seconds, for dates).
        fill_gaps: Interpolate up to this many missing inputs in a row.
        missing: Further spellings of a missing value, such as "-999".
        delimiter, decimal, encoding, sheet, day_first: Found from the file unless given.
        header_row: The row of the names, from 1, or 0 for none. Likewise.
        require_outputs: With False, an output that is not in the file is all NaN.
    """
    inputs, outputs = _listed(inputs), _listed(outputs)
    check_choice("decimal", decimal, (None, ".", ","))
    check_count("fill_gaps", fill_gaps, 0)
    if not inputs and not outputs:
        raise ValueError("Name at least one column, as an input or an output.")
    try:
        table = _open(Path(path), [*inputs, *outputs], delimiter, encoding, header_row, sheet)
        present = outputs if require_outputs else [column for column in outputs if table.matches(column)]
        taken = [index for column in (*inputs, *present) for index in table.find(column)]
        for_time = clock.columns(table, time, taken)
        labels, rows = _labels(table, taken), _rows(table, [*taken, *for_time])

        def frame(columns: list[Column]) -> pd.DataFrame:
            named: dict[str, Any] = {}
            for column in columns:
                read = {labels[at]: cells.numbers(table, at, decimal, missing) for at in table.matches(column)}
                named |= read or {str(column): np.nan}
            return pd.DataFrame(named, rows, dtype=np.float64)

        u, y, stamps, step = frame(inputs), frame(outputs), None, None
        if for_time:
            found = clock.read(table, for_time, decimal, day_first)
            stamps, step = found.written, clock.usual_step(found, resampling=resample is not None)
        if resample is not None:
            if step is None:
                raise ValueError("--resample needs a time column. Name it with --time.")
            (stamps, u, y), step = (
                clock.resample(found, check_positive("resample", resample), step, u, y),
                resample,
            )
        u = pd.DataFrame({name: _filled(u[name], fill_gaps).to_numpy() for name in u}, range(len(y)))
    except ValueError as error:
        raise (MissingColumn if isinstance(error, MissingColumn) else ValueError)(f"{path}: {error}") from None
    return Log(u, y.reset_index(drop=True), None if stamps is None else stamps.reset_index(drop=True), step)
