"""A clock's steps: its direction, its repeats, its jumps, and the time between samples."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from keras_drgp.files.advice import Refusal
from keras_drgp.files.stamps import HOUR, TOLERANCE, Clock

_CHANGE_MONTHS = (3, 4, 9, 10, 11)
_OTHERWISE = "Name another column with --time, or if the rows are in order and evenly spaced, say --time none."


def usual(ticks: np.ndarray) -> float:
    """Return the median of the steps forward, or 0 if there is none."""
    steps = np.diff(ticks)
    return float(np.quantile(steps[steps > 0], 0.5, method="lower")) if (steps > 0).any() else 0.0


def _resolution(ticks: np.ndarray) -> float:
    """Return the power of ten that the stamps are rounded to."""
    offsets = ticks - ticks[0]
    sizes = (10.0**-power for power in range(10))
    return next((size for size in sizes if np.allclose(offsets / size, np.round(offsets / size), 0, 1e-3)), 0.0)


def odd(ticks: np.ndarray) -> np.ndarray:
    """Return which steps are not the usual one, give or take jitter and one tick of rounding."""
    step, tick = usual(ticks), _resolution(ticks)
    return ~(np.abs(np.diff(ticks) - step) < max(TOLERANCE * step, 1.01 * tick * (step > 2.5 * tick)))


def check_clock_change(clock: Clock) -> None:
    """Refuse local time that jumps by an hour on a weekend night in spring or autumn."""
    steps = np.diff(clock.ticks)
    step = usual(clock.ticks)
    jumps = np.abs(np.abs(steps - step) - HOUR) < min(max(TOLERANCE * step, 1.0), 60)
    for place in np.flatnonzero(jumps & clock.is_local):
        when = None if clock.origin is None else clock.origin + pd.Timedelta(seconds=clock.ticks[place] + step)
        weekend = when is not None and when.month in _CHANGE_MONTHS and when.weekday() >= 4
        if when is None or (weekend and (step > HOUR or when.hour <= 4)):
            if when is None and not re.search(r"\b0?[0-3]:\d\d", str(clock.written.iloc[place])):
                continue
            raise ValueError(
                f"the time jumps by an hour at row {clock.written.index[place + 1]} of column {clock.written.name!r}, "
                "as at a clock change for daylight saving. Give the logger's zone, as in --timezone Europe/Berlin."
            )


def _is_coarse(ticks: np.ndarray) -> bool:
    """Tell whether several samples share each stamp, in runs of about the same length."""
    distinct, counts = np.unique(ticks, return_counts=True)
    inner = counts[1:-1]
    if len(inner) < 2 or np.any(np.diff(ticks) < 0):
        return False
    alike = np.ptp(inner) <= max(1, TOLERANCE * inner.mean()) and counts.max() <= inner.max() + 1
    return bool(inner.min() >= 2 and alike and not odd(distinct).any())


def ordered(clock: Clock, resampling: bool) -> tuple[Clock, Any]:
    """Return the clock from oldest to newest and without repeats that it can explain, and the positions of its rows."""
    steps, places = np.diff(clock.ticks), np.arange(len(clock.ticks))
    if np.sum(steps < 0) > 3 * np.sum(steps > 0):
        places = places[::-1]
    clock = clock.at(places)
    check_clock_change(clock)
    ticks, name = clock.ticks, clock.written.name
    repeated = np.append(np.diff(ticks) == 0, False)
    if not repeated.any():
        return clock, places
    if _is_coarse(ticks):
        changes = np.flatnonzero(np.diff(ticks)) + 1
        step = (ticks[changes[-1]] - ticks[changes[0]]) / (changes[-1] - changes[0])
        warnings.warn(
            f"Several rows share each time in column {name!r}. They are taken as evenly spaced.", stacklevel=2
        )
        return clock._replace(ticks=ticks[changes[0]] + step * (np.arange(len(ticks)) - changes[0])), places
    grid = (ticks - ticks[0]) / (usual(ticks) or 1)
    between = np.roll(repeated, 1) & (np.abs(grid - np.round(grid)) > 1e-6)  # an event between two samples
    for kept in (~repeated, ~repeated & ~between):
        if kept.sum() > 1 and (resampling or not odd(ticks[kept]).any()):
            warnings.warn(
                f"The time is repeated at row {clock.written.index[np.argmax(repeated) + 1]} of column {name!r} "
                f"({repeated.sum()} times in all), as at an event. The later row of each pair counts.",
                stacklevel=2,
            )
            return clock.at(kept), places[kept]
    return clock, places


def breaks(ticks: np.ndarray, longest: float) -> np.ndarray:
    """Return which steps go back, or are longer than so many usual ones."""
    steps = np.diff(ticks)
    return (steps < 0) | (steps > longest * (usual(ticks) or np.inf))


def checked(clock: Clock, measured: np.ndarray, resampling: bool) -> float | None:
    """Return the time between samples, in ticks. `measured` marks the rows that have an output."""
    steps, rows, name = np.diff(clock.ticks), clock.written.index[1:], clock.written.name
    if not len(steps):
        return None
    if (steps < 0).any():
        raise Refusal(
            f"time runs backwards at row {rows[steps < 0][0]} of column {name!r}.",
            [({"split_gaps": True}, "If a new run begins there, split the file into records with --split-gaps.")],
            _OTHERWISE,
        )
    step, uneven = usual(clock.ticks), odd(clock.ticks)
    if not uneven.any():
        return float(steps.mean())
    if not step:
        raise ValueError(f"the time is repeated at row {rows[0]} of column {name!r}, and never changes. {_OTHERWISE}")
    if resampling:
        return step
    own = usual(clock.ticks[measured]) or step
    gaps = steps > 2.5 * own
    missed = uneven & (np.abs(steps / step - np.round(steps / step)) < 2 * TOLERANCE) & (steps > 1.5 * step)
    if gaps.any() or (np.array_equal(missed, uneven) and uneven.mean() < 0.25):
        longest = np.argmax(steps)
        raise Refusal(
            f"the time is uneven: its longest gap is {steps[longest] / step - 1:.0f} samples, at row {rows[longest]} "
            f"of column {name!r} ({(gaps | missed).sum()} gaps in all).",
            [({"split_gaps": True}, "Split the file into records there with --split-gaps.")] if gaps.any() else [],
            _OTHERWISE,
        )
    fault = "is repeated" if not steps[uneven][0] else f"is uneven, with a step of {steps[uneven][0]:g} for {step:g},"
    raise Refusal(
        f"the time {fault} at row {rows[uneven][0]} of column {name!r} ({uneven.sum()} such steps in all).",
        [({"resample": own}, f"Use --resample {own:.12g} for even steps.")],
        _OTHERWISE,
    )
