"""What a recipe reports as it goes."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from keras_drgp.identify.holdout import Holdout
from keras_drgp.identify.plant import Plant
from keras_drgp.training.candidate import Candidate


class Outcome(NamedTuple):
    """An outcome is a mixture of candidates, largest share first, and what the recipe learned about it."""

    members: Sequence[Candidate]
    shares: np.ndarray
    curves: Sequence[np.ndarray]
    holdout: Holdout | None = None
    judged: Sequence[Candidate] = ()  # the members as they were before they saw the held-out blocks
    errors: Any = None  # that their mean functions had there, (K, forecasts, rows, outputs)
    notes: Sequence[str] = ()
    linear: Plant | None = None  # the best linear model
    against_linear: float | None = None


class Progress(NamedTuple):
    """This reports the end of a step. The outcome so far is only worked out if somebody asks for it."""

    title: str
    logs: dict[str, float]
    outcome: Callable[[], Outcome]


class Epoch(NamedTuple):
    """An epoch is a piece of a recipe's work, which Keras's callbacks see as one of their own."""

    title: str
    effort: float  # its usual share of the time, for the estimate of what is left
