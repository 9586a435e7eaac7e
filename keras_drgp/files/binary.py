"""Workbooks, MATLAB files and NumPy archives."""

import math
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from keras_drgp.files import layout
from keras_drgp.files.table import Column, Table, check_size, folded


def _check_archive(path: Path) -> None:
    if not zipfile.is_zipfile(path):
        raise ValueError(f"it is not a real {path.suffix} file. Save it again, or give it its true extension.")
    with zipfile.ZipFile(path) as archive:
        check_size(sum(entry.file_size for entry in archive.infolist()))


def workbook(path: Path, wanted: Sequence[Column], sheet: str | None, header_row: int | None) -> Table:
    """The named sheet, or the only one that has the wanted columns."""
    _check_archive(path)
    with pd.ExcelFile(path, engine="openpyxl") as book:
        names = [str(name) for name in book.sheet_names if sheet is None or folded(str(name)) == folded(sheet)]
        if not names:
            raise ValueError(f"there is no sheet {sheet!r}. The sheets are: {book.sheet_names}.")
        tables, problems = {}, []
        for name in names:
            grid = book.parse(name, header=None, dtype=object, na_filter=False).fillna("").astype(str)
            grid.index += 1
            try:
                tables[name] = layout.arrange(grid, wanted, header_row)[0]
            except ValueError as error:
                problems.append(error)
    if not tables:
        raise problems[0]
    hits = {name: sum(bool(table.matches(column)) for column in wanted) for name, table in tables.items()}
    best = [name for name in tables if hits[name] == max(hits.values())]
    if len(best) > 1 and hits[best[0]]:
        raise ValueError(f"the sheets {best} all have these columns. Choose one with --sheet.")
    return tables[best[0]]


def _columns(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Each vector by its name, and a matrix's columns as name[1], name[2], …, with time along its longer side."""
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _columns(value, f"{prefix}{name}.")
            continue
        if not isinstance(value, np.ndarray):
            continue
        value = np.squeeze(value)
        if value.dtype.names:
            yield from _columns({field: value[field] for field in value.dtype.names}, prefix)
        elif value.dtype.kind in "biuf" and value.ndim == 1:
            yield prefix + name, value
        elif value.dtype.kind in "biuf" and value.ndim == 2 and value.size:
            for index, column in enumerate(value.T if value.shape[0] >= value.shape[1] else value):
                yield f"{prefix}{name}[{index + 1}]", column


def _table(variables: Mapping[str, Any]) -> Table:
    found = dict(_columns(variables))
    if not found:
        raise ValueError("it holds no vectors or matrices of real numbers.")
    return Table(list(found), [pd.Series(x.astype(np.float64), range(1, len(x) + 1)) for x in found.values()])


def matlab(path: Path) -> Table:
    """The numeric variables and struct fields of a .mat file."""
    from scipy import io

    try:
        check_size(sum(8 * math.prod(shape) for _, shape, _ in io.whosmat(path)))
        return _table(io.loadmat(path, simplify_cells=True))
    except NotImplementedError:
        raise ValueError("it is a MATLAB v7.3 file. Save it again with save(..., '-v7').") from None
    except (io.matlab.MatReadError, TypeError, IndexError) as error:
        raise ValueError(f"it is not a MATLAB file that can be read ({error}). Save it again with '-v7'.") from None


def archive(path: Path) -> Table:
    """The numeric arrays of an .npz file. Pickled objects are never loaded."""
    _check_archive(path)
    variables = {}
    with np.load(path, allow_pickle=False) as content:
        for name in content:
            try:
                variables[name] = content[name]
            except ValueError:
                continue
    return _table(variables)
