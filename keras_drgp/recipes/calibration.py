"""The one calibration: factors on a model's variance, from its errors on data that it was not trained on."""

import functools
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_drgp.common.correlation import effective_sample_size
from keras_drgp.common.records import Records
from keras_drgp.common.results import half_width
from keras_drgp.maths import ensemble, monitor
from keras_drgp.maths.mixture import Mixture, calibrated, on_arrays

# Independent errors that the model's own variance is worth. They are also the least degrees of freedom of the
# Student-t distribution that results, which needs more than 2 to have a variance.
PRIOR_SIZE = 4.0
_MOST_SHORTFALL = 16.0  # the most by which a few squared errors are taken to fall short of those to come
_LEAST_FACTOR = 0.01  # so that errors of zero leave an interval
_PASSES = 6  # of the search for a factor, which is not the only term of the variance
_HUGE = 1e6  # standard deviations; an unstable plant's simulation overflows
_PERIODS = (288, 36)  # of the patterns in which a sixth of the scored rows is measured, so as to meet every horizon


def variance_scale(errors: np.ndarray, usual: float = 1.0) -> tuple[float, float]:
    """The factor for errors in deviations and in time's order, and how many independent ones they are worth.

    It is the variance of the Student-t distribution that predicts the next error. A few errors can show that the
    `usual` factor is too small, but hardly that it is too large.
    """
    size, squares = effective_sample_size(errors), np.square(errors)
    # Enough for the errors to have unit variance, and for the 95% interval to hold them.
    own = max(_LEAST_FACTOR, squares.mean(), np.quantile(squares, 0.95) / half_width(0.95) ** 2)
    return float((size * own + PRIOR_SIZE * np.clip(usual, own, _MOST_SHORTFALL * own)) / (size + PRIOR_SIZE - 2)), size


class Forecasts(NamedTuple):
    """Each member's standardised forecasts of N rows under four patterns of measurement.

    In the first, only a record's beginning is measured. In the second and third, all but the scored rows are, with
    now and then some of those. In the last, every row is.
    """

    mean: np.ndarray  # (K, 4, N, outputs)
    variance: np.ndarray  # (K, 4, N, outputs)
    recency: np.ndarray  # (4, N, outputs)
    y: np.ndarray  # (N, outputs)
    scored: np.ndarray  # a mask, (N,)

    @classmethod
    def of(cls, mixture: Mixture, records: Records, scored: np.ndarray) -> "Forecasts":
        """Of records in the user's units, each from an unknown state."""
        parts, masks = [], np.split(scored, np.cumsum([len(y) for y in records.y])[:-1])
        for u, y, own in zip(*records, masks, strict=True):
            bursts = [~own | (np.cumsum(own) % period > period * 5 // 6) for period in _PERIODS]
            measured = np.stack([~own & (np.arange(len(y)) < len(y) / 5), *bursts, np.ones_like(own)])
            inputs, given = tf.constant(np.stack([u] * 4)), tf.constant(np.where(measured[..., None], y, np.nan))
            found = mixture.forecast(inputs, given, mixture.cold(inputs), None, functools.partial(on_arrays, once=True))
            variance = np.concatenate([each.variance for each in found.runs], 1).transpose(1, 2, 0, 3)
            parts.append((mixture.member_means(found), variance, found.recency.numpy()))
        mean, variance, recency = (np.concatenate(each, -2) for each in zip(*parts, strict=True))
        mean, variance = (np.nan_to_num(x, nan=_HUGE).clip(-_HUGE, _HUGE) for x in (mean, variance))
        y = (np.concatenate(records.y) - np.asarray(mixture.frame.output_centre)) / np.asarray(
            mixture.frame.output_scale
        )
        return cls(mean, np.maximum(variance, 1e-20), recency, y, scored)

    def errors(self, shares: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """The mixture's, in its deviations under factors that broadcast to them, (4, N, outputs)."""
        mean, own, apart = map(np.asarray, ensemble.mixture(shares, *(x.swapaxes(0, 1) for x in self[:2])))
        return np.asarray((self.y - mean) / np.sqrt(calibrated(factors, own, apart)))

    def weights(self) -> np.ndarray:
        """Of each forecast on each horizon's factor, (4, N, outputs, horizons)."""
        return np.asarray(monitor.horizon_weights(tf.constant(self.recency)))

    def factors(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At each of `monitor.HORIZONS`, and the independent errors behind each: both (horizons, outputs).

        Past one step, no factor is below the one before it: long horizons have the fewest errors to show for them.
        """
        nearest, outputs = self.weights().argmax(-1), np.arange(self.y.shape[1])
        factors: np.ndarray = np.ones((len(monitor.HORIZONS), len(outputs)))
        sizes = np.zeros_like(factors)
        for _ in range(_PASSES):
            errors = self.errors(shares, factors[nearest, outputs])
            for place, output in np.ndindex(factors.shape):
                some = errors[..., output][(nearest[..., output] == place) & self.scored & ~np.isnan(self.y[:, output])]
                scale, sizes[place, output] = variance_scale(some, 1 / factors[place, output]) if len(some) else (1, 0)
                factors[place, output] = max(scale * factors[place, output], _LEAST_FACTOR)
        factors[2:] *= sizes[2:] > 0
        factors[1:] = np.maximum.accumulate(factors[1:])
        return factors, sizes
