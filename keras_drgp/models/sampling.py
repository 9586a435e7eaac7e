"""`DRGP.sample`: whole trajectories, which spread as the calibrated simulation says."""

from typing import Any

import numpy as np
import tensorflow as tf
from scipy import signal

from keras_drgp.maths import ensemble, monitor
from keras_drgp.maths.mixture import Mixture, on_arrays
from keras_drgp.models.simulator import Simulator


def _members_paths(
    mixture: Mixture, u: np.ndarray, state: tf.Tensor, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw standardised paths (count, time, outputs), each from a member that is drawn by its share."""
    shares, carry = mixture.frame.shares.numpy(), mixture.layout.unpack(state)
    owner = rng.choice(len(shares), count, p=shares / shares.sum())
    found, number = np.empty((count, len(u), mixture.layout.outputs)), 0
    columns = mixture.known(mixture.standardised(u[None]), carry.past)[0]
    for group, known, belief in zip(mixture.groups, columns, carry.beliefs, strict=True):
        slopes = on_arrays(group, "sensitivity", known, None, belief).sensitivity if group.arch.directions else None
        for place in range(len(belief.mean)):
            mine, number = owner == number, number + 1
            if not mine.any():
                continue
            mean, covariance = (x[place, 0].numpy() for x in belief[:2])
            first = rng.multivariate_normal(mean, covariance, mine.sum(), check_valid="ignore", method="eigh")
            seeds = rng.integers(2**31, size=(len(group.stack), 2))
            drawn = ensemble.draws(group.member(place), np.repeat(known, len(first), 2), first[None], seeds)
            found[mine] = drawn[:, 0].swapaxes(0, 1)
            if slopes is not None:
                steps_along = rng.normal(size=(len(first), slopes.shape[-1]))
                found[mine] += np.einsum("tor,br->bto", slopes[:, place, 0], steps_along)
    return found


def _drifts(recency: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw paths of the drift of `monitor.wandered` for a simulation's recency (time, outputs), at a variance of 1."""
    variances = np.full(recency.shape, monitor.wandered(monitor.FADE))
    variances[0] = monitor.wandered(recency[0])
    paths = signal.lfilter([1], [1, -monitor.FADE], np.sqrt(variances) * rng.normal(size=(count, *recency.shape)), 1)
    return np.asarray(paths / np.sqrt(np.maximum(monitor.wandered(recency), 1e-12)))


def sample(
    simulator: Simulator, u: Any, steps: int | None, history: Any, state: Any, count: int, seed: int | None
) -> np.ndarray:
    """Draw the trajectories that `DRGP.sample` documents."""
    record, mixture, rng = simulator.inputs(u, steps), simulator.mixture, np.random.default_rng(seed)
    first = simulator.first_state(record, history, state)
    paths = _members_paths(mixture, record.u, first, count, rng)
    moments = simulator.run(record.u, None, first)
    simulator.warn(moments, record)
    centre = np.tensordot(mixture.frame.shares.numpy(), mixture.member_means(moments), 1)
    paths = moments.mean.numpy() + np.sqrt(moments.scale) * (paths - centre)
    if mixture.floor is not None:
        paths += np.sqrt(moments.widening) * _drifts(moments.recency[0].numpy(), count, rng)
    return np.asarray(simulator.limits.restored(paths))
