"""The single layers beside an LSTM on the same batches and with the same stopping, and the time of every layer's batch.

python benchmarks/hybrids.py [accuracy] [drift] [speed] [first] [scale] [--records ...] [--methods ...] [--table]

Every model sees the first four fifths of the training part, in `adapt` too. The last fifth stops and calibrates it.
"""

import argparse
import functools
import re
import sys
import time
import warnings
from unittest import mock

import numpy as np
import revisions
import scripts
from common import SIZES, Results, cpu_seconds, peak_gb, print_table
from scripts import AHEAD, PAST, RECORDS, Record

EVERYWHERE = ("LSTM", "ModalGP", "ModalGP, whole records", "StateSpaceGP")
METHODS = (*EVERYWHERE, "DeepRecurrentGP", "Conv1D + ModalGP", "LSTM + SpectralGP")  # the others on the paper's records


def layers(method: str, outputs: int, samples: int) -> list:
    import keras

    import keras_drgp as kd

    return {
        "LSTM": lambda: [keras.layers.LSTM(64, return_sequences=True), keras.layers.Dense(outputs)],
        "HybridGP": lambda: [kd.layers.HybridGP(outputs, return_sequences=True)],
        "Conv1D + ModalGP": lambda: [
            keras.layers.Conv1D(8, 5, padding="causal", activation="tanh"),
            kd.layers.ModalGP(outputs, num_data=samples),
        ],
        "LSTM + SpectralGP": lambda: [
            keras.layers.LSTM(64, return_sequences=True),
            kd.layers.SpectralGP(outputs, num_features=32, num_data=samples, output="mean"),
        ],
    }.get(method, lambda: [getattr(kd.layers, method.partition(",")[0])(outputs)])()


@functools.lru_cache(maxsize=1)
def adapted(kind: str, record: str) -> tuple:
    """A layer's config and weights, so that both ways of training it start from the same."""
    u, y, split = Record.named(record)[:3]
    (layer,) = layers(kind, y.shape[1], split)
    layer.adapt(u[:split], y[:split])
    return layer.get_config(), layer.get_weights()


def error_bars(model, held_out: tuple, x: np.ndarray, scored, y: np.ndarray) -> dict:
    """The test scores after `kd.calibrate`, and the bare ones, for which it leaves no room for a drift."""
    import keras_drgp as kd
    from keras_drgp.models import calibrating

    def calibrated():
        model.set_weights(trained)
        kd.calibrate(model, *held_out)
        result = kd.predict(model, x)
        return kd.Simulation(result.mean[scored], result.variance[scored]).score(y)

    trained = model.get_weights()
    own = calibrated()
    with mock.patch.object(calibrating, "_drift_floor", lambda held: np.zeros(1)):
        bare = calibrated()
    return {"coverage": own.coverage, "nlpd": own.nlpd, "bare coverage": bare.coverage, "bare nlpd": bare.nlpd}


def accuracy(method: str, record: str) -> dict:
    """In deviations of the training outputs. A test with a window is run from its start, on the inputs alone."""
    import keras

    from keras_drgp import baselines

    keras.utils.set_random_seed(0)
    (u, y, split, u_test, y_test, window), began = Record.named(record), cpu_seconds()
    stack = layers(method, y.shape[1], split)
    if len(stack) == 1:
        config, weights = adapted(method.partition(",")[0], record)
        stack = [type(stack[0]).from_config(config)]
    model = baselines.compiled(stack, u.shape[1], jit_compile="Modal" not in method)
    if len(stack) == 1:
        model.set_weights(weights)
    run = np.float32(u_test if window else np.vstack([u, u_test]))[None]
    scored, simulate = slice(window - len(y_test), None), baselines.simulator(model)
    first = float(np.sqrt(np.mean(np.square(simulate(run)[0, scored] - y_test[window:]))))
    baselines.train(model, [u], [y], [split], whole="whole" in method)
    found = {"rmse": float(np.sqrt(np.mean(np.square(simulate(run)[0, scored] - y_test[window:])))), "untrained": first}
    if method != "LSTM":
        held_out = u[None], np.where(np.arange(len(y))[:, None] < split, np.nan, y)[None]
        found |= error_bars(model, held_out, run, (0, scored), y_test[window:])
    return found | {"seconds": cpu_seconds() - began}


def forecast(method: str, record: str) -> dict:
    """The error bars of an LSTM under a `SpectralGP`, on the forecasts of swap.py."""
    import keras

    import keras_drgp as kd

    keras.utils.set_random_seed(0)
    own = Record.named(record)
    (data, held_out, test), outputs = own.forecasts(0), own.y.shape[1]
    x, y = (np.concatenate(each) for each in zip(*test, strict=True))
    head = kd.layers.SpectralGP(AHEAD * outputs, num_features=32, num_data=own.split, output="mean")
    stack = [keras.layers.LSTM(32), head, keras.layers.Reshape((AHEAD, outputs))]
    model = keras.Sequential([keras.Input(x.shape[1:]), *stack])
    model.compile(scripts.adam(), "mse", jit_compile=True)
    model.fit(data.repeat(), steps_per_epoch=scripts.BATCHES, shuffle=False, verbose=0)
    return error_bars(model, (held_out,), x, slice(None), y)


def drift_table(results: Results) -> None:
    """The runs whose scores the room for a drift changes."""
    lines = []
    for row in results.rows():
        if row.get("nlpd") != row.get("bare nlpd"):
            scores = (f"{row[f'{kind}nlpd']:.2f}, {row[f'{kind}coverage']:.0%}" for kind in ("bare ", ""))
            lines.append([row["record"], row["method"], *scores])
    print_table(["record", "method", "NLPD, coverage without it", "with it"], sorted(lines))


def table(results: Results, records: list[str]) -> None:
    rows = {(row["method"], row["record"]): row for row in results.rows()}

    def cell(row: dict | None) -> str:
        return (
            "–" if row is None else f"{row['rmse']:#.3g}" + (f" ({row['coverage']:.0%})" if "coverage" in row else "")
        )

    def summary(method: str) -> list[str]:
        both = [(rows[method, r], rows["LSTM", r]) for r in records if {(method, r), ("LSTM", r)} <= rows.keys()]
        if not both or method == "LSTM":
            return [""] * 4
        ratios, tuned = np.array([[own["rmse"] / lstm["rmse"], own["rmse"] / own["untrained"]] for own, lstm in both]).T
        covered = sum(0.85 <= own["coverage"] <= 0.995 for own, _ in both)
        means = [f"{np.exp(np.log(each).mean()):.2f}" for each in (ratios, tuned)]
        return [
            means[0],
            f"{np.sum(ratios < 1)} of {len(both)}",
            f"{covered} of {len(both)}",
            means[1] * ("+" not in method),
        ]

    titles = ["**over the LSTM's**", "**wins**", "**coverage within 85% to 99.5%**", "**over its own after `adapt`**"]
    lines = [[record, *(cell(rows.get((method, record))) for method in METHODS)] for record in records]
    print_table(["record", *METHODS], [*lines, *map(list, zip(titles, *map(summary, METHODS), strict=True))])


def kernels(model, u: np.ndarray, y: np.ndarray) -> tuple[int, int]:
    """The kernels of one training step as XLA compiles it here: outside its loops, and in all their bodies."""
    import tensorflow as tf

    step = tf.function(model.train_step, jit_compile=True)
    text = step.experimental_get_compiler_ir((tf.constant(u), tf.constant(y)))(stage="optimized_hlo")
    bodies = dict(re.findall(r"^(ENTRY|%\S+) .*?\{\n(.*?)^\}", text, re.S | re.M))

    def count(name: str, in_loops: bool) -> int:
        total = 0
        for line in bodies[name].splitlines():
            kind = re.search(r"[)}\]] ([a-z-]+)\(", line).group(1)
            if kind == "while" and in_loops:
                total += count(re.search(r"body=(%[\w.-]+)", line).group(1), True)
            elif kind == "call":
                total += count(re.search(r"to_apply=(%[\w.-]+)", line).group(1), in_loops)
            elif kind not in ("while", "parameter", "constant", "tuple", "get-tuple-element", "bitcast"):
                total += 1
        return total

    return count("ENTRY", False), count("ENTRY", True) - count("ENTRY", False)


def speed() -> None:
    from keras_drgp import baselines

    rows = []
    for length, repeats in ((80, 10), (2000, 1)):
        u, y = np.random.default_rng(0).normal(size=(2, 32, length, 1)).astype("float32")
        models = {
            (method, jit): baselines.compiled(layers(method, 1, 500), 1, jit)
            for method in ("LSTM", "HybridGP", "ModalGP", "StateSpaceGP")
            for jit in (False, True)
        }
        times = {key: [] for key in models}
        for count in (1, *[repeats] * 5):  # in turns, so that a busy spell of the machine hits them all
            for key, model in models.items():
                began = cpu_seconds()
                for _ in range(count):
                    model.train_on_batch(u, y)
                times[key].append((cpu_seconds() - began) / count)
        for (method, jit), (_, *later) in times.items():
            ratios = np.array(later) / times["LSTM", jit][1:]
            counts = [f"{each:,}" for each in kernels(models[method, jit], u, y)] if jit and length == 80 else ["", ""]
            spread = f"{np.median(ratios):.2f} ({ratios.min():.2f}–{ratios.max():.2f})"
            own = [f"{1e3 * np.median(later):.0f}", spread, *counts]
            rows.append([f"{length:,}", method, "on" if jit else "off", *own])
            print(rows[-1], file=sys.stderr, flush=True)
    header = [
        "steps",
        "layer",
        "XLA",
        "CPU ms",
        "over the LSTM's",
        "kernels outside loops",
        "in their bodies",
    ]
    print_table(header, rows)


def first_batch(method: str, shape: str) -> tuple[float, float]:
    """The seconds, by the clock and of CPU time, of tracing, compiling and running a training step under XLA."""
    import keras

    import keras_drgp as kd

    rng = np.random.default_rng(0)
    if shape == "windows":
        u = rng.normal(size=(1000, 1))
        data = kd.windows(u, np.cumsum(u, 0) / 30 + rng.normal(size=(1000, 1)), past=PAST, ahead=AHEAD)
        x, y = next(iter(data))
        if method == "LSTM":
            stack = [keras.layers.LSTM(64), keras.layers.Dense(AHEAD)]
        else:
            stack = [kd.layers.HybridGP(AHEAD)]
            stack[0].adapt(data)
        stack.append(keras.layers.Reshape((AHEAD, 1)))
    else:
        x, y = rng.normal(size=(2, 32, int(shape), 1)).astype("float32")
        stack = layers(method, 1, 500)
    model = keras.Sequential([keras.Input(x.shape[1:]), *stack])
    model.compile("adam", "mse", jit_compile=True)
    began = time.monotonic(), cpu_seconds()
    model.train_on_batch(x, y)
    return time.monotonic() - began[0], cpu_seconds() - began[1]


def first_batches() -> None:
    """Each in a fresh process, three times."""
    rows = []
    for shape, title in (("windows", f"{PAST} past and {AHEAD} ahead"), ("80", "80 steps"), ("2000", "2,000 steps")):
        times = {method: [] for method in ("LSTM", "HybridGP")}
        for _ in range(3):
            for method, seconds in times.items():
                seconds.append(revisions.call(revisions.TREE, first_batch, method, shape))
        columns = [column for seconds in times.values() for column in zip(*seconds, strict=True)]
        rows.append([title, *(f"{np.median(x):.1f} ({min(x):.1f}–{max(x):.1f})" for x in columns)])
    print_table(["first batch under XLA", "LSTM, s", "its CPU s", "HybridGP, s", "its CPU s"], rows)


def one_size(length: int, channels: int) -> list[str]:
    from keras_drgp import baselines

    u, y = (np.random.default_rng(0).standard_normal((1, length, each), np.float32) for each in (channels, 1))
    model = baselines.compiled(layers("ModalGP", 1, length), channels, False)
    model.train_on_batch(u, y)
    began = time.process_time()
    model.train_on_batch(u, y)
    seconds, peak = time.process_time() - began, peak_gb()
    return [f"{length:,}", str(channels), f"{seconds:.2f}", f"{peak:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["accuracy", "drift", "speed", "first", "scale"])
    parser.add_argument("--records", nargs="+", default=RECORDS)
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=METHODS)
    parser.add_argument("--table", action="store_true", help="only print what has been run")
    options, results = parser.parse_args(), Results("hybrids")
    warnings.simplefilter("ignore")
    if "accuracy" in options.parts:
        for record in () if options.table else options.records:
            for method in (each for each in options.methods if each in EVERYWHERE or record in SIZES):
                results.once(accuracy, method=method, record=record)
        table(results, options.records)
    if "drift" in options.parts:
        for record in () if options.table else options.records:
            if record in scripts.OPEN:
                results.once(forecast, method="forecast", record=record)
        drift_table(results)
    if "speed" in options.parts and not options.table:
        speed()
    if "first" in options.parts and not options.table:
        first_batches()
    if "scale" in options.parts and not options.table:
        rows = [revisions.call(revisions.TREE, one_size, n, c) for c in (1, 64) for n in (100_000, 1_000_000)]
        print_table(["samples", "channels", "one training step, CPU s", "peak GB"], rows)


if __name__ == "__main__":
    main()
