"""Linear models to start from: subspace identification on block averages, and the inputs' dead times."""

import numpy as np
from scipy import ndimage, signal

from keras_drgp.common.correlation import redundant
from keras_drgp.common.wiring import Lags
from keras_drgp.identify.plant import Plant
from keras_drgp.identify.series import Series

_DEPTH = 8  # blocks in the past and in the future, which is also the highest order that one output shows
_RIDGE = 1e-6
_MOST_ROWS = 6000
_LONGEST_FILLED = 15  # missing samples in a row that are interpolated; longer gaps are cut out
LONGEST_DELAY = 300
_TIME_CONSTANTS = (1.0, 3.0, 9.0, 27.0, 81.0)  # of the lags that a delayed input is tried through


def _left(data: Series) -> np.ndarray:
    """Count for each row how many rows of its record follow it."""
    return np.concatenate([np.arange(each.stop - each.start)[::-1] for each in data.records])


def _ridge(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.linalg.solve(x.T @ x + _RIDGE * max(len(x), 1) * np.eye(x.shape[1]), x.T @ y)


class Subspace:
    """This holds as states the part of the future that the past predicts, both averaged in blocks of `stride` samples.

    Long blocks find the slow dynamics of an oversampled record.
    """

    def __init__(self, data: Series, delays: np.ndarray, stride: int) -> None:
        self.records, self.delays = len(data.records), delays
        absent = np.isnan(data.y).all(1)
        outside = np.flatnonzero(~ndimage.binary_opening(absent, np.ones(_LONGEST_FILLED, bool)))
        self.u = data.lagged(data.u, np.arange(len(data)), Lags(delays, np.arange(len(delays))))
        self.u, data = self.u[outside], data.take(outside)
        self.y, left = data.filled(), _left(data)
        both = np.hstack([self.u, self.y])
        for depth in range(_DEPTH, 0, -1):
            self.rows = np.flatnonzero((data.age >= depth * stride) & (left >= depth * stride))
            if len(self.rows) >= 3 * depth * both.shape[1] + depth * stride:
                break
        self.is_sound = depth > 2
        sums = np.vstack([np.zeros(both.shape[1]), np.cumsum(both, 0)])

        def blocks(rows: np.ndarray, numbers: range, channels: slice) -> np.ndarray:
            ends = [(sums[rows + (k + 1) * stride] - sums[rows + k * stride])[:, channels] for k in numbers]
            return np.hstack(ends) / stride

        def past(rows: np.ndarray) -> np.ndarray:
            return blocks(rows, range(-depth, 0), slice(None))

        some = self.rows[:: -(-len(self.rows) // _MOST_ROWS) or 1]
        before, count = past(some), len(delays)
        given = np.hstack([before, blocks(some, range(depth), slice(count)), np.ones((len(some), 1))])
        weights = _ridge(given, blocks(some, range(depth), slice(count, None)))[: before.shape[1]]
        explained = before @ weights
        explained -= explained.sum(0) / max(len(some), 1)
        sizes, axes = np.linalg.eigh(explained.T @ explained / max(len(some), 1))
        self.states = past(self.rows) @ (weights @ (axes / np.sqrt(np.maximum(sizes, 1e-12)))[:, ::-1])

    def plant(self, order: int, direct: np.ndarray) -> Plant:
        """Return the linear model between the first `order` states.

        Where they run out, fast lags of the inputs follow.
        """
        count, found = len(self.delays), self.states[:, :order]
        found = np.pad(found, [(0, 0), (0, order - found.shape[1])])
        x = np.hstack([self.u[self.rows], found, np.ones((len(found), 1))])
        paired = np.flatnonzero(np.diff(self.rows) == 1)
        transition = _ridge(x[paired], found[paired + 1])
        x[:, :count] *= direct
        readout = _ridge(x, self.y[self.rows])
        for spare in range(self.states.shape[1], order):
            transition[:count, spare], transition[count + spare, spare] = 0.1, 0.9 * (spare + 1) / (order + 1)
        return Plant.linear(transition, readout, np.zeros((self.records, order)), self.delays, direct)


def dead_times(data: Series) -> np.ndarray:
    """Count for each input the samples before it first acts. That is 0 unless the data clearly says otherwise.

    Each delay is scored by regressing the outputs on their own recent past and on lags of the delayed input. If
    the inputs without delay still add to that, they only repeat themselves, as with the time of day.
    """
    count, y = data.u.shape[1], data.filled()
    longest = min(LONGEST_DELAY, data.longest // 6)
    rows = np.flatnonzero((data.age >= longest + 2) & ~np.isnan(data.y).all(1))
    rows, delays = rows[:: -(-len(rows) // _MOST_ROWS) or 1], np.zeros(count, int)
    poles = np.exp(-1 / np.array(_TIME_CONSTANTS))
    if len(rows) < 10 * (count * (len(poles) + 1) + 2 * y.shape[1]):
        return delays
    banks = np.empty((count, len(data), len(poles) + 1))
    for record in data.records:
        u = data.u[record].T - data.u[record.start, :, None]
        lags = [signal.lfilter([1 - pole], [1, -pole], u) for pole in poles]
        banks[:, record] = np.stack([u, *lags], -1) + data.u[record.start, :, None, None]
    own = np.hstack([np.ones((len(rows), 1)), y[rows - 1], y[rows - 2]])
    margin = 4 * y.shape[1] * np.log(len(rows))  # well above the BIC's, since many delays are tried

    def deviance(x: np.ndarray, targets: np.ndarray) -> float:
        return float(len(x) * np.log(np.square(targets - x @ _ridge(x, targets)).mean(0) + 1e-12).sum())

    # An input that repeats the others has no effect of its own, so any delay would fit it.
    separate = [channel for channel in range(count) if channel not in redundant(data.u)]
    for channel in separate * min(count, 2):
        others = np.hstack([own, *(banks[i, rows - 1 - delays[i]] for i in range(count) if i != channel)])
        basis = np.linalg.qr(others)[0]
        rest = y[rows] - basis @ (basis.T @ y[rows])
        delayed = (banks[channel, rows - 1 - delay] for delay in range(longest + 1))
        scores = np.array([deviance(x - basis @ (basis.T @ x), rest) for x in delayed])
        first = int(np.argmax(scores <= scores.min() + margin / 4))
        delays[channel] = first if first > 1 and scores[first] < scores[0] - margin else 0
    late = np.hstack([own, *(banks[i, rows - 1 - delays[i]] for i in range(count))])
    both = np.hstack([late, *banks[delays > 0][:, rows - 1]])
    allowed = margin + 3 * (both.shape[1] - late.shape[1]) * y.shape[1]
    return delays * (deviance(late, y[rows]) - deviance(both, y[rows]) < allowed)
