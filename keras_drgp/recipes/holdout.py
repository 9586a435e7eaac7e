"""The part of the data that a search sees, the blocks that it holds out, and the simulations that it judges by."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from keras_drgp.maths import ensemble
from keras_drgp.maths.gaussians import Belief
from keras_drgp.training import errors
from keras_drgp.training.candidate import Candidate, lean_group
from keras_drgp.training.series import Series
from keras_drgp.training.stretches import Stretches, cut, rows_of, thinned

SEARCH_LENGTH = 10_000  # of longer data, a search sees only this much, unless the plant is slow
PIECE = 2000  # the length of a long run, likewise
LONGEST_PIECE = 12_500
# What the folds hold out, as shares of a piece counted from its end. A model can bridge a gap in the middle without
# being able to run on, so the last fold asks for that at length.
_BLOCKS = ((0.0, 0.2), (0.4, 0.6), (0.0, 0.5))
_FEWEST_MEASURED = 8
_FITTED_WEIGHT = 0.4  # in a score, beside 1 for each way of simulating the held-out part
_WORST = 10.0  # standard deviations; what a diverged simulation is charged


def slowness(data: Series) -> float:
    """How many samples of the slowest output say as much as one independent one."""
    return max(errors.memory(y - y.mean()) for y in data.filled().T)


def lengths(data: Series) -> dict[str, int]:
    """The length of a long run and of the search. Each run spans several of the plant's slow swings."""
    piece = int(np.clip(6 * slowness(data), PIECE, max(LONGEST_PIECE, PIECE)))
    return {"piece": piece, "search_length": max(SEARCH_LENGTH, 4 * piece)}


class Trial(Stretches):
    """Free simulations to be scored: held-out `blocks` from their own starts, and `long` runs.

    A long run goes through fitted rows and on into the held-out ones, so it shows up a model that drifts or runs
    off, as a short one cannot. Its fitted part steadies the score where little is held out.

    Attributes:
        short, held, fitted: Masks (T, B, outputs) of the measurements in the blocks, and in the long runs' two parts.
    """

    def __init__(self, data: Series, blocks: list[slice], long: list[slice], held_rows: np.ndarray) -> None:
        super().__init__(data, blocks + long)
        short, held = np.arange(len(self.starts)) < len(blocks), np.isin(self.rows, held_rows)
        self.masks = [~np.isnan(self.y) & part[..., None] for part in (short, ~short & held, ~short & ~held)]
        self.short, self.held, self.fitted = self.masks

    def errors(self, outputs: np.ndarray) -> np.ndarray:
        """For outputs (T, B, outputs), a vector whose squared length is the weighted mean squared error.

        The blocks' errors come first, by output and then in time's order.
        """
        found = np.clip(np.nan_to_num(outputs - self.y, nan=_WORST), -_WORST, _WORST)
        counts = np.array([mask.sum() for mask in self.masks])
        weights = np.repeat(np.array([1, 1, _FITTED_WEIGHT]) / np.maximum(counts, max(counts[1], 1)), counts)
        return self._flat(found) * np.sqrt(weights / weights.sum())

    def _flat(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([np.broadcast_to(x, self.y.shape).T[mask.T] for mask in self.masks])

    def by_part(self, found: np.ndarray, parts: int) -> np.ndarray:
        """The squares of such `errors`, summed over each of some consecutive parts of the held-out rows."""
        rows = self._flat(self.rows[..., None])[: self.short.sum() + self.held.sum()]
        if not len(rows):
            return np.square(found).sum(keepdims=True)
        distinct, ranks = np.unique(rows, return_inverse=True)
        return np.bincount(ranks * min(parts, len(distinct)) // len(distinct), np.square(found[: len(rows)]))

    def judge(self, member: Candidate) -> np.ndarray:
        """The `errors` of a member's mean functions, which are far cheaper to simulate than its moments."""
        group, start = lean_group(member.arch, member.values), self.before(member.arch, member.values["state_mean"])
        run = ensemble.run(group, "mean", self.known(member.arch), None, Belief(start[None]), compiled=True)
        return self.errors(run.mean[:, 0])


class Fold:
    """One way to hold out a block of each piece of the data.

    Attributes:
        blocks: The stretches that are held out, and `rows` their rows. There may be none.
        trial: What candidates are judged by.
        endings: The long runs that reach a held-out row, for simulations that cost more.
    """

    def __init__(self, data: Series, blocks: list[slice], long: list[slice]) -> None:
        self.blocks, self.rows, self._long = blocks, rows_of(blocks), long
        self.trial = Trial(data, blocks, long, self.rows)
        self.measured = int(self.trial.short.sum())

    @property
    def endings(self) -> Trial:
        """Made when asked for, since only the first fold's is."""
        reaching = [each for each in self._long if np.isin(each.stop - 1, self.rows)]
        return Trial(self.trial.data, [], reaching, self.rows)


class Holdout:
    """Holds back a block of each record at a time, unless that leaves too little on either side.

    Attributes:
        searched: The rows that the search sees: all, or pieces spread evenly through long data.
        data: Those rows as a `Series`. All other rows here are counted in it.
        folds: The first holds out the last fifth. Short or slow data has more, since one block says little there.
    """

    def __init__(self, whole: Series, lead: int, plan: dict[str, Any]) -> None:
        pieces: Sequence[slice] = whole.records
        if len(whole) > plan["search_length"]:
            pieces = [slice(each.start - lead, each.stop) for each in cut(pieces, lead, max(plan["piece"], 10 * lead))]
            pieces = thinned(pieces, round(plan["search_length"] * len(pieces) / len(whole)))
        self.searched = rows_of(pieces)
        self.data = data = whole.take(self.searched)
        firsts = np.searchsorted(self.searched, [each.start for each in pieces]).tolist()
        pieces = [slice(first, first + each.stop - each.start) for first, each in zip(firsts, pieces, strict=True)]
        long, measured = cut(pieces, lead, plan["piece"]), ~np.isnan(data.y)

        def blocks(shares: tuple[float, float]) -> list[slice]:
            edges = [[each.stop - int(x * (each.stop - each.start - lead)) for x in shares] for each in pieces]
            found = [slice(start, stop) for stop, start in edges if start < stop]
            learnable = np.delete(measured & (data.age >= lead)[:, None], rows_of(found), 0).any(0).all()
            return found if learnable and measured[rows_of(found)].sum() >= _FEWEST_MEASURED else []

        count = 1 if len(data) > max(6000, 200 * slowness(data)) else 3
        held = [blocks(shares) for shares in _BLOCKS[:count]]
        self.folds = [Fold(data, each, long) for each in ([each for each in held if each] if held[0] else [[]])]
