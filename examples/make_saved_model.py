"""Train the small model in saved_models/: python examples/make_saved_model.py FOLDER.

The files that are there stay as they are, since the tests use them to prove that old files still open.
"""

import json
import sys
from pathlib import Path

import pandas as pd

import keras_drgp as kd

folder, data = Path(sys.argv[1]), kd.datasets.simulated("tanks", train=400, test=20)
model = kd.DRGP(hidden_layers=1, horizon=5, num_features=24, restarts=2, name="tanks")
model.fit(pd.DataFrame({"pump": data.u_train[:, 0]}), pd.DataFrame({"level": data.y_train[:, 0]}))
model.export(folder / "tanks" / "1")
model.save(folder / "tanks.keras")
result = model.simulate(data.u_test)
recorded = {"u": data.u_test.tolist(), "mean": result.mean.tolist(), "variance": result.variance.tolist()}
(folder / "tanks.json").write_text(json.dumps(recorded) + "\n")
