"""How far a plant with a GP strays from a linear one under inputs that neither has seen.

Held-out blocks resemble the rest of a log, so they miss a GP that is tame along the log's own course and wild beside
it. Other inputs show that up without any measurement: a correction that is much larger there than on the log has not
been checked. This is the adjusted distance of Schuurmans (1997), "A new metric-based approach to model selection".
"""

from dataclasses import replace

import numpy as np

from keras_drgp.identify import kalman
from keras_drgp.identify.plant import Plant
from keras_drgp.identify.series import Series

_FARTHEST = 100.0  # standard deviations; what a simulation that ran off counts as


def simulations(plant: Plant, data: Series) -> np.ndarray:
    """Return free simulations (3, N, outputs) of the inputs as logged, run backwards, and mirrored about their mean."""
    backwards = np.concatenate([data.u[record][::-1] for record in data.records])
    free, unmeasured = replace(plant, process=0.0), data.without(slice(None))
    with np.errstate(all="ignore"):
        runs = [kalman.run(free, replace(unmeasured, u=u)) for u in (data.u, backwards, -data.u)]
    outputs = np.stack([kalman.outputs_of(run) for run in runs])
    return np.asarray(np.nan_to_num(outputs, nan=_FARTHEST).clip(-_FARTHEST, _FARTHEST))


def straying(own: np.ndarray, linear: np.ndarray, error: float) -> float:
    """Return the factor, of 1 or more, by which two plants' `simulations` part further under the new inputs.

    On the log they count as at least the linear plant's held-out `error` apart, so a small correction is not charged.
    """
    logged, *new = np.mean(np.square(own - linear), (1, 2))
    return float(max(np.sqrt(np.mean(new) / (logged + error**2)), 1))
