"""Reading logs for a command: the flags that say how, and the account of what was read."""

import argparse
from typing import Any

from keras_drgp.files.log import Options, Reading


def given(options: argparse.Namespace) -> dict[str, Any]:
    """The fields of `Options` that the flags set."""
    found = {name: value for name in Options._fields if (value := getattr(options, name)) is not None}
    return found | ({"time": False} if found.get("time", "").lower() == "none" else {})


def describe(path: str, reading: Reading) -> str:
    """One line on a file: its size, its clock, its step, and what was done to it."""
    first, count = reading.logs[0], sum(len(log.y) for log in reading.logs)
    unit = " s" if reading.unit else " (in its own unit)"
    if first.time is not None:
        clock = f"the clock is {first.time.name!r}" + (f", with a step of {first.step:g}{unit}" if first.step else "")
    else:
        clock = "no clock, so the rows count as evenly spaced" + (f" ({first.step:g} s, it says)" if first.step else "")
    absent = sum(int(log.y.isna().to_numpy().sum()) for log in reading.logs)
    notes = reading.notes + [f"{absent} output values are missing"] * bool(absent)
    return "; ".join([f"{path}: {count} samples", clock, *notes]) + "."
