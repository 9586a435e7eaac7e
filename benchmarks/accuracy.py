"""The default recipe on every record, beside the baselines on the same splits.

python benchmarks/accuracy.py [--records drive ...] [--methods DRGP LSTM ...] [--seeds 1] [--table]

The FITC and full GPs come from GPy, and they and jax-sysid need PEERS_PYTHON (`make peers`).
"""

import argparse
import functools
import warnings

import numpy as np
from common import SIZES, Results, cpu_seconds, print_table, unit

FIELD = ("tclab", "fulda", "drone", "emps", "silverbox", "silverbox_arrow", "wiener_hammerstein")
LONG = FIELD[3:]
EVERYWHERE = ("DRGP", "linear", "ARX", "jax-sysid")
METHODS = (*EVERYWHERE, "mean", "LSTM", "SimpleRNN", "GP-LSTM", "GP-SS", "GP-VSS", "GP-DTC", "GP-FITC", "GP-full")


def seeds(method: str, record: str) -> int:
    if record in FIELD and method not in EVERYWHERE:  # the others cannot start from a window
        return 0
    return 3 if method == "DRGP" and record not in LONG else 1


@functools.lru_cache(maxsize=1)
def fitted(family: str | None, record: str, seed: int):
    """The model and its CPU time. The two Silverbox tests share one."""
    import keras_drgp as kd

    model, began = kd.DRGP(seed=seed, family=family), cpu_seconds()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model.fit(*kd.datasets.load(record)[:2], verbose=0)
    print(model.report, flush=True)
    return model, cpu_seconds() - began


def run(method: str, record: str, seed: int) -> dict:
    import rivals

    import keras_drgp as kd

    data, window, began = kd.datasets.load(record), kd.datasets.WINDOWS[record], cpu_seconds()
    if method in ("DRGP", "linear"):
        model, seconds = fitted(None if method == "DRGP" else method, record.removesuffix("_arrow"), seed)
        history = (data.u_test[:window], data.y_test[:window]) if window else None
        result = model.simulate(data.u_test[window:], history=history)
    else:
        result = rivals.simulate(method, data, window, *SIZES.get(record, (2, 10, 100))[1:], seed=seed)
        seconds = cpu_seconds() - began
    scores, scale = result.score(data.y_test[window:]), unit(record, data.y_train)
    found = {"rmse": scores.rmse / scale, "nlpd": scores.nlpd - np.log(scale), "coverage": scores.coverage}
    return found | {"deviation": float(np.sqrt(result.variance.mean())) / scale, "seconds": seconds}


def table(results: Results, records: list[str]) -> None:
    def cell(method: str, record: str, field: str, form: str, spread: bool = False) -> str:
        found = [row[field] for row in results.rows(method=method, record=record)]
        if not found:
            return "–"
        return f"{np.median(found):{form}}" + f" ({min(found):{form}}–{max(found):{form}})" * spread

    def own(record: str) -> list[str]:
        columns = {"nlpd": ".2f", "coverage": ".1%", "deviation": "#.3g", "seconds": ".0f"}
        count = len(results.rows(method="DRGP", record=record))
        return [
            str(count),
            cell("DRGP", record, "rmse", "#.3g", count > 1),
            *(cell("DRGP", record, *c) for c in columns.items()),
        ]

    print_table(
        ["record", "seeds", "RMSE", "NLPD", "coverage", "RMS deviation", "CPU s"], [[r, *own(r)] for r in records]
    )
    rows = [
        [r, *(f"{cell(m, r, 'rmse', '#.3g')} ({cell(m, r, 'seconds', '.0f')})".replace(" (–)", "") for m in EVERYWHERE)]
        for r in records
    ]
    print_table(["RMSE (CPU s)", *EVERYWHERE], rows)
    papers = [record for record in records if record in SIZES]
    rows = [
        [m, *(f"{cell(m, r, 'rmse', '#.3g')} ({cell(m, r, 'coverage', '.0%')})" for r in papers)]
        for m in METHODS
        if m not in EVERYWHERE[1:]
    ]
    print_table(["RMSE (coverage)", *papers], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", nargs="+", choices=[*SIZES, *FIELD], default=[*SIZES, *FIELD])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--seeds", type=int, help="at most this many")
    parser.add_argument("--table", action="store_true", help="only print what has been run")
    options, results = parser.parse_args(), Results("accuracy")
    for record in [] if options.table else options.records:
        for method in options.methods:
            for seed in range(seeds(method, record))[: options.seeds]:
                results.once(run, method=method, record=record, seed=seed)
    table(results, options.records)


if __name__ == "__main__":
    main()
