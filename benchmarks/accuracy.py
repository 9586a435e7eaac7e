"""The default recipe on every record, beside the baselines on the same splits.

python benchmarks/accuracy.py [--records drive ...] [--methods DRGP LSTM ...] [--seeds 1] [--table]

The FITC and full GPs come from GPy, and they and jax-sysid need PEERS_PYTHON (`make peers`).
"""

import argparse
import dataclasses
import functools
import warnings

import numpy as np
import problems
import revisions
from common import SIZES, Results, cpu_seconds, fitted_path, print_table, unit

FIELD = ("tclab", "fulda", "drone", "emps", "silverbox", "silverbox_arrow", "wiener_hammerstein")
MORE = tuple(name.removeprefix("more/") for name in problems.MORE)  # scored in deviations of each training output
EVERYWHERE = ("DRGP", "linear", "ARX", "jax-sysid")
METHODS = (*EVERYWHERE, "mean", "LSTM", "SimpleRNN", "GP-LSTM", "GP-SS", "GP-VSS", "GP-DTC", "GP-FITC", "GP-full")


def seeds(method: str, record: str, most: int) -> int:
    if record not in SIZES and method not in EVERYWHERE[: 3 if record in MORE else 4]:
        return 0  # the others cannot start from a window
    return most if method == "DRGP" else 1


def problem_name(record: str) -> str:
    return f"{'more' if record in MORE else 'test'}/{record}"


def on_the_scoreboard(record: str, seed: int) -> dict | None:
    """The scores of the tree's default fit, in deviations of each output, if development.py has made that fit."""
    key = {"recipe": revisions.TREE, "source": revisions.source_hash(revisions.TREE)}
    rows = Results("development").rows(**key, problem=problem_name(record), seed=seed)
    return rows[0] if rows else None


def rescaled(scores: dict, factor: float) -> dict:
    """The scores of a single output that has been multiplied by the factor."""
    changed = {"rmse": scores["rmse"] * factor, "nlpd": scores["nlpd"] + float(np.log(factor))}
    return changed | {"coverage": scores["coverage"], "seconds": scores["seconds"]}


@functools.lru_cache(maxsize=1)
def fitted(family: str | None, record: str, seed: int):
    """The model and its CPU time. The two Silverbox tests share one, and development.py may have kept it."""
    import keras

    import keras_drgp as kd

    scores, path = on_the_scoreboard(record, seed), fitted_path(problem_name(record), seed)
    if family is None and scores and path.exists():
        return keras.saving.load_model(path), scores["seconds"]
    model, began = kd.DRGP(seed=seed, family=family), cpu_seconds()
    model.fit(*kd.datasets.load(record)[:2], verbose=0)
    return model, cpu_seconds() - began


def run(method: str, record: str, seed: int) -> dict:
    import rivals

    import keras_drgp as kd

    data, window, began = kd.datasets.load(record), kd.datasets.WINDOWS[record], cpu_seconds()
    scale = data.y_train.std(0) if record in MORE else unit(record, data.y_train)
    if method == "DRGP" and (scores := on_the_scoreboard(record, seed)):
        factors = np.unique(data.y_train.std(0) / scale)
        if len(factors) == 1:
            return rescaled(scores, float(factors[0]))
    if method in ("DRGP", "linear"):
        model, seconds = fitted(None if method == "DRGP" else method, record.removesuffix("_arrow"), seed)
        history = (data.u_test[:window], data.y_test[:window]) if window else None
        result = model.simulate(data.u_test[window:], history=history)
    else:
        result = rivals.simulate(method, data, window, *SIZES.get(record, (2, 10, 100))[1:], seed=seed)
        seconds = cpu_seconds() - began
    result = dataclasses.replace(result, mean=result.mean / scale, variance=result.variance / scale**2)
    return result.score(data.y_test[window:] / scale)._asdict() | {"seconds": seconds}


def table(results: Results, records: list[str]) -> None:
    def cell(method: str, record: str, field: str, form: str, spread: bool = False) -> str:
        found = [row[field] for row in results.rows(method=method, record=record)]
        if not found:
            return "–"
        median = f"{np.median(found):{form}}"
        return f"{median} ({min(found):{form}}–{max(found):{form}})" if spread else median

    def row(record: str) -> list[str]:
        own = [cell("DRGP", record, *each) for each in {"nlpd": ".2f", "coverage": ".1%", "seconds": ".0f"}.items()]
        rmse = [cell(m, record, "rmse", "#.3g", len(results.rows(method=m, record=record)) > 1) for m in EVERYWHERE]
        return [record, rmse[0], *own, *rmse[1:]]

    print_table(["record", "RMSE", "NLPD", "coverage", "CPU s", *EVERYWHERE[1:]], list(map(row, records)))
    papers = [record for record in records if record in SIZES]
    rows = [
        [m, *(f"{cell(m, r, 'rmse', '#.3g')} ({cell(m, r, 'coverage', '.0%')})" for r in papers)]
        for m in METHODS
        if m not in EVERYWHERE[1:]
    ]
    print_table(["RMSE (coverage)", *papers], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", nargs="+", choices=[*SIZES, *FIELD, *MORE], default=[*SIZES, *FIELD, *MORE])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--seeds", type=int, default=3, help="of the default recipe")
    parser.add_argument("--table", action="store_true", help="only print what has been run")
    options, results = parser.parse_args(), Results("accuracy")
    warnings.simplefilter("ignore")
    for record in [] if options.table else options.records:
        for method in options.methods:
            for seed in range(seeds(method, record, options.seeds)):
                results.once(run, method=method, record=record, seed=seed)
    table(results, options.records)


if __name__ == "__main__":
    main()
