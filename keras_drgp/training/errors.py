"""A filter's prediction errors, the Gauss-Newton matrices that they give, and how much correlated errors are worth."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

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
    def in_order(self) -> np.ndarray:
        """The measured ones, by output and then in time's order."""
        return self.whitened.T[~np.isnan(self.whitened.T)]


def gather(pieces: Iterable[Run], y: np.ndarray, columns: Any = slice(None)) -> Errors:
    """The errors of one member on y (T, B, outputs), with the derivatives in some `columns` of its sensitivity."""
    parts, found = [], Errors(y, 0.0)
    with np.errstate(all="ignore"):
        for piece in pieces:
            error, log_variance, change = piece.innovation
            parts.append(error[:, 0])
            found = found._replace(log_variance=found.log_variance + log_variance.sum())
            if change is not None:
                change = change.reshape(error.size, -1)[:, columns]
                gradient, curvature = error.ravel() @ change, change.T @ change
                found = found._replace(gradient=found.gradient + gradient, curvature=found.curvature + curvature)
    whitened = np.where(np.isnan(y), np.nan, np.clip(np.nan_to_num(np.concatenate(parts), nan=1e100), -1e100, 1e100))
    return found._replace(whitened=whitened.swapaxes(0, 1).reshape(-1, y.shape[-1]))


def total(parts: Iterable[Errors]) -> Errors:
    """The errors of several runs together."""
    whitened, sums = [], [0.0, 0.0, 0.0]
    for part in parts:
        whitened.append(part.whitened)
        sums = [a + b for a, b in zip(sums, part[1:], strict=True)]
    return Errors(np.concatenate(whitened), *sums)


def correlation(errors: np.ndarray) -> float:
    """From one error to the next."""
    return float(errors[1:] @ errors[:-1] / (errors @ errors + 1e-300))


def repetition(rho: float) -> float:
    """How many terms of an AR(1) series with this correlation say as much as one independent term."""
    return (1 + rho) / max(1 - rho, 1e-12)


def memory(series: np.ndarray) -> float:
    """The same without assuming AR(1): the sum of the autocorrelations, out to where they first turn negative."""
    spectrum = np.square(np.abs(np.fft.rfft(series, 2 * len(series))))
    covariance = np.fft.irfft(spectrum)[: len(series)]
    if not covariance[0] > 0:
        return 1.0
    return float(2 * covariance[: np.argmax(np.append(covariance, -1) <= 0)].sum() / covariance[0] - 1)
