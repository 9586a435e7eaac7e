"""A lag member's training, stage by stage and kept on disk: the bound, refinement, and going on to more data."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from keras_drgp.identify.series import Series
from keras_drgp.maths import jacobian
from keras_drgp.maths.initial import Values
from keras_drgp.training import lag, refine
from keras_drgp.training.candidate import Candidate
from keras_drgp.training.job import Job
from keras_drgp.training.objective import Objective


class Lineage(NamedTuple):
    """A lineage says how a lag member came about."""

    start: lag.Start
    unrefined: Values | None = None  # if it has been refined, its values before that


class Restarts:
    """This trains lag members on some of a job's data."""

    def __init__(self, job: Job, data: Series) -> None:
        self.job, self.data = job, data
        self.objective = Objective(job.arch, data, job.settings.chunk_size, job.cluster)

    def _candidate(self, values: Values, curve: np.ndarray, number: int, origin: Lineage) -> Candidate:
        text = f"{origin.start}, {len(curve) - 1} iterations{'' if origin.unrefined is None else ', refined'}"
        return Candidate(self.job.arch, values, text, curve, number, origin)

    def begin(self, number: int, start: lag.Start, trained: Values | None = None) -> Candidate:
        """Return a restart before its first iteration, which is already a usable model.

        It may take over `trained` GPs.
        """
        rng = np.random.default_rng([self.job.settings.seed, number])
        values = lag.initial_values(self.job.arch, self.data, start, rng)
        if trained is not None:
            values |= {name: value for name, value in trained.items() if "/" in name}
            values["state_mean"] = refine.filtered_states(self.job.arch, self.data, values)
        values = self.job.cluster.agree(values)
        values = self.objective.with_weights(values)
        return self._candidate(values, values.pop("loss")[None], number, Lineage(start))

    def advance(self, name: str, member: Candidate, iterations: int, warm_up: bool = False) -> Candidate:
        """Run one stage of L-BFGS. Each starts afresh from the last one's values, so a resumed fit is the same fit.

        The bound goes on from its own noise levels, not from refined ones.
        """
        start, values = member.origin.start, member.origin.unrefined or member.values

        def compute() -> Values:
            losses: list[float] = []

            def watch(loss: float) -> None:
                self.job.pause()
                losses.append(loss / len(self.data))

            moved = lag.stage(self.objective, values, start, iterations, warm_up, watch)
            return self.objective.with_weights(moved) | {"losses": np.array(losses)}

        found = self.job.checkpoint.once(name, compute)
        found.pop("loss", None)
        return self._candidate(found, np.append(member.curve, found.pop("losses")), member.number, Lineage(start))

    def refined(self, name: str, member: Candidate) -> Candidate:
        """Return the member after refinement on the simulation error, unless it has too many weights."""
        job = self.job
        if jacobian.size(job.arch) > refine.MOST_WEIGHTS:
            return member
        values = job.checkpoint.once(name, lambda: refine.refine(job.arch, self.data, member.values, job.pause))
        return self._candidate(values, member.curve, member.number, Lineage(member.origin.start, member.values))

    def adopted(self, member: Candidate, rows: np.ndarray) -> Candidate:
        """Return a member that was trained on some rows of this data, with states for all.

        It infers the new ones itself.
        """
        unrefined = member.origin.unrefined
        values = spread(unrefined or member.values, rows, lag.starting_states(self.job.arch, self.data))
        states = refine.filtered_states(self.job.arch, self.data, values)
        states[rows] = member.values["state_mean"]
        new = self.job.cluster.agree({"state_mean": states, "log_state_variance": values["log_state_variance"]})
        origin = member.origin._replace(unrefined=unrefined and unrefined | new)
        return replace(member, values=member.values | new, origin=origin)


def spread(values: Values, rows: np.ndarray, guess: np.ndarray) -> Values:
    """Return values that were trained on some rows, with the `guess` for the states of all the others."""
    mean, variance = guess.copy(), values["log_state_variance"]
    mean[rows] = values["state_mean"]
    if len(variance) > 1:
        variance = np.tile(np.median(variance, 0), (len(mean), 1))
        variance[rows] = values["log_state_variance"]
    return values | {"state_mean": mean, "log_state_variance": variance}
