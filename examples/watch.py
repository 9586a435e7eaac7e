"""`keras-drgp watch` on a building's log, day by day. In the fourth week, a sensor reads 1.5 degrees high.

The record is downloaded once, or read from the folder in KERAS_DRGP_DATA. The dates and the fault are made up.
"""

import contextlib
import io
import json
import tempfile

import numpy as np
import pandas as pd

import keras_drgp as kd
from keras_drgp.cli import main

TRAINED, FAULTY = 19, range(24, 28)  # days
MEANINGS = {0: "all is well", 1: "an error", 3: "drift", 4: "novelty", 5: "a baseline is better"}

data = kd.datasets.load("heated_building")
rows = np.block([[data.u_train, data.y_train], [data.u_test, data.y_test]])
log = pd.DataFrame(rows, pd.date_range("2020-01-01", periods=len(rows), freq="h", name="time"))
log.columns, day_of = ["heating", "outdoor", "indoor"], np.arange(len(rows)) // 24
log.loc[np.isin(day_of, FAULTY), "indoor"] += 1.5


def command(line: str) -> dict:
    """As `keras-drgp LINE --json` in a shell."""
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.redirect_stderr(io.StringIO()):
        main([*line.split(), "--json"])
    return json.loads(printed.getvalue())


results = {}
with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    log[day_of < TRAINED].to_csv("log.csv")
    # Leave --family out for the full search.
    command("fit log.csv --input heating --input outdoor --output indoor --family linear --refit --model house.keras")
    for day in range(TRAINED, day_of[-1]):
        # The log holds the measurements up to tonight, and tomorrow's inputs to forecast from.
        log.assign(indoor=log["indoor"].where(day_of <= day))[day_of <= day + 1].to_csv("log.csv")
        result = results[day] = command("watch house.keras log.csv --update")
        error, tomorrow = result["scores"]["indoor"]["rmse"], result["forecast"][-1]["indoor mean"]
        print(
            f"Day {day + 1}: {MEANINGS[result['status']]}; one-step RMSE {error:.2f}; {tomorrow:.1f} degrees tomorrow "
            f"night; {sum(each['rows'] for each in result['updates'])} rows taken in"
        )
