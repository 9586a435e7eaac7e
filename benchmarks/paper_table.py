"""The paper's table: every variant on every record, as single runs of the paper's recipe.

python benchmarks/paper_table.py [--records drive ...] [--variants ss ...] [--table]
"""

import argparse
import time

import numpy as np
from common import LARGEST, SIZES, Results, print_table, unit

COLUMNS = [(record, True) for record in SIZES] + [(r, False) for r in ("drive", "actuator", "emission")]
# Föll et al. (2019), Table 1, in the order of COLUMNS: each the best of several runs on the test data.
PUBLISHED = {
    "ss": (0.226, 0.108, 0.081, 0.329, 5.277, 0.497, 0.108, 0.253, 0.563, 0.062),
    "vss": (0.229, 0.109, 0.084, 0.357, 5.825, 0.457, 0.104, 0.268, 0.388, 0.062),
    "ss-ip1": (0.261, 0.107, 0.072, 0.451, 5.505, 0.658, 0.109, 0.269, 0.494, 0.062),
    "vss-ip1": (0.289, 0.109, 0.124, 0.399, 6.282, 0.513, 0.111, 0.278, 0.461, 0.062),
    "ss-ip2": (0.297, 0.107, 0.076, 0.534, 5.129, 0.631, 0.118, 0.261, 0.547, 0.065),
    "vss-ip2": (0.302, 0.107, 0.071, 0.441, 6.112, 0.544, 0.119, 0.293, 0.546, 0.064),
    "nystrom": (0.249, 0.109, 0.082, 0.368, 6.344, 0.493, 0.109, 0.289, 0.415, 0.059),
}


def run(record: str, recurrent: bool, variant: str, seed: int) -> dict:
    import keras_drgp as kd

    data, began = kd.datasets.load(record), time.perf_counter()
    iterations = 50 if record in LARGEST else 100  # the paper took 50 to 100
    model = kd.DRGP(
        *SIZES[record], variant, seed, recipe="paper", recurrent_first_layer=recurrent, iterations=iterations
    )
    model.fit(data.u_train, data.y_train, verbose=0)
    seconds = time.perf_counter() - began
    scores = model.simulate(data.u_test, propagation="diagonal").score(data.y_test)
    return {"rmse": scores.rmse / unit(record, data.y_train), "coverage": scores.coverage, "seconds": seconds}


def table(results: Results) -> None:
    rows = []
    for column, (record, recurrent) in enumerate(COLUMNS):
        cells = [record + ", non-rec" * (not recurrent)]
        for variant, published in PUBLISHED.items():
            found = [row["rmse"] for row in results.rows(record=record, recurrent=recurrent, variant=variant)]
            ours = f"**{np.median(found):#.3g}** ({min(found):#.3g}–{max(found):#.3g})" if found else "not run"
            cells.append(f"{ours} *{published[column]}*")
        rows.append(cells)
    print_table(["record", *PUBLISHED], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", nargs="+", choices=SIZES, default=list(SIZES))
    parser.add_argument("--variants", nargs="+", choices=PUBLISHED, default=list(PUBLISHED))
    parser.add_argument("--table", action="store_true", help="only print what has been run")
    options, results = parser.parse_args(), Results("paper_table")
    for variant in [] if options.table else options.variants:
        for record, recurrent in COLUMNS:
            seeds = 3 if record in ("damper", *LARGEST) else 5
            for seed in range(seeds * (record in options.records)):
                results.once(run, record=record, recurrent=recurrent, variant=variant, seed=seed)
    table(results)


if __name__ == "__main__":
    main()
