"""Quick checks of the files that a command reads and writes."""

import json
import os
import shutil
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from keras_drgp.cli.console import DEBUG
from keras_drgp.common import atomic, formats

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
    """Return a .keras file's description of its model, read without TensorFlow."""
    try:
        with zipfile.ZipFile(path) as archive:
            stored = json.loads(archive.read("config.json"))
            stored["config"].keys()
    except (zipfile.BadZipFile, KeyError, TypeError, AttributeError, json.JSONDecodeError):
        raise ValueError(f"'{path}' is not a .keras model. Make one with 'keras-drgp fit'.") from None
    return stored | {"config": formats.checked(stored["config"], "model")}


def fitted_config(path: str) -> dict[str, Any]:
    """Return the config of the fitted `DRGP` in a .keras file."""
    stored = model_file(path)
    if stored.get("class_name") != "DRGP" or not stored["config"]["channels"]:
        raise ValueError(f"{path} is not a fitted DRGP. Make one with 'keras-drgp fit'.")
    return dict(stored["config"])


def load_model(path: str) -> Any:
    """Load the model in a .keras file."""
    from keras_drgp.common.backend import require_tensorflow

    require_tensorflow()

    import keras

    try:
        return keras.saving.load_model(path)
    except (ValueError, TypeError, OSError, KeyError) as error:
        if os.environ.get(DEBUG):
            raise
        raise ValueError(
            f"'{path}' could not be loaded ({type(error).__name__}). It is damaged, has been renamed from .keras, or "
            f"holds layers that only your own code defines. {DEBUG}=1 shows Keras's whole message."
        ) from None


def keep_previous(path: str) -> None:
    """Copy a model that is about to be replaced to NAME.previous.keras, and say so."""
    if Path(path).exists():
        with atomic.writing(kept := Path(path).with_suffix(".previous.keras")) as scratch:
            shutil.copy2(path, scratch)
        print(f"{path} exists, and is replaced. The previous model is kept as {kept}.")
