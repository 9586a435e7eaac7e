"""`DRGP.fit`: from users' records to a job, and from a recipe's outcome into the model's weights."""

import dataclasses
import functools
import warnings
from typing import Any

import keras
import numpy as np

from keras_drgp.common import atomic, records
from keras_drgp.common.results import NO_BETTER
from keras_drgp.common.wiring import Lags
from keras_drgp.models.forecast import FADE, Frame
from keras_drgp.models.layout import Carry, Layout
from keras_drgp.models.weights import MixtureModel
from keras_drgp.recipes import auto, driver, handover, memory, paper
from keras_drgp.recipes.outcome import Outcome
from keras_drgp.training.candidate import grouped, layer
from keras_drgp.training.checkpoint import Checkpoint, fingerprint
from keras_drgp.training.cluster import Cluster
from keras_drgp.training.job import Job
from keras_drgp.training.series import Series


def install(model: MixtureModel, job: Job, units: Any, names: list[records.Names], outcome: Outcome) -> None:
    """Put an outcome into the model. `units` are the centres and scales of the inputs and then of the outputs."""
    data, groups = job.data, grouped(outcome.members)
    layout = Layout(tuple((group.arch, len(places)) for places, group in groups), job.settings.moments)
    order = [place for places, _ in groups for place in places]
    parts = [(group.arch, [outcome.members[place].values for place in places]) for places, group in groups]
    past = data.lagged(data.u, np.array([len(data) - 1]), Lags.of(range(layout.memory), range(layout.inputs)))
    seen = ~np.isnan(data.y[data.records[-1]][::-1])
    recency = (
        np.where(seen.any(0), FADE ** np.argmax(seen, 0), 0.0)
        if job.settings.recipe == "auto"
        else np.ones(layout.outputs)
    )
    end = Carry(past, recency[None], [handover.end_belief(job, *part) for part in parts])
    typical = Carry(0 * past, 0 * recency[None], [handover.typical_belief(*part) for part in parts])
    calibration = np.ones((2, layout.outputs)) if outcome.calibration is None else outcome.calibration
    states = (layout.pack(each)[0].numpy() for each in (end, typical))
    own = job.cluster.agree(
        dict(zip(Frame._fields, (*units, outcome.shares[order], calibration, *states), strict=True))
    )
    if not all(np.isfinite(value).all() for value in own.values()):
        raise FloatingPointError("The fit ended in a state that is not finite. Try a larger `noise_variance`.")
    model._adopt(layout)
    for member, place in zip(model.members, order, strict=True):
        for index, gp_layer in enumerate(member.stack):
            gp_layer.assign(layer(outcome.members[place].values, index))
    for name, value in (own | {"fitted_length": np.float64(len(data))}).items():
        getattr(model, name).assign(value)
    model._about.names, model._about.latent_states = names, handover.latent_states(job, outcome.members[0])
    model.report = handover.report(outcome)


def fit(
    model: MixtureModel,
    u: Any,
    y: Any,
    validation_data: Any,
    callbacks: Any,
    checkpoint: atomic.PathLike | None,
    verbose: bool,
) -> keras.callbacks.History:
    """`DRGP.fit` documents it."""
    settings, built, names = model.settings, model._about.layout, [records.column_names(u), records.column_names(y)]
    found = records.pairs(u, y, names=names)
    arch = settings.architecture(found.u[0].shape[1], found.y[0].shape[1])
    if built is not None and (built.inputs, built.outputs) != (arch.inputs, arch.outputs):
        raise ValueError(
            f"This model was built for {built.inputs} input and {built.outputs} output channels, but got "
            f"{arch.inputs} and {arch.outputs}. Create a new model for them."
        )
    records.check_trainable(found, arch.lead)
    memory.check(arch, settings, sum(map(len, found.y)))
    validation = None
    if validation_data is not None:
        if not isinstance(validation_data, (tuple, list)) or len(validation_data) != 2:
            raise ValueError("`validation_data` must be a pair (u, y).")
        validation = records.pairs(validation_data[0], validation_data[1], (arch.inputs, arch.outputs), names)
        records.check_trainable(validation, arch.lead)

    units = [records.centre_and_scale(parts) for parts in found]
    data = Series.join(*([(x - c) / s for x in parts] for parts, (c, s) in zip(found, units, strict=True)))
    cluster, recipe = Cluster(model.distribute_strategy), paper if settings.recipe == "paper" else auto
    identity = dataclasses.asdict(settings) | {"training data": fingerprint([*found.u, *found.y])}
    job = Job(arch, settings, data, cluster, Checkpoint(checkpoint, identity, recipe.plan(settings, data), cluster))
    talk = verbose and cluster.is_chief
    with job.running():
        history = driver.drive(
            model,
            recipe.train(job),
            recipe.stages(job),
            functools.partial(install, model, job, (*units[0], *units[1]), names),
            None if validation is None else lambda: model._simulator().validate(validation),
            callbacks,
            talk,
        )
    if talk:
        print(model.report)
    if model.report.dynamics is not None and min(model.report.dynamics.time_constants) < 0:
        warnings.warn(
            "The plant is unstable, so a free simulation runs off. Use `filter` and `linearize`.", stacklevel=3
        )
    elif (model.report.held_out_error or 0) >= NO_BETTER:
        warnings.warn(
            "On the held-out part of the record, this model does not beat the mean of the outputs by a clear "
            "margin. The inputs may not explain them, or the record may be too short or the horizon too small.",
            stacklevel=3,
        )
    return history
