"""The default recipe beside Chronos-2, a pretrained forecaster that needs no fit. It needs `make peers`.

python benchmarks/pretrained.py [--records heated_building ...] [--methods Chronos-2] [--table]

Both forecast the beginning of a record's test part from its inputs alone. Chronos-2 gets the end of the training part
as its context, and the inputs as covariates that are known ahead. Errors are in deviations of the training outputs.
"""

import argparse
import warnings

import accuracy
import numpy as np
from common import Results, ask_peers, print_table
from development import geometric_mean

CONTEXT, AHEAD = 2048, 1024  # samples. Further ahead, Chronos-2 would have to feed on its own forecasts
LEVEL = 0.9  # of the intervals
METHODS = ("DRGP", "Chronos-2")


def run(method: str, record: str) -> dict:
    import keras_drgp as kd

    data = kd.datasets.load(record)
    u, y = data.u_test[:AHEAD], data.y_test[:AHEAD]
    if method == "DRGP":
        simulation = accuracy.fitted(None, record, 0)[0].simulate(u)
        mean, (low, high) = simulation.mean, simulation.interval(LEVEL)
    else:
        context = {"u": data.u_train[-CONTEXT:], "y": data.y_train[-CONTEXT:]}
        low, mean, high = ask_peers("foretell", **context, later=u, level=LEVEL)["quantiles"]
    errors, inside = (mean - y) / np.nanstd(data.y_train, 0), (low <= y) & (y <= high)
    return {"rmse": float(np.sqrt(np.nanmean(np.square(errors)))), "coverage": float(inside[~np.isnan(y)].mean())}


def table(results: Results, records: list[str]) -> None:
    rows = {x: [row for method in METHODS for row in results.rows(method=method, record=x)] for x in records}
    rows = {name: own for name, own in rows.items() if len(own) == len(METHODS)}
    cells = [[name, *(f"{x['rmse']:#.3g} ({x['coverage']:.0%})" for x in own)] for name, own in rows.items()]
    print_table([f"RMSE (coverage of the {LEVEL:.0%} interval)", *METHODS], cells)
    if rows:
        ratios = np.array([ours["rmse"] / theirs["rmse"] for ours, theirs in rows.values()])
        print(f"DRGP over Chronos-2: {geometric_mean(ratios):.2f}; {np.sum(ratios < 1)} wins of {len(ratios)}")


def main() -> None:
    from keras_drgp import datasets

    following = [name for name in accuracy.MORE if not datasets.WINDOWS[name]]  # whose test part goes on from training
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", nargs="+", choices=following, default=following)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--table", action="store_true", help="only print what has been run")
    options, results = parser.parse_args(), Results("pretrained")
    warnings.simplefilter("ignore")
    for record in [] if options.table else options.records:
        for method in options.methods:
            results.once(run, method=method, record=record)
    table(results, options.records)


if __name__ == "__main__":
    main()
