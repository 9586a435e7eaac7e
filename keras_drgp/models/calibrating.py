"""Calibrating the error bars of any Keras model that ends in a GP layer, on held-out data."""

import warnings
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_drgp.common.correlation import effective_sample_size
from keras_drgp.layers import mixing
from keras_drgp.maths import mixture, monitor
from keras_drgp.models import learning, screening
from keras_drgp.models.predicting import Batch, batches_of, graph_of, not_finite
from keras_drgp.select.calibration import Factors


def _check_held_out(x: Any, y: Any) -> None:
    if (y is None) != isinstance(x, tf.data.Dataset):
        raise ValueError("Calibration needs held-out inputs and targets, or one batched dataset of both.")
    if y is None and x.cardinality() == tf.data.INFINITE_CARDINALITY:
        raise ValueError("The held-out dataset has no end. Pass it before `.repeat()`.")


class _HeldOut:
    """This holds a model's errors on held-out batches, as tables (rows, units) of its last GP layer. NaN is no target.

    It finds the `spikes` among them and leaves those out, unless it is told which they are.
    """

    def __init__(self, model: keras.Model, batches: list[tuple[Any, ...]], spikes: np.ndarray | None = None) -> None:
        graph, means, errors, variances, apart, steps = graph_of(model), [], [], [], [], []
        for inputs, *given in batches:
            found = graph(inputs)
            if problem := not_finite(model, inputs, found):
                raise ValueError(f"There is nothing to calibrate. {problem}")
            means.append(self._table(np.where(found.seen, found.mean, np.nan), found.unit, graph.units))
            errors.append(self._table(self._errors(found, *given), found.unit, graph.units))
            variances.append(self._table(found.variance, found.unit, graph.units))
            apart.append([np.stack([self._table(x, found.unit, graph.units) for x in each]) for each in found.apart])
            steps.append(self._table(self._steps(found.mean.shape), found.unit, graph.units))
        self.errors, self.steps = np.concatenate(errors), np.concatenate(steps)
        if np.isnan(self.errors).all(0).any():
            raise ValueError("Calibration needs a measured target of every output, and predictions that are not NaN.")
        self.means, self.variance = np.concatenate(means), np.concatenate(variances)
        self.spikes = screening.wild(self.errors / np.sqrt(self.variance)) if spikes is None else spikes
        self.errors[self.spikes] = np.nan
        self.scaled = self.errors / np.sqrt(self.variance)
        self.mixtures = graph.mixtures
        self.of_members = [self.errors + np.concatenate(each, 1) for each in zip(*apart, strict=True)]

    @staticmethod
    def _errors(found: Batch, targets: Any, weights: Any = 1.0) -> np.ndarray:
        shape = found.mean.shape
        if np.shape(targets) not in (shape, (*shape, 1), shape[:-1] if shape[-1] == 1 else shape):
            raise ValueError(f"The targets have shape {np.shape(targets)}, but the model's means have shape {shape}.")
        seen = (found.seen.T * np.asarray(weights).reshape(np.shape(weights)[: len(shape)]).T).T > 0
        errors = np.where(seen, found.mean - np.reshape(targets, shape), np.nan)
        if np.isinf(errors).any():
            raise ValueError("The targets hold infinity. Use NaN for a missing measurement.")
        return errors

    @staticmethod
    def _steps(shape: tuple[int, ...]) -> np.ndarray:
        """Return each entry's place in time, from 1. An output (batch, units) is one step."""
        if len(shape) < 3:
            return np.ones(shape)
        return np.indices(shape, sparse=True)[1] + np.ones(shape)

    @staticmethod
    def _table(values: np.ndarray, unit: np.ndarray, units: int) -> np.ndarray:
        if np.any(np.bincount(unit.ravel(), minlength=units) != unit.size / units):
            raise ValueError("The model drops some outputs of its last GP layer, so they cannot be calibrated.")
        return np.asarray(values.ravel()[np.argsort(unit.ravel(), kind="stable")].reshape(units, -1).T)


def _drift_floor(held: _HeldOut) -> np.ndarray:
    """Return the floor against drift (units,) that a `DRGP` would get on this run, in the targets' units.

    The swings and their size are those of the model's means, since these also cover the rows that have no targets.
    """
    independent = [effective_sample_size(each) for each in held.scaled.T]
    swings = np.array([effective_sample_size(each - np.nanmean(each)) for each in held.means.T])
    evidence = np.tile(independent, (len(monitor.HORIZONS), 1))  # a layer's one factor serves every horizon
    return np.asarray(Factors(np.ones_like(evidence), evidence).floor(swings) * np.nanvar(held.means, 0))


def _least_factor(held: _HeldOut, floor: np.ndarray) -> np.ndarray:
    """Return the factor (units,) that lifts the mean variance on the held-out rows to a floor, or 0 without one.

    A layer cannot see when it last had a measurement, so the floor grows with a step's place in the output. A run that
    needs a floor cannot show that the variance is too large, so the factor is then at least 1.
    """
    measured = ~np.isnan(held.errors)
    regained = np.mean(monitor.wandered(monitor.FADE**held.steps), 0, where=measured)
    lift = floor * regained / np.mean(held.variance, 0, where=measured)
    return np.where(floor > 0, np.maximum(lift, 1), 0.0)


def _scale_variance(model: keras.Model, batches: list[tuple[Any, ...]], held: _HeldOut, factor: np.ndarray) -> None:
    """Scale the last GP layer's variance. Which one is the last shows in the output, so each is tried."""
    layers = [each for each in model._flatten_layers() if hasattr(each, "scale_variance")]
    inner = {id(each) for layer in layers for each in layer._flatten_layers(include_self=False)}
    for layer in (each for each in reversed(layers) if id(each) not in inner):
        if getattr(layer, "units", len(factor)) == len(factor):
            layer.scale_variance(factor)
            after = _HeldOut(model, batches, held.spikes).scaled
            if np.allclose(after * np.sqrt(factor), held.scaled, rtol=1e-4, atol=1e-6, equal_nan=True):
                return
            layer.scale_variance(1 / factor)
    raise ValueError(
        "The model's variance does not come from one last GP layer, so there is no place for a calibration. End it "
        "in one, after which only `Rescale` or the `Add` of a plain tensor may follow. The variance of a `DRGP` that "
        "has several members or limits is not one factor's: calibrate it by itself, with `kd.calibrate(drgp, u, y)`."
    )


def _calibrate_layer(model: keras.Model, batches: list[tuple[Any, ...]], held: _HeldOut) -> np.ndarray:
    """Set the factor of a last GP layer that is no mixture, with room for a drift if the run cannot show one."""
    floor = _drift_floor(held)
    factor = Factors.single(held.errors, lambda factor: factor * held.variance)
    factor = np.maximum(factor, _least_factor(held, floor))
    _scale_variance(model, batches, held, factor)
    if floor.any():
        warnings.warn(
            "On the held-out part, the errors are worth only a few independent ones, and the whole run holds only a "
            "few swings of the output. So the intervals are not narrowed, and leave room for a slow drift. A large "
            "drift can still exceed them. Calibrate on a longer run, or use `HybridGP` or `DRGP`, whose members' "
            "disagreement widens theirs.",
            stacklevel=3,
        )
    return factor


def _calibrate_mixture(model: keras.Model, batches: list[tuple[Any, ...]], held: _HeldOut) -> np.ndarray:
    """Set the shares from the innermost mixture out, and then the factor of the outermost, which is the last layer."""
    last = held.mixtures[-1]
    before = np.exp(last.log_calibration.numpy())
    last.set_calibration(None)
    for place, layer in enumerate(held.mixtures):
        layer.shares.assign(mixing.shares_of(held.of_members[place]))
        held = _HeldOut(model, batches, held.spikes)
    spread = np.tensordot(last.shares.numpy(), np.square(held.of_members[-1] - held.errors), 1)
    own = held.variance - spread
    factor = Factors.single(held.errors, lambda factor: mixture.calibrated(factor, own, spread).numpy())
    last.set_calibration(factor)
    return np.asarray(factor / before)


def calibrate(model: keras.Model, x: Any, y: Any = None) -> np.ndarray:
    """Scale a trained model's variances so that its intervals hold on data that it was not trained on.

    If the model ends in a `HybridGP` or a `Mixture`, the members' errors on that data first set their shares, and
    **that moves the mean**. Shares and factors are weights of the last GP layer, so they are saved and exported.
    For any other layer, it leaves room for a drift and warns, if the run is too short to show how far the plant drifts.

    Args:
        model: A Keras model that `kd.predict` takes, or a fitted `DRGP`.
        x: Held-out inputs (batch, ..., channels), or a batched dataset of inputs and targets. For a sequence model,
            one long run with NaN for the first targets is best, since errors build up. A `DRGP` takes records
            (time, inputs) as its `fit` does, and gets a new factor for each horizon.
        y: The targets, of the output's shape, unless `x` is a dataset. NaN is not measured.

    Returns:
        The factor by which the variance of each unit of the last GP layer changed, (units,), so a forecast has one
        for each step ahead. For a `DRGP`, that of a long simulation.

    Raises:
        ValueError: If an output has no target, or the variance does not come from one last GP layer.

    Example:
        >>> network = keras.Sequential([keras.Input((None, 1)), kd.layers.ModalGP(1)])
        >>> kd.calibrate(network, u[None], y[None]).shape
        (1,)
    """
    if hasattr(model, "simulate"):
        return learning.recalibrate(model, model._simulator().tables(x, y))
    _check_held_out(x, y)
    layers = [each for each in model._flatten_layers() if hasattr(each, "scale_variance")]
    if any(getattr(each, "stateful", False) for layer in layers for each in layer._flatten_layers()):
        raise ValueError("Calibrating would move a stateful layer's states. Calibrate a copy with `stateful=False`.")
    batches = list(batches_of(x, y))
    if not batches or len(batches[0]) < 2:
        raise ValueError("Calibration needs held-out inputs and targets, but the dataset does not give both.")
    held = _HeldOut(model, batches)
    if held.mixtures:
        return _calibrate_mixture(model, batches, held)
    return _calibrate_layer(model, batches, held)


class Calibration(keras.callbacks.Callback):
    """This callback runs `calibrate(model, x, y)` when training ends. List it after any that restores weights.

    Args:
        x: Held-out inputs (batch, ..., channels), or a batched dataset of inputs and targets.
        y: The targets, unless `x` is a dataset. NaN is not measured.

    Attributes:
        factor: What `calibrate` returned.

    Raises:
        ValueError: If there are no targets.

    Example:
        >>> callbacks = [kd.Calibration(u_test[None], y_test[None])]
    """

    def __init__(self, x: Any, y: Any = None) -> None:
        super().__init__()
        _check_held_out(x, y)  # a mistake shows now, and not after the training
        next(batches_of(x, y))
        self._data, self.factor = (x, y), np.ones(0)

    def on_train_end(self, logs: Any = None) -> None:
        """Calibrate the model on the held-out data."""
        self.factor = calibrate(self.model, *self._data)
