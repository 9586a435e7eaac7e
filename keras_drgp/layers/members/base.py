"""What the members share: they take a plant's inputs in its own units, run the engine, and can identify themselves."""

from typing import Any, ClassVar

import keras
import numpy as np
import tensorflow as tf

from keras_drgp.common import records
from keras_drgp.common.checks import check_choice, check_count
from keras_drgp.common.settings import Settings
from keras_drgp.common.wiring import Architecture, Lags
from keras_drgp.layers import adapting, plain, terms
from keras_drgp.layers.base import Moments
from keras_drgp.layers.members.weights import UNITS, MemberWeights
from keras_drgp.maths import ensemble, gp, loop
from keras_drgp.maths.gaussians import Belief
from keras_drgp.maths.initial import Values, layer
from keras_drgp.maths.loop import swapped
from keras_drgp.recipes import fitting, handover
from keras_drgp.recipes.outcome import Outcome
from keras_drgp.training.candidate import Candidate


def start_of(arch: Architecture, past: Any, belief: Belief, place: int = 0) -> Values:
    """Gather a member's starting states from remembered inputs (·,) and its place in a group's belief."""
    mean, *spread = (np.ravel(x[place, 0]) for x in belief if x is not None)
    inputs = np.asarray(past)[: arch.input_horizon * arch.inputs]
    return {"own/start": np.r_[mean, inputs], "own/start_spread": np.concatenate([*spread, 0 * inputs])}


class Member(MemberWeights):
    """A member is a whole stack of GPs under one joint covariance.

    Its two states are the latent means followed by the last inputs, and their spread: the covariance, the
    sensitivity to the weights and those inputs' variances. A run for the mean alone leaves the spread as it was.

    Attributes:
        share: Its weight in the `DRGP` that it belongs to, if any.
    """

    family: ClassVar[str]
    # Weights that only a variance depends on. Training on the mean alone would leave them to their prior.
    of_the_variance: ClassVar[tuple[str, ...]] = ("weight_scale", "log_noise_variance")

    def __init__(self, units: int, num_data: int | None, seed: int | None, *options: Any, **kwargs: Any) -> None:
        propagation = kwargs.pop("propagation", "linearised")
        super().__init__(*options, seed=seed, **kwargs)
        self.units, self.propagation = check_count("units", units), propagation
        self.share: float | None = None
        self.num_data = None if num_data is None else check_count("num_data", num_data)

    # What a family adds.

    @classmethod
    def arguments_for(cls, arch: Architecture, settings: Settings) -> dict[str, Any]:
        """Return the constructor's arguments for a member of this wiring in a `DRGP` of these settings."""
        raise NotImplementedError

    def settings(self) -> Settings:
        """Return the settings under which `adapt` searches."""
        raise NotImplementedError

    def kl(self, values: dict[str, tf.Tensor]) -> tf.Tensor:
        """Return the divergence of the member's weights from their prior."""
        raise NotImplementedError

    def derived(self, arch: Architecture, values: Values) -> Values:
        """Return the further arrays that the member holds, which follow from those of its trainer."""
        return {}

    def stack(self, values: dict[str, tf.Tensor]) -> list[gp.Parameters]:
        """Return the parameters of each stage."""
        return [layer(values, index) for index in range(len(self.arch.stages))]

    def output_noise(self, values: dict[str, tf.Tensor]) -> tf.Tensor:
        """Return the standardised measurement noise, (units,)."""
        return tf.exp(values[f"{len(self.arch.stages) - 1}/log_noise_variance"])

    def with_states(self, member: Candidate, task: fitting.Task) -> Candidate:
        """Return what `identified` found, with its states over the data."""
        return member

    def shift_readout(self, change: np.ndarray) -> None:
        """Add to the weights that `training.readout` describes."""
        last, count = len(self.arch.stages) - 1, self.arch.num_features
        parts = {f"{last}/linear": change[: len(change) - count], f"{last}/weight_mean": change[len(change) - count :]}
        self.assign({name: self.held(name) + x for name, x in parts.items() if len(x)})

    # The rest is the same for all.

    def blank(self, arch: Architecture) -> Values:
        """Return arrays with units of 1, and a start at rest."""
        values, size = self.random_values(arch, np.random.default_rng(0)), arch.state_size
        units = np.zeros(arch.inputs), np.ones(arch.inputs), np.zeros(arch.outputs), np.ones(arch.outputs)
        own = {
            "own/start": np.zeros(size + arch.input_horizon * arch.inputs),
            "own/start_spread": np.zeros(size * (size + arch.directions) + arch.input_horizon * arch.inputs),
            "own/samples": np.zeros(()),  # that it was identified on
            "own/error": np.zeros(()),  # of a free simulation of held-out data, in deviations, if that is known
        }
        return values | self.derived(arch, values) | dict(zip(UNITS, units, strict=True)) | own

    def take(self, member: Candidate, units: handover.Units, samples: int) -> None:
        """Become a trained member."""
        own = dict(zip(UNITS, units, strict=True)) | {"own/samples": np.array(float(samples))}
        self.adopt(member.arch, member.values | self.derived(member.arch, member.values) | own)

    def relative_error(self) -> float:
        """Return the error of a free simulation of held-out data, or else the member's noise."""
        return float(self.held("own/error")) or float(np.sqrt(np.min(self.output_noise(self.values()))))

    def state_sizes(self) -> list[int]:
        """Return the sizes of the means and of the spread."""
        return [self._held[name].shape[0] for name in ("own/start", "own/start_spread")]

    def _state_shapes(self, batch: int | None) -> list[tuple[Any, ...]]:
        return [(batch, None)] * 2  # `adapt` may yet change them

    def get_initial_state(self, batch_size: Any) -> list[tf.Tensor]:
        """Return the states that the layer starts from, each (batch_size, size)."""
        starts = (self._held[name] for name in ("own/start", "own/start_spread"))
        return [tf.ensure_shape(tf.broadcast_to(x, [batch_size, x.shape[0]]), [None, x.shape[0]]) for x in starts]

    def group(self, values: dict[str, tf.Tensor]) -> ensemble.Group:
        """Return the member as a group of one, for the engine."""
        return ensemble.Group(self.arch, [{name: x[None] for name, x in p.items()} for p in self.stack(values)])

    def needs_spread(self, measured: Any, training: bool | None) -> bool:
        """Tell whether a call has to carry the variances. Their effect on the mean is left out of training."""
        return bool(self.output_form != "mean" or plain.wants_variances() or measured is not None or not training)

    def mean_path(
        self, values: dict[str, tf.Tensor], known: tf.Tensor, state: tf.Tensor, counts: Any, training: bool | None
    ) -> tuple[Any, ...]:
        """Return the standardised mean (B, T, units), last state and any doubt (B, T) for columns (T, 1, B, ·)."""
        active = None if counts is None else tf.range(tf.shape(known)[0])[:, None] < counts
        lean = self.group({name: x for name, x in values.items() if not name.endswith("weight_scale")})
        found = ensemble.propagate(lean, "mean", known, None, Belief(state[None]), ensemble.Options(active=active))
        return swapped(found.mean[:, 0]), found.belief.mean[0], tf.zeros_like(swapped(found.mean[:, 0])[..., 0])

    def run(
        self, inputs: Any, states: list[tf.Tensor], counts: Any, measured: Any, training: bool | None
    ) -> tuple[Moments, list[tf.Tensor]]:
        """Return each step's moments in the user's units, and the last states."""
        arch, values, (mean, variance) = self.arch, self.values(), self.split(inputs, self.arch.inputs)
        size, steps, (centre, scale, *outputs) = (
            arch.state_size,
            mean.shape[1] or tf.shape(mean)[1],
            map(values.get, UNITS),
        )
        state, past = states[0][:, :size], states[0][:, size:]
        series = loop.with_past(past, swapped((mean - centre) / scale))
        known, spread = loop.lagged(series, arch.known, steps), states[1]
        noise = tf.square(outputs[1]) * self.output_noise(values)
        if self.needs_spread(measured, training):
            covariance, sensitivity, unsure = tf.split(spread, [size * size, size * arch.directions, past.shape[1]], 1)
            if variance is not None:
                unsure = loop.with_past(unsure, swapped(variance / tf.square(scale)))
                variance, unsure = (
                    loop.lagged(unsure, arch.known, steps),
                    loop.remembered(unsure, past.shape[1], counts),
                )
            y = None if measured is None else swapped((self._measured(measured) - outputs[0]) / outputs[1])
            sensitivity = tf.reshape(sensitivity, [1, -1, size, arch.directions]) if arch.directions else None
            belief = Belief(state[None], tf.reshape(covariance, [1, -1, size, size]), sensitivity)
            options = ensemble.Options(variance, None if counts is None else tf.range(steps)[:, None] < counts)
            run = ensemble.propagate(self.group(values), self.propagation, known, y, belief, options)
            flat = [tf.reshape(x, [-1, x.shape[2] * x.shape[3]]) for x in run.belief[1:] if x is not None]
            state, spread = run.belief.mean[0], tf.concat([*flat, unsure], 1)
            found = Moments(swapped(run.mean[:, 0]), tf.square(outputs[1]) * swapped(run.variance[:, 0]), noise)
        else:
            path, state, doubt = self.mean_path(values, known, state, counts, training)
            if doubt is not None:  # an uncertain input is charged as if it reached the output at unit gain
                doubt = tf.cast(doubt, tf.float64) + (
                    0.0 if variance is None else tf.reduce_mean(variance / tf.square(scale), -1)
                )
                doubt *= tf.reduce_mean(tf.square(outputs[1]))
            found = Moments(path, None, noise, doubt=doubt)
        state = tf.concat([state, loop.remembered(series, past.shape[1], counts)], 1)
        centre, scale = (tf.cast(x, found.mean.dtype) for x in outputs)
        return found._replace(mean=centre + scale * found.mean), [state, spread]

    def _measured(self, measured: tf.Tensor) -> tf.Tensor:
        if measured.shape.rank != 3 or measured.shape[-1] != self.units:
            raise ValueError(
                f"Layer '{self.name}' needs `measured` outputs (batch, time, {self.units}), with NaN where there is "
                f"none, but got shape {measured.shape}."
            )
        return tf.cast(measured, tf.float64)

    def add_terms(self, found: Moments, mask: Any, training: bool | None) -> None:
        """Add nothing here, since the KL follows the output, whose noise weighs it."""

    def emit(self, found: Moments, inputs: Any, mask: Any, training: bool | None) -> Any:
        """Return the output, with the KL per sample added to the loss."""
        output = super().emit(found, inputs, mask, training)
        if self.learns(training):
            values = self.values()
            fixed = [name for name in values if found.variance is None and name.endswith(self.of_the_variance)]
            kl = self.kl(values | {name: tf.stop_gradient(values[name]) for name in fixed})
            kl += 0 * sum(map(tf.reduce_sum, self.changes().values()))  # Keras warns of a weight with no gradient
            count = self.num_data or tf.where(values["own/samples"] > 0, values["own/samples"], terms.NOMINAL_NUM_DATA)
            self.add_loss(tf.cast(kl * (1.0 if self.packs else self.kl_weight) / count, keras.config.floatx()))
        return output

    def identified(self, task: fitting.Task) -> tuple[Candidate, Values]:
        """Return the member that the recipe finds, and the layer's weights that follow from its held-out errors."""
        task.job.single = True
        *_, last = task.recipe.train(task.job)
        return self.assessed(task, last.outcome())

    def assessed(self, task: fitting.Task, outcome: Outcome) -> tuple[Candidate, Values]:
        """Return the outcome's one member, with its calibration and its error on the held-out blocks."""
        found = handover.fitted(task.job, task.units, outcome, described=False)
        own = {
            "log_calibration": np.log(found.mixture.frame.calibration[-1]),
            "own/error": found.report.held_out_error or 0.0,
        }
        return found.members[0], own

    def adapt(self, u: Any, y: Any = None, *, start: str = "beginning", mask: Any = None) -> None:
        """Identify the plant from its inputs and outputs, in their own units. Training can go on from there.

        Args:
            u: Inputs (time, inputs), a list of such records, or an array (records, time, inputs). Or a
                batched dataset of records, with their outputs and perhaps sample weights.
            y: Outputs (time, units), likewise. NaN is a missing measurement.
            start: Where a sequence starts without an `initial_state`: at the "beginning" of the first record, as
                training on whole records needs, or at the "end" of the last, to simulate what follows it.
            mask: (records, time), which is false for the steps that only pad an array of three axes.

        Raises:
            ValueError: If the records are too short, or have other channels than the layer.
        """
        check_choice("start", start, ("beginning", "end"))
        settings, found = self.settings(), adapting.as_records(u, y, mask, (self.arch and self.arch.inputs, self.units))
        records.check_trainable(found, settings.horizon, has_horizon=self.family == "lag")
        task = fitting.task(settings, found)
        data = task.job.data
        with task.job.running():
            member, own = self.identified(task)
            arch, row = member.arch, len(data) - 1 if start == "end" else 0
            first = handover.belief_of(arch, member.values["first_states"][:1], np.zeros((1, *[arch.state_size] * 2)))
            belief = (
                handover.end_belief(task.job, arch, [self.with_states(member, task).values])
                if start == "end"
                else first
            )
        past = data.lagged(data.u, np.array(row), Lags.of(range(arch.input_horizon), range(arch.inputs)))
        self.take(member, task.units, int(np.sum(~np.isnan(data.y).all(1))))
        self.assign(start_of(arch, past, belief) | own)
        self.reset_state()
        self.check_precision()

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that rebuild this layer, with its wiring and the format version."""
        names = ("units", "num_data", "propagation")
        return super().get_config() | {name: getattr(self, name) for name in names}
