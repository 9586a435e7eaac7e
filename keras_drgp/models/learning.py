"""One block of new samples for a fitted `DRGP`, without its old data: its units, read-outs, shares and calibration."""

import numpy as np
import tensorflow as tf
from scipy import linalg

from keras_drgp.common.correlation import autocorrelation_time
from keras_drgp.common.records import Records
from keras_drgp.identify import outliers
from keras_drgp.identify.series import Series
from keras_drgp.maths.mixture import Forecast, on_arrays
from keras_drgp.models import screening
from keras_drgp.models.simulator import Simulator
from keras_drgp.models.weights import MixtureModel
from keras_drgp.recipes import monitoring
from keras_drgp.recipes.forecasts import Forecasts
from keras_drgp.select import stacking
from keras_drgp.select.calibration import Factors
from keras_drgp.training import readout

_LONGEST_WARM_UP = 200  # samples of a record that set its state, and are not scored


class Refusal(ValueError):
    """A refusal says that new samples would spoil the model."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"{cause} The model is as it was. If the data is right after all, use `force=True` or --force."
        )


def scored_rows(simulator: Simulator, y: np.ndarray) -> np.ndarray:
    """Return a mask of a record's rows after those that set the state."""
    return np.asarray(np.arange(len(y)) >= min(max(simulator.warm_up, len(y) // 5), _LONGEST_WARM_UP))


def without_spikes(simulator: Simulator, found: Records) -> Records:
    """Take the spikes out of records. They are judged by a free simulation, which a spike cannot lead astray."""
    errors = []
    for u, y in zip(*found, strict=True):
        free = simulator.mixture.forecast(tf.constant(u[None]), None, simulator.mixture.cold(u[None]), None, on_arrays)
        errors.append((y - free.mean[0].numpy()) / np.sqrt(free.variance[0]))
    masks = np.split(screening.wild(np.concatenate(errors)), np.cumsum([len(y) for y in found.y])[:-1])
    return Records(found.u, [np.where(mask, np.nan, y) for mask, y in zip(masks, found.y, strict=True)])


def _weights(simulator: Simulator, factors: Factors) -> dict[str, np.ndarray]:
    """Return the weights that hold a new calibration. Enough errors take the place of the floor against drift."""
    found = {"calibration": factors.values, "evidence": factors.evidence}
    if simulator.mixture.floor is not None:
        found["variance_floor"] = factors.floor_left(np.asarray(simulator.mixture.floor))
    return found


def recalibrate(model: MixtureModel, found: Records) -> np.ndarray:
    """Replace the calibration by what these records ask for, and return a long simulation's change, (outputs,)."""
    simulator = model._simulator()
    scored, shares = np.concatenate([scored_rows(simulator, y) for y in found.y]), simulator.frame.shares.numpy()
    if not np.isfinite(np.concatenate(found.y)[scored]).any(0).all():
        raise ValueError(
            f"Calibration needs a measurement of each output after the first {simulator.warm_up} samples or fifth of "
            "a record, which set the state."
        )
    forecasts = Forecasts.of(simulator.mixture, without_spikes(simulator, found), scored)
    factors = forecasts.factors(shares)
    if simulator.evidence is None:  # it has two factors, for a free simulation and for one step
        model._set({"calibration": factors.values[[-1, 0]]})
    else:
        factors = Factors(simulator.frame.calibration.numpy(), simulator.evidence).updated(factors, 0.0)
        limits = monitoring.drift_limits(simulator.layout.outputs, forecasts, shares, factors.values)
        model._set(_weights(simulator, factors) | {"drift_limits": limits})
    return np.asarray(model._simulator().long_factor / simulator.long_factor)


def _forgotten(before: np.ndarray, new: np.ndarray, samples: tuple[float, int], time: float) -> np.ndarray:
    """Add up one output's information (W, W) from so many `samples` before and new ones, less what time has taken.

    It only fades in the directions that the new samples inform too, so a plant at rest does not forget its range.
    """
    before = before + (1e-10 * np.trace(before) + 1e-20) * np.eye(len(before))
    ratios, directions = linalg.eigh(new, before)
    root = before @ directions
    return np.asarray(root * np.exp(-np.clip(ratios * samples[0], 0, samples[1]) / time) @ root.T)


def _discount(errors: np.ndarray, variance: np.ndarray, kept: float) -> float:
    """Return how many new samples count as one of training's, given a member's errors and variances for one output.

    Errors that are correlated, or larger than it expects, come from the dynamics, which a read-out can mend for one
    manoeuvre only by spoiling others. Training's errors were correlated too, so only the root of that time counts.
    A plant that is expected to change gives large errors, so their size counts only as far as the past is `kept`.
    """
    if not len(errors := errors[~np.isnan(errors)]):
        return 1.0
    size = np.mean(np.square(errors)) / variance.mean()
    return float(max(np.sqrt(autocorrelation_time(errors)) * size**kept, 1))


class Block:
    """A block holds rows that follow one another, with the model's free simulation from the state ahead of them.

    Attributes:
        changes: Of each output's gain and offset.
        left_out: A mask (time, outputs).
        targets: The other measurements, standardised, as they would have been without the changes.
    """

    def __init__(self, model: MixtureModel, u: np.ndarray, y: np.ndarray, state: tf.Tensor, force: bool) -> None:
        self._model, self._simulator, self._u, self._state = model, model._simulator(), u, state
        self._centre, self._scale = (np.asarray(x) for x in self._simulator.frame[2:4])
        self._free: Forecast = self._simulator.run(u, None, state)
        self._mean = (np.asarray(self._free.mean[0]) - self._centre) / self._scale
        # The floor stands for a drift, which is what an update is to find.
        self._variance = np.asarray(self._free.without_floor[0]) / self._scale**2
        self.changes: list[screening.Change] = []
        self.targets = (y - self._centre) / self._scale
        for output in range(y.shape[1]):
            self._screen(output, force)
        inputs = self._simulator.mixture.standardised(u[None])[:, 0].numpy()
        if np.isfinite(self.targets).any(0).all():
            self.targets[outliers.spikes(Series.join([inputs], [self.targets - self._mean]))] = np.nan
        self.left_out = np.isnan(self.targets) & ~np.isnan(y)

    def _screen(self, output: int, force: bool) -> None:
        """Find one output's change and undo it, and take out its strays."""
        rows, name = np.flatnonzero(~np.isnan(self.targets[:, output])), self._simulator.name(1, output)
        evidence = screening.Evidence(*(x[rows, output] for x in (self.targets, self._mean, self._variance)))
        if not force and (run := screening.stuck(evidence)):
            value = self._simulator.limits.restored(self._centre + self._scale * evidence.y[run.start])[output]
            raise Refusal(
                f"Output {name} stays at {value:.6g} for {run.stop - run.start} measurements in which it should move, "
                "so its sensor is dead. Set those to NaN."
            )
        usual = np.flatnonzero(~screening.strays(evidence))
        change = screening.change(evidence.at(usual))
        if not force and (fault := screening.fault(evidence.at(usual), change)):
            raise Refusal(f"Output {name} {fault}.")
        if change.gain <= 0:  # which the model's scale cannot hold, so it is left to the read-outs
            change = screening.Change()
        change = change._replace(start=int(usual[change.start - 1]) + 1 if change.start else 0)
        evidence = evidence._replace(y=change.undone(evidence.y))
        self.targets[rows, output] = np.where(screening.strays(evidence), np.nan, evidence.y)
        self.changes.append(change)

    def _calibration(self, shares: np.ndarray, kept: float, movement: np.ndarray) -> dict[str, np.ndarray]:
        """Return the factors that these rows ask for, blended with the old by the independent errors behind each.

        An output that hardly moves can show that its intervals are too narrow, but not that they are too wide.
        """
        simulator, y = self._simulator, self._centre + self._scale * self.targets
        scored, old = scored_rows(simulator, y), simulator.frame.calibration.numpy()
        if len(y) <= 2 * simulator.warm_up or not np.isfinite(y[scored]).any(0).all():
            return {}
        new = Forecasts.of(simulator.mixture, Records([self._u], [y]), scored).factors(shares)
        if simulator.evidence is None:  # it has two factors, and does not know the errors behind them
            values = new.values[[-1, 0]]
            weight = np.where(values > old, 1, movement) * len(y)
            return {"calibration": old + weight / (weight + kept * self._model.fitted_length.numpy()) * (values - old)}
        new = new._replace(evidence=np.where(new.values > old, 1, movement) * new.evidence)
        return _weights(simulator, Factors(old, simulator.evidence).updated(new, kept))

    def _move_readouts(self, forgetting_time: float, kept: float) -> dict[str, np.ndarray]:
        """Move the members' read-outs, and return their information afterwards if the model keeps that."""
        model, mixture, measured = self._model, self._model._mixture(), ~np.isnan(self.targets)
        samples, information = (float(model.fitted_length.numpy()), len(measured)), {}
        weights = np.exp((np.arange(len(measured)) - len(measured)) / forgetting_time)[:, None] * measured
        variances = np.concatenate([each.variance for each in self._free.runs], 1)[:, :, 0]
        for place, (basis, mean) in enumerate(readout.bases(mixture, self._u, self._state)):
            new, name = readout.information(basis, measured), f"information_{place}"
            # Formats 1 and 2 kept no information, so their training data counts as having been like this.
            before = getattr(model, name).numpy() if mixture.monitor else new * samples[0] / samples[1]
            if forgetting_time < np.inf:
                before = np.stack([_forgotten(*x, samples, forgetting_time) for x in zip(before, new, strict=True)])
                new = readout.information(basis, weights)
            errors = self.targets - mean
            discount = np.array([_discount(*x, kept) for x in zip(errors.T, variances[:, place].T, strict=True)])
            discount = discount[:, None, None]
            model.members[place].shift_readout(readout.posterior_change(discount * before, basis, errors, weights))
            information[name] = before + new / discount
        return information if mixture.monitor else {}

    def learn(self, forgetting_time: float) -> None:
        """Change the model, which then goes on from the last row."""
        model, simulator, length = self._model, self._simulator, len(self._u)
        gain, offset = np.array([(each.gain, each.offset) for each in self.changes]).T
        centre, scale = self._centre + self._scale * offset, self._scale * gain
        movement = np.minimum(self._mean.var(0), 1)  # beside training's, which is 1
        kept = float(np.exp(-length * movement.mean() / forgetting_time))
        known, values = kept * model.fitted_length.numpy(), {"output_centre": centre, "output_scale": scale}
        if np.isfinite(self.targets).any():
            # The shares and the calibration go by forecasts that have not yet seen these samples.
            errors = np.clip(simulator.mixture.member_means(self._free) - self.targets, -10, 10)
            log_prior, counted = np.log(simulator.frame.shares.numpy() + 1e-12), length * movement.mean()
            values["shares"] = stacking.weights(errors, log_prior, counted / (counted + known))
            values |= self._calibration(values["shares"], kept, movement) | self._move_readouts(forgetting_time, kept)
        _set_finite(model, values | {"fitted_length": known + length})

        end, watched = model._simulator().run(self._u, centre + scale * self.targets, self._state), {}
        if simulator.mixture.monitor is not None:
            inputs = simulator.mixture.standardised(self._u[None])[:, 0].numpy()
            watched = monitoring.widened(simulator.mixture.monitor, inputs, (end.mean[0].numpy() - centre) / scale)
        carry = simulator.layout.unpack(end.state)
        _set_finite(model, watched | {"end_state": simulator.layout.pack(carry._replace(errors=0 * carry.errors))[0]})


def _set_finite(model: MixtureModel, values: dict[str, np.ndarray]) -> None:
    if not all(np.isfinite(x).all() for x in values.values()):
        raise FloatingPointError("The update is not finite. Check that the data is in the units of the fit.")
    model._set(values)
