"""Members of one architecture, run side by side on standardised arrays, and the mixture of their outputs."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_drgp.common.wiring import Architecture
from keras_drgp.maths import gp, loop, pointwise, tracing
from keras_drgp.maths.gaussians import Belief
from keras_drgp.maths.step import Known
from keras_drgp.maths.tracing import Loose

PIECE = 1024  # steps that one compiled graph takes at a time, so that it serves every length
COMPILED_FROM = 2000  # steps. Compiling takes seconds, and then is three to five times as fast


class Group(NamedTuple):
    """A group holds K members of one architecture."""

    arch: Architecture
    stack: Sequence[Any]  # each GP's `Predictor`, or its parameters, with a leading axis K

    def ready(self) -> "Group":
        """Return the group with predictors in the place of parameters."""
        if isinstance(self.stack[0], gp.Predictor):
            return self
        stack = tf.nest.map_structure(tf.convert_to_tensor, self.stack)
        return Group(self.arch, [gp.predictor(s.spec, p) for s, p in zip(self.arch.stages, stack, strict=True)])

    def member(self, place: int) -> "Group":
        """Return one of the members, as a group of its own."""
        return Group(self.arch, tf.nest.map_structure(lambda x: x[place, None] if tf.is_tensor(x) else x, self.stack))


class Run(NamedTuple):
    """A run holds a group's predictions over T steps, and where it ended. What its moments do not give is None."""

    belief: Belief
    mean: Any  # (T, K, B, outputs)
    variance: Any = None  # (T, K, B, outputs)
    gaps: Any = None  # the inducing-point variance of each GP that has one, (T, K, B, ·)
    innovation: Any = None  # for "extended" moments, an `Innovation` with a leading axis T
    states: Any = None  # likewise, each step's new latent values, (T, K, B, hidden_layers · width)
    sensitivity: Any = None  # for "sensitivity", the output's, (T, K, B, outputs, R)
    beliefs: Any = None  # if they are kept, the `Belief` ahead of each step, with a leading axis T


class Options(NamedTuple):
    """Options hold what only some runs have. Arrays have a leading axis T."""

    variance: Any = None  # of the known columns, (T, 1, B, ·)
    active: Any = None  # false for a step that leaves the belief as it is, (T, B)
    restart: Any = None  # true for a step that starts afresh, with the run's first covariance, (T,)
    first: Any = None  # the means that it then starts from, (T, K, 1, S)
    with_gap: bool = True  # as for a `Link`
    keep_beliefs: bool = False


USUAL = Options()


def propagate(
    group: Group,
    moments: str,
    known: tf.Tensor,
    y: Any,
    belief: Belief,
    options: Options = USUAL,
    steps: Any = None,
    fresh: Belief | None = None,
) -> Run:
    """Simulate on known columns (T, 1, B, ·), or with `y` (T, B, outputs) filter, inside a graph.

    `moments` is as for `loop.rule`, or "sensitivity" for that of a linearised run. Under "extended" moments, a belief
    that has a sensitivity has it to the weights of `jacobian`. A run that goes on from an earlier piece is told
    the `fresh` belief that it restarts with.
    """
    arch, stack = group.ready()
    if moments == "extended" and belief.sensitivity is not None:
        chain = loop.differentiating(arch, stack, belief.sensitivity.shape[-1])
    else:
        rules = "linearised" if moments == "sensitivity" else moments
        chain = loop.links(arch, stack, rules, options.with_gap, options.variance is not None)

    def keep(found: loop.Stepped) -> Run:
        output = found.predictions[-1]
        run = Run(Belief(None), output.mean, beliefs=found.before if options.keep_beliefs else None)
        if moments == "mean":
            return run
        if moments == "sensitivity":
            return run._replace(sensitivity=output.sensitivity)
        if moments == "extended":
            states = tf.gather(found.belief.mean, np.flatnonzero(arch.state.lags == 0), axis=2)
            variance = output._replace(sensitivity=None).variance()
            return run._replace(variance=variance, innovation=found.innovation, states=states)
        gaps = [each.gap for each in found.predictions if each.gap is not None]
        return run._replace(variance=output.variance(), gaps=tf.concat(gaps, -1) if gaps else None)

    restarts = None if options.restart is None else (options.restart, options.first, fresh or belief)
    last, found = loop.run(chain, Known(known, options.variance), y, belief, keep, options.active, steps, restarts)
    return found._replace(belief=last)


def pieces(
    group: Group, moments: str, known: np.ndarray, y: Any, belief: Belief, options: Options = USUAL
) -> Iterator[Run]:
    """Run `propagate` on arrays, compiled, in consecutive pieces of `PIECE` steps."""
    fresh = None if options.restart is None else belief
    for first in range(0, len(known), PIECE):
        steps = min(PIECE, len(known) - first)

        def padded(x: Any, first: int = first, steps: int = steps) -> Any:
            if not isinstance(x, np.ndarray):
                return x
            return x[first : first + PIECE] if steps == PIECE else np.resize(x[first:], (PIECE, *x.shape[1:]))

        arrays = padded(known), padded(y), belief, Options(*map(padded, options)), np.int32(steps), fresh
        found = tracing.call(propagate, group, moments, *arrays, compiled=True)
        belief = found.belief
        yield Run(belief, *tf.nest.map_structure(lambda x, n=steps: x if x is None else x[:n], found[1:]))


def joined(runs: Iterable[Run]) -> Run:
    """Join consecutive pieces into one run."""
    parts = list(runs)
    series = tf.nest.map_structure(lambda *x: None if x[0] is None else np.concatenate(x), *(r[1:] for r in parts))
    return Run(parts[-1].belief, *series)


def run(
    group: Group, moments: str, known: np.ndarray, y: Any, belief: Belief, options: Options = USUAL, once: bool = False
) -> Run:
    """Run `propagate` on arrays, compiled where that pays. That is later for a run that is made only `once`."""
    group = group._replace(arch=group.arch.undelayed())
    if moments != "linearised" or len(known) < COMPILED_FROM * (
        10 if once else 1
    ):  # one graph serves every length and batch
        series = Loose(known, (0, 2)), Loose(y, (0, 1)), Loose(belief, (1,)), Loose(options, (0, 2))
        return tracing.call(propagate, group, moments, *series)
    if y is None:  # one graph serves both
        y = np.full((len(known), known.shape[2], group.arch.outputs), np.nan)
    return joined(pieces(group, moments, known, y, belief, options))


def _draws(group: Group, known: tf.Tensor, state: tf.Tensor, seeds: tf.Tensor) -> tf.Tensor:
    chain = [
        loop.link(stage, g, pointwise.drawn_rule(g, tf.shape(state)[1], seeds[index]))
        for index, (stage, g) in enumerate(zip(group.arch.stages, group.ready().stack, strict=True))
    ]
    timed = Known(known, time=tf.range(tf.shape(known)[0]))
    return loop.run(chain, timed, None, Belief(state), lambda found: found.predictions[-1].mean)[1]


def draws(member: Group, known: np.ndarray, state: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Return the outputs (T, 1, B, outputs) of B functions drawn from one member, from states (1, B, S).

    `seeds` has a pair for each GP.
    """
    return tracing.call(_draws, member, Loose(known, (0, 2)), Loose(state, (1,)), seeds)


def mixture(shares: Any, mean: Any, variance: Any) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """Mix members (..., K, B, outputs) in `shares` (K,) to their mean, their mean variance and their disagreement."""
    shares = shares[:, None, None]
    mixed = tf.reduce_sum(shares * mean, -3)
    apart = tf.reduce_sum(shares * tf.square(mean - mixed[..., None, :, :]), -3)
    return mixed, tf.reduce_sum(shares * variance, -3), apart
