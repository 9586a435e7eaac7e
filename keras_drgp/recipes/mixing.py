"""Choosing a mixture of candidates by their errors."""

from collections.abc import Sequence

import numpy as np
from scipy import optimize

from keras_drgp.training.errors import correlation, repetition

_ADDITIONS = 4  # votes after the first; more would fit the held-out part
_LEAST_GAIN = 0.02  # in the log of the squared error; less is not worth a larger model
_WEAK_EVIDENCE = 15  # independent samples at which the held-out errors count as much as what is usual


def trust(errors: np.ndarray, weak: float = _WEAK_EVIDENCE) -> float:
    """How far to go by a run of errors, from 0 to 1. The more they are correlated, the fewer they are worth."""
    count = max(len(errors) / repetition(correlation(errors) ** 2), 1.0)  # of independent squares
    return float(count / (count + weak))


def choose(restarts: Sequence[int], errors: np.ndarray, trusted: float, most: int) -> tuple[list[int], np.ndarray]:
    """Indices and weights of at most `most` candidates, by greedy selection with replacement.

    All places but one go to the best candidates of different `restarts`, so that the mixture spreads where the data
    leaves doubt. The last place, and some further votes, go to whichever lowers its error most (Caruana et al.
    2004). `errors` has a row for each candidate. The less they are `trusted`, the more even the weights.
    """
    gram = errors @ errors.T
    own, votes = np.diag(gram), np.zeros(len(errors))
    order = np.argsort(own, kind="stable")
    firsts = np.sort(np.unique(np.take(restarts, order), return_index=True)[1])
    votes[order[firsts[: max(most - 1, 1)]]] = 1
    for _ in range(_ADDITIONS):
        allowed = votes == 0 if np.count_nonzero(votes) < min(most, len(votes)) else votes > 0
        votes[np.argmin(np.where(allowed, 2 * gram @ votes + own, np.inf))] += 1
    chosen = [int(index) for index in order if votes[index]]
    return chosen, trusted * votes[chosen] / votes.sum() + (1 - trusted) / len(chosen)


def shares(weights: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The members' shares: their weights over their squared errors, so that a poor one adds spread but no bias."""
    found = weights / (np.square(errors).sum(1) + 1e-12)
    return found / found.sum()


def wins(challenger: np.ndarray, holder: np.ndarray) -> bool:
    """Whether a model's mean squared errors on several blocks are lower by more than their scatter."""
    gains = np.log((holder + 1e-300) / (challenger + 1e-300))
    return bool(gains.mean() > max(gains.std(ddof=1) / np.sqrt(len(gains)) if len(gains) > 1 else 0, _LEAST_GAIN))


def best_shares(errors: np.ndarray) -> np.ndarray:
    """The shares that give the least error, given how the members' errors (K, ·) go together."""
    errors = errors / (np.linalg.norm(errors, axis=1).min() + 1e-12)
    root = np.linalg.qr(errors.T, "r")
    found = optimize.nnls(np.vstack([root, np.ones(len(errors))]), np.r_[np.zeros(len(root)), 1.0])[0]
    return found / found.sum()
