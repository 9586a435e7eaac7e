"""The guards around every served step. One failed assertion fails a server's whole batch, so rows get a `status`."""

import enum
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_drgp.maths import loop

Outputs = dict[str, tf.Tensor]
_LARGEST = float(np.finfo(np.float32).max)


class Status(enum.IntFlag):
    """A status says what was wrong with a row, and what was done. docs/serving.md lists them for clients."""

    FOREIGN_STATE = 1  # it started from the cold state instead
    BAD_INPUT = 2  # the last finite input was held in its place
    BAD_MEASUREMENTS = 4  # they had another length or held infinity, and none of them was used
    FAILED = 8  # its outputs are NaN, and its state is the cold one


def _finite_rows(*tensors: tf.Tensor) -> tf.Tensor:
    """Tell for each row (B,) whether it is finite, in float32 too."""
    rows = [tf.reduce_all(tf.abs(x) < _LARGEST, list(range(1, x.shape.rank))) for x in tensors]
    return tf.reduce_all(tf.stack(rows), 0)


def _flag(status: Status, where: tf.Tensor) -> tf.Tensor:
    """Return the status's bit for the rows (B,) where it holds."""
    return int(status) * tf.cast(where, tf.int32)


def input_status(u: tf.Tensor) -> tf.Tensor:
    """Return a status (B,) with `BAD_INPUT` for the rows of u that are not finite."""
    return _flag(Status.BAD_INPUT, ~_finite_rows(u))


def held(u: tf.Tensor, before: tf.Tensor) -> tf.Tensor:
    """Replace each input (B, T, C) that is not finite by the last that is, or by the one `before` (B, C)."""
    if u.shape[2] == 0:
        return u
    if u.shape[1] == 1:
        return tf.where(tf.math.is_finite(u), u, before[:, None])
    series = tf.concat([before[..., None], tf.transpose(u, [0, 2, 1])], 2)
    found = tf.gather(series, loop.latest(tf.math.is_finite(series)), batch_dims=2)
    return tf.ensure_shape(tf.transpose(found[..., 1:], [0, 2, 1]), u.shape)


def usable(y: tf.Tensor, u: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return measurements with as many rows and steps as u, which are NaN where they cannot be used, and the status."""
    given, wanted, outputs = tf.shape(y)[:2], tf.shape(u)[:2], y.shape[2]
    y = tf.pad(y, [[0, wanted[0]], [0, wanted[1]], [0, 0]])[: wanted[0], : wanted[1]]
    sound = tf.reduce_all(given == wanted) & ~tf.reduce_any(tf.math.is_inf(y), [1, 2])
    y = tf.ensure_shape(tf.where(sound[:, None, None], y, np.float64(np.nan)), [None, u.shape[1], outputs])
    return y, _flag(Status.BAD_MEASUREMENTS, ~sound)


def resized(state: tf.Tensor, rows: tf.Tensor, size: int) -> tuple[tf.Tensor, tf.Tensor]:
    """Return states of any shape as (rows, size), and whether they had that shape."""
    shape = tf.shape(state)
    state = tf.pad(state, [[0, tf.maximum(rows - shape[0], 0)], [0, size]])[:rows, :size]
    return tf.ensure_shape(state, [None, size]), (shape[0] == rows) & (shape[1] == size)


class Seal(NamedTuple):
    """A seal opens the states that clients send, and closes a step. A sealed state ends in the model's fingerprint."""

    size: int  # of a state without it
    fingerprint: np.ndarray
    optional: bool = False  # whether a state may lack it, as those of format 1 do

    def sealed(self, state: tf.Tensor) -> tf.Tensor:
        """Return states (B, size) as clients get them."""
        return tf.pad(state, [[0, 0], [0, len(self.fingerprint)]]) + np.pad(self.fingerprint, (self.size, 0))

    def opened(self, given: tf.Tensor, cold: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return a client's states as (B, size), with the `cold` one for each that is foreign, and the status."""
        rows = tf.shape(cold)[0]
        state, fits = resized(given, rows, self.size + len(self.fingerprint))
        own = fits & tf.reduce_all(state[:, self.size :] == self.fingerprint, 1)
        if self.optional:
            own |= resized(given, rows, self.size)[1]
        own &= _finite_rows(state)
        return tf.where(own[:, None], state[:, : self.size], cold), _flag(Status.FOREIGN_STATE, ~own)

    def closed(self, results: Outputs, state: tf.Tensor, cold: tf.Tensor, status: tf.Tensor) -> Outputs:
        """Return a step's results with its state and status. A row whose moments or state are unsound has `FAILED`."""
        sound = _finite_rows(state, *(x for name, x in results.items() if name not in ("novelty", "drift")))
        if "variance" in results:
            sound &= ~tf.reduce_any(results["variance"] < 0, [1, 2])
        results = {
            name: tf.where(sound[(..., *[None] * (x.shape.rank - 1))], x, np.float64(np.nan))
            for name, x in results.items()
        }
        state = self.sealed(tf.where(sound[:, None], state, cold))
        return results | {"state": state, "status": status + _flag(Status.FAILED, ~sound)}
