"""What a served `DRGP` computes. One failed assertion fails a server's whole batch, so each row gets a `status`."""

import enum
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from keras_drgp.maths import loop
from keras_drgp.models.simulator import Simulator

Outputs = dict[str, tf.Tensor]
_LARGEST = float(np.finfo(np.float32).max)


class Status(enum.IntFlag):
    """What was wrong with a row, and what was done. docs/serving.md lists them for clients."""

    FOREIGN_STATE = 1  # it started from the cold state instead
    BAD_INPUT = 2  # the last finite input was held in its place
    BAD_MEASUREMENTS = 4  # they had another length or held infinity, and none of them was used
    FAILED = 8  # its outputs are NaN, and its state is the cold one


def finite_rows(*tensors: tf.Tensor) -> tf.Tensor:
    """(B,): whether each row is finite, in float32 too."""
    rows = [tf.reduce_all(tf.abs(x) < _LARGEST, list(range(1, x.shape.rank))) for x in tensors]
    return tf.reduce_all(tf.stack(rows), 0)


def flag(status: Status, where: tf.Tensor) -> tf.Tensor:
    """(B,): the status's bit where it holds."""
    return int(status) * tf.cast(where, tf.int32)


class Signatures:
    """Functions of float64 tensors, with the batch first. The weights are constants of their graphs."""

    def __init__(self, simulator: Simulator) -> None:
        self.mixture, self.fingerprint = simulator.mixture, simulator.fingerprint
        self.size = simulator.frame.end_state.shape[0]

    def _sealed(self, state: tf.Tensor) -> tf.Tensor:
        return tf.pad(state, [[0, 0], [0, len(self.fingerprint)]]) + np.pad(self.fingerprint, (self.size, 0))

    def _opened(self, state: tf.Tensor, rows: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """States of any shape as (B, size), and whether each is this model's."""
        shape, whole = tf.shape(state), self.size + len(self.fingerprint)
        state = tf.pad(state, [[0, tf.maximum(rows - shape[0], 0)], [0, whole]])[:rows, :whole]
        state = tf.ensure_shape(state, [None, whole])
        own = (shape[1] == whole) & tf.reduce_all(state[:, self.size :] == self.fingerprint, 1)
        if self.mixture.layout.stored_format == 1:
            own |= shape[1] == self.size
        return state[:, : self.size], own & (shape[0] == rows) & finite_rows(state)

    def _held(self, u: tf.Tensor, state: tf.Tensor) -> tf.Tensor:
        """The inputs with each one that is not finite replaced by the last that is, which may be the state's."""
        frame, inputs = self.mixture.frame, self.mixture.layout.inputs
        if not inputs:
            return u
        before = frame.input_centre + frame.input_scale * state[:, :inputs]
        if u.shape[1] == 1:
            return tf.where(tf.math.is_finite(u), u, before[:, None])
        series = tf.concat([before[..., None], tf.transpose(u, [0, 2, 1])], 2)
        held = tf.gather(series, loop.latest(tf.math.is_finite(series)), batch_dims=2)
        return tf.ensure_shape(tf.transpose(held[..., 1:], [0, 2, 1]), u.shape)

    def _cold(self, u: tf.Tensor) -> tf.Tensor:
        centre = tf.broadcast_to(self.mixture.frame.input_centre, [tf.shape(u)[0], 1, u.shape[2]])
        first = tf.concat([u[:, :1], centre], 1)[:, :1]  # there is one even if `u` has no steps
        return self.mixture.cold(tf.where(tf.math.is_finite(first), first, centre))

    def step(self, u: tf.Tensor, state: Any = None, y: Any = None, moments: str | None = None) -> Outputs:
        """Simulate, or with `y` filter. Without a state it goes on from the end of training."""
        cold, status = self._cold(u), flag(Status.BAD_INPUT, ~finite_rows(u))
        if state is None:
            state = self.mixture.continuing(u)
        else:
            state, own = self._opened(state, tf.shape(u)[0])
            state, status = tf.where(own[:, None], state, cold), status + flag(Status.FOREIGN_STATE, ~own)
        if y is not None:
            given, wanted, outputs = tf.shape(y)[:2], tf.shape(u)[:2], y.shape[2]
            y = tf.pad(y, [[0, wanted[0]], [0, wanted[1]], [0, 0]])[: wanted[0], : wanted[1]]
            usable = tf.reduce_all(given == wanted) & ~tf.reduce_any(tf.math.is_inf(y), [1, 2])
            y = tf.ensure_shape(tf.where(usable[:, None, None], y, np.float64(np.nan)), [None, u.shape[1], outputs])
            status += flag(Status.BAD_MEASUREMENTS, ~usable)
        found = self.mixture.forecast(self._held(u, state), y, state, moments)
        results = {"mean": found.mean} | ({} if found.variance is None else {"variance": found.variance})
        sound = finite_rows(found.state, *results.values())
        if found.variance is not None:
            sound &= tf.reduce_all(found.variance > 0, [1, 2])
        results |= {name: x for name in ("novelty", "drift") if (x := getattr(found, name)) is not None}
        results = {
            name: tf.where(sound[(..., *[None] * (x.shape.rank - 1))], x, np.float64(np.nan))
            for name, x in results.items()
        }
        state = self._sealed(tf.where(sound[:, None], found.state, cold))
        return results | {"state": state, "status": status + flag(Status.FAILED, ~sound)}

    def whole(self, u: tf.Tensor) -> Outputs:
        """A run from the end of training."""
        return {name: x for name, x in self.step(u).items() if name != "state"}

    def initial_state(self, u: tf.Tensor) -> Outputs:
        """The state at the end of training, and that of a plant of which nothing is known."""
        states = {"state": self._sealed(self.mixture.continuing(u)), "cold_state": self._sealed(self._cold(u))}
        return states | {"status": flag(Status.BAD_INPUT, ~finite_rows(u[:, :1]))}

    def by_name(self) -> dict[str, tuple[Callable[..., Outputs], list[str]]]:
        """Each signature's function, and the names of its inputs."""
        return {
            "serving_default": (self.whole, ["u"]),
            "initial_state": (self.initial_state, ["u"]),
            "step": (self.step, ["u", "state"]),
            "filter": (self.step, ["u", "state", "y"]),
            "mean_only": (lambda u, state: self.step(u, state, moments="mean"), ["u", "state"]),
        }
