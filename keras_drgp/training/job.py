"""What every recipe needs: restarts that advance stage by stage, side by side, and are kept on disk."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import numpy as np
import threadpoolctl

from keras_drgp.maths.start import Values
from keras_drgp.spec import Architecture
from keras_drgp.training import run
from keras_drgp.training.checkpoint import Checkpoint
from keras_drgp.training.cluster import Cluster
from keras_drgp.training.objective import Objective
from keras_drgp.training.series import Series
from keras_drgp.training.settings import Settings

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


@dataclass(frozen=True, eq=False)
class Candidate:
    """A restart as it stood after some stage. Its values include the weights."""

    number: int
    start: run.Start
    values: Values = field(repr=False)
    curve: np.ndarray = field(repr=False)  # the negative bound per sample, at the start and after each iteration
    source: "Candidate | None" = None  # what it was refined from

    @property
    def loss(self) -> float:
        """The negative bound per sample."""
        return float(self.curve[-1])

    def __str__(self) -> str:
        return f"{self.start}, {len(self.curve) - 1} iterations{', refined' * (self.source is not None)}"


class Outcome(NamedTuple):
    """A mixture of candidates, best first, and what the recipe learned about it."""

    members: Sequence[Candidate]
    shares: np.ndarray
    curves: Sequence[np.ndarray]
    calibration: np.ndarray | None = None
    held_out_error: float | None = None
    note: str = ""


class Progress(NamedTuple):
    """The end of a stage. The outcome so far is only worked out if somebody asks for it."""

    title: str
    logs: dict[str, float]
    outcome: Callable[[], Outcome]


@dataclass
class Job:
    """One call of `fit`."""

    arch: Architecture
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

    def objective(self, data: Series) -> Objective:
        """The bound on some of the data."""
        return Objective(self.arch, data, self.settings.chunk_size, self.cluster)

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

    def begin(self, objective: Objective, number: int, start: run.Start) -> Candidate:
        """A restart before its first iteration, which is already a usable model."""
        rng = np.random.default_rng([self.settings.seed, number])
        values = self.cluster.agree(run.initial_values(self.arch, objective.data, start, rng))
        loss = -objective(values)[0].sum() / len(objective.data)
        return Candidate(number, start, objective.with_weights(values), np.array([loss]))

    def advance(
        self, name: str, objective: Objective, candidate: Candidate, iterations: int, warm_up: bool = False
    ) -> Candidate:
        """One stage of L-BFGS. Each starts afresh from the last one's values, so a resumed fit is the same fit."""

        def compute() -> Values:
            losses: list[float] = []

            def watch(loss: float) -> None:
                self.pause()
                losses.append(loss / len(objective.data))

            values = run.stage(objective, candidate.values, candidate.start, iterations, warm_up, watch)
            return objective.with_weights(values) | {"losses": np.array(losses)}

        values = self.checkpoint.once(name, compute)
        curve = np.append(candidate.curve, values.pop("losses"))
        return replace(candidate, values=values, curve=curve)
