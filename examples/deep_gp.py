"""A feed-forward deep GP learns a step, which one stationary GP cannot do well."""

import keras
import numpy as np

import keras_drgp as kd

keras.utils.set_random_seed(0)
x = np.random.uniform(-2, 2, (200, 1))
y = np.sign(x) + 0.05 * np.random.normal(size=x.shape)

options = {"num_features": 16, "num_data": len(x)}
model = keras.Sequential([keras.Input((1,)), kd.layers.SpectralGP(2, **options), kd.layers.SpectralGP(1, **options)])
model.compile(keras.optimizers.Adam(0.02), kd.losses.GaussianNLL())
model.fit(x, y, batch_size=20, epochs=40, verbose=0)

moments = model.predict(np.array([[-1.0], [-0.3], [0.3], [1.0]]), verbose=0)
mean, variance = moments[:, 0, 0], moments[:, 0, 1]
print(mean, np.sqrt(variance))
