"""Long tables of tag, time and value, as historians export them."""

import dataclasses
import re
import shlex
from collections.abc import Sequence

import numpy as np
import pandas as pd

from keras_drgp.files import cells, quality
from keras_drgp.files.options import ReadOptions
from keras_drgp.files.stamps import Clock
from keras_drgp.files.table import Column, Table, folded, spellings

_VALUE = re.compile(r"_?(v?value|val|wert|messwert|valeur|valor|valore|waarde|reading|numericvalue|state)")
_TAG = re.compile(
    r"_?(field|(tag|var|item) ?(name)?|entity.id|variable|signal|name|topic|point|channel|sensor|parameter)"
)
_IDENTITY = re.compile(r"(.*[\W_])?(id|station|stn|site|sensor|node|channel|device|room|zone|table)")
_GOOD = ("1", "1.0", "true", "yes", "good", "ok", "valid", "192", "192.0")
_MOST_SERIES = 1000


def _is_text(column: pd.Series) -> bool:
    return column.dtype.kind != "f" and 2 * sum(map(cells.is_text, column.iloc[:50])) > len(column.iloc[:50])


def column_of(table: Table, wanted: Sequence[Column]) -> int | None:
    """Return the column whose cells are the wanted names that no column has."""
    absent = {folded(str(each)) for each in wanted if not table.matches(each)}
    texts = (index for index, column in enumerate(table.columns) if absent and _is_text(column))
    return next((index for index in texts if any(absent & spellings(x) for x in table.columns[index].unique())), None)


def likely_column(table: Table, value: Column | None) -> int | None:
    """Find the column of the tags by its name, if one other column holds their values."""
    names = dict(enumerate(map(folded, table.names)))
    for tag in (i for i, name in names.items() if _TAG.fullmatch(name) and _is_text(table.columns[i])):
        several = table.columns[tag].nunique() > 1 and len(_values(table, tag, [i for i in names if i != tag])) == 1
        if value is not None or several or any(map(_VALUE.fullmatch, names.values())):
            return tag
    return None


def check_one_series(table: Table, ticks: pd.Series, used: Sequence[int], tag: int | None, runs: bool) -> None:
    """Refuse rows that belong to several series, which another column tells apart.

    `ticks` are indexed by the rows in question. With `runs`, series that follow one another are allowed.
    """
    rows = pd.DataFrame({"tick": ticks, "tag": "" if tag is None else table.columns[tag]}, ticks.index)
    others = [i for i, x in enumerate(table.columns) if i not in used and len(x) == len(table.columns[used[0]])]
    texts = [i for i in others if _is_text(table.columns[i]) and not quality.is_flag(table.names[i])]
    for index in (*texts, *(i for i in others if _IDENTITY.fullmatch(folded(table.names[i])))):
        own = rows.assign(series=table.columns[index])
        if not 2 <= own["series"].nunique() <= min(_MOST_SERIES, len(own) / 4):
            continue
        turns = (own["series"] != own.groupby("tag")["series"].shift()).mean()
        back = np.sign(own.groupby("tag")["tick"].diff()).value_counts().reindex([-1, 0, 1], fill_value=0)
        within = np.sign(own.groupby(["tag", "series"])["tick"].diff()).dropna()
        apart = len(within) and abs(within.mean()) == 1 and (back > 0).sum() > 1 and not (runs and tag is None)
        shared = own.duplicated(["tag", "tick"]).mean() > 0.25 > own.duplicated().mean() * 5 and turns > 0.25
        if shared or turns > 0.9 or (apart and (back[0] == 0 or turns > 0.25)):
            name, values = table.names[index], own["series"].unique().tolist()
            raise ValueError(
                f"it holds {len(values)} series, which column {name!r} tells apart: {values[:10]}. Pick one, as with "
                f"--where {shlex.quote(f'{name}={values[0]}')}."
            )


def check_not_mixed(table: Table, clock: Clock, time: Sequence[int]) -> None:
    """Refuse a column of values that takes turns between tags."""
    same = (np.diff(clock.ticks) == 0) & any(_VALUE.fullmatch(folded(name)) for name in table.names)
    for index, column in enumerate(table.columns if 4 * same.sum() > len(same) else ()):
        if index not in time and _is_text(column) and len(column) == len(clock.ticks):
            found = column.to_numpy()
            if np.mean((found[1:] != found[:-1])[same]) > 0.9 and 2 * column.nunique() <= len(column):
                raise ValueError(
                    f"column {table.names[index]!r} takes turns between tags at each time. Name the tags themselves "
                    f"as inputs and outputs: {list(column.unique()[:10])}."
                )


def _values(table: Table, tag: int, others: list[int]) -> list[int]:
    """Return the columns that may hold the values: by name, or else the numbers that are no flags, labels or clocks."""
    named = [i for i in others if _VALUE.fullmatch(folded(table.names[i]))]
    found = named or [i for i in others if not _is_text(table.columns[i])]
    if len(found) == 1:
        return found
    changes = {i: _numbers(table.columns[i]).groupby(table.columns[tag]).diff() for i in found}
    varied = [i for i in found if changes[i].min() < 0 < changes[i].max() and not quality.is_flag(table.names[i])]
    return [i for i in varied if not _is_validity(table.columns[i], table.names[i])]


def _numbers(column: pd.Series) -> pd.Series:
    return pd.to_numeric(column.astype(str).str.replace(",", "."), errors="coerce")


def _is_named_valid(name: str) -> bool:
    return bool(re.search("(?<!in)valid", folded(name)))


def _is_validity(column: pd.Series, name: str) -> bool:
    """Tell whether a column is named for validity, or has a few codes of which the commonest says that all is well."""
    counts = column.astype(str).str.lower().value_counts()
    return _is_named_valid(name) or (len(counts) <= 4 and counts.index[0] in _GOOD)


def widened(
    table: Table, tag: int, time: Sequence[int], clock: Clock, wanted: Sequence[Column], options: ReadOptions
) -> tuple[Table, Clock]:
    """Make a table with a column for each wanted tag, and a row for each time that any of them has, oldest first."""
    others = [index for index in range(len(table.names)) if index != tag and index not in time]
    values = _values(table, tag, others) if options.value is None else table.find(options.value)
    if len(values) != 1:
        listed = [table.names[index] for index in values or others]
        raise ValueError(
            f"it lists tags in column {table.names[tag]!r}. Say with --value which of {listed} has their values."
        )
    every, asked = table.columns[tag], {folded(str(each)) for each in wanted}
    names = [name for name in every.unique() if spellings(name) & asked]
    chosen = every.isin(names)
    table = dataclasses.replace(table, columns=[column[chosen] for column in table.columns])
    tags, value, ticks = table.columns[tag], table.columns[values[0]], clock.ticks[chosen]
    stale = (value == value.groupby(tags).shift()) | (_numbers(value).fillna(0) == 0)
    flags = {i: False for i in others if quality.is_flag(table.names[i])}
    for index in (i for i in others if i not in (*values, *flags) and _is_validity(table.columns[i], table.names[i])):
        zero = quality.is_bad(table.columns[index], True)  # any switch has zeros, so the values must bear it out
        flags[index] = _is_named_valid(table.names[index]) or bool(stale[zero].mean() > 0.75)
    value = quality.without_flagged(table, values[0], options.validity, flags)
    check_one_series(table, pd.Series(ticks, tags.index), [tag, *time, *values, *flags], tag, False)
    rows = pd.DataFrame({"tick": ticks, "tag": tags, "value": value, "row": tags.index})
    rows["turn"] = rows.groupby(["tag", "tick"]).cumcount()
    first = rows.groupby(["tick", "turn"])["row"].min()
    wide = rows.pivot(index=["tick", "turn"], columns="tag", values="value").set_axis(first.to_numpy())
    columns = [wide[name] if value.dtype.kind == "f" else wide[name].fillna("").astype(str) for name in names]
    hint = f" The tags in column {table.names[tag]!r} are: {list(every.unique()[:30])}."
    wide_table = dataclasses.replace(table, names=names, columns=columns, hint=hint)
    return wide_table, clock.at(every.index.get_indexer(first.to_numpy()))
