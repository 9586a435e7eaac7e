"""What a simulation's errors say of new measurements: which are strays, whether the sensor lives, and what changed.

`Evidence` is one output's measured rows, in training deviations.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from keras_drgp.common.correlation import autocorrelation_time

LASTING = 21  # measurements for which a difference must last, to be the plant's or the sensor's and not a stray
FAR = 6.0  # deviations, which the heaviest tails that a calibration has pass once in a thousand samples
_WILD = 10.0  # times the error that 95% of them stay within
_CLEAR = 2.0  # standard errors, within which a change of gain is put down to chance
_CLEAR_START = 4.0  # likewise for a change that begins among the rows, since the best of many beginnings is taken
_OWN = 0.5  # of a forecast's deviation: the model's error at one operating point, which does not average out
_MOST_GAIN = 12.0  # and its inverse is the least. Plants do not change by more, and units do
_MOST_OFFSET = 10.0  # training deviations, likewise
_UNEXPLAINED = 0.5  # training deviations, of errors that no longer leave a model of the plant


class Evidence(NamedTuple):
    """Evidence is one output's measurements with their forecasts, each (rows,)."""

    y: np.ndarray
    mean: np.ndarray
    variance: np.ndarray

    def at(self, rows: np.ndarray | slice) -> "Evidence":
        """Return some of the rows."""
        return Evidence(*(each[rows] for each in self))


class Change(NamedTuple):
    """From the row `start` on, an output is `gain` times what it was, plus `offset`."""

    start: int = 0
    gain: float = 1.0
    offset: float = 0.0

    def undone(self, y: np.ndarray) -> np.ndarray:
        """Return the measurements as they would have been without the change."""
        return np.r_[y[: self.start], (y[self.start :] - self.offset) / self.gain]


def strays(evidence: Evidence) -> np.ndarray:
    """Mark the errors that are far beyond both their forecast's deviation and most errors around them.

    Beyond the rows the errors count as 0, so a large error at the end is a stray until it has lasted.
    """
    sizes = np.abs(evidence.y - evidence.mean) / np.sqrt(evidence.variance)
    around = ndimage.median_filter(np.pad(sizes, LASTING), 2 * LASTING - 1)[LASTING:-LASTING]
    return np.asarray(sizes > FAR * np.maximum(around, 1))


def wild(errors: np.ndarray) -> np.ndarray:
    """Mark the errors (rows, outputs) that dwarf the others. They are in deviations that may all be too small.

    It warns of them, for a calibration that leaves them out.
    """
    sizes = np.abs(errors)
    mask = sizes > _WILD * np.maximum(np.nanquantile(sizes, 0.95, 0, method="lower"), 1)
    if mask.any():
        warnings.warn(f"{mask.sum()} measurements are spikes, and were left out of the calibration.", stacklevel=4)
    return np.asarray(mask)


def stuck(evidence: Evidence) -> slice | None:
    """Return the first lasting run of equal measurements, over which the forecast moves by far more than the noise."""
    edges = np.flatnonzero(np.diff(evidence.y, prepend=np.nan, append=np.nan))
    for run in map(slice, edges[:-1], edges[1:]):
        if run.stop - run.start >= LASTING and np.ptp(evidence.mean[run]) > FAR * np.sqrt(evidence.variance.min()):
            return run
    return None


class _Line(NamedTuple):
    """A line describes errors as a level plus a slope times the forecast's distance from its middle."""

    middle: float
    level: float
    slope: float
    explained: float  # the sum of squares that it takes off the errors
    level_variance: float
    slope_variance: float
    noise: float  # the variance of the level, times the rows

    @classmethod
    def of(cls, evidence: Evidence) -> "_Line":
        """Fit a line by least squares. The errors count as no smaller than they were forecast to be."""
        errors, moves = evidence.y - evidence.mean, evidence.mean - evidence.mean.mean()
        spread = np.sum(np.square(moves)) + 1e-20
        level, slope = errors.mean(), moves @ errors / spread
        rest = errors - level - slope * moves
        noise = max(evidence.variance.mean(), rest.var()) * autocorrelation_time(rest)
        explained = len(errors) * level**2 + spread * slope**2
        return cls(evidence.mean.mean(), level, slope, explained, noise / len(errors), noise / spread, noise)


def _beyond_chance(estimate: float, variance: float) -> float:
    """Keep nothing of an estimate that chance could give, and soon all of a larger one.

    A change may be as large as the output's deviation, so one that is only just clear of a far smaller standard error
    is more likely chance. Bayes's rule between none and such a change gives the logarithm.
    """
    chance = variance * max(_CLEAR**2, np.log1p(1 / variance))
    if estimate**2 <= chance:
        return 0.0
    return float(estimate * (1 - (chance / estimate**2) ** 2))


def _offset(level: float, variance: float) -> float:
    """Return the errors' level times the probability that it is a change, or 0 if chance is likelier."""
    log_odds = (level**2 / variance - np.log1p(1 / variance)) / 2
    return float(level / (1 + np.exp(-log_odds))) if log_odds > 0 else 0.0


def _likeliest_start(evidence: Evidence) -> int:
    """Return the row from which a line takes the most off the squared errors, of those that leave it time to last."""
    errors, mean = evidence.y - evidence.mean, evidence.mean - evidence.mean[-1]
    terms = np.stack([np.ones(len(mean)), mean, errors, mean * mean, mean * errors])
    count, moves, total, squares, products = np.cumsum(terms[:, ::-1], 1)[:, : LASTING - 2 : -1]
    spread = np.maximum(squares - moves**2 / count, 1e-12 * squares + 1e-20)
    return int(np.argmax(total**2 / count + (products - moves * total / count) ** 2 / spread))


def change(evidence: Evidence) -> Change:
    """Return the lasting change of gain and offset that the errors show beyond chance."""
    if len(evidence.y) < LASTING:
        return Change()
    start, line = _likeliest_start(evidence), _Line.of(evidence)
    later = _Line.of(evidence.at(slice(start, None)))
    if later.explained - line.explained > _CLEAR_START**2 * later.noise:
        line = later
    else:
        start = 0
    # A change is applied to the whole range, so the less of that the rows cover, the clearer it must be.
    covered = np.clip(evidence.mean[start:].std(), 1e-10, 1)
    slope = _beyond_chance(line.slope, line.slope_variance / covered)
    own = (_OWN * (1 - covered)) ** 2 * evidence.variance[start:].mean()
    return Change(start, 1 + slope, _offset(line.level, line.level_variance + own) - slope * line.middle)


def fault(evidence: Evidence, found: Change) -> str | None:
    """Say why a change cannot be the plant's, as the rest of a sentence that begins with the output's name."""
    if abs(found.gain) < 1 / _MOST_GAIN:
        return f"moves {abs(found.gain):.2g} times as much as it should, so its sensor is dead or it is in other units"
    if found.gain < 0:
        return "moves the wrong way, so its sign or an input's is reversed"
    if found.gain > _MOST_GAIN:
        return f"moves {found.gain:.3g} times as much as it should, so it or an input is in other units"
    if abs(found.offset) > _MOST_OFFSET * max(found.gain, 1):
        return f"is off by {abs(found.offset):.3g} times its deviation in training, so it is in other units"
    errors = np.abs(found.undone(evidence.y) - evidence.mean)
    allowed = np.maximum(FAR / 2 * np.sqrt(evidence.variance), _UNEXPLAINED)
    if len(errors) >= LASTING and np.median(errors / allowed) > 1:
        return "does not follow the inputs as it did, so a column is in other units, or the plant is another"
    return None
