"""Files and folders that appear whole or not at all, at a local path or at a URL that `tf.io.gfile` reaches."""

import contextlib
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path

import tensorflow as tf

from keras_drgp.common import atomic

gfile = tf.io.gfile
_LAST = "saved_model.pb"  # without it a folder is no export, so it arrives last and leaves first


def exists(path: atomic.PathLike) -> bool:
    """Tell whether there is a file or a folder. A URL that cannot be reached is refused."""
    scheme, is_url, _ = str(path).partition("://")
    if is_url and scheme not in gfile.get_registered_schemes():
        raise ValueError(
            f"This TensorFlow has no file system for '{scheme}://', so nothing was written to '{path}'. Install and "
            "import the plug-in that brings it, or write to a local folder and copy that."
        )
    return bool(gfile.exists(str(path)))


def _files(folder: str) -> list[str]:
    """Return the files below a folder, relative to it."""
    found = []
    for name in (each.rstrip("/") for each in gfile.listdir(folder)):
        below = f"{folder}/{name}"
        found += [f"{name}/{each}" for each in _files(below)] if gfile.isdir(below) else [name]
    return sorted(found, key=lambda name: name == _LAST)


def _remove(path: str) -> None:
    with contextlib.suppress(tf.errors.OpError):
        (gfile.rmtree if gfile.isdir(path) else gfile.remove)(path)


def _publish(source: Path, target: str) -> None:
    """Upload beside the target, and then rename file by file: object stores cannot rename a folder in one step."""
    new, old = (f"{target.rpartition('/')[0]}/.{kind}-{uuid.uuid4().hex}" for kind in ("partial", "old"))
    names = [f"/{name}" for name in _files(str(source))] if source.is_dir() else [""]
    existed = gfile.exists(target)
    earlier = []
    if existed:
        earlier = [f"/{name}" for name in _files(target)[::-1]] if source.is_dir() else [""]
    moves, done = [(target + n, old + n) for n in earlier] + [(new + n, target + n) for n in names], 0
    try:
        for name in names:
            gfile.makedirs((new + name).rpartition("/")[0])
            with gfile.GFile(new + name, "wb") as file:
                file.write(Path(f"{source}{name}").read_bytes())
        for start, end in moves:
            gfile.makedirs(end.rpartition("/")[0])
            gfile.rename(start, end)
            done += 1
    except BaseException:
        for start, end in reversed(moves[:done]):
            gfile.rename(end, start)
        _remove(new)
        _remove(old)
        if not existed:
            _remove(target)
        raise
    _remove(new)
    _remove(old)


@contextlib.contextmanager
def writing(path: atomic.PathLike) -> Iterator[Path]:
    """Write as `atomic.writing` does, but to URLs too. The scratch path is always local."""
    if "://" not in str(path):
        with atomic.writing(path) as scratch:
            yield scratch
        return
    exists(path)
    with tempfile.TemporaryDirectory() as folder:
        target = str(path).rstrip("/")
        yield (scratch := Path(folder, target.rpartition("/")[2]))
        _publish(scratch, target)
