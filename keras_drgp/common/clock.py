"""The times of users' tables: the step that a model was fitted at, and the time that a state belongs to."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from keras_drgp.common.records import JITTER


def index_of(table: Any) -> Any:
    """A pandas object's index, or that of the last in a list. (A list has a method of that name.)"""
    table = table[-1] if isinstance(table, (list, tuple)) and table else table
    return table.index if hasattr(table, "to_numpy") and hasattr(table, "index") else None


def seconds(table: Any) -> np.ndarray | None:
    """A table's times since 1970, or since its own zero; None unless its index is of times."""
    index = index_of(table)
    if getattr(getattr(index, "dtype", None), "kind", "") not in ("m", "M") or not len(index):
        return None
    return np.asarray(index.as_unit("ns").asi8 / 1e9)


def _duration(time: float) -> str:
    unit, size = next(each for each in (("days", 86400), ("h", 3600), ("min", 60), ("s", 0)) if abs(time) >= each[1])
    return f"{time / (size or 1):.4g} {unit}"


def shared_times(u: Any, y: Any) -> np.ndarray | None:
    """The `seconds` of a record, or of the last of several. Inputs and outputs that disagree on them are refused."""
    several = all(isinstance(each, (list, tuple)) for each in (u, y)) and len(u) == len(y)
    found = None
    for one_u, one_y in zip(u, y, strict=True) if several and index_of(y) is not None else [(u, y)]:
        first, second = seconds(one_u), seconds(one_y)
        if first is not None and second is not None and len(first) == len(second):
            apart = np.abs(first - second).max()
            if apart > (JITTER * np.median(np.abs(np.diff(first))) if len(first) > 1 else 0):
                raise ValueError(
                    f"The indexes of `u` and `y` are {_duration(apart)} apart, but their rows are taken to be of the "
                    "same times. Align them, as with `u.align(y, axis=0)`, or pass `.to_numpy()` if they are."
                )
        found = second if first is None else first
    return found


class Timing(NamedTuple):
    """In seconds. None is unknown."""

    step: float | None = None
    end: float | None = None  # the time of the last training sample

    @classmethod
    def of(cls, times: np.ndarray | None) -> "Timing":
        """Of a training record."""
        return cls() if times is None or len(times) < 2 else cls(float(np.median(np.diff(times))), float(times[-1]))

    def check_step(self, times: np.ndarray | None) -> None:
        """Refuse a record of another step."""
        step = Timing.of(times).step
        if self.step and step and abs(step / self.step - 1) > JITTER:
            raise ValueError(
                f"This table has a step of {_duration(step)}, but the model was fitted at {_duration(self.step)}, and "
                f"knows only that step. Resample the table, as with `.resample('{self.step:g}s').mean()`."
            )

    def follows(self, last: float | None, times: np.ndarray | None) -> bool:
        """Whether a record may begin one step after the `last` sample. Without times, it may."""
        return not (self.step and last is not None and times is not None) or bool(
            abs((times[0] - last) / self.step - 1) <= JITTER
        )

    def warn_of_gap(self, last: float | None, times: np.ndarray | None, what: str) -> None:
        """Unless it does."""
        if not self.follows(last, times) and times is not None and last is not None:
            apart = times[0] - last
            warnings.warn(
                f"This run begins {_duration(abs(apart))} {'after' if apart > 0 else 'before'} {what}, but goes on "
                "as if one step had passed. Pass the measurements just before it as `history=(u_past, y_past)`.",
                stacklevel=5,
            )


class State(np.ndarray):
    """A model's state, which is an ordinary array but for two notes.

    Attributes:
        time: The `seconds` of its last sample, if those are known.
        pending: After a filter with a delay: the state before the samples whose measurements are still to come,
            and their inputs.
    """

    time: float | None = None
    pending: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def of(cls, values: np.ndarray, time: float | None, pending: Any = None) -> "State":
        """With its notes."""
        found = np.array(values).view(cls)
        found.time, found.pending = time, pending
        return found

    def __reduce__(self) -> tuple[Any, ...]:
        return State.of, (np.asarray(self), self.time, self.pending)
