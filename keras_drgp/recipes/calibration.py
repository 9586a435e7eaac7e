"""A chosen mixture simulated as users will simulate it, to settle its shares and scale its variance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from keras_drgp.common.results import half_width
from keras_drgp.maths import ensemble
from keras_drgp.recipes import mixing
from keras_drgp.recipes.holdout import Fold
from keras_drgp.recipes.outcome import Proposal
from keras_drgp.training.candidate import Candidate, grouped
from keras_drgp.training.stretches import Stretches

# `benchmarks/development.py --calibration` compares other values of the next five.
_USUAL = 1.0  # the factor if nothing else is known
_USUAL_OF_FEW = 2.0  # the same in free simulation for one or two restarts, which show little of the disagreement
_OPTIMISM = 1.3  # held-out errors flatter the mixture that they chose
_WEAK_EVIDENCE = 40  # independent errors at which their own factor counts as much as the usual one
_LUCK = 0.25  # the power to which harder blocks in other folds raise the factor
_FEW_ERRORS = 2.0  # by which a single independent error may understate the variance
_LEAST_FACTOR = 0.01  # so that errors of zero leave an interval
_HUGE = 1e6  # standard deviations
_FILTERED = 300  # steps that the one-step errors are measured on


class Calibration(NamedTuple):
    """What the held-out part says of a mixture."""

    shares: np.ndarray  # (K,)
    factors: np.ndarray  # on the variance in free simulation and just after a measurement, (2, outputs)
    relative_error: float  # of the free simulation, where 1 is the error of the outputs' mean


def _asked(errors: np.ndarray) -> float:
    """The factor under which these errors have unit variance and are covered, whichever is larger."""
    squares = np.square(errors)
    return float(max(_LEAST_FACTOR, squares.mean(), np.quantile(squares, 0.95) / half_width(0.95) ** 2))


def factor(held: np.ndarray, fitted: np.ndarray, luck: float = 1.0, least: float = 0.0, few: bool = False) -> float:
    """The factor on the variances that suits errors, given in standard deviations and in time's order.

    It lies between the usual factor and the errors' own, and nearer to the usual one the fewer independent errors
    were `held` out. New data is not expected to be easier than the `fitted` part, if there is enough of that, and
    `luck` is how many times the squared errors were larger in other held-out blocks. `few` is for few restarts.
    """
    usual = _USUAL_OF_FEW if few else _USUAL
    if not len(held):
        return usual
    own = max(_asked(part) for part in (held, fitted) if len(part) >= len(held))
    trusted = mixing.trust(held, _WEAK_EVIDENCE)
    return float(max(max((_OPTIMISM * own) ** trusted * usual ** (1 - trusted), own / 3) * luck**_LUCK, least))


def _propagated(members: Sequence[Candidate], batch: Stretches, steps: int | None, moments: str) -> np.ndarray:
    """Each member's mean and variance, (2, T, K, B, outputs). With `steps`, it filters so many."""
    y = batch.y[:steps]
    found = np.empty((2, len(y), len(members), *y.shape[1:]))
    for places, group in grouped(members):
        belief = batch.belief(group.arch, [members[place].values for place in places])
        measured = y if steps else np.full_like(y, np.nan)
        run = ensemble.run(group.ready(), moments, batch.known(group.arch)[:steps], measured, belief, False)
        found[:, :, places] = run.mean, run.variance
    return np.nan_to_num(found, nan=_HUGE).clip(-_HUGE, _HUGE)  # an unstable plant's simulation overflows


def calibrate(fold: Fold, proposal: Proposal, moments: str, luck: float, least: float, few: bool) -> Calibration:
    """Propagate the moments of members that have not been trained on the held-out part.

    Lag members were judged by their mean functions, which their moments can be far from, so their shares are set again.
    `luck`, `least` and `few` are as for `factor`, in free simulation.
    """
    members, trial, shares = proposal.members, fold.endings, proposal.shares.copy()
    free = _propagated(members, trial, None, moments)
    if lags := [place for place, each in enumerate(members) if not each.arch.is_state_space]:
        weights = shares[lags] * (np.square(proposal.errors[lags]).sum(1) + 1e-12)
        shares[lags] = shares[lags].sum() * mixing.shares(
            weights, np.stack([trial.errors(free[0, :, k]) for k in lags])
        )

    def errors_of(each: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mixture's errors, and the same in standard deviations and transposed."""
        mean, variance = (x.numpy() for x in ensemble.mixture(shares, *each))
        return mean - y[: len(mean)], ((mean - y[: len(mean)]) / np.sqrt(variance)).T

    errors, scaled = errors_of(free, trial.y)
    total = np.square(trial.y[trial.held]).sum()
    relative = np.sqrt(np.square(errors[trial.held]).sum() / total) if total else 0.0
    known = trial.data.age[trial.rows, None] >= 2 * max(each.arch.lead for each in members)  # past any dead time
    parts = zip(scaled, trial.held.T, (trial.fitted & known).T, strict=True)
    factors = [[factor(each[outside], each[inside], luck, least, few) for each, outside, inside in parts]]
    blocks = Stretches(trial.data, fold.blocks)
    one_step = errors_of(_propagated(members, blocks, _FILTERED, moments), blocks.y)[1]
    factors.append([factor(each[~np.isnan(each)], np.zeros(0)) for each in one_step])
    return Calibration(shares, np.array(factors), float(relative))


def own_factor(held: np.ndarray) -> float:
    """The factor for a model whose variances may be off by any amount, so that there is no usual one to lean on.

    The fewer independent errors there are, the more room it leaves for later ones to be larger.
    """
    return _asked(held) * _FEW_ERRORS ** (1 - mixing.trust(held)) * _OPTIMISM
