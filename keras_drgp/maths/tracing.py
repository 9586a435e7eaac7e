"""The one cache of traced graphs: tensor functions are called on arrays, and traced once for each structure."""

import collections
import math
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

_MOST_GRAPHS = 128
_PACKED = 20_000  # arrays up to this size travel in one vector, since each argument costs more than copying them
_LOCK = threading.RLock()  # restarts run in threads, and share each graph
_GRAPHS: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()


class Loose(NamedTuple):
    """Marks an argument whose arrays may vary between calls in their first `axes` axes."""

    value: Any
    axes: int


class _Kind(NamedTuple):
    shape: tuple[Any, ...]
    dtype: Any
    packed: bool


def is_compiling() -> bool:
    """Whether the graph that is being built goes to XLA."""
    return not tf.executing_eagerly() and tf.__internal__.get_enclosing_xla_context() is not None


def cached(key: Hashable, make: Callable[[], Any]) -> Any:
    """The graph under this key, which is made if it is new."""
    with _LOCK:
        if key not in _GRAPHS:
            _GRAPHS[key] = make()
            if len(_GRAPHS) > _MOST_GRAPHS:
                _GRAPHS.popitem(last=False)
        _GRAPHS.move_to_end(key)
        return _GRAPHS[key]


def _kind(leaf: Any, axes: int) -> _Kind | tuple[Any]:
    if not isinstance(leaf, (np.ndarray, np.generic, tf.Tensor)):
        return (leaf,)
    packed = not axes and isinstance(leaf, np.ndarray) and leaf.dtype == np.float64 and leaf.size <= _PACKED
    return _Kind((None,) * axes + tuple(leaf.shape)[axes:], leaf.dtype, packed)


def call(function: Callable[..., Any], *arguments: Any, compiled: bool = False) -> Any:
    """`function(*arguments)` as arrays. Leaves that are not arrays are constants of the graph.

    A `compiled` function goes through XLA, once for each set of shapes.
    """
    values = [each.value if isinstance(each, Loose) else each for each in arguments]
    pairs = [
        (leaf, getattr(each, "axes", 0) if x is not each else 0)
        for each, x in zip(arguments, values, strict=True)
        for leaf in tf.nest.flatten(x)
    ]
    kinds = tuple(_kind(*pair) for pair in pairs)

    def trace() -> tuple[Any, list[Any]]:
        structure = tf.nest.map_structure(lambda _: None, values)
        results: list[Any] = []
        arrays = [kind for kind in kinds if isinstance(kind, _Kind)]
        sizes = [math.prod(kind.shape) for kind in arrays if kind.packed]

        def flat(vector: tf.Tensor, *tensors: tf.Tensor) -> list[tf.Tensor]:
            parts, given = iter(tf.split(vector, sizes) if sizes else ()), iter(tensors)
            leaves = [
                kind[0] if len(kind) == 1 else tf.reshape(next(parts), kind[0]) if kind[2] else next(given)
                for kind in kinds
            ]
            found = function(*tf.nest.pack_sequence_as(structure, leaves))
            results[:] = [tf.nest.map_structure(lambda x: x is not None, found)]
            return [x for x in tf.nest.flatten(found) if x is not None]

        specs = [tf.TensorSpec([sum(sizes)], tf.float64), *(tf.TensorSpec(*k[:2]) for k in arrays if not k.packed)]
        return tf.function(flat, autograph=False, jit_compile=compiled or None).get_concrete_function(*specs), results[
            0
        ]

    concrete, results = cached((function, compiled, kinds), trace)
    arrays = [(leaf, kind.packed) for (leaf, _), kind in zip(pairs, kinds, strict=True) if isinstance(kind, _Kind)]
    vector = np.concatenate([np.zeros(0), *(leaf.ravel() for leaf, packed in arrays if packed)])
    found = iter(
        concrete.inference_fn.call_flat(
            *map(tf.constant, [vector, *(x for x, packed in arrays if not packed)]), *concrete.captured_inputs
        )
    )
    return tf.nest.pack_sequence_as(results, [np.asarray(next(found)) if x else None for x in tf.nest.flatten(results)])
