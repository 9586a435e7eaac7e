"""Which members `HybridGP` should have: python benchmarks/ablation.py [--records heated_plate ...] [--table]

On the records that are open to tuning, cut to 1,500 samples, each kind of member is trained by the manual's script.
Members train independently, so one run serves every mix: it keeps each one's errors after each round, and a mix is
then stopped and given its shares on the held-out part, as `EarlyStopping` and `kd.calibrate` would.
"""

import argparse
import warnings

import numpy as np
import scripts
from common import FITTED, Results, print_table
from scripts import Record

MOST = 1500
UNFIT = "hoop_motor"  # once it is cut, no model fits its test part, and its ratios are erratic
# Each run's arguments, and the name of each of its members. The linear model comes last.
RUNS = {
    "gated": (
        {"modal_members": 4, "lstm_members": 4, "gates": 6},
        [*["gated"] * 2, *["gated, free"] * 2, *["LSTM"] * 4, "linear"],
    ),
    "modes": ({"modal_members": 4, "lstm_members": 0, "gates": 0}, [*["modes"] * 2, *["modes, free"] * 2]),
}
MIXES = [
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
]


def errors_of(record: Record, simulate) -> tuple[np.ndarray, np.ndarray]:
    """Members' errors (K, time, outputs) on the held-out and the test part."""
    held_out = np.asarray(simulate(np.float32(record.u[None])))[:, record.split :] - record.y[record.split :]
    return held_out, np.asarray(simulate(record.run))[:, record.scored] - record.y_test[record.scored]


def hybrid_runs(record: Record, options: dict, names: list[str]):
    """For each seed, the errors (rounds, K, time, outputs) on both parts."""
    import keras
    import tensorflow as tf

    import keras_drgp as kd
    from keras_drgp.layers import terms

    layer, start = kd.layers.HybridGP(record.y.shape[1], True, **options), scripts.linear_start(record)
    corrects = np.array([name in ("gated", "modes") for name in names if name != "linear"])
    layer.take(start, corrects)
    model = keras.Sequential([keras.Input((None, record.u.shape[1])), layer])
    model.compile(scripts.adam(), "mse")

    @tf.function(input_signature=[tf.TensorSpec([1, None, record.u.shape[1]])], autograph=False)
    def simulate(u):
        with terms.suppressed():
            return tf.transpose(layer.run(u, layer.get_initial_state(1), None, None, True)[0].mean[0], [1, 0, 2])

    data = record.whole()[0].repeat()
    for seed in scripts.SEEDS:
        keras.utils.set_random_seed(seed)
        layer.take(start, corrects)
        scripts.restart(model)
        rounds = []
        for _ in range(scripts.BATCHES // scripts.ROUND):
            model.fit(data, steps_per_epoch=scripts.ROUND, shuffle=False, verbose=0)
            rounds.append(errors_of(record, simulate))
        yield [np.float32(each) for each in zip(*rounds, strict=True)]


def state_space_runs(record: Record):
    """The same for a `StateSpaceGP` as `adapt` leaves it, which further training hardly changes."""
    import keras

    import keras_drgp as kd
    from keras_drgp import baselines

    for seed in scripts.SEEDS:
        layer = kd.layers.StateSpaceGP(record.y.shape[1], seed=seed)
        layer.adapt(*record.seen)
        simulate = baselines.simulator(keras.Sequential([keras.Input((None, record.u.shape[1])), layer]))
        yield [np.repeat(x[None], scripts.BATCHES // scripts.ROUND, 0) for x in errors_of(record, simulate)]


def members(name: str) -> list[dict]:
    """For each seed, each kind's errors on both parts. Finished runs are kept."""
    found = [{} for _ in scripts.SEEDS]
    for run, (options, names) in (RUNS | {"state space": (None, ["state space"])}).items():
        path = FITTED / f"ablation-{name}-{run}.npz"
        if not path.exists():
            record = Record.named(name, MOST)
            runs = list(state_space_runs(record) if options is None else hybrid_runs(record, options, names))
            np.savez(path, *(np.stack(each) for each in zip(*runs, strict=True)))
        for kinds, *parts in zip(found, *np.load(path).values(), strict=True):
            kinds |= {kind: [x[:, np.flatnonzero(np.array(names) == kind)] for x in parts] for kind in names}
    return found


def mixed(kinds: dict, mix: dict, equal: bool = False) -> float:
    """A mix's test RMSE."""
    from keras_drgp.layers.mixing import shares_of

    held_out, test = (np.concatenate([kinds[k][part][:, :n] for k, n in mix.items()], 1) for part in range(2))
    trained = np.repeat([kind != "linear" for kind in mix], list(mix.values()))  # these share equally at first
    best = np.argmin(np.mean(np.square(held_out[:, trained].mean(1)), (1, 2)))
    shares = trained / trained.sum() if equal else shares_of(held_out[best])
    return float(np.sqrt(np.mean(np.square(np.tensordot(shares, test[best], 1)))))


def title(mix: dict) -> str:
    return " + ".join(f"{count} {kind}" for kind, count in mix.items())


def scores(record: str) -> dict:
    runs = members(record)
    return {
        name: {title(mix): [round(mixed(kinds, mix, name == "equal"), 5) for kinds in runs] for mix in MIXES}
        for name in ("calibrated", "equal")
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", nargs="+", default=scripts.OPEN)
    parser.add_argument("--table", action="store_true", help="only print what has been run")
    options, results = parser.parse_args(), Results("ablation")
    warnings.simplefilter("ignore")
    for record in () if options.table else options.records:
        results.once(scores, record=record)
    rows, lines = results.rows(), []
    base = np.array([np.median(row["calibrated"][title(MIXES[0])]) for row in rows])
    for mix in MIXES:
        ratios, equal = (np.median([row[x][title(mix)] for row in rows], 1) / base for x in ("calibrated", "equal"))
        means = [f"{np.exp(np.log(each).mean()):.3f}" for each in (ratios, equal)]
        others = [ratio for ratio, row in zip(ratios, rows, strict=True) if row["record"] != UNFIT]
        lines.append([title(mix), *means, f"{np.exp(np.log(others).mean()):.3f}"])
    print_table(
        [f"members, on {len(rows)} records", "RMSE over the first row's", "with equal shares", f"without {UNFIT}"],
        lines,
    )


if __name__ == "__main__":
    main()
