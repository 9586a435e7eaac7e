"""Makes Keras's own layers, wrappers, losses and metrics give the right number on moments, or an error.

Keras gives a tensor no way to refuse a consumer, so the first layer with a packed output wraps some of Keras's
methods, for the whole process. A call that involves no packed tensor gives what it gave before.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import keras
import tensorflow as tf

from keras_drgp.layers import callers
from keras_drgp.layers.packed import marks

Method = Callable[..., Any]


def _is_stock(thing: Any) -> bool:
    return str(getattr(thing, "__module__", "")).startswith("keras.")


def _takes_features(layer: Any) -> bool:
    """Tell whether a layer is one of Keras's own, or derives from one that computes something."""
    return any(
        _is_stock(each) and issubclass(each, keras.Layer) and each is not keras.Layer for each in type(layer).__mro__
    )


def _holds_gp(layer: Any, having: str = "reads_moments") -> bool:
    return any(getattr(each, having, False) for each in layer._flatten_layers())


def _outputs_of(layer: Any) -> list[Any]:
    """Return a functional model's symbolic outputs. A subclassed one may have anything under that name."""
    found = getattr(layer, "outputs", None)
    return [x for x in found if isinstance(x, keras.KerasTensor)] if isinstance(found, (list, tuple)) else []


def _traced_mark(function: Method, x: Any) -> marks.Mark | None:
    """Return what a function makes of a tensor's mark, found by tracing it."""
    found = []

    def probe(given: tf.Tensor) -> None:
        found.append(marks.of(function(marks.put(given, marks.of(x)))))

    try:
        tf.function(probe, autograph=False).get_concrete_function(tf.TensorSpec(x.shape, x.dtype))
    except Exception:  # it needs more than this tensor; the real call reports any true fault
        return None
    return found[0]


def _layer_call(call: Method) -> Method:
    def guarded(self: Any, *args: Any, **kwargs: Any) -> Any:
        inputs = [x for each in (*args, *kwargs.values()) for x in (each if type(each) in (list, tuple) else [each])]
        marked = next((x for x in inputs if marks.of(x)), None)
        wrapped = isinstance(self, (keras.layers.TimeDistributed, keras.layers.Bidirectional)) and _holds_gp(self)
        if marked is not None and wrapped and not self.built:
            for inner in self._flatten_layers(include_self=False, recursive=False):
                if getattr(inner, "moments_input", False) is None:
                    inner.moments_input = True
        carries = wrapped or isinstance(self, (keras.Model, keras.layers.Identity, keras.layers.Lambda))
        if marked is not None and _takes_features(self) and not carries:
            raise ValueError(
                f"Layer '{self.name}' ({type(self).__name__}) was given the means and variances of a GP layer, "
                "and would treat the variances as features. Put `keras_drgp.layers.Mean()` between them, or keep "
                "the variances with `keras_drgp.layers.Rescale`, `Add` or `Concatenate`."
            )
        outputs = call(self, *args, **kwargs)
        first = keras.tree.flatten(outputs)[0] if marked is not None or wrapped else None
        if isinstance(self, keras.Model):  # a nested model hands out new symbolic tensors
            for outer, inner in zip(keras.tree.flatten(outputs), _outputs_of(self), strict=False):
                marks.put(outer, marks.of(outer) or marks.of(inner))
            for each in filter(marks.is_shaped, keras.tree.flatten(outputs)):
                marks.is_moments(each)
        elif wrapped and not isinstance(self, keras.layers.Bidirectional):
            marks.put(first, marks.of(first) or _wrapped_mark(self.layer))
        elif wrapped:
            for each in keras.tree.flatten(outputs)[: 1 + (self.merge_mode is None)]:
                marks.put(each, _wrapped_mark(self.forward_layer))
        elif marked is not None and carries and marks.of(first) is None:
            marks.put(first, _traced_mark(self.call, marked))
        elif marked is not None and not carries:  # a layer of the user's own knows what it was given
            for each in (x for x in keras.tree.flatten(outputs) if not marks.is_shaped(x)):
                marks.clear(each)
        return outputs

    return guarded


def _wrapped_mark(layer: Any) -> marks.Mark | None:
    """Return the mark of what a wrapper's inner layer returns."""
    if hasattr(layer, "output_mark"):
        return layer.output_mark()
    return marks.of((_outputs_of(layer) or [None])[0])


def _loss_call(call: Method) -> Method:
    def guarded(self: Any, y_true: Any, y_pred: Any, *args: Any, **kwargs: Any) -> Any:
        if marks.is_moments(y_pred) and _is_stock(getattr(self, "fn", type(self))):
            raise ValueError(
                f"Loss '{self.name}' was given the means and variances of a GP layer. Compile with "
                "`keras_drgp.losses.GaussianNLL()`, or end the model with `keras_drgp.layers.Mean()`."
            )
        return call(self, y_true, y_pred, *args, **kwargs)

    return guarded


def _metric_update(update: Method) -> Method:
    """Make a stock metric score the means, and skip the steps that have a NaN among their targets."""

    def on_means(self: Any, y_true: Any, y_pred: Any, sample_weight: Any = None) -> Any:
        if not (marks.is_moments(y_pred) and _is_stock(getattr(self, "_fn", type(self)))):
            return update(self, y_true, y_pred, sample_weight)
        mean = tf.cast(y_pred[..., 0], self.dtype)
        y_true = tf.cast(y_true, self.dtype)
        y_true = y_true[..., None] if y_true.shape.rank < mean.shape.rank else y_true
        weights = tf.cast(~tf.reduce_any(tf.math.is_nan(y_true), -1), self.dtype)
        for factor in (sample_weight, getattr(y_pred, "_keras_mask", None)):
            if factor is not None:
                factor = tf.cast(factor, self.dtype)
                weights *= factor[(..., *[None] * (weights.shape.rank - factor.shape.rank))]
        y_true = tf.where(tf.math.is_nan(y_true), mean, y_true)
        y_true, mean = (tf.reshape(x, [-1, mean.shape[-1]]) for x in (y_true, mean))
        return update(self, y_true, mean, tf.reshape(weights, [-1]))

    return on_means


def _time_distributed_call(call: Method) -> Method:
    """Make `TimeDistributed` run all steps as one batch.

    Keras calls the inner layer once per step, and each call would add its losses.
    """

    def at_once(self: Any, inputs: Any, training: bool | None = None, mask: Any = None) -> Any:
        if not _holds_gp(self):
            return call(self, inputs, training=training, mask=mask)
        given = {"training": training} if self.layer._call_has_training_arg else {}
        if mask is not None and self.layer._call_has_mask_arg and mask.shape.rank > 2:
            given["mask"] = tf.reshape(mask, tf.concat([[-1], tf.shape(mask)[2:]], 0))
        flat = tf.reshape(inputs, tf.concat([[-1], tf.shape(inputs)[2:]], 0))
        found = self.layer(tf.ensure_shape(flat, [None, *inputs.shape[2:]]), **given)
        whole = tf.reshape(found, tf.concat([tf.shape(inputs)[:2], tf.shape(found)[1:]], 0))
        return marks.put(tf.ensure_shape(whole, [*inputs.shape[:2], *found.shape[1:]]), marks.of(found))

    return at_once


def _merged(layer: Any, found: Any, mend: Method) -> Any:
    """Return a `Bidirectional`'s output or its shape, mended if it wraps a GP layer."""
    if not getattr(layer.forward_layer, "packs", False) or layer.merge_mode in (None, "sum"):
        return found
    if layer.merge_mode == "mul":
        raise ValueError("The product of two GP layers is not Gaussian. Use merge_mode 'concat', 'sum', 'ave' or None.")
    return (mend(found[0]), *found[1:]) if layer.return_state else mend(found)


def _bidirectional_call(call: Method) -> Method:
    def mended(self: Any, *args: Any, **kwargs: Any) -> Any:
        def mend(x: tf.Tensor) -> tf.Tensor:
            return (
                x * tf.constant([1, 0.5, 0.5], x.dtype)
                if self.merge_mode == "ave"
                else tf.concat(tf.split(x, 2, -1), -2)
            )

        return _merged(self, call(self, *args, **kwargs), mend)

    return mended


def _bidirectional_shape(compute: Method) -> Method:
    def mended(self: Any, *args: Any, **kwargs: Any) -> Any:
        return _merged(self, compute(self, *args, **kwargs), lambda x: (*x[:-2], x[-2] * x[-1] // 3, 3))

    return mended


def _model_save(save: Method) -> Method:
    def guarded(self: Any, filepath: Any, *args: Any, **kwargs: Any) -> Any:
        if str(filepath).endswith((".h5", ".hdf5")) and _holds_gp(self, "packs"):
            raise ValueError(
                f"GP layers cannot be saved in the legacy HDF5 format, so '{filepath}' was not written. Use a name "
                "that ends in `.keras`, or `save_weights` with one that ends in `.weights.h5`."
            )
        return save(self, filepath, *args, **kwargs)

    return guarded


def _model_export(export: Method) -> Method:
    def guarded(self: Any, filepath: Any, format: str = "tf_saved_model", *args: Any, **kwargs: Any) -> Any:
        if format != "tf_saved_model" and _holds_gp(self):
            raise ValueError(f"Keras cannot export these layers as {format!r}. {callers.USE_ONNX}")
        return export(self, filepath, format, *args, **kwargs)

    return guarded


def _descendants(base: Any) -> Iterator[Any]:
    for each in base.__subclasses__():
        yield each
        yield from _descendants(each)


@functools.cache
def install() -> None:
    """Wrap Keras's methods, once."""
    scoring = [
        each
        for each in set(_descendants(keras.metrics.Metric))
        if each.__module__.startswith("keras.src.metrics") and "update_state" in vars(each)
        if "y_pred" in each.update_state.__code__.co_varnames
    ]
    for owner, name, wrap in (
        (keras.layers.Layer, "__call__", _layer_call),
        (keras.losses.Loss, "__call__", _loss_call),
        (keras.layers.TimeDistributed, "call", _time_distributed_call),
        (keras.layers.Bidirectional, "call", _bidirectional_call),
        (keras.layers.Bidirectional, "compute_output_shape", _bidirectional_shape),
        (keras.Model, "save", _model_save),
        (keras.Model, "export", _model_export),
        *((each, "update_state", _metric_update) for each in scoring),
    ):
        method = getattr(owner, name)
        # Under Keras's own name, AutoGraph leaves the wrapper alone just as it does the method.
        setattr(owner, name, functools.wraps(method)(wrap(method)))


def are_installed() -> bool:
    """Tell whether `install` has run."""
    return bool(install.cache_info().currsize)
