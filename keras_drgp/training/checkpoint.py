"""A folder that keeps every finished stage of a fit, so that a killed fit goes on where it was."""

import hashlib
import json
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from keras_drgp.common import atomic, formats
from keras_drgp.maths.initial import Values, layer
from keras_drgp.training.cluster import Cluster

_MANIFEST = "checkpoint.json"


def fingerprint(arrays: Sequence[np.ndarray]) -> str:
    """A hash of the shapes and contents of arrays."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(str(array.shape).encode())
        digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()


class Checkpoint:
    """Results by name. With no folder nothing is kept. In a cluster, only the chief touches the disk.

    `identity` is what a resumed fit must repeat. Stages from before `first_format` are of another recipe: they are
    left as they are, and the fit starts again in a folder below them.
    """

    def __init__(
        self, folder: atomic.PathLike | None, identity: dict[str, Any], cluster: Cluster, first_format: int = 1
    ) -> None:
        self._cluster, self._enabled = cluster, folder is not None
        self._folder = Path(folder) if folder is not None and cluster.is_chief else None
        problem = ""
        try:
            if self._folder is not None and self._open(self._folder / _MANIFEST, identity) < first_format:
                self._folder /= f"format-{first_format}"
                warnings.warn(
                    f"Checkpoint '{folder}' is of an earlier recipe, whose stages this one does not have. They are "
                    f"left as they are, and this fit keeps its own in '{self._folder}'.",
                    stacklevel=5,
                )
                self._open(self._folder / _MANIFEST, identity)
        except (OSError, ValueError) as error:
            problem = str(error)
        if problem := str(cluster.agree({"problem": np.array(problem)})["problem"]):
            raise ValueError(f"Cannot use checkpoint '{folder}': {problem}")

    @staticmethod
    def _open(manifest: Path, identity: dict[str, Any]) -> int:
        """Returns the folder's format version."""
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
        """The stored result of this name, or else a new one, stored. All workers get the chief's."""
        path = None if self._folder is None else self._folder / f"stage-{name}.npz"
        found: Values = {}
        if path is not None and path.exists():
            with np.load(path) as archive:
                found = dict(archive)
        if self._enabled and (found := self._cluster.agree(found)):
            return found
        found = self._cluster.agree(compute())
        if path is not None:
            with atomic.writing(path) as scratch:
                np.savez(scratch, **found)  # type: ignore[arg-type]
        return found

    def several(self, name: str, compute: Callable[[], Sequence[Values]]) -> list[Values]:
        """As `once`, for a list of results, which may be empty."""

        def joined() -> Values:
            results = compute()
            arrays = {f"{place}/{key}": value for place, each in enumerate(results) for key, value in each.items()}
            return arrays | {"count": np.array(len(results))}

        stored = self.once(name, joined)
        return [layer(stored, place) for place in range(int(stored["count"]))]
