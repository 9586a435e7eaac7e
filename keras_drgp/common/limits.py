"""Limits on outputs. A model learns the root of an output's distance from each limit, and its results are turned back.

The root of a distance d is sqrt(d (d + 2 knee)). Near the limit it is a square root, which suits flows and
concentrations, whose errors shrink with their size, and unlike a logarithm takes a measurement that lies on the limit.
Past the knee it is a straight line, so that the peaks keep their weight in a fit. With two limits, the root of the
distance from the high one is taken from that of the low one.

Arrays end in the outputs' axis. Where there is an `xp`, it is NumPy or TensorFlow.
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
_AVERAGE = (_WEIGHTS / _WEIGHTS.sum())[:, None]
_TINY = 1e-300
KNEE = 0.15  # of an output's mean distance from its nearer limit. `benchmarks/development.py` compares
_NOISE = 0.5  # of an output's deviation
_FORM = "`limits` must be a pair (low, high), such as (0, None). Each is None, a number, or one of those per output"


def _signed_root(x: Any, knee: np.ndarray, xp: Any) -> Any:
    """Return a root that goes on below zero, so that a measurement beyond a limit is an error like any other."""
    return x / xp.sqrt(xp.maximum(xp.abs(x), _TINY)) * xp.sqrt(xp.abs(x) + 2 * knee)


def _side(given: Any, absent: float) -> np.ndarray:
    values = np.atleast_1d(np.array(given, object))
    if values.ndim > 1 or not values.size or any(isinstance(each, (str, bool)) for each in values):
        raise ValueError
    return np.array([absent if each is None else float(each) for each in values])


class Limits(NamedTuple):
    """These are the limits of each output, or one pair for all. Infinity means no limit."""

    low: np.ndarray = np.array([-np.inf])
    high: np.ndarray = np.array([np.inf])
    knee: np.ndarray = np.array([1.0])

    @classmethod
    def of(cls, given: Any, outputs: int | None = None) -> "Limits":
        """Make limits from what a user gives: None, a pair (low, high), or a list with such a tuple for each output."""
        pair = (None, None) if given is None else given
        try:
            if isinstance(pair, list) and pair and all(isinstance(each, tuple) for each in pair):
                pair = tuple(zip(*pair, strict=True))
            low, high = pair
            low, high = np.broadcast_arrays(_side(low, -np.inf), _side(high, np.inf))
        except (TypeError, ValueError):
            raise ValueError(f"{_FORM}, but got {given!r}.") from None
        if not np.all(low < high):
            raise ValueError(f"Each of `limits` must have its low below its high, but got {given!r}.")
        if outputs is not None and len(low) not in (1, outputs):
            raise ValueError(f"`limits` are for {len(low)} outputs, but there are {outputs}. Use None for no limit.")
        return cls(*(np.resize(each, outputs or len(each)) for each in (low, high, np.ones(len(low)))))

    def suited_to(self, y: np.ndarray) -> "Limits":
        """Return these limits with knees that suit the measurements (time, outputs)."""
        distance = np.nanmean(np.maximum(np.minimum(y - self.low, self.high - y), 0), 0)
        return self._replace(knee=np.where((distance > 0) & np.isfinite(distance), KNEE * distance, 1.0))

    @property
    def limited(self) -> np.ndarray:
        """Tell for each output whether it has a limit."""
        return np.asarray(np.isfinite(self.low) | np.isfinite(self.high))

    @property
    def exist(self) -> bool:
        """Tell whether any output has a limit."""
        return bool(self.limited.any())

    def config(self) -> list[list[float | None]] | None:
        """Return the limits as plain values, which `of` takes."""
        return [[x if np.isfinite(x) else None for x in side.tolist()] for side in self[:2]] if self.exist else None

    def at(self, places: Sequence[int] | slice) -> "Limits":
        """Return the limits of some outputs."""
        return Limits(*(each[places] for each in self))

    def clipped(self, y: np.ndarray) -> np.ndarray:
        """Move the measurements that are beyond a limit onto it."""
        return np.asarray(np.clip(y, self.low, self.high))

    def check(self, y: np.ndarray, names: Sequence[str] | None) -> None:
        """Refuse measurements (time, outputs) that lie further beyond a limit than noise would take them."""
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of an output that has no values
            far = np.maximum(self.low - y, y - self.high) > _NOISE * np.nanstd(y, 0)
        if far.any():
            row, place = np.argwhere(far)[0]
            raise ValueError(
                f"Output {repr(names[place]) if names else place} is {y[row, place]:.6g} at step {row}, far outside "
                f"its limits ({self.low[place]:g}, {self.high[place]:g}). Widen those, or mark such values as missing."
            )

    def _parts(self) -> tuple[np.ndarray, ...]:
        """Return masks of the low and the high limits, and both limits with 0 in the place of infinity."""
        return (*(1.0 * np.isfinite(x) for x in self[:2]), *(np.where(np.isfinite(x), x, 0.0) for x in self[:2]))

    def rooted(self, y: Any, xp: Any = np) -> Any:
        """Convert outputs to the roots that the model learns."""
        if not self.exist:
            return y
        below, above, low, high = self._parts()
        roots = below * _signed_root(y - low, self.knee, xp) - above * _signed_root(high - y, self.knee, xp)
        return roots + (1 - below) * (1 - above) * y

    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the limits' own roots."""
        low, high = (np.where(np.isfinite(x), self.rooted(np.where(np.isfinite(x), x, 0.0)), x) for x in self[:2])
        return low, high

    def restored(self, roots: Any, xp: Any = np) -> Any:
        """Convert roots back to outputs. A root beyond a limit gives that limit."""
        if not self.exist:
            return roots
        (below, above, low, high), (least, most) = self._parts(), self.edges()
        roots, both = xp.minimum(xp.maximum(roots, least), most), below * above
        distance = roots * roots / (xp.sqrt(roots * roots + self.knee**2) + self.knee)
        y = (low + high) / (1 + both) + (1 - below) * (1 - above) * roots + (below - above) * distance
        if both.any():
            room = (both * (high - low) + 2 * self.knee) ** 2 - both * roots * roots
            y += both * roots / 2 * xp.sqrt(xp.maximum(1 - 4 * self.knee**2 / room, _TINY))
        return xp.minimum(xp.maximum(y, self.low), self.high)

    def slope(self, roots: np.ndarray) -> np.ndarray:
        """Return the slope of `restored`."""
        y = self.restored(roots)
        with np.errstate(divide="ignore"):
            each = (np.sqrt(1 + self.knee**2 / (x * (x + 2 * self.knee))) for x in (y - self.low, self.high - y))
            inverse = sum(np.isfinite(limit) * x for limit, x in zip(self[:2], each, strict=True))
            return np.where(self.limited, np.divide(1, inverse), 1.0)

    def moments(self, mean: Any, variance: Any, xp: Any = np) -> tuple[Any, Any]:
        """Return the outputs' mean and variance from those of their roots, which count as Gaussian."""
        if not self.exist:
            return mean, variance
        by_node = Limits(*(each[:, None] for each in self))
        values = by_node.restored(mean[..., None] + xp.sqrt(variance)[..., None] * _NODES, xp)
        average = values @ _AVERAGE
        spread = (xp.square(values - average) @ _AVERAGE)[..., 0]
        return xp.minimum(xp.maximum(average[..., 0], self.low), self.high), spread
