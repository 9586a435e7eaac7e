"""The deep recurrent GP as a Keras model."""

import contextlib
import dataclasses
import functools
import random
import warnings
import zipfile
from typing import Any

import h5py
import keras
import numpy as np
import tensorflow as tf

from keras_drgp import atomic, ensemble, forecast, formats, records, serving
from keras_drgp.forecast import Forecast, Frame
from keras_drgp.layers import guard, terms
from keras_drgp.layers.base import add_constant
from keras_drgp.maths import propagation
from keras_drgp.member import Member
from keras_drgp.results import LatentStates, Report, Simulation
from keras_drgp.simulator import Simulator
from keras_drgp.spec import Architecture, check_choice, check_count
from keras_drgp.training import driver, handover, memory, paper, search
from keras_drgp.training.checkpoint import Checkpoint, fingerprint
from keras_drgp.training.cluster import Cluster
from keras_drgp.training.job import Job, Outcome
from keras_drgp.training.objective import CHUNK_SIZE, layer
from keras_drgp.training.series import Series
from keras_drgp.training.settings import Settings


@keras.saving.register_keras_serializable("keras_drgp")
class DRGP(keras.Model):
    """A deep recurrent Gaussian process: learns a dynamical system, and simulates it with error bars.

    `fit`, `simulate`, `filter` and `sample` take records (time, channels) in your own units. Called as a layer,
    a fitted model maps (batch, time, inputs) to moments (batch, time, outputs, 3), from the end of training.
    A setting left at None is chosen by the recipe; docs/settings.md says how.

    Args:
        hidden_layers: The number of recurrent GPs under the output GP.
        horizon: How many past latent values each GP reads.
        num_features: The cosine features of each GP, or its inducing points for "nystrom".
        variant: "ss", "vss", "ss-ip1", "vss-ip1", "ss-ip2", "vss-ip2" or "nystrom".
        seed: The same seed, data and machine give the same model. None draws one.
        kernel: As for `layers.SpectralGP`.
        input_horizon: How many past inputs the first GP reads. By default `horizon`.
        latent_width: The latent channels of each hidden layer. By default one per output, up to 4.
        recurrent_first_layer: Whether the first GP reads its own past.
        feedthrough: Whether the current input acts on the current output.
        recipe: "auto" tries several starts, and mixes those that simulate a held-out part best. "paper" is
            one run of L-BFGS on all of the data.
        restarts: The number of starts. By default 10 for "auto" and 1 for "paper".
        iterations: The most L-BFGS iterations of each start.
        refine: Whether "auto" may refine the weights on the simulation error, which also sets the noise.
        state_variance: The starting variance of the latent states, in standardised units.
        per_step_variance: Whether each step has its own state variance, as in the paper. It is much slower.
        noise_variance: The noise of every GP, in standardised units. Setting it rules out `refine`, and it
            stays fixed unless `learn_noise` is set.
        learn_noise: Whether the bound trains the noise and signal variances after the first stage.
        learn_spectral_variance: Whether the "vss" variants train β, or keep it at 0.001.
        pseudo_inputs: Their start: a "subset" of the data, or "zero".
        lengthscale_init: Their start: each column's "range", or its square root, "sqrt_range".
        chunk_size: How many samples the bound holds in memory at a time.
        num_data: Scales the KL terms when the model is trained on as a layer. By default, the fitted length.

    Attributes:
        report: After `fit`, a `Report` of what it chose. Not saved.
        latent_states: After `fit`, the `LatentStates` of the best member. Not saved.
        input_names, output_names: The column names, if it was fitted on tables.
        metadata: A dict of plain values that is saved with the model. The command line keeps the sample time there.
    """

    def __init__(
        self,
        hidden_layers: int = 2,
        horizon: int = 10,
        num_features: int = 100,
        variant: str = "ss",
        seed: int | None = 0,
        *,
        kernel: str = "squared_exponential",
        input_horizon: int | None = None,
        latent_width: int | None = None,
        recurrent_first_layer: bool | None = None,
        feedthrough: bool | None = None,
        recipe: str = "auto",
        restarts: int | None = None,
        iterations: int = 100,
        refine: bool = True,
        state_variance: float | None = None,
        per_step_variance: bool = False,
        noise_variance: float | None = None,
        learn_noise: bool | None = None,
        learn_spectral_variance: bool = False,
        pseudo_inputs: str = "subset",
        lengthscale_init: str | None = None,
        chunk_size: int = CHUNK_SIZE,
        num_data: int | None = None,
        name: str | None = None,
        trainable: bool = True,
    ) -> None:
        seed = random.getrandbits(31) if seed is None else seed
        given = locals()
        settings = Settings(**{field.name: given[field.name] for field in dataclasses.fields(Settings)})
        super().__init__(name=name, trainable=trainable, dtype="float64")
        self.settings = settings
        self.num_data = None if num_data is None else check_count("num_data", num_data)
        self.term_trackers = terms.Trackers(self.name, settings.spec)
        self.report: Report | None = None
        self._about = _About()

    @property
    def latent_states(self) -> LatentStates | None:
        """The best member's states over the training data, (time, hidden_layers, width)."""
        return self._about.latent_states

    @property
    def input_names(self) -> records.Names:
        """The names of the input columns, if they had any."""
        return self._about.names[0]

    @property
    def output_names(self) -> records.Names:
        """The names of the output columns, if they had any."""
        return self._about.names[1]

    @property
    def metadata(self) -> dict[str, Any]:
        """Plain values that are saved with the model."""
        return self._about.metadata

    def _create(self, arch: Architecture) -> None:
        """Create the weights. Their order is part of the saved format."""
        settings, size = self.settings, sum(forecast.part_sizes(arch, self.settings.members))
        shapes: list[Any] = [arch.inputs] * 2 + [arch.outputs] * 2 + [settings.members, (2, arch.outputs), size, size]
        with contextlib.nullcontext() if tf.distribute.has_strategy() else self.distribute_strategy.scope():
            for name, shape in zip(Frame._fields, shapes, strict=True):
                setattr(self, name, add_constant(self, name, np.zeros(shape)))
            self.fitted_length = add_constant(self, "fitted_length", np.zeros(()))
            self.members = [
                Member(
                    arch,
                    settings.learn_spectral_variance,
                    name=f"member_{index + 1}",
                    trainable=self.trainable,
                )
                for index in range(settings.members)
            ]
        self._about.arch = arch
        self.built = True

    def build(self, input_shape: Any = None) -> None:
        """`fit` builds the model, since the outputs' number is needed as well."""
        self._architecture()

    def _architecture(self) -> Architecture:
        if self._about.arch is None:
            raise RuntimeError(_NOT_FITTED)
        return self._about.arch

    def _parts(self) -> tuple[Architecture, ensemble.Stack, Frame]:
        """The wiring, and the weights as tensors."""
        arch = self._architecture()
        layers = zip(*([each.parameters() for each in member.stack] for member in self.members), strict=True)
        stack = [tf.nest.map_structure(lambda *parts: tf.concat(parts, 0), *each) for each in layers]
        return arch, stack, Frame(*(tf.convert_to_tensor(getattr(self, name)) for name in Frame._fields))

    def _simulator(self) -> Simulator:
        if self._about.arch is None or not self.fitted_length.numpy():
            raise RuntimeError(_NOT_FITTED)
        return Simulator(*self._parts(), self._about.names)

    def fit(
        self,
        u: Any,
        y: Any,
        *,
        validation_data: Any = None,
        callbacks: Any = None,
        checkpoint: atomic.PathLike | None = None,
        verbose: int | str = 1,
    ) -> keras.callbacks.History:
        """Learn from a record, starting afresh. After Ctrl-C the model holds the last finished stage.

        Args:
            u: Inputs (time, inputs) or 1-D, as an array or a pandas object; a list of such records; or None.
            y: Outputs (time, outputs), likewise. NaN is a missing measurement.
            validation_data: `(u, y)`, scored after each stage as `val_loss` (the NLPD), `val_rmse` and
                `val_coverage`. It is simulated from its own first samples, and only callbacks act on it.
            callbacks: Keras callbacks. Each stage of the recipe is an epoch.
            checkpoint: A folder that keeps each finished stage. The same call goes on from there.
            verbose: 0 for silence.

        Returns:
            A History with one entry per stage. `loss` is the negative bound per sample.
        """
        names = [records.column_names(u), records.column_names(y)]
        found = records.pairs(u, y, names=names)
        arch = self.settings.architecture(found.u[0].shape[1], found.y[0].shape[1])
        if self._about.arch not in (None, arch):
            raise ValueError(
                f"This model was built for {self._architecture().inputs} input and {self._architecture().outputs} "
                f"output channels, but got {arch.inputs} and {arch.outputs}. Create a new model for them."
            )
        records.check_trainable(found, arch.lead)
        memory.check(arch, self.settings, sum(map(len, found.y)))
        validation = None
        if validation_data is not None:
            if not isinstance(validation_data, (tuple, list)) or len(validation_data) != 2:
                raise ValueError("`validation_data` must be a pair (u, y).")
            validation = records.pairs(validation_data[0], validation_data[1], (arch.inputs, arch.outputs), names)
            records.check_trainable(validation, arch.lead)

        units = [records.centre_and_scale(parts) for parts in found]
        scaled = [[(x - c) / s for x in parts] for parts, (c, s) in zip(found, units, strict=True)]
        cluster = Cluster(self.distribute_strategy)
        identity = dataclasses.asdict(self.settings) | {"training data": fingerprint([*found.u, *found.y])}
        job = Job(arch, self.settings, Series.join(*scaled), cluster, Checkpoint(checkpoint, identity, cluster))
        recipe = paper if self.settings.recipe == "paper" else search
        talk = bool(verbose) and cluster.is_chief
        with job.running():
            history = driver.drive(
                self,
                recipe.train(job),
                recipe.epochs(self.settings),
                functools.partial(self._install, job, (*units[0], *units[1]), names),
                None if validation is None else lambda: self._simulator().validate(validation),
                callbacks,
                talk,
            )
        assert self.report is not None
        if talk:
            print(self.report)
        if (self.report.held_out_error or 0) >= _NO_BETTER:
            warnings.warn(
                "On the held-out part of the record, this model does not beat the mean of the outputs by a clear "
                "margin. The inputs may not explain them, or the record may be too short or the horizon too small.",
                stacklevel=2,
            )
        return history

    def _install(self, job: Job, units: tuple[np.ndarray, ...], names: Any, outcome: Outcome) -> None:
        """Take over an outcome. Places in the mixture that it leaves empty get the best member and no share."""
        arch, spare = job.arch, self.settings.members - len(outcome.members)
        values = [member.values for member in (*outcome.members, *[outcome.members[0]] * spare)]
        carries = handover.end_carry(job, values), handover.typical_carry(arch, values)
        calibration = np.ones((2, arch.outputs)) if outcome.calibration is None else outcome.calibration
        states = (forecast.pack(carry)[0].numpy() for carry in carries)
        frame = (*units, np.pad(outcome.shares, (0, spare)), calibration, *states)
        frame_values = job.cluster.agree(dict(zip(Frame._fields, frame, strict=True)))
        if not all(np.isfinite(value).all() for value in frame_values.values()):
            raise FloatingPointError("The fit ended in a state that is not finite. Try a larger `noise_variance`.")
        if self._about.arch is None:
            self._create(arch)
        for member, each in zip(self.members, values, strict=True):
            for index, gp_layer in enumerate(member.stack):
                gp_layer.assign(layer(each, index))
        for name, value in (frame_values | {"fitted_length": np.float64(len(job.data))}).items():
            getattr(self, name).assign(value)
        self._about.names, self._about.latent_states = names, handover.latent_states(job, values[0])
        self.report = handover.report(outcome)

    def simulate(
        self,
        u: Any = None,
        *,
        steps: int | None = None,
        history: Any = None,
        state: Any = None,
        propagation: str = "joint",
    ) -> Simulation:
        """Predict the outputs (time, outputs) from the inputs alone, by default from the end of training.

        Args:
            u: Inputs (time, inputs) or 1-D. A model without inputs takes `steps` instead.
            steps: How far to forecast.
            history: `(u_past, y_past)`, measured just before `u`, to start anywhere. Give it two horizons or more.
            state: The `state` of an earlier result, to go on from there.
            propagation: "joint" keeps the covariance between lags. "diagonal" drops it, as the paper does.
        """
        return self._simulator().simulate(u, steps, history, state, propagation)

    def filter(self, u: Any, y: Any, *, history: Any = None, state: Any = None) -> Simulation:
        """Predict each output (time, outputs) one step ahead, then correct the state by its measurement in `y`.

        NaN in `y` is not measured. `u`, `history` and `state` are as for `simulate`.
        """
        return self._simulator().filter(u, y, history, state)

    def sample(
        self,
        u: Any = None,
        count: int = 100,
        *,
        steps: int | None = None,
        history: Any = None,
        state: Any = None,
        seed: int | None = None,
    ) -> np.ndarray:
        """`count` trajectories (count, time, outputs), each through one draw of the functions, noise included.

        The other arguments are as for `simulate`.
        """
        return self._simulator().sample(u, steps, history, state, check_count("count", count), seed)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return guard.mark(super().__call__(*args, **kwargs))

    def compute_output_shape(self, input_shape: Any) -> tuple[int | None, ...]:
        """(batch, time, outputs, 3)."""
        arch = self._architecture()
        if len(input_shape) != 3 or input_shape[-1] != arch.inputs:
            raise ValueError(
                f"As a layer, this DRGP takes (batch, time, {arch.inputs}), but got {tuple(input_shape)}. For one "
                "record (time, channels) use `simulate`, and after a GP layer use `keras_drgp.layers.Mean()`."
            )
        return (*input_shape[:2], arch.outputs, 3)

    def call(self, inputs: tf.Tensor, training: bool | None = None) -> tf.Tensor:
        """Moments (batch, time, outputs, 3) in the user's units."""
        shape = self.compute_output_shape(inputs.shape)
        arch, stack, frame = self._parts()
        predictors = ensemble.predictors(arch, stack)
        run = functools.partial(propagation.run, arch, predictors, with_gap=not (training and self.trainable))
        u = tf.cast(inputs, tf.float64)
        found: Forecast = frame.forecast(arch, run, u, None, frame.continuing(u))
        gaps = tf.unstack(tf.reduce_mean(found.run.gaps, [0, 2]), len(stack), axis=1)
        count = self.num_data or tf.convert_to_tensor(self.fitted_length)
        terms.add(self, arch.spec, stack, gaps, count, training, frame.shares)
        noise = found.scale * tf.reduce_sum(frame.shares[:, None] * predictors[-1].noise, 0)
        return tf.ensure_shape(guard.pack(found.mean, found.variance, noise), shape)

    def export(
        self,
        filepath: atomic.PathLike,
        format: str = "tf_saved_model",
        verbose: bool | None = None,
        *,
        overwrite: bool = False,
    ) -> None:
        """Write a SavedModel that stock TF Serving runs to a version folder, such as "saved_models/oven/1".

        docs/serving.md lists its signatures. An existing folder is refused unless `overwrite` is set.
        """
        check_choice("format", format, ["tf_saved_model"])
        serving.export_simulator(self._simulator(), filepath, overwrite)
        if verbose:
            print(f"Exported {filepath}")

    def save(self, filepath: Any, overwrite: bool = True, **kwargs: Any) -> None:
        """Save as Keras does. A `.keras` file is written whole or not at all."""
        if not (overwrite and str(filepath).endswith(".keras")) or "://" in str(filepath) or kwargs:
            return super().save(filepath, overwrite, **kwargs)
        with atomic.writing(filepath) as scratch:
            return super().save(scratch)

    def load_weights(self, filepath: Any, *args: Any, **kwargs: Any) -> None:
        """Load as Keras does. A new model with the same settings takes its channels from the file."""
        if self._about.arch is None:
            with contextlib.ExitStack() as opened:
                source = filepath
                if str(filepath).endswith(".keras"):
                    source = opened.enter_context(zipfile.ZipFile(filepath)).open("model.weights.h5")
                stored = opened.enter_context(h5py.File(source, "r"))["vars"]
                channels = [len(stored[str(Frame._fields.index(n))]) for n in ("input_centre", "output_centre")]
            self._create(self.settings.architecture(*channels))
        super().load_weights(filepath, *args, **kwargs)

    def get_config(self) -> dict[str, Any]:
        """The settings, channels and column names that rebuild this model, with the format version."""
        arch = self._about.arch
        config = {
            "name": self.name,
            "trainable": self.trainable,
            "num_data": self.num_data,
            "metadata": dict(self.metadata),
        }
        config["channels"] = None if arch is None else [arch.inputs, arch.outputs]
        config["columns"] = [None if names is None else list(names) for names in self._about.names]
        return formats.stamped(dataclasses.asdict(self.settings) | config)

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> "DRGP":
        """Rebuild a model without its weights, unless its config is from a newer format."""
        config = formats.checked(config, "DRGP")
        channels, columns, metadata = (config.pop(name) for name in ("channels", "columns", "metadata"))
        model = cls(**config)
        model.metadata.update(metadata)
        model._about.names = [None if names is None else tuple(names) for names in columns]
        if channels is not None:
            model._create(model.settings.architecture(*channels))
        return model


_NO_BETTER = 0.9  # times the error of the mean. Choosing by held-out errors gets below 1 even on pure noise
_NOT_FITTED = "This DRGP has not been fitted. Call `fit(u, y)` first, or load a fitted model or its weights."


@dataclasses.dataclass
class _About:
    """What a fit finds out besides weights, in a place where Keras does not try to track or save it."""

    arch: Architecture | None = None
    names: list[records.Names] = dataclasses.field(default_factory=lambda: [None, None])
    latent_states: LatentStates | None = None
    metadata: dict[str, Any] = dataclasses.field(default_factory=dict)
