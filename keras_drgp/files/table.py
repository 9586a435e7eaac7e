"""A file's columns, and finding them by name or number."""

import re
import unicodedata
import warnings
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

SIZE_LIMIT = 500 * 2**20  # bytes, on disk and once unpacked
Column = str | int


class MissingColumn(ValueError):
    """A column that was asked for is not in the file."""


class TooLarge(ValueError):
    """A file is past the size limit."""


def check_size(size: int) -> None:
    """Refuse a file before reading it would exhaust the memory."""
    if size > SIZE_LIMIT:
        raise TooLarge(
            f"it holds {size / 2**20:,.0f} MB or more, and the limit is {SIZE_LIMIT // 2**20} MB. Split it, or keep "
            "only the columns that are needed."
        )


def folded(name: str) -> str:
    """Return a name without the differences that people do not mean: case, outer spaces and Unicode forms."""
    return unicodedata.normalize("NFKC", name).strip().casefold()


def spellings(name: str) -> set[str]:
    """Return what a column or a tag may be called: its name, with or without the unit in brackets at its end."""
    return {folded(name), re.sub(r"(?<=\S)\s*(\([^()]*\)|\[[^\[\]]*\])$", "", folded(name))}


@dataclass(frozen=True)
class Table:
    """A table holds columns of text or numbers. Each is indexed by its rows' numbers in the file, counted from 1."""

    names: list[str]
    columns: list[pd.Series]
    delimiter: str | None = None
    hint: str = ""  # what else may be wrong when a name is not found
    units: dict[int, str] = field(default_factory=dict)  # by position, from a row under the names
    step: float | None = None  # in seconds, if the file declares it
    marks: list[set[str]] = field(default_factory=list, init=False)  # each column's decimal marks, once they are needed

    def rows(self, chosen: list[int]) -> pd.Index:
        """Return the rows' numbers. Only the variables of a .mat or .npz file can differ in them."""
        lengths = {self.names[index]: len(self.columns[index]) for index in chosen}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"the chosen columns differ in length: {lengths}.")
        return self.columns[chosen[0] if chosen else 0].index

    def matches(self, column: Column) -> list[int]:
        """Return the positions of a name, of a matrix's columns, or of a number counted from 1."""
        text, names = str(column).strip(), list(enumerate(self.names)) if isinstance(column, str) else []
        found = [i for i, x in names if x.strip() == text] or [i for i, x in names if folded(x) == folded(text)]
        part = rf"{re.escape(folded(text))}\[\d+\]"
        if not found and (matrix := [i for i, x in names if re.fullmatch(part, folded(x))]):
            return matrix
        if not found and text.isdecimal():
            return [int(text) - 1] if 1 <= int(text) <= len(self.names) else []
        found = found or [i for i, x in names if folded(text) in spellings(x)]
        if len(found) > 1:
            numbers = " and ".join(str(index + 1) for index in found)
            raise ValueError(f"columns {numbers} are all called {text!r}. Choose one by its number.")
        return found

    def find(self, column: Column) -> list[int]:
        """Return the positions that `matches` gives, but refuse a column that is not there."""
        if found := self.matches(column):
            if not isinstance(column, str) and str(column) in self.names and self.names[found[0]] != str(column):
                warnings.warn(
                    f"Column number {column} is {self.names[found[0]]!r}. For the one of that name, pass '{column}'.",
                    stacklevel=2,
                )
            return found
        listed = ", ".join(f"{index + 1} {name!r}" for index, name in enumerate(self.names[:30]))
        more = ", …" * (len(self.names) > 30)
        raise MissingColumn(f"there is no column {column!r}. The columns are: {listed}{more}.{self.hint}")

    def of_columns(self, places: list[int]) -> "Table":
        """Return a table of some of the columns."""
        units = {new: self.units[old] for new, old in enumerate(places) if old in self.units}
        return replace(
            self, names=[self.names[i] for i in places], columns=[self.columns[i] for i in places], units=units
        )

    def where(self, column: Column, value: object) -> "Table":
        """Return the rows in which a column has a value."""
        cells = self.columns[self.find(column)[0]]
        number = pd.to_numeric(str(value), errors="coerce")
        kept = (cells.astype(str).map(folded) == folded(str(value))) | (pd.to_numeric(cells, errors="coerce") == number)
        if not kept.any():
            raise ValueError(f"column {column!r} is never {value!r}. It holds {cells.unique()[:10].tolist()}.")
        return replace(self, columns=[x[np.asarray(kept)] if len(x) == len(kept) else x for x in self.columns])
