"""Refinement of the weights on the simulation error, by Levenberg-Marquardt.

The bound trains each step to follow from the states before it, and its independent states bias it towards
damped dynamics. Here whole stretches must match the outputs: the weights go to their posterior mode under an
extended Kalman filter with very little process noise, which is nearly a free simulation.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg

from keras_drgp import ensemble, tracing
from keras_drgp.maths import gp, sensitivity
from keras_drgp.maths.start import Values
from keras_drgp.spec import Architecture
from keras_drgp.training.objective import layer
from keras_drgp.training.series import Series
from keras_drgp.training.stretches import Stretches, cut, thinned

MOST_WEIGHTS = 2500  # the cost grows with their square
_PROCESS_NOISES = (0.02, 0.1, 0.5, 2.5)  # as shares of the measurement noise; the steps use the first
_ROUNDS, _STEPS = 3, 4
_STRETCH = 100
_LONG_STRETCH = 1000
_MOST_DERIVATIVES = 5_000_000  # samples times weights
_LEAST_NOISE = 1e-6


def weight_count(arch: Architecture) -> int:
    """The number of weights in the whole stack."""
    return arch.num_features * (arch.hidden_layers * arch.width + arch.outputs)


def _errors(arch: Architecture, derivatives: bool, stack: Any, *arrays: Any) -> sensitivity.Errors:
    u, y, past, mean, variance = arrays
    return sensitivity.errors(arch, ensemble.predictors(arch, stack), u, y, past, mean, variance, derivatives)


def _filter(batch: Stretches, values: Values, variance: float, derivatives: bool) -> sensitivity.Errors:
    stack = [layer(values, index) for index in range(len(batch.arch.names))]
    arrays = (batch.u, 2), (batch.y, 2), (batch.past, 1), (batch.before(values["state_mean"]), 1)
    return tracing.call(_errors, (batch.arch, derivatives), (stack, 0), *arrays, (np.array(variance), 0))


def filtered_states(arch: Architecture, data: Series, values: Values) -> np.ndarray:
    """The states (N, ·) that a trained stack infers, given a rough guess of them in "state_mean"."""
    batch = Stretches(arch, data, cut(data, arch.lead, _LONG_STRETCH))
    found = _filter(batch, values, 0.1, derivatives=False).states
    states, usable = values["state_mean"].copy(), batch.inside & np.isfinite(found).all(-1)
    states[batch.rows[usable]] = found[usable]
    return states


class _Weights:
    """All weights as one vector, in the coordinates where their prior is N(0, I)."""

    def __init__(self, arch: Architecture, values: Values) -> None:
        self.arch, self.values = arch, values
        self.owner = np.repeat(range(len(arch.names)), [arch.units(i) for i in range(len(arch.names))])
        eye = np.eye(arch.num_features)
        bases = [eye] * len(arch.names)
        if arch.spec.nystrom or arch.spec.kernel_precision:
            stack = [layer(values, index) for index in range(len(arch.names))]
            bases = [np.linalg.inv(tracing.call(gp.kernel_factor, (arch.spec,), (p, 0))).T for p in stack]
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

    Between rounds of steps, the noise follows the errors and each output's prior scale follows the evidence.
    At the end, the likelihood chooses how much of the noise is in the process, which sets the filter's gain.
    `pause` is called at each step, and may raise to end the work.
    """
    most = _MOST_DERIVATIVES // (_STRETCH * arch.outputs * weight_count(arch))
    batch = Stretches(arch, data, thinned(cut(data, arch.lead, _STRETCH), max(most, 8)))
    measured = (~np.isnan(batch.y)).sum((0, 1))
    weights = _Weights(arch, values)
    vector, noise = weights.vector(), np.full(arch.outputs, 0.01)
    prior, damping = np.ones_like(vector), 1.0
    plain = np.array_equal(weights.basis, np.eye(len(vector)))

    def measure(vector: np.ndarray) -> sensitivity.Errors:
        pause()
        e = _filter(batch, weights.at(vector, noise, _PROCESS_NOISES[0]), 3 * noise.min(), derivatives=True)
        to = weights.basis
        return e if plain else e._replace(gradient=to.T @ e.gradient, curvature=to.T @ e.curvature @ to)

    def cost(e: sensitivity.Errors, vector: np.ndarray) -> float:
        return float(e.squares.sum() + e.log_variance + prior @ np.square(vector))

    def likelihood(process: float) -> tuple[float, float, float]:
        """The cost of a share of process noise, at the best scale of all noise, and that scale."""
        e = _filter(batch, weights.at(vector, noise, process), 3 * noise.min(), derivatives=False)
        scale = max(float(e.squares.sum() / max(measured.sum(), 1)), _LEAST_NOISE)
        return measured.sum() * np.log(scale) + e.log_variance, scale, process

    try:
        errors = measure(vector)
        for number in range(_ROUNDS):
            if number:
                spread = np.diag(np.linalg.inv(errors.curvature + np.diag(prior)))
                used, size = (x.reshape(-1, arch.num_features).sum(1) for x in (1 - prior * spread, vector**2))
                prior = np.repeat(np.clip(used / (size + 1e-12), 1e-4, 1e2), arch.num_features)
            ratio = np.where(measured > 0, errors.squares / np.maximum(measured, 1), 1.0)
            noise = np.clip(noise * ratio, _LEAST_NOISE, 1.0)
            errors = measure(vector)
            for _ in range(_STEPS):
                factor = linalg.cho_factor(errors.curvature + np.diag(prior * (1 + damping)))
                moved = vector + linalg.cho_solve(factor, errors.gradient - prior * vector)
                trial = measure(moved)
                if cost(trial, moved) < cost(errors, vector):
                    vector, errors, damping = moved, trial, damping / 4
                else:
                    damping *= 10
        _, scale, process = min(map(likelihood, _PROCESS_NOISES))
        return weights.at(vector, np.maximum(scale * noise, _LEAST_NOISE), process, errors.curvature + np.diag(prior))
    except ValueError:  # SciPy and NumPy raise it for a matrix that is not finite or not positive definite
        return values
