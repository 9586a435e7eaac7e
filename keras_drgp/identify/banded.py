"""Recursions over time as banded matrices, which LAPACK solves without a loop in Python.

States are columns here, so a step is x[t] = a · x[t − 1].
"""

import math

import numpy as np
from scipy.linalg import lapack

_MOST_BANDED = 20  # numbers in one step of a recurrence; with more, products over blocks of time are faster
_ROUNDING = 1e-14  # on each precision, so that a state which nothing has measured keeps a finite variance


def _band(columns: np.ndarray) -> np.ndarray:
    """Store a lower triangle as LAPACK does, from each step's diagonal block above the block below it, (T, 2n, n)."""
    steps, rows, size = columns.shape
    band = np.zeros((steps, size, rows))
    for column in range(size):
        band[:, column, : rows - column] = columns[:, column:, column]
    return band.reshape(steps * size, rows).T


def _in_blocks(a: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Solve the recurrence in about √T blocks side by side: each from zero, and then from the end of the last."""
    (steps, size, _), length = terms.shape, math.isqrt(len(terms))
    a = np.concatenate([np.zeros((1, size, size)), a])  # into each step
    reach = a.copy()  # from the step ahead of a block to each one in it
    for t in range(1, length):
        own = a[t::length]
        terms[t::length] += own @ terms[t - 1 :: length][: len(own)]
        reach[t::length] = own @ reach[t - 1 :: length][: len(own)]
    for first in range(length, steps, length):
        block = terms[first : first + length]
        block += (reach[first : first + length].reshape(-1, size) @ terms[first - 1]).reshape(block.shape)
    return terms


def recurrence(a: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Solve x[t] = a[t − 1] · x[t − 1] + terms[t], for a (T − 1, n, n) and terms (T, n, R), which it may overwrite."""
    steps, size, width = terms.shape
    if size * width > _MOST_BANDED:
        return _in_blocks(a, terms)
    columns = np.zeros((steps, 2 * size, size))
    columns[:-1, size:] = -a
    solution = lapack.dtbtrs(_band(columns), terms.reshape(steps * size, width), uplo="L", diag="U")[0]
    return np.asarray(solution.reshape(terms.shape))


def predicted_covariances(a: np.ndarray, process: np.ndarray, information: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Return a Kalman filter's covariance ahead of each measurement, (T, n, n), of which the `first` is given.

    `a` (T − 1, n, n) are the transitions between them, `process` (n,) the variances that each step adds, and
    `information` (T, n, n) is the precision that each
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
    columns[:-1, :size] += np.ascontiguousarray(a.swapaxes(1, 2)) @ a
    columns[:, :size] *= 1 + _ROUNDING * eye
    columns[:-1, size:] = -a
    factor, failed = lapack.dpbtrf(_band(columns), lower=True, overwrite_ab=True)
    if failed:
        raise np.linalg.LinAlgError("The filter's precision is not positive definite.")
    factor = factor.T.reshape(steps, size, 2 * size)[:-1]
    below = np.stack([factor[:, column, size - column : 2 * size - column] for column in range(size)], 2)
    precisions = (1 + _ROUNDING) * eye - below @ below.swapaxes(1, 2)
    return np.concatenate([first[None], np.linalg.inv(precisions) * units])
