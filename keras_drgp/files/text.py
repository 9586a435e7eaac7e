"""The second stage for text: its encoding, its delimiter, and its comments."""

import codecs
import csv
import dataclasses
import io
import itertools
import re
from collections import Counter
from collections.abc import Sequence

import pandas as pd

from keras_drgp.files import dialects, labview, layout
from keras_drgp.files.advice import Refusal, skipping
from keras_drgp.files.cells import is_number
from keras_drgp.files.options import ReadOptions
from keras_drgp.files.table import Column, Table

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]|N/?[AV]\b)|%|//|```)+\s*")  # but not a spreadsheet's #N/A
_SPACE = " "
_MOST_DAMAGED = 10  # rows that a refusal offers to leave out


def _decode(content: bytes, encoding: str | None) -> tuple[str, str]:
    """Return the text, and a hint if the encoding is a guess. A wrong guess only garbles names, never numbers."""
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:2000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8"), ""
    except LookupError:
        raise ValueError(f"--encoding {encoding!r} is unknown. Examples are cp1250, cp1251 and gbk.") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"it is not {encoding} text ({error.reason}). Give its --encoding.") from None
    lines = []
    for line in content.splitlines():  # a file edited on two systems may be UTF-8 in some of its lines
        try:
            lines.append(line.decode("utf-8"))
        except UnicodeDecodeError:
            lines.append(line.decode("cp1252", "replace"))
    return "\n".join(lines), " The file is not UTF-8 and was read as cp1252; for another code page, give --encoding."


def _fields(line: str, delimiter: str) -> list[str]:
    line = line.replace("\t", _SPACE).strip() if delimiter == _SPACE else line
    return next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])


def _delimiter(lines: Sequence[str]) -> str:
    """Choose the delimiter that splits the later lines evenly and leaves the most digits in numbers."""
    sample = [line for line in lines if re.search(r"\d", line)]
    sample = sample[len(sample) // 2 :] or [""]

    def digits(delimiter: str) -> int:
        rows = [_fields(line, delimiter) for line in sample]
        if sum(len(row) > 1 for row in rows) < 0.5 * len(rows):
            return 0
        return sum(len(re.findall(r"\d", cell)) for row in rows for cell in row if is_number(cell))

    best = max("\t;|,", key=digits)
    spaced = [cell for line in sample for cell in _fields(line, _SPACE)]
    only_decimal_commas = all(is_number(cell) for cell in spaced if "," in cell)
    if digits(_SPACE) > digits(best) and (best == "," or not digits(best)) and only_decimal_commas:
        return _SPACE
    return best if digits(best) else ","


def _check_widths(table: Table, lines: Sequence[str], header: int | None, delimiter: str, options: ReadOptions) -> None:
    """Refuse a row with more or fewer fields than the rest, which would put its numbers in the wrong columns."""
    rows = table.columns[0].index
    filled = pd.Series(0, rows)
    for number, column in enumerate(table.columns, 1):
        filled = filled.mask(column != "", number)
    if delimiter == _SPACE:
        expected = Counter(filled).most_common(1)[0][0]
        odd = filled != expected
    else:
        expected = len(_fields(lines[(header or rows[0]) - 1], delimiter))
        odd = filled > expected
    if odd.any():
        raise Refusal(
            f"row {rows[odd][0]} has {filled[odd].iloc[0]} fields where {expected} are expected, so its columns are "
            "unclear.",
            skipping(rows[odd][:_MOST_DAMAGED].tolist(), options),
            "Check --delimiter and --header-row.",
        )


def _has_row_names(table: Table, lines: Sequence[str], header: int, delimiter: str) -> bool:
    """Tell whether the header is one field short because each row starts with its own name, as R writes them."""
    first = table.columns[0]
    if len(_fields(lines[header - 1], delimiter)) != len(table.columns) - 1 or not first.is_unique:
        return False
    if any(len(_fields(lines[row - 1], delimiter)) != len(table.columns) for row in first.index[:50]):
        return False
    quoted = all(lines[row - 1].lstrip().startswith('"') for row in first.index[:50]) and all(
        map(str.isdecimal, first.iloc[:50])
    )
    counted = first.tolist() == [str(number + 1) for number in range(len(first))]
    return quoted or (counted and not re.match(r"(?i)t|zeit|n|k|i|sample|step", table.names[0]))


def _spaced_names(table: Table, line: str, header: int) -> Table:
    """Find the names in a header that is separated by spaces. One with a space needs quotes or two spaces around it."""
    width = sum(bool((column != "").any()) for column in table.columns)
    for names in (_fields(line, _SPACE), re.split(r"\s{2,}|\t", line.strip())):
        if len(names) == width:
            return dataclasses.replace(table, names=names, columns=table.columns[:width])
    names = [f"column {index + 1}" for index in range(width)]
    hint = f" Row {header} does not split into {width} names, so choose columns by number."
    return Table(names, table.columns[:width], hint=hint)


def _head(lines: Sequence[str]) -> dict[int, str]:
    """Return the first lines that hold more than separators, by their places."""
    return dict(itertools.islice(((i, x) for i, x in enumerate(lines) if x.strip(' \t;,"')), layout.HEAD))


def read(content: bytes, wanted: Sequence[Column], options: ReadOptions) -> Table:
    """Read CSV, TSV and their relatives."""
    (text, hint), delimiter = _decode(content, options.encoding), options.delimiter
    lines = re.split(r"\r\n|\r|\n", text.lstrip("\ufeff").replace("\0", "").rstrip("\x1a"))
    for row in (each for each in options.skip_rows if 0 < each <= len(lines)):
        lines[row - 1] = ""
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" ")):
        delimiter, lines[0] = delimiter or declared[1], ""
    segments, head = labview.segments(lines), max(_head(lines), default=0) + 1
    step, received = dialects.strip_preamble(lines, head), dialects.strip_received(lines, head)
    table = None if delimiter or options.header_row else dialects.named_values(lines, head)
    table = table or _delimited(lines, wanted, delimiter, options)
    if received is not None:
        stamps = received[table.columns[0].index]
        table = dataclasses.replace(table, names=[*table.names, "received"], columns=[*table.columns, stamps])
    table = dataclasses.replace(table, hint=table.hint + hint, step=table.step or step)
    return labview.timed(table, segments, wanted) if segments else table


def _commented_header(lines: list[str], comments: dict[int, str], delimiter: str, header_row: int | None) -> list[int]:
    """Return the comments that may be the header: the last two above the data, unless another line is as wide."""
    if header_row:
        return [header_row - 1] if header_row - 1 in comments else []
    rows = {i: _fields(x, delimiter) for i, x in _head(lines).items()}
    width = Counter(map(len, list(rows.values())[len(rows) // 2 :])).most_common(1)[0][0] if rows else 0
    first = next((index for index, cells in rows.items() if len(cells) >= width), 0)
    if not any(map(is_number, rows.get(first, []))):
        return []
    above = {index: _fields(line, delimiter) for index, line in comments.items() if index < first and line.strip()}
    return [index for index in list(above)[-2:] if not all(map(is_number, above[index]))]


def _delimited(lines: list[str], wanted: Sequence[Column], delimiter: str | None, options: ReadOptions) -> Table:
    comments = [index for index, line in enumerate(lines) if _COMMENT.match(line)]
    bare = {index: _COMMENT.sub("", lines[index], count=1) for index in comments}
    for index in comments:
        lines[index] = ""
    head = list(_head(lines).values())
    delimiter = {"tab": "\t", "\\t": "\t", "space": _SPACE}.get(delimiter or "", delimiter) or _delimiter(head)
    if len(delimiter) != 1:
        raise ValueError(f"--delimiter must be one character, 'tab' or 'space', but is {delimiter!r}.")

    for index in _commented_header(lines, bare, delimiter, options.header_row):
        lines[index] = bare[index]

    if delimiter == _SPACE:
        width, separator = max(len(line.split()) for line in lines), r"\s+"
    else:
        width, separator = 1 + max(line.count(delimiter) for line in lines), delimiter
    if not width or not head:
        raise ValueError("it is empty.")
    if width * len(lines) > 20 * sum(map(len, lines)) + 10**6:
        raise ValueError(f"one of its rows has {width} fields, far more than the rest. Check --delimiter.")
    for index, line in enumerate(lines):  # a quote that is never closed would swallow the rows below it
        if line.count('"') % 2 and not any(
            each.count('"') % 2 for each in lines[max(index - 5, 0) : index] + lines[index + 1 : index + 6]
        ):
            lines[index] = line.replace('"', "")
    try:
        grid = pd.read_csv(
            io.StringIO("\n".join(lines)),
            sep=separator,
            names=range(width),
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except (pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        raise ValueError(f"its rows cannot be told apart ({str(error).strip()}). Check --delimiter.") from None
    grid.index += 1
    table, header = layout.arrange(grid.fillna(""), wanted, options.header_row)
    if header is not None and _has_row_names(table, lines, header, delimiter):
        table = dataclasses.replace(table, names=["row", *table.names[:-1]], units={})
        lines[header - 1] = f"row{delimiter}{lines[header - 1]}"
    if delimiter == _SPACE and header is not None:
        table = _spaced_names(table, lines[header - 1], header)
    _check_widths(table, lines, header, delimiter, options)
    return dataclasses.replace(table, delimiter=delimiter)
