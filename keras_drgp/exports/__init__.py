"""Models that run without this package: a SavedModel, ONNX, C, and a CasADi function."""

from pathlib import Path
from typing import Any

from keras_drgp.common import atomic
from keras_drgp.common.checks import check_choice

FORMATS = {"tf_saved_model": "", "onnx": ".onnx", "onnx_plain": ".onnx", "c": ".c"}  # and the suffix of each


def format_of(target: atomic.PathLike) -> str:
    """Return the format that a name's suffix asks for. A folder that is there holds SavedModels, whatever its name."""
    suffix = "" if Path(target).is_dir() else Path(target).suffix
    return next((name for name, own in FORMATS.items() if own == suffix), "tf_saved_model")


def export(model: Any, filepath: atomic.PathLike, *, overwrite: bool = False, format: str = "tf_saved_model") -> None:
    """Write a `DRGP`, or a Keras model with GP layers, whole or not at all.

    A SavedModel runs under stock TF Serving. For a Keras model, its signature `serving_default` takes `u`
    (batch, ..., channels), or several inputs by their names, and returns `mean` and, where `kd.predict` gives one,
    `variance`. A model that maps one series to another step by step also gets `initial_state` and `step`.
    ONNX and C take a model that can run one step at a time, or whose windows have a fixed length.

    Args:
        model: A fitted `DRGP`, or a built Keras model with one output.
        filepath: A name that ends in ".onnx", or in ".c", which gets a ".h" beside it. Anything else is a SavedModel's
            version folder, such as "saved_models/oven/1", which may be a URL that `tf.io.gfile` reaches.
        overwrite: Whether to replace an export that is there.
        format: With "onnx_plain", "onnx" or "c", a name that lacks its suffix is refused. Otherwise the suffix
            decides. "onnx_plain" has no optional inputs, which many runtimes refuse.

    Raises:
        FileExistsError: If an export is there, and `overwrite` is not set.
        ValueError: For another format, or a model that this one cannot hold.
        ImportError: For ONNX without the `onnx` extra.

    Example:
        >>> kd.export(keras.Sequential([keras.Input((None, 1)), kd.layers.ModalGP(1)]), "plant.c")
    """
    from keras_drgp.exports import steps
    from keras_drgp.layers import callers

    if format in ("litert", "openvino"):
        raise ValueError(f"There is no export as {format!r}. {callers.USE_ONNX}")
    if not FORMATS[check_choice("format", format, FORMATS)]:
        format = format_of(filepath)
    if not (suffix := FORMATS[format]):
        from keras_drgp.exports import saved_model

        return saved_model.export(model, filepath, overwrite)
    path = Path(filepath)
    if path.suffix != suffix or "://" in str(filepath):
        raise ValueError(f"An export as {format!r} needs a local name that ends in {suffix}, but got '{filepath}'.")
    for each in [path, path.with_suffix(".h")] if format == "c" else [path]:
        if each.exists() and not overwrite:
            raise FileExistsError(f"'{each}' exists. Choose another name, or replace it with `overwrite=True`.")
    if format == "c":
        from keras_drgp.exports import c

        c.write(steps.of(model), path)
    else:
        try:
            from keras_drgp.exports import onnx
        except ImportError as error:
            raise ImportError("An export as ONNX needs the `onnx` extra. Install it with: pip install onnx") from error

        onnx.write(steps.of(model), path, plain=format == "onnx_plain")
