"""`resample="auto"`: what kind of signal each column is, and from that the step, the outages and the even samples."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

from keras_drgp.files import samples, steps
from keras_drgp.files.samples import GAP, Samples, Stretches
from keras_drgp.files.stamps import TOLERANCE, Clock

OUTAGE = 10  # usual steps without a sample, past which nothing is known of an input
_GROWTH = 5  # the most samples that a row becomes on average, and the fewest rows in an average record


class Signal(NamedTuple):
    """A signal holds a column's values, at rising times."""

    at: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, column: pd.Series, ticks: np.ndarray) -> "Signal":
        """Make a signal of a column. Of two values at one time, the later counts."""
        merged = column.groupby(ticks).last().dropna()
        return cls(merged.index.to_numpy(), merged.to_numpy())

    @property
    def step(self) -> float:
        """Return the signal's usual step, or if it is written on change, that of its busy spells."""
        return float(np.quantile(np.diff(self.at), 0.25)) if self.on_change else steps.usual(self.at)

    @property
    def on_change(self) -> bool:
        """Tell whether the signal is often silent, and then goes on with the least change that it ever shows."""
        if len(self.at) < 10:
            return False
        waits, changes = np.diff(self.at), np.abs(np.diff(self.values))
        long = waits > GAP * np.quantile(waits, 0.25)
        if long.sum() < max(3, 0.05 * len(waits)) or np.mean(changes[~long] == 0) > 0.2:
            return False
        return bool(np.median(changes[long]) <= 1.5 * np.quantile(changes[changes > 0], 0.1))

    @property
    def is_smooth(self) -> bool:
        """Tell whether the signal looks measured. A set-point stays where it is, and then jumps."""
        changes = np.diff(self.values)
        return bool(len(changes) >= 10 and np.mean(changes == 0) < 0.4 and changes.std() < self.values.std())

    def latest(self, times: np.ndarray) -> np.ndarray:
        """Return the places of the samples at or before these times, or of the first."""
        return np.maximum(np.searchsorted(self.at, times, "right") - 1, 0)

    def averaged(self, starts: np.ndarray, step: float) -> np.ndarray:
        """Return the mean of the samples in a step from each start, or NaN where there is none."""
        first, stop = (np.searchsorted(self.at, edge - 1e-6 * step) for edge in (starts, starts + step))
        sums = np.r_[0, np.cumsum(self.values - self.values[0])]
        return self.values[0] + (sums[stop] - sums[first]) / np.where(stop > first, stop - first, np.nan)

    def kind(self, step: float, is_input: bool) -> str:
        """Say how the signal gets onto even steps."""
        if self.on_change:
            return "held"
        if 0 < self.step < step / 1.5:
            return "averaged"
        return "held" if is_input and not self.is_smooth else "interpolated"

    def on(self, grid: np.ndarray, step: float, is_input: bool) -> np.ndarray:
        """Return the values at even times. An input acts from each until the next, and an output is seen at it."""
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
    """Round a step to whole hours, minutes or two digits, if that is near."""
    rounder = (3600 * round(step / 3600), 60 * round(step / 60), float(f"{step:.2g}"))
    return float(next((each for each in rounder if abs(each - step) < 0.02 * step), step))


def _snapped(ticks: np.ndarray) -> tuple[np.ndarray, float] | None:
    """Return the times without their jitter and the step, if the clock is even but for lost samples."""
    waits = np.diff(ticks) / steps.usual(ticks)
    counts = np.maximum(np.round(waits), 1)
    even = ~steps.odd(ticks)
    if even.mean() < 0.75 or not np.all(even | (np.abs(waits - counts) < 2 * TOLERANCE) | (waits > OUTAGE)):
        return None
    step = float(np.diff(ticks)[even].mean())
    return ticks[0] + step * np.r_[0, np.cumsum(counts)], step


class _Run:
    """A run is a stretch of rows in which the clock goes forward."""

    def __init__(self, clock: Clock, found: Samples) -> None:
        self.clock, (self.ticks, self.own) = clock, _snapped(clock.ticks) or (clock.ticks, 0.0)
        self.u, self.y = ({name: Signal.of(part[name], self.ticks) for name in part} for part in (found.u, found.y))
        self.outputs, self.rows = [each for each in self.y.values() if len(each.at) > 1], found.y.index

    def spans(self, step: float) -> np.ndarray:
        """Return the first and the last row between outages.

        Outputs that are written on change must jump across one.
        """
        waits = np.diff(self.ticks)
        rows = np.flatnonzero(waits > OUTAGE * max(step, np.median(waits))) + 1
        if self.outputs and all(each.on_change for each in self.outputs):
            jumped = np.zeros(len(rows), bool)
            for each in self.outputs:
                changes = np.abs(np.diff(each.values, append=each.values[-1]))
                jumped |= changes[each.latest(self.ticks[rows - 1])] > 3 * np.quantile(changes, 0.95)
            rows = rows[jumped]
        return np.c_[np.r_[0, rows], np.r_[rows, len(self.ticks)] - 1]

    def stretches(self, step: float) -> Stretches:
        """Put the stretches on even steps, all together, so that the cost does not grow with outages times rows."""
        spans, usual = self.spans(step), steps.usual(self.ticks)
        grids = [samples.grid(each + TOLERANCE * step, step, usual) for each in np.ptp(self.ticks[spans], axis=1)]
        firsts, offsets = np.repeat(spans[:, 0], list(map(len, grids))), np.concatenate(grids)
        grid = self.ticks[firsts] + offsets
        rows = self.rows[np.searchsorted(self.ticks, grid + 1e-6 * step, "right") - 1]
        u, y = (pd.DataFrame({n: x[n].on(grid, step, x is self.u) for n in x}, rows) for x in (self.u, self.y))
        whole = Samples(u, y, self.clock.times(self.clock.ticks[firsts] + offsets, rows))
        return [(whole.at(slice(*x)), step) for x in itertools.pairwise(np.cumsum([0, *map(len, grids)]))]

    def account(self, step: float) -> str:
        """Say which columns are treated how."""
        kinds: dict[str, list[str]] = {}
        for name, each in (self.u | self.y).items():
            exact = name in self.y and step == self.own and not each.on_change
            kinds.setdefault("kept" if exact or not len(each.at) else each.kind(step, name in self.u), []).append(name)
        return ", ".join(f"{kind} {names}" for kind, names in kinds.items())


def _step(runs: list[_Run], longest: _Run) -> float:
    """Choose the clock's step, or the quickest output's, unless that would swell the log or shred it into bursts."""
    waits = np.concatenate([np.diff(run.ticks) for run in runs])
    first = longest.own or _rounded(min((x.step for x in longest.outputs), default=steps.usual(longest.ticks)))
    longer = (_rounded(x) for x in np.quantile(waits, [0.5, 0.75, 0.9], method="lower") if x > first)
    for step in (first, *longer):
        durations = np.concatenate([np.ptp(run.ticks[run.spans(step)], axis=1) for run in runs])
        if durations.sum() <= _GROWTH * len(waits) * step and len(durations) <= len(runs) + 2 + len(waits) / _GROWTH:
            return step
    return _rounded(waits.mean())


def is_even(signals: Samples, found: Clock) -> bool:
    """Tell whether the samples are on even steps already, so that there is nothing to do."""
    return len(found.ticks) < 2 or not (steps.odd(found.ticks).any() or signals.u.isna().to_numpy().any())


def evened(signals: Samples, found: Clock, step: float | None) -> tuple[Stretches, str]:
    """Return the stretches between outages, and a line on how they were made.

    A clock that goes back begins a new run.
    """
    parts = np.split(np.arange(len(found.ticks)), np.flatnonzero(np.diff(found.ticks) < 0) + 1)
    if len(parts) * OUTAGE / 2 > len(found.ticks):
        steps.checked(found, np.ones(len(found.ticks), bool), False)
    runs = [_Run(found.at(places), signals.at(places)) for places in parts if steps.usual(found.ticks[places])]
    if not runs:
        raise ValueError(f"the time in column {found.written.name!r} never changes. Name another with --time.")
    longest = max(runs, key=lambda run: len(run.ticks))
    step = step or _step(runs, longest)
    return [each for run in runs for each in run.stretches(step)], longest.account(step)
