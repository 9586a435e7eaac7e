"""Which members `HybridGP` should have.

python benchmarks/ablation.py [simulation] [forecast] [--records heated_plate ...] [--table]

On the records that are open to tuning, each kind of member is trained by the manual's script.
Members train independently, so one run serves every mix: it keeps each one's errors after each round, and a mix is
then stopped and given its shares on the held-out part, as `EarlyStopping` and `kd.calibrate` would.
"""

import argparse
import warnings

import numpy as np
import scripts
from common import FITTED, Results, print_table
from scripts import Record

MOST = 1500  # samples of a record that is simulated
WINDOWS = 500  # of the held-out and the test part, evenly spread, on which forecasts are scored
UNFIT = "hoop_motor"  # once it is cut, no model fits its test part, and its ratios are erratic
MIXES = {
    "simulation": [
        {"LSTM": 4},
        {"modes": 2},
        {"modes, free": 2},
        {"state space": 1},
        {"modes": 2, "modes, free": 2, "linear": 1},
        {"gated": 2, "gated, free": 2, "linear": 1},
        {"LSTM": 4, "state space": 1},
        {"LSTM": 4, "modes": 2, "linear": 1},
        {"LSTM": 4, "modes": 1, "modes, free": 1, "linear": 1},
        {"LSTM": 4, "modes": 2, "modes, free": 2, "linear": 1},
        {"LSTM": 4, "gated": 2},
        {"LSTM": 4, "gated": 2, "linear": 1},
        {"LSTM": 4, "gated": 1, "gated, free": 1, "linear": 1},
        {"LSTM": 4, "gated": 2, "gated, free": 2, "linear": 1},
        {"LSTM": 2, "gated": 2, "gated, free": 2, "linear": 1},
        {"LSTM": 4, "gated": 2, "gated, free": 2, "linear": 1, "state space": 1},
    ],
    "forecast": [
        {"linear": 1},
        {"LSTM": 4, "modes": 2, "linear": 1},
        {"LSTM, changes": 4, "modes, changes": 2, "linear": 1},
        {"modes": 2, "modes, changes": 2, "linear": 1},
        {"LSTM": 2, "LSTM, changes": 2, "modes": 1, "modes, changes": 1, "linear": 1},
        {"LSTM": 2, "LSTM, changes": 2, "modes, changes": 2, "linear": 1},
        {"LSTM": 1, "LSTM, changes": 3, "modes, changes": 2, "linear": 1},
        {"LSTM": 4, "LSTM, changes": 4, "modes": 2, "modes, changes": 2, "linear": 1},
    ],
}


def errors_of(record: Record, simulate) -> tuple[np.ndarray, np.ndarray]:
    """Members' errors (K, time, outputs) on the held-out and the test part."""
    held_out = np.asarray(simulate(np.float32(record.u[None])))[:, record.split :] - record.y[record.split :]
    return held_out, np.asarray(simulate(record.run))[:, record.scored] - record.y_test[record.scored]


def trained(layer, shape: tuple, start, data, errors):
    """For each seed, the errors (rounds, K, rows, outputs) on both parts.

    `start()` gives the layer new weights, `data(seed)` is what it trains on, and `errors` takes the function from
    inputs to each member's outputs (K, rows, outputs).
    """
    import keras
    import tensorflow as tf

    from keras_drgp.layers import terms

    start()
    model = keras.Sequential([keras.Input(shape), layer])
    model.compile(scripts.adam(), "mse")

    @tf.function(input_signature=[tf.TensorSpec([None, *shape])], autograph=False)
    def each_member(x):
        with terms.suppressed():
            means = layer.run(x, layer.get_initial_state(tf.shape(x)[0]), None, None, False)[0].mean
        return tf.reshape(tf.transpose(means, [2, 0, 1, 3]), [layer.arch.members, -1, layer.units])

    for seed in scripts.SEEDS:
        keras.utils.set_random_seed(seed)
        start()
        scripts.restart(model)
        rounds = []
        keep = keras.callbacks.LambdaCallback(on_epoch_end=lambda *_, kept=rounds: kept.append(errors(each_member)))
        epochs = scripts.BATCHES // scripts.ROUND
        batches = data(seed).repeat()
        model.fit(batches, steps_per_epoch=scripts.ROUND, epochs=epochs, callbacks=[keep], shuffle=False, verbose=0)
        yield [np.float32(each) for each in zip(*rounds, strict=True)]


def simulation_runs(record: Record, options: dict, names: list[str]):
    import keras_drgp as kd

    layer, start = kd.layers.HybridGP(record.y.shape[1], True, **options), scripts.linear_start(record)
    corrects = np.array([name in ("gated", "modes") for name in names if name != "linear"])
    return trained(
        layer,
        (None, record.u.shape[1]),
        lambda: layer.take(start, corrects),
        lambda _: record.whole()[0],
        lambda simulate: errors_of(record, simulate),
    )


def forecast_runs(record: Record, options: dict, names: list[str]):
    import tensorflow as tf

    import keras_drgp as kd

    layer, parts = kd.layers.HybridGP(scripts.AHEAD * record.y.shape[1], **options), []
    data, *scored = record.forecasts(0)
    for dataset in scored:
        x, y = (np.concatenate(each) for each in zip(*dataset, strict=True))
        every = -(-len(x) // WINDOWS)
        parts.append((np.float32(x[::every]), y[::every].reshape(-1, layer.units)))

    def start() -> None:
        layer.adapt(data)
        layer._held["own/reads_changes"].assign([float(name.endswith("changes")) for name in names[:-1]])

    return trained(
        layer,
        parts[0][0].shape[1:],
        start,
        lambda seed: record.forecasts(seed)[0].map(lambda x, y: (x, tf.reshape(y, [-1, layer.units]))),
        lambda forecast: [np.asarray(forecast(x)) - y for x, y in parts],
    )


def state_space_runs(record: Record, *_):
    """The same for a `StateSpaceGP` as `adapt` leaves it, which further training hardly changes."""
    import keras

    import keras_drgp as kd
    from keras_drgp import baselines

    for seed in scripts.SEEDS:
        layer = kd.layers.StateSpaceGP(record.y.shape[1], seed=seed)
        layer.adapt(*record.seen)
        simulate = baselines.simulator(keras.Sequential([keras.Input((None, record.u.shape[1])), layer]))
        yield [np.repeat(x[None], scripts.BATCHES // scripts.ROUND, 0) for x in errors_of(record, simulate)]


# Each run's function, its layer's arguments, and the name of each of its members. The linear model comes last.
RUNS = {
    "simulation": {
        "gated": (
            simulation_runs,
            {"modal_members": 4, "lstm_members": 4, "gates": 6},
            [*["gated"] * 2, *["gated, free"] * 2, *["LSTM"] * 4, "linear"],
        ),
        "modes": (
            simulation_runs,
            {"modal_members": 4, "lstm_members": 0, "gates": 0},
            [*["modes"] * 2, *["modes, free"] * 2],
        ),
        "state space": (state_space_runs, {}, ["state space"]),
    },
    "forecast": {
        "windows": (
            forecast_runs,
            {"modal_members": 4, "lstm_members": 8},
            [*["modes", "modes, changes"] * 2, *["LSTM", "LSTM, changes"] * 4, "linear"],
        )
    },
}


def members(task: str, name: str) -> list[dict]:
    """For each seed, each kind's errors on both parts. Finished runs are kept."""
    found = [{} for _ in scripts.SEEDS]
    for run, (function, options, names) in RUNS[task].items():
        path = FITTED / f"ablation-{name}-{run}.npz"
        if not path.exists():
            runs = list(function(Record.named(name, MOST if task == "simulation" else None), options, names))
            path.parent.mkdir(exist_ok=True)
            np.savez(path, *(np.stack(each) for each in zip(*runs, strict=True)))
        for kinds, *parts in zip(found, *np.load(path).values(), strict=True):
            kinds |= {kind: [x[:, np.flatnonzero(np.array(names) == kind)] for x in parts] for kind in names}
    return found


def mixed(kinds: dict, mix: dict, equal: bool = False) -> float:
    """A mix's test RMSE."""
    from keras_drgp.layers.mixing import shares_of

    held_out, test = (np.concatenate([kinds[k][part][:, :n] for k, n in mix.items()], 1) for part in range(2))
    sharing = np.repeat([kind != "linear" or len(mix) == 1 for kind in mix], list(mix.values()))  # before calibration
    best = np.argmin(np.mean(np.square(held_out[:, sharing].mean(1)), (1, 2)))
    shares = sharing / sharing.sum() if equal else shares_of(held_out[best])
    return float(np.sqrt(np.mean(np.square(np.tensordot(shares, test[best], 1)))))


def title(mix: dict) -> str:
    return " + ".join(f"{count} {kind}" for kind, count in mix.items())


def scores(task: str, record: str) -> dict:
    runs = members(task, record)
    return {
        name: {title(mix): [round(mixed(kinds, mix, name == "equal"), 5) for kinds in runs] for mix in MIXES[task]}
        for name in ("calibrated", "equal")
    }


def table(task: str, rows: list[dict]) -> None:
    """Geometric means of the medians' ratios to the first mix's."""
    lines, base = [], np.array([np.median(row["calibrated"][title(MIXES[task][0])]) for row in rows])
    for mix in MIXES[task]:
        ratios, equal = (np.median([row[x][title(mix)] for row in rows], 1) / base for x in ("calibrated", "equal"))
        others = [ratio for ratio, row in zip(ratios, rows, strict=True) if row["record"] != UNFIT]
        last = np.exp(np.log(others).mean()) if task == "simulation" else ratios.max()
        lines.append([title(mix), *(f"{np.exp(np.log(each).mean()):.3f}" for each in (ratios, equal)), f"{last:.3f}"])
    header = [f"members, on {len(rows)} records", "RMSE over the first row's", "with equal shares"]
    print_table([*header, f"without {UNFIT}" if task == "simulation" else "worst record"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=list(MIXES))
    parser.add_argument("--records", nargs="+", default=scripts.OPEN)
    parser.add_argument("--table", action="store_true", help="only print what has been run")
    options, results = parser.parse_args(), Results("ablation")
    warnings.simplefilter("ignore")
    for task in options.tasks:
        for record in () if options.table else options.records:
            results.once(scores, task=task, record=record)
        table(task, results.rows(task=task))


if __name__ == "__main__":
    main()
