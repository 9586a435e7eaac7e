"""Workbooks, NumPy archives and Parquet files, through the libraries that write them."""

import contextlib
import io
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from keras_drgp.files import layout
from keras_drgp.files.table import Column, Table, TooLarge, check_size, folded


@contextlib.contextmanager
def refusing(what: str, fix: str) -> Iterator[None]:
    """Turn whatever another library's parser raises on a damaged file into one plain error."""
    try:
        yield
    except TooLarge:
        raise
    except Exception as error:
        raise ValueError(
            f"it is not {what} that can be read ({str(error)[:100] or type(error).__name__}). {fix}."
        ) from None


def _checked_archive(content: bytes, suffix: str) -> io.BytesIO:
    with (
        refusing(f"a {suffix} file", "Save it again, or give it its true extension"),
        zipfile.ZipFile(io.BytesIO(content)) as archive,
    ):
        check_size(sum(entry.file_size for entry in archive.infolist()))
    return io.BytesIO(content)


def workbook(content: bytes, wanted: Sequence[Column], sheet: str | None, header_row: int | None) -> Table:
    """Read the named sheet, or the only one that has the wanted columns."""
    file = _checked_archive(content, ".xlsx")
    with refusing("a workbook", "Save it again"), pd.ExcelFile(file, engine="openpyxl") as book:
        every = [str(name) for name in book.sheet_names]
        names = [name for name in every if sheet is None or folded(name) == folded(sheet)]
        grids = {name: pd.read_excel(book, name, header=None, dtype=object, na_filter=False) for name in names}
    if not names:
        raise ValueError(f"there is no sheet {sheet!r}. The sheets are: {every}.")
    tables, problems = {}, []
    for name, grid in grids.items():
        grid.index += 1
        try:
            tables[name] = layout.arrange(grid.fillna("").astype(str), wanted, header_row)[0]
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
    """Yield each vector by its name, and a matrix's columns as name[1], name[2], …, with time along its longer side."""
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


def of_arrays(variables: Mapping[str, Any]) -> Table:
    """Return the vectors and matrices among some variables, and among the fields of those that have any."""
    found, size = {}, 0
    for name, values in _columns(variables):
        check_size(size := size + 8 * len(values) + 1000)
        found[name] = values
    if not any(map(len, found.values())):
        raise ValueError("it holds no vectors or matrices of real numbers.")
    return Table(list(found), [pd.Series(x.astype(np.float64), range(1, len(x) + 1)) for x in found.values()])


def archive(content: bytes) -> Table:
    """Read the numeric arrays of an .npz file. Pickled objects are never loaded."""
    file, variables = _checked_archive(content, ".npz"), {}
    with refusing("a .npz file", "Save it again"), np.load(file, allow_pickle=False) as arrays:
        for name in arrays:
            with contextlib.suppress(ValueError):
                variables[name] = arrays[name]
    return of_arrays(variables)


def parquet(content: bytes) -> Table:
    """Read a Parquet file, in which numbers stay numbers, and all else goes on as text."""
    try:
        from pyarrow import parquet as reader
    except ImportError:
        raise ValueError("it is a Parquet file, which needs pyarrow. Install it with: pip install pyarrow") from None
    with refusing("a Parquet file", "Write it again"):
        file, size, parts = reader.ParquetFile(io.BytesIO(content)), 0, []
        check_size(8 * file.metadata.num_rows * file.metadata.num_columns)
        check_size(sum(file.metadata.row_group(i).total_byte_size for i in range(file.metadata.num_row_groups)))
        for batch in file.iter_batches(4096):  # repeated text is stored once, and unpacks to far more
            check_size(size := size + batch.nbytes)
            parts.append(batch.to_pandas(ignore_metadata=True))
        frame = pd.concat(parts, ignore_index=True).set_axis(range(1, file.metadata.num_rows + 1))
        columns = [x.dt.total_seconds() if x.dtype.kind == "m" else x for _, x in frame.items()]
        columns = [
            x.astype(np.float64) if x.dtype.kind in "biuf" else x.astype(str).where(x.notna(), "") for x in columns
        ]
    names = [str(name) for name in frame.columns]
    for place, kind in enumerate(each.kind for each in frame.dtypes):
        if names[place] == "__index_level_0__" and kind in "mMf":  # pandas' name for an index that has none
            names[place] = "index time" if "time" in map(folded, names) else "time"
    return Table(names, columns, units={place: "s" for place, each in enumerate(frame.dtypes) if each.kind == "m"})
