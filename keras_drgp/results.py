"""What a model returns: simulations, their scores, and the account of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from keras_drgp import records


def half_width(level: float) -> float:
    """Half the width of a central Gaussian interval, in standard deviations."""
    if not 0 < level < 1:
        raise ValueError(f"`level` must lie between 0 and 1, such as 0.95, but got {level!r}.")
    return NormalDist().inv_cdf((1 + level) / 2)


class Scores(NamedTuple):
    """Scalar averages over all measured outputs, in the record's units. `coverage` is of the 95% interval."""

    rmse: float
    nlpd: float
    coverage: float


@dataclass(frozen=True, eq=False)
class Simulation:
    """Predicted outputs in the record's units.

    Attributes:
        mean: (time, outputs).
        variance: (time, outputs), measurement noise included.
        state: (state size,). Pass it as `state=` to go on from the last step.
    """

    mean: np.ndarray
    variance: np.ndarray
    state: np.ndarray | None = None

    @classmethod
    def join(cls, parts: Sequence["Simulation"]) -> "Simulation":
        """Simulations one after another, (total time, outputs), with the last one's state."""
        means, variances = [part.mean for part in parts], [part.variance for part in parts]
        return cls(np.concatenate(means), np.concatenate(variances), parts[-1].state)

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The low and high ends (time, outputs) of the central interval that holds `level` of each output."""
        reach = half_width(level) * np.sqrt(self.variance)
        return self.mean - reach, self.mean + reach

    def distribution(self) -> Any:
        """A `tfp.distributions.Normal` of batch shape (time, outputs).

        It describes each step alone. For whole trajectories, use `DRGP.sample`.
        """
        import tensorflow_probability as tfp  # takes over a second

        return tfp.distributions.Normal(self.mean, np.sqrt(self.variance))

    def errors(self, y: Any) -> np.ndarray:
        """Measured outputs (time, outputs) minus the mean, with NaN where they are missing."""
        y = records.matrix(y, "y", channels=self.mean.shape[1], missing=True)
        if len(y) != len(self.mean):
            raise ValueError(f"`y` has {len(y)} samples, but the simulation has {len(self.mean)}.")
        return y - self.mean

    def score(self, y: Any) -> Scores:
        """RMSE, negative log predictive density and coverage on measured outputs (time, outputs)."""
        error = self.errors(y)
        seen = ~np.isnan(error)
        if not seen.any():
            raise ValueError("`y` is all NaN, so there is nothing to score against.")
        squares, variance = np.square(error[seen]), self.variance[seen]
        return Scores(
            float(np.sqrt(squares.mean())),
            float(np.mean(np.log(2 * np.pi * variance) + squares / variance) / 2),
            float(np.mean(squares <= half_width(0.95) ** 2 * variance)),
        )


class LatentStates(NamedTuple):
    """The best member's states over the training records, laid end to end: (time, hidden_layers, width)."""

    mean: np.ndarray
    variance: np.ndarray
    initial: np.ndarray  # the means before training


@dataclass(frozen=True)
class Report:
    """What a fit chose. Printing it gives a few lines of text.

    Attributes:
        members: A description of each model in the mixture, best first.
        shares: The weight of each.
        held_out_error: The mixture's simulation RMSE on the held-out data over that of the training mean,
            or None if nothing was held out. It chose the mixture, so it is optimistic.
        curves: For each restart, its negative bound per sample at the start and after each iteration.
        note: Whatever else the recipe decided.
    """

    members: tuple[str, ...]
    shares: tuple[float, ...]
    held_out_error: float | None
    curves: tuple[np.ndarray, ...]
    note: str

    def __str__(self) -> str:
        lines = [f"Kept from {len(self.curves)} restart{'s' * (len(self.curves) != 1)}:"]
        lines += [f"  {share:4.0%}  {text}" for share, text in zip(self.shares, self.members, strict=True)]
        if self.held_out_error is not None:
            lines.append(f"Held-out simulation error: {self.held_out_error:.3g} times that of the mean.")
        return "\n".join([*lines, self.note]).strip()
