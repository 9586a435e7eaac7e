"""The Bayesian GP latent-variable model: each sample gets a Gaussian position, from which a GP explains it.

The positions' own KL term must be weighed against the likelihood, so this trains on the bound itself.
"""

import keras
import numpy as np
from keras import ops

import keras_drgp as kd

keras.utils.set_random_seed(0)
angle = np.random.uniform(-1.5, 1.5, 100)
y = np.stack([np.sin(angle), np.cos(angle), angle**3 / 3], 1) + 0.03 * np.random.normal(size=(100, 3))
y -= y.mean(0)


class LatentVariableModel(keras.Model):
    def __init__(self, start: np.ndarray, outputs: int) -> None:
        super().__init__()
        self.mean = self.add_weight(shape=start.shape, initializer=lambda *_, **__: start)
        self.log_variance = self.add_weight(shape=start.shape, initializer=keras.initializers.Constant(-4))
        self.gp = kd.layers.SpectralGP(outputs, num_features=16, num_data=len(start))

    def call(self, index, training=None):
        mean, log_variance = ops.take(self.mean, index, axis=0), ops.take(self.log_variance, index, axis=0)
        self.add_loss(ops.mean(ops.sum(mean**2 + ops.exp(log_variance) - 1 - log_variance, axis=1)) / 2)  # to N(0, I)
        return self.gp((mean, ops.exp(log_variance)), training=training)


principal = np.linalg.svd(y, full_matrices=False)[0][:, :1] * np.sqrt(len(y))
model = LatentVariableModel(principal.astype("float32"), outputs=3)
model.compile(keras.optimizers.Adam(0.02), kd.losses.GaussianNLL(), metrics=[kd.metrics.RMSE()])
history = model.fit(np.arange(len(y)), y, batch_size=20, epochs=50, verbose=0)
correlation = abs(np.corrcoef(model.mean.numpy()[:, 0], angle)[0, 1])
print(
    f"RMSE {history.history['rmse'][-1]:.3f}; correlation of the latent position with the true angle {correlation:.3f}"
)
