"""A fitted `DRGP` as a layer of another model."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_drgp.common.checks import check_choice, check_count
from keras_drgp.common.limits import Limits
from keras_drgp.common.settings import Settings
from keras_drgp.layers import callers, plain, terms
from keras_drgp.layers.base import OUTPUTS
from keras_drgp.layers.packed import guards, marks
from keras_drgp.maths import ensemble, gp
from keras_drgp.models.weights import MixtureModel


class MixtureLayer(MixtureModel):
    """This maps (batch, time, inputs) to its form of output, in the user's units, from the end of training."""

    reads_moments = True

    def __init__(
        self, settings: Settings, limits: Any, num_data: int | None, output: str, name: str | None, trainable: bool
    ) -> None:
        super().__init__(settings, name, trainable)
        Limits.of(limits)
        self._about.limits = limits
        self.num_data = None if num_data is None else check_count("num_data", num_data)
        self.output_form = check_choice("output", output, OUTPUTS)
        self.packs, self.output_dtype = output == "moments", "float64" if output == "moments" else keras.config.floatx()

    def output_mark(self) -> marks.Mark | None:
        """Return the mark for a packed output."""
        return marks.Mark(strict=self._layout().stored_format != 1) if self.packs else None

    def scale_variance(self, factor: np.ndarray) -> None:
        """Multiply each output's variance, or in a model from before format 3 only that of a free simulation."""
        rows = np.ones((1, 1)) if self._layout().monitored else np.array([[1], [0]])
        self.calibration.assign(self.calibration.numpy() * factor**rows)
        if self._layout().floored:
            self.variance_floor.assign(self.variance_floor.numpy() * factor)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self.packs:
            guards.install()
        return marks.put(super().__call__(*args, **kwargs), self.output_mark())

    def compute_output_shape(self, input_shape: Any) -> Any:
        """Return the shape of the output, in the form that was asked for."""
        layout = self._layout()
        if len(input_shape) != 3 or input_shape[-1] != layout.inputs:
            raise ValueError(
                f"As a layer, this DRGP takes (batch, time, {layout.inputs}), but got {tuple(input_shape)}. For one "
                "record (time, channels) use `simulate`, and after a GP layer use `keras_drgp.layers.Mean()`."
            )
        shape = (*input_shape[:2], layout.outputs)
        return {"mean": shape, "pair": (shape, shape), "moments": (*shape, 3)}[self.output_form]

    def compute_output_spec(self, inputs: Any, *_: Any, **__: Any) -> Any:
        """Return the symbolic output, in the form that was asked for."""
        return keras.tree.map_shape_structure(
            lambda x: keras.KerasTensor(x, self.output_dtype), self.compute_output_shape(inputs.shape)
        )

    def _add_terms(self, found: Any, groups: Any, noise: tf.Tensor, training: bool | None) -> None:
        """Add each member's terms, by its share. Beside a squared error they are weighed as `layers.plain` says."""
        shares, weight = tf.convert_to_tensor(self.shares), tf.constant(1, tf.float64)
        if not self.packs and callers.running_loss() != "bound":
            weight = 2 * tf.stop_gradient(tf.reduce_mean(noise)) / noise.shape[-1]

        def inducing() -> tf.Tensor:
            gaps, stack = tf.reduce_mean(found.runs[0].gaps, [0, 2]), groups[0].stack
            return shares * sum(terms.inducing_cost(gaps[:, index], g.noise) for index, g in enumerate(stack))

        self.term_trackers.add_inducing(self, inducing, training, weight)
        if training and self.trainable and not terms.are_suppressed():
            each = weight * shares / (self.num_data or tf.convert_to_tensor(self.fitted_length))
            total, spectrum = tf.stack([member.kl(member.values()) for member in self.members]), 0.0
            if self.settings.spec.variational:
                spectrum = sum(gp.spectrum_kl(p) for p in self._mixture().groups[0].stack)
                self.add_loss(self.term_trackers.reported("kl_spectrum", each * spectrum))
            self.add_loss(self.term_trackers.reported("kl_weights", each * (total - spectrum)))

    def call(self, inputs: tf.Tensor, training: bool | None = None) -> Any:
        """Simulate a batch, and return the output in the form that was asked for."""
        self.compute_output_shape(inputs.shape)
        mixture, u, shape = (
            self._mixture().ready(),
            tf.cast(inputs, tf.float64),
            [*inputs.shape[:2], self._layout().outputs],
        )
        options = ensemble.Options(with_gap=not (training and self.trainable))
        found = mixture.forecast(u, None, mixture.continuing(u), options=options)
        noise = tf.concat([group.stack[-1].noise for group in mixture.groups], 0)
        noise = found.scale * tf.reduce_sum(mixture.frame.shares[:, None] * noise, 0)
        with tf.init_scope():
            limits = self._limits()
        if limits.exist:
            mean, variance = limits.moments(found.mean, found.variance, tf)
            variance += 1e-12 * tf.square(found.variance)  # which is zero where the mean is far beyond a limit
            found, noise = found._replace(mean=mean, variance=variance), noise * variance / found.variance
        self._add_terms(found, mixture.groups, noise, training)
        if self.packs:
            return tf.ensure_shape(marks.pack(found.mean, found.variance, noise), [*shape, 3])
        mean, variance = (tf.ensure_shape(tf.cast(x, self.output_dtype), shape) for x in found[:2])
        mean = plain.with_origin(
            mean, plain.Origin((), found.variance, found.variance - noise if plain.wants_variances() else None)
        )
        return (mean, variance) if self.output_form == "pair" else mean

    def get_config(self) -> dict[str, Any]:
        """Return all that rebuilds this model but its weights."""
        own = {"limits": Limits.of(self._about.limits).config(), "num_data": self.num_data, "output": self.output_form}
        return super().get_config() | own
