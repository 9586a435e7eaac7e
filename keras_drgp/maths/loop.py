"""The time loop, and what can be done ahead of it: choosing the rules, and gathering the inputs' lags."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_drgp.common.spec import PROPAGATIONS
from keras_drgp.common.wiring import Architecture, Lags, Stage
from keras_drgp.maths import exact, gates, gp, jacobian, linearised, pointwise, step
from keras_drgp.maths.gaussians import Belief, Innovation, Prediction, Rule
from keras_drgp.maths.step import Known, Link

_UNROLLED = contextvars.ContextVar("unrolled", default=False)


def rule(moments: str, g: gp.Predictor, stage: Stage, uncertain_inputs: bool = False, smoothing: float = 1.0) -> Rule:
    """Return a GP's rule under one of the `PROPAGATIONS`, under "extended" (a Kalman filter's tangent) or "mean"."""
    first, last = stage.known_count * uncertain_inputs, stage.reads.stop - stage.reads.start
    if moments in PROPAGATIONS and not g.mean.shape[-2]:
        return pointwise.linear_rule(g, first + last)
    if moments == "linearised":
        return linearised.rule(g, first, last, smoothing)
    return {
        "joint": exact.rule,
        "diagonal": exact.rule,
        "extended": pointwise.extended_rule,
        "mean": pointwise.mean_rule,
    }[moments](g)


def link(stage: Stage, g: gp.Predictor, chosen: Rule, **options: bool) -> Link:
    """Link a GP with its rule and its noise."""
    if stage.gated:
        chosen = gates.rule(chosen, stage.units)
    return Link(stage, chosen, tf.linalg.diag(g.noise)[:, None], **options)


def links(
    arch: Architecture, stack: Sequence[gp.Predictor], moments: str, with_gap: bool = True, uncertain: bool = False
) -> list[Link]:
    """Link a stack under one choice of moments. `uncertain` says whether the known columns have a variance."""
    return [
        link(
            stage, g, rule(moments, g, stage, uncertain, arch.smoothing), with_gap=with_gap, joint=moments != "diagonal"
        )
        for stage, g in zip(arch.stages, stack, strict=True)
    ]


def differentiating(arch: Architecture, stack: Sequence[gp.Predictor], total: int) -> list[Link]:
    """Link a stack under "extended" moments, whose sensitivity is to the `jacobian`'s vector, padded to `total`."""
    return [
        link(stage, g, pointwise.extended_rule(g, jacobian.direct(g, block, total)), differentiates=True)
        for stage, g, block in zip(arch.stages, stack, jacobian.blocks(arch), strict=True)
    ]


def swapped(x: tf.Tensor) -> tf.Tensor:
    """Swap the first two of three axes, as from the batch first to time first."""
    return tf.transpose(x, [1, 0, 2])


def with_past(past: tf.Tensor, u: tf.Tensor) -> tf.Tensor:
    """Put inputs (T, B, C) behind those remembered, which are (B, lags · C) and newest first."""
    channels = u.shape[-1]
    if not past.shape[-1]:
        return u
    return tf.concat([swapped(tf.reshape(past, [-1, past.shape[-1] // channels, channels]))[::-1], u], 0)


def remembered(series: tf.Tensor, size: int, counts: Any = None) -> tf.Tensor:
    """Return the last values (B, size) of a series (lags + T, B, C), newest first, as `with_past` takes them.

    With `counts` (B,), only so many of its T steps are real.
    """
    lags = size // max(series.shape[-1], 1)
    if counts is not None:
        series = swapped(tf.gather(swapped(series), counts[:, None] + tf.range(lags), batch_dims=1))
    return tf.reshape(swapped(series[::-1][:lags]), [tf.shape(series)[1], size])


def lagged(series: tf.Tensor, columns: Lags, steps: Any) -> tf.Tensor:
    """Return the columns (T, 1, B, Q) at each of the last T = `steps` rows of a series (·, B, C)."""
    first, channels = tf.shape(series)[0] - steps, series.shape[-1]
    if not len(columns.lags):
        return series[first:, None, :, :0]
    lags, places = np.unique(columns.lags, return_inverse=True)
    window = tf.concat([series[first - lag : first - lag + steps] for lag in lags.tolist()], -1)
    window = tf.ensure_shape(window, [steps if isinstance(steps, int) else None, series.shape[1], None])
    order = places * channels + columns.channels
    return (window if np.array_equal(order, np.arange(window.shape[-1])) else tf.gather(window, order, axis=2))[:, None]


def latest(present: tf.Tensor) -> tf.Tensor:
    """Return for each step of (..., T) the last step up to it that is present, or −1 where there has been none."""
    counts = tf.cumsum(tf.cast(present, tf.int32), -1)
    return tf.where(counts > 0, tf.searchsorted(counts, counts), -1)


@contextlib.contextmanager
def unrolled() -> Iterator[None]:
    """Make a `scan` of a known length write out its steps in this context, for an export that cannot hold a loop."""
    token = _UNROLLED.set(True)
    try:
        yield
    finally:
        _UNROLLED.reset(token)


def scan(body: Callable[[Any, Any], tuple[Any, Any]], carry: Any, series: Any, steps: Any = None) -> tuple[Any, Any]:
    """Run `carry, output = body(carry, row)` along axis 0 of `series`, and return the last carry and all outputs.

    All three are structures of tensors and None. With `steps`, it stops there, and later outputs are to be ignored.
    """

    def tensors(structure: Any) -> list[tf.Tensor]:
        return [x for x in tf.nest.flatten(structure) if x is not None]

    def packed(like: Any, values: Sequence[Any]) -> Any:
        given = iter(values)
        return tf.nest.map_structure(lambda x: None if x is None else next(given), like)

    first, rows = list(map(tf.convert_to_tensor, tensors(carry))), list(map(tf.convert_to_tensor, tensors(series)))
    length = tf.shape(rows[0])[0]
    outputs: list[Any] = []

    def flat(time: tf.Tensor, values: Sequence[tf.Tensor]) -> tuple[list[tf.Tensor], list[tf.Tensor]]:
        following, output = body(packed(carry, values), packed(series, [tf.gather(x, time) for x in rows]))
        outputs[:] = [output]
        return [tf.ensure_shape(new, old.shape) for new, old in zip(tensors(following), first, strict=True)], tensors(
            output
        )

    def iteration(time: tf.Tensor, values: list[tf.Tensor], arrays: list[tf.TensorArray]) -> tuple[Any, ...]:
        values, written = flat(time, values)
        return time + 1, values, [a.write(time, x) for a, x in zip(arrays, written, strict=True)]

    last, like = flat(tf.constant(0), first)  # if there are more steps, the graph keeps only its shapes
    if steps is None and (rows[0].shape[0] == 1 or (rows[0].shape[0] and _UNROLLED.get())):
        written = [like]
        for time in range(1, rows[0].shape[0]):
            last, like = flat(tf.constant(time), last)
            written.append(like)
        return packed(carry, last), packed(outputs[0], [tf.stack(each) for each in zip(*written, strict=True)])
    arrays = [tf.TensorArray(x.dtype, length, element_shape=x.shape) for x in like]
    stop = length if steps is None else steps
    _, last, arrays = tf.while_loop(
        lambda time, *_: time < stop, iteration, (0, first, arrays), maximum_iterations=length, parallel_iterations=1
    )
    stacked = [tf.ensure_shape(a.stack(), [rows[0].shape[0], *x.shape]) for a, x in zip(arrays, like, strict=True)]
    return packed(carry, last), packed(outputs[0], stacked)


class Stepped(NamedTuple):
    """This holds all that one step found."""

    predictions: list[Prediction]  # of each GP, before the measurement
    innovation: Any
    belief: Belief  # after it
    before: Belief  # ahead of the step


def run(
    chain: Sequence[Link],
    known: Known,
    y: Any,
    belief: Belief,
    keep: Callable[[Stepped], Any],
    active: Any = None,
    steps: Any = None,
    restarts: tuple[Any, Any, Belief] | None = None,
) -> tuple[Belief, Any]:
    """Take a stack through T steps, and return the last belief and what `keep` picked from each step.

    With `y` (T, B, outputs) it corrects after each prediction. Where `active` (T, B) is false, the belief stays.
    `restarts` are flags (T,), the means (T, K, 1, S) that a flagged step starts from, and the rest of that belief.
    """

    def body(before: Belief, row: Any) -> tuple[Belief, Any]:
        if restarts is not None:
            pairs = zip(restarts[2]._replace(mean=row[3][1]), before, strict=True)
            before = Belief(*(old if old is None else tf.where(row[3][0], new, old) for new, old in pairs))
        after, predictions = step.advance(chain, row[0], before)
        innovation: Innovation | None = None
        if y is not None:
            predicted = after
            after, innovation = step.correct(predicted, predictions[-1], row[1])
            if after.sensitivity is not None and not chain[-1].differentiates:
                after = step.limited(predicted, after)
        if active is not None:
            after = Belief(
                *(
                    new if new is None else tf.where(row[2][(..., *[None] * (new.shape.rank - 2))], new, old)
                    for new, old in zip(after, before, strict=True)
                )
            )
        return after, keep(Stepped(predictions, innovation, after, before))

    return scan(body, belief, (known, y, active, restarts and restarts[:2]), steps)
