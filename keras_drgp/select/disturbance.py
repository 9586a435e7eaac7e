"""What is not logged leaves a filter's errors correlated. An autoregression on them foresees the next one."""

import numpy as np

LAGS = 4  # eight gain nothing more on the development problems, and two a little less
_SAMPLES_PER_LAG = 10  # fewer cannot tell its weight from the noise
_RIDGE = 4.0  # the precision of each weight's prior
_WORTHWHILE = 0.95  # of the variance; where more is left, the errors are white as they are
_LEAST_LEFT = 1e-4  # of the variance, so that a perfect fit leaves an interval


def none(outputs: int) -> np.ndarray:
    """Return what `fit` gives for errors that are white."""
    return np.vstack([np.zeros((LAGS, outputs)), np.ones(outputs)])


def _of_one_output(errors: np.ndarray, variances: np.ndarray, scored: np.ndarray) -> np.ndarray:
    white = none(1)[:, 0]
    if len(errors) <= LAGS:
        return white
    windows = np.lib.stride_tricks.sliding_window_view(errors, LAGS + 1)[:, ::-1] / np.sqrt(variances[LAGS:, None])
    whole = np.isfinite(windows).all(1)
    now, before, scored = windows[whole, 0], windows[whole, 1:], scored[LAGS:][whole]
    if len(now) < _SAMPLES_PER_LAG * LAGS or not now[scored].any():
        return white
    unexplained = np.mean(np.square(now - before @ np.linalg.lstsq(before, now)[0])) + 1e-12 * np.mean(now**2)
    weights = np.linalg.solve(before.T @ before + _RIDGE * unexplained * np.eye(LAGS), before.T @ now)
    left = np.sum(np.square(now - before @ weights)[scored]) / np.sum(np.square(now[scored]))
    return np.r_[weights, max(left, _LEAST_LEFT)] if left < _WORTHWHILE else white


def fit(errors: np.ndarray, variances: np.ndarray, scored: np.ndarray) -> np.ndarray:
    """Fit each output's weights on its last errors, and the share of the variance that they leave, (LAGS + 1, ·).

    `errors` (N, outputs) are those of one step, with these `variances`, and NaN where there is none. The share is
    that in the `scored` rows, a mask.
    """
    return np.stack([_of_one_output(*each, scored) for each in zip(errors.T, variances.T, strict=True)], 1)
