"""A chosen mixture simulated as users will simulate it, to settle its shares and scale its variance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from keras_drgp import ensemble
from keras_drgp.maths.start import Values
from keras_drgp.results import half_width
from keras_drgp.training import mixing
from keras_drgp.training.handover import learned_carry
from keras_drgp.training.holdout import Holdout
from keras_drgp.training.stretches import stacked

# docs/benchmarks.md says which data these three were measured on.
_USUAL_FREE, _USUAL_FRESH = 2.0, 1.0  # the factors in free simulation and for one step, if nothing else is known
_OPTIMISM = 1.3  # held-out errors flatter the mixture that they chose
_LEAST_FACTOR = 0.01
_FILTERED = 300  # steps that the one-step errors are measured on


class Calibration(NamedTuple):
    """What the held-out part says of a mixture."""

    shares: np.ndarray  # (K,)
    factors: np.ndarray  # on the variance in free simulation and just after a measurement, (2, outputs)
    relative_error: float  # of the free simulation, where 1 is the error of the outputs' mean


def factor(usual: float, held: np.ndarray, fitted: np.ndarray) -> float:
    """The factor on the variances that suits errors, given in standard deviations and in time's order.

    It lies between the usual factor and the errors' own, and nearer to the usual one the fewer independent errors
    were `held` out. New data is not expected to be easier than the `fitted` part, if there is enough of that.
    """
    if not len(held):
        return usual
    squares = [np.square(part) for part in (held, fitted) if len(part) >= len(held)]
    own = max(_LEAST_FACTOR, *(max(x.mean(), np.quantile(x, 0.95) / half_width(0.95) ** 2) for x in squares))
    trusted = mixing.trust(held)
    return float(max((_OPTIMISM * own) ** trusted * usual ** (1 - trusted), own / 3))


def calibrate(holdout: Holdout, members: Sequence[Values], weights: np.ndarray) -> Calibration:
    """Propagate the moments of members that have not been trained on the held-out part."""
    arch, trial, held = holdout.arch, holdout.endings, holdout.held
    assert held is not None
    stack, spread = stacked(arch, members), [holdout.spread(member) for member in members]
    free = ensemble.moments(arch, True, stack, trial.u, None, learned_carry(arch, spread, trial))
    shares = mixing.shares(weights, trial.errors(free.mean))
    mean, variance = (x.numpy() for x in ensemble.mixture(shares, free.mean, free.variance))
    total = np.square(trial.y[trial.held]).sum()
    relative = np.sqrt(np.square(mean - trial.y)[trial.held].sum() / total) if total else 0.0
    parts = zip(((mean - trial.y) / np.sqrt(variance)).T, trial.held.T, trial.fitted.T, strict=True)
    factors = [[factor(_USUAL_FREE, errors[outside], errors[inside]) for errors, outside, inside in parts]]

    y = held.y[:_FILTERED]
    fresh = ensemble.moments(arch, True, stack, held.u[:_FILTERED], y, learned_carry(arch, spread, held))
    mean, variance = (x.numpy() for x in ensemble.mixture(shares, fresh.mean, fresh.variance))
    one_step = ((mean - y) / np.sqrt(variance)).T
    factors.append([factor(_USUAL_FRESH, errors[~np.isnan(errors)], np.zeros(0)) for errors in one_step])
    return Calibration(shares, np.array(factors), float(relative))
