"""The paper's recipe: L-BFGS on all of the data, with the state variance held at first."""

import contextlib
from collections.abc import Iterator

import numpy as np

from keras_drgp.common.settings import Settings
from keras_drgp.identify import arx
from keras_drgp.recipes import starts
from keras_drgp.recipes.outcome import Epoch, Outcome, Progress
from keras_drgp.training.candidate import Candidate
from keras_drgp.training.job import Job
from keras_drgp.training.lag import WARM_UP, Start
from keras_drgp.training.restarts import Restarts

FIRST_FORMAT = 1  # whose checkpoints it goes on from
_STAGE = 40  # L-BFGS forgets its curvature between stages, so shorter ones converge more slowly


def _iterations(settings: Settings) -> list[int]:
    first = min(WARM_UP, (settings.iterations + 1) // 2)
    return [first, *np.diff([*range(first, settings.iterations, _STAGE), settings.iterations]).tolist()]


def steps(job: Job) -> list[Epoch]:
    """Return what `train` reports after, besides its start."""
    return [Epoch("raising the bound", count) for count in _iterations(job.settings)]


def _start(job: Job) -> Start:
    """Choose the starting state variance, which picks the optimum, and which the paper does not give.

    The less of the outputs a linear model explains, the further the states have to move from them, and the
    more room they get.
    """
    return Start(float(np.clip(round(2 * arx.unexplained_variance(job.data, job.arch.lead), 3), 0.02, 0.1)))


def _progress(runs: list[Candidate]) -> Progress:
    best, curves = min(runs, key=lambda each: each.loss), [each.curve for each in runs]
    return Progress("raising the bound", {"loss": best.loss}, lambda: Outcome([best], np.ones(1), curves))


def train(job: Job, deadline: float = np.inf) -> Iterator[Progress]:
    """Report at the start and after each stage. Of several restarts, the one with the highest bound is kept."""
    restarts, chosen = (
        Restarts(job, job.data),
        starts.starts(job.settings, job.arch, job.arch.feedthrough, [_start(job)]),
    )
    runs = job.each(lambda pair: restarts.begin(*pair), list(enumerate(chosen)))
    job.deadline = deadline
    yield _progress(runs)
    for stage, iterations in enumerate(_iterations(job.settings)):

        def advance(each: Candidate, stage: int = stage, iterations: int = iterations) -> Candidate:
            return restarts.advance(f"{each.number}-{stage}", each, iterations, warm_up=stage == 0)

        with contextlib.suppress(TimeoutError):
            runs = job.each(advance, runs)
        yield _progress(runs)
