"""Where `watch` left off in a log, and the file that keeps that between its runs."""

import dataclasses
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from keras_drgp.cli import console
from keras_drgp.common import atomic, formats
from keras_drgp.common.clock import JITTER, Times
from keras_drgp.files import Log

Position = int | float  # of a row: its date in nanoseconds, or else its time as a number, or else its row in the file


def positions(log: Log) -> np.ndarray:
    """Return the positions of a record's rows on its clock."""
    index = log.y.index
    return np.asarray(index.as_unit("ns").asi8 if isinstance(index, pd.DatetimeIndex) else index)


def between(logs: list[Log], after: Position | None, until: Position | None = None) -> list[Log]:
    """Return the parts of the records that lie after one position, up to and with another. None is no bound."""
    parts = []
    for log in logs:
        own = positions(log)
        margin = JITTER * np.median(np.diff(own)) if len(own) > 1 else 0
        first = 0 if after is None else np.sum(own - after <= margin)
        rows = slice(first, len(own) if until is None else np.sum(own - until <= margin))
        if rows.start < rows.stop:
            parts.append(Log(log.u.iloc[rows], log.y.iloc[rows], None, log.step))
    return parts


@dataclass
class Bookmark:
    """A bookmark holds the state of a watch between its runs.

    Attributes:
        models: The fingerprints of the models that it holds for, each with the position of the last row that it took
            in. After an update there are two, since saving the new one may fail.
        clock: What the positions are: "dates", "numbers" or "rows".
        last: The position of the last row that was watched.
        doubtful: The position up to which rows are not to be taken in, because the alarm was on.
        alarm_since: The time of the row at which the alarm came on, as text, while it is on.
        watch: The config of the `Watch`.
        findings: Those of the last run that had new rows, which stand until more come.
    """

    models: dict[str, Position | None] = field(default_factory=dict)
    clock: str | None = None
    last: Position | None = None
    doubtful: Position | None = None
    alarm_since: str | None = None
    watch: dict[str, Any] | None = None
    findings: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path) -> "Bookmark":
        """Read a bookmark, or make a new one if there is no such file."""
        if not path.exists():
            return cls()
        try:
            return cls(**formats.checked(json.loads(path.read_text()), "watch"))
        except (json.JSONDecodeError, UnicodeDecodeError, TypeError):
            raise ValueError(f"'{path}' is not a watch's state. Delete it, or name another with --state.") from None

    def write(self, path: Path) -> None:
        """Write the bookmark whole or not at all, and only if it has changed."""
        text = console.as_json(formats.stamped(dataclasses.asdict(self)))
        if not path.exists() or path.read_text() != text:
            with atomic.writing(path) as scratch:
                scratch.write_text(text)

    def check_goes_on(self, logs: list[Log], path: Path) -> None:
        """Refuse another kind of clock, and a log without dates that has begun again: new rows would pass for old."""
        clock = "dates" if Times.of(logs[0].y.index) else "rows" if logs[0].time is None else "numbers"
        if self.clock not in (None, clock):
            raise ValueError(f"'{path}' has followed a log by its {self.clock}, not {clock}. Delete it to start again.")
        self.clock = clock
        if self.last is None or self.watch is None or clock == "dates" or not self.watch["y"]:
            return
        old, kept = between(logs, None, self.last), np.array(self.watch["y"][-1], float)
        if old and not np.allclose(old[-1].y.iloc[-1], kept, rtol=1e-6, atol=0, equal_nan=True):
            raise ValueError(
                f"this is not the log that '{path}' has followed, and it has no dates to tell its new rows by. Append "
                "to that log, or delete that file to start again."
            )
