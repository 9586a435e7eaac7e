"""The one score, and its two uses: which candidates train on, and what share each gets.

Errors are arrays (..., forecasts, rows, outputs), with NaN where an output was not measured.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from keras_drgp.common.correlation import autocovariance, effective_sample_size

# A member that trails the best by more than this in the score after the first round is given up, and the margin
# halves with each round. It is nine times the squared error, which a lag member can still make up.
FIRST_MARGIN = 1.1
KEPT = 0.7  # the share of the running members that may go on to the next round
# A share falls by e for each 1 / (SHARPNESS · n^GROWTH) of the score, with n independent errors. Bayes's rule would
# have n itself, which trusts a few held-out blocks to be like all that is to come. `benchmarks/stacking.py` compares.
SHARPNESS, GROWTH = 2.0, 0.25
LEAST_SHARE = 0.04  # below which a member is not worth its time in every simulation
MOST_OF_A_FAMILY = 3  # members, so that the others find room
_COPY = 0.1  # of a candidate's errors; one whose forecasts are as near as that to a better one's adds nothing
_EXPLICABLE = 0.5  # of the squared errors, which is 29% of the RMSE at the very most
_LAGS = 50  # over which errors must be white to pass for noise


def score(errors: np.ndarray) -> np.ndarray:
    """Return the log score per measurement, less a constant, of Gaussian forecasts with their best variances."""
    counts = (~np.isnan(errors)).sum(-2)
    squares = np.nansum(np.square(errors), -2) / np.maximum(counts, 1) + 1e-20
    return np.sum(counts * np.log(squares), (-2, -1)) / (2 * counts.sum((-2, -1)))


def imbalance(errors: np.ndarray) -> float:
    """Return the factor by which the RMSE of one member's forecasts, taken together, exceeds what its score says.

    The score lets a good forecast make up for a bad one, which suits a member that is still learning but not a share.
    """
    together = errors.reshape(1, -1, errors.shape[-1])
    return float(np.exp(score(together) - score(errors)))


def sample_size(errors: np.ndarray) -> float:
    """Return how many independent errors one member's are worth.

    Its forecasts are of the same rows, so they count once.
    """
    return float(sum(effective_sample_size(each) for forecast in errors for each in forecast.T) / len(errors))


def charged(errors: np.ndarray, unchecked: np.ndarray) -> np.ndarray:
    """Return the candidates' scores (K,), with Akaike's charge for the weights (K,) that their errors cannot check."""
    scores = score(errors)
    return np.asarray(scores + unchecked / max(sample_size(errors[np.argmin(scores)]), 1.0))


def survivors(scores: np.ndarray, families: Sequence[str], best: float, rounds: int) -> list[int]:
    """Return the places of the running members that go on after so many `rounds`: successive halving.

    Each family keeps its best, whatever its rank, since they learn at different speeds.
    """
    order = np.argsort(scores, kind="stable").tolist()
    leaders = {families[place]: place for place in reversed(order)}.values()
    kept = {*order[: int(np.ceil(KEPT * len(order)))], *leaders}
    return sorted(place for place in kept if scores[place] - best < FIRST_MARGIN / 2 ** (rounds - 1))


def is_noise(errors: np.ndarray, signals: np.ndarray) -> bool:
    """Tell whether one member's errors leave too little that any model could explain.

    What the inputs cause is about as correlated from step to step as the least correlated of the `signals`, which
    are the inputs and the outputs (N, ·). So the errors' own largest correlation, over that, is the share that might
    be. It is sought over many lags, since a cycle of a few samples does not show at the first.
    """

    def correlations(x: np.ndarray) -> np.ndarray:
        covariance = autocovariance(np.r_[x, 0, 0])  # so that there is a first lag
        return np.asarray(covariance[1 : _LAGS + 1] / (covariance[0] + 1e-300))

    slowest = min(correlations(each - each.mean())[0] if np.ptp(each) else 1.0 for each in signals.T)
    measured = [each[~np.isnan(each)] for each in errors[0].T]
    largest = max(np.abs(correlations(each)).max() + 1 / np.sqrt(len(each) + 1) for each in measured)  # with chance
    return bool(largest < _EXPLICABLE * slowest)


def sharpness(errors: np.ndarray) -> float:
    """Return by how many nats the share of one of these members (K, ·, ·, ·) falls for a unit of the score."""
    return float(SHARPNESS * max(sample_size(errors[np.argmin(score(errors))]), 1.0) ** GROWTH)


def weights(errors: np.ndarray, log_prior: np.ndarray, power: float = 1.0) -> np.ndarray:
    """Return the shares (K,) of members with errors (K, ·, ·, ·). Few independent errors leave them near the prior.

    The errors count for a share `power` of all that is known.
    """
    return np.asarray(special.softmax(log_prior - power * sharpness(errors) * score(errors)))


def _distinct(errors: np.ndarray, places: Sequence[int]) -> list[int]:
    """Return those of the places whose forecasts are no copy of an earlier one's."""
    kept: list[int] = []
    for place in places:
        size = np.nansum(np.square(errors[place]))
        if all(np.nansum(np.square(errors[place] - errors[other])) > _COPY**2 * size for other in kept):
            kept.append(place)
    return kept


class Contest(NamedTuple):
    """A contest holds the first arguments of `shares`."""

    errors: np.ndarray
    scores: np.ndarray
    families: Sequence[str]


def shares(
    errors: np.ndarray, scores: np.ndarray, families: Sequence[str], log_priors: Mapping[str, float], most: int
) -> np.ndarray:
    """Return the shares (K,) of candidates with errors (K, ·, ·, ·) and `charged` scores. At most `most` are not zero.

    Each family gets what its prior and its best candidate's errors earn, however many it has, and divides that among
    them by their scores. The charge counts only there, since a slow plant is as unchecked in any family. In a mixture
    of several, the best candidate always has a place.
    """
    rate = sharpness(errors)
    order, logs = np.argsort(scores, kind="stable").tolist(), np.full(len(errors), -np.inf)
    for family in set(families):
        own = _distinct(errors, [place for place in order if families[place] == family])[:MOST_OF_A_FAMILY]
        logs[own] = log_priors[family] - rate * score(errors[own[0]]) + special.log_softmax(-rate * scores[own])
    result = special.softmax(logs)
    ranked = [place for place in np.argsort(-result, kind="stable").tolist() if result[place] >= LEAST_SHARE]
    kept = list(dict.fromkeys([ranked[0], order[0], *ranked]))[:most]
    result[~np.isin(range(len(result)), kept)] = 0
    return np.asarray(result / result.sum())
