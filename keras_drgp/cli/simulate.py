"""keras-drgp simulate"""

import argparse
import contextlib
from typing import Any

import numpy as np
import pandas as pd

from keras_drgp.cli import paths
from keras_drgp.common.results import Simulation
from keras_drgp.files import Log, read_log, writing
from keras_drgp.files.clock import TOLERANCE
from keras_drgp.files.table import MissingColumn


def _read(options: argparse.Namespace, config: dict[str, Any]) -> Log:
    """The columns that the model remembers, unless the flags name others."""
    inputs, outputs = options.input or config["columns"][0], options.output or config["columns"][1]
    count_u, count_y = config["channels"]
    if count_u and not inputs:
        raise ValueError(f"{options.model} was fitted on arrays without names. Name its {count_u} inputs with --input.")
    inputs, outputs = inputs or [], outputs or [f"output {index + 1}" for index in range(count_y)]
    keywords: dict[str, Any] = paths.file_options(options) | {"require_outputs": bool(options.output)}
    log = None
    if options.time is None and (remembered := config["metadata"].get("time")):
        with contextlib.suppress(MissingColumn):  # the new file need not have the time column of the old one
            log = read_log(options.file, inputs, outputs, **keywords | {"time": remembered})
    log = log or read_log(options.file, inputs, outputs, **keywords)
    if [log.u.shape[1], log.y.shape[1]] != config["channels"]:
        raise ValueError(
            f"{options.model} has {count_u} inputs and {count_y} outputs, but the flags give {log.u.shape[1]} and "
            f"{log.y.shape[1]}."
        )
    step = config["metadata"].get("step")
    if step and log.step and abs(log.step / step - 1) > TOLERANCE:
        raise ValueError(
            f"{options.file} is sampled every {log.step:g}, but the model was fitted at {step:g}. Use "
            f"--resample {step:g}, or --time none if only the unit differs."
        )
    return log


def _warm_up(options: argparse.Namespace, y: np.ndarray, horizon: int) -> int:
    """How many rows set the state: all that are measured if they stop early, or else two horizons."""
    measured = np.flatnonzero(~np.isnan(y).all(1))
    if options.warm_up is not None:
        return min(options.warm_up, len(y)) if len(measured) else 0
    if not len(measured) or measured[0] >= 2 * horizon:
        return 0
    stop = measured[-1] + 1
    return int(stop if len(y) - stop >= min(horizon, len(y) // 2) else min(2 * horizon, len(y) // 2))


def run(options: argparse.Namespace) -> None:
    """Simulate a file, and write the time, the means and the intervals."""
    paths.check_target("--out", options.out, writing.SUFFIXES, [options.file, options.model])
    stored = paths.model_file(options.model)
    if stored["class_name"] != "DRGP" or not stored["config"]["channels"]:
        raise ValueError(f"{options.model} is not a fitted DRGP. Make one with 'keras-drgp fit'.")
    log = _read(options, stored["config"])
    u, y = log.u.to_numpy(), log.y.to_numpy()
    first = _warm_up(options, y, stored["config"]["horizon"])

    model, used = paths.load_model(options.model), np.where(np.arange(len(y))[:, None] < first, y, np.nan)
    unknown = (u[:1], np.full_like(y[:1], np.nan))
    found = model.filter(u, used, history=unknown if first or options.cold else None)
    if first:
        print(f"The measured outputs of the first {first} rows set the state; those rows are one-step predictions.")
    else:
        print("Starting from an unknown state." if options.cold else "Going on from the end of the training record.")

    columns = [] if log.time is None else [log.time]
    low, high = found.interval(options.level)
    for index, name in enumerate(log.y):
        parts = {"mean": found.mean, "low": low, "high": high}
        columns += [pd.Series(values[:, index], name=f"{name} {part}") for part, values in parts.items()]
    writing.write_table(pd.concat(columns, axis=1), options.out)
    if not np.isnan(y[first:]).all():
        from keras_drgp.cli import report

        report.print_scores({"DRGP": Simulation(found.mean[first:], found.variance[first:])}, y[first:], list(log.y))
    print(f"Wrote {len(y)} rows to {options.out}")
