"""The two searches that all trainers share: Levenberg-Marquardt's damping, and the search for a noise level."""

import contextlib
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

Point = TypeVar("Point")
_LEAST_DAMPING, _TRIES = 1e-3, 12


class LevenbergMarquardt:
    """Keeps the damping from one step to the next."""

    def __init__(self, damping: float = 3.0) -> None:
        self.damping = damping

    def step(self, propose: Callable[[float], tuple[Point, float]], cost: float) -> tuple[Point, float] | None:
        """The first point, with its cost, that `propose(damping)` finds below this cost; None if there is none."""
        for _ in range(_TRIES):
            with contextlib.suppress(ValueError):  # SciPy and NumPy raise it for a matrix that cannot be factorised
                found = propose(self.damping)
                if found[1] < cost:
                    self.damping /= 3
                    return found
            self.damping = max(5 * self.damping, _LEAST_DAMPING)
        return None


def likeliest_level(deviance: Callable[[float], float], first: Sequence[float], low: float, high: float) -> float:
    """The noise level from `low` to `high` with the least deviance, to within a factor of two.

    It tries the `first` levels, and then walks from the best in factors of four.
    """
    tried: dict[float, float] = {}

    def best(levels: Sequence[float]) -> float:
        for level in set(np.clip(levels, low, high).tolist()) - set(tried):
            tried[level] = float(np.nan_to_num(deviance(level), nan=np.inf))
        return min(sorted(tried), key=tried.__getitem__)

    level = best(first)
    for _ in range(3):
        if level == (level := best([level / 4, 4 * level])):
            break
    return level
