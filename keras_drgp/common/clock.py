"""The times of users' tables, and what a model remembers of them. Times are whole nanoseconds, in Python's integers."""

import bisect
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

SECOND = 10**9
JITTER = 0.25  # of a step, by which one stamp may be off
_RATE = 0.02  # by which two clocks' steps may differ, as those of two loggers that are set alike do
_TICKS = {"s": SECOND, "ms": 10**6, "us": 10**3, "ns": 1}
_UNITS = {"D": 86400 * SECOND, "h": 3600 * SECOND, "min": 60 * SECOND, **_TICKS}  # by pandas's names, longest first
Span = tuple[int, int]  # the first and the last time of some rows


def index_of(table: Any) -> Any:
    """Return a pandas object's index, or None. (A list has a method of that name.)"""
    return table.index if hasattr(table, "to_numpy") and hasattr(table, "index") else None


def duration(time: float, digits: int = 4) -> str:
    """Format nanoseconds in the longest unit that they fill, such as "1.5 h"."""
    unit = next((name for name, size in _UNITS.items() if abs(time) >= size), "s")
    return f"{time / _UNITS[unit]:.{digits}g} {'days' if unit == 'D' else unit}"


def _inferred_frequency(index: Any) -> str | None:
    """Return an index's inferred frequency. Pandas gives a name today, and warns that it will give an offset."""
    with warnings.catch_warnings(action="ignore"):
        frequency = index.inferred_freq
    return frequency and str(getattr(frequency, "freqstr", frequency))


def _workdays(frequency: Any) -> Any:
    """Return the pandas offset of a frequency that skips weekends or nights, or None for any other."""
    if not frequency:
        return None
    import pandas as pd

    offset = pd.tseries.frequencies.to_offset(frequency)
    return offset if isinstance(offset, (pd.offsets.BusinessDay, pd.offsets.BusinessHour)) else None


class Times:
    """This is the clock of one record.

    Attributes:
        index: A pandas index of dates or of durations.
        first: The time of its first row, since 1970 or since its own zero.
        last: That of its last row.
        step: The median of its steps, or None for a single row.
        frequency: Pandas's name for its steps, such as "h", "B" or "MS", if they have one.
    """

    def __init__(self, index: Any) -> None:
        self.index, self._tick = index, _TICKS[index.unit]
        self._steps = np.diff(index.asi8)
        self.first, self.last = self.at(0), self.at(-1)
        self.step = round(np.median(self._steps) * self._tick) if len(index) > 1 else None
        self.frequency: str | None = index.freqstr or _inferred_frequency(index)

    @classmethod
    def of(cls, index: Any) -> "Times | None":
        """Take the times from a pandas index of dates, periods or durations, however it is stored.

        Any other index has no clock.
        """
        if not hasattr(index, "inferred_type") or not len(index):
            return None
        import pandas as pd

        if isinstance(index, pd.PeriodIndex):
            return cls(index.to_timestamp())
        if index.dtype.kind == "m" or index.inferred_type == "timedelta":
            return cls(pd.TimedeltaIndex(index))
        if index.dtype.kind == "M":
            return cls(pd.DatetimeIndex(index))
        if index.inferred_type in ("date", "datetime"):
            return cls(pd.to_datetime(index, utc=getattr(index[0], "tzinfo", None) is not None))
        return None

    def at(self, row: int) -> int:
        """Return the time of one row."""
        return int(self.index.asi8[row]) * self._tick

    @property
    def are_dates(self) -> bool:
        """Tell whether the times count from 1970. Durations start anew with each experiment."""
        return bool(self.index.dtype.kind == "M")

    def first_uneven(self) -> int | None:
        """Return the row that the first odd step leaves from.

        A calendar's own frequencies, such as months, have none.
        """
        if self.step is None:
            return None
        usual = self.step / self._tick
        uneven = ~(np.abs(self._steps - usual) < JITTER * usual) | self.index[1:].isna() | self.index[:-1].isna()
        if not uneven.any() or (usual > 0 and self.frequency):
            return None
        return int(np.argmax(uneven))

    def check_even(self, name: str) -> None:
        """Refuse steps that are uneven or do not rise."""
        if (row := self.first_uneven()) is not None:
            raise ValueError(
                f"The index of `{name}` must rise in even steps, but goes from {self.index[row]} to "
                f"{self.index[row + 1]} at row {row}. Sort and resample the table, split it into a list of records "
                "there, or pass `.to_numpy()` if the samples are evenly spaced after all."
            )

    def apart(self, other: "Times") -> int:
        """Return the most by which a row's time differs from that of the same row in another record of this length."""
        own = (self.index.asi8 - self.index.asi8[0]) * float(self._tick)
        theirs = (other.index.asi8 - other.index.asi8[0]) * float(other._tick)
        return round(np.abs(own - theirs + float(self.first - other.first)).max())


def shared(one: Any, other: Any, names: str = "`u` and `y`") -> Times | None:
    """Return the clock of two indexes whose rows are taken to be of the same times.

    If they are not, it refuses them.
    """
    first, second = Times.of(one), Times.of(other)
    if first is None or second is None:
        return first or second
    if len(one) == len(other) and first.apart(second) > JITTER * abs(first.step or 0):
        raise ValueError(
            f"The indexes of {names} are {duration(first.apart(second))} apart, but their rows are taken to be of the "
            "same times. Align them, as with `u.align(y, axis=0)`, or pass `.to_numpy()` if they are."
        )
    return first


def _restored(step: float, end: float) -> float:
    """Return the shortest decimal that a difference of float seconds near `end` may have been rounded from."""
    rounded = (float(f"{step:.{digits}g}") for digits in range(1, 18))
    return next(each for each in rounded if abs(each - step) <= abs(np.spacing(end)))


class Timing(NamedTuple):
    """A timing is what a model knows of its clock. A field that is None is unknown."""

    step: int | None = None
    end: int | None = None  # the time of the sample that it goes on from
    frequency: str | None = None  # as in `Times`
    seen: tuple[Span, ...] = ()  # the dates that it has learned from

    @classmethod
    def of(cls, records: Sequence[Times | None]) -> "Timing":
        """Take the timing from the records that a model is fitted to. They are refused unless they share one step."""
        timed = [(place, each) for place, each in enumerate(records) if each is not None and each.step]
        if not timed:
            return cls()
        first, longest = max(timed, key=lambda pair: len(pair[1].index))
        timing = cls(longest.step, None, longest.frequency)
        for place, each in timed:
            if not timing._fits(each):
                raise ValueError(
                    f"Record {place} has {cls(each.step, None, each.frequency)}, but record {first} has {timing}. "
                    f"Give all of them one step, as with `.resample('{timing._rule()}').mean()`."
                )
        for record in records:
            timing = timing.after(record)
        return timing

    @classmethod
    def from_seconds(cls, step: float | None, end: float | None = None) -> "Timing":
        """Read a timing as format 3 kept it.

        It did not keep where the data began, so all earlier dates count as seen.
        """
        if not step:
            return cls()
        if end is None:
            return cls(round(step * SECOND) or None)
        last = round(end * SECOND)
        return cls(round(_restored(step, end) * SECOND), last, None, ((-(2**63) * SECOND, last),))

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Timing":
        """Make a timing from the JSON of `_asdict`."""
        return cls(**config)._replace(seen=tuple((first, last) for first, last in config["seen"]))

    def __str__(self) -> str:
        return f"a step of {duration(self.step or 0)}" + (" in working time" if _workdays(self.frequency) else "")

    def _rule(self) -> str:
        """Return what pandas's `resample` takes for this step."""
        step = self.step or 0
        unit = next(name for name, size in _UNITS.items() if not step % size)
        return self.frequency or f"{step // _UNITS[unit]}{unit}"

    def _fits(self, times: Times) -> bool:
        if not (self.step and times.step):
            return True
        steps, workdays = len(times.index) - 1, _workdays(self.frequency)
        if workdays and times.are_dates and times.index[0] + steps * workdays == times.index[-1]:
            return True
        if self.frequency and bool(workdays) != bool(_workdays(times.frequency)):
            return False
        mean = (times.last - times.first) / steps
        allowed = _RATE + min(JITTER, 2 * JITTER / steps)  # a short record's ends may both be off
        return min(abs(times.step / self.step - 1), abs(mean / self.step - 1)) <= allowed

    def check_step(self, times: Times | None) -> None:
        """Refuse a record of another step."""
        if times is not None and not self._fits(times):
            raise ValueError(
                f"This table has {Timing(times.step, None, times.frequency)}, but the model was fitted at {self}, and "
                f"knows only that step. Resample the table, as with `.resample('{self._rule()}').mean()`."
            )

    def follows(self, last: int | None, times: Times | None) -> bool:
        """Tell whether a record may begin one step after the `last` sample. Without times, it may."""
        if not self.step or last is None or times is None:
            return True
        step = self.step
        if _workdays(self.frequency) and times.are_dates:
            before = times.index[0] - (_workdays(times.index.freq) or _workdays(self.frequency))
            step = int((times.index[0] - before).as_unit("ns").value)
        return abs(times.first - last - step) <= JITTER * self.step

    def warn_of_gap(self, last: int | None, times: Times | None, what: str) -> None:
        """Warn unless the record follows the `last` sample, which the message calls `what`."""
        if times is not None and last is not None and not self.follows(last, times):
            apart = times.first - last
            warnings.warn(
                f"This run begins {duration(abs(apart))} {'after' if apart > 0 else 'before'} {what}, but goes on "
                "as if one step had passed. Pass the measurements just before it as `history=(u_past, y_past)`.",
                stacklevel=5,
            )

    def has_seen(self, times: Times) -> np.ndarray:
        """Mark the rows whose dates the model has learned from, or none if it does not know where its data ended."""
        seen = np.zeros(len(times.index), bool)
        if self.end is not None and times.are_dates:
            rows, margin = range(len(seen)), round(JITTER * (self.step or 0))
            for first, last in self.seen:
                start = bisect.bisect_left(rows, first - margin, key=times.at)
                seen[start : bisect.bisect_right(rows, last + margin, key=times.at)] = True
        return seen

    def after(self, times: Times | None) -> "Timing":
        """Return the timing once the model has learned from one more record, and goes on from its end."""
        if times is None:
            return self._replace(end=None)
        seen = self.seen
        if times.are_dates and seen and self.step and self.follows(seen[-1][1], times):
            seen = (*seen[:-1], (seen[-1][0], times.last))
        elif times.are_dates:
            seen = (*seen, (times.first, times.last))
        return self._replace(end=times.last, seen=seen)


class State(np.ndarray):
    """A model's state is an ordinary array, but for two notes. Copies and pickles keep them.

    Attributes:
        nanoseconds: The time of its last sample, if that is known.
        pending: After a filter with a delay: the state before the samples whose measurements are still to come,
            and their inputs.
    """

    nanoseconds: int | None = None
    pending: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def at(cls, values: np.ndarray, nanoseconds: int | None, pending: Any = None) -> "State":
        """Make a state with its notes."""
        state = np.array(values).view(cls)
        state.nanoseconds, state.pending = nanoseconds, pending
        return state

    @classmethod
    def of(cls, values: np.ndarray, time: float | None, pending: Any = None) -> "State":
        """Make a state whose time is in seconds, as the pickles of format 3 have it."""
        return cls.at(values, None if time is None else round(time * SECOND), pending)

    @property
    def time(self) -> float | None:
        """Return the time of its last sample in seconds, if that is known."""
        return None if self.nanoseconds is None else self.nanoseconds / SECOND

    def copy(self, *_: Any, **__: Any) -> "State":
        """Return a copy with the same notes."""
        return State.at(self, self.nanoseconds, self.pending)

    __copy__ = __deepcopy__ = copy

    def __reduce__(self) -> tuple[Any, ...]:
        return State.at, (np.asarray(self), self.nanoseconds, self.pending)
