"""The weights of a lag member as one vector, and the derivative of each GP's output in it.

The vector takes the GPs in turn, and in each the features' weights of every output.
"""

import itertools

import numpy as np
import tensorflow as tf

from keras_drgp.common.wiring import Architecture
from keras_drgp.maths import gp, pointwise


def blocks(arch: Architecture) -> list[slice]:
    """Return each GP's place in the vector."""
    edges = np.cumsum([0, *(stage.units * stage.features for stage in arch.stages)]).tolist()
    return [slice(*pair) for pair in itertools.pairwise(edges)]


def size(arch: Architecture) -> int:
    """Return the length of the vector."""
    return int(blocks(arch)[-1].stop)


def direct(g: gp.Predictor, block: slice, total: int) -> pointwise.Direct:
    """Return the derivative of a GP's output in a vector of `total` numbers, with its inputs held."""
    (count, units), amplitude = g.mean.shape[-2:], tf.sqrt(g.features.power)[:, None, None]

    def derivative(values: tf.Tensor) -> tf.Tensor:
        table = np.eye(units)[:, :, None] * (amplitude * values)[..., None, None, :]
        own = pointwise.unflattened(table, units, units * count)
        return tf.pad(own, [[0, 0]] * 3 + [[block.start, total - block.stop]])

    return derivative
