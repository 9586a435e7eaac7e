"""What `compact` does to the default fits of the development records, which development.py keeps, and of the tanks.

python benchmarks/development.py tree --more; python benchmarks/compact.py [--seeds 0] [--correlation 0]
"""

import argparse
import warnings
from unittest import mock

import numpy as np
import revisions
from common import Results, fitted_path, print_table
from development import SEEDS
from problems import MORE, Problem

TOLERANCE = 0.05
TANKS = {"tanks-500": 500, "tanks-1000": 1000}  # training samples
_TESTED = 2000  # samples at the start of a test part


def _fitted(name: str, seed: int) -> tuple:
    import keras

    import keras_drgp as kd

    if name in MORE:
        return keras.saving.load_model(fitted_path(name, seed)), MORE[name]()
    problem, path = Problem(*kd.datasets.simulated("tanks", train=TANKS[name])), fitted_path(name, seed)
    if not path.exists():
        model = kd.DRGP(seed=seed)
        model.fit(*problem[:2], verbose=0)
        model.save(path)
    return keras.saving.load_model(path), problem


def measure(problem: str, seed: int, correlation: float, source: str) -> dict:
    """The weights, the members and the test scores of the whole and of the compact model."""
    whole, (_, _, u, y, window) = _fitted(problem, seed)
    with mock.patch("keras_drgp.models.compacting._CORRELATION", correlation):
        models = whole, whole.compact(TOLERANCE)
    history, rows = (u[:window], y[:window]) if window else None, slice(window, window + _TESTED)
    return {
        "weights": [each.count_params() for each in models],
        "members": [len(each.members) for each in models],
        "scores": [list(each.evaluate(u[rows], y[rows], history=history)) for each in models],
    }


def main() -> None:
    from keras_drgp.models import compacting

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=[*TANKS, *MORE], default=[*TANKS, *MORE], metavar="NAME")
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    parser.add_argument("--correlation", type=float, default=compacting._CORRELATION, help="that its judge allows for")
    options, results, rows = parser.parse_args(), Results("compact"), []
    warnings.simplefilter("ignore")
    source = revisions.source_hash(revisions.TREE, "compacting.py", "pruning.py", "probe.py")
    for problem in options.problems:
        key = {"problem": problem, "correlation": options.correlation, "source": source}
        for seed in options.seeds:
            results.once(measure, **key, seed=seed)
        found = [row for row in results.rows(**key) if row["seed"] in options.seeds]
        weights, members, scores = (np.array([row[x] for row in found]) for x in ("weights", "members", "scores"))
        growth = scores[:, 1, 0] / scores[:, 0, 0]
        rows.append(
            [
                problem.removeprefix("more/"),
                "{:.0f} to {:.0f}".format(*np.median(members, 0)),
                f"{np.median(weights[:, 1] / weights[:, 0]):.0%}",
                f"{np.median(growth):.2f} ({growth.max():.2f})",
                "{:.0%} to {:.0%}".format(*np.median(scores[..., 2], 0)),
            ]
        )
    print_table(["", "members", "weights left", "RMSE over the whole's (at worst)", "coverage"], rows)


if __name__ == "__main__":
    main()
