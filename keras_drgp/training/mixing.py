"""Choosing a mixture of candidates by their errors, and scaling its variance to match them."""

from collections.abc import Sequence

import numpy as np

from keras_drgp import ensemble
from keras_drgp.maths.start import Values
from keras_drgp.results import half_width
from keras_drgp.training.handover import learned_carry
from keras_drgp.training.holdout import Holdout
from keras_drgp.training.job import Candidate
from keras_drgp.training.stretches import stacked

_FOUNDERS = 4
_ADDITIONS = 4
_WEAK_EVIDENCE = 15  # independent held-out samples at which they count as much as the bound
_LARGEST_SHORTFALL = 1.5
_USUAL_FACTOR = 1.5  # measured on later parts of training records and on simulated systems
_LEAST_FACTOR = 0.01
_FILTERED = 300  # steps that the one-step errors are measured on


def independent_count(errors: np.ndarray) -> float:
    """How many independent samples a run of errors is worth, given its correlation from step to step."""
    correlation = np.square(errors[1:] @ errors[:-1] / (errors @ errors + 1e-300))
    return max(len(errors) * (1 - correlation) / (1 + correlation), 1.0)


def _shortfalls(candidates: Sequence[Candidate]) -> np.ndarray:
    """How far each one's bound per sample trails the best with the same noise. Others are not comparable."""
    loss, noise = np.array([(each.loss, each.start.noise_variance) for each in candidates]).T
    return np.minimum(loss - [loss[noise == each].min() for each in noise], _LARGEST_SHORTFALL)


def choose(
    candidates: Sequence[Candidate], errors: np.ndarray, evidence: float, most: int
) -> tuple[list[int], np.ndarray]:
    """Indices and shares of a mixture of at most `most` candidates, by greedy selection with replacement.

    It starts from the best candidates of a few different restarts, and then adds whichever lowers the mixture's
    error most (Caruana et al. 2004). `errors` has a row for each candidate, and is worth `evidence` independent
    samples. The fewer those are, the more a poor bound counts against a candidate, and the more even the shares.
    """
    gram = errors @ errors.T
    own, votes = np.diag(gram) + 1e-12, np.zeros(len(errors))
    penalty = _shortfalls(candidates) * _WEAK_EVIDENCE / evidence
    order = np.argsort(np.log(own) + penalty, kind="stable")
    order = order[own[order] <= 4 * own.min()]
    firsts = np.sort(np.unique([candidates[index].number for index in order], return_index=True)[1])
    votes[order[firsts[: min(_FOUNDERS, most)]]] = 1
    for _ in range(_ADDITIONS):
        squares = np.maximum(votes @ gram @ votes + 2 * gram @ votes + own, 1e-12)
        cost = np.log(squares) + penalty / (votes.sum() + 1)
        votes[np.argmin(np.where((votes > 0) | (np.count_nonzero(votes) < most), cost, np.inf))] += 1
    chosen = sorted(np.flatnonzero(votes).tolist(), key=lambda index: (-votes[index], own[index]))
    shares = evidence * votes[chosen] / votes.sum() + _WEAK_EVIDENCE / len(chosen)
    return chosen, shares / shares.sum()


def _factor(squares: np.ndarray, overfit: float) -> float:
    """The factor on the variances that suits squared errors in units of those variances.

    Held-out errors are few and correlated, and flatter the mixture that they chose. So their own factor only
    overrules the usual one when it is clearly larger, or far smaller: 3 to 10 times, as the fit is more `overfit`.
    """
    squares = squares[~np.isnan(squares)]
    if not len(squares):
        return _USUAL_FACTOR
    own = max(squares.mean(), np.quantile(squares, 0.95) / half_width(0.95) ** 2, _LEAST_FACTOR)
    return float(np.clip(_USUAL_FACTOR, own / 1.5, np.clip(3 * overfit, 3, 10) * own))


def calibrate(
    holdout: Holdout, members: Sequence[Values], shares: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, float]:
    """Variance factors (2, outputs) for free simulation and for one step, and the error relative to the mean's.

    `errors` are the mixture's, as `Holdout.errors` gives them.
    """
    arch, held = holdout.arch, holdout.held
    assert held is not None
    outside, inside = np.split(errors, [holdout.held_samples])
    overfit = float(outside @ outside / (inside @ inside + 1e-300))
    carry = learned_carry(arch, [holdout.spread(member) for member in members], held)
    stack, factors, relative = stacked(arch, members), [], []
    for u, y, measured in ((held.u, held.y, None), (held.u[:_FILTERED], *[held.y[:_FILTERED]] * 2)):
        run = ensemble.moments(arch, True, stack, u, measured, carry)
        mean, variance = (x.numpy() for x in ensemble.mixture(shares, run.mean, run.variance))
        squares = np.square(mean - y)
        factors.append([_factor(each, overfit) for each in (squares / variance).T])
        relative.append(np.sqrt(np.nansum(squares) / np.nansum(np.square(y))) if np.nansum(np.abs(y)) else 0.0)
    return np.array(factors), float(relative[0])
