"""The ready-made mixture: modal members and GP-LSTMs, beside the linear model that `adapt` finds."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_drgp.common import records
from keras_drgp.common.checks import check_count
from keras_drgp.common.spec import Spec
from keras_drgp.common.wiring import Hybrid
from keras_drgp.layers import adapting, callers, plain, tail, terms
from keras_drgp.layers.base import Moments
from keras_drgp.layers.members.weights import UNITS, MemberWeights
from keras_drgp.layers.mixing import Mixing, mixing_weights
from keras_drgp.maths import hybrid
from keras_drgp.maths.initial import Values
from keras_drgp.recipes import linear_start
from keras_drgp.training import modal

_LONGEST = 100.0  # samples, for the slowest mode of a layer that is not adapted
_SIZES = ("modal_members", "lstm_members", "lstm_units", "gates", "num_features")
_STEP = 2.0  # by which a unit of change moves a weight, so that Adam at 0.01 suits it as it does an LSTM


def _steadied(rows: tf.Tensor, squares: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return members' weights (K, ·) as they are, and zeros (K,) for their terms of the loss.

    Each row's gradient is divided by that member's mean squared error, and cut to a norm of 1. So training does not
    depend on units or slow down as the errors fall, and one member's spike moves no other. The zeros' gradient is
    whatever factor is on the whole loss, as under mixed precision, which the rows keep.
    """

    @tf.custom_gradient
    def watched(rows: tf.Tensor) -> tuple[Any, Callable[..., Any]]:
        def backward(d_rows: tf.Tensor, d_terms: tf.Tensor) -> tf.Tensor:
            factor = tf.where(d_terms > 0, d_terms, 1)[:, None]
            return factor * tf.clip_by_norm(d_rows / (factor * squares[:, None]), 1.0, 1)

        return (tf.identity(rows), tf.zeros_like(squares)), backward

    return watched(rows)


@keras.saving.register_keras_serializable("keras_drgp")
class HybridGP(Mixing, MemberWeights):
    """This mixture of unlike members takes the place of `LSTM` and `Dense`, with error bars from `kd.predict`.

    Its members are `ModalGP`s, LSTMs under a GP each, and the linear model that `adapt` finds. They fail on
    different plants. Under `loss="mse"` each trains on its own error, as in a `Mixture`.

    Call `adapt` before training, and `kd.calibrate` on held-out data after it. That sets the members' shares, which
    **moves the mean**, and then the width of the error bars.

    Args:
        units: The number of outputs. For several steps ahead, it is their number times that of the channels.
        return_sequences: Whether to return every step, as a simulation of records does, or one row for each window.
        num_data: The number of measured training steps, or of windows, which weighs the prior against them. By
            default those that `adapt` saw, or else 1,000.
        modal_members: The members that are banks of modes, as in `ModalGP`. They have no loop over time.
        lstm_members: The members that are LSTMs.
        lstm_units: The size of each of those.
        gates: The gated states in each of their banks. About 6 are worth their time where there are no LSTMs.
        num_features: The cosine features of each GP, or its inducing points for "nystrom".
        variant: "ss", "vss", "ss-ip1", "vss-ip1", "ss-ip2", "vss-ip2" or "nystrom".
        kernel: "squared_exponential" or "spectral_mixture"; for "ss" and "vss" also "matern12", "matern32",
            "matern52" or "rational_quadratic".
        seed: For the starting values. By default they follow `keras.utils.set_random_seed`.
        return_state: Whether to return its one state after the output.
        stateful: Whether each batch starts from the state that the last one ended in.
        go_backwards: Whether to take the sequence from its end, and return the outputs in that order.
        zero_output_for_mask: Whether a masked step gives zero instead of the output before it.
        **kwargs: `name`, `trainable`, and `dtype` for the output.

    Call arguments:
        inputs: (batch, time, channels).
        initial_state: The state that `return_state` gave.
        mask: (batch, time). A masked step leaves the state alone.

    Attributes:
        shares: A weight with one number for each modal member, each LSTM, and last the linear model.

    Raises:
        ValueError: For an argument out of range, or inputs of another shape than it was built for or adapted to.

    Example:
        >>> windows = kd.windows(u, y, past=16, ahead=4)
        >>> layer = kd.layers.HybridGP(4)
        >>> layer.adapt(windows)
        >>> keras.Sequential([keras.Input((20, 3)), layer, keras.layers.Reshape((4, 1))]).output_shape
        (None, 4, 1)
    """

    def __init__(
        self,
        units: int,
        return_sequences: bool = False,
        num_data: int | None = None,
        *,
        modal_members: int = 2,
        lstm_members: int = 4,
        lstm_units: int = 32,
        gates: int = 0,
        num_features: int = modal.FEATURES,
        variant: str = "ss",
        kernel: str = "squared_exponential",
        seed: int | None = None,
        return_state: bool = False,
        stateful: bool = False,
        go_backwards: bool = False,
        zero_output_for_mask: bool = False,
        **kwargs: Any,
    ) -> None:
        options = return_sequences, return_state, stateful, go_backwards, zero_output_for_mask
        super().__init__(*options, output="mean", seed=seed, **kwargs)
        self.units, self.spec = check_count("units", units), Spec(variant, kernel)
        self.num_data = None if num_data is None else check_count("num_data", num_data)
        self.modal_members = check_count("modal_members", modal_members, 0)
        self.lstm_members = check_count("lstm_members", lstm_members, 0 if self.modal_members else 1)
        self.lstm_units, self.gates = check_count("lstm_units", lstm_units), check_count("gates", gates, 0)
        self.num_features = check_count("num_features", num_features)

    def wiring(self, inputs: int) -> Hybrid:
        """Return the wiring before `adapt`, which has no linear model."""
        sizes = {name: getattr(self, name) for name in _SIZES} | {"modes": modal.MODES, "channels": modal.CHANNELS}
        return Hybrid(self.spec, inputs, self.units, delays=(0,) * inputs, **sizes)

    def random_values(self, arch: Hybrid, rng: np.random.Generator) -> Values:
        """Draw random members that suit standardised data."""
        return hybrid.initial_values(arch, _LONGEST, np.zeros(arch.members - 1, bool), rng)

    def blank(self, arch: Hybrid) -> Values:
        """Return arrays with units of 1, a linear model of zero, and a start at rest."""
        inputs, order, width = arch.inputs, arch.order, arch.width
        units = np.zeros(inputs), np.ones(inputs), np.zeros(width), np.ones(width)
        shapes = {"a": (order, order), "b": (inputs + 1, order), "c": (order, width), "d": (inputs + 1, width)}
        scales: Values = {"model/error_scale": np.ones((arch.ahead, width))}
        if arch.length:
            shapes = {"window": (arch.length * inputs + 1, arch.outputs)}
            scales["model/change_scale"] = np.ones(inputs + width)
        return (
            self.random_values(arch, np.random.default_rng(0))
            | {f"model/{name}": np.zeros(shape) for name, shape in shapes.items()}
            | scales
            | dict(zip(UNITS, units, strict=True))
            | {"own/start": np.zeros(sum(arch.state_sizes[:2])), "own/samples": np.zeros(())}
        )

    def output_weights(self) -> Values:
        """Return a mixture's weights.

        The linear model has no share yet, since its errors would hide others' progress.
        """
        trained = self.arch.members - 1
        return mixing_weights(trained + 1, self.units) | {"shares": np.append(np.full(trained, 1 / trained), 0)}

    def step_sizes(self, values: dict[str, Any]) -> dict[str, Any]:
        """Return the step size of the one matrix that trains in each kind of member."""
        return {f"{kind}/trained": _STEP for kind in hybrid.counts_of(self.arch)}

    def relative_error(self) -> float:
        """Return the linear model's error, in deviations of the outputs."""
        return float(self.held("model/error_scale").min())

    def window_length(self) -> int:
        """Return the length of the windows that the layer was adapted to."""
        return 0 if self.arch is None else int(self.arch.length)

    def sequence_shape(self, shape: Any) -> tuple[Any, ...]:
        """Check the input's shape. A layer that is adapted to windows takes no other length, and is not stateful."""
        found, length = super().sequence_shape(shape), self.window_length()
        if length and found[1] not in (None, length):
            raise ValueError(f"Layer '{self.name}' is adapted to windows of {length} steps, but got {found[1]}.")
        if length:
            self._check_takes_windows()
        return found

    def _check_takes_windows(self) -> None:
        if self.stateful or self.return_sequences:
            raise ValueError(
                f"Layer '{self.name}' cannot be stateful or return sequences on windows, each of which stands alone. "
                "Create it without those, or adapt it to records with `return_sequences=True`."
            )

    def state_sizes(self) -> list[int]:
        """Return the size of the one state, which holds those of all members."""
        return [sum(self.arch.state_sizes)]

    def _state_shapes(self, batch: int | None) -> list[tuple[Any, ...]]:
        return [(batch, None)]  # `adapt` may yet change it

    def get_initial_state(self, batch_size: Any) -> list[tf.Tensor]:
        """Return the state that the layer starts from, (batch_size, size)."""
        (size,) = self.state_sizes()
        start = tf.pad(self._held["own/start"], [[0, sum(self.arch.state_sizes[2:])]])
        return [tf.ensure_shape(tf.broadcast_to(start, [batch_size, size]), [None, size])]

    def run(
        self, inputs: Any, states: list[tf.Tensor], counts: Any, measured: Any, training: bool | None
    ) -> tuple[Moments, list[tf.Tensor]]:
        """Return each member's moments (B, T, K, units) in the user's units, or only those of the last step.

        The variance is the function's alone.
        """
        if measured is not None or isinstance(inputs, (list, tuple)):
            raise ValueError(
                f"Layer '{self.name}' takes one ordinary tensor. To use measured outputs, make them inputs, as "
                "`kd.windows(u, y, past=32, ahead=12)` does."
            )
        arch, values = self.arch, self.values()
        x = tf.ensure_shape(self.split(inputs, arch.inputs)[0], [None, arch.length or None, arch.inputs])
        centre, scale, output_centre, output_scale = map(values.get, UNITS)
        if self.learns(training):
            weights, prior = self._with_prior(values, x)
        else:
            weights, prior = hybrid.unpacked(arch, values), None
        found = hybrid.run(
            arch,
            values,
            weights,
            (x - centre) / scale,
            states[0],
            counts,
            dtype="float64" if self.output_dtype() == "float64" else "float32",
            every_step=self.return_sequences,
            with_variance=self.learns(training) or plain.wants_variances(),
            compiled=callers.may_compile(training),
        )

        def in_rows(series: Any) -> Any:
            if self.return_sequences:
                return series
            return tf.reshape(tf.transpose(series, [0, 2, 1, 3]), [-1, 1, arch.members, self.units])

        mean = in_rows(output_centre + output_scale * found.mean)
        variance = None if found.variance is None else in_rows(tf.square(output_scale) * found.variance)
        return Moments(mean, variance, self._noise(values), prior=prior), [found.state]

    def _gain(self, x: tf.Tensor) -> tf.Tensor:
        """Return how many times each squared error counts in the loss, for inputs or members' means (B, T, ...)."""
        steps = [x.shape[1] or tf.shape(x)[1]] if self.return_sequences else []
        return tail.squared_gain(self, tf.zeros([1, *steps, self.units]))

    def _with_prior(self, values: dict[str, tf.Tensor], x: tf.Tensor) -> tuple[dict[str, Any], tf.Tensor]:
        """Return the members' weights for training, and each one's KL per sample, weighed as `layers.plain` says."""
        arch, samples, steadied, zeros = self.arch, values["own/samples"], {}, []
        squares, counts = tf.reduce_mean(self._gain(x) * self._noise(values), -1), hybrid.counts_of(arch)
        for kind, own in zip(counts, tf.split(squares[:-1], list(counts.values())), strict=True):
            steadied[f"{kind}/trained"], zero = _steadied(values[f"{kind}/trained"], own)
            zeros.append(zero)
        weights = hybrid.unpacked(arch, values | steadied)
        count = self.num_data or tf.where(samples > 0, samples, terms.NOMINAL_NUM_DATA)
        prior = 2 * squares * hybrid.kl(arch, weights) / (arch.width * count)
        return weights, prior + tf.concat([*zeros, np.zeros(1)], 0)

    def _noise(self, values: dict[str, tf.Tensor]) -> tf.Tensor:
        """Return the noise.

        Until it is learned, it is the linear model's error, or the outputs' variance for a member without that.
        """
        corrects = tf.pad(values["own/corrects"], [[0, 1]], constant_values=1)[:, None, None]
        deviation = values["own/output_scale"] * tf.where(corrects > 0, values["model/error_scale"], 1)
        return self.noise(tf.reshape(tf.square(deviation), [self.arch.members, self.units]))

    def add_terms(self, found: Moments, mask: Any, training: bool | None) -> None:
        """Add nothing here, since the terms follow the output, whose noise weighs them."""

    def emit(self, found: Moments, inputs: Any, mask: Any, training: bool | None) -> Any:
        """Return the members' mean. In training, each one's doubt and prior are added to the loss."""
        own_terms = tf.zeros(self.arch.members, tf.float64)
        if self.learns(training):
            doubts = tf.reduce_mean(self._gain(found.mean) * found.variance, -1)
            own_terms = terms.masked_mean(doubts, mask, [0, 1] if self.return_sequences else [0]) + found.prior
        variances = found.variance + found.noise if plain.wants_variances() else None
        return self.mixed(found.mean, variances, own_terms, mask, training)

    def adapt(self, u: Any, y: Any = None, *, mask: Any = None) -> None:
        """Learn the data's units, find the linear model, and start the members afresh. Call it before training.

        With `return_sequences=False` the data are windows, and the linear model is penalised least squares on a whole
        window. Every member corrects it, in units of its errors. Two thirds of them read only the changes within a
        window, in case the levels drift. The layer then takes windows of that length alone, and cannot be stateful. If
        a channel flags a window's last steps, as `kd.windows(..., ahead=)` has it, each of those steps gives its own
        part of the outputs.

        With `return_sequences=True` the data are records, and the linear model is a state space with its dead times.
        Half of the modal members correct it, and the other members do without it, in case it misleads. A sequence
        starts as the records did on average.

        Args:
            u: Windows (windows, time, channels). Or one record (time, channels), a list of them, or an array
                (records, time, channels). Or a batched dataset of inputs, outputs and perhaps sample weights.
            y: For windows, one row of `units` outputs each, which is flattened if it has more axes. For records,
                (time, units) each. NaN is a missing measurement.
            mask: (sequences, time), which is false for the steps that only pad an array of three axes.

        Raises:
            ValueError: If there is too little data, or it has other shapes than the layer takes.
        """
        channels = self.arch and self.arch.inputs, self.units
        if self.return_sequences:
            found = adapting.as_records(u, y, mask, channels)
            inputs = [each[::-1] if self.go_backwards else each for each in found.u]
            start = linear_start.of_records(records.Records(inputs, found.y))
        else:
            self._check_takes_windows()
            (x, y, mask), count = adapting.as_windows(u, y, mask, channels)
            order = slice(None, None, -1 if self.go_backwards else 1)
            start = linear_start.of_windows(x[:, order], y, mask[:, order], count)
        self.take(start)

    def take(self, start: linear_start.Start, corrects: Any = None) -> None:
        """Start from a linear model, which the members that `corrects` marks go on to correct."""
        arch = replace(self.wiring(len(start.units[0])), **start.wiring)
        if corrects is None:
            corrects = np.arange(arch.members - 1) < (arch.members if arch.length else arch.modal_members / 2)
        values = hybrid.initial_values(arch, start.longest, corrects, self.generator())
        self.adopt(arch, values | start.values | dict(zip(UNITS, start.units, strict=True)))
        self.check_precision()

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that rebuild this layer, with its wiring and the format version."""
        config = {name: x for name, x in super().get_config().items() if name not in ("output", "moments_input")}
        own = {name: getattr(self, name) for name in ("units", "num_data", *_SIZES)}
        return config | own | {"variant": self.spec.variant, "kernel": self.spec.kernel}
