"""The one calibration: factors on a model's variance, from its errors on data that it was not trained on."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from keras_drgp.common.correlation import effective_sample_size
from keras_drgp.common.results import half_width

# Independent errors that the model's own variance is worth. They are also the degrees of freedom that no errors give.
PRIOR_SIZE = 4.0
# What is to come differs from what was held out, so no number of errors makes the tails lighter than this.
MOST_DEGREES = 8.0
_MOST_SHORTFALL = 4.0  # the most by which a few squared errors are taken to fall short of those to come
_LEAST_FACTOR = 0.01  # so that errors of zero leave an interval
_PASSES = 6  # of the search for a factor, which need not be the only term of the variance
# Independent held-out errors, and independent samples of an output. On the development problems that have fewer of
# both, the test error is about three times the held-out one or more. On most others it is about the same.
_FEW_ERRORS, _FEW_OUTPUTS = 50.0, 10.0
DRIFT_DEVIATION = 0.15  # of such an output's own, which its long simulations have at the least


def variance_scale(errors: np.ndarray, usual: float = 1.0) -> tuple[float, float]:
    """Return the factor for errors in deviations and in time's order, and how many independent ones they are worth.

    A few errors can show that the `usual` factor is too small, but hardly that it is too large, so they are drawn up
    towards it on a log scale. The result also allows for the doubt in a variance that is estimated from so few.
    """
    size, squares = effective_sample_size(errors), np.square(errors)
    # Enough for the errors to have unit variance, and for the 95% interval to hold them.
    own = max(_LEAST_FACTOR, squares.mean(), np.quantile(squares, 0.95) / half_width(0.95) ** 2)
    shortfall = np.clip(usual / own, 1, _MOST_SHORTFALL) ** (PRIOR_SIZE / (size + PRIOR_SIZE))
    return float(own * shortfall * (1 + 2 / size)), size


class Factors(NamedTuple):
    """These are factors on each output's variance at a few horizons, of which the first is one step."""

    values: np.ndarray  # (horizons, outputs)
    evidence: np.ndarray  # the independent errors behind each, likewise

    @classmethod
    def none(cls, horizons: int, outputs: int) -> "Factors":
        """Return the factors of a model that has not been calibrated."""
        return cls(np.ones((horizons, outputs)), np.zeros((horizons, outputs)))

    @classmethod
    def fit(cls, errors_under: Callable[[np.ndarray], np.ndarray], nearest: np.ndarray, horizons: int) -> "Factors":
        """Return the factors that some errors ask for.

        `errors_under(factors)` gives those errors (..., outputs) in deviations, under a factor for each. They are NaN
        where they do not count, and `nearest` is the number of each one's horizon. Past one step, no factor is below
        the one before it, since long horizons have the fewest errors to show for them.
        """
        outputs = np.arange(nearest.shape[-1])
        values, evidence = cls.none(horizons, len(outputs))
        for _ in range(_PASSES):
            errors = errors_under(values[nearest, outputs])
            for place in np.ndindex(values.shape):
                horizon, output = place
                own = errors[..., output][nearest[..., output] == horizon]
                if len(own := own[~np.isnan(own)]):
                    scale, evidence[place] = variance_scale(own, 1 / values[place])
                    values[place] = max(scale * values[place], _LEAST_FACTOR)
        values[2:] *= evidence[2:] > 0
        values[1:] = np.maximum.accumulate(values[1:])
        return cls(values, evidence)

    @classmethod
    def single(cls, errors: np.ndarray, variance_under: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return one factor (outputs,) for errors (rows, outputs), whose variance under a factor for each is given."""
        found = cls.fit(lambda factors: errors / np.sqrt(variance_under(factors)), np.zeros(errors.shape, int), 1)
        return np.asarray(found.values[0])

    def updated(self, new: "Factors", kept: float) -> "Factors":
        """Blend these and new factors by the independent errors behind each. These keep a share of theirs.

        A horizon that the new errors do not reach follows the one before it, in proportion.
        """
        before = kept * self.evidence
        values = self.values + new.evidence / (new.evidence + before + 1e-12) * (new.values - self.values)
        for place in range(1, len(values)):
            following = self.values[place] * values[place - 1] / self.values[place - 1]
            values[place] = np.where(new.evidence[place] > 0, values[place], following)
        return Factors(values, before + new.evidence)

    @property
    def independent_errors(self) -> float:
        """Return how many errors stand behind a long simulation's factor, for the output that has the fewest."""
        return float(self.evidence[2:].max(0).min() or self.evidence[1].min())

    def floor(self, independent_outputs: np.ndarray) -> np.ndarray:
        """Return each output's least standardised variance in a long simulation.

        It is 0 unless the record is too short to show how far the output drifts.
        """
        return self.floor_left(np.where(independent_outputs < _FEW_OUTPUTS, DRIFT_DEVIATION**2, 0.0))

    def floor_left(self, floor: np.ndarray) -> np.ndarray:
        """Return the floor, or zeros if every output has enough errors: what moves one slow output moves the others."""
        return floor if self.independent_errors < _FEW_ERRORS else np.zeros_like(floor)

    def degrees_of_freedom(self, one_step: bool, most: float | None) -> float:
        """Return the degrees of freedom of the errors' Student-t distribution, below `most`.

        Without errors it is a Gaussian.
        """
        if not self.evidence.any():
            return np.inf
        sizes = self.evidence[0] if one_step else self.evidence[2:].max(0)
        degrees = float(PRIOR_SIZE + sizes.min())
        return degrees if most is None else 1 / (1 / degrees + 1 / most)
