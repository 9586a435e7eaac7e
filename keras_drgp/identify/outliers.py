"""Spikes in the outputs: single samples that neither their neighbours nor the inputs explain."""

import numpy as np
from scipy import ndimage, signal

from keras_drgp.common.wiring import Lags
from keras_drgp.identify.series import Series
from keras_drgp.identify.subspace import LONGEST_DELAY

_REACH = 2  # samples on either side that an output is interpolated from
_DEGREES = 3.0  # of the Student-t loss under which the interpolation is fitted
_FAR = 5.5  # local deviations, which Gaussian noise passes once in 26 million samples
_APART = 2.5  # times the largest of the usual errors
_WINDOW = 25  # samples that a local deviation is taken over, so that a stormy stretch is not taken for spikes
_MOST_ROWS = 20_000
_LEAST_ERROR = 1e-4  # of an output's deviation; where there is no noise, all else would count as far off
_FEWEST_RESPONSES = 3  # that follow an input's changes alike, for that to be no chance
_ANSWERED = 0.1  # of the squares of those changes, likewise


def _interpolation(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the coefficients of a regression under a heavy-tailed loss, by reweighted least squares."""
    some = slice(None, None, -(-len(y) // _MOST_ROWS))
    weights = np.ones(len(y[some]))
    for _ in range(10):
        weighted = weights[:, None] * x[some]
        found = np.linalg.solve(weighted.T @ x[some] + 1e-9 * np.eye(x.shape[1]), weighted.T @ y[some])
        errors = y[some] - x[some] @ found
        weights = 1 / (_DEGREES + np.square(errors / (np.median(np.abs(errors)) / 0.675 + _LEAST_ERROR))) ** 2
    return np.asarray(found)


def _far_off(column: np.ndarray, rows: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Return how far each of the `rows` of one output stands off, if it stands off alone, and else 0."""

    def regressors(values: np.ndarray) -> np.ndarray:
        return np.c_[values[rows[:, None] + np.r_[-_REACH:0, 1 : _REACH + 1]], inputs, np.ones(len(rows))]

    coefficients = _interpolation(regressors(column), column[rows])
    expected = regressors(column) @ coefficients
    errors = np.abs(column[rows] - expected)
    # A quantised or noiseless output has errors of zero for the most part, so its usual steps set a floor.
    scale = np.maximum(ndimage.median_filter(errors, _WINDOW), np.quantile(errors, 0.9) / 2.44) / 0.675
    before, after = (column[rows] - column[rows + side] for side in (-1, 1))
    alone = (before * after > 0) & (np.abs(before - after) < np.minimum(np.abs(before), np.abs(after)))
    found = (
        (errors > _FAR * (scale + _LEAST_ERROR)) & alone & (errors == ndimage.maximum_filter1d(errors, 2 * _REACH + 1))
    )
    # With a spike mended, its neighbours fit. Those of a flood's peak do not, and its record has many near its size.
    mended = column.copy()
    mended[rows[found]] = expected[found]
    left = np.abs(mended[rows] - regressors(mended) @ coefficients)
    usual = np.maximum(ndimage.maximum_filter1d(left, 2 * _REACH + 1), np.quantile(left, 0.99))
    return np.where(found & (errors > _APART * usual), column[rows] - expected, 0.0)


def _responses(sizes: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Return a mask of the samples that stand off by these `sizes` (N,) in answer to the inputs' changes.

    A fast plant answers each step with one such sample, at a fixed lag, in proportion to the step or to its size.
    """
    answers, off, changes = np.zeros(len(sizes), bool), sizes != 0, np.diff(u, axis=0, prepend=u[:1])
    for change in np.hstack([changes, np.abs(changes)]).T:
        products = signal.correlate(sizes, change)[len(change) - 1 :][: LONGEST_DELAY + 1]
        lag = int(np.argmax(np.abs(products)))
        cause = np.r_[np.zeros(lag), change[: len(change) - lag]]
        slope = products[lag] / (np.sum(np.square(cause[off])) + 1e-12)
        explained = np.abs(sizes - slope * cause) < np.abs(sizes) / 2
        answered = np.sum(np.square(cause[explained])) > _ANSWERED * np.sum(np.square(cause))
        if answered and explained.sum() >= _FEWEST_RESPONSES:
            answers |= explained | (np.arange(len(sizes)) <= lag)  # the first answer to inputs ahead of the log
    return answers


def spikes(data: Series) -> np.ndarray:
    """Mark the measurements (N, outputs) that stand far off while those beside them agree with each other."""
    found, y = np.zeros(data.y.shape, bool), data.filled()
    left = np.concatenate([np.arange(each.stop - each.start)[::-1] for each in data.records])
    rows = np.flatnonzero((data.age > _REACH) & (left >= _REACH))
    inputs = data.lagged(data.u, rows + _REACH, Lags.of(range(2 * _REACH + 2), range(data.u.shape[1])))
    if len(rows) < 5 * (inputs.shape[1] + 2 * _REACH + 1):
        return found
    for column, mask, measured in zip(y.T, found.T, ~np.isnan(data.y.T), strict=True):
        sizes = np.zeros(len(data))
        sizes[rows] = _far_off(column, rows, inputs) * measured[rows]
        if sizes.any():
            mask[:] = (sizes != 0) & ~_responses(sizes, data.u)
    return found
