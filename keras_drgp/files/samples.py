"""The last stage: even samples with no input missing, by holding, resampling, filling and splitting."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from keras_drgp.files import steps
from keras_drgp.files.advice import Refusal, Remedy
from keras_drgp.files.stamps import Clock

_MOST_SAMPLES = 20_000_000
_SHORT = 5  # samples; a longer gap is never offered to be filled
GAP = 2.5  # steps; resampling bridges anything shorter


class Samples(NamedTuple):
    """Samples are inputs and outputs, indexed by their rows in the file, with their time column if there is one."""

    u: pd.DataFrame
    y: pd.DataFrame
    time: pd.Series | None = None

    def at(self, places: np.ndarray | slice) -> "Samples":
        """Return some of the rows, by position."""
        return Samples(*(x if x is None else x.iloc[places] for x in self))  # type: ignore[arg-type]


Stretches = list[tuple[Samples, float | None]]  # each with its step, in ticks


def runs(mask: np.ndarray) -> np.ndarray:
    """Return the first and the stop of each unbroken run of true, (runs, 2)."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def grid(duration: float, step: float, usual: float) -> np.ndarray:
    """Return a grid of even times from 0."""
    if not 1 <= (count := duration / step + 1 + 1e-6) <= _MOST_SAMPLES:
        raise ValueError(
            f"a step of {step:g} would give {count:,.0f} samples. Try --resample {usual:g}, its usual step."
        )
    return step * np.arange(int(count))


def clock_of(record: Samples, clock: Clock | None) -> pd.Index:
    """Return a record's dates, or else its times as numbers, or else its rows in the file."""
    if clock is None or record.time is None:
        return pd.Index(record.y.index, name="row")
    if not record.time.equals(clock.written.reindex(record.time.index)):  # it has been resampled
        return pd.Index(record.time)
    ticks = clock.ticks[clock.written.index.get_indexer(record.time.index)]
    try:
        return pd.Index(clock.times(ticks, record.time.index))
    except (OverflowError, pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):  # centuries of nanoseconds
        return pd.Index(ticks, name=clock.written.name)


def resampled(clock: Clock, step: float, usual: float, found: Samples, hold: bool) -> Samples:
    """Put the samples on even steps, each indexed by the file's row at or before it.

    An input is held until its next sample, and averaged over each new step. An output is interpolated. Inside a gap
    of more than 2.5 steps both are missing, except that `hold` keeps the inputs.
    """
    ticks = clock.ticks - clock.ticks[0]
    even = grid(ticks[-1], step, usual)
    rows = found.y.index[np.searchsorted(ticks, even + 1e-6 * step, "right") - 1]

    def moved(column: pd.Series, is_input: bool) -> np.ndarray:
        merged = column.groupby(ticks).last().dropna()
        at, values = merged.index.to_numpy(), merged.to_numpy()
        if not len(at):
            return np.full(len(even), np.nan)
        own = steps.usual(at) if len(at) > 4 and steps.odd(at).mean() < 0.25 else 0.0  # a tag with a rate of its own
        reach = np.inf if hold and is_input else GAP * max(step, usual, own)
        padded = np.concatenate([[-np.inf], at, [at[-1] + max(own, usual) if is_input else np.inf, np.inf]])
        before = np.searchsorted(padded, even + 1e-6 * step, "right") - 1
        gap = (before == 0) | ((padded[before + 1] - padded[before] > reach) & (even - padded[before] > 1e-6 * step))
        if is_input:
            edges = np.append(at, even[-1] + 2 * step + usual)
            area = np.concatenate([[0], np.cumsum((values - values[0]) * np.diff(edges))])
            new = values[0] + np.diff(np.interp(np.append(even, even[-1] + step), edges, area)) / step
        else:
            new = np.interp(even, at, values)
        return np.where(gap, np.nan, new)

    u, y = (pd.DataFrame({n: moved(x[n], x is found.u) for n in x}, rows) for x in (found.u, found.y))
    return Samples(u, y, clock.times(clock.ticks[0] + even, rows))


def _remedies(column: pd.Series, length: int, others_seen: bool) -> list[Remedy]:
    """List the remedies for a gap that would not ramp a step, or make up a long stretch."""
    values, seen = column.to_numpy(), column.dropna().to_numpy()
    split: Remedy = {"split_gaps": True}, "Split the file into records there with --split-gaps."
    if others_seen and column.isna().mean() > 0.4:
        return [({"hold": True}, "If it is logged only when it changes, hold its values with --hold."), split]
    stepwise = np.mean(np.diff(seen) == 0) > 0.4 if len(seen) > 1 else True
    inside = all(
        a > 0 and b < len(values) and (not stepwise or values[a - 1] == values[b]) for a, b in runs(np.isnan(values))
    )
    fill: Remedy = {"fill_gaps": int(length)}, f"Fill gaps that short with --fill-gaps {length}."
    return [fill, split] if inside and length <= _SHORT else [split]


def completed(found: Samples, longest: int, split: bool) -> tuple[list[Samples], int]:
    """Interpolate the inputs' short gaps, and return the records and the number of values that were filled in."""
    u, broken, filled, worst = found.u.copy(), np.zeros(len(found.u), bool), 0, None
    for name in u:
        absent = u[name].isna().to_numpy()
        for first, stop in runs(absent):
            if stop - first > longest or absent.all():
                broken[first:stop] = True
                worst = max(worst or (0, name, 0), (stop - first, name, first), key=lambda each: each[0])
            else:
                filled += stop - first
        if absent.any() and not absent.all():
            u[name] = np.interp(np.arange(len(u)), np.flatnonzero(~absent), u[name][~absent])
    if worst is not None and (not split or broken.all()):
        length, name, first = worst
        others_seen = (
            bool(found.y.iloc[first : first + length].notna().to_numpy().any()) or not found.y.notna().to_numpy().any()
        )
        noun = "samples" if length > 1 else "sample"
        raise Refusal(
            f"row {u.index[first]}, column {name!r}: an input is missing for {length} {noun}, "
            "which is its longest gap.",
            _remedies(found.u[name], length, others_seen),
            "Choose other inputs." if found.u[name].notna().any() else "It has no values at all. Leave it out.",
        )
    return [found._replace(u=u).at(slice(*run)) for run in runs(~broken)], int(filled)
