"""The paper's two studies, error against horizon and against depth, for SS under the paper's recipe.

python benchmarks/studies.py
"""

from pathlib import Path

import numpy as np
from common import SIZES, Results
from matplotlib.figure import Figure

RECORDS = ("drive", "dryer", "actuator")
STUDIES = {"horizon": (2, 5, 10, 15), "hidden_layers": (1, 2, 3)}
SEEDS = 3


def run(record: str, hidden_layers: int, horizon: int, seed: int) -> dict:
    import keras_drgp as kd

    data = kd.datasets.load(record)
    model = kd.DRGP(hidden_layers, horizon, SIZES[record][2], seed=seed, recipe="paper")
    model.fit(data.u_train, data.y_train, verbose=0)
    return {"rmse": model.simulate(data.u_test).score(data.y_test).rmse}


def main() -> None:
    results, figure = Results("studies"), Figure(figsize=(10, 5), layout="constrained")
    for axes, (setting, values) in zip(figure.subplots(2, len(RECORDS)), STUDIES.items(), strict=True):
        for ax, record in zip(axes, RECORDS, strict=True):
            found = []
            for value in values:
                key = {"record": record, "hidden_layers": 2, "horizon": 10, setting: value}
                for seed in range(SEEDS):
                    results.once(run, **key, seed=seed)
                found.append([row["rmse"] for row in results.rows(**key)])
            ax.plot(values, found, ".", color="0.6")
            ax.plot(values, np.median(found, 1), "o-")
            ax.set(
                title=record,
                xlabel=setting.replace("_", " "),
                ylabel="test RMSE",
                xticks=values,
                ylim=(0, 1.1 * np.max(found)),
            )
    figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "studies.png", dpi=90)


if __name__ == "__main__":
    main()
