"""Values that are not measurements: those that a historian flags as bad, and stand-ins such as -9999."""

import re
import warnings

import numpy as np
import pandas as pd

from keras_drgp.files.table import Column, Table, folded

_WORDS = "quality|qualität|qual|qc|q|flag|status"
_BAD = r"b|bad.*|schlecht|invalid|error|fault|fail.*|m|missing|no ?data|i/o timeout|comm fail"
_OPC_GOOD, _OPC_BAD = 192, 64  # OPC's code for good, and the one below which all are bad
_STAND_INS = (-999.0, -999.9, -999.25, -999.99, -9999.0, -9999.9, -99999.0, -999999.0, -32767.0, -32768.0)
_HIGH_STAND_INS = (9999.0, 9999.9, 99999.0, 999999.0, 32767.0, 65535.0, 9.9e37, 9.91e37)
_FAR = 3  # times the range of the other values


def is_flag(name: str) -> bool:
    """Tell whether a column's name is that of quality flags."""
    return bool(re.fullmatch(rf"quality|qualität|status|.+[\W_]({_WORDS})\W?", folded(name)))


def _flags_of(table: Table, position: int) -> list[int]:
    """Return the column that is named after this one, or that follows it, or the table's only one for quality."""
    names = [folded(name) for name in table.names]
    own = [i for i, x in enumerate(names) if re.fullmatch(rf"{re.escape(names[position])}[\W_]+({_WORDS})\W?", x)]
    bare = [i for i, name in enumerate(names) if name in ("quality", "qualität", "status")]
    shared = bare if len(bare) == 1 and names[bare[0]] != "status" else []
    return [i for i in (*own, *({position + 1} & {*bare}), *shared) if i != position][:1]


def is_bad(flags: pd.Series, is_validity: bool = False) -> np.ndarray:
    """Mark the flags that call a value bad, in words or in OPC's codes.

    In a column of validity, 0 and "false" do too.
    """
    codes = pd.to_numeric(flags, errors="coerce")
    if (codes == _OPC_GOOD).any():
        return np.asarray(codes < _OPC_BAD)
    return np.asarray(flags.astype(str).str.fullmatch(_BAD + r"|0([.,]0*)?|false|no" * is_validity, case=False), bool)


def without_flagged(
    table: Table, position: int, validity: Column | None, found: dict[int, bool] | None = None
) -> pd.Series:
    """Blank the values of a column that are flagged as bad, and warn of them.

    The flags are those of `validity`, or the columns that were `found`, each with whether it is one of validity, or
    else the one that is named for this column.
    """
    column, flags = table.columns[position], found or dict.fromkeys(_flags_of(table, position), False)
    if validity is not None:
        flags = {} if validity == "none" else {table.find(validity)[0]: True}
    for index, is_validity in flags.items():
        bad = is_bad(table.columns[index], is_validity)
        if len(bad) == len(column) and bad.any():
            warnings.warn(
                f"{bad.sum()} values of {table.names[position]!r} have a bad quality in column {table.names[index]!r}, "
                f"from row {column.index[bad][0]}. They are missing, unless you say --validity none.",
                stacklevel=2,
            )
            column = column.mask(bad, np.nan if column.dtype.kind == "f" else "")
    return column


def without_stand_ins(column: pd.Series, name: str) -> pd.Series:
    """Blank the numbers that loggers write for a missing value, where they lie far from all others."""
    others = column[~column.isin((*_STAND_INS, *_HIGH_STAND_INS))].dropna()
    kinds = others.nunique()  # a switch may well go between 0 and its largest number
    far = (column - others.median()).abs() > _FAR * (others.max() - others.min())
    found = far & column.isin((*_STAND_INS * (kinds > 1), *_HIGH_STAND_INS * (kinds > 5)))
    if found.any():
        warnings.warn(
            f"Column {name!r} holds {column[found].iloc[0]:g} in {found.sum()} rows, from row {found.idxmax()}. That "
            "is far from its other values, and is taken to mean a missing one.",
            stacklevel=2,
        )
    return column.mask(found)
