"""The Keras side of a `DRGP`: its weights, how they are stored, and its call as a layer.

A fit decides what the mixture is made of, so stored weights carry their `Layout`, and a model takes it over.
"""

import contextlib
import dataclasses
import functools
import json
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_drgp.common import formats, records
from keras_drgp.common.results import LatentStates
from keras_drgp.common.settings import Settings
from keras_drgp.layers import habits, marks, terms
from keras_drgp.layers.base import add_constant
from keras_drgp.maths import ensemble, gp
from keras_drgp.maths.ensemble import Group
from keras_drgp.models import remote
from keras_drgp.models.forecast import Frame, Mixture
from keras_drgp.models.layout import Layout
from keras_drgp.models.members import Member
from keras_drgp.models.simulator import Simulator

_NOT_FITTED = "This DRGP has not been fitted. Call `fit(u, y)` first, or load a fitted model or its weights."
_OWN = (*Frame._fields, "fitted_length")  # their order is part of the saved format


@dataclasses.dataclass
class _About:
    """What a model knows besides weights, in a place where Keras does not try to track or save it."""

    layout: Layout | None = None
    names: list[records.Names] = dataclasses.field(default_factory=lambda: [None, None])
    latent_states: LatentStates | None = None
    metadata: dict[str, Any] = dataclasses.field(default_factory=dict)
    snapshot: tuple[list[np.ndarray], Simulator] | None = None


class _Weights(list):
    """Arrays that remember their layout, so that a callback can restore those of an earlier stage."""

    layout: Layout | None = None


class MixtureModel(keras.Model):
    """A Keras model whose weights are a mixture of deep recurrent GPs."""

    reads_moments = True

    def __init__(self, settings: Settings, num_data: int | None, name: str | None, trainable: bool) -> None:
        super().__init__(name=name, trainable=trainable, dtype="float64")
        habits.install()
        self.settings, self.num_data = settings, num_data
        self.term_trackers = terms.Trackers(self.name, settings.spec)
        self.members: list[Member] = []
        self._about = _About()

    def _layout(self) -> Layout:
        if self._about.layout is None:
            raise RuntimeError(_NOT_FITTED)
        return self._about.layout

    def _adopt(self, layout: Layout) -> None:
        """Have weights of this layout. They are new, and so zero, unless the groups are the same as before."""
        before, self._about.layout = self._about.layout, layout
        if before is not None and before.groups == layout.groups:
            return
        self._tracker.unlock()
        for old in [*self.members, *(getattr(self, name) for name in _OWN if before is not None)]:
            self._tracker.untrack(old)
        size, learns = sum(layout.part_sizes), self.settings.learn_spectral_variance
        shapes: list[Any] = (
            [layout.inputs] * 2 + [layout.outputs] * 2 + [layout.members, (2, layout.outputs), size, size, ()]
        )
        architectures = [arch for arch, count in layout.groups for _ in range(count)]
        with contextlib.nullcontext() if tf.distribute.has_strategy() else self.distribute_strategy.scope():
            for name, shape in zip(_OWN, shapes, strict=True):
                setattr(self, name, add_constant(self, name, np.zeros(shape)))
            self.members = [
                Member(arch, learns, name=f"member_{index + 1}", trainable=self.trainable)
                for index, arch in enumerate(architectures)
            ]
        first = self.members[0].stack[-1]
        anchor = first.adjustment if architectures[0].is_state_space else first.weight_mean
        self.term_trackers.attach("kl_weights", anchor, functools.partial(self._kl, False))
        if self.settings.spec.variational:
            self.term_trackers.attach("kl_spectrum", first.spectral_mean, functools.partial(self._kl, True))
        self.built, self.predict_function, self.test_function = True, None, None

    def _kl(self, of_spectrum: bool) -> tf.Tensor:
        def term(layer: Any) -> tf.Tensor:
            if hasattr(layer, "kl"):
                return layer.kl()
            return (
                gp.spectrum_kl(layer.parameters()) if of_spectrum else gp.weight_kl(layer.spec, layer.parameters())
            )[0]

        each = tf.stack([sum(map(term, member.stack)) for member in self.members])
        return each * self.shares / (self.num_data or tf.convert_to_tensor(self.fitted_length))

    def _mixture(self) -> Mixture:
        """The weights as tensors."""
        layout, members, groups = self._layout(), iter(self.members), []
        for arch, count in layout.groups:
            layers = zip(*([each.parameters() for each in next(members).stack] for _ in range(count)), strict=True)
            groups.append(Group(arch, [tf.nest.map_structure(lambda *x: tf.concat(x, 0), *each) for each in layers]))
        return Mixture(layout, groups, Frame(*(tf.convert_to_tensor(getattr(self, name)) for name in Frame._fields)))

    def _simulator(self) -> Simulator:
        """A snapshot of the weights, which is kept for as long as none of them changes."""
        about = self._about
        if about.layout is None or not self.fitted_length.numpy():
            raise RuntimeError(_NOT_FITTED)
        gps = [getattr(each, name) for member in self.members for each in member.stack for name in each._names]
        adjustments = [each.adjustment for member in self.members for each in member.stack[-1:] if hasattr(each, "kl")]
        now = [each.value.numpy() for each in (*gps, *adjustments, *(getattr(self, name) for name in Frame._fields))]
        then, kept = about.snapshot or ([], None)
        if (
            kept is None
            or (kept.layout, kept.names) != (about.layout, about.names)
            or not all(map(np.array_equal, now, then))
        ):
            kept = Simulator(
                self._mixture(), now[: Frame._fields.index("shares") - len(Frame._fields)], list(about.names)
            )
            about.snapshot = now, kept
        return kept

    def build(self, input_shape: Any = None) -> None:
        """`fit` builds the model, since the outputs' number is needed as well."""
        self._layout()

    def output_mark(self) -> marks.Mark:
        """For its output as a layer."""
        return marks.Mark(strict=self._layout().stored_format != 1)

    def scale_variance(self, factor: np.ndarray) -> None:
        """Multiply each output's variance in a free simulation."""
        self.calibration.assign(self.calibration.numpy() * np.stack([factor, np.ones_like(factor)]))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return marks.put(super().__call__(*args, **kwargs), self.output_mark())

    def compute_output_shape(self, input_shape: Any) -> tuple[int | None, ...]:
        """(batch, time, outputs, 3)."""
        layout = self._layout()
        if len(input_shape) != 3 or input_shape[-1] != layout.inputs:
            raise ValueError(
                f"As a layer, this DRGP takes (batch, time, {layout.inputs}), but got {tuple(input_shape)}. For one "
                "record (time, channels) use `simulate`, and after a GP layer use `keras_drgp.layers.Mean()`."
            )
        return (*input_shape[:2], layout.outputs, 3)

    def call(self, inputs: tf.Tensor, training: bool | None = None) -> tf.Tensor:
        """Moments (batch, time, outputs, 3) in the user's units."""
        shape, mixture, u = self.compute_output_shape(inputs.shape), self._mixture(), tf.cast(inputs, tf.float64)
        mixture = mixture._replace(groups=[group.ready() for group in mixture.groups])
        run = functools.partial(ensemble.propagate, with_gap=not (training and self.trainable))
        found, shares = mixture.forecast(u, None, mixture.continuing(u), run=run), mixture.frame.shares

        def inducing() -> tf.Tensor:
            gaps, stack = tf.reduce_mean(found.runs[0].gaps, [0, 2]), mixture.groups[0].stack
            return shares * sum(terms.inducing_cost(gaps[:, index], g.noise) for index, g in enumerate(stack))

        self.term_trackers.add_inducing(self, inducing, training)
        noise = tf.concat([group.stack[-1].noise for group in mixture.groups], 0)
        noise = found.scale * tf.reduce_sum(shares[:, None] * noise, 0)
        return tf.ensure_shape(marks.pack(found.mean, found.variance, noise), shape)

    def get_weights(self) -> list[np.ndarray]:
        """As in Keras."""
        found = _Weights(super().get_weights())
        found.layout = self._about.layout
        return found

    def set_weights(self, weights: Sequence[np.ndarray]) -> None:
        """As in Keras. The very list that `get_weights` returned also fits a model of another make-up."""
        if (layout := getattr(weights, "layout", None)) is not None:
            self._adopt(layout)
        super().set_weights(weights)

    def save_own_variables(self, store: Any) -> None:
        """As in Keras, with the layout."""
        super().save_own_variables(store)
        if self._about.layout is not None:
            store["layout"] = np.frombuffer(json.dumps(formats.stamped(self._layout().config())).encode(), np.uint8)

    def load_own_variables(self, store: Any) -> None:
        """Take over the stored layout, so that Keras finds a member for each of those that follow."""
        if not list(store.keys()):
            return super().load_own_variables(store)
        own = {name: np.asarray(store[str(index)]) for index, name in enumerate(_OWN)}
        if "layout" in list(store.keys()):
            layout = Layout.from_config(formats.checked(json.loads(np.asarray(store["layout"]).tobytes()), "model"))
        else:
            layout = Layout.of_format_1(self.settings, len(own["input_centre"]), len(own["output_centre"]))
        built, arch = self._about.layout or layout, layout.groups[0][0]
        fits = (built.inputs, built.outputs) == (layout.inputs, layout.outputs) and len(own["end_state"]) == sum(
            layout.part_sizes
        )
        if not fits or (not arch.is_state_space and arch != self.settings.architecture(layout.inputs, layout.outputs)):
            raise ValueError(
                "The stored weights are of a DRGP with other settings or channels. Create it with the same."
            )
        self._adopt(layout)
        for name, value in own.items():
            getattr(self, name).assign(value)

    def load_weights(self, filepath: Any, *args: Any, **kwargs: Any) -> None:
        """Load as Keras does. A new model with the same settings takes its channels from the file."""
        self.built = True
        try:
            super().load_weights(filepath, *args, **kwargs)
        finally:
            self.built = self._about.layout is not None

    def save(self, filepath: Any, overwrite: bool = True, **kwargs: Any) -> None:
        """Save as Keras does. A `.keras` file is written whole or not at all, also to a URL."""
        if not str(filepath).endswith(".keras") or kwargs or (not overwrite and remote.exists(filepath)):
            return super().save(filepath, overwrite, **kwargs)
        with remote.writing(filepath) as scratch:
            return super().save(scratch)

    def get_config(self) -> dict[str, Any]:
        """The settings, layout and column names that rebuild this model, with the format version."""
        layout = self._about.layout
        config = {
            "name": self.name,
            "trainable": self.trainable,
            "num_data": self.num_data,
            "metadata": dict(self._about.metadata),
            "channels": None if layout is None else [layout.inputs, layout.outputs],
            "columns": [None if names is None else list(names) for names in self._about.names],
            "layout": layout and json.dumps(layout.config()),
        }
        return formats.stamped(dataclasses.asdict(self.settings) | config)

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Any:
        """Rebuild a model without its weights, unless its config is from a newer format."""
        config = formats.checked(config, "DRGP")
        channels, columns, metadata, layout = (
            config.pop(n, None) for n in ("channels", "columns", "metadata", "layout")
        )
        model = cls(**config)
        model._about.metadata.update(metadata)
        model._about.names = [None if names is None else tuple(names) for names in columns]
        if channels is not None:
            model._adopt(
                Layout.from_config(json.loads(layout)) if layout else Layout.of_format_1(model.settings, *channels)
            )
        return model
