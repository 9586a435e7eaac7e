"""The commands and their flags."""

import argparse
import dataclasses
import math
from collections.abc import Callable
from typing import NoReturn

from keras_drgp import __version__
from keras_drgp.common.checks import check_count
from keras_drgp.common.settings import YES_OR_NO, Settings
from keras_drgp.exports import FORMATS

MODEL_FLAGS = tuple(field.name for field in dataclasses.fields(Settings) if field.metadata["flag"])


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"keras-drgp: error: {message} (see '{self.prog} --help')\n")


def _number(kind: type, wanted: str, allowed: Callable[[float], bool]) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            if allowed(kind(text)):
                return kind(text)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}")

    return convert


_COUNT = _number(int, "a whole number of at least 1", lambda value: value >= 1)
_WHOLE = _number(int, "a whole number of at least 0", lambda value: value >= 0)
_POSITIVE = _number(float, "a number above 0", lambda value: 0 < value < float("inf"))
_SHARE = _number(float, "a share from 0 to 0.9", lambda value: 0 <= value <= 0.9)
_LEVEL = _number(float, "between 0 and 1", lambda value: 0 < value < 1)
_FRACTION = _number(float, "from 0 to 1", lambda value: 0 <= value <= 1)
_VARIANCE = _number(float, "a number of at least 0", lambda value: 0 <= value < float("inf"))
_LIMIT = _number(float, "a number or 'none'", lambda value: not math.isnan(value))
_STEP = _number(float, "'auto', 'none' or a number above 0", lambda value: 0 < value < float("inf"))


def _equation(text: str) -> tuple[str, str]:
    column, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"must be like room=east, not {text!r}")
    return column, value


def _add_file_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("reading files (found from the file unless given)").add_argument
    add("--time", metavar="COLUMN", help="the time column, several as Year,Day,Hour, or 'none' to ignore it")
    add("--time-format", metavar="FORMAT", help="how the times are written, in strftime's codes, such as %%y%%j")
    add(
        "--resample",
        type=lambda text: text if text in ("auto", "none") else _STEP(text),
        metavar="STEP",
        help="'auto' (the default), 'none', or a step in the time column's unit (seconds, for dates)",
    )
    add("--where", action="append", type=_equation, metavar="COLUMN=VALUE", help="only these rows, such as room=east")
    add("--skip-row", action="append", type=_COUNT, dest="skip_rows", metavar="N", help="leave out a damaged row")
    add("--value", metavar="COLUMN", help="that of the values, in a long table of tags")
    add("--validity", metavar="COLUMN", help="that which marks bad rows with 0, 'false' or 'bad'; or 'none'")
    add("--fill-gaps", type=_WHOLE, metavar="N", help="interpolate up to N missing inputs in a row")
    switch = argparse.BooleanOptionalAction
    add("--hold", action=switch, help="keep each input at its last value, if it is logged when it changes")
    add("--split-gaps", action=switch, help="split the file into records at its gaps")
    add("--timezone", metavar="ZONE", help="of local times that cross a clock change, such as Europe/Berlin")
    add("--missing", action="append", metavar="TEXT", help="another spelling of a missing value")
    add("--delimiter", help="one character, 'tab' or 'space'")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    add("--encoding", help="such as cp1250 or gbk")
    add("--header-row", type=_WHOLE, metavar="N", help="the row of the column names, or 0 for none")
    add("--sheet", help="of a workbook")
    add("--day-first", action="store_true", default=None, help="01/02/2024 is in February")
    add("--month-first", action="store_false", default=None, dest="day_first", help="01/02/2024 is in January")


def _add_fit(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "files",
        nargs="+",
        metavar="FILE",
        help="text, .xlsx, .mat, .npz or .parquet; each is one record",
    )
    add(
        "--input",
        action="append",
        default=[],
        metavar="COLUMN",
        help="by name or tag, or number from 1; repeat for more",
    )
    add("--output", action="append", required=True, metavar="COLUMN", help="likewise")
    add("--model", required=True, metavar="FILE.keras", help="where to save the model")
    add("--report", metavar="FILE.png", help="where to save the figure (default: beside the model)")
    add(
        "--holdout",
        type=_SHARE,
        default=0.2,
        metavar="SHARE",
        help="the end of each record to score on (0.2)",
    )
    add("--refit", action="store_true", help="after scoring, fit again on everything and save that model")
    add("--lstm", action="store_true", help="also score a stock LSTM")
    add(
        "--time-limit",
        type=_POSITIVE,
        metavar="SECONDS",
        help="for each fit, after which the best model so far is taken",
    )
    add("--checkpoint", metavar="FOLDER", help="keep finished stages there, and go on from them")
    add = command.add_argument_group("the model").add_argument
    for field in (each for each in dataclasses.fields(Settings) if each.name in MODEL_FLAGS):
        flag, allowed, text = f"--{field.name.replace('_', '-')}", field.metadata["allowed"], field.metadata["flag"]
        if allowed is YES_OR_NO:
            add(flag, action=argparse.BooleanOptionalAction, help=text)
        elif callable(allowed):
            add(flag, type=_COUNT if allowed is check_count else _WHOLE, metavar="N", help=text)
        else:
            add(flag, choices=allowed, metavar="NAME", help=f"{text}: {', '.join(allowed)}")
    add(
        "--limits",
        action="append",
        nargs=2,
        type=lambda text: None if text.lower() == "none" else _LIMIT(text),
        metavar=("LOW", "HIGH"),
        help="that the outputs cannot pass, such as '0 none'; once for all, or once for each",
    )
    _add_file_flags(command)


def _add_model_and_file(command: argparse.ArgumentParser, text: str) -> Callable[..., object]:
    add = command.add_argument
    add("model", metavar="MODEL.keras")
    add("file", metavar="FILE", help=text)
    add("--input", action="append", metavar="COLUMN", help="if the columns are not named as they were in training")
    add("--output", action="append", metavar="COLUMN", help="likewise")
    _add_file_flags(command)
    return add


def _add_simulate(command: argparse.ArgumentParser) -> None:
    add = _add_model_and_file(command, "the inputs, and perhaps measured outputs at its top")
    add("--out", required=True, metavar="FILE", help=".csv, .tsv, .txt or .xlsx")
    add("--level", type=_LEVEL, default=0.95, help="of the interval (0.95)")
    add("--warm-up", type=_WHOLE, metavar="N", help="rows whose measured outputs set the starting state")
    add("--cold", action="store_true", help="without measured outputs, start from an unknown state")
    add("--filter", action="store_true", help="let every measured output correct the state")
    add("--delay", type=_WHOLE, default=0, metavar="N", help="filter with outputs that were drawn N rows earlier")
    add("--input-variance", action="append", type=_VARIANCE, metavar="V", help="of forecast inputs; repeat for each")
    add("--input-correlation", type=_FRACTION, default=0.0, metavar="SHARE", help="of that variance which lasts (0)")
    add("--monitor", action="store_true", help="also write the novelty and the drift")


def _add_backtest(command: argparse.ArgumentParser) -> None:
    add = _add_model_and_file(command, "inputs and measured outputs")
    add("--horizon", type=_COUNT, required=True, metavar="N", help="the steps of each forecast")
    add("--stride", type=_COUNT, default=1, metavar="N", help="the steps between two origins (1)")
    add("--out", metavar="FILE", help="for every forecast: .csv, .tsv, .txt or .xlsx")
    add("--level", type=_LEVEL, default=0.95, help="of the intervals in that file (0.95)")
    add("--plot", metavar="FILE.png", help="for the scores against the horizon")


def _add_forgetting_time(add: Callable[..., object]) -> None:
    add("--forgetting-time", type=_POSITIVE, metavar="SAMPLES", help="over which older samples' weight falls by e")


def _add_update(command: argparse.ArgumentParser) -> None:
    add = _add_model_and_file(command, "new inputs and measured outputs")
    add("--out", metavar="FILE.keras", help="where to save (default: in its place, keeping the previous model)")
    _add_forgetting_time(add)
    add("--calibration-only", action="store_true", help="change only the width of the intervals")
    add("--force", action="store_true", help="take even a dead sensor, other units, or rows that it has seen")


def _add_watch(command: argparse.ArgumentParser) -> None:
    add = _add_model_and_file(command, "a log that grows or is replaced; last rows without outputs are forecast")
    add("--update", action="store_true", help="take the new rows into the model, unless they drift")
    _add_forgetting_time(add)
    add("--future", metavar="FILE", help="inputs to forecast, from the row after the log's last")
    add("--out", metavar="FILE", help="for the forecast: .csv, .tsv, .txt or .xlsx")
    add("--level", type=_LEVEL, default=0.95, help="of its interval (0.95)")
    add("--horizon", type=_COUNT, default=12, metavar="N", help="the steps over which it meets its baselines (12)")
    add("--state", metavar="FILE.json", help="where it keeps its place (default: MODEL.watch.json)")
    add("--clear", action="store_true", help="turn off a drift alarm that has been looked into")
    command.epilog = (
        "Exit codes: 0 all is well, 1 an error, 2 a wrong flag, 3 drift, 4 novelty, 5 a baseline is better."
    )


def parser() -> argparse.ArgumentParser:
    """Build the parser of the whole command line."""
    top = _Parser(
        prog="keras-drgp", description="Learn a dynamical system from a log, and simulate it with error bars."
    )
    top.add_argument("--version", action="version", version=__version__)
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        parser = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        parser.add_argument("--json", action="store_true", help="print the result as JSON, and the text on stderr")
        return parser

    inspect = command("inspect", "show what a log holds and how to fit it, or a model's report")
    inspect.add_argument("file", metavar="FILE")
    inspect.add_argument("--plot", metavar="FILE.png", help="where to save the picture (NAME.log.png)")
    _add_file_flags(inspect)
    _add_fit(command("fit", "fit a model to logged files, score it and save it"))
    _add_simulate(command("simulate", "predict the outputs for the inputs in a file"))
    _add_backtest(command("backtest", "forecast from every row of a file, and score each horizon"))
    _add_update(command("update", "take a file's new samples into a model"))
    _add_watch(command("watch", "score a log's new rows, forecast, and update: for a scheduler"))
    add = command("linearize", "write a linear model of low order around a steady state").add_argument
    add("model", metavar="MODEL.keras")
    add("--at", type=float, nargs="+", required=True, metavar="VALUE", help="of each input")
    add("--order", type=_COUNT, metavar="N", help="by default the lowest that is within 1%%")
    add("--out", required=True, metavar="FILE", help=".mat or .npz")
    add = command("export", "write a model for TF Serving, as ONNX or as C").add_argument
    add("model", metavar="MODEL.keras")
    add("folder", metavar="TARGET", help="the folder of the numbered versions for TF Serving, or a .onnx or .c file")
    add("--format", choices=FORMATS, help="by default as the target's name says")
    add("--overwrite", action="store_true", help="replace a .onnx or .c file")
    add("--compact", action="store_true", help="drop the members and features that hardly lower the error")
    add("--tolerance", type=_POSITIVE, metavar="SHARE", help="by which --compact may raise the RMSE (0.05)")
    add = command("demo", "swap an LSTM for a GP layer, on a simulated pair of water tanks").add_argument
    add("--plot", default="demo.png", metavar="FILE.png", help="where to save the picture (demo.png)")
    add("--restarts", type=_COUNT, metavar="N", help="starts to try; 1 is quick (10)")
    add = command("check", "time the layers beside an LSTM on each device, and compare their numbers").add_argument
    add("--restarts", type=_COUNT, metavar="N", help="also time a DRGP fit with so many starts on each device")
    return top
