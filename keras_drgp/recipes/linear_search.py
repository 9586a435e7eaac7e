"""The linear models that the state-space family starts from: one for each order and each kind of error."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from keras_drgp.training import errors, state_space, subspace
from keras_drgp.training.job import Job
from keras_drgp.training.plant import Plant
from keras_drgp.training.series import Series
from keras_drgp.training.state_space import Fit, Trainer

ORDERS = (1, 2, 3, 4, 6, 8)
_STRIDES = (1, 3, 10, 30, 100)  # block lengths of the subspace starts
_GLANCE, _POLISH = 3, 15  # iterations that tell the starts apart, and that the best one gets
_LOW, MUCH = 4, 3000  # the highest order that is always tried, and the samples from which all are
_SHORT_DELAY = 4  # on much data so short a one is left to the order, since a GP would notice a small response in it
LEAST_WORTH = 30  # independent errors; the held-out blocks judge afterwards, so the criterion may be lenient
_SLOW = 0.1  # of a record's length: a time constant above it may be an integrator's
_DOMINANT = 0.6  # of an output's deviation; an integrator that carries less only mimics a drift
_GROWTH = 20  # times e over the data, short of which a growing mode is a slow one seen in part
_CLEAR_GAIN = 0.05  # nats per sample by which an unstable model must beat the stable ones


class LinearSearch:
    """Fits linear models to some data."""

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

    def _glances(self, spaces: list[subspace.Subspace], order: int) -> list[tuple[subspace.Subspace, Fit]]:
        """A few iterations on the free simulation's errors from each start, best first."""
        fits = [self._fit(space.plant(order, self._direct(space.delays)), _GLANCE) for space in spaces]
        return sorted(zip(spaces, fits, strict=True), key=lambda pair: pair[1].curve[-1])

    def _simulating(self, spaces: list[subspace.Subspace], order: int) -> Fit:
        return self._whitened(self._fit(self._glances(spaces, order)[0][1].plant, _POLISH))

    def _predicting(self, plant: Plant) -> Fit:
        """The fit to the prediction errors, with the process noise that suits them."""
        plant = self._whitened(self._fit(plant, _GLANCE)).plant
        return self._whitened(self._fit(state_space.with_likeliest_noise(plant, self.data), 2 * _GLANCE))

    def _starts(self) -> tuple[list[subspace.Subspace], subspace.Subspace]:
        """The two block lengths that suit a small model best, and blocks of one sample.

        They have the estimated dead times if that model is better with them than without.
        """
        delays = subspace.dead_times(self.data)
        delays[(delays <= _SHORT_DELAY) & (len(self.data) > MUCH)] = 0
        choices = [self._spaces(each) for each in [0 * delays, delays][: 1 + delays.any()]]
        ranked = self.job.each(lambda spaces: self._glances(spaces, min(self.orders[-1], 3)), choices)
        best = 0
        if len(ranked) > 1:
            late = self.data.without(self.data.age < delays.max())
            without, delayed = (
                state_space.measure(self._fit(each[0][1].plant, _POLISH).plant, late) for each in ranked
            )
            best = int(delayed.deviance < without.deviance - 2 * errors.memory(delayed.in_order))
        return [space for space, _ in ranked[best][:2]], choices[best][0]

    def _ranked(self, fits: list[Fit]) -> list[Fit]:
        """By Akaike's criterion, with errors that are correlated in time counted as fewer."""
        worth, channels = min(fits, key=lambda fit: fit.curve[-1]).worth, self.data.u.shape[1] + self.data.y.shape[1]
        return sorted(fits, key=lambda fit: fit.curve[-1] + fit.plant.order * channels / max(worth, LEAST_WORTH))

    def _by_order(self, work: Callable[[int], Fit]) -> list[Fit]:
        """High orders are tried only on much data, or where the highest of the low ones was needed."""
        low = [order for order in self.orders if order <= _LOW] or list(self.orders)
        found, high = self.job.each(work, low), self.orders[len(low) :]
        if high and (len(self.data) > MUCH or self._ranked(found)[0].plant.order >= _LOW):
            found += self.job.each(work, high)
        return self._ranked([fit for fit in found if np.isfinite(fit.curve[-1])] or found)

    def _predicting_from(self, space: subspace.Subspace, order: int, simulating: list[Fit]) -> Fit:
        start = self._whitened(self._fit(space.plant(order, self._direct(space.delays)), 0))
        own = [fit for fit in simulating if fit.plant.order == order]
        starts = [state_space.with_likeliest_noise(each.plant, self.data) for each in (start, *own)]
        return self._predicting(min(starts, key=lambda plant: state_space.measure(plant, self.data).deviance))

    def _integrating(self, fit: Fit) -> list[Fit]:
        longest = max(each.stop - each.start for each in self.data.records)
        if np.abs(fit.plant.poles - 1).min() * longest * _SLOW < 1 and (plant := fit.plant.integrating()):
            found = self._whitened(self._fit(plant, _POLISH))
            if np.abs(found.plant.readout[found.plant.states.start]).max() > _DOMINANT:
                return [found]
        return []

    def _unstable(self, space: subspace.Subspace, stable: list[Fit]) -> Fit | None:
        """A model that grows, if it predicts clearly better than any that does not."""
        best = min(stable, key=lambda fit: fit.curve[-1] + fit.plant.order * np.log(len(self.data)) / len(self.data))

        def grows(plant: Plant) -> bool:
            return bool(np.log(np.abs(plant.poles).max() + 1e-300) * len(self.data) > _GROWTH)

        found = []
        for order in [each for each in self.orders if each <= 4] or self.orders:
            plant = replace(space.plant(order, best.plant.direct), bounded=False, process=1.0)
            if grows(plant):
                found.append(self._predicting(plant))
        found = [fit for fit in found if grows(fit.plant) and fit.curve[-1] < best.curve[-1] - _CLEAR_GAIN]
        return min(found, key=lambda fit: fit.curve[-1] + 0.01 * fit.plant.order, default=None)

    def fits(self) -> list[Fit]:
        """The models worth judging. If the plant is unstable, that is the one model which says so."""
        spaces, fine = self._starts()
        simulating = self._by_order(lambda order: self._simulating(spaces, order))
        if self.data.u.shape[1]:  # the next order has room for a disturbance
            orders = [order for order in self.orders if order >= simulating[0].plant.order][:2]
            predicting = self._ranked(
                self.job.each(lambda order: self._predicting_from(fine, order, simulating), orders)
            )
        else:
            predicting = self._by_order(lambda order: self._predicting_from(fine, order, simulating))[:3]
        if unstable := self._unstable(fine, predicting):
            return [unstable]
        found = [*simulating[:4], *(fit for fit in simulating[4:] if fit.plant.order <= 2), *predicting]
        return found + [
            each for fits in self.job.each(self._integrating, [*simulating[:2], predicting[0]]) for each in fits
        ]
