"""Which starting values suit the layers, on development problems: python benchmarks/hybrid_starts.py

Each start changes the weights of one compiled hybrid. Scores are RMSEs in the training output's deviations.
"""

import functools
from typing import NamedTuple

import numpy as np
from common import Results, print_table
from hybrids import BATCHES, batches, make
from problems import PROBLEMS

RECORDS = ("drive-3", "dryer", "damper", "spring", "actuator")


class Start(NamedTuple):
    hidden: float  # the size of the features' weights in the recurrent layer
    output: float  # and in the one above it
    noise: float  # of the recurrent layer
    stretch: float = 1.0  # on the length scales of the layer above it
    doubt: float = 0.03  # the deviation of each weight
    signal: float = 1.0  # the variance of the layer above it


STARTS = (
    Start(0.1, 0.1, 1e-2),
    Start(0.5, 0.5, 1e-4),
    Start(0.1, 1.0, 1e-4, 0.5),
    Start(0.5, 0.5, 1e-4, 0.5, 0.003, 4.0),
    Start(0.5, 1.0, 1e-4, 0.5),
)


@functools.cache
def compiled(inputs: int):
    """A hybrid, its simulation, and a function that puts it back at its start."""
    import tensorflow as tf

    model = make("hybrid", inputs, 1, 500)
    model.optimizer.build(model.trainable_variables)
    fresh = [(each, each.numpy()) for each in model.variables + model.optimizer.variables]
    return model, tf.function(model, reduce_retracing=True), lambda: [each.assign(value) for each, value in fresh]


def run(record: str, **fields) -> dict:
    from keras_drgp import baselines
    from keras_drgp.common.records import Records

    start, problem = Start(**fields), PROBLEMS[record]()
    model, simulate, reset = compiled(problem.u_train.shape[1])
    reset()
    hidden, output = model.layers[0].cell, model.layers[1]
    for gp, size in ((hidden, start.hidden), (output, start.output)):
        gp.weight_mean.assign(gp.weight_mean * size / np.std(gp.weight_mean))
        gp.weight_scale.assign(np.tile(start.doubt * np.eye(gp.num_features), (gp.units, 1, 1)))
    hidden.log_noise_variance.assign(np.full(2, np.log(start.noise)))
    output.log_lengthscales.assign(np.full(2, np.log(start.stretch * 2**0.5)))
    output.log_signal_variance.assign(np.log(start.signal))
    data = baselines.Standardised(Records([problem.u_train], [problem.y_train]))
    for batch in batches(data.u[0], data.y[0], BATCHES):
        model.train_on_batch(*batch)
    later = data.inputs(problem.u_test)
    found = simulate(np.float32(np.vstack([data.u[0][-200:], later])[None])).numpy()[0, -len(later) :, :, 0]
    return {"rmse": float(np.sqrt(np.mean(np.square(found - data.outputs(problem.y_test)))))}


def main() -> None:
    results, rows = Results("hybrid_starts"), []
    for start in STARTS:
        for record in RECORDS:
            results.once(run, record=record, **start._asdict())
        scores = [results.rows(record=record, **start._asdict())[0]["rmse"] for record in RECORDS]
        rows.append([f"{x:.3g}" for x in (*start, *scores, np.exp(np.mean(np.log(scores))))])
    print_table([*Start._fields, *RECORDS, "geometric mean"], rows)


if __name__ == "__main__":
    main()
