"""The last release and the working tree side by side, in CPU time, with default settings.

python benchmarks/versus.py [--lengths 1000 20000] [--family lag]

The two run at the same time on a core each, so that a busy spell of the machine hits both. Run nothing else.
"""

import argparse
import os
import resource
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import revisions
from common import print_table


def _seconds(function, repeats: int = 3) -> float:
    function()
    times = []
    for _ in range(repeats):
        began = time.process_time()
        function()
        times.append(time.process_time() - began)
    return float(np.median(times))


def measure(core: int, length: int, settings: dict) -> dict:
    """Seconds, per sample for all but the fit, and the fit's peak memory and error."""
    os.sched_setaffinity(0, {core})
    import tensorflow as tf

    import keras_drgp as kd

    data, model = kd.datasets.simulated("tanks", train=length, test=2000), kd.DRGP(**settings)
    began = time.process_time()
    model.fit(data.u_train, data.y_train, verbose=0)
    found = {f"fit, {length:,} samples (s)": time.process_time() - began}
    found["its peak memory (GB)"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    found["its test RMSE"] = model.simulate(data.u_test).score(data.y_test).rmse
    if length > 1000:
        return found
    for steps in (500, 2000):
        u, y = data.u_test[:steps], data.y_test[:steps]
        found[f"simulate, {steps:,} steps (µs)"] = 1e6 * _seconds(lambda u=u: model.simulate(u), 1) / steps
        found[f"filter, {steps:,} steps (µs)"] = 1e6 * _seconds(lambda u=u, y=y: model.filter(u, y), 1) / steps
    with tempfile.TemporaryDirectory() as folder:
        model.export(f"{folder}/1")
        served = tf.saved_model.load(f"{folder}/1")
        for name, shape in (("200 steps", (1, 200, 1)), ("32 plants, 10 steps", (32, 10, 1))):
            u = tf.fill(shape, 5.0)
            given = {"u": u, "state": served.signatures["initial_state"](u=u)["state"]}
            found[f"served `step`, {name} (µs)"] = (
                1e6 * _seconds(lambda g=given: served.signatures["step"](**g)) / np.prod(shape)
            )
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lengths", nargs="+", type=int, default=[1000, 20_000])
    parser.add_argument("--family", help="for both")
    options, cores = parser.parse_args(), sorted(os.sched_getaffinity(0))
    contenders = [(revisions.RELEASE, cores[0]), (revisions.TREE, cores[-1])]
    for length in options.lengths:
        with ThreadPoolExecutor(min(len(cores), 2)) as pool:
            old, new = pool.map(
                lambda c, n=length: revisions.call(c[0], measure, c[1], n, {"family": options.family}), contenders
            )
        rows = [[name, f"{old[name]:.4g}", f"{new[name]:.4g}", f"{old[name] / new[name]:.1f}"] for name in old]
        print_table(["", revisions.RELEASE, revisions.TREE, "ratio"], rows)


if __name__ == "__main__":
    main()
