"""The state-space family: linear models first, then a GP on the best of them, as far as held-out blocks agree."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from keras_drgp.common.results import Dynamics
from keras_drgp.maths.initial import Values
from keras_drgp.recipes import mixing
from keras_drgp.recipes.holdout import Holdout
from keras_drgp.recipes.linear_search import LEAST_WORTH, LinearSearch
from keras_drgp.recipes.outcome import Proposal, Stage
from keras_drgp.training import state_space
from keras_drgp.training.candidate import Candidate
from keras_drgp.training.job import Job
from keras_drgp.training.plant import Plant
from keras_drgp.training.series import Series
from keras_drgp.training.state_space import Fit, Trainer

_FEATURES = 30  # their frequencies are learned, so few go far
_STRENGTHS = (1000.0, 100.0, 10.0, 1.0, 0.1)  # of the GP's prior, loosened in turn
_RUNG = 7  # iterations at each
_RESTARTS = _MEMBERS = 3
_BLOCKS = 6  # the fewest that a scatter is taken over
_CLOSE = 1.5  # times the best squared error, within which a model joins the mixture
_OVERFITTED = 1.5  # times the best squared error so far, at which the prior is loosened no further
_MOST_LUCK = 9.0  # a wilder fold is a failed fit rather than a hard block
_FINAL_WORK = 2_500_000  # iterations times samples on all of the data
_MOST_WEIGHTS = 1500  # the cost grows with their square


def stages(families: Sequence[str]) -> list[Stage]:
    """The linear models, and then the GPs."""
    return [Stage("linear models", 4)] + [Stage("state-space models with a GP", 6)] * ("state_space" in families)


class _Tried(NamedTuple):
    """A model after training without one fold's blocks."""

    plant: Plant  # with the noise that it was trained under
    centre: Plant  # of its prior
    strength: float
    levels: np.ndarray  # the process noise that suits it best, and then the measurement noise
    curve: np.ndarray
    errors: np.ndarray  # in that fold's trial
    worth: np.ndarray  # how many independent errors those of its linear model's training were worth

    def arrays(self) -> Values:
        own = {name: np.asarray(getattr(self, name)) for name in self._fields[2:]}
        return own | self.plant.arrays() | {"centre": self.centre.vector()}

    @classmethod
    def from_arrays(cls, arrays: Values) -> "_Tried":
        plant = Plant.from_arrays(arrays)
        return cls(plant, plant.at(arrays["centre"]), float(arrays["strength"]), *(arrays[n] for n in cls._fields[3:]))

    @property
    def deployed(self) -> Plant:
        return replace(self.plant, process=float(self.levels[0]), noise=self.levels[1:])


class StateSpaceSearch:
    """An `outcome.Family`.

    Attributes:
        linear: The best linear model in the first fold.
    """

    def __init__(self, job: Job, holdout: Holdout, feedthrough: bool) -> None:
        self.job, self.holdout, self.data = job, holdout, holdout.data
        self.search = LinearSearch(job, self.data.without(holdout.folds[0].rows), feedthrough)
        self._ranked: list[list[_Tried]] = []  # the linear models, best first, each in every fold
        self._charge = 0.0  # on the log of the squared error, for each state
        self._curves: list[np.ndarray] = []
        (self.linear,) = self._kept("first", lambda: self._validated(self.search.first(), 1))
        self._chosen, self._leader = [self.linear], [self.linear]

    def _kept(self, name: str, compute: Callable[[], Sequence[_Tried]]) -> list[_Tried]:
        found = self.job.checkpoint.several(f"state-space-{name}", lambda: [each.arrays() for each in compute()])
        return [_Tried.from_arrays(each) for each in found]

    def _trained(self, before: _Tried, data: Series, iterations: int, tolerance: float = 3e-3) -> _Tried:
        trainer = Trainer(before.centre, before.strength, self.job.pause)
        fit = trainer.fit(before.plant, data, min(iterations, self.job.settings.iterations), tolerance)
        return before._replace(plant=fit.plant, curve=np.append(before.curve, fit.curve[1:]))

    @staticmethod
    def _with_levels(tried: _Tried, data: Series) -> _Tried:
        plant = state_space.with_likeliest_noise(replace(tried.plant, process=float(tried.levels[0])), data)
        return tried._replace(levels=np.r_[plant.process, plant.noise])

    def _judged(self, tried: _Tried, fold: int) -> _Tried:
        """Each block starts from the state that the filter has there, and is then simulated."""
        trial, plant = self.holdout.folds[fold].trial, tried.deployed
        first = trial.before(plant.architecture(), state_space.states(plant, self.data))
        outputs = np.zeros_like(trial.y)
        for index, (rows, start) in enumerate(zip(trial.stretches, first, strict=True)):
            outputs[: rows.stop - rows.start, index] = state_space.simulate(plant, self.data, rows, start)
        return tried._replace(errors=trial.errors(outputs))

    def _validated(self, fit: Fit, folds: int) -> list[_Tried]:
        """A linear model of the first fold, and the same trained again for each other."""
        whole = _Tried(
            fit.plant,
            fit.plant,
            1.0,
            np.r_[fit.plant.process, fit.plant.noise],
            fit.curve,
            np.zeros(0),
            np.array(fit.worth),
        )
        whole = self._with_levels(whole, self.search.data)
        masked = (self.data.without(fold.rows) for fold in self.holdout.folds[:folds])
        return [
            self._judged(self._trained(whole, data, 5) if index else whole, index) for index, data in enumerate(masked)
        ]

    def _blocks(self, folds: Sequence[_Tried]) -> np.ndarray:
        """The squared errors in each held-out block."""
        parts = -(-_BLOCKS // len(self.holdout.folds))
        return np.exp(self._charge * folds[0].plant.order) * np.concatenate(
            [f.trial.by_part(each.errors, parts) for f, each in zip(self.holdout.folds, folds, strict=False)]
        )

    def _score(self, folds: Sequence[_Tried]) -> float:
        """Their geometric mean, so that one wild block does not decide."""
        return float(np.exp(np.log(self._blocks(folds) + 1e-300).mean()))

    def _simplest(self, ordered: Sequence[Sequence[_Tried]]) -> int:
        """The place of the first model that the best one does not beat by more than the scatter."""
        best = self._blocks(min(ordered, key=self._score))
        return next(place for place, each in enumerate(ordered) if not mixing.wins(best, self._blocks(each)))

    def _close(self, models: Sequence[Sequence[_Tried]], best: Sequence[_Tried]) -> list[_Tried]:
        """The best model and those near it, as they are in the first fold."""
        alike = (each for each in models if each[0].plant.integrators == best[0].plant.integrators)
        others = sorted((each for each in alike if each[0] is not best[0]), key=self._score)
        found = [best, *(each for each in others if self._score(each) < _CLOSE * self._score(best))]
        return [each[0] for each in found[: min(_MEMBERS, self.job.settings.restart_count)]]

    def _linear_stage(self) -> None:
        count = len(self.holdout.folds)

        def compute() -> list[_Tried]:
            return [
                each
                for folds in self.job.each(lambda f: self._validated(f, count), self.search.fits())
                for each in folds
            ]

        found = self._kept("linear", compute)
        models = [found[first : first + count] for first in range(0, len(found), count)]
        # The other folds' blocks had a hand in the starts, which flatters a high order where the errors repeat.
        charge = (self.data.u.shape[1] + self.data.y.shape[1]) / max(found[0].worth, LEAST_WORTH)
        self._charge = float(charge)
        models.sort(key=lambda each: (each[0].plant.order, each[0].plant.integrators, self._score(each)))
        best = models[self._simplest(models)]
        self._ranked = [best, *sorted((each for each in models if each is not best), key=self._score)]
        self.linear, self._chosen = best[0], self._close(models, best)
        self._curves, self._leader = [each.curve for each in self._chosen], best

    def _ladder(self, number: int, linear: _Tried, fold: int, rungs: int = len(_STRENGTHS)) -> list[_Tried]:
        """A GP on a linear model, after each loosening of its prior."""
        settings, plant = self.job.settings, linear.plant
        count = min(
            _FEATURES, settings.num_features, _MOST_WEIGHTS // (plant.states.stop + plant.order + len(plant.noise))
        )

        def compute() -> list[_Tried]:
            data, rng = self.data.without(self.holdout.folds[fold].rows), np.random.default_rng([settings.seed, number])
            centre = state_space.with_features(plant, max(count, 1), settings.kernel, rng)
            found = [linear._replace(plant=centre, centre=centre)]
            for strength in _STRENGTHS[:rungs]:
                tried = self._trained(found[-1]._replace(strength=strength), data, _RUNG)
                found.append(self._judged(self._with_levels(tried, data), fold))
                squares = [each.errors @ each.errors for each in found]
                if fold == 0 and len(found) > 2 and squares[-1] > _OVERFITTED * min(squares):
                    break
            return found[1:]

        return self._kept(f"{number}-{fold}", compute)

    def _starts(self) -> list[list[_Tried]]:
        """The best linear models of different orders. Simulation errors suit a GP unless the best says otherwise."""
        best = self._ranked[0]
        seen: dict[int, list[_Tried]] = {}
        for each in self._ranked:
            if not each[0].plant.process or not self.data.u.shape[1]:
                seen.setdefault(each[0].plant.order, each)
        others = [each for each in seen.values() if each is not best]
        others.sort(key=lambda each: each[0].plant.order != min(seen))  # high orders may only mimic a nonlinearity
        return ([best, *others[: _RESTARTS - 1]] * _RESTARTS)[: min(_RESTARTS, self.job.settings.restart_count)]

    def _gp_stage(self) -> None:
        starts = self._starts()
        ladders = self.job.each(lambda n: self._ladder(n, starts[n][0], 0), range(len(starts)))
        self._curves = [ladder[-1].curve for ladder in ladders]
        leader = min(range(len(starts)), key=lambda n: min(self._score([each]) for each in ladders[n]))
        folds, rungs = range(1, len(self.holdout.folds)), len(ladders[leader])
        others = self.job.each(lambda f: self._ladder(leader, starts[leader][f], f, rungs), folds) if folds else []
        by_rung = [list(each) for each in zip(ladders[leader], *others, strict=True)]
        rung = min(range(rungs), key=lambda r: self._score(by_rung[r]))
        # Only the last block lies outside the training data, so the others must not outvote it.
        rivals = by_rung[rung][0].errors, self.propose().mixed
        last, linear = (self.holdout.folds[0].trial.by_part(each, 1)[0] for each in rivals)
        if last < linear and mixing.wins(self._blocks(by_rung[rung]), self._blocks(self._ranked[0])):
            rung = self._simplest(by_rung)
            self._leader = by_rung[rung]
            self._chosen = self._close([[each[min(rung, len(each) - 1)]] for each in ladders], by_rung[rung][:1])

    def advance(self, stage: int) -> None:
        """The linear models, or the GPs."""
        (self._linear_stage, self._gp_stage)[stage]()

    def propose(self) -> Proposal:
        """The chosen models. Their shares follow their errors' covariance, as far as those can be trusted."""
        errors = np.stack([each.errors for each in self._chosen])
        trusted = mixing.trust(errors[0, : self.holdout.folds[0].measured])
        shares = trusted * mixing.best_shares(errors) + (1 - trusted) * mixing.shares(np.ones(len(errors)), errors)
        members = [Candidate(t.plant.architecture(), {}, str(t.plant), t.curve, origin=t) for t in self._chosen]
        return Proposal(members, errors, self.job.cluster.agree({"shares": shares})["shares"])

    def _candidates(self, models: Sequence[_Tried], trained_on: Series, data: Series) -> list[Candidate]:
        """The models padded to one size, so that they run side by side, with their weights' uncertainty."""
        size = max(each.plant.order for each in models), max(each.plant.count for each in models)

        def candidate(tried: _Tried) -> Candidate:
            directions = Trainer(tried.centre, tried.strength, self.job.pause).directions(tried.plant, trained_on)
            found = state_space.candidate(
                state_space.with_fitting_spread(tried.deployed, trained_on), tried.centre, data, directions, size
            )
            return replace(found, values=self.job.cluster.agree(found.values), curve=tried.curve, origin=tried)

        return self.job.each(candidate, models)

    def prepare(self, members: Sequence[Candidate]) -> list[Candidate]:
        """With filtered states, and the directions in which their weights are uncertain."""
        fitted = self.data.without(self.holdout.folds[0].rows)
        return self._candidates([each.origin for each in members], fitted, self.data)

    def finish(self, members: Sequence[Candidate]) -> list[Candidate]:
        """Trained on, under the same prior, to every sample."""
        data = self.job.data
        begins = self.holdout.searched[[each.start for each in self.data.records]]

        def finished(place: int) -> _Tried:
            tried = members[place].origin
            known = dict(zip(begins.tolist(), tried.plant.first_states, strict=True))
            first_states = np.array([known.get(each.start, np.zeros(tried.plant.order)) for each in data.records])
            tried = tried._replace(plant=replace(tried.plant, first_states=first_states))
            iterations = int(np.clip(_FINAL_WORK // len(data), 3, 40 if len(data) > 3000 else _RUNG))
            return self._kept(
                f"final-{place}", lambda: [self._with_levels(self._trained(tried, data, iterations), data)]
            )[0]

        return self._candidates(self.job.each(finished, range(len(members))), data, data)

    def curves(self) -> list[np.ndarray]:
        """Each restart's negative log-likelihood."""
        return self._curves or [self.linear.curve]

    def luck(self) -> float:
        """The best model's squared error over all folds, over that in the first, which the error bars are set by."""
        squares = [
            f.trial.by_part(each.errors, 1)[0] + 1e-300
            for f, each in zip(self.holdout.folds, self._leader, strict=False)
        ]
        return float(np.clip(np.mean(squares) / squares[0], 1, _MOST_LUCK))

    def dynamics(self) -> Dynamics:
        """Of the best linear model."""
        plant = self.linear.plant
        poles = sorted((pole for pole in plant.poles if pole.imag >= 0), key=abs, reverse=True)
        rates = [-np.log(max(abs(pole), 1e-12)) for pole in poles]
        times = tuple(float(1 / rate) if abs(rate) > 1e-9 else np.inf for rate in rates)
        periods = tuple(float(2 * np.pi / np.angle(pole)) if pole.imag else None for pole in poles)
        return Dynamics(plant.order, tuple(plant.delays.tolist()), times, periods)
