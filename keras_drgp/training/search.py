"""The default recipe: many different starts, judged by a held-out simulation, and a mixture of the best.

Every restart leaves a candidate after each stage, and one more when it is refined, so the choice among
candidates also decides when to stop and whether to refine. The chosen ones then learn from all of the data.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from keras_drgp import arx
from keras_drgp.maths.start import Values
from keras_drgp.training import mixing, refine
from keras_drgp.training.calibration import calibrate
from keras_drgp.training.holdout import Holdout
from keras_drgp.training.job import Candidate, Job, Outcome, Progress
from keras_drgp.training.objective import Objective
from keras_drgp.training.settings import Settings

_STAGE_ENDS = (0.2, 0.5, 1.0)  # as shares of `iterations`
_FINAL_SHARE = 0.3  # of a member's iterations so far, on all of the data
_ENOUGH_TO_DROP = 150  # held-out samples
_FINAL_WORK = 1_000_000  # iterations times samples, past which those are cut short
_STATES = ("state_mean", "log_state_variance")
_FINAL_STAGE = 10  # iterations between checkpoints on long data


def _stages(settings: Settings) -> list[int]:
    ends = np.unique(np.ceil(settings.iterations * np.array([0, *_STAGE_ENDS])).astype(int))
    return np.diff(ends).tolist()


def _refines(settings: Settings) -> bool:
    return settings.refine and settings.noise_variance is None


def epochs(settings: Settings) -> int:
    """How often `train` reports after its start."""
    return len(_stages(settings)) + _refines(settings) + 1


class _Judged(NamedTuple):
    candidate: Candidate
    errors: np.ndarray

    @property
    def score(self) -> float:
        return float(self.errors @ self.errors)


class _Search:
    def __init__(self, job: Job) -> None:
        self.job, self.holdout = job, Holdout(job.arch, job.data)
        self.objective = job.objective(self.holdout.fitted)
        self.feedthrough = job.arch.feedthrough
        if job.settings.feedthrough is None:
            found = np.array(arx.has_feedthrough(job.data, job.arch.lead))
            self.feedthrough = bool(job.cluster.agree({"found": found})["found"])
        self.pool: list[_Judged] = []

    def judge(self, candidates: list[Candidate]) -> list[_Judged]:
        errors = self.holdout.errors([each.values for each in candidates])
        return list(map(_Judged, candidates, self.job.cluster.agree({"errors": errors})["errors"]))

    def refined(self, name: str, objective: Objective, candidate: Candidate) -> Candidate:
        job = self.job
        if refine.weight_count(job.arch) > refine.MOST_WEIGHTS:
            return candidate
        values = job.checkpoint.once(name, lambda: refine.refine(job.arch, objective.data, candidate.values, job.pause))
        return replace(candidate, values=values, source=candidate)

    def promising(self, runs: list[_Judged]) -> list[_Judged]:
        """Where much is held out, drop the restarts that trail the better half and have stopped improving."""
        if self.holdout.held_samples < _ENOUGH_TO_DROP:
            return runs
        bar = np.median([run.score for run in runs])
        best = {
            run.candidate.number: min(e.score for e in self.pool if e.candidate.number == run.candidate.number)
            for run in runs
        }
        return [run for run in runs if run.score <= max(bar, best[run.candidate.number])]

    def choose(self) -> tuple[list[_Judged], np.ndarray]:
        best = min(self.pool, key=lambda each: each.score)
        trusted = mixing.trust(best.errors[: self.holdout.held_samples])
        restarts, errors = [each.candidate.number for each in self.pool], np.stack([each.errors for each in self.pool])
        chosen, weights = mixing.choose(restarts, errors, trusted, self.job.settings.members)
        agreed = self.job.cluster.agree({"chosen": np.array(chosen), "weights": weights})
        return [self.pool[index] for index in agreed["chosen"]], agreed["weights"]

    def outcome(self, chosen: list[_Judged], weights: np.ndarray, final: list[Candidate] | None = None) -> Outcome:
        members = final or [each.candidate for each in chosen]
        curves = list({each.candidate.number: each.candidate.curve for each in self.pool}.values())
        note = f"The current input is {'' if self.feedthrough else 'not '}used." * bool(self.job.arch.inputs)
        if self.holdout.held is None:
            note += " Too little data to hold any out: the error bars are unchecked."
            shares, factors, error = mixing.shares(weights, np.stack([each.errors for each in chosen])), None, None
        else:
            shares, factors, error = calibrate(self.holdout, [each.candidate.values for each in chosen], weights)
        order = self.job.cluster.agree({"order": np.argsort(-shares, kind="stable")})["order"]
        return Outcome([members[index] for index in order], shares[order], curves, factors, error, note)

    def progress(self, title: str, final: list[Candidate] | None = None) -> Progress:
        chosen, weights = self.choose()
        errors = np.stack([each.errors for each in chosen])
        error = np.linalg.norm(mixing.shares(weights, errors) @ errors)
        logs = {"loss": min(each.candidate.loss for each in self.pool), "simulation_error": float(error)}
        return Progress(title, logs, lambda: self.outcome(chosen, weights, final))

    def extended(self, candidate: Candidate) -> Values:
        """A candidate's values with states for all of the data, the new ones inferred by the model itself."""
        values = self.holdout.spread(candidate.values)
        states = refine.filtered_states(self.job.arch, self.job.data, values)
        states[self.holdout.rows] = candidate.values["state_mean"]
        return self.job.cluster.agree(values | {"state_mean": states})

    def finish(self, objective: Objective, place: int, judged: _Judged) -> Candidate:
        """Train a member on all of the data. If that makes its simulations clearly worse, it stays as it was."""
        member = judged.candidate
        after = member.source or member  # the bound goes on from its own noise levels, not from refined ones
        after = replace(after, values=self.extended(after))
        before = replace(member, values=member.values | {name: after.values[name] for name in _STATES})
        affordable = max(_FINAL_WORK // len(self.job.data), _FINAL_STAGE)
        iterations = min(int(np.ceil(_FINAL_SHARE * (len(member.curve) - 1))), affordable)
        step = _FINAL_STAGE if len(self.job.data) > 2 * len(self.holdout.rows) else max(iterations, 1)
        try:
            for done in range(0, iterations, step):
                name = f"final-{place}-{done}"
                after = self.job.advance(name, objective, after, min(step, iterations - done), warm_up=True)
        except FloatingPointError:
            return before
        if member.source is not None:
            after = self.refined(f"final-{place}-refined", objective, after)
        return after if self.judge([after])[0].score <= 1.2 * judged.score else before


def train(job: Job) -> Iterator[Progress]:
    """Report at the start and after each stage."""
    search = _Search(job)
    starts = list(enumerate(job.settings.starts(job.arch, search.feedthrough)))
    runs = search.pool = search.judge(job.each(lambda pair: job.begin(search.objective, *pair), starts))
    yield search.progress("start")

    search.pool = []
    for stage, iterations in enumerate(_stages(job.settings)):

        def advance(run: _Judged, stage: int = stage, iterations: int = iterations) -> Candidate:
            name = f"{run.candidate.number}-{stage}"
            return job.advance(name, search.objective, run.candidate, iterations, stage == 0)

        runs = search.judge(job.each(advance, runs))
        search.pool += runs
        yield search.progress(f"{len(runs)} restart{'s' * (len(runs) > 1)}")
        runs = search.promising(runs)

    if _refines(job.settings):
        last = [run.candidate for run in runs]
        search.pool += search.judge(
            job.each(lambda c: search.refined(f"{c.number}-refined", search.objective, c), last)
        )
        yield search.progress("refining")

    chosen, final = search.choose()[0], None
    if len(search.holdout.rows) < len(job.data):
        objective = job.objective(job.data)
        final = job.each(lambda pair: search.finish(objective, *pair), list(enumerate(chosen)))
    yield search.progress("all data", final)
