"""The Keras side of a `DRGP`: its members and its own weights, and how they are stored.

A fit decides what the mixture is made of, so stored weights carry their `Layout`, and a model takes it over.
"""

import contextlib
import dataclasses
import hashlib
import json
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_drgp.common import formats, records
from keras_drgp.common.clock import SECOND, Timing
from keras_drgp.common.limits import Limits
from keras_drgp.common.report import Report
from keras_drgp.common.results import LatentStates
from keras_drgp.common.settings import Settings
from keras_drgp.identify.plant import Plant
from keras_drgp.identify.series import Series
from keras_drgp.layers import terms
from keras_drgp.layers.base import add_constant
from keras_drgp.layers.members import BY_FAMILY, Member
from keras_drgp.layers.members.base import start_of
from keras_drgp.layers.members.weights import UNITS, WeightList
from keras_drgp.maths import monitor
from keras_drgp.maths.ensemble import Group
from keras_drgp.maths.layout import Layout
from keras_drgp.maths.mixture import Frame, Mixture
from keras_drgp.maths.monitor import Monitor
from keras_drgp.models import probe, remote
from keras_drgp.models.earlier_formats import Migration
from keras_drgp.models.recent import Recent
from keras_drgp.models.simulator import Simulator, fingerprint

_NOT_FITTED = "This DRGP has not been fitted. Call `fit(u, y)` first, or load a fitted model or its weights."
_BY_POSITION = (*Frame._fields, "fitted_length")  # their order is part of the saved format; the others go by name


@dataclasses.dataclass
class _About:
    """This holds what a model knows besides weights, in a place where Keras does not try to track or save it."""

    layout: Layout | None = None
    limits: Any = None  # as the user gave them, which scikit-learn asks for. A fit puts them among the weights
    names: list[records.Names] = dataclasses.field(default_factory=lambda: [None, None])
    timing: Timing = dataclasses.field(default_factory=Timing)
    report: Report | None = None
    latent_states: LatentStates | None = None
    metadata: dict[str, Any] = dataclasses.field(default_factory=dict)
    snapshot: tuple[list[np.ndarray], Simulator] | None = None
    rival: Plant | None = None  # the best linear model of the fit, in its standard units
    probe: Series | None = None  # stretches of the training data, likewise
    inherited: Any = None  # the fingerprint of weights that came from format 2, and the one that they had there
    recent: Recent | None = None  # the last block of the last update
    migration: Migration | None = None  # while such a file loads


def _own_shapes(layout: Layout, limited: bool) -> dict[str, tuple[int, ...]]:
    inputs, outputs, size = layout.inputs, layout.outputs, sum(layout.part_sizes)
    factors, columns = (len(monitor.HORIZONS) if layout.monitored else 2, outputs), inputs + outputs
    shapes = [(inputs,), (inputs,), (outputs,), (outputs,), (layout.members,), factors, (size,), (size,), ()]
    found = dict(zip(_BY_POSITION, shapes, strict=True))
    if layout.monitored:
        watched = (monitor.PROTOTYPES, columns), (columns, columns), (inputs,), (inputs,), (2, outputs)
        found |= dict(zip(Monitor._fields, watched, strict=True)) | {"evidence": factors}
        if layout.disturbance_lags:
            found["disturbance"] = (layout.disturbance_lags + 1, outputs)
        if layout.floored:
            found["variance_floor"] = (outputs,)
        for place, arch in enumerate(layout.architectures):
            count = arch.num_features + (arch.stages[-1].columns + 1) * arch.linear_mean
            found[f"information_{place}"] = (outputs, count, count)
    if limited:
        found["output_limits"] = (3, outputs)
    return found


class MixtureModel(keras.Model):
    """This is a Keras model whose weights are a mixture of member layers."""

    def __init__(self, settings: Settings, name: str | None, trainable: bool) -> None:
        super().__init__(name=name, trainable=trainable, dtype="float64")
        self.settings = settings
        self.term_trackers = terms.Trackers(self.name, settings.spec)
        self.members: list[Member] = []
        self._about = _About()

    @property
    def layers(self) -> list[Any]:
        """Return the model's layers, as Keras does."""
        migration = self._about.migration
        return list(super().layers) if migration is None else [self.term_trackers, *migration.readers]

    def _layout(self) -> Layout:
        if self._about.layout is None:
            raise RuntimeError(_NOT_FITTED)
        return self._about.layout

    def _shapes(self, layout: Layout) -> dict[str, tuple[int, ...]]:
        """Return the shapes of the model's own weights under a layout."""
        return _own_shapes(layout, Limits.of(self._about.limits).exist)

    def _limits(self) -> Limits:
        """Return the limits that the weights were fitted under."""
        return Limits(*self.output_limits.value.numpy()) if hasattr(self, "output_limits") else Limits()

    def _adopt(self, layout: Layout) -> None:
        """Take weights of this layout. They are new, and so blank, unless their shapes are the same as before."""
        before, self._about.layout = self._about.layout, layout
        if before is not None and (before.groups, self._shapes(before)) == (layout.groups, self._shapes(layout)):
            return
        self._tracker.unlock()
        for old in [*self.members, *(getattr(self, name) for name in (self._shapes(before) if before else ()))]:
            self._tracker.untrack(old)
        with contextlib.nullcontext() if tf.distribute.has_strategy() else self.distribute_strategy.scope():
            for name, shape in self._shapes(layout).items():
                setattr(self, name, add_constant(self, name, np.zeros(shape)))
            self.members = [self._member(place, arch) for place, arch in enumerate(layout.architectures)]
        self.built, self.predict_function, self.test_function = True, None, None

    def _member(self, place: int, arch: Any) -> Member:
        kind = BY_FAMILY[arch.family]
        options: dict[str, Any] = kind.arguments_for(arch, self.settings) | {"name": f"member_{place + 1}", "seed": 0}
        member = kind(arch.outputs, **options, propagation=self._layout().propagation)
        member.adopt(arch, {})
        member.trainable = self.trainable
        return member

    def _set(self, values: dict[str, Any]) -> None:
        """Assign own weights by name, and tell the members what they need to run alone."""
        for name, value in values.items():
            getattr(self, name).assign(value)
        layout, members = self._layout(), iter(zip(self.members, self.shares.numpy(), strict=True))
        carry = layout.unpack(tf.convert_to_tensor(self.end_state)[None])
        units = {key: getattr(self, name).numpy() for key, name in zip(UNITS, Frame._fields, strict=False)}
        for (arch, count), belief in zip(layout.groups, carry.beliefs, strict=True):
            for place in range(count):
                member, share = next(members)
                member.share = float(share)
                member.assign(
                    units | start_of(arch, carry.past[0], belief, place) | {"own/samples": self.fitted_length}
                )

    def _mixture(self) -> Mixture:
        """Return the weights as tensors."""
        layout, members, groups = self._layout(), iter(self.members), []
        for arch, count in layout.groups:
            stacks = [each.group(each.values()).stack for each in (next(members) for _ in range(count))]
            groups.append(Group(arch, tf.nest.map_structure(lambda *x: tf.concat(x, 0), *stacks)))

        def gathered(kind: Any) -> Any:
            return kind(*(tf.convert_to_tensor(getattr(self, name)) for name in kind._fields))

        disturbance = tf.convert_to_tensor(self.disturbance) if layout.disturbance_lags else None
        floor = tf.convert_to_tensor(self.variance_floor) if layout.floored else None
        watch = gathered(Monitor) if layout.monitored else None
        return Mixture(layout, groups, gathered(Frame), watch, disturbance, floor)

    def _meaning(self) -> list[np.ndarray]:
        """Return the weights that give a state its meaning."""
        units = (getattr(self, name) for name in Frame._fields[: len(UNITS)])
        return [x.value.numpy() for x in (*(x for each in self.members for x in each.model_weights()), *units)]

    def _mixture_weights(self) -> list[str]:
        """Return the names of the model's own weights that are not about one member."""
        return [name for name in self._shapes(self._layout()) if not name.startswith("information")]

    def _simulator(self) -> Simulator:
        """Return a snapshot of the weights, which is kept for as long as none of them changes."""
        about = self._about
        if about.layout is None or not self.fitted_length.numpy():
            raise RuntimeError(_NOT_FITTED)
        now = [*(meaning := self._meaning()), *(getattr(self, name).value.numpy() for name in self._mixture_weights())]
        then, kept = about.snapshot or ([], None)
        if kept is None or kept.layout != about.layout or not all(map(np.array_equal, now, then)):
            own = fingerprint(hashlib.sha256(), meaning)
            if about.inherited is not None and np.array_equal(own, about.inherited[0]):
                own = about.inherited[1]
            evidence = self.evidence.numpy() if about.layout.monitored else None
            kept = Simulator(self._mixture(), own, evidence, self._limits())
            about.snapshot = now, kept
        kept.names, kept.timing = about.names, about.timing
        return kept

    def build(self, input_shape: Any = None) -> None:
        """Leave the building to `fit`, since the outputs' number is needed as well."""
        self._layout()

    def get_weights(self) -> list[np.ndarray]:
        """Return the weights as arrays, in a list that remembers their layout."""
        found = WeightList(super().get_weights())
        found.layout = self._about.layout
        return found

    def set_weights(self, weights: Sequence[np.ndarray]) -> None:
        """Set the weights from arrays.

        The very list that `get_weights` returned also fits a model of another make-up.
        """
        if (layout := getattr(weights, "layout", None)) is not None:
            self._adopt(layout)
        super().set_weights(weights)
        self._set({})

    def save_own_variables(self, store: Any) -> None:
        """Store the model's own weights as Keras does, with the layout."""
        if self._about.layout is None:
            return
        for index, name in enumerate(self._shapes(self._layout())):
            store[str(index) if name in _BY_POSITION else name] = getattr(self, name)
        store["layout"] = np.frombuffer(json.dumps(formats.stamped(self._layout().config())).encode(), np.uint8)
        if self._about.inherited is not None:
            store["inherited"] = self._about.inherited
        if self._about.recent is not None:
            store["recent"] = self._about.recent.to_bytes()

    def load_own_variables(self, store: Any) -> None:
        """Take over the stored layout, so that Keras finds a member for each of those that follow."""
        if not (keys := list(store.keys())):
            return super().load_own_variables(store)
        own = {name: np.asarray(store[str(index)]) for index, name in enumerate(_BY_POSITION)}
        stored = json.loads(np.asarray(store["layout"]).tobytes()) if "layout" in keys else None
        if stored is not None:
            layout = Layout.from_config(formats.checked(stored, "model"))
        else:
            layout = Layout.of_format_1(self.settings, len(own["input_centre"]), len(own["output_centre"]))
        built, channels = self._about.layout or layout, (layout.inputs, layout.outputs)
        lags = {arch for arch in layout.architectures if arch.family == "lag"} - {self.settings.architecture(*channels)}
        if lags or (built.inputs, built.outputs) != channels or len(own["end_state"]) != sum(layout.part_sizes):
            raise ValueError(
                "The stored weights are of a DRGP with other settings or channels. Create it with the same."
            )
        if ("output_limits" in keys) != ("output_limits" in self._shapes(layout)):
            raise ValueError("The stored weights are of a DRGP with other `limits`. Create it with the same.")
        self._adopt(layout)
        self._set(own | {name: np.asarray(store[name]) for name in self._shapes(layout) if name not in own})
        self._about.inherited = np.asarray(store["inherited"]) if "inherited" in keys else None
        self._about.recent = Recent.from_bytes(np.asarray(store["recent"])) if "recent" in keys else None
        if stored is None or stored["format_version"] < 3:
            self._about.migration = Migration(self.members, self.settings.learn_spectral_variance, self._migrated)

    def _migrated(self, digest: Any) -> None:
        self._about.migration = None
        self._set({})
        meaning = self._meaning()
        self._about.inherited = np.stack(
            [fingerprint(hashlib.sha256(), meaning), fingerprint(digest, meaning[-len(UNITS) :])]
        )

    def load_weights(self, filepath: Any, *args: Any, **kwargs: Any) -> None:
        """Load as Keras does. A new model with the same settings takes its channels from the file."""
        self.built = True
        try:
            super().load_weights(filepath, *args, **kwargs)
        finally:
            self.built, self._about.migration = self._about.layout is not None, None

    def save(self, filepath: Any, overwrite: bool = True, **kwargs: Any) -> None:
        """Save as Keras does. A `.keras` file is written whole or not at all, also to a URL."""
        if str(filepath).endswith((".h5", ".hdf5")):
            raise ValueError(
                f"A DRGP cannot be saved in the legacy HDF5 format, so '{filepath}' was not written. Use a name that "
                "ends in `.keras`, or `save_weights` with one that ends in `.weights.h5`."
            )
        if not str(filepath).endswith(".keras") or kwargs or (not overwrite and remote.exists(filepath)):
            return super().save(filepath, overwrite, **kwargs)
        with remote.writing(filepath) as scratch:
            return super().save(scratch)

    def get_config(self) -> dict[str, Any]:
        """Return the settings, layout, names, clock and report that rebuild this model, with the format version."""
        about, layout = self._about, self._about.layout
        config = {
            "name": self.name,
            "trainable": self.trainable,
            "metadata": dict(about.metadata),
            "channels": None if layout is None else [layout.inputs, layout.outputs],
            "columns": [None if names is None else list(names) for names in about.names],
            "layout": layout and json.dumps(layout.config()),
            "clock": json.dumps(about.timing._asdict()),
            "rival": about.rival
            and json.dumps({name: [x.tolist(), x.shape] for name, x in about.rival.arrays().items()}),
            "report": about.report and about.report.to_json(),
            "probe": about.probe and probe.to_json(about.probe),
        }
        return formats.stamped(dataclasses.asdict(self.settings) | config)

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Any:
        """Rebuild a model without its weights, unless its config is from a newer format."""
        config = formats.checked(config, "DRGP")
        names = "channels", "columns", "metadata", "layout", "clock", "timing", "report", "rival"
        channels, columns, metadata, layout, clock, seconds, report, rival = (config.pop(name, None) for name in names)
        samples = config.pop("probe", None)
        model = cls(**config)
        model._about.probe = samples and probe.from_json(samples)
        model._about.metadata.update(metadata)
        model._about.names = [None if each is None else tuple(each) for each in columns]
        model._about.report = report and Report.from_json(report)
        if clock:
            model._about.timing = Timing.from_config(json.loads(clock))
        elif seconds:
            timing = model._about.timing = Timing.from_seconds(*seconds)
            if timing.step and timing.end is not None and model._about.metadata.get("step") == seconds[0]:
                model._about.metadata["step"] = timing.step / SECOND
        if rival:
            arrays = {name: np.reshape(x, shape) for name, (x, shape) in json.loads(rival).items()}
            model._about.rival = Plant.from_arrays(arrays | {"delays": arrays["delays"].astype(int)})
        if channels is not None:
            model._adopt(
                Layout.from_config(json.loads(layout)) if layout else Layout.of_format_1(model.settings, *channels)
            )
        return model
