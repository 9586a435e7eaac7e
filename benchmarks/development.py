"""Compares recipes on the development problems, which is where every default is chosen.

python benchmarks/development.py b0e4a7b tree "tree:family='lag'" [--short] [--problems NAME ...]

A recipe is a commit or "tree", with any arguments of `DRGP` after a colon. Ratios are to the first recipe.
"""

import argparse
import warnings

import numpy as np
import revisions
from common import Results, print_table
from problems import PROBLEMS, SHORT


def fit_and_score(settings: dict, u_train, y_train, u, y, window: int) -> dict:
    """Scores in standard deviations of each training output."""
    import keras_drgp as kd

    model = kd.DRGP(**settings)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model.fit(u_train, y_train, verbose=0)
    scale = y_train.std(0)
    found = model.simulate(u[window:], history=(u[:window], y[:window]) if window else None)
    scores = kd.Simulation(found.mean / scale, found.variance / scale**2).score(y[window:] / scale)
    return scores._asdict()


def run_all(key: dict, problems: dict[str, tuple]) -> None:
    """In the recipe's own process, so that the problems share their traced graphs."""
    settings = eval(f"dict({key['recipe'].partition(':')[2]})")
    for name, arrays in problems.items():
        Results("development").once(lambda arrays=arrays, **_: fit_and_score(settings, *arrays), **key, problem=name)


def table(found: dict[str, list[dict]], problems: list[str]) -> None:
    def column(recipe: str, field: str) -> np.ndarray:
        return np.array([row[field] for row in found[recipe]])

    def cells(text) -> list[str]:
        return [text(recipe) for recipe in found]

    def ratio(recipe: str, field: str) -> str:
        return f"{np.exp(np.log(column(recipe, field) / column(next(iter(found)), field)).mean()):.3f}"

    rows = [
        [name, *("{rmse:.3g}, {coverage:.0%}".format(**each[i]) for each in found.values())]
        for i, name in enumerate(problems)
    ]
    rows += [
        ["RMSE, geometric mean of ratios", *cells(lambda r: ratio(r, "rmse"))],
        ["median NLPD", *cells(lambda r: f"{np.median(column(r, 'nlpd')):.2f}")],
        ["mean coverage", *cells(lambda r: f"{column(r, 'coverage').mean():.1%}")],
        ["coverage within 85% to 99.5%", *cells(lambda r: str(np.sum(abs(column(r, "coverage") - 0.9225) <= 0.0725)))],
    ]
    print_table(["RMSE / deviation, coverage", *found], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recipes", nargs="+")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--short", action="store_const", const=list(SHORT), dest="problems")
    options, results = parser.parse_args(), Results("development")
    keys = [{"recipe": each, "source": revisions.source_hash(each.partition(":")[0])} for each in options.recipes]
    for key in keys:
        if left := {
            name: tuple(PROBLEMS[name]()) for name in options.problems if not results.rows(**key, problem=name)
        }:
            revisions.call(key["recipe"].partition(":")[0], run_all, key, left)
    found = {key["recipe"]: [results.rows(**key, problem=name)[0] for name in options.problems] for key in keys}
    table(found, options.problems)


if __name__ == "__main__":
    main()
