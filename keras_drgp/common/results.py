"""What a model returns: simulations and their scores."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from keras_drgp.common import clock, records
from keras_drgp.common.limits import Limits
from keras_drgp.common.report import Dynamics, Report

__all__ = ["Dynamics", "LatentStates", "Report", "Scores", "Simulation"]  # pickles of format 2 look for all here

NO_BETTER = 0.9  # times the error of the mean. Choosing by held-out errors gets below 1 even on pure noise


def half_width(level: float, degrees_of_freedom: float = np.inf) -> float:
    """Return half the width of a central interval, in deviations, of a Gaussian or a Student-t distribution."""
    if not 0 < level < 1:
        raise ValueError(f"`level` must lie between 0 and 1, such as 0.95, but got {level!r}.")
    if np.isinf(degrees_of_freedom):
        return NormalDist().inv_cdf((1 + level) / 2)
    from scipy import special

    return float(special.stdtrit(degrees_of_freedom, (1 + level) / 2) * np.sqrt(1 - 2 / degrees_of_freedom))


def log_density(errors: np.ndarray, variance: np.ndarray, degrees_of_freedom: float) -> np.ndarray:
    """Return the log density of errors under a Gaussian or a Student-t distribution of this variance."""
    squares, degrees = np.square(errors) / variance, degrees_of_freedom
    if np.isinf(degrees):
        return -(np.log(2 * np.pi * variance) + squares) / 2
    constant = math.lgamma((degrees + 1) / 2) - math.lgamma(degrees / 2)
    return constant - (np.log(np.pi * (degrees - 2) * variance) + (degrees + 1) * np.log1p(squares / (degrees - 2))) / 2


def _log_share_below(errors: np.ndarray, variance: np.ndarray, degrees_of_freedom: float) -> np.ndarray:
    """Return the log of the probability that an error is smaller than each of these."""
    from scipy import stats

    return np.asarray(stats.t.logcdf(errors / np.sqrt(variance * (1 - 2 / degrees_of_freedom)), degrees_of_freedom))


class Roots(NamedTuple):
    """Roots are predictions on the scale that a model learns on. Without limits, that is the outputs' own."""

    mean: np.ndarray
    variance: np.ndarray
    limits: Limits = Limits()

    def fields(self) -> dict[str, Any]:
        """Return the fields of a `Simulation` or a `Backtest`."""
        mean, variance = self.limits.moments(self.mean, self.variance)
        return {"mean": mean, "variance": variance, "roots": self if self.limits.exist else None}

    @classmethod
    def of(cls, result: Any) -> "Roots":
        """Take the roots from the fields of a `Simulation` or a `Backtest`."""
        return result.roots or cls(result.mean, result.variance)

    @classmethod
    def join(cls, results: Sequence[Any]) -> "Roots":
        """Join the roots of results that follow one another."""
        means, variances, limits = zip(*map(cls.of, results), strict=True)
        return cls(np.concatenate(means), np.concatenate(variances), limits[0])

    def at(self, rows: Any, outputs: slice = slice(None)) -> "Roots":
        """Return some of the rows and outputs."""
        mean, variance = (x[rows][..., outputs] for x in self[:2])
        return Roots(mean, variance, self.limits.at(outputs) if self.limits.exist else self.limits)

    def errors(self, y: np.ndarray) -> np.ndarray:
        """Return the errors of measurements, which count as on a limit if they are beyond it."""
        return np.asarray(self.limits.rooted(self.limits.clipped(y)) - self.mean)

    def log_density(self, y: np.ndarray, degrees_of_freedom: float) -> np.ndarray:
        """Return the log density of measurements in their own units.

        One on a limit has the log of its probability instead.
        """
        errors = self.errors(y)
        found = log_density(errors, self.variance, degrees_of_freedom)
        if not self.limits.exist:
            return found
        side = 1.0 * (y <= self.limits.low) - (y >= self.limits.high)
        inside = found - np.log(np.maximum(self.limits.slope(errors + self.mean), 1e-300))
        return np.where(side, _log_share_below(side * errors, self.variance, degrees_of_freedom), inside)


class Scores(NamedTuple):
    """Scores are averages over all measured outputs, in the record's units. `coverage` is of the 95% interval."""

    rmse: float
    nlpd: float
    coverage: float


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulation holds predicted outputs and their uncertainty, in the record's units.

    Attributes:
        mean: (time, outputs). From `kd.predict`, it has the shape of the model's output.
        variance: Likewise, measurement noise included.
        state: (state size,). Pass it as `state=` to go on from the last step.
        names: The outputs' names, if the model was fitted on a table.
        index: The pandas index of the inputs, if they had one.
        novelty: (time,), above 1 where the inputs, alone or with the predicted outputs, were not seen in training.
        drift: From `filter`, (time, outputs), above 1 where the errors are no longer as they were in training.
        degrees_of_freedom: Of the Student-t distribution with this mean and variance. The fewer independent errors
            the calibration rests on, the heavier are the tails. Infinity is a Gaussian.
        roots: For a model with `limits`, the `mean` and `variance` of the roots that it learns. It is then those that
            have the Student-t distribution, so an interval is not symmetric about the mean.

    Example:
        >>> result = model.simulate(u_test)
        >>> low, high = result.interval(0.95)
        >>> result.score(y_test).coverage > 0.8
        True
    """

    mean: np.ndarray
    variance: np.ndarray
    state: np.ndarray | None = None
    names: records.Names = None
    index: Any = None
    novelty: np.ndarray | None = None
    drift: np.ndarray | None = None
    degrees_of_freedom: float = np.inf
    roots: Roots | None = None

    @classmethod
    def join(cls, parts: Sequence["Simulation"]) -> "Simulation":
        """Join simulations that follow one another.

        Args:
            parts: In order.

        Returns:
            One of (total time, outputs), with the last one's state.
        """

        def joined(name: str) -> Any:
            first, *later = each = [getattr(part, name) for part in parts]
            if any(x is None for x in each):
                return None
            return first.append(later) if name == "index" else np.concatenate(each)

        series = {name: joined(name) for name in ("index", "novelty", "drift")} | Roots.join(parts).fields()
        return replace(parts[-1], **series, degrees_of_freedom=min(part.degrees_of_freedom for part in parts))

    def to_frame(self, level: float = 0.95) -> Any:
        """Return the result as a pandas table on the inputs' index.

        Args:
            level: Of the interval.

        Returns:
            The columns "<output> mean", "<output> variance", "<output> low" and "<output> high".
        """
        import pandas as pd

        low, high = self.interval(level)
        parts = {"mean": self.mean, "variance": self.variance, "low": low, "high": high}
        names = self.names or [f"output {number + 1}" for number in range(self.mean.shape[1])]
        columns = {f"{name} {part}": x[:, i] for i, name in enumerate(names) for part, x in parts.items()}
        return pd.DataFrame(columns, self.index)

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Return the central interval of each output.

        Args:
            level: The share of the measurements that it should hold.

        Returns:
            Its low and high ends, each shaped as `mean`.

        Raises:
            ValueError: If `level` is not between 0 and 1.
        """
        mean, variance, limits = Roots.of(self)
        reach = half_width(level, self.degrees_of_freedom) * np.sqrt(variance)
        return limits.restored(mean - reach), limits.restored(mean + reach)

    def distribution(self) -> Any:
        """Return the distribution of each step alone. For whole trajectories, use `DRGP.sample`.

        Returns:
            A `tfp.distributions.StudentT` or `Normal`, whose batch shape is that of `mean`.

        Raises:
            ValueError: For a model with `limits`, whose distribution is neither.
        """
        if self.roots is not None:
            raise ValueError("An output with `limits` has no stock distribution. Use `interval`, `score` or `sample`.")
        import tensorflow_probability as tfp  # takes over a second

        degrees, scale = np.float64(self.degrees_of_freedom), np.sqrt(self.variance * (1 - 2 / self.degrees_of_freedom))
        family = tfp.distributions
        return family.Normal(self.mean, scale) if np.isinf(degrees) else family.StudentT(degrees, self.mean, scale)

    def _measured(self, y: Any) -> np.ndarray:
        """Check measured outputs, and return them in the shape of `mean`."""
        clock.shared(self.index, clock.index_of(y), "the simulation and `y`")
        count = self.mean.shape[-1]
        if self.mean.ndim > 2 and np.shape(y) in (self.mean.shape, self.mean.shape[: -(count == 1)]):
            y = np.reshape(y, (-1, count))
        names = self.names if count > 1 or np.shape(y)[1:] != (1,) else None  # one column cannot be swapped
        y = records.matrix(y, "y", channels=count, missing=True, names=names)
        if y.size != self.mean.size:
            raise ValueError(f"`y` has {len(y)} samples, but the simulation has {self.mean.size // count}.")
        return np.asarray(y.reshape(self.mean.shape))

    def _scaled_errors(self, y: Any) -> np.ndarray:
        """Return the errors in deviations, on the scale where their distribution is symmetric."""
        roots = Roots.of(self)
        return np.asarray(roots.errors(self._measured(y)) / np.sqrt(roots.variance))

    def _covers(self, y: Any, level: float) -> np.ndarray:
        """Tell for each measurement whether the interval holds it."""
        (low, high), y = self.interval(level), Roots.of(self).limits.clipped(self._measured(y))
        return np.asarray(((low <= y) & (y <= high))[~np.isnan(y)])

    def errors(self, y: Any) -> np.ndarray:
        """Return the measured outputs minus the mean.

        Args:
            y: Shaped as `mean`. NaN is not measured, and tables are read by name.

        Returns:
            The errors, with NaN where `y` has it.

        Raises:
            ValueError: If `y` has another shape, or is dated otherwise than the inputs were.
        """
        return np.asarray(self._measured(y) - self.mean)

    def score(self, y: Any) -> Scores:
        """Score the prediction against measured outputs.

        Args:
            y: As for `errors`.

        Returns:
            The `rmse`, the negative log predictive density `nlpd`, and the `coverage` of the 95% interval.

        Raises:
            ValueError: If nothing is measured.
        """
        error = self.errors(y)
        seen = ~np.isnan(error)
        if not seen.any():
            raise ValueError("`y` is all NaN, so there is nothing to score against.")
        return Scores(
            float(np.sqrt(np.square(error[seen]).mean())),
            float(-Roots.of(self).log_density(self._measured(y), self.degrees_of_freedom)[seen].mean()),
            float(self._covers(y, 0.95).mean()),
        )


class LatentStates(NamedTuple):
    """These are the best member's states over the training records, end to end: (time, hidden_layers, width).

    A state-space member has one layer, whose width is its order.
    """

    mean: np.ndarray
    variance: np.ndarray
    initial: np.ndarray  # the means before training; for a state-space member, those of its linear start
