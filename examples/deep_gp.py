"""A feed-forward deep GP learns a step, which one stationary GP cannot do well."""

import keras
import numpy as np

import keras_drgp as kd

keras.utils.set_random_seed(0)
x = np.random.uniform(-2, 2, (200, 1))
y = np.sign(x) + 0.05 * np.random.normal(size=x.shape)

options, inputs = {"num_features": 16, "num_data": len(x)}, keras.Input((1,))
hidden = kd.layers.SpectralGP(2, output="pair", **options)(inputs)  # (mean, variance), so that its doubt is trained on
model = keras.Model(inputs, kd.layers.SpectralGP(1, output="mean", **options)(hidden))
model.compile(keras.optimizers.Adam(0.02), "mse")
model.fit(x, y, batch_size=20, epochs=40, verbose=0)

result = kd.predict(model, np.array([[-1.0], [-0.3], [0.3], [1.0]]))
print(result.mean[:, 0], np.sqrt(result.variance[:, 0]))
