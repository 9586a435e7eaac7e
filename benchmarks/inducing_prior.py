"""Why SS-IP-2 simulates badly under the paper's recipe, studied inside the training parts.

python benchmarks/inducing_prior.py

Its weights' prior covariance is K_MM⁻¹, so a floor under K_MM's eigenvalues is a ceiling on that prior.
"""

from unittest import mock

import numpy as np
from common import SIZES, Results, print_table
from problems import PROBLEMS

CASES = (("ss-ip1", 1e-6), ("ss-ip2", 1e-6), ("ss-ip2", 1e-2), ("ss-ip2", 1.0))
RECORDS = ("actuator", "emission")


def run(record: str, variant: str, floor: float) -> dict:
    import keras_drgp as kd
    from keras_drgp.common.settings import Settings
    from keras_drgp.common.spec import Spec
    from keras_drgp.maths import gp

    problem, spec = PROBLEMS[record](), Spec(variant, jitter=floor)
    with mock.patch.object(Settings, "spec", spec):
        model = kd.DRGP(*SIZES[record], variant, recipe="paper", iterations=50 if record == "emission" else 100)
        model.fit(problem.u_train[:1500], problem.y_train[:1500], verbose=0)
    u, y = (np.vstack([a[1500:], b])[:500] for a, b in zip(problem[:2], problem[2:4], strict=True))
    first = model._mixture().groups[0].stack[0]
    errors = {each: model.simulate(u, propagation=each).score(y).rmse for each in ("diagonal", "joint")}
    return {name: error / float(problem.y_train.std()) for name, error in errors.items()} | {
        "bound": -float(model.report.curves[0][-1]),
        "weights": float(np.sqrt(np.mean(np.square(first["weight_mean"])))),
        "eigenvalue": float(np.median(np.linalg.svd(gp.kernel_factor(spec, first)[0])[1] ** 2)),
    }


def main() -> None:
    results = Results("inducing_prior")
    for record in RECORDS:
        for variant, floor in CASES:
            results.once(run, record=record, variant=variant, floor=floor)
    header = [
        "record",
        "variant",
        "floor",
        "RMSE, diagonal",
        "joint",
        "bound",
        "RMS weight",
        "median eigenvalue",
    ]
    print_table(header, [[f"{x:.3g}" if isinstance(x, float) else x for x in row.values()] for row in results.rows()])


if __name__ == "__main__":
    main()
