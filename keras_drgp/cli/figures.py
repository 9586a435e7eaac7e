"""Figures that need no screen, and a model as one of them."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from keras_drgp import plots
from keras_drgp.cli.report import scores_of
from keras_drgp.common import atomic
from keras_drgp.common.results import Simulation
from keras_drgp.files import Log
from keras_drgp.plots.canvas import legend


def new_figure(width: float, height: float) -> Figure:
    """Make a figure that needs no screen."""
    return Figure(figsize=(width, height), layout="constrained")


def save(figure: Figure, path: atomic.PathLike) -> None:
    """Write a figure whole or not at all."""
    with atomic.writing(path) as scratch:
        figure.savefig(scratch, dpi=110)


def _axis(log: Log) -> pd.Series | None:
    """Return the clock as numbers or dates, if it rises throughout."""
    if log.time is None:
        return None
    time = log.time
    if time.dtype.kind not in "fM":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            time = pd.to_datetime(time, errors="coerce", utc=True)
        steps = time.diff().dt.total_seconds()
        if time.isna().any() or not log.step or not abs(steps.median() / log.step - 1) < 0.5:
            return (
                pd.Series(np.arange(len(time)) * log.step, name=f"seconds from {log.time.iloc[0]}")
                if log.step
                else None
            )
    return time if time.is_monotonic_increasing else None


def draw(model: Any, results: Mapping[str, Simulation], log: Log, title: str) -> Figure:
    """Draw each output's simulation with its scores, over the inputs, the calibration and the inputs' relevance."""
    y, time, (outputs, inputs) = log.y.to_numpy(), _axis(log), (log.y.shape[1], log.u.shape[1])
    heights = [2.6] * outputs + [0.9] * min(inputs, 6) + [2.6]
    figure = new_figure(11, sum(heights) + 0.8)
    figure.suptitle(title, x=0.01, ha="left")
    grid, x = (
        figure.add_gridspec(len(heights), 2, height_ratios=heights),
        np.arange(len(y)) if time is None else np.asarray(time),
    )
    axes = [figure.add_subplot(grid[0, :])]
    axes += [figure.add_subplot(grid[row, :], sharex=axes[0]) for row in range(1, len(heights) - 1)]
    for index, (name, ax) in enumerate(zip(log.y, axes, strict=False)):
        plots.simulation(results["DRGP"], y, output=index, time=time, name=name, ax=ax)
        if "ARX" in results:
            ax.set_ylim(ax.get_ylim())  # an unstable one would hide the rest
            ax.plot(x, results["ARX"].mean[:, index], color="tab:orange", lw=1, label="linear (ARX)")
            legend(ax)
        if not np.isnan(y[:, index]).all():
            scores = {method: scores_of(each, y, index) for method, each in results.items()}
            errors = ", ".join(f"{method} {each.rmse:.3g}" for method, each in scores.items())
            ax.set_title(f"RMSE: {errors}; {scores['DRGP'].coverage:.0%} inside", loc="left", fontsize="small")
    for name, ax in zip(log.u, axes[outputs:], strict=False):
        ax.step(x, log.u[name], where="post", color="0.3", lw=1)
        ax.set_ylabel(name, parse_math=False, fontsize="small", rotation=0, ha="right")
    for ax in axes:
        ax.set_xlabel("sample" if time is None else str(time.name), parse_math=False, visible=ax is axes[-1])
        ax.tick_params(labelbottom=ax is axes[-1])
    plots.calibration(results["DRGP"], y, ax=figure.add_subplot(grid[-1, 0]))
    (plots.relevance if inputs else plots.training_curve)(model, ax=figure.add_subplot(grid[-1, 1]))
    return figure
