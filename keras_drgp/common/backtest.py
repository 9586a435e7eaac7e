"""What a backtest returns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from keras_drgp.common import records
from keras_drgp.common.results import Roots, Simulation


@dataclass(frozen=True, eq=False)
class Backtest:
    """A backtest holds forecasts from many origins, in the record's units. It prints the scores at a few horizons.

    Attributes:
        origins: The row, or its label, of each forecast's first step. That step's measurement is not yet known.
        mean: (origins, horizon, outputs).
        variance: Likewise.
        measured: Likewise, with NaN where there is none.
        persistence: The last measurement before each origin, (origins, outputs).
        linear: The forecasts of the best linear model that the fit found, if it tried any.
        novelty: (origins, horizon), as in a `Simulation`.
        names: The outputs' names, if the model was fitted on a table.
        degrees_of_freedom: At each horizon, as in a `Simulation`.
        roots: For a model with `limits`, likewise.

    Example:
        >>> scores = model.backtest(u_test, y_test, horizon=6).scores()
        >>> list(scores.columns)
        ['rmse', 'nlpd', 'coverage', 'persistence', 'linear']
    """

    origins: Any
    mean: np.ndarray
    variance: np.ndarray
    measured: np.ndarray
    persistence: np.ndarray
    linear: np.ndarray | None
    novelty: np.ndarray | None
    names: records.Names
    degrees_of_freedom: np.ndarray
    roots: Roots | None = None

    @classmethod
    def join(cls, parts: Sequence["Backtest"]) -> "Backtest":
        """Join the backtests of one model on several records.

        Args:
            parts: With the same horizon.

        Returns:
            One with all of their origins.
        """
        series = "origins", "measured", "persistence", "linear", "novelty"
        names = [name for name in series if getattr(parts[0], name) is not None]
        joined: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return replace(parts[0], **joined, **Roots.join(parts).fields())

    @property
    def _outputs(self) -> list[str]:
        return list(self.names or (f"output {number + 1}" for number in range(self.mean.shape[-1])))

    def _at(self, step: int) -> Simulation:
        return Simulation(
            **Roots.of(self).at(np.s_[:, step]).fields(), degrees_of_freedom=self.degrees_of_freedom[step]
        )

    def scores(self) -> Any:
        """Score the forecasts at each horizon.

        Returns:
            A pandas table by output and horizon, from 1: the `rmse`, `nlpd` and `coverage` of the 95% interval, and
            the RMSE of `persistence` and of the `linear` model. NaN is where nothing was measured, or there is none.
        """
        import pandas as pd

        def rmse(errors: np.ndarray) -> float:
            return float(np.sqrt(np.nanmean(np.square(errors)))) if np.isfinite(errors).any() else np.nan

        rows = {}
        for output, name in enumerate(self._outputs):
            for step in range(self.mean.shape[1]):
                y = self.measured[:, step, output]
                only = np.where(np.arange(len(self._outputs)) == output, self.measured[:, step], np.nan)
                own = self._at(step).score(only) if np.isfinite(y).any() else [np.nan] * 3
                linear = np.nan if self.linear is None else rmse(y - self.linear[:, step, output])
                rows[name, step + 1] = (*own, rmse(y - self.persistence[:, output]), linear)
        index = pd.MultiIndex.from_tuples(rows, names=["output", "horizon"])
        return pd.DataFrame(rows.values(), index, ["rmse", "nlpd", "coverage", "persistence", "linear"])

    def to_frame(self, level: float = 0.95) -> Any:
        """Return every forecast as a row of a pandas table.

        Args:
            level: Of the interval.

        Returns:
            A pandas table by origin and horizon, with the columns of `Simulation.to_frame` and "<output> measured".
        """
        import pandas as pd

        def table(step: int) -> Any:
            own = replace(self._at(step), names=tuple(self._outputs), index=self.origins)
            measured = {f"{name} measured": self.measured[:, step, i] for i, name in enumerate(self._outputs)}
            return own.to_frame(level).assign(**measured)

        tables = {step + 1: table(step) for step in range(self.mean.shape[1])}
        return pd.concat(tables, names=["horizon", "origin"]).swaplevel().sort_index()

    def __str__(self) -> str:
        scores, last = self.scores(), self.mean.shape[1]
        shown = scores.index.get_level_values("horizon").isin({1, *np.linspace(0, last, 5).round().astype(int)})
        return f"{len(self.origins)} origins\n{scores[shown].to_string(float_format='{:.3g}'.format)}"
