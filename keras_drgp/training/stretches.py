"""Stretches of a `Series` side by side, as one batch that starts from learned states."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from keras_drgp import ensemble
from keras_drgp.maths.start import Values
from keras_drgp.spec import Architecture
from keras_drgp.training.objective import layer
from keras_drgp.training.run import state_windows
from keras_drgp.training.series import Series, lagged


def cut(data: Series, lead: int, length: int) -> list[slice]:
    """Each record after its first `lead` rows, in nearly equal stretches of at most `length`."""
    found = []
    for record in data.records:
        first = record.start + lead
        if first < record.stop:
            edges = np.linspace(first, record.stop, -((first - record.stop) // length) + 1).round().astype(int)
            found += [slice(int(a), int(b)) for a, b in zip(edges[:-1], edges[1:], strict=True)]  # noqa: RUF007
    return found


def thinned(stretches: Sequence[slice], most: int) -> list[slice]:
    """At most `most` of the stretches, evenly spread and with the last among them."""
    count = min(max(most, 1), len(stretches))
    return [stretches[index] for index in np.linspace(len(stretches) - 1, 0, count).round().astype(int)[::-1]]


def stacked(arch: Architecture, members: Sequence[Values]) -> ensemble.Stack:
    """Each GP's parameters, with a leading axis for the members."""
    return [
        {name: np.stack([member[f"{index}/{name}"] for member in members]) for name in layer(members[0], index)}
        for index in range(len(arch.names))
    ]


class Stretches:
    """B stretches, padded to T steps. `u` and `y` are (T, B, channels), with NaN in `y` for the padding."""

    def __init__(self, arch: Architecture, data: Series, stretches: Sequence[slice]) -> None:
        self.arch = arch
        self.starts, stops = np.array([(each.start, each.stop) for each in stretches]).T
        rows = self.starts + np.arange((stops - self.starts).max())[:, None]
        self.inside = rows < stops
        self.rows = np.minimum(rows, stops - 1)
        self.u = data.u[self.rows]
        self.y = np.where(self.inside[..., None], data.y[self.rows], np.nan)
        self.past = lagged(data.u, self.starts, range(1, arch.input_horizon + 1))

    def before(self, states: Any) -> np.ndarray:
        """The stack's state (B, state_size) ahead of each stretch, from states (N, hidden_layers · width)."""
        return state_windows(self.arch, states, self.starts - 1)
