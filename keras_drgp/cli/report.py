"""Scores as a table, and a model as one figure."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from keras_drgp import plots
from keras_drgp.common import atomic
from keras_drgp.common.results import Simulation


def print_scores(results: Mapping[str, Simulation], y: np.ndarray, names: Sequence[str]) -> None:
    """Each method's scores on each output."""
    for index, name in enumerate(names):
        if np.isnan(y[:, index]).all():
            continue
        print(f"\n{name}\n  {'':8}{'RMSE':>12}{'NLPD':>10}{'in 95% interval':>18}")
        for method, found in results.items():
            scores = Simulation(found.mean[:, index, None], found.variance[:, index, None]).score(y[:, index])
            print(f"  {method:8}{scores.rmse:12.4g}{scores.nlpd:10.3g}{scores.coverage:18.1%}")
    print()


def new_figure(width: float, height: float) -> Figure:
    """A figure that needs no screen."""
    return Figure(figsize=(width, height), layout="constrained")


def save(figure: Figure, path: atomic.PathLike) -> None:
    """Write a figure whole or not at all."""
    with atomic.writing(path) as scratch:
        figure.savefig(scratch, dpi=110)


def draw(model: Any, result: Simulation, y: np.ndarray, title: str) -> Figure:
    """A simulation of each output, over the calibration, the training curves and the inputs' relevance."""
    outputs, panels = y.shape[1], 3 if model.input_names else 2
    figure = new_figure(11, 2.6 * outputs + 3.2)
    figure.suptitle(title, x=0.01, ha="left")
    grid = figure.add_gridspec(outputs + 1, panels)
    for index, name in enumerate(model.output_names):
        plots.simulation(result, y, output=index, name=name, ax=figure.add_subplot(grid[index, :]))
    plots.calibration(result, y, ax=figure.add_subplot(grid[-1, 0]))
    plots.training_curve(model, ax=figure.add_subplot(grid[-1, 1]))
    if model.input_names:
        plots.relevance(model, ax=figure.add_subplot(grid[-1, 2]))
    return figure
