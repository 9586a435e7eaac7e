"""Models that run without this package: a SavedModel, ONNX, C, and a CasADi function."""

import importlib
from pathlib import Path
from typing import Any

from keras_drgp.common import atomic
from keras_drgp.common.checks import check_choice

FORMATS = {"tf_saved_model": "", "onnx": ".onnx", "c": ".c"}  # and the suffix of each


def export(model: Any, filepath: atomic.PathLike, *, overwrite: bool = False, format: str = "tf_saved_model") -> None:
    """Write a `DRGP`, or a Keras model with GP layers, whole or not at all.

    A SavedModel runs under stock TF Serving. For a Keras model, its signature `serving_default` takes `u`
    (batch, ..., channels) and returns `mean` and `variance`; a model that ends in a stock layer returns only `mean`.
    A chain of layers that can run one step at a time also gets `initial_state` and `step`, and can go to ONNX and C.

    Args:
        model: A fitted `DRGP`, or a built Keras model with one input and one output.
        filepath: For a SavedModel, a version folder such as "saved_models/oven/1", which may be a URL that
            `tf.io.gfile` reaches. Otherwise a name that ends in ".onnx" or ".c", which gets a ".h" beside it.
        overwrite: Whether to replace an export that is there.
        format: "tf_saved_model", "onnx" or "c".

    Raises:
        FileExistsError: If an export is there, and `overwrite` is not set.
        ValueError: For another format, or a model that this one cannot hold.
        ImportError: For ONNX without the `onnx` extra.

    Example:
        >>> kd.export(keras.Sequential([keras.Input((None, 1)), kd.layers.ModalGP(1)]), "hybrid.c", format="c")
    """
    from keras_drgp.exports import steps
    from keras_drgp.layers import callers

    if format in ("litert", "openvino"):
        raise ValueError(f"There is no export as {format!r}. {callers.USE_ONNX}")
    suffix = FORMATS[check_choice("format", format, FORMATS)]
    if not suffix:
        from keras_drgp.exports import saved_model

        return saved_model.export(model, filepath, overwrite)
    path = Path(filepath)
    if path.suffix != suffix or "://" in str(filepath):
        raise ValueError(f"An export as {format!r} needs a local name that ends in {suffix}, but got '{filepath}'.")
    for each in (path, *[path.with_suffix(".h")] * (format == "c")):
        if each.exists() and not overwrite:
            raise FileExistsError(f"'{each}' exists. Choose another name, or replace it with `overwrite=True`.")
    importlib.import_module(f"{__name__}.{format}").write(steps.of(model), path)
