"""The seven records of Föll et al. (2019) with their splits, and simulated systems that need no download."""

import hashlib
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from keras_drgp import systems
from keras_drgp.spec import check_choice, check_count

__all__ = ["RECORDS", "SIMULATED", "Dataset", "load", "simulated"]

_COMMIT = "457f35ffd321cdfe9359d1df707fde9a32041c9c"
_URL = f"https://raw.githubusercontent.com/RomanFoell/DRGP-VSS/{_COMMIT}/matlab/data_raw/"
_VARIABLE = "KERAS_DRGP_DATA"
_SHA256 = {
    "drive": "47d0825678d854d8a1bbcfb0ad1188026b853f69beb2067ea00cfd88d13dc4ca",
    "dryer": "4f580b4759575a485ec7e6ef2c493ee431bb868d0f6adeb8710bc9d2899c7537",
    "ballbeam": "7f09e85204b5ab615cc865e311f9d95fb4ed2bc384eead949cce8b7f89a46c6c",
    "actuator": "fbd54f88e40cba7ed5049f658888c6063ffadebeb1d7567d68ea79fc1a573eb3",
    "damper": "970ffea9261c05fb738ad66f14628260e817f3de11c38d3c3867dc55c4791cd1",
    "power_load": "6ef8b771cc3f7c9f521add49b9181a1c474fe5445f7a8ff392971138777eefb5",
    "emission": "18ca10b36030991efbc2e872e45e0950c9eaeceab26c4419d4d7687164a4c4aa",
}
_SPLITS = {
    "drive": np.s_[:250, 250:],
    "dryer": np.s_[:500, 500:],
    "ballbeam": np.s_[:500, 500:],
    "actuator": np.s_[:512, 512:],
    "damper": np.s_[:2000, 2000:],
    "power_load": np.s_[0:28553:4, 28555::4],
    "emission": np.s_[:10000, 10000:],
}
RECORDS = tuple(_SHA256)
SIMULATED = tuple(systems.SYSTEMS)


class Dataset(NamedTuple):
    """A record's inputs and outputs, each (time, channels). The test part follows the training part."""

    u_train: np.ndarray
    y_train: np.ndarray
    u_test: np.ndarray
    y_test: np.ndarray


def _find(name: str) -> Path:
    file = f"{name}.mat"
    if folder := os.environ.get(_VARIABLE):
        path = Path(folder).expanduser() / file
        if not path.is_file():
            raise FileNotFoundError(
                f"{_VARIABLE} is set, but there is no {path}. Put {_URL}{file} there, or unset {_VARIABLE}."
            )
        if hashlib.sha256(path.read_bytes()).hexdigest() != _SHA256[name]:
            raise ValueError(f"{path} does not have the published file's hash. Replace it with {_URL}{file}.")
        return path
    import pooch

    try:
        return Path(pooch.retrieve(_URL + file, _SHA256[name], fname=file, path=pooch.os_cache("keras-drgp")))
    except OSError as error:
        raise ConnectionError(
            f"Could not download {_URL}{file} ({type(error).__name__}). Fetch it on another machine, put it "
            f"in a folder, and set {_VARIABLE} to that folder."
        ) from error


def load(name: str) -> Dataset:
    """One of `RECORDS`, in its own units, as (time, channels) arrays.

    It is read from the folder in the environment variable KERAS_DRGP_DATA if that is set, and is otherwise
    downloaded from the authors' repository once. docs/benchmarks.md credits those who measured each.
    """
    from scipy.io import loadmat

    check_choice("record", name, RECORDS)
    content = loadmat(_find(name))
    u, y = (content["u1"], content["z1"]) if name == "drive" else (content["X"].T, content["y"].T)
    return Dataset(*(np.array(x[part], np.float64) for part in _SPLITS[name] for x in (u, y)))


def simulated(name: str = "tanks", train: int = 500, test: int = 500, seed: int = 0) -> Dataset:
    """One of the `SIMULATED` systems under random inputs, with `train` and `test` noisy samples.

    "tanks" saturates, "servo" integrates, "spring" resonates, "pipe" has a delay, "valve" has direct
    feed-through, and "oven" has two inputs and two outputs. All arrays are (time, channels).
    """
    check_choice("system", name, SIMULATED)
    length = check_count("train", train) + check_count("test", test)
    u, y = systems.SYSTEMS[name](length, np.random.default_rng(seed))
    u, y = u.reshape(length, -1), y.reshape(length, -1)
    return Dataset(u[:train], y[:train], u[train:], y[train:])
