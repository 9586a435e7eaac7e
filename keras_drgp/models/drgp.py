"""The deep recurrent GP: the methods that users call."""

import dataclasses
import inspect
import random
import warnings
from collections.abc import Callable
from typing import Any

import keras
import numpy as np

from keras_drgp.common import atomic, records
from keras_drgp.common.checks import check_count
from keras_drgp.common.results import LatentStates, Report, Scores, Simulation
from keras_drgp.common.settings import Settings
from keras_drgp.layers import habits
from keras_drgp.models import fitting, serving
from keras_drgp.models.weights import MixtureModel

_INSTEAD = {
    "epochs": "Set `iterations` and `restarts` when you create the model.",
    "batch_size": "It trains on whole records; `chunk_size` limits the memory.",
    "validation_split": "It holds data out by itself; pass `validation_data=(u, y)` for scores of your own.",
}


def _with_settings(init: Callable[..., None]) -> Any:
    """Show `Settings`' fields in the constructor's signature, in the place of `*args` and `**settings`."""
    itself, _, *own, _ = inspect.signature(init).parameters.values()
    fields = inspect.signature(Settings).parameters.values()
    init.__signature__ = inspect.Signature([itself, *fields, *own])  # type: ignore[attr-defined]
    return init


@keras.saving.register_keras_serializable("keras_drgp")
class DRGP(MixtureModel):
    """A deep recurrent Gaussian process: learns a dynamical system, and simulates it with error bars.

    `fit`, `simulate`, `filter` and `sample` take records (time, channels) in your own units. Called as a layer,
    a fitted model maps (batch, time, inputs) to moments (batch, time, outputs, 3), from the end of training.
    A setting left at None is chosen by the recipe; docs/settings.md says how.

    Args:
        hidden_layers: The number of recurrent GPs under the output GP of a lag member.
        horizon: How many past latent values each of them reads.
        num_features: The cosine features of each GP, or its inducing points for "nystrom". State-space
            members have at most 30.
        variant: "ss", "vss", "ss-ip1", "vss-ip1", "ss-ip2", "vss-ip2" or "nystrom".
        seed: The same seed, data and CPU give the same model; a GPU does not repeat itself. None draws one.
        kernel: As for `layers.SpectralGP`.
        family: "lag" for the paper's model, "state_space" for a linear state-space model with a GP on top if that
            helps, or "linear". By default all are tried, unless another setting asks for what only "lag" does.
        propagation: The moments that it simulates with: "linearised", the exact "joint", or the paper's "diagonal".
            By default "linearised" under recipe "auto", and "joint" under "paper".
        input_horizon: How many past inputs the first GP reads. By default `horizon`.
        latent_width: The latent channels of each hidden layer. By default one per output, up to 4. It is
            also the order of state-space members, which by default is chosen.
        recurrent_first_layer: Whether the first GP reads its own past.
        feedthrough: Whether the current input acts on the current output.
        recipe: "auto" tries several starts, and mixes those that simulate a held-out part best. "paper" is
            one run of L-BFGS on all of the data.
        restarts: The most starts in each family, and the most members. By default 10, or 1 for "paper".
        iterations: The most iterations of each start.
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

    @_with_settings
    def __init__(
        self, *args: Any, num_data: int | None = None, name: str | None = None, trainable: bool = True, **settings: Any
    ) -> None:
        given = inspect.signature(DRGP.__init__).bind(self, *args, **settings).arguments
        del given["self"]
        if given.get("seed", 0) is None:
            given["seed"] = random.getrandbits(31)
        super().__init__(
            Settings(**given), None if num_data is None else check_count("num_data", num_data), name, trainable
        )
        self.report: Report | None = None
        self.optimizer = None  # which Keras's callbacks ask for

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

    def fit(
        self,
        u: Any,
        y: Any,
        *,
        validation_data: Any = None,
        callbacks: Any = None,
        checkpoint: atomic.PathLike | None = None,
        verbose: int | str = 1,
        **others: Any,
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
            A History with one entry per stage. `loss` is the best start's, per sample.
        """
        for name in others:
            instead = _INSTEAD.get(name, "See `help(DRGP.fit)`.")
            raise TypeError(
                f"`DRGP.fit` has its own recipe, and takes no `{name}`. {instead} To train on mini-batches, use it "
                "or `layers.RecurrentGP` as a layer of another model."
            )
        return fitting.fit(self, u, y, validation_data, callbacks, checkpoint, bool(verbose))

    def simulate(
        self,
        u: Any = None,
        *,
        steps: int | None = None,
        history: Any = None,
        state: Any = None,
        propagation: str | None = None,
    ) -> Simulation:
        """Predict the outputs (time, outputs) from the inputs alone, by default from the end of training.

        Args:
            u: Inputs (time, inputs) or 1-D. A model without inputs takes `steps` instead.
            steps: How far to forecast.
            history: `(u_past, y_past)`, measured just before `u`, to start anywhere. Give it two horizons or more.
            state: The `state` of an earlier result, to go on from there.
            propagation: "linearised", the exact "joint", or "diagonal", which drops the covariance between lags as
                the paper does. By default the model's own.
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

    def linearize(self, u: Any = None, *, state: Any = None) -> Any:
        """The discrete `scipy.signal.StateSpace` for small changes around an operating point, in your units.

        Its `dt` is `metadata["step"]`, or 1. It also has the operating point's `u0` and `y0`, and each member's own
        system in `members`, with their `shares`, for the spread.

        Args:
            u: The constant input (inputs,). The operating point is the steady state under it.
            state: The `state` of a result, to linearise there instead, as an integrating plant needs.

        Raises:
            ValueError: If there is no steady state.
        """
        from keras_drgp.models import control

        return control.linearize(self._simulator(), u, state, self.metadata.get("step") or 1.0)

    def to_casadi(self) -> Any:
        """One step of `simulate` as a `casadi.Function`: (state, u) to (mean, variance, next_state).

        All are column vectors in your units, and `state` is a result's `state`. It needs `pip install casadi`.
        """
        from keras_drgp.models import control

        return control.to_casadi(self._simulator())

    def evaluate(self, x: Any = None, y: Any = None, *args: Any, history: Any = None, **kwargs: Any) -> Scores | Any:
        """The `Scores` on outputs `y` of `simulate(x, history=history)`."""
        if self.compiled and (y is None or np.ndim(x) == 3):  # as a layer, under Keras's own loop
            return super().evaluate(x, y, *args, **kwargs)
        if y is None or args or set(kwargs) - {"verbose", "return_dict"}:
            raise TypeError("`DRGP.evaluate` takes one record, as `evaluate(u, y)` or `evaluate(u, y, history=...)`.")
        scores = self.simulate(x, steps=len(y) if x is None else None, history=history).score(y)
        return scores._asdict() if kwargs.get("return_dict") else scores

    def compile(self, *args: Any, **kwargs: Any) -> None:
        """Not needed, and it warns: `fit` has its own optimiser and loss."""
        warnings.warn(
            "`DRGP.fit` has its own optimiser and loss, and ignores `compile`. To train with yours, put the fitted "
            "model in a `keras.Sequential` and compile that.",
            stacklevel=2,
        )
        super().compile(*args, **kwargs)

    def summary(self, *_: Any, print_fn: Callable[[str], Any] | None = None, **__: Any) -> None:
        """Print what the mixture is made of."""
        layout, lines = (
            self._about.layout,
            [f'DRGP "{self.name}" has not been fitted. `fit(u, y)` decides its members.'],
        )
        if layout is not None:
            lines = [
                f'DRGP "{self.name}": {layout.inputs} inputs, {layout.outputs} outputs, {self.count_params():,} weights'
            ]
            kinds = [str(arch) for arch, count in layout.groups for _ in range(count)]
            lines += [f"  {share:4.0%}  {kind}" for share, kind in zip(self.shares.numpy(), kinds, strict=True)]
        (print_fn or print)("\n".join(lines))

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments, for scikit-learn's `clone`."""
        settings = {field.name: getattr(self.settings, field.name) for field in dataclasses.fields(Settings)}
        return settings | {"num_data": self.num_data, "name": self.name, "trainable": self.trainable}

    def set_params(self, **settings: Any) -> "DRGP":
        """Change settings of a model that has not been fitted, as scikit-learn does after `clone`."""
        changed = dataclasses.replace(self.settings, **settings)
        if self.built:
            raise ValueError("A fitted DRGP keeps its settings. Change those of `sklearn.base.clone(model)`.")
        self._tracker.untrack(self.term_trackers)
        self.settings, self.term_trackers = changed, type(self.term_trackers)(self.name, changed.spec)
        return self

    def export(
        self,
        filepath: atomic.PathLike,
        format: str = "tf_saved_model",
        verbose: bool | None = None,
        *,
        overwrite: bool = False,
    ) -> None:
        """Write a SavedModel that stock TF Serving runs to a version folder, such as "saved_models/oven/1".

        docs/serving.md lists its signatures. The folder may be a URL that `tf.io.gfile` reaches. An existing one is
        refused unless `overwrite` is set, and a running server never loads an overwritten version again.
        """
        habits.check_export_format(format)
        serving.export_simulator(self._simulator(), filepath, overwrite)
        if verbose:
            print(f"Exported {filepath}")
