"""A filter's prediction errors, and the Gauss-Newton matrices that they give."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from keras_drgp.common.correlation import autocorrelation_time
from keras_drgp.maths.ensemble import Run


class Errors(NamedTuple):
    """Errors e of variances s, and sums over them with J, the prediction's derivative in W weights."""

    whitened: np.ndarray  # e/sqrt(s) in time's order, and NaN where missing, (N, outputs)
    log_variance: float  # Σ ln s
    gradient: Any = 0.0  # Σ J e/s, (W,)
    curvature: Any = 0.0  # Σ J Jᵀ/s, (W, W)

    @property
    def counts(self) -> np.ndarray:
        """How often each output was measured."""
        return (~np.isnan(self.whitened)).sum(0)

    @property
    def squares(self) -> np.ndarray:
        """Each output's sum of squares."""
        return np.nansum(np.square(self.whitened), 0)

    @property
    def mean_squares(self) -> np.ndarray:
        """Each output's factor on the variances that would suit its errors best."""
        return np.where(self.counts > 0, self.squares / np.maximum(self.counts, 1), 1.0)

    @property
    def scale(self) -> float:
        """The same for all outputs together."""
        return float(self.squares.sum() / max(self.counts.sum(), 1)) + 1e-300

    @property
    def deviance(self) -> float:
        """Twice the negative log-likelihood under that factor, less a constant. It is infinite after an overflow."""
        found = self.counts.sum() * np.log(self.scale) + self.log_variance
        return float(found) if np.isfinite(found) else np.inf

    @property
    def autocorrelation_time(self) -> float:
        """How many of them say as much as one independent error."""
        return autocorrelation_time(self.whitened.T[~np.isnan(self.whitened.T)])


def gather(pieces: Iterable[Run], y: np.ndarray, columns: Any = slice(None), watch: Any = None) -> Errors:
    """The errors of one member on y (T, outputs), with the derivatives in some `columns` of its sensitivity.

    `watch(first step, errors, derivatives)` sees each piece, with a row for each step and output.
    """
    parts: list[np.ndarray] = []
    found = Errors(y, 0.0)
    with np.errstate(all="ignore"):
        for piece in pieces:
            error, log_variance, change = piece.innovation
            found = found._replace(log_variance=found.log_variance + log_variance.sum())
            if change is not None:
                change = change.reshape(error.size, -1)[:, columns]
                gradient, curvature = error.ravel() @ change, change.T @ change
                found = found._replace(gradient=found.gradient + gradient, curvature=found.curvature + curvature)
                if watch is not None:
                    watch(sum(map(len, parts)), error.ravel(), change)
            parts.append(error[:, 0, 0])
    whitened = np.clip(np.nan_to_num(np.concatenate(parts), nan=1e100), -1e100, 1e100)
    return found._replace(whitened=np.where(np.isnan(y), np.nan, whitened))
