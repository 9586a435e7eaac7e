"""Linear ARX models by least squares: first guesses for the recipes, and the baseline that a GP has to beat."""

from dataclasses import dataclass, replace

import numpy as np

from keras_drgp.common.wiring import Lags
from keras_drgp.identify.plant import Plant
from keras_drgp.identify.series import Series

_MOST_ROWS = 20_000


def _regression(data: Series, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that can be targets, and their regressors: 1, past outputs and past inputs."""
    rows = np.flatnonzero((data.age >= order) & ~np.isnan(data.y).all(1))
    gaps = np.r_[0, np.cumsum(np.isnan(data.y).any(1))]
    whole = rows[gaps[rows] == gaps[rows - order]]  # interpolated outputs would blur the dynamics
    rows = whole if 4 * len(whole) >= len(rows) and not np.isnan(data.y[whole]).all(0).any() else rows
    rows = rows[:: -(-len(rows) // _MOST_ROWS) or 1]
    past = (data.lagged(x, rows, Lags.of(range(1, order + 1), range(x.shape[1]))) for x in (data.filled(), data.u))
    return rows, np.hstack([np.ones((len(rows), 1)), *past])


def _residual_variance(x: np.ndarray, y: np.ndarray) -> float:
    """Return the mean squared error of the least-squares fit to those of y (n,) that are not NaN."""
    x, y = x[~np.isnan(y)], y[~np.isnan(y)]
    return float(np.mean(np.square(y - x @ np.linalg.lstsq(x, y)[0]))) + 1e-12 if len(y) else 1.0


def unexplained_variance(data: Series, order: int) -> float:
    """Return the variance that a linear one-step predictor leaves, averaged over the outputs."""
    rows, x = _regression(data, order)
    return float(np.mean([_residual_variance(x, y) for y in data.y[rows].T]))


def has_feedthrough(data: Series, order: int) -> bool:
    """Tell whether u[t] and its square explain enough more of some y[t] to pay for themselves, by the BIC."""
    rows, x = _regression(data, order)
    current = np.hstack([data.u[rows], np.square(data.u[rows])])
    for y in data.y[rows].T:
        count = np.count_nonzero(~np.isnan(y))
        if not current.size or count < 2 * (x.shape[1] + current.shape[1]):
            continue
        gain = _residual_variance(x, y) / _residual_variance(np.hstack([x, current]), y)
        if count * np.log(gain) > current.shape[1] * np.log(count):
            return True
    return False


@dataclass(frozen=True)
class ARX:
    """An ARX model predicts y[t] from `order` past outputs and inputs, and the current input."""

    order: int
    coefficients: np.ndarray

    @classmethod
    def fit(cls, data: Series, order: int, direct: np.ndarray | float = 1.0) -> "ARX":
        """Fit by least squares on the one-step errors.

        `direct` is 0 for an input that does not act in the same sample.
        """
        rows, x = _regression(data, order)
        x = np.hstack([x, direct * data.u[rows]])
        columns = [np.linalg.lstsq(x[~np.isnan(y)], y[~np.isnan(y)])[0] for y in data.y[rows].T]
        return cls(order, np.stack(columns, 1))

    @classmethod
    def choose(cls, data: Series, largest: int) -> "ARX":
        """Choose the order up to `largest` that best simulates the last fifth of the last record, and fit it to all."""
        record = data.records[-1]
        split = max(record.stop - (record.stop - record.start) // 5, record.start + largest)
        before = data.take(np.arange(split))

        def error(order: int) -> float:
            found = cls.fit(before, order).simulate(before, data.u[split:])
            return float(np.nansum(np.square(found - data.y[split:])))

        return cls.fit(data, min(range(1, largest + 1), key=error))

    def simulate(self, before: Series, u: np.ndarray) -> np.ndarray:
        """Return the outputs (time, outputs) on inputs that follow `before`. An unstable run is clipped."""
        order = self.order
        y = np.vstack([before.filled()[-order:], np.zeros((len(u), before.y.shape[1]))])
        u = np.vstack([before.u[-order:], u])
        for t in range(order, len(y)):
            x = np.concatenate([[1.0], y[t - order : t][::-1].ravel(), u[t - order : t][::-1].ravel(), u[t]])
            y[t] = np.clip(x @ self.coefficients, -1e30, 1e30)
        return y[order:]


def plant(data: Series, lags: int, delays: np.ndarray, direct: np.ndarray) -> Plant:
    """Write an ARX model in the observer form, where block k of the state is what lags k and up add."""
    inputs, outputs = data.u.shape[1], data.y.shape[1]
    late = replace(data, u=data.lagged(data.u, np.arange(len(data)), Lags(delays, np.arange(inputs))))
    edges = np.cumsum([1, lags * outputs, lags * inputs])
    bias, a, b, now = np.split(ARX.fit(late, lags, direct).coefficients, edges)
    a, b = (np.hstack(np.split(each, lags)) for each in (a, b))
    size, starts = lags * outputs, [each.start for each in data.records]
    readout = np.vstack([now * direct[:, None], np.eye(size, outputs), bias])
    transition = readout @ a + np.vstack([b, np.eye(size, k=-outputs), np.zeros(size)])
    held = (data.filled()[starts] @ a + late.u[starts] @ b).reshape(-1, lags, outputs)
    first_states = np.cumsum(held[:, ::-1], 1)[:, ::-1].reshape(-1, size)
    return Plant.linear(transition, readout, first_states, delays, direct)
