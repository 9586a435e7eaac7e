"""The paper's NARX baselines, GP-SS, GP-VSS and GP-DTC: one GP from past inputs and outputs to the next output."""

import keras
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import keras_drgp as kd

HORIZON = 4
data = kd.datasets.simulated("tanks", train=400, test=100)
x = sliding_window_view(np.hstack(data[:2])[:-1], HORIZON, axis=0).reshape(-1, 2 * HORIZON)
y = data.y_train[HORIZON:]
rmse = {}

for name, variant in (("GP-SS", "ss"), ("GP-VSS", "vss"), ("GP-DTC", "nystrom")):
    layer = kd.layers.SpectralGP(num_features=50, variant=variant, num_data=len(y), seed=0, output="mean")
    layer.adapt(x, y)  # already the best weights for the starting kernel
    model = keras.Sequential([keras.Input((2 * HORIZON,)), layer])
    model.compile(keras.optimizers.Adam(0.003), "mse")
    model.fit(x, y, batch_size=len(y), epochs=30, verbose=0)

    window, simulated = np.hstack(data[:2])[-HORIZON:], []
    for u in data.u_test:  # feed the mean back in
        simulated.append(model.predict_on_batch(window.T.reshape(1, -1))[0, 0])
        window = np.vstack([window[1:], [u[0], simulated[-1]]])
    rmse[name] = float(np.sqrt(np.mean(np.square(simulated - data.y_test[:, 0]))))
print(rmse)
