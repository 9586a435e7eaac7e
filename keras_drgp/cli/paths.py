"""Quick checks of the files that a command reads and writes."""

import argparse
import json
import os
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from keras_drgp.cli.arguments import FILE_FLAGS
from keras_drgp.common import formats

PICTURES = (".png", ".pdf", ".svg")


def check_target(flag: str, path: str | Path, suffixes: Sequence[str], sources: Sequence[str] = ()) -> None:
    """Refuse now, rather than after the work, a file that cannot or must not be written."""
    target = Path(path)
    if target.suffix not in suffixes:
        raise ValueError(f"{flag} must end in {' or '.join(suffixes)}, but is '{path}'.")
    if any(target.exists() and Path(each).exists() and target.samefile(each) for each in sources):
        raise ValueError(f"{flag} would overwrite '{path}', which this command reads. Choose another name.")
    folder = next(parent for parent in target.absolute().parents if parent.exists())
    if target.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(f"{flag} '{path}' cannot be written. Choose a file in a folder that you may write to.")


def model_file(path: str) -> dict[str, Any]:
    """A .keras file's description of its model, read without TensorFlow."""
    try:
        with zipfile.ZipFile(path) as archive:
            stored = json.loads(archive.read("config.json"))
    except (zipfile.BadZipFile, KeyError, json.JSONDecodeError):
        raise ValueError(f"'{path}' is not a .keras model. Make one with 'keras-drgp fit'.") from None
    return stored | {"config": formats.checked(stored["config"], "model")}


def load_model(path: str) -> Any:
    """The model in a .keras file."""
    import keras

    import keras_drgp.losses
    import keras_drgp.metrics
    import keras_drgp.models.drgp  # noqa: F401  (these register the classes)

    return keras.saving.load_model(path)


def file_options(options: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `read_log` that the flags set."""
    time = True if options.time is None else options.time.lower() != "none" and options.time
    return {name: getattr(options, name) for name in FILE_FLAGS} | {"time": time}
