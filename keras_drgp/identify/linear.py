"""The linear models that are worth judging: one for each order and each kind of error, and ARX models."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from keras_drgp.identify import kalman, noise, subspace
from keras_drgp.identify.estimation import Estimate, Pause
from keras_drgp.identify.plant import Plant
from keras_drgp.identify.series import Series
from keras_drgp.identify.subspace import Subspace

ORDERS = (1, 2, 3, 4, 6, 8)
LONG_DATA = 3000  # samples from which every order is tried
LOW_ORDER = 4  # the highest that is always tried
_ARX_ORDERS = (2, 4, 8)
_STRIDES = (1, 3, 10, 30, 100)  # block lengths of the subspace starts
_FEWEST_BLOCKS = 30  # in a record, for a block length to be tried
_SCREENING, _ITERATIONS = 3, 15  # iterations that tell the starts apart, and that the best one gets
_SAMPLES_PER_WEIGHT = 5  # fewer cannot tell an order's weights from the noise
_SHORT_DELAY = 4  # on long data so short a one is left to the order, since a GP would notice a small response in it
_LEAST_SAMPLE_SIZE = 30  # independent errors; the held-out blocks judge afterwards, so the criterion may be lenient
_SLOW = 0.1  # of a record's length: a time constant above it may be an integrator's
_BRIEF = 0.04  # likewise: a mode with a shorter one settles within the block that is held out at the end
_SETTLING = 3  # time constants
_DOMINANT = 0.6  # of an output's deviation; an integrator that carries less only mimics a drift
_GROWTH = 20  # times e over the data, short of which a growing mode is a slow one seen in part
_CLEAR_GAIN = 0.05  # nats per sample by which an unstable model must beat the stable ones

# From a name and a computation to its results, which a checkpoint may already hold.
Kept = Callable[[str, Callable[[], Sequence[Estimate]]], list[Estimate]]


def affordable(data: Series, orders: Sequence[int]) -> list[int]:
    """Return the orders whose weights there are enough measurements for."""
    measured, columns = np.count_nonzero(~np.isnan(data.y)), data.u.shape[1] + data.y.shape[1] + 1
    return [order for order in orders if _SAMPLES_PER_WEIGHT * order * columns <= measured]


def sample_size(models: Sequence[Estimate]) -> float:
    """Return how many independent errors the data is worth, by the model that fits it best."""
    return max(min(models, key=lambda each: each.curve[-1]).effective_sample_size, _LEAST_SAMPLE_SIZE)


def charge(plant: Plant, size: float) -> float:
    """Return Akaike's charge per sample for a linear plant's weights, given so many independent errors."""
    return (plant.order * (len(plant.delays) + len(plant.noise)) - plant.integrators) / size


def unsettled_gains(plant: Plant, data: Series) -> float:
    """Count the gains of an input on a mode that does not settle within a record, which the data cannot check."""
    rates = -np.log(np.abs(plant.poles) + 1e-300)
    return len(plant.delays) * float(np.sum(1 / np.maximum(rates * data.longest / _SETTLING, 1)))


def growth(plant: Plant, short: int, long: int) -> float:
    """Return a linear plant's mean deviation over `long` steps from a known state, over that in `short` steps."""
    if not plant.bounded:
        return 1.0  # no simulation judges it
    power, impulses = plant.transition[plant.states], plant.readout[None, plant.states]
    while len(impulses) < long:
        impulses, power = np.concatenate([impulses, power @ impulses]), power @ power
    variances = plant.noise + np.cumsum(plant.process_variances @ np.square(impulses[:long]), 0)
    return float(np.exp(np.mean(np.log(variances.mean(0) / variances[:short].mean(0))) / 2))


def simplicity(model: Estimate) -> tuple[bool, int, int]:
    """Return a key that puts low orders first, and integrators.

    Order 1 comes last, since it leaves a GP little to act on.
    """
    return model.plant.order == 1, model.plant.order, -model.plant.integrators


@dataclass(frozen=True)
class LinearSearch:
    """This searches for linear models of some data, within the choices that a user may have made."""

    data: Series
    feedthrough: bool
    order: int | None  # if only one is wanted
    iterations: int  # the most of any fit
    kept: Kept
    pause: Pause

    @property
    def _orders(self) -> list[int]:
        return [self.order] if self.order else affordable(self.data, ORDERS) or [1]

    @property
    def _low_orders(self) -> list[int]:
        return [order for order in self._orders if order <= LOW_ORDER] or self._orders

    def _fit(self, plant: Plant, iterations: int) -> Estimate:
        return Estimate.start(plant).trained(self.data, min(iterations, self.iterations), self.pause)

    def _finished(self, estimate: Estimate) -> Estimate:
        return estimate.whitened(self.data).with_levels(self.data)

    def _model(self, name: str, fit: Callable[[], Estimate]) -> Estimate:
        return self.kept(f"linear-{name}", lambda: [self._finished(fit())])[0]

    def _plant(self, space: Subspace, order: int) -> Plant:
        return space.plant(order, 1.0 * ((space.delays > 0) | self.feedthrough))

    def first(self) -> Estimate:
        """Return a quick model, for a fit that is stopped at once."""
        space = Subspace(self.data, np.zeros(self.data.u.shape[1], int), 1)
        order = self.order or min(self._orders[-1], 2)
        return self._model("first", lambda: self._fit(self._plant(space, order), _SCREENING))

    def _spaces(self, delays: np.ndarray) -> list[Subspace]:
        """Return subspaces with blocks of one sample, and of each greater length that the data is enough for."""
        strides = [each for each in _STRIDES[1:] if _FEWEST_BLOCKS * each < self.data.longest]
        coarse = (Subspace(self.data, delays, stride) for stride in strides)
        return [Subspace(self.data, delays, 1), *(space for space in coarse if space.is_sound)]

    def _screened(self, spaces: list[Subspace], order: int) -> list[tuple[Subspace, Estimate]]:
        """Return each start after a few iterations on the free simulation's errors, best first."""
        fits = [self._fit(self._plant(space, order), _SCREENING) for space in spaces]
        return sorted(zip(spaces, fits, strict=True), key=lambda pair: pair[1].curve[-1])

    def _best_spaces(self) -> tuple[list[Subspace], Subspace]:
        """Return the two block lengths that suit a small model best, and blocks of one sample.

        They have the estimated dead times if that model is better with them than without.
        """
        delays, order = subspace.dead_times(self.data), min(self._orders[-1], 3)
        if len(self.data) > LONG_DATA:
            delays[delays <= _SHORT_DELAY] = 0
        spaces = self._spaces(0 * delays)
        ranked = self._screened(spaces, order)
        if delays.any():
            late_spaces = self._spaces(delays)
            late_ranked, late = self._screened(late_spaces, order), self.data.without(self.data.age < delays.max())
            best = (self._fit(each[0][1].plant, _ITERATIONS).plant for each in (ranked, late_ranked))
            without, delayed = (kalman.errors(plant, late) for plant in best)
            if delayed.deviance < without.deviance - 2 * delayed.autocorrelation_time:
                spaces, ranked = late_spaces, late_ranked
        return [space for space, _ in ranked[:2]], spaces[0]

    def _by_criterion(self, models: list[Estimate]) -> list[Estimate]:
        """Sort the models from best to worst by Akaike's criterion, in which correlated errors count as fewer."""
        size = sample_size(models)
        return sorted(models, key=lambda each: each.curve[-1] + charge(each.plant, size))

    def _by_order(self, fit: Callable[[int], Estimate]) -> Iterator[Estimate]:
        """Fit each order. High ones are tried only on long data, or where the highest of the low ones was needed."""
        low = []
        for order in self._low_orders:
            low.append(fit(order))
            yield low[-1]
        if len(self.data) > LONG_DATA or self._by_criterion(low)[0].plant.order >= LOW_ORDER:
            yield from map(fit, self._orders[len(low) :])

    def _simulator(self, spaces: list[Subspace], order: int) -> Estimate:
        """Fit a model to the errors of a free simulation."""
        return self._model(f"{order}", lambda: self._fit(self._screened(spaces, order)[0][1].plant, _ITERATIONS))

    def _predicting(self, start: Plant) -> Estimate:
        """Fit a start to the prediction errors, with the process noise that suits them."""
        plant = self._fit(start, _SCREENING).whitened(self.data).plant
        return self._fit(noise.likeliest(plant, self.data), 2 * _SCREENING)

    def _predictor(self, space: Subspace, simulators: list[Estimate], order: int) -> Estimate:
        """Fit a model to the prediction errors, from the likelier of a subspace start and a simulator."""

        def fit() -> Estimate:
            starts = [self._finished(self._fit(self._plant(space, order), 0)), *simulators]
            plants = [each.deployed for each in starts if each.plant.order == order]
            return self._predicting(min(plants, key=lambda plant: kalman.errors(plant, self.data).deviance))

        return self._model(f"predicting-{order}", fit)

    def _integrating(self, model: Estimate) -> Iterator[Estimate]:
        """Yield the model with its slowest mode as an integrator, if that is slow and carries much of an output."""
        start = model.plant.integrating()
        if start is not None and np.abs(model.plant.poles - 1).min() * self.data.longest * _SLOW < 1:
            name = f"integrating-{start.order}-{bool(start.process)}"
            estimate = self._model(name, lambda: self._fit(start, _ITERATIONS))
            if np.abs(estimate.plant.readout[start.states.start]).max() > _DOMINANT:
                yield estimate

    def _settling(self, model: Estimate) -> Estimate:
        """Return the model with modes that are all so brief that no error can build up in it."""
        start = replace(model.plant, radius=float(np.exp(-1 / (_BRIEF * self.data.longest))))
        return self._model(f"settling-{start.order}", lambda: self._fit(start, _ITERATIONS))

    def _regressed(self, like: Plant) -> Iterator[Estimate]:
        """Yield ARX models."""
        shortest = min(each.stop - each.start for each in self.data.records)
        for lags in sorted({order // self.data.y.shape[1] for order in affordable(self.data, _ARX_ORDERS)} - {0}):
            if self.order is None and shortest > 3 * lags:
                self.pause()
                yield from self.kept(f"arx-{lags}", lambda n=lags: [Estimate.regressed(self.data, n, like)])  # type: ignore[misc]

    def _unstable(self, space: Subspace, stable: list[Estimate]) -> list[Estimate]:
        """Return a model that grows, if it predicts clearly better than any that does not."""

        def criterion(model: Estimate) -> float:
            return float(model.curve[-1] + model.plant.order * np.log(len(self.data)) / len(self.data))

        def grows(plant: Plant) -> bool:
            return bool(np.log(np.abs(plant.poles).max() + 1e-300) * len(self.data) > _GROWTH)

        starts = [replace(self._plant(space, order), bounded=False, process=1.0) for order in self._low_orders]
        models = [self._finished(self._predicting(plant)) for plant in starts if grows(plant)]
        bar = min(stable, key=criterion).curve[-1] - _CLEAR_GAIN
        return sorted((each for each in models if grows(each.plant) and each.curve[-1] < bar), key=criterion)[:1]

    def models(self) -> Iterator[Estimate]:
        """Yield every model that is worth judging. One that is unstable comes only if the plant clearly is."""
        spaces, fine = self._best_spaces()
        simulators = []
        for model in self._by_order(functools.partial(self._simulator, spaces)):
            simulators.append(model)
            yield model
        simulators = self._by_criterion(simulators)
        predictor = functools.partial(self._predictor, fine, simulators)
        if self.data.u.shape[1]:  # the next order has room for a disturbance
            orders = [order for order in self._orders if order >= simulators[0].plant.order][:2]
            predictors = [predictor(order) for order in orders]
        else:
            predictors = list(self._by_order(predictor))
        yield from predictors
        simplest = min(simulators, key=simplicity)
        integrates = False
        for model in dict.fromkeys([*simulators[:2], simplest, self._by_criterion(predictors)[0]]):
            for integrating in self._integrating(model):
                integrates = True
                yield integrating
        if integrates:  # a push that is not logged would take all of those further and further off
            yield from (self._settling(model) for model in simulators if model.plant.order <= LOW_ORDER)
        yield from self._regressed(simulators[0].plant)
        yield from self.kept("linear-unstable", lambda: self._unstable(fine, predictors))
