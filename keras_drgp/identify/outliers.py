"""Spikes in the outputs: single samples that neither their neighbours nor the inputs explain."""

import numpy as np
from scipy import ndimage

from keras_drgp.common.wiring import Lags
from keras_drgp.identify.series import Series

_REACH = 2  # samples on either side that an output is interpolated from
_DEGREES = 3.0  # of the Student-t loss under which the interpolation is fitted
_FAR = 5.5  # local deviations, which Gaussian noise passes once in 26 million samples
_APART = 2.5  # times the largest of the usual errors
_WINDOW = 25  # samples that a local deviation is taken over, so that a stormy stretch is not taken for spikes
_MOST_ROWS = 20_000


def _interpolation(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The coefficients of a regression under a heavy-tailed loss, by reweighted least squares."""
    some = slice(None, None, -(-len(y) // _MOST_ROWS))
    weights = np.ones(len(y[some]))
    for _ in range(10):
        weighted = weights[:, None] * x[some]
        found = np.linalg.solve(weighted.T @ x[some] + 1e-9 * np.eye(x.shape[1]), weighted.T @ y[some])
        errors = y[some] - x[some] @ found
        weights = 1 / (_DEGREES + np.square(errors / (np.median(np.abs(errors)) / 0.675 + 1e-9))) ** 2
    return np.asarray(found)


def _far_off(column: np.ndarray, rows: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Which of the `rows` of one output are spikes."""

    def regressors(values: np.ndarray) -> np.ndarray:
        return np.c_[values[rows[:, None] + np.r_[-_REACH:0, 1 : _REACH + 1]], inputs, np.ones(len(rows))]

    coefficients = _interpolation(regressors(column), column[rows])
    expected = regressors(column) @ coefficients
    errors = np.abs(column[rows] - expected)
    # A quantised or noiseless output has errors of zero for the most part, so its usual steps set a floor.
    scale = np.maximum(ndimage.median_filter(errors, _WINDOW), np.quantile(errors, 0.9) / 2.44) / 0.675
    before, after = (column[rows] - column[rows + side] for side in (-1, 1))
    alone = (before * after > 0) & (np.abs(before - after) < np.minimum(np.abs(before), np.abs(after)))
    found = (errors > _FAR * (scale + 1e-6)) & alone & (errors == ndimage.maximum_filter1d(errors, 2 * _REACH + 1))
    # With a spike mended, its neighbours fit. Those of a flood's peak do not, and its record has many near its size.
    mended = column.copy()
    mended[rows[found]] = expected[found]
    left = np.abs(mended[rows] - regressors(mended) @ coefficients)
    usual = np.maximum(ndimage.maximum_filter1d(left, 2 * _REACH + 1), np.quantile(left, 0.99))
    return np.asarray(found & (errors > _APART * usual))


def spikes(data: Series) -> np.ndarray:
    """A mask (N, outputs) of the measurements that stand far off while those beside them agree with each other."""
    found, y = np.zeros(data.y.shape, bool), data.filled()
    left = np.concatenate([np.arange(each.stop - each.start)[::-1] for each in data.records])
    rows = np.flatnonzero((data.age > _REACH) & (left >= _REACH))
    inputs = data.lagged(data.u, rows + _REACH, Lags.of(range(2 * _REACH + 2), range(data.u.shape[1])))
    if len(rows) < 5 * (inputs.shape[1] + 2 * _REACH + 1):
        return found
    for column, mask, measured in zip(y.T, found.T, ~np.isnan(data.y.T), strict=True):
        mask[rows] = _far_off(column, rows, inputs) & measured[rows]
    return found
