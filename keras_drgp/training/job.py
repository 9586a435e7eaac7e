"""One call of `fit`: its data, its checkpoint, and work that runs side by side and can be interrupted."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
import threadpoolctl

from keras_drgp.common.settings import Settings
from keras_drgp.common.wiring import Architecture
from keras_drgp.training.checkpoint import Checkpoint
from keras_drgp.training.cluster import Cluster
from keras_drgp.training.series import Series

Item = TypeVar("Item")
Result = TypeVar("Result")
MOST_THREADS = 4


def thread_count(restarts: int) -> int:
    """How many restarts run at a time."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, MOST_THREADS, restarts)


def keep_freed_memory() -> None:
    """Stop glibc from handing each temporary back to the system, which costs a quarter of the bound's time.

    Freeing one large block raises its thresholds to that size (see mallopt(3)). Elsewhere this does nothing.
    """
    np.empty(31 * 2**20, np.uint8)


@dataclass
class Job:
    """One call of `fit`."""

    arch: Architecture  # of a lag member
    settings: Settings
    data: Series
    cluster: Cluster
    checkpoint: Checkpoint
    _cancelled: threading.Event = field(default_factory=threading.Event)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """NumPy's own threads would only spin beside TensorFlow's, and make results depend on their number."""
        keep_freed_memory()
        with threadpoolctl.threadpool_limits(1, "blas"):
            yield

    def pause(self) -> None:
        """Called often by work in a thread, which ends here after a Ctrl-C."""
        if self._cancelled.is_set():
            raise CancelledError

    def each(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """The results of the work that succeeds, in order. If all of it fails numerically, the first error."""

        def attempt(item: Item) -> Result | FloatingPointError:
            try:
                return work(item)
            except FloatingPointError as error:
                return error

        threads = thread_count(len(items)) if self.cluster.size == 1 else 1  # collectives must keep their order
        if threads == 1:
            found = [attempt(item) for item in items]
        else:
            with ThreadPoolExecutor(threads) as pool:
                try:
                    found = list(pool.map(attempt, items))
                except BaseException:
                    self._cancelled.set()
                    raise
        results = [each for each in found if not isinstance(each, FloatingPointError)]
        if not results and isinstance(found[0], FloatingPointError):
            raise found[0]
        return results
