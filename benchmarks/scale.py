"""Time and memory against the record's length, and two workers against one.

python benchmarks/scale.py [lengths] [workers]

Each figure comes from a fresh process. Run nothing else beside it. "workers" needs Linux and two cores.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

from common import Results, peak_gb, print_table
from peers import median_seconds
from speed import problem

LAUNCHER = Path(__file__).parents[1] / "examples" / "two_workers.sh"
WORKER_LENGTH = 24_000  # more than a chunk for each of two workers, as it is for one


def lengths(size: str) -> dict:
    objective, values = problem("ss", int(size))
    if int(size) < 10**6:
        return {"seconds": median_seconds(lambda: objective(values), 3)}
    from keras_drgp.training import lag

    warm, point = problem("ss", 30_000)  # the same graph
    warm(point)
    calls, began = [], time.perf_counter()

    class Counted:
        arch, data, check = objective.arch, objective.data, objective.check

        def __call__(self, values):
            calls.append(None)
            return objective(values)

    lag.stage(Counted(), values, lag.Start(0.05), 1)  # inside L-BFGS, so that its work space counts
    return {"seconds": (time.perf_counter() - began) / len(calls)}


def workers(size: str) -> dict:
    os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[int(os.environ.get("WORKER", 0))]})
    import tensorflow as tf

    strategy = tf.distribute.MultiWorkerMirroredStrategy() if size == "2" else None
    from keras_drgp.training.cluster import Cluster

    def sent() -> int:
        lines = Path("/proc/net/dev").read_text().splitlines()
        return next(int(line.split()[9]) for line in lines if line.split()[0] == "lo:")

    objective, values = problem("ss", WORKER_LENGTH, cluster=Cluster(strategy))
    objective(values)
    before, seconds = sent(), median_seconds(lambda: objective(values), 7)
    return {"seconds": seconds, "bytes": (sent() - before) / 8 / 2 if strategy else 0}


def measure(part: str, size: str) -> dict:
    command = [sys.executable, __file__, "--child", part, size]
    if (part, size) == ("workers", "2"):
        command = ["bash", str(LAUNCHER), *command]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()[-1])


PARTS = {lengths: ("10000", "100000", "1000000"), workers: ("1", "2")}


def main() -> None:
    if sys.argv[1:2] == ["--child"]:
        found = {part.__name__: part for part in PARTS}[sys.argv[2]](sys.argv[3])
        if os.environ.get("WORKER", "0") == "0":  # two workers that print at once can garble the line
            print(json.dumps(found | {"peak_gb": peak_gb()}))
        return
    results = Results("scale")
    for part, sizes in PARTS.items():
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            for size in sizes:
                results.once(measure, part=part.__name__, size=size)
            rows = results.rows(part=part.__name__)
            print_table(list(rows[0])[1:], [[str(x) for x in row.values()][1:] for row in rows])


if __name__ == "__main__":
    main()
