"""A fitted model's work on users' records: checking them, finding the state to start from, and running."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_drgp.common import clock, records
from keras_drgp.common.checks import check_choice, check_count
from keras_drgp.common.clock import State, Times, Timing
from keras_drgp.common.limits import Limits
from keras_drgp.common.results import Roots, Scores, Simulation, log_density
from keras_drgp.common.spec import PROPAGATIONS
from keras_drgp.maths.ensemble import USUAL, Options
from keras_drgp.maths.mixture import Forecast, Mixture, on_arrays
from keras_drgp.models import starts
from keras_drgp.select.calibration import Factors

_SECOND_START = 500  # samples on which it is tried, so that a long history is filtered only once
_FINGERPRINT = 3  # whole numbers of 16 bits, which survive float32 and JSON
_WINDOW = 20  # measured samples at the least that set an unknown state
_NUDGE = 1e-3  # of an input's deviation, for a finite difference


def fingerprint(digest: Any, weights: Sequence[np.ndarray]) -> np.ndarray:
    """Return the numbers that end every state, from a hash that these weights complete."""
    digest.update(b"".join(np.ascontiguousarray(each).tobytes() for each in weights))
    return np.frombuffer(digest.digest(), "<u2", _FINGERPRINT).astype(np.float64)


def check_delay(state: Any, delay: int) -> None:
    """Refuse a state that still waits for measurements which a filter with this delay would put in other rows."""
    pending = getattr(state, "pending", None)
    if pending is not None and len(pending[1]) > delay:
        raise ValueError(f"`state` comes from a filter with a delay of {len(pending[1])} or more. Go on with the same.")


class CheckedRecord(NamedTuple):
    """This holds the arrays of one call, with their clock."""

    u: np.ndarray
    y: Any  # as the model learns them, which under limits is as roots; None for a simulation
    index: Any
    times: Times | None
    measured: Any = None  # the outputs in the user's units

    @property
    def end(self) -> int | None:
        """Return the time of the last row, if it is known."""
        return None if self.times is None else self.times.last

    def when(self, row: int) -> str:
        """Name a row, for a message."""
        if self.times is not None:
            return f"step {row} ({self.index[row]})"
        if getattr(self.index, "name", None):
            return f"step {row} ({self.index.name} {self.index[row]})"
        return f"step {row}"


class Simulator:
    """A simulator is a snapshot of a `DRGP`'s weights. `DRGP` documents the methods.

    Its mixture, and so every `Forecast`, is on the scale that `limits` gives. Measurements come in through `tables`
    and `measured`, and predictions go out through `roots`.

    Attributes:
        fingerprint: Ends every state. It is a hash of all that gives a state its meaning.
    """

    def __init__(self, mixture: Mixture, fingerprint: np.ndarray, evidence: np.ndarray | None, limits: Limits) -> None:
        self.mixture, self.fingerprint, self.evidence, self.limits = mixture.ready(), fingerprint, evidence, limits
        self.layout, self.frame = mixture.layout, mixture.frame
        self.names: Sequence[records.Names] = (None, None)
        self.timing = Timing()

    def degrees_of_freedom(self, one_step: bool) -> float:
        """Return the degrees of freedom of the errors' distribution. Before format 3 it is a Gaussian."""
        if self.evidence is None:
            return np.inf
        return Factors(self.frame.calibration, self.evidence).degrees_of_freedom(one_step, self.layout.most_degrees)

    @property
    def long_factor(self) -> np.ndarray:
        """Return the calibration's factor on each output's variance in a long simulation."""
        return np.asarray(self.frame.calibration[-1 if self.layout.monitored else 0])

    @property
    def usual_output(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the outputs' centre and scale in the user's units."""
        centre, scale = np.asarray(self.frame.output_centre), np.asarray(self.frame.output_scale)
        slope = self.limits.slope(centre)
        return self.limits.restored(centre), scale * np.where(slope > 0, slope, 1)

    def inputs(self, u: Any, steps: int | None) -> CheckedRecord:
        """Check the inputs of a record to simulate."""
        if u is None:
            if self.layout.inputs:
                raise ValueError(f"This model has {self.layout.inputs} input channels, so it needs `u`.")
            return CheckedRecord(np.zeros((check_count("steps", steps), 0)), None, None, None)
        if steps is not None:
            raise ValueError("`steps` is for a model without inputs. Here, `u` sets the length.")
        if not self.layout.inputs and np.size(u):
            raise ValueError("This model has no inputs. Pass `steps=` instead of `u`.")
        found = records.matrix(u, "u", self.layout.inputs, names=self.names[0])
        self.timing.check_step(times := Times.of(clock.index_of(u)))
        return CheckedRecord(found, None, clock.index_of(u), times)

    def _checked(self, u: Any, y: Any) -> records.Tables:
        return records.tables(u, y, (self.layout.inputs, self.layout.outputs), self.names, self.timing)

    def tables(self, u: Any, y: Any) -> records.Records:
        """Check records with their outputs, which must have this model's channels and step."""
        found = self._checked(u, y).records
        return records.Records(found.u, list(map(self.limits.rooted, found.y)))

    def measured(self, u: Any, y: Any) -> CheckedRecord:
        """Check one record with its outputs, as `tables` does."""
        found, times, _ = self._checked(u, y)
        if len(found.y) > 1:
            raise ValueError(f"Expected one record (time, channels), but got {len(found.y)}.")
        index = clock.index_of(y if clock.index_of(u) is None else u)
        return CheckedRecord(found.u[0], self.limits.rooted(found.y[0]), index, times[0], found.y[0])

    def batch(
        self, u: np.ndarray, y: Any, state: Any, moments: str | None = None, options: Options = USUAL
    ) -> Forecast:
        """Run records (B, time, channels) from flat states (B, size)."""
        found = self.mixture.forecast(
            tf.constant(u), None if y is None else tf.constant(y), state, moments, on_arrays, options
        )
        if not (np.isfinite(found.mean).all() and np.isfinite(found.variance).all() and np.all(found.variance > 0)):
            raise FloatingPointError(
                "The simulation is not finite. Check that the data is in the units that the model was fitted in. "
                "If the plant is unstable, a free simulation runs off: use `filter`, or fewer steps."
            )
        return found

    def run(
        self, u: np.ndarray, y: Any, state: tf.Tensor, moments: str | None = None, options: Options = USUAL
    ) -> Forecast:
        """Run one record (time, channels) from a flat state (1, size)."""
        return self.batch(u[None], None if y is None else y[None], state, moments, options)

    def both_starts(self, u: np.ndarray) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the unknown state and the state at the end of training, each (1, size), ahead of one record."""
        return self.mixture.cold(u[None]), self.mixture.continuing(u[None])

    def unknown_start(self, u: np.ndarray, y: np.ndarray, moments: str | None = None) -> tf.Tensor:
        """Return the state to filter a record (time, channels) from, if its first state is not known."""
        cold, warm = self.both_starts(u)
        if not self.layout.second_start:
            return cold
        u, y = u[:_SECOND_START], y[:_SECOND_START]
        try:
            errors = [y - self.run(u, y, each, moments).mean[0].numpy() for each in (cold, warm)]
        except FloatingPointError:
            return cold
        return warm if starts.second_is_likelier(*errors) else cold

    def from_unknown(self, u: np.ndarray, y: np.ndarray, moments: str | None = None) -> Forecast:
        """Filter one record (time, channels) whose first state is not known."""
        return self.run(u, y, self.unknown_start(u, y, moments), moments)

    def opened(self, state: Any) -> tf.Tensor:
        """Check a state that this model returned, and take off its fingerprint, which leaves (1, size)."""
        size, state = self.frame.end_state.shape[0], np.asarray(state)
        sizes = [size + _FINGERPRINT, size] if self.layout.stored_format == 1 else [size + _FINGERPRINT]
        if state.size not in sizes or state.dtype.kind != "f" or not np.isfinite(state).all():
            raise ValueError(
                f"`state` must be the `.state` of an earlier result of this model, {sizes[0]} finite numbers, but has "
                f"shape {state.shape}. After a change of model, start again from measurements with `history=`."
            )
        if state.size > size and not np.array_equal(state.ravel()[size:], self.fingerprint):
            raise ValueError(
                "`state` was made by another model, or by this one before its weights changed, and means nothing "
                "here. Start again from measurements with `history=(u_past, y_past)`."
            )
        return tf.constant(state.reshape(1, -1)[:, :size], tf.float64)

    def first_state(self, record: CheckedRecord, history: Any, state: Any, moments: str | None = None) -> tf.Tensor:
        """Return the flat state (1, size) to start from."""
        if history is not None and state is not None:
            raise ValueError("Give `history` or `state`, not both.")
        if state is not None:
            self.timing.warn_of_gap(getattr(state, "nanoseconds", None), record.times, "its state")
            return self.opened(state)
        if history is None:
            self.timing.warn_of_gap(self.timing.end, record.times, "the end of training")
            return self.mixture.continuing(record.u[None])
        if not isinstance(history, (tuple, list)) or len(history) != 2:
            raise ValueError("`history` must be a pair (u_past, y_past).")
        past = self.measured(*history)
        self.timing.warn_of_gap(past.end, record.times, "the end of its history")
        found = self.from_unknown(past.u, past.y, "joint" if moments == "diagonal" else moments)
        self.warn(found._replace(novelty=None), past)
        return found.state

    @property
    def warm_up(self) -> int:
        """Return how many measured samples an unknown state takes to find."""
        return max(self.layout.lead + min(self.layout.lead, _WINDOW), _WINDOW)

    def known_state(self, record: CheckedRecord, history: Any, state: Any) -> tf.Tensor | None:
        """Return the `first_state`, or None if none is given and the clock does not say that it follows training."""
        dated = record.times is not None and self.timing.end is not None
        if history is None and state is None and not (dated and self.timing.follows(self.timing.end, record.times)):
            return None
        return self.first_state(record, history, state)

    def seems_to_follow(self, record: CheckedRecord) -> bool:
        """Tell whether a record goes on from the model's last sample.

        Its dates say so if both have them. Otherwise the last state must predict its first rows better than an
        unknown state does.
        """
        if record.times is not None and self.timing.end is not None:
            return self.timing.follows(self.timing.end, record.times)
        u, y, degrees = record.u[: self.warm_up], record.y[: self.warm_up], self.degrees_of_freedom(True)
        runs = [self.run(u, y, each) for each in self.both_starts(u)]
        unknown, following = (np.nansum(log_density(y - x.mean.numpy(), x.variance.numpy(), degrees)) for x in runs)
        return bool(following > unknown)

    def name(self, side: int, place: int) -> str:
        """Name an input (side 0) or an output (side 1), for a message."""
        names = self.names[side]
        return repr(names[place]) if names else str(place)

    def warn(self, found: Forecast, record: CheckedRecord) -> None:
        """Give each warning that a run earns once, with the first step and the cause."""
        if found.novelty is not None and (new := np.asarray(found.novelty[0]) > 1).any():
            row, watched = int(np.argmax(new)), self.mixture.monitor
            assert watched is not None
            u = (record.u - np.asarray(self.frame.input_centre)) / np.asarray(self.frame.input_scale)
            beyond = np.abs(u - np.asarray(watched.middle)) / np.asarray(watched.reach) > 1
            cause = "the inputs and the state that they lead to are in a combination"
            if beyond.any():
                row, place = map(int, np.argwhere(beyond)[0])
                cause = f"input {self.name(0, place)} is {record.u[row, place]:.4g}, in a range"
            warnings.warn(
                f"At {record.when(row)}, {cause} that training did not have. {new.mean():.0%} of the steps are "
                "new, and their intervals are widened: see `.novelty`. Check the units, or `update` the model with "
                "such data.",
                stacklevel=4,
            )
        if found.drift is not None and (stale := np.asarray(found.drift[0]) > 1).any():
            row, place = map(int, np.argwhere(stale)[0])
            warnings.warn(
                f"From {record.when(row)}, the errors of output {self.name(1, place)} are not as they were in "
                "training: see `.drift`. Check the sensor and its units, or `update` the model if the plant has "
                "changed.",
                stacklevel=4,
            )

    def roots(self, found: Forecast) -> Roots:
        """Return the roots of a run of one record."""
        return Roots(np.asarray(found.mean[0]), np.asarray(found.variance[0]), self.limits)

    def simulation(self, found: Forecast, one_step: bool = False) -> Simulation:
        """Return a run of one record in the user's units, with no more than its scores need."""
        return Simulation(**self.roots(found).fields(), degrees_of_freedom=self.degrees_of_freedom(one_step))

    def result(self, found: Forecast, record: CheckedRecord, pending: Any = None) -> Simulation:
        """Return the user's result, and give the warnings that it earns."""
        self.warn(found, record)
        state = State.at(np.r_[found.state[0], self.fingerprint], record.end, pending)
        novelty, drift = (x if x is None else np.asarray(x[0]) for x in (found.novelty, found.drift))
        one_step = record.y is not None and pending is None and np.isnan(record.y).mean() < 0.5
        bare = self.simulation(found, one_step)
        return replace(bare, state=state, names=self.names[1], index=record.index, novelty=novelty, drift=drift)

    def _with_input_variance(
        self, u: np.ndarray, first: tf.Tensor, moments: str | None, variance: Any, lasting: float
    ) -> Forecast:
        """Simulate uncertain inputs.

        The part that is new at each step goes through the engine, and the part that lasts by finite differences.
        """
        if not 0 <= lasting <= 1:
            raise ValueError(f"`input_correlation` must be from 0 to 1, but got {lasting!r}.")
        if np.ndim(variance) < 2 and np.size(variance) in (1, u.shape[1]):
            variance = np.broadcast_to(np.asarray(variance, np.float64), u.shape)
        variance = records.matrix(variance, "input_variance", u.shape[1], names=self.names[0])
        if len(variance) != len(u) or (variance < 0).any():
            raise ValueError(
                f"`input_variance` must not be negative, and must be for each input, or {u.shape} as `u` is."
            )
        usual = self.run(u, None, first, moments)
        added = self.run(u, None, first, moments, Options(variance=tf.constant((1 - lasting) * variance[None])))
        shifted = u + _NUDGE * np.sqrt(variance) * np.eye(u.shape[1])[:, None]
        slopes = (self.batch(shifted, None, tf.tile(first, [len(shifted), 1]), moments).mean - usual.mean) / _NUDGE
        # The calibration is of the model's own errors, and so does not apply to the inputs'.
        fresh = added.without_floor / added.scale - usual.without_floor / usual.scale
        fresh *= tf.square(self.frame.output_scale)
        return added._replace(
            variance=usual.variance + tf.nn.relu(fresh) + lasting * tf.reduce_sum(tf.square(slopes), 0)
        )

    def simulate(
        self,
        u: Any,
        steps: int | None,
        history: Any,
        state: Any,
        propagation: str | None,
        variance: Any = None,
        lasting: float = 0.0,
    ) -> Simulation:
        if propagation is not None:
            check_choice("propagation", propagation, PROPAGATIONS)
        record = self.inputs(u, steps)
        first = self.first_state(record, history, state, propagation)
        if variance is None:
            return self.result(self.run(record.u, None, first, propagation), record)
        return self.result(self._with_input_variance(record.u, first, propagation, variance, lasting), record)

    def filter(self, u: Any, y: Any, history: Any, state: Any) -> Simulation:
        record = self.measured(u, y)
        check_delay(state, 0)
        return self.result(self.run(record.u, record.y, self.first_state(record, history, state)), record)

    def evaluate(self, u: Any, y: Any, history: Any) -> Scores:
        record = self.measured(u, y)
        free = self.run(record.u, None, self.first_state(record, history, None))
        return self.result(free, record._replace(y=None)).score(record.measured)

    def validate(self, held: records.Records) -> dict[str, float]:
        """Score free simulations, each started from its record's first samples."""
        runs, measured = [], []
        for u, y in zip(*held, strict=True):
            first = min(max(self.layout.lead, min(self.warm_up, len(y) // 4)), len(y) - 1)
            state = self.from_unknown(u[:first], self.limits.rooted(y[:first])).state
            runs.append(self.simulation(self.run(u[first:], None, state)))
            measured.append(y[first:])
        scores = Simulation.join(runs).score(np.concatenate(measured))
        return {"val_loss": scores.nlpd, "val_rmse": scores.rmse, "val_coverage": scores.coverage}

    def pulse_response(self) -> np.ndarray:
        """Return the RMS slope of the standardised outputs in each standardised input, (lags, inputs).

        It is taken around random, slowly changing inputs of the training inputs' size.
        """
        inputs, lead, frame, draws, pulse = self.layout.inputs, max(self.layout.lead, 10), self.frame, 16, 0.05
        if not inputs:
            raise ValueError("This model has no inputs, so there is no relevance to show.")
        settle, lags = 3 * lead, 2 * lead + 1
        levels = 0.7 * np.random.default_rng(0).normal(size=(6, draws, 1, inputs))
        u = np.repeat(np.repeat(levels, lead, 0)[: settle + lags], 1 + inputs, 2)
        u[settle, :, 1:] += pulse * np.eye(inputs)
        u = frame.input_centre + frame.input_scale * u.reshape(len(u), -1, inputs).swapaxes(0, 1)
        found = self.mixture.forecast(u, None, tf.tile(frame.typical_state[None], [len(u), 1]), "mean", on_arrays).mean
        found = (found[:, settle:] / frame.output_scale).numpy().reshape(draws, 1 + inputs, lags, -1)
        return np.sqrt(np.mean(np.square(found[:, 1:] - found[:, :1]), (0, 3))).T / pulse
