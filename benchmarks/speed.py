"""One bound with its gradient at Damper's size beside GPflow and GPy, and the export beside an LSTM's.

python benchmarks/speed.py [bound] [serving] [--no-peers]

It uses a GPU where TensorFlow finds one, and says which device it used. Run nothing else beside it.
"""

import argparse
import collections
import os
import tempfile

import numpy as np
import revisions
from common import ask_peers, print_table
from peers import median_seconds

SAMPLES, FEATURES, COLUMNS = 1990, 125, (20, 20, 10)


def problem(variant: str, length: int, per_step: bool = False, cluster=None):
    """The objective of a stack of Damper's shape on random data, and a point to evaluate it at."""
    from keras_drgp.common.spec import Spec
    from keras_drgp.common.wiring import Architecture
    from keras_drgp.training import job, lag
    from keras_drgp.training.objective import Objective
    from keras_drgp.training.series import Series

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
        name = variant + ", one variance per step" * per_step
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


def serving() -> None:
    import keras
    import tensorflow as tf

    import keras_drgp as kd

    data, folder = kd.datasets.simulated(train=200), tempfile.TemporaryDirectory()
    inputs = [keras.Input((None, 1)), keras.Input((128,)), keras.Input((128,))]
    sequence, *states = keras.layers.LSTM(128, return_sequences=True, return_state=True)(inputs[0], inputs[1:])
    keras.Model(inputs, [keras.layers.Dense(1)(sequence), *states]).export(f"{folder.name}/lstm", verbose=False)
    loaded = {"lstm": tf.saved_model.load(f"{folder.name}/lstm")}
    calls = {"LSTM, 128 units": (lambda u, state: loaded["lstm"].serve([u, state, state])[0], np.zeros(128))}
    for name, restarts, family in (("one state-space member", 1, "state_space"), ("six lag members", 6, "lag")):
        model = kd.DRGP(restarts=restarts, iterations=5, family=family)
        model.fit(data.u_train, data.y_train, verbose=0)
        model.export(f"{folder.name}/{restarts}")
        loaded[name] = tf.saved_model.load(f"{folder.name}/{restarts}")
        for signature in ("step", "mean_only"):
            call = loaded[name].signatures[signature]
            calls[f"{name}, `{signature}`"] = (
                lambda u, state, f=call: f(u=u, state=state)["mean"],
                model.simulate(data.u_test[:1]).state,
            )

    def seconds(call, state, batch: int, steps: int, repeats: int) -> float:
        u, state = tf.fill([batch, steps, 1], 5.0), tf.constant(np.tile(state, (batch, 1)), tf.float32)
        return median_seconds(lambda: call(u, state).numpy(), repeats)

    shapes = ((1, 1, 200), (1, 200, 5), (32, 10, 3))
    turns = [[[seconds(*each, *s) / (s[0] * s[1]) for s in shapes] for each in calls.values()] for _ in range(3)]
    times = dict(zip(calls, np.swapaxes(turns, 0, 1).swapaxes(1, 2), strict=True))
    base = times["LSTM, 128 units"]
    rows = [
        [
            name,
            *(
                f"{1e6 * np.median(t):,.0f} ({min(t / b):.2g} to {max(t / b):.2g}×)"
                for t, b in zip(found, base, strict=True)
            ),
        ]
        for name, found in times.items()
    ]
    print_table(["µs per sample", "one step", "200 steps", "32 plants, 10 steps"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["bound", "serving"])
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()

    import tensorflow as tf

    print(f"Device: {(tf.config.list_physical_devices('GPU') or tf.config.list_physical_devices())[0].name}\n")
    if "bound" in options.parts:
        bound(not options.no_peers, options.rounds)
    if "serving" in options.parts:
        serving()


if __name__ == "__main__":
    main()
