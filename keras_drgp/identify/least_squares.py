"""Levenberg-Marquardt, which trains state-space members and refines lag members."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from scipy import linalg, optimize

Point = TypeVar("Point")
Proposal = Callable[[float], tuple[Point, float]]  # from a damping to the point that it steps to, and its cost
_LEAST_DAMPING = 1e-3  # after a step that failed
_TRIES = 12  # dampings, after which no step is taken to lower the cost


def newton_step(
    curvature: np.ndarray, gradient: np.ndarray, limits: tuple[np.ndarray, np.ndarray] | None = None
) -> np.ndarray:
    """Return the step to the top of a quadratic.

    With `limits` (room, slopes), the best one for which slopes · step ≤ room.
    """
    factor = linalg.cho_factor(curvature)
    step = linalg.cho_solve(factor, gradient)
    if limits is not None and (limits[1] @ step > limits[0]).any():
        room, slopes = limits
        turns = linalg.cho_solve(factor, slopes.T)
        root = linalg.cholesky(slopes @ turns * (1 + 1e-9 * np.eye(len(room))))
        step -= turns @ optimize.nnls(root, linalg.solve_triangular(root, slopes @ step - room, "T"))[0]
    return np.asarray(step)


class LevenbergMarquardt:
    """This optimiser keeps its damping from one step to the next."""

    def __init__(self, damping: float = 3.0) -> None:
        self.damping = damping

    def _step(self, cost: float, propose: Proposal[Point]) -> tuple[Point, float] | None:
        for _ in range(_TRIES):
            with contextlib.suppress(ValueError):  # SciPy and NumPy raise it for a matrix that cannot be factorised
                point, lower = propose(self.damping)
                if lower < cost:
                    self.damping /= 3
                    return point, lower
            self.damping = max(5 * self.damping, _LEAST_DAMPING)
        return None

    def descend(
        self,
        point: Point,
        linearise: Callable[[Point], tuple[float, Proposal[Point]]],
        iterations: int,
        least_gain: float = 0.0,
    ) -> Iterator[Point]:
        """Yield each point on the way down. `linearise` gives a point's cost, and the proposal of a step from there.

        It ends early if no step lowers the cost, or if two running lower it by less than `least_gain`.
        """
        small_gains = 0
        for _ in range(iterations):
            cost, propose = linearise(point)
            step = self._step(cost, propose)
            if step is None:
                return
            point, lower = step
            yield point
            small_gains = small_gains + 1 if cost - lower < least_gain else 0
            if small_gains == 2:
                return
