"""The manual's scripts for `HybridGP`, and the records that they are run on.

Every model sees the first four fifths of a training part, in `adapt` too. The last fifth stops and calibrates it.
"""

import pickle
from typing import NamedTuple

import numpy as np
import revisions
from common import FITTED, SIZES
from problems import MORE

OPEN = tuple(name.removeprefix("more/") for name in MORE)  # the records that settings may be chosen on
RECORDS = (*SIZES, "tclab", "fulda", "drone", *OPEN)
SEEDS = (0, 1, 2)
PAST, AHEAD = 32, 12
BATCHES, ROUND = 500, 50  # in all, and between two looks at the held-out data
PATIENCE = 6  # rounds without a better held-out error


class Record(NamedTuple):
    """In deviations of the training part. The first `window` test samples set the state; with none, it follows on."""

    u: np.ndarray
    y: np.ndarray
    split: int
    u_test: np.ndarray
    y_test: np.ndarray
    window: int

    @classmethod
    def named(cls, name: str, most: int | None = None) -> "Record":
        """With `most`, only so many samples at the end of the training part and the start of the test part."""
        import keras_drgp as kd
        from keras_drgp import baselines
        from keras_drgp.common.records import Records

        data = kd.datasets.load(name)
        if most:
            data = type(data)(*(x[-most:] for x in data[:2]), *(x[:most] for x in data[2:]))
        scaled = baselines.Standardised(Records([data.u_train], [data.y_train]))
        (u,), (y,), test = scaled.u, scaled.y, (scaled.inputs(data.u_test), scaled.outputs(data.y_test))
        return cls(u, y, len(u) - len(u) // 5, *test, kd.datasets.WINDOWS[name])

    @property
    def seen(self) -> tuple[np.ndarray, np.ndarray]:
        return self.u[: self.split], self.y[: self.split]

    @property
    def run(self) -> np.ndarray:
        """The inputs (1, time, ·) of a simulation that ends in the test part."""
        return np.float32(self.u_test if self.window else np.vstack([self.u, self.u_test]))[None]

    @property
    def scored(self) -> slice:
        """The steps of that run which count, and the rows of `y_test` too."""
        return slice(self.window - len(self.y_test), None)

    def whole(self) -> tuple:
        """The training part as one sequence, and one long run that is scored on the held-out part."""
        import keras_drgp as kd

        return kd.windows(*self.seen), kd.windows(self.u, self.y, warm_up=self.split)

    def forecasts(self, seed: int) -> tuple:
        """The training, held-out and test windows."""
        import keras_drgp as kd

        held_out = self.u[self.split - PAST :], self.y[self.split - PAST :]
        return (
            kd.windows(*self.seen, past=PAST, ahead=AHEAD, seed=seed),
            kd.windows(*held_out, past=PAST, ahead=AHEAD, shuffle=False, batch_size=256),
            kd.windows(self.u_test, self.y_test, past=PAST, ahead=AHEAD, shuffle=False, batch_size=256),
        )


def linear_start(record: Record):
    """What `HybridGP.adapt` finds on a record. No seed changes it, so it is kept until the recipe's source does."""
    from keras_drgp.common.records import pairs
    from keras_drgp.recipes import linear_start
    from keras_drgp.training.checkpoint import fingerprint

    path = FITTED / f"start-{fingerprint(record.seen)[:8]}-{revisions.source_hash(revisions.TREE)}.pkl"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(pickle.dumps(linear_start.of_records(pairs(*record.seen))))
    return pickle.loads(path.read_bytes())


def adam():
    import keras

    return keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(0.01, BATCHES))


def restart(model) -> None:
    """Put the optimiser back at its start, so that another seed can use the same graph."""
    for variable in model.optimizer.variables:
        if variable.name != "learning_rate":
            variable.assign(np.zeros(variable.shape, variable.dtype))
