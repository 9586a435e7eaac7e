"""From checked records to a job, and the recipe that works on it."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from keras_drgp.common import atomic, records
from keras_drgp.common.settings import Settings
from keras_drgp.identify import outliers
from keras_drgp.identify.series import Series
from keras_drgp.recipes import auto, footprint, paper
from keras_drgp.recipes.handover import Units
from keras_drgp.training.checkpoint import Checkpoint, fingerprint
from keras_drgp.training.cluster import Cluster
from keras_drgp.training.job import Job

RECIPES = {"auto": auto, "paper": paper}


class Task(NamedTuple):
    """A task is a job, with what it takes to put its results in the user's terms."""

    job: Job
    units: Units
    spikes: tuple[tuple[int, int], ...]  # the record and the row of each measurement that was left out

    @property
    def recipe(self) -> Any:
        """Return the recipe's module, which has its `steps` and `train`."""
        return RECIPES[self.job.settings.recipe]


def _standardised(found: records.Records) -> tuple[Series, Units]:
    units = [records.centre_and_scale(parts) for parts in found]
    data = Series.join(*([(x - c) / s for x in parts] for parts, (c, s) in zip(found, units, strict=True)))
    return data, (*units[0], *units[1])


def task(
    settings: Settings, found: records.Records, strategy: Any = None, folder: atomic.PathLike | None = None
) -> Task:
    """Refuse what cannot be fitted, standardise the rest, and under the default recipe leave its spikes out."""
    arch, cluster = settings.architecture(found.u[0].shape[1], found.y[0].shape[1]), Cluster(strategy)
    records.check_trainable(found, arch.lead)
    footprint.check(arch, settings, sum(map(len, found.y)))
    identity = dataclasses.asdict(settings) | {"training data": fingerprint([*found.u, *found.y])}
    data, units = _standardised(found)
    places: tuple[tuple[int, int], ...] = ()
    if settings.recipe == "auto" and (spikes := cluster.agree({"mask": outliers.spikes(data)})["mask"]).any():
        places = tuple(
            (n, int(row)) for n, rows in enumerate(data.records) for row in np.flatnonzero(spikes[rows].any(1))
        )
        outputs = [np.where(spikes[rows], np.nan, y) for rows, y in zip(data.records, found.y, strict=True)]
        data, units = _standardised(found._replace(y=outputs))
    checkpoint = Checkpoint(folder, identity, cluster, RECIPES[settings.recipe].FIRST_FORMAT)
    return Task(Job(arch, settings, data, cluster, checkpoint), units, places)
