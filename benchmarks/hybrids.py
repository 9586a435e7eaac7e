"""The layers under Keras's own `fit`, beside an LSTM on the same 1,000 batches.

python benchmarks/hybrids.py [accuracy] [speed] [--development] [--records drive ...] [--methods hybrid ...]

Every model trains on the first four fifths of the training part. The last calibrates it, or fine-tunes a `DRGP`.
"""

import argparse
import functools
import pickle
import warnings

import numpy as np
from common import SIZES, Results, cpu_seconds, print_table, unit
from problems import PROBLEMS

RECORDS = (*SIZES, "tclab", "fulda")
DEVELOPMENT = ("drive-2", "dryer", "ballbeam", "actuator", "damper", "tanks", "spring")
METHODS = ("LSTM", "hybrid", "LSTM + GP", "DRGP, frozen", "DRGP, fine-tuned")
BATCHES, BATCH, LENGTH, WARM_UP = 1000, 32, 50, 12


def make(method: str, inputs: int, outputs: int, num_data: int, jit_compile: bool = True):
    import keras
    import rivals

    from keras_drgp import baselines

    keras.utils.set_random_seed(0)
    if method == "hybrid":
        return baselines.hybrid(inputs, outputs, num_data, jit_compile)
    if method == "LSTM + GP":
        return rivals.gp_lstm(num_data, 64, inputs, outputs)
    return baselines.stock_network(keras.layers.LSTM, 64, inputs, outputs, jit_compile)


def batches(u: np.ndarray, y: np.ndarray, count: int):
    rng = np.random.default_rng(0)
    for _ in range(count):
        rows = rng.integers(len(u) - LENGTH + 1, size=(BATCH, 1)) + np.arange(LENGTH)
        yield np.float32(u[rows]), np.float32(np.where(np.arange(LENGTH)[:, None] < WARM_UP, np.nan, y[rows]))


def standardised(record: str, development: bool) -> tuple:
    """The training part in standard deviations, and the record as it is."""
    import keras_drgp as kd
    from keras_drgp import baselines
    from keras_drgp.common.records import Records

    parts = (PROBLEMS[record]() if development else kd.datasets.load(record))[:4]
    return baselines.Standardised(Records([parts[0]], [parts[1]])), parts


@functools.lru_cache(maxsize=1)
def default_fit(record: str, development: bool):
    """Pickled, so that the frozen and the fine-tuned layer start from the same one."""
    import keras_drgp as kd

    data = standardised(record, development)[0]
    inner, split = kd.DRGP(), len(data.u[0]) - len(data.u[0]) // 5
    inner.fit(data.u[0][:split], data.y[0][:split], verbose=0)
    return pickle.dumps(inner)


def as_layer(inner, tuned: bool, u: np.ndarray, y: np.ndarray, later: np.ndarray) -> np.ndarray:
    """A fitted `DRGP` in a Keras model. It starts from the end of its training, so it is tuned on what follows that."""
    import keras

    import keras_drgp as kd

    model = keras.Sequential([keras.Input((None, u.shape[1])), inner])
    if tuned:
        model.compile("adam", kd.losses.GaussianNLL())
        model.fit(u[None, :500], y[None, :500], epochs=30, verbose=0)
    return model.predict(np.vstack([u, later])[None], verbose=0)[0, -len(later) :]


def accuracy(method: str, record: str, development: bool) -> dict:
    import tensorflow as tf

    import keras_drgp as kd

    data, (_, y_train, u_test, y_test) = standardised(record, development)
    u, y, later, factor = data.u[0], data.y[0], data.inputs(u_test), 1.0
    split = len(u) - len(u) // 5
    if method.startswith("DRGP"):
        found = as_layer(pickle.loads(default_fit(record, development)), "tuned" in method, u[split:], y[split:], later)
    else:
        model = make(method, u.shape[1], y.shape[1], split)
        for batch in batches(u[:split], y[:split], BATCHES):
            model.train_on_batch(*batch)
        found = tf.function(model)(np.float32(np.vstack([u[-500:], later])[None])).numpy()[0, -len(later) :]
        if found.ndim == 3:
            factor = kd.calibrate(model, u[None], np.where(np.arange(len(y))[:, None] < split, np.nan, y)[None])
    mean, variance = (found[..., 0], found[..., 1]) if found.ndim == 3 else (found, np.ones(1))
    raw, scores = (data.simulation(mean, each * variance).score(y_test) for each in (1.0, factor))
    covered = {"uncalibrated": raw.coverage, "coverage": scores.coverage} if found.ndim == 3 else {}
    return {"rmse": scores.rmse / (1.0 if development else unit(record, y_train))} | covered


def speed() -> None:
    u, y = next(batches(*np.random.default_rng(0).normal(size=(2, 500, 1)), 1))
    models = {(method, jit): make(method, 1, 1, 500, jit) for jit in (True, False) for method in METHODS[:2]}
    times = {key: [] for key in models}
    for _ in range(6):  # in turns, so that a busy spell of the machine hits them all; the first round compiles
        for key, model in models.items():
            began = cpu_seconds()
            for _ in range(20):
                model.train_on_batch(u, y)
            times[key].append((cpu_seconds() - began) / 20)
    rows = []
    for jit in (True, False):
        lstm, hybrid = (np.array(times[method, jit][1:]) for method in METHODS[:2])
        ratios = hybrid / lstm
        spread = f"{np.median(ratios):.1f} ({ratios.min():.1f}–{ratios.max():.1f})"
        rows.append([str(jit), f"{1e3 * np.median(lstm):.0f}", f"{1e3 * np.median(hybrid):.0f}", spread])
    print_table(["`jit_compile`", "LSTM, CPU ms", "hybrid, CPU ms", "ratio"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["accuracy", "speed"])
    parser.add_argument("--development", action="store_true", help="on problems that defaults may be chosen on")
    parser.add_argument("--records", nargs="+")
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=METHODS)
    options, results = parser.parse_args(), Results("hybrids")
    records = options.records or (DEVELOPMENT if options.development else RECORDS)
    warnings.simplefilter("ignore")
    if "accuracy" in options.parts:
        for record in records:
            for method in options.methods:
                results.once(accuracy, method=method, record=record, development=options.development)

        def cell(method: str, record: str) -> str:
            row = next(iter(results.rows(method=method, record=record, development=options.development)), None)
            if row is None:
                return "–"
            return f"{row['rmse']:#.3g}" + ("coverage" in row) * " ({uncalibrated:.0%}, {coverage:.0%})".format(
                **{"uncalibrated": 0, "coverage": 0} | row
            )

        print_table(
            ["record", *METHODS], [[record, *(cell(method, record) for method in METHODS)] for record in records]
        )
    if "speed" in options.parts:
        speed()


if __name__ == "__main__":
    main()
