"""The collapsed REVARB bound of a whole stack and its gradient, on one replica or many."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_drgp.common.settings import CHUNK_SIZE
from keras_drgp.common.wiring import Architecture, Lags
from keras_drgp.identify.series import Series
from keras_drgp.maths import bound, gp, initial, tracing
from keras_drgp.maths.chunks import chunked_sum
from keras_drgp.maths.initial import Values, layer
from keras_drgp.maths.statistics import Inputs
from keras_drgp.training.cluster import Cluster, all_reduce


@functools.cache
def parameter_shapes(arch: Architecture) -> dict[str, tuple[int, ...]]:
    """Return the shape of every parameter of the collapsed bound, under names such as "0/phases"."""
    shapes: dict[str, tuple[int, ...]] = {}
    for index, stage in enumerate(arch.stages):
        points, scales = np.zeros((arch.num_features, stage.columns)), np.ones(stage.columns)
        values = initial.parameters(arch.spec, points, scales, stage.units, np.random.default_rng(0))
        shapes |= {f"{index}/{name}": value.shape for name, value in values.items()}
    return shapes


def _unflatten(arch: Architecture, vector: tf.Tensor) -> list[gp.Parameters]:
    shapes = parameter_shapes(arch)
    parts = tf.split(vector, [math.prod(shape) for shape in shapes.values()])
    values = {name: tf.reshape(part, shapes[name]) for name, part in zip(shapes, parts, strict=True)}
    return [layer(values, index) for index in range(len(arch.names))]


class Shard(NamedTuple):
    """A shard is one replica's stretch of time, which begins `lead` rows ahead of its first target."""

    start: Any
    u: Any
    y: Any  # zero where missing
    observed: Any
    is_target: Any


class _Graph(NamedTuple):
    """This holds all that decides the traced graph. The data and its length do not."""

    arch: Architecture
    per_step: bool
    gaps: bool
    chunk_size: int | None


def _piece_sums(graph: _Graph, vector: tf.Tensor, variance: tf.Tensor, *piece: tf.Tensor) -> list[tf.Tensor]:
    """Return the sums of every GP, in one list, over a stretch of rows."""
    arch = graph.arch
    mean, u, y, observed, is_target = piece
    rows = tf.cast(tf.where(is_target[arch.lead :])[:, 0], tf.int32) + arch.lead

    def lagged(values: tf.Tensor, columns: Lags) -> tf.Tensor:
        if values.shape[0] == 1:
            return tf.gather(values, columns.channels, axis=1)
        places = (rows[:, None] - columns.lags.astype(np.int32)) * values.shape[1] + columns.channels.astype(np.int32)
        return tf.gather(tf.reshape(values, [-1]), places)

    found: list[tf.Tensor] = []
    for index, (stage, p) in enumerate(zip(arch.stages, _unflatten(arch, vector), strict=True)):
        latent = arch.latent_columns(index)
        x = Inputs(lagged(u, arch.known.part(stage.known)), lagged(mean, latent), lagged(variance, latent))
        if stage.writes is not None:
            newest = arch.state.part(slice(stage.writes.start, stage.writes.start + stage.units))
            targets = lagged(mean, newest), lagged(variance, newest)
            found += bound.sums(arch.spec, p, x, *targets)
        else:
            mask = tf.gather(observed, rows) if graph.gaps else None
            found += bound.sums(arch.spec, p, x, tf.gather(y, rows), observed=mask)
    return found


def _shard_sums(graph: _Graph, shard: Shard, *point: tf.Tensor) -> list[tf.Tensor]:
    vector, mean, log_variance = point
    rows = slice(shard.start, shard.start + tf.shape(shard.y)[0])
    variance = tf.exp(log_variance[rows] if graph.per_step else log_variance)
    function = functools.partial(_piece_sums, graph)
    if graph.chunk_size is None:
        return function(vector, variance, mean[rows], *shard[1:])
    shared, series = ([vector], [variance, mean[rows]]) if graph.per_step else ([vector, variance], [mean[rows]])
    return chunked_sum(function, shared, series, graph.chunk_size, graph.arch.lead, fixed=shard[1:])


def _by_layer(sums: list[tf.Tensor]) -> list[bound.Sums]:
    size = len(bound.Sums._fields)
    return [bound.Sums(*sums[first : first + size]) for first in range(0, len(sums), size)]


def _terms(graph: _Graph, total: list[tf.Tensor], first: tf.Tensor, *point: tf.Tensor) -> tf.Tensor:
    vector, mean, log_variance = point
    layers = zip(_unflatten(graph.arch, vector), _by_layer(total), strict=True)
    terms = [bound.collapsed(graph.arch.spec, p, s) for p, s in layers]
    return tf.stack([*terms, bound.state_terms(mean, tf.exp(log_variance), first)])


def _bound_and_gradient(graph: _Graph, shard: Shard, first: tf.Tensor, *point: tf.Tensor) -> list[tf.Tensor]:
    """Return each GP's bound and the states' terms, then the gradient of their total."""

    def dense(gradients: list[Any]) -> list[tf.Tensor]:
        return [tf.convert_to_tensor(g) for g in gradients]

    zero = tf.UnconnectedGradients.ZERO
    with tf.GradientTape() as local_tape:
        local_tape.watch(point)
        local = _shard_sums(graph, shard, *point)
    total = [tf.stop_gradient(x) for x in all_reduce(local)]
    with tf.GradientTape() as tape:
        tape.watch([point, total])
        terms = _terms(graph, total, first, *point)
    direct, cotangents = tape.gradient(terms, [list(point), total], unconnected_gradients=zero)
    through_sums = all_reduce(dense(local_tape.gradient(local, list(point), cotangents)))
    return [terms, *(a + b for a, b in zip(dense(direct), through_sums, strict=True))]


def _best_weights(graph: _Graph, shard: Shard, first: tf.Tensor, *point: tf.Tensor) -> tuple[Any, ...]:
    """Return the bound's terms, and each GP's weights."""
    total = all_reduce(_shard_sums(graph, shard, *point))
    layers = zip(_unflatten(graph.arch, point[0]), _by_layer(total), strict=True)
    return _terms(graph, total, first, *point), [bound.best_weights(graph.arch.spec, p, s) for p, s in layers]


def _traced(function: Callable[..., Any], graph: _Graph, strategy: Any) -> Callable[..., Any]:
    """Trace once for every length, restart and model of this structure."""
    arch, cluster = graph.arch, Cluster(strategy)
    channels = arch.hidden_layers * arch.width
    size = sum(math.prod(shape) for shape in parameter_shapes(arch).values())

    def matrix(columns: int, rows: int | None = None) -> tf.TensorSpec:
        return tf.TensorSpec([rows, columns], tf.float64)

    outputs = matrix(arch.outputs)
    shard = Shard(tf.TensorSpec([], tf.int32), matrix(arch.inputs), outputs, outputs, tf.TensorSpec([None], bool))
    signature = [tf.TensorSpec([None], tf.int32), tf.TensorSpec([size], tf.float64), matrix(channels)]
    signature.append(matrix(channels, None if graph.per_step else 1))
    replica = functools.partial(function, graph)
    if strategy is None:
        return tf.function(replica, autograph=False).get_concrete_function(shard, *signature)
    each = tf.autograph.experimental.do_not_convert(lambda *arguments: replica(*arguments))
    return tf.function(lambda *arguments: cluster.run(each, *arguments), autograph=False)


class Objective:
    """An objective is the bound on one `Series`, as a function of a stack's values.

    The values are the parameters of `parameter_shapes`, with "state_mean" (N, hidden_layers · width) and
    "log_state_variance", which has N rows or, on the fast path, one.
    """

    def __init__(
        self, arch: Architecture, data: Series, chunk_size: int = CHUNK_SIZE, cluster: Cluster | None = None
    ) -> None:
        self.arch, self.data = arch, data
        self._cluster = cluster = cluster or Cluster()
        targets = len(data) - arch.lead
        edges = np.linspace(0, targets, cluster.size + 1).round().astype(np.int32)
        self._chunk_size = chunk_size if np.diff(edges).max() > chunk_size else None
        observed = ~np.isnan(data.y)
        self._gaps = not observed.all()
        arrays = (data.u, np.where(observed, data.y, 0.0), observed.astype(np.float64), data.age >= arch.lead)
        self._shard = cluster.distribute(
            lambda index: Shard(edges[index], *(x[edges[index] : edges[index + 1] + arch.lead] for x in arrays))
        )
        self._first = tf.constant(np.flatnonzero(data.age < arch.lead), tf.int32)

    def _call(self, function: Callable[..., Any], values: Values) -> Any:
        graph = _Graph(self.arch, len(values["log_state_variance"]) > 1, self._gaps, self._chunk_size)
        key = function, graph, self._cluster.strategy
        traced = tracing.cached(key, lambda: _traced(*key))
        vector = np.concatenate([values[name].ravel() for name in parameter_shapes(self.arch)])
        point = (vector, values["state_mean"], values["log_state_variance"])
        found = traced(self._shard, self._first, *map(tf.constant, point))
        return tf.nest.map_structure(lambda x: x.numpy(), found)

    def __call__(self, values: Values) -> tuple[np.ndarray, Values]:
        """Return the bound's terms (one for each GP, then the states'), and the gradient of their sum."""
        terms, vector, mean, log_variance = self._call(_bound_and_gradient, values)
        gradient, first = {"state_mean": mean, "log_state_variance": log_variance}, 0
        for name, shape in parameter_shapes(self.arch).items():
            gradient[name] = vector[first : first + math.prod(shape)].reshape(shape)
            first += math.prod(shape)
        return terms, gradient

    def with_weights(self, values: Values) -> Values:
        """Return the values with the best weights of each GP added, and the negative bound per sample as "loss"."""
        terms, best = self._call(_best_weights, values)
        found = values | {"loss": np.array(-terms.sum() / len(self.data))}
        for index, weights in enumerate(best):
            self.check(index, *weights.values())
            found |= {f"{index}/{name}": value for name, value in weights.items()}
        return found

    def check(self, index: int, *results: np.ndarray) -> None:
        """Name the GP whose results are not finite."""
        if not all(np.isfinite(result).all() for result in results):
            raise FloatingPointError(
                f"Layer '{self.arch.names[index]}' has no finite bound: its Cholesky factorisation failed even "
                "with added jitter. Try a larger `noise_variance` or fewer `num_features`."
            )
