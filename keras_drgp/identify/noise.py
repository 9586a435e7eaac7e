"""Noise levels: the search for the likeliest, and those of a plant."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from keras_drgp.identify import kalman
from keras_drgp.identify.errors import Errors
from keras_drgp.identify.plant import Plant
from keras_drgp.identify.series import Series

_LEAST_NOISE, _MOST_NOISE = 1e-10, 1e4
_LEAST_PROCESS, _MOST_PROCESS = 1e-3, 1e8
_FIRST_PROCESSES = (0.1, 10.0, 1e3, 1e6)  # from nearly a free simulation to a filter that trusts each measurement
_WALK = 3  # steps from the best of the first levels
_LONG = 25_000  # steps of the free simulation whose spread is checked
_ROOM = 2.0  # times the squared error in training, for that on new data
_LEAST_SHRINK = 0.1  # on both noises together, which keeps the filter as it is


def likeliest_level(deviance: Callable[[float], float], first: Sequence[float], low: float, high: float) -> float:
    """Return the noise level from `low` to `high` with the least deviance, to within a factor of two.

    It tries the `first` levels, and then walks from the best in factors of four.
    """
    tried: dict[float, float] = {}

    def best_after(levels: Sequence[float]) -> float:
        for level in set(np.clip(levels, low, high).tolist()) - set(tried):
            tried[level] = float(np.nan_to_num(deviance(level), nan=np.inf))
        return min(sorted(tried), key=tried.__getitem__)

    level = best_after(first)
    for _ in range(_WALK):
        better = best_after([level / 4, 4 * level])
        if better == level:
            break
        level = better
    return level


def rescaled(plant: Plant, errors: Errors) -> Plant:
    """Return the plant with the noise levels that suit its errors, at its ratio of process to measurement noise."""
    return replace(plant, noise=np.clip(plant.noise * errors.mean_squares, _LEAST_NOISE, _MOST_NOISE))


def likeliest(plant: Plant, data: Series, guess: float = 0.0) -> Plant:
    """Give a plant the process noise that suits its errors, to within a factor of two, and its measurement noise."""
    near = kalman.run(plant, data) if plant.count else None
    errors = functools.cache(lambda level: kalman.errors(replace(plant, process=level), data, near))
    first = (*_FIRST_PROCESSES[:-1], guess or plant.process or _FIRST_PROCESSES[-1])
    level = likeliest_level(lambda each: errors(each).deviance, first, _LEAST_PROCESS, _MOST_PROCESS)
    return rescaled(replace(plant, process=level), errors(level))


def with_fitting_spread(plant: Plant, data: Series) -> Plant:
    """Return the plant with less process noise, if a free simulation would spread far more than it errs.

    The likeliest noise suits one step, and may be far too large in a slow state that hardly shows in one step.
    """
    if not plant.bounded or not len(plant.delays):
        return plant
    record = max(data.records, key=lambda each: each.stop - each.start)
    longest = data.take(np.arange(record.start, min(record.stop, record.start + _LONG)))
    y, state = kalman.usable(plant, longest), plant.first_states[[data.records.index(record)]]
    path = kalman.run(replace(plant, first_states=state, process=0.0), longest)
    while True:
        run = kalman.run(replace(plant, first_states=state), longest.without(slice(None)), path)
        mean, variance = np.concatenate([x.outputs for x in run]), np.concatenate([x.variances for x in run])
        with np.errstate(all="ignore"):
            ratio = np.nan_to_num(_ROOM * np.nansum(np.square(y - mean)) / np.sum(variance[~np.isnan(y)]))
        if ratio > _LEAST_SHRINK or plant.process <= _LEAST_PROCESS or np.isnan(y).all():
            return replace(plant, noise=plant.noise * np.clip(ratio or 1, _LEAST_SHRINK, 1))
        plant = replace(plant, process=plant.process / 8)
        plant = rescaled(plant, kalman.errors(plant, data))
