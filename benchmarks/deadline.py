"""What the default fit gives under a time limit, beside the fits without one that development.py has scored.

python benchmarks/deadline.py [tree] [84fc59c] [--seconds 5] [--problems NAME ...]

The revisions take turns, in fresh processes with all cores. The limit is by the clock, so run nothing else.
"""

import argparse

import development
import numpy as np
import revisions
from common import print_table
from problems import MORE, PROBLEMS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revisions", nargs="*", default=[revisions.TREE, revisions.RELEASE])
    parser.add_argument("--seconds", type=float, default=5.0)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=[*MORE, "test/tclab"], metavar="NAME")
    options, rows = parser.parse_args(), []
    ratios = {revision: [] for revision in options.revisions}
    for name, (unlimited,) in development.runs(revisions.TREE, options.problems, [0]).items():
        for revision, own in ratios.items():
            found = revisions.call(
                revision, development.fit_and_score, {}, name, PROBLEMS[name](), False, options.seconds
            )
            own.append(found["rmse"] / unlimited["rmse"])
            figures = f"{found['took']:.1f}", f"{found['share with a GP']:.0%}", f"{own[-1]:.2f}"
            rows.append([name, revision, *figures, f"{found['coverage']:.0%}", str(len(found["warnings"]))])
    for revision, own in ratios.items():
        rows.append(["geometric mean", revision, "", "", f"{development.geometric_mean(np.array(own)):.2f}", "", ""])
    titles = "seconds", "share with a GP", "RMSE over the tree's without a limit", "coverage", "warnings"
    print_table(["problem", "revision", *titles], rows)


if __name__ == "__main__":
    main()
