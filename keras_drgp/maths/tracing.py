"""The one cache of traced graphs: tensor functions are called on arrays, and traced once for each structure."""

import collections
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

_MOST_GRAPHS = 128
_LOCK = threading.RLock()  # restarts run in threads, and share each graph
_GRAPHS: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()


class Loose(NamedTuple):
    """Marks an argument whose arrays may vary between calls in their first `axes` axes."""

    value: Any
    axes: int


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


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, (np.ndarray, np.generic, tf.Tensor))


def call(function: Callable[..., Any], *arguments: Any, compiled: bool = False) -> Any:
    """`function(*arguments)` as arrays. Leaves that are not arrays are constants of the graph.

    A `compiled` function goes through XLA, once for each set of shapes.
    """
    marked = [each if isinstance(each, Loose) else Loose(each, 0) for each in arguments]
    leaves = [(leaf, each.axes) for each in marked for leaf in tf.nest.flatten(each.value)]
    kinds = tuple(
        ((None,) * axes + tuple(leaf.shape)[axes:], tf.as_dtype(leaf.dtype)) if _is_array(leaf) else (leaf,)
        for leaf, axes in leaves
    )

    def trace() -> Any:
        structure = tf.nest.map_structure(lambda _: None, [each.value for each in marked])

        def flat(*tensors: tf.Tensor) -> Any:
            given = iter(tensors)
            values = [next(given) if len(kind) == 2 else kind[0] for kind in kinds]
            return function(*tf.nest.pack_sequence_as(structure, values))

        specs = [tf.TensorSpec(*kind) for kind in kinds if len(kind) == 2]
        return tf.function(flat, autograph=False, jit_compile=compiled or None).get_concrete_function(*specs)

    concrete = cached((function, compiled, kinds), trace)
    found = concrete(*(tf.convert_to_tensor(leaf) for leaf, _ in leaves if _is_array(leaf)))
    return tf.nest.map_structure(lambda x: x if x is None else x.numpy(), found)
