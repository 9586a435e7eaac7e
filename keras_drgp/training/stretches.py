"""Stretches of a `Series` side by side, as one batch that starts from a member's own states."""

from collections.abc import Iterator, Sequence

import numpy as np

from keras_drgp.common.wiring import Architecture
from keras_drgp.maths.gaussians import Belief
from keras_drgp.maths.initial import Values
from keras_drgp.training.series import Series


def cut(records: Sequence[slice], lead: int, length: int) -> list[slice]:
    """Each record after its first `lead` rows, in nearly equal stretches of at most `length`."""
    found = []
    for record in records:
        first = record.start + lead
        if first < record.stop:
            edges = np.linspace(first, record.stop, -((first - record.stop) // length) + 1).round().astype(int)
            found += [slice(int(a), int(b)) for a, b in zip(edges[:-1], edges[1:], strict=True)]  # noqa: RUF007
    return found


def thinned(stretches: Sequence[slice], most: int) -> list[slice]:
    """At most `most` of the stretches, evenly spread and with the last among them."""
    count = min(max(most, 1), len(stretches))
    return [stretches[index] for index in np.linspace(len(stretches) - 1, 0, count).round().astype(int)[::-1]]


def rows_of(stretches: Sequence[slice]) -> np.ndarray:
    """The rows that lie in any of the stretches, in ascending order."""
    return np.unique(np.concatenate([np.arange(0), *(np.arange(each.start, each.stop) for each in stretches)]))


class Stretches:
    """B stretches, padded to T steps. `rows` is (T, B), and `y` (T, B, outputs) with NaN for the padding."""

    def __init__(self, data: Series, stretches: Sequence[slice]) -> None:
        self.data, self.stretches = data, list(stretches)
        self.starts, stops = np.array([(each.start, each.stop) for each in stretches]).T
        rows = self.starts + np.arange((stops - self.starts).max())[:, None]
        self.inside = rows < stops
        self.rows = np.minimum(rows, stops - 1)
        self.y = np.where(self.inside[..., None], data.y[self.rows], np.nan)

    def known(self, arch: Architecture) -> np.ndarray:
        """The known columns of each step, (T, 1, B, ·)."""
        return self.data.lagged(self.data.u, self.rows, arch.known)[:, None]

    def before(self, arch: Architecture, states: np.ndarray) -> np.ndarray:
        """The stack's state (B, state_size) ahead of each stretch, from states (N, hidden_layers · width)."""
        return self.data.lagged(states, self.starts - 1, arch.state)

    def belief(self, arch: Architecture, members: Sequence[Values]) -> Belief:
        """The members' learned states and variances ahead of each stretch."""
        mean = np.stack([self.before(arch, each["state_mean"]) for each in members])
        variances = (np.broadcast_to(np.exp(m["log_state_variance"]), m["state_mean"].shape) for m in members)
        covariance = np.stack([self.before(arch, each) for each in variances])[..., None] * np.eye(arch.state_size)
        return Belief(mean, covariance, np.zeros((*mean.shape, arch.directions)) if arch.directions else None)

    def batches(self, width: int) -> Iterator["Stretches"]:
        """The stretches `width` at a time, so that one compiled graph serves any number. Empty ones fill the last."""
        for first in range(0, len(self.starts), width):
            part = self.stretches[first : first + width]
            yield Stretches(self.data, part + [slice(part[0].start, part[0].start)] * (width - len(part)))
