"""Linear models: one for each order and each kind of error, and ARX models. The other families start from them."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from keras_drgp.recipes.families.base import Ranked
from keras_drgp.recipes.families.plants import Model, PlantFamily
from keras_drgp.training import state_space, subspace
from keras_drgp.training.candidate import Candidate
from keras_drgp.training.plant import Plant
from keras_drgp.training.series import Series
from keras_drgp.training.state_space import Fit, Trainer
from keras_drgp.training.subspace import Subspace

ORDERS = (1, 2, 3, 4, 6, 8)
_ARX_ORDERS = (2, 4, 8)
_STRIDES = (1, 3, 10, 30, 100)  # block lengths of the subspace starts
_SCREENING, _ITERATIONS = 3, 15  # iterations that tell the starts apart, and that the best one gets
_LOW_ORDER, LONG_DATA = 4, 3000  # the highest order that is always tried, and the samples from which all are
_SAMPLES_PER_WEIGHT = 5  # fewer cannot tell an order's weights from the noise
_SHORT_DELAY = 4  # on long data so short a one is left to the order, since a GP would notice a small response in it
_LEAST_SAMPLE_SIZE = 30  # independent errors; the held-out blocks judge afterwards, so the criterion may be lenient
_SLOW = 0.1  # of a record's length: a time constant above it may be an integrator's
_DOMINANT = 0.6  # of an output's deviation; an integrator that carries less only mimics a drift
_GROWTH = 20  # times e over the data, short of which a growing mode is a slow one seen in part
_CLEAR_GAIN = 0.05  # nats per sample by which an unstable model must beat the stable ones


def affordable(data: Series, orders: Sequence[int]) -> list[int]:
    """The orders whose weights there are enough measurements for."""
    measured, columns = np.count_nonzero(~np.isnan(data.y)), data.u.shape[1] + data.y.shape[1] + 1
    return [order for order in orders if _SAMPLES_PER_WEIGHT * order * columns <= measured]


class LinearFamily(PlantFamily):
    """It has one start, and one round that tries every order."""

    @property
    def _channels(self) -> int:
        return int(self.data.u.shape[1] + self.data.y.shape[1])

    @property
    def _orders(self) -> list[int]:
        chosen = self.job.settings.latent_width
        return [chosen] if chosen else affordable(self.data, ORDERS) or [1]

    def _fit(self, plant: Plant, iterations: int) -> Fit:
        trainer = Trainer(plant, pause=self.job.pause)
        return trainer.fit(plant, self.data, min(iterations, self.job.settings.iterations))

    def _whitened(self, fit: Fit) -> Fit:
        return fit._replace(plant=fit.plant.whitened(state_space.states(fit.plant, self.data)))

    def _model(self, name: str, fit: Callable[[], Fit]) -> Model:
        return self.kept(f"linear-{name}", lambda: [Model.of(self._whitened(fit()), self.data)])[0]

    def _plant(self, space: Subspace, order: int) -> Plant:
        return space.plant(order, 1.0 * ((space.delays > 0) | self.feedthrough))

    def starts(self, linear: Ranked) -> list[Candidate]:
        """A quick model, for a fit that is stopped at once."""
        space, order = Subspace(self.data, np.zeros(self.data.u.shape[1], int), 1), min(self._orders[-1], 2)
        order = self.job.settings.latent_width or order
        return [self._model("first", lambda: self._fit(self._plant(space, order), _SCREENING)).candidate(0)]

    def _spaces(self, delays: np.ndarray) -> list[Subspace]:
        longest = max(each.stop - each.start for each in self.data.records)
        spaces = [Subspace(self.data, delays, each) for each in _STRIDES if each == 1 or 30 * each < longest]
        return [space for space in spaces if space.is_sound or space is spaces[0]]

    def _screened(self, spaces: list[Subspace], order: int) -> list[tuple[Subspace, Fit]]:
        """A few iterations on the free simulation's errors from each start, best first."""
        fits = [self._fit(self._plant(space, order), _SCREENING) for space in spaces]
        return sorted(zip(spaces, fits, strict=True), key=lambda pair: pair[1].curve[-1])

    def _best_spaces(self) -> tuple[list[Subspace], Subspace]:
        """The two block lengths that suit a small model best, and blocks of one sample.

        They have the estimated dead times if that model is better with them than without.
        """
        delays = subspace.dead_times(self.data)
        delays[(delays <= _SHORT_DELAY) & (len(self.data) > LONG_DATA)] = 0
        choices = [self._spaces(each) for each in [0 * delays, delays][: 1 + delays.any()]]
        ranked, best = [self._screened(spaces, min(self._orders[-1], 3)) for spaces in choices], 0
        if len(ranked) > 1:
            late = self.data.without(self.data.age < delays.max())
            without, delayed = (state_space.measure(self._fit(x[0][1].plant, _ITERATIONS).plant, late) for x in ranked)
            best = int(delayed.deviance < without.deviance - 2 * delayed.autocorrelation_time)
        return [space for space, _ in ranked[best][:2]], choices[best][0]

    def _by_criterion(self, models: list[Model]) -> list[Model]:
        """By Akaike's, with errors that are correlated in time counted as fewer."""
        size = max(min(models, key=lambda each: each.curve[-1]).effective_sample_size, _LEAST_SAMPLE_SIZE)
        return sorted(models, key=lambda each: each.curve[-1] + each.plant.order * self._channels / size)

    def _by_order(self, work: Callable[[int], Model]) -> Iterator[Model]:
        """High orders are tried only on long data, or where the highest of the low ones was needed."""
        low = [order for order in self._orders if order <= _LOW_ORDER] or self._orders
        yield from (found := self.job.each(work, low))
        if len(self.data) > LONG_DATA or self._by_criterion(found)[0].plant.order >= _LOW_ORDER:
            yield from self.job.each(work, self._orders[len(low) :])

    def _predicting(self, starts: Sequence[Plant]) -> Fit:
        """The fit to the prediction errors from the likeliest start, with the process noise that suits them."""
        plant = self._whitened(
            self._fit(min(starts, key=lambda x: state_space.measure(x, self.data).deviance), _SCREENING)
        ).plant
        return self._fit(state_space.with_likeliest_noise(plant, self.data), 2 * _SCREENING)

    def _integrating(self, model: Model) -> list[Model]:
        longest = max(each.stop - each.start for each in self.data.records)
        if np.abs(model.plant.poles - 1).min() * longest * _SLOW < 1 and (plant := model.plant.integrating()):
            found = self._model(
                f"integrating-{plant.order}-{bool(plant.process)}", lambda: self._fit(plant, _ITERATIONS)
            )
            if np.abs(found.plant.readout[found.plant.states.start]).max() > _DOMINANT:
                return [found]
        return []

    def _unstable(self, space: Subspace, stable: list[Model]) -> list[Model]:
        """A model that grows, if it predicts clearly better than any that does not."""

        def criterion(model: Model) -> float:
            return float(model.curve[-1] + model.plant.order * np.log(len(self.data)) / len(self.data))

        def grows(plant: Plant) -> bool:
            return bool(np.log(np.abs(plant.poles).max() + 1e-300) * len(self.data) > _GROWTH)

        orders = [each for each in self._orders if each <= _LOW_ORDER] or self._orders
        plants = [replace(self._plant(space, order), bounded=False, process=1.0) for order in orders]
        found = [Model.of(self._whitened(self._predicting([plant])), self.data) for plant in plants if grows(plant)]
        bar = min(stable, key=criterion).curve[-1] - _CLEAR_GAIN
        return sorted((each for each in found if grows(each.plant) and each.curve[-1] < bar), key=criterion)[:1]

    def _models(self) -> Iterator[Model]:
        spaces, fine = self._best_spaces()

        def simulating(order: int) -> Model:
            return self._model(f"{order}", lambda: self._fit(self._screened(spaces, order)[0][1].plant, _ITERATIONS))

        def predicting(order: int) -> Model:
            def fit() -> Fit:
                start = Model.of(self._whitened(self._fit(self._plant(fine, order), 0)), self.data)
                return self._predicting([x.deployed for x in (start, *found) if x.plant.order == order])

            return self._model(f"predicting-{order}", fit)

        found: list[Model] = []
        for model in self._by_order(simulating):
            found.append(model)
            yield model
        found = self._by_criterion(found)
        if self.data.u.shape[1]:  # the next order has room for a disturbance
            predictors = self.job.each(
                predicting, [order for order in self._orders if order >= found[0].plant.order][:2]
            )
        else:
            predictors = list(self._by_order(predicting))
        yield from predictors
        for model in (*found[:2], self._by_criterion(predictors)[0]):
            yield from self._integrating(model)
        outputs = self.data.y.shape[1]
        shortest = min(each.stop - each.start for each in self.data.records)
        for lags in sorted({order // outputs for order in affordable(self.data, _ARX_ORDERS)} - {0}):
            if self.job.settings.latent_width is None and shortest > 3 * lags:
                self.job.pause()
                yield from self.kept(f"arx-{lags}", lambda n=lags: [Model.regressed(self.data, n, found[0].plant)])  # type: ignore[misc]
        yield from self.kept("linear-unstable", lambda: [*self._unstable(fine, predictors), found[0]])[:-1]

    def advance(self, member: Candidate, number: int) -> Iterator[Candidate]:
        """Every model that is worth judging. One that is unstable comes only if the plant clearly is."""
        return map(Model.candidate, self._models(), itertools.count(1))
