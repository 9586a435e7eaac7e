"""Recursions over time as banded matrices, which LAPACK solves without a loop in Python.

States are columns here, so a step is x[t] = a · x[t − 1].
"""

import numpy as np
from scipy.linalg import lapack

_MOST_BANDED = 100  # numbers in one step of a recurrence; with more, a product for each step is faster
_ROUNDING = 1e-14  # on each precision, so that a state which nothing has measured keeps a finite variance


def _band(columns: np.ndarray) -> np.ndarray:
    """LAPACK's storage of a lower triangle, from each step's diagonal block above the block below it, (T, 2n, n)."""
    steps, rows, size = columns.shape
    band = np.zeros((steps, size, rows))
    for column in range(size):
        band[:, column, : rows - column] = columns[:, column:, column]
    return band.reshape(steps * size, rows).T


def recurrence(a: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """x[t] = a[t − 1] · x[t − 1] + terms[t], for a (T − 1, n, n) and terms (T, n, R), which it may overwrite."""
    steps, size, width = terms.shape
    if size * width > _MOST_BANDED:
        for matrix, before, after in zip(a, terms, terms[1:], strict=False):
            after += matrix.dot(before)
        return terms
    columns = np.zeros((steps, 2 * size, size))
    columns[:-1, size:] = -a
    solution = lapack.dtbtrs(_band(columns), terms.reshape(steps * size, width), uplo="L", diag="U")[0]
    return np.asarray(solution.reshape(terms.shape))


def predicted_covariances(a: np.ndarray, process: np.ndarray, information: np.ndarray, first: np.ndarray) -> np.ndarray:
    """A Kalman filter's covariance ahead of each measurement, (T, n, n), of which the `first` is given.

    `process` (n,) are the variances that each step adds, and `information` (T, n, n) is the precision that each
    measurement adds. The precision of all states together is block tridiagonal. Its Cholesky factorisation eliminates
    the states in time's order, as the filter does, and so holds the filter's precisions.

    Raises:
        LinAlgError: If the numbers overflow.
    """
    steps, size, _ = information.shape
    deviations, eye = np.sqrt(process), np.eye(size)
    units = np.outer(deviations, deviations)  # in which the process noise is the identity
    a = a * deviations / deviations[:, None]
    columns = np.zeros((steps, 2 * size, size))
    columns[:, :size] = information * units
    columns[0, :size] += np.linalg.inv(first / units)
    columns[1:, :size] += eye
    columns[:-1, :size] += a.T @ a
    columns[:, :size] *= 1 + _ROUNDING * eye
    columns[:-1, size:] = -a
    factor, failed = lapack.dpbtrf(_band(columns), lower=True, overwrite_ab=True)
    if failed:
        raise np.linalg.LinAlgError("The filter's precision is not positive definite.")
    factor = factor.T.reshape(steps, size, 2 * size)[:-1]
    below = np.stack([factor[:, column, size - column : 2 * size - column] for column in range(size)], 2)
    precisions = (1 + _ROUNDING) * eye - below @ below.swapaxes(1, 2)
    return np.concatenate([first[None], np.linalg.inv(precisions) * units])
