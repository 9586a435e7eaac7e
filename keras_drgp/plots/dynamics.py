"""The pictures by which control engineers judge a model: its step response, its Bode plot and its residuals."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from keras_drgp.common import records
from keras_drgp.common.checks import check_count
from keras_drgp.common.results import Simulation, half_width
from keras_drgp.plots.canvas import FAINT, MODEL, legend, pair, panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from keras_drgp.models.drgp import DRGP


def _name(names: records.Names, kind: str, index: int, count: int) -> str:
    if not 0 <= index < count:
        raise ValueError(f"`{kind}` is {index}, but there are {count}, counted from 0.")
    return names[index] if names else f"{kind} {index + 1}"


def _channels(model: "DRGP", input: int, output: int) -> tuple[str, str]:
    layout = model._simulator().layout
    return _name(model.input_names, "input", input, layout.inputs), _name(
        model.output_names, "output", output, layout.outputs
    )


def step_response(
    model: "DRGP",
    u: Any,
    size: float,
    *,
    input: int = 0,
    output: int = 0,
    steps: int = 100,
    state: Any = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot one output after one input steps, with its band, measurement noise included.

    Args:
        model: A fitted `DRGP`.
        u: The constant input (inputs,) whose steady state it starts from.
        size: Of the step.
        input: The number of the one that steps, from 0.
        output: That of the one that is drawn.
        steps: The samples after the step.
        state: A result's `state`, to start there instead.
        level: Of the band.
        ax: Matplotlib axes to draw on. By default new ones.

    Returns:
        The axes.

    Raises:
        ValueError: If there is no such channel, or no steady state.

    Example:
        >>> ax = kd.plots.step_response(model, [4.0], 0.5)
    """
    from keras_drgp.models import control

    (cause, effect), simulator, ahead = (
        _channels(model, input, output),
        model._simulator(),
        check_count("steps", steps) // 10,
    )
    held = control.constant_input(simulator, u)
    inputs = np.tile(held, (ahead + steps, 1))
    inputs[ahead:, input] += size
    found = model.simulate(inputs, state=control.steady_state(simulator, held) if state is None else state)
    ax, step, (low, high) = panel(ax), model.metadata.get("step"), found.interval(level)
    x = np.arange(-ahead, steps) * (step or 1)
    ax.axvline(0, color=FAINT, lw=1)
    ax.fill_between(x, low[:, output], high[:, output], color=MODEL, alpha=0.25, lw=0, label=f"{level:.0%} interval")
    ax.plot(x, found.mean[:, output], color=MODEL, label="mean")
    ax.set_title(f"{cause}: {held[input]:g} to {held[input] + size:g}", loc="left", fontsize="medium", parse_math=False)
    ax.set_ylabel(effect, parse_math=False)
    ax.set(xlabel="time after the step" if step else "samples after the step", xmargin=0)
    legend(ax)
    return ax


def bode(
    model: "DRGP",
    u: Any = None,
    *,
    input: int = 0,
    output: int = 0,
    state: Any = None,
    level: float = 0.95,
    axes: "Sequence[Axes] | None" = None,
) -> "Sequence[Axes]":
    """Plot the linearised model's gain and phase, from well below its slowest pole to half the sampling rate.

    The band holds the spread between the members, and the doubt in the state-space members' weights.

    Args:
        model: A fitted `DRGP`.
        u: The constant input (inputs,), as for `DRGP.linearize`.
        input: Its number, from 0.
        output: Likewise.
        state: A result's `state`, to linearise there instead.
        level: Of the band.
        axes: Two Matplotlib axes to draw on. By default new ones.

    Returns:
        The axes.

    Raises:
        ValueError: If there is no such channel, or no steady state.

    Example:
        >>> axes = kd.plots.bode(model, [4.0])
    """
    from keras_drgp.models import control

    cause, effect = _channels(model, input, output)
    step = model.metadata.get("step")
    system = control.linearize(model._simulator(), u, state, step or 1.0, doubts=True)
    poles = np.linalg.eigvals(system.A).astype(complex)
    corners = np.abs(np.log(poles[np.abs(poles) > 1e-3]))  # radians per sample
    angles = np.geomspace(corners[corners > 1e-6].min(initial=0.3) / 30, np.pi, 300)  # but for integrators
    response, variance = (x[:, output, input] for x in control.frequency_response(system, angles))
    gain, phase = np.abs(response), np.degrees(np.unwrap(np.angle(response)))
    reach, x = half_width(level) * np.sqrt(variance), angles / (2 * np.pi * system.dt)
    turn = np.where(reach < gain, np.degrees(np.arcsin(np.minimum(reach / (gain + 1e-300), 1))), 180)
    top, bottom = axes = pair(axes, sharex=True)
    decibels = [20 * np.log10(np.maximum(each, 1e-3 * gain + 1e-300)) for each in (gain, gain - reach, gain + reach)]
    for ax, (middle, low, high) in ((top, decibels), (bottom, (phase, phase - turn, phase + turn))):
        ax.fill_between(x, low, high, color=MODEL, alpha=0.25, lw=0, label=f"{level:.0%} band")
        ax.semilogx(x, middle, color=MODEL, label="mean")
        ax.grid(which="both", color="0.92")
        ax.margins(x=0)
    top.set_ylim(decibels[0].min() - 10, decibels[2].max() + 3)
    top.set_title(f"{cause} to {effect}", loc="left", fontsize="medium", parse_math=False)
    top.set_ylabel("gain (dB)")
    unit = "Hz" if model._about.timing.step else "cycles per unit of time" if step else "cycles per sample"
    bottom.set(ylabel="phase (degrees)", xlabel=f"frequency ({unit})")
    legend(top)
    return axes


def _correlation(a: np.ndarray, b: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Return the correlation between a[t] and b[t − lag], over what is not NaN."""
    scale = np.sqrt(np.sum(~np.isnan(a)) * np.sum(~np.isnan(b)))
    a, b = (np.nan_to_num((x - np.nanmean(x)) / (np.nanstd(x) or 1)) for x in (a, b))
    return np.array([a[max(k, 0) : len(a) + min(k, 0)] @ b[max(-k, 0) : len(b) - max(k, 0)] for k in lags]) / scale


def residuals(
    result: Simulation,
    y: Any,
    u: Any = None,
    *,
    output: int = 0,
    lags: int = 25,
    level: float = 0.99,
    axes: "Sequence[Axes] | None" = None,
) -> "Sequence[Axes]":
    """Plot the autocorrelation of one output's errors, and their correlation with each input.

    Inside the bands, the errors look white and unrelated to the inputs.

    Args:
        result: Of `DRGP.filter`.
        y: The measured outputs (time, outputs).
        u: The inputs (time, inputs), or None.
        output: Its number, from 0.
        lags: The longest.
        level: Of the bands.
        axes: Two Matplotlib axes to draw on. By default new ones.

    Returns:
        The axes.

    Raises:
        ValueError: If there are fewer errors than lags.

    Example:
        >>> axes = kd.plots.residuals(model.filter(u_test, y_test), y_test, u_test)
    """
    _name(None, "output", output, result.mean.shape[1])
    errors = result._scaled_errors(y)[:, output]
    inputs = np.zeros((len(errors), 0)) if u is None else records.pairs(u, errors).u[0]
    count, shifts = np.sum(~np.isnan(errors)), np.arange(-check_count("lags", lags), lags + 1)
    if count <= lags + 1:
        raise ValueError(f"`lags` is {lags}, but only {count} errors are measured. Lower it.")
    own, (top, bottom) = _correlation(errors, errors, shifts), (axes := pair(axes))
    top.axhspan(*half_width(level) / np.sqrt(count) * np.array([-1, 1]), color=FAINT, alpha=0.4, lw=0)
    top.stem(shifts[lags + 1 :], own[lags + 1 :], basefmt=" ")
    top.set(xlabel="lag (samples)", ylabel="autocorrelation")
    for index, column in enumerate(inputs.T):
        name = _name(records.column_names(u), "input", index, inputs.shape[1]).replace("$", r"\$")
        (line,) = bottom.plot(shifts, _correlation(errors, column, shifts), ".-", label=name)
        reach = half_width(level) * np.sqrt(max(own @ _correlation(column, column, shifts), 1) / count)  # Bartlett
        bottom.axhspan(-reach, reach, color=line.get_color(), alpha=0.12, lw=0)
    bottom.set(xlabel="samples by which the input leads the error", ylabel="correlation with input")
    if inputs.size:
        legend(bottom)
    return axes
