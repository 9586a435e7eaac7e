"""Backtests, novelty and drift on the development records' test parts, with the fits that development.py kept.

python benchmarks/development.py tree --more; python benchmarks/service.py
"""

import warnings

import numpy as np
import revisions
from common import Results, cpu_seconds, fitted_path, print_table
from problems import MORE

HORIZONS = (1, 6, 24)
FAULTS = {  # on outputs in deviations from their training mean
    "gain": lambda y: 1.5 * y,
    "offset": lambda y: y + 0.5,
    "stuck": lambda y: 0 * y + y[0],
}


def measure(problem: str) -> dict:
    import keras

    import keras_drgp  # noqa: F401

    (u_train, y_train, u, y, window), found = MORE[problem](), {}
    centre, scale = y_train.mean(0), y_train.std(0)
    past, u, y = (u[:window], y[:window]) if window else (u_train[-200:], y_train[-200:]), u[window:], y[window:]
    model, half = keras.saving.load_model(fitted_path(problem)), len(u) // 2

    def changed(fault: str, part: np.ndarray) -> np.ndarray:
        return centre + scale * FAULTS[fault]((part - centre) / scale)

    began = cpu_seconds()
    backtest = model.backtest(u[:1023], y[:1023], 24, history=past)
    found |= {"origins": len(backtest.origins), "backtest_seconds": cpu_seconds() - began}
    scores = model.backtest(u, y, 24, history=past, stride=len(u) // 1000 + 1).scores().groupby("horizon").mean()
    found |= {f"coverage_{step}": float(scores["coverage"][step]) for step in HORIZONS}

    free = model.simulate(u, history=past)
    new, squares = free.novelty > 1, np.square(free.errors(y) / scale)
    found |= {"new": float(new.mean()), "new_ratio": None}
    if 0.005 < new.mean() < 1:
        found["new_ratio"] = float(np.sqrt(squares[new].mean() / squares[~new].mean()))

    before = model.filter(u[:half], y[:half], history=past)
    alarms = [
        model.filter(u[half:], x, state=before.state).drift.max(1) > 1
        for x in (y[half:], *(changed(fault, y[half:]) for fault in FAULTS))
    ]
    found["false_alarms"] = float(np.mean(np.r_[before.drift.max(1) > 1, alarms[0]]))
    for fault, raised in zip(FAULTS, alarms[1:], strict=True):
        found[fault] = int(np.argmax(raised & ~alarms[0])) + 1 if np.any(raised & ~alarms[0]) else None

    return found


def main() -> None:
    warnings.simplefilter("ignore")
    results, source = Results("service"), revisions.source_hash(revisions.TREE)
    for problem in MORE:
        results.once(lambda problem, source: measure(problem), problem=problem, source=source)
    rows = results.rows(source=source)

    def cells(row: dict) -> list[str]:
        return [
            row["problem"].removeprefix("more/"),
            ", ".join(f"{row[f'coverage_{step}']:.0%}" for step in HORIZONS),
            f"{row['backtest_seconds']:.1f} ({row['origins']:,})",
            f"{row['new']:.0%}" + (f" ({row['new_ratio']:.1f})" if row["new_ratio"] else ""),
            f"{row['false_alarms']:.1%}",
            ", ".join(str(row[fault] or "–") for fault in FAULTS),
        ]

    header = ["record", "coverage at 1, 6, 24", "backtest, s (origins)", "new steps (their error)", "drift above 1"]
    header += ["delay: gain, offset, stuck"]
    print_table(header, list(map(cells, rows)))
    held = sum(all(0.85 <= row[f"coverage_{step}"] <= 0.99 for step in HORIZONS) for row in rows)
    print(f"Within 85% to 99% at every horizon: {held} of {len(rows)}.")


if __name__ == "__main__":
    main()
