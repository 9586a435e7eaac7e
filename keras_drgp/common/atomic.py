"""Files and folders that appear whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def writing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path of the same name, and move what the block writes there to `path`.

    If the block fails, `path` stays as it was.
    """
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    # Not `tempfile.mkdtemp`: on Windows, what is moved out of its folder stays readable by the owner alone.
    folder = target.parent / f".partial-{secrets.token_hex(4)}"
    folder.mkdir()
    try:
        scratch = folder / target.name
        yield scratch
        if scratch.is_file():
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
        if scratch.is_dir() and target.is_dir():  # a folder cannot be replaced in one step
            old = target.rename(folder / f"{target.name}.old")
            try:
                scratch.rename(target)
            except BaseException:
                old.rename(target)
                raise
        else:
            scratch.replace(target)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
