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
from keras_drgp.common.backtest import Backtest
from keras_drgp.common.checks import check_count, check_positive
from keras_drgp.common.limits import Limits
from keras_drgp.common.report import Report
from keras_drgp.common.results import LatentStates, Scores, Simulation
from keras_drgp.common.settings import Settings
from keras_drgp.common.update import Update
from keras_drgp.models import compacting, fitting, origins, sampling, updating
from keras_drgp.models.as_layer import MixtureLayer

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
class DRGP(MixtureLayer):
    """This mixture of deep recurrent Gaussian processes learns a plant, and simulates it with error bars.

    Its methods take records (time, channels) in your own units. Called as a layer, a fitted model maps
    (batch, time, inputs) to its `output`, from the end of training. A setting left at None is chosen by the recipe.

    Args:
        hidden_layers: The number of recurrent GPs under the output GP of a lag member.
        horizon: How many past latent values each of them reads.
        num_features: The cosine features of each GP, or its inducing points for "nystrom". State-space
            members have at most 30.
        variant: "ss", "vss", "ss-ip1", "vss-ip1", "ss-ip2", "vss-ip2" or "nystrom".
        seed: The same seed, data and CPU give the same model; a GPU does not repeat itself. None draws one.
        kernel: "squared_exponential" or "spectral_mixture"; for "ss" and "vss" also "matern12", "matern32",
            "matern52" or "rational_quadratic".
        family: "lag" for the paper's model, "state_space" for a linear state-space model with a GP on top if that
            helps, "modal" for banks of modes and GPs likewise, or "linear". By default all are tried, unless
            another setting asks for what only "lag" does.
        propagation: The moments that it simulates with: "linearised", the exact "joint", or the paper's "diagonal".
            By default "linearised" under recipe "auto", and "joint" under "paper".
        input_horizon: How many past inputs the first GP reads. By default `horizon`.
        latent_width: The latent channels of each hidden layer. By default one per output, up to 4. It is
            also the order of state-space members, which by default is chosen.
        recurrent_first_layer: Whether the first GP reads its own past.
        feedthrough: Whether the current input acts on the current output.
        recipe: "auto" tries several starts, and mixes those that simulate a held-out part best. "paper" is
            one run of L-BFGS on all of the data.
        restarts: The most starts in each family. By default 10, or 1 for "paper". Below 6, it also limits members.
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
        limits: A pair (low, high) that the outputs cannot pass, such as (0, None) for a flow. Each is None, a number,
            or one of those for each output. A list with a tuple (low, high) for each output does too. The model then
            learns the root of the distance from each limit, so its intervals are narrow near one.
        num_data: Scales the KL terms when the model is trained on as a layer. By default, the fitted length.
        output: As a layer: "mean" for an ordinary tensor, "pair" for (mean, variance), or the packed "moments".
        name: As in Keras.
        trainable: As in Keras.

    Attributes:
        members: After `fit`, the layers that it mixes, each with its `share`. Each can go into a model of your own,
            where it starts from the end of training and gives what it gives here, before mixing and calibration.
            Under `limits`, that is the outputs' roots.

    Raises:
        ValueError: For a setting out of range, or two that contradict each other.

    Example:
        >>> model = kd.DRGP(family="linear")
        >>> history = model.fit(u, y, verbose=0)
        >>> model.simulate(u_test).mean.shape
        (150, 1)
    """

    @_with_settings
    def __init__(
        self,
        *args: Any,
        limits: Any = None,
        num_data: int | None = None,
        output: str = "moments",
        name: str | None = None,
        trainable: bool = True,
        **settings: Any,
    ) -> None:
        given = inspect.signature(DRGP.__init__).bind(self, *args, **settings).arguments
        del given["self"]
        if given.get("seed", 0) is None:
            given["seed"] = random.getrandbits(31)
        super().__init__(Settings(**given), limits, num_data, output, name, trainable)
        self.optimizer = None  # which Keras's callbacks ask for

    @property
    def report(self) -> Report | None:
        """The report says what the fit chose, and what it found out about the plant."""
        return self._about.report

    @report.setter
    def report(self, value: Report | None) -> None:
        self._about.report = value

    @property
    def latent_states(self) -> LatentStates | None:
        """These are the best member's states in training, (time, hidden_layers, width). They are not saved."""
        return self._about.latent_states

    @property
    def input_names(self) -> records.Names:
        """These are the names of the input columns, if they had any."""
        return self._about.names[0]

    @property
    def output_names(self) -> records.Names:
        """These are the names of the output columns, if they had any."""
        return self._about.names[1]

    @property
    def metadata(self) -> dict[str, Any]:
        """These plain values are saved with the model. "step" is the sample time, if that is known."""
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
        time_limit: float | None = None,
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
            time_limit: Seconds, after about which it returns the best calibrated model so far. The same seed then
                need not give the same model. A first GP and the calibration take a few seconds, whatever the limit.
            **others: Refused, with advice: Keras's `epochs`, `batch_size` and the like mean nothing here.

        Returns:
            A History with one entry per stage. `loss` is the best start's, per sample.

        Raises:
            ValueError: If the records are too short, hold NaN inputs, or have an uneven clock.
            MemoryError: At once, if it would not fit in memory.
        """
        for name in others:
            instead = _INSTEAD.get(name, "See `help(DRGP.fit)`.")
            raise TypeError(
                f"`DRGP.fit` has its own recipe, and takes no `{name}`. {instead} To train on mini-batches, use it "
                "or `layers.RecurrentGP` as a layer of another model."
            )
        return fitting.fit(self, u, y, validation_data, callbacks, checkpoint, bool(verbose), time_limit)

    def simulate(
        self,
        u: Any = None,
        *,
        steps: int | None = None,
        history: Any = None,
        state: Any = None,
        propagation: str | None = None,
        input_variance: Any = None,
        input_correlation: float = 0.0,
    ) -> Simulation:
        """Predict the outputs (time, outputs) from the inputs alone, by default from the end of training.

        Args:
            u: Inputs (time, inputs) or 1-D. A model without inputs takes `steps` instead.
            steps: How far to forecast.
            history: `(u_past, y_past)`, measured just before `u`, to start anywhere. Give it two horizons or more.
            state: The `state` of an earlier result, to go on from there.
            propagation: "linearised", the exact "joint", or "diagonal", which drops the covariance between lags as
                the paper does. By default the model's own.
            input_variance: Of inputs that are themselves forecasts: one for each input, or shaped as `u`.
            input_correlation: The share of that variance which is one error that lasts throughout, as much of a
                weather forecast's does. The rest is new at each step.

        Returns:
            The `Simulation`. It warns once if any of it lies outside what training had.

        Raises:
            ValueError: If `u` has other channels or another sample time, or `state` is another model's.
            FloatingPointError: If the run overflows, as an unstable plant's does.

        Example:
            >>> first = model.simulate(u_test[20:60], history=(u_test[:20], y_test[:20]))
            >>> model.simulate(u_test[60:], state=first.state).mean.shape
            (90, 1)
        """
        return self._simulator().simulate(u, steps, history, state, propagation, input_variance, input_correlation)

    def filter(self, u: Any, y: Any, *, history: Any = None, state: Any = None, delay: int = 0) -> Simulation:
        """Predict each output one step ahead, then correct the state by its measurement.

        Args:
            u: Inputs (time, inputs), or None.
            y: Outputs (time, outputs). NaN is not measured.
            history: `(u_past, y_past)`, measured just before, to start anywhere.
            state: The `state` of an earlier result, to go on from there.
            delay: How many samples before its row each value of `y` was drawn, as for a lab's result that is logged
                when it arrives. Each row's prediction is still of the output at that row's own time.

        Returns:
            The `Simulation`, with `drift`. It warns once if that passes 1.

        Raises:
            ValueError: As `simulate` does, and if `u` and `y` are dated differently.

        Example:
            >>> model.filter(u_test, y_test).drift.shape
            (150, 1)
        """
        if check_count("delay", delay, 0):
            return origins.delayed_filter(self._simulator(), u, y, delay, history, state)
        return self._simulator().filter(u, y, history, state)

    def backtest(
        self, u: Any, y: Any, horizon: int, *, stride: int = 1, history: Any = None, state: Any = None
    ) -> Backtest:
        """From each origin of a record, filter up to it and forecast what follows, with the inputs known.

        Args:
            u: Inputs (time, inputs), or None.
            y: Outputs (time, outputs). NaN is not measured.
            horizon: The steps of each forecast.
            stride: The steps between two origins.
            history: `(u_past, y_past)`, measured just before. Without it or `state`, and unless the record's index
                follows on from training, its first samples only set the state: 20, or more with long lags.
            state: The `state` of an earlier result.

        Returns:
            The forecasts, and their scores for each horizon.

        Raises:
            ValueError: If the record is too short for one forecast.

        Example:
            >>> model.backtest(u_test, y_test, horizon=10, stride=5).mean.shape
            (25, 10, 1)
        """
        sizes = check_count("horizon", horizon), check_count("stride", stride)
        return origins.backtest(self._simulator(), self._about.rival, u, y, *sizes, history, state)

    def update(
        self,
        u: Any,
        y: Any,
        *,
        forgetting_time: float | None = None,
        history: Any = None,
        state: Any = None,
        force: bool = False,
    ) -> Update:
        """Take in new samples, without the old data and without a new search. If it fails, nothing has changed.

        Spikes are left out, with a warning, and a lasting change of gain or offset is taken over. Then Bayes's rule
        moves each member's read-out, and the shares, the calibration and the known range follow. The dynamics stay as
        they are. Rows that follow one another give the same model however they are divided into calls. Afterwards the
        model goes on from the end of these samples, and refuses its earlier states.

        Args:
            u: Inputs (time, inputs), or None.
            y: Outputs (time, outputs). NaN is not measured.
            forgetting_time: The samples over which the weight of older ones falls by e. By default none is forgotten.
            history: `(u_past, y_past)`, measured just before. Without it or `state`, the rows go on from the model's
                last sample if their dates say so, or without dates if their first values do. Otherwise the first
                of them only set the state: 20, or more with long lags.
            state: The `state` of an earlier result or update.
            force: Whether to take rows that would be refused.

        Returns:
            The `Update`: the scores on these rows before and after, what changed, and what was left out.

        Raises:
            ValueError: If nothing is measured, or the record does not fit the model. Unless forced, also for a dead
                sensor, for other units, and for dated rows that the model has seen.

        Example:
            >>> later = keras.models.clone_model(model)
            >>> later.set_weights(model.get_weights())
            >>> later.update(u_test, y_test + 2, forgetting_time=500).gain.shape
            (1,)
        """
        time = np.inf if forgetting_time is None else check_positive("forgetting_time", forgetting_time)
        return updating.update(self, self._simulator().measured(u, y), history, state, time, bool(force))

    def compact(self, tolerance: float = 0.05, *, data: Any = None) -> "DRGP":
        """Make a model with fewer members and features, for a smaller and quicker export.

        Its intervals are widened by what it loses. This model stays as it is, and neither takes the other's states.

        Args:
            tolerance: The share by which the RMSE of each output's simulation may grow.
            data: A pair `(u, y)` of records to judge it on. By default, those that the model keeps of its training.

        Returns:
            The new model. If nothing can be dropped, it is a copy.

        Raises:
            ValueError: For a model of format 1 or 2, and without `data` for one of format 3.

        Example:
            >>> len(model.compact(0.05).members)
            1
        """
        return compacting.compact(self, check_positive("tolerance", tolerance), data)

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
        """Sample whole trajectories, each through one draw of the functions, noise included.

        Args:
            u: Inputs (time, inputs) or 1-D. A model without inputs takes `steps` instead.
            count: How many.
            steps: How far to forecast.
            history: `(u_past, y_past)`, measured just before `u`, to start anywhere.
            state: The `state` of an earlier result, to go on from there.
            seed: For the draws.

        Returns:
            (count, time, outputs).

        Raises:
            ValueError: As `simulate` does.

        Example:
            >>> model.sample(u_test[:10], 50, seed=0).shape
            (50, 10, 1)
        """
        return sampling.sample(self._simulator(), u, steps, history, state, check_count("count", count), seed)

    def linearize(self, u: Any = None, *, state: Any = None, order: int | str | None = None) -> Any:
        """Return a linear model for small changes around an operating point, in your units.

        Args:
            u: The constant input (inputs,). The operating point is the steady state under it.
            state: The `state` of a result, to linearise there instead, as an integrating plant needs.
            order: "auto" or a number, for a balanced reduction, which control tools need. It counts the integrators,
                which are kept exactly, but not the dead times, which are added as further states. By default every
                member's states are kept, with a warning if they are many.

        Returns:
            A discrete `scipy.signal.StateSpace`, whose `dt` is `metadata["step"]`, or 1. It also has the operating
            point's `u0` and `y0`, each member's own system in `members` with their `shares`, the `dead_times` that
            were kept apart, and `error_bounds` (outputs, inputs): the most that the reduction changes each gain at any
            frequency. `error_bound` is the largest of those. The steady gains do not change.

        Raises:
            ValueError: If there is no steady state.

        Example:
            >>> system = model.linearize([4.0], order=2)
            >>> system.A.shape
            (2, 2)
        """
        from keras_drgp.models import control, reduction

        system = control.linearize(self._simulator(), u, state, self.metadata.get("step") or 1.0)
        return reduction.reduced(system, order, self.input_scale.numpy(), self._simulator().usual_output[1])

    def to_casadi(self) -> Any:
        """Return one step of `simulate` as a CasADi function, for model predictive control.

        Returns:
            A `casadi.Function` from (state, u) to (mean, variance, next_state). All are column vectors in your
            units, and `state` is a result's `state`.

        Raises:
            ImportError: Without the `casadi` extra.

        Example:
            >>> mean, variance, state = model.to_casadi()(model.simulate(u_test[:5]).state, u_test[5])
        """
        from keras_drgp.exports import casadi

        return casadi.step(self._simulator())

    def evaluate(self, x: Any = None, y: Any = None, *args: Any, history: Any = None, **kwargs: Any) -> Scores | Any:
        """Score a free simulation of one record.

        Args:
            x: The inputs (time, inputs), or None.
            y: The measured outputs (time, outputs).
            *args: Keras's own, for a model that was compiled as a layer.
            history: `(u_past, y_past)`, measured just before, to start anywhere.
            **kwargs: `return_dict` and `verbose`, as in Keras.

        Returns:
            The `rmse`, `nlpd` and `coverage`.

        Raises:
            TypeError: If `y` is missing.

        Example:
            >>> model.evaluate(u_test, y_test).coverage > 0.8
            True
        """
        if self.compiled and (y is None or np.ndim(x) == 3):  # as a layer, under Keras's own loop
            return super().evaluate(x, y, *args, **kwargs)
        if y is None or args or set(kwargs) - {"verbose", "return_dict"}:
            raise TypeError("`DRGP.evaluate` takes one record, as `evaluate(u, y)` or `evaluate(u, y, history=...)`.")
        scores = self._simulator().evaluate(x, y, history)
        return scores._asdict() if kwargs.get("return_dict") else scores

    def compile(self, *args: Any, **kwargs: Any) -> None:
        """Warn that compiling is not needed, since `fit` has its own optimiser and loss."""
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
        """Return the constructor's arguments, for scikit-learn's `clone`."""
        settings = {field.name: getattr(self.settings, field.name) for field in dataclasses.fields(Settings)}
        return settings | {
            "limits": self._about.limits,
            "num_data": self.num_data,
            "output": self.output_form,
            "name": self.name,
            "trainable": self.trainable,
        }

    def set_params(self, **settings: Any) -> "DRGP":
        """Change settings of a model that has not been fitted, as scikit-learn does after `clone`."""
        Limits.of(limits := settings.pop("limits", self._about.limits))
        changed = dataclasses.replace(self.settings, **settings)
        if self.built:
            raise ValueError("A fitted DRGP keeps its settings. Change those of `sklearn.base.clone(model)`.")
        self._about.limits = limits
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
        """Write the model so that it runs without this package, whole or not at all.

        Args:
            filepath: A name that ends in ".onnx", or in ".c", which gets a ".h" beside it. Anything else is a
                SavedModel's version folder, such as "saved_models/oven/1", or a URL that `tf.io.gfile` reaches.
            format: With "onnx_plain", "onnx" or "c", a name that lacks its suffix is refused. Otherwise the suffix
                decides. "onnx_plain" has no optional inputs, which many runtimes refuse.
            verbose: Whether to say where it went.
            overwrite: Whether to replace an export that is there. A running server never loads a version again.

        Raises:
            FileExistsError: If one is there, and `overwrite` is not set.
            ValueError: For another format.

        Example:
            >>> model.export("plant.c")
        """
        from keras_drgp import exports  # which is above this level, and so waits until it is needed

        exports.export(self, filepath, format=format, overwrite=overwrite)
        if verbose:
            print(f"Exported {filepath}")
