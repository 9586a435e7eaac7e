"""The linear models that the state-space family starts from: one for each order and each kind of error."""

from dataclasses import replace

import numpy as np

from keras_drgp.training import errors, state_space, subspace
from keras_drgp.training.job import Job
from keras_drgp.training.plant import Plant
from keras_drgp.training.series import Series
from keras_drgp.training.state_space import Fit, Trainer

ORDERS = (1, 2, 3, 4, 6, 8)
_STRIDES = (1, 3, 10, 30, 100)  # block lengths of the subspace starts
_GLANCE, _POLISH = 4, 20  # iterations that tell the starts apart, and that the best one gets
_SLOW = 0.1  # of a record's length: a time constant above it may be an integrator's
_GROWTH = 20  # times e over the data, short of which a growing mode is a slow one seen in part
_CLEAR_GAIN = 0.05  # nats per sample by which an unstable model must beat the stable ones


class LinearSearch:
    """Fits linear models to all of some data."""

    def __init__(self, job: Job, data: Series, feedthrough: bool) -> None:
        self.job, self.data, self.feedthrough = job, data, feedthrough
        self.orders = ORDERS if job.settings.latent_width is None else (job.settings.latent_width,)

    def _fit(self, plant: Plant, iterations: int) -> Fit:
        trainer = Trainer(plant, pause=self.job.pause)
        return trainer.fit(plant, self.data, min(iterations, self.job.settings.iterations))

    def _whitened(self, fit: Fit) -> Fit:
        return fit._replace(plant=fit.plant.whitened(state_space.states(fit.plant, self.data)))

    def _direct(self, delays: np.ndarray) -> np.ndarray:
        return 1.0 * ((delays > 0) | self.feedthrough)

    def _spaces(self, delays: np.ndarray) -> list[subspace.Subspace]:
        longest = max(each.stop - each.start for each in self.data.records)
        spaces = [subspace.Subspace(self.data, delays, each) for each in _STRIDES if each == 1 or 30 * each < longest]
        return [space for space in spaces if space.is_sound or space is spaces[0]]

    def first(self) -> Fit:
        """A quick model, for a fit that is stopped at once."""
        delays = np.zeros(self.data.u.shape[1], int)
        plant = subspace.Subspace(self.data, delays, 1).plant(min(self.orders[-1], 4), self._direct(delays))
        return self._whitened(self._fit(plant, 2))

    def _simulating(self, spaces: list[subspace.Subspace], order: int) -> Fit:
        """The best fit to the free simulation's errors from any start."""
        glances = [self._fit(space.plant(order, self._direct(space.delays)), _GLANCE) for space in spaces]
        best = min(glances, key=lambda fit: fit.curve[-1])
        return self._whitened(self._fit(best.plant, _POLISH))

    def _predicting(self, plant: Plant) -> Fit:
        """The fit to the prediction errors, with the process noise that suits them."""
        for _ in range(2):
            plant = state_space.with_likeliest_noise(plant, self.data)
            fit = self._whitened(self._fit(plant, _POLISH // 3))
            plant = fit.plant
        return fit

    def _delayed(self) -> list[subspace.Subspace]:
        """The starts with the estimated dead times, if a small model is better with them than without."""
        delays = subspace.dead_times(self.data)
        choices = [self._spaces(each) for each in [0 * delays, delays][: 1 + delays.any()]]
        if len(choices) == 1:
            return choices[0]
        fits = self.job.each(lambda spaces: self._simulating(spaces, min(self.orders[-1], 3)), choices)
        late = self.data.without(self.data.age < delays.max())
        without, delayed = (state_space.measure(fit.plant, late) for fit in fits)
        return choices[int(delayed.deviance < without.deviance - 2 * errors.memory(delayed.in_order))]

    def _variants(self, spaces: list[subspace.Subspace], order: int) -> list[Fit]:
        simulating = self._simulating(spaces, order)
        start = self._whitened(self._fit(spaces[0].plant(order, simulating.plant.direct), 0))
        starts = [state_space.with_likeliest_noise(each.plant, self.data) for each in (simulating, start)]
        found = [simulating, self._predicting(min(starts, key=lambda p: state_space.measure(p, self.data).deviance))]
        longest = max(each.stop - each.start for each in self.data.records)
        for fit in found[:]:
            if np.abs(fit.plant.poles - 1).min() * longest * _SLOW < 1 and (plant := fit.plant.integrating()):
                found.append(self._whitened(self._fit(plant, _POLISH)))
        return found

    def _unstable(self, space: subspace.Subspace, stable: list[Fit]) -> Fit | None:
        """A model that grows, if it predicts clearly better than any that does not."""
        best = min(stable, key=lambda fit: fit.curve[-1] + fit.plant.order * np.log(len(self.data)) / len(self.data))

        def grows(plant: Plant) -> bool:
            return bool(np.log(np.abs(plant.poles).max() + 1e-300) * len(self.data) > _GROWTH)

        found = []
        for order in [each for each in self.orders if each <= 4] or self.orders:
            plant = replace(space.plant(order, best.plant.direct), bounded=False, process=1.0)
            if grows(plant):
                found.append(self._predicting(self._whitened(self._fit(plant, _GLANCE)).plant))
        found = [fit for fit in found if grows(fit.plant) and fit.curve[-1] < best.curve[-1] - _CLEAR_GAIN]
        return min(found, key=lambda fit: fit.curve[-1] + 0.01 * fit.plant.order, default=None)

    def fits(self) -> list[Fit]:
        """The models worth judging. If the plant is unstable, that is the one model which says so."""
        spaces = self._delayed()
        found = [
            fit for fits in self.job.each(lambda order: self._variants(spaces, order), self.orders) for fit in fits
        ]
        found = [fit for fit in found if np.isfinite(fit.curve[-1])]
        unstable = self._unstable(spaces[0], found)
        return found if unstable is None else [unstable]
