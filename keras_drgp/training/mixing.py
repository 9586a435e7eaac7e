"""Choosing a mixture of candidates by their errors, and scaling its variance to match them."""

from collections.abc import Sequence

import numpy as np

from keras_drgp import ensemble
from keras_drgp.maths.start import Values
from keras_drgp.results import half_width
from keras_drgp.training.handover import learned_carry
from keras_drgp.training.holdout import Holdout
from keras_drgp.training.stretches import stacked

_FOUNDERS = 3
_ADDITIONS = 7
_USUAL_FACTOR = 1.5  # measured on later parts of training records and on simulated systems
_LEAST_FACTOR = 0.01
_FILTERED = 300  # steps that the one-step errors are measured on


def choose(errors: Sequence[np.ndarray], restarts: Sequence[int], most: int) -> tuple[list[int], np.ndarray]:
    """Indices and shares of a mixture of at most `most` candidates, by greedy selection with replacement.

    It starts from the best candidates of three different restarts, which keeps it from fitting the noise in the
    errors (Caruana et al. 2004), and then adds whichever candidate lowers the mixture's error most.
    """
    gram = np.stack(errors) @ np.stack(errors).T
    own, votes = np.diag(gram), np.zeros(len(errors))
    order = np.argsort(own, kind="stable")
    firsts = np.sort(np.unique(np.asarray(restarts)[order], return_index=True)[1])
    founders = order[firsts[: min(_FOUNDERS, most)]]
    votes[founders[own[founders] <= 4 * own.min()]] = 1
    for _ in range(_ADDITIONS):
        allowed = (votes > 0) | (np.count_nonzero(votes) < most)
        votes[np.argmin(np.where(allowed, 2 * gram @ votes + own, np.inf))] += 1
    chosen = sorted(np.flatnonzero(votes).tolist(), key=lambda index: (-votes[index], own[index]))
    return chosen, votes[chosen] / votes.sum()


def _factor(squares: np.ndarray) -> float:
    """The factor on the variances that suits squared errors in units of those variances.

    Held-out errors are few and correlated, and flatter the mixture that they chose. So their own factor is moved
    part of the way to the usual one.
    """
    squares = squares[~np.isnan(squares)]
    if not len(squares):
        return _USUAL_FACTOR
    own = max(squares.mean(), np.quantile(squares, 0.95) / half_width(0.95) ** 2, _LEAST_FACTOR)
    return float(np.clip(_USUAL_FACTOR, own / 1.5, 2 * own))


def calibrate(holdout: Holdout, members: Sequence[Values], shares: np.ndarray) -> tuple[np.ndarray, float]:
    """Variance factors (2, outputs) for free simulation and for one step, and the error relative to the mean's."""
    arch, held = holdout.arch, holdout.held
    assert held is not None
    carry = learned_carry(arch, [holdout.spread(member) for member in members], held)
    stack, factors, relative = stacked(arch, members), [], []
    for u, y, measured in ((held.u, held.y, None), (held.u[:_FILTERED], *[held.y[:_FILTERED]] * 2)):
        run = ensemble.moments(arch, True, stack, u, measured, carry)
        mean, variance = (x.numpy() for x in ensemble.mixture(shares, run.mean, run.variance))
        squares = np.square(mean - y)
        factors.append([_factor(each) for each in (squares / variance).T])
        relative.append(np.sqrt(np.nansum(squares) / np.nansum(np.square(y))) if np.nansum(np.abs(y)) else 0.0)
    return np.array(factors), float(relative[0])
