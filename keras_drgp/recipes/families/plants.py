"""What the linear and the state-space family share: their members are both a `Plant`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from keras_drgp.maths.initial import Values
from keras_drgp.recipes.families.base import Family
from keras_drgp.training import arx, state_space
from keras_drgp.training.candidate import Candidate
from keras_drgp.training.plant import Plant
from keras_drgp.training.series import Series
from keras_drgp.training.state_space import Trainer

_FINAL_WORK = 1_000_000  # iterations times samples on all of the data
_FINAL_ITERATIONS = 3, 15  # the fewest and the most


class Model(NamedTuple):
    """A trained plant, with all that its training needs to go on."""

    plant: Plant  # with the noise that it was trained under
    centre: Plant  # of its prior
    curve: np.ndarray
    levels: np.ndarray  # the process noise that suits it best, and then the measurement noise
    prior_weight: float = 1.0
    effective_sample_size: float = 0.0  # of its errors in training
    arx_lags: int = 0  # if it is fitted by regression, and not by steps

    def __str__(self) -> str:
        return f"{self.plant}{', fitted as ARX' * bool(self.arx_lags)}"

    def arrays(self) -> Values:
        """The fields, for a checkpoint."""
        own = {name: np.asarray(getattr(self, name)) for name in self._fields[2:]}
        return own | self.plant.arrays() | {"centre": self.centre.vector()}

    @classmethod
    def from_arrays(cls, arrays: Values) -> "Model":
        """The inverse of `arrays`."""
        plant, numbers = Plant.from_arrays(arrays), (arrays[name].item() for name in cls._fields[4:])
        return cls(plant, plant.at(arrays["centre"]), arrays["curve"], arrays["levels"], *numbers)

    @classmethod
    def of(cls, fit: state_space.Fit, data: Series) -> "Model":
        """A linear model, with the noise that suits it."""
        model = cls(fit.plant, fit.plant, fit.curve, np.array([fit.plant.process]))
        return model._replace(effective_sample_size=fit.effective_sample_size).with_levels(data)

    @classmethod
    def regressed(cls, data: Series, lags: int, like: Plant) -> "Model":
        """An ARX model with another plant's dead times and feed-through."""
        plant = arx.plant(data, lags, like.delays, like.direct).stabilised()
        plant = state_space.with_likeliest_noise(plant.whitened(state_space.states(plant, data)), data)
        plant, curve, _ = Trainer(plant).fit(plant, data, 0)
        return cls(plant, plant, curve, np.r_[plant.process, plant.noise], arx_lags=lags)

    @property
    def deployed(self) -> Plant:
        """With the noise that suits it best."""
        return replace(self.plant, process=float(self.levels[0]), noise=self.levels[1:])

    def with_levels(self, data: Series) -> "Model":
        """With that noise found again."""
        plant = state_space.with_likeliest_noise(replace(self.plant, process=float(self.levels[0])), data)
        return self._replace(levels=np.r_[plant.process, plant.noise])

    def candidate(self, number: int) -> Candidate:
        """As the recipe judges it."""
        return replace(state_space.candidate(self.deployed, self.curve), text=str(self), number=number, origin=self)


def for_all_data(family: Family, plant: Plant) -> Plant:
    """With a first state for each of the job's records: the one that the search found, or else the mean."""
    begins = family.holdout.searched[[each.start for each in family.data.records]]
    known = dict(zip(begins.tolist(), plant.first_states, strict=True))
    found = [known.get(each.start, np.zeros(plant.order)) for each in family.job.data.records]
    return replace(plant, first_states=np.array(found))


class PlantFamily(Family):
    """A family whose members' `origin` is a `Model`."""

    def kept(self, name: str, compute: Callable[[], Sequence[Model]]) -> list[Model]:
        """From the checkpoint, or computed and put there."""
        found = self.job.checkpoint.several(name, lambda: [each.arrays() for each in compute()])
        return [Model.from_arrays(each) for each in found]

    def trained(self, model: Model, data: Series, iterations: int, tolerance: float = state_space.TOLERANCE) -> Model:
        """Trained on to some data, under the same prior."""
        if model.arx_lags:
            return Model.regressed(data, model.arx_lags, model.plant)
        trainer = Trainer(model.centre, model.prior_weight, self.job.pause)
        fit = trainer.fit(model.plant, data, min(iterations, self.job.settings.iterations), tolerance)
        return model._replace(plant=fit.plant, curve=np.append(model.curve, fit.curve[1:]))

    def finish(self, member: Candidate) -> Candidate:
        """Under the same prior."""
        data, model = self.job.data, member.origin
        model = model._replace(plant=for_all_data(self, model.plant))
        iterations = int(np.clip(_FINAL_WORK // len(data), *_FINAL_ITERATIONS))
        name = f"final-{type(self).__name__}-{member.number}-{len(member.curve)}"
        return self.kept(name, lambda: [self.trained(model, data, iterations).with_levels(data)])[0].candidate(
            member.number
        )

    def prepare(self, members: Sequence[Candidate], finished: bool) -> list[Candidate]:
        """Padded to one size, to run side by side, and with the directions in which their weights are unsure."""
        models: list[Model] = [each.origin for each in members]
        size = max(each.plant.order for each in models), max(each.plant.count for each in models)
        trained_on, data = (self.job.data,) * 2 if finished else (self.data, self.holdout.data)

        def prepared(member: Candidate, model: Model) -> Candidate:
            directions = Trainer(model.centre, model.prior_weight).directions(model.plant, trained_on)
            plant = state_space.with_fitting_spread(model.deployed, trained_on)
            found = state_space.prepared(plant, model.centre, data, directions, size)
            return replace(member, arch=found.arch, values=self.job.cluster.agree(found.values))

        return list(map(prepared, members, models))
