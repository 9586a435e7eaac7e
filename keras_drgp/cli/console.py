"""What reaches the terminal."""

import contextlib
import json
import logging
import math
import os
import sys
from collections.abc import Iterator, Mapping
from typing import Any

DEBUG = "KERAS_DRGP_DEBUG"
Result = dict[str, Any]  # of a command, for --json. Its "status" is the exit code, which is 0 without one


def complain(kind: str, message: object) -> str:
    """Print one line on standard error, and return its text."""
    if isinstance(message, OSError) and message.filename:
        message = f"{message.filename}: {message.strerror}"
    text = " ".join(str(message).split()) or type(message).__name__
    print(f"keras-drgp: {kind}: {text}", file=sys.stderr, flush=True)
    return text


def _plain(value: Any) -> Any:
    if hasattr(value, "_asdict"):
        value = value._asdict()
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): _plain(each) for name, each in value.items()}
    if isinstance(value, (list, tuple)):
        return [_plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(value: Any) -> str:
    """Format a value as one line of strict JSON, in which a number that is not finite is null, and a date is text."""
    return json.dumps(_plain(value), default=str, allow_nan=False)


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
