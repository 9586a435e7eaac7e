"""The linear model that a `HybridGP` starts from: a state space on records, and least squares on windows."""

from typing import Any, NamedTuple

import numpy as np

from keras_drgp.common import records
from keras_drgp.common.settings import Settings
from keras_drgp.identify import windows
from keras_drgp.identify.plant import Plant
from keras_drgp.maths.initial import Values
from keras_drgp.recipes import fitting
from keras_drgp.recipes.handover import Units
from keras_drgp.training import modal

SETTINGS = Settings(family="linear", restarts=1)


class Start(NamedTuple):
    """A start is a linear model in standard units."""

    wiring: dict[str, Any]  # the fields of `wiring.Hybrid` that it decides
    values: Values  # the model, the state that it starts from, and the number of samples
    units: Units
    longest: float  # the slowest time constant that the data could show, in samples


def check_bounded(plant: Plant) -> None:
    """Refuse a plant that runs off in a free simulation."""
    if not plant.bounded:
        raise ValueError("The plant is unstable, so it cannot be simulated freely. Use `StateSpaceGP` with `measured`.")


def of_records(found: records.Records) -> Start:
    """Return the best model of the linear family. Records that are too short for that search take no part in it."""
    samples = sum(int(np.sum(~np.isnan(y).all(1))) for y in found.y)
    long = [place for place, y in enumerate(found.y) if len(y) > SETTINGS.horizon]
    if long:
        found = records.Records(*([each[place] for place in long] for each in found))
    records.check_trainable(found, SETTINGS.horizon, has_horizon=False)
    task = fitting.task(SETTINGS, found)
    data, task.job.single = task.job.data, True
    with task.job.running():
        *_, last = task.recipe.train(task.job)
        plant = last.outcome().members[0].origin.deployed
        check_bounded(plant)
        model = modal.linear_model(plant, data, plant.order)
    held = np.tile(data.u[[each.start for each in data.records]], plant.delays.max(initial=0))
    values = model | {
        "model/error_scale": model["model/error_scale"][None],
        "own/start": np.c_[held, modal.linear_states(plant, data)].mean(0),
        "own/samples": np.array(float(samples)),
    }
    return Start(
        {"delays": tuple(plant.delays.tolist()), "order": plant.order}, values, task.units, modal.slowest(data)
    )


def _change_scale(changes: np.ndarray) -> np.ndarray:
    """Return the RMS of each column of changes (N, C) where they are known, and 1 for a column that has none."""
    squares = np.nansum(np.square(changes), 0)
    return np.sqrt(np.divide(squares, np.sum(~np.isnan(changes), 0), out=np.ones_like(squares), where=squares > 0))


def of_windows(x: np.ndarray, y: np.ndarray, mask: np.ndarray, count: int) -> Start:
    """Fit a start to some of `count` windows (N, T, C), their outputs (N, outputs) and their masks (N, T).

    A window's real steps are moved to its end, and the masked ones count as the mean.
    """
    measured = (~np.isnan(y[mask.any(1)])).sum(0)
    if measured.min() < windows.FEWEST:
        raise ValueError(
            f"`adapt` needs at least {windows.FEWEST} windows in which an output is measured, but output "
            f"{measured.argmin()} has {measured.min()}. Use a longer record or shorter windows."
        )
    order = np.argsort(mask, 1, kind="stable")
    x, mask = np.take_along_axis(x, order[..., None], 1), np.take_along_axis(mask, order, 1)
    ahead = windows.steps_ahead(x, y.shape[1])
    inputs, outputs = records.centre_and_scale([x[mask]]), records.centre_and_scale(np.split(y, ahead, 1))
    x = np.where(mask[..., None], (x - inputs[0]) / inputs[1], 0.0)
    y = (y.reshape(len(y), ahead, -1) - outputs[0]) / outputs[1]
    line = windows.fit(x, y.reshape(len(y), -1), ahead)
    changes = (x - x[:, -ahead, None])[mask], np.concatenate(y - y[:, :1])
    values = {
        "model/window": line.table,
        "model/error_scale": line.error.reshape(ahead, -1),
        "model/change_scale": np.concatenate([_change_scale(each) for each in changes]),
        "own/samples": np.array(float(count)),
    }
    return Start({"length": x.shape[1], "ahead": ahead}, values, (*inputs, *outputs), float(x.shape[1]))
