"""What reaches the terminal."""

import contextlib
import logging
import os
import sys
from collections.abc import Iterator

DEBUG = "KERAS_DRGP_DEBUG"


def complain(kind: str, message: object) -> None:
    """One line on standard error."""
    if isinstance(message, OSError) and message.filename:
        message = f"{message.filename}: {message.strerror}"
    text = " ".join(str(message).split()) or type(message).__name__
    print(f"keras-drgp: {kind}: {text}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Hide TensorFlow's chatter. Some is written before any setting is read, straight to descriptor 2."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    if os.environ.get(DEBUG) or "tensorflow" in sys.modules or sys.stderr is not sys.__stderr__:
        yield
        return
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    logging.disable(logging.WARNING)
    with open(os.dup(2), "w", errors="backslashreplace") as real, open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 2)
        try:
            with contextlib.redirect_stderr(real):
                yield
        finally:
            os.dup2(real.fileno(), 2)
            logging.disable(logging.NOTSET)
