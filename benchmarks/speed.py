"""One bound with its gradient at Damper's size beside GPflow and GPy, and the export beside an LSTM's.

python benchmarks/speed.py [bound] [serving] [--no-peers]

It uses a GPU where TensorFlow finds one, and says which device it used. Run nothing else beside it.
"""

import argparse
import tempfile

import numpy as np
from common import ask_peers, print_table
from peers import median_seconds

SAMPLES, FEATURES, COLUMNS = 1990, 125, (20, 20, 10)


def problem(variant: str, length: int, per_step: bool = False, cluster=None):
    """The objective of a stack of Damper's shape on random data, and a point to evaluate it at."""
    from keras_drgp.common.wiring import Architecture
    from keras_drgp.common.spec import Spec
    from keras_drgp.recipes import job
    from keras_drgp.training import lag
    from keras_drgp.training.objective import Objective
    from keras_drgp.training.series import Series

    job.keep_freed_memory()  # as `fit` does
    rng, arch = np.random.default_rng(0), Architecture(Spec(variant), 1, 1, 2, 10, 10, FEATURES)
    data = Series.join([rng.normal(size=(length, 1))], [rng.normal(size=(length, 1))])
    return Objective(arch, data, cluster=cluster), lag.initial_values(
        arch, data, lag.Start(0.05, per_step=per_step), rng
    )


def bound(with_peers: bool) -> None:
    import tensorflow as tf

    from keras_drgp.common.spec import VARIANTS

    peers = ask_peers("bounds", samples=SAMPLES, features=FEATURES, columns=COLUMNS) if with_peers else {}
    times = {name: float(value) for name, value in peers.items()}
    for variant, per_step in [*((each, False) for each in VARIANTS), ("ss", True)]:
        objective, values = problem(variant, SAMPLES + 10, per_step)
        name = variant + ", one variance per step" * per_step
        times[name] = median_seconds(lambda o=objective, v=values: o(v), 5 if per_step else 21)
    x, square = tf.random.normal([SAMPLES, FEATURES], dtype="float64"), tf.eye(FEATURES, dtype="float64")
    arguments = [x + k for k in range(6)]
    products = tf.function(lambda xs: [(tf.matmul(x, x, transpose_a=True), x @ square) for x in xs], autograph=False)
    times["the Gram products of SS alone"] = median_seconds(lambda: products(arguments)[-1][0].numpy(), 21)
    fastest = min(peers.values(), default=np.nan)
    rows = [[name, f"{1e3 * value:.0f}", f"{fastest / value:.1f}×"] for name, value in times.items()]
    print_table(["bound and gradient", "ms", "against the faster peer"], rows)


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
    for name, restarts in (("single SS", 1), ("default mixture of six", 6)):
        model = kd.DRGP(restarts=restarts, iterations=5, refine=False)
        model.fit(data.u_train, data.y_train, verbose=0)
        model.export(f"{folder.name}/{restarts}")
        loaded[name] = tf.saved_model.load(f"{folder.name}/{restarts}")
        for signature in ("step", "mean_only"):
            call = loaded[name].signatures[signature]
            calls[f"{name}, `{signature}`"] = (
                lambda u, state, f=call: f(u=u, state=state)["mean"],
                model.end_state.numpy(),
            )

    def seconds(call, state, batch: int, steps: int, repeats: int) -> float:
        u, state = tf.fill([batch, steps, 1], 5.0), tf.constant(np.tile(state, (batch, 1)), tf.float32)
        return median_seconds(lambda: call(u, state).numpy(), repeats)

    shapes = ((1, 1, 200), (1, 200, 5), (32, 10, 3))
    times = {name: [seconds(*each, *shape) / (shape[0] * shape[1]) for shape in shapes] for name, each in calls.items()}
    base = times["LSTM, 128 units"]
    rows = [
        [name, *(f"{1e6 * t:,.0f} ({t / b:.1f}×)" for t, b in zip(found, base, strict=True))]
        for name, found in times.items()
    ]
    print_table(["µs per sample", "one step", "200 steps", "32 plants, 10 steps"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["bound", "serving"])
    parser.add_argument("--no-peers", action="store_true")
    options = parser.parse_args()

    import tensorflow as tf

    print(f"Device: {(tf.config.list_physical_devices('GPU') or tf.config.list_physical_devices())[0].name}\n")
    if "bound" in options.parts:
        bound(not options.no_peers)
    if "serving" in options.parts:
        serving()


if __name__ == "__main__":
    main()
