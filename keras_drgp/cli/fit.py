"""keras-drgp fit"""

import argparse
import dataclasses
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from keras_drgp.cli import paths, reading
from keras_drgp.cli.arguments import MODEL_FLAGS
from keras_drgp.cli.console import Result
from keras_drgp.common import records
from keras_drgp.common.backend import require_tensorflow
from keras_drgp.common.clock import Times, Timing
from keras_drgp.common.limits import Limits
from keras_drgp.common.results import Simulation
from keras_drgp.common.settings import Settings
from keras_drgp.files import Log
from keras_drgp.files.log import read
from keras_drgp.files.stamps import TOLERANCE

_CONTEXT = 500  # measured samples that set the state ahead of a held-out end


def _trained(length: int, holdout: float) -> int:
    return length - int(np.ceil(holdout * length))


def _read(options: argparse.Namespace, horizon: int) -> tuple[list[Log], list[str], float | None]:
    """Return the records, a line on each file, and the seconds in a unit of --resample."""
    logs: list[Log] = []
    lines: list[str] = []
    units: list[float | None] = []
    for path in options.files:
        step = logs[0].step if logs else None
        found = read(path, options.input, options.output, reading.with_defaults(reading.given(options)), step=step)
        long = [log for log in reading.on_their_clocks(found) if _trained(len(log.y), options.holdout) > horizon]
        if not long:
            length = max(len(log.y) for log in found.logs)
            raise ValueError(
                f"{path} is too short: {_trained(length, options.holdout)} of its {length} rows are left to train on, "
                f"and the horizon is {horizon}. Lower --horizon or --holdout."
            )
        if short := len(found.logs) - len(long):
            warnings.warn(
                f"{path}: {short} of its records are shorter than the horizon, and are left out.", stacklevel=2
            )
        first, log = (logs or long)[0], long[0]
        if first.step and log.step and abs(log.step / first.step - 1) > TOLERANCE:
            raise ValueError(
                f"{path} is sampled every {log.step:g}, but {options.files[0]} every {first.step:g}. "
                "Give both one step with --resample."
            )
        if (log.u.shape[1], log.y.shape[1]) != (first.u.shape[1], first.y.shape[1]):
            raise ValueError(f"{path} and {options.files[0]} give different numbers of columns.")
        for log in long:
            log.u.columns, log.y.columns = first.u.columns, first.y.columns
        logs, lines, units = logs + long, [*lines, reading.describe(path, found)], [*units, found.unit]
    for name in logs[0].y:
        if all(log.y[name].isna().all() for log in logs):
            raise ValueError(f"output column {name!r} has no values. Leave it out.")
    return logs, lines, units[0]


def _timing(logs: list[Log], ends: list[int], unit: float | None) -> Timing:
    """Return the clock of a model that has learned each record up to its end, and goes on from the last row."""
    timing, last = Timing.from_seconds(logs[0].step if unit else None), Times.of(logs[-1].y.index)
    for log, end in zip(logs, ends, strict=True):
        timing = timing.after(Times.of(log.y.index[:end]))
    return timing if last is None else timing._replace(end=last.last, frequency=last.frequency)


def _fit(
    options: argparse.Namespace, settings: Settings, logs: list[Log], unit: float | None, ends: list[int], stage: str
) -> Any:
    from keras_drgp.models.drgp import DRGP

    model = DRGP(**dataclasses.asdict(settings), limits=options.limits, name="drgp")
    how = reading.given(options) | {"unit": unit}
    model.metadata.update(time=None if logs[0].time is None else logs[0].time.name, step=logs[0].step, reading=how)
    u, y = (
        [getattr(log, part).reset_index(drop=True)[:end] for log, end in zip(logs, ends, strict=True)] for part in "uy"
    )
    model.fit(u, y, time_limit=options.time_limit, checkpoint=options.checkpoint and Path(options.checkpoint) / stage)
    model._about.timing = _timing(logs, ends, unit)
    return model


def _rivals(
    options: argparse.Namespace, model: Any, train: records.Records, held: records.Records
) -> dict[str, Simulation]:
    """Simulate the held-out ends with the model and with its rivals."""
    from keras_drgp import baselines

    runs = [
        model.simulate(later, history=(u[-_CONTEXT:], y[-_CONTEXT:]))
        for u, y, later in zip(*train, held.u, strict=True)
    ]
    results = {"DRGP": runs, "mean": baselines.mean(train, held.u)}
    results["ARX"] = baselines.arx(train, held.u, model.settings.horizon)
    if options.lstm:
        print("Training the LSTM", flush=True)
        results["LSTM"] = baselines.network(train, held.u)
    return {name: Simulation.join(each) for name, each in results.items()}


def _shown(logs: list[Log], firsts: list[int]) -> Log:
    """Join the records from these rows on into one."""
    parts = ([getattr(log, name) for log in logs] for name in ("u", "y", "time"))
    u, y, time = (
        None if any(x is None for x in each) else pd.concat([x.iloc[at:] for x, at in zip(each, firsts, strict=True)])
        for each in parts
    )
    return Log(u, y, time, logs[0].step)


def run(options: argparse.Namespace) -> Result:
    """Fit, save, score and draw."""
    picture = options.report or Path(options.model).with_suffix(".png")
    paths.check_target("--model", options.model, [".keras"], options.files)
    paths.check_target("--report", picture, paths.PICTURES, options.files)
    settings = Settings(**{name: value for name in MODEL_FLAGS if (value := getattr(options, name)) is not None})
    options.limits = options.limits and list(map(tuple, options.limits))
    if options.lstm and not (options.input and options.holdout):
        raise ValueError("--lstm needs at least one --input, and a --holdout to be scored on.")
    require_tensorflow()
    logs, lines, unit = _read(options, settings.horizon)
    Limits.of(options.limits, logs[0].y.shape[1]).check(np.concatenate([log.y for log in logs]), tuple(logs[0].y))
    whole = records.pairs([log.u.to_numpy() for log in logs], [log.y.to_numpy() for log in logs])
    ends = [_trained(len(y), options.holdout) for y in whole.y]
    train = records.Records(*([x[:end] for x, end in zip(part, ends, strict=True)] for part in whole))
    held = records.Records(*([x[end:] for x, end in zip(part, ends, strict=True)] for part in whole))
    records.check_trainable(train, settings.horizon)
    if options.holdout and np.isnan(np.concatenate(held.y)).all():
        raise ValueError("the held-out end has no measured outputs. Raise --holdout, or set it to 0.")
    print(*lines, f"Inputs {list(logs[0].u)}, outputs {list(logs[0].y)}. Loading TensorFlow.", sep="\n", flush=True)

    model = _fit(options, settings, logs, unit, ends, "scored")
    if options.holdout:  # the saved model goes on from the end of the log, not from the split
        simulator = model._simulator()
        last = simulator.measured(held.u[-1], held.y[-1])
        end = simulator.run(last.u, last.y, simulator.mixture.continuing(last.u[None])).state
        model._set({"end_state": end[0]})
    paths.keep_previous(options.model)
    model.save(options.model)

    from keras_drgp.cli import figures, report

    scores, verdict = {}, ["Nothing was held out, so there is no verdict: the figure shows training data."]
    if options.holdout:
        results, shown = _rivals(options, model, train, held), _shown(logs, ends)
        print(f"\nFree simulation of the {len(shown.y)} held-out samples:")
        scores = report.print_scores(results, shown.y.to_numpy(), model.output_names)
        verdict = report.verdict(results, shown.y, not any(each.arch.num_features for each in model.members))
    else:
        first = max(len(whole.y[-1]) - 2000, settings.horizon)
        u, y, shown = whole.u[-1], whole.y[-1], _shown(logs[-1:], [first])
        results = {"DRGP": model.simulate(u[first:], history=(u[:first][-_CONTEXT:], y[:first][-_CONTEXT:]))}
    figures.save(figures.draw(model, results, shown, "Held-out end" if options.holdout else "Training data"), picture)
    if options.refit and options.holdout:
        _fit(options, settings, logs, unit, [len(y) for y in whole.y], "all").save(options.model)
    print(f"Saved {options.model} and {picture}", *verdict, sep="\n")
    return {"model": options.model, "report": picture, "scores": scores, "verdict": verdict}
