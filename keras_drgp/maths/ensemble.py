"""Members of one architecture, run side by side on standardised arrays, and the mixture of their outputs."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_drgp.common.spec import PROPAGATIONS
from keras_drgp.common.wiring import Architecture
from keras_drgp.maths import gp, loop, pointwise, tracing
from keras_drgp.maths.gaussians import Belief
from keras_drgp.maths.step import Known
from keras_drgp.maths.tracing import Loose

PIECE = 512  # steps that one compiled graph takes at a time, so that it serves every length
COMPILED_FROM = 2000  # steps. Compiling takes seconds, and then is three to five times as fast


class Group(NamedTuple):
    """K members of one architecture."""

    arch: Architecture
    stack: Sequence[Any]  # each GP's `Predictor`, or its parameters, with a leading axis K

    def ready(self) -> "Group":
        """The group with predictors in the place of parameters."""
        if isinstance(self.stack[0], gp.Predictor):
            return self
        stack = tf.nest.map_structure(tf.convert_to_tensor, self.stack)
        return Group(self.arch, [gp.predictor(self.arch.spec, p) for p in stack])

    def member(self, place: int) -> "Group":
        """One of the members, as a group of its own."""
        return Group(self.arch, tf.nest.map_structure(lambda x: x[place, None] if tf.is_tensor(x) else x, self.stack))


class Run(NamedTuple):
    """A group's predictions over T steps, and where it ended. What its moments do not give is None."""

    belief: Belief
    mean: Any  # (T, K, B, outputs)
    variance: Any = None  # (T, K, B, outputs)
    gaps: Any = None  # each GP's inducing-point variance, (T, K, B, hidden_layers + 1)
    innovation: Any = None  # for "extended" moments, an `Innovation` with a leading axis T
    states: Any = None  # likewise, each step's new latent values, (T, K, B, hidden_layers · width)
    drift: Any = None  # for "drift", the output's sensitivity, (T, K, B, outputs, R)


def propagate(
    group: Group, moments: str, known: tf.Tensor, y: Any, belief: Belief, steps: Any = None, with_gap: bool = True
) -> Run:
    """Simulate on known columns (T, 1, B, ·), or with `y` (T, B, outputs) filter, inside a graph.

    `moments` is as for `loop.rule`, or "drift" for the sensitivities of a linearised run.
    Under "extended" moments, a belief that has a sensitivity has it to the weights of `jacobian`.
    """
    arch, stack = group.ready()
    if moments == "extended" and belief.sensitivity is not None:
        chain = loop.differentiating(arch, stack, belief.sensitivity.shape[-1])
    else:
        chain = loop.links(arch, stack, "linearised" if moments == "drift" else moments, with_gap)

    def keep(found: loop.Stepped) -> Run:
        output = found.predictions[-1]
        if moments == "mean":
            return Run(Belief(None), output.mean)
        if moments == "drift":
            return Run(Belief(None), output.mean, drift=output.sensitivity)
        if moments == "extended":
            states = tf.concat([each.mean for each in found.predictions[:-1]], -1)
            if y is not None:
                states = tf.gather(found.belief.mean, np.flatnonzero(arch.state.lags == 0), axis=2)
            return Run(
                Belief(None), output.mean, output._replace(sensitivity=None).variance(), None, found.innovation, states
            )
        gaps = tf.concat([each.gap for each in found.predictions], -1) if arch.spec.inducing else None
        return Run(Belief(None), output.mean, output.variance(), gaps)

    last, found = loop.run(chain, Known(known), y, belief, keep, steps=steps)
    return found._replace(belief=last)


def pieces(group: Group, moments: str, known: np.ndarray, y: Any, belief: Belief, length: int = PIECE) -> Iterator[Run]:
    """`propagate` on arrays, compiled, in consecutive pieces of `length` steps."""

    def padded(x: Any, first: int) -> Any:
        part = None if x is None else x[first : first + length]
        return part if part is None or len(part) == length else np.resize(part, (length, *part.shape[1:]))

    for first in range(0, len(known), length):
        steps = min(length, len(known) - first)
        arrays = padded(known, first), padded(y, first), belief, np.int32(steps)
        found = tracing.call(propagate, group, moments, *arrays, compiled=True)
        belief = found.belief
        yield Run(belief, *tf.nest.map_structure(lambda x, n=steps: x if x is None else x[:n], found[1:]))


def run(group: Group, moments: str, known: np.ndarray, y: Any, belief: Belief, compiled: bool | None = None) -> Run:
    """`propagate` on arrays. By default it is compiled where that pays."""
    if compiled is None:
        compiled = moments == "linearised" and len(known) >= COMPILED_FROM
    if moments in PROPAGATIONS and y is None and compiled:  # one graph serves both
        y = np.full((len(known), known.shape[2], group.arch.outputs), np.nan)
    if not compiled:
        return tracing.call(propagate, group, moments, Loose(known, 1), Loose(y, 1), belief)
    runs = list(pieces(group, moments, known, y, belief))
    joined = tf.nest.map_structure(lambda *x: None if x[0] is None else np.concatenate(x), *(r[1:] for r in runs))
    return Run(runs[-1].belief, *joined)


def _draws(group: Group, known: tf.Tensor, state: tf.Tensor, seeds: tf.Tensor) -> tf.Tensor:
    state = tf.ensure_shape(state, [1, None, None])
    chain = [
        loop.link(stage, g, pointwise.drawn_rule(g, tf.shape(state)[1], seeds[index]))
        for index, (stage, g) in enumerate(zip(group.arch.stages, group.ready().stack, strict=True))
    ]
    timed = Known(known, time=tf.range(tf.shape(known)[0]))
    return loop.run(chain, timed, None, Belief(state), lambda found: found.predictions[-1].mean)[1]


def draws(member: Group, known: np.ndarray, state: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """The outputs (T, 1, B, outputs) of B functions drawn from one member, from states (1, B, S).

    `seeds` has a pair for each GP.
    """
    return tracing.call(_draws, member, Loose(known, 3), Loose(state, 2), seeds)


def mixture(shares: Any, mean: Any, variance: Any) -> tuple[tf.Tensor, tf.Tensor]:
    """The mean and variance (T, B, outputs) of members (T, K, B, outputs) mixed in `shares` (K,)."""
    shares = shares[:, None, None]
    mixed = tf.reduce_sum(shares * mean, 1)
    return mixed, tf.reduce_sum(shares * (variance + tf.square(mean - mixed[:, None])), 1)
