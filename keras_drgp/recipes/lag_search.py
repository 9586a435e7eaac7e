"""The lag family: many different starts on the bound, judged by a held-out simulation.

Every restart leaves a candidate after each stage, and one more when it is refined, so the choice among
candidates also decides when to stop and whether to refine.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from keras_drgp.common.settings import Settings
from keras_drgp.recipes import mixing, starts
from keras_drgp.recipes.holdout import Holdout
from keras_drgp.recipes.outcome import Proposal, Stage
from keras_drgp.training import lag
from keras_drgp.training.candidate import Candidate
from keras_drgp.training.job import Job
from keras_drgp.training.restarts import Restarts, spread
from keras_drgp.training.stretches import cut, rows_of, thinned

LENGTH = 3000  # of longer data, restarts see only this much
_PIECE = 500  # and in pieces of this length, so that they meet all of its operating points
_STAGE_ENDS = (0.2, 0.5, 1.0)  # as shares of `iterations`
_FINAL_SHARE = 0.3  # of a member's iterations so far, on all of the data
_ENOUGH_TO_DROP = 150  # held-out samples
_FINAL_WORK = 200_000  # iterations times samples, past which those are cut short
_FINAL_STAGE = 10  # iterations between checkpoints on long data
_CLEARLY_WORSE = 1.2  # times the squared error


def _iterations(settings: Settings) -> list[int]:
    ends = np.unique(np.ceil(settings.iterations * np.array([0, *_STAGE_ENDS])).astype(int))
    return np.diff(ends).tolist()


def stages(settings: Settings) -> list[Stage]:
    """The rounds of L-BFGS, and then the refinement."""
    rounds = [Stage(f"lag models, round {number + 1}", 3) for number in range(len(_iterations(settings)))]
    return rounds + [Stage("refining the lag models", 4)] * (settings.refine and settings.noise_variance is None)


class _Judged(NamedTuple):
    candidate: Candidate
    errors: np.ndarray

    @property
    def score(self) -> float:
        return float(self.errors @ self.errors)


class LagSearch:
    """An `outcome.Family`. With `first`, only so many restarts begin until it is told to `widen`."""

    def __init__(self, job: Job, holdout: Holdout, feedthrough: bool, first: int | None = None) -> None:
        self.job, self.holdout, self.fold = job, holdout, holdout.folds[0]
        data, plan, lead = holdout.data, job.checkpoint.plan, job.arch.lead
        self.rows = np.setdiff1d(np.arange(len(data)), self.fold.rows)
        if len(self.rows) > plan["lag_length"]:
            pieces = cut(data.take(self.rows).records, lead, max(_PIECE, 10 * lead))
            pieces = thinned(pieces, round(len(pieces) * plan["lag_length"] / len(self.rows)))
            self.rows = self.rows[rows_of([slice(each.start - lead, each.stop) for each in pieces])]
        self.restarts, self.guess = Restarts(job, data.take(self.rows)), lag.starting_states(job.arch, data)
        chosen = starts.starts(job.settings, job.arch, feedthrough, [lag.Start(**each) for each in plan["starts"]])
        self._waiting = list(enumerate(chosen))
        self.begun: list[Candidate] = []
        self._begin(first)
        self.runs: list[_Judged] = []
        self.pool: list[_Judged] = []

    def _begin(self, count: int | None) -> list[Candidate]:
        new = self._waiting[:count]
        self._waiting = self._waiting[len(new) :]
        found = self.job.each(lambda pair: self.restarts.begin(*pair), new)
        self.begun += found
        return found

    def _staged(self, stage: int, members: list[Candidate]) -> list[_Judged]:
        rounds = _iterations(self.job.settings)

        def work(member: Candidate) -> Candidate:
            if stage == len(rounds):
                return self.restarts.refined(f"{member.number}-refined", member)
            return self.restarts.advance(f"{member.number}-{stage}", member, rounds[stage], stage == 0)

        found = self._judge(self.job.each(work, members))
        self.pool += found
        return found

    def widen(self) -> None:
        """After the first round, give it to the restarts that are still waiting."""
        if self._waiting:
            self.runs += self._staged(0, self._begin(None))

    def prepare(self, members: Sequence[Candidate]) -> list[Candidate]:
        """With the usual starting states for the rows that they have not seen."""
        return [replace(each, values=spread(each.values, self.rows, self.guess)) for each in members]

    def _judge(self, members: list[Candidate]) -> list[_Judged]:
        errors = np.stack(self.job.each(self.fold.trial.judge, self.prepare(members)))
        return list(map(_Judged, members, self.job.cluster.agree({"errors": errors})["errors"]))

    def _promising(self) -> list[Candidate]:
        """Where much is held out, drop the restarts that trail the better half and have stopped improving."""
        if self.fold.measured < _ENOUGH_TO_DROP:
            return [run.candidate for run in self.runs]
        bar = np.median([run.score for run in self.runs])
        return [
            run.candidate
            for run in self.runs
            if run.score <= max(bar, min(e.score for e in self.pool if e.candidate.number == run.candidate.number))
        ]

    def advance(self, stage: int) -> None:
        """One round for the restarts that are left, or their refinement."""
        self.runs = self._staged(stage, self._promising() if stage else self.begun)

    def propose(self) -> Proposal:
        """The best candidates of several restarts, and the one that complements them best."""
        pool = self.pool or self._judge(self.begun)
        errors = np.stack([each.errors for each in pool])
        trusted = mixing.trust(min(pool, key=lambda each: each.score).errors[: self.fold.measured])
        chosen, weights = mixing.choose([e.candidate.number for e in pool], errors, trusted, self.job.settings.members)
        agreed = self.job.cluster.agree({"chosen": np.array(chosen), "shares": mixing.shares(weights, errors[chosen])})
        return Proposal(
            [pool[index].candidate for index in agreed["chosen"]], errors[agreed["chosen"]], agreed["shares"]
        )

    def _finished(self, whole: Restarts, place: int, member: Candidate) -> Candidate:
        """If training on all of the data makes its simulations clearly worse, a member stays as it was."""
        job, searched = self.job, self.holdout.searched
        after = before = whole.adopted(member, searched[self.rows])
        iterations = min(int(np.ceil(_FINAL_SHARE * (len(member.curve) - 1))), max(_FINAL_WORK // len(job.data), 5))
        step = _FINAL_STAGE if len(job.data) > 2 * len(self.rows) else max(iterations, 1)
        try:
            for done in range(0, iterations, step):
                after = whole.advance(f"final-{place}-{done}", after, min(step, iterations - done), warm_up=True)
        except FloatingPointError:
            return before
        if member.origin.unrefined is not None:
            after = whole.refined(f"final-{place}-refined", after)
        errors = self.fold.trial.judge(
            replace(after, values=after.values | {"state_mean": after.values["state_mean"][searched]})
        )
        earlier = next(each.score for each in self.pool if each.candidate is member)
        return after if job.cluster.agree({"kept": errors @ errors <= _CLEARLY_WORSE * earlier})["kept"] else before

    def finish(self, members: Sequence[Candidate]) -> list[Candidate]:
        """A little more of the bound on all of the data, and refinement again for those that had it."""
        if len(self.rows) == len(self.job.data):
            return list(members)
        whole, proposed = Restarts(self.job, self.job.data), list(self.propose().members)  # stages go by its places
        return self.job.each(lambda member: self._finished(whole, proposed.index(member), member), members)

    def curves(self) -> list[np.ndarray]:
        """Each restart's negative bound."""
        return list({each.number: each.curve for each in (*self.begun, *(e.candidate for e in self.pool))}.values())
