"""The part of the data that restarts train on, and the simulations that they are judged by."""

from collections.abc import Sequence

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
_FITTED_WEIGHT = 0.4  # in a score, beside 1 for each way of simulating the held-out part
_WORST = 10.0  # standard deviations; what a diverged simulation is charged


def _searched(data: Series, lead: int) -> list[slice]:
    """All records, or pieces spread evenly through long data."""
    if len(data) <= SEARCH_LENGTH:
        return data.records
    pieces = [slice(each.start - lead, each.stop) for each in cut(data, lead, max(_PIECE, 10 * lead))]
    return thinned(pieces, round(SEARCH_LENGTH * len(pieces) / len(data)))


def _rows(stretches: Sequence[slice]) -> np.ndarray:
    return np.unique(np.concatenate([np.arange(0), *(np.arange(each.start, each.stop) for each in stretches)]))


class Trial(Stretches):
    """Free simulations to be scored: the held-out `tails` from their own starts, and `long` runs.

    A long run goes through fitted rows and on into the held-out ones, so it shows up a model that drifts or runs
    off, as a short one cannot. Its fitted part steadies the score where little is held out.

    Attributes:
        tails, held, fitted: Masks (T, B, outputs) of the measurements in the tails, and in the long runs' two parts.
    """

    def __init__(
        self, arch: Architecture, data: Series, tails: list[slice], long: list[slice], kept: np.ndarray
    ) -> None:
        super().__init__(arch, data, tails + long)
        short, fitted = np.arange(len(self.starts)) < len(tails), np.isin(self.rows, kept)
        parts = (short, ~short & ~fitted, ~short & fitted)
        self.tails, self.held, self.fitted = (~np.isnan(self.y) & part[..., None] for part in parts)

    def errors(self, outputs: np.ndarray) -> np.ndarray:
        """For outputs (T, K, B, outputs), K rows whose squared lengths are the weighted mean squared errors.

        The tails' errors come first, by output and then in time's order.
        """
        masks = self.tails, self.held, self.fitted
        errors = np.clip(np.nan_to_num(outputs.swapaxes(0, 1) - self.y, nan=_WORST), -_WORST, _WORST)
        counts = np.array([mask.sum() for mask in masks])
        weights = np.repeat(np.array([1, 1, _FITTED_WEIGHT]) / np.maximum(counts, max(counts[1], 1)), counts)
        return np.concatenate([errors.T[mask.T] for mask in masks]).T * np.sqrt(weights / weights.sum())


class Holdout:
    """Holds back the last fifth of each record, unless that leaves too little on either side.

    Attributes:
        rows: The rows of the data that restarts train on, and `fitted` those rows as a `Series`.
        held: The stretches that were held back, or None, and `held_samples` the measurements in them.
        endings: Only those long runs that reach a held-out row, for simulations that cost more.
    """

    def __init__(self, arch: Architecture, data: Series) -> None:
        self.arch, self.data = arch, data
        records = _searched(data, arch.lead)
        counts = [int(SHARE * (each.stop - each.start - arch.lead)) for each in records]
        tails = [slice(each.stop - n, each.stop) for each, n in zip(records, counts, strict=True) if n]
        kept = np.setdiff1d(_rows(records), _rows(tails))
        measured = ~np.isnan(data.y)
        learnable = measured[kept][data.age[kept] >= arch.lead].any(0).all()
        if measured[_rows(tails)].sum() < _FEWEST_MEASURED or not learnable:
            kept, tails = _rows(records), []
        self.rows, self.fitted = kept, data.take(kept)
        self.held = Stretches(arch, data, tails) if tails else None
        long = [
            slice(each.start + part.start, each.start + part.stop)
            for each in records
            for part in cut(data.take(_rows([each])), arch.lead, _PIECE)
        ]
        self._trial = Trial(arch, data, tails, long, kept)
        endings = [each for each in long if not np.isin(each.stop - 1, kept)]
        self.endings = Trial(arch, data, [], endings or long, kept)
        self.held_samples = int(self._trial.tails.sum())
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

    def errors(self, members: Sequence[Values]) -> np.ndarray:
        """`Trial.errors` of the members' mean functions, which are far cheaper to simulate than their moments."""
        trial = self._trial
        state = np.stack([trial.before(self.spread(each)["state_mean"]) for each in members])
        return trial.errors(ensemble.means(self.arch, stacked(self.arch, members), trial.u, trial.past, state))
