"""Tables of results, written whole or not at all, with their column names kept as text."""

from pathlib import Path

import pandas as pd

from keras_drgp.common import atomic

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")


def write_table(table: pd.DataFrame, path: atomic.PathLike) -> None:
    """Write by the path's extension. A spreadsheet would run a name that starts with = + - or @ as a formula."""
    suffix = Path(path).suffix.lower()
    names = ["".join(letter if letter >= " " else " " for letter in str(name)) for name in table.columns]
    with atomic.writing(path) as scratch:
        if suffix == ".xlsx":
            table = table.apply(lambda x: x.astype(str) if getattr(x.dtype, "tz", None) else x)  # Excel has no zones
            with scratch.open("wb") as file, pd.ExcelWriter(file, engine="openpyxl") as book:
                table.to_excel(book, sheet_name="simulation", header=names, index=False)
                for cell in (cell for row in book.sheets["simulation"].rows for cell in row if cell.data_type == "f"):
                    cell.data_type = "s"
        else:
            names = [f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name for name in names]
            encoding = "utf-8" if all(name.isascii() for name in names) else "utf-8-sig"  # as Excel needs it
            table.to_csv(scratch, sep="," if suffix == ".csv" else "\t", header=names, index=False, encoding=encoding)
