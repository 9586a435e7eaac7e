"""No GPU is needed: TensorFlow registers its GPU kernels anyway, so each op of a graph can be looked up."""

import functools

import keras
import numpy as np
import pytest
import tensorflow as tf
from tensorflow.python.framework import kernels

import keras_drgp as kd
from keras_drgp.common.spec import Spec
from keras_drgp.common.wiring import Architecture
from keras_drgp.maths import ensemble, jacobian
from keras_drgp.training import objective

pytestmark = pytest.mark.skipif(not tf.test.is_built_with_cuda(), reason="This TensorFlow has no GPU kernels.")


@functools.cache
def gpu_kernels(op):
    return [each for each in kernels.get_registered_kernels_for_op(op).kernel if each.device_type in ("GPU", "DEFAULT")]


def has_gpu_kernel(node):
    def allows(constraint):
        given = node.attr[constraint.name]
        return all(each in constraint.allowed_values.list.type for each in (given.list.type or [given.type]) if each)

    return any(all(map(allows, each.constraint)) for each in gpu_kernels(node.op))


def stranded(concrete):
    graph = concrete.graph.as_graph_def()
    nodes = [*graph.node, *(node for function in graph.library.function for node in function.node_def)]
    assert nodes
    return sorted(
        {(node.op, node.attr["T"].type) for node in nodes if node.op != "Placeholder" and not has_gpu_kernel(node)}
    )


def test_the_check_can_fail():
    root = tf.function(tf.linalg.sqrtm).get_concrete_function(tf.TensorSpec([2, 2], tf.float64))
    assert [op for op, _ in stranded(root)] == ["MatrixSquareRoot"]


@pytest.mark.parametrize(
    ("variant", "per_step", "chunk"), [("ss", False, 8), ("vss-ip2", False, None), ("nystrom", True, None)]
)
def test_the_bound(variant, per_step, chunk):
    graph = objective._Graph(Architecture(Spec(variant), 1, 1, 1, 2, 2, 4), per_step, True, chunk)
    assert stranded(objective._traced(objective._bound_and_gradient, graph, None)) == []


@pytest.mark.parametrize("variant", ["ss", "vss-ip2"])
def test_mini_batch_training(variant):
    options = {"num_features": 4, "variant": variant}
    model = keras.Sequential(
        [
            keras.Input((None, 2)),
            kd.layers.RecurrentGP(horizon=2, return_sequences=True, **options),
            kd.layers.SpectralGP(**options),
        ]
    )

    def gradients(x):
        with tf.GradientTape() as tape:
            loss = kd.losses.GaussianNLL()(x[..., :1], model(x, training=True)) + sum(model.losses)
        return tape.gradient(loss, model.trainable_weights)

    assert stranded(tf.function(gradients).get_concrete_function(tf.TensorSpec([None, None, 2]))) == []


def test_simulation_filtering_and_training_on_the_errors(mixed):
    mixture = mixed._mixture()

    def everything(u):
        found = mixture.forecast(u, u, mixture.cold(u))
        carry, runs = mixture.layout.unpack(found.state), []
        for group, known, belief in zip(
            mixture.groups, mixture.known(mixture.standardised(u), carry.past)[0], carry.beliefs, strict=True
        ):
            weights = belief.mean[..., None] * np.zeros(jacobian.size(group.arch))
            wide = belief._replace(sensitivity=weights if group.arch.family == "lag" else None)
            runs.append(ensemble.propagate(group, "extended", known, u, wide).innovation)
            first = tf.nest.map_structure(lambda x: x[:1], belief.mean)
            runs.append(ensemble._draws(group.member(0), known, first, np.zeros((len(group.stack), 2), int)))
        return found.mean, found.variance, found.state, runs

    traced = tf.function(everything, autograph=False).get_concrete_function(tf.TensorSpec([None, None, 1], tf.float64))
    assert stranded(traced) == []
