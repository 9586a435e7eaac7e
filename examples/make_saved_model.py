"""Train the small models in saved_models/: python examples/make_saved_model.py FOLDER.

The files that are there stay as they are, since the tests use them to prove that old files still open.
"""

import sys
from pathlib import Path

import keras
import pandas as pd

import keras_drgp as kd

folder, data = Path(sys.argv[1]), kd.datasets.simulated("tanks", train=400, test=20)
model = kd.DRGP(num_features=20, restarts=2, family="state_space", name="tanks")
model.fit(pd.DataFrame({"pump": data.u_train[:, 0]}), pd.DataFrame({"level": data.y_train[:, 0]}))
model.export(folder / "tanks" / "2")
model.save(folder / "tanks-2.keras")

keras.utils.set_random_seed(0)
layers = [
    keras.layers.Rescaling(0.4, -2.0),
    keras.layers.LSTM(8, return_sequences=True),
    kd.layers.SpectralGP(1, num_features=16, num_data=400, output="mean"),
]
hybrid = keras.Sequential([keras.Input((None, 1)), *layers], name="hybrid")
hybrid.compile(keras.optimizers.Adam(0.03), "mse")
hybrid.fit(kd.windows(data.u_train, data.y_train, 40, warm_up=15), epochs=25, shuffle=False, verbose=0)
kd.export(hybrid, folder / "hybrid" / "1")
hybrid.save(folder / "hybrid.keras")
