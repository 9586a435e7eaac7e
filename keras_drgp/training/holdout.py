"""The part of the data that restarts train on, and the simulations that they are judged by."""

import numpy as np

from keras_drgp import ensemble
from keras_drgp.maths.start import Values
from keras_drgp.spec import Architecture
from keras_drgp.training.run import starting_states
from keras_drgp.training.series import Series
from keras_drgp.training.stretches import Stretches, cut, stacked, thinned

SHARE = 0.2
SEARCH_LENGTH = 10_000  # of longer data, restarts see only this much
_PIECE = 2000
_FEWEST_MEASURED = 8
_WORST = 10.0  # standard deviations; what a diverged simulation is charged


def _searched(data: Series, lead: int) -> list[slice]:
    """All records, or pieces spread evenly through long data."""
    if len(data) <= SEARCH_LENGTH:
        return data.records
    pieces = [slice(each.start - lead, each.stop) for each in cut(data, lead, max(_PIECE, 10 * lead))]
    return thinned(pieces, round(SEARCH_LENGTH * len(pieces) / len(data)))


class Holdout:
    """Holds back the last fifth of each record, unless that leaves too little on either side.

    Attributes:
        rows: The rows of the data that restarts train on, and `fitted` those rows as a `Series`.
        held: The stretches that were held back, or None, and `held_samples` the measurements in them.
    """

    def __init__(self, arch: Architecture, data: Series) -> None:
        self.arch, self.data = arch, data
        records = _searched(data, arch.lead)
        counts = [int(SHARE * (each.stop - each.start - arch.lead)) for each in records]
        tails = [slice(each.stop - n, each.stop) for each, n in zip(records, counts, strict=True) if n]

        def rows(stretches: list[slice]) -> np.ndarray:
            return np.unique(np.concatenate([np.arange(0), *(np.arange(s.start, s.stop) for s in stretches)]))

        kept = np.setdiff1d(rows(records), rows(tails))
        measured = ~np.isnan(data.y)
        learnable = measured[kept][data.age[kept] >= arch.lead].any(0).all()
        if measured[rows(tails)].sum() < _FEWEST_MEASURED or not learnable:
            kept, tails = rows(records), []
        self.rows, self.fitted = kept, data.take(kept)
        self.held = Stretches(arch, data, tails) if tails else None
        length = max((each.stop - each.start for each in tails), default=_PIECE)
        inside = [slice(kept[s.start], kept[s.stop - 1] + 1) for s in cut(self.fitted, arch.lead, length)]
        self._batch, self._held_count = Stretches(arch, data, tails + inside), len(tails)
        self.held_samples = int(measured[rows(tails)].sum())
        self._guess = starting_states(arch, data)

    def spread(self, values: Values) -> Values:
        """Values trained on `fitted`, with states for all of the data. The new ones are at their usual start."""
        if len(values["state_mean"]) == len(self.data):
            return values
        mean, variance = self._guess.copy(), values["log_state_variance"]
        mean[self.rows] = values["state_mean"]
        if len(variance) > 1:
            variance = np.tile(np.median(variance, 0), (len(mean), 1))
            variance[self.rows] = values["log_state_variance"]
        return values | {"state_mean": mean, "log_state_variance": variance}

    def errors(self, values: Values) -> np.ndarray:
        """The errors of free simulations, as a vector whose squared length is the score to be lowered.

        That is the mean squared error on the held-out stretches plus the one on equally long fitted stretches.
        The second steadies the choice where little is held out. The held-out errors come first, in time's order.
        """
        batch = self._batch
        state = batch.before(self.spread(values)["state_mean"])[None]
        found = ensemble.means(self.arch, stacked(self.arch, [values]), batch.u, batch.past, state)[:, 0]
        error, seen = np.clip(np.nan_to_num(found - batch.y, nan=_WORST), -_WORST, _WORST), ~np.isnan(batch.y)
        parts = (error[:, part].T[seen[:, part].T] for part in np.s_[: self._held_count, self._held_count :])
        return np.concatenate([part / np.sqrt(max(len(part), 1)) for part in parts])
