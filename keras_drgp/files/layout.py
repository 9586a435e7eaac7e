"""Where the header and the data lie in a grid of cells, among titles, units and footers."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from keras_drgp.files import dialects
from keras_drgp.files.cells import is_number, is_text
from keras_drgp.files.table import Column, Table, folded, spellings

HEAD = 400  # rows in which the data must have begun
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|average|mean|min|max|count):?")
_BEGINS = r"[-+−.,]?\d|$"  # as most samples do
_LONE_NUMBER = re.compile(r"(^|\s)[+-]?\d+[.,]?\d*($|\s)")


def _numeric_columns(head: np.ndarray) -> np.ndarray:
    """Return which columns hold mostly numbers, judged by the later rows."""
    counted = [row for row in head if any(map(is_number, row))]
    if not counted:
        raise ValueError("it has no rows of numbers. If it should, check --delimiter, --encoding and --sheet.")
    later = np.array(counted[len(counted) // 2 :])
    return np.array([sum(map(is_number, cells)) > sum(map(is_text, cells)) for cells in later.T])


def _is_label(cells: Sequence[str]) -> bool:
    """Tell whether these cells of the numeric columns belong above the data: a title, names or units."""
    words, figures = sum(map(is_text, cells)), sum(map(is_number, cells))
    return words > figures or (
        words > 0 and words == figures and not any(map(_LONE_NUMBER.search, filter(is_text, cells)))
    )


def _is_units(row: np.ndarray, numeric: np.ndarray) -> bool:
    """Tell whether a row that could be the first of the data is one more line of the header."""
    if any(re.match(r"\d+[-/.:]\d", cell) and not is_number(cell) for cell in row[~numeric]):  # a time stamp
        return False
    return _is_label(row[numeric]) or all(is_text(cell) or cell in ("", "-") for cell in row)


def _is_numbered(row: np.ndarray, later: np.ndarray) -> bool:
    """Tell whether a row names its channels by number, as "time,1,2" does: after a word, in a column of figures."""
    figures = [cell for cell in row if is_number(cell)]
    whole = all(map(str.isdecimal, figures)) and len(set(figures)) == len(figures)
    named = is_text(row[0]) and not re.search(r"\d", row[0]) and bool(re.search(r"\d", later[0]))
    return bool(named and whole and (len(figures) > 1 or figures == ["1"]) and (row != "").sum() >= (later != "").sum())


def _header(head: np.ndarray, numeric: np.ndarray, wanted: Sequence[Column]) -> int | None:
    """Return the fullest row that has most of the wanted names, or else the fullest row of labels above the data."""
    names = {folded(each) for each in wanted if isinstance(each, str) and not each.strip().isdecimal()}
    full = [index for index, row in enumerate(head) if all(map(is_number, row[numeric]))]
    width = np.median([(row != "").sum() for row in head[full]]) if full else 0
    numbered = [index for index, row in enumerate(head) if full and _is_numbered(row, head[full[-1]])]
    data = next((index for index in full if (head[index] != "").sum() >= width and index not in numbered), len(head))
    above = range(data)
    hits = [len(names & set().union(*map(spellings, head[index]))) for index in above]
    if any(hits):
        return max(above, key=lambda index: (hits[index], min((head[index] != "").sum(), width), index))

    def fitness(index: int) -> tuple[int, bool]:
        """Rank a row by how many of the data's columns it names, and whether it is below all figures about the site."""
        own = head[index, (head[data:] != "").any(0) | (data == len(head))]
        below = head[max(index, labels[0] + 1) : data, numeric]
        return len({x for x in own if x and x[0] not in "(["}), not any(map(is_number, below.flat))

    labels = [index for index in above if _is_label(head[index][numeric])]
    if not labels or data - 3 <= max((index for index in numbered if index < data), default=-4) < labels[0]:
        labels = [index for index in numbered if index < data][-1:] + labels
    return max(labels[-4:], key=fitness, default=None)


def _without_footer(grid: pd.DataFrame, numeric: np.ndarray) -> pd.DataFrame:
    """Drop totals and prose from the end: lines that begin with a word, where samples do not or where it is alone."""
    head, stop = grid.iloc[:HEAD], len(grid)
    usual, digits = (head != "").sum(axis=1).median(), head.iloc[:, 0].str.match(_BEGINS).mean() > 0.5
    while stop:
        last = grid.iloc[stop - 1].to_numpy()
        filled, is_stamp = (last != "").sum(), not numeric[0] and re.match(r"\d", last[0])
        unlike = digits and (filled < usual or not any(map(is_number, last)))
        prose = is_text(last[0]) and not is_stamp and (filled == 1 or unlike)
        if not prose and not _SUMMARY.fullmatch(folded(next(cell for cell in last if cell))):
            break
        stop -= 1
    if stop < len(grid):
        warnings.warn(
            f"The footer from row {grid.index[stop]} ({grid.iloc[stop, 0][:40]!r}) is left out.", stacklevel=2
        )
    return grid.iloc[:stop]


def _without_status(grid: pd.DataFrame, numeric: np.ndarray) -> pd.DataFrame:
    """Drop lines among the samples that are mostly words and do not begin as a sample does, or end after its time."""
    if grid.shape[1] < 2 or len(grid) < 3:
        return grid
    filled, begins = (grid != "").sum(axis=1), grid.iloc[:, 0].str.match(_BEGINS)
    usual = filled.median()
    doubtful = grid[(filled < usual) | (~begins if begins.mean() > 0.5 else False)]

    def is_status(row: np.ndarray, begins: bool) -> bool:
        words, figures = sum(map(is_text, row[begins:])), sum(map(is_number, row[begins:]))
        if begins:
            return bool(numeric[1] and is_text(row[1]) and not figures and usual > 2)
        unlike_a_sample = numeric[0] or (not figures and (words == 1 or words >= usual))
        return bool(words > figures and is_text(row[0]) and usual > 1 and unlike_a_sample)

    rows = [
        x for x, row in zip(doubtful.index, doubtful.to_numpy(object), strict=True) if is_status(row, bool(begins[x]))
    ]
    dialects.warn_of_status(rows, " ".join(grid.loc[rows[0]]).strip() if rows else "")
    return grid.drop(rows)


def arrange(grid: pd.DataFrame, wanted: Sequence[Column], header_row: int | None) -> tuple[Table, int | None]:
    """Return the table in a grid of text whose index is the rows' numbers, and the row of its header."""
    grid = grid.apply(lambda column: column.str.strip())
    grid = grid[(grid != "").any(axis=1)]
    head = grid.iloc[:HEAD].to_numpy(object)
    numeric = _numeric_columns(head)
    if header_row is None:
        header = _header(head, numeric, wanted)
        first = [cell for cell in head[0] if cell]
        if header is None and len(first) > 1 and first == [str(number) for number in range(len(first))]:
            raise ValueError(
                f"row {grid.index[0]} counts from 0, and may be a header or data. Say which with "
                f"--header-row {grid.index[0]} or --header-row 0."
            )
    elif header_row and header_row not in grid.index[:HEAD]:
        raise ValueError(f"--header-row is {header_row}, but that row is empty or too far down.")
    else:
        header = int(np.searchsorted(grid.index, header_row)) if header_row else None

    start = 0 if header is None else header + 1
    while start < len(head) and _is_units(head[start], numeric):
        start += 1
    data = _without_status(_without_footer(grid.iloc[start:], numeric), numeric)
    if not len(data):
        raise ValueError("it has no rows of numbers under its header.")

    names = [""] * grid.shape[1] if header is None else list(head[header])
    used = np.flatnonzero((data != "").any().to_numpy() | np.array([bool(name) for name in names]))[-1] + 1
    if header is not None and sum(map(bool, names)) < 2 < used:  # one cell above a wide table is a title
        header, names = None, [""] * used
    names = [name or f"column {index + 1}" for index, name in enumerate(names[:used])]
    under = [] if header is None else list(head[header + 1 : start])
    repeats = bool(under) and set(under[0]) <= {"", *names}  # tags again, then their descriptions, and the units last
    units = dict(enumerate(under[-repeats][:used])) if len(under) > repeats else {}
    increments = [units.get(i, "") for i, name in enumerate(names) if folded(name) == "increment"]  # as Rigol writes it
    step = next(
        (float(x.replace(",", ".")) for x in increments if re.fullmatch(r"(?i)\d+[.,]?\d*(e[-+]?\d\d?)?", x)), 0
    )
    table = Table(names, [data.iloc[:, index] for index in range(used)], units=units, step=step or None)
    return table, None if header is None else int(grid.index[header])
