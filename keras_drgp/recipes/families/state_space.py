"""A GP on top of a linear state-space model, whose prior is loosened round by round."""

from collections.abc import Iterator

import numpy as np

from keras_drgp.recipes.families.base import Ranked
from keras_drgp.recipes.families.linear import LONG_DATA
from keras_drgp.recipes.families.plants import Model, PlantFamily
from keras_drgp.training import state_space
from keras_drgp.training.candidate import Candidate

_FEATURES = 30  # their frequencies are learned, so few go far
_MOST_WEIGHTS = 1500  # the cost grows with their square
_PRIOR_WEIGHTS = ((1000.0, 100.0), (10.0,), (1.0,), (0.1,))  # in each round
_ITERATIONS, _TOLERANCE = 14, 0.015  # the most under each prior, and the gain below which they end
_SMOOTH = 0.25  # on one start's frequencies. Such features are nearly polynomials, which extrapolate well
_NEAR = 0.55  # in the score, within which a linear model may start a GP: three times the squared error
_HIGHEST_ORDER = 6


class StateSpaceFamily(PlantFamily):
    """A start's `prior_weight` is the factor on each round's."""

    log_prior = -1.0

    def starts(self, linear: Ranked) -> list[Candidate]:
        """The best linear model, twice the lowest order that comes near it, and on long data the highest.

        High orders may only mimic a nonlinearity, and low ones may leave it no state to act on. Simulation errors
        suit a GP unless the best model says otherwise.
        """
        settings, ranked = self.job.settings, [(x.origin, score) for x, score in linear if not x.origin.arx_lags]
        best, least = ranked[0]
        near: dict[int, Model] = {}
        for model, score in ranked:
            if score < least + _NEAR and not (model.plant.process and self.data.u.shape[1]):
                near.setdefault(model.plant.order, model)
        low = near[min(near, key=lambda order: (order == 1, order))] if near else best
        high = [near[n] for n in sorted(near) if low.plant.order < n <= _HIGHEST_ORDER and len(self.data) > LONG_DATA]
        chosen = [(best, 1.0), (low, _SMOOTH), (low, 1.0), *((each, 1.0) for each in high[-1:])]

        def start(number: int, model: Model, sharpness: float) -> Candidate:
            plant, rng = model.plant, np.random.default_rng([settings.seed, number])
            most = _MOST_WEIGHTS // (plant.states.stop + plant.order + len(plant.noise))
            count = max(min(_FEATURES, settings.num_features, most), 1)
            plant = state_space.with_features(plant, count, settings.kernel, rng, sharpness)
            return model._replace(plant=plant, centre=plant, prior_weight=sharpness**2).candidate(number)

        return [start(number, *each) for number, each in enumerate(chosen[: settings.restart_count])]

    def advance(self, member: Candidate, number: int) -> Iterator[Candidate]:
        """After each prior of the round."""
        model = member.origin
        factor = model.prior_weight / (_PRIOR_WEIGHTS[number - 1][-1] if number else 1.0)
        for weight in _PRIOR_WEIGHTS[number]:

            def compute(before: Model = model._replace(prior_weight=factor * weight)) -> list[Model]:  # noqa: B008
                return [self.trained(before, self.data, _ITERATIONS, _TOLERANCE).with_levels(self.data)]

            (model,) = self.kept(f"state-space-{member.number}-{weight:g}", compute)
            yield model.candidate(member.number)
