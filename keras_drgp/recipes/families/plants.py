"""The linear family, and the state-space family that starts from it. The members of both are plants."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from keras_drgp.identify import extrapolation, kalman
from keras_drgp.identify.estimation import TOLERANCE, Estimate
from keras_drgp.identify.features import with_features
from keras_drgp.identify.holdout import Holdout, errors_of
from keras_drgp.identify.linear import LOW_ORDER, LinearSearch, charge, sample_size, simplicity, unsettled_gains
from keras_drgp.identify.plant import Plant
from keras_drgp.identify.series import Series
from keras_drgp.maths.initial import Values
from keras_drgp.recipes.families.base import Family, Ranked
from keras_drgp.select import stacking
from keras_drgp.training import plants
from keras_drgp.training.candidate import Candidate
from keras_drgp.training.job import Job

_FINAL_WORK = 1_000_000  # iterations times samples on all of the data
_FINAL_ITERATIONS = 3, 15  # the fewest and the most
_FEATURES = 30  # their frequencies are learned, so few go far
_MOST_WEIGHTS = 1500  # the cost grows with their square
_PRIOR_WEIGHTS = ((1000.0, 100.0), (10.0,), (1.0,), (0.1,))  # in each round
_ITERATIONS, _TOLERANCE = 14, 0.015  # the most under each prior, and the gain below which they end
_SMOOTH = 0.25  # on one start's frequencies. Such features are nearly polynomials, which extrapolate well
_NEAR = 0.55  # in the score, within which a linear model may start a GP: three times the squared error
_HIGHEST_ORDER = 6
_WILDER = 2.0  # times its straying when it was judged, past which a GP's training on all of the data is undone
UNLEARNED = 2.0  # the RMSE on the held-out blocks over that in training. `benchmarks/development.py` compares
_PLENTY = 150  # independent errors, with fewer of which spare modes learn the record's own course


def plant_forecasts(plant: Plant, holdout: Holdout) -> np.ndarray:
    """Return a plant's two forecasts, as `Family.forecasts` defines them.

    For the second, its filter knows only how the states usually spread, as it does when a user gives it a history.
    That shows up a plant whose state the measurements cannot find.
    """
    given = holdout.data.without(holdout.scored)
    free = kalman.run(replace(plant, process=0.0), given)
    states = kalman.states_of(free) if plant.bounded else kalman.states(plant, given)
    usual = replace(plant, first_states=np.tile(states.mean(0), (len(given.records), 1)))
    cold = kalman.run(usual, given, doubt=np.atleast_2d(np.cov(states.T, bias=True)))
    return np.stack([kalman.outputs_of(free), kalman.outputs_of(cold)])


def earlier_plant(arrays: Values, data: Series) -> Plant:
    """Return a plant from an earlier checkpoint, whose search may have cut the data into other records."""
    plant = Plant.from_arrays(arrays)
    fits = len(plant.first_states) == len(data.records)
    return plant if fits else replace(plant, first_states=np.zeros((len(data.records), plant.order)))


class PlantFamily(Family):
    """This is a family whose members' `origin` is an `Estimate`."""

    def __init__(self, job: Job, holdout: Holdout, feedthrough: bool) -> None:
        super().__init__(job, holdout, feedthrough)
        self._kept: dict[str, list[Estimate]] = {}

    def kept(self, name: str, compute: Callable[[], Sequence[Estimate]]) -> list[Estimate]:
        """Return the estimates of this name, which are computed only once, and put into the checkpoint."""
        if name not in self._kept:
            stored = self.job.checkpoint.several(name, lambda: [each.arrays() for each in compute()])
            self._kept[name] = [Estimate.from_arrays(each) for each in stored]
        return self._kept[name]

    def trained(self, name: str, start: Estimate, data: Series, iterations: int, tolerance: float) -> Estimate:
        """Return an estimate after more training under the same prior, with the noise that suits it then."""

        def compute() -> list[Estimate]:
            if start.arx_lags:
                return [Estimate.regressed(data, start.arx_lags, start.plant)]
            most = min(iterations, self.job.settings.iterations)
            return [start.trained(data, most, self.job.pause, tolerance).with_levels(data)]

        return self.kept(name, compute)[0]

    def forecasts(self, member: Candidate) -> np.ndarray:
        """Make both forecasts of a member's plant, the second by its filter."""
        return plant_forecasts(member.origin.deployed, self.holdout)

    def unchecked(self, member: Candidate) -> float:
        """Count the gains of a member's slow modes."""
        return unsettled_gains(member.origin.plant, self.data)

    def _for_all_records(self, estimate: Estimate) -> Estimate:
        """Give an estimate a first state for each of the job's records: the one that the search found, or the mean."""
        data, plant = self.job.data, estimate.plant
        begins = self.holdout.searched[[each.start for each in self.data.records]]
        known = dict(zip(begins.tolist(), plant.first_states, strict=True))
        states = np.array([known.get(each.start, np.zeros(plant.order)) for each in data.records])
        return replace(estimate, plant=replace(plant, first_states=states))

    def on_all_data(self, name: str, estimate: Estimate) -> Estimate:
        """Return an estimate after a few more iterations under the same prior, on all of the job's records."""
        iterations = int(np.clip(_FINAL_WORK // len(self.job.data), *_FINAL_ITERATIONS))
        tolerance = _TOLERANCE if estimate.plant.count else TOLERANCE  # a GP goes no further than it was judged
        return self.trained(name, self._for_all_records(estimate), self.job.data, iterations, tolerance)

    def finish(self, member: Candidate) -> Candidate:
        """Train the member's estimate on to all of the data."""
        name = f"final-{type(self).__name__}-{member.number}-{len(member.curve)}"
        return plants.candidate(self.on_all_data(name, member.origin), member.number)

    def unfinished(self, member: Candidate) -> Candidate:
        """Return the member as it was judged, made ready for all of the job's records."""
        return plants.candidate(self._for_all_records(member.origin), member.number)

    def hedge(self, member: Candidate) -> Candidate:
        """Take the place of `finish` for a member that would come to about the same fit as a better one.

        It stays as it was judged, unless the blocks hold a response that it has not learned.
        Fits that are about as good on a slow plant's log can part widely after it, and their mean is steadier.
        """
        held = self.holdout.held
        if not held.any():
            return self.finish(member)
        errors = errors_of(self.forecasts(member)[:1], self.holdout.data.y)
        excess = stacking.score(errors[:, held]) - stacking.score(errors[:, ~held])
        if self.job.cluster.agree({"excess": np.asarray(excess)})["excess"] > np.log(UNLEARNED):
            return self.finish(member)
        return self.unfinished(member)

    def prepare(self, members: Sequence[Candidate], finished: bool) -> list[Candidate]:
        """Pad the members to one size, to run side by side, and give them the directions in which they are unsure."""
        size = max(each.arch.width for each in members), max(each.arch.num_features for each in members)
        trained_on, data = (self.job.data, self.job.data) if finished else (self.data, self.holdout.data)
        prepared = [plants.prepared(each, trained_on, data, size) for each in members]
        return [replace(each, values=self.job.cluster.agree(each.values)) for each in prepared]


class LinearFamily(PlantFamily):
    """The linear family has one start, and one round that tries every order."""

    @property
    def _search(self) -> LinearSearch:
        settings, pause = self.job.settings, self.job.pause
        return LinearSearch(self.data, self.feedthrough, settings.latent_width, settings.iterations, self.kept, pause)

    def starts(self, linear: Ranked) -> list[Candidate]:
        """Return a quick model, for a fit that is stopped at once."""
        return [plants.candidate(self._search.first(), 0)]

    def inherited(self, earlier: Values, number: int) -> Candidate | None:
        """Take any linear plant as a start."""
        if "transition" not in earlier or earlier["spectra"].size:
            return None
        estimate = replace(Estimate.start(earlier_plant(earlier, self.data)), levels=earlier["levels"])
        return plants.candidate(replace(estimate, curve=earlier["curve"]), number)

    def advance(self, member: Candidate, number: int) -> Iterator[Candidate]:
        """After the quick model, yield every one that is worth judging. An inherited one is fitted again."""
        if member.number == 0:
            yield from map(plants.candidate, self._search.models(), itertools.count(1))
        else:
            estimate = self.trained(
                f"linear-inherited-{member.number}", member.origin, self.data, _ITERATIONS, TOLERANCE
            )
            yield plants.candidate(estimate, member.number)


class _Base(NamedTuple):
    """A base is a linear model, and the kind of features that go on it."""

    model: Estimate
    sharpness: float = 1.0  # on their frequencies
    affine: bool = False  # whether they leave the inputs out, as suits a mass or a store


def _without_spare_modes(ranked: list[tuple[Estimate, float]]) -> list[tuple[Estimate, float]]:
    """Keep the models of low order, and only those with an integrator if one is within a standard error of the best.

    With few independent errors, spare slow modes learn the record's own course, and a GP would read them as a clock.
    It does not read an integrator.
    """
    low = [(model, score) for model, score in ranked if model.plant.order <= LOW_ORDER] or ranked
    integrating = [(model, score) for model, score in low if model.plant.integrators]
    if not integrating:
        return low
    model, score = integrating[0]
    return integrating if score < low[0][1] + 1 / np.sqrt(sample_size([model])) else low


class StateSpaceFamily(PlantFamily):
    """A state-space member is a GP on top of a linear model, whose prior is loosened round by round."""

    log_prior = 0.5

    def __init__(self, job: Job, holdout: Holdout, feedthrough: bool) -> None:
        super().__init__(job, holdout, feedthrough)
        self._simulations = functools.cache(lambda model: extrapolation.simulations(model.deployed, holdout.data))

    def straying(self, member: Candidate, linear: Candidate, error: float) -> float:
        """Return the charge for straying. A GP on its own state can be tame on the log and run off elsewhere."""
        return extrapolation.straying(self._simulations(member.origin), self._simulations(linear.origin), error)

    def safer(self, judged: Candidate, finished: Candidate, linear: Candidate, error: float) -> Candidate:
        """Undo the finishing if it strays much further, since no block is left to catch a second equilibrium."""
        plant = replace(finished.origin.plant, first_states=judged.origin.plant.first_states)
        on_the_searched_records = replace(finished, origin=replace(finished.origin, plant=plant))
        if self.straying(on_the_searched_records, linear, error) > _WILDER * self.straying(judged, linear, error):
            return self.unfinished(judged)
        return finished

    def _bases(self, linear: Ranked) -> list[_Base]:
        """Return the linear models that are worth a GP, the most promising first.

        High orders may only mimic a nonlinearity, and low ones may leave it no state to act on. On a model that was
        made to settle, the GP would mimic the slow modes.
        """
        ranked = [(each.origin, score) for each, score in linear if not each.origin.arx_lags]
        ranked = [(model, score) for model, score in ranked if not model.plant.settles]
        simulators = [each for each, _ in ranked if not (each.plant.process and self.data.u.shape[1])]
        simulators = simulators or [ranked[0][0]]
        size = sample_size(simulators)
        if size < _PLENTY:
            ranked = _without_spare_modes(ranked)
        best = min(ranked, key=lambda each: each[1] + charge(each[0].plant, size))[0]
        near = [model for model, score in ranked if model in simulators and score < ranked[0][1] + _NEAR] or [best]
        low = min(near, key=simplicity)
        bases = [_Base(best), _Base(low, _SMOOTH), _Base(low), _Base(min(simulators, key=simplicity), affine=True)]
        # Prediction errors find poles that a nonlinearity hides from a simulation. Its errors then suit the GP better.
        if predictors := [model for model, _ in ranked if model not in simulators]:
            bases.append(_Base(replace(predictors[0], plant=replace(predictors[0].plant, process=0.0))))
        high = [each for each in near if low.plant.order < each.plant.order <= _HIGHEST_ORDER]
        if high and size >= _PLENTY:
            bases.append(_Base(max(high, key=lambda each: each.plant.order)))
        return bases

    def _start(self, number: int, base: _Base) -> Candidate:
        """Put a GP on a base. No sampled plant has a negative pole, so a base with one is first fitted again."""
        model, settings = base.model, self.job.settings
        if (reflected := model.plant.reflected()) is not None:
            start, most = Estimate.start(reflected), min(_ITERATIONS, settings.iterations)
            (model,) = self.kept(f"reflected-{number}", lambda: [start.trained(self.data, most).whitened(self.data)])
        plant, rng = model.plant, np.random.default_rng([settings.seed, number])
        most = _MOST_WEIGHTS // (plant.states.stop + plant.order + len(plant.noise))
        count = max(min(_FEATURES, settings.num_features, most), 1)
        plant = with_features(plant, count, settings.kernel, rng, base.sharpness, base.affine)
        return plants.candidate(replace(model, plant=plant, centre=plant, prior_weight=base.sharpness**2), number)

    def starts(self, linear: Ranked) -> list[Candidate]:
        """Put a GP of zero on each of the linear models that are worth one."""
        return [self._start(*each) for each in enumerate(self._bases(linear)[: self.job.settings.restart_count])]

    def inherited(self, earlier: Values, number: int) -> Candidate | None:
        """Take a plant with a GP as a start. Its first round has the prior that it had reached."""
        if "transition" not in earlier or not earlier["spectra"].size:
            return None
        plant = earlier_plant(earlier, self.data)
        weight = float(earlier["prior_weight" if "prior_weight" in earlier else "strength"]) / _PRIOR_WEIGHTS[0][0]
        estimate = Estimate(plant, plant.at(earlier["centre"]), earlier["curve"], earlier["levels"], weight)
        return plants.candidate(estimate, number)

    def advance(self, member: Candidate, number: int) -> Iterator[Candidate]:
        """Yield the member after each prior of the round. Its start's `prior_weight` is a factor on those."""
        estimate = member.origin
        factor = estimate.prior_weight / (_PRIOR_WEIGHTS[number - 1][-1] if number else 1.0)
        for weight in _PRIOR_WEIGHTS[number]:
            name, start = f"state-space-{member.number}-{weight:g}", replace(estimate, prior_weight=factor * weight)
            estimate = self.trained(name, start, self.data, _ITERATIONS, _TOLERANCE)
            yield plants.candidate(estimate, member.number)
