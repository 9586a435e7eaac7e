"""Long tables of tag, time and value, as historians export them."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from keras_drgp.files import cells
from keras_drgp.files.stamps import Clock
from keras_drgp.files.table import Column, Table, folded

_VALUE = re.compile(r"_?(v?value|val|wert|messwert|valeur|valor|valore|waarde|reading|numericvalue)")
_QUALITY = re.compile(r"quality|qualität|status")


def _is_text(column: pd.Series) -> bool:
    return column.dtype.kind != "f" and 2 * sum(map(cells.is_text, column.iloc[:50])) > len(column.iloc[:50])


def column_of(table: Table, wanted: Sequence[Column]) -> int | None:
    """The column whose cells are the wanted names that no column has."""
    absent = {folded(str(each)) for each in wanted if not table.matches(each)}
    texts = (index for index, column in enumerate(table.columns) if absent and _is_text(column))
    return next((index for index in texts if absent & set(map(folded, table.columns[index].unique()))), None)


def check_not_mixed(table: Table, clock: Clock, time: Sequence[int]) -> None:
    """Refuse a column of values that takes turns between tags."""
    same = np.diff(clock.ticks) == 0
    for index, column in enumerate(table.columns if 4 * same.sum() > len(same) else ()):
        if index not in time and _is_text(column) and len(column) == len(clock.ticks):
            found = column.to_numpy()
            if np.mean((found[1:] != found[:-1])[same]) > 0.9 and 2 * column.nunique() <= len(column):
                raise ValueError(
                    f"column {table.names[index]!r} takes turns between tags at each time. Name the tags themselves "
                    f"as inputs and outputs: {list(column.unique()[:10])}."
                )


def widened(table: Table, tag: int, time: Sequence[int], clock: Clock, wanted: Sequence[Column]) -> tuple[Table, Clock]:
    """A column for each wanted tag, and a row for each time that any of them has, oldest first."""
    others = [index for index in range(len(table.names)) if index != tag and index not in time]
    values = [i for i in others if _VALUE.fullmatch(folded(table.names[i]))] or [
        i for i in others if not _is_text(table.columns[i])
    ]
    if len(values) != 1:
        raise ValueError(
            f"it lists tags in column {table.names[tag]!r}, but not one column of values. Name that one 'Value'."
        )
    tags, value, asked = table.columns[tag], table.columns[values[0]], {folded(str(each)) for each in wanted}
    for index in (i for i in others if _QUALITY.fullmatch(folded(table.names[i])) and _is_text(table.columns[i])):
        value = value.mask(
            table.columns[index].str.casefold().str.startswith("bad"), np.nan if value.dtype.kind == "f" else ""
        )
    names = [name for name in tags.unique() if folded(name) in asked]
    rows = pd.DataFrame({"tick": clock.ticks, "tag": tags, "value": value, "row": tags.index})[tags.isin(names)]
    rows["turn"] = rows.groupby(["tag", "tick"]).cumcount()
    first = rows.groupby(["tick", "turn"])["row"].min()
    wide = rows.pivot(index=["tick", "turn"], columns="tag", values="value").set_axis(first.to_numpy())
    columns = [wide[name] if value.dtype.kind == "f" else wide[name].fillna("").astype(str) for name in names]
    hint = f" The tags in column {table.names[tag]!r} are: {list(tags.unique()[:30])}."
    wide_table = dataclasses.replace(table, names=names, columns=columns, hint=hint)
    return wide_table, clock.at(tags.index.get_indexer(first.to_numpy()))
