"""keras-drgp simulate"""

import argparse
import dataclasses
import warnings
from typing import Any

import numpy as np
import pandas as pd

from keras_drgp.cli import paths, reading
from keras_drgp.common.results import Simulation
from keras_drgp.files import Log, writing
from keras_drgp.files.log import Options, Reading, read
from keras_drgp.files.stamps import DAY, TOLERANCE
from keras_drgp.files.table import MissingColumn

# These describe one file's layout, so they are dropped again for a file that cannot be read with them.
_LAYOUT = ("delimiter", "encoding", "header_row", "sheet")


def _attempts(options: argparse.Namespace, metadata: dict[str, Any]) -> list[Options]:
    """How the model's log was read, then less and less of that, always under what the flags say."""
    known = {name: value for name, value in metadata.get("reading", {}).items() if name in Options._fields}
    if metadata.get("time"):
        known["time"] = metadata["time"]
    dropped: list[tuple[str, ...]] = [(), _LAYOUT, (*_LAYOUT, "time"), (*_LAYOUT, "time", "resample")]
    return [Options(**{k: v for k, v in known.items() if k not in names} | reading.given(options)) for names in dropped]


def _first_reading(path: str, inputs: Any, outputs: Any, attempts: list[Options], required: bool) -> Reading:
    """A reading that found no clock is only taken where the model's own clock is not in the file."""
    errors: list[ValueError] = []
    for number, attempt in enumerate(attempts):
        if number == 2 and not isinstance(errors[-1], MissingColumn):
            break
        try:
            with warnings.catch_warnings(record=True) as caught:
                found = read(path, inputs, outputs, attempt, required)
        except ValueError as error:
            errors.append(error)
            continue
        for warning in caught:
            warnings.warn(warning.message, stacklevel=2)
        return found
    raise errors[0] if len(errors) == 2 else errors[-1]


def _read(options: argparse.Namespace, config: dict[str, Any]) -> Reading:
    """The columns that the model remembers, unless the flags name others."""
    metadata, (count_u, count_y) = config["metadata"], config["channels"]
    inputs, outputs = options.input or config["columns"][0], options.output or config["columns"][1]
    if count_u and not inputs:
        raise ValueError(f"{options.model} was fitted on arrays without names. Name its {count_u} inputs with --input.")
    inputs, outputs = inputs or [], outputs or [f"output {index + 1}" for index in range(count_y)]
    found = _first_reading(options.file, inputs, outputs, _attempts(options, metadata), bool(options.output))
    log, step = found.logs[0], metadata.get("step")
    if [log.u.shape[1], log.y.shape[1]] != config["channels"]:
        raise ValueError(
            f"{options.model} has {count_u} inputs and {count_y} outputs, but the flags give {log.u.shape[1]} and "
            f"{log.y.shape[1]}."
        )
    # Where either unit is unknown, as it is in format 1, the two columns may simply share one.
    own_unit, unit = metadata.get("reading", {}).get("unit"), found.unit
    units = [1.0] if own_unit and unit else [1.0, (unit or 1) / (own_unit or 1), *[DAY] * ("reading" not in metadata)]
    if step and log.step and all(abs(log.step / (step * each) - 1) > TOLERANCE for each in units):
        raise ValueError(
            f"{options.file} is sampled every {log.step:g}, but the model was fitted at {step:g}. If both are in the "
            f"same unit, use --resample {step / (unit or 1):g}; if only the unit differs, --time none."
        )
    return found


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
    first, simulator = _warm_up(options, y, model.settings.horizon), model._simulator()
    state = None
    if first or options.cold or not is_first:
        state = np.concatenate([simulator.mixture.cold(u[None])[0], simulator.fingerprint])
    if first:
        print(f"The measured outputs of the first {first} rows set the state; those rows are one-step predictions.")
    else:
        print("Going on from the end of the training record." if state is None else "Starting from an unknown state.")
    used = np.arange(len(y)) < first
    return model.filter(u, np.where(used[:, None], y, np.nan), state=state), used


def run(options: argparse.Namespace) -> None:
    """Simulate a file, and write the time, the means, the intervals and how each row came about."""
    paths.check_target("--out", options.out, writing.SUFFIXES, [options.file, options.model])
    stored = paths.model_file(options.model)
    if stored.get("class_name") != "DRGP" or not stored["config"]["channels"]:
        raise ValueError(f"{options.model} is not a fitted DRGP. Make one with 'keras-drgp fit'.")
    found = _read(options, stored["config"])
    print(reading.describe(options.file, found), flush=True)
    model, logs = paths.load_model(options.model), found.logs
    runs, marks = zip(*(_simulated(options, model, log, log is logs[0]) for log in logs), strict=True)
    result = dataclasses.replace(Simulation.join(runs), names=tuple(logs[0].y), index=None)
    y, corrected = np.concatenate([log.y for log in logs]), np.concatenate(marks)

    table = result.to_frame(options.level).drop(columns=[f"{name} variance" for name in logs[0].y])
    times = [] if logs[0].time is None else [pd.concat([log.time for log in logs], ignore_index=True)]
    kinds = pd.Series(np.where(corrected, "corrected", "simulated"), name="prediction")
    writing.write_table(pd.concat([*times, table, kinds], axis=1), options.out)
    for rows, title in (
        (corrected, "corrected by the measurements before them, which flatters the model"),
        (~corrected, "simulated from the inputs alone"),
    ):
        if not np.isnan(y[rows]).all():
            from keras_drgp.cli import report

            print(f"\nThe {rows.sum()} rows that are {title}:")
            report.print_scores(
                {"DRGP": Simulation(result.mean[rows], result.variance[rows])}, y[rows], list(logs[0].y)
            )
    print(f"Wrote {len(y)} rows to {options.out}")
