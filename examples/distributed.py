"""One fit over several machines. Every worker runs this script on the same data, with its own TF_CONFIG.

TF_CONFIG='{"cluster": {"worker": ["first:23456", "second:23456"]}, "task": {"type": "worker", "index": 0}}'

To try it on one machine: bash examples/two_workers.sh python examples/distributed.py
"""

import tensorflow as tf

import keras_drgp as kd

strategy = tf.distribute.MultiWorkerMirroredStrategy()
data = kd.datasets.simulated("tanks", train=2000)
with strategy.scope():
    model = kd.DRGP(hidden_layers=1, horizon=4, num_features=20, recipe="paper", iterations=40)
model.fit(data.u_train, data.y_train)
print(model.simulate(data.u_test).score(data.y_test))
