"""What the recipe asks of a family of members."""

import abc
from collections.abc import Iterator, Sequence

import numpy as np

from keras_drgp.identify.holdout import Holdout
from keras_drgp.maths.initial import Values
from keras_drgp.training.candidate import Candidate
from keras_drgp.training.job import Job

ROUNDS = 4  # in which the families compete; enough for a prior to loosen, or for the bound and then refinement
Ranked = Sequence[tuple[Candidate, float]]  # the linear models with their scores, best first


class Family(abc.ABC):
    """Trains one kind of member, and knows nothing of how they are judged.

    Until `finish`, a member sees only `holdout.training`. Those that descend from one start share their `number`.
    """

    # On its share, in nats. State-space members run off furthest beyond the data, which held-out blocks inside its
    # range do not show. Lag members return to the mean there, and gain most from training on all of it.
    log_prior = 0.0
    counts_as: str | None = None  # another family, whose share its members divide with that one's

    def __init__(self, job: Job, holdout: Holdout, feedthrough: bool) -> None:
        self.job, self.holdout, self.data, self.feedthrough = job, holdout, holdout.training, feedthrough

    @abc.abstractmethod
    def starts(self, linear: Ranked) -> list[Candidate]:
        """Members that have not been trained."""

    @abc.abstractmethod
    def inherited(self, earlier: Values, number: int) -> Candidate | None:
        """A member of an earlier release's checkpoint as a start, if it is of this family."""

    @abc.abstractmethod
    def advance(self, member: Candidate, number: int) -> Iterator[Candidate]:
        """What a member becomes in the round of this number. If nothing, it has had all of its training."""

    @abc.abstractmethod
    def forecasts(self, member: Candidate) -> np.ndarray:
        """Two free simulations (2, N, outputs) by a member's mean functions, of which the scored rows count.

        The first runs through each record from its start, which shows up a model that drifts. The second starts each
        block from the state that the measurements before it give.
        """

    def unchecked(self, member: Candidate) -> float:
        """How many of a member's weights the held-out blocks are too short to check, which its score is charged for."""
        return 0.0

    def straying(self, member: Candidate, linear: Candidate, error: float) -> float:
        """The factor on a member's errors away from the log, given the best linear model and its held-out error."""
        return 1.0

    @abc.abstractmethod
    def finish(self, member: Candidate) -> Candidate:
        """The member, trained on to all of the job's data."""

    def safer(self, judged: Candidate, finished: Candidate, linear: Candidate, error: float) -> Candidate:
        """The finished member, unless it strays much further than it did when it was judged."""
        return finished

    def hedge(self, member: Candidate) -> Candidate:
        """In the place of `finish`, for a member that would come to about the same fit as a better one."""
        return self.finish(member)

    @abc.abstractmethod
    def prepare(self, members: Sequence[Candidate], finished: bool) -> list[Candidate]:
        """Members as users run them: with their states, and whatever uncertainty a forecast of the mean left out."""
