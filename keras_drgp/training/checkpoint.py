"""A folder that keeps every finished stage of a fit, so that a killed fit goes on where it was."""

import functools
import hashlib
import json
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from keras_drgp.common import atomic, formats
from keras_drgp.maths.initial import Values, layer
from keras_drgp.training.cluster import Cluster

_MANIFEST = "checkpoint.json"


def fingerprint(arrays: Sequence[np.ndarray]) -> str:
    """Return a hash of the shapes and contents of arrays."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(str(array.shape).encode())
        digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()


def _read(path: Path) -> Values:
    """Return a stage's arrays, or none if there is no such file or it is damaged, so that the stage is done again."""
    try:
        with np.load(path) as archive:
            return dict(archive)
    except (FileNotFoundError, EOFError, ValueError, zipfile.BadZipFile):
        return {}


def _joined(results: Sequence[Values]) -> Values:
    arrays = {f"{place}/{key}": value for place, each in enumerate(results) for key, value in each.items()}
    return arrays | {"count": np.array(len(results))}


def _parted(arrays: Values) -> list[Values]:
    return [layer(arrays, place) for place in range(int(arrays["count"]))]


def _last_members(paths: Sequence[Path]) -> list[Values]:
    """Return each start's last stage in the files of an earlier recipe, short of its training on the held-out blocks.

    Formats 1 to 3 end a stage's name in its round, and keep plants in lists, each with its curve so far.
    """
    last: dict[tuple[str, int], tuple[int, Values]] = {}
    for path in paths:
        start, _, ending = path.stem.rpartition("-")
        arrays = _read(path)
        if "final" in start or ending == "refined" or not arrays:
            continue
        listed = "0/transition" in arrays
        for place in range(len({key.partition("/")[0] for key in arrays}) if listed else 1):
            member = layer(arrays, place) if listed else arrays
            progress = len(member["curve"]) if listed else int(ending)
            key = (path.stem, place) if listed and not member["spectra"].size else (start, 0)
            last[key] = max(last.get(key, (-1, {})), (progress, member), key=lambda each: each[0])
    return [member for _, member in last.values()]


class Checkpoint:
    """A checkpoint keeps results by name.

    With no folder nothing is kept. In a cluster, only the chief touches the disk.
    `identity` is what a resumed fit must repeat. Stages from before `first_format` are of another recipe. They are
    left as they are and offered as starts, and the fit keeps its own in a folder below them.
    """

    def __init__(
        self, folder: atomic.PathLike | None, identity: dict[str, Any], cluster: Cluster, first_format: int = 1
    ) -> None:
        self._cluster, self._enabled = cluster, folder is not None
        self._folder = Path(folder) if folder is not None and cluster.is_chief else None
        self._earlier: list[Path] = []
        problem = ""
        try:
            if self._folder is not None and self._open(self._folder / _MANIFEST, identity) < first_format:
                stages, self._folder = (
                    sorted(self._folder.rglob("stage-*.npz")),
                    self._folder / f"format-{first_format}",
                )
                self._earlier = [path for path in stages if path.parent != self._folder]
                self._open(self._folder / _MANIFEST, identity)
        except (OSError, ValueError) as error:
            problem = str(error)
        if problem := str(cluster.agree({"problem": np.array(problem)})["problem"]):
            raise ValueError(f"Cannot use checkpoint '{folder}': {problem}")

    @staticmethod
    def _open(manifest: Path, identity: dict[str, Any]) -> int:
        """Open the folder, and return its format version."""
        if not manifest.exists():
            if any(manifest.parent.glob("stage-*.npz")):
                raise ValueError(f"it holds stages but no {_MANIFEST}. Delete it, or name another folder.")
            with atomic.writing(manifest) as scratch:
                scratch.write_text(json.dumps(formats.stamped(identity), indent=1))
        written = json.loads(manifest.read_text())
        stored = formats.checked(written, "checkpoint")
        differences = [
            f"other {name}" if name.endswith("data") else f"{name}={stored[name]!r}, not {value!r}"
            for name, value in identity.items()
            if stored.get(name, value) != value
        ]
        if differences:
            raise ValueError(f"it was written with {'; '.join(differences)}. Go back to those, or name another folder.")
        return int(written["format_version"])

    def once(self, name: str, compute: Callable[[], Values]) -> Values:
        """Return the stored result of this name, or else a new one, stored. All workers get the chief's."""
        path = None if self._folder is None else self._folder / f"stage-{name}.npz"
        stored = {} if path is None else _read(path)
        if self._enabled and (stored := self._cluster.agree(stored)):
            return stored
        result = self._cluster.agree(compute())
        if path is not None:
            with atomic.writing(path) as scratch:
                np.savez(scratch, **result)  # type: ignore[arg-type]
        return result

    def several(self, name: str, compute: Callable[[], Sequence[Values]]) -> list[Values]:
        """Return the stored list of results of this name, which may be empty, or else a new one, stored."""
        return _parted(self.once(name, lambda: _joined(compute())))

    @functools.cached_property
    def earlier(self) -> list[Values]:
        """Return the members that an earlier release's recipe left in the folder."""
        return _parted(self._cluster.agree(_joined(_last_members(self._earlier)))) if self._enabled else []
