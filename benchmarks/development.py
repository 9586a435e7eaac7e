"""Compares recipes on the development problems, which is where every default is chosen.

python benchmarks/development.py b0e4a7b tree "tree:family='lag'" [--short | --repeats] [--problems NAME ...]

A recipe is a commit or "tree", with any arguments of `DRGP` after a colon. One in capitals sets that constant of
`keras_drgp.recipes`, as in "tree:family='linear', _ARX_NEAR=0". Ratios are to the first recipe. With --calibration, the
last recipe's errors are scored again under other constants of the calibration.
"""

import argparse
import itertools
import sys
import warnings
from unittest import mock

import numpy as np
import revisions
from common import Results, cpu_seconds, print_table
from problems import MAIN, PROBLEMS, REPEATS, SHORT

CALIBRATIONS = {"_USUAL": (1.0, 2.0), "_OPTIMISM": (1.0, 1.3), "_WEAK_EVIDENCE": (15, 40), "_LUCK": (0.25, 0.5)}


def fitted(settings: dict, u, y) -> tuple:
    """The model, and for each of the `CALIBRATIONS` the outputs' factors over those that it has."""
    import keras_drgp as kd

    model, rule = kd.DRGP(**settings), sys.modules.get("keras_drgp.recipes.calibration")
    if not hasattr(rule, "_LUCK"):
        model.fit(u, y, verbose=0)
        return model, []
    with mock.patch.object(rule, "factor", wraps=rule.factor) as spy:
        model.fit(u, y, verbose=0)
    calls = [each.args for each in spy.call_args_list[: y.shape[1]]]

    def factors(*values: float) -> np.ndarray:
        constants = dict(zip(CALIBRATIONS, values, strict=True))
        with mock.patch.multiple(rule, **constants, _USUAL_OF_FEW=constants["_USUAL"]):
            return np.array([rule.factor(*each) for each in calls])

    own = np.array([rule.factor(*each) for each in calls])
    return model, [factors(*each) / own for each in itertools.product(*CALIBRATIONS.values())]


def fit_and_score(settings: dict, u_train, y_train, u, y, window: int) -> dict:
    """Scores in standard deviations of each training output."""
    import keras_drgp as kd

    began, scale = cpu_seconds(), np.nanstd(y_train, 0)
    model, others = fitted(settings, u_train, y_train)
    seconds = cpu_seconds() - began
    found = model.simulate(u[window:], history=(u[:window], y[:window]) if window else None)
    own, *others = (
        kd.Simulation(found.mean / scale, each * found.variance / scale**2).score(y[window:] / scale)
        for each in (1.0, *others)
    )
    return own._asdict() | {"seconds": seconds, "others": [[round(e.nlpd, 3), round(e.coverage, 3)] for e in others]}


def run_all(key: dict, problems: dict[str, tuple]) -> None:
    """In the recipe's own process, so that the problems share their traced graphs."""
    import keras_drgp as kd

    warnings.simplefilter("ignore")
    settings = eval(f"dict({key['recipe'].partition(':')[2]})")
    modules = [module for name, module in sys.modules.items() if name.startswith(f"{kd.__name__}.recipes.")]
    for name in list(filter(str.isupper, settings)):
        (owner,) = (module for module in modules if hasattr(module, name))
        setattr(owner, name, settings.pop(name))
    for name, arrays in problems.items():
        Results("development").once(lambda arrays=arrays, **_: fit_and_score(settings, *arrays), **key, problem=name)


def in_range(coverage: np.ndarray) -> str:
    return str(np.sum((coverage >= 0.85) & (coverage <= 0.995)))


def calibration_table(rows: list[dict]) -> None:
    found = zip(
        itertools.product(*CALIBRATIONS.values()), np.transpose([r["others"] for r in rows], (1, 2, 0)), strict=True
    )
    cells = [[*map(str, k), f"{np.minimum(nlpd, 3).mean():.3f}", in_range(covered)] for k, (nlpd, covered) in found]
    print_table([*CALIBRATIONS, "mean NLPD, each at most 3", "coverage within 85% to 99.5%"], cells)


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
        ["coverage within 85% to 99.5%", *cells(lambda r: in_range(column(r, "coverage")))],
    ]
    print_table(["RMSE / deviation, coverage", *found], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recipes", nargs="+")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(MAIN))
    parser.add_argument("--short", action="store_const", const=list(SHORT), dest="problems")
    parser.add_argument("--repeats", action="store_const", const=list(REPEATS), dest="problems")
    parser.add_argument("--calibration", action="store_true")
    options, results = parser.parse_args(), Results("development")
    keys = [{"recipe": each, "source": revisions.source_hash(each.partition(":")[0])} for each in options.recipes]
    for key in keys:
        if left := {
            name: tuple(PROBLEMS[name]()) for name in options.problems if not results.rows(**key, problem=name)
        }:
            revisions.call(key["recipe"].partition(":")[0], run_all, key, left)
    found = {key["recipe"]: [results.rows(**key, problem=name)[0] for name in options.problems] for key in keys}
    table(found, options.problems)
    if options.calibration:
        calibration_table(found[options.recipes[-1]])


if __name__ == "__main__":
    main()
