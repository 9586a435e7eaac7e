"""Compares recipes on the development problems, which is where every default is chosen.

python benchmarks/development.py 6700445 tree "tree:family='lag'" [--short | --more | --records | --problems NAME ...]

A recipe is a commit or "tree", with any arguments of `DRGP` after a colon. One in capitals sets that constant of
`keras_drgp.recipes`, as in "tree:FIRST_MARGIN=2". Ratios are to the first recipe. The tree's default fits are kept in
benchmarks/fitted, for service.py. `--records` scores the benchmark records: choose nothing by those.
"""

import argparse
import dataclasses
import sys
import warnings

import numpy as np
import revisions
from common import FITTED, Results, cpu_seconds, fitted_path, print_table
from problems import MAIN, MORE, PROBLEMS, RECORDS, SHORT


def fit_and_score(settings: dict, keep, u_train, y_train, u, y, window: int) -> dict:
    """Scores in standard deviations of each training output, and the warnings that the user would have seen."""
    import keras_drgp as kd

    began, scale, model = cpu_seconds(), np.nanstd(y_train, 0), kd.DRGP(**settings)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", UserWarning)
        model.fit(u_train, y_train, verbose=0)
        seconds = cpu_seconds() - began
        found = model.simulate(u[window:], history=(u[:window], y[:window]) if window else None)
    if keep:
        model.save(keep)
    scaled = dataclasses.replace(found, mean=found.mean / scale, variance=found.variance / scale**2)
    warned = [str(each.message)[:90] for each in said if each.category is UserWarning]
    return scaled.score(y[window:] / scale)._asdict() | {"seconds": seconds, "warnings": warned}


def run_all(key: dict, problems: dict[str, tuple]) -> None:
    """In the recipe's own process, so that the problems share their traced graphs."""
    import keras_drgp as kd

    settings = eval(f"dict({key['recipe'].partition(':')[2]})")
    modules = [module for name, module in sys.modules.items() if name.startswith(f"{kd.__name__}.recipes.")]
    for name in list(filter(str.isupper, settings)):
        (owner,) = (module for module in modules if hasattr(module, name))
        setattr(owner, name, settings.pop(name))
    FITTED.mkdir(exist_ok=True)
    for name, arrays in problems.items():
        keep = key["recipe"] == revisions.TREE and fitted_path(name)
        Results("development").once(lambda x=arrays, to=keep, **_: fit_and_score(settings, to, *x), **key, problem=name)


def in_range(coverage: np.ndarray) -> str:
    return str(np.sum((coverage >= 0.85) & (coverage <= 0.995)))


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
        ["CPU time, likewise", *cells(lambda r: ratio(r, "seconds"))],
        ["median NLPD", *cells(lambda r: f"{np.median(column(r, 'nlpd')):.2f}")],
        ["mean coverage", *cells(lambda r: f"{column(r, 'coverage').mean():.1%}")],
        ["coverage within 85% to 99.5%", *cells(lambda r: in_range(column(r, "coverage")))],
    ]
    print_table(["RMSE / deviation, coverage", *found], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recipes", nargs="+")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(MAIN))
    parser.add_argument("--short", action="store_const", const=list(SHORT), dest="problems")
    parser.add_argument("--more", action="store_const", const=list(MORE), dest="problems")
    parser.add_argument("--records", action="store_const", const=list(RECORDS), dest="problems")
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
