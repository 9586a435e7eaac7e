"""A modal member: its weights, the same as a stack for the engine's one step, and its mean over a whole sequence.

The weights are named "model/…" for the linear model, which is held, "first/…" and "second/…" for the banks, and
"inner/…" and "outer/…" for the GPs. The outputs are the linear model's plus a correction in units of its errors.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_drgp.common.wiring import Modal
from keras_drgp.maths import convolution, gp, initial, pointwise
from keras_drgp.maths.convolution import System
from keras_drgp.maths.initial import Values, layer

BANKS, GPS = ("first", "second"), ("inner", "outer")
_LINEAR_WEIGHTS = ("drive", "read", "direct", "skip")
_PRECISION = 3.0  # of the prior on those, which start at about a third of unit size
# A mode's drive is scaled by its leak to this power: 1 would suit inputs that stay, and 1/2 white ones.
_GAIN = 0.75
_NO_NOISE = np.log(1e-12)


def initial_values(arch: Modal, longest: float, rng: np.random.Generator, feedthrough: Any = 1.0) -> Values:
    """Banks whose time constants run from one sample to the `longest`, and GPs and a linear model at zero."""
    modes, outputs, inputs, order = arch.modes, arch.outputs, arch.inputs, arch.order
    signals = arch.stages[1].units
    channels = signals - outputs
    values = {
        "model/a": np.zeros((order, order)),
        "model/b": np.zeros((inputs + 1, order)),
        "model/c": np.zeros((order, outputs)),
        "model/d": np.zeros((inputs + 1, outputs)),
        "model/log_process_variance": np.full(order, _NO_NOISE),
        "model/error_scale": np.ones(outputs),
        "model/feedthrough": feedthrough * np.ones(inputs),
    }
    for name, columns in zip(BANKS, (inputs, inputs + signals), strict=True):
        rate = -np.log(max(longest, 2.0)) * (np.arange(modes) + rng.uniform(size=modes)) / modes
        values |= {
            f"{name}/log_rate": rate,
            f"{name}/log_turn": np.where(np.arange(modes) % 2, rng.uniform(rate, np.log(2)), rate - np.log(2)),
            f"{name}/drive": rng.normal(size=(columns, modes)) / np.sqrt(max(columns, 1)),
            f"{name}/read": 0.5 * rng.normal(size=(2 * modes, channels)) / np.sqrt(modes),
            f"{name}/direct": 0.5 * rng.normal(size=(columns, channels)) / np.sqrt(max(columns, 1)),
        }
    for name, units in zip(GPS, (channels, outputs), strict=True):
        p = initial.random_gp(arch.spec, arch.num_features, signals, units, rng)
        p["weight_mean"][:] = 0
        p["skip"] = np.eye(signals + 1, units, -outputs) * (name == "inner")
        values |= {f"{name}/{key}": value for key, value in p.items()}
    values["inner/log_noise_variance"][:] = _NO_NOISE
    return values


def learned(values: dict[str, Any]) -> list[str]:
    """The names of the weights that move the mean in training."""
    moving = (*_LINEAR_WEIGHTS, "log_rate", "log_turn", "weight_mean", "spectral_mean", "log_lengthscales", "phases")
    return [name for name in values if name.partition("/")[2] in moving]


def penalty(values: dict[str, Any]) -> tf.Tensor:
    """The negative log prior of the linear weights outside the linear model, less a constant."""
    squares = (tf.reduce_sum(tf.square(x)) for name, x in values.items() if name.endswith(_LINEAR_WEIGHTS))
    return _PRECISION * sum(squares) / 2


def _blocks(rows: list[list[Any]], heights: list[int], widths: list[int]) -> tf.Tensor:
    """A matrix from its blocks, with None for one of zeros."""
    filled = [
        [np.zeros((height, width)) if x is None else x for x, width in zip(row, widths, strict=True)]
        for row, height in zip(rows, heights, strict=True)
    ]
    return tf.concat([tf.concat([tf.convert_to_tensor(x, tf.float64) for x in row], 1) for row in filled], 0)


def _bank(p: gp.Parameters, feedthrough: tf.Tensor) -> System:
    """Each mode is a decaying rotation, which is stable whatever its weights."""
    rate, turn = tf.exp(p["log_rate"]), tf.exp(p["log_turn"])
    cos, sin = (tf.linalg.diag(tf.exp(-rate) * wave(turn)) for wave in (tf.cos, tf.sin))
    a = tf.concat([tf.concat([cos, sin], 1), tf.concat([-sin, cos], 1)], 0)
    b = tf.pad(p["drive"] * (1e-12 - tf.math.expm1(-rate)) ** _GAIN, [[0, 1], [0, rate.shape[0]]])
    allowed = tf.pad(feedthrough, [[0, p["direct"].shape[0] - feedthrough.shape[0]]], constant_values=1)
    return System(a, b, 2 * p["read"], tf.pad(allowed[:, None] * p["direct"], [[0, 1], [0, 0]]))


def _systems(arch: Modal, values: dict[str, Any]) -> tuple[System, System]:
    """The linear model beside the first bank, and the second bank, which passes the model's outputs on."""
    model = layer(values, "model")
    first, second = (_bank(layer(values, name), model["feedthrough"]) for name in BANKS)
    states, signals = [arch.order, 2 * arch.modes], [arch.outputs, first.c.shape[1]]
    both = System(
        _blocks([[model["a"], None], [None, first.a]], states, states),
        tf.concat([model["b"], first.b], 1),
        _blocks([[model["c"], None], [None, first.c]], states, signals),
        tf.concat([model["d"], first.d], 1),
    )
    passed = np.eye(second.d.shape[0], arch.outputs, -arch.inputs)
    return both, second._replace(c=tf.pad(second.c, [[0, 0], [arch.outputs, 0]]), d=tf.concat([passed, second.d], 1))


def _processes(arch: Modal, values: dict[str, Any]) -> list[gp.Parameters]:
    """Both GPs, with the linear model's outputs passing through."""
    inner, outer = (layer(values, name) for name in GPS)
    count, scale = arch.outputs, values["model/error_scale"]
    passing = np.eye(inner["skip"].shape[0], count)
    inner |= {
        "linear": tf.concat([passing, inner.pop("skip")], 1),
        "weight_mean": tf.pad(inner["weight_mean"], [[0, 0], [count, 0]]),
        "weight_scale": tf.pad(inner["weight_scale"], [[count, 0], [0, 0], [0, 0]]),
        "log_noise_variance": tf.pad(inner["log_noise_variance"], [[count, 0]], constant_values=_NO_NOISE),
    }
    outer |= {
        "linear": passing + scale * outer.pop("skip"),
        "weight_mean": scale * outer["weight_mean"],
        "weight_scale": scale[:, None, None] * outer["weight_scale"],
    }
    return [inner, outer]


def stack(arch: Modal, values: dict[str, Any]) -> list[gp.Parameters]:
    """The parameters of each of the architecture's stages."""
    values = {name: tf.convert_to_tensor(value) for name, value in values.items()}
    (first, second), (inner, outer) = _systems(arch, values), _processes(arch, values)

    def stage(inputs: tf.Tensor, state: tf.Tensor, noise: tf.Tensor) -> gp.Parameters:
        linear = tf.concat([inputs[:-1], state, inputs[-1:]], 0)
        columns, units = linear.shape[0] - 1, linear.shape[1]
        empty = {"spectral_mean": np.zeros((0, columns)), "phases": np.zeros(0), "weight_mean": np.zeros((0, units))}
        noise = tf.pad(noise, [[0, units - noise.shape[0]]], constant_values=_NO_NOISE)
        p = gp.plain(0, columns) | empty | {"linear": linear, "log_noise_variance": noise}
        return {name: tf.convert_to_tensor(value) for name, value in p.items()}

    process = values["model/log_process_variance"]
    return [
        stage(tf.concat([first.b, first.d], 1), tf.concat([first.a, first.c], 1), process),
        inner,
        stage(tf.concat([second.d, second.b], 1), tf.concat([second.c, second.a], 1), process[:0]),
        outer,
    ]


class Parallel(NamedTuple):
    """What a parallel run found."""

    mean: tf.Tensor  # (B, T, outputs)
    state: tf.Tensor  # the last, (B, S); its signals are zero, since each step writes them before it reads them
    variance: Any  # if asked for, what both GPs' doubt adds at unit gain, averaged over the outputs, (B, T)


def run(
    arch: Modal, values: dict[str, Any], known: tf.Tensor, state: tf.Tensor, counts: Any = None, doubt: bool = False
) -> Parallel:
    """The mean for delayed inputs (B, T, inputs), in their type. The state is the one after `counts` (B,) steps."""
    (first, second), (batch, steps) = _systems(arch, values), tf.unstack(tf.shape(known)[:2])
    variances = []

    def through(name: str, x: tf.Tensor) -> tf.Tensor:
        own = {key: value[None] for key, value in layer(values, name).items() if doubt or key != "weight_scale"}
        g = gp.predictor(arch.spec, own | {"linear": own["skip"]}, conditional=False)
        g = tf.nest.map_structure(lambda each: tf.cast(each, x.dtype) if tf.is_tensor(each) else each, g)
        rows = tf.reshape(x, [1, -1, x.shape[-1]])
        found = pointwise.at_point(g, rows) if doubt else pointwise.mean_rule(g)(pointwise.Query(rows))
        if doubt:
            variances.append(tf.linalg.diag_part(found.rest) + (0.0 if found.gap is None else found.gap))
        units = found.mean.shape[-1]
        return tf.ensure_shape(tf.reshape(found.mean, [batch, steps, units]), [*known.shape[:2], units])

    signals, early = convolution.response(first, known, state[:, : arch.signals.start], counts)
    linear, scale = signals[..., : arch.outputs], tf.cast(values["model/error_scale"], known.dtype)
    inputs = tf.concat([known, linear, through("inner", signals)], -1)
    signals, late = convolution.response(second, inputs, state[:, arch.signals.stop :], counts)
    mean, variance = linear + scale * through("outer", signals), None
    if doubt:
        total = tf.reduce_mean(variances[0], -1, keepdims=True) + variances[1]
        variance = tf.reshape(tf.reduce_mean(tf.square(scale) * total, -1), [batch, steps])
    return Parallel(mean, tf.concat([early, tf.zeros_like(state[:, arch.signals]), late], 1), variance)
