"""Tensor functions called on arrays, traced once for each structure and never for a new length."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import tensorflow as tf

LOCK = threading.RLock()  # restarts run in threads, and share each traced function


@functools.lru_cache(maxsize=64)
def _traced(function: Callable[..., Any], *static: Any) -> Any:
    return tf.function(functools.partial(function, *static), autograph=False)


def call(function: Callable[..., Any], static: tuple[Any, ...], *arguments: tuple[Any, int]) -> Any:
    """`function(*static, *tensors)` as arrays.

    Each argument is a structure of arrays with the number of their leading axes that may vary between calls.
    """

    def spec(x: Any, loose: int) -> tf.TensorSpec:
        return tf.TensorSpec([None] * loose + list(x.shape[loose:]), x.dtype)

    specs = [tf.nest.map_structure(functools.partial(spec, loose=loose), x) for x, loose in arguments]
    with LOCK:
        concrete = _traced(function, *static).get_concrete_function(*specs)
    found = concrete(*tf.nest.map_structure(tf.convert_to_tensor, [x for x, _ in arguments]))
    return tf.nest.map_structure(lambda x: x.numpy(), found)
