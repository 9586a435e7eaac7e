"""The part of the data that a search sees, and the blocks of it that are held out."""

import numpy as np
from scipy import spatial

from keras_drgp.common.correlation import autocorrelation_time
from keras_drgp.identify.series import Series, cut, rows_of, thinned

SEARCH_LENGTH = 10_000  # of longer data, a search sees only this much, unless the plant is slow
PIECE = 2000  # and in pieces of this length, likewise
_SWINGS = 6  # of the outputs' correlation time that a piece should span
_TENTHS_AT_END = 2  # of each record that are held out, which asks a model to run on past its data
_COMPARED = 1500  # rows that stand for a part of the data when its distance from another is measured
_FEWEST_HELD = 6  # measurements; with fewer, nothing is held out
_WORST = 10.0  # standard deviations; what a diverged forecast is charged


def _searched(whole: Series, lead: int) -> np.ndarray:
    """Pick all rows, or pieces spread evenly through long data, each of which spans several slow swings."""
    slowness = max(autocorrelation_time(y - y.mean()) for y in whole.filled().T)
    piece = int(np.clip(_SWINGS * slowness, PIECE, _SWINGS * PIECE))
    length, pieces = max(SEARCH_LENGTH, 4 * piece), whole.records
    if len(whole) > length:
        pieces = [slice(each.start - lead, each.stop) for each in cut(pieces, lead, max(piece, 10 * lead))]
        pieces = thinned(pieces, round(length * len(pieces) / len(whole)))
    return rows_of(pieces)


def _tenths(data: Series, targets: np.ndarray, first: int, stop: int, shortest: int) -> np.ndarray:
    """Return a mask (N,) of some tenths of each record, where those hold more than `shortest` of the rows `targets`.

    The tenths are of those rows, so that gaps cannot swallow them.
    """
    mask = np.zeros(len(data), bool)
    for record in data.records:
        rows = record.start + np.flatnonzero(targets[record])
        rows = rows[-(-first * len(rows) // 10) : -(-stop * len(rows) // 10)]
        if len(rows) > shortest:
            mask[rows[0] : rows[-1] + 1] = True
    return mask


def _distance(points: np.ndarray, others: np.ndarray) -> float:
    """Return the mean squared distance of points (N, C) from the nearest of the others."""
    points, others = (x[:: -(-len(x) // _COMPARED)] for x in (points, others))
    return float(spatial.distance.cdist(points, others, "sqeuclidean").min(1).mean())


def _held(data: Series, lead: int) -> np.ndarray:
    """Return a mask (N,) of each record's end, and of one tenth before it, which meets another manoeuvre.

    That is the tenth whose inputs and outputs lie at the median distance from the rest. One that holds the only
    manoeuvre of its kind would judge the members on what they have not seen, although the finished ones will have.
    """
    measured = ~np.isnan(data.y) & (data.age >= lead)[:, None]
    targets, last = measured.any(1), 10 - _TENTHS_AT_END
    held, points = _tenths(data, targets, last, 10, 0), np.hstack([data.u, data.filled()])
    # A short block says little, and costs a lag member the `lead` rows after it.
    blocks = [_tenths(data, targets, tenth, tenth + 1, lead) for tenth in range(1, last - 1)]
    if blocks := [each for each in blocks if each.any()]:
        blocks.sort(key=lambda block: _distance(points[block], points[~(block | held)]))
        held |= blocks[len(blocks) // 2]
    enough = measured[~held].any(0).all() and measured[held].sum() >= _FEWEST_HELD
    return held & bool(enough)


def errors_of(forecasts: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return errors that are NaN only where an output is missing. A forecast that has run off has the worst error."""
    with np.errstate(all="ignore"):
        return np.asarray(np.clip(np.nan_to_num(forecasts, nan=np.inf) - y, -_WORST, _WORST))


class Holdout:
    """A holdout is the split that all candidates share.

    Attributes:
        searched: The rows of the whole data that the search sees. All other rows here are counted among those.
        data: Those rows as a `Series`, and `training` the same without the outputs of the `held` rows, a mask.
        scored: The rows that candidates are scored on: the held ones, or all if there are none.
    """

    def __init__(self, whole: Series, lead: int) -> None:
        self.searched = _searched(whole, lead)
        self.data = whole.take(self.searched)
        self.held = _held(self.data, lead)
        self.training = self.data.without(self.held)
        self.scored = self.held if self.held.any() else np.ones(len(self.data), bool)

    @property
    def blocks(self) -> list[slice]:
        """Return the unbroken stretches of the scored rows."""
        rows = np.flatnonzero(self.scored)
        return [slice(rows[each.start], rows[each.stop - 1] + 1) for each in self.data.take(rows).records]

    def errors_of(self, forecasts: np.ndarray) -> np.ndarray:
        """Return forecasts (..., N, outputs) less the outputs, in the scored rows, with NaN where those are missing."""
        return errors_of(forecasts[..., self.scored, :], self.data.y[self.scored])

    def relative(self, errors: np.ndarray) -> float:
        """Return the RMSE of errors in the scored rows over that of the mean, or 0 if nothing held out has moved."""
        y = self.data.y[self.held]
        if not np.nan_to_num(y).any():
            return 0.0
        return float(np.sqrt(np.nanmean(np.square(errors)) / np.nanmean(np.square(y))))
