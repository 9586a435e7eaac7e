"""Stacks of trained GPs, run side by side on standardised arrays. Shapes are those of `maths.propagation`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from keras_drgp import tracing
from keras_drgp.maths import gp, propagation, rollout
from keras_drgp.maths.propagation import Carry, Run
from keras_drgp.spec import Architecture

Stack = Sequence[dict[str, Any]]  # each GP's parameters, with a leading axis for the K members


def predictors(arch: Architecture, stack: Stack) -> list[gp.Predictor]:
    """Each GP's predictor."""
    return [gp.predictor(arch.spec, p) for p in stack]


def _moments(arch: Architecture, joint: bool, stack: Stack, u: Any, y: Any, inputs: Any, belief: Any) -> Run:
    return propagation.run(arch, predictors(arch, stack), u, y, Carry(inputs[0], inputs[1], belief), joint)


def _means(arch: Architecture, stack: Stack, u: Any, past: Any, state: Any) -> tf.Tensor:
    functions = [rollout.mean_function(g) for g in predictors(arch, stack)]
    return rollout.rollout(arch, functions, u, past, state)[0]


def _draws(arch: Architecture, stack: Stack, u: Any, past: Any, state: Any, seeds: Any) -> tf.Tensor:
    count = tf.shape(state)[1]
    functions = [rollout.drawn_function(g, count, seeds[i]) for i, g in enumerate(predictors(arch, stack))]
    return rollout.rollout(arch, functions, u, past, state)[0]


def moments(arch: Architecture, joint: bool, stack: Stack, u: Any, y: Any, carry: Carry) -> Run:
    """Simulate, or with `y` filter. Both are one graph, where nothing measured is all NaN."""
    y = np.full((*u.shape[:2], arch.outputs), np.nan) if y is None else y
    return tracing.call(_moments, (arch, joint), (stack, 1), (u, 2), (y, 2), (carry[:2], 1), (carry.belief, 2))


def means(arch: Architecture, stack: Stack, u: Any, past: Any, state: Any) -> np.ndarray:
    """The outputs (T, K, B, outputs) of the posterior mean functions, with no uncertainty carried along."""
    return tracing.call(_means, (arch,), (stack, 1), (u, 2), (past, 1), (state, 2))


def draws(arch: Architecture, stack: Stack, u: Any, past: Any, state: Any, seeds: np.ndarray) -> np.ndarray:
    """The outputs (T, K, B, outputs) of B drawn functions per member. `seeds` has a pair for each GP."""
    return tracing.call(_draws, (arch,), (stack, 1), (u, 2), (past, 1), (state, 2), (seeds, 0))


def mixture(shares: Any, mean: Any, variance: Any) -> tuple[tf.Tensor, tf.Tensor]:
    """The mean and variance (T, B, outputs) of members (T, K, B, outputs) mixed in `shares` (K,)."""
    shares = shares[:, None, None]
    mixed = tf.reduce_sum(shares * mean, 1)
    return mixed, tf.reduce_sum(shares * (variance + tf.square(mean - mixed[:, None])), 1)
