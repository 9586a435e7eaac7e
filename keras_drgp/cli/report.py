"""Scores as a table, and a model as one figure."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from keras_drgp import plots
from keras_drgp.common import atomic
from keras_drgp.common.results import NO_BETTER, Scores, Simulation
from keras_drgp.files import Log
from keras_drgp.plots.canvas import legend

_WORSE = 1.1  # times the error of the linear model
_NARROW = 0.8  # coverage of the 95% interval


def _scores(found: Simulation, y: np.ndarray, index: int) -> Scores:
    return Simulation(found.mean[:, index, None], found.variance[:, index, None]).score(y[:, index])


def print_scores(results: Mapping[str, Simulation], y: np.ndarray, names: Sequence[str]) -> None:
    """Each method's scores on each output."""
    for index, name in enumerate(names):
        if np.isnan(y[:, index]).all():
            continue
        print(f"\n{name}\n  {'':8}{'RMSE':>12}{'NLPD':>10}{'in 95% interval':>18}")
        for method, found in results.items():
            scores = _scores(found, y, index)
            print(f"  {method:8}{scores.rmse:12.4g}{scores.nlpd:10.3g}{scores.coverage:18.1%}")
    print()


def verdict(results: Mapping[str, Simulation], y: pd.DataFrame) -> list[str]:
    """A sentence on each output, and a warning for each that the model is not worth using for."""
    lines = []
    for index, name in enumerate(y):
        if y[name].isna().all():
            continue
        own, linear, mean = (_scores(results[method], y.to_numpy(), index) for method in ("DRGP", "ARX", "mean"))
        lines.append(
            f"Verdict on {name}: on data that it has not seen, the model is off by {own.rmse:.3g} (RMS, in your "
            "units), "
            f"a linear model by {linear.rmse:.3g} and the mean by {mean.rmse:.3g}. Its 95% interval holds "
            f"{own.coverage:.0%} of the measurements."
        )
        if own.rmse > NO_BETTER * mean.rmse:
            warnings.warn(f"For {name} the model is not worth using: it does no better than the mean.", stacklevel=2)
        elif own.rmse > _WORSE * linear.rmse:
            warnings.warn(
                f"For {name} the model is not worth using: a linear one did better. Try --family linear.", stacklevel=2
            )
        elif own.coverage < _NARROW:
            warnings.warn(f"For {name} the intervals are too narrow. Log more, or try --refit.", stacklevel=2)
    return lines


def new_figure(width: float, height: float) -> Figure:
    """A figure that needs no screen."""
    return Figure(figsize=(width, height), layout="constrained")


def save(figure: Figure, path: atomic.PathLike) -> None:
    """Write a figure whole or not at all."""
    with atomic.writing(path) as scratch:
        figure.savefig(scratch, dpi=110)


def _axis(log: Log) -> pd.Series | None:
    """The clock as numbers or dates, if it rises throughout."""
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
    """Each output's simulation with its scores, over the inputs, the calibration and the inputs' relevance."""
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
            scores = {method: _scores(each, y, index) for method, each in results.items()}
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
