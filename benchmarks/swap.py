"""`HybridGP` beside the LSTM that it replaces, by the manual's scripts under Keras's own `fit`.

python benchmarks/swap.py [simulation] [forecast] [fleet] [--records drive ...] [--methods LSTM ...] [--table]

The seeds of one method and record share a graph, so only the first one's CPU time has the tracing and compiling in it.
That is the one which is kept. Errors are in deviations of the training outputs.
"""

import argparse
import time
import warnings
from unittest import mock

import numpy as np
import scripts
from common import Results, print_table
from scripts import AHEAD, PAST, Record

EVIDENCE = (1.0, 0.25)  # how much else the held-out errors could count for the shares


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.square(errors))))


def over_seeds(model, start, train, score) -> dict:
    """Each seed's scores, and the CPU time of the first one's training. `start()` gives the model new weights."""
    import keras

    runs, seconds = [], []
    for seed in scripts.SEEDS:
        keras.utils.set_random_seed(seed)
        start()
        scripts.restart(model)
        began = time.process_time()
        train(seed)
        seconds.append(time.process_time() - began)
        runs.append(score())
    return {name: [float(f"{run[name]:.5g}") for run in runs] for name in runs[0]} | {"seconds": seconds[0]}


def afresh(model):
    import keras

    def start() -> None:
        layers = [type(each).from_config(each.get_config()) for each in model.layers]
        model.set_weights(keras.Sequential([keras.Input(model.input_shape[1:]), *layers]).get_weights())

    return start


def fit(model, data, held_out, batches: int = scripts.BATCHES) -> None:
    """The manual's call."""
    import keras

    model.fit(
        data.repeat(),
        steps_per_epoch=scripts.ROUND,
        epochs=batches // scripts.ROUND,
        validation_data=held_out,
        callbacks=[keras.callbacks.EarlyStopping(patience=scripts.PATIENCE, restore_best_weights=True)],
        shuffle=False,
        verbose=0,
    )


def hybrid_scores(model, layer, held_out, x, scored, y) -> dict:
    """After `kd.calibrate`; and with the shares that training leaves, the linear model's alone, and other rules'."""
    import keras_drgp as kd
    from keras_drgp.layers import mixing

    def result():
        found = kd.predict(model, x)
        return kd.Simulation(found.mean[scored], found.variance[scored]).score(y)

    equal = result().rmse
    layer.shares.assign(np.eye(layer.shares.shape[0])[-1])
    linear = result().rmse
    found = {"equal shares": equal, "linear": linear}
    for evidence in EVIDENCE:
        with mock.patch.object(mixing, "_EVIDENCE", evidence):
            kd.calibrate(model, held_out)
        found |= {f"{name} at {evidence}": x for name, x in result()._asdict().items()}
    kd.calibrate(model, held_out)
    return result()._asdict() | found


def four_lstms(inputs: int, outputs: int):
    """Four `LSTM(32)` under `Dense`, side by side in the compiled loop that `HybridGP` has. Each has its own loss."""
    import keras
    import tensorflow as tf

    from keras_drgp.maths import convolution, lstm

    class Four(keras.layers.Layer):
        def build(self, _):
            cells = np.stack(
                [lstm.initial_weights(inputs, 32, np.random.default_rng(np.random.randint(2**31))) for _ in range(4)]
            )
            self.cells = self.add_weight(cells.shape, lambda *_, **__: tf.constant(cells, tf.float32))
            self.kernel = self.add_weight(
                (4, 32, outputs), keras.initializers.RandomUniform(*np.array([-1, 1]) * (6 / (32 + outputs)) ** 0.5)
            )
            self.bias = self.add_weight((4, 1, 1, outputs), "zeros")

        def call(self, x):
            first = tf.zeros([4, tf.shape(x)[0], 64])
            hidden = lstm.run(tf.convert_to_tensor(self.cells), tf.stack([x] * 4), first, compiled=True)[0]
            return tf.concat(tf.unstack(convolution.product(hidden, self.kernel) + self.bias), -1)

        def compute_output_shape(self, shape):
            return (*shape[:2], 4 * outputs)

    def loss(y, found):
        return sum(tf.math.log(tf.reduce_mean(tf.square(each - y))) for each in tf.split(found, 4, -1))

    model = keras.Sequential([keras.Input((None, inputs)), Four()])
    rate = keras.optimizers.schedules.CosineDecay(0.02, scripts.BATCHES)
    model.compile(keras.optimizers.Adam(rate, beta_2=0.99, global_clipnorm=2.0), loss)
    return model


def simulation(method: str, name: str) -> dict:
    """A free simulation of the test part. One with a window is run from its start, on the inputs alone."""
    import keras

    import keras_drgp as kd
    from keras_drgp import baselines

    record = Record.named(name)
    (inputs, outputs), wanted = (record.u.shape[1], record.y.shape[1]), record.y_test[record.scored]
    if method == "HybridGP":
        layer, start, (data, held_out) = kd.layers.HybridGP(outputs, True), scripts.linear_start(record), record.whole()
        layer.take(start)
        model = keras.Sequential([keras.Input((None, inputs)), layer])
        model.compile(scripts.adam(), "mse")
        return over_seeds(
            model,
            lambda: layer.take(start),
            lambda _: fit(model, data, held_out),
            lambda: hybrid_scores(model, layer, held_out, record.run, (0, record.scored), wanted),
        )
    model = baselines.compiled(baselines.lstm(64, outputs), inputs) if method == "LSTM" else four_lstms(inputs, outputs)
    run = baselines.simulator(model)

    def simulate(u: np.ndarray) -> np.ndarray:
        return run(u)[0] if method == "LSTM" else run(u)[0].reshape(-1, 4, outputs).mean(1)

    def train(_: int) -> None:
        if method == "LSTM":
            baselines.train(model, [record.u], [record.y], [record.split])
            return
        kept, seen = [], [np.float32(x[None]) for x in record.seen]
        for batch in range(1, scripts.BATCHES + 1):
            model.train_on_batch(*seen)
            if batch % scripts.ROUND == 0:
                kept.append((rms((simulate(record.u[None]) - record.y)[record.split :]), model.get_weights()))
        model.set_weights(min(kept, key=lambda each: each[0])[1])

    return over_seeds(model, afresh(model), train, lambda: {"rmse": rms(simulate(record.run)[record.scored] - wanted)})


def forecast(method: str, name: str) -> dict:
    """The LSTM gives each step ahead from its state at that step, which suits it better than one row from the last."""
    import keras

    import keras_drgp as kd

    record = Record.named(name)
    (data, held_out, test), outputs = record.forecasts(0), record.y.shape[1]
    x, y = (np.concatenate(each) for each in zip(*test, strict=True))
    first = keras.Input(x.shape[1:])
    if method == "LSTM":
        recurrent, ahead = keras.layers.LSTM(64, return_sequences=True), keras.layers.Cropping1D((PAST, 0))
        model = keras.Sequential([first, recurrent, ahead, keras.layers.Dense(outputs)])
        model.compile(keras.optimizers.Adam(0.01, clipnorm=1.0), "mse", jit_compile=True)
        start, batches = afresh(model), 2 * scripts.BATCHES

        def score() -> dict:
            return {"rmse": rms(model.predict(x, 256, verbose=0) - y)}
    else:
        layer = kd.layers.HybridGP(AHEAD * outputs)
        layer.adapt(data)
        model = keras.Sequential([first, layer, keras.layers.Reshape((AHEAD, outputs))])
        model.compile(scripts.adam(), "mse")
        start, batches = lambda: layer.adapt(data), scripts.BATCHES

        def score() -> dict:
            return hybrid_scores(model, layer, held_out, x, slice(None), y)

    return over_seeds(model, start, lambda seed: fit(model, record.forecasts(seed)[0], held_out, batches), score)


def units(count: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """A fleet of 15 to 60 steps each, padded with zeros. A constant covariate sets gain and time constant."""
    size, u = rng.uniform(-1, 1, (count, 1)), np.repeat(rng.uniform(-2, 2, (count, 15)), 4, 1)
    leak, y = 1 / (6 + 4 * size[:, 0]), np.zeros_like(u)
    for step in range(1, u.shape[1]):
        y[:, step] = (1 - leak) * y[:, step - 1] + leak * (2 + size[:, 0]) * np.tanh(u[:, step - 1])
    mask = np.arange(60) < rng.integers(15, 61, (count, 1))
    x, y = np.stack([u, size + 0 * u], -1), (y + 0.05 * rng.normal(size=y.shape))[..., None]
    return np.float32(x * mask[..., None]), np.float32(y * mask[..., None]), mask


def fleet(method: str, _: str) -> dict:
    """96 units, of which 16 are held out, and 200 others to test on. The noise is 0.05."""
    import keras
    import tensorflow as tf

    import keras_drgp as kd

    rng = np.random.default_rng(0)
    seen, held, (x, y, mask) = (units(count, rng) for count in (80, 16, 200))

    def batches(x: np.ndarray, y: np.ndarray, mask: np.ndarray) -> tf.data.Dataset:
        # Some versions of Keras's LSTM drop the mask, so it gets the same as sample weights.
        given = (x, y, np.float32(mask)) if method == "LSTM" else (x, y)
        return tf.data.Dataset.from_tensor_slices(given).shuffle(len(x), 0).batch(32)

    first = [keras.Input((None, 2)), keras.layers.Masking()]
    if method == "LSTM":
        model = keras.Sequential([*first, keras.layers.LSTM(32, return_sequences=True), keras.layers.Dense(1)])
        model.compile(keras.optimizers.Adam(0.01, clipnorm=1.0), "mse", jit_compile=True)
        return over_seeds(
            model,
            afresh(model),
            lambda _: fit(model, batches(*seen), batches(*held), 2 * scripts.BATCHES),
            lambda: {"rmse": rms((model.predict(x, verbose=0) - y)[mask])},
        )
    layer = kd.layers.HybridGP(1, return_sequences=True)
    layer.adapt(*seen[:2], mask=seen[2])
    model = keras.Sequential([*first, layer])
    model.compile(scripts.adam(), "mse")
    return over_seeds(
        model,
        lambda: layer.adapt(*seen[:2], mask=seen[2]),
        lambda _: fit(model, batches(*seen), batches(*held)),
        lambda: hybrid_scores(model, layer, batches(*held), x, mask, y[mask]),
    )


TASKS = {"simulation": simulation, "forecast": forecast, "fleet": fleet}
METHODS = ("LSTM", "four LSTMs", "HybridGP")


def table(rows: list[dict]) -> None:
    """Each record's medians over the seeds, and geometric means of their ratios."""
    runs = {(row["method"], row["record"]): row for row in rows}
    methods = [method for method in METHODS if any(row["method"] == method for row in rows)]
    names = [x for x in (*scripts.RECORDS, "fleet") if all((method, x) in runs for method in methods)]

    def medians(method: str, field: str = "rmse") -> np.ndarray:
        return np.array([np.median(runs[method, name][field]) for name in names])

    def mean(ratios: np.ndarray) -> str:
        return f"{np.exp(np.log(ratios).mean()):.3f}"

    columns = {method: medians(method) for method in methods[:-1]} | {"linear": medians("HybridGP", "linear")}
    own, coverage = medians("HybridGP"), medians("HybridGP", "coverage")
    times, is_open = medians("HybridGP", "seconds") / medians("LSTM", "seconds"), np.isin(names, scripts.OPEN)
    lines = [
        [name, *(f"{x[at]:#.3g}" for x in (*columns.values(), own)), f"{coverage[at]:.1%}", f"{times[at]:.1f}"]
        for at, name in enumerate(names)
    ]
    print_table(["record", *columns, "HybridGP", "coverage", "CPU time over the LSTM's"], lines)
    for name, other in columns.items():
        ratios = own / other
        parts = [f"{mean(ratios[some])} on {some.sum()}" for some in (is_open, ~is_open) if some.any()]
        print(f"Over {name}: {mean(ratios)} ({', '.join(parts)}); {np.sum(ratios < 1)} wins; worst {ratios.max():.2f}")
    print(f"With equal shares, over the LSTM: {mean(medians('HybridGP', 'equal shares') / columns['LSTM'])}")
    print(f"Coverage within 85% to 99.5% on {np.sum((coverage >= 0.85) & (coverage <= 0.995))} of {len(names)}")
    for rule in ("", *(f" at {each}" for each in EVIDENCE)) if is_open.any() else ():
        error, nlpd, covered = (medians("HybridGP", x + rule)[is_open] for x in ("rmse", "nlpd", "coverage"))
        print(
            f"Open records, evidence{rule or ' as set'}: {mean(error / columns['LSTM'][is_open])} of the LSTM's RMSE, "
            f"mean NLPD {nlpd.mean():.2f}, {np.sum((covered >= 0.85) & (covered <= 0.995))} in range"
        )
    print(f"CPU time of `fit` over the LSTM's: {mean(times)}\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=list(TASKS))
    parser.add_argument("--records", nargs="+", default=scripts.RECORDS)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--table", action="store_true", help="only print what has been run")
    options, results = parser.parse_args(), Results("swap")
    warnings.simplefilter("ignore")
    for task in options.tasks:
        methods = [each for each in options.methods if each != "four LSTMs" or task == "simulation"]
        for record in () if options.table else ["fleet"] if task == "fleet" else options.records:
            for method in methods:
                results.once(
                    lambda task, method, record: TASKS[task](method, record), task=task, method=method, record=record
                )
        if "HybridGP" in options.methods:
            table(results.rows(task=task))


if __name__ == "__main__":
    main()
