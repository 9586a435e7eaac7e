"""State-space models trained without each fold's blocks, and scored on them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from keras_drgp.maths.initial import Values
from keras_drgp.recipes import mixing
from keras_drgp.recipes.holdout import Holdout
from keras_drgp.training import arx, state_space
from keras_drgp.training.job import Job
from keras_drgp.training.plant import Plant
from keras_drgp.training.series import Series
from keras_drgp.training.state_space import Fit, Trainer

REGRESSION = 0.0  # the strength that marks an ARX model, which has no prior and is not trained by steps
_BLOCKS = 6  # the fewest that a scatter is taken over
_AGAIN = 5  # iterations in which a linear model of the first fold settles in another


class Tried(NamedTuple):
    """A model after training without one fold's blocks."""

    plant: Plant  # with the noise that it was trained under
    centre: Plant  # of its prior
    strength: float
    levels: np.ndarray  # the process noise that suits it best, and then the measurement noise
    curve: np.ndarray
    errors: np.ndarray  # in that fold's trial
    worth: np.ndarray  # how many independent errors those of its linear model's training were worth

    def __str__(self) -> str:
        return f"{self.plant}{', fitted as ARX' * (self.strength == REGRESSION)}"

    def arrays(self) -> Values:
        """The fields, for a checkpoint."""
        own = {name: np.asarray(getattr(self, name)) for name in self._fields[2:]}
        return own | self.plant.arrays() | {"centre": self.centre.vector()}

    @classmethod
    def from_arrays(cls, arrays: Values) -> "Tried":
        """The inverse of `arrays`."""
        plant = Plant.from_arrays(arrays)
        return cls(plant, plant.at(arrays["centre"]), float(arrays["strength"]), *(arrays[n] for n in cls._fields[3:]))

    @property
    def deployed(self) -> Plant:
        """With the noise that suits it best."""
        return replace(self.plant, process=float(self.levels[0]), noise=self.levels[1:])

    def with_levels(self, data: Series) -> "Tried":
        """With that noise found again."""
        plant = state_space.with_likeliest_noise(replace(self.plant, process=float(self.levels[0])), data)
        return self._replace(levels=np.r_[plant.process, plant.noise])


def regressed(data: Series, lags: int, like: Plant) -> Fit:
    """An ARX model with another plant's dead times and feed-through, whitened and with the noise that suits it."""
    plant = arx.plant(data, lags, like.delays, like.direct).stabilised()
    plant = state_space.with_likeliest_noise(plant.whitened(state_space.states(plant, data)), data)
    return Trainer(plant).fit(plant, data, 0)


class Validation:
    """Trains and scores the models of one search. A model is a list with its `Tried` in each of the first folds.

    Attributes:
        charge: On the log of a model's squared errors, for each of its states.
    """

    def __init__(self, job: Job, holdout: Holdout) -> None:
        self.job, self.folds, self.data, self.charge = job, holdout.folds, holdout.data, 0.0

    def kept(self, name: str, compute: Callable[[], Sequence[Tried]]) -> list[Tried]:
        """From the checkpoint, or computed and put there."""
        found = self.job.checkpoint.several(f"state-space-{name}", lambda: [each.arrays() for each in compute()])
        return [Tried.from_arrays(each) for each in found]

    def training_data(self, fold: int) -> Series:
        """With that fold's outputs missing."""
        return self.data.without(self.folds[fold].rows)

    def trained(self, before: Tried, data: Series, iterations: int, tolerance: float = state_space.TOLERANCE) -> Tried:
        """Trained on to some data, under the same prior."""
        if before.strength == REGRESSION:
            plant, curve, _ = regressed(data, before.plant.order // data.y.shape[1], before.plant)
            return before._replace(plant=plant, centre=plant, levels=np.r_[plant.process, plant.noise], curve=curve)
        trainer = Trainer(before.centre, before.strength, self.job.pause)
        fit = trainer.fit(before.plant, data, min(iterations, self.job.settings.iterations), tolerance)
        return before._replace(plant=fit.plant, curve=np.append(before.curve, fit.curve[1:]))

    def judged(self, tried: Tried, fold: int) -> Tried:
        """With its errors. Each block starts from the state that the filter has there, and is then simulated."""
        trial, plant = self.folds[fold].trial, tried.deployed
        first = trial.before(plant.architecture(), state_space.states(plant, self.data))
        outputs = np.zeros_like(trial.y)
        for index, (rows, start) in enumerate(zip(trial.stretches, first, strict=True)):
            outputs[: rows.stop - rows.start, index] = state_space.simulate(plant, self.data, rows, start)
        early = self.data.age[trial.rows, None] < plant.delays.max(
            initial=0
        )  # these follow from inputs ahead of the log
        return tried._replace(errors=trial.errors(np.where(early & trial.fitted, trial.y, outputs)))

    def linear(self, fit: Fit, folds: int, strength: float = 1.0) -> list[Tried]:
        """A linear model of the first fold, and the same trained again for each other."""
        plant, levels = fit.plant, np.r_[fit.plant.process, fit.plant.noise]
        first = Tried(plant, plant, strength, levels, fit.curve, np.zeros(0), np.array(fit.worth))
        first = first.with_levels(self.training_data(0))
        others = (self.trained(first, self.training_data(fold), _AGAIN) for fold in range(1, folds))
        return [self.judged(each, fold) for fold, each in enumerate([first, *others])]

    def blocks(self, model: Sequence[Tried]) -> np.ndarray:
        """The squared errors in each held-out block, with the charge."""
        pairs, parts = zip(self.folds, model, strict=False), -(-_BLOCKS // len(model))
        squares = np.concatenate([fold.trial.by_part(each.errors, parts) for fold, each in pairs])
        return np.exp(self.charge * model[0].plant.order) * squares

    def score(self, model: Sequence[Tried]) -> float:
        """Their geometric mean, so that one wild block does not decide."""
        return float(np.exp(np.log(self.blocks(model) + 1e-300).mean()))

    def simplest(self, ordered: Sequence[Sequence[Tried]]) -> int:
        """The place of the first model that the best one does not beat by more than the scatter."""
        best = self.blocks(min(ordered, key=self.score))
        return next(place for place, each in enumerate(ordered) if not mixing.wins(best, self.blocks(each)))
