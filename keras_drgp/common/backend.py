"""The check that Keras runs on TensorFlow. It reads Keras's settings, since importing it may already fail."""

import contextlib
import json
import os
import sys
from pathlib import Path


def require_tensorflow() -> None:
    """Refuse any other backend, and say where it was chosen."""
    chosen, where = os.environ.get("KERAS_BACKEND"), "KERAS_BACKEND"
    if "keras" in sys.modules:
        chosen, where = sys.modules["keras"].config.backend(), "the Keras that is already imported"
    elif not chosen:
        file = Path(os.environ.get("KERAS_HOME", "~/.keras"), "keras.json").expanduser()
        with contextlib.suppress(OSError, ValueError):
            chosen, where = json.loads(file.read_text()).get("backend"), str(file)
    if chosen and chosen != "tensorflow":
        raise ImportError(
            f"keras-drgp is written in TensorFlow's float64 ops, but {where} selects the backend {chosen!r}. "
            "Set KERAS_BACKEND=tensorflow before Keras is imported."
        )
