"""What the default fit gives under a time limit, beside the fits without one that development.py has scored.

python benchmarks/deadline.py [--seconds 5] [--problems NAME ...]

Each fit has a fresh process and all cores. The limit is by the clock, so run nothing else.
"""

import argparse
import time
import warnings

import development
import numpy as np
import revisions
from common import print_table
from problems import MORE, PROBLEMS, Problem


def measure(problem: Problem, seconds: float) -> dict:
    """The time that the fit took, the share of its members that have a GP, and its scores in deviations."""
    import keras_drgp as kd

    u_train, y_train, u, y, window = problem
    model, began = kd.DRGP(), time.monotonic()
    with warnings.catch_warnings(action="ignore"):
        model.fit(u_train, y_train, verbose=0, time_limit=seconds)
        took = time.monotonic() - began
        simulation = model.simulate(u[window:], history=(u[:window], y[:window]) if window else None)
    members = zip(model.report.members, model.report.shares, strict=True)
    errors = simulation.errors(y[window:]) / np.nanstd(y_train, 0)
    return {
        "took": took,
        "share": sum(share for text, share in members if not text.startswith("linear")),
        "rmse": float(np.sqrt(np.nanmean(np.square(errors)))),
        "coverage": float(simulation.score(y[window:]).coverage),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=5.0)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=[*MORE, "test/tclab"], metavar="NAME")
    options, rows, ratios = parser.parse_args(), [], []
    for name, (unlimited,) in development.runs(revisions.TREE, options.problems, [0]).items():
        found = revisions.call(revisions.TREE, measure, PROBLEMS[name](), options.seconds)
        ratios.append(found["rmse"] / unlimited["rmse"])
        figures = f"{found['took']:.1f}", f"{found['share']:.0%}", f"{ratios[-1]:.2f}", f"{found['coverage']:.0%}"
        rows.append([name, *figures])
    rows.append(["geometric mean", "", "", f"{development.geometric_mean(np.array(ratios)):.2f}", ""])
    print_table(["problem", "seconds", "share with a GP", "RMSE over that without a limit", "coverage"], rows)


if __name__ == "__main__":
    main()
