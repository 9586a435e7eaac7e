"""A state-space member's training: Levenberg-Marquardt on its errors under an extended Kalman filter.

Without process noise the filter never corrects, and those are the errors of a free simulation. With it they are
prediction errors, which suit a plant that is pushed by disturbances, logged in closed loop, or unstable.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from keras_drgp.common.kernels import KERNELS
from keras_drgp.maths import ensemble
from keras_drgp.maths.gaussians import Belief
from keras_drgp.training import errors, search
from keras_drgp.training.candidate import Candidate, group
from keras_drgp.training.errors import Errors
from keras_drgp.training.plant import Plant
from keras_drgp.training.series import Series
from keras_drgp.training.stretches import Stretches

DIRECTIONS = 12  # of the weights' uncertainty that a simulation carries; each costs as much as a state
TOLERANCE = 3e-3  # the gain in the log of the squared errors below which an iteration counts as converged
_LINEAR_PRIOR = 1e-3  # a precision that only pins down what the data leaves open, such as the states' basis
_PLAUSIBLE = 4.0  # the least precision in the error bars, which are first-order and so hold only for small changes
_FIRST_STATE_PRIOR = 1e-2
_LEAST_NOISE = 1e-10
_LEAST_PROCESS, _MOST_PROCESS = 1e-3, 1e8
_LONG = 25_000  # steps of the free simulation whose spread is checked
_ROOM = 2.0  # times the squared error in training, for that on new data
_LEAST_SHRINK = 0.1  # on both noises together, which keeps the filter as it is
# Damping in proportion to the curvature alone lets a weight that the data hardly sees move far, which ruins a step.
_BY_CURVATURE, _BY_SIZE_IF_LINEAR = 1e-6, 1e-3  # the damping's two shares; with a GP the second is 1
_PROBE = 3000  # steps


def _shared_order(plant: Plant) -> int:
    """Orders are padded to a few sizes, since each size costs seconds to compile."""
    return next((size for size in ((4, 6, 8) if plant.count else (4, 8)) if size >= plant.order), plant.order)


def _filter(
    plant: Plant, stretches: Stretches, y: np.ndarray, first: np.ndarray, derivatives: bool = False
) -> Iterator[ensemble.Run]:
    """The derivatives are in the padded plant's vector, and then in the first state of the stretch."""
    wide = replace(plant, first_states=first).padded(_shared_order(plant))
    size = wide.order
    sensitivity = np.pad(np.eye(size), [(0, 0), (len(wide.vector()), 0)])[None, None] if derivatives else None
    fresh = Belief(np.zeros((1, 1, size)), np.zeros((1, 1, size, size)), sensitivity)
    return stretches.pieces(group(wide.architecture(), [wide.values()]), y[:, None], wide.first_states[:, None], fresh)


def usable(plant: Plant, data: Series) -> np.ndarray:
    """The outputs, without those that follow from inputs ahead of the log."""
    return np.where(data.age[:, None] < plant.delays.max(initial=0), np.nan, data.y)


def _pieces(plant: Plant, data: Series, derivatives: bool = False) -> Iterator[ensemble.Run]:
    return _filter(plant, Stretches(data), usable(plant, data), plant.first_states, derivatives)


def simulate(plant: Plant, data: Series) -> np.ndarray:
    """The free simulation (N, outputs) of the mean functions."""
    return ensemble.joined(_pieces(plant, data.without(slice(None)))).mean[:, 0, 0]


def states(plant: Plant, data: Series) -> np.ndarray:
    """The filtered states (N, order). Where the outputs are missing, they are simulated."""
    return np.clip(np.nan_to_num(ensemble.joined(_pieces(plant, data)).states[:, 0, 0, : plant.order]), -1e6, 1e6)


def measure(plant: Plant, data: Series) -> Errors:
    """The filter's errors."""
    return errors.gather(_pieces(plant, data), usable(plant, data))


def _rescaled(plant: Plant, e: Errors) -> Plant:
    """The plant with the noise levels that suit its errors, at its ratio of process to measurement noise."""
    return replace(plant, noise=np.clip(plant.noise * e.mean_squares, _LEAST_NOISE, 1e4))


def with_likeliest_noise(plant: Plant, data: Series) -> Plant:
    """The plant with the process noise that suits its errors, to within a factor of two, and its measurement noise."""
    at = functools.cache(lambda level: measure(replace(plant, process=level), data))
    first = plant.process or 1e6, 0.1, 10, 1e3
    level = search.likeliest_level(lambda each: at(each).deviance, first, _LEAST_PROCESS, _MOST_PROCESS)
    return _rescaled(replace(plant, process=level), at(level))


def with_fitting_spread(plant: Plant, data: Series) -> Plant:
    """The plant with less process noise, if a free simulation would spread far more than it errs.

    The likeliest noise suits one step, and may be far too large in a slow state that hardly shows in one step.
    """
    if not plant.bounded or not len(plant.delays):
        return plant
    record = max(data.records, key=lambda each: each.stop - each.start)
    rows = Stretches(data, [slice(record.start, min(record.stop, record.start + _LONG))])
    y, state = usable(plant, data)[rows.rows], plant.first_states[[data.records.index(record)]]
    while True:
        run = ensemble.joined(_filter(plant, rows, np.nan * y, state))
        mean, variance = run.mean[:, 0, 0], run.variance[:, 0, 0]
        with np.errstate(all="ignore"):
            ratio = np.nan_to_num(_ROOM * np.nansum(np.square(y - mean)) / np.sum(variance[~np.isnan(y)]))
        if ratio > _LEAST_SHRINK or plant.process <= _LEAST_PROCESS or np.isnan(y).all():
            return replace(plant, noise=plant.noise * np.clip(ratio or 1, _LEAST_SHRINK, 1))
        plant = replace(plant, process=plant.process / 8)
        plant = _rescaled(plant, measure(plant, data))


def with_features(plant: Plant, count: int, kernel: str, rng: np.random.Generator, sharpness: float = 1.0) -> Plant:
    """A whitened linear plant with features of zero weight.

    Half of them point anywhere. The others each follow one column, or in the readout one linear output, at scales
    down to a fifth of its range: friction, limits and sensors bend sharply in one variable.
    """
    wide, size = plant.padded(plant.order, count), plant.states.stop
    spectra = np.empty((2, count, size + 1))
    for index in range(2):
        used = np.r_[plant.direct if index else np.ones(len(plant.delays)), np.arange(plant.order) >= plant.integrators]
        lines = np.eye(size)[used > 0]
        if index and not plant.integrators:
            outputs = plant.readout[:size].T
            lines = np.vstack(
                [outputs / (np.linalg.norm(outputs, axis=1, keepdims=True) + 1e-9), lines[: int(plant.direct.sum())]]
            )
        spread = 1.2 * np.sqrt(KERNELS[kernel].prior_variances(count, rng) / max(used.sum(), 1))
        frequencies = rng.normal(size=(count, size)) * spread[:, None] * used
        if single := count // 2 * bool(len(lines)):
            scales = np.geomspace(0.7, 4.0, single)[:, None]
            frequencies[:single] = np.resize(rng.permutation(lines), (single, size)) * scales
        spectra[index] = np.hstack([sharpness * frequencies, rng.uniform(0, 2 * np.pi, (count, 1))])
    return replace(wide, spectra=spectra)


class _Normal(NamedTuple):
    """The Gauss-Newton equations in the W free weights and each record's first state, in units of the errors."""

    errors: Errors  # with the weights' share
    records: list[tuple[np.ndarray, np.ndarray]]  # the state's curvature (n, n), its coupling and gradient (n, W + 1)

    def eliminated(self, damping: float = 0.0) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """The weights' curvature and gradient if the first states follow them, each by its matrix times [−step, 1]."""
        whole, moves = np.c_[self.errors.curvature, self.errors.gradient], []
        for own, right in self.records:
            floor = self.errors.scale * (_FIRST_STATE_PRIOR + damping) + 1e-12 * own.trace()
            moves.append(np.linalg.solve(own + floor * np.eye(len(own)), right))
            whole -= right[:, :-1].T @ moves[-1]
        return whole[:, :-1] / self.errors.scale, whole[:, -1] / self.errors.scale, moves


class Fit(NamedTuple):
    """A trained plant, and its negative log-likelihood per sample at the start and after each iteration."""

    plant: Plant
    curve: np.ndarray
    effective_sample_size: float  # of its errors


class Trainer:
    """Moves a plant's weights under a prior around those of `centre`.

    The GP's prior counts `prior_weight` times, as suits errors that are correlated over that many samples.
    """

    def __init__(self, centre: Plant, prior_weight: float = 1.0, pause: Callable[[], None] = lambda: None) -> None:
        self.centre, self.pause = centre.vector(), pause
        line, inputs = centre.states.stop + 1, len(centre.delays)
        linear = (np.arange(len(centre.transition)) < line)[:, None]
        transition = np.where(linear, _LINEAR_PRIOR, prior_weight / np.square(centre.pace))
        readout = np.where(linear, _LINEAR_PRIOR, np.full(len(centre.noise), prior_weight))
        spectra = np.full(centre.spectra.shape, prior_weight)
        transition[inputs : inputs + centre.integrators] = spectra[..., inputs : inputs + centre.integrators] = 0
        readout[:inputs] *= centre.direct[:, None]
        precisions = replace(centre, transition=transition, readout=readout, spectra=spectra)  # 0 marks a fixed weight
        self.free = precisions.vector() > 0
        self.prior = precisions.vector()[self.free]
        sizes = np.ones_like(transition) / np.square(centre.pace)
        units = replace(centre, transition=sizes, readout=np.ones_like(readout), spectra=np.ones_like(spectra))
        self.metric = units.vector()[self.free]  # a precision under which each weight has its usual size
        wide = precisions.padded(_shared_order(centre)).vector()
        self.columns = np.r_[np.flatnonzero(wide > 0), len(wide) + np.arange(centre.order)]

    def _normal(self, plant: Plant, data: Series) -> _Normal:
        self.pause()
        size, numbers = len(self.prior), np.repeat(np.cumsum(data.age == 0) - 1, len(plant.noise))
        sums = np.zeros((len(data.records), plant.order, size + plant.order + 1))

        def by_record(first: int, error: np.ndarray, change: np.ndarray) -> None:
            own = numbers[first * len(plant.noise) :][: len(error)]
            for number in range(own[0], own[-1] + 1):
                rows = slice(*np.searchsorted(own, [number, number + 1]))
                sums[number, :, :-1] += change[rows, size:].T @ change[rows]
                sums[number, :, -1] += error[rows] @ change[rows, size:]

        e = errors.gather(_pieces(plant, data, derivatives=True), usable(plant, data), self.columns, by_record)
        sums[..., -1] -= e.scale * _FIRST_STATE_PRIOR * plant.first_states
        parts = [(each[:, size:-1], np.delete(each, slice(size, -1), 1)) for each in sums]
        return _Normal(e._replace(gradient=e.gradient[:size], curvature=e.curvature[:size, :size]), parts)

    def _offset(self, plant: Plant) -> np.ndarray:
        return (plant.vector() - self.centre)[self.free]

    def _cost(self, plant: Plant, e: Errors) -> float:
        return float(
            e.deviance
            + self.prior @ np.square(self._offset(plant))
            + _FIRST_STATE_PRIOR * np.square(plant.first_states).sum()
        )

    def _moved(self, plant: Plant, normal: _Normal, damping: float) -> Plant:
        """After a step that is damped in each weight's own units, and takes no pole out of the unit circle."""
        by_size = damping * (1 if plant.count else _BY_SIZE_IF_LINEAR)
        matrix, gradient, moves = normal.eliminated(by_size)
        matrix[np.diag_indices_from(matrix)] *= 1 + 1e-12 + damping * _BY_CURVATURE
        factor = linalg.cho_factor(matrix + np.diag(self.prior + by_size * self.metric))
        step = linalg.cho_solve(factor, gradient - self.prior * self._offset(plant))
        room, slopes = plant.pole_limits()
        slopes = slopes[:, self.free]
        if (slopes @ step > room).any():
            turns = linalg.cho_solve(factor, slopes.T)
            root = linalg.cholesky(slopes @ turns * (1 + 1e-9 * np.eye(len(room))))
            step -= turns @ optimize.nnls(root, linalg.solve_triangular(root, slopes @ step - room, "T"))[0]
        vector = plant.vector()
        vector[self.free] += step
        first_states = plant.first_states + [move @ np.r_[-step, 1] for move in moves]
        return replace(plant.at(vector), first_states=first_states).stabilised()

    def _proposal(
        self, plant: Plant, normal: _Normal, data: Series, damping: float
    ) -> tuple[tuple[Plant, Errors], float]:
        moved = self._moved(plant, normal, damping)
        e = measure(moved, data)
        return (moved, e), self._cost(moved, e)

    def fit(self, plant: Plant, data: Series, iterations: int, tolerance: float = TOLERANCE) -> Fit:
        """Iterate until the mean squared error falls by less than the `tolerance`, twice running."""
        plant, solver, small_gains = plant.stabilised(), search.LevenbergMarquardt(), 0
        e = measure(plant, data)
        count, curve = max(e.counts.sum(), 1), [e.deviance]
        with np.errstate(all="ignore"):
            while len(curve) <= iterations and small_gains < 2:
                misfit = np.log(e.mean_squares + 1e-300)
                if abs(misfit).max() > 5 or np.ptp(misfit) > 0.5:  # the outputs' weights are out of date
                    e = measure(plant := _rescaled(plant, e), data)
                cost, normal = self._cost(plant, e), self._normal(plant, data)
                if (found := solver.step(functools.partial(self._proposal, plant, normal, data), cost)) is None:
                    break
                (plant, e), lower = found
                small_gains = small_gains + 1 if cost - lower < tolerance * count else 0
                curve.append(e.deviance)
        losses = (np.array(curve) / count + 1 + np.log(2 * np.pi)) / 2
        return Fit(_rescaled(plant, e), losses, count / e.autocorrelation_time)

    def directions(self, plant: Plant, data: Series) -> np.ndarray:
        """Changes of the vector (W, `DIRECTIONS`), each one posterior deviation long, that move a simulation most.

        The simulation is of the training inputs, backwards and half as large again, so that it also extrapolates.
        """
        found = np.zeros((len(self.free), DIRECTIONS))
        moving = self.free & (
            replace(plant, spectra=np.nan * plant.spectra).vector() == plant.vector()
        )  # not the spectrum
        some = np.ix_(*[np.flatnonzero(moving[self.free])] * 2)
        rows = np.arange(max(each.start for each in data.records), len(data))[-_PROBE:]
        u = 1.5 * data.u[rows[::-1]]
        probe = Series.join([u], [np.zeros((len(u), len(plant.noise)))])
        still = replace(plant, process=0.0, first_states=plant.first_states[-1:])
        if not plant.bounded:
            still, probe = plant, data
        try:
            with np.errstate(all="ignore"):
                normal = self._normal(plant, data)
                precision = normal.eliminated()[0] / normal.errors.autocorrelation_time
                precision += np.diag(np.maximum(self.prior, _PLAUSIBLE * self.metric))
                precision[np.diag_indices_from(precision)] *= 1 + 1e-11
                effect = self._normal(still, probe).eliminated()[0]  # blind to a change of basis, as the fit is
                vectors = linalg.eigh(effect[some], precision[some])[1][:, : -DIRECTIONS - 1 : -1]
        except ValueError:
            return found
        found[moving, : vectors.shape[1]] = vectors
        return found


def candidate(plant: Plant, curve: np.ndarray) -> Candidate:
    """The plant in the engine's terms, in a size whose graph its training has compiled."""
    wide = plant.padded(_shared_order(plant))
    return Candidate(wide.architecture(), wide.values() | {"first_states": wide.first_states}, str(plant), curve)


def prepared(plant: Plant, start: Plant, data: Series, directions: np.ndarray, size: tuple[int, int]) -> Candidate:
    """The same for use: padded to a `size` (order, features), with `directions`, and its states and its `start`'s."""
    wide, moves = plant.padded(*size), [plant.at(each).padded(*size) for each in directions.T]
    run, padding = ensemble.joined(_pieces(plant, data)), (0, wide.order - plant.order)
    start = replace(start, first_states=plant.first_states, process=plant.process, noise=plant.noise)
    variance = np.pad(np.diag(run.belief.covariance[0, 0])[: plant.order], padding)
    values = wide.values() | {
        "0/directions": np.stack([each.transition for each in moves], -1),
        "1/directions": np.stack([each.readout for each in moves], -1),
        "first_states": wide.first_states,
        "state_mean": np.pad(np.clip(np.nan_to_num(run.states[:, 0, 0, : plant.order]), -1e6, 1e6), [(0, 0), padding]),
        "log_state_variance": np.log(np.clip(np.nan_to_num(variance), 1e-20, 1e4))[None],
        "initial_states": states(start, data),
    }
    return Candidate(replace(wide.architecture(), directions=len(moves)), values, str(plant), np.zeros(1))
