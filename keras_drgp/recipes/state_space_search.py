"""The state-space family: linear models first, then a GP on the best of them, as far as held-out blocks agree."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from keras_drgp.common.results import Dynamics
from keras_drgp.recipes import mixing
from keras_drgp.recipes.holdout import Holdout
from keras_drgp.recipes.linear_search import LEAST_WORTH, MUCH, LinearSearch
from keras_drgp.recipes.outcome import Proposal, Stage
from keras_drgp.recipes.validation import REGRESSION, Tried, Validation, regressed
from keras_drgp.training import state_space
from keras_drgp.training.candidate import Candidate
from keras_drgp.training.job import Job
from keras_drgp.training.series import Series
from keras_drgp.training.state_space import Trainer

_FEATURES = 30  # their frequencies are learned, so few go far
_STRENGTHS = (1000.0, 100.0, 10.0, 1.0, 0.1)  # of the GP's prior, loosened in turn
_RUNG, _CALM = 14, 0.015  # the most iterations at each, and the gain below which they end
_MEMBERS = 3
# Of each restart's features. Blunt ones are nearly polynomials, which extrapolate well but need larger weights.
_SHARPNESS = (1.0, 1.0, 0.25, 1.0)
_GP_FOLDS = 2  # the one that holds out a half would judge a GP by too little data
_LEAST_TRUST = 0.7  # in the best shares; averaging models that run off the same way cures nothing
_ARX_ORDER = 8
# Fitted to single steps, ARX does not take a drift for dynamics. Held-out blocks undersell that, so it gets a share
# whenever its squared errors are within this many times the best.
_ARX_NEAR, _ARX_SHARE = 2.0, 0.3
_CLOSE = 1.5  # times the best squared error, within which a model joins the mixture
_NEAR = 3.0  # likewise, within which a linear model may start a GP
_OVERFITTED = 1.5  # times the best squared error so far, at which the prior is loosened no further
_LEVEL = 0.95  # likewise for the last two, on so much data that it costs time and is no matter of luck
_MOST_LUCK = 9.0  # a wilder fold is a failed fit rather than a hard block
_FINAL_WORK = 2_500_000  # iterations times samples on all of the data
_MOST_WEIGHTS = 1500  # the cost grows with their square


def stages(families: Sequence[str]) -> list[Stage]:
    """The linear models, and then the GPs."""
    return [Stage("linear models", 4)] + [Stage("state-space models with a GP", 6)] * ("state_space" in families)


class StateSpaceSearch:
    """An `outcome.Family`.

    Attributes:
        linear: The best linear model in the first fold.
    """

    def __init__(self, job: Job, holdout: Holdout, feedthrough: bool) -> None:
        self.job, self.holdout, self.data = job, holdout, holdout.data
        self.check = Validation(job, holdout)
        self.search = LinearSearch(job, self.check.training_data(0), feedthrough)
        self._ranked: list[list[Tried]] = []  # the linear models, best first, each in every fold
        self._curves: list[np.ndarray] = []
        (self.linear,) = self.check.kept("first", lambda: self.check.linear(self.search.first(), 1))
        self._chosen, self._leader = [self.linear], [self.linear]

    def _close(self, models: Sequence[Sequence[Tried]], best: Sequence[Tried]) -> list[Tried]:
        """The best model and those near it, as they are in the first fold."""
        alike = (each for each in models if each[0].plant.integrators == best[0].plant.integrators)
        others = sorted((each for each in alike if each[0] is not best[0]), key=self.check.score)
        found = [best, *(each for each in others if self.check.score(each) < _CLOSE * self.check.score(best))]
        return [each[0] for each in found[: min(_MEMBERS, self.job.settings.restart_count)]]

    def _linear_stage(self) -> None:
        count = len(self.holdout.folds)

        def compute() -> list[Tried]:
            return [
                each
                for folds in self.job.each(lambda f: self.check.linear(f, count), self.search.fits())
                for each in folds
            ]

        found = self.check.kept("linear", compute)
        models = [found[first : first + count] for first in range(0, len(found), count)]
        # The other folds' blocks had a hand in the starts, which flatters a high order where the errors repeat.
        charge = (self.data.u.shape[1] + self.data.y.shape[1]) / max(found[0].worth, LEAST_WORTH)
        self.check.charge = float(charge)
        models.sort(key=lambda each: (each[0].plant.order, each[0].plant.integrators, self.check.score(each)))
        best = models[self.check.simplest(models)]
        self._ranked = [best, *sorted((each for each in models if each is not best), key=self.check.score)]
        self.linear, self._chosen = best[0], self._close(models, best)
        if self.job.settings.restart_count > _MEMBERS and all(models[0][0] is not each for each in self._chosen):
            self._chosen.append(models[0][0])  # the lowest order stays in bounds where the others run off
        self._curves, self._leader = [each.curve for each in self._chosen], best

    def _ladder(
        self, number: int, linear: Tried, fold: int, rungs: int = len(_STRENGTHS), bar: float = np.inf
    ) -> list[Tried]:
        """A GP on a linear model, after each loosening of its prior. It ends if two leave its errors above a `bar`."""
        settings, plant = self.job.settings, linear.plant
        count = min(
            _FEATURES, settings.num_features, _MOST_WEIGHTS // (plant.states.stop + plant.order + len(plant.noise))
        )

        def compute() -> list[Tried]:
            data, rng = self.check.training_data(fold), np.random.default_rng([settings.seed, number])
            centre = state_space.with_features(plant, max(count, 1), settings.kernel, rng, _SHARPNESS[number])
            found = [linear._replace(plant=centre, centre=centre)]
            for strength in _STRENGTHS[:rungs]:
                tried = self.check.trained(
                    found[-1]._replace(strength=strength * _SHARPNESS[number] ** 2), data, _RUNG, _CALM
                )
                found.append(self.check.judged(tried.with_levels(data), fold))
                squares = [each.errors @ each.errors for each in found]
                if fold == 0 and len(found) > 2:
                    level = len(self.data) > MUCH and min(squares[-2:]) > _LEVEL * min(squares[:-2])
                    if level or squares[-1] > _OVERFITTED * min(squares) or min(squares) > bar:
                        break
            return found[1:]

        return self.check.kept(f"{number}-{fold}", compute)

    def _starts(self) -> list[list[Tried]]:
        """The best linear model, twice the lowest order that comes near it, and on much data a higher one.

        High orders may only mimic a nonlinearity, and low ones may leave it no state to act on. Simulation errors
        suit a GP unless the best model says otherwise.
        """
        best = self._ranked[0]
        seen: dict[int, list[Tried]] = {}
        for each in self._ranked:
            if not each[0].plant.process or not self.data.u.shape[1]:
                seen.setdefault(each[0].plant.order, each)
        near = [order for order, each in seen.items() if self.check.score(each) < _NEAR * self.check.score(best)]
        low = [seen[order] for order in sorted(near, key=lambda order: (order == 1, order))][:1] or [best]
        high = [seen[order] for order in sorted(near) if best[0].plant.order < order <= 6 and len(self.data) > MUCH]
        found = [best, *low, *low, *high[-1:]]
        return found[: self.job.settings.restart_count]

    def _gp_stage(self) -> None:
        starts = self._starts()
        ladders = self.job.each(lambda n: self._ladder(n, starts[n][0], 0), range(len(starts))[:_MEMBERS])
        if len(starts) > _MEMBERS:  # the high order, which costs as much as the others together
            bar = _LEVEL * min(each.errors @ each.errors for ladder in ladders for each in ladder)
            high = self._ladder(_MEMBERS, starts[-1][0], 0, bar=bar)
            ladders += [high] * any(each.errors @ each.errors <= bar for each in high)
        self._curves = [ladder[-1].curve for ladder in ladders]
        leader = min(range(len(ladders)), key=lambda n: min(self.check.score([each]) for each in ladders[n]))
        folds, rungs = range(1, min(len(self.holdout.folds), _GP_FOLDS)), len(ladders[leader])
        others = [self._ladder(leader, starts[leader][f], f, rungs) for f in folds]
        by_rung = [list(each) for each in zip(ladders[leader], *others, strict=True)]
        rung = min(range(rungs), key=lambda r: self.check.score(by_rung[r]))
        # Only the last block lies outside the training data, so the others must not outvote it.
        rivals = by_rung[rung][0].errors, self.propose().mixed
        last, linear = (self.holdout.folds[0].trial.by_part(each, 1)[0] for each in rivals)
        if last < linear and mixing.wins(
            self.check.blocks(by_rung[rung]), self.check.blocks(self._ranked[0][:_GP_FOLDS])
        ):
            rung = self.check.simplest(by_rung)
            self._leader = by_rung[rung]
            rest = [each[: rung + 2] for number, each in enumerate(ladders) if number != leader]
            models = [min(([each] for each in ladder), key=self.check.score) for ladder in rest]
            self._chosen = self._close([*models, [self.linear]], by_rung[rung][:1])

    def _add_arx(self) -> None:
        """Beside linear models that stand, where there is room in the mixture."""
        best, lags = self._ranked[0], _ARX_ORDER // self.data.y.shape[1]
        free = self.job.settings.latent_width is None and self.job.settings.restart_count > len(self._chosen)
        enough = min(each.stop - each.start for each in self.data.records) > 10 * lags
        if not (lags and free and enough and self._leader is best and best[0].plant.bounded):
            return
        arx = self.check.kept(
            "arx", lambda: self.check.linear(regressed(self.search.data, lags, best[0].plant), len(best), REGRESSION)
        )
        refund = np.exp(self.check.charge * (arx[0].plant.order - best[0].plant.order))
        if self.check.score(arx) < _ARX_NEAR * refund * self.check.score(best):
            self._chosen.append(arx[0])

    def advance(self, stage: int) -> None:
        """The linear models, or the GPs."""
        (self._linear_stage, self._gp_stage)[stage]()
        if stage + 1 == len(stages(self.job.checkpoint.plan["families"])):
            self._add_arx()

    def propose(self) -> Proposal:
        """The chosen models. Their shares follow their errors' covariance, as far as those can be trusted."""
        errors = np.stack([each.errors for each in self._chosen])
        trusted = max(mixing.trust(errors[0, : self.holdout.folds[0].measured]), _LEAST_TRUST)
        shares = trusted * mixing.best_shares(errors) + (1 - trusted) * mixing.shares(np.ones(len(errors)), errors)
        if self._chosen[-1].strength == REGRESSION:
            shares = (1 - _ARX_SHARE) * shares + _ARX_SHARE * np.eye(len(shares))[-1]
        members = [Candidate(t.plant.architecture(), {}, str(t), t.curve, origin=t) for t in self._chosen]
        return Proposal(members, errors, self.job.cluster.agree({"shares": shares})["shares"])

    def _candidates(self, models: Sequence[Tried], trained_on: Series, data: Series) -> list[Candidate]:
        """The models padded to one size, so that they run side by side, with their weights' uncertainty."""
        size = max(each.plant.order for each in models), max(each.plant.count for each in models)

        def candidate(tried: Tried) -> Candidate:
            directions = Trainer(tried.centre, tried.strength, self.job.pause).directions(tried.plant, trained_on)
            found = state_space.candidate(
                state_space.with_fitting_spread(tried.deployed, trained_on), tried.centre, data, directions, size
            )
            return replace(
                found, values=self.job.cluster.agree(found.values), text=str(tried), curve=tried.curve, origin=tried
            )

        return self.job.each(candidate, models)

    def prepare(self, members: Sequence[Candidate]) -> list[Candidate]:
        """With filtered states, and the directions in which their weights are uncertain."""
        return self._candidates([each.origin for each in members], self.check.training_data(0), self.data)

    def finish(self, members: Sequence[Candidate]) -> list[Candidate]:
        """Trained on, under the same prior, to every sample."""
        data = self.job.data
        begins = self.holdout.searched[[each.start for each in self.data.records]]

        def finished(place: int) -> Tried:
            tried = members[place].origin
            known = dict(zip(begins.tolist(), tried.plant.first_states, strict=True))
            first_states = np.array([known.get(each.start, np.zeros(tried.plant.order)) for each in data.records])
            tried = tried._replace(plant=replace(tried.plant, first_states=first_states))
            iterations = int(np.clip(_FINAL_WORK // len(data), 3, 40 if len(data) > 3000 else _RUNG // 2))
            return self.check.kept(
                f"final-{place}", lambda: [self.check.trained(tried, data, iterations).with_levels(data)]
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
