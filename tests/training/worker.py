"""One process of a fit that is checkpointed, killed or distributed: python worker.py FOLDER NAME [KILL_AT_EPOCH]."""

import os
import signal
import sys
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

strategy = tf.distribute.MultiWorkerMirroredStrategy() if "TF_CONFIG" in os.environ else tf.distribute.get_strategy()

import keras_drgp as kd  # noqa: E402
from keras_drgp.identify.series import Series  # noqa: E402
from keras_drgp.training import lag  # noqa: E402
from keras_drgp.training.cluster import Cluster  # noqa: E402
from keras_drgp.training.objective import Objective  # noqa: E402

folder, name, kill_at = Path(sys.argv[1]), sys.argv[2], int(sys.argv[3]) if len(sys.argv) > 3 else None
data, found = kd.datasets.simulated("tanks", train=250, test=150, seed=1), {}
with strategy.scope():
    model = kd.DRGP(1, 4, 20, restarts=2, iterations=30, family="lag")
    other = kd.DRGP(1, 4, 20, restarts=2, iterations=30, family="state_space", latent_width=2)

if "TF_CONFIG" in os.environ and kill_at is None:
    series = Series.join(*([x[:100] - 5, x[100:247] - 5] for x in data[:2]))  # an odd number of rows
    arch = model.settings.architecture(1, 1)
    values = lag.initial_values(arch, series, lag.Start(0.05), np.random.default_rng(0))
    for key, cluster in (("alone", None), ("together", Cluster(strategy))):
        terms, gradient = Objective(arch, series, cluster=cluster)(values)
        found[key] = np.concatenate([terms, *(each.ravel() for each in gradient.values())])


def kill(epoch, _):
    if epoch == kill_at:
        os.kill(os.getpid(), signal.SIGKILL)


callbacks = [] if kill_at is None else [keras.callbacks.LambdaCallback(on_epoch_begin=kill)]
model.fit(data.u_train, data.y_train, checkpoint=folder / "checkpoint", callbacks=callbacks, verbose=0)
if "TF_CONFIG" in os.environ:
    other.fit(data.u_train, data.y_train, checkpoint=folder / "state-space", verbose=0)
    found["state_space"] = other.simulate(data.u_test).mean
np.savez(folder / name, mean=model.simulate(data.u_test).mean, **found)
