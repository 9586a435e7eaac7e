"""A plant's training: Levenberg-Marquardt on its filter's errors, under a Gaussian prior on its weights.

Without process noise the filter never corrects, and those are the errors of a free simulation. With it they are
prediction errors, which suit a plant that is pushed by disturbances, logged in closed loop, or unstable.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import blas

from keras_drgp.identify import arx, kalman, noise
from keras_drgp.identify.errors import Errors
from keras_drgp.identify.least_squares import LevenbergMarquardt, Proposal, newton_step
from keras_drgp.identify.plant import Plant
from keras_drgp.identify.series import Series

DIRECTIONS = 12  # of the weights' uncertainty that a simulation carries; each costs as much as a state
TOLERANCE = 3e-3  # the gain in the log of the squared errors below which an iteration counts as converged
_LINEAR_PRIOR = 1e-3  # a precision that only pins down what the data leaves open, such as the states' basis
_PLAUSIBLE = 4.0  # the least precision in the error bars, which are first-order and so hold only for small changes
_FIRST_STATE_PRIOR = 1e-2
# Damping in proportion to the curvature alone lets a weight that the data hardly sees move far, which ruins a step.
_BY_CURVATURE, _BY_SIZE_IF_LINEAR = 1e-6, 1e-3  # the damping's two shares; with a GP the second is 1
_STALE_SCALE, _STALE_RATIO = 5.0, 0.5  # misfits of the noise levels, as logarithms, at which they are set again
_PROBE = 3000  # steps of the simulation that picks the directions
_PROBE_SIZE = 1.5  # its inputs over those of training, so that it also extrapolates
Pause = Callable[[], None]  # is called at each iteration, and may raise to end the work


def _go_on() -> None:
    """A `Pause` that never ends the work."""


class _Point(NamedTuple):
    """A plant with its filter's run through the data."""

    plant: Plant
    run: kalman.Run
    errors: Errors

    @classmethod
    def of(cls, plant: Plant, data: Series, near: kalman.Run | None = None) -> "_Point":
        run = kalman.run(plant, data, near)
        return cls(plant, run, kalman.errors_of(run, kalman.usable(plant, data)))


class _Prior(NamedTuple):
    """The prior on the W weights of a plant's `vector` that are free to move."""

    free: np.ndarray  # a mask of them
    mean: np.ndarray  # (W,)
    precision: np.ndarray  # (W,)
    metric: np.ndarray  # a precision under which each has its usual size, (W,)

    @classmethod
    def around(cls, centre: Plant, weight: float) -> "_Prior":
        """The GP's share of it counts `weight` times."""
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
        return np.asarray(plant.vector()[self.free] - self.mean)

    def cost(self, point: _Point) -> float:
        """Twice the negative log posterior, less a constant."""
        first_states = _FIRST_STATE_PRIOR * np.square(point.plant.first_states).sum()
        return float(point.errors.deviance + self.precision @ np.square(self.offset(point.plant)) + first_states)


class _Equations(NamedTuple):
    """The Gauss-Newton equations in the W free weights and each record's first state. The gradient is a last column."""

    weights: np.ndarray  # (W, W + 1)
    states: np.ndarray  # each record's own curvature, (records, n, n)
    coupling: np.ndarray  # of those states with the weights, (records, n, W + 1)

    @classmethod
    def at(cls, point: _Point, free: np.ndarray) -> "_Equations":
        plant, size, whitened = point.plant, len(free), np.nan_to_num(point.errors.whitened)
        width = size + plant.order
        curvature, gradient = np.zeros((width, width), order="F"), np.zeros(width)
        by_record = np.zeros((len(plant.first_states), plant.order, width + 1))
        for record, rows, change in kalman.derivatives(plant, point.run):
            change = change.reshape(-1, width)
            blas.dsyrk(1.0, change.T, 1.0, curvature, overwrite_c=True)  # adds to the upper triangle
            own = whitened[rows].ravel() @ change
            gradient += own
            by_record[record] += np.c_[change[:, size:].T @ change, own[size:]]
        by_record /= point.errors.scale
        by_record[..., -1] -= _FIRST_STATE_PRIOR * plant.first_states
        places, curvature = np.flatnonzero(free), curvature + np.triu(curvature, 1).T
        weights = np.c_[curvature[np.ix_(places, places)], gradient[places]] / point.errors.scale
        return cls(weights, by_record[..., size:-1], by_record[..., np.r_[places, -1]])

    def eliminated(self, damping: float = 0.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The weights' curvature and gradient if the first states follow them, each by its matrix times [−step, 1]."""
        floor = _FIRST_STATE_PRIOR + damping + 1e-12 * np.einsum("rii->r", self.states)
        moves = np.linalg.solve(self.states + floor[:, None, None] * np.eye(self.states.shape[1]), self.coupling)
        whole = self.weights - np.concatenate(self.coupling)[:, :-1].T @ np.concatenate(moves)
        return whole[:, :-1], whole[:, -1], moves


def _moved(plant: Plant, prior: _Prior, equations: _Equations, damping: float) -> Plant:
    """The plant after a step that is damped in each weight's own units, and takes no pole out of the unit circle."""
    by_size = damping if plant.count else damping * _BY_SIZE_IF_LINEAR
    curvature, gradient, moves = equations.eliminated(by_size)
    diagonal = np.diag(curvature) * (1e-12 + damping * _BY_CURVATURE) + prior.precision + by_size * prior.metric
    room, slopes = plant.pole_limits()
    gradient = gradient - prior.precision * prior.offset(plant)
    step = newton_step(curvature + np.diag(diagonal), gradient, (room, slopes[:, prior.free]))
    vector = plant.vector()
    vector[prior.free] += step
    return replace(plant.at(vector), first_states=plant.first_states + moves @ np.r_[-step, 1]).stabilised()


@dataclass(frozen=True, eq=False)
class Estimate:
    """A plant in training, with all that the training needs to go on."""

    plant: Plant  # with the noise that it is trained under
    centre: Plant  # of its prior
    curve: np.ndarray  # the negative log-likelihood per sample, at the start and after each iteration
    levels: np.ndarray  # the process noise that suits it best, and then the measurement noise
    prior_weight: float = 1.0  # on the GP's prior, as suits errors that are correlated over so many samples
    effective_sample_size: float = 0.0  # of its errors in training
    arx_lags: int = 0  # if it is fitted by regression, and not by steps

    @classmethod
    def start(cls, plant: Plant) -> "Estimate":
        """A plant that has not been trained, as the centre of its own prior."""
        return cls(plant, plant, np.zeros(0), np.r_[plant.process, plant.noise])

    @classmethod
    def regressed(cls, data: Series, lags: int, like: Plant) -> "Estimate":
        """An ARX model with another plant's dead times and feed-through."""
        plant = cls.start(arx.plant(data, lags, like.delays, like.direct).stabilised()).whitened(data).plant
        estimate = cls.start(noise.likeliest(plant, data)).trained(data, 0)
        return replace(cls.start(estimate.plant), curve=estimate.curve, arx_lags=lags)

    def __str__(self) -> str:
        return f"{self.plant}, fitted as ARX" if self.arx_lags else str(self.plant)

    def arrays(self) -> dict[str, np.ndarray]:
        """The fields, for a checkpoint."""
        own = {name: np.asarray(value) for name, value in vars(self).items() if not isinstance(value, Plant)}
        return own | self.plant.arrays() | {"centre": self.centre.vector()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Estimate":
        """The inverse of `arrays`."""
        plant = Plant.from_arrays(arrays)
        numbers = (arrays[name].item() for name in ("prior_weight", "effective_sample_size", "arx_lags"))
        return cls(plant, plant.at(arrays["centre"]), arrays["curve"], arrays["levels"], *numbers)

    @property
    def deployed(self) -> Plant:
        """The plant with the noise that suits it best."""
        return replace(self.plant, process=float(self.levels[0]), noise=self.levels[1:])

    def with_levels(self, data: Series) -> "Estimate":
        """This estimate with the noise that suits it best found again."""
        plant = noise.likeliest(self.plant, data, float(self.levels[0]))
        return replace(self, levels=np.r_[plant.process, plant.noise])

    def whitened(self, data: Series) -> "Estimate":
        """This linear estimate in states that are uncorrelated on the data, with its prior centred on it."""
        plant = self.plant.whitened(kalman.states(self.plant, data))
        return replace(self, plant=plant, centre=plant)

    def trained(self, data: Series, iterations: int, pause: Pause = _go_on, tolerance: float = TOLERANCE) -> "Estimate":
        """This estimate after more iterations. They end when the log squared error gains less than `tolerance`."""
        prior = _Prior.around(self.centre, self.prior_weight)

        def linearise(point: _Point) -> tuple[float, Proposal[_Point]]:
            pause()
            misfit = np.log(point.errors.mean_squares + 1e-300)
            if abs(misfit).max() > _STALE_SCALE or np.ptp(misfit) > _STALE_RATIO:
                point = _Point.of(noise.rescaled(point.plant, point.errors), data, point.run)
            equations = _Equations.at(point, prior.free)

            def propose(damping: float) -> tuple[_Point, float]:
                moved = _Point.of(_moved(point.plant, prior, equations, damping), data, point.run)
                return moved, prior.cost(moved)

            return prior.cost(point), propose

        last = _Point.of(self.plant.stabilised(), data)
        count, deviances = max(last.errors.counts.sum(), 1), [] if len(self.curve) else [last.errors.deviance]
        with np.errstate(all="ignore"):
            for point in LevenbergMarquardt().descend(last, linearise, iterations, tolerance * count):
                last = point
                deviances.append(point.errors.deviance)
        return replace(
            self,
            plant=noise.rescaled(last.plant, last.errors),
            curve=np.append(self.curve, (np.array(deviances) / count + 1 + np.log(2 * np.pi)) / 2),
            effective_sample_size=count / last.errors.autocorrelation_time,
        )

    def directions(self, data: Series) -> np.ndarray:
        """Changes of the plant's `vector` (·, `DIRECTIONS`), each one posterior deviation long.

        They are those that move a simulation of the training inputs most, when these run backwards and are larger.
        They leave the spectrum as it is.
        """
        plant, prior = self.plant, _Prior.around(self.centre, self.prior_weight)
        directions = np.zeros((len(prior.free), DIRECTIONS))
        moving = prior.free.copy()
        moving[plant.transition.size : -plant.readout.size] = False
        some = np.ix_(moving[prior.free], moving[prior.free])
        try:
            with np.errstate(all="ignore"):
                fitted = probe = _Point.of(plant, data)
                if plant.bounded:
                    u = _PROBE_SIZE * data.u[data.records[-1]][-_PROBE:][::-1]
                    free = replace(plant, process=0.0, first_states=plant.first_states[-1:])
                    probe = _Point.of(free, Series.join([u], [np.zeros((len(u), len(plant.noise)))]))
                precision = _Equations.at(fitted, prior.free).eliminated()[0] / fitted.errors.autocorrelation_time
                precision += np.diag(np.maximum(prior.precision, _PLAUSIBLE * prior.metric))
                precision[np.diag_indices_from(precision)] *= 1 + 1e-11
                effect = _Equations.at(probe, prior.free).eliminated()[0]  # blind to a change of basis, as the fit is
                vectors = linalg.eigh(effect[some], precision[some])[1][:, : -DIRECTIONS - 1 : -1]
        except ValueError:  # a matrix is not finite, or not positive definite
            return directions
        directions[moving, : vectors.shape[1]] = vectors
        return directions
