"""Compares recipes on the development problems, which is where every default is chosen.

python benchmarks/development.py b0e4a7b tree "tree:family='lag'" [--short] [--problems NAME ...]

A recipe is a commit or "tree", with any arguments of `DRGP` after a colon. Ratios are to the first recipe.
"""

import argparse
import warnings

import numpy as np
import revisions
from common import Results, cpu_seconds, print_table
from problems import PROBLEMS, SHORT


def fit_and_score(settings: dict, u_train, y_train, u, y, window: int) -> dict:
    """Scores in standard deviations of each training output."""
    import keras_drgp as kd

    model, began = kd.DRGP(**settings), cpu_seconds()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model.fit(u_train, y_train, verbose=0)
    seconds, scale = cpu_seconds() - began, y_train.std(0)
    found = model.simulate(u[window:], history=(u[:window], y[:window]) if window else None)
    scores = kd.Simulation(found.mean / scale, found.variance / scale**2).score(y[window:] / scale)
    return scores._asdict() | {"seconds": seconds}


def run(recipe: str, source: str, problem: str) -> dict:
    revision, _, settings = recipe.partition(":")
    return revisions.call(revision, fit_and_score, eval(f"dict({settings})"), *PROBLEMS[problem]())


def table(found: dict[str, list[dict]], problems: list[str]) -> None:
    def column(recipe: str, field: str) -> np.ndarray:
        return np.array([row[field] for row in found[recipe]])

    def cells(text) -> list[str]:
        return [text(recipe) for recipe in found]

    def ratio(recipe: str, field: str) -> str:
        return f"{np.exp(np.log(column(recipe, field) / column(next(iter(found)), field)).mean()):.3f}"

    rows = [
        [name, *("{rmse:.3g}, {coverage:.0%}, {seconds:.0f} s".format(**each[i]) for each in found.values())]
        for i, name in enumerate(problems)
    ]
    rows += [
        ["RMSE, geometric mean of ratios", *cells(lambda r: ratio(r, "rmse"))],
        ["CPU time, likewise", *cells(lambda r: ratio(r, "seconds"))],
        ["median NLPD", *cells(lambda r: f"{np.median(column(r, 'nlpd')):.2f}")],
        ["mean coverage", *cells(lambda r: f"{column(r, 'coverage').mean():.1%}")],
        ["coverage within 85% to 99.5%", *cells(lambda r: str(np.sum(abs(column(r, "coverage") - 0.9225) <= 0.0725)))],
    ]
    print_table(["RMSE, coverage, CPU time", *found], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recipes", nargs="+")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--short", action="store_const", const=list(SHORT), dest="problems")
    options, results = parser.parse_args(), Results("development")
    keys = [{"recipe": each, "source": revisions.source_hash(each.partition(":")[0])} for each in options.recipes]
    for problem in options.problems:
        for key in keys:
            results.once(run, **key, problem=problem)
    found = {key["recipe"]: [results.rows(**key, problem=name)[0] for name in options.problems] for key in keys}
    table(found, options.problems)


if __name__ == "__main__":
    main()
