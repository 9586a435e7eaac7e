"""The paper's model: different starts on the bound, and then refinement on the filter's errors."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from keras_drgp.identify.holdout import SEARCH_LENGTH, Holdout, errors_of
from keras_drgp.identify.series import Series, cut, rows_of, thinned
from keras_drgp.maths.initial import Values
from keras_drgp.recipes import starts
from keras_drgp.recipes.families.base import ROUNDS, Family, Ranked
from keras_drgp.recipes.handover import typical_belief
from keras_drgp.select import stacking
from keras_drgp.training import lag
from keras_drgp.training.candidate import Candidate, group
from keras_drgp.training.job import Job
from keras_drgp.training.restarts import Restarts, spread
from keras_drgp.training.stretches import Stretches

LENGTH = 3000  # of longer data, restarts see only this much
_PIECE = 500  # and in pieces of this length, so that they meet all of its operating points
_ROUND_ENDS = (0.0, 0.2, 0.5, 1.0)  # as shares of `iterations`; the last round refines
_FINAL_SHARE = 0.3  # of a member's iterations so far, on all of the data
_FINAL_WORK = 200_000  # iterations times samples, past which those are cut short
_FINAL_STAGE = 10  # iterations between checkpoints on long data


def with_first_states(member: Candidate, data: Series) -> Candidate:
    """Give a member the state ahead of each record, from its states for all of the data."""
    first = Stretches(data).before(member.arch, member.values["state_mean"])
    return replace(member, values=member.values | {"first_states": first})


class LagFamily(Family):
    """Lag members train on the stretches between the held-out blocks, since the bound needs states without gaps."""

    log_prior = 0.75

    def __init__(self, job: Job, holdout: Holdout, feedthrough: bool) -> None:
        super().__init__(job, holdout, feedthrough)
        lead, self.rows = job.arch.lead, np.flatnonzero(~holdout.held)
        if len(self.rows) > LENGTH:
            pieces = cut(self.data.take(self.rows).records, lead, max(_PIECE, 10 * lead))
            pieces = thinned(pieces, round(len(pieces) * LENGTH / len(self.rows)))
            self.rows = self.rows[rows_of([slice(each.start - lead, each.stop) for each in pieces])]
        self.restarts = Restarts(job, self.data.take(self.rows))

    def _spread(self, member: Candidate, data: Series) -> Candidate:
        """Give a member the usual starting states for the rows that it has not seen."""
        values = spread(member.values, self.rows, lag.starting_states(member.arch, data))
        return with_first_states(replace(member, values=values), data)

    def starts(self, linear: Ranked) -> list[Candidate]:
        """Return the table of starts, or half of it beside other families."""
        chosen = starts.starts(self.job.settings, self.job.arch, self.feedthrough)
        chosen = chosen[: -(-len(chosen) // 2) + 1] if linear else chosen
        return self.job.each(lambda pair: self.restarts.begin(*pair), list(enumerate(chosen)))

    def inherited(self, earlier: Values, number: int) -> Candidate | None:
        """Take a lag member as a start. Its states were of other rows, so it infers them again."""
        if "state_mean" not in earlier:
            return None
        start = starts.starts(
            self.job.settings, self.job.arch, self.feedthrough, [lag.Start.of(earlier, self.job.arch)]
        )[0]
        return self.restarts.begin(number, start, earlier)

    def advance(self, member: Candidate, number: int) -> Iterator[Candidate]:
        """Train a member by L-BFGS, or in the last round refine it."""
        settings, name = self.job.settings, f"lag-{member.number}-{number}"
        if number < ROUNDS - 1:
            iterations = int(np.diff(np.ceil(settings.iterations * np.array(_ROUND_ENDS)))[number])
            yield self.restarts.advance(name, member, iterations, number == 0) if iterations else member
        elif settings.refine and settings.noise_variance is None:
            yield self.restarts.refined(name, member)

    def forecasts(self, member: Candidate) -> np.ndarray:
        """Make both forecasts from the states that the bound has learned."""
        arch, values = member.arch, self._spread(member, self.data).values
        forecasts = np.zeros((2, *self.data.y.shape))
        for forecast, starts_at in zip(forecasts, (self.data.records, self.holdout.blocks), strict=True):
            rows = Stretches(self.data, starts_at)
            forecast[rows.rows] = rows.mean_path(arch, values, rows.before(arch, values["state_mean"])).mean[:, 0, 0]
        return forecasts

    def finish(self, member: Candidate) -> Candidate:
        """Train a member a little more on the bound, and refine it again if it was refined.

        Refinement starts afresh, and may end worse than it did before, so the better simulation of the two stays.
        """
        job, name = self.job, f"final-lag-{member.number}-{len(member.curve)}"
        if len(self.rows) == len(job.data):
            return member
        whole = Restarts(job, job.data)
        before = after = whole.adopted(member, self.holdout.searched[self.rows])
        iterations = min(int(np.ceil(_FINAL_SHARE * (len(member.curve) - 1))), max(_FINAL_WORK // len(job.data), 5))
        step = _FINAL_STAGE if len(job.data) > 2 * len(self.rows) else max(iterations, 1)
        for done in range(0, iterations, step):
            after = whole.advance(f"{name}-{done}", after, min(step, iterations - done), warm_up=True)
        if member.origin.unrefined is not None:
            after = self._better([whole.refined(f"{name}-refined", after), before])
        return with_first_states(after, job.data)

    def _better(self, members: Sequence[Candidate]) -> Candidate:
        """Choose a member by a simulation of the longest record, with the moments that users get."""
        job, values = self.job, [each.values for each in members]
        record = max(job.data.records, key=lambda each: each.stop - each.start)
        rows = slice(max(record.start, record.stop - SEARCH_LENGTH), record.stop)
        free = Stretches(job.data.without(slice(None)), [rows])
        mean = free.run(group(job.arch, values), job.settings.moments, typical_belief(job.arch, values)).mean[:, :, 0]
        errors = errors_of(np.asarray(mean).swapaxes(0, 1), job.data.y[rows])
        return members[int(np.argmin(job.cluster.agree({"scores": stacking.score(errors[:, None])})["scores"]))]

    def prepare(self, members: Sequence[Candidate], finished: bool) -> list[Candidate]:
        """Give unfinished members states for all rows. Their weights' uncertainty is part of them already."""
        return list(members) if finished else [self._spread(each, self.data) for each in members]
