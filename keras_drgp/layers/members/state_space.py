"""A linear state-space model with a GP on top."""

from dataclasses import replace
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_drgp.common.checks import check_count
from keras_drgp.common.kernels import KERNELS
from keras_drgp.common.settings import Settings
from keras_drgp.common.spec import Spec
from keras_drgp.common.wiring import Architecture, StateSpace
from keras_drgp.layers.members.base import Member
from keras_drgp.maths import gp, linalg
from keras_drgp.maths.initial import Values
from keras_drgp.recipes import fitting
from keras_drgp.training.candidate import Candidate

_ORDER = 4  # of a layer that is not adapted
_POLES = (0.5, 0.95)  # likewise, from the first state to the last
_TRAINED = ("linear", "weight_mean", "spectral_mean", "phases")
_LEAST_LEAK = 1e-3  # an integrator has none, but its weights must still move


@keras.saving.register_keras_serializable("keras_drgp")
class StateSpaceGP(Member):
    """A linear state-space model with a GP in its transition and read-out takes the place of `LSTM` and `Dense`.

    Call `adapt(u, y)` first: it finds the order, the dead times and the weights as `DRGP` does. All of them then
    train on in steps that are scaled to its errors and to the slowest pole, and no step can make it unstable. It suits
    plants whose nonlinearity is inside a loop, such as friction. Time runs one step after another.

    Args:
        units: The number of outputs.
        order: The dimension of the state. By default `adapt` chooses it; without `adapt` it is 4.
        num_features: The cosine features of each GP. `adapt` takes at most 30, and leaves their weights at zero
            if they do not help.
        kernel: "squared_exponential", "matern12", "matern32", "matern52" or "rational_quadratic".
        num_data: The number of measured training samples, which weighs the prior against them. By default those
            that `adapt` saw, or else 1,000.
        seed: For the starting values. By default they follow `keras.utils.set_random_seed`.
        output: "mean" for an ordinary tensor (batch, time, units), "pair" for (mean, variance), which the next GP
            layer takes, or "moments" for the packed (batch, time, units, 3) that `kd.losses.GaussianNLL` takes.
        return_sequences: Whether to return every step, or the last.
        return_state: Whether to return the two states after the output.
        stateful: Whether each batch starts from the states that the last one ended in.
        go_backwards: Whether to take the sequence from its end, and return the outputs in that order.
        zero_output_for_mask: Whether a masked step gives zero instead of the output before it.
        **kwargs: `name`, `trainable`, and `dtype` for the output.

    Call arguments:
        inputs: (batch, time, channels), or a (mean, variance) pair of those.
        initial_state: The states that `return_state` gave.
        mask: (batch, time). A masked step leaves the states alone.
        measured: Outputs (batch, time, units) that correct the state after each step, with NaN where there is none.

    Raises:
        ValueError: For an argument out of range, or inputs of another shape than it was built for.

    Example:
        >>> layer = kd.layers.StateSpaceGP(1, order=2)
        >>> layer.adapt(u, y)
        >>> keras.Sequential([keras.Input((None, 1)), layer]).output_shape
        (None, None, 1)
    """

    family = "state_space"

    def __init__(
        self,
        units: int = 1,
        *,
        order: int | None = None,
        num_features: int = 30,
        kernel: str = "squared_exponential",
        num_data: int | None = None,
        seed: int | None = None,
        output: str = "mean",
        return_sequences: bool = True,
        return_state: bool = False,
        stateful: bool = False,
        go_backwards: bool = False,
        zero_output_for_mask: bool = False,
        **kwargs: Any,
    ) -> None:
        options = return_sequences, return_state, stateful, go_backwards, zero_output_for_mask
        super().__init__(units, num_data, seed, *options, output=output, **kwargs)
        self.order = None if order is None else check_count("order", order)
        self.num_features, self.kernel = check_count("num_features", num_features), kernel
        if Spec(kernel=kernel).periodic:
            raise ValueError("StateSpaceGP learns its frequencies, and has no periodic kernel. Use another.")

    @classmethod
    def arguments_for(cls, arch: Architecture, settings: Settings) -> dict[str, Any]:
        """Return the arguments that name the member's kernel."""
        return {"kernel": settings.kernel}

    def wiring(self, inputs: int) -> Architecture:
        """Return the wiring before `adapt`, which has no dead times."""
        return StateSpace.of((0,) * inputs, self.units, self.order or _ORDER, self.num_features)

    def random_values(self, arch: Architecture, rng: np.random.Generator) -> Values:
        """Draw leaky integrators of a mix of the inputs, and small GPs."""
        values: Values = {}
        count, poles = arch.num_features, np.linspace(*_POLES, arch.width)
        for index, stage in enumerate(arch.stages):
            columns, units = stage.columns, stage.units
            linear = np.vstack([rng.normal(size=(columns, units)) / np.sqrt(columns), np.zeros(units)])
            if stage.writes is not None:
                linear *= np.sqrt(1 - poles)
                linear[arch.inputs : -1] = np.diag(poles)
            spread = np.sqrt(KERNELS[self.kernel].prior_variances(count, rng) / columns)
            p = {
                "spectral_mean": spread[:, None] * rng.normal(size=(count, columns)),
                "phases": rng.uniform(0, 2 * np.pi, count),
                "log_noise_variance": np.full(units, np.log(1e-2 if stage.writes is None else 1e-4)),
                "linear": linear,
                "weight_mean": 0.02 * rng.normal(size=(count, units)),
                "directions": np.zeros((columns + 1 + count, units, arch.directions)),
            }
            values |= {f"{index}/{name}": value for name, value in p.items()}
        return values

    def derived(self, arch: Architecture, values: Values) -> Values:
        """Return how large the poles may be, above 1 only for an unstable plant, and how slow the slowest is."""
        radius = np.abs(np.linalg.eigvals(values["0/linear"][arch.inputs : -1])).max()
        return {"own/radius": np.maximum(radius, 1.0), "own/leak": np.maximum(1 - radius, _LEAST_LEAK)}

    def step_sizes(self, values: dict[str, Any]) -> dict[str, Any]:
        """Return the step sizes. After `adapt`, a unit of any change moves the outputs by about their errors."""
        identified = values["own/samples"] > 0
        noise = tf.maximum(tf.exp(tf.reduce_mean(values["1/log_noise_variance"]) / 2), values["own/error"])
        sizes = tf.where(identified, noise * values["own/leak"], 0.3), tf.where(identified, noise, 1.0)
        found = {f"{index}/{name}": sizes[index] for index in range(2) for name in _TRAINED}
        found |= {f"{index}/log_noise_variance": 1.0 for index in range(2)}
        return {name: size for name, size in found.items() if np.prod(values[name].shape)}

    def stack(self, values: dict[str, tf.Tensor]) -> list[gp.Parameters]:
        """Return the parameters of each stage, with the transition's poles inside their limit."""
        transition, readout = super().stack(values)
        inputs, own, bias = tf.split(transition["linear"], [self.arch.inputs, self.arch.width, 1])
        transition["linear"] = tf.concat([inputs, linalg.stable(own, values["own/radius"]), bias], 0)
        for p in (transition, readout)[: 2 * (not self.arch.directions)]:
            del p["directions"]
        return [gp.plain(*p["spectral_mean"].shape) | p for p in (transition, readout)]

    def kl(self, values: dict[str, tf.Tensor]) -> tf.Tensor:
        """Return the divergence from a standard normal prior on each change."""
        return sum(tf.reduce_sum(tf.square(x)) for name, x in self.changes().items() if name.endswith(_TRAINED)) / 2

    def identified(self, task: fitting.Task) -> tuple[Candidate, Values]:
        """Return the member that the recipe finds. A linear one gets GPs of zero weight, for training to use."""
        member, own = super().identified(task)
        if member.arch.num_features:
            return member, own
        arch = replace(member.arch, num_features=self.num_features)
        fresh, values = self.random_values(arch, self.generator()), dict(member.values)
        for index in range(2):
            values |= {f"{index}/{name}": fresh[f"{index}/{name}"] for name in ("spectral_mean", "phases")}
            values[f"{index}/weight_mean"] = 0 * fresh[f"{index}/weight_mean"]
            values[f"{index}/directions"] = np.pad(
                values[f"{index}/directions"], [(0, self.num_features), (0, 0), (0, 0)]
            )
            values |= {
                f"{index}/{name}": x for name, x in gp.plain(self.num_features, arch.stages[index].columns).items()
            }
        values["1/spectral_mean"][:, : arch.inputs] *= member.origin.plant.direct
        return replace(member, arch=arch, values=values), own

    def settings(self) -> Settings:
        """Return the settings of a search for the best of three starts."""
        sizes: dict[str, Any] = {"num_features": self.num_features, "latent_width": self.order}
        return Settings(family=self.family, restarts=3, seed=self.seed or 0, kernel=self.kernel, **sizes)

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that rebuild this layer, with its wiring and the format version."""
        return super().get_config() | {name: getattr(self, name) for name in ("order", "num_features", "kernel")}
