"""Work done in pieces, so that memory does not grow with the length, backward pass included."""

from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

Tensors = Sequence[tf.Tensor]


def pull_back(function: Callable[..., Tensors], inputs: Tensors, cotangents: Tensors) -> list[tf.Tensor]:
    """Return the gradient of Σ cotangent · function(*inputs) with respect to each input."""
    inputs = [tf.identity(x) for x in inputs]  # a tensor that is given twice must count as two
    with tf.GradientTape() as tape:
        tape.watch(inputs)
        outputs = function(*inputs)
    gradients = tape.gradient(list(outputs), list(inputs), list(cotangents))
    return [tf.zeros_like(x) if g is None else tf.convert_to_tensor(g) for x, g in zip(inputs, gradients, strict=True)]


def recomputed(function: Callable[..., Tensors], *arguments: Any) -> Tensors:
    """Wrap `function(*arguments)` for structures of tensors. The backward pass computes it again, and keeps nothing."""
    leaves = tf.nest.flatten(arguments)
    places = [index for index, leaf in enumerate(leaves) if tf.is_tensor(leaf)]

    def flat(*tensors: tf.Tensor) -> Tensors:
        given = dict(zip(places, tensors, strict=True))
        return function(*tf.nest.pack_sequence_as(arguments, [given.get(i, leaf) for i, leaf in enumerate(leaves)]))

    @tf.custom_gradient
    def wrapped(*tensors: tf.Tensor) -> tuple[Tensors, Callable[..., Any]]:
        return flat(*map(tf.stop_gradient, tensors)), lambda *cotangents: pull_back(flat, tensors, cotangents)

    return wrapped(*(leaves[index] for index in places))


def chunked_sum(
    function: Callable[..., Tensors],
    shared: Tensors,
    series: Tensors,
    size: int,
    overlap: int = 0,
    fixed: Tensors = (),
    backward: Callable[[Tensors, Tensors], Tensors] | None = None,
) -> list[tf.Tensor]:
    """Add up `function(*shared, *series_piece, *fixed_piece)` over pieces of `size + overlap` rows.

    The pieces start `size` rows apart, and the last may be short. The results must have static shapes.
    `fixed` series get no gradient. The backward pass computes each piece again instead of keeping it;
    `backward(arguments, cotangents)` may stand in for autodiff there.
    """
    split = len(shared)

    @tf.custom_gradient
    def total(*inputs: tf.Tensor) -> tuple[Tensors, Callable[..., Any]]:
        inputs = tuple(map(tf.stop_gradient, inputs))
        length = tf.shape(inputs[split])[0]
        count = (length - overlap + size - 1) // size

        def piece(index: tf.Tensor, tensors: Tensors) -> list[tf.Tensor]:
            return [x[index * size : (index + 1) * size + overlap] for x in tensors]

        def arguments(index: tf.Tensor) -> list[tf.Tensor]:
            return [*inputs[:split], *piece(index, inputs[split:]), *piece(index, fixed)]

        def loop(body: Callable[..., Any], start: Any) -> Any:
            return tf.while_loop(
                lambda index, _: index < count,
                lambda index, carry: (index + 1, body(index, carry)),
                (0, start),
                parallel_iterations=1,
            )[1]

        def add(sums: Tensors, terms: Tensors) -> list[tf.Tensor]:
            return [tf.ensure_shape(a + b, a.shape) for a, b in zip(sums, terms, strict=True)]

        def gradient(*cotangents: tf.Tensor) -> list[tf.Tensor]:
            def body(index: tf.Tensor, carry: Any) -> Any:
                values = arguments(index)
                free, rest = values[: len(inputs)], values[len(inputs) :]
                if backward is None:
                    found: Tensors = pull_back(lambda *x: function(*x, *rest), free, cotangents)
                else:
                    found = backward(values, cotangents)
                rows = tf.range(index * size, tf.minimum((index + 1) * size + overlap, length))
                pieces = [a.write(index, g) for a, g in zip(carry[1], [rows, *found[split:]], strict=True)]
                return add(carry[0], found[:split]), pieces

            arrays = [
                tf.TensorArray(x.dtype, count, infer_shape=False, element_shape=[None, *x.shape[1:]])
                for x in (tf.range(1), *inputs[split:])
            ]
            sums, (rows, *pieces) = loop(body, ([tf.zeros_like(x) for x in inputs[:split]], arrays))
            return [*sums, *(tf.math.unsorted_segment_sum(a.concat(), rows.concat(), length) for a in pieces)]

        traced = tf.function(function, autograph=False).get_concrete_function(
            *(tf.TensorSpec.from_tensor(x) for x in inputs[:split]),
            *(tf.TensorSpec([None, *x.shape[1:]], x.dtype) for x in (*inputs[split:], *fixed)),
        )
        zeros = [tf.zeros(x.shape, x.dtype) for x in traced.structured_outputs]
        return loop(lambda index, sums: add(sums, traced(*arguments(index))), zeros), gradient

    return list(total(*shared, *series))
