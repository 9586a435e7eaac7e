"""Deep recurrent Gaussian processes for Keras 3: learn a dynamical system, and simulate it with error bars."""

import sys
from pathlib import Path

__version__ = "0.1.0"


def _started_as_command() -> bool:
    """Whether this import is the command line's own, which must answer before TensorFlow is loaded.

    Any other import loads everything, since `keras.saving.load_model` only finds classes that are registered.
    """
    program = (getattr(sys, "argv", None) or [""])[0]
    if program == "-m":  # Python is still looking for the module, whose name precedes the arguments
        return sys.orig_argv[-len(sys.argv)] == __name__
    return Path(program).stem == "keras-drgp"


if not _started_as_command():
    from keras_drgp.common.backend import require_tensorflow

    require_tensorflow()

    from keras_drgp import datasets, layers, losses, metrics, plots
    from keras_drgp.common.results import Simulation
    from keras_drgp.exports import export
    from keras_drgp.files import read_log
    from keras_drgp.layers.windowing import windows
    from keras_drgp.models.drgp import DRGP
    from keras_drgp.models.predicting import Calibration, calibrate, predict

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
