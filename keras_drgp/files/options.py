"""How to read a file."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from keras_drgp.files.table import Column


class ReadOptions(NamedTuple):
    """These are the options that `read_log` documents. The command line has a flag for each."""

    time: Column | bool = True
    resample: Any = None
    fill_gaps: int = 0
    hold: bool = False
    split_gaps: bool = False
    timezone: str | None = None
    missing: Sequence[str] = ()
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    day_first: bool | None = None
    where: Mapping[Column, Any] | None = None
    time_format: str | None = None
    value: Column | None = None
    validity: Column | None = None
    skip_rows: Sequence[int] = ()
