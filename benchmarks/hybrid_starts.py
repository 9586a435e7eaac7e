"""Which starting values suit the layers, on development problems: python benchmarks/hybrid_starts.py

Each start changes the weights of one compiled hybrid. Scores are RMSEs in the training output's deviations.
"""

import numpy as np
from common import Results, print_table
from hybrids import BATCHES, batches, make
from problems import PROBLEMS

RECORDS = ("drive-3", "dryer", "damper", "spring")
# The size of the features' weights, the recurrent layer's noise, and a factor on the length scales.
STARTS = ((0.1, 1e-2, 1.0), (0.5, 1e-2, 1.0), (0.1, 1e-4, 1.0), (0.5, 1e-4, 1.0), (0.1, 1e-4, 0.4))


def main() -> None:
    import tensorflow as tf

    from keras_drgp import baselines
    from keras_drgp.common.records import Records

    results, model = Results("hybrid_starts"), make("hybrid", 1, 1, 500)
    model.optimizer.build(model.trainable_variables)
    variables, simulate = model.variables + model.optimizer.variables, tf.function(model, reduce_retracing=True)
    fresh, gps = [each.numpy() for each in variables], (model.layers[0].cell, model.layers[1])

    def run(record: str, weights: float, noise: float, stretch: float) -> dict:
        for variable, value in zip(variables, fresh, strict=True):
            variable.assign(value)
        for gp in gps:
            gp.weight_mean.assign(gp.weight_mean * weights / np.std(gp.weight_mean))
            gp.log_lengthscales.assign(np.full(gp.active.shape, np.log(stretch * gp.active.shape[0] ** 0.5)))
        gps[0].log_noise_variance.assign(np.full(2, np.log(noise)))
        problem = PROBLEMS[record]()
        data = baselines.Standardised(Records([problem.u_train], [problem.y_train]))
        for batch in batches(data.u[0], data.y[0], BATCHES):
            model.train_on_batch(*batch)
        later = data.inputs(problem.u_test)
        found = simulate(np.float32(np.vstack([data.u[0][-200:], later])[None])).numpy()[0, -len(later) :, :, 0]
        return {"rmse": float(np.sqrt(np.mean(np.square(found - data.outputs(problem.y_test)))))}

    rows = []
    for start in STARTS:
        key = dict(zip(("weights", "noise", "stretch"), start, strict=True))
        for record in RECORDS:
            results.once(run, record=record, **key)
        scores = [results.rows(record=record, **key)[0]["rmse"] for record in RECORDS]
        rows.append([f"{x:.3g}" for x in (*start, *scores, np.exp(np.mean(np.log(scores))))])
    print_table(["weights", "noise", "stretch", *RECORDS, "geometric mean"], rows)


if __name__ == "__main__":
    main()
