"""Cells of text as numbers: decimal marks, thousands, and the spellings of a missing value."""

import functools
import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from keras_drgp.files.advice import Refusal, Remedy, leaving_out
from keras_drgp.files.table import Table, folded

MISSING = frozenset(
    {"", "-", "--", "---", "?", ".", "–", "—"}
    | {"nan", "-nan", "na", "n/a", "n.a.", "<na>", "null", "none", "missing", "unavailable", "unknown"}
    | {"#n/a", "#na", "#nv", "#value!", "#div/0!", "#num!", "#ref!", "#name?", "#null!", "1.#qnan", "-1.#ind"}
)
_SWITCHES = {"true": "1", "false": "0", "on": "1", "off": "0"}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is a thousand or just over one
_SAMPLE = 2000
_FEW_WORDS = 5  # in a column of numbers, which may all stand for a missing value
_ONES = str.maketrans("23456789", "11111111")
_PLAIN = re.compile(r"\s*-?[0-9]+(?:\.[0-9]*)?(?:[eE][+-]?[0-9]+)?")


class BadCell(Refusal):
    """A cell holds no number that can be used."""

    def __init__(self, row: int, name: str, fault: str, remedies: list[Remedy]) -> None:
        otherwise = "Choose another column, or name each spelling of a missing value with --missing."
        super().__init__(f"row {row}, column {name!r} {fault}.", remedies, otherwise)
        self.row = row


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+"
    return re.compile(
        rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[ed][+-]?\d+)?|[+-]?inf(inity)?", re.ASCII
    )


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _clean(cell: str) -> str:
    text = folded(cell).replace("−", "-")
    return _SWITCHES.get(text, text)


@functools.lru_cache(2**16)
def is_number(cell: str) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return any(pattern.fullmatch(_clean(cell)) for pattern in _NUMBER.values())


def is_text(cell: str) -> bool:
    """Tell whether a cell is neither a number nor a missing value."""
    return not is_number(cell) and _clean(cell) not in MISSING


def _shapes(column: pd.Series) -> set[str]:
    """Return the few different cells that are left when every digit above 1 is written as 1."""
    return set("\0".join(column.tolist()).translate(_ONES).split("\0"))


def _evidence(column: pd.Series) -> set[str]:
    """Return the decimal marks that some cell can only be read with."""
    cells = map(_clean, _shapes(column.iloc[:: len(column) // _SAMPLE + 1]))
    marks = ([mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)] for cell in cells)
    return {found[0] for found in marks if len(found) == 1}


def _decimal_mark(table: Table, position: int) -> str:
    """Return the mark that the column shows, or else the rest of the file."""
    column = table.columns[position]
    marks = _evidence(column)
    if not marks:
        table.marks[:] = table.marks or [_evidence(each) for each in table.columns if each.dtype.kind != "f"]
        marks = marks.union(*table.marks)
    if len(marks) == 1:
        return marks.pop()
    doubtful = column[column.str.contains(",", regex=False)]
    if not len(doubtful) and table.delimiter == ";" and not column.str.contains(".", regex=False).all():
        doubtful = column[column.map(lambda cell: bool(_EITHER.fullmatch(_clean(cell))))]
    if not len(doubtful):
        return "."
    raise ValueError(
        f"row {doubtful.index[0]}, column {table.names[position]!r} holds {doubtful.iloc[0]!r}, and the file does "
        "not show whether the point or the comma is its decimal mark. Say which with --decimal."
    )


def _parse(table: Table, position: int, decimal: str | None, missing: Collection[str]) -> pd.Series:
    column = table.columns[position]
    mark = decimal or _decimal_mark(table, position)
    if mark == "." and not missing and all(map(_PLAIN.fullmatch, _shapes(column))):
        return column.astype(np.float64)
    pattern, absent = _NUMBER[mark], MISSING | {_clean(each) for each in missing}
    plain = str.maketrans({" ": None, "'": None, ".": None, ",": None, "d": "e"} | {mark: "."})

    places, distinct = column.factorize()
    values, unread = [], []
    for cell in distinct.tolist():
        text = _clean(cell)
        if text in absent:
            values.append(np.nan)
        elif pattern.fullmatch(text):
            values.append(float(text.translate(plain)))
        else:
            unread.append(cell)
            if len(unread) > _FEW_WORDS:
                break
    if unread:
        other = "," if mark == "." else "."
        remedies = [({"decimal": other}, f"Say --decimal {other} if that is its mark.")]
        if len(unread) <= _FEW_WORDS and all(map(is_text, unread)) and np.isfinite(values).any():
            remedies += leaving_out("missing", "--missing=", missing, unread)
        fault = f"holds {unread[0][:40]!r}, which is not a number with {mark!r} as its decimal mark"
        raise BadCell((column == unread[0]).idxmax(), table.names[position], fault, remedies)
    return pd.Series(np.array(values)[places], column.index, np.float64)


def numbers(table: Table, position: int, decimal: str | None = None, missing: Collection[str] = ()) -> pd.Series:
    """Return a column as float64, with NaN where a value is missing or is spelled as one of `missing`."""
    column = table.columns[position]
    if column.dtype.kind != "f":
        column = _parse(table, position, decimal, missing)
    column = column.mask(column.isin([float(each) for each in missing if re.fullmatch(r"-?(\d+\.?\d*|inf)", each)]))
    if np.isinf(column).any():
        infinite = column[np.isinf(column)]
        remedies = leaving_out("missing", "--missing=", missing, [str(each) for each in infinite.unique()])
        raise BadCell(infinite.index[0], table.names[position], "is infinite", remedies)
    return column
