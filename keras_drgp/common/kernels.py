"""The kernels. Each is a scale mixture of Gaussians, and is one object here."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Kernel(NamedTuple):
    """This describes a stationary kernel."""

    prior_variances: Callable[[int, np.random.Generator], np.ndarray]  # draws one for each feature's frequency
    closed_form: bool = False  # whether its Gaussian integrals have one, which inducing points need
    periodic: bool = False


def _gaussian(count: int, rng: np.random.Generator) -> np.ndarray:
    return np.ones(count)


def _matern(order: float) -> Kernel:
    return Kernel(lambda count, rng: 1 / rng.gamma(order, 1 / order, count))


KERNELS = {
    "squared_exponential": Kernel(_gaussian, closed_form=True),
    "spectral_mixture": Kernel(_gaussian, closed_form=True, periodic=True),
    "matern12": _matern(0.5),
    "matern32": _matern(1.5),
    "matern52": _matern(2.5),
    "rational_quadratic": Kernel(lambda count, rng: rng.exponential(size=count)),  # with shape parameter 1
}
