"""Stretches of a `Series`, laid end to end for one run of the engine that starts afresh at each."""

from collections.abc import Iterator, Sequence

import numpy as np

from keras_drgp.common.wiring import Architecture
from keras_drgp.maths import ensemble
from keras_drgp.maths.ensemble import Group, Options, Run
from keras_drgp.maths.gaussians import Belief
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
    """Stretches that do not overlap, by default the records.

    Attributes:
        rows: The rows of all, (T,), and `numbers` the stretch that each belongs to.
        y: Their outputs, (T, outputs).
    """

    def __init__(self, data: Series, stretches: Sequence[slice] | None = None) -> None:
        self.data, stretches = data, data.records if stretches is None else stretches
        self.starts, self.rows = np.array([each.start for each in stretches]), rows_of(stretches)
        self.numbers = np.searchsorted(self.starts, self.rows, "right") - 1
        self.y = data.y[self.rows]

    def before(self, arch: Architecture, states: np.ndarray) -> np.ndarray:
        """The stack's state (stretches, state_size) ahead of each, from states (N, hidden_layers · width).

        Ahead of a record, its first states count as held.
        """
        return self.data.lagged(states, self.starts - (self.data.age[self.starts] > 0), arch.state)

    def known(self, arch: Architecture) -> np.ndarray:
        """The known columns of each step, (T, 1, 1, ·)."""
        return self.data.lagged(self.data.u, self.rows, arch.known)[:, None, None]

    def pieces(
        self, group: Group, y: np.ndarray, first: np.ndarray, fresh: Belief, compiled: bool = True
    ) -> Iterator[Run]:
        """An extended Kalman filter on outputs (T, 1, outputs). Unless `compiled`, it is one piece.

        Each stretch starts from its `first` means (stretches, K, S), with the rest of the `fresh` belief.
        """
        options = Options(restart=np.diff(self.numbers, prepend=-1) > 0, first=first[self.numbers, :, None])
        if not compiled:
            return iter([ensemble.run(group, "extended", self.known(group.arch), y, fresh, options)])
        shared = group._replace(arch=group.arch.undelayed())
        return ensemble.pieces(shared, "extended", self.known(group.arch), y, fresh, options)

    def run(self, group: Group, moments: str, belief: Belief) -> Run:
        """The filter through a single stretch, under any moments."""
        return ensemble.run(group.ready(), moments, self.known(group.arch), self.y[:, None], belief)
