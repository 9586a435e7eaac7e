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
    """A family trains one kind of member, and knows nothing of how they are judged.

    Until `finish`, a member sees only `holdout.training`. Those that descend from one start share their `number`.
    """

    # On its share, in nats, where a linear model leaves more than noise. GP members gain more than a linear one from
    # training on all of the data, and lag members also return to the mean beyond it.
    log_prior = 0.0
    counts_as: str | None = None  # another family, whose share its members divide with that one's

    def __init__(self, job: Job, holdout: Holdout, feedthrough: bool) -> None:
        self.job, self.holdout, self.data, self.feedthrough = job, holdout, holdout.training, feedthrough

    @abc.abstractmethod
    def starts(self, linear: Ranked) -> list[Candidate]:
        """Return members that have not been trained."""

    @abc.abstractmethod
    def inherited(self, earlier: Values, number: int) -> Candidate | None:
        """Return a member of an earlier release's checkpoint as a start, if it is of this family."""

    @abc.abstractmethod
    def advance(self, member: Candidate, number: int) -> Iterator[Candidate]:
        """Yield what a member becomes in the round of this number, or nothing if it has had all of its training."""

    @abc.abstractmethod
    def forecasts(self, member: Candidate) -> np.ndarray:
        """Return two free simulations (2, N, outputs) by a member's mean functions, of which the scored rows count.

        The first runs through each record from its start, which shows up a model that drifts. The second starts each
        block from the state that the measurements before it give.
        """

    def unchecked(self, member: Candidate) -> float:
        """Count the weights of a member that the held-out blocks are too short to check. Its score pays for them."""
        return 0.0

    def straying(self, member: Candidate, linear: Candidate, error: float) -> float:
        """Return the factor on a member's errors away from the log, given the best linear model and its error."""
        return 1.0

    @abc.abstractmethod
    def finish(self, member: Candidate) -> Candidate:
        """Train the member on to all of the job's data."""

    def safer(self, judged: Candidate, finished: Candidate, linear: Candidate, error: float) -> Candidate:
        """Return the finished member, unless it strays much further than it did when it was judged."""
        return finished

    @abc.abstractmethod
    def prepare(self, members: Sequence[Candidate], finished: bool) -> list[Candidate]:
        """Give members their states, and whatever uncertainty a forecast of the mean left out, as users run them."""
