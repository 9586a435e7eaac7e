"""A mixture's forecasts of records under several patterns of measurement, which its calibration rests on."""

import functools
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_drgp.common.records import Records
from keras_drgp.maths import ensemble, monitor
from keras_drgp.maths.mixture import Mixture, calibrated, on_arrays
from keras_drgp.select import disturbance
from keras_drgp.select.calibration import Factors

_SETTLING = 20  # measurements at the start of a record, in which the filter is still finding its state
_HUGE = 1e6  # standard deviations; an unstable plant's simulation overflows
_PERIODS = (288, 36)  # of the patterns in which a sixth of the scored rows is measured, so as to meet every horizon


class Forecasts(NamedTuple):
    """This holds each member's standardised forecasts of N rows under four patterns of measurement.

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
        """Forecast records in the user's units, each from an unknown state."""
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
        """Return the mixture's errors (4, N, outputs), in its deviations under factors that broadcast to them."""
        mean, own, apart = map(np.asarray, ensemble.mixture(shares, *(x.swapaxes(0, 1) for x in self[:2])))
        return np.asarray((self.y - mean) / np.sqrt(calibrated(factors, own, apart)))

    def weights(self) -> np.ndarray:
        """Return each forecast's weights on each horizon's factor, (4, N, outputs, horizons)."""
        return np.asarray(monitor.horizon_weights(tf.constant(self.recency)))

    def factors(self, shares: np.ndarray) -> Factors:
        """Return the factors at each of `monitor.HORIZONS` that the scored rows ask for."""

        def errors_under(factors: np.ndarray) -> np.ndarray:
            return np.where(self.scored[:, None], self.errors(shares, factors), np.nan)

        return Factors.fit(errors_under, self.weights().argmax(-1), len(monitor.HORIZONS))

    def disturbance(self, shares: np.ndarray, age: np.ndarray) -> np.ndarray:
        """Return the table of `maths.disturbance`, from the errors when every row is measured.

        `age` is as in a `Series`.
        """
        mean, variance = (np.tensordot(shares, x[:, -1], 1) for x in (self.mean, self.variance))
        return disturbance.fit(np.where(age[:, None] < _SETTLING, np.nan, self.y - mean), variance, self.scored)
