"""The default recipe on every record, beside the baselines on the same splits.

python benchmarks/accuracy.py [--records drive ...] [--methods DRGP LSTM ...] [--table]

The FITC and full GPs come from GPy, and need PEERS_PYTHON (`make peers`).
"""

import argparse
import warnings

import numpy as np
from common import LARGEST, SIZES, Results, cpu_seconds, print_table, unit

METHODS = ("DRGP", "mean", "ARX", "LSTM", "SimpleRNN", "GP-LSTM", "GP-SS", "GP-VSS", "GP-DTC", "GP-FITC", "GP-full")
# The best of the paper's six variants and of any published method, as RMSE.
PUBLISHED = {
    "paper's best DRGP (published)": (0.226, 0.107, 0.071, 0.329, 5.129, 0.457, 0.062),
    "best of any method (published)": (0.226, 0.080, 0.045, 0.329, 5.129, 0.457, 0.057),
}


def seeds(method: str, record: str) -> int:
    if method != "DRGP" or record not in SIZES:
        return 1
    return 3 if record in LARGEST else 5


def run(method: str, record: str, seed: int) -> dict:
    import keras_drgp as kd

    if record in SIZES:
        data, sizes = kd.datasets.load(record), SIZES[record]
    else:
        data, sizes = kd.datasets.simulated(record, seed=100), (2, 10, 100)
    began, extra = cpu_seconds(), {}
    if method == "DRGP":
        model = kd.DRGP(*sizes, seed=seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model.fit(data.u_train, data.y_train, verbose=0)
        seconds, result = cpu_seconds() - began, model.simulate(data.u_test)
        diagonal = model.simulate(data.u_test, propagation="diagonal").score(data.y_test)
        extra = {
            "diagonal_nlpd": diagonal.nlpd - np.log(unit(record, data.y_train)),
            "diagonal_coverage": diagonal.coverage,
        }
    else:
        import rivals

        result = rivals.simulate(method, data, horizon=sizes[1], features=sizes[2], seed=seed)
        seconds = cpu_seconds() - began
    scores, scale = result.score(data.y_test), unit(record, data.y_train)
    found = {"rmse": scores.rmse / scale, "nlpd": scores.nlpd - np.log(scale), "coverage": scores.coverage}
    return found | extra | {"seconds": seconds}


def table(results: Results, records: list[str]) -> None:
    def cell(method: str, record: str, field: str, form: str, spread: bool = False) -> str:
        found = [row[field] for row in results.rows(method=method, record=record)]
        if not found:
            return "–"
        return f"{np.median(found):{form}}" + f" ({min(found):{form}}–{max(found):{form}})" * spread

    columns = {"nlpd": ".2f", "coverage": ".1%", "diagonal_nlpd": ".2f", "diagonal_coverage": ".1%", "seconds": ".0f"}
    print_table(
        ["record", "RMSE", "NLPD", "coverage", "NLPD, diagonal", "coverage, diagonal", "fit (CPU s)"],
        [[r, cell("DRGP", r, "rmse", "#.3g", True), *(cell("DRGP", r, *c) for c in columns.items())] for r in records],
    )
    methods = [method for method in METHODS if any(results.rows(method=method, record=r) for r in records)]
    for field, form in (("rmse", "#.3g"), ("nlpd", ".3g"), ("coverage", ".0%"), ("seconds", ".0f")):
        rows = [[method, *(cell(method, record, field, form) for record in records)] for method in methods]
        if field == "rmse" and records == list(SIZES):
            rows += [[name, *map(str, figures)] for name, figures in PUBLISHED.items()]
        print_table([field.upper() if len(field) == 4 else field, *records], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", nargs="+", default=list(SIZES), help="also the simulated systems, such as tanks")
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
