"""Choosing a mixture of candidates by their errors."""

from collections.abc import Sequence

import numpy as np

_ADDITIONS = 4
_WEAK_EVIDENCE = 15  # independent samples at which the held-out errors count as much as what is usual


def trust(errors: np.ndarray) -> float:
    """How far to go by a run of errors, from 0 to 1. The more they are correlated, the fewer they are worth."""
    correlation = np.square(errors[1:] @ errors[:-1] / (errors @ errors + 1e-300))
    count = max(len(errors) * (1 - correlation) / (1 + correlation), 1.0)
    return float(count / (count + _WEAK_EVIDENCE))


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
