"""A mixture as users see it: their units, the batch first, and the whole state in one flat vector.

The same tensor functions serve `DRGP.simulate`, `DRGP` as a layer, the export and the CasADi function.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import tensorflow as tf

from keras_drgp.maths import ensemble, linalg, loop
from keras_drgp.maths.ensemble import Group, Run
from keras_drgp.maths.gaussians import Belief
from keras_drgp.maths.loop import swapped
from keras_drgp.models.layout import Carry, Layout

FADE = 0.7  # the share of a measurement's recency that is left after a step; the filter's own gain fades about so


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


class Forecast(NamedTuple):
    """Predictions in the user's units, with the standardised runs that they came from."""

    mean: tf.Tensor  # (B, T, outputs)
    variance: Any  # (B, T, outputs)
    state: tf.Tensor  # (B, size)
    scale: Any  # from the members' variances to the user's, (B, T, outputs)
    runs: Sequence[Run]  # of each group


def _recency(before: tf.Tensor, y: Any, steps: Any) -> tf.Tensor:
    """As it stands ahead of each step and after the last, (B, outputs, T + 1), given outputs `y` or None."""
    times, fade = tf.range(steps + 1), linalg.constant(FADE)
    unmeasured = before[..., None] * fade ** tf.cast(times, tf.float64)
    if y is None:
        return unmeasured
    measured = loop.latest(tf.pad(tf.transpose(~tf.math.is_nan(y), [0, 2, 1]), [[0, 0], [0, 0], [1, 0]]))
    return tf.where(measured < 0, unmeasured, fade ** tf.cast(times - measured, tf.float64))


class Mixture(NamedTuple):
    """A fitted model's numbers, as tensors."""

    layout: Layout
    groups: Sequence[Group]
    frame: Frame

    def standardised(self, u: tf.Tensor) -> tf.Tensor:
        """Inputs (B, T, inputs) as the stack takes them, (T, B, inputs)."""
        return swapped((u - self.frame.input_centre) / self.frame.input_scale)

    def continuing(self, u: tf.Tensor) -> tf.Tensor:
        """The state (B, size) at the end of training, for each of the sequences u (B, T, inputs)."""
        return tf.broadcast_to(self.frame.end_state, [tf.shape(u)[0], self.frame.end_state.shape[0]])

    def cold(self, u: tf.Tensor) -> tf.Tensor:
        """The state (B, size) of a plant of which nothing is known, as if its first input had been held."""
        past = tf.tile(self.standardised(u)[0], [1, self.layout.memory])
        rest = self.frame.typical_state[past.shape[1] :]
        return tf.concat([past, tf.broadcast_to(rest, [tf.shape(u)[0], rest.shape[0]])], 1)

    def known(self, u: tf.Tensor, past: tf.Tensor) -> tuple[list[tf.Tensor], tf.Tensor]:
        """Each group's known columns for inputs (B, T, inputs), and the inputs to remember afterwards."""
        series, steps = loop.with_past(past, self.standardised(u)), u.shape[1] or tf.shape(u)[1]
        columns = [loop.lagged(series, group.arch.known, steps) for group in self.groups]
        return columns, loop.remembered(series, past.shape[1])

    def forecast(
        self,
        u: tf.Tensor,
        y: Any,
        state: tf.Tensor,
        moments: str | None = None,
        run: Callable[..., Run] = ensemble.propagate,
    ) -> Forecast:
        """Simulate u (B, T, inputs), or filter y (B, T, outputs). `run` has the arguments of `ensemble.propagate`.

        Under "mean" moments, all but the means of the state stays as it was.
        """
        frame, carry, moments = self.frame, self.layout.unpack(state), moments or self.layout.propagation
        columns, past = self.known(u, carry.past)
        measured = None if y is None else swapped((y - frame.output_centre) / frame.output_scale)
        runs = [
            run(group, moments, known, measured, Belief(belief.mean) if moments == "mean" else belief)
            for group, known, belief in zip(self.groups, columns, carry.beliefs, strict=True)
        ]
        means = tf.concat([each.mean for each in runs], 1)
        if moments == "mean":
            beliefs = [old._replace(mean=new.belief.mean) for old, new in zip(carry.beliefs, runs, strict=True)]
            mean = swapped(tf.reduce_sum(frame.shares[:, None, None] * means, 1))
            state = self.layout.pack(Carry(past, carry.recency, beliefs))
            return Forecast(frame.output_centre + frame.output_scale * mean, None, state, None, runs)
        mean, variance = map(swapped, ensemble.mixture(frame.shares, means, tf.concat([e.variance for e in runs], 1)))
        recency = _recency(carry.recency, y, u.shape[1] or tf.shape(u)[1])
        free, fresh = tf.unstack(tf.math.log(frame.calibration))
        scale = tf.square(frame.output_scale) * tf.exp(
            free + tf.transpose(recency[..., :-1], [0, 2, 1]) * (fresh - free)
        )
        state = self.layout.pack(Carry(past, recency[..., -1], [each.belief for each in runs]))
        return Forecast(frame.output_centre + frame.output_scale * mean, scale * variance, state, scale, runs)
