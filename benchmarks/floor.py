"""Compares sizes of the floor against drift, on the development problems whose kept fits have one.

python benchmarks/development.py tree; python benchmarks/development.py tree --more; python benchmarks/floor.py
"""

import warnings

import numpy as np
from common import fitted_path, print_table
from development import SEEDS
from problems import MAIN, MORE

DEVIATIONS = (0.0, 0.05, 0.1, 0.15, 0.2, 0.3)


def scores(model, problem) -> list[tuple[float, float]]:
    """The test simulation's NLPD, in deviations of the training outputs, and its coverage, under each floor."""
    u, y, window = problem.u_test, problem.y_test, problem.window
    floored, found = model.variance_floor.numpy() > 0, []
    for deviation in DEVIATIONS:
        model.variance_floor.assign(floored * deviation**2)
        own = model.evaluate(u[window:], y[window:], history=(u[:window], y[:window]) if window else None)
        found.append((own.nlpd - np.log(np.nanstd(problem.y_train, 0)).mean(), own.coverage))
    return found


def main() -> None:
    import keras

    import keras_drgp  # noqa: F401

    warnings.simplefilter("ignore")
    medians = {}
    for name, make in (MAIN | MORE).items():
        models = [keras.saving.load_model(path) for seed in SEEDS if (path := fitted_path(name, seed)).exists()]
        if found := [scores(each, make()) for each in models if hasattr(each, "variance_floor")]:
            medians[name] = np.median(found, 0)
    medians["mean"] = np.mean(list(medians.values()), 0)
    rows = [[name, *(f"{nlpd:.2f}, {coverage:.0%}" for nlpd, coverage in own)] for name, own in medians.items()]
    print_table(["NLPD, coverage", *map(str, DEVIATIONS)], rows)


if __name__ == "__main__":
    main()
