"""A plant's training: Levenberg-Marquardt on its filter's errors, under a Gaussian prior on its weights.

Without process noise the filter never corrects, and those are the errors of a free simulation. With it they are
prediction errors, which suit a plant that is pushed by disturbances, logged in closed loop, or unstable.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from keras_drgp.identify import arx, kalman, noise
from keras_drgp.identify.least_squares import LevenbergMarquardt, Proposal
from keras_drgp.identify.plant import Plant
from keras_drgp.identify.posterior import Point, Prior, Quadratic
from keras_drgp.identify.series import Series

DIRECTIONS = 12  # of the weights' uncertainty that a simulation carries; each costs as much as a state
TOLERANCE = 3e-3  # the gain in the log of the squared errors below which an iteration counts as converged
_PLAUSIBLE = 4.0  # the least precision in the error bars, which are first-order and so hold only for small changes
_STALE_SCALE, _STALE_RATIO = 5.0, 0.5  # misfits of the noise levels, as logarithms, at which they are set again
_PROBE = 3000  # steps of the simulation that picks the directions
_PROBE_SIZE = 1.5  # its inputs over those of training, so that it also extrapolates
Pause = Callable[[], None]  # is called at each iteration, and may raise to end the work


def _go_on() -> None:
    """Do nothing, as a `Pause` that never ends the work."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimate is a plant in training, with all that the training needs to go on."""

    plant: Plant  # with the noise that it is trained under
    centre: Plant  # of its prior
    curve: np.ndarray  # the negative log-likelihood per sample, at the start and after each iteration
    levels: np.ndarray  # the process noise that suits it best, and then the measurement noise
    prior_weight: float = 1.0  # on the GP's prior, as suits errors that are correlated over so many samples
    effective_sample_size: float = 0.0  # of its errors in training
    arx_lags: int = 0  # if it is fitted by regression, and not by steps

    @classmethod
    def start(cls, plant: Plant) -> "Estimate":
        """Make an estimate of a plant that has not been trained, as the centre of its own prior."""
        return cls(plant, plant, np.zeros(0), np.r_[plant.process, plant.noise])

    @classmethod
    def regressed(cls, data: Series, lags: int, like: Plant) -> "Estimate":
        """Fit an ARX model with another plant's dead times and feed-through."""
        plant = cls.start(arx.plant(data, lags, like.delays, like.direct).stabilised()).whitened(data).plant
        estimate = cls.start(noise.likeliest(plant, data)).trained(data, 0)
        return replace(cls.start(estimate.plant), curve=estimate.curve, arx_lags=lags)

    def __str__(self) -> str:
        return f"{self.plant}, fitted as ARX" if self.arx_lags else str(self.plant)

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the fields, for a checkpoint."""
        own = {name: np.asarray(value) for name, value in vars(self).items() if not isinstance(value, Plant)}
        return own | self.plant.arrays() | {"centre": self.centre.vector()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Estimate":
        """Make an estimate from the result of `arrays`."""
        plant = Plant.from_arrays(arrays)
        numbers = (arrays[name].item() for name in ("prior_weight", "effective_sample_size", "arx_lags"))
        return cls(plant, plant.at(arrays["centre"]), arrays["curve"], arrays["levels"], *numbers)

    @property
    def deployed(self) -> Plant:
        """Return the plant with the noise that suits it best."""
        return replace(self.plant, process=float(self.levels[0]), noise=self.levels[1:])

    def with_levels(self, data: Series) -> "Estimate":
        """Return this estimate with the noise that suits it best found again."""
        plant = noise.likeliest(self.plant, data, float(self.levels[0]))
        return replace(self, levels=np.r_[plant.process, plant.noise])

    def whitened(self, data: Series) -> "Estimate":
        """Return this linear estimate in states that are uncorrelated on the data, with its prior centred on it."""
        plant = self.plant.whitened(kalman.states(self.plant, data))
        return replace(self, plant=plant, centre=plant)

    def trained(self, data: Series, iterations: int, pause: Pause = _go_on, tolerance: float = TOLERANCE) -> "Estimate":
        """Return this estimate after more iterations.

        They end when the log squared error gains less than `tolerance`.
        """
        prior = Prior.around(self.centre, self.prior_weight)

        def linearise(point: Point) -> tuple[float, Proposal[Point]]:
            pause()
            misfit = np.log(point.errors.mean_squares + 1e-300)
            if abs(misfit).max() > _STALE_SCALE or np.ptp(misfit) > _STALE_RATIO:
                point = Point.of(noise.rescaled(point.plant, point.errors), data, point.run)
            return prior.cost(point), functools.partial(Quadratic.at(point, prior).propose, data)

        last = Point.of(self.plant.stabilised(), data)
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
        """Return changes of the plant's `vector` (·, `DIRECTIONS`), each one posterior deviation long.

        They are those that move a simulation of the training inputs most, when these run backwards and are larger.
        They leave the spectrum as it is, and the first states too, since a simulation cannot move those with them.
        """
        plant, prior = self.plant, Prior.around(self.centre, self.prior_weight)
        directions = np.zeros((len(prior.free), DIRECTIONS))
        moving = prior.free.copy()
        moving[plant.transition.size : -plant.readout.size] = False
        some = np.ix_(moving[prior.free], moving[prior.free])
        try:
            with np.errstate(all="ignore"):
                fitted = probe = Point.of(plant, data)
                if plant.bounded:
                    u = _PROBE_SIZE * data.u[data.records[-1]][-_PROBE:][::-1]
                    free = replace(plant, process=0.0, first_states=plant.first_states[-1:])
                    probe = Point.of(free, Series.join([u], [np.zeros((len(u), len(plant.noise)))]))
                precision = Quadratic.at(fitted, prior).weights / fitted.errors.autocorrelation_time
                precision += np.diag(np.maximum(prior.precision, _PLAUSIBLE * prior.metric))
                precision[np.diag_indices_from(precision)] *= 1 + 1e-11
                effect = Quadratic.at(probe, prior).curvature()  # blind to a change of basis, as the fit is
                vectors = linalg.eigh(effect[some], precision[some])[1][:, : -DIRECTIONS - 1 : -1]
        except ValueError:  # a matrix is not finite, or not positive definite
            return directions
        directions[moving, : vectors.shape[1]] = vectors
        return directions
