"""One call of `fit`: its data, its checkpoint, and work that runs side by side and can be interrupted."""

import contextlib
import math
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import tensorflow as tf
import threadpoolctl

from keras_drgp.common.settings import Settings
from keras_drgp.common.wiring import Architecture
from keras_drgp.identify.series import Series
from keras_drgp.maths import devices
from keras_drgp.training.checkpoint import Checkpoint
from keras_drgp.training.cluster import Cluster

Item = TypeVar("Item")
Result = TypeVar("Result")
MOST_THREADS = 4


def thread_count(restarts: int) -> int:
    """Return how many restarts run at a time."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, MOST_THREADS, restarts)


def keep_freed_memory() -> None:
    """Stop glibc from handing each temporary back to the system, which costs a quarter of the bound's time.

    Freeing one large block raises its thresholds to that size (see mallopt(3)). Elsewhere this does nothing.
    """
    np.empty(31 * 2**20, np.uint8)


@dataclass
class Job:
    """A job is one call of `fit`."""

    arch: Architecture  # of a lag member
    settings: Settings
    data: Series
    cluster: Cluster
    checkpoint: Checkpoint
    deadline: float = math.inf  # by `time.monotonic`, after which work that pauses is given up
    single: bool = False  # whether one member is wanted, whatever the number of starts
    device: str = field(default_factory=devices.chosen)
    _cancelled: threading.Event = field(default_factory=threading.Event)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Hold NumPy to one thread, since more would only spin beside TensorFlow's and make results vary."""
        keep_freed_memory()
        with threadpoolctl.threadpool_limits(1, "blas"), self._placed():
            yield

    def _placed(self) -> Any:
        """Return the scope of the chosen device, unless there is a strategy, which places its own work."""
        return tf.device(self.device) if self.cluster.size == 1 else contextlib.nullcontext()

    def pause(self) -> None:
        """End a thread's work after a Ctrl-C or past the deadline. The work calls this often."""
        if self._cancelled.is_set():
            raise CancelledError
        if time.monotonic() > self.deadline:
            raise TimeoutError

    def each(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Return the results of the work that succeeds in time, in order. If none does, raise the first error."""

        def attempt(item: Item) -> Result | FloatingPointError | TimeoutError:
            try:
                with self._placed():  # the scope is each thread's own
                    self.pause()
                    return work(item)
            except (FloatingPointError, TimeoutError) as error:
                return error

        threads = thread_count(len(items)) if self.cluster.size == 1 else 1  # collectives must keep their order
        if threads <= 1:
            found = [attempt(item) for item in items]
        else:
            with ThreadPoolExecutor(threads) as pool:
                try:
                    futures = [pool.submit(attempt, item) for item in items]
                    # On Windows, Ctrl-C cannot end a wait that has no timeout.
                    while (waited := wait(futures, 0.2, FIRST_EXCEPTION)).not_done:
                        for future in waited.done:
                            future.result()
                    found = [future.result() for future in futures]
                except BaseException:
                    self._cancelled.set()
                    raise
        results = [each for each in found if not isinstance(each, (FloatingPointError, TimeoutError))]
        if found and not results and isinstance(found[0], Exception):
            raise found[0]
        return results
