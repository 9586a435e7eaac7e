"""The clock of a LabVIEW measurement file, in which each channel has its own step, and each segment its own start."""

import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from keras_drgp.files.table import Column, Table

_LATE = 10  # steps, or else one second, by which a segment may start off the end of the last and still follow it


class Segment(NamedTuple):
    """A segment holds what one header says."""

    row: int  # its last
    steps: dict[int, float]  # by the position of the channel's column
    start: float | None  # in seconds


def segments(lines: Sequence[str]) -> list[Segment]:
    """Return the segments of a file, or none if it is not LabVIEW's."""
    if not lines[0].startswith("LabVIEW Measurement"):
        return []
    found, fields, separator = [], {}, "," if lines[0].rstrip().endswith(",") else "\t"
    for row, line in enumerate(lines, 1):
        if re.match("Date|Time|Delta_X", line):
            name, *cells = (cell.strip().replace(",", ".") for cell in line.split(separator))
            fields[name] = {place: cell for place, cell in enumerate(cells, 1) if cell}
        elif line.startswith("***End_of_Header"):
            steps = pd.to_numeric(pd.Series(fields.get("Delta_X", {})), errors="coerce")
            if len(steps) and (steps > 0).all():
                when = " ".join(next(iter(fields.get(name, {}).values()), "") for name in ("Date", "Time"))
                start = pd.to_datetime(when, errors="coerce")
                found.append(Segment(row, steps.to_dict(), None if pd.isna(start) else start.timestamp()))
            fields = {}
    return found


def timed(table: Table, parts: Sequence[Segment], wanted: Sequence[Column]) -> Table:
    """Give a table a row for each time at which a wanted channel has a sample, unless its rows are that already."""
    channels = [at for at in parts[0].steps if at < len(table.names) and all(at in each.steps for each in parts)]
    chosen = [at for at in channels if any(at in table.matches(each) for each in wanted)] or channels
    if not chosen:
        return table
    rows = table.columns[0].index
    owner = np.searchsorted([each.row for each in parts], rows) - 1
    pieces: dict[int, list[pd.Series]] = {at: [] for at in chosen}
    begin, broken, length, lead = 0.0, False, 0.0, parts[0]
    for number, part in enumerate(parts):
        passed = length if part.start is None or lead.start is None else part.start - lead.start
        apart = abs(passed - length) > max(_LATE * min(part.steps.values()), 1.0)
        begin, broken, length, lead = begin + (passed if apart else length), broken or apart, 0.0, part
        for at in chosen:
            cells = table.columns[at][owner == number]
            times = part.steps[at] * np.arange(len(cells))
            pieces[at].append(cells.set_axis(np.round(begin + times, 9))[np.asarray(cells != "")])
            length = max(length, times[np.asarray(cells != "")].max(initial=0) + part.steps[at])
    steps = {part.steps[at] for part in parts for at in chosen}
    if len(steps) == 1 and not broken:
        return dataclasses.replace(table, step=steps.pop())
    joined = pd.DataFrame({at: pd.concat(each).groupby(level=0).last() for at, each in pieces.items()}).sort_index()
    numbers = pd.RangeIndex(1, len(joined) + 1)
    columns = [joined[at].fillna("") if at in chosen else pd.Series("", numbers) for at in range(1, len(table.names))]
    columns = [pd.Series(joined.index, numbers), *(each.astype(str).set_axis(numbers) for each in columns)]
    return dataclasses.replace(table, columns=columns, units={0: "s"}, step=None)
