"""How a layer that returns only its mean still trains on the bound, and still has a variance to give.

The negative bound per sample, times twice the noise over the number of outputs, is the mean squared error, plus the
mean variance of the function, plus the KL terms weighed by that same factor. So a layer adds those two to a stock
`loss="mse"`. It never sees the targets, but the gradient that reaches its output is the error times a known factor,
and it keeps their running mean square as its noise, much as batch normalisation keeps its statistics.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import keras
import tensorflow as tf

_ORIGIN = "_keras_drgp_origin"
_OUTPUTS: contextvars.ContextVar[list[tf.Tensor] | None] = contextvars.ContextVar("outputs", default=None)
SQUARED_LOSSES = (None, "squared", "own")  # the kinds of loss whose gradient is taken for that of a squared error
_RATE = 0.05  # at which the noise follows each batch's errors


class Origin(NamedTuple):
    """An origin holds what a plain output knows of the GP layers that it came straight from."""

    layers: tuple[Any, ...]  # consecutive ones, the last of which made it
    variance: Any = None  # of a measurement, if variances are wanted
    handed_on: Any = None  # of the function alone, for the next GP layer
    mixtures: tuple[Any, ...] = ()  # each mixture in it, innermost first, with its members' distances from this mean
    units: Any = None  # after a tail, the layer's unit that each entry came from, and the number of those


def origin(tensor: Any) -> Origin | None:
    """Return the origin of a tensor, or of a pair's mean."""
    return getattr(tensor[0] if isinstance(tensor, (list, tuple)) else tensor, _ORIGIN, None)


def with_origin(tensor: tf.Tensor, found: Origin | None) -> tf.Tensor:
    """Attach an origin to a tensor, and return the tensor."""
    setattr(tensor, _ORIGIN, found)
    if (outputs := _OUTPUTS.get()) is not None:
        outputs.append(tensor)
    return tensor


@contextlib.contextmanager
def variances_wanted() -> Iterator[None]:
    """Make the layers that are called in this context leave their variances in their outputs' `Origin`."""
    token = _OUTPUTS.set([])
    try:
        yield
    finally:
        _OUTPUTS.reset(token)


def wants_variances() -> bool:
    """Tell whether this call is inside `variances_wanted`."""
    return _OUTPUTS.get() is not None


def latest() -> tf.Tensor:
    """Return the last output that a GP layer gave inside `variances_wanted`."""
    outputs = _OUTPUTS.get()
    assert outputs
    return outputs[-1]


def follow_errors(noise: Any, slopes: tf.Tensor, factor: tf.Tensor) -> None:
    """Move a `noise` variable (..., units) by the gradient of `factor` (units,) times a mean squared error.

    The gradient's last axes are the variable's. Steps that are masked or have no weight get none, and so do not count.
    """
    slopes = tf.reshape(tf.cast(slopes, tf.float64), [-1, *noise.shape])
    counts = tf.reduce_sum(tf.cast(slopes != 0, tf.float64), 0)
    errors = slopes * tf.reduce_sum(counts, -1, keepdims=True) / (2 * factor)
    squares, old = tf.reduce_sum(tf.square(errors), 0) / counts, tf.convert_to_tensor(noise)
    new = tf.where(old > 0, old + _RATE * (squares - old), squares)
    noise.assign(tf.where(tf.math.is_finite(new), new, old))


def learning_noise(mean: tf.Tensor, term: tf.Tensor, noise: Any, gain: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the mean (..., units) and a term of the loss as they are.

    Their gradients move the `noise` variable (units,).
    The term's gradient is whatever factor is on the whole loss, as under mixed precision or on several replicas.
    Each squared error counts `gain` (units,) times in that loss.
    """

    @tf.custom_gradient
    def watched(mean: tf.Tensor, term: tf.Tensor) -> tuple[Any, Callable[..., Any]]:
        def backward(d_mean: tf.Tensor, d_term: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            factor = tf.cast(d_term, tf.float64)
            follow_errors(noise, tf.convert_to_tensor(d_mean), tf.where(factor > 0, factor, 1) * gain)
            return d_mean, d_term

        return (tf.identity(mean), tf.identity(term)), backward

    return watched(mean, tf.cast(term, keras.config.floatx()))
