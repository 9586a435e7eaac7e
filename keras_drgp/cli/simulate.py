"""keras-drgp simulate"""

import argparse
import dataclasses
import warnings
from typing import Any

import numpy as np
import pandas as pd

from keras_drgp.cli import paths, reading, report
from keras_drgp.cli.console import Result
from keras_drgp.common.results import Roots, Simulation
from keras_drgp.files import Log, writing


def _warm_up(options: argparse.Namespace, y: np.ndarray, horizon: int) -> int:
    """Count the rows that set the state: all that are measured if they stop early, or else two horizons."""
    measured = np.flatnonzero(~np.isnan(y).all(1))
    if options.warm_up is not None:
        return min(options.warm_up, len(y)) if len(measured) else 0
    if not len(measured) or measured[0] >= 2 * horizon:
        return 0
    stop = measured[-1] + 1
    return int(stop if len(y) - stop >= min(horizon, len(y) // 2) else min(2 * horizon, len(y) // 2))


def _simulated(options: argparse.Namespace, model: Any, log: Log, is_first: bool) -> tuple[Simulation, np.ndarray]:
    """Return one record's predictions, and which of them measurements just before had corrected."""
    (u, y), simulator = reading.by_position(log), model._simulator()
    record = simulator.measured(u, y)
    first = len(y) if options.filter or options.delay else _warm_up(options, record.y, model.settings.horizon)
    goes_on = is_first and not options.cold
    if first:
        dated = record.times is not None and simulator.timing.end is not None
        goes_on = goes_on and (dated or (options.filter and not options.delay)) and simulator.seems_to_follow(record)
    elif goes_on and not simulator.timing.follows(simulator.timing.end, record.times):
        warnings.warn(
            "The file does not begin where the training ended, but is simulated as if it did. Put measured outputs in "
            "its first rows, or use --cold.",
            stacklevel=2,
        )
    start = simulator.mixture.continuing if goes_on else simulator.mixture.cold
    state = np.concatenate([start(record.u[None])[0], simulator.fingerprint])
    print("Going on from the end of the training record." if goes_on else "Starting from an unknown state.")
    if first:
        print(f"The measured outputs of the first {first} rows set the state; those rows are one-step predictions.")
    used = np.arange(len(y)) < first
    if options.input_variance is None or used.all():
        return model.filter(u, np.where(used[:, None], y, np.nan), state=state, delay=options.delay), used
    parts = [model.filter(u.iloc[:first], y.iloc[:first], state=state)] if first else []
    unsure = {"input_variance": options.input_variance, "input_correlation": options.input_correlation}
    return Simulation.join(
        [*parts, model.simulate(u.iloc[first:], state=parts[0].state if parts else state, **unsure)]
    ), used


def run(options: argparse.Namespace) -> Result:
    """Simulate a file, and write the time, the means, the intervals and how each row came about."""
    paths.check_target("--out", options.out, writing.SUFFIXES, [options.file, options.model])
    logs = reading.on_their_clocks(reading.for_model(options, False))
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
    scores = {}
    for kind, rows, title in (
        ("corrected", corrected, "corrected by the measurements before them, which flatters the model"),
        ("simulated", ~corrected, "simulated from the inputs alone"),
    ):
        if not np.isnan(y[rows]).all():
            print(f"\nThe {rows.sum()} rows that are {title}:")
            some = dataclasses.replace(result, **Roots.of(result).at(rows).fields())
            scores[kind] = report.print_scores({"DRGP": some}, y[rows], list(logs[0].y))
    print(f"Wrote {len(y)} rows to {options.out}")
    largest = {name: x if x is None else x.max() for name, x in (("novelty", result.novelty), ("drift", result.drift))}
    return {"rows": len(y), "scores": scores, **largest, "out": options.out}
