"""The weights of a stack as one vector, and the derivative of each GP's output in it.

The vector takes the GPs in turn. Each has, for every output, its linear mean if it has one and then its features'
weights. A GP whose spectrum is learned goes on with each feature's frequencies and phase.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_drgp.common.wiring import Architecture
from keras_drgp.maths import gp, pointwise


class Block(NamedTuple):
    """Where one GP's weights lie in the vector."""

    weights: slice  # (D, basis), flattened
    spectrum: slice  # (M, Q + 1), flattened; empty if it is not learned


def blocks(arch: Architecture) -> list[Block]:
    """Each GP's place. Only a hidden GP that has a linear mean learns its spectrum this way."""
    found, first = [], 0
    for stage in arch.stages:
        line = (stage.columns + 1) * arch.linear_mean
        middle = first + stage.units * (line + stage.features)
        last = middle + stage.features * line * (stage.writes is not None)
        found.append(Block(slice(first, middle), slice(middle, last)))
        first = last
    return found


def size(arch: Architecture) -> int:
    """The length of the vector."""
    return int(blocks(arch)[-1].spectrum.stop)


def direct(g: gp.Predictor, block: Block, total: int) -> pointwise.Direct:
    """The derivative of a GP's output in a vector of `total` numbers, with its inputs held."""
    units, amplitude = g.mean.shape[-1], tf.sqrt(g.features.power)[:, None, None]
    weights = tf.linalg.matrix_transpose(pointwise.scaled_weights(g))[:, None]

    def derivative(x: tf.Tensor, values: tf.Tensor, sines: Any) -> tf.Tensor:
        line = tf.concat([x, tf.ones_like(x[..., :1])], -1)
        basis = amplitude * values if g.linear is None else tf.concat([line, amplitude * values], -1)
        table = np.eye(units)[:, :, None] * basis[..., None, None, :]
        parts = [pointwise.unflattened(table, units, units * basis.shape[-1])]
        if count := block.spectrum.stop - block.spectrum.start:
            turned = (weights * -sines[..., None, :])[..., None] * line[..., None, None, :]
            parts.append(pointwise.unflattened(turned, units, count))
        return tf.pad(tf.concat(parts, -1), [[0, 0]] * 3 + [[block.weights.start, total - block.spectrum.stop]])

    return derivative
