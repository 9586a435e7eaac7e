"""The one cache of traced graphs: tensor functions are called on arrays, and traced once for each structure."""

import collections
import contextlib
import math
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_drgp.maths import devices

_MOST_GRAPHS = 128
_PACKED = 20_000  # arrays up to this size travel in one vector, since each argument costs more than copying them
_LOCK = threading.RLock()  # restarts run in threads, and share each graph
_GRAPHS: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()


class Loose(NamedTuple):
    """This marks an argument whose arrays may vary between calls along these `axes`."""

    value: Any
    axes: tuple[int, ...]


class _Kind(NamedTuple):
    shape: tuple[Any, ...]
    dtype: Any
    packed: bool


def is_compiling() -> bool:
    """Tell whether the graph that is being built goes to XLA."""
    return not tf.executing_eagerly() and tf.__internal__.get_enclosing_xla_context() is not None


def cached(key: Hashable, make: Callable[[], Any]) -> Any:
    """Return the graph under this key, which is made if it is new."""
    with _LOCK:
        if key not in _GRAPHS:
            _GRAPHS[key] = make()
            if len(_GRAPHS) > _MOST_GRAPHS:
                _GRAPHS.popitem(last=False)
        _GRAPHS.move_to_end(key)
        return _GRAPHS[key]


def _plain(leaf: Any) -> Any:
    """Convert a tensor to an array, so that both share a graph."""
    return leaf.numpy() if isinstance(leaf, tf.Tensor) else leaf


def _kind(leaf: Any, axes: tuple[int, ...]) -> _Kind | tuple[Any]:
    if not isinstance(leaf, (np.ndarray, np.generic)):
        return (leaf,)
    packed = not axes and leaf.dtype == np.float64 and leaf.size <= _PACKED
    return _Kind(tuple(None if axis in axes else size for axis, size in enumerate(leaf.shape)), leaf.dtype, packed)


def _executor(compiled: bool, device: str) -> Any:
    """Choose the executor. A time loop's ops are small and sequential, so on a CPU a scheduler only costs time."""
    if compiled or not devices.is_cpu(device):
        return contextlib.nullcontext()
    return tf.experimental.function_executor_type("SINGLE_THREADED_EXECUTOR")


def _traced(
    function: Callable[..., Any], structure: Any, kinds: Sequence[_Kind | tuple[Any]], compiled: bool
) -> tuple[Any, Any]:
    """Return the graph on a flat list of arrays, and the structure of its results, which is true where there is one."""
    results: list[Any] = []
    arrays = [kind for kind in kinds if isinstance(kind, _Kind)]
    sizes = [math.prod(kind.shape) for kind in arrays if kind.packed]

    def flat(vector: tf.Tensor, *tensors: tf.Tensor) -> list[tf.Tensor]:
        parts, given = iter(tf.split(vector, sizes) if sizes else ()), iter(tensors)

        def leaf(kind: _Kind | tuple[Any]) -> Any:
            if not isinstance(kind, _Kind):
                return kind[0]
            return tf.reshape(next(parts), kind.shape) if kind.packed else next(given)

        found = function(*tf.nest.pack_sequence_as(structure, [leaf(kind) for kind in kinds]))
        results[:] = [tf.nest.map_structure(lambda x: x is not None, found)]
        return [x for x in tf.nest.flatten(found) if x is not None]

    specs = [tf.TensorSpec(kind.shape, kind.dtype) for kind in arrays if not kind.packed]
    graph = tf.function(flat, autograph=False, jit_compile=compiled or None)
    return graph.get_concrete_function(tf.TensorSpec([sum(sizes)], tf.float64), *specs), results[0]


def call(function: Callable[..., Any], *arguments: Any, compiled: bool = False) -> Any:
    """Call `function(*arguments)` as a graph, and return arrays. Leaves that are not arrays are constants of the graph.

    A `compiled` function goes through XLA, once for each set of shapes.
    """
    loose = [each if isinstance(each, Loose) else Loose(each, ()) for each in arguments]
    pairs = [(_plain(leaf), each.axes) for each in loose for leaf in tf.nest.flatten(each.value)]
    kinds = tuple(_kind(*pair) for pair in pairs)
    arrays = [(leaf, kind.packed) for (leaf, _), kind in zip(pairs, kinds, strict=True) if isinstance(kind, _Kind)]
    vector = np.concatenate([np.zeros(0), *(leaf.ravel() for leaf, packed in arrays if packed)])
    given = map(tf.constant, [vector, *(leaf for leaf, packed in arrays if not packed)])

    def trace() -> tuple[Any, Any]:
        return _traced(function, tf.nest.map_structure(lambda _: None, [e.value for e in loose]), kinds, compiled)

    with tf.device(device := devices.chosen()), _executor(compiled, device):
        concrete, results = cached((function, compiled, kinds, device), trace)
        found = iter(concrete.inference_fn.call_flat(*given, *concrete.captured_inputs))
    return tf.nest.pack_sequence_as(results, [np.asarray(next(found)) if x else None for x in tf.nest.flatten(results)])
