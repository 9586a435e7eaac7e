"""The last block of an update, which a model keeps so that the next call can go on with it."""

import hashlib
import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


def digest(weights: Sequence[np.ndarray]) -> np.ndarray:
    """Return a hash of a model's weights, as bytes."""
    return np.frombuffer(hashlib.sha256(b"".join(each.tobytes() for each in weights)).digest(), np.uint8)


class Recent(NamedTuple):
    """This holds rows that a model has learned from, with what it takes to learn from them again when more come."""

    u: np.ndarray
    y: np.ndarray
    state: np.ndarray  # ahead of the first row, (1, size)
    options: np.ndarray  # the forgetting time, and whether it was forced
    after: np.ndarray  # the `digest` of the weights that it left. Beside any others, all of this is void
    before: dict[int, np.ndarray]  # the weights that it changed, as they were, by their places

    def to_bytes(self) -> np.ndarray:
        """Pack the rows into one array, for a file of weights."""
        arrays: dict[str, Any] = self._asdict()
        arrays |= {str(place): each for place, each in arrays.pop("before").items()}
        np.savez(file := io.BytesIO(), **arrays)
        return np.frombuffer(file.getvalue(), np.uint8)

    @classmethod
    def from_bytes(cls, stored: np.ndarray) -> "Recent":
        """Unpack the array that `to_bytes` gave."""
        arrays = dict(np.load(io.BytesIO(stored.tobytes())))
        before = {int(name): arrays.pop(name) for name in list(arrays) if name.isdecimal()}
        return cls(**arrays, before=before)
