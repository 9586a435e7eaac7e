"""A mixture as users see it: their units, the batch first, and the whole state in one flat vector.

The same tensor functions serve calibration, `DRGP.simulate`, `DRGP` as a layer and every export.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_drgp.maths import disturbance, ensemble, loop, monitor
from keras_drgp.maths.ensemble import USUAL, Group, Options, Run
from keras_drgp.maths.gaussians import Belief
from keras_drgp.maths.layout import Carry, Layout
from keras_drgp.maths.loop import swapped
from keras_drgp.maths.monitor import Monitor

# The least factor on the members' disagreement. They learn from the same data, and so agree more than they are right.
DISAGREEMENT = 2.0
_EARLIER_FADE = 0.7  # formats 1 and 2 fade from their second factor, just after a measurement, to their first


class Frame(NamedTuple):
    """A frame holds what a fit learns besides the GPs."""

    input_centre: Any  # (inputs,)
    input_scale: Any
    output_centre: Any  # (outputs,)
    output_scale: Any
    shares: Any  # of the members in the mixture, (K,)
    calibration: Any  # factors on the variance at each of `monitor.HORIZONS`, (·, outputs)
    end_state: Any  # where training ended, (size,)
    typical_state: Any  # the spread of the states over all of training, (size,)


class Forecast(NamedTuple):
    """A forecast holds predictions in the user's units, with the standardised runs that they came from."""

    mean: tf.Tensor  # (B, T, outputs)
    variance: Any  # (B, T, outputs)
    state: tf.Tensor  # (B, size)
    scale: Any  # from the members' variances to the user's, (B, T, outputs)
    runs: Sequence[Run]  # of each group
    novelty: Any = None  # (B, T)
    drift: Any = None  # (B, T, outputs), if there were measurements
    recency: Any = None  # ahead of each step, (B, T, outputs)
    disturbance: Any = None  # its state ahead of each step, (B, T, ·)
    widening: Any = 0.0  # the part of the variance that the floor against drift has added, (B, T, outputs)

    @property
    def without_floor(self) -> Any:
        """Return the variance that the members and their calibration give."""
        return self.variance - self.widening


def calibrated(factors: Any, own: Any, apart: Any, least: Any = DISAGREEMENT) -> tf.Tensor:
    """Return a mixture's variance from its members' mean variance and disagreement, which counts `least` times."""
    return factors * own + tf.maximum(factors, least) * apart


def on_arrays(
    group: Group, moments: str, known: tf.Tensor, y: Any, belief: Belief, options: Options = USUAL, once: bool = False
) -> Run:
    """Call `ensemble.run` for a forecast that is made eagerly."""
    options = Options(*(x.numpy() if isinstance(x, tf.Tensor) else x for x in options))
    return ensemble.run(group, moments, known.numpy(), None if y is None else y.numpy(), belief, options, once)


class Mixture(NamedTuple):
    """A mixture holds a fitted model's numbers, as tensors."""

    layout: Layout
    groups: Sequence[Group]
    frame: Frame
    monitor: Monitor | None = None
    disturbance: Any = None  # its table, if the layout has one
    floor: Any = None  # under each output's standardised variance in a long simulation, likewise

    def ready(self) -> "Mixture":
        """Return the mixture with predictors in the place of parameters."""
        return self._replace(groups=[group.ready() for group in self.groups])

    def standardised(self, u: tf.Tensor) -> tf.Tensor:
        """Return inputs (B, T, inputs) as the stack takes them, (T, B, inputs)."""
        return swapped((u - self.frame.input_centre) / self.frame.input_scale)

    def continuing(self, u: tf.Tensor) -> tf.Tensor:
        """Return the state (B, size) at the end of training, for each of the sequences u (B, T, inputs)."""
        return tf.broadcast_to(self.frame.end_state, [tf.shape(u)[0], self.frame.end_state.shape[0]])

    def cold(self, u: tf.Tensor) -> tf.Tensor:
        """Return the state (B, size) of a plant of which nothing is known, as if its first input had been held."""
        past = tf.tile(self.standardised(u)[0], [1, self.layout.input_lags])
        rest = self.frame.typical_state[past.shape[1] :]
        return tf.concat([past, tf.broadcast_to(rest, [tf.shape(u)[0], rest.shape[0]])], 1)

    def known(self, u: tf.Tensor, past: tf.Tensor) -> tuple[list[tf.Tensor], tf.Tensor]:
        """Return each group's known columns for standardised inputs (T, B, inputs), and the inputs to remember."""
        series, steps = loop.with_past(past, u), u.shape[0] or tf.shape(u)[0]
        columns = [loop.lagged(series, group.arch.known, steps) for group in self.groups]
        return columns, loop.remembered(series, past.shape[1])

    def _factors(self, recency: tf.Tensor) -> tf.Tensor:
        """Return the calibration's factors for each recency (B, T, outputs)."""
        weights = monitor.horizon_weights(recency) if self.layout.monitored else tf.stack([1 - recency, recency], -1)
        return tf.exp(tf.reduce_sum(weights * tf.transpose(tf.math.log(self.frame.calibration)), -1))

    def forecast(
        self,
        u: tf.Tensor,
        y: Any,
        state: tf.Tensor,
        moments: str | None = None,
        run: Callable[..., Run] = ensemble.propagate,
        options: Options = USUAL,
    ) -> Forecast:
        """Simulate u (B, T, inputs), or filter y (B, T, outputs). `run` has the arguments of `ensemble.propagate`.

        A variance among the `options` is that of u. Under "mean" moments, all but the state's means stays as it was.
        """
        frame, carry, moments = self.frame, self.layout.unpack(state), moments or self.layout.propagation
        columns, past = self.known(inputs := self.standardised(u), carry.past)
        variances = [None] * len(columns)
        if options.variance is not None:
            variances = self.known(swapped(options.variance / tf.square(frame.input_scale)), 0 * carry.past)[0]
        measured = None if y is None else (y - frame.output_centre) / frame.output_scale
        beliefs = [Belief(each.mean) for each in carry.beliefs] if moments == "mean" else carry.beliefs
        runs = [
            run(group, moments, known, y if y is None else swapped(measured), belief, options._replace(variance=own))
            for group, known, belief, own in zip(self.groups, columns, beliefs, variances, strict=True)
        ]
        means = tf.concat([each.mean for each in runs], 1)
        if moments == "mean":
            beliefs = [old._replace(mean=new.belief.mean) for old, new in zip(carry.beliefs, runs, strict=True)]
            mean = swapped(tf.reduce_sum(frame.shares[:, None, None] * means, 1))
            state = self.layout.pack(carry._replace(past=past, beliefs=beliefs))
            return Forecast(frame.output_centre + frame.output_scale * mean, None, state, None, runs)

        mean, own, apart = map(swapped, ensemble.mixture(frame.shares, means, tf.concat([e.variance for e in runs], 1)))
        fade = monitor.FADE if self.layout.monitored else _EARLIER_FADE
        steps = u.shape[1] or tf.shape(u)[1]
        recency = monitor.recency(carry.recency, y, steps, fade)
        factors, errors, novelty, drift = self._factors(recency[:, :-1]), carry.errors, None, None
        variance = own + apart
        if self.layout.monitored:
            factors = calibrated(factors, own, apart) / variance
        if self.monitor is not None:
            if y is not None:
                running = monitor.running_errors(errors, (measured - mean) / tf.sqrt(factors * variance))
                drift = monitor.drift(self.monitor, running)
                errors = tf.concat([errors[:, None], running], 1)[:, -1]  # there is a last even if `u` has no steps
            novelty = monitor.novelty(self.monitor, swapped(inputs), mean)
            factors *= tf.square(tf.maximum(tf.stop_gradient(novelty), 1))[..., None]
        ahead, last = None, carry.disturbance
        if self.disturbance is not None:  # after the drift, since it would take up a sensor's offset
            states = disturbance.states(self.disturbance, last, None if y is None else measured - mean, steps)
            ahead, last = states[:, :-1], states[:, -1]
            correction, left = disturbance.effect(self.disturbance, ahead)
            mean, factors = mean + correction, factors * left
        scale = tf.square(frame.output_scale) * factors
        state = self.layout.pack(Carry(past, recency[:, -1], errors, last, [each.belief for each in runs]))
        mean = frame.output_centre + frame.output_scale * mean
        found = Forecast(mean, scale * variance, state, scale, runs, novelty, drift, recency[:, :-1], ahead)
        if self.floor is None:
            return found
        least = self.floor * tf.square(frame.output_scale) * monitor.wandered(found.recency)
        widening = tf.nn.relu(least - found.variance)
        return found._replace(variance=found.variance + widening, widening=widening)

    def member_means(self, found: Forecast) -> np.ndarray:
        """Return each member's standardised means in an eager forecast, (K, B, T, outputs)."""
        return np.concatenate([each.mean for each in found.runs], 1).transpose(1, 2, 0, 3)
