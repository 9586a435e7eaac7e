"""The command line. Each command checks its flags and files before it loads TensorFlow."""

import importlib
import os
import warnings
from collections.abc import Sequence

from keras_drgp.cli import arguments, console


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status. KERAS_DRGP_DEBUG=1 shows tracebacks and TensorFlow's messages."""
    options = arguments.parser().parse_args(argv)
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
