"""Refinement of the weights on the simulation error, by Levenberg-Marquardt.

The bound trains each step to follow from the states before it, and its independent states bias it towards
damped dynamics. Here whole stretches must match the outputs: the weights go to their posterior mode under an
extended Kalman filter, which on a plant without disturbances is nearly a free simulation. Errors that stay
correlated count for less, or the weights would learn the record's drift as if the inputs had caused it.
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
_PROCESS_NOISES = (0.02, 0.1, 0.5, 2.5)  # as shares of the measurement noise
_ROUNDS, _STEPS = 3, 4
_STRETCH = 100
_LONG_STRETCH = 1000
_MOST_DERIVATIVES = 5_000_000  # samples times weights
_LEAST_NOISE = 1e-6
_MOST_CORRELATION = 0.96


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


def _repetition(whitened: np.ndarray, seen: np.ndarray) -> float:
    """How many of these errors (T, B, outputs) say as much as one independent error, if they are AR(1)."""
    errors = whitened.T[seen.T]
    correlation = np.clip(errors[1:] @ errors[:-1] / (errors @ errors + 1e-300), 0, _MOST_CORRELATION)
    return float((1 + correlation) / (1 - correlation))


def refine(arch: Architecture, data: Series, values: Values, pause: Callable[[], None]) -> Values:
    """New weights and noise levels for a trained stack, or the old ones if the filter breaks down.

    Between rounds of steps, the noise and its share in the process follow the likelihood, and each output's prior
    scale follows the evidence. `pause` is called at each step, and may raise to end the work.
    """
    most = _MOST_DERIVATIVES // (_STRETCH * arch.outputs * weight_count(arch))
    batch = Stretches(arch, data, thinned(cut(data, arch.lead, _STRETCH), max(most, 8)))
    seen, weights = ~np.isnan(batch.y), _Weights(arch, values)
    vector, noise, counts = weights.vector(), np.full(arch.outputs, 0.01), seen.sum((0, 1))
    prior, damping, repetition = np.ones_like(vector), 1.0, 1.0
    plain = np.array_equal(weights.basis, np.eye(len(vector)))

    def measure(vector: np.ndarray, process: float) -> sensitivity.Errors:
        pause()
        e = _filter(batch, weights.at(vector, noise, process), 3 * noise.min(), derivatives=True)
        to = weights.basis
        return e if plain else e._replace(gradient=to.T @ e.gradient, curvature=to.T @ e.curvature @ to)

    def cost(e: sensitivity.Errors, vector: np.ndarray) -> float:
        return float((np.square(e.whitened).sum() + e.log_variance) / repetition + prior @ np.square(vector))

    def likeliest_noise() -> tuple[np.ndarray, float]:
        """Each output's noise, and the process noise as a share of it."""
        runs = [_filter(batch, weights.at(vector, noise, p), 3 * noise.min(), False) for p in _PROCESS_NOISES]
        squares = np.array([np.square(e.whitened).sum((0, 1)) for e in runs])
        costs = counts.sum() * np.log(squares.sum(1) + 1e-300) + [e.log_variance for e in runs]
        best = int(np.nanargmin(costs))
        ratio = np.where(counts > 0, squares[best] / np.maximum(counts, 1), 1.0)
        return np.clip(noise * ratio, _LEAST_NOISE, 1.0), _PROCESS_NOISES[best]

    try:
        precision = None
        for _ in range(_ROUNDS):
            if precision is not None:
                spread = np.diag(np.linalg.inv(precision))
                used, size = (x.reshape(-1, arch.num_features).sum(1) for x in (1 - prior * spread, vector**2))
                prior = np.repeat(np.clip(used / (size + 1e-12), 1e-4, 1e2), arch.num_features)
            noise, process = likeliest_noise()
            errors = measure(vector, process)
            repetition = _repetition(errors.whitened, seen)
            for _ in range(_STEPS):
                factor = linalg.cho_factor(errors.curvature / repetition + np.diag(prior * (1 + damping)))
                moved = vector + linalg.cho_solve(factor, errors.gradient / repetition - prior * vector)
                trial = measure(moved, process)
                if cost(trial, moved) < cost(errors, vector):
                    vector, errors, damping = moved, trial, damping / 4
                else:
                    damping *= 10
            precision = errors.curvature / repetition + np.diag(prior)
        return weights.at(vector, *likeliest_noise(), precision)
    except ValueError:  # SciPy and NumPy raise it for a matrix that is not finite or not positive definite
        return values
