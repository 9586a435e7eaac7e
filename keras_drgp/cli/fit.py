"""keras-drgp fit"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from keras_drgp.cli import paths
from keras_drgp.cli.arguments import MODEL_FLAGS
from keras_drgp.common import records
from keras_drgp.common.results import Simulation
from keras_drgp.common.spec import Spec
from keras_drgp.files import Log, read_log
from keras_drgp.files.clock import TOLERANCE


def _read(options: argparse.Namespace) -> list[Log]:
    logs = [read_log(path, options.input, options.output, **paths.file_options(options)) for path in options.files]
    first = logs[0]
    for path, log in zip(options.files, logs, strict=True):
        if first.step and log.step and abs(log.step / first.step - 1) > TOLERANCE:
            raise ValueError(
                f"{path} is sampled every {log.step:g}, but {options.files[0]} every {first.step:g}. "
                "Give both one step with --resample."
            )
        if (log.u.shape[1], log.y.shape[1]) != (first.u.shape[1], first.y.shape[1]):
            raise ValueError(f"{path} and {options.files[0]} give different numbers of columns.")
        log.u.columns, log.y.columns = first.u.columns, first.y.columns
    for name in first.y:
        if all(log.y[name].isna().all() for log in logs):
            raise ValueError(f"output column {name!r} has no values. Leave it out.")
    return logs


def _fit(options: argparse.Namespace, logs: list[Log], ends: list[int], stage: str) -> Any:
    from keras_drgp.models.drgp import DRGP

    model = DRGP(**{name: value for name in MODEL_FLAGS if (value := getattr(options, name)) is not None}, name="drgp")
    u, y = ([getattr(log, part)[:end] for log, end in zip(logs, ends, strict=True)] for part in "uy")
    model.fit(u, y, checkpoint=options.checkpoint and Path(options.checkpoint) / stage)
    return model


def _score(options: argparse.Namespace, model: Any, train: records.Records, held: records.Records) -> Simulation:
    """Print the scores of the model and its rivals on the held-out ends, and return the model's simulation."""
    from keras_drgp import baselines
    from keras_drgp.cli import report

    context = 10 * options.horizon
    runs = [
        model.simulate(later, history=(u[-context:], y[-context:])) for u, y, later in zip(*train, held.u, strict=True)
    ]
    results = {"DRGP": runs, "mean": baselines.mean(train, held.u)}
    results["ARX"] = baselines.arx(train, held.u, options.horizon)
    if options.lstm:
        print("Training the LSTM", flush=True)
        results["LSTM"] = baselines.network(train, held.u)
    y = np.concatenate(held.y)
    print(f"\nFree simulation of the {len(y)} held-out samples:")
    report.print_scores({name: Simulation.join(each) for name, each in results.items()}, y, model.output_names)
    return Simulation.join(runs)


def run(options: argparse.Namespace) -> None:
    """Fit, save, score and draw."""
    picture = options.report or Path(options.model).with_suffix(".png")
    paths.check_target("--model", options.model, [".keras"], options.files)
    paths.check_target("--report", picture, paths.PICTURES, options.files)
    Spec(options.variant, options.kernel)
    if options.lstm and not (options.input and options.holdout):
        raise ValueError("--lstm needs at least one --input, and a --holdout to be scored on.")
    logs = _read(options)
    whole = records.pairs([log.u for log in logs], [log.y for log in logs])
    lengths = [len(y) for y in whole.y]
    ends = [n - int(np.ceil(options.holdout * n)) for n in lengths]
    for path, length, end in zip(options.files, lengths, ends, strict=True):
        if end <= options.horizon:
            raise ValueError(
                f"{path} is too short: {end} of its {length} rows are left to train on, and the horizon is "
                f"{options.horizon}. Lower --horizon or --holdout."
            )
    train = records.Records(*([x[:end] for x, end in zip(part, ends, strict=True)] for part in whole))
    held = records.Records(*([x[end:] for x, end in zip(part, ends, strict=True)] for part in whole))
    records.check_trainable(train, options.horizon)
    if options.holdout and np.isnan(np.concatenate(held.y)).all():
        raise ValueError("the held-out end has no measured outputs. Raise --holdout, or set it to 0.")
    print(f"Read {sum(lengths)} samples: inputs {list(logs[0].u)}, outputs {list(logs[0].y)}", flush=True)

    def save(model: Any) -> None:
        model.metadata.update(time=None if logs[0].time is None else logs[0].time.name, step=logs[0].step)
        model.save(options.model)

    model = _fit(options, logs, ends, "scored")
    if options.holdout:  # the saved model goes on from the end of the log, not from the split
        model.end_state.assign(model.filter(held.u[-1], held.y[-1]).state)
    save(model)

    from keras_drgp.cli import report

    if options.holdout:
        shown = _score(options, model, train, held), np.concatenate(held.y), "Held-out end"
    else:
        u, y, first = train.u[-1][-2000:], train.y[-1][-2000:], options.horizon
        shown = (
            model.simulate(u[first:], history=(u[:first], y[:first])),
            y[first:],
            "Training data (nothing held out)",
        )
    report.save(report.draw(model, *shown), picture)
    if options.refit and options.holdout:
        save(_fit(options, logs, lengths, "all"))
    print(f"Saved {options.model} and {picture}")
