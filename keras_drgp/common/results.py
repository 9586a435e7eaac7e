"""What a model returns: simulations, their scores, and the account of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from keras_drgp.common import records

NO_BETTER = 0.9  # times the error of the mean. Choosing by held-out errors gets below 1 even on pure noise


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
        names: The outputs' names, if the model was fitted on a table.
        index: The pandas index of the inputs, if they had one.
    """

    mean: np.ndarray
    variance: np.ndarray
    state: np.ndarray | None = None
    names: records.Names = None
    index: Any = None

    @classmethod
    def join(cls, parts: Sequence["Simulation"]) -> "Simulation":
        """Simulations one after another, (total time, outputs), with the last one's state."""
        means, variances = [part.mean for part in parts], [part.variance for part in parts]
        first, *later = indexes = [part.index for part in parts]
        index = None if any(each is None for each in indexes) else first.append(later)
        return cls(np.concatenate(means), np.concatenate(variances), parts[-1].state, parts[-1].names, index)

    def to_frame(self, level: float = 0.95) -> Any:
        """A pandas table on the inputs' index, with each output's mean, variance and `level` interval.

        The columns are "<output> mean", "<output> variance", "<output> low" and "<output> high".
        """
        import pandas as pd

        low, high = self.interval(level)
        parts = {"mean": self.mean, "variance": self.variance, "low": low, "high": high}
        names = self.names or [f"output {number + 1}" for number in range(self.mean.shape[1])]
        columns = {f"{name} {part}": x[:, i] for i, name in enumerate(names) for part, x in parts.items()}
        return pd.DataFrame(columns, self.index)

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
        """Measured outputs (time, outputs) minus the mean, with NaN where missing. Tables are read by name."""
        names = (
            self.names if self.mean.shape[1] > 1 or np.shape(y)[1:] != (1,) else None
        )  # one column cannot be swapped
        y = records.matrix(y, "y", channels=self.mean.shape[1], missing=True, names=names)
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
    """The best member's states over the training records, laid end to end: (time, hidden_layers, width).

    A state-space member has one layer, whose width is its order.
    """

    mean: np.ndarray
    variance: np.ndarray
    initial: np.ndarray  # the means before training; for a state-space member, those of its linear start


class Dynamics(NamedTuple):
    """The best linear state-space model that a fit found. Times are in samples."""

    order: int
    dead_times: tuple[int, ...]  # of each input
    time_constants: tuple[float, ...]  # slowest first; infinite for an integrator, and negative for a mode that grows
    periods: tuple[float | None, ...]  # of those modes that oscillate

    def __str__(self) -> str:
        modes = [
            ("integrating" if np.isinf(time) else f"{time:.3g}" if time >= 0 else f"growing in {-time:.3g}")
            + (f" (period {period:.3g})" if period else "")
            for time, period in zip(self.time_constants, self.periods, strict=True)
        ]
        delay = f"dead time {', '.join(map(str, self.dead_times))}" if any(self.dead_times) else "no dead time"
        return f"order {self.order}; {delay}; time constants {', '.join(modes)} (in samples)"


@dataclass(frozen=True)
class Report:
    """What a fit chose. Printing it gives a few lines of text.

    Attributes:
        members: A description of each model in the mixture, best first.
        shares: The weight of each.
        held_out_error: The mixture's simulation RMSE on the held-out data over that of the training mean,
            or None if nothing was held out. It chose the mixture, so it is optimistic.
        curves: For each restart, its loss per sample at the start and after each iteration: the negative bound
            for a lag member, and the negative log-likelihood for a state-space one.
        note: Whatever else the recipe decided.
        dynamics: The order, dead times and time constants of the best linear model, if that family was tried.
        against_linear: The mixture's held-out RMSE over that linear model's.
    """

    members: tuple[str, ...]
    shares: tuple[float, ...]
    held_out_error: float | None
    curves: tuple[np.ndarray, ...]
    note: str
    dynamics: Dynamics | None = None
    against_linear: float | None = None

    def __str__(self) -> str:
        lines = [f"Kept from {len(self.curves)} start{'s' * (len(self.curves) != 1)}:"]
        lines += [f"  {share:4.0%}  {text}" for share, text in zip(self.shares, self.members, strict=True)]
        if self.dynamics is not None:
            lines.append(f"The best linear model has {self.dynamics}.")
        if self.held_out_error is not None:
            linear = (
                "" if self.against_linear is None else f", and {self.against_linear:.2g} times that of the linear model"
            )
            lines.append(f"Held-out simulation error: {self.held_out_error:.3g} times that of the mean{linear}.")
        return "\n".join([*lines, self.note]).strip()
