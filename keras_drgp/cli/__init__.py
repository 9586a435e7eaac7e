"""The command line. Each command checks its flags and files before it loads TensorFlow."""

import argparse
import contextlib
import importlib
import os
import sys
import warnings
from collections.abc import Sequence

from keras_drgp.cli import arguments, console


def _result(options: argparse.Namespace) -> console.Result:
    """Run the command, and return its result or its error."""
    try:
        return {"status": 0, **importlib.import_module(f"keras_drgp.cli.{options.command}").run(options)}
    except KeyboardInterrupt:
        return {"status": 130, "error": console.complain("error", "interrupted")}
    except Exception as error:
        if os.environ.get(console.DEBUG):
            raise
        return {"status": 1, "error": console.complain("error", error)}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status. KERAS_DRGP_DEBUG=1 shows tracebacks and TensorFlow's messages."""
    options, said = arguments.parser().parse_args(argv), []
    if "tensorflow" not in sys.modules:  # which would otherwise take all of a card's memory as it starts
        os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
        if options.command not in ("check", "demo") and not getattr(options, "lstm", False):
            os.environ["CUDA_VISIBLE_DEVICES"] = "-1"
    with warnings.catch_warnings(), console.quiet():
        warnings.showwarning = lambda message, *_, **__: said.append(console.complain("warning", message))
        with contextlib.redirect_stdout(sys.stderr if options.json else sys.stdout):
            result = _result(options)
    if options.json:
        print(console.as_json({"command": options.command, **result, "warnings": said}))
    return int(result["status"])
