"""The default fit on every record and development problem, beside the best figures that have been committed.

python benchmarks/scoreboard.py [--short | --problems NAME ...] [--table] [--record] [--recipe 84fc59c]

It fails if a median RMSE over three seeds is 1.25 times the committed one. A run that is stopped goes on where it was.
`--record` commits the figures of each problem whose RMSE is lower, or which has none yet, so no RMSE ever moves up.
The test parts of the 13 benchmark records are guards here: choose nothing by them.
"""

import argparse
import json

import development
import numpy as np
import revisions
from common import RESULTS, print_table
from problems import GUARDED

COMMITTED = RESULTS / "scoreboard.json"
SLIP = 1.25  # times the committed RMSE
FIELDS = ("rmse", "nlpd", "coverage")
Board = dict[str, dict[str, float]]  # each problem's median figures


def board(runs: development.Runs) -> Board:
    """Of the problems that have been run with every seed."""
    complete = {name: rows for name, rows in runs.items() if len(rows) >= len(development.SEEDS)}
    return {name: {x: float(np.median([row[x] for row in rows])) for x in FIELDS} for name, rows in complete.items()}


def slipped(now: Board, committed: Board) -> list[str]:
    """The problems whose RMSE has grown too much, or is not a number."""
    return [name for name in now if name in committed and not now[name]["rmse"] < SLIP * committed[name]["rmse"]]


def lowered(now: Board, committed: Board) -> Board:
    """The committed figures, with those of each problem that is new or has improved."""
    better = {name: own for name, own in now.items() if own["rmse"] < committed.get(name, {"rmse": np.inf})["rmse"]}
    return dict(sorted((committed | better).items()))


def table(now: Board, committed: Board) -> None:
    def cells(figures: dict[str, float] | None) -> list[str]:
        if figures is None:
            return ["–"] * len(FIELDS)
        return [f"{figures['rmse']:.3g}", f"{figures['nlpd']:.2f}", f"{figures['coverage']:.0%}"]

    rows = []
    for name, own in now.items():
        ratio = f"{own['rmse'] / committed[name]['rmse']:.2f}" if name in committed else "–"
        rows.append([name, *cells(own), *cells(committed.get(name)), ratio])
    titles = ["RMSE / deviation", "NLPD", "coverage"]
    print_table(["problem", *titles, *(f"committed {each}" for each in titles), "ratio of the RMSEs"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recipe", default=revisions.TREE)
    parser.add_argument("--record", action="store_true", help="commit the figures that have improved")
    development.add_choices(parser, GUARDED)
    options = parser.parse_args()
    now = board(development.runs(options.recipe, options.problems, options.seeds, options.table))
    committed = json.loads(COMMITTED.read_text()) if COMMITTED.exists() else {}
    table(now, committed)
    if options.record:
        lines = [f" {json.dumps(name)}: {json.dumps(own)}" for name, own in lowered(now, committed).items()]
        COMMITTED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    if worse := slipped(now, committed):
        raise SystemExit(f"The median RMSE is {SLIP} times the committed one, or more, on: {', '.join(worse)}.")
    if missing := [name for name in options.problems if name not in now]:
        raise SystemExit(f"{len(missing)} of the {len(options.problems)} problems have not been run with three seeds.")


if __name__ == "__main__":
    main()
