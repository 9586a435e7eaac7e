"""The paper's recipe: L-BFGS on all of the data, with the state variance held at first."""

from collections.abc import Iterator

import numpy as np

from keras_drgp import arx
from keras_drgp.training.job import Candidate, Job, Outcome, Progress
from keras_drgp.training.run import WARM_UP, Start
from keras_drgp.training.settings import Settings

_STAGE = 40  # L-BFGS forgets its curvature between stages, so shorter ones converge more slowly


def stages(settings: Settings) -> list[int]:
    """The iterations of each stage."""
    first = min(WARM_UP, (settings.iterations + 1) // 2)
    return [first, *np.diff([*range(first, settings.iterations, _STAGE), settings.iterations]).tolist()]


def epochs(settings: Settings) -> int:
    """How often `train` reports after its start."""
    return len(stages(settings))


def _start(job: Job) -> Start:
    """The starting state variance picks the optimum, and the paper does not give one.

    The less of the outputs a linear model explains, the further the states have to move from them, and the
    more room they get.
    """
    return Start(float(np.clip(round(2 * arx.unexplained_variance(job.data, job.arch.lead), 3), 0.02, 0.1)))


def _progress(runs: list[Candidate]) -> Progress:
    best = min(runs, key=lambda each: each.loss)
    return Progress("bound", {"loss": best.loss}, lambda: Outcome([best], np.ones(1), [r.curve for r in runs]))


def train(job: Job) -> Iterator[Progress]:
    """Report at the start and after each stage. Of several restarts, the one with the highest bound is kept."""
    objective = job.objective(job.data)
    starts = list(enumerate(job.settings.starts(job.arch, job.arch.feedthrough, [_start(job)])))
    runs = job.each(lambda pair: job.begin(objective, *pair), starts)
    yield _progress(runs)
    for stage, iterations in enumerate(stages(job.settings)):

        def advance(each: Candidate, stage: int = stage, iterations: int = iterations) -> Candidate:
            return job.advance(f"{each.number}-{stage}", objective, each, iterations, warm_up=stage == 0)

        runs = job.each(advance, runs)
        yield _progress(runs)
