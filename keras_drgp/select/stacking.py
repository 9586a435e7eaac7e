"""The one score, and its two uses: which candidates train on, and what share each gets.

Errors are arrays (..., forecasts, rows, outputs), with NaN where an output was not measured.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from keras_drgp.common.correlation import effective_sample_size

# A member that trails the best by more than this in the score after the first round is given up, and the margin
# halves with each round. It is nine times the squared error, which a lag member can still make up.
FIRST_MARGIN = 1.1
KEPT = 0.7  # the share of the running members that may go on to the next round
# A share falls by e for each 1 / (SHARPNESS · n^GROWTH) of the score, with n independent errors. Bayes's rule would
# have n itself, which trusts a few held-out blocks to be like all that is to come. `benchmarks/stacking.py` compares.
SHARPNESS, GROWTH = 2.0, 0.25
LEAST_SHARE = 0.04  # below which a member is not worth its time in every simulation


def score(errors: np.ndarray) -> np.ndarray:
    """The log score per measurement, less a constant, of Gaussian forecasts with the variances that suit them best."""
    counts = (~np.isnan(errors)).sum(-2)
    squares = np.nansum(np.square(errors), -2) / np.maximum(counts, 1) + 1e-20
    return np.sum(counts * np.log(squares), (-2, -1)) / (2 * counts.sum((-2, -1)))


def sample_size(errors: np.ndarray) -> float:
    """How many independent errors one member's are worth. Its forecasts are of the same rows, so they count once."""
    return float(sum(effective_sample_size(each) for forecast in errors for each in forecast.T) / len(errors))


def survivors(scores: np.ndarray, families: Sequence[str], best: float, rounds: int) -> list[int]:
    """The places of the running members that go on after so many `rounds`: successive halving.

    Each family keeps its best, whatever its rank, since they learn at different speeds.
    """
    order = np.argsort(scores, kind="stable").tolist()
    leaders = {families[place]: place for place in reversed(order)}.values()
    kept = {*order[: int(np.ceil(KEPT * len(order)))], *leaders}
    return sorted(place for place in kept if scores[place] - best < FIRST_MARGIN / 2 ** (rounds - 1))


def weights(errors: np.ndarray, log_prior: np.ndarray, power: float = 1.0) -> np.ndarray:
    """The shares (K,) of members with errors (K, ·, ·, ·): the fewer independent errors, the nearer to the prior.

    The errors count for a share `power` of all that is known.
    """
    scores = score(errors)
    size = max(sample_size(errors[np.argmin(scores)]), 1.0)
    return np.asarray(special.softmax(log_prior - power * SHARPNESS * size**GROWTH * scores))


def shares(errors: np.ndarray, log_prior: np.ndarray, most: int) -> np.ndarray:
    """The same, with all but the `most` largest at zero, and the smallest of those too."""
    found = weights(errors, log_prior)
    found[np.argsort(-found, kind="stable")[most:]] = 0
    found[found < min(LEAST_SHARE * found.sum(), found.max())] = 0
    return np.asarray(found / found.sum())
