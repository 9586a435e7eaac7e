"""A modal member: its weights, the same as a stack for the engine's one step, and its mean over a whole sequence.

The weights are named "model/…" for the linear model, which is held, "first/…" and "second/…" for the banks, and
"inner/…" and "outer/…" for the GPs. Gated states have "first_gate/…" and "second_gate/…", whose weights are point
estimates: uncertainty passes through them, but none starts there. The outputs are the linear model's plus a correction
in units of its errors.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_drgp.common.spec import Spec
from keras_drgp.common.wiring import Modal
from keras_drgp.maths import convolution, gates, gp, initial, pointwise
from keras_drgp.maths.convolution import System
from keras_drgp.maths.initial import Values, layer

BANKS, GPS, GATES = ("first", "second"), ("inner", "outer"), ("first_gate", "second_gate")
_LINEAR_WEIGHTS = ("drive", "read", "direct", "skip")
_PRECISION = 3.0  # of the prior on those, which start at about a third of unit size
# A mode's drive is scaled by its leak to this power: 1 would suit inputs that stay, and 1/2 white ones.
_GAIN = 0.75
_NO_NOISE = np.log(1e-12)


def initial_values(arch: Modal, longest: float, rng: np.random.Generator, feedthrough: Any = 1.0) -> Values:
    """Draw banks whose time constants run from one sample to the `longest`, with GPs and a linear model at zero."""
    modes, outputs, inputs, order = arch.modes, arch.outputs, arch.inputs, arch.order
    signals = arch.signals.stop - arch.signals.start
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
    if arch.gates:
        for name, columns in zip(GATES, (inputs, inputs + signals), strict=True):
            p = _initial_gates(arch, columns, channels, longest, rng)
            values |= {f"{name}/{key}": value for key, value in p.items()}
    return values


def _initial_gates(arch: Modal, columns: int, channels: int, longest: float, rng: np.random.Generator) -> Values:
    """Draw time constants from one sample to the `longest`, which the inputs move by a little."""
    count, features, spread = arch.gates, arch.num_features, max(columns, 1) ** -0.5
    skip = spread * rng.normal(size=(columns, 2 * count)) * np.repeat([0.5, 1.0], count)
    return {
        "spectral_mean": spread * rng.normal(size=(features, columns)),
        "phases": rng.uniform(0, 2 * np.pi, features),
        "weight_mean": 0.3 * rng.normal(size=(features, 2 * count)),
        "skip": np.vstack([skip, np.zeros(2 * count)]),
        "log_rate": 1 - np.log(max(longest, 2.0)) * (np.arange(count) + rng.uniform(size=count)) / count,
        "read": 0.5 * rng.normal(size=(count, channels)) / np.sqrt(arch.modes),
    }


def learned(values: dict[str, Any]) -> list[str]:
    """Return the names of the weights that move the mean in training."""
    moving = (*_LINEAR_WEIGHTS, "log_rate", "log_turn", "weight_mean", "spectral_mean", "log_lengthscales", "phases")
    return [name for name in values if name.partition("/")[2] in moving]


def precision(name: str) -> float:
    """Return the prior's precision for a point estimate: a linear weight outside the linear model, or a gate's."""
    if name.endswith(_LINEAR_WEIGHTS):
        return _PRECISION
    return 1.0 if name.endswith("gate/weight_mean") else 0.0


def penalty(values: dict[str, Any]) -> tf.Tensor:
    """Return the negative log prior of the weights that are point estimates, less a constant."""
    return sum(precision(name) * tf.reduce_sum(tf.square(x)) for name, x in values.items() if precision(name)) / 2


def _blocks(rows: list[list[Any]], heights: list[int], widths: list[int]) -> tf.Tensor:
    """Assemble a matrix from its blocks, with None for one of zeros."""
    filled = [
        [np.zeros((height, width)) if x is None else x for x, width in zip(row, widths, strict=True)]
        for row, height in zip(rows, heights, strict=True)
    ]
    return tf.concat([tf.concat([tf.convert_to_tensor(x, tf.float64) for x in row], 1) for row in filled], 0)


def _rotations(p: gp.Parameters, steps: np.ndarray) -> tf.Tensor:
    """Return what each number of `steps` (n,) does to the states of K banks, (K, n, S, S).

    Each mode decays and turns.
    """
    rate, turn = (tf.tile(tf.exp(p[name]), [1, 2])[:, None, :, None] for name in ("log_rate", "log_turn"))
    modes, steps = p["log_rate"].shape[1], steps[:, None, None]
    quarter = np.eye(2 * modes, k=modes) - np.eye(2 * modes, k=-modes)
    decay, angle = tf.exp(-rate * steps), turn * steps
    return decay * tf.cos(angle) * np.eye(2 * modes) + decay * tf.sin(angle) * quarter


def _bank(p: gp.Parameters, feedthrough: Any) -> System:
    """Build K banks from weights with a leading axis K. Their modes are stable whatever the weights are."""
    rate, a = tf.exp(p["log_rate"]), _rotations(p, np.ones(1))[:, 0]
    b = p["drive"] * (1e-12 - tf.math.expm1(-rate[:, None])) ** _GAIN
    allowed = tf.pad(feedthrough, [[0, p["direct"].shape[1] - feedthrough.shape[0]]], constant_values=1)
    d = tf.pad(allowed[:, None] * p["direct"], [[0, 0], [0, 1], [0, 0]])
    return System(a, tf.pad(b, [[0, 0], [0, 1], [0, rate.shape[1]]]), 2 * p["read"], d)


def _gate(p: gp.Parameters) -> gp.Parameters:
    """Return the GP that gives the speeds and the levels. Its weights have a leading axis K."""
    (_, features, columns), count = p["spectral_mean"].shape, p["log_rate"].shape[1]
    plain = gp.plain(features, columns) | {"log_noise_variance": np.full(count, _NO_NOISE)}
    linear = p["skip"] + tf.pad(p["log_rate"][:, None], [[0, 0], [columns, 0], [0, count]])
    return p | {name: tf.constant(x[None]) for name, x in plain.items()} | {"linear": linear}


def _as_one_of_many(values: dict[str, Any]) -> dict[str, Any]:
    return {name: x[None] for name, x in values.items()}


def _whole_bank(arch: Modal, values: dict[str, Any], name: str) -> System:
    """Return one bank, without a leading axis. It reads its gated states, and leaves them as they are."""
    bank = System(*(x[0] for x in _bank(_as_one_of_many(layer(values, name)), values["model/feedthrough"])))
    if not arch.gates:
        return bank
    sizes = [2 * arch.modes, arch.gates]
    a = _blocks([[bank.a, None], [None, np.eye(arch.gates)]], sizes, sizes)
    c = tf.concat([bank.c, 2 * values[f"{name}_gate/read"]], 0)
    return System(a, tf.pad(bank.b, [[0, 0], [0, arch.gates]]), c, bank.d)


def _systems(arch: Modal, values: dict[str, Any]) -> tuple[System, System]:
    """Return the linear model beside the first bank, and the second bank, which passes the model's outputs on."""
    model = layer(values, "model")
    first, second = (_whole_bank(arch, values, name) for name in BANKS)
    states, signals = [arch.order, arch.bank_size], [arch.outputs, first.c.shape[1]]
    both = System(
        _blocks([[model["a"], None], [None, first.a]], states, states),
        tf.concat([model["b"], first.b], 1),
        _blocks([[model["c"], None], [None, first.c]], states, signals),
        tf.concat([model["d"], first.d], 1),
    )
    passed = np.eye(second.d.shape[0], arch.outputs, -arch.inputs)
    return both, second._replace(c=tf.pad(second.c, [[0, 0], [arch.outputs, 0]]), d=tf.concat([passed, second.d], 1))


def _gate_stage(arch: Modal, p: gp.Parameters, unread: int) -> gp.Parameters:
    """Return the gates' GP, with no weight on the last `unread` columns of its stage."""
    p = {name: x[0] for name, x in _gate(_as_one_of_many(p)).items()}
    frequencies = tf.pad(p["spectral_mean"], [[0, 0], [0, unread]])
    linear = tf.concat([p["linear"][:-1], np.zeros((unread, 2 * arch.gates)), p["linear"][-1:]], 0)
    plain = {name: tf.constant(x) for name, x in gp.plain(*frequencies.shape).items()}
    own = {name: p[name] for name in ("phases", "weight_mean", "log_noise_variance")}
    return plain | own | {"spectral_mean": frequencies, "linear": linear}


def _processes(arch: Modal, values: dict[str, Any]) -> list[gp.Parameters]:
    """Return both GPs, with the linear model's outputs passing through."""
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
    """Return the parameters of each of the architecture's stages."""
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
    stages = [
        stage(tf.concat([first.b, first.d], 1), tf.concat([first.a, first.c], 1), process),
        inner,
        stage(tf.concat([second.d, second.b], 1), tf.concat([second.c, second.a], 1), process[:0]),
        outer,
    ]
    if arch.gates:
        stages.insert(2, _gate_stage(arch, layer(values, "second_gate"), arch.bank_size))
        stages.insert(0, _gate_stage(arch, layer(values, "first_gate"), arch.gates))
    return stages


def through(spec: Spec, p: gp.Parameters, x: tf.Tensor, with_variance: bool) -> tuple[tf.Tensor, Any]:
    """Apply K GPs to series (K, B, T, ·), in their type, and return the mean and, if asked for, the variance."""
    p = {"linear": p["skip"]} | {name: value for name, value in p.items() if with_variance or name != "weight_scale"}
    g = gp.predictor(spec, p, conditional=False)
    g = tf.nest.map_structure(lambda each: tf.cast(each, x.dtype) if tf.is_tensor(each) else each, g)
    members, batch, steps, columns = (convolution.size_of(x, axis) for axis in range(4))
    rows, shape = tf.reshape(x, [members, batch * steps, columns]), [members, batch, steps, g.mean.shape[-1]]
    if not with_variance:
        return tf.reshape(pointwise.mean_rule(g)(pointwise.Query(rows)).mean, shape), None
    found = pointwise.at_point(g, rows)
    variance = tf.linalg.diag_part(found.rest) + (0.0 if found.gap is None else found.gap)
    return tf.reshape(found.mean, shape), tf.reshape(variance, shape)


def banks(
    arch: Modal,
    values: dict[str, Any],
    known: tf.Tensor,
    linear: tf.Tensor,
    state: tf.Tensor,
    feedthrough: Any,
    counts: Any = None,
    doubt: bool = False,
) -> tuple[tf.Tensor, tf.Tensor, Any]:
    """Run all that lies between the linear model and the outer GP of K members. The values have a leading axis K.

    It takes finite inputs and the linear model's outputs (K, B, T, ·), and both banks' states (K, B, S). It returns
    what the outer GP reads, the states after `counts` (B,) steps, and with `doubt` the inner GP's variance.
    """

    def bank(name: str, x: tf.Tensor, first: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        modes, gated = tf.split(first, [2 * arch.modes, arch.gates], -1)
        p = layer(values, name)
        powers = _rotations(p, np.arange(convolution.CHUNK + 1.0))
        signals, last = convolution.response(_bank(p, feedthrough), x, modes, counts, powers)
        if arch.gates:
            p = layer(values, f"{name}_gate")
            series = gates.states(through(Spec(), _gate(p), x, False)[0], gated)
            signals += convolution.product(series, 2 * p["read"])
            last = tf.concat([last, convolution.state_after(series, gated, counts)], -1)
        return tf.concat([linear, signals], -1), last

    early, late = tf.split(state, 2, -1)
    signals, early = bank("first", known, early)
    inner, variance = through(arch.spec, layer(values, "inner"), signals, doubt)
    signals, late = bank("second", tf.concat([known, linear, inner], -1), late)
    return signals, tf.concat([early, late], -1), variance


def linear_response(
    model: dict[str, Any], known: tf.Tensor, state: tf.Tensor, counts: Any
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the linear model's outputs (B, T, outputs) for finite inputs, and its last state (B, order)."""
    if not state.shape[-1]:
        d = tf.cast(model["d"], known.dtype)
        return known @ d[:-1] + d[-1], state
    system = System(*(model[name][None] for name in System._fields))
    outputs, last = convolution.response(system, known[None], state[None], counts)
    return outputs[0], last[0]


class Parallel(NamedTuple):
    """This holds what a parallel run found."""

    mean: tf.Tensor  # (B, T, outputs)
    state: tf.Tensor  # the last, (B, S); its signals are zero, since each step writes them before it reads them
    variance: Any  # if asked for, what both GPs' doubt adds at unit gain, averaged over the outputs, (B, T)


def run(
    arch: Modal, values: dict[str, Any], known: tf.Tensor, state: tf.Tensor, counts: Any = None, doubt: bool = False
) -> Parallel:
    """Return the mean for delayed inputs (B, T, inputs), in their type.

    The state is the one after `counts` (B,) steps.
    """
    model, (known, gaps) = layer(values, "model"), convolution.without_gaps(known)
    own = _as_one_of_many({name: x for name, x in values.items() if name.startswith((*BANKS, *GPS))})
    start, early, signals, late = tf.split(state, [arch.order, arch.bank_size, -1, arch.bank_size], 1)
    linear, start = linear_response(model, known, start, counts)
    both = tf.concat([early, late], 1)
    read, both, inner = banks(arch, own, known[None], linear[None], both[None], model["feedthrough"], counts, doubt)
    correction, outer = through(arch.spec, layer(own, "outer"), read, doubt)
    scale, variance = tf.cast(model["error_scale"], known.dtype), None
    if doubt:
        variance = tf.reduce_mean(tf.square(scale) * (tf.reduce_mean(inner, -1, keepdims=True) + outer), -1)[0]
    early, late = tf.split(both[0], 2, 1)
    state = tf.concat([start, early, tf.zeros_like(signals), late], 1) + tf.cast(gaps[:, -1], tf.float64)
    return Parallel(linear + scale * correction[0] + gaps, state, variance)
