"""Standardised records, laid end to end, and stretches of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from keras_drgp.common.wiring import Lags


@dataclass(frozen=True, eq=False)
class Series:
    """A series holds inputs (N, inputs) and outputs (N, outputs), with NaN for a missing output.

    `age` (N,) counts the samples since the start of each one's record, so that no lag crosses a border.
    """

    u: np.ndarray
    y: np.ndarray
    age: np.ndarray

    @classmethod
    def join(cls, inputs: Sequence[np.ndarray], outputs: Sequence[np.ndarray]) -> "Series":
        """Lay records end to end."""
        age = np.concatenate([np.arange(len(y)) for y in outputs])
        return cls(np.concatenate(inputs), np.concatenate(outputs), age)

    def __len__(self) -> int:
        return len(self.y)

    @cached_property
    def records(self) -> list[slice]:
        """Return the rows of each record."""
        starts = [*np.flatnonzero(self.age == 0).tolist(), len(self)]
        return [slice(*pair) for pair in zip(starts, starts[1:], strict=False)]  # noqa: RUF007

    @property
    def longest(self) -> int:
        """Return the length of the longest record."""
        return int(self.age.max()) + 1

    def take(self, rows: np.ndarray) -> "Series":
        """Return the given rows, in ascending order. Each unbroken stretch becomes a record."""
        begins = (np.diff(rows, prepend=-2) != 1) | (self.age[rows] == 0)
        position = np.arange(len(rows))
        return Series(self.u[rows], self.y[rows], position - np.maximum.accumulate(position * begins))

    def filled(self) -> np.ndarray:
        """Return the outputs with their gaps interpolated, inside each record."""
        y = self.y.copy()
        for record in self.records:
            for column in y[record].T:
                seen = np.flatnonzero(~np.isnan(column))
                column[:] = np.interp(np.arange(len(column)), seen, column[seen]) if len(seen) else 0.0
        return y

    def lagged(self, values: np.ndarray, rows: np.ndarray, columns: Lags) -> np.ndarray:
        """Return the columns (*rows.shape, Q) of values (N, C). Ahead of a record, its first values count as held."""
        return values[rows[..., None] - np.minimum(columns.lags, self.age[rows][..., None]), columns.channels]

    def without(self, rows: np.ndarray | slice) -> "Series":
        """Return the same records with the outputs of some rows, or a mask of them, missing."""
        y = self.y.copy()
        y[rows] = np.nan
        return Series(self.u, y, self.age)


def cut(records: Sequence[slice], lead: int, length: int) -> list[slice]:
    """Cut each record after its first `lead` rows into nearly equal stretches of at most `length`."""
    stretches = []
    for record in records:
        first = record.start + lead
        if first < record.stop:
            edges = np.linspace(first, record.stop, -((first - record.stop) // length) + 1).round().astype(int)
            stretches += [slice(int(a), int(b)) for a, b in zip(edges[:-1], edges[1:], strict=True)]  # noqa: RUF007
    return stretches


def thinned(stretches: Sequence[slice], most: int) -> list[slice]:
    """Keep at most `most` of the stretches, evenly spread and with the last among them."""
    count = min(max(most, 1), len(stretches))
    return [stretches[index] for index in np.linspace(len(stretches) - 1, 0, count).round().astype(int)[::-1]]


def rows_of(stretches: Sequence[slice]) -> np.ndarray:
    """Return the rows that lie in any of the stretches, in ascending order."""
    return np.unique(np.concatenate([np.arange(0), *(np.arange(each.start, each.stop) for each in stretches)]))
