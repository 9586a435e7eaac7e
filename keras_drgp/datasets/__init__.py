"""Public records with their usual splits, and simulated systems that need no download."""

from typing import NamedTuple

import numpy as np

from keras_drgp.common.checks import check_choice, check_count
from keras_drgp.datasets import more, sources, systems

__all__ = ["FIELD", "MORE", "RECORDS", "SIMULATED", "WINDOWS", "Dataset", "load", "simulated"]

RECORDS = tuple(sources.PAPER)
FIELD = tuple(sources.FIELD)
MORE = tuple(more.RECORDS)
SIMULATED = tuple(systems.SYSTEMS)
WINDOWS = {name: record.window for name, record in (sources.PAPER | sources.FIELD).items()}
WINDOWS |= {name: window for name, (_, window) in more.RECORDS.items()}


class Dataset(NamedTuple):
    """A dataset holds a record's inputs and outputs, each (time, channels).

    Attributes:
        u_train: The inputs to train on.
        y_train: Their outputs.
        u_test: The inputs to test on.
        y_test: Their outputs.

    Example:
        >>> u_train, y_train, u_later, y_later = kd.datasets.simulated("tanks")
    """

    u_train: np.ndarray
    y_train: np.ndarray
    u_test: np.ndarray
    y_test: np.ndarray


def _columns(file: sources.File, names: tuple[str, ...]) -> np.ndarray:
    """Return the named variables or columns of a file, (time, channels)."""
    path = sources.find(file)
    if path.suffix == ".mat":
        from scipy.io import loadmat

        content = loadmat(path, variable_names=names)
        return np.hstack([x if len(x) > x.shape[1] else x.T for x in map(content.get, names)]).astype(np.float64)
    import pandas as pd

    return pd.read_csv(path, comment="#", skipinitialspace=True)[list(names)].to_numpy(np.float64)


def load(name: str) -> Dataset:
    """Load one of the paper's `RECORDS`, the `FIELD`'s, or the `MORE` for development, as (time, channels) arrays.

    The first `WINDOWS[name]` samples of the test part may set the state, through `history=`, and are not scored.
    Where that is 0, the test part follows the training part.

    Files are read from the folder in the environment variable KERAS_DRGP_DATA if that is set, and are otherwise
    downloaded once. The manual's page on the records has their units, and credits those who measured them.

    Args:
        name: Of the record.

    Returns:
        A `Dataset`.

    Raises:
        ValueError: For an unknown name, or a file that is not the published one.
        OSError: If its file can be neither found nor downloaded.

    Example:
        >>> kd.datasets.load("drive").u_train.shape
        (250, 1)
    """
    check_choice("record", name, RECORDS + FIELD + MORE)
    if name in MORE:
        return Dataset(*(np.array(x, np.float64).reshape(len(x), -1) for x in more.RECORDS[name][0]()))
    record = (sources.PAPER | sources.FIELD)[name]
    parts = []
    for file, rows in (record.train, record.test):
        parts += [_columns(file, record.inputs)[rows].copy(), record.unit * _columns(file, record.outputs)[rows]]
    return Dataset(*parts)


def simulated(name: str = "tanks", train: int = 500, test: int = 500, seed: int = 0) -> Dataset:
    """Run one of the `SIMULATED` systems under random inputs, with noise on its outputs.

    "tanks" saturates, "servo" integrates, "spring" resonates, "pipe" has a delay, "valve" has direct
    feed-through, and "oven" has two inputs and two outputs. All arrays are (time, channels).

    Args:
        name: Of the system.
        train: The samples of the training part.
        test: Those of the test part, which follows it.
        seed: For the inputs and the noise.

    Returns:
        A `Dataset`.

    Raises:
        ValueError: For an unknown name.

    Example:
        >>> kd.datasets.simulated("oven", train=100).y_train.shape
        (100, 2)
    """
    check_choice("system", name, SIMULATED)
    length = check_count("train", train) + check_count("test", test)
    u, y = systems.SYSTEMS[name](length, np.random.default_rng(seed))
    u, y = u.reshape(length, -1), y.reshape(length, -1)
    return Dataset(u[:train], y[:train], u[train:], y[train:])
