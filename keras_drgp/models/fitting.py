"""`DRGP.fit`: from users' records to a job, and from a recipe's outcome into the model's weights."""

import dataclasses
import functools
import time
import warnings
from typing import Any

import keras
import numpy as np

from keras_drgp.common import atomic, clock, records
from keras_drgp.common.checks import check_positive
from keras_drgp.common.limits import Limits
from keras_drgp.common.report import Effect, Report, Response
from keras_drgp.common.results import NO_BETTER
from keras_drgp.models import probe
from keras_drgp.models.weights import MixtureModel
from keras_drgp.recipes import driver, fitting, handover
from keras_drgp.recipes.outcome import Outcome


def _in_own_units(effects: tuple[Effect, ...], slopes: np.ndarray) -> tuple[Effect, ...]:
    """Put the outputs' gains in the place of those of their roots, given each output's slope in its root."""

    def scaled(response: Response, slope: float) -> Response:
        return response._replace(gain=(slope * response.gain[0], slope * response.gain[1]))

    return tuple(each._replace(responses=tuple(map(scaled, each.responses, slopes.tolist()))) for each in effects)


def install(
    model: MixtureModel,
    task: fitting.Task,
    names: list[records.Names],
    timing: clock.Timing,
    limits: Limits,
    outcome: Outcome,
) -> None:
    """Put an outcome into the model."""
    job = task.job
    found = handover.fitted(
        job, task.units, outcome, tuple(names[0] or (f"input {index}" for index in range(job.arch.inputs)))
    )
    mixture = found.mixture
    assert mixture.monitor is not None
    model._adopt(mixture.layout)
    for layer, member in zip(model.members, found.members, strict=True):
        layer.take(member, task.units, len(job.data))
    own = {"fitted_length": np.float64(len(job.data)), "evidence": found.evidence}
    if limits.exist:
        own["output_limits"] = np.array(limits)
    if mixture.disturbance is not None:
        own["disturbance"] = mixture.disturbance
    if mixture.floor is not None:
        own["variance_floor"] = mixture.floor
    own |= {f"information_{place}": each for place, each in enumerate(found.information)}
    model._set(mixture.frame._asdict() | mixture.monitor._asdict() | own)
    about = model._about
    about.names, about.timing, about.latent_states, about.inherited = names, timing, found.latent_states, None
    about.recent, about.rival, about.probe = None, found.rival, probe.of(job.data)
    if timing.step:
        about.metadata["step"] = timing.step / clock.SECOND
    in_seconds = bool(timing.step or about.metadata.get("reading", {}).get("unit"))
    step = about.metadata.get("step")
    effects = _in_own_units(found.report.inputs, limits.slope(np.asarray(mixture.frame.output_centre)))
    about.report = dataclasses.replace(
        found.report, inputs=effects, spikes=task.spikes, step=step, in_seconds=bool(step) and in_seconds
    )


def _cautions(report: Report, holds_out: bool, floored: bool) -> list[str]:
    found = []
    if report.dynamics is not None and min(report.dynamics.time_constants) < 0:
        found.append("The plant is unstable, so a free simulation runs off. Use `filter` and `linearize`.")
    elif report.held_out_error is None and holds_out:
        found.append("There is too little data to hold any out, so the error bars are unchecked. Log more.")
    elif (report.held_out_error or 0) >= NO_BETTER:
        found.append(
            "On the held-out part of the record, this model does not beat the mean of the outputs by a clear "
            "margin. The inputs may not explain them, or the record may be too short or the horizon too small."
        )
    elif floored:
        found.append(
            "On the held-out part of the record, the errors are mostly a slow drift, and the whole record holds only a "
            "few swings of the output. Long simulations get wider intervals for that, and may still stray beyond them. "
            "Use `filter`, or log for longer."
        )
    if redundant := [each.name for each in report.inputs if each.redundant]:
        found.append(
            f"The inputs {redundant} move together, so their effects cannot be told apart. The model holds only for as "
            "long as they do. Leave one out, or log them moving apart."
        )
    if report.unexcited and len(report.unexcited) >= len(report.inputs):
        found.append(
            f"The inputs {list(report.unexcited)} are single sine waves, which is poor excitation: the model holds "
            "only at those frequencies. Log steps of several sizes and lengths."
        )
    if report.spikes:
        found.append(
            f"{len(report.spikes)} measurements are spikes, and were left out. `report.spikes` has their rows."
        )
    return found


def fit(
    model: MixtureModel,
    u: Any,
    y: Any,
    validation_data: Any,
    callbacks: Any,
    checkpoint: atomic.PathLike | None,
    verbose: bool,
    time_limit: float | None,
) -> keras.callbacks.History:
    """Fit a model, as `DRGP.fit` documents."""
    deadline = time.monotonic() + (np.inf if time_limit is None else check_positive("time_limit", time_limit))
    settings, built, names = model.settings, model._about.layout, [records.column_names(u), records.column_names(y)]
    found, _, timing = records.tables(u, y, names=names)
    channels = found.u[0].shape[1], found.y[0].shape[1]
    if built is not None and (built.inputs, built.outputs) != channels:
        raise ValueError(
            f"This model was built for {built.inputs} input and {built.outputs} output channels, but got "
            f"{channels[0]} and {channels[1]}. Create a new model for them."
        )
    limits, measured = Limits.of(model._about.limits, channels[1]), np.concatenate(found.y)
    limits.check(measured, names[1])
    if beyond := np.sum((measured < limits.low) | (measured > limits.high)):
        warnings.warn(f"{beyond} measurements lie a little outside `limits`, and count as on them.", stacklevel=3)
    limits = limits.suited_to(measured)
    found = records.Records(found.u, [limits.rooted(limits.clipped(each)) for each in found.y])
    validation = None
    if validation_data is not None:
        if not isinstance(validation_data, (tuple, list)) or len(validation_data) != 2:
            raise ValueError("`validation_data` must be a pair (u, y).")
        validation = records.tables(validation_data[0], validation_data[1], channels, names, timing).records
        records.check_trainable(validation, settings.architecture(*channels).lead)
    if time_limit is not None and model.distribute_strategy.num_replicas_in_sync > 1:
        raise ValueError(
            "`time_limit` would stop replicas at different points. Lower `iterations` or `restarts` instead."
        )

    task = fitting.task(settings, found, model.distribute_strategy, checkpoint)
    talk = verbose and task.job.cluster.is_chief
    with task.job.running():
        history = driver.drive(
            model,
            task.recipe.train(task.job, deadline),
            task.recipe.steps(task.job),
            functools.partial(install, model, task, names, timing, limits),
            None if validation is None else lambda: model._simulator().validate(validation),
            callbacks,
            talk,
        )
    if talk:
        print(model.report)
    for caution in _cautions(model.report, settings.recipe == "auto", model._layout().floored):
        warnings.warn(caution, stacklevel=3)
    return history
