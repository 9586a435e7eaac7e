"""Deep recurrent Gaussian processes for Keras 3: learn a dynamical system, and simulate it with error bars."""

import importlib.util
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from keras_drgp.common import backend, registry

if TYPE_CHECKING:
    from keras_drgp import datasets, layers, losses, metrics, plots
    from keras_drgp.common.results import Simulation
    from keras_drgp.exports import export
    from keras_drgp.files import read_log
    from keras_drgp.layers.windowing import windows
    from keras_drgp.models.calibrating import Calibration, calibrate
    from keras_drgp.models.drgp import DRGP
    from keras_drgp.models.predicting import predict

__version__ = "0.1.0"

# Each name is imported when it is first used, so that reading a log does not load TensorFlow.
_HOMES = {
    "DRGP": "models.drgp",
    "Calibration": "models.calibrating",
    "Simulation": "common.results",
    "calibrate": "models.calibrating",
    "export": "exports",
    "predict": "models.predicting",
    "read_log": "files",
    "windows": "layers.windowing",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name.isidentifier() and not name.startswith("_") and importlib.util.find_spec(f"{__name__}.{name}"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def _started_as_command() -> bool:
    """Tell whether this import is the command line's own, which reports a wrong backend in its own way."""
    program = (getattr(sys, "argv", None) or [""])[0]
    if program == "-m":  # Python is still looking for the module, whose name precedes the arguments
        return sys.orig_argv[-len(sys.argv)] == __name__
    return Path(program).stem == "keras-drgp"


if not _started_as_command():
    backend.require_tensorflow()
registry.register()

__all__ = [
    "DRGP",
    "Calibration",
    "Simulation",
    "calibrate",
    "datasets",
    "export",
    "layers",
    "losses",
    "metrics",
    "plots",
    "predict",
    "read_log",
    "windows",
]
