"""Compares the constants of the recipe's rule on the development problems, without fitting again for each.

python benchmarks/stacking.py FOLDER [--problems NAME ...]

It keeps each candidate's errors on the held-out blocks and on the problem's test part in the folder, and then stacks
those under other constants. The candidates are not trained on to all of the data, so only the ratios carry over.
"""

import argparse
import pickle
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
from common import cpu_seconds, print_table
from problems import PROBLEMS, TUNING


def pool(name: str) -> dict:
    """Every candidate's family, start, round, and errors."""
    from keras_drgp.common import records
    from keras_drgp.common.settings import Settings
    from keras_drgp.identify.series import Series
    from keras_drgp.recipes import auto, fitting, holdout

    u, y, u_test, y_test, window = PROBLEMS[name]()
    job, units, _ = fitting.task(Settings(), records.pairs(u, y))
    u_test, y_test = (u_test - units[0]) / units[1], (y_test - units[2]) / units[3]
    began, rounds, seconds = cpu_seconds(), [], []
    with job.running():
        search = auto.Search(job)
        for number in range(-1, auto.ROUNDS):
            search.compete(number) if number >= 0 else search.fit_linear()
            rounds += [number] * (len(search.pool) - len(rounds))
            seconds.append(cpu_seconds() - began)
        known, given = search.holdout.data, np.where(np.arange(len(y_test))[:, None] < window, y_test, np.nan)
        last = known.records[-1]
        whole = Series.join([np.vstack([known.u[last], u_test])], [np.vstack([known.y[last], given])])

        def test_errors(member) -> np.ndarray:
            member = type(member)(
                member.arch, member.values | {"first_states": member.values["first_states"][-1:]}, "", []
            )
            mean = holdout.filtered(member, whole, whole.y).mean[-len(y_test) :, 0, 0]
            return np.float32(np.clip(np.nan_to_num(mean, nan=10) - y_test, -10, 10)[window:])

        found = [
            {"family": e.family, "number": e.member.number, "text": e.member.text, "round": number, "held": e.errors}
            | {"test": test_errors(e.member)}
            for e, number in zip(search.pool, rounds, strict=False)
        ]
    return {"pool": found, "seconds": seconds}


def stacked_error(candidates: list[dict], most: int = 6) -> float:
    from keras_drgp.recipes.families import FAMILIES
    from keras_drgp.select import stacking

    ranked = sorted(candidates, key=lambda each: -stacking.score(each["held"]))
    best = list({(each["family"], each["number"]): each for each in ranked}.values())
    shares = stacking.shares(
        np.stack([each["held"] for each in best]), np.array([FAMILIES[each["family"]].log_prior for each in best]), most
    )
    return float(np.sqrt(np.mean(np.square(np.tensordot(shares, np.stack([each["test"] for each in best]), 1)))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=TUNING)
    options, pools = parser.parse_args(), []
    options.folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    for name in options.problems:
        if not (path := options.folder / f"{name.replace('/', '-')}.pickle").exists():
            path.write_bytes(pickle.dumps(found := pool(name)))
            print(name, np.round(found["seconds"]), f"{stacked_error(found['pool']):.4g}", flush=True)
        pools.append(pickle.loads(path.read_bytes())["pool"])
    usual = np.array([stacked_error(each) for each in pools])

    def row(title: str, errors: list[float]) -> list[str]:
        ratios = np.array(errors) / usual
        return [title, f"{np.exp(np.log(ratios).mean()):.3f}", f"{ratios.min():.2f}–{ratios.max():.2f}"]

    rows = [row(f"at most {most} members", [stacked_error(each, most) for each in pools]) for most in (1, 3, 10)]
    for family in ("state_space", "modal", "lag"):
        rows.append(row(f"without {family}", [stacked_error([c for c in x if c["family"] != family]) for x in pools]))
    changes = [("stacking.SHARPNESS", x) for x in (1, 4, 16)] + [("stacking.GROWTH", x) for x in (0, 0.5, 1)]
    changes += [(f"families.{name}Family.log_prior", x) for name in ("StateSpace", "Modal") for x in (0, -2)]
    for name, value in changes:
        with mock.patch(f"keras_drgp.recipes.{name}", value):
            rows.append(row(f"{name} = {value}", list(map(stacked_error, pools))))
    print_table(["RMSE over the default's", "geometric mean", "range"], rows)


if __name__ == "__main__":
    main()
