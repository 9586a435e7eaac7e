"""The part of the data that a search sees, the blocks that it holds out, and every candidate's forecasts of them."""

from collections.abc import Callable, Sequence

import numpy as np

from keras_drgp.common.correlation import autocorrelation_time
from keras_drgp.identify.series import Series, cut, rows_of, thinned

SEARCH_LENGTH = 10_000  # of longer data, a search sees only this much, unless the plant is slow
PIECE = 2000  # and in pieces of this length, likewise
# The held-out blocks, as shares of each piece's measurements. The last asks a model to run on past its data, and the
# first meets another manoeuvre.
BLOCKS = ((0.45, 0.55), (0.8, 1.0))
_FEWEST_HELD = 6  # measurements; with fewer, nothing is held out
_WORST = 10.0  # standard deviations; what a diverged forecast is charged


def _searched(whole: Series, lead: int) -> np.ndarray:
    """All rows, or pieces spread evenly through long data, each of which spans several of the plant's slow swings."""
    slowness = max(autocorrelation_time(y - y.mean()) for y in whole.filled().T)
    piece = int(np.clip(6 * slowness, PIECE, 6 * PIECE))
    length, pieces = max(SEARCH_LENGTH, 4 * piece), whole.records
    if len(whole) > length:
        pieces = [slice(each.start - lead, each.stop) for each in cut(pieces, lead, max(piece, 10 * lead))]
        pieces = thinned(pieces, round(length * len(pieces) / len(whole)))
    return rows_of(pieces)


def _held(data: Series, lead: int, blocks: Sequence[tuple[float, float]]) -> np.ndarray:
    """A mask (N,). The blocks are placed among the rows that are measured, so that gaps cannot swallow them."""
    held, targets = np.zeros(len(data), bool), ~np.isnan(data.y) & (data.age >= lead)[:, None]
    for record in data.records:
        rows = record.start + np.flatnonzero(targets[record].any(1))
        for shares in blocks:
            first, stop = (int(np.ceil(share * len(rows))) for share in shares)
            # A short block in the middle says little, and costs a lag member the `lead` rows after it.
            if stop - first > (0 if stop == len(rows) else lead):
                held[rows[first] : rows[stop - 1] + 1] = True
    return held & bool(targets[~held].any(0).all() and targets[held].sum() >= _FEWEST_HELD)


class Holdout:
    """The split that all candidates share.

    Attributes:
        searched: The rows of the whole data that the search sees. All other rows here are counted among those.
        data: Those rows as a `Series`, and `training` the same without the outputs of the `held` rows, a mask.
        scored: The rows that candidates are scored on: the held ones, or all if there are none.
    """

    def __init__(self, whole: Series, lead: int) -> None:
        self.searched = _searched(whole, lead)
        self.data = whole.take(self.searched)
        self.held = _held(self.data, lead, BLOCKS)
        self.training = self.data.without(self.held)
        self.scored = self.held if self.held.any() else np.ones(len(self.data), bool)

    def errors_of(self, forecasts: np.ndarray) -> np.ndarray:
        """Forecasts (..., N, outputs) less the outputs, in the scored rows, with NaN where those are missing."""
        y = self.data.y[self.scored]
        with np.errstate(all="ignore"):
            return np.clip(np.nan_to_num(forecasts[..., self.scored, :], nan=np.inf) - y, -_WORST, _WORST)

    def errors(self, predict: Callable[[Series], np.ndarray]) -> np.ndarray:
        """The errors (2, scored rows, outputs) of two forecasts by a member's filter, `predict`.

        The first simulates each record from its start, which shows up a model that drifts. The second simulates each
        block from the state that the measurements before it give.
        """
        return self.errors_of(np.stack([predict(self.data.without(rows)) for rows in (slice(None), self.scored)]))
