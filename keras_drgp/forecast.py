"""An ensemble as users see it: their units, the batch first, and the whole state in one flat vector.

The same tensor functions serve `DRGP.simulate`, `DRGP` as a layer, and the export.

A state holds, in this order: the last inputs, standardised and newest first; each output's recency; each
member's lagged latent means; and the upper triangle of each member's covariance, row by row.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_drgp import ensemble
from keras_drgp.maths.propagation import Belief, Carry, Run
from keras_drgp.spec import Architecture


def part_sizes(arch: Architecture, members: int) -> list[int]:
    """The lengths of a flat state's four parts."""
    size = arch.state_size
    return [arch.input_horizon * arch.inputs, arch.outputs, members * size, members * size * (size + 1) // 2]


def by_batch(x: tf.Tensor) -> tf.Tensor:
    """(K, B, C) to (B, K · C)."""
    return tf.reshape(batch_first(x), [-1, x.shape[0] * x.shape[-1]])


def by_member(x: tf.Tensor, members: int) -> tf.Tensor:
    """(B, K · C) to (K, B, C)."""
    return batch_first(tf.reshape(x, [-1, members, x.shape[1] // members]))


def pack(carry: Carry) -> tf.Tensor:
    """Flat states (B, size)."""
    members, _, size = carry.belief.mean.shape
    rows, columns = np.triu_indices(size)
    triangle = tf.gather(tf.reshape(carry.belief.covariance, [members, -1, size**2]), rows * size + columns, axis=2)
    return tf.concat([carry.past, carry.recency, by_batch(carry.belief.mean), by_batch(triangle)], 1)


def unpack(arch: Architecture, members: int, state: tf.Tensor) -> Carry:
    """The inverse of `pack`."""
    past, recency, mean, triangle = tf.split(state, part_sizes(arch, members), axis=1)
    index = np.zeros((arch.state_size,) * 2, np.int32)
    index[np.triu_indices(arch.state_size)] = np.arange(triangle.shape[1] // members)
    covariance = tf.gather(by_member(triangle, members), np.maximum(index, index.T), axis=2)
    return Carry(past, recency, Belief(by_member(mean, members), covariance))


def batch_first(x: tf.Tensor) -> tf.Tensor:
    """Swap the first two of three axes."""
    return tf.transpose(x, [1, 0, 2])


class Forecast(NamedTuple):
    """Predictions in the user's units, with the standardised run that they came from."""

    mean: tf.Tensor  # (B, T, outputs)
    variance: tf.Tensor  # (B, T, outputs)
    state: tf.Tensor  # (B, size)
    scale: tf.Tensor  # from the members' variances to the user's, (B, T, outputs)
    run: Run


class Frame(NamedTuple):
    """What a fit learns besides the GPs."""

    input_centre: Any  # (inputs,)
    input_scale: Any
    output_centre: Any  # (outputs,)
    output_scale: Any
    shares: Any  # of the members in the mixture, (K,)
    calibration: Any  # factors on the variance in free simulation and just after a measurement, (2, outputs)
    end_state: Any  # where training ended, (size,)
    typical_state: Any  # the spread of the states over all of training, (size,)

    def standardised(self, u: tf.Tensor) -> tf.Tensor:
        """Inputs (B, T, inputs) as the stack takes them, (T, B, inputs)."""
        return batch_first((u - self.input_centre) / self.input_scale)

    def continuing(self, u: tf.Tensor) -> tf.Tensor:
        """The state (B, size) at the end of training, for each of the sequences u (B, T, inputs)."""
        return tf.broadcast_to(self.end_state, [tf.shape(u)[0], self.end_state.shape[0]])

    def cold(self, arch: Architecture, u: tf.Tensor) -> tf.Tensor:
        """The state (B, size) of a plant of which nothing is known, as if its first input had been held."""
        past = tf.tile(self.standardised(u)[0], [1, arch.input_horizon])
        rest = self.typical_state[past.shape[1] :]
        return tf.concat([past, tf.broadcast_to(rest, [tf.shape(u)[0], rest.shape[0]])], 1)

    def forecast(
        self, arch: Architecture, run: Callable[..., Run], u: tf.Tensor, y: tf.Tensor | None, state: tf.Tensor
    ) -> Forecast:
        """Simulate u (B, T, inputs), or filter y (B, T, outputs), by `run(u, y, carry)`."""
        measured = None if y is None else batch_first((y - self.output_centre) / self.output_scale)
        found = run(self.standardised(u), measured, unpack(arch, self.shares.shape[0], state))
        mean, variance = map(batch_first, ensemble.mixture(self.shares, found.mean, found.variance))
        free, fresh = tf.unstack(tf.math.log(self.calibration))
        scale = tf.square(self.output_scale) * tf.exp(free + batch_first(found.recency) * (fresh - free))
        return Forecast(
            self.output_centre + self.output_scale * mean, scale * variance, pack(found.carry), scale, found
        )
