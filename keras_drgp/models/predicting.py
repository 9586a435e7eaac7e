"""The error bars of any Keras model that ends in a GP layer: getting them, and calibrating them."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from keras_drgp.common.correlation import effective_sample_size
from keras_drgp.common.results import Simulation
from keras_drgp.layers import callers, mixing, plain, tail, terms
from keras_drgp.layers.packed import marks
from keras_drgp.maths import mixture, monitor
from keras_drgp.models import learning, screening
from keras_drgp.select.calibration import Factors

_BATCH = 256
_GRAPH = "_keras_drgp_graph"


def moments_of(model: Any, output: Any) -> tuple[tf.Tensor, plain.Origin] | None:
    """Return the mean in an output that a model has just given with variances wanted, and its origin with the variance.

    It is None for an output without a variance.
    """
    if tf.is_tensor(output) and marks.is_moments(output):
        return output[..., 0], plain.Origin((), output[..., 1])
    if not (tf.is_tensor(output) or (isinstance(output, (list, tuple)) and len(output) == 2)):
        return None
    origin = tail.origin(model, output)
    return None if origin is None else (keras.tree.flatten(output)[0], origin)


class _Batch(NamedTuple):
    """This holds what a model gives for a batch. All but the last have the shape of its output."""

    mean: Any
    variance: Any
    seen: Any  # 0 where it is masked
    unit: Any  # of the last GP layer, that each entry comes from
    apart: Any  # for each mixture, innermost first, each member's distance from the mean


class _Graph:
    """This holds a model's traced function from a batch of inputs to a `_Batch`.

    Attributes:
        mixtures: The layers that `_Batch.apart` is about, once it has been called.
        units: Likewise, how many the last GP layer has.
    """

    def __init__(self, model: keras.Model) -> None:
        self._model, self._function = model, tf.function(self._moments, reduce_retracing=True, autograph=False)
        self._traced_with: list[Any] = []
        self.mixtures: list[Any] = []
        self.units = 0

    def _moments(self, inputs: Any) -> _Batch:
        with plain.variances_wanted(), terms.suppressed():
            output = self._model(list(inputs) if isinstance(inputs, tuple) else inputs)
            found = moments_of(self._model, output)
        if found is None:
            raise ValueError(
                "Error bars need a model whose one output comes straight from a GP layer, or from that through "
                f"{tail.NAMES}. Move any other layer below the last GP layer. A GP layer needs no `TimeDistributed`, "
                "and one that is adapted takes and gives your own units."
            )
        mean, origin = tf.cast(found[0], tf.float64), found[1]
        mask, seen = getattr(keras.tree.flatten(output)[0], "_keras_mask", None), tf.ones_like(mean)
        if mask is not None:
            seen *= tf.cast(mask, tf.float64)[(..., *[None] * (mean.shape.rank - mask.shape.rank))]
        unit, self.units = origin.units or (tail.units_of([], mean), mean.shape[-1])
        self.mixtures = [layer for layer, _ in origin.mixtures]
        return _Batch(mean, tf.cast(origin.variance, tf.float64), seen, unit, [x for _, x in origin.mixtures])

    def _baked_in(self) -> list[Any]:
        """Return what a graph does not read afresh: the layers, their variables and their plain attributes."""
        layers = self._model._flatten_layers()
        settings = [x for each in layers for x in vars(each).values() if isinstance(x, (tf.Tensor, str, int, float))]
        return [*layers, *self._model.weights, *settings]

    def is_current(self, model: keras.Model) -> bool:
        """Tell whether the graph still computes what this model does."""
        now = self._baked_in()
        return model is self._model and list(map(id, now)) == list(map(id, self._traced_with))

    def __call__(self, inputs: Any) -> _Batch:
        found = self._function(inputs)
        self._traced_with = self._baked_in()
        return _Batch._make(tf.nest.map_structure(np.asarray, found))


def _graph_of(model: keras.Model) -> _Graph:
    """Return a model's graph, which is kept on the model so that it is freed with it."""
    graph = vars(model).get(_GRAPH)
    if graph is None or not graph.is_current(model):
        graph = vars(model)[_GRAPH] = _Graph(model)
    return graph


def _batches(x: Any, y: Any = None, size: int = _BATCH) -> Iterator[tuple[Any, ...]]:
    """Yield batches of inputs, then perhaps targets, then perhaps weights."""
    if not isinstance(x, tf.data.Dataset):
        several = isinstance(x, (list, tuple)) and all(hasattr(each, "shape") for each in x)
        inputs = (
            keras.tree.map_structure(np.asarray, tuple(x) if several else x)
            if several or isinstance(x, dict)
            else np.asarray(x)
        )
        x = tf.data.Dataset.from_tensor_slices((inputs,) if y is None else (inputs, np.asarray(y))).batch(size)
    return (batch if isinstance(batch, tuple) else (batch,) for batch in x)


def _why_not_finite(model: keras.Model, inputs: Any) -> str:
    if not all(np.isfinite(each.numpy()).all() for each in model.weights if "float" in each.dtype):
        return "Some weights are not finite, so training has diverged. Train again, with Adam or a lower rate."
    given = (np.asarray(each) for each in keras.tree.flatten(inputs))
    if not all(np.isfinite(each).all() for each in given if each.dtype.kind == "f"):
        return "The inputs hold NaN or infinity. Fill those in, or mask them."
    return "They have overflowed. Check the inputs' units, and give the last layer a wider `dtype`."


def _not_finite(model: keras.Model, inputs: Any, found: _Batch) -> str | None:
    """Return what to say if a prediction that is not masked is not finite."""
    if not np.any((found.seen > 0) & ~(np.isfinite(found.mean) & np.isfinite(found.variance))):
        return None
    return f"Some predictions are NaN or infinite. {_why_not_finite(model, inputs)}"


def predict(model: keras.Model, x: Any, *, batch_size: int = _BATCH) -> Simulation:
    """Return a model's predictions with their error bars, whichever form of output its last GP layer has.

    The mean is that of `model.predict`. The variance passes through consecutive GP layers, also those that return
    only their mean; a stock layer between two of them drops what came before it. After the last, it passes through
    layers that only rescale or rearrange, such as `Rescaling`, `Normalization` and `Reshape`. It warns if a result is
    not finite.

    Args:
        model: A Keras model that ends in a GP layer, or in such layers after one.
        x: Its inputs (batch, ..., channels), or a batched dataset.
        batch_size: How many go through at a time.

    Returns:
        A `Simulation`, whose `mean`, `variance` and `interval()` have the shape (batch, ..., units).

    Raises:
        ValueError: If another layer or arithmetic follows the last GP layer.

    Example:
        >>> network = keras.Sequential([keras.Input((None, 1)), kd.layers.ModalGP(1)])
        >>> low, high = kd.predict(network, u[None, :20]).interval(0.95)
        >>> low.shape
        (1, 20, 1)
    """
    graph, parts, problem = _graph_of(model), [], None
    for inputs, *_ in _batches(x, None, batch_size):
        found = graph(inputs)
        parts.append(found[:2])
        problem = problem or _not_finite(model, inputs, found)
    if not parts:
        raise ValueError("There are no inputs to predict from.")
    if problem:
        warnings.warn(problem, stacklevel=2)
    mean, variance = map(np.concatenate, zip(*parts, strict=True))
    calibrated = any(np.any(each.numpy()) for each in model.weights if each.name == "log_calibration")
    if getattr(model, "loss", None) is not None and callers.loss_kind(model.loss) == "stock" and not calibrated:
        warnings.warn(
            "Only a squared error teaches a GP layer its noise. Set the error bars with `kd.calibrate`.", stacklevel=2
        )
    return Simulation(mean, variance)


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
        graph, means, errors, variances, apart = _graph_of(model), [], [], [], []
        for inputs, *given in batches:
            found = graph(inputs)
            if problem := _not_finite(model, inputs, found):
                raise ValueError(f"There is nothing to calibrate. {problem}")
            means.append(self._table(np.where(found.seen, found.mean, np.nan), found.unit, graph.units))
            errors.append(self._table(self._errors(found, *given), found.unit, graph.units))
            variances.append(self._table(found.variance, found.unit, graph.units))
            apart.append([np.stack([self._table(x, found.unit, graph.units) for x in each]) for each in found.apart])
        self.errors = np.concatenate(errors)
        if np.isnan(self.errors).all(0).any():
            raise ValueError("Calibration needs a measured target of every output, and predictions that are not NaN.")
        self.means, self.variance = np.concatenate(means), np.concatenate(variances)
        self.spikes = screening.wild(self.errors / np.sqrt(self.variance)) if spikes is None else spikes
        self.errors[self.spikes] = np.nan
        self.scaled = self.errors / np.sqrt(self.variance)
        self.mixtures = graph.mixtures
        self.of_members = [self.errors + np.concatenate(each, 1) for each in zip(*apart, strict=True)]

    @staticmethod
    def _errors(found: _Batch, targets: Any, weights: Any = 1.0) -> np.ndarray:
        shape = found.mean.shape
        if np.shape(targets) not in (shape, (*shape, 1), shape[:-1] if shape[-1] == 1 else shape):
            raise ValueError(f"The targets have shape {np.shape(targets)}, but the model's means have shape {shape}.")
        seen = (found.seen.T * np.asarray(weights).reshape(np.shape(weights)[: len(shape)]).T).T > 0
        errors = np.where(seen, found.mean - np.reshape(targets, shape), np.nan)
        if np.isinf(errors).any():
            raise ValueError("The targets hold infinity. Use NaN for a missing measurement.")
        return errors

    @staticmethod
    def _table(values: np.ndarray, unit: np.ndarray, units: int) -> np.ndarray:
        if np.any(np.bincount(unit.ravel(), minlength=units) != unit.size / units):
            raise ValueError("The model drops some outputs of its last GP layer, so they cannot be calibrated.")
        return np.asarray(values.ravel()[np.argsort(unit.ravel(), kind="stable")].reshape(units, -1).T)


def _may_hide_drift(held: _HeldOut) -> bool:
    """Tell whether a run shows so little that a `DRGP` would get its floor against drift.

    The swings are counted in the model's means, since those also cover the rows that have no targets.
    """
    independent = [effective_sample_size(each) for each in held.scaled.T]
    swings = np.array([effective_sample_size(each - np.nanmean(each)) for each in held.means.T])
    evidence = np.tile(independent, (len(monitor.HORIZONS), 1))  # a layer's one factor serves every horizon
    return bool(Factors(np.ones_like(evidence), evidence).floor(swings).any())


def _scale_variance(model: keras.Model, batches: list[tuple[Any, ...]], held: _HeldOut) -> np.ndarray:
    """Scale the last GP layer's variance. Which one is the last shows in the output, so each is tried."""
    factor = Factors.single(held.errors, lambda factor: factor * held.variance)
    layers = [each for each in model._flatten_layers() if hasattr(each, "scale_variance")]
    inner = {id(each) for layer in layers for each in layer._flatten_layers(include_self=False)}
    for layer in (each for each in reversed(layers) if id(each) not in inner):
        if getattr(layer, "units", len(factor)) == len(factor):
            layer.scale_variance(factor)
            after = _HeldOut(model, batches, held.spikes).scaled
            if np.allclose(after * np.sqrt(factor), held.scaled, rtol=1e-4, atol=1e-6, equal_nan=True):
                return factor
            layer.scale_variance(1 / factor)
    raise ValueError(
        "The model's variance does not come from one last GP layer, so there is no place for a calibration. End it "
        "in one, after which only `Rescale` or the `Add` of a plain tensor may follow. The variance of a `DRGP` that "
        "has several members or limits is not one factor's: calibrate it by itself, with `kd.calibrate(drgp, u, y)`."
    )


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
    For any other layer, it warns if the held-out data is too short to show how far the plant drifts.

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
    batches = list(_batches(x, y))
    if not batches or len(batches[0]) < 2:
        raise ValueError("Calibration needs held-out inputs and targets, but the dataset does not give both.")
    held = _HeldOut(model, batches)
    if held.mixtures:
        return _calibrate_mixture(model, batches, held)
    factor = _scale_variance(model, batches, held)
    if _may_hide_drift(held):
        warnings.warn(
            "On the held-out part, the errors are worth only a few independent ones, and the whole run holds only a "
            "few swings of the output. If the plant drifts, a single layer's intervals can then be far too narrow. "
            "Calibrate on a longer run, or use `HybridGP` or `DRGP`, whose members' disagreement widens theirs.",
            stacklevel=2,
        )
    return factor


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
        next(_batches(x, y))
        self._data, self.factor = (x, y), np.ones(0)

    def on_train_end(self, logs: Any = None) -> None:
        """Calibrate the model on the held-out data."""
        self.factor = calibrate(self.model, *self._data)
