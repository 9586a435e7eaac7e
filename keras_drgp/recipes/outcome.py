"""What a recipe reports as it goes, and what it asks of a family of members."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from keras_drgp.common.results import Dynamics
from keras_drgp.training.candidate import Candidate


class Outcome(NamedTuple):
    """A mixture of candidates, best first, and what the recipe learned about it."""

    members: Sequence[Candidate]
    shares: np.ndarray
    curves: Sequence[np.ndarray]
    calibration: np.ndarray | None = None
    held_out_error: float | None = None
    note: str = ""
    dynamics: Dynamics | None = None
    against_linear: float | None = None


class Progress(NamedTuple):
    """The end of a stage. The outcome so far is only worked out if somebody asks for it."""

    title: str
    logs: dict[str, float]
    outcome: Callable[[], Outcome]


class Stage(NamedTuple):
    """A piece of a recipe's work, which is one Keras epoch."""

    title: str
    effort: float  # its usual share of the time, for the estimate of what is left


class Proposal(NamedTuple):
    """A family's best mixture so far. None of its members has been trained on the first fold's held-out blocks."""

    members: Sequence[Candidate]
    errors: np.ndarray  # of each, in that fold's trial, (K, ·)
    shares: np.ndarray

    @property
    def mixed(self) -> np.ndarray:
        """The mixture's errors."""
        return self.shares @ self.errors


class Family(Protocol):
    """A search among one kind of member. It is ready to propose as soon as it is made."""

    def advance(self, stage: int) -> None:
        """Do the work of one of its stages."""

    def propose(self) -> Proposal:
        """Its choice so far."""

    def prepare(self, members: Sequence[Candidate]) -> list[Candidate]:
        """Proposed members as users would run them, with states for all of the searched data."""

    def finish(self, members: Sequence[Candidate]) -> list[Candidate]:
        """Proposed members, trained on to all of the data."""

    def curves(self) -> list[np.ndarray]:
        """Each restart's loss."""
