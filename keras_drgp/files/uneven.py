"""`resample="auto"`: what kind of signal each column is, and from that the step, the outages and the even samples."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from keras_drgp.files import samples, steps
from keras_drgp.files.samples import GAP, Samples
from keras_drgp.files.stamps import TOLERANCE, Clock

OUTAGE = 10  # usual steps without a sample, past which nothing is known of an input


class Signal(NamedTuple):
    """A column's values, at rising times."""

    at: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, column: pd.Series, ticks: np.ndarray) -> "Signal":
        """Of two at one time, the later counts."""
        merged = column.groupby(ticks).last().dropna()
        return cls(merged.index.to_numpy(), merged.to_numpy())

    @property
    def step(self) -> float:
        """Its usual one. If it is written on change, that of its busy spells."""
        return float(np.quantile(np.diff(self.at), 0.25)) if self.on_change else steps.usual(self.at)

    @property
    def on_change(self) -> bool:
        """Whether it is often silent, and then goes on with the least change that it ever shows."""
        if len(self.at) < 10:
            return False
        waits, changes = np.diff(self.at), np.abs(np.diff(self.values))
        long = waits > GAP * np.quantile(waits, 0.25)
        if long.sum() < max(3, 0.05 * len(waits)) or np.mean(changes[~long] == 0) > 0.2:
            return False
        return bool(np.median(changes[long]) <= 1.5 * np.quantile(changes[changes > 0], 0.1))

    @property
    def is_smooth(self) -> bool:
        """Whether it looks measured. A set-point stays where it is, and then jumps."""
        changes = np.diff(self.values)
        return bool(len(changes) >= 10 and np.mean(changes == 0) < 0.4 and changes.std() < self.values.std())

    def latest(self, times: np.ndarray) -> np.ndarray:
        """The places of the samples at or before these times, or of the first."""
        return np.maximum(np.searchsorted(self.at, times, "right") - 1, 0)

    def averaged(self, starts: np.ndarray, step: float) -> np.ndarray:
        """The mean of the samples in a step from each start; NaN where there is none."""
        first, stop = (np.searchsorted(self.at, edge - 1e-6 * step) for edge in (starts, starts + step))
        sums = np.r_[0, np.cumsum(self.values - self.values[0])]
        return self.values[0] + (sums[stop] - sums[first]) / np.where(stop > first, stop - first, np.nan)

    def kind(self, step: float, is_input: bool) -> str:
        """How it gets onto even steps."""
        if self.on_change:
            return "held"
        if 0 < self.step < step / 1.5:
            return "averaged"
        return "held" if is_input and not self.is_smooth else "interpolated"

    def on(self, grid: np.ndarray, step: float, is_input: bool) -> np.ndarray:
        """At even times. An input acts from each until the next, and an output is seen at it."""
        if not len(self.at):
            return np.full(len(grid), np.nan)
        kind, place = self.kind(step, is_input), self.latest(grid + step / 2)
        found = self.values[place] if kind == "held" else np.interp(grid, self.at, self.values)
        if kind == "averaged":
            means = self.averaged(grid - step / 2 * (not is_input), step)
            found = np.where(np.isnan(means), found, means)
        if self.on_change or (kind == "held" and len(self.at) * GAP * step < np.ptp(np.r_[self.at, grid])):
            return np.where(self.at[0] > grid + step / 2, np.nan, found)
        silence = np.diff(self.at, append=max(grid[-1], self.at[-1]))[place]
        near = np.abs(self.at[place] - grid) <= step / 2
        if is_input:
            known = (silence <= OUTAGE * max(step, self.step)) & (self.at[0] <= grid + step)
            return np.where(near | known, found, np.nan)
        around = np.diff(self.at, append=np.inf)[self.latest(grid)]
        between = (around < 1.75 * step) & (grid >= self.at[0])
        return np.where(between, found, np.where(near, self.values[place], np.nan))


def _rounded(step: float) -> float:
    """To whole hours, minutes or two digits, if that is near."""
    rounder = (3600 * round(step / 3600), 60 * round(step / 60), float(f"{step:.2g}"))
    return float(next((each for each in rounder if abs(each - step) < 0.02 * step), step))


def _snapped(ticks: np.ndarray) -> tuple[np.ndarray, float] | None:
    """The times without their jitter and the step, if the clock is even but for lost samples."""
    waits = np.diff(ticks) / steps.usual(ticks)
    counts = np.maximum(np.round(waits), 1)
    even = ~steps.odd(ticks)
    if even.mean() < 0.75 or not np.all(even | (np.abs(waits - counts) < 2 * TOLERANCE) | (waits > OUTAGE)):
        return None
    step = float(np.diff(ticks)[even].mean())
    return ticks[0] + step * np.r_[0, np.cumsum(counts)], step


def _outages(ticks: np.ndarray, step: float, outputs: list[Signal]) -> np.ndarray:
    """The rows that follow one. Where outputs are written on change, a silence counts only if one jumps across it."""
    waits = np.diff(ticks)
    rows = np.flatnonzero(waits > OUTAGE * max(step, np.median(waits))) + 1
    if not outputs or not all(each.on_change for each in outputs):
        return rows
    jumped = np.zeros(len(rows), bool)
    for each in outputs:
        changes = np.abs(np.diff(each.values, append=each.values[-1]))
        jumped |= changes[each.latest(ticks[rows - 1])] > 3 * np.quantile(changes, 0.95)
    return rows[jumped]


def _run(
    clock: Clock, found: Samples, step: float | None
) -> tuple[list[tuple[Samples, float | None]], dict[str, list[str]]]:
    """The stretches between the outages of a clock that runs forward, each with its step, and the columns by kind.

    Unless it is given, the step is the clock's own, or else that of the quickest output.
    """
    ticks, own = _snapped(clock.ticks) or (clock.ticks, None)
    u, y = ({name: Signal.of(part[name], ticks) for name in part} for part in (found.u, found.y))
    outputs = [each for each in y.values() if len(each.at) > 1]
    step = step or own or _rounded(min((each.step for each in outputs), default=steps.usual(ticks)))
    stretches: list[tuple[Samples, float | None]] = []
    for places in np.split(np.arange(len(ticks)), _outages(ticks, step, outputs)):
        first = places[0]
        grid = samples.grid(ticks[places[-1]] - ticks[first] + TOLERANCE * step, step, steps.usual(ticks))
        rows = found.y.index[np.searchsorted(ticks, ticks[first] + grid + 1e-6 * step, "right") - 1]
        tables = (
            pd.DataFrame({name: x.on(ticks[first] + grid, step, part is u) for name, x in part.items()}, rows)
            for part in (u, y)
        )
        time = samples.times(clock, clock.ticks[first] + grid, rows)
        stretches.append((Samples(next(tables), next(tables), time), step))
    kinds: dict[str, list[str]] = {}
    for part in (u, y):
        for name, each in part.items():
            exact = part is y and step == own and not each.on_change
            kinds.setdefault("kept" if exact or not len(each.at) else each.kind(step, part is u), []).append(name)
    return stretches, kinds


def is_even(signals: Samples, found: Clock) -> bool:
    """Whether there is nothing to do."""
    return len(found.ticks) < 2 or not (steps.odd(found.ticks).any() or signals.u.isna().to_numpy().any())


def evened(signals: Samples, found: Clock, step: float | None) -> tuple[list[tuple[Samples, float | None]], str]:
    """The stretches between outages, each with its step, and a line on how. A clock that goes back begins a new run."""
    runs = np.split(np.arange(len(found.ticks)), np.flatnonzero(np.diff(found.ticks) < 0) + 1)
    if len(runs) * OUTAGE / 2 > len(found.ticks):
        steps.checked(found, np.ones(len(found.ticks), bool), False)
    parts = {}
    for number in sorted(range(len(runs)), key=lambda each: -len(runs[each])):  # the longest sets the step
        if steps.usual((own := found.at(runs[number])).ticks):
            parts[number] = _run(own, signals.at(runs[number]), step)
            step = parts[number][0][0][1]
    if not parts:
        raise ValueError(f"the time in column {found.written.name!r} never changes. Name another with --time.")
    kinds = next(iter(parts.values()))[1]
    how = ", ".join(f"{kind} {names}" for kind, names in kinds.items())
    return [each for number in sorted(parts) for each in parts[number][0]], how
