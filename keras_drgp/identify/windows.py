"""Penalised least squares from a window of inputs to a row of outputs."""

from typing import NamedTuple

import numpy as np

_PENALTIES = np.logspace(-9, 1, 21)  # per window, on standardised inputs
_FOLDS = 5
_MOST_COLUMNS = 2000  # of a wider window only the last steps get weights, since the time grows as their cube
_LEAST_ERROR = 1e-5  # of an output's deviation
FEWEST = 2 * _FOLDS  # windows


class Line(NamedTuple):
    """A line gives the outputs as [the flattened window, 1] · table."""

    table: np.ndarray  # (length · channels + 1, outputs)
    error: np.ndarray  # the RMSE on held-out windows, (outputs,)


def steps_ahead(x: np.ndarray, outputs: int) -> int:
    """Count the last steps of windows (N, T, C) that a channel marks as forecast, or return 1 if none does.

    Such a channel is the same in every window, and changes once. The steps must divide the outputs evenly.
    """
    for flag in x[0].T[(x == x[:1]).all((0, 1))]:
        changes = np.flatnonzero(np.diff(flag))
        if len(changes) == 1 and outputs % (count := len(flag) - 1 - int(changes[0])) == 0:
            return count
    return 1


def in_time(past: np.ndarray) -> np.ndarray:
    """Return an order of windows (N, T, C) in which each is followed by the one that is a step later, if there is one.

    Shuffled windows overlap those of other folds, and would make too small a penalty look best.
    """
    beginning: dict[bytes, list[int]] = {}
    for place in reversed(range(len(past))):
        beginning.setdefault(past[place, :-1].tobytes(), []).append(place)
    endings = {each[1:].tobytes() for each in past}
    firsts = [place for place, each in enumerate(past) if each[:-1].tobytes() not in endings]
    order: dict[int, None] = {}
    for place in (*firsts, *range(len(past))):
        while place not in order:
            order[place] = None
            waiting = beginning.get(past[place, 1:].tobytes(), [])
            while waiting and waiting[-1] in order:
                waiting.pop()
            place = waiting[-1] if waiting else place
    return np.array(list(order))


def _solutions(gram: np.ndarray, cross: np.ndarray) -> np.ndarray:
    """Solve for weights (penalties, Q + 1, outputs) from sums over columns that end in a 1, which is not penalised."""
    count = gram[-1, -1]
    centre, level = gram[-1, :-1] / count, cross[-1] / count
    values, vectors = np.linalg.eigh(gram[:-1, :-1] - count * np.outer(centre, centre))
    projected = vectors.T @ (cross[:-1] - count * np.outer(centre, level))
    slopes = vectors @ (projected / (np.maximum(values, 0) + count * _PENALTIES[:, None])[..., None])
    return np.concatenate([slopes, (level - centre @ slopes)[:, None]], 1)


def _cross_validated(columns: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each output's weights under the penalty that suits consecutive folds best, and its mean squared error."""
    gram, cross, squares = columns.T @ columns, columns.T @ y, np.zeros((len(_PENALTIES), y.shape[1]))
    for own, targets in zip(np.array_split(columns, _FOLDS), np.array_split(y, _FOLDS), strict=True):
        for place, weights in enumerate(_solutions(gram - own.T @ own, cross - own.T @ targets)):
            squares[place] += np.square(own @ weights - targets).sum(0) / len(y)
    return _solutions(gram, cross)[squares.argmin(0), :, np.arange(y.shape[1])].T, squares.min(0)


def _fitted(x: np.ndarray, y: np.ndarray) -> Line:
    """Fit outputs that are all measured. The penalty pulls each towards zero, or towards the input that is nearest.

    That input is one of the last step's, and is usually the last measurement.
    """
    (count, length, channels), outputs = x.shape, np.arange(y.shape[1])
    columns = np.c_[x[:, -max(_MOST_COLUMNS // channels, 1) :].reshape(count, -1), np.ones(count)]
    nearest = np.argmin(np.square(x[:, -1]).sum(0)[:, None] - 2 * x[:, -1].T @ y, 0)
    weights, squares = _cross_validated(columns, np.c_[y, y - x[:, -1, nearest]])
    weights[nearest - channels - 1, len(outputs) + outputs] += 1
    chosen = outputs + len(outputs) * squares.reshape(2, -1).argmin(0)
    table = np.pad(weights[:, chosen], [(length * channels + 1 - len(weights), 0), (0, 0)])
    return Line(table, np.maximum(np.sqrt(squares[chosen]), _LEAST_ERROR))


def fit(x: np.ndarray, y: np.ndarray, ahead: int) -> Line:
    """Fit a line to standardised windows (N, T, C) and outputs (N, outputs), which are NaN where not measured."""
    order = in_time(x[:, : -ahead if ahead > 1 else None])
    x, y = x[order], y[order]
    found = Line(np.zeros((x[0].size + 1, y.shape[1])), np.zeros(y.shape[1]))
    patterns, which = np.unique(~np.isnan(y.T), axis=0, return_inverse=True)
    for index, seen in enumerate(patterns):
        own = which.ravel() == index
        found.table[:, own], found.error[own] = _fitted(x[seen], y[seen][:, own])
    return found
