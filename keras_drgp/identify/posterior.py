"""The posterior of a plant's weights and first states, its quadratic model at a point, and the steps on that."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from keras_drgp.identify import kalman
from keras_drgp.identify.errors import Errors
from keras_drgp.identify.least_squares import newton_step
from keras_drgp.identify.plant import Plant
from keras_drgp.identify.series import Series

_LINEAR_PRIOR = 1e-3  # a precision that only pins down what the data leaves open, such as the states' basis
_FIRST_STATE_PRIOR = 1e-2
# Damping in proportion to the curvature alone lets a weight that the data hardly sees move far, which ruins a step.
_BY_CURVATURE, _BY_SIZE_IF_LINEAR = 1e-6, 1e-3  # the damping's two shares; with a GP the second is 1
_CORRECTIONS = 2  # of a step with a GP, each of which costs a small part of the curvature


class Point(NamedTuple):
    """A point is a plant with its filter's run through the data."""

    plant: Plant
    run: kalman.Run
    errors: Errors

    @classmethod
    def of(cls, plant: Plant, data: Series, near: kalman.Run | None = None) -> "Point":
        """Run a plant's filter, from a `near` run if there is one, as `kalman.run` does."""
        run = kalman.run(plant, data, near)
        return cls(plant, run, kalman.errors_of(run, kalman.usable(plant, data)))


class Prior(NamedTuple):
    """This is the prior on the W weights of a plant's `vector` that are free to move."""

    free: np.ndarray  # a mask of them
    mean: np.ndarray  # (W,)
    precision: np.ndarray  # (W,)
    metric: np.ndarray  # a precision under which each has its usual size, (W,)

    @classmethod
    def around(cls, centre: Plant, weight: float) -> "Prior":
        """Make a prior around a plant, in which the GP's share counts `weight` times."""
        inputs, ones = len(centre.delays), np.ones_like
        integrators = slice(inputs, inputs + centre.integrators)
        linear = (np.arange(len(centre.transition)) <= centre.states.stop)[:, None]
        sizes = ones(centre.transition) / np.square(centre.pace)
        transition = np.where(linear, _LINEAR_PRIOR, weight * sizes)
        readout = np.where(linear, _LINEAR_PRIOR, weight * ones(centre.readout))
        spectra = weight * ones(centre.spectra) * centre.spectra[0].any(0)  # a column that no feature reads stays so
        transition[integrators] = 0  # which marks a fixed weight
        readout[:inputs] *= centre.direct[:, None]
        precision = replace(centre, transition=transition, readout=readout, spectra=spectra).vector()
        metric = replace(centre, transition=sizes, readout=ones(readout), spectra=ones(spectra)).vector()
        free = precision > 0
        return cls(free, centre.vector()[free], precision[free], metric[free])

    def offset(self, plant: Plant) -> np.ndarray:
        """Return the plant's free weights less the mean."""
        return np.asarray(plant.vector()[self.free] - self.mean)

    def cost(self, point: Point) -> float:
        """Return twice the negative log posterior, less a constant."""
        first_states = _FIRST_STATE_PRIOR * np.square(point.plant.first_states).sum()
        return float(point.errors.deviance + self.precision @ np.square(self.offset(point.plant)) + first_states)


class Quadratic(NamedTuple):
    """This is the Gauss-Newton model of the cost at a point, in the W free weights and each record's first state."""

    point: Point
    prior: Prior
    weights: np.ndarray  # their curvature, (W, W)
    states: np.ndarray  # each first state's, (records, n, n)
    coupling: np.ndarray  # of those states with the weights, (records, n, W)

    @classmethod
    def at(cls, point: Point, prior: Prior) -> "Quadratic":
        """Build the model from the derivatives of the point's predictions."""
        plant, size = point.plant, len(prior.free)
        width = size + plant.order
        curvature, by_record = np.zeros((width, width), order="F"), np.zeros((*plant.first_states.shape, width))
        for record, change in kalman.derivatives(plant, point.run):
            change = change.reshape(-1, width)
            blas.dsyrk(1.0, change.T, 1.0, curvature, overwrite_c=True)  # adds to the upper triangle
            by_record[record] += change[:, size:].T @ change
        places, curvature = np.flatnonzero(prior.free), curvature + np.triu(curvature, 1).T
        parts = curvature[np.ix_(places, places)], by_record[..., size:], by_record[..., places]
        return cls(point, prior, *(each / point.errors.scale for each in parts))

    def _through_states(self, columns: np.ndarray, damping: float) -> np.ndarray:
        """Divide columns (records, n, ·) by the first states' damped curvature."""
        floor = _FIRST_STATE_PRIOR + damping + 1e-12 * np.einsum("rii->r", self.states)
        return np.linalg.solve(self.states + floor[:, None, None] * np.eye(self.states.shape[1]), columns)

    def curvature(self, damping: float = 0.0) -> np.ndarray:
        """Return the curvature (W, W) in the weights without their prior, if the first states follow them."""
        following = self._through_states(self.coupling, damping)
        return np.asarray(self.weights - np.concatenate(self.coupling).T @ np.concatenate(following))

    def _slopes(self, reached: Point) -> tuple[np.ndarray, np.ndarray]:
        """Return the downhill gradient in the weights and first states, for a model with the errors of `reached`."""
        (plant, run, errors), prior = self.point, self.prior
        by_weight, by_state = kalman.gradient(plant, run, np.nan_to_num(reached.errors.whitened) / errors.scale)
        step, moves = prior.offset(reached.plant) - prior.offset(plant), reached.plant.first_states - plant.first_states
        by_weight = by_weight[prior.free] + self.weights @ step + np.tensordot(moves, self.coupling)
        by_state += self.coupling @ step + np.einsum("rij,rj->ri", self.states, moves)
        return by_weight - prior.precision * prior.offset(plant), by_state - _FIRST_STATE_PRIOR * plant.first_states

    def _moved(self, reached: Point, damping: float) -> Plant:
        """Take a step that is damped in each weight's own units, and takes no pole out of the circle."""
        plant, prior, (by_weight, by_state) = self.point.plant, self.prior, self._slopes(reached)
        by_size = damping if plant.count else damping * _BY_SIZE_IF_LINEAR
        curvature, (room, slopes) = self.curvature(by_size), plant.pole_limits()
        diagonal = np.diag(curvature) * (1e-12 + damping * _BY_CURVATURE) + prior.precision + by_size * prior.metric
        by_weight -= np.tensordot(self._through_states(by_state[..., None], by_size)[..., 0], self.coupling)
        step = newton_step(curvature + np.diag(diagonal), by_weight, (room, slopes[:, prior.free]))
        moves = self._through_states((by_state - self.coupling @ step)[..., None], by_size)[..., 0]
        vector = plant.vector()
        vector[prior.free] += step
        return replace(plant.at(vector), first_states=plant.first_states + moves).stabilised()

    def propose(self, data: Series, damping: float) -> tuple[Point, float]:
        """Return the point that a step reaches, and its cost.

        With a GP the cost has narrow, curved valleys, above all behind an integrator, and a straight step soon leaves
        them. So the step is taken again, allowing for the errors that it met. That is the geodesic acceleration of
        Transtrum and Sethna (2012), with the whole step as the finite difference.
        """
        best = Point.of(self._moved(self.point, damping), data, self.point.run)
        for _ in range(_CORRECTIONS if best.plant.count and np.isfinite(self.prior.cost(best)) else 0):
            corrected = Point.of(self._moved(best, damping), data, self.point.run)
            if not self.prior.cost(corrected) < self.prior.cost(best):
                break
            best = corrected
        return best, self.prior.cost(best)
