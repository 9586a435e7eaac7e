"""Has a release write the files that every later one must open: python tests/releases/write.py NEW_FOLDER.

Run it with that release on PYTHONPATH. The folders that are here stay as they are.
"""

import json
import pickle
import sys
import tempfile
from pathlib import Path

import interface
import keras
import numpy as np
import pandas as pd

import keras_drgp as kd

SMALL = {"hidden_layers": 2, "horizon": 3, "num_features": 8, "iterations": 10}
VARIANTS = ("ss", "vss", "ss-ip1", "vss-ip1", "ss-ip2", "vss-ip2", "nystrom")


def hybrid(**options):
    """Every public layer."""
    options |= {"num_features": 5, "seed": 0}
    inputs = keras.Input((None, 1), dtype="float64")
    x = kd.layers.RecurrentGP(2, horizon=2, variant="vss-ip1", return_sequences=True, **options)(inputs)
    x = kd.layers.RecurrentGP(1, horizon=3, input_horizon=2, return_sequences=True, **options)(x)
    x = kd.layers.Mean()(kd.layers.SpectralGP(2, variant="nystrom", **options)(x))
    x = keras.layers.RNN(kd.layers.RecurrentGPCell(2, horizon=2, **options), return_sequences=True, dtype="float64")(x)
    return keras.Model(inputs, kd.layers.SpectralGP(1, **options)(x))


def answers(model, u, y):
    """The numbers that a model must go on giving."""
    started = model.simulate(u[10:20], history=(u[:10], y[:10]))
    runs = {
        "simulate": model.simulate(u),
        "diagonal": model.simulate(u, propagation="diagonal"),
        "filter": model.filter(u, np.where(np.arange(len(y))[:, None] % 4 == 1, np.nan, y)),
        "started": started,
    }
    found = {name: np.stack([run.mean, run.variance]) for name, run in runs.items()}
    return found | {"layer": np.asarray(model(u[None])), "sample": model.sample(u[:6], 3, seed=0)}


def plain_layers(folder, u, y):
    """The layers that format 3 brought, in a stateful model that is saved in the middle of a sequence."""
    modal, small = kd.layers.ModalGP(modes=2, num_features=4, stateful=True), {"num_features": 4, "stateful": True}
    modal.adapt(u, y)
    stack = [
        modal,
        kd.layers.StateSpaceGP(order=2, **small),
        kd.layers.DeepRecurrentGP(hidden_layers=1, horizon=2, **small),
        kd.layers.RecurrentGP(horizon=2, return_sequences=True, output="mean", **small),
    ]
    model = keras.Sequential([keras.Input((None, 1), 1), *stack])
    model.compile(keras.optimizers.Adam(0.01), "mse")
    model.fit(u[None, :20], y[None, :20], epochs=5, verbose=0)
    model.save(folder / "stateful.keras")
    found = kd.predict(model, u[None, 20:30])
    return np.stack([found.mean, found.variance])


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    u_train, y_train, u, y = kd.datasets.simulated("tanks", train=150, test=24)
    numbers = {"u_train": u_train, "y_train": y_train, "u": u, "y": y}
    models = {"mixture": kd.DRGP(**SMALL)} | {name: kd.DRGP(**SMALL, variant=name, recipe="paper") for name in VARIANTS}
    for name, model in models.items():
        model.fit(pd.DataFrame({"pump": u_train[:, 0]}), pd.DataFrame({"level": y_train[:, 0]}), verbose=0)
        model.save(folder / f"{name}.keras")
        numbers |= {f"{name}/{key}": value for key, value in answers(model, u, y).items()}

    mixture = models["mixture"]
    mixture.save_weights(folder / "mixture.weights.h5")
    first = mixture.simulate(u[:9])
    later = mixture.simulate(u[9:], state=first.state)
    numbers |= {"state": first.state, "after_state": np.stack([later.mean, later.variance])}
    (folder / "pickled.pkl").write_bytes(pickle.dumps((models["ss"], first, first.score(y[:9]), mixture.report)))

    stop = keras.callbacks.LambdaCallback(on_epoch_end=lambda epoch, _: setattr(half, "stop_training", epoch == 1))
    half = kd.DRGP(**SMALL, restarts=2)
    half.fit(u_train, y_train, checkpoint=folder / "checkpoint", callbacks=[stop], verbose=0)
    whole = kd.DRGP(**SMALL, restarts=2)
    whole.fit(u_train, y_train, verbose=0)
    numbers["resumed"] = whole.simulate(u).mean

    network, x = hybrid(), (np.stack([u[:8], u[8:16]]) - 5) / 2.5
    network.compile("adam", kd.losses.GaussianNLL(), metrics=[kd.metrics.RMSE(), kd.metrics.Coverage(0.9)])
    network.fit(x, x, epochs=3, verbose=0)
    network.save(folder / "hybrid.keras")
    network.save_weights(folder / "hybrid.weights.h5")
    numbers |= {"x": x, "hybrid": np.asarray(network(x)), "hybrid_loss": network.evaluate(x, x, verbose=0)[0]}
    nested = keras.Sequential([keras.Input((None, 1), dtype="float64"), mixture, kd.layers.SpectralGP(num_features=4)])
    nested.save(folder / "nested.keras")
    nested.save_weights(folder / "nested.weights.h5")
    numbers["nested"] = np.asarray(nested(u[None]))
    numbers["stateful"] = plain_layers(folder, u_train, y_train)
    np.savez_compressed(folder / "numbers.npz", **numbers)

    with tempfile.TemporaryDirectory() as scratch:
        mixture.export(f"{scratch}/1")
        found = {"names": interface.names(), "flags": interface.flags()}
        found["signatures"] = interface.signatures(f"{scratch}/1")
    lines = [
        f'"{part}": {{\n' + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in each.items()) + "\n}"
        for part, each in found.items()
    ]
    (folder / "interface.json").write_text("{" + ",\n".join(lines) + "}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
