"""Spikes in the outputs: single samples that neither their neighbours nor the inputs explain."""

import numpy as np
from scipy import ndimage

from keras_drgp.common.wiring import Lags
from keras_drgp.training.series import Series

_REACH = 2  # samples on either side that an output is interpolated from
_DEGREES = 3.0  # of the Student-t loss under which the interpolation is fitted
_FAR = 5.5  # local deviations, which Gaussian noise passes once in 26 million samples
_WINDOW = 25  # samples that a local deviation is taken over, so that a stormy stretch is not taken for spikes
_MOST_ROWS = 20_000


def _interpolation_errors(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Those of a regression under a heavy-tailed loss, by reweighted least squares."""
    some = slice(None, None, -(-len(y) // _MOST_ROWS))
    weights = np.ones(len(y[some]))
    for _ in range(10):
        weighted = weights[:, None] * x[some]
        errors = y - x @ np.linalg.solve(weighted.T @ x[some] + 1e-9 * np.eye(x.shape[1]), weighted.T @ y[some])
        scale = np.median(np.abs(errors[some])) / 0.675 + 1e-9
        weights = 1 / (_DEGREES + np.square(errors[some] / scale)) ** 2
    return errors


def spikes(data: Series) -> np.ndarray:
    """A mask (N, outputs) of the measurements that stand far off while those beside them agree with each other."""
    found, y = np.zeros(data.y.shape, bool), data.filled()
    left = np.concatenate([np.arange(each.stop - each.start)[::-1] for each in data.records])
    rows = np.flatnonzero((data.age > _REACH) & (left >= _REACH))
    inputs = data.lagged(data.u, rows + _REACH, Lags.of(range(2 * _REACH + 2), range(data.u.shape[1])))
    if len(rows) < 5 * (inputs.shape[1] + 2 * _REACH + 1):
        return found
    for column, mask, measured in zip(y.T, found.T, ~np.isnan(data.y.T), strict=True):
        beside = column[rows[:, None] + np.r_[-_REACH:0, 1 : _REACH + 1]]
        errors = np.abs(_interpolation_errors(np.c_[beside, inputs, np.ones(len(rows))], column[rows]))
        # A quantised or noiseless output has errors of zero for the most part, so its usual steps set a floor.
        scale = np.maximum(ndimage.median_filter(errors, _WINDOW), np.quantile(errors, 0.9) / 2.44) / 0.675
        before, after = (column[rows] - column[rows + side] for side in (-1, 1))
        alone = (before * after > 0) & (np.abs(before - after) < np.minimum(np.abs(before), np.abs(after)))
        peak = errors == ndimage.maximum_filter1d(errors, 2 * _REACH + 1)
        mask[rows] = (errors > _FAR * (scale + 1e-6)) & alone & peak & measured[rows]
    return found
