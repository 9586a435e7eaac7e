"""Refinement of the weights on the simulation error, by Levenberg-Marquardt.

The bound trains each step to follow from the states before it, and its independent states bias it towards
damped dynamics. Here whole stretches must match the outputs: the weights go to their posterior mode under an
extended Kalman filter, which on a plant without disturbances is nearly a free simulation. Errors that stay
correlated count for less, or the weights would learn the record's drift as if the inputs had caused it.
"""

import functools
from collections.abc import Callable, Iterator

import numpy as np
from scipy import linalg

from keras_drgp.common.wiring import Architecture
from keras_drgp.maths import ensemble, gp, jacobian, tracing
from keras_drgp.maths.ensemble import Run
from keras_drgp.maths.gaussians import Belief
from keras_drgp.maths.initial import Values, layer
from keras_drgp.training import errors, search
from keras_drgp.training.candidate import lean_group
from keras_drgp.training.errors import Errors
from keras_drgp.training.series import Series
from keras_drgp.training.stretches import Stretches, cut, thinned

MOST_WEIGHTS = 2500  # the cost grows with their square
_PROCESS_NOISES = (0.02, 0.1, 0.4, 2.5)  # as shares of the measurement noise: the least, the first tries, the most
_ROUNDS, _STEPS = 3, 3
_STRETCH = 100  # long enough for errors to add up, and short enough that they do not run off
_MOST_DERIVATIVES = 1_500_000  # samples times weights
_LEAST_NOISE = 1e-6
_LONGEST_CORRELATION = 50.0  # so that errors count for no less than a fiftieth


def _filter(rows: Stretches, arch: Architecture, values: Values, variance: float, count: int = 0) -> Iterator[Run]:
    """Filter from the member's own states, with the derivatives in `count` weights, if any."""
    mean, covariance = np.zeros((1, 1, arch.state_size)), variance * np.eye(arch.state_size)[None, None]
    fresh = Belief(mean, covariance, np.zeros((*mean.shape, count)) if count else None)
    first = rows.before(arch, values["state_mean"])[:, None]
    return rows.pieces(lean_group(arch, values), rows.y[:, None], first, fresh)


def filtered_states(arch: Architecture, data: Series, values: Values) -> np.ndarray:
    """The states (N, ·) that a trained stack infers, given a rough guess of them in "state_mean"."""
    found = ensemble.joined(_filter(Stretches(data), arch, values, 0.1)).states[:, 0, 0]
    return np.where(np.isfinite(found), found, values["state_mean"])


class _Weights:
    """All weights as one vector, in the coordinates where their prior is N(0, I)."""

    def __init__(self, arch: Architecture, values: Values) -> None:
        self.arch, self.values = arch, values
        self.owner = np.repeat(range(len(arch.names)), [stage.units for stage in arch.stages])
        eye = np.eye(arch.num_features)
        bases = [eye] * len(arch.names)
        if arch.spec.nystrom or arch.spec.kernel_precision:
            stack = [layer(values, index) for index in range(len(arch.names))]
            bases = [np.linalg.inv(tracing.call(gp.kernel_factor, arch.spec, p)).T for p in stack]
        self.basis = linalg.block_diag(*(bases[index] for index in self.owner))  # to the features' weights
        self.stored = bases if arch.spec.kernel_precision else [eye] * len(bases)  # to the layers' weights

    def vector(self) -> np.ndarray:
        pairs = enumerate(self.stored)
        return np.concatenate([np.linalg.solve(to, self.values[f"{i}/weight_mean"]).T.ravel() for i, to in pairs])

    def at(self, vector: np.ndarray, noise: np.ndarray, process: float, precision: np.ndarray | None = None) -> Values:
        """The stack's values for these weights and output noises, and each output's own block of a precision."""
        arch, found, count = self.arch, dict(self.values), self.arch.num_features
        for index, to in enumerate(self.stored):
            mine = np.flatnonzero(self.owner == index)
            found[f"{index}/weight_mean"] = to @ vector.reshape(-1, count)[mine].T
            hidden = np.full(arch.width, process * noise.min())
            found[f"{index}/log_noise_variance"] = np.log(hidden if index < arch.hidden_layers else noise)
            if precision is not None:
                blocks = precision.reshape(-1, count, len(self.owner), count)[mine, :, mine]
                found[f"{index}/weight_scale"] = to @ np.triu(np.linalg.inv(np.linalg.cholesky(blocks, upper=True)))
        return found


def refine(arch: Architecture, data: Series, values: Values, pause: Callable[[], None]) -> Values:
    """New weights and noise levels for a trained stack, or the old ones if the filter breaks down.

    Between rounds of steps, the noise and its share in the process follow the likelihood, and each output's prior
    scale follows the evidence. `pause` is called at each step, and may raise to end the work.
    """
    most = _MOST_DERIVATIVES // (_STRETCH * arch.outputs * jacobian.size(arch))
    stretches = Stretches(data, thinned(cut(data.records, arch.lead, _STRETCH), max(most, 8)))
    weights, solver = _Weights(arch, values), search.LevenbergMarquardt(1.0)
    vector, noise = weights.vector(), np.full(arch.outputs, 0.01)
    prior, discount = np.ones_like(vector), 1.0
    plain = np.array_equal(weights.basis, np.eye(len(vector)))

    def measure(vector: np.ndarray, process: float, derivatives: bool = False) -> Errors:
        pause()
        moved, count = weights.at(vector, noise, process), len(vector) * derivatives
        e = errors.gather(_filter(stretches, arch, moved, 3 * noise.min(), count), stretches.y)
        to = weights.basis
        return e._replace(gradient=to.T @ e.gradient, curvature=to.T @ e.curvature @ to) if count and not plain else e

    def cost(e: Errors, vector: np.ndarray) -> float:
        return float((e.squares.sum() + e.log_variance) / discount + prior @ np.square(vector))

    def likeliest_noise() -> tuple[np.ndarray, float]:
        """Each output's noise, and the process noise as a share of it."""
        at = functools.cache(lambda process: measure(vector, process))
        least, *first, most = _PROCESS_NOISES
        process = search.likeliest_level(lambda each: at(each).deviance, first, least, most)
        return np.clip(noise * at(process).mean_squares, _LEAST_NOISE, 1.0), process

    def propose(damping: float) -> tuple[np.ndarray, float]:
        factor = linalg.cho_factor(current.curvature / discount + np.diag(prior * (1 + damping)))
        moved = vector + linalg.cho_solve(factor, current.gradient / discount - prior * vector)
        return moved, cost(measure(moved, process), moved)

    try:
        precision = None
        for _ in range(_ROUNDS):
            if precision is not None:
                spread = np.diag(np.linalg.inv(precision))
                used, size = (x.reshape(-1, arch.num_features).sum(1) for x in (1 - prior * spread, vector**2))
                prior = np.repeat(np.clip(used / (size + 1e-12), 1e-4, 1e2), arch.num_features)
            noise, process = likeliest_noise()
            current = measure(vector, process, derivatives=True)
            discount = min(current.autocorrelation_time, _LONGEST_CORRELATION)
            for _ in range(_STEPS):
                if (found := solver.step(propose, cost(current, vector))) is None:
                    break
                vector, current = found[0], measure(found[0], process, derivatives=True)
            precision = current.curvature / discount + np.diag(prior)
        return weights.at(vector, *likeliest_noise(), precision)
    except ValueError:  # SciPy and NumPy raise it for a matrix that is not finite or not positive definite
        return values
