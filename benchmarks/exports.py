"""Each export's size, and its time for one step, beside the same export of an LSTM. Run nothing else beside it.

python benchmarks/exports.py
"""

import ctypes
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
from common import print_table
from development import SEEDS
from peers import median_seconds

ROUNDS, CALLS = 5, 100


def _members(model) -> str:
    kinds = [member.family for member in model.members]
    return f"{len(kinds)} members, {kinds.count('lag')} lag"


def models() -> dict:
    import keras

    import keras_drgp as kd
    from keras_drgp import baselines

    data = kd.datasets.simulated("tanks")
    found = {"LSTM(128)": keras.Sequential([keras.Input((None, 1)), *baselines.lstm(128, 1)])}
    for family in ("state_space", "modal", "lag"):
        model = kd.DRGP(family=family, restarts=1)
        model.fit(data.u_train, data.y_train, verbose=0)
        found[f"one {family} member"] = model
    for seed in SEEDS:
        model = kd.DRGP(seed=seed)
        model.fit(data.u_train, data.y_train, verbose=0)
        found[f"default, seed {seed}: {_members(model)}"] = model
        compact = model.compact()
        found[f"seed {seed}, compact: {_members(compact)}"] = compact
    return found


def saved_model(model, folder: Path) -> tuple:
    import tensorflow as tf

    import keras_drgp as kd

    kd.export(model, folder / "1")
    loaded, u = tf.saved_model.load(str(folder / "1")), tf.fill([1, 1, 1], 5.0)
    state = loaded.signatures["initial_state"](u=u)["state"]
    return (folder / "1").rglob("*.*"), lambda: loaded.signatures["step"](u=u, state=state)


def onnx(model, folder: Path) -> tuple:
    import onnxruntime

    import keras_drgp as kd

    kd.export(model, folder / "m.onnx", format="onnx")
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session, given = onnxruntime.InferenceSession(folder / "m.onnx", options), {"u": np.full((1, 1, 1), 5, np.float32)}
    given["state"] = session.run(["next_state"], given)[0]
    return [folder / "m.onnx"], lambda: session.run(None, given)


def c(model, folder: Path) -> tuple:
    import keras_drgp as kd

    kd.export(model, folder / "m.c", format="c")
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", "m.c", "-o", "m.so", "-lm"], cwd=folder, check=True)
    library, room, u = ctypes.CDLL(str(folder / "m.so")), ctypes.create_string_buffer(2**24), (ctypes.c_double * 1)(5)
    library.m_init(room)
    return [folder / "m.so"], lambda: library.m_step(room, u, None)


def main() -> None:
    warnings.simplefilter("ignore")
    contenders, columns = models(), []
    for export in (saved_model, onnx, c):
        with tempfile.TemporaryDirectory() as folder:
            found = [export(model, Path(folder, str(number))) for number, model in enumerate(contenders.values())]
            sizes = [sum(path.stat().st_size for path in paths if path.is_file()) / 1e3 for paths, _ in found]
            times = np.array([[median_seconds(step, CALLS) for _, step in found] for _ in range(ROUNDS)])  # in turns
        own, ratios = 1e6 * np.median(times, 0), np.median(times / times[:, :1], 0)
        columns.append([f"{a:,.0f} kB, {b:,.0f} µs ({r:.2g}×)" for a, b, r in zip(sizes, own, ratios, strict=True)])
    print_table(
        ["size, one step", "SavedModel", "ONNX", "C, compiled"], list(map(list, zip(contenders, *columns, strict=True)))
    )


if __name__ == "__main__":
    main()
