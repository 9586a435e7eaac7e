"""Pictures of a model and its simulations."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from keras_drgp.common import records
from keras_drgp.common.backtest import Backtest
from keras_drgp.common.results import Simulation
from keras_drgp.plots.canvas import FAINT, MEASURED, MODEL, NOVEL, legend, pair, panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from keras_drgp.models.drgp import DRGP


def _fitted(value: Any) -> Any:
    if value is None:
        raise ValueError(
            "This plot needs a model whose `fit` ran to its end in this process: it was saved without this history."
        )
    return value


def simulation(
    result: Simulation,
    y: Any = None,
    *,
    output: int = 0,
    time: Any = None,
    level: float = 0.95,
    name: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot one output's mean and band. Steps whose `novelty` is above 1 are shaded.

    Args:
        result: A `Simulation` of one record.
        y: Measured outputs (time, outputs), or None.
        output: Its number, from 0.
        time: (time,), for the horizontal axis. By default the samples are counted.
        level: Of the band.
        name: For the vertical axis.
        ax: Matplotlib axes to draw on. By default new ones.

    Returns:
        The axes.

    Raises:
        ValueError: If there is no such output, or `y` has another shape.

    Example:
        >>> ax = kd.plots.simulation(model.simulate(u_test), y_test)
    """
    if not 0 <= output < result.mean.shape[1]:
        raise ValueError(f"`output` is {output}, but the simulation has {result.mean.shape[1]}, counted from 0.")
    measured = None if y is None else result.errors(y) + result.mean
    ax, x = panel(ax), np.arange(len(result.mean)) if time is None else np.asarray(time)
    low, high = result.interval(level)
    ax.fill_between(x, low[:, output], high[:, output], color=MODEL, alpha=0.25, lw=0, label=f"{level:.0%} interval")
    ax.plot(x, result.mean[:, output], color=MODEL, lw=1.3, label="simulated")
    if result.novelty is not None and (new := result.novelty > 1).any():
        new = new | np.r_[False, new[:-1]]  # so that a single step has a width
        ax.fill_between(
            x, 0, 1, new, color=NOVEL, alpha=0.15, lw=0, transform=ax.get_xaxis_transform(), label="not seen"
        )
    if measured is not None:
        ax.plot(x, measured[:, output], ".", color=MEASURED, ms=2.5, label="measured")
    names = result.names or records.column_names(y)
    ax.set_ylabel(name or (names[output] if names else f"output {output + 1}"), parse_math=False)
    ax.set_xlabel("sample" if time is None else str(getattr(time, "name", None) or "time"), parse_math=False)
    ax.margins(x=0)
    legend(ax)
    return ax


def backtest(result: Backtest, *, output: int = 0, axes: "Sequence[Axes] | None" = None) -> "Sequence[Axes]":
    """Plot one output's RMSE beside its rivals', and its coverage, against the horizon.

    Args:
        result: Of `DRGP.backtest`.
        output: Its number, from 0.
        axes: Two Matplotlib axes to draw on. By default new ones.

    Returns:
        The axes.

    Raises:
        ValueError: If there is no such output.

    Example:
        >>> axes = kd.plots.backtest(model.backtest(u_test, y_test, horizon=10))
    """
    table = result.scores()
    names = table.index.unique("output")
    if not 0 <= output < len(names):
        raise ValueError(f"`output` is {output}, but the backtest has {len(names)}, counted from 0.")
    scores, (top, bottom) = table.loc[names[output]], (axes := pair(axes, sharex=True))
    for column, colour in (("persistence", FAINT), ("linear", "tab:orange"), ("rmse", MODEL)):
        if scores[column].notna().any():
            top.plot(scores[column], ".-", color=colour, label="model" if column == "rmse" else column)
    top.set_ylabel(f"RMSE of {names[output]}", parse_math=False)
    top.set_ylim(bottom=0)
    bottom.axhline(0.95, color=FAINT, lw=1)
    bottom.plot(scores["coverage"], ".-", color=MODEL)
    bottom.set(
        xlabel="steps ahead", ylabel="inside the 95% interval", ylim=(min(scores["coverage"].min(), 0.8) - 0.02, 1.01)
    )
    legend(top)
    return axes


def latent_states(model: "DRGP", *, axes: "Sequence[Axes] | None" = None) -> "Sequence[Axes]":
    """Plot the best member's latent states before and after training, the latter with two standard deviations.

    Args:
        model: A fitted `DRGP`.
        axes: Two Matplotlib axes to draw on. By default new ones.

    Returns:
        The axes.

    Raises:
        ValueError: For a loaded model, which keeps no states.

    Example:
        >>> axes = kd.plots.latent_states(model)
    """
    states = _fitted(model.latent_states)
    before, after = axes = pair(axes, sharex=True, sharey=True)
    for layer, channel in np.ndindex(states.mean.shape[1:]):
        label = f"layer {layer + 1}, channel {channel + 1}" if states.mean.shape[2] > 1 else f"layer {layer + 1}"
        mean, reach = states.mean[:, layer, channel], 2 * np.sqrt(states.variance[:, layer, channel])
        (line,) = before.plot(states.initial[:, layer, channel], lw=1, ls="--" if layer % 2 else "-", label=label)
        after.plot(mean, lw=1, color=line.get_color())
        after.fill_between(range(len(mean)), mean - reach, mean + reach, color=line.get_color(), alpha=0.2, lw=0)
    before.set(ylabel="before training", xmargin=0)
    after.set(ylabel="after training", xlabel="sample", xmargin=0)
    legend(before)
    return axes


def training_curve(model: "DRGP", *, ax: "Axes | None" = None) -> "Axes":
    """Plot each start's loss per sample, against the iterations.

    Args:
        model: A fitted `DRGP`.
        ax: Matplotlib axes to draw on. By default new ones.

    Returns:
        The axes.

    Raises:
        ValueError: For a model that was saved without its report.

    Example:
        >>> ax = kd.plots.training_curve(model)
    """
    curves, ax = _fitted(model.report).curves, panel(ax, 5)
    for curve in curves:
        ax.plot(curve, color=MODEL, lw=1, alpha=0.7)
    later = np.concatenate([curve[len(curve) // 8 :] for curve in curves])  # the first values would dwarf the rest
    low, high = later.min(), np.quantile(later, 0.95)
    if high > low:
        ax.set_ylim(low - 0.05 * (high - low), high + 0.5 * (high - low))
    ax.set(xlabel="iteration", ylabel="loss per sample", xmargin=0)
    return ax


def calibration(result: Simulation, y: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the share of measurements inside each central interval. Below the diagonal is too narrow.

    Args:
        result: A `Simulation`.
        y: The measured outputs (time, outputs).
        ax: Matplotlib axes to draw on. By default new ones.

    Returns:
        The axes.

    Raises:
        ValueError: If `y` has another shape.

    Example:
        >>> ax = kd.plots.calibration(model.simulate(u_test), y_test)
    """
    levels = np.linspace(0.01, 0.99, 50)
    shares, ax = [result._covers(y, level).mean() for level in levels], panel(ax, 3.6, 3.4)
    ax.plot([0, 1], [0, 1], color=FAINT, lw=1)
    ax.plot(levels, shares, color=MODEL)
    ax.set(xlabel="level of the interval", ylabel="share of measurements inside", xlim=(0, 1), ylim=(0, 1.01))
    return ax


def relevance(model: "DRGP", *, ax: "Axes | None" = None) -> "Axes":
    """Plot the size of the mean's response to a small pulse in each input, at each lag.

    Inputs are in standard deviations, and the response is averaged over outputs and operating points. It shows what the
    model uses. `model.report.inputs` says whether that helps.

    Args:
        model: A fitted `DRGP`.
        ax: Matplotlib axes to draw on. By default new ones.

    Returns:
        The axes.

    Raises:
        ValueError: If the model has no inputs.

    Example:
        >>> ax = kd.plots.relevance(model)
    """
    response, ax = model._simulator().pulse_response(), panel(ax, 5)
    image = ax.imshow(response.T, cmap="Blues", vmin=0, aspect="auto", interpolation="nearest")
    names = model.input_names or [f"input {index + 1}" for index in range(response.shape[1])]
    ax.set_yticks(range(len(names)), names, parse_math=False)
    ax.locator_params(axis="x", integer=True)
    ax.set_xlabel("lag (samples)")
    ax.figure.colorbar(image, ax=ax, label="effect on the output")
    return ax
