"""One bound with its gradient at Damper's size beside GPflow and GPy.

python benchmarks/speed.py [--no-peers]

It uses a GPU where TensorFlow finds one, and says which device it used. Run nothing else beside it.
"""

import argparse
import collections
import os

import numpy as np
import revisions
from common import ask_peers, print_table
from peers import median_seconds

SAMPLES, FEATURES, COLUMNS = 1990, 125, (20, 20, 10)


def problem(variant: str, length: int, per_step: bool = False, cluster=None):
    """The objective of a stack of Damper's shape on random data, and a point to evaluate it at."""
    from keras_drgp.common.spec import Spec
    from keras_drgp.common.wiring import Architecture
    from keras_drgp.identify.series import Series
    from keras_drgp.training import job, lag
    from keras_drgp.training.objective import Objective

    job.keep_freed_memory()  # as `fit` does
    rng, arch = np.random.default_rng(0), Architecture(Spec(variant), 1, 1, 2, 10, 10, FEATURES)
    data = Series.join([rng.normal(size=(length, 1))], [rng.normal(size=(length, 1))])
    return Objective(arch, data, cluster=cluster), lag.initial_values(
        arch, data, lag.Start(0.05, per_step=per_step), rng
    )


def own_times() -> dict:
    from keras_drgp.common.spec import VARIANTS

    times = {}
    for variant, per_step in [*((each, False) for each in VARIANTS), ("ss", True)]:
        objective, values = problem(variant, SAMPLES + 10, per_step)
        name = f"{variant}, one variance per step" if per_step else variant
        times[name] = median_seconds(lambda o=objective, v=values: o(v), 3 if per_step else 11)
    return times


def bound(with_peers: bool, rounds: int) -> None:
    """The contenders take turns, in fresh processes, on one core and on all. Each counts with its better setting."""
    cores, times = os.sched_getaffinity(0), collections.defaultdict(lambda: np.full(rounds, np.inf))
    for number in range(rounds):
        for allowed in ({min(cores)}, cores):
            os.sched_setaffinity(0, allowed)
            peers = ask_peers("bounds", samples=SAMPLES, features=FEATURES, columns=COLUMNS) if with_peers else {}
            for name, seconds in (peers | revisions.call(revisions.TREE, own_times)).items():
                times[name][number] = min(times[name][number], seconds)
    fastest = np.min([times[name] for name in peers or ["ss"]], 0)
    rows = [
        [name, f"{1e3 * np.median(each):.0f}", f"{min(fastest / each):.3g} to {max(fastest / each):.3g}"]
        for name, each in times.items()
    ]
    print_table(["bound and gradient", "ms", "times as fast as " + ("the faster peer" if peers else "ss")], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()

    import tensorflow as tf

    print(f"Device: {(tf.config.list_physical_devices('GPU') or tf.config.list_physical_devices())[0].name}\n")
    bound(not options.no_peers, options.rounds)


if __name__ == "__main__":
    main()
