"""Compares recipes on the development problems, which is where every default is chosen.

python benchmarks/development.py 84fc59c tree "tree:family='lag'" [--short | --more | --real | --problems NAME ...]

A recipe is a commit or "tree", with any arguments of `DRGP` after a colon. One in capitals sets that constant of
`keras_drgp.recipes`, `select`, `training` or the limits, as in "tree:FIRST_MARGIN=2". Figures are medians over
`--seeds`, and ratios are to the first recipe. The tree's default fits are kept in benchmarks/fitted, for the
other benchmarks. `--records` scores the 13 benchmark records, and `--real` those and `--more`: choose nothing by
the 13.
"""

import argparse
import os
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import revisions
from common import FITTED, Results, cpu_seconds, fitted_path, print_table
from problems import DRAWS, EARLY, MAIN, MORE, PROBLEMS, RECORDS, SHORT, Problem

SEEDS = (0, 1, 2)
GROUPS = {"short": SHORT, "draws": DRAWS, "early": EARLY, "more": MORE, "records": RECORDS}
GROUPS |= {"real": MORE | RECORDS, "all": PROBLEMS}
HORIZON = 24  # steps of the backtest on the records of `MORE`
_BACKTESTED = 3000  # samples at the start of a test part
_DRIFT = "mostly a slow drift"  # in the warning of it
Runs = dict[str, list[dict]]  # for each problem, a row for each seed


def backtest_scores(model, problem: Problem, scale: np.ndarray) -> dict:
    """The RMSE of the filter's forecasts, one step and `HORIZON` steps ahead."""
    u, y, window = problem.u_test[:_BACKTESTED], problem.y_test[:_BACKTESTED], problem.window
    history = (u[:window], y[:window]) if window else (problem.u_train[-500:], problem.y_train[-500:])
    backtest = model.backtest(u[window:], y[window:], HORIZON, history=history)
    rmse = np.sqrt(np.nanmean(np.square((backtest.mean - backtest.measured) / scale), (0, 2)))
    return {"one_step": float(rmse[0]), "ahead": float(rmse[-1])}


def fit_and_score(settings: dict, name: str, problem: Problem, keep: bool, time_limit: float | None = None) -> dict:
    """Scores in standard deviations of each training output, and the warnings that the user would have seen."""
    import keras_drgp as kd

    u_train, y_train, u, y, window = problem
    limit = {} if time_limit is None else {"time_limit": time_limit}  # the oldest releases have no such argument
    began, scale, model = cpu_seconds(), np.nanstd(y_train, 0), kd.DRGP(**settings)
    clock = time.monotonic()  # after the imports, as the limit counts
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", UserWarning)
        model.fit(u_train, y_train, verbose=0, **limit)
        seconds, took = cpu_seconds() - began, time.monotonic() - clock
        simulation = model.simulate(u[window:], history=(u[:window], y[:window]) if window else None)
    if keep:
        model.save(fitted_path(name, settings["seed"]))
    scores, errors = simulation.score(y[window:])._asdict(), simulation.errors(y[window:]) / scale
    measured = ~np.isnan(errors)
    scores["rmse"] = float(np.sqrt(np.mean(np.square(errors[measured]))))
    scores["nlpd"] -= float(np.mean((np.log(scale) * measured)[measured]))
    scores["deviation"] = float(np.sqrt(np.mean((simulation.variance / scale**2)[measured])))
    if name in MORE and hasattr(model, "backtest"):
        with warnings.catch_warnings(action="ignore"):
            scores |= backtest_scores(model, problem, scale)
    if limit:
        members = zip(model.report.members, model.report.shares, strict=True)
        scores["share with a GP"] = sum(share for text, share in members if not text.startswith("linear"))
        scores["took"] = took
    warned = [str(each.message)[:90] for each in said if each.category is UserWarning]
    return scores | {"seconds": seconds, "warnings": warned}


def run_on_core(core: int, key: dict, tasks: list[tuple[int, str]], problems: dict[str, Problem]) -> None:
    """Fit each (seed, problem) in this process, so that the fits share their traced graphs."""
    os.sched_setaffinity(0, {core})
    import keras_drgp.recipes.fitting  # noqa: F401

    settings = eval(f"dict({key['recipe'].partition(':')[2]})")
    folders = ("keras_drgp.recipes.", "keras_drgp.select.", "keras_drgp.training.", "keras_drgp.common.limits")
    modules = [module for name, module in sys.modules.items() if name.startswith(folders)]
    for constant in list(filter(str.isupper, settings)):
        (owner,) = (module for module in modules if hasattr(module, constant))
        setattr(owner, constant, settings.pop(constant))
    FITTED.mkdir(exist_ok=True)

    def run(recipe: str, source: str, problem: str, seed: int) -> dict:
        return fit_and_score(settings | {"seed": seed}, problem, problems[problem], recipe == revisions.TREE)

    for seed, name in tasks:
        Results("development").once(run, **key, problem=name, seed=seed)


def runs(recipe: str, names: list[str], seeds=SEEDS, only_finished: bool = False) -> Runs:
    """A recipe's results. Those that are missing are made first, on every core that this process may use."""
    revision, results = recipe.partition(":")[0], Results("development")
    further = ["limits.py"] if "limits=" in recipe else []
    key = {"recipe": recipe, "source": revisions.source_hash(revision, *further)}
    done = {(row["seed"], row["problem"]) for row in results.rows(**key)}
    tasks = [(seed, name) for seed in seeds for name in names if (seed, name) not in done]
    if tasks and not only_finished:
        problems, cores = {name: PROBLEMS[name]() for name in names}, sorted(os.sched_getaffinity(0))[: len(tasks)]

        def work(place: int) -> None:
            revisions.call(revision, run_on_core, cores[place], key, tasks[place :: len(cores)], problems)

        with ThreadPoolExecutor(len(cores)) as pool:
            list(pool.map(work, range(len(cores))))
    rows = [row for row in results.rows(**key) if row["seed"] in seeds]
    return {name: own for name in names if (own := [row for row in rows if row["problem"] == name])}


def medians(found: Runs, field: str) -> np.ndarray:
    """For each problem, a figure's median over the seeds."""
    return np.array([np.median([row[field] for row in rows]) for rows in found.values()])


def geometric_mean(ratios: np.ndarray) -> float:
    return float(np.exp(np.log(ratios).mean()))


def _has(found: Runs, field: str) -> bool:
    """The runs of the older releases lack some fields."""
    return all(field in row for rows in found.values() for row in rows)


def _honesty(own: Runs) -> dict[str, str]:
    """How the deviations compare with the errors, and whether the warnings come where they should."""
    width = medians(own, "deviation") / medians(own, "rmse")
    rows = [row for each in own.values() for row in each]
    warned = [row["coverage"] for row in rows if any(_DRIFT in each for each in row["warnings"])]
    silent = [row for row in rows if row["coverage"] < 0.7 and not row["warnings"]]
    return {
        "deviation within a factor of 1.5 of the RMSE": f"{np.sum(np.abs(np.log(width)) <= np.log(1.5))} of {len(own)}",
        "deviation over the RMSE, least and most": f"{width.min():.2f}, {width.max():.2f}",
        "fits with a coverage under 70% and no warning": f"{len(silent)} of {len(rows)}",
        "fits that warn of drift, and of those covered at 99%": f"{len(warned)}, {np.sum(np.array(warned) >= 0.99)}",
    }


def summary(own: Runs, first: Runs) -> dict[str, str]:
    """A recipe's figures over all problems, beside those of the first recipe."""
    figures = {
        f"{title}, geometric mean of ratios": f"{geometric_mean(medians(own, field) / medians(first, field)):.3f}"
        for title, field in (("RMSE", "rmse"), ("CPU time", "seconds"))
    }
    new, old = ({name: rows for name, rows in each.items() if name in MORE} for each in (own, first))
    if new and _has(new, "one_step") and _has(old, "one_step"):
        for title, field in (("one step", "one_step"), (f"{HORIZON} steps", "ahead")):
            ratios = medians(new, field) / medians(old, field)
            figures[f"RMSE of the filter at {title}, likewise"] = f"{geometric_mean(ratios):.3f}"
    coverage = medians(own, "coverage")
    figures["median NLPD"] = f"{np.median(medians(own, 'nlpd')):.2f}"
    figures["mean NLPD"] = f"{np.mean(medians(own, 'nlpd')):.2f}"
    figures["coverage within 85% to 99.5%"] = f"{np.sum((coverage >= 0.85) & (coverage <= 0.995))} of {len(own)}"
    if _has(own, "deviation"):
        figures |= _honesty(own)
    return figures


def table(found: dict[str, Runs]) -> None:
    """On the problems that every recipe has results for."""
    names = [name for name in next(iter(found.values())) if all(name in own for own in found.values())]
    if not names:
        raise SystemExit("No problem has been run under every one of these recipes.")
    columns = [{name: own[name] for name in names} for own in found.values()]
    figures = [zip(*(medians(own, x) for x in ("rmse", "nlpd", "coverage")), strict=True) for own in columns]
    cells = [["{:.3g}, {:.2f}, {:.0%}".format(*each) for each in own] for own in figures]
    summaries = [summary(own, columns[0]) for own in columns]
    rows = [list(row) for row in zip(names, *cells, strict=True)]
    rows += [[title, *(each.get(title, "–") for each in summaries)] for title in summaries[0]]
    print_table(["RMSE / deviation, NLPD, coverage", *found], rows)


def add_choices(parser: argparse.ArgumentParser, problems) -> None:
    """The flags that choose problems and seeds."""
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(problems), metavar="NAME")
    for name, some in GROUPS.items():
        parser.add_argument(f"--{name}", action="store_const", const=list(some), dest="problems")
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    parser.add_argument("--table", action="store_true", help="only print what has been run")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recipes", nargs="+")
    add_choices(parser, MAIN)
    options = parser.parse_args()
    table({recipe: runs(recipe, options.problems, options.seeds, options.table) for recipe in options.recipes})


if __name__ == "__main__":
    main()
