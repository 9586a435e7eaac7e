"""What a file holds, for someone who has not chosen its columns yet."""

import contextlib
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from keras_drgp.files import advice, cells, clock, log, quality, tags
from keras_drgp.files.samples import Samples
from keras_drgp.files.stamps import Clock
from keras_drgp.files.table import Table

_MOST_TAGS = 50


class Survey(NamedTuple):
    """A survey holds all of a file's signals, as outputs, before any resampling."""

    signals: Samples
    clock: Clock | None
    units: dict[str, str]
    unused: list[str]  # the columns that are neither signals nor the clock
    step: float | None  # that the file states


def _is_signal(table: Table, index: int, options: log.ReadOptions) -> bool:
    """Tell whether a column holds numbers. If it mostly does, the error of reading it is worth raising later."""
    name, column = table.names[index], table.columns[index]
    if quality.is_flag(name):
        return False
    with contextlib.suppress(ValueError):
        return bool(cells.numbers(table, index, options.decimal, options.missing).notna().any())
    return bool(np.mean([cells.is_number(str(cell)) for cell in column[:50]]) > 0.9)


def of(path: Path, options: log.ReadOptions) -> Survey:
    """Survey the columns of the commonest length, or in a long table the tags."""
    return advice.advised(lambda own: _of(path, own), options, lambda found: [len(found.signals.y)])


def _of(path: Path, options: log.ReadOptions) -> Survey:
    table = log.table_of(path, [], options)
    lengths = [len(column) for column in table.columns]
    others = [index for index, length in enumerate(lengths) if length != max(lengths, key=lengths.count)]
    if (tag := tags.likely_column(table, options.value)) is not None:
        repeated = table.columns[tag][table.columns[tag].duplicated(keep=False)]  # the others mark events
        names, unused = repeated.unique()[:_MOST_TAGS].tolist(), []
    else:
        usual = [index for index in range(len(lengths)) if index not in others]
        time = clock.columns(table.of_columns(usual), options.time, [])
        places = [i for n, i in enumerate(usual) if n not in time and _is_signal(table, i, options)]
        names = [table.names[i] if table.names.count(table.names[i]) == 1 else i + 1 for i in places]
        unused = [x for i, x in enumerate(table.names) if i not in (*places, *(usual[n] for n in time))]
    if not names:
        raise ValueError(f"it has no column of numbers besides its clock. Its columns are {table.names}.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* empty rows")
        signals, found = log.timed(table, [], names, True, options)
    brackets = {name: re.search(r"[\[(]([^\])]+)[\])]$", name) for name in signals.y}
    units = {name: each[1] for name, each in brackets.items() if each and not each[1].isdecimal()}
    units |= {table.names[i]: unit.strip("()[]") for i, unit in table.units.items() if unit and tag is None}
    return Survey(signals, found, units, unused, table.step)
