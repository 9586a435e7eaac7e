"""Refinement of the weights on the simulation error, by Levenberg-Marquardt.

The bound trains each step to follow from the states before it, and its independent states bias it towards
damped dynamics. Here whole stretches must match the outputs: the weights go to their posterior mode under an
extended Kalman filter, which on a plant without disturbances is nearly a free simulation. Errors that stay
correlated count for less, or the weights would learn the record's drift as if the inputs had caused it.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from keras_drgp.common.wiring import Architecture
from keras_drgp.identify.errors import Errors
from keras_drgp.identify.least_squares import LevenbergMarquardt, Proposal, newton_step
from keras_drgp.identify.noise import likeliest_level
from keras_drgp.identify.series import Series, cut, thinned
from keras_drgp.maths import ensemble, gp, jacobian, tracing
from keras_drgp.maths.ensemble import Run
from keras_drgp.maths.gaussians import Belief
from keras_drgp.maths.initial import NOISE_VARIANCE, Values, layer
from keras_drgp.training.candidate import lean_group
from keras_drgp.training.stretches import Stretches

MOST_WEIGHTS = 2500  # the cost grows with their square
_PROCESS_NOISES = (0.02, 0.1, 0.4, 2.5)  # as shares of the measurement noise: the least, the first tries, the most
_ROUNDS, _STEPS = 3, 3
_STRETCH = 100  # long enough for errors to add up, and short enough that they do not run off
_MOST_DERIVATIVES = 1_500_000  # samples times weights
_FEWEST_STRETCHES = 16  # with half as many, the weights of three outputs fit each step and run off in a simulation
_LEAST_NOISE = 1e-6
_PRIOR_LIMITS = 1e-4, 1e2  # of the weights' precision
_LONGEST_CORRELATION = 50.0  # so that errors count for no less than a fiftieth


def _filter(rows: Stretches, arch: Architecture, values: Values, variance: float, count: int = 0) -> Iterator[Run]:
    """Filter from the member's own states, with the derivatives in `count` weights, if any."""
    mean, covariance = np.zeros((1, 1, arch.state_size)), variance * np.eye(arch.state_size)[None, None]
    fresh = Belief(mean, covariance, np.zeros((*mean.shape, count)) if count else None)
    first = rows.before(arch, values["state_mean"])[:, None]
    return rows.pieces(lean_group(arch, values), first, fresh)


def filtered_states(arch: Architecture, data: Series, values: Values) -> np.ndarray:
    """Return the states (N, ·) that a trained stack infers, given a rough guess of them in "state_mean"."""
    found = ensemble.joined(_filter(Stretches(data), arch, values, 0.1)).states[:, 0, 0]
    return np.where(np.isfinite(found), found, values["state_mean"])


class _Weights:
    """This holds all weights as one vector, in the coordinates where their prior is N(0, I)."""

    def __init__(self, arch: Architecture, values: Values) -> None:
        self.arch, self.values = arch, values
        self.owner = np.repeat(range(len(arch.names)), [stage.units for stage in arch.stages])
        eye = np.eye(arch.num_features)
        bases, self.basis = [eye] * len(arch.names), None  # to the features' weights, where that changes them
        if arch.spec.nystrom or arch.spec.kernel_precision:
            stack = [layer(values, index) for index in range(len(arch.names))]
            bases = [np.linalg.inv(tracing.call(gp.kernel_factor, arch.spec, p)).T for p in stack]
            self.basis = linalg.block_diag(*(bases[index] for index in self.owner))
        self.stored = bases if arch.spec.kernel_precision else [eye] * len(bases)  # to the layers' weights

    def vector(self) -> np.ndarray:
        pairs = enumerate(self.stored)
        return np.concatenate([np.linalg.solve(to, self.values[f"{i}/weight_mean"]).T.ravel() for i, to in pairs])

    def at(self, vector: np.ndarray, noise: np.ndarray, process: float, precision: np.ndarray | None = None) -> Values:
        """Return the stack's values for these weights and output noises, and each output's own block of a precision."""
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


class _Point(NamedTuple):
    """A point holds weights with their filter's errors, and if asked for, the Gauss-Newton equations there."""

    vector: np.ndarray
    errors: Errors
    gradient: Any = None  # Σ J e/s, (W,)
    curvature: Any = None  # Σ J Jᵀ/s, (W, W)


class _Refinement:
    """This is the weights' posterior under the noise levels and the prior that have been reached so far."""

    def __init__(self, arch: Architecture, data: Series, values: Values, pause: Callable[[], None]) -> None:
        most = _MOST_DERIVATIVES // (_STRETCH * arch.outputs * jacobian.size(arch))
        self.stretches = Stretches(data, thinned(cut(data.records, arch.lead, _STRETCH), max(most, _FEWEST_STRETCHES)))
        self.arch, self.weights, self.pause = arch, _Weights(arch, values), pause
        self.noise, self.process = np.full(arch.outputs, NOISE_VARIANCE), 0.0
        self.prior, self.discount = np.ones(jacobian.size(arch)), 1.0

    def point(self, vector: np.ndarray, process: float, derivatives: bool = False) -> _Point:
        self.pause()
        values, count = self.weights.at(vector, self.noise, process), len(vector) if derivatives else 0
        whitened, log_variance, gradient, curvature = [], 0.0, np.zeros(count), np.zeros((count, count))
        with np.errstate(all="ignore"):
            for piece in _filter(self.stretches, self.arch, values, 3 * self.noise.min(), count):
                error, own_variance, change = piece.innovation
                whitened.append(error[:, 0, 0])
                log_variance += own_variance.sum()
                if derivatives:
                    change = change.reshape(error.size, count)
                    gradient += error.ravel() @ change
                    curvature += change.T @ change
        errors = Errors.of(np.concatenate(whitened), np.isnan(self.stretches.y), log_variance)
        if not derivatives:
            return _Point(vector, errors)
        if (to := self.weights.basis) is not None:
            gradient, curvature = to.T @ gradient, to.T @ curvature @ to
        return _Point(vector, errors, gradient, curvature)

    def cost(self, point: _Point) -> float:
        """Return twice the negative log posterior, less a constant."""
        misfit = point.errors.squares.sum() + point.errors.log_variance
        return float(misfit / self.discount + self.prior @ np.square(point.vector))

    def with_derivatives(self, point: _Point) -> _Point:
        return self.point(point.vector, self.process, True) if point.gradient is None else point

    def linearise(self, point: _Point) -> tuple[float, Proposal[_Point]]:
        point = self.with_derivatives(point)

        def propose(damping: float) -> tuple[_Point, float]:
            curvature = point.curvature / self.discount + np.diag(self.prior * (1 + damping))
            step = newton_step(curvature, point.gradient / self.discount - self.prior * point.vector)
            moved = self.point(point.vector + step, self.process)
            return moved, self.cost(moved)

        return self.cost(point), propose

    def fit_noise(self, vector: np.ndarray) -> None:
        """Set each output's noise, and the process noise as a share of it, to the likeliest."""
        errors = functools.cache(lambda process: self.point(vector, process).errors)
        least, *first, most = _PROCESS_NOISES
        self.process = likeliest_level(lambda each: errors(each).deviance, first, least, most)
        self.noise = np.clip(self.noise * errors(self.process).mean_squares, _LEAST_NOISE, 1.0)

    def fit_prior(self, vector: np.ndarray, precision: np.ndarray) -> None:
        """Set each output's prior scale by the evidence, from the posterior's mode and precision."""
        count, spread = self.arch.num_features, np.diag(np.linalg.inv(precision))
        used, size = (x.reshape(-1, count).sum(1) for x in (1 - self.prior * spread, np.square(vector)))
        self.prior = np.repeat(np.clip(used / (size + 1e-12), *_PRIOR_LIMITS), count)


def refine(arch: Architecture, data: Series, values: Values, pause: Callable[[], None]) -> Values:
    """Return new weights and noise levels for a trained stack, or the old ones if the filter breaks down.

    Between rounds of steps, the noise and its share in the process follow the likelihood, and each output's prior
    scale follows the evidence. `pause` is called at each step, and may raise to end the work.
    """
    problem, solver = _Refinement(arch, data, values, pause), LevenbergMarquardt(1.0)
    vector, precision = problem.weights.vector(), None
    try:
        for _ in range(_ROUNDS):
            if precision is not None:
                problem.fit_prior(vector, precision)
            problem.fit_noise(vector)
            first = problem.point(vector, problem.process, derivatives=True)
            problem.discount = min(first.errors.autocorrelation_time, _LONGEST_CORRELATION)
            *_, last = first, *solver.descend(first, problem.linearise, _STEPS)
            vector, curvature = last.vector, problem.with_derivatives(last).curvature
            precision = curvature / problem.discount + np.diag(problem.prior)
        problem.fit_noise(vector)
        return problem.weights.at(vector, problem.noise, problem.process, precision)
    except ValueError:  # SciPy and NumPy raise it for a matrix that is not finite or not positive definite
        return values
