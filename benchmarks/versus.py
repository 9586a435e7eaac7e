"""The last release and the working tree side by side, in CPU time, with default settings.

python benchmarks/versus.py [--lengths 1000 20000] [--family lag]
python benchmarks/versus.py --cold [--problems NAME ... | --records]

The two run at the same time on a core each, so that a busy spell of the machine hits both. Run nothing else.
A run of `--cold` that is stopped goes on where it was.
"""

import argparse
import os
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import revisions
from common import Results, peak_gb, print_table
from problems import MORE, PROBLEMS, RECORDS

COLD = ("default fit", "linear fit", "ModalGP.adapt", "linear part of adapt")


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
    found["its peak memory (GB)"] = peak_gb()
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


def _linear_part(layer, u: np.ndarray, y: np.ndarray) -> float:
    """The CPU seconds in which `adapt` finds its linear model and judges it, before it adds the modes and GPs."""
    from keras_drgp.layers.members.base import Member

    identified, times = Member.identified, []

    def timed(*arguments):
        began = time.process_time()
        found = identified(*arguments)
        times.append(time.process_time() - began)
        return found

    with mock.patch.object(Member, "identified", timed):
        layer.adapt(u, y)
    (seconds,) = times
    return seconds


def cold(core: int, task: str, u: np.ndarray, y: np.ndarray) -> float:
    """The CPU seconds of one of `COLD` in a fresh process, without the imports."""
    os.sched_setaffinity(0, {core})
    import keras_drgp as kd

    model = kd.DRGP(family=None if task == "default fit" else "linear")
    began = time.process_time()
    if task == "linear part of adapt":
        return _linear_part(kd.layers.ModalGP(y.shape[1]), u, y)
    if task == "ModalGP.adapt":
        kd.layers.ModalGP(y.shape[1]).adapt(u, y)
    else:
        model.fit(u, y, verbose=0)
    return time.process_time() - began


def side_by_side(function, *arguments) -> list:
    """The results of `function(core, *arguments)` on the release and on the tree."""
    cores = sorted(os.sched_getaffinity(0))
    contenders = [(revisions.RELEASE, cores[0]), (revisions.TREE, cores[-1])]
    with ThreadPoolExecutor(min(len(cores), 2)) as pool:
        return list(pool.map(lambda each: revisions.call(each[0], function, each[1], *arguments), contenders))


def cold_table(problems: list[str]) -> None:
    """Each of `COLD` on 1,000 samples of the tanks, and the default fit on the problems."""
    from keras_drgp import datasets

    tasks = {f"{task}, tanks": (task, *datasets.simulated("tanks", train=1000)[:2]) for task in COLD}
    tasks |= {f"default fit, {name}": ("default fit", *PROBLEMS[name]()[:2]) for name in problems}
    results, source = Results("versus"), revisions.source_hash(revisions.TREE)

    def run(source: str, task: str) -> dict:
        return dict(zip(("release", "tree"), side_by_side(cold, *tasks[task]), strict=True))

    for task in tasks:
        results.once(run, source=source, task=task)
    times = np.array([(x["release"], x["tree"]) for task in tasks for x in results.rows(source=source, task=task)])
    rows = [[x, f"{old:.1f}", f"{new:.1f}", f"{new / old:.2f}"] for x, (old, new) in zip(tasks, times, strict=True)]
    if problems:
        mean = np.exp(np.mean(np.diff(np.log(times[len(COLD) :]))))
        rows.append(["geometric mean over the problems", "", "", f"{mean:.2f}"])
    print_table(["CPU s from a cold start", revisions.RELEASE, revisions.TREE, "ratio"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lengths", nargs="+", type=int, default=[1000, 20_000])
    parser.add_argument("--family", help="for both")
    parser.add_argument("--cold", action="store_true", help="time only first fits")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=[], metavar="NAME")
    parser.add_argument("--records", action="store_const", const=[*RECORDS, *MORE], dest="problems")
    options = parser.parse_args()
    if options.cold:
        cold_table(options.problems)
        return
    for length in options.lengths:
        old, new = side_by_side(measure, length, {"family": options.family})
        rows = [[name, f"{old[name]:.4g}", f"{new[name]:.4g}", f"{old[name] / new[name]:.1f}"] for name in old]
        print_table(["", revisions.RELEASE, revisions.TREE, "ratio"], rows)


if __name__ == "__main__":
    main()
