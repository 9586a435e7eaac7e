"""keras-drgp simulate"""

import argparse
import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from keras_drgp.cli import paths, reading, report
from keras_drgp.common.results import Simulation
from keras_drgp.files import Log, writing


def _warm_up(options: argparse.Namespace, y: np.ndarray, horizon: int) -> int:
    """How many rows set the state: all that are measured if they stop early, or else two horizons."""
    measured = np.flatnonzero(~np.isnan(y).all(1))
    if options.warm_up is not None:
        return min(options.warm_up, len(y)) if len(measured) else 0
    if not len(measured) or measured[0] >= 2 * horizon:
        return 0
    stop = measured[-1] + 1
    return int(stop if len(y) - stop >= min(horizon, len(y) // 2) else min(2 * horizon, len(y) // 2))


def _simulated(options: argparse.Namespace, model: Any, log: Log, is_first: bool) -> tuple[Simulation, np.ndarray]:
    """One record's predictions, and which of them measurements just before had corrected."""
    u, y = log.u.to_numpy(), log.y.to_numpy()
    first = len(y) if options.filter or options.delay else _warm_up(options, y, model.settings.horizon)
    simulator = model._simulator()
    state = None
    if first or options.cold or not is_first:
        state = np.concatenate([simulator.mixture.cold(u[None])[0], simulator.fingerprint])
    if first:
        print(f"The measured outputs of the first {first} rows set the state; those rows are one-step predictions.")
    else:
        print("Going on from the end of the training record." if state is None else "Starting from an unknown state.")
    used = np.arange(len(y)) < first
    if options.input_variance is None or used.all():
        return model.filter(u, np.where(used[:, None], y, np.nan), state=state, delay=options.delay), used
    parts = [model.filter(u[:first], y[:first], state=state)] if first else []
    unsure = {"input_variance": options.input_variance, "input_correlation": options.input_correlation}
    return Simulation.join(
        [*parts, model.simulate(u[first:], state=parts[0].state if parts else state, **unsure)]
    ), used


def run(options: argparse.Namespace) -> None:
    """Simulate a file, and write the time, the means, the intervals and how each row came about."""
    paths.check_target("--out", options.out, writing.SUFFIXES, [options.file, options.model])
    logs = reading.for_model(options, False).logs
    model = paths.load_model(options.model)
    runs, marks = zip(*(_simulated(options, model, log, log is logs[0]) for log in logs), strict=True)
    result = dataclasses.replace(Simulation.join(runs), names=tuple(logs[0].y), index=None)
    y, corrected = np.concatenate([log.y for log in logs]), np.concatenate(marks)

    table = result.to_frame(options.level).drop(columns=[f"{name} variance" for name in logs[0].y])
    times = [] if logs[0].time is None else [pd.concat([log.time for log in logs], ignore_index=True)]
    kinds = pd.Series(np.where(corrected, "corrected", "simulated"), name="prediction")
    watched: list[pd.Series | pd.DataFrame] = []
    if options.monitor and result.novelty is not None:
        watched.append(pd.Series(result.novelty, name="novelty"))
    if options.monitor and result.drift is not None:
        watched.append(pd.DataFrame(result.drift, columns=[f"{name} drift" for name in logs[0].y]))
    writing.write_table(pd.concat([*times, table, kinds, *watched], axis=1), options.out)
    for rows, title in (
        (corrected, "corrected by the measurements before them, which flatters the model"),
        (~corrected, "simulated from the inputs alone"),
    ):
        if not np.isnan(y[rows]).all():
            print(f"\nThe {rows.sum()} rows that are {title}:")
            some = dataclasses.replace(result, mean=result.mean[rows], variance=result.variance[rows])
            report.print_scores({"DRGP": some}, y[rows], list(logs[0].y))
    print(f"Wrote {len(y)} rows to {options.out}")
