"""The account of a fit, which is saved with the model."""

import dataclasses
import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from keras_drgp.common import clock

Worded = Callable[[float], str]  # from samples to text
Spread = tuple[float, float]  # the mean over a mixture's members, and their standard deviation
_SHOWN_ROWS = 10
_LEAST_SPREAD = 1e-3  # of the mean. Members that agree so well are one model, and their spread is no error bar


def _samples(time: float) -> str:
    return f"{time:.3g}"


class Dynamics(NamedTuple):
    """This describes the best linear state-space model that a fit found. Times are in samples."""

    order: int
    dead_times: tuple[int, ...]  # of each input
    time_constants: tuple[float, ...]  # slowest first; infinite for an integrator, and negative for a mode that grows
    periods: tuple[float | None, ...]  # of those modes that oscillate

    def _text(self, worded: Worded) -> str:
        modes = []
        for time, period in zip(self.time_constants, self.periods, strict=True):
            mode = "integrating"
            if np.isfinite(time):
                mode = worded(time) if time >= 0 else f"growing in {worded(-time)}"
            modes.append(f"{mode} (period {worded(period)})" if period else mode)
        delay = f" dead time {', '.join(map(worded, self.dead_times))};" if any(self.dead_times) else ""
        return f"order {self.order};{delay} time constants {', '.join(modes)}"

    def __str__(self) -> str:
        return f"{self._text(_samples)} (in samples)"


class Response(NamedTuple):
    """This is an output's answer to a step around the inputs' means. Times are in samples, or NaN if unsettled."""

    gain: Spread  # in the user's units
    dead_time: Spread
    time_constant: Spread  # from the end of the dead time to 63% of the change

    def _text(self, worded: Worded) -> str:
        forms: dict[str, Worded] = {"gain": "{:.3g}".format, "dead time": worded, "time constant": worded}
        parts = ["does not settle"] if np.isnan(self.gain[0]) else []
        for (name, form), (mean, spread) in zip(forms.items(), self, strict=True):
            if spread > _LEAST_SPREAD * abs(mean):
                parts.append(f"{name} {form(mean)} ± {form(float(f'{spread:.2g}'))}")
            elif not np.isnan(mean):
                parts.append(f"{name} {form(mean)}")
        return ", ".join(parts)

    def __str__(self) -> str:
        return self._text(_samples)


class Effect(NamedTuple):
    """An effect says how much one input matters, and how each output responds to it."""

    name: str
    cost: float  # the held-out RMSE without what only this input says, over that with it; up to 1, it does not help
    redundant: bool  # whether the other inputs all but repeat it, so that its effect cannot be told from theirs
    responses: tuple[Response, ...]  # of each output

    def _text(self, worded: Worded) -> str:
        responses = "; ".join(each._text(worded) for each in self.responses)
        if self.redundant:
            responses = "cannot be told from the other inputs"
        return f"  {self.cost:5.2f}  {self.name}: {responses}"

    def __str__(self) -> str:
        return self._text(_samples)


@dataclass(frozen=True)
class Report:
    """A report says what a fit chose and found. Printing it gives a few lines of text.

    Attributes:
        members: A description of each model in the mixture, largest share first.
        shares: The weight of each.
        held_out_error: The mixture's simulation RMSE on the held-out data over that of the training mean,
            or None if nothing was held out. It chose the mixture, so it is optimistic.
        curves: For each start, its loss per sample after each iteration: the negative bound for a lag member,
            and the negative log-likelihood for the others.
        note: Whatever else the recipe decided.
        dynamics: The order, dead times and time constants of the best linear model, if that family was tried.
        against_linear: The mixture's held-out RMSE over that linear model's.
        inputs: An `Effect` for each input, dearest to leave out first.
        spikes: The record and the row of each measurement that was left out as a spike.
        independent_errors: How many independent errors the calibration of long simulations rests on.
        unexcited: The names of the inputs that were one sine wave, which shows no step response.
        independent_outputs: How many independent samples the slowest output is worth.
        step: The sample time, if the log had one. The text gives times in its unit, and the attributes in samples.
        in_seconds: Whether that unit is known to be the second.
    """

    members: tuple[str, ...]
    shares: tuple[float, ...]
    held_out_error: float | None
    curves: tuple[np.ndarray, ...]
    note: str
    dynamics: Dynamics | None = None
    against_linear: float | None = None
    inputs: tuple[Effect, ...] = ()
    spikes: tuple[tuple[int, int], ...] = ()
    independent_errors: float | None = None
    unexcited: tuple[str, ...] = ()
    independent_outputs: float | None = None
    step: float | None = None
    in_seconds: bool = False

    def _worded(self, samples: float) -> str:
        time = samples * (self.step or 1)
        return clock.duration(time * clock.SECOND, 3) if self.in_seconds else f"{time:.3g}"

    def __str__(self) -> str:
        lines = ["Kept from 1 start:" if len(self.curves) == 1 else f"Kept from {len(self.curves)} starts:"]
        lines += [f"  {share:4.0%}  {text}" for share, text in zip(self.shares, self.members, strict=True)]
        if self.dynamics is not None:
            unit = " (in the clock's unit)" if self.step else " (in samples)"
            dynamics = self.dynamics._text(self._worded) + ("" if self.in_seconds else unit)
            lines.append(f"The best linear model has {dynamics}.")
        if self.held_out_error is not None:
            ratio = self.against_linear
            linear = "" if ratio is None else f", and {ratio:.2g} times that of the linear model"
            lines.append(f"Held-out simulation error: {self.held_out_error:.3g} times that of the mean{linear}.")
        if self.inputs:
            lines += ["Inputs, by the factor on that error without each, and the mixture's answer to a step:"]
            for each in self.inputs:
                unknown = f"  {each.cost:5.2f}  {each.name}: one sine wave shows no step response"
                lines.append(unknown if each.name in self.unexcited else each._text(self._worded))
        if self.spikes:
            rows = [f"{row} of record {record}" if record else f"{row}" for record, row in self.spikes[:_SHOWN_ROWS]]
            if len(self.spikes) > _SHOWN_ROWS:
                rows.append("…")
            lines.append(f"Left out as spikes: rows {', '.join(rows)}.")
        return "\n".join([*lines, self.note]).strip()

    def to_json(self) -> str:
        """Return the report as JSON, for a model's config."""
        curves = [np.round(each, 4).tolist() for each in self.curves]
        return json.dumps(
            {field.name: getattr(self, field.name) for field in dataclasses.fields(self)} | {"curves": curves}
        )

    @classmethod
    def from_json(cls, text: str) -> "Report":
        """Make a report from the text that `to_json` gave."""

        def frozen(value: object) -> object:
            return tuple(map(frozen, value)) if isinstance(value, list) else value

        stored = json.loads(text)
        found = cls(**{name: frozen(value) for name, value in stored.items()})  # type: ignore[arg-type]
        inputs = tuple(Effect(*each[:3], tuple(Response(*x) for x in each[3])) for each in found.inputs)
        dynamics = found.dynamics and Dynamics(*found.dynamics)
        return dataclasses.replace(found, curves=tuple(map(np.array, found.curves)), dynamics=dynamics, inputs=inputs)
