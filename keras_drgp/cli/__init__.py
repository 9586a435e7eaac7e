"""The command line. Each command checks its flags and files before it loads TensorFlow."""

import importlib
import os
import sys
import warnings
from collections.abc import Sequence

from keras_drgp.cli import arguments, console


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status. KERAS_DRGP_DEBUG=1 shows tracebacks and TensorFlow's messages."""
    options = arguments.parser().parse_args(argv)
    if "tensorflow" not in sys.modules:  # which would otherwise take all of a card's memory as it starts
        os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
        if options.command not in ("check", "demo") and not getattr(options, "lstm", False):
            os.environ["CUDA_VISIBLE_DEVICES"] = "-1"
    with warnings.catch_warnings(), console.quiet():
        warnings.showwarning = lambda message, *_, **__: console.complain("warning", message)
        try:
            importlib.import_module(f"keras_drgp.cli.{options.command}").run(options)
        except KeyboardInterrupt:
            console.complain("error", "interrupted")
            return 130
        except Exception as error:
            if os.environ.get(console.DEBUG):
                raise
            console.complain("error", error)
            return 1
    return 0
