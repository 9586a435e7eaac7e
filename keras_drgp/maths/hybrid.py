"""The members of a `HybridGP` over whole sequences, in standard units: modal members, LSTMs and the linear model.

Members of one kind are one more axis of each product. Their trained weights are the rows of one matrix, so that an
optimiser's step takes a few kernels, and not a few for each weight. Each member ends in a GP, and its variance is that
GP's: all weights below it are point estimates.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_drgp.common.wiring import Hybrid, Lags
from keras_drgp.maths import convolution, gp, initial, loop, lstm, modal
from keras_drgp.maths.initial import Values, layer

KINDS = ("modal", "lstm")
_QUIET = 0.1  # the factor on the first read-out of a member that corrects the linear model


def _modal_member(arch: Hybrid, longest: float, corrects: bool, rng: np.random.Generator) -> Values:
    found = modal.initial_values(arch.modal, longest, rng)
    size = _QUIET if corrects else 1.0
    found["outer/skip"][arch.width : -1] = size * rng.normal(size=(arch.channels, arch.width)) / arch.channels**0.5
    return {name: x for name, x in found.items() if not name.startswith("model/") and name != "inner/weight_scale"}


def _lstm_member(arch: Hybrid, corrects: bool, rng: np.random.Generator) -> Values:
    units, width = arch.lstm_units, arch.width
    head = initial.random_gp(arch.spec, arch.num_features, units, width, rng)
    size = (_QUIET if corrects else 1.0) * np.sqrt(6 / (units + width))
    head["weight_mean"][:] = 0
    head["skip"] = np.vstack([size * rng.uniform(-1, 1, (units, width)), np.zeros(width)])
    cells = lstm.initial_weights(arch.inputs + width, units, rng)
    return {"cells/weights": cells} | {f"outer/{name}": x for name, x in head.items()}


def _trained(member: Values) -> list[str]:
    """Return the names of a member's weights that train, in the order of its row."""
    further = ("cells/weights", "weight_scale", "pseudo_inputs", "inverse_periods")
    return sorted({*modal.learned(member), *(name for name in member if name.endswith(further))})


def counts_of(arch: Hybrid) -> dict[str, int]:
    """Return the number of members of each kind that has any."""
    return {kind: count for kind, count in zip(KINDS, (arch.modal_members, arch.lstm_members), strict=True) if count}


def initial_values(arch: Hybrid, longest: float, corrects: np.ndarray, rng: np.random.Generator) -> Values:
    """Draw random members, of which those that `corrects` (K − 1,) marks start near the linear model.

    On windows the first two thirds read changes instead of levels. The modal members are first, and are those that a
    drift in the levels misleads most, since they do not saturate.
    """
    values, flags = {"own/corrects": np.asarray(corrects, float)}, iter(corrects)
    if arch.length:
        values["own/reads_changes"] = np.asarray(np.arange(len(corrects)) < 2 * len(corrects) // 3, float)
    for kind, count in counts_of(arch).items():
        if kind == "modal":
            members = [_modal_member(arch, longest, next(flags), rng) for _ in range(count)]
        else:
            members = [_lstm_member(arch, next(flags), rng) for _ in range(count)]
        names = _trained(members[0])
        values[f"{kind}/trained"] = np.stack([np.concatenate([each[x].ravel() for x in names]) for each in members])
        values |= {f"{kind}/{x}": np.stack([each[x] for each in members]) for x in members[0] if x not in names}
    return values


def _layout(arch: Hybrid, kind: str) -> dict[str, tuple[int, ...]]:
    """Return the shape of each weight in a row of this kind."""
    rng = np.random.default_rng(0)
    like = _modal_member(arch, 1.0, False, rng) if kind == "modal" else _lstm_member(arch, False, rng)
    return {name: like[name].shape for name in _trained(like)}


def unpacked(arch: Hybrid, values: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Return each kind's weights by name, with a leading axis for its members. The rows themselves are "trained"."""
    found = {}
    for kind, count in counts_of(arch).items():
        own, shapes = layer(values, kind), _layout(arch, kind)
        parts = tf.split(own["trained"], list(map(math.prod, shapes.values())), 1)
        found[kind] = own | {n: tf.reshape(x, [count, *shapes[n]]) for n, x in zip(shapes, parts, strict=True)}
    return found


def kl(arch: Hybrid, weights: dict[str, dict[str, Any]]) -> tf.Tensor:
    """Return each member's divergence from its prior (K,), with the penalty on a modal one's point estimates."""
    found = []
    for kind, own in weights.items():
        found.append(gp.kl(arch.spec, layer(own, "outer")))
        if kind == "modal":
            shapes = _layout(arch, kind)
            each = [1.0 if name == "inner/weight_mean" else modal.precision(name) for name in shapes]
            precisions = np.repeat(each, list(map(math.prod, shapes.values())))
            found[-1] += tf.reduce_sum(precisions * tf.square(own["trained"]), 1) / 2
    return tf.concat([*found, np.zeros(1)], 0)


class Run(NamedTuple):
    """A run holds what the members found."""

    mean: tf.Tensor  # (B, steps, K, width)
    variance: Any  # of the function, likewise, if it was asked for
    state: tf.Tensor  # (B, size)


def _moved(x: tf.Tensor, steps: tf.Tensor) -> tf.Tensor:
    """Delay each of the series (B, T, C) by its own number of steps (B,), with zeros where it has no value."""
    rows = tf.range(x.shape[1]) - steps[:, None]
    inside = (rows >= 0) & (rows < x.shape[1])
    found = tf.gather(x, tf.clip_by_value(rows, 0, x.shape[1] - 1), batch_dims=1)
    return tf.ensure_shape(found * tf.cast(inside, x.dtype)[..., None], x.shape)


def _least_squares(arch: Hybrid, table: tf.Tensor, x: tf.Tensor, counts: Any) -> tf.Tensor:
    """Return the linear model's forecast (B, ahead, width) from windows (B, T, inputs)."""
    if counts is not None:
        x = _moved(x, arch.length - counts)
    forecast = tf.reshape(x, [-1, arch.length * arch.inputs]) @ table[:-1] + table[-1]
    return tf.reshape(forecast, [-1, arch.ahead, arch.width])


def _as_series(arch: Hybrid, forecast: tf.Tensor, counts: Any) -> tf.Tensor:
    """Return a series (B, T, width) that has the forecast (B, ahead, width) in its last real steps, and else zero."""
    series = tf.pad(forecast, [[0, 0], [arch.length - arch.ahead, 0], [0, 0]])
    return series if counts is None else _moved(series, counts - arch.length)


def _last(series: tf.Tensor, count: int, counts: Any) -> tf.Tensor:
    """Return the last `count` real steps of series (K, B, T, C)."""
    if counts is None:
        return series[:, :, -count:]
    return convolution.picked(series, tf.maximum(counts[:, None] + tf.range(-count, 0), 0))


def _changes(arch: Hybrid, x: tf.Tensor, forecast: tf.Tensor, counts: Any) -> tf.Tensor:
    """Return a window and its least-squares forecast (B, T, inputs + width), less their first values ahead.

    A plant that has drifted to levels that training never saw still makes changes that it did.
    """
    first = _last(x[None], arch.ahead, counts)[0, :, :1]
    return tf.concat([x - first, _as_series(arch, forecast - forecast[:, :1], counts)], -1)


def _by_member(state: tf.Tensor, count: int) -> tf.Tensor:
    return loop.swapped(tf.reshape(state, [-1, count, state.shape[1] // count]))


def run(
    arch: Hybrid,
    values: dict[str, Any],
    weights: dict[str, dict[str, Any]],
    x: tf.Tensor,
    state: tf.Tensor,
    counts: Any,
    *,
    dtype: str,
    every_step: bool,
    with_variance: bool,
    compiled: bool,
) -> Run:
    """Run the members on float64 inputs (B, T, inputs), of which the first `counts` (B,) are real.

    They compute in `dtype`, but for what inverts a kernel matrix. Unless `every_step`, only the last `ahead` are read.
    """
    (x, gaps), steps = convolution.without_gaps(x), convolution.size_of(x, 1)
    past, linear_state, *own_states = tf.split(state, arch.state_sizes, 1)
    series = loop.with_past(past, loop.swapped(x))
    known = loop.swapped(loop.lagged(series, Lags(np.array(arch.delays, int), np.arange(arch.inputs)), steps)[:, 0])
    known = tf.ensure_shape(known, x.shape)
    if arch.length:
        forecast = _least_squares(arch, values["model/window"], x, counts)
        line = _as_series(arch, forecast, counts)
    else:
        line, linear_state = modal.linear_response(layer(values, "model"), known, linear_state, counts)
    following = [loop.remembered(series, past.shape[1], counts), linear_state]

    # A member that corrects the linear model reads the inputs at their dead times, and that model's outputs.
    corrects = values["own/corrects"][:, None, None, None]
    free = tf.pad(x, [[0, 0], [0, 0], [0, arch.width]])
    seen = tf.where(corrects > 0, tf.cast(tf.concat([known, line], -1), dtype), tf.cast(free, dtype))
    if arch.length:
        changes = tf.cast(_changes(arch, x, forecast, counts) / values["model/change_scale"], dtype)
        seen = tf.where(values["own/reads_changes"][:, None, None, None] > 0, changes, seen)
    exact, means, variances = "float64" if arch.spec.inducing else dtype, [], []
    inputs = dict(zip(KINDS, tf.split(seen, [arch.modal_members, arch.lstm_members]), strict=True))
    for kind, count in counts_of(arch).items():
        own, first = weights[kind], _by_member(own_states[KINDS.index(kind)], count)
        if kind == "modal":
            given = tf.cast(inputs[kind], exact)
            linear, through = given[..., arch.inputs :], tf.ones(0, tf.float64)
            read, last, _ = modal.banks(arch.modal, own, given, linear, first, through, counts)
        else:
            read, last = lstm.run(own["cells/weights"], inputs[kind], first, counts, compiled)
        read = tf.cast(read if every_step else _last(read, arch.ahead, counts), exact)
        mean, variance = modal.through(arch.spec, layer(own, "outer"), read, with_variance)
        means.append(mean)
        variances.append(variance)
        following.append(tf.reshape(loop.swapped(tf.cast(last, tf.float64)), [-1, count * last.shape[-1]]))

    spoiled = line + gaps
    line = spoiled[None] if every_step else _last(spoiled[None], arch.ahead, counts)
    scale = tf.where(corrects > 0, values["model/error_scale"], 1)
    mean = tf.concat([corrects * line + scale * tf.cast(tf.concat(means, 0), tf.float64), line], 0)
    variance = None
    if with_variance:
        variance = tf.concat([tf.square(scale) * tf.cast(tf.concat(variances, 0), tf.float64), tf.zeros_like(line)], 0)
        variance = tf.transpose(variance, [1, 2, 0, 3])
    return Run(tf.transpose(mean, [1, 2, 0, 3]), variance, tf.concat(following, 1) + gaps[:, -1])
