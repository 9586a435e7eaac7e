"""Stretches of a `Series`, laid end to end for one run of the engine that starts afresh at each."""

from collections.abc import Iterator, Sequence

import numpy as np

from keras_drgp.common.wiring import Architecture
from keras_drgp.identify.series import Series, rows_of
from keras_drgp.maths import ensemble
from keras_drgp.maths.ensemble import Group, Options, Run
from keras_drgp.maths.gaussians import Belief
from keras_drgp.maths.initial import Values
from keras_drgp.training.candidate import lean_group


class Stretches:
    """These are stretches that do not overlap, by default the records.

    Attributes:
        rows: The rows of all, (T,), and `numbers` the stretch that each belongs to.
        y: Their outputs, (T, outputs).
    """

    def __init__(self, data: Series, stretches: Sequence[slice] | None = None) -> None:
        self.data, stretches = data, data.records if stretches is None else stretches
        self.starts, self.rows = np.array([each.start for each in stretches]), rows_of(stretches)
        self.numbers = np.searchsorted(self.starts, self.rows, "right") - 1
        self.y, self._restarts = data.y[self.rows], np.diff(self.numbers, prepend=-1) > 0

    def before(self, arch: Architecture, states: np.ndarray) -> np.ndarray:
        """Return the stack's state (stretches, state_size) ahead of each, from states (N, hidden_layers · width).

        Ahead of a record, its first states count as held.
        """
        return self.data.lagged(states, self.starts - (self.data.age[self.starts] > 0), arch.state)

    def known(self, arch: Architecture) -> np.ndarray:
        """Return the known columns of each step, (T, 1, 1, ·)."""
        return self.data.lagged(self.data.u, self.rows, arch.known)[:, None, None]

    def pieces(self, group: Group, first: np.ndarray, fresh: Belief) -> Iterator[Run]:
        """Run an extended Kalman filter, compiled, and yield its pieces.

        Each stretch starts from its `first` means (stretches, K, S), with the rest of the `fresh` belief.
        """
        options = Options(restart=self._restarts, first=first[self.numbers, :, None])
        return ensemble.pieces(group, "extended", self.known(group.arch), self.y[:, None], fresh, options)

    def run(self, group: Group, moments: str, belief: Belief) -> Run:
        """Filter a single stretch, under any moments."""
        return ensemble.run(group.ready(), moments, self.known(group.arch), self.y[:, None], belief)

    def mean_path(self, arch: Architecture, values: Values, first: np.ndarray) -> Run:
        """Return a member's free simulation, with its beliefs.

        Each stretch starts from its `first` state (stretches, S).
        """
        options = Options(restart=self._restarts, first=first[self.numbers, None, None], keep_beliefs=True)
        fresh = Belief(np.zeros((1, 1, arch.state_size)))
        return ensemble.run(lean_group(arch, values), "mean", self.known(arch), None, fresh, options)
