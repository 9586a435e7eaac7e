"""A filter's prediction errors, and their likelihood."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from keras_drgp.common.correlation import autocorrelation_time

_HUGE = 1e100  # stands for an error that overflowed


@dataclass(frozen=True, eq=False)
class Errors:
    """This holds errors e of variances s."""

    whitened: np.ndarray  # e/sqrt(s) in time's order, and NaN where missing, (N, outputs)
    log_variance: float  # Σ ln s

    @classmethod
    def of(cls, whitened: np.ndarray, missing: np.ndarray, log_variance: float) -> "Errors":
        """Collect errors that may have overflowed, given a mask of those that were not measured."""
        finite = np.clip(np.where(np.isnan(whitened), _HUGE, whitened), -_HUGE, _HUGE)
        return cls(np.where(missing, np.nan, finite), log_variance)

    @cached_property
    def counts(self) -> np.ndarray:
        """Return how often each output was measured."""
        return (~np.isnan(self.whitened)).sum(0)

    @cached_property
    def squares(self) -> np.ndarray:
        """Return each output's sum of squares."""
        return np.nansum(np.square(self.whitened), 0)

    @cached_property
    def mean_squares(self) -> np.ndarray:
        """Return each output's factor on the variances that would suit its errors best."""
        return np.where(self.counts > 0, self.squares / np.maximum(self.counts, 1), 1.0)

    @cached_property
    def scale(self) -> float:
        """Return the one factor on all variances that would suit the errors best."""
        return float(self.squares.sum() / max(self.counts.sum(), 1)) + 1e-300

    @cached_property
    def deviance(self) -> float:
        """Return twice the negative log-likelihood under that factor, less a constant.

        It is infinite after an overflow.
        """
        deviance = self.counts.sum() * np.log(self.scale) + self.log_variance
        return float(deviance) if np.isfinite(deviance) else np.inf

    @cached_property
    def autocorrelation_time(self) -> float:
        """Return how many of the errors say as much as one independent error."""
        return autocorrelation_time(self.whitened.T[~np.isnan(self.whitened.T)])
