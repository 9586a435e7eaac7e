"""A model's watch over a plant, which goes on from one stretch of rows to the next, and keeps its alarm on.

A filter soon follows a sensor that is off. Its drift then falls, or never rises. So a jump that lasts raises the alarm
too, and while that is on, the measurements are compared with a simulation from a state that the fault has not reached.
"""

import dataclasses
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_drgp.common.backtest import Backtest
from keras_drgp.common.results import Simulation
from keras_drgp.identify.plant import Plant
from keras_drgp.models import origins
from keras_drgp.models.screening import FAR, LASTING
from keras_drgp.models.simulator import CheckedRecord, Simulator

_TAIL = 200  # rows that are kept
_UNNOTICED = 2 * LASTING  # rows for which a fault may have lasted when the drift passes 1
_JUMP = 5  # rows for which a jump must last
_USUAL = 1.5  # the most that a healthy simulation's RMS error is, in its deviations
_FEWEST_ORIGINS = 50  # of a backtest that says which of two forecasts is better


class Alarm(NamedTuple):
    """An alarm holds what it takes to tell when a fault has ended."""

    state: np.ndarray  # of the simulation, after the last row, (1, size)
    errors: np.ndarray  # its last squared errors and their variances, (2, LASTING, outputs), with NaN for none yet
    worst: np.ndarray  # the largest that their mean has been, and that over the variance's, (2, outputs)

    def after(self, squares: np.ndarray, variance: np.ndarray) -> "Alarm":
        """Return the alarm after one more row's errors (outputs,)."""
        shifted = np.concatenate([self.errors[:, 1:], np.stack([squares, variance])[:, None]], 1)
        errors = np.where(np.isnan(squares), self.errors, shifted)
        total, expected = np.nansum(errors, 1)
        return self._replace(
            errors=errors, worst=np.maximum(self.worst, [total / LASTING, total / (expected + 1e-300)])
        )

    @property
    def is_over(self) -> bool:
        """Tell whether the errors are as small as forecast.

        If they were not, they must have halved, since bands widen.
        """
        squares, variance = self.errors.mean(1)
        stood_out = self.worst[1] > _USUAL**2
        return bool(np.all((squares <= _USUAL**2 * variance) & (~stood_out | (squares < self.worst[0] / 4))))


class Watched(NamedTuple):
    """This holds what a watch found in some new rows."""

    filtered: Simulation  # their one-step predictions
    settled: np.ndarray  # a mask of those that did not only set an unknown state
    alarm: np.ndarray  # a mask of those at which the alarm is on


@dataclass
class Watch:
    """A watch holds the last rows that were watched, with the state ahead of them.

    Attributes:
        state: (1, size), or None if nothing is known.
        unsettled: How many more rows only set the state.
    """

    u: np.ndarray
    y: np.ndarray
    state: np.ndarray | None
    unsettled: int
    alarm: Alarm | None = None

    @classmethod
    def starting(cls, simulator: Simulator, state: np.ndarray | None, alarm: Alarm | None = None) -> "Watch":
        """Make a watch without rows. An alarm that is handed on has to find its state again too."""
        u, y = np.zeros((0, simulator.layout.inputs)), np.zeros((0, simulator.layout.outputs))
        if alarm is not None:
            alarm = alarm._replace(state=simulator.frame.typical_state.numpy()[None])
        return cls(u, y, state, simulator.warm_up if state is None else 0, alarm)

    def config(self) -> dict[str, Any]:
        """Return the watch as plain values, for JSON."""
        arrays = {
            name: None if x is None else x.tolist() for name, x in (("u", self.u), ("y", self.y), ("state", self.state))
        }
        return arrays | {"unsettled": self.unsettled, "alarm": self.alarm and [each.tolist() for each in self.alarm]}

    @classmethod
    def from_config(cls, config: dict[str, Any], simulator: Simulator) -> "Watch":
        """Make a watch from its `config`, in which null may stand for NaN."""
        rows, layout = len(config["y"]), simulator.layout
        u, y = (
            np.reshape(config["u"], (rows, layout.inputs)),
            np.array(config["y"], float).reshape(rows, layout.outputs),
        )
        alarm = config["alarm"] and Alarm(*(np.array(each, float) for each in config["alarm"]))
        return cls(u, y, config["state"] and np.array(config["state"]), config["unsettled"], alarm)

    def _state_at(self, simulator: Simulator, row: int) -> tf.Tensor:
        """Return the filter's state ahead of one of the kept rows."""
        if self.state is None:
            state = simulator.unknown_start(self.u[: simulator.warm_up], self.y[: simulator.warm_up])
        else:
            state = tf.constant(self.state)
        return simulator.run(self.u[:row], self.y[:row], state).state if row else state

    def _far_errors(self, simulator: Simulator, kept: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Find the rows with a far one-step error, among the new and the last of those `kept`, and what came of each.

        The second array is a mask (rows, outputs) of the spikes, whose next measurement is back where it was forecast.
        The third is likewise of the jumps, of which all of the next measurements keep half.
        """
        first = max(kept - _JUMP + 1, 0)
        u, y, state = self.u[first:], self.y[first:], self._state_at(simulator, first)
        filtered = simulator.run(u, y, state)
        far = np.abs(y - filtered.mean[0].numpy()) > FAR * np.sqrt(filtered.variance[0])
        if not len(rows := np.flatnonzero(far.any(1))):
            return rows, far[rows], far[rows]
        ahead = origins.forecasts(simulator, u, y, state, rows, _JUMP)[0]
        padded = np.pad(y, [(0, _JUMP), (0, 0)], constant_values=np.nan)
        errors = padded[rows[:, None] + np.arange(_JUMP)] - ahead["mean"]
        spikes = np.abs(errors[:, 1]) < np.abs(errors[:, 0]) / 2
        least = np.maximum(np.abs(errors[:, :1]), FAR * np.sqrt(ahead["variance"])) / 2
        jumps = ~np.any(np.sign(errors[:, :1]) * errors < least, 1) & np.isfinite(errors[:, 1:]).any(1)
        return first + rows, far[rows] & spikes, far[rows] & jumps & (rows + _JUMP <= len(y))[:, None]

    def _screen(self, simulator: Simulator, kept: int) -> np.ndarray:
        """Take out the spikes, which would lead the filter astray, and mark the new rows that end a jump."""
        rows, spikes, jumps = self._far_errors(simulator, kept)
        if spikes.any():
            self.y[rows] = np.where(spikes, np.nan, self.y[rows])
            rows, _, jumps = self._far_errors(simulator, kept)
        return np.isin(np.arange(kept, len(self.y)), rows[jumps.any(1)] + _JUMP - 1)

    def _alarms(self, simulator: Simulator, drifts: np.ndarray) -> np.ndarray:
        """Follow the alarm through the last rows, given where those `drifts`, and return a mask of where it is on."""
        on, first = np.zeros(len(self.y), bool), len(self.y) - len(drifts)
        drifts, row = np.pad(drifts, (first, 0)), first
        while row < len(on) and (self.alarm is not None or drifts[row:].any()):
            start = row
            if self.alarm is None:
                row += int(np.argmax(drifts[row:]))
                start, outputs = max(row - _UNNOTICED, 0), self.y.shape[1]
                state = self._state_at(simulator, start).numpy()
                self.alarm = Alarm(state, np.full((2, LASTING, outputs), np.nan), np.zeros((2, outputs)))
            free = simulator.run(self.u[start:], None, tf.constant(self.alarm.state))
            # Under the floor against drift, a sensor's lasting offset would pass for healthy.
            squares, variance = np.square(self.y[start:] - free.mean[0]), free.without_floor[0].numpy()
            self.alarm = self.alarm._replace(state=free.state.numpy())
            while row < len(on) and self.alarm is not None:
                self.alarm, on[row] = self.alarm.after(squares[row - start], variance[row - start]), True
                if self.alarm.is_over and not drifts[row]:
                    self.alarm = None
                row += 1
        return on[first:]

    def take(self, simulator: Simulator, record: CheckedRecord) -> Watched:
        """Filter rows that follow the kept ones. The model must have a monitor."""
        kept, settled = len(self.y), np.arange(len(record.y)) >= self.unsettled
        self.u, self.y = np.vstack([self.u, record.u]), np.vstack([self.y, record.y])
        self.unsettled = max(self.unsettled - len(record.y), 0)
        jumped = self._screen(simulator, kept) & settled
        found = simulator.run(record.u, self.y[kept:], self._state_at(simulator, kept))
        filtered = simulator.result(found._replace(drift=None, novelty=found.novelty * settled), record)
        drift = found.drift[0].numpy() * settled[:, None]
        alarm = self._alarms(simulator, (drift > 1).any(1) | jumped)
        return Watched(dataclasses.replace(filtered, drift=drift), settled, alarm)

    def forecast(self, simulator: Simulator, record: CheckedRecord) -> Simulation:
        """Simulate rows that follow the kept ones."""
        if self.state is None and not len(self.y):
            raise ValueError("There is no measurement to forecast from. Put some ahead of the future inputs.")
        return simulator.result(simulator.run(record.u, None, self._state_at(simulator, len(self.y))), record)

    def backtest(self, simulator: Simulator, rival: Plant | None, horizon: int) -> Backtest | None:
        """Backtest on the kept rows, if they are enough.

        The model and its rival both find their states from the first ones.
        """
        first = 2 * simulator.warm_up
        if len(self.y) - first - horizon < _FEWEST_ORIGINS:
            return None
        u, y = self.u, simulator.limits.restored(self.y)
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # these rows have had theirs
            return origins.backtest(simulator, rival, u[first:], y[first:], horizon, 1, (u[:first], y[:first]), None)

    def shorten(self, simulator: Simulator) -> None:
        """Keep only the last rows."""
        if (first := len(self.y) - _TAIL) > 0:
            self.state, self.u, self.y = self._state_at(simulator, first).numpy(), self.u[first:], self.y[first:]
