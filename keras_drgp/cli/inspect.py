"""keras-drgp inspect"""

import argparse
import json
import os
import shlex
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from keras_drgp.cli import paths, reading
from keras_drgp.cli.console import Result
from keras_drgp.common.report import Report
from keras_drgp.files import steps, survey
from keras_drgp.files.log import read
from keras_drgp.files.uneven import Signal

_PLOTTED, _POINTS = 8, 2000


def _clock(found: survey.Survey) -> list[str]:
    if found.clock is None:
        return [f"No clock, but a step of {found.step:g} s." if found.step else "No clock. Name one with --time."]
    written, unit = found.clock.written, " s" if found.clock.unit else ""
    ticks = found.clock.ticks * (found.clock.unit or 1)
    waits, usual = np.abs(np.diff(ticks)), steps.usual(np.sort(ticks))
    gaps, odd = waits > 1.5 * usual, steps.odd(np.sort(ticks)).sum()
    lines = [f"Clock: {written.name!r}, from {written.iloc[0]} to {written.iloc[-1]}, with a step of {usual:g}{unit}."]
    if not gaps.any():
        return [*lines, f"No gaps, and {odd or 'no'} uneven steps."]
    longest = f"{waits.max():g}{unit}, at row {written.index[np.argmax(waits) + 1]}"
    return [*lines, f"{gaps.sum()} gaps among {odd} uneven steps. The longest is {longest}."]


def _roles(signals: pd.DataFrame) -> tuple[list[str], list[str]]:
    """Guess that the output is the last signal that moves in small steps, and the inputs are those that jump."""
    values = {name: column.dropna().to_numpy() for name, column in signals.items() if column.nunique() > 1}
    values = {name: x for name, x in values.items() if np.ptp(np.diff(x)) > 0 or len(x) < 3} or values  # no counters
    smooth = [name for name, x in values.items() if Signal(np.arange(len(x)), x).is_smooth]
    output = (smooth or list(values) or list(signals))[-1]
    others = [name for name in values if name != output]
    return [name for name in others if name not in smooth] or others, [output]


def _plot(found: survey.Survey, path: str) -> None:
    from keras_drgp.cli import figures

    shown = found.signals.y.iloc[:, :_PLOTTED]
    figure = figures.new_figure(9, 0.6 + 1.1 * shown.shape[1])
    figure.set_layout_engine(None)  # which would take most of the time
    figure.subplots_adjust(0.2, 0.5 / figure.get_figheight(), 0.98, 0.98)
    time = pd.Series(np.arange(len(shown)), name="row")
    time = time if found.clock is None else found.clock.times(found.clock.ticks, time.index)
    for ax, (name, column) in zip(
        figure.subplots(shown.shape[1], sharex=True, squeeze=False)[:, 0], shown.items(), strict=True
    ):
        rows = np.flatnonzero(column.notna())[:: column.count() // _POINTS + 1]
        ax.plot(time.to_numpy()[rows], column.to_numpy()[rows], ".-", lw=0.5, ms=2)
        ax.set_ylabel(str(name)[:22], parse_math=False, fontsize="small", rotation=0, ha="right")
    ax.set_xlabel(str(time.name), parse_math=False)
    figures.save(figure, path)


def _flags(options: argparse.Namespace) -> list[str]:
    """Spell out the flags that were given, for another command."""
    found = []
    for name, value in reading.given(options).items():
        flag = f"--{name.replace('_', '-')}"
        if name in ("where", "missing", "skip_rows"):
            found += [
                f"{flag.removesuffix('s')}={x}" for x in (map("=".join, value.items()) if name == "where" else value)
            ]
        elif isinstance(value, bool) and name != "time":
            found.append(flag if value else "--month-first" if name == "day_first" else f"--no-{flag[2:]}")
        else:
            found.append(f"{flag}={getattr(options, name)}")
    return found


def _model(path: str) -> Result:
    config = paths.fitted_config(path)
    print(
        f"{path}: inputs {config['columns'][0]}, outputs {config['columns'][1]}, step {config['metadata'].get('step')}."
    )
    print(Report.from_json(config["report"]) if config.get("report") else "It was saved without a report.")
    columns = dict(zip(("inputs", "outputs"), config["columns"], strict=True))
    return {**columns, "step": config["metadata"].get("step"), "report": json.loads(config.get("report") or "null")}


def run(options: argparse.Namespace) -> Result:
    """Print what a log holds, draw it, and end with a command that has been tried on it. Or print a model's report."""
    file, how = Path(options.file), reading.with_defaults(reading.given(options))
    if file.suffix == ".keras":
        return _model(options.file)
    picture = options.plot or f"{file.name.partition('.')[0] or 'log'}.log.png"
    paths.check_target("--plot", picture, paths.PICTURES, [options.file])
    try:
        found = survey.of(file, how)
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None
    y = found.signals.y
    table = {"unit": [found.units.get(name, "") for name in y], "values": y.count(), "least": y.min(), "most": y.max()}
    print(f"{file}: {len(y)} rows.", pd.DataFrame(table).to_string(float_format="{:.6g}".format), sep="\n")
    others = [f"Other columns: {found.unused}."] if found.unused else []
    print(*others, *_clock(found), sep="\n")
    _plot(found, picture)
    print(f"Saved {picture}")
    inputs, outputs = _roles(y)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they have been given
        tried = read(file, inputs, outputs, how)
    print(reading.describe(options.file, tried))
    columns = [
        x for flag, names in (("--input", inputs), ("--output", outputs)) for name in names for x in (flag, name)
    ]
    words = ["keras-drgp", "fit", options.file, *columns, *_flags(options), "--model", f"{file.stem}.keras"]
    print("Which columns are inputs is a guess. Check it, and run:")
    print((subprocess.list2cmdline if os.name == "nt" else shlex.join)(words))
    described = {"rows": len(y), "columns": pd.DataFrame(table).to_dict("index"), "other_columns": found.unused}
    clock = None if found.clock is None else found.clock.written.name
    return described | {"clock": clock, "step": tried.logs[0].step, "plot": picture, "fit": words}
