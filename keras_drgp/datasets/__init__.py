"""Public records with their usual splits, and simulated systems that need no download."""

import hashlib
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from keras_drgp.common.checks import check_choice, check_count
from keras_drgp.datasets import sources, systems

__all__ = ["FIELD", "RECORDS", "SIMULATED", "WINDOWS", "Dataset", "load", "simulated"]

_VARIABLE = "KERAS_DRGP_DATA"
RECORDS = tuple(sources.PAPER)
FIELD = tuple(sources.FIELD)
SIMULATED = tuple(systems.SYSTEMS)
WINDOWS = {name: record.window for name, record in (sources.PAPER | sources.FIELD).items()}


class Dataset(NamedTuple):
    """A record's inputs and outputs, each (time, channels)."""

    u_train: np.ndarray
    y_train: np.ndarray
    u_test: np.ndarray
    y_test: np.ndarray


def _find(file: sources.File) -> Path:
    if folder := os.environ.get(_VARIABLE):
        places = [Path(folder).expanduser() / below / file.name for below in ("", "field")]
        path = next((place for place in places if place.is_file()), None)
        if path is None:
            raise FileNotFoundError(
                f"{_VARIABLE} is set, but there is no {places[0]}. Put {file.url} there, or unset {_VARIABLE}."
            )
        if hashlib.sha256(path.read_bytes()).hexdigest() != file.sha256:
            raise ValueError(f"{path} does not have the published file's hash. Replace it with {file.url}.")
        return path
    import pooch

    try:
        return Path(pooch.retrieve(file.url, file.sha256, fname=file.name, path=pooch.os_cache("keras-drgp")))
    except OSError as error:
        raise ConnectionError(
            f"Could not download {file.url} ({type(error).__name__}). Fetch it on another machine, put it "
            f"in a folder as {file.name}, and set {_VARIABLE} to that folder."
        ) from error


def _columns(file: sources.File, names: tuple[str, ...]) -> np.ndarray:
    """The named variables or columns of a file, (time, channels)."""
    path = _find(file)
    if path.suffix == ".mat":
        from scipy.io import loadmat

        content = loadmat(path, variable_names=names)
        return np.hstack([x if len(x) > x.shape[1] else x.T for x in map(content.get, names)]).astype(np.float64)
    import pandas as pd

    return pd.read_csv(path, comment="#", skipinitialspace=True)[list(names)].to_numpy(np.float64)


def load(name: str) -> Dataset:
    """One of the paper's `RECORDS` or of the `FIELD`'s, as (time, channels) arrays.

    The first `WINDOWS[name]` samples of the test part may set the state, through `history=`, and are not scored.
    Where that is 0, the test part follows the training part.

    Files are read from the folder in the environment variable KERAS_DRGP_DATA if that is set, and are otherwise
    downloaded once. docs/benchmarks.md has each record's units, and credits those who measured it.
    """
    check_choice("record", name, RECORDS + FIELD)
    record = (sources.PAPER | sources.FIELD)[name]
    parts = []
    for file, rows in (record.train, record.test):
        parts += [_columns(file, record.inputs)[rows].copy(), record.unit * _columns(file, record.outputs)[rows]]
    return Dataset(*parts)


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
