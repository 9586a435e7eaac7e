"""What `update` does to the default fits of the development records, which development.py keeps.

python benchmarks/development.py tree --more; python benchmarks/updates.py [--calls 24 500] [--seeds 0]

A model takes in the first half of a test part, and simulates the second. It does so in calls of several lengths on
the record as it is, and in one call after a change of the output's gain or offset.
"""

import argparse
import warnings

import numpy as np
import revisions
from common import Results, cpu_seconds, fitted_path, print_table
from development import SEEDS, geometric_mean
from problems import MORE

CALLS = (1, 24, 500)  # rows in each
MOST_ROWS = 1000  # that are taken in, from the end of the first half
MOST_CALLS = 12  # of one length, since each takes a second or so. Any rows that are left go in one more
CHANGES = {"gain": (1.5, 0.0), "offset": (1.0, 0.5)}  # in deviations, about the training mean


class Halves:
    """A record's test part, divided into rows to take in and rows to score on."""

    def __init__(self, problem: str, gain: float = 1.0, offset: float = 0.0) -> None:
        u_train, y_train, u, y, window = MORE[problem]()
        centre, self.scale = np.nanmean(y_train, 0), np.nanstd(y_train, 0)
        before = 0 if window else len(u_train)  # a test part without a window goes on from the training part
        self.u, self.y = np.vstack([u_train[:before], u]), np.vstack([y_train[:before], y])
        self.stop = before + window + (len(u) - window) // 2
        self.first = max(before + window, self.stop - MOST_ROWS)
        self.y[self.first :] = centre + gain * (self.y[self.first :] - centre) + offset * self.scale

    def history(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        return self.u[max(row - 200, 0) : row], self.y[max(row - 200, 0) : row]

    def take_in(self, model, length: int) -> int:
        """Returns how many measurements were left out."""
        start, left_out = {"history": self.history(self.first)}, 0
        edges = [*range(self.first, self.stop, length)[: MOST_CALLS + 1], self.stop]
        for rows in map(slice, edges, edges[1:]):
            update = model.update(self.u[rows], self.y[rows], **start)
            start, left_out = {"state": update.state}, left_out + int(update.left_out.sum())
        return left_out

    def scores(self, model) -> tuple[float, float]:
        """The RMSE in deviations and the coverage, on the second half."""
        history = self.u[self.first : self.stop], self.y[self.first : self.stop]
        result, y = model.simulate(self.u[self.stop :], history=history), self.y[self.stop :]
        return float(np.sqrt(np.nanmean(np.square(result.errors(y) / self.scale)))), result.score(y).coverage


def measure(problem: str, seed: int, case: str, source: str) -> dict:
    """The case is one of `CHANGES`, or the rows in a call."""
    import keras

    import keras_drgp  # noqa: F401

    halves = Halves(problem, *CHANGES.get(case, ()))
    model = keras.saving.load_model(fitted_path(problem, seed))
    before, began = halves.scores(model), cpu_seconds()
    try:
        left_out = halves.take_in(model, MOST_ROWS if case in CHANGES else int(case))
    except ValueError as refusal:
        return {"before": before, "after": halves.scores(model), "refused": str(refusal)[:120]}
    seconds = cpu_seconds() - began
    return {"before": before, "after": halves.scores(model), "left_out": left_out, "seconds": seconds}


def table(results: Results, source: str, calls: list[str]) -> None:
    def ratio(problem: str, case: str) -> float:
        rows = results.rows(source=source, problem=problem, case=case)
        return float(np.median([row["after"][0] / row["before"][0] for row in rows]))

    def recovered(problem: str, case: str) -> float:
        """The share of what the change added to the RMSE. It is NaN if the change added under a tenth."""
        shares = []
        for row in results.rows(source=source, problem=problem, case=case):
            unchanged = results.rows(source=source, problem=problem, seed=row["seed"], case=calls[-1])[0]["before"][0]
            stale, right = row["before"][0], CHANGES[case][0] * unchanged
            if stale > 1.1 * right:
                shares.append((stale - row["after"][0]) / (stale - right))
        return float(np.median(shares)) if shares else np.nan

    def coverage(problem: str) -> str:
        rows = results.rows(source=source, problem=problem, case=calls[-1])
        return " to ".join(f"{np.median([row[when][1] for row in rows]):.0%}" for when in ("before", "after"))

    ratios = np.array([[ratio(problem, case) for case in calls] for problem in MORE])
    shares = np.array([[recovered(problem, case) for case in CHANGES] for problem in MORE])
    rows = [
        [problem.removeprefix("more/"), *(f"{x:.2f}".replace("nan", "–") for x in (*own, *back)), coverage(problem)]
        for problem, own, back in zip(MORE, ratios, shares, strict=True)
    ]
    rows.append(["geometric mean", *(f"{geometric_mean(each):.2f}" for each in ratios.T), "", "", ""])
    titles = [*(f"in calls of {case}" for case in calls), *(f"recovered: {case}" for case in CHANGES), "coverage"]
    print_table(["RMSE after over before", *titles], rows)
    print(f"At least half recovered: {np.sum(shares >= 0.5)} of {np.sum(~np.isnan(shares))}.")
    for row in results.rows(source=source):
        if "refused" in row:
            print(f"Refused on {row['problem']}, seed {row['seed']}, case {row['case']}: {row['refused']}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calls", nargs="+", default=list(map(str, CALLS)), metavar="ROWS")
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    options, results = parser.parse_args(), Results("updates")
    warnings.simplefilter("ignore")
    source = revisions.source_hash(revisions.TREE, "models")
    for seed in options.seeds:
        for problem in MORE:
            for case in (*options.calls, *CHANGES):
                results.once(measure, problem=problem, seed=seed, case=case, source=source)
    table(results, source, options.calls)


if __name__ == "__main__":
    main()
