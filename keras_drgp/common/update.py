"""What an update returns."""

from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from keras_drgp.common.records import Names
from keras_drgp.common.results import Scores


@dataclass(frozen=True, eq=False)
class Update:
    """An update says what `DRGP.update` did. Printing it gives a summary.

    Attributes:
        before: The scores of a free simulation of the new rows by the model as it was. They leave out what the update
            left out, and are None if that is everything.
        after: The same by the model as it is now. It has seen those rows, so these scores flatter it.
        gain: (outputs,). Each output is now `gain` times what it was, plus `offset`, besides the smaller changes
            that Bayes's rule made.
        offset: (outputs,), in your units.
        variance_factor: (outputs,), by which the calibration of a long simulation's variance changed.
        shares: Those of the members before and after, (2, members).
        left_out: A mask (time, outputs) of the measurements that were far off and did not last.
        warm_up: How many of the first rows only set the state.
        state: The state after the last row. Pass it as `state=` to go on from there.
        names: The outputs' names, if the model was fitted on a table.
        limited: For each output, whether it has a limit. Its gain and offset are then those of its root.

    Example:
        >>> later = keras.models.clone_model(model)
        >>> later.set_weights(model.get_weights())
        >>> update = later.update(u_test, y_test + 2)
        >>> update.after.rmse < update.before.rmse
        True
    """

    before: Scores | None
    after: Scores | None
    gain: np.ndarray
    offset: np.ndarray
    variance_factor: np.ndarray
    shares: np.ndarray
    left_out: np.ndarray
    warm_up: int
    state: np.ndarray
    names: Names = None
    limited: tuple[bool, ...] = ()

    def __str__(self) -> str:
        lines = [f"Took in {len(self.left_out) - self.warm_up} rows, and left out {self.left_out.sum()} measurements."]
        for title, scores in (("Before", self.before), ("After", self.after)):
            if scores is not None:
                lines.append(f"{title}: RMSE {scores.rmse:.3g}, NLPD {scores.nlpd:.3g}, coverage {scores.coverage:.0%}")
        names = self.names or [f"output {number + 1}" for number in range(len(self.gain))]
        names = [f"the root of {name}" if limited else name for name, limited in zip_longest(names, self.limited)]
        for name, gain, offset, factor in zip(names, self.gain, self.offset, self.variance_factor, strict=True):
            lines.append(f"{name}: gain {gain:.3g}, offset {offset:+.3g}, variance times {factor:.3g}")
        return "\n".join(lines)
