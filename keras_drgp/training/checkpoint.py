"""A folder that keeps every finished stage of a fit, so that a killed fit goes on where it was."""

import hashlib
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from keras_drgp.common import atomic, formats
from keras_drgp.maths.initial import Values
from keras_drgp.training.candidate import layer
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

    `identity` is what a resumed fit must repeat. `plan` holds the recipe's own choices, which a later release may
    make otherwise: a resumed fit follows the stored one.
    """

    def __init__(
        self, folder: atomic.PathLike | None, identity: dict[str, Any], plan: dict[str, Any], cluster: Cluster
    ) -> None:
        self._cluster, self._enabled = cluster, folder is not None
        self._folder = Path(folder) if folder is not None and cluster.is_chief else None
        problem = ""
        try:
            if self._folder is not None:
                plan = self._open(self._folder / _MANIFEST, identity, plan)
        except (OSError, ValueError) as error:
            problem = str(error)
        agreed = cluster.agree({"problem": np.array(problem), "plan": np.array(json.dumps(plan))})
        if problem := str(agreed["problem"]):
            raise ValueError(f"Cannot use checkpoint '{folder}': {problem}")
        self.plan: dict[str, Any] = json.loads(str(agreed["plan"]))

    @staticmethod
    def _open(manifest: Path, identity: dict[str, Any], plan: dict[str, Any]) -> dict[str, Any]:
        if not manifest.exists():
            if any(manifest.parent.glob("stage-*.npz")):
                raise ValueError(f"it holds stages but no {_MANIFEST}. Delete it, or name another folder.")
            with atomic.writing(manifest) as scratch:
                scratch.write_text(json.dumps(formats.stamped(identity | {"plan": plan}), indent=1))
        stored = formats.checked(json.loads(manifest.read_text()), "checkpoint")
        differences = [
            f"other {name}" if name.endswith("data") else f"{name}={stored[name]!r}, not {value!r}"
            for name, value in identity.items()
            if stored.get(name, value) != value
        ]
        if differences:
            raise ValueError(f"it was written with {'; '.join(differences)}. Go back to those, or name another folder.")
        return plan | stored["plan"]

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
        """As `once`, for a list of results."""
        found = self.once(name, lambda: {f"{i}/{k}": v for i, each in enumerate(compute()) for k, v in each.items()})
        return [layer(found, index) for index in range(len({key.partition("/")[0] for key in found}))]
