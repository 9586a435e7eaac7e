"""What correlation costs: in time it leaves fewer independent samples, and between inputs it hides their effects."""

import numpy as np


def autocovariance(series: np.ndarray) -> np.ndarray:
    """Return the sums of a series' products with itself (N,), at the lags from 0 to N − 1."""
    size = 2 * len(series) or 2
    return np.fft.irfft(np.square(np.abs(np.fft.rfft(series, size))), size)[: len(series)]


def autocorrelation_time(series: np.ndarray) -> float:
    """Count the terms that are worth one independent term: the autocorrelations' sum, to the first negative one."""
    covariance = autocovariance(series)
    if not (len(series) and covariance[0] > 0):
        return 1.0
    return float(2 * covariance[: np.argmax(np.append(covariance, -1) <= 0)].sum() / covariance[0] - 1)


def effective_sample_size(errors: np.ndarray) -> float:
    """Return how many independent errors say as much of a variance as these (time,), which are NaN where there is none.

    A variance is a mean of squares, whose autocorrelations are the squares of the errors' own.
    """
    errors = errors[~np.isnan(errors)]
    if not np.any(errors):
        return float(len(errors))
    covariance = autocovariance(errors)
    correlations = covariance[: len(errors) // 2 + 1] / covariance[0]
    clear = np.square(correlations[np.abs(correlations) > 2.5 / np.sqrt(len(errors))])  # above what chance gives
    return float(len(errors) / max(2 * clear.sum() - 1, 1.0))


def from_the_others(columns: np.ndarray) -> np.ndarray:
    """Predict each of the columns (N, C) from the others by least squares."""
    centred = columns - columns.mean(0)
    gram, found = centred.T @ centred, np.empty_like(columns)
    for index in range(columns.shape[1]):
        others = np.arange(columns.shape[1]) != index
        found[:, index] = centred[:, others] @ np.linalg.lstsq(gram[others][:, others], gram[others, index], 1e-10)[0]
    return found + columns.mean(0)


def redundant(columns: np.ndarray) -> list[int]:
    """Return the places of the columns (N, C) that vary, but of which the others explain all but a hundredth."""
    return np.flatnonzero((columns - from_the_others(columns)).var(0) < 0.01 * columns.var(0)).tolist()


def is_one_sine(series: np.ndarray) -> bool:
    """Tell whether a series (N,) varies, and one sinusoid with an offset explains all but a hundredth of that."""
    from scipy import optimize

    times, centred = np.arange(len(series)), series - series.mean()

    def unexplained(frequency: float) -> float:
        basis = np.c_[np.cos(frequency * times), np.sin(frequency * times), np.ones(len(times))]
        return float(np.mean(np.square(centred - basis @ np.linalg.lstsq(basis, centred)[0])))

    step = np.pi / len(series)
    peak = step * np.argmax(np.abs(np.fft.rfft(centred, 2 * len(series))))
    best = optimize.minimize_scalar(unexplained, bounds=(peak - step, peak + step), options={"xatol": step / 1000})
    return bool(np.ptp(series) and best.fun < 0.01 * centred.var())
