"""Random small functions, translated to a program and to ONNX nodes, against TensorFlow's own run of them."""

import numpy as np
import onnxruntime
import pytest
import tensorflow as tf
from onnx import TensorProto, helper

from keras_drgp.exports import program
from keras_drgp.exports.onnx_nodes import Body, Graph

SHAPES = [(1, 1, 1), (1, 2, 1), (2, 1, 3), (1, 1, 3), (2, 2, 3), (3,)]  # which all broadcast together


def _reduced(function):
    return lambda a, b, pick: function(a, pick % a.shape.rank, keepdims=True)


STEPS = [
    lambda a, b, pick: a * b,
    lambda a, b, pick: 1 - a,
    lambda a, b, pick: 0 * a + b,
    lambda a, b, pick: tf.cos(a) - b,
    lambda a, b, pick: tf.reverse(a, [pick % a.shape.rank]),
    lambda a, b, pick: tf.where(~(a > 0.1), a, b),
    lambda a, b, pick: tf.where(~~(a > 0.1) & (b < 0.3), a, 1 - b),
    lambda a, b, pick: tf.cast((a > 0.1) | ~(b < 0.3), tf.float64) + a,
    lambda a, b, pick: tf.where(tf.reduce_all(a > -1.1, -1, keepdims=True), b, a),
    lambda a, b, pick: tf.reshape(a, [1, -1]) @ np.linspace(-1, 1, 3 * a.shape.num_elements()).reshape(-1, 3),
    lambda a, b, pick: tf.concat([tf.reduce_sum(a)[None], tf.reshape(b, [-1])[:1], [0.5]], 0),
    _reduced(tf.reduce_sum),
    _reduced(tf.reduce_max),
]


def random_function(seed):
    def function(x):
        rng = np.random.default_rng(seed)
        values = [tf.reshape(x[first : first + np.prod(shape)], shape) for first, shape in enumerate(SHAPES)]
        for _ in range(25):
            a, b = (values[each] for each in rng.integers(len(values), size=2))
            values.append(STEPS[rng.integers(len(STEPS))](a, b, int(rng.integers(6))))
        return {f"{number:02}": each for number, each in enumerate(values)}

    return function


def run_as_onnx(steps, x):
    graph = Graph("t")
    body = Body(steps, graph, ["x"])
    names = [graph("Identity", body.array(view), name=name) for name, view in steps.results.items()]
    given, *results = (helper.make_tensor_value_info(name, TensorProto.DOUBLE, None) for name in ("x", *names))
    opsets = [helper.make_opsetid("", 18)]
    model = helper.make_model(graph.finished([given], results), opset_imports=opsets, ir_version=8)
    return dict(zip(names, onnxruntime.InferenceSession(model.SerializeToString()).run(None, {"x": x}), strict=True))


@pytest.mark.parametrize("seed", range(12))
def test_onnx_nodes_give_what_tensorflow_gives_away_from_the_example(seed):
    function, (example, x) = random_function(seed), np.random.default_rng(seed).normal(size=(2, 16))
    found = run_as_onnx(program.translate(function, {"x": example}), x)
    for name, wanted in function(tf.constant(x)).items():
        np.testing.assert_allclose(found[name], wanted.numpy(), atol=1e-12, strict=True)


def test_negations_and_products_with_zero_cost_no_operations():
    def function(x):
        return {"y": tf.where(~(x > 0), x, -x) + 0 * tf.exp(x)}

    steps = program.translate(function, {"x": np.ones(3)})
    assert [each.name for each in steps.operations] == ["Greater", "Neg", "Where"]
