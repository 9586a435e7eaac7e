"""The replicas of a `tf.distribute` strategy, as the little that a fit needs of them."""

import io
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf


def all_reduce(tensors: list[tf.Tensor]) -> list[tf.Tensor]:
    """Add tensors up over the replicas, in one message. Without a strategy they come back as they are."""
    context = tf.distribute.get_replica_context()
    if context.num_replicas_in_sync == 1:
        return tensors
    flat = context.all_reduce("SUM", tf.concat([tf.reshape(x, [-1]) for x in tensors], 0))
    parts = tf.split(flat, tf.stack([tf.size(x) for x in tensors]), num=len(tensors))
    return [tf.reshape(part, tf.shape(x)) for part, x in zip(parts, tensors, strict=True)]


class Cluster:
    """A cluster is a strategy, or one replica where there is none."""

    def __init__(self, strategy: tf.distribute.Strategy | None = None) -> None:
        self.size = 1 if strategy is None else int(strategy.num_replicas_in_sync)
        self.strategy = strategy if self.size > 1 else None
        resolver = getattr(self.strategy, "cluster_resolver", None)
        self._several_processes = bool(resolver and resolver.task_type)
        self.is_chief = not self._several_processes or self._local(self.distribute(lambda index: index)) == 0

    def distribute(self, part: Callable[[int], Any]) -> Any:
        """Give each replica of this process `part(index)`, a structure of arrays."""

        def tensors(index: int) -> Any:
            return tf.nest.map_structure(tf.convert_to_tensor, part(index))

        if self.strategy is None:
            return tensors(0)
        return self.strategy.experimental_distribute_values_from_function(
            lambda context: tensors(int(context.replica_id_in_sync_group))
        )

    def _local(self, values: Any) -> Any:
        assert self.strategy is not None
        return self.strategy.experimental_local_results(values)[0]

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Run on every replica a function whose result is the same on all of them, and return it once."""
        if self.strategy is None:
            return function(*arguments)
        return self._local(self.strategy.run(function, arguments))

    def agree(self, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the chief's arrays, in every process.

        Machines can round differently, and workers that chose differently would wait for each other forever.
        """
        if not self._several_processes:
            return arrays
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)  # type: ignore[arg-type]
        payload = buffer.getvalue() + bytes(-buffer.tell() % 4)
        words = np.frombuffer(payload, np.uint32).astype(np.float64)  # float64 holds these exactly
        size = int(self._from_chief(np.array([len(words)], np.float64))[0])
        received = self._from_chief(words if self.is_chief else np.zeros(size))
        with np.load(io.BytesIO(received.astype(np.uint32).tobytes())) as archive:
            return dict(archive)

    def _from_chief(self, values: np.ndarray) -> np.ndarray:
        assert self.strategy is not None
        parts = self.distribute(lambda index: values * (index == 0))
        return np.asarray(self.strategy.reduce("SUM", parts, axis=None))
