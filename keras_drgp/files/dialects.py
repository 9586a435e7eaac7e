"""Text that instruments write around or in the place of a table. Lines keep their numbers throughout."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence

import pandas as pd

from keras_drgp.files.table import Table, folded

_NUMBER = r"[+-]?(?:\d+(?:[.,]\d+)?|\.\d+)(?:[eE][+-]?\d+)?"
_STEP = re.compile(
    rf'"?(?:delta_?x|dt|(?:sampl(?:e|ing) ?|x ?)(?:interval|increment|period))'
    rf'"?[\s,;:=]+"?({_NUMBER})"?\s*(?:$|[\t,;]|s\b)',
    re.I,
)
_DATA_MARK = re.compile(r"\W*(end.of.header|\[(?:begin )?data\])\W*", re.I)
_RECEIVED = re.compile(
    r"\s*(?:((?:[\d-]{10}[ T])?\d\d:\d\d:\d\d[.\d]*) ?->|\[((?:[\d-]{10}[ T])?\d\d:\d\d:\d\d[.\d]*)\]) ?"
)
_PAIR = re.compile(
    rf"(?:^|(?<=[\s,;|>]))([^\W\d][^:=,;|\t]{{0,40}}?) ?[:=]\s*({_NUMBER}|nan)(?![:\d])(?: ?[^\s\d,;|:=]{{1,5}}(?=$|"
    r"[\s,;|])(?! ?[:=]| \d+ ?[:=]))?",
    re.I,
)
_LONGEST_LINE = 5000


def warn_of_status(rows: Sequence[int], first: str) -> None:
    """Say that lines among the samples were left out."""
    if len(rows):
        more = f" and {len(rows) - 1} more are status lines, and are" if len(rows) > 1 else " is a status line, and is"
        warnings.warn(f"Row {rows[0]} ({first[:40]!r}){more} left out.", stacklevel=2)


def strip_preamble(lines: list[str], head: int) -> float | None:
    """Blank the headers that end in a marker, as LabVIEW's do. Return the step in seconds, if one is given."""
    steps = (found[1] for line in lines[:head] if (found := _STEP.match(line[:200])))
    step = next((float(each.replace(",", ".")) for each in steps), None)
    markers = [index for index, line in enumerate(lines) if len(line) < 200 and _DATA_MARK.fullmatch(line)]
    first = max((index for index in markers if index < head and not _has_data(lines[:index])), default=-1)
    lines[: first + 1] = [""] * (first + 1)
    for index in (each for each in markers if each > first):  # a later segment's header, and its names
        index += "".join(lines[index + 1 : index + 2]).startswith("X_Value")
        while index >= 0 and not _has_data(lines[index : index + 1]):
            lines[index], index = "", index - 1
    return step if step and 0 < step < float("inf") else None


def _has_data(lines: Sequence[str]) -> bool:
    return any(re.fullmatch(r"[\s,;]*[-+.]?\d[\d\s.,;eE+-]*", line) for line in lines)


def strip_received(lines: list[str], head: int) -> pd.Series | None:
    """Take off the time stamps that a serial monitor puts ahead of each line, and return them by row."""
    some = [line for line in lines[:head] if line.strip()]
    if 2 * sum(bool(_RECEIVED.match(line)) for line in some) <= len(some):
        return None
    stamps = []
    for index, line in enumerate(lines):
        found = _RECEIVED.match(line)
        stamps.append(found[1] or found[2] if found else "")
        lines[index] = line[found.end() :] if found else line
    return pd.Series(stamps, range(1, len(lines) + 1), dtype=object).astype(str)


def _pairs(line: str) -> list[tuple[str, str]]:
    """Return the line's names and values, if it holds no other number."""
    line = line[:_LONGEST_LINE]
    if not re.search("[:=]", line) or re.search(r"\d", _PAIR.sub("", line)):
        return []
    return [(name.strip(), value) for name, value in _PAIR.findall(line)]


def named_values(lines: Sequence[str], head: int) -> Table | None:
    """Read lines such as `u:0, y=20.1 C`, if most are like that. A sample ends where a name comes again."""
    some = [line for line in lines[:head] if line.strip()]
    some = some[len(some) // 2 :]
    if 2 * sum(bool(_pairs(line)) for line in some) <= len(some):
        return None
    found = {row: _pairs(line) for row, line in enumerate(lines, 1) if line.strip()}
    spelled = {folded(name): name for pairs in found.values() for name, _ in pairs}
    found = {row: [(spelled[folded(name)], value) for name, value in pairs] for row, pairs in found.items()}
    counts = Counter(name for pairs in found.values() for name, _ in pairs)
    rare = min(2, max(counts.values()) / 4)
    status = [row for row, pairs in found.items() if all(counts[name] <= rare for name, _ in pairs)]
    warn_of_status(status, lines[status[0] - 1] if status else "")
    samples: dict[int, dict[str, str]] = {}
    names, sample, together = [n for n in counts if counts[n] > rare], None, max(map(len, found.values())) > 1
    if len(names) > 1000:
        raise ValueError(f"its lines name {len(names):,} different values. If it is a table, give its --delimiter.")
    for row in sorted(found.keys() - set(status)):
        whole = together and len(found[row]) == len(names)
        if sample is None or whole or any(name in sample for name, _ in found[row]):
            sample = samples[row] = {}
        sample.update(found[row])
    rows = pd.Index(list(samples))
    return Table(names, [pd.Series([each.get(x, "") for each in samples.values()], rows).astype(str) for x in names])
