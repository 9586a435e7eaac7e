"""What a model counts as usual, from its training data and the part of that which was held out."""

import numpy as np
import tensorflow as tf
from scipy.spatial import distance

from keras_drgp.maths import monitor
from keras_drgp.maths.monitor import Monitor
from keras_drgp.recipes.forecasts import Forecasts

_RIDGE = 1e-3  # on the standardised columns' covariance: inputs that moved together may part by 3% of a deviation
_RANGE_MARGIN = 0.1  # of half an input's range, past its end
_DISTANCE_MARGIN = 2.0  # times the distance within which held-out data lay, since it is only a sample of what is usual
_MOST_ROWS = 20_000
_DRIFT_MARGIN = 1.5  # times the largest that the running errors reached in training
_LEAST_DRIFT = 5.0  # deviations of the running errors, were the errors independent and Gaussian


def _cover(points: np.ndarray) -> np.ndarray:
    """Return the places of prototypes among the points (N, V): each is the farthest from those before it."""
    chosen, nearest = [0], np.full(len(points), np.inf)
    while len(chosen) < monitor.PROTOTYPES:
        nearest = np.minimum(nearest, np.square(points - points[chosen[-1]]).sum(1))
        chosen.append(int(np.argmax(nearest)))
    return np.array(chosen)


def region(u: np.ndarray, y: np.ndarray, held: np.ndarray) -> dict[str, np.ndarray]:
    """Return the fields of a `Monitor` that novelty reads, from standardised inputs and outputs (N, ·) without gaps.

    The unit of distance is how far the `held` rows lay from the others' prototypes, and at least covers all rows.
    """
    low, high, some = u.min(0, initial=np.inf), u.max(0, initial=-np.inf), slice(None, None, -(-len(u) // _MOST_ROWS))
    points, held = np.hstack([u, y])[some], held[some]
    centred = points - points.mean(0)
    whitening = np.linalg.inv(
        np.linalg.cholesky(centred.T @ centred / len(points) + _RIDGE * np.eye(points.shape[1]))
    ).T
    white = points @ whitening
    chosen = _cover(white)
    radius = max(distance.cdist(white, white[chosen]).min(1).max(), 0.1)
    if held.any() and not held.all():
        radius = max(radius, np.quantile(distance.cdist(white[held], white[~held][_cover(white[~held])]).min(1), 0.95))
    return {
        "prototypes": points[chosen],
        "whitening": whitening / (_DISTANCE_MARGIN * radius),
        "middle": (low + high) / 2,
        "reach": np.maximum((1 + _RANGE_MARGIN) * (high - low) / 2, _RIDGE**0.5),
    }


def widened(before: Monitor, u: np.ndarray, y: np.ndarray) -> dict[str, np.ndarray]:
    """Return the fields of `region` once more rows have been seen.

    The unit of distance grows if it must, to cover them.
    """
    old = Monitor(*map(np.asarray, before))
    points = np.vstack([old.prototypes, np.hstack([u, y])[:: -(-len(u) // _MOST_ROWS)]])
    white = points @ old.whitening
    chosen = _cover(white)
    radius = max(1.0, _DISTANCE_MARGIN * distance.cdist(white, white[chosen]).min(1).max())
    ends = np.vstack([u, *(old.middle + side * old.reach / (1 + _RANGE_MARGIN) for side in (-1, 1))])
    ranges = region(ends, ends, np.zeros(len(ends), bool)) if u.shape[1] else {"middle": old.middle, "reach": old.reach}
    return ranges | {"prototypes": points[chosen], "whitening": old.whitening / radius}


def drift_limits(outputs: int, forecasts: Forecasts | None, shares: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Return limits (2, outputs) above what the training data reached, since real errors are correlated."""
    spread = np.sqrt(monitor.DRIFT_RATE / (2 - monitor.DRIFT_RATE))
    least = _LEAST_DRIFT * spread * np.array([[1.0], [2.0]]) * np.ones(outputs)  # the squares' tail is the heavier
    if forecasts is None:
        return least
    errors = tf.constant(forecasts.errors(shares, np.exp(np.sum(forecasts.weights() * np.log(factors.T), -1)))[-1:])
    running = monitor.running_errors(tf.zeros((1, 2 * outputs), tf.float64), errors)[0]
    return np.maximum(least, _DRIFT_MARGIN * np.abs(running).max(0).reshape(2, outputs))
