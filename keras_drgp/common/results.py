"""What a model returns: simulations and their scores."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from keras_drgp.common import clock, records
from keras_drgp.common.report import Dynamics, Report

__all__ = ["Dynamics", "LatentStates", "Report", "Scores", "Simulation"]  # pickles of format 2 look for all here

NO_BETTER = 0.9  # times the error of the mean. Choosing by held-out errors gets below 1 even on pure noise


def half_width(level: float, degrees_of_freedom: float = np.inf) -> float:
    """Half the width of a central interval, in standard deviations, of a Gaussian or a Student-t distribution."""
    if not 0 < level < 1:
        raise ValueError(f"`level` must lie between 0 and 1, such as 0.95, but got {level!r}.")
    if np.isinf(degrees_of_freedom):
        return NormalDist().inv_cdf((1 + level) / 2)
    from scipy import special

    return float(special.stdtrit(degrees_of_freedom, (1 + level) / 2) * np.sqrt(1 - 2 / degrees_of_freedom))


def log_density(errors: np.ndarray, variance: np.ndarray, degrees_of_freedom: float) -> np.ndarray:
    """Of errors under either distribution, given its variance."""
    squares, degrees = np.square(errors) / variance, degrees_of_freedom
    if np.isinf(degrees):
        return -(np.log(2 * np.pi * variance) + squares) / 2
    constant = math.lgamma((degrees + 1) / 2) - math.lgamma(degrees / 2)
    return constant - (np.log(np.pi * (degrees - 2) * variance) + (degrees + 1) * np.log1p(squares / (degrees - 2))) / 2


class Scores(NamedTuple):
    """Scalar averages over all measured outputs, in the record's units. `coverage` is of the 95% interval."""

    rmse: float
    nlpd: float
    coverage: float


@dataclass(frozen=True, eq=False)
class Simulation:
    """Predicted outputs in the record's units.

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

    @classmethod
    def join(cls, parts: Sequence["Simulation"]) -> "Simulation":
        """Simulations one after another.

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

        series = {name: joined(name) for name in ("mean", "variance", "index", "novelty", "drift")}
        return replace(parts[-1], **series, degrees_of_freedom=min(part.degrees_of_freedom for part in parts))

    def to_frame(self, level: float = 0.95) -> Any:
        """The result as a pandas table on the inputs' index.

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
        """The central interval of each output.

        Args:
            level: The share of the measurements that it should hold.

        Returns:
            Its low and high ends, each shaped as `mean`.

        Raises:
            ValueError: If `level` is not between 0 and 1.
        """
        reach = half_width(level, self.degrees_of_freedom) * np.sqrt(self.variance)
        return self.mean - reach, self.mean + reach

    def distribution(self) -> Any:
        """Each step alone, as a distribution. For whole trajectories, use `DRGP.sample`.

        Returns:
            A `tfp.distributions.StudentT` or `Normal`, whose batch shape is that of `mean`.
        """
        import tensorflow_probability as tfp  # takes over a second

        degrees, scale = np.float64(self.degrees_of_freedom), np.sqrt(self.variance * (1 - 2 / self.degrees_of_freedom))
        family = tfp.distributions
        return family.Normal(self.mean, scale) if np.isinf(degrees) else family.StudentT(degrees, self.mean, scale)

    def errors(self, y: Any) -> np.ndarray:
        """Measured outputs minus the mean.

        Args:
            y: Shaped as `mean`. NaN is not measured, and tables are read by name.

        Returns:
            The errors, with NaN where `y` has it.

        Raises:
            ValueError: If `y` has another shape, or is dated otherwise than the inputs were.
        """
        clock.shared(self.index, clock.index_of(y), "the simulation and `y`")
        count = self.mean.shape[-1]
        if self.mean.ndim > 2 and np.shape(y) in (self.mean.shape, self.mean.shape[: -(count == 1)]):
            y = np.reshape(y, (-1, count))
        names = self.names if count > 1 or np.shape(y)[1:] != (1,) else None  # one column cannot be swapped
        y = records.matrix(y, "y", channels=count, missing=True, names=names)
        if y.size != self.mean.size:
            raise ValueError(f"`y` has {len(y)} samples, but the simulation has {self.mean.size // count}.")
        return y.reshape(self.mean.shape) - self.mean

    def score(self, y: Any) -> Scores:
        """How well it predicts measured outputs.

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
        error, variance, degrees = error[seen], self.variance[seen], self.degrees_of_freedom
        return Scores(
            float(np.sqrt(np.square(error).mean())),
            float(-log_density(error, variance, degrees).mean()),
            float(np.mean(np.square(error) <= half_width(0.95, degrees) ** 2 * variance)),
        )


class LatentStates(NamedTuple):
    """The best member's states over the training records, laid end to end: (time, hidden_layers, width).

    A state-space member has one layer, whose width is its order.
    """

    mean: np.ndarray
    variance: np.ndarray
    initial: np.ndarray  # the means before training; for a state-space member, those of its linear start
