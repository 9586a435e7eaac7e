"""What the recipe asks of a family of members."""

import abc
from collections.abc import Iterator, Sequence

import numpy as np

from keras_drgp.identify.series import Series
from keras_drgp.recipes.holdout import Holdout
from keras_drgp.training import stretches
from keras_drgp.training.candidate import Candidate
from keras_drgp.training.job import Job

ROUNDS = 4  # in which the families compete; enough for a prior to loosen, or for the bound and then refinement
Ranked = Sequence[tuple[Candidate, float]]  # the linear models with their scores, best first


class Family(abc.ABC):
    """Trains one kind of member, and knows nothing of how they are judged.

    Until `finish`, a member sees only `holdout.training`. Those that descend from one start share their `number`.
    """

    # On each member's share, in nats. A family that can follow the data closely also runs off further beyond it, which
    # held-out blocks inside the data's range do not show.
    log_prior = 0.0

    def __init__(self, job: Job, holdout: Holdout, feedthrough: bool) -> None:
        self.job, self.holdout, self.data, self.feedthrough = job, holdout, holdout.training, feedthrough

    @abc.abstractmethod
    def starts(self, linear: Ranked) -> list[Candidate]:
        """Members that have not been trained."""

    @abc.abstractmethod
    def advance(self, member: Candidate, number: int) -> Iterator[Candidate]:
        """What a member becomes in the round of this number. If nothing, it has had all of its training."""

    def predictions(self, member: Candidate, data: Series) -> np.ndarray:
        """Those of a member's mean functions (N, outputs), corrected by the outputs that are not NaN."""
        return np.asarray(stretches.filtered(member, data).mean[:, 0, 0])

    @abc.abstractmethod
    def finish(self, member: Candidate) -> Candidate:
        """The member, trained on to all of the job's data."""

    @abc.abstractmethod
    def prepare(self, members: Sequence[Candidate], finished: bool) -> list[Candidate]:
        """Members as users run them: with their states, and whatever uncertainty a forecast of the mean left out."""
